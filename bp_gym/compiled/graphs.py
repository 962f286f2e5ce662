"""Building graphs: links from positions, adjacency lists, conflicts."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.arrays import in_whole_lines
from bp_gym.compiled.jit import builder, compiled_as, inline, kernel, signed, unsigned
from bp_gym.compiled.jit.arena import Arena, empty, flat, scratch, zeros
from bp_gym.compiled.jit.lanes import LANES, bits_above, load, lowest_bit, maximum, only, splat, total
from bp_gym.errors import frozen

# Unsigned, so that compiled code need not look for negative indices.
Indices = NDArray[np.uint32]


class Adjacency(NamedTuple):
    """Node v meets `neighbour[k]` over `arc[k]`, for `start[v] <= k < start[v + 1]`.

    An arc is a link in one direction: `2 × link` from its first node, and `2 × link + 1` from its second. If links
    are one-way, only the even arcs can send, and the odd ones are listed apart: see `incoming`.
    """

    start: Indices
    neighbour: Indices
    arc: Indices
    order: Indices  # (nodes,): component by component, each breadth first
    component: Indices  # (nodes,): numbered from 0, whatever the links' directions

    def is_connected(self) -> bool:
        return not self.component[self.order[-1]]

    def is_one_way(self) -> bool:
        return len(self.start) > len(self.order) + 1


@inline
def incoming(start: Indices, nodes: int, node: int) -> int:
    """The row of `start` that lists the nodes which can send to a node. One-way links have a second row for that."""
    return unsigned(node + (len(start) - 1 - nodes))


class Rivals(NamedTuple):
    """Link e conflicts with `link[start[e]:start[e + 1]]`, which is in rising order."""

    start: Indices
    link: Indices


class Fans(NamedTuple):
    """`Adjacency` in whole lines of eight: node v has lines `start[v]` to `start[v + 1]`."""

    start: Indices
    neighbour: Indices  # padded with node 0
    out: Indices  # the arc to each neighbour, padded with arcs past the last
    back: Indices  # the arc from it, likewise


@builder
def fans_of(graph: Adjacency, arena: Arena = None) -> Fans:
    rows = len(graph.start) - 1
    tables = empty((3, len(graph.arc) // LANES + rows, LANES), np.uint32, arena)
    found = Fans(empty(rows + 1, np.uint32, arena), tables[0], tables[1], tables[2])
    _spread_out(found, graph)
    return found


@kernel
def _spread_out(fans: Fans, graph: Adjacency) -> None:
    line = fans.start[0] = 0
    for node in range(len(graph.start) - 1):
        stop = signed(graph.start[node + 1])
        for first in range(signed(graph.start[node]), stop, LANES):
            for lane in range(LANES):
                k = unsigned(first + lane)
                neighbour, arc = (
                    (graph.neighbour[k], signed(graph.arc[k])) if k < stop else (unsigned(0), len(graph.arc) + lane)
                )
                fans.neighbour[line, lane], fans.out[line, lane], fans.back[line, lane] = neighbour, arc, arc ^ 1
            line += 1
        fans.start[node + 1] = line


@builder
def in_lines(lists: Rivals, size: int, filler: int, arena: Arena) -> Rivals:
    """Pad each of the lists with `filler`, to whole lines of `size` entries."""
    rows = len(lists.start)
    padded = Rivals(empty(rows, np.uint32, arena), empty(len(lists.link) + size * rows, np.uint32, arena))
    _pad(padded.start, padded.link, lists.start, lists.link, size, filler)
    return Rivals(padded.start, padded.link[: padded.start[rows - 1]])


@kernel
def _pad(firsts: Indices, padded: Indices, start: Indices, values: Indices, size: int, filler: int) -> None:
    firsts[0] = 0
    for row in range(len(start) - 1):
        first, count = signed(firsts[row]), signed(start[row + 1]) - signed(start[row])
        for k in range(count):
            padded[unsigned(first + k)] = values[unsigned(start[row] + k)]
        for k in range(size):
            padded[unsigned(first + count + k)] = filler
        firsts[row + 1] = first + (count + size - 1) // size * size


@builder
def close_pairs(
    positions: NDArray[np.float64], reach: float, most: int, arena: Arena = None
) -> tuple[NDArray[np.int32], NDArray[np.float64]]:
    """The pairs i < j at most `reach` apart, in order, and their distances. Stops once past `most`."""
    room, axes = 8 * len(positions), in_whole_lines(3, len(positions), arena)
    while True:
        pairs, distances = empty((room, 2), np.int32, arena), empty(room, np.float64, arena)
        count = _close_pairs(positions, axes, reach, pairs, distances)
        if count < room or count > most:
            return frozen(pairs[:count]), distances[:count]
        room = min(4 * room, most + 1)


@kernel
def _close_pairs(
    positions: NDArray[np.float64],
    axes: NDArray[np.float64],
    reach: float,
    pairs: NDArray[np.int32],
    distances: NDArray[np.float64],
) -> int:
    """Write the pairs within `reach`, and their distances. An absent node's position is NaN, which is never close."""
    count, blocks, beyond = 0, axes.shape[1] >> 3, splat(reach * reach * (1 + 1e-9) + 1e-300)
    nodes = len(positions)
    for i in range(nodes):
        for axis in range(positions.shape[1]):
            axes[axis, i] = positions[i, axis]
    for i in range(nodes):
        a, b, c = splat(axes[0, i]), splat(axes[1, i]), splat(axes[2, i])
        for block in range(i >> 3, blocks):
            x, y, z = load(axes, block) - a, load(axes, blocks + block) - b, load(axes, 2 * blocks + block) - c
            squares = x * x + y * y + z * z
            close = bits_above(beyond, squares)
            while close:
                j, close = 8 * block + lowest_bit(close), close & (close - 1)
                distance = math.sqrt(total(only(1 << (j & 7), squares)))
                if i < j < nodes and distance <= reach:
                    pairs[count, 0], pairs[count, 1], distances[count] = i, j, distance
                    count += 1
                    if count == len(distances):
                        return count
    return count


