"""A NumPy `Generator`'s methods, for builders. In a kernel, `rng` is the generator's address."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.jit import compiled_as, inline, numpy_random, signed

type Rng = Any


@inline
def _integer(rng: Rng, low: int, high: int) -> int:
    return signed(numpy_random.bounded(rng, low, high - 1 - low, 0, 0))


@compiled_as(_integer)
def integer(rng: Rng, low: int, high: int) -> int:
    return int(rng.integers(low, high))


@inline
def _fill_uniform(rng: Rng, values: NDArray[np.float64]) -> None:
    numpy_random.fill_uniform(rng, values.size, values.ctypes)


@compiled_as(_fill_uniform)
def fill_uniform(rng: Rng, values: NDArray[np.float64]) -> None:
    rng.random(out=values)


@inline
def fill_between(rng: Rng, values: NDArray[np.float64], ends: tuple[float, float]) -> None:
    """Fill `values` with uniform draws between the two `ends`."""
    fill_uniform(rng, values)
    for k in range(len(values)):
        values[k] = ends[0] + (ends[1] - ends[0]) * values[k]


def uniform(rng: np.random.Generator, ends: Any, count: int | None = None) -> Any:
    """`rng.uniform`, with the same last bit on every processor. On Arm, NumPy fuses the product and the sum."""
    return ends[0] + (ends[1] - ends[0]) * rng.random(count)


@inline
def _fill_permutation(rng: Rng, values: NDArray[np.int32]) -> None:
    for k in range(len(values)):
        values[k] = k
    for k in range(len(values) - 1, 0, -1):
        other = numpy_random.up_to(rng, k)
        values[k], values[other] = values[other], values[k]


@compiled_as(_fill_permutation)
def fill_permutation(rng: Rng, values: NDArray[np.int32]) -> None:
    values[:] = rng.permutation(len(values))


@compiled_as(numpy_random.poisson)
def poisson(rng: Rng, mean: float) -> int:
    return rng.poisson(mean)


@inline
def _draw_counts(rng: Rng, means: NDArray[np.float64]) -> None:
    for k in range(len(means)):
        means[k] = poisson(rng, means[k])


@compiled_as(_draw_counts)
def draw_counts(rng: Rng, means: NDArray[np.float64]) -> None:
    """Replace each mean by a Poisson count."""
    means[:] = rng.poisson(means)


@inline
def _random_word(rng: Rng) -> np.uint64:
    return numpy_random.bounded(rng, 0, -1, 0, 0)


@compiled_as(_random_word)
def random_word(rng: Rng) -> np.uint64:
    return np.uint64(rng.bit_generator.random_raw())
