"""Links, nodes and queues, as a central controller sees them. Amounts are on the bounded scale, from 0 to 2."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled import history as past
from bp_gym.compiled.batch import Now, Row, Table
from bp_gym.compiled.graphs import Bundles, Indices
from bp_gym.compiled.jit import inline, kernel, method, signed, unsigned
from bp_gym.compiled.jit.lanes import maximum, minimum, only, splat, store
from bp_gym.compiled.routes import Routes, follow
from bp_gym.constants import ARRIVED, DELIVERED, EXPIRED, OVERFLOWED
from bp_gym.envs.link_control.view import LINK_FEATURES, TYPICAL_HOPS, LinkObserver, bound_all, bounded, list_holding
from bp_gym.envs.routing.features import BACKLOG_KNEE, DUTY_KNEE

# Every link and every node ends in these, which are of the whole network.
_WHOLE = (
    "has_buffers",
    "has_deadlines",
    "interval",  # the slots between two actions, over 10
    "near_end",  # rises to 1 over the last slots
    "mean_loss",
    "lasting_losses",  # from 0, if losses come scattered, to 1, if they come in outages
    "drift",  # how far the recent rates lie from the long-term ones
    "mean_backlog",
    "burst_share",  # of the queued packets
)
NETWORK_FEATURES = {
    "link": (
        *LINK_FEATURES,
        "rate_10",  # smoothed over 10 slots, over its long-term rate
        "rate_50",
        "attempts_10",  # the share of slots in which it was scheduled, likewise
        "attempts_50",
        "log_outage",  # -log(1 - outage), over its most
        "price",  # the weight that the rule `prices` gives it, over that of the action 0
        "last_weight",  # that of the last action, likewise
        "contenders",  # the links that conflict with it and have a pressure now
        "rival_attempts",  # the sum of `attempts_50` over all that conflict with it
        *_WHOLE,
    ),
    "node": ("fullness", "backlog", "urgency", "degree", *_WHOLE),
    "queue": (
        "length",
        "distance",  # to the destination, under the last action's weights. It is 2 without a route.
        "sending",  # the rate of the flows that start here, while they are active
        "is_destination",
        "packets",  # that a flow of its commodity is expected to bring, over the median
        "bursty",  # the share of its commodity's flows that are bursts
        "commodity_backlog",
        "urgency",  # the largest share of its deadline that one of its packets has used
    ),
}
_TYPICAL_QUEUE, _TYPICAL_CONTENDERS, _LAST_SLOTS = 10, 8, 30
_LEAST_LOG_OUTAGE, _MOST_LOG_OUTAGE = -math.log(1 - past.LEAST_BELIEF), -math.log(1 - past.MOST_BELIEF)
_update_of = method("update")


class FlowColumns(NamedTuple):
    source: NDArray[np.int32]
    commodity: NDArray[np.int32]
    rate: Row
    start: NDArray[np.int32]
    stop: NDArray[np.int32]
    bursty: NDArray[np.bool_]


class NetworkObserver(NamedTuple):
    of_links: LinkObserver
    nodes: NDArray[np.void]
    queues: NDArray[np.void]  # (nodes, commodities of the padding)
    usual: Row  # (links,): the weights of the action 0
    flows: FlowColumns
    rivals: Bundles
    routes: Routes
    distances: Row  # (places,)
    weights: Row  # (links,), scratch
    by_commodity: Row  # scratch
    hops: Row  # (places,), scratch
    sums: Table  # (2, links in whole lines), scratch

    @kernel
    def update(self, now: Now) -> None:
        links = self.of_links
        _update_of(links)(links, now)
        show_history(links.rows, links.amounts, self.weights, self.usual, links.mean_rates, now.history)
        _rivals(links.rows, self.sums, links.amounts[0], self.rivals, now.history[past.SMOOTH_DUTY + 1])
        follow(self.distances, self.routes, self.weights)
        show_nodes(self.nodes, links.buffer, now)
        queued, of_bursts = _flows(self.queues, self.by_commodity, self.flows, now)
        _queues(self.queues, self.hops, self.by_commodity, self.distances, links.per_packet)
        show_held_queues(self.queues, links.holding, now)
        drift = repeats = chances = 0.0
        for link in range(len(self.usual)):
            drift += abs(links.rows[link].rate_10 - 1)
            repeats, chances = repeats + now.history[past.REPEATS, link], chances + now.history[past.CHANCES, link]
        whole = (
            near_end(now),
            minimum(maximum(repeats / (chances + 1), 0.0), 1.0),
            minimum(4 * drift / maximum(len(self.usual), 1), 2.0),
            bounded(queued / (BACKLOG_KNEE * len(self.nodes))),
            of_bursts / (queued + 1),
        )
        _tell(links.rows, whole)
        _tell(self.nodes, whole)


@inline
def show_history(
    rows: NDArray[np.void], amounts: Table, weights: Row, usual: Row, mean_rates: Row, history: Table
) -> None:
    """Write the links' columns of history. `weights` gets each link's last weight, or if it has none, its usual one."""
    for span in range(2):
        rate, share, duty = (
            history[past.SMOOTH_RATE + span],
            history[past.SMOOTH_SHARE + span],
            history[past.SMOOTH_DUTY + span],
        )
        rates, attempts = amounts[span], amounts[2 + span]
        for link in range(len(rows)):
            rates[link] = rate[link] * (1 / mean_rates[link]) + (1 - share[link])
        for link in range(len(rows)):
            attempts[link] = duty[link] * (1 / DUTY_KNEE)
    for link in range(len(rows)):
        weights[link] = history[past.WEIGHT, link] if history[past.WEIGHT, link] > 0 else usual[link]
        amounts[4, link] = weights[link] / usual[link] if usual[link] > 0 else 1.0
    bound_all(amounts)
    for link in range(len(rows)):
        row, outage = rows[link], minimum(history[past.OUTAGE, link], past.MOST_BELIEF)
        row.rate_10, row.rate_50, row.last_weight = amounts[0, link], amounts[1, link], amounts[4, link]
        row.attempts_10, row.attempts_50 = amounts[2, link], amounts[3, link]
        is_least = outage == past.LEAST_BELIEF  # as on most links, which this spares a logarithm
        row.log_outage = (_LEAST_LOG_OUTAGE if is_least else -math.log(1 - outage)) / _MOST_LOG_OUTAGE


@inline
def show_nodes(rows: NDArray[np.void], buffer: NDArray[np.int64], now: Now) -> None:
    for node in range(len(rows)):
        row, queued = rows[node], now.queued[node]
        row.fullness = queued / buffer[node] if len(buffer) else 0.0
        row.backlog, row.urgency = bounded(queued * (1 / BACKLOG_KNEE)), 1 - now.slack[node]


@inline
def near_end(now: Now) -> float:
    return _LAST_SLOTS / (_LAST_SLOTS + now.slots - now.slot)


@inline
def _rivals(rows: NDArray[np.void], sums: Table, presses: Row, rivals: Bundles, duty: Row) -> None:
    """Write how many of each link's rivals have pressure, and how often they attempt. The two tables are scratch."""
    contenders, attempts = sums[0], sums[1]
    for link in range(len(rows)):
        presses[link] = (rows[link].pressure > 0) * (1 / _TYPICAL_CONTENDERS)
    for line in range(len(contenders) >> 3):
        pressing = trying = splat(0.0)
        for k in range(rivals.start[line], rivals.start[line + 1]):
            rival, mask = unsigned(rivals.entry[k] >> 8), signed(rivals.entry[k])
            pressing, trying = pressing + only(mask, splat(presses[rival])), trying + only(mask, splat(duty[rival]))
        store(contenders, line, pressing)
        store(attempts, line, trying)
    bound_all(sums)
    for link in range(len(rows)):
        rows[link].contenders, rows[link].rival_attempts = contenders[link], attempts[link]


