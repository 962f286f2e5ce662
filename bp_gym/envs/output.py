"""From the arrays that a step writes to Gymnasium's `info`, for one environment and for a vector."""

import operator
from collections.abc import Container
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled import scores
from bp_gym.compiled.batch import COUNT_ROWS, NUM_LINKS, POSSIBLE, Output
from bp_gym.sim.instance import MISHAPS

METRICS = ("latency", "delivery_rate", "throughput")
_NO_PARTS = np.empty((0, 2), np.int64)


def new_output(count: int, links: int, size: int = 0, parts: NDArray[np.int64] = _NO_PARTS) -> Output:
    """Room for `count` episodes. Their observations have `size` bytes each, and those `parts`."""
    numbers = np.zeros(count), np.empty((count, scores.METRICS)), np.empty((count, links))
    return Output(np.empty(size * count, np.uint8), parts, *numbers, np.empty((COUNT_ROWS, count), np.int64))


def bits_of(mishaps: Container[str]) -> int:
    return sum(1 << bit for bit, name in enumerate(MISHAPS) if name in mishaps)


def info_of(output: Output) -> dict[str, Any]:
    """The `info` of an output's only episode."""
    info = _columns(output.metrics[0], output.duty_cycles[0], output.counts[:, 0], output.counts.item(POSSIBLE))
    return info | {"num_links": int(info["num_links"])}


def infos_of(output: Output, mask: NDArray[np.bool_] | bool = True) -> dict[str, Any]:
    """The `info` of a vector, which has a mask beside each key. The rows outside `mask` must be zeros."""
    possible = output.counts[POSSIBLE]
    infos = _columns(
        output.metrics.T.copy(), output.duty_cycles, output.counts, reduce(operator.or_, set(possible.tolist()))
    )
    masks = np.empty((len(infos), len(possible)), bool)
    masks[:] = mask
    for name, own in zip(list(infos), masks, strict=True):
        infos[f"_{name}"] = possible & 1 << MISHAPS.index(name) > 0 if name in MISHAPS else own
    return infos


def _columns(metrics: Any, duty_cycles: Any, counts: Any, possible: int) -> dict[str, Any]:
    """The entries of `info`. Trainers need the same keys at every step, so the `possible` mishaps decide the keys."""
    info = dict(zip(METRICS, metrics, strict=False), duty_cycle=duty_cycles, num_links=counts[NUM_LINKS])
    return info | {name: counts[bit] for bit, name in enumerate(MISHAPS) if possible >> bit & 1} if possible else info
