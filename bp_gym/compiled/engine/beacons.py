"""Beacons: each node knows of its neighbours only what they last announced, and distances spread hop by hop."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.arrays import fill
from bp_gym.compiled.engine.queues import Queues
from bp_gym.compiled.graphs import Adjacency, incoming
from bp_gym.compiled.jit import inline, unsigned
from bp_gym.compiled.jit.lanes import minimum
from bp_gym.constants import GRID

Row = NDArray[np.float64]
# The tables of `Queues.news`: a node's own distances, and the distances, biases and backlogs that it last announced.
DISTANCE, HEARD_DISTANCE, HEARD_BIAS, HEARD_BACKLOG = range(NEWS := 4)
# The rows of `Queues.by_node`: a node's beacons so far, the slot of its last announcement, and the slot after the last
# one in which it carried packets.
BEACONS, ANNOUNCED, CARRIES_NEWS = range(NODE_ROWS := 3)


class Beacons(NamedTuple):
    """How the news spreads on one topology. The news itself carries over, and so lies in `Queues`."""

    interval: int  # in slots, or 0 without beacons
    graph: Adjacency
    destinations: NDArray[np.int32]
    has_route: NDArray[np.bool_]  # (nodes, commodities), or without rows if all have
    followed: Row  # (links,): the weights of the last slot
    stale: NDArray[np.bool_]  # (nodes,): whether anything that a node's distances follow from has changed
    untold: NDArray[np.bool_]  # (nodes,): whether a node's biases may differ from those that it last announced
    # The rest follows from the controls.
    follows_weights: bool = False  # or else a bias table stands alone
    weights: Row = np.empty(0)  # (links,)
    given: Row = np.empty(0)  # (places,): the shortest paths under the weights, or else the bias table
    lifts: Row = np.empty(0)  # (places,), or empty


def new_beacons(interval: int, graph: Adjacency, destinations: NDArray[np.int32], routed: Any) -> Beacons:
    """`routed` tells which queues have a route, or is None if all have."""
    has_route = np.empty((0, 0), bool) if routed is None else np.array(routed, order="C")
    stale, untold = np.ones((2, len(graph.order)), bool)
    return Beacons(interval, graph, destinations, has_route, np.zeros(len(graph.arc) // 2), stale, untold)


def with_news(queues: Queues) -> Queues:
    """New queues, with room for what beacons announce."""
    return queues._replace(
        news=np.zeros((NEWS, *queues.holding.shape)), by_node=np.zeros((NODE_ROWS, queues.nodes), np.int64)
    )


@inline
def update_distances(beacons: Beacons, queues: Queues, now: int, is_new: bool) -> None:
    """Eq. 10 on the announced distances, once in each slot. Slot 0 has the shortest paths, and a table stays."""
    graph, weights, own, heard = beacons.graph, beacons.weights, queues.news[DISTANCE], queues.news[HEARD_DISTANCE]
    (nodes, commodities), reweighted = own.shape, False
    for link in range(len(weights)):
        reweighted |= weights[link] != beacons.followed[link]
    for node in range(nodes):
        if now == 0 or not beacons.follows_weights:
            for commodity in range(commodities):
                own[node, commodity] = beacons.given[unsigned(commodity * nodes + node)]
            beacons.stale[node] = beacons.untold[node] = True
            continue
        for k in range(graph.start[node], graph.start[node + reweighted]):
            beacons.stale[node] |= weights[graph.arc[k] >> 1] != beacons.followed[graph.arc[k] >> 1]
        if not (is_new and beacons.stale[node]):
            continue
        row, beacons.stale[node], beacons.untold[node] = own[node], False, True
        for commodity in range(commodities):
            row[commodity] = np.inf
        for k in range(graph.start[node], graph.start[node + 1]):
            theirs, weight = heard[graph.neighbour[k]], weights[graph.arc[k] >> 1]
            for commodity in range(commodities):
                row[commodity] = minimum(theirs[commodity] + weight, row[commodity])
        for commodity in range(commodities):
            if beacons.destinations[commodity] == node:
                row[commodity] = 0.0
            elif len(beacons.has_route) and not beacons.has_route[node, commodity]:
                row[commodity] = limits.NO_ROUTE
    for link in range(len(weights) * reweighted):
        beacons.followed[link] = weights[link]


@inline
def announce(beacons: Beacons, queues: Queues, now: int) -> None:
    """A node announces in slot 0, in its turn, and after it has carried packets. Those carry the news for free."""
    graph, news, by_node = beacons.graph, queues.news, queues.by_node
    (_, nodes, commodities), turn = news.shape, -now % beacons.interval
    for node in range(nodes):
        is_free, is_due = 0 < now == by_node[CARRIES_NEWS, node], node == turn
        turn += beacons.interval * is_due  # a node's turn comes when the interval divides now + node
        if not (is_free | is_due | (now == 0)):
            continue
        by_node[BEACONS, node], by_node[ANNOUNCED, node], changed = by_node[BEACONS, node] + (not is_free), now, False
        backlogs = news[HEARD_BACKLOG, node]
        fill(backlogs, 0.0)
        for commodity in queues.holding[node, : queues.held[node]]:
            backlogs[commodity] = queues.backlog[unsigned(commodity * nodes + node)]
        for commodity in range(commodities if beacons.untold[node] or len(beacons.lifts) else 0):
            changed |= news[HEARD_DISTANCE, node, commodity] != news[DISTANCE, node, commodity]
            news[HEARD_DISTANCE, node, commodity] = news[DISTANCE, node, commodity]
            news[HEARD_BIAS, node, commodity] = own_bias(beacons, queues, node, commodity)
        beacons.untold[node], senders = len(beacons.lifts) > 0, incoming(graph.start, nodes, node)
        for k in range(graph.start[senders], graph.start[senders + changed]):
            beacons.stale[graph.neighbour[k]] = True


@inline
def own_bias(beacons: Beacons, queues: Queues, node: int, commodity: int) -> float:
    lift = beacons.lifts[unsigned(commodity * queues.nodes + node)] if len(beacons.lifts) else 0.0
    return queues.news[DISTANCE, unsigned(node), unsigned(commodity)] + np.rint(lift * (1 / GRID)) * GRID
