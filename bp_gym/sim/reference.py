"""The reference engine: the whole model of docs/model.md, packet by packet. It defines what is right.

It shares no code with the compiled engine. Equations are those of the paper by Zhao et al. Tables are (nodes,
commodities), and a link is a pair of nodes i and j. Unless links are one-way, j may also send to i.
"""

import copy
from collections import defaultdict, deque
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.constants import (
    ARRIVED,
    BIDS,
    BORN_SUM,
    CARRIED,
    COLLIDED,
    DELAY_SUM,
    DELIVERED,
    EXPIRED,
    EXPQ_GROWTH,
    FAILED,
    LINK_COUNTS,
    OVERFLOWED,
    SCHEDULED,
    WAIT_SLACK,
)
from bp_gym.limits import NO_ROUTE
from bp_gym.sim.schedulers import Mask, bidding, random_access
from bp_gym.sim.signalling import Signalling

Table = NDArray[np.float64]
Place = tuple[int, int]  # a node and a commodity


class Packet(NamedTuple):
    flow: int
    born: int
    entered: int  # the slot in which it joined its present queue


class Offers(NamedTuple):
    utility: NDArray[np.float64]  # (links,)
    forward: NDArray[np.bool_]  # (links,): whether i sends to j
    wanted: NDArray[np.bool_]  # (links, commodities): those that it would send


