"""What `record=True` keeps: backlogs and sends, slot by slot. Queues are FIFO, so the way of each packet follows."""

from collections import defaultdict, deque
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.errors import frozen
from bp_gym.sim.instance import Instance

Sends = NDArray[np.int32]  # (sends, 4): sender, receiver, commodity and packets, in the order of sending
Packet = dict[str, Any]
_PACKET_BYTES, _SLOT_BYTES = 400, 200


class Recording(NamedTuple):
    instance: Instance
    backlog: NDArray[np.int64]  # (slots, nodes)
    sends: list[Sends]  # for each slot that has run

    @classmethod
    def empty(cls, instance: Instance) -> Recording:
        """Refused if it and its table of packets could outgrow the limit, however the packets are routed."""
        slots, nodes, packets = instance.slots, instance.network.num_nodes, int(instance.packets.sum())
        fastest = max(int(topology.rates.max(initial=0)) for topology in instance.topologies)
        at_once = instance.max_links if instance.network.one_way else nodes // 2
        hops = slots * min(packets, at_once * fastest)
        sends = min(hops, slots * at_once * len(instance.destinations))
        size = slots * (8 * nodes + _SLOT_BYTES) + 16 * sends + 8 * hops + _PACKET_BYTES * packets
        cure = "Use fewer slots, nodes or packets, or leave out record=True."
        limits.check("megabytes to record", size / 10**6, limits.RECORDED_MEGABYTES, cure)
        return cls(instance, np.zeros((slots, nodes), np.int64), [])

    def add(self, queued: NDArray[np.int64], sends: Sends) -> None:
        self.backlog[len(self.sends)] = queued
        self.sends.append(sends)

    def so_far(self) -> Recording:
        """Later slots leave it as it is."""
        return Recording(self.instance, frozen(self.backlog[: len(self.sends)]), self.sends.copy())

    def packet_table(self) -> list[Packet]:
        replay = _Replay(self.instance)
        for slot, sends in enumerate(self.sends):
            replay.open(slot)
            under_way = [replay.leave(sender, commodity, count) for sender, _, commodity, count in sends.tolist()]
            for (_, receiver, commodity, _), packets in zip(sends.tolist(), under_way, strict=True):
                replay.reach(slot, receiver, commodity, packets)
        return replay.packets


class _Replay:
    def __init__(self, instance: Instance) -> None:
        nodes = instance.network.num_nodes
        self.instance, self.nodes = instance, list(range(nodes))  # paths share these numbers, which saves memory
        self.room = [limits.PACKETS] * nodes if instance.buffer is None else instance.buffer.tolist()
        self.packets: list[Packet] = []
        self.queues: dict[tuple[int, int], deque[Packet]] = defaultdict(deque)  # expired packets stay in them
        self.due: dict[int, list[Packet]] = defaultdict(list)

    def open(self, slot: int) -> None:
        instance = self.instance
        for packet in self.due.pop(slot, ()):
            if packet["fate"] == "queued":
                packet.update(ended=slot, fate="expired")
                self.room[packet["path"][-1]] += 1
        for flow in np.flatnonzero(instance.arrivals[slot]).tolist():
            count = instance.arrivals[slot, flow]
            first: Packet = {"flow": flow, "born": slot, "ended": None, "fate": "queued"}
            new: list[Packet] = [first | {"path": []} for _ in range(count)]
            self.packets += new
            if instance.deadline is not None:
                self.due[slot + int(instance.deadline[flow]) + 1] += new
            self.reach(slot, int(instance.flows.source[flow]), int(instance.commodities[flow]), new)

    def leave(self, sender: int, commodity: int, count: int) -> list[Packet]:
        queue, leaving = self.queues[sender, commodity], list[Packet]()
        while len(leaving) < count:
            if (packet := queue.popleft())["fate"] == "queued":
                leaving.append(packet)
        self.room[sender] += count
        return leaving

    def reach(self, slot: int, node: int, commodity: int, packets: list[Packet]) -> None:
        delivered = node == self.instance.destinations[commodity]
        joining = 0 if delivered else min(len(packets), self.room[node])
        for packet in packets:
            packet["path"].append(self.nodes[node])
        for packet in packets[joining:]:
            packet.update(ended=slot, fate="delivered" if delivered else "overflowed")
        self.queues[node, commodity] += packets[:joining]
        self.room[node] -= joining
