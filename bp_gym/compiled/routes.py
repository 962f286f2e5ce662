"""Shortest paths from inside compiled code, for weights that change from step to step."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.arrays import fill, in_whole_lines, rounded_up
from bp_gym.compiled.graphs import Adjacency
from bp_gym.compiled.jit import builder, inline, int32, unsigned
from bp_gym.compiled.jit.arena import Arena, aligned_zeros, empty
from bp_gym.compiled.jit.lanes import INT32_LANES, largest, load, maximum, minimum, splat, tail
from bp_gym.compiled.paths import Table, relax
from bp_gym.constants import GRID

Row = NDArray[np.float64]
_FAR = 2**30 - 1  # twice this fits an int32


class Routes(NamedTuple):
    graph: Adjacency
    weights: Row  # (links,), on the grid: those that were last followed, or NaN
    distances: Table  # (nodes, commodities in whole lines)
    steps: NDArray[np.int32]  # the weights again, in steps of the grid
    short: NDArray[np.int32]  # and the distances. Where these do, the others are not filled.
    due: NDArray[np.bool_]  # (nodes,), scratch
    destinations: NDArray[np.int32]


@builder
def new_routes(
    graph: Adjacency, destinations: NDArray[np.int32], only_floats: bool = False, arena: Arena = None
) -> Routes:
    nodes, links = len(graph.order), len(graph.arc) // 2
    weights, steps, due = empty(links, np.float64, arena), empty(links, np.int32, arena), empty(nodes, np.bool_, arena)
    fill(weights, np.nan)
    short = aligned_zeros((0 if only_floats else nodes, rounded_up(len(destinations), INT32_LANES)), np.int32, arena)
    return Routes(graph, weights, in_whole_lines(nodes, len(destinations), arena), steps, short, due, destinations)


@inline
def next_hop(routes: Routes, by_place: Row, commodity: int, node: int) -> int:
    """The entry of the graph that starts the shortest path, ties to the lowest link. Weights must be positive."""
    graph, row = routes.graph, tail(by_place, commodity * len(routes.due))
    k = graph.start[node]
    while row[graph.neighbour[k]] + routes.weights[unsigned(graph.arc[k] >> 1)] != row[node]:
        k = unsigned(k + 1)
    return k


@inline
def follow(bias: Row, routes: Routes, weights: Row) -> bool:
    """Make `bias` (places,) the distances under these weights, unless it is already. Gives whether it changed."""
    graph, known, distances, steps, short, due, destinations = routes
    longest, nodes, changed = splat(int32(0)), len(due), len(known) == 0
    for link in range(len(known)):
        weight = np.rint(weights[link] * (1 / GRID))
        changed, known[link] = changed | (weight * GRID != known[link]), weight * GRID
        steps[link] = minimum(weight, np.float64(_FAR))
    if not changed:
        return False
    if len(short):  # counted in steps of the grid, twice as many distances fit a line
        relax(short, short, graph, steps, destinations, due, int32(_FAR), True)
        for commodity in range(len(destinations)):
            row = tail(bias, commodity * nodes)
            for node in range(nodes):
                row[node] = short[node, commodity] * GRID
        for line in range(short.size >> 4):
            longest = maximum(load(short, line), longest)
    if len(short) == 0 or largest(longest) == _FAR:
        relax(distances, distances, graph, known, destinations, due, np.inf, True)
        for commodity in range(len(destinations)):
            for node in range(nodes):
                if distances[node, commodity] == np.inf:
                    distances[node, commodity] = limits.NO_ROUTE
                bias[unsigned(commodity * nodes + node)] = distances[node, commodity]
    return True
