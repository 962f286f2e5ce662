"""A routing instance: everything about an episode but the routing."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.draws.luck import rate_through
from bp_gym.errors import BpGymError, checked_array, frozen
from bp_gym.sim.directions import check_routes
from bp_gym.sim.network import Network, checked_loss, checked_mean_rates
from bp_gym.sim.signalling import Signalling
from bp_gym.sim.traffic import Flows
from bp_gym.sim.value import Value

# The counts of a result that only some instances have. `info`, tables and logs show those that can be above 0.
MISHAPS = ("failed", "overflowed", "expired", "bids", "beacons", "collided")


def mishaps_of(lossy: bool, buffer: Any, deadline: Any, signalling: Signalling | None) -> tuple[str, ...]:
    possible = {"failed": lossy, "overflowed": buffer is not None, "expired": deadline is not None}
    return tuple(name for name in MISHAPS if possible.get(name) or (signalling and name in signalling.counts))


@dataclass(frozen=True, eq=False, repr=False)
class Topology(Value):
    """The network and its link rates, for as long as no link changes.

    Attributes:
        network: Its nodes, links and conflicts.
        mean_rates: (links,): long-term rates, in packets a slot.
        rates: (slots that it lasts, links): real-time rates, in packets a slot.
        loss: (links,): the long-term share of slots that each link loses, or None.
        lost: Booleans shaped like `rates`: whether a transmission would fail. None if none does.
        backoff: Shaped like `rates`: the minislots that each link waits under random access, or else None.
    """

    network: Network
    mean_rates: NDArray[np.float64]
    rates: NDArray[np.int16]
    loss: NDArray[np.float64] | None = None
    lost: NDArray[np.bool_] | None = None
    backoff: NDArray[np.int16] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.network, Network):
            raise BpGymError(f"A topology needs a bp_gym.Network, not {self.network!r:.40}.")
        links = self.network.num_links
        rates = checked_array("Link rates", self.rates, np.int16, (None, links), 0, limits.RATE)
        if len(rates) == 0:
            raise BpGymError("Link rates must cover at least one slot.")
        vars(self).update(mean_rates=checked_mean_rates(self.mean_rates, links), rates=rates)
        if self.loss is not None:
            vars(self)["loss"] = checked_loss(self.loss, links)
        if self.lost is not None:
            vars(self)["lost"] = checked_array("lost (slots × links)", self.lost, np.bool_, rates.shape, 0, 1)
        if self.backoff is not None:
            what = "backoff (slots × links)"
            vars(self)["backoff"] = checked_array(what, self.backoff, np.int16, rates.shape, 0, limits.WINDOW - 1)

    @cached_property
    def effective_rates(self) -> NDArray[np.float64]:
        """(links,): the long-term rates that get through, `mean_rates` × (1 - `loss`). Schemes use these."""
        if self.loss is None:
            return self.mean_rates
        return frozen(rate_through(self.mean_rates, self.loss))


@dataclass(frozen=True, eq=False, repr=False)
class Instance(Value):
    """One routing problem. It is immutable and holds all the randomness, so any two policies meet the same luck.

    Attributes:
        network: The network of the first slots.
        mean_rates: (links,): its long-term rates, in packets a slot.
        flows: Columns `source`, `destination`, `rate`, `start` and `stop`, each (flows,). A list of `Flow` is accepted.
        arrivals: (slots, flows), packets.
        rates: (slots until the first move, links): real-time rates, in packets a slot.
        moves: The topologies that follow the first, as nodes move or links fail.
        loss: (links,), and `lost`, shaped like `rates`: those of the first `Topology`, or None.
        buffer: (nodes,): the most packets that each holds, or None. One number stands for all.
        deadline: (flows,): the most slots that a packet may be under way, or None. One number stands for all, and None
            in a list for a flow without one.
        signalling: What messages cost, or None if they are free and uncounted.
        backoff: The backoffs of the first `Topology`. Every topology needs them if the signalling has a window.
    """

    network: Network
    mean_rates: NDArray[np.float64]
    flows: Flows
    arrivals: NDArray[np.int32]
    rates: NDArray[np.int16]
    moves: tuple[Topology, ...] = ()
    loss: NDArray[np.float64] | None = None
    lost: NDArray[np.bool_] | None = None
    buffer: NDArray[np.int32] | None = None
    deadline: NDArray[np.int32] | None = None
    signalling: Signalling | None = None
    backoff: NDArray[np.int16] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.network, Network) or not all(isinstance(move, Topology) for move in self.moves):
            raise BpGymError("An instance needs a bp_gym.Network, and a bp_gym.Topology for each move.")
        first = Topology(self.network, self.mean_rates, self.rates, self.loss, self.lost, self.backoff)
        vars(self).update(first.fields(), moves=tuple(self.moves))
        nodes, slots = self.network.num_nodes, sum(len(topology.rates) for topology in self.topologies)
        limits.check("slots", slots, limits.SLOTS, "Use fewer slots.")
        if any(move.network.num_nodes != nodes for move in self.moves):
            raise BpGymError(f"Every topology of an instance must have the same {nodes} nodes.")
        if any(move.network.one_way != self.network.one_way for move in self.moves):
            raise BpGymError("The links of an instance must be one-way in every topology, or in none.")
        _check_backoffs(self.signalling, self.topologies)
        flows = self.flows if isinstance(self.flows, Flows) else Flows.of(self.flows, slots)
        if max(flows.source.max(), flows.destination.max()) >= nodes:
            raise BpGymError(f"A flow names a node that does not exist. Nodes are 0 to {nodes - 1}.")
        for topology in self.topologies:
            check_routes(topology.network, flows.source, flows.destination, "Remove that flow, or add links.")
        limits.check_episode(nodes, self.max_links, len(flows), slots)
        shape = (slots, len(flows))
        arrivals = checked_array("Arrivals (slots × flows)", self.arrivals, np.int32, shape, 0, limits.PACKETS)
        vars(self).update(flows=flows, arrivals=arrivals)
        limits.check_packets(self.packets.sum().item())
        vars(self)["buffer"] = _for_each("buffer (packets at each node)", self.buffer, nodes, 1, limits.PACKETS)
        vars(self)["deadline"] = _for_each("deadline (slots for each flow)", self.deadline, len(flows), 0, limits.SLOTS)

    @cached_property
    def topologies(self) -> tuple[Topology, ...]:
        """All topologies, in order of time."""
        return (
            Topology.unchecked(**{name: getattr(self, name) for name in Topology.__dataclass_fields__}),
            *self.moves,
        )

    @property
    def effective_rates(self) -> NDArray[np.float64]:
        """(links,): those of the first `Topology`."""
        return self.topologies[0].effective_rates

    @cached_property
    def mishaps(self) -> tuple[str, ...]:
        """Which of a result's `failed`, `overflowed`, `expired`, `bids`, `beacons` and `collided` can be above 0."""
        lossy = self.lost is not None or any(move.lost is not None for move in self.moves)
        return mishaps_of(lossy, self.buffer, self.deadline, self.signalling)

    @cached_property
    def slots(self) -> int:
        """The length of the episode."""
        return len(self.arrivals)

    @cached_property
    def max_links(self) -> int:
        """The most links of any topology."""
        return max(topology.network.num_links for topology in self.topologies)

    @cached_property
    def packets(self) -> NDArray[np.int64]:
        """(flows,): all packets of each flow."""
        return frozen(self.arrivals.sum(axis=0, dtype=np.int64))

    @cached_property
    def expected_packets(self) -> NDArray[np.float64]:
        """(flows,): each flow's rate × its active slots. Unlike `packets`, a controller could know it beforehand."""
        return frozen(self.flows.rate * self._active_slots)

    @cached_property
    def bursty(self) -> NDArray[np.bool_]:
        """(flows,): whether a flow is active for only a part of the episode."""
        return frozen(self._active_slots < self.slots)

    @cached_property
    def destinations(self) -> NDArray[np.int32]:
        """(commodities,): the node of each commodity, in rising order."""
        return frozen(np.array(sorted(set(self.flows.destination.tolist())), np.int32))

    @cached_property
    def commodities(self) -> NDArray[np.int32]:
        """(flows,): each flow's index into `destinations`."""
        return frozen(self.destinations.searchsorted(self.flows.destination).astype(np.int32))

    @cached_property
    def _active_slots(self) -> NDArray[np.int32]:
        return self.flows.active_slots(self.slots)

    def __repr__(self) -> str:
        return f"Instance({self.network}, {len(self.flows)} flows, {self.slots} slots, {len(self.moves)} moves)"


