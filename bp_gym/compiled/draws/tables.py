"""The random tables of an instance: real-time link rates, flows and arrivals."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bp_gym import limits
from bp_gym.compiled.arrays import rounded_up
from bp_gym.compiled.draws.generator import Rng, fill_permutation, fill_uniform, integer, poisson, random_word
from bp_gym.compiled.jit import builder, inline, kernel, unsigned
from bp_gym.compiled.jit.arena import Arena, aligned_zeros, empty, flat, scratch, zeros
from bp_gym.compiled.jit.lanes import INT32_LANES, bits_above, load, maximum, minimum, only, splat, store
from bp_gym.errors import frozen

CUT = 3.0
MOST_DEVIATION = 100  # time grows with the number of values that a rate can take
_MOST_MISS = 0.05
_BEYOND = (
    math.exp(-(CUT**2) / 2) / math.sqrt(2 * math.pi) - CUT * math.erfc(CUT / math.sqrt(2)) / 2
)  # the cut tail's share
_BATCH = 64  # links: whole vectors, so that the loops have no remainder


class Mix(NamedTuple):
    """The numbers of a `Traffic`."""

    bursty_share: float
    streaming_rate: tuple[float, float]
    burst_rate: tuple[float, float]
    burst_slots: int


@builder
def draw_rates(
    rng: Rng, mean_rates: NDArray[np.float64], deviation: float, slots: int, arena: Arena = None
) -> NDArray[np.int16]:
    """(slots, links) independent rates in whole packets: normal about each mean, and cut at three deviations.

    Where that would miss the mean by over 5%, the deviation shrinks until none is cut at 0, and rounding is at random.
    """
    rates, width = empty((slots, len(mean_rates)), np.int16, arena), rounded_up(len(mean_rates), _BATCH)
    least, draws = zeros(width, np.int32, arena), empty(width, np.int32, arena)
    thresholds = aligned_zeros((width // INT32_LANES, math.ceil(2 * CUT * deviation) + 1, INT32_LANES), np.int32, arena)
    used = _tabulate(least, thresholds, frozen(flat(mean_rates, np.float64)), float(deviation))
    _fill(rates, least, thresholds, used, flat(draws, np.uint64), draws, random_word(rng))
    return frozen(rates)


@kernel
def _tabulate(
    least: NDArray[np.int32], thresholds: NDArray[np.int32], mean_rates: NDArray[np.float64], deviation: float
) -> int:
    """Invert each link's distribution: its rate is the least one plus the thresholds that a draw passes.

    Gives how many thresholds count. Only rounding at random needs the last.
    """
    used = thresholds.shape[1] - 1
    for link in range(len(mean_rates)):
        mean = mean_rates[link]
        least[link] = maximum(math.floor(mean - CUT * deviation + 0.5), 0)
        drawn = np.float64(least[link])
        for step in range(thresholds.shape[1]):
            edge, threshold = least[link] + step + 0.5, 2.0**31 - 1
            if edge < minimum(mean + CUT * deviation, limits.RATE):
                threshold = 2.0**31 * math.erf((edge - mean) / (deviation * math.sqrt(2.0)))
            thresholds[link >> 4, step, link & 15], drawn = threshold, drawn + 0.5 - threshold / 2.0**32
        if abs(drawn - mean) > _MOST_MISS * mean:
            used, narrow = thresholds.shape[1], minimum(deviation, mean / CUT)
            least[link] = maximum(math.floor(mean - CUT * narrow), 0)
            for step in range(used):
                rate = np.float64(least[link] + step)
                above = _excess(mean, narrow, rate) - _excess(mean, narrow, rate + 1)
                thresholds[link >> 4, step, link & 15] = maximum(2.0**31 - 1 - 2.0**32 * above, -(2.0**31))
    return used


@inline
def _excess(mean: float, deviation: float, rate: float) -> float:
    """The mean of max(X - rate, 0), for a normal X that is cut at three deviations."""
    if rate <= mean - CUT * deviation or rate >= mean + CUT * deviation:
        return maximum(mean - rate, 0.0)
    z = (rate - mean) / deviation
    return deviation * (math.exp(-z * z / 2) / math.sqrt(2 * math.pi) - z * math.erfc(z / math.sqrt(2.0)) / 2 - _BEYOND)


@inline
def fill_words(words: NDArray[np.uint64], key: np.uint64) -> np.uint64:
    """Fill `words` with random bits, and give the next key. SplitMix64 (Steele, Lea and Flood, 2014) vectorises."""
    for k in range(len(words)):
        bits, key = key, key + np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        words[k] = bits ^ (bits >> np.uint64(31))
    return key


@kernel
def _fill(
    rates: NDArray[np.int16],
    least: NDArray[np.int32],
    thresholds: NDArray[np.int32],
    used: int,
    words: NDArray[np.uint64],
    draws: NDArray[np.int32],
    key: np.uint64,
) -> None:
    """Draw the rates of all slots. `words` and `draws` are the same scratch memory, read as 64 and as 32 bits."""
    slots, links = rates.shape
    steps, one = thresholds.shape[1], splat(np.int32(1))
    for slot in range(slots):
        key = fill_words(words, key)
        # Two lines at a time halve the cost of the loop itself.
        for line in range(0, (links + INT32_LANES - 1) >> 4, 2):
            draw, rate = load(draws, line), load(least, line)
            next_draw, next_rate = load(draws, line + 1), load(least, line + 1)
            for step in range(line * steps, line * steps + used):
                rate = rate + only(bits_above(draw, load(thresholds, step)), one)
                next_rate = next_rate + only(bits_above(next_draw, load(thresholds, step + steps)), one)
            store(draws, line, rate)
            store(draws, line + 1, next_rate)
        for link in range(links):
            rates[slot, link] = draws[link]


@builder
def draw_ends(
    rng: Rng, nodes: int, fewest: int, most: int, sinks: int, arena: Arena = None
) -> tuple[NDArray[np.int32], NDArray[np.int32]]:
    """The flows' sources and destinations. All are distinct, unless the flows share that many `sinks`."""
    count = min(max(integer(rng, fewest, most + 1), 1), nodes // 2)
    order = empty(nodes, np.int32, arena)
    fill_permutation(rng, order)
    for flow in range(sinks, count if sinks else 0):
        order[count + flow] = order[count + flow % sinks]
    return frozen(order[:count]), frozen(order[count : 2 * count])


@builder
def draw_kinds(
    rng: Rng, mix: Mix, flows: int, slots: int, arena: Arena = None
) -> tuple[NDArray[np.float64], NDArray[np.int32], NDArray[np.int32]]:
    """Each flow's rate, and the slots in which it starts and stops."""
    rate, start, stop = empty(flows, np.float64, arena), zeros(flows, np.int32, arena), empty(flows, np.int32, arena)
    uniform = scratch((2, flows), np.float64, arena)
    fill_uniform(rng, uniform)
    _sort_out(rate, stop, uniform, mix, slots)
    return frozen(rate), frozen(start), frozen(stop)


@kernel
def _sort_out(
    rate: NDArray[np.float64], stop: NDArray[np.int32], uniform: NDArray[np.float64], mix: Mix, slots: int
) -> None:
    for flow in range(len(rate)):
        bursty = uniform[0, flow] < mix.bursty_share
        low, high = mix.burst_rate if bursty else mix.streaming_rate
        rate[flow], stop[flow] = (
            low + uniform[1, flow] * (high - low),
            minimum(mix.burst_slots, slots) if bursty else slots,
        )


@builder
def draw_totals(rng: Rng, expected: NDArray[np.float64], arena: Arena = None) -> tuple[NDArray[np.int64], int]:
    """Each flow's number of packets, and the sum over all flows."""
    totals, packets = empty(len(expected), np.int64, arena), 0
    for flow in range(len(expected)):  # for NumPy to check an array would take longer than all these draws
        totals[flow] = own = poisson(rng, expected[flow])
        packets += own
    return frozen(totals), packets


@builder
def spread(
    rng: Rng,
    totals: NDArray[np.int64],
    packets: int,
    start: NDArray[np.int32],
    active: NDArray[np.int32],
    slots: int,
    arena: Arena = None,
) -> NDArray[np.int32]:
    """(slots, flows): the arrivals, with each flow's total spread at random over the slots in which it is active."""
    arrivals, uniform = zeros((slots, len(totals)), np.int32, arena), scratch(packets, np.float64, arena)
    fill_uniform(rng, uniform)
    _spread(arrivals, totals, start, active, uniform)
    return frozen(arrivals)


@kernel
def _spread(
    arrivals: NDArray[np.int32],
    totals: NDArray[np.int64],
    start: NDArray[np.int32],
    active: NDArray[np.int32],
    uniform: NDArray[np.float64],
) -> None:
    packet = 0
    for flow in range(len(totals)):
        for _ in range(totals[flow]):
            arrivals[unsigned(start[flow] + np.int64(uniform[unsigned(packet)] * active[flow])), flow] += 1
            packet += 1
