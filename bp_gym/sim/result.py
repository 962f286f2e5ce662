"""What a simulation measured."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.scores import DELIVERY_RATE, LATENCY, THROUGHPUT, metrics_of
from bp_gym.errors import BpGymError, Unavailable, check_number
from bp_gym.sim.instance import Instance
from bp_gym.sim.recording import Recording

_ZEROS: Any = None  # until the shape is known


@dataclass(frozen=True, eq=False)
class Result:
    """Counts over the first `slots` slots of an instance, and the metrics that follow from them.

    Attributes:
        instance: What was routed.
        slots: How many slots have run.
        arrived: (flows,), packets.
        delivered: (flows,), packets.
        delay_sum: (flows,): slots, over the delivered packets.
        links: (links, 2): the first network's, then those that came later.
        scheduled: (links,), slots.
        carried: (links,): packets, in both directions unless it is one-way.
        queued: (nodes,): packets still waiting.
        delays: (slots,): the number of packets delivered with each delay.
        saw_future: Whether a policy's player read arrivals, rates, losses or moves that were still to come.
        failed: (links,): those of the scheduled slots that were lost, or had a collision.
        overflowed: (flows,): packets that found a buffer full.
        expired: (flows,): packets that passed their deadline.
        waiting_sum: (flows,): the slots that its queued packets have been under way.
        recording: What `backlog` and `packet_table` read. It is None without `record=True`.
        backlog_sum: The packets queued at the end of each slot, summed over the slots.
        bids: (links,): the messages that each link paid for the schedule. They are counted only under signalling.
        collided: (links,): those of the failed slots in which a rival started in the same minislot.
        beacons: (nodes,): the announcements that no packet carried.
    """

    instance: Instance = field(repr=False)
    slots: int
    arrived: NDArray[np.int64]
    delivered: NDArray[np.int64]
    delay_sum: NDArray[np.int64]
    links: NDArray[np.int32] = field(repr=False)
    scheduled: NDArray[np.int64] = field(repr=False)
    carried: NDArray[np.int64] = field(repr=False)
    queued: NDArray[np.int64] = field(repr=False)
    delays: NDArray[np.int64] | None = field(default=None, repr=False)
    saw_future: bool = field(default=False, repr=False)
    failed: NDArray[np.int64] = field(default=_ZEROS, repr=False)
    overflowed: NDArray[np.int64] = field(default=_ZEROS, repr=False)
    expired: NDArray[np.int64] = field(default=_ZEROS, repr=False)
    waiting_sum: NDArray[np.int64] = field(default=_ZEROS, repr=False)
    recording: Recording | None = field(default=None, repr=False)
    backlog_sum: int | None = field(default=None, repr=False)
    bids: NDArray[np.int64] = field(default=_ZEROS, repr=False)
    collided: NDArray[np.int64] = field(default=_ZEROS, repr=False)
    beacons: NDArray[np.int64] = field(default=_ZEROS, repr=False)

    def __post_init__(self) -> None:
        if self.waiting_sum is None or self.beacons is None:
            like = dict.fromkeys(("failed", "bids", "collided"), self.scheduled) | {"beacons": self.queued}
            like |= dict.fromkeys(("overflowed", "expired", "waiting_sum"), self.arrived)
            vars(self).update({name: np.zeros_like(like[name]) for name in like if getattr(self, name) is None})

    @property
    def flow_latency(self) -> NDArray[np.float64]:
        """(flows,): mean delay, an undelivered packet counting as `slots`. NaN for a flow without packets."""
        return self._per_packet(self._waited)

    @property
    def flow_delivery_rate(self) -> NDArray[np.float64]:
        """(flows,): the share of packets delivered. NaN for a flow without packets."""
        return self._per_packet(self.delivered)

    @property
    def flow_throughput(self) -> NDArray[np.float64]:
        """(flows,): delivered packets a slot."""
        return self.delivered / max(self.slots, 1)

    @property
    def latency(self) -> float:
        """The mean of `flow_latency` over the flows that had packets, or 0 if none had."""
        return self._metrics.item(LATENCY)

    @property
    def delivery_rate(self) -> float:
        """The mean of `flow_delivery_rate` over the flows that had packets, or 1 if none had."""
        return self._metrics.item(DELIVERY_RATE)

    @property
    def throughput(self) -> float:
        """Delivered packets a slot."""
        return self._metrics.item(THROUGHPUT)

    @property
    def mean_backlog(self) -> float:
        """The packets queued at the end of a slot, as a mean over the slots."""
        return math.nan if self.backlog_sum is None else self.backlog_sum / max(self.slots, 1)

    @property
    def duty_cycle(self) -> NDArray[np.float64]:
        """(links,): the share of slots in which a link was scheduled."""
        return self.scheduled / max(self.slots, 1)

    @property
    def backlog(self) -> NDArray[np.int64]:
        """(slots, nodes): the packets queued at the end of each slot. It needs `record=True`."""
        return self._recorded().backlog

    def latency_quantile(self, share: float) -> float:
        """The least delay, in slots, that this share (0 to 1) of all packets stay within. It is exact.

        An undelivered packet counts as `slots`. Without any packet, it is 0.
        """
        check_number("The share of a quantile", share, 0, 1)
        if self.delays is None:
            raise BpGymError("This result was made without its delays. Take one from simulate or Simulation.result.")
        packets = int(self.arrived.sum())
        # 0.55 means 55 of 100, though its float, of any width, is a little more.
        wanted = packets * (float(str(share)) if isinstance(share, np.floating) else share)
        rank = max(math.ceil(wanted * (1 - 1e-14)) - 1, 0)
        return float(self.delays.cumsum().searchsorted(rank, "right")) if packets else 0.0

    def flow_table(self) -> list[dict[str, Any]]:
        """One record for each flow, with node names. `pandas.DataFrame` takes the list."""
        flows = self.instance.flows
        return _records(
            source=self._names(flows.source),
            destination=self._names(flows.destination),
            bursty=self.instance.bursty.tolist(),
            arrived=self.arrived.tolist(),
            delivered=self.delivered.tolist(),
            latency=self.flow_latency.tolist(),
            delivery_rate=self.flow_delivery_rate.tolist(),
            throughput=self.flow_throughput.tolist(),
            **self._mishaps("overflowed", "expired"),
        )

    def link_table(self) -> list[dict[str, Any]]:
        """One record for each link, with node names. `pandas.DataFrame` takes the list."""
        return _records(
            node_a=self._names(self.links[:, 0]),
            node_b=self._names(self.links[:, 1]),
            duty_cycle=self.duty_cycle.tolist(),
            carried=self.carried.tolist(),
            **self._mishaps("failed", "bids", "collided"),
        )

    def packet_table(self) -> list[dict[str, Any]]:
        """One record for each packet, oldest first. It needs `record=True`. `pandas.DataFrame` takes the list.

        A record has the index of its `flow`, the slots in which it was `born` and `ended`, its `fate`, and its `path`.
        The fate is `delivered`, `overflowed`, `expired` or `queued`, and a queued packet has None for `ended`. The path
        lists node indices, from the source to where the packet is or ended. An overflow ends at the full node.
        """
        return self._recorded().packet_table()

    def _recorded(self) -> Recording:
        if self.recording is None:
            raise Unavailable("This episode was not recorded. Run it again with record=True.")
        return self.recording

    def _mishaps(self, *names: str) -> dict[str, list[int]]:
        return {name: getattr(self, name).tolist() for name in names if name in self.instance.mishaps}

    def _names(self, nodes: NDArray[np.int32]) -> list[Hashable]:
        return [self.instance.network.names[node] for node in nodes.tolist()]

    def _per_packet(self, totals: NDArray[np.int64]) -> NDArray[np.float64]:
        return totals / np.where(self.arrived, self.arrived, np.nan)

    @property
    def _waited(self) -> NDArray[np.int64]:
        return self.delay_sum + (self.arrived - self.delivered) * self.slots

    @cached_property
    def _metrics(self) -> NDArray[np.float64]:
        return metrics_of(np.array([self.arrived, self.delivered, self.delay_sum], np.int64), None, int(self.slots), 0)


def _records(**columns: list[Any]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
