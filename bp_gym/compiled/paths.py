"""Shortest paths to many destinations at once, a cache line of them at a time."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.arrays import in_whole_lines
from bp_gym.compiled.graphs import Adjacency, incoming
from bp_gym.compiled.jit import builder, inline, kernel, signed, unsigned
from bp_gym.compiled.jit.arena import Arena, scratch
from bp_gym.compiled.jit.lanes import Lanes, bits_above, bits_equal, load, minimum, only, splat, store

Table = NDArray[np.float64]
_FEW_NODES = 64


@builder
def distances(graph: Adjacency, weights: NDArray[np.float64], ends: NDArray[np.int32], arena: Arena = None) -> Table:
    """(nodes, ends): the distance from every node to each end, or infinity. Zeros pad each row to whole lines."""
    table = in_whole_lines(len(graph.order), len(ends), arena)
    relax(table, table, graph, weights, ends, scratch(len(table), np.bool_, arena), np.inf, True)
    return table


def neighbour_round(bias: Table, graph: Adjacency, weights: NDArray[np.float64], ends: NDArray[np.int32]) -> Table:
    """(nodes, ends): the biases after each node has taken its best neighbour's bias plus the link's weight (Eq. 10)."""
    before, after = (in_whole_lines(*bias.shape) for _ in range(2))
    before[:, : len(ends)] = bias
    relax(after, before, graph, weights, ends, np.empty(len(after), bool), np.inf, False)
    after[ends, np.arange(len(ends))] = 0  # also beside the negative entries of a bias table
    return after[:, : len(ends)]


def first_arcs(graph: Adjacency, weights: NDArray[np.float64], ends: NDArray[np.int32]) -> NDArray[np.int64]:
    """(nodes, ends): the lowest arc that starts a shortest path, or -1. Weights must be positive."""
    table = distances(graph, weights, ends)
    arcs = np.full(table.shape, -1)
    _find_arcs(arcs, table, graph, weights)
    return np.where(table < np.inf, arcs, -1)[:, : len(ends)]


@kernel
def _find_arcs(arcs: NDArray[np.int64], table: Table, graph: Adjacency, weights: NDArray[np.float64]) -> None:
    blocks = table.shape[1] >> 3
    for node in range(len(table)):
        for k in range(signed(graph.start[node + 1]) - 1, signed(graph.start[node]) - 1, -1):
            weight, arc = splat(weights[graph.arc[k] >> 1]), splat(signed(graph.arc[k]))
            for block in range(blocks):
                here, there = node * blocks + block, graph.neighbour[k] * blocks + block
                shortest = bits_equal(load(table, there) + weight, load(table, here))
                store(arcs, here, only(shortest, arc) + only(~shortest, load(arcs, here)))


@kernel
def relax(
    after: NDArray[Any],
    before: NDArray[Any],
    graph: Adjacency,
    weights: NDArray[Any],
    ends: NDArray[np.int32],
    due: NDArray[np.bool_],
    far: float,
    settle: bool,
) -> None:
    """One round of Bellman-Ford, or to `settle`, all of them in place. Sweeping out and back by turns needs few.

    Tables and weights are all float64, or all int32. No distance passes `far`.
    """
    nodes, blocks = len(after), after.shape[1] * after.itemsize >> 6
    for node in range(nodes):
        for column in range(len(ends)):
            after[node, column] = far
    for column in range(len(ends)):
        after[unsigned(ends[column]), column] = 0
    for block in range(0, blocks if nodes <= _FEW_NODES else 0, 2):
        _sweep_all(after, before, graph, weights, block, settle)
    for first in range(0, blocks if nodes > _FEW_NODES else 0, 4):
        # Four lines at a time keep the processor busy while it waits for a minimum, and share the branches.
        a, b, c, d = (
            first,
            minimum(first + 1, blocks - 1),
            minimum(first + 2, blocks - 1),
            minimum(first + 3, blocks - 1),
        )
        changed, outward = 1, False
        for node in range(nodes):
            due[node] = True
        while changed:
            changed = 0
            for n in range(nodes):
                node = graph.order[unsigned(n if outward else nodes - 1 - n)]
                if not due[node]:
                    continue
                here, due[node] = node * blocks, False
                w, x, y, z = load(after, here + a), load(after, here + b), load(after, here + c), load(after, here + d)
                for k in range(graph.start[node], graph.start[node + 1]):
                    row, weight = graph.neighbour[k] * blocks, splat(weights[unsigned(graph.arc[k] >> 1)])
                    w, x = minimum(load(before, row + a) + weight, w), minimum(load(before, row + b) + weight, x)
                    y, z = minimum(load(before, row + c) + weight, y), minimum(load(before, row + d) + weight, z)
                if (
                    _lower(after, here + a, w)
                    | _lower(after, here + b, x)
                    | _lower(after, here + c, y)
                    | _lower(after, here + d, z)
                ):
                    changed, senders = 1, incoming(graph.start, nodes, node)
                    for k in range(graph.start[senders], graph.start[senders + 1]):
                        due[graph.neighbour[k]] = True
            changed, outward = changed * settle, not outward


@inline
def _sweep_all(
    after: NDArray[Any], before: NDArray[Any], graph: Adjacency, weights: NDArray[Any], block: int, settle: bool
) -> None:
    """Relax two lines of every node. Each sweep takes the same branches, which a processor learns on a small graph."""
    nodes, blocks, changed, outward = len(after), after.shape[1] * after.itemsize >> 6, 1, False
    other = minimum(block + 1, blocks - 1)
    while changed:
        changed = 0
        for n in range(nodes):
            node = graph.order[unsigned(n if outward else nodes - 1 - n)]
            x, y = load(after, node * blocks + block), load(after, node * blocks + other)
            for k in range(graph.start[node], graph.start[node + 1]):
                row, weight = graph.neighbour[k] * blocks, splat(weights[unsigned(graph.arc[k] >> 1)])
                x, y = minimum(load(before, row + block) + weight, x), minimum(load(before, row + other) + weight, y)
            changed |= _lower(after, node * blocks + block, x) | _lower(after, node * blocks + other, y)
        changed, outward = changed * settle, not outward


@inline
def _lower(table: Table, line: int, values: Lanes) -> int:
    """Store a line. Gives the mask of the lanes that fell."""
    fell = bits_above(load(table, line), values)
    store(table, line, values)
    return fell