@inline
def _flows(rows: NDArray[np.void], backlogs: Row, flows: FlowColumns, now: Now) -> tuple[float, float]:
    """Write which queues are sending, and each commodity's backlog. Gives all queued packets, and those of bursts."""
    counts, queued, of_bursts = now.by_flow, 0.0, 0.0
    for commodity in range(len(backlogs)):
        backlogs[commodity] = 0.0
    for flow in range(len(flows.rate)):
        own = counts[ARRIVED, flow] - counts[DELIVERED, flow] - counts[OVERFLOWED, flow] - counts[EXPIRED, flow]
        backlogs[unsigned(flows.commodity[flow])] += own
        queued, of_bursts = queued + own, of_bursts + own * flows.bursty[flow]
        rows[unsigned(flows.source[flow]), unsigned(flows.commodity[flow])].sending = 0.0
    for flow in range(len(flows.rate)):
        if flows.start[flow] <= now.slot < flows.stop[flow]:
            row = rows[unsigned(flows.source[flow]), unsigned(flows.commodity[flow])]
            row.sending = maximum(np.float64(row.sending), bounded(flows.rate[flow]))
    return queued, of_bursts


@inline
def _queues(rows: NDArray[np.void], hops: Row, backlogs: Row, distances: Row, per_weight: float) -> None:
    """Write the queues' columns as if all queues were empty. `hops` (places,) is scratch."""
    nodes = len(rows)
    for place in range(len(hops)):  # by itself, this loop vectorises
        hops[place] = bounded(distances[place] * per_weight * (1 / TYPICAL_HOPS))
    for commodity in range(len(backlogs)):
        backlogs[commodity] = bounded(backlogs[commodity] * (1 / BACKLOG_KNEE))
    for node in range(nodes):
        for commodity in range(len(backlogs)):
            row = rows[node, commodity]
            row.length = row.urgency = 0.0
            row.distance, row.commodity_backlog = hops[unsigned(commodity * nodes + node)], backlogs[commodity]


@inline
def show_held_queues(rows: NDArray[np.void], holding: Indices, now: Now) -> None:
    nodes = unsigned(len(rows))
    for k in range(list_holding(holding, now.lengths)):
        place = holding[k]
        row = rows[unsigned(place % nodes), unsigned(place // nodes)]
        row.length, row.urgency = bounded(now.lengths[place] * (1 / _TYPICAL_QUEUE)), 1 - now.slack_by_place[place]


@inline
def _tell(rows: NDArray[np.void], whole: tuple[float, ...]) -> None:
    for k in range(len(rows)):
        row = rows[k]
        row.near_end, row.lasting_losses, row.drift, row.mean_backlog, row.burst_share = whole
