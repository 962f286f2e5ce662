"""Random processes with a memory, for all links or flows at once: two-state chains, on-off traffic, and fading."""

from functools import cache
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.arrays import fill, trimmed
from bp_gym.compiled.draws.generator import Rng, draw_counts, random_word
from bp_gym.compiled.draws.tables import fill_words
from bp_gym.compiled.jit import builder, inline, kernel, unsigned
from bp_gym.compiled.jit.arena import Arena, empty, flat, thawed
from bp_gym.compiled.jit.lanes import maximum, minimum, tail
from bp_gym.errors import frozen

Row = NDArray[np.float64]
Flags = NDArray[np.bool_]
INDEPENDENT = 0.0  # in place of the mean length of a spell: each slot is drawn by itself
_LEVELS = 2**16


@builder
def memory_of(share: Row, length: float, arena: Arena = None) -> Row:
    """The correlation from slot to slot of chains that are True for that share of the time, in spells that long."""
    memory = empty(len(share), np.float64, arena)
    _fill_memory(memory, share, length)
    return memory


@builder
def draw_chain(rng: Rng, first: Row, share: Row, memory: Row, slots: int, arena: Arena = None) -> Flags:
    """(slots, chains): each chain's state, True or False. `first` has the chances of True in the first slot."""
    states, chances = empty((slots, len(share)), np.bool_, arena), empty((3, len(share)), np.uint32, arena)
    words = empty(len(share) // 2 + 1, np.uint64, arena)
    _fill_chances(chances, first, share, memory)
    _walk(flat(states, np.uint8), chances, words, flat(words, np.uint32), random_word(rng))
    return frozen(states)


@builder
def faded(
    rng: Rng,
    rates: NDArray[np.int16],
    z: Row,
    levels: NDArray[np.float32],
    deviation: float,
    kept: float,
    arena: Arena = None,
) -> NDArray[np.int16]:
    """The rates × exp(dz - d²/2) for the deviation d, rounded at random. `levels` are the `normal_levels`.

    `z` (links,) is each link's fading in the first slot, and is left as the fading after the last slot. The correlation
    of z from slot to slot is `kept`.
    """
    found, news, words = thawed(rates), empty(len(z), np.float64, arena), empty(len(z) // 2 + 1, np.uint64, arena)
    _fade(found, z, levels, news, words, flat(words, np.uint32), deviation, kept, random_word(rng))
    return frozen(found)


@builder
def switched(
    rng: Rng, arrivals: NDArray[np.int32], rate: Row, bursty: Flags, on_share: float, length: float, arena: Arena = None
) -> tuple[NDArray[np.int32], NDArray[np.int64]]:
    """Draw the streams' arrivals again as the streams go on and off. Gives all arrivals, and each flow's total."""
    found, totals, streams = thawed(arrivals), empty(len(rate), np.int64, arena), empty(len(rate), np.uint32, arena)
    streams = streams[: _list_streams(streams, bursty)]
    share = empty(len(streams), np.float64, arena)
    fill(share, on_share)
    on = draw_chain(rng, frozen(share), frozen(share), memory_of(frozen(share), length, arena), len(found), arena)
    counts = empty(on.size, np.float64, arena)
    counts = trimmed(counts, _list_means(counts, on, streams, rate, on_share), arena)
    draw_counts(rng, counts)
    _place_counts(found, totals, on, streams, counts)
    return frozen(found), frozen(totals)


@cache
def normal_levels() -> NDArray[np.float32]:
    """Equally likely values of a standard normal. Rounded to float32, they are the same on every machine."""
    lower = np.array([NormalDist().inv_cdf((level + 0.5) / _LEVELS) for level in range(_LEVELS // 2)], np.float32)
    return np.concatenate([lower, -lower])


@kernel
def _fill_memory(memory: Row, share: Row, length: float) -> None:
    """Write each chain's correlation. If spells of that `length` cannot fill the chain's share, they last longer."""
    for chain in range(len(share)):
        gap = maximum(1 - share[chain], 1e-12)
        least = -gap / maximum(share[chain], gap)
        memory[chain] = 0.0 if length == INDEPENDENT else maximum(1 - 1 / (length * gap), least)


@kernel
def _fill_chances(chances: NDArray[np.uint32], first: Row, share: Row, memory: Row) -> None:
    """Write each chain's chances of True, in steps of 2^-31: in the first slot, after False, and after True."""
    for chain in range(len(share)):
        own = first[chain], share[chain] * (1 - memory[chain]), share[chain] + (1 - share[chain]) * memory[chain]
        for k in range(3):
            chances[k, chain] = np.rint(minimum(maximum(own[k], 0.0), 1.0) * 2.0**31)


@kernel
def _walk(
    states: NDArray[np.uint8],
    chances: NDArray[np.uint32],
    words: NDArray[np.uint64],
    draws: NDArray[np.uint32],
    key: np.uint64,
) -> None:
    """Draw the chains' states, slot by slot. The first row of `chances` is kept as the chances of the next slot.

    `words` and `draws` are the same scratch memory, read as 64 and as 32 bits.
    """
    now, entering, staying = chances[0], chances[1], chances[2]
    for first in range(0, len(states), maximum(len(now), 1)):
        key, row = fill_words(words, key), tail(states, first)
        for chain in range(len(now)):
            row[chain] = state = draws[chain] >> 1 < now[chain]
            now[chain] = entering[chain] + state * (staying[chain] - entering[chain])


@kernel
def _list_streams(streams: NDArray[np.uint32], bursty: Flags) -> int:
    count = 0
    for flow in range(len(bursty)):
        streams[unsigned(count)] = flow
        count += not bursty[flow]
    return count


@kernel
def _list_means(means: Row, on: Flags, streams: NDArray[np.uint32], rate: Row, on_share: float) -> int:
    """List the mean arrivals of each stream in each slot in which it is on. Gives the length of the list."""
    count = 0
    for slot in range(len(on)):
        for k in range(len(streams)):
            if on[slot, k]:
                means[unsigned(count)], count = rate[streams[k]] / on_share, count + 1
    return count


@kernel
def _place_counts(
    arrivals: NDArray[np.int32], totals: NDArray[np.int64], on: Flags, streams: NDArray[np.uint32], counts: Row
) -> None:
    """Write the streams' `counts` into the arrivals. A count is cut at 2^30, which is still past the packet limit."""
    used = 0
    fill(totals, 0)
    for slot in range(len(on)):
        for k in range(len(streams)):
            arrivals[slot, streams[k]] = minimum(counts[unsigned(used)], 2.0**30) if on[slot, k] else 0
            used += on[slot, k]
        for flow in range(len(totals)):
            totals[flow] += arrivals[slot, flow]


@kernel
def _fade(
    rates: NDArray[np.int16],
    z: Row,
    levels: NDArray[np.float32],
    news: Row,
    words: NDArray[np.uint64],
    draws: NDArray[np.uint32],
    deviation: float,
    kept: float,
    key: np.uint64,
) -> None:
    """Fade the rates in place. Half of a draw's bits round a rate, and the other half move the link's `z`."""
    spread, centre = np.sqrt(1 - kept * kept), deviation * deviation / 2
    for slot in range(len(rates)):
        key, row = fill_words(words, key), rates[slot]
        for link in range(len(z)):
            news[link] = levels[np.uint32(draws[link] >> 16)]
        for link in range(len(z)):
            nudge = (np.int32(draws[link] & 0xFFFF) + 0.5) / _LEVELS
            rate = row[link] * _exp(deviation * z[link] - centre) + nudge
            row[link] = np.int32(minimum(rate, np.float64(limits.RATE)))
        for link in range(len(z)):
            z[link] = kept * z[link] + spread * news[link]


@inline
def _exp(x: float) -> float:
    """e^x, right to five digits for |x| < 10. Unlike `math.exp`, it vectorises, and is the same on every machine."""
    y = x * (1 / 64)
    y = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * (1 / 120)))))
    for _ in range(6):
        y *= y
    return y
