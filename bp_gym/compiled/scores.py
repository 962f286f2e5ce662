"""An episode's metrics and rewards, from its counts for each flow."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.jit import inline, kernel, unsigned
from bp_gym.compiled.jit.lanes import maximum, minimum, tail
from bp_gym.constants import ARRIVED, BORN_SUM, DELAY_SUM, DELIVERED, EXPIRED, OVERFLOWED
from bp_gym.errors import frozen

Counts = NDArray[np.int64]
LATENCY, DELIVERY_RATE, THROUGHPUT, WAITING, SMOOTH_WAITING = range(METRICS := 5)
REWARDS = ("latency", "delivery", "throughput", "waiting", "smooth_waiting", "backlog")
WAITING_SCALE = 100  # slots
NO_PACKETS = frozen(np.empty(0, np.int64))
_BLOCK = 128
_ENDING_POWER = 8  # nine tenths of the last charge come in the last quarter of the episode


def metrics_of(by_flow: Counts, packets: Counts | None, slot: int, slots: int) -> NDArray[np.float64]:
    """All METRICS of an episode. Without `packets`, the two of waiting are 0, and `by_flow` may end at DELAY_SUM."""
    metrics = np.empty(METRICS)
    score(metrics, by_flow, NO_PACKETS if packets is None else packets, slot, slots, np.empty(by_flow.shape[1]))
    return metrics


@kernel
def score(
    metrics: NDArray[np.float64], by_flow: Counts, packets: Counts, slot: int, slots: int, shares: NDArray[np.float64]
) -> None:
    """Write the metrics LATENCY to THROUGHPUT after `slot` slots, and given each flow's total `packets`, the others.

    WAITING is the share of the final latency that is certain by now: what has been waited, and the whole episode for a
    packet that was dropped or, at the end, is still queued. SMOOTH_WAITING lets that last charge come on gradually.
    `shares` is scratch.
    """
    for metric in (LATENCY, DELIVERY_RATE, WAITING, SMOOTH_WAITING):
        count, ending = 0, (slot / slots) ** _ENDING_POWER if metric == SMOOTH_WAITING else 1.0 * (slot == slots)
        for flow in range(len(packets) if metric >= WAITING else by_flow.shape[1]):
            arrived, delivered = by_flow[ARRIVED, flow], by_flow[DELIVERED, flow]
            total, among = float(by_flow[DELAY_SUM, flow] + (arrived - delivered) * slot), arrived
            if metric == DELIVERY_RATE:
                total = delivered
            elif metric >= WAITING:
                dropped, among = by_flow[OVERFLOWED, flow] + by_flow[EXPIRED, flow], packets[flow]
                total += dropped * (slots - slot) - by_flow[BORN_SUM, flow] * (1 - ending)
            if among:
                shares[unsigned(count)], count = total / among, count + 1
        metrics[metric] = _sum(shares, count) / count if count else metric == DELIVERY_RATE
    delivered = 0
    for flow in range(by_flow.shape[1]):
        delivered += by_flow[DELIVERED, flow]
    metrics[THROUGHPUT] = delivered / maximum(slot, 1)


@kernel
def reward_of(metrics: NDArray[np.float64], reward: int, slot: int, slots: int, backlog_sum: int) -> float:
    """The score of the slots so far, under one of REWARDS."""
    if reward == METRICS:  # the last reward, which needs no metric
        return -backlog_sum / slots
    if reward == LATENCY:
        return -metrics[reward] / slots
    if reward >= WAITING:
        return -metrics[reward] / WAITING_SCALE
    return metrics[reward] if reward == DELIVERY_RATE else metrics[reward] * slot / slots


@kernel
def pairwise_sum(values: NDArray[Any]) -> float:
    """The sum of any number of values, added in NumPy's order and in the values' own precision."""
    if len(values) <= _BLOCK:
        return _block_sum(values, 0, len(values))
    half = len(values) >> 4 << 3
    return pairwise_sum(values[:half]) + pairwise_sum(values[half:])


@inline
def _sum(values: NDArray[np.float64], count: int) -> float:
    """The sum of up to 128 values, added in NumPy's order, so that a mean over flows equals NumPy's to the last bit."""
    total = 0.0
    for first in range(0, count, _BLOCK):
        total += _block_sum(values, first, minimum(first + _BLOCK, count))
    return total


@inline
def _block_sum(values: NDArray[Any], first: int, stop: int) -> float:
    a = b = c = d = e = f = g = h = values.dtype.type(0)
    for k in range(first, stop & ~7, 8):
        own = tail(values, k)
        a, b, c, d = a + own[0], b + own[1], c + own[2], d + own[3]
        e, f, g, h = e + own[4], f + own[5], g + own[6], h + own[7]
    total = ((a + b) + (c + d)) + ((e + f) + (g + h))
    for k in range(stop & ~7, stop):
        total += values[unsigned(k)]
    return total
