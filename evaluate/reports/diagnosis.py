"""Where the packets of a recorded episode waited, looped and were dropped, in numbers and in words."""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bp_gym.sim.instance import Instance
from bp_gym.sim.network import match_links
from bp_gym.sim.result import Result
from bp_gym.sim.signalling import Signalling

WORST = 3
DROPS = ("overflowed", "expired")
_CURES = {
    "bids": "Were bids free and unlimited",
    "collisions": "Under a free greedy schedule",
    "beacons": "With news at once",
}


def lighter(instance: Instance) -> dict[str, Instance]:
    """The instance without each part of its signalling that can cost latency."""
    rules, found = instance.signalling or Signalling(), {}
    if rules != (free := Signalling(rules.beacons)):
        moves = tuple(dataclasses.replace(move, backoff=None) for move in instance.moves)
        found["collisions" if rules.window else "bids"] = dataclasses.replace(
            instance, signalling=free, backoff=None, moves=moves
        )
    if rules.beacons:
        found["beacons"] = dataclasses.replace(instance, signalling=dataclasses.replace(rules, beacons=None))
    return found


class Diagnosis:
    """`without` has the latency of the same policy without each part of the signalling, as `lighter` names them."""

    def __init__(self, result: Result, without: Mapping[str, float] | None = None) -> None:
        self.without, self.losses = without or {}, result.failed - result.collided  # (links,), slots
        self.result, self.instance, self.packets = result, result.instance, result.packet_table()
        self.fates = Counter(packet["fate"] for packet in self.packets)
        self.waiting = result.backlog.sum(axis=0)  # (nodes,), packet slots
        self.dropped = {fate: np.zeros(len(self.waiting), np.int64) for fate in DROPS}
        self.returns, self.looped = np.zeros(len(self.waiting), np.int64), 0  # to each node; packets that made any
        for packet in self.packets:
            path = packet["path"]
            if packet["fate"] in DROPS:
                self.dropped[packet["fate"]][path[-1]] += 1
            if again := [node for node, visits in Counter(path).items() if visits > 1]:
                self.returns[again] += 1
                self.looped += 1

    @cached_property
    def worst_flows(self) -> list[int]:
        return _largest(np.nan_to_num(self.result.flow_latency))

    @cached_property
    def worst_nodes(self) -> list[int]:
        """A dropped packet weighs as if it had waited there for the whole episode, as it does in the latency."""
        return _largest(self.waiting + self.result.slots * sum(self.dropped.values()))

    def paths(self, flow: int) -> Counter[tuple[int, ...]]:
        return Counter(tuple(packet["path"]) for packet in self.packets if packet["flow"] == flow)

    def failing_link(self, node: int) -> int | None:
        """The node's link with the most transmissions in lost slots, as an index of the result's."""
        failed = self.losses * (self.result.links == node).any(axis=1)
        return int(failed.argmax()) if failed.any() else None

    def lost(self, link: int) -> NDArray[np.bool_]:
        """(slots,): those that were lost to one of the result's links."""
        parts = []
        for topology in self.instance.topologies:
            (own,) = match_links(topology.network.links, self.result.links[[link]])
            known = topology.lost is not None and own >= 0
            parts.append(topology.lost[:, own] if known else np.zeros(len(topology.rates), bool))  # type: ignore[index]
        return np.concatenate(parts)

    def name(self, *nodes: int) -> str:
        """Of a node, or of the link between two."""
        return (" to " if self.instance.network.one_way else "–").join(
            " ".join(str(self.instance.network.names[node]).split()) for node in nodes
        )

    def words(self) -> list[str]:
        """A line for the episode, and one for each of the worst flows and nodes."""
        result, total = self.result, len(self.packets)
        if not total:
            return ["No packet arrived."]
        whole = f"The latency is {result.latency:.1f} slots. Of {total:,} packets, {_fates(self.fates)}."
        whole += f" {_share(self.looped, total).capitalize()} came back to a node that they had left."
        lines = [whole, *self._of_signalling(), *self._of_failures(), *self._of_overflows()]
        return [*lines, *map(self._of_flow, self.worst_flows), *map(self._of_node, self.worst_nodes)]

    def _of_signalling(self) -> list[str]:
        result, counted, facts = self.result, self.instance.mishaps, {}
        if "bids" in counted:
            facts["bids"] = f"Links paid {result.bids.sum() / result.slots:,.0f} bids a slot."
        if "collided" in counted:
            facts["collisions"] = (
                f"Of the transmissions, {_share(result.collided.sum(), result.scheduled.sum())} collided"
            )
            worst = int(result.collided.argmax()) if result.collided.any() else None
            facts["collisions"] += "." if worst is None else f", most often on link {self.name(*result.links[worst])}."
        if "beacons" in counted:
            facts["beacons"] = f"Nodes sent {result.beacons.sum() / result.slots:,.1f} beacons a slot."
        for part, latency in self.without.items():
            facts[part] += f" {_CURES[part]}, the latency would be {latency:.1f}."
            if latency == min(self.without.values()) and latency < result.latency / 2:
                facts[part] += f" So {part} cause most of it."
        return list(facts.values())

    def _of_failures(self) -> list[str]:
        own = self.result.scheduled - self.result.collided
        failed, tries = self.losses.sum(), own.sum()
        if not failed:
            return []
        lost = [topology.lost for topology in self.instance.topologies if topology.lost is not None]
        out = sum(part.sum() for part in lost) / sum(part.size for part in lost)
        other = "other " * bool(self.result.collided.any())
        text = f"Links were out {out:.0%} of the time, and {_share(failed, tries)} of the {other}transmissions failed."
        shares, own = np.array([self.lost(link).mean() for link in np.flatnonzero(own).tolist()]), own[own > 0]
        # Tries that know nothing of the past would fail by the binomial law. This passes its 95% interval.
        if failed > own @ shares + 1.96 * np.sqrt(own @ (shares * (1 - shares))):
            text += " So the policy keeps scheduling links that are out"
            text += ", and each try silences the links around it." if len(self.instance.network.conflicts) else "."
        return [text]

    def _of_overflows(self) -> list[str]:
        if not (count := self.fates["overflowed"]):
            return []
        at_once = sum(packet["fate"] == "overflowed" and len(packet["path"]) == 1 for packet in self.packets)
        return [
            f"Of the overflows, {_share(at_once, count)} found their source full, and "
            f"{_share(count - at_once, count)} were sent to a node that was full."
        ]

    def _of_flow(self, flow: int) -> str:
        flows, own = self.instance.flows, [packet for packet in self.packets if packet["flow"] == flow]
        text = f"Flow {flow}, from {self.name(flows.source[flow])} to {self.name(flows.destination[flow])}, has the "
        text += f"latency {self.result.flow_latency[flow]:.0f}: {_fates(Counter(packet['fate'] for packet in own))}."
        if ends := Counter(packet["path"][-1] for packet in own if packet["fate"] != "delivered"):
            ((node, count),) = ends.most_common(1)
            text += f" Of the undelivered, {_share(count, ends.total())} ended at node {self.name(node)}."
        return text

    def _of_node(self, node: int) -> str:
        result, buffer = self.result, self.instance.buffer
        text = f"Node {self.name(node)} has {_share(self.waiting[node], self.waiting.sum())} of all waiting, "
        text += f"with up to {result.backlog[:, node].max():,} packets."
        if (count := self.dropped["overflowed"][node]) and buffer is not None:
            text += f" {count:,} overflowed its buffer of {buffer[node]:,}."
        if count := self.dropped["expired"][node]:
            text += f" {count:,} expired there."
        if (link := self.failing_link(node)) is not None:
            text += f" Its link {self.name(*result.links[link])} failed in {result.failed[link]:,} of "
            text += f"{result.scheduled[link]:,} tries."
        return text


def _largest(values: NDArray[np.number]) -> list[int]:
    return [index for index in np.argsort(-values, kind="stable")[:WORST].tolist() if values[index] > 0]


def _fates(fates: Counter[str]) -> str:
    verbs = {"delivered": "were delivered", "queued": "are still queued"}
    return ", ".join(f"{_share(count, fates.total())} {verbs.get(fate, fate)}" for fate, count in fates.most_common())


def _share(part: float | np.integer, whole: float | np.integer) -> str:
    """Never 0% for some, or 100% for not quite all."""
    share = part / max(whole, 1)
    return "under 1%" if 0 < share < 0.01 else "over 99%" if 0.99 < share < 1 else f"{share:.0%}"
