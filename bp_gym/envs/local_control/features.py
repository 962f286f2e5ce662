"""What a link's or a queue's own nodes have, measure or have heard. Amounts are on the bounded scale, from 0 to 2."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled import history as past
from bp_gym.compiled.batch import Now, Row
from bp_gym.compiled.engine.queues import HEAD_BORN, HEAD_FLOW
from bp_gym.compiled.graphs import Rivals
from bp_gym.compiled.jit import inline, kernel, method, unsigned
from bp_gym.compiled.jit.lanes import maximum, minimum
from bp_gym.compiled.routes import Routes, follow
from bp_gym.envs.link_control.view import TYPICAL_HOPS, LinkObserver, bounded, highest_pressures
from bp_gym.envs.network_control.features import near_end, show_held_queues, show_history, show_nodes

# Every link and every node ends in these constants of the task. A field of the signalling that is unset gives 0.
CONSTANTS = ("interval", "beacon_interval", "round_cost", "bid_cost", "limit_cost", "window")
LOCAL_FEATURES = {
    "link": (
        *("rate", "loss", "conflict_degree", "recent_rate", "rate_10", "rate_50", "last_weight"),
        *("backlog", "queue_difference", "pressure", "fullness_high", "fullness_low", "urgency"),
        *("attempts", "attempts_10", "attempts_50", "failures", "failure_memory", "outage", "log_outage", "silence"),
        "utility",  # about what it would offer now with priorities of 1, over the unit of thresholds
        "bids",  # in a mean slot of the last step
        "collisions",  # the share of its attempts in the last step
        "busy",  # the sum of its rivals' duty cycles in the last step, at most 1, and 1 at first
        "rival_attempts",  # that sum over the last 50 slots, without the cap
        "news_age",  # the slots since the more silent of its two ends announced
        "progress",
        *CONSTANTS,
    ),
    "node": ("fullness", "backlog", "urgency", "degree", "news_age", "near_end", *CONSTANTS),
    "queue": (
        "length",
        "distance",  # the node's own. It is 2 without a route.
        "is_destination",
        "urgency",
        "age",  # of its first packet
        "flow_rate",  # at which that packet's source had been sending, as its header says
    ),
}
_TYPICAL_BIDS, _TYPICAL_AGE, _TYPICAL_NEWS_AGE, _RATE_SLOTS = 10, 20, 5, 10
_update_of = method("update")


class LocalObserver(NamedTuple):
    of_links: LinkObserver  # its `bias` has the nodes' own distances
    nodes: NDArray[np.void]
    queues: NDArray[np.void]  # (nodes, commodities of the padding)
    usual: Row  # (links,): the weights of the action 0
    mean_rate: float
    arrivals: NDArray[np.int32]  # (slots, flows). Only the slots up to a queued packet's own are read.
    rivals: Rivals
    routes: Routes
    distances: Row  # (places,): the shortest paths under `weights`
    weights: Row  # (links,), scratch

    @kernel
    def update(self, now: Now) -> None:
        links = self.of_links
        show_history(links.rows, links.amounts, self.weights, self.usual, links.mean_rates, now.history)
        _distances(self, now)
        _update_of(links)(links, now)
        highest_pressures(links.amounts[0], links.graph, links.bias, links.per_packet, now.lengths, links.holding)
        for link in range(len(self.usual)):
            _air(self, link, now)
        show_nodes(self.nodes, links.buffer, now)
        for node in range(len(self.nodes)):
            self.nodes[node].news_age, self.nodes[node].near_end = _news_age(now, node), near_end(now)
        show_held_queues(self.queues, links.holding, now)
        for place in range(len(now.lengths)):
            if now.lengths[place]:
                _header(self, place, now)


@inline
def _distances(observer: LocalObserver, now: Now) -> None:
    """Write the nodes' own distances, and the queues' other columns as if all queues were empty."""
    bias, nodes, heard = observer.of_links.bias, len(observer.nodes), now.slot > 0 and len(now.distances) > 0
    if not heard:  # without beacons, news travels at once
        follow(observer.distances, observer.routes, observer.weights)
    for commodity in range(len(bias) // nodes):
        for node in range(nodes):
            place, row = unsigned(commodity * nodes + node), observer.queues[node, commodity]
            distance = now.distances[node, commodity] if heard else observer.distances[place]
            bias[place] = maximum(distance, 0.0) * observer.of_links.per_packet
            row.distance = bounded(bias[place] * (1 / TYPICAL_HOPS))
            row.length = row.urgency = row.age = row.flow_rate = 0.0


@inline
def _air(observer: LocalObserver, link: int, now: Now) -> None:
    """Write what a link's threshold is chosen by. `amounts[0]` must have the links' pressures."""
    links, history, rivals, busy, lasting = observer.of_links, now.history, observer.rivals, 0.0, 0.0
    row, a, b = links.rows[link], links.links[link, 0], links.links[link, 1]
    for k in range(rivals.start[link], rivals.start[link + 1]):
        busy, lasting = (
            busy + history[past.DUTY, rivals.link[k]],
            lasting + history[past.SMOOTH_DUTY + 1, rivals.link[k]],
        )
    row.busy, row.rival_attempts = minimum(busy, 1.0) if now.slot else 1.0, bounded(lasting)
    row.bids, row.collisions = bounded(history[past.BIDDING, link] / _TYPICAL_BIDS), history[past.COLLIDING, link]
    packets = minimum(links.mean_rates[link], np.float64(maximum(now.queued[a], now.queued[b])))
    row.utility = bounded(links.amounts[0, link] * packets / observer.mean_rate)
    row.news_age = maximum(_news_age(now, a), _news_age(now, b))
    if row.loss == 0:  # its failures were collisions
        row.outage = row.log_outage = 0.0


@inline
def _news_age(now: Now, node: int) -> float:
    return bounded((now.slot - now.announced[node]) / _TYPICAL_NEWS_AGE) if len(now.announced) else 0.0


@inline
def _header(observer: LocalObserver, place: int, now: Now) -> None:
    """Write what the first packet of a queue carries."""
    nodes, flow, born, packets = len(observer.nodes), now.heads[HEAD_FLOW, place], now.heads[HEAD_BORN, place], 0
    for slot in range(maximum(born + 1 - _RATE_SLOTS, 0), born + 1):
        packets += observer.arrivals[slot, flow]
    row = observer.queues[place % nodes, place // nodes]
    row.age, row.flow_rate = bounded((now.slot - born) / _TYPICAL_AGE), bounded(packets / _RATE_SLOTS)
