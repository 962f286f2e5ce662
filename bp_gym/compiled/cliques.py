"""Maximal cliques of conflicts, by Bron and Kerbosch's search with a pivot, on sets of bits."""

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.arrays import fill, trimmed
from bp_gym.compiled.graphs import Rivals
from bp_gym.compiled.jit import builder, inline, kernel, signed
from bp_gym.compiled.jit.arena import Arena, empty
from bp_gym.compiled.jit.lanes import count_bits, lowest_bit, maximum, minimum

Bits = NDArray[np.int64]
# At each depth: the rivals that could join, those whose cliques are listed already, and the branches left.
_OPEN, _CLOSED, _BRANCHES = range(3)


@builder
def maximal_cliques(
    rivals: Rivals, work: int, room: int, held: int, arena: Arena = None
) -> tuple[NDArray[np.int32], bool]:
    """(memberships, 2) pairs of a clique and a link, and whether they are all there are.

    Each link has its share of `work` steps and `room` memberships, for the cliques in which it is the first. The table
    stops at about `held` memberships.
    """
    links, (degree, least_work) = len(rivals.start) - 1, _degrees(rivals)
    if least_work > work:
        return empty((0, 2), np.int32, arena), False
    most, words, place = degree + 1, (degree + 1) // 64 + 1, empty(links, np.int64, arena)
    fill(place, -1)
    met, sets = empty((most, words), np.int64, arena), empty((most + 1, 3, words), np.int64, arena)
    chosen, found = empty(most + 1, np.int64, arena), empty((held + most, 2), np.int32, arena)
    count, complete = _search(found, rivals, place, met, sets, chosen, work, room)
    return trimmed(found, count, arena), complete


@kernel
def _degrees(rivals: Rivals) -> tuple[int, int]:
    """The most rivals that a link has, and the sum of the squares of all links' numbers of rivals."""
    highest = squares = signed(0)
    for link in range(len(rivals.start) - 1):
        degree = signed(rivals.start[link + 1]) - signed(rivals.start[link])
        highest, squares = maximum(degree, highest), squares + degree * degree
    return highest, squares


@kernel
def _search(
    found: NDArray[np.int32], rivals: Rivals, place: Bits, met: Bits, sets: Bits, chosen: Bits, work: int, room: int
) -> tuple[int, bool]:
    count, cliques, complete, links = 0, 0, True, len(place)
    for link in range(links):
        _look_around(rivals, link, place, met, sets[0])
        allowed_work = work // (links - link)
        allowed_count = minimum(count + (room - count) // (links - link), len(found) - len(met))
        depth, chosen[0], spent = 0, link, _branch(met, sets[0])
        alone = rivals.start[link] == rivals.start[link + 1]
        while depth >= 0 and spent <= allowed_work and count <= allowed_count:
            if alone or (depth and _first(sets[depth, _OPEN]) < 0 and _first(sets[depth, _CLOSED]) < 0):
                for k in range(depth + 1):
                    found[count, 0], found[count, 1], count = cliques, chosen[k], count + 1
                cliques += 1
            rival = _first(sets[depth, _BRANCHES])
            if rival < 0:
                depth -= 1
                continue
            for word in range(met.shape[1]):
                sets[depth + 1, _OPEN, word] = sets[depth, _OPEN, word] & met[rival, word]
                sets[depth + 1, _CLOSED, word] = sets[depth, _CLOSED, word] & met[rival, word]
            for kind in range(3):
                sets[depth, kind, rival >> 6] ^= 1 << (rival & 63)
            depth += 1
            chosen[depth] = rivals.link[rivals.start[link] + rival]
            spent += _branch(met, sets[depth])
        work, complete = work - spent, complete and depth < 0
    return count, complete


@inline
def _look_around(rivals: Rivals, link: int, place: Bits, met: Bits, sets: Bits) -> None:
    """Number a link's rivals from 0, and note in `met` which of them conflict with each other."""
    first, degree = signed(rivals.start[link]), signed(rivals.start[link + 1]) - signed(rivals.start[link])
    for word in range(met.shape[1]):
        sets[_OPEN, word] = sets[_CLOSED, word] = 0
        for k in range(degree):
            met[k, word] = 0
    for k in range(degree):
        place[rivals.link[first + k]] = k
        sets[_OPEN if rivals.link[first + k] > link else _CLOSED, k >> 6] |= 1 << (k & 63)
    for k in range(degree):
        rival = rivals.link[first + k]
        for n in range(rivals.start[rival], rivals.start[rival + 1]):
            other = place[rivals.link[n]]
            if other >= 0:
                met[k, other >> 6] |= 1 << (other & 63)
    for k in range(degree):
        place[rivals.link[first + k]] = -1


@inline
def _branch(met: Bits, sets: Bits) -> int:
    """Branch on the open rivals that the best-connected one does not meet. Gives the steps that it took."""
    words, pivot, best, steps = met.shape[1], 0, -1, 1
    for word in range(words):
        mask = sets[_OPEN, word] | sets[_CLOSED, word]
        while mask:
            rival, mask, reach, steps = 64 * word + lowest_bit(mask), mask & (mask - 1), 0, steps + words
            for other in range(words):
                reach += count_bits(sets[_OPEN, other] & met[rival, other])
            if reach > best:
                pivot, best = rival, reach
    for word in range(words):
        sets[_BRANCHES, word] = sets[_OPEN, word] & ~met[pivot, word]
    return steps


@inline
def _first(bits: Bits) -> int:
    for word in range(len(bits)):
        if bits[word]:
            return 64 * word + lowest_bit(bits[word])
    return -1