@kernel
def _selected_median(values: NDArray[np.float64]) -> float:
    """Hoare's selection, which leaves nothing larger before the middle."""
    low, high, middle = 0, len(values) - 1, len(values) >> 1
    while low < high:
        pivot, left, right = values[middle], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while pivot < values[right]:
                right -= 1
            if left <= right:
                values[left], values[right], left, right = values[right], values[left], left + 1, right - 1
        low, high = left if right < middle else low, right if middle < left else high
    below = values[(len(values) - 1) >> 1]
    for k in range(middle):
        below = maximum(values[k], below)
    return (values[middle] + below) / 2


@compiled_as(_selected_median)
def median_in_place(values: NDArray[np.float64]) -> float:
    """The median of the values, which this reorders. `np.median` takes ten times as long on so few."""
    values.sort()
    return (values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2


@builder
def near_pairs(
    positions: NDArray[np.float64], lengths: NDArray[np.float64], radius: float, arena: Arena = None
) -> NDArray[np.int32]:
    """The nodes that are closer than `radius` × the median of the links' lengths, which this reorders."""
    reach = math.nextafter(radius * median_in_place(lengths), -1.0)
    pairs, _ = close_pairs(positions, reach, limits.CONFLICTS, arena)
    return pairs


@builder
def adjacency(nodes: int, pairs: NDArray[np.int32], one_way: bool = False, arena: Arena = None) -> Adjacency:
    arcs, per_node = empty((2, pairs.size), np.uint32, arena), zeros((2, nodes), np.uint32, arena)
    start = zeros((1 + one_way) * nodes + 1, np.uint32, arena)
    graph = Adjacency(start, arcs[0], arcs[1], per_node[0], per_node[1])
    _connect(graph, frozen(flat(pairs, np.uint32)))
    return graph


@kernel
def _connect(graph: Adjacency, ends: Indices) -> None:
    start, neighbour, arcs, order, component = graph
    nodes, apart = len(order), len(start) - 1 - len(order)
    for arc in range(len(ends)):
        start[ends[arc] + apart * (arc & 1)] += 1
    for row in range(len(start) - 1):
        start[row + 1] += start[row]
    for node in range(nodes):
        component[node] = nodes
    for arc in range(len(ends) - 1, -1, -1):
        row = ends[arc] + apart * (arc & 1)
        start[row] -= 1
        neighbour[start[row]], arcs[start[row]] = ends[arc ^ 1], arc
    root = found = label = 0
    for done in range(nodes):
        if done == found:
            while component[root] < nodes:
                root += 1
            order[found], component[root] = root, label
            found, label = found + 1, label + 1
        for row in range(signed(order[done]), len(start) - 1, nodes):
            for k in range(start[row], start[row + 1]):
                if component[neighbour[k]] == nodes:
                    order[found], component[neighbour[k]] = neighbour[k], label - 1
                    found += 1


@builder
def rivals(links: NDArray[np.int32], graph: Adjacency, near: NDArray[np.int32], arena: Arena = None) -> Rivals:
    """The links that conflict: those that share a node, or whose ends are a `near` pair. It stops past the limit."""
    count, room, most, rows = len(links), 48 * len(links), 2 * limits.CONFLICTS, len(graph.start)
    nearby, silenced = adjacency(len(graph.order), near, False, arena), empty(rows, np.uint32, arena)
    while True:
        found = Rivals(zeros(count + 1, np.uint32, arena), empty(room + count, np.uint32, arena))
        marks = zeros(count + rows, np.uint32, arena)
        total = _find_rivals(found, links, graph, nearby, marks, silenced, scratch(room + count, np.uint32, arena))
        if total <= room or total > most:
            return Rivals(found.start, found.link[:total])
        room = min(4 * room, most)


@kernel
def _find_rivals(
    rivals: Rivals,
    links: NDArray[np.int32],
    graph: Adjacency,
    near: Adjacency,
    marks: Indices,
    silenced: Indices,
    found: Indices,
) -> int:
    """List each link's rivals, until `found` is full. `marks` notes which link last listed each link and node."""
    total, first_node = 0, len(links)
    for e in range(len(links)):
        silenced[0], silenced[1], count = links[e, 0], links[e, 1], 2
        marks[first_node + links[e, 0]] = marks[first_node + links[e, 1]] = marks[e] = e + 1
        for end in range(2):
            for k in range(near.start[silenced[end]], near.start[silenced[end] + 1]):
                silenced[unsigned(count)], mark = near.neighbour[k], unsigned(first_node + near.neighbour[k])
                count += marks[mark] != e + 1
                marks[mark] = e + 1
        for n in range(count):
            for k in range(graph.start[silenced[n]], graph.start[silenced[n] + 1]):
                found[unsigned(total)] = link = unsigned(graph.arc[k] >> 1)
                total += marks[link] != e + 1
                marks[link] = e + 1
        rivals.start[e + 1] = total
        if total + len(links) > len(found):
            return total
    # Conflict is symmetric, so transposing the lists sorts them.
    for e in range(len(links)):
        marks[e] = rivals.start[e]
    for e in range(len(links)):
        for k in range(rivals.start[e], rivals.start[e + 1]):
            rivals.link[marks[found[k]]] = e
            marks[found[k]] += 1
    return total


class Bundles(NamedTuple):
    """The rivals of eight links at a time. The links of line k have the entries `start[k]` to `start[k + 1]`."""

    start: Indices
    entry: Indices  # in rising order: a link × 256, plus the mask of the line's links that it conflicts with


@builder
def bundled(conflicts: Rivals, arena: Arena = None) -> Bundles:
    start = zeros(len(conflicts.start) // LANES + 3, np.uint32, arena)
    _bundle(start, start, conflicts, False)
    entry = zeros(signed(start[len(start) - 1]), np.uint32, arena)
    _bundle(start, entry, conflicts, True)
    return Bundles(start, entry)


@kernel
def _bundle(start: Indices, entry: Indices, conflicts: Rivals, filling: bool) -> None:
    """One of the two passes that make `Bundles`: the first counts each line's entries, and the second is `filling`."""
    for link in range(len(conflicts.start) - 1):
        last = -1
        for k in range(conflicts.start[link], conflicts.start[link + 1]):
            line, lane = signed(conflicts.link[k] >> 3), conflicts.link[k] & 7
            start[unsigned(line + 2 - filling)] += line != last
            last = line
            if filling:
                entry[unsigned(start[unsigned(line + 1)] - 1)] |= link << 8 | 1 << lane
    for line in range(0 if filling else len(start) - 1):
        start[line + 1] += start[line]


def conflict_pairs(conflicts: Rivals) -> NDArray[np.int32]:
    """Every conflict in both directions, in order. Shape (2 × conflicts, 2)."""
    pairs = np.empty((len(conflicts.link), 2), np.int32)
    _list_pairs(pairs.reshape(-1), conflicts)
    return pairs


@kernel
def _list_pairs(pairs: NDArray[np.int32], conflicts: Rivals) -> None:
    for e in range(len(conflicts.start) - 1):
        for k in range(signed(conflicts.start[e]), signed(conflicts.start[e + 1])):
            pairs[2 * k], pairs[2 * k + 1] = e, conflicts.link[k]


@kernel
def first_conflict(conflicts: Rivals, taken: NDArray[np.bool_]) -> tuple[int, int]:
    """The first two links of a mask that conflict, or (-1, -1)."""
    for e in range(len(taken)):
        if taken[e]:
            for k in range(conflicts.start[e], conflicts.start[e + 1]):
                if taken[conflicts.link[k]]:
                    return e, signed(conflicts.link[k])
    return -1, -1