class ReferenceEngine:
    """It runs an `Instance` under checked `Controls`. `Simulation` explains the backlog, selection and maintenance."""

    def __init__(self, instance: Any, backlog: str, selection: str, maintenance: str) -> None:
        self.instance, self.backlog, self.selection, self.maintenance = instance, backlog, selection, maintenance
        self.queues: dict[Place, deque[Packet]] = defaultdict(deque)
        self.lengths = np.zeros((instance.network.num_nodes, len(instance.destinations)), np.int64)
        self.dropped = np.zeros_like(self.lengths)  # where the packets that overflowed or expired last were
        self.expq = np.zeros(self.lengths.shape)
        self.by_flow = np.zeros((BORN_SUM + 1, len(instance.flows)), np.int64)
        self.delays = np.zeros(instance.slots, np.int64)  # the packets delivered with each delay
        self.slot = self.admitted = 0  # the slots that have run, and those whose arrivals have joined
        self.backlog_sum = 0  # of the packets queued at the end of each slot
        self.distances: Any = None  # the bias, before any lifts
        self.signalling = instance.signalling or Signalling()
        self.heard = np.zeros((3, *self.lengths.shape))  # the backlogs, biases and distances that were last announced
        self.beacons, self.announced = np.zeros((2, len(self.lengths)), np.int64)  # how many, and in which slot last
        self.carriers: list[int] = []  # the nodes that packets left or reached in the last slot
        self.connect(0, np.zeros((LINK_COUNTS, instance.network.num_links), np.int64))

    @property
    def topology(self) -> Any:
        return self.instance.topologies[self.move]

    @property
    def queued(self) -> NDArray[np.int64]:
        return self.lengths.sum(axis=1)

    @property
    def slack(self) -> Table:
        """For each queue, the least share of its deadline that a packet there has left, or else 1."""
        slack, deadline = np.ones(self.lengths.shape), self.instance.deadline
        for place, queue in () if deadline is None else self.queues.items():
            for packet in queue:
                span = int(deadline[packet.flow]) + 1
                slack[place] = min(slack[place], (packet.born + span - self.slot) / span)
        return slack

    @property
    def heads(self) -> NDArray[np.int64]:
        """(2, commodities × nodes): the flow and the arrival slot of each queue's first packet."""
        heads = np.zeros((2, *self.lengths.T.shape), np.int64)
        for (node, commodity), queue in self.queues.items():
            heads[:, commodity, node] = queue[0][:2] if queue else 0
        return heads.reshape(2, -1)

    @property
    def news(self) -> tuple[Table, NDArray[np.int64]]:
        """Each node's own distances, and the slot in which it last announced. Both are empty until beacons begin."""
        nodes = len(self.lengths) if self.signalling.beacons and self.admitted else 0
        return np.array(self.distances, order="C") if nodes else np.empty((0, 0)), self.announced[:nodes]

    def expecting(self, instance: Any) -> ReferenceEngine:
        """A copy that goes on in another instance, which is the same in the slots so far."""
        return copy.deepcopy(self, {id(self.instance): instance})

    def connect(self, move: int, by_link: NDArray[np.int64]) -> None:
        """Go on to the topology after that many moves, and count on in `by_link`."""
        self.move, self.first, self.by_link = move, self.slot, by_link
        self.links, self.one_way = self.topology.network.links, self.topology.network.one_way
        self.has_route = self._shortest_paths(np.ones(len(self.links))) < np.inf

    def steer(self, controls: Any) -> None:
        """Use these controls from now on. The bias B of Eq. 6 is a table, or the shortest paths under the weights."""
        self.controls = controls
        if controls.weights is None:
            self.distances = controls.bias
        elif self.distances is None or (self.maintenance == "ideal" and not (self.signalling.beacons and self.slot)):
            self.distances = np.where(self.has_route, self._shortest_paths(controls.weights), NO_ROUTE)

    def run(self, stop: int) -> None:
        """Run until that slot."""
        while self.slot < stop:
            self.open_slot()
            self.close_slot(None)

    def open_slot(self) -> NDArray[np.float64]:
        """Repair the bias, let packets expire and arrive, and give the utility of each link that contends."""
        if self.controls.weights is not None and self.maintenance != "ideal":
            self._repair_distances(self.distances)
        if self.admitted == self.slot:  # after a scheduler's error, its slot is opened a second time
            self.admitted += 1
            self._expire()
            self._arrive()
            if self.signalling.beacons:
                self._announce(self.signalling.beacons)
        offers = self._offers(self._backlogs(), self.topology.rates[self.slot - self.first].astype(np.int64))
        self.gain, threshold = 1 if self.controls.gain is None else self.controls.gain, self.controls.threshold
        self.contends = (offers.utility > (0 if threshold is None else threshold)) & (self.gain > 0)
        self.offers = offers._replace(utility=offers.utility * self.gain * self.contends)
        return self.offers.utility.copy()

    def close_slot(self, taken: NDArray[np.bool_] | None) -> NDArray[np.int32]:
        """Send on the links that are `taken`, or with None, on those that win the air.

        Gives the sender, receiver, commodity and packets of each send.
        """
        rates, collided = self.topology.rates[self.slot - self.first].astype(np.int64), np.zeros(len(self.links), bool)
        if taken is None and self.signalling.window:
            taken, collided = self._start_at_random()
        elif taken is None:
            taken, rates = self._bid(rates)
        sends = self._claims(taken & self.contends, rates, collided)
        self.carriers = [node for send in sends for node in send[:2]]
        self.expq *= EXPQ_GROWTH if self.backlog == "expq" else 0  # the factor 1 + ε of Eq. 11
        under_way = [self._leave((sender, commodity), count) for sender, _, commodity, count in sends]
        for (sender, receiver, commodity, _), packets in zip(sends, under_way, strict=True):
            if receiver == self.instance.destinations[commodity]:
                self._end(packets, DELIVERED, (sender, commodity))
            else:
                self._join((receiver, commodity), packets, (sender, commodity))
        self.slot, self.backlog_sum = self.slot + 1, self.backlog_sum + int(self.lengths.sum())
        return np.array(sends, np.int32).reshape(-1, 4)

    def _shortest_paths(self, weights: NDArray[np.float64]) -> Table:
        from scipy.sparse import csr_array  # SciPy is slow to import
        from scipy.sparse.csgraph import dijkstra

        graph = csr_array((weights, self.links.T), shape=(len(self.lengths),) * 2)
        return dijkstra(graph.T, directed=self.one_way, indices=self.instance.destinations).T

    def _repair_distances(self, known: Table) -> None:
        """Eq. 10: every node takes its best neighbour's distance, as it knows it, plus the link's weight."""
        updated = np.full(self.distances.shape, np.inf)
        for node, neighbour in (self.links.T, self.links.T[::-1])[: 2 - self.one_way]:
            np.minimum.at(updated, node, known[neighbour] + self.controls.weights[:, None])
        updated[self.instance.destinations, np.arange(updated.shape[1])] = 0
        updated = np.where(self.has_route, updated, NO_ROUTE)
        self.distances = np.minimum(updated, self.distances) if self.maintenance == "never-rising" else updated

    def _announce(self, interval: int) -> None:
        """Beyond the paper: a node tells its neighbours in its turn, or for free if it has just carried packets."""
        if self.controls.weights is not None and self.slot:
            self._repair_distances(self.heard[2])
        nodes = np.arange(len(self.lengths))
        in_turn, free = (self.slot + nodes) % interval == 0, np.isin(nodes, self.carriers)
        speaks = in_turn | free | (self.slot == 0)
        self.beacons, self.announced[speaks] = self.beacons + (speaks & ~free), self.slot
        self.heard[:, speaks] = np.stack([self._backlogs(), self._bias(), self.distances])[:, speaks]

    def _bid(self, rates: NDArray[np.int64]) -> tuple[Mask, NDArray[np.int64]]:
        """Greedy scheduling for Eq. 3. Gives the taken links, and the rates that their bids have left them."""
        rules = self.signalling
        taken, bids = bidding(self.offers.utility, self.contends, self.topology.network.conflicts, rules.rounds)
        self.by_link[BIDS] += bids * (self.instance.signalling is not None)
        rates = rates * (rules.budget - bids).clip(0) // rules.budget if rules.budget else rates
        return taken, rates if rules.limit is None else rates * (bids <= rules.limit)

    def _start_at_random(self) -> tuple[Mask, Mask]:
        """Beyond the paper: random access. Gives the links that start, and those of them that collide."""
        backoff = self.topology.backoff[self.slot - self.first]
        wait = np.where(self.contends, np.floor(backoff * WAIT_SLACK / np.where(self.contends, self.gain, 1)), np.inf)
        return random_access(wait, self.signalling.window or 0, self.topology.network.conflicts)

    def _arrive(self) -> None:
        """The term A of Eq. 5: new packets join their sources' queues, in the order of the flows."""
        slot, arrivals = self.slot, self.instance.arrivals[self.slot]
        self.by_flow[ARRIVED] += arrivals
        self.by_flow[BORN_SUM] += arrivals * np.int64(slot)
        for flow in np.flatnonzero(arrivals).tolist():
            place = int(self.instance.flows.source[flow]), int(self.instance.commodities[flow])
            self._join(place, [Packet(flow, slot, slot)] * arrivals[flow], place)

    def _claims(self, taken: Mask, rates: NDArray[np.int64], collided: Mask) -> list[tuple[int, int, int, int]]:
        """Eq. 4: by falling utility, links give their rates to what they offered. A link that fails sends nothing."""
        (utility, forward, wanted), row, lost = self.offers, self.slot - self.first, self.topology.lost
        unclaimed, sends = self.lengths.copy(), []
        for link in sorted(np.flatnonzero(taken).tolist(), key=lambda link: -utility[link]):
            failed, rate = (
                collided[link] or (lost is not None and lost[row, link]),
                int(rates[link]) * (utility[link] > 0),
            )
            self.by_link[[SCHEDULED, FAILED, COLLIDED], link] += 1, failed, collided[link]
            sender, receiver = self.links[link, :: 1 if forward[link] else -1].tolist()
            pressure = self.pressures[int(not forward[link])][link]
            for commodity in sorted(np.flatnonzero(wanted[link]).tolist(), key=lambda c: -pressure[c]):
                count = min(rate, unclaimed[sender, commodity])
                rate, unclaimed[sender, commodity] = rate - count, unclaimed[sender, commodity] - count
                if count and not failed:
                    self.by_link[CARRIED, link] += count
                    sends.append((sender, receiver, commodity, count))
        return sends

    def _expire(self) -> None:
        """Beyond the paper: packets that have passed their deadline leave their queues."""
        for place, queue in () if (deadline := self.instance.deadline) is None else self.queues.items():
            in_time = [self.slot - packet.born <= deadline[packet.flow] for packet in queue]
            if late := [packet for packet, kept in zip(queue, in_time, strict=True) if not kept]:
                self.queues[place] = deque(compress(queue, in_time))
                self._shorten(place, len(late))
                self._end(late, EXPIRED, place)

    def _backlogs(self) -> Table:
        """The function g of Eq. 6."""
        if self.backlog in ("queue", "expq"):
            return self.expq if self.backlog == "expq" else self.lengths.astype(float)
        ages = np.zeros(self.lengths.shape)
        for place, queue in self.queues.items():
            counted = [queue[0]] if queue and self.backlog == "hol" else queue
            ages[place] = sum(self.slot - packet.entered for packet in counted)
        return ages

    def _bias(self) -> Table:
        """The bias B of Eq. 6. Beyond the paper, lifts add to the distances."""
        weights, lifts, *_ = self.controls
        return self.distances if weights is None or lifts is None else self.distances + lifts

    def _pressure(self, g: Table, sender: NDArray[np.int32], receiver: NDArray[np.int32]) -> Table:
        """(links, commodities): the backpressure of Eq. 1 in one direction of every link, with U = g + B from Eq. 6.

        Beyond the paper, the sender's priority multiplies, a next hop rules out other neighbours, and under beacons,
        the sender knows the receiver's g and B only as they were announced.
        """
        bias, priority, next_hop = self._bias(), self.controls.priority, self.controls.next_hop
        their_g, their_bias = self.heard[:2] if self.signalling.beacons else (g, bias)
        pressure = (g[sender] - their_g[receiver]) + (bias[sender] - their_bias[receiver])
        if priority is not None:
            pressure *= np.broadcast_to(priority, g.shape)[sender]
        return pressure * self.has_route[receiver] * (next_hop is None or next_hop[sender] == receiver[:, None])

    def _offers(self, g: Table, rate: NDArray[np.int64]) -> Offers:
        """Eqs. 1 and 2 choose each link's commodity and pressure. Its utility in Eq. 3 is that pressure × its rate."""
        i, j = self.links.T
        there, back = self._pressure(g, i, j), self._pressure(g, j, i) * (not self.one_way)
        self.pressures = there, back
        if self.selection == "shared":
            utilities = _fill(there, self.lengths[i], rate), _fill(back, self.lengths[j], rate)
            forward = utilities[0] >= utilities[1]
            return Offers(np.maximum(*utilities), forward, np.where(forward[:, None], there, back) > 0)
        if self.selection == "held":  # under beacons, both directions may have a pressure
            there, back = there * (self.lengths[i] > 0), back * (self.lengths[j] > 0)
        strength, forward = np.maximum(there, back).clip(0), there >= back
        if self.selection == "released":
            strength *= np.where(g[i] > g[j], self.lengths[i], self.lengths[j]) > 0
        best = np.arange(len(rate)), strength.argmax(axis=1)
        utility = strength[best] * rate
        if self.selection == "literal":
            utility *= np.where(forward, self.lengths[i], self.lengths[j])[best] > 0
        return Offers(utility, forward[best], np.arange(g.shape[1]) == best[1][:, None])

    def _leave(self, place: Place, count: int) -> list[Packet]:
        """The term M₋ of Eq. 5."""
        self._shorten(place, count)
        return [self.queues[place].popleft()._replace(entered=self.slot) for _ in range(count)]

    def _shorten(self, place: Place, count: int) -> None:
        self.expq[place] *= 1 - count / self.lengths[place]  # the second factor of Eq. 11
        self.lengths[place] -= count

    def _join(self, place: Place, packets: list[Packet], origin: Place) -> None:
        """The terms M₊ and A of Eqs. 5 and 11. Beyond the paper, what finds the buffer full overflows."""
        buffer = self.instance.buffer
        room = len(packets) if buffer is None else buffer[place[0]] - self.lengths[place[0]].sum()
        self.queues[place].extend(packets[:room])
        self.lengths[place] += len(packets[:room])
        self.expq[place] += len(packets[:room])
        self._end(packets[room:], OVERFLOWED, origin)

    def _end(self, packets: list[Packet], fate: int, place: Place) -> None:
        """Count packets that leave the network from that place."""
        for packet in packets:
            self.by_flow[fate, packet.flow] += 1
            self.by_flow[BORN_SUM, packet.flow] -= packet.born
            if fate == DELIVERED:
                self.by_flow[DELAY_SUM, packet.flow] += self.slot - packet.born
                self.delays[self.slot - packet.born] += 1
            else:
                self.dropped[place] += 1


def _fill(pressure: Table, held: NDArray[np.int64], rate: NDArray[np.int64]) -> NDArray[np.float64]:
    """Each link's utility when its commodities share the rate by falling pressure."""
    order = np.arange(len(rate))[:, None], np.argsort(-pressure, axis=1, kind="stable")
    filled = np.minimum(np.where(pressure > 0, held, 0)[order].cumsum(axis=1), rate[:, None])
    quota = np.zeros_like(held)
    quota[order] = np.diff(filled, prepend=0)
    return (quota * pressure)[order].cumsum(axis=1)[:, -1]