def checked_instance(instance: object) -> Instance:
    if not isinstance(instance, Instance):
        raise BpGymError(
            f"{instance!r:.40} is no Instance. Give one from bp_gym.load_instance, or bp_gym.Scenario().draw(seed)."
        )
    return instance


def _check_backoffs(signalling: Signalling | None, topologies: tuple[Topology, ...]) -> None:
    if not isinstance(signalling, Signalling | None):
        raise BpGymError(f"signalling must be a bp_gym.Signalling, not {signalling!r:.40}.")
    window = signalling and signalling.window
    for backoff in (topology.backoff for topology in topologies):
        if not window and backoff is not None:
            raise BpGymError("Only random access has a backoff. Give Signalling(window=...), or backoff=None.")
        if window and (backoff is None or backoff.max(initial=0) >= window):
            raise BpGymError(
                f"Under a window of {window}, every topology needs a backoff (slots × links) of 0 to {window - 1}. "
                "Give it, or draw the instance from Scenario(signalling=...)."
            )


def _for_each(what: str, given: Any, count: int, low: int, endless: int) -> NDArray[np.int32] | None:
    """Limits, of which None, or any that no episode can reach, is `endless`. It is None if all are."""
    values = given if isinstance(given, list | tuple) or np.ndim(given) else [given] * count
    values = [endless if value is None else value for value in values]
    found = np.minimum(checked_array(what, values, np.int64, (count,), low, 2**62), endless)
    return frozen(found.astype(np.int32)) if (found < endless).any() else None
