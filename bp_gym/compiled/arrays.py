"""Small helpers for the arrays of builders. Each runs in Python and in kernels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from bp_gym.compiled.jit import builder, compiled_as, inline
from bp_gym.compiled.jit.arena import USED, Arena, aligned_zeros, empty
from bp_gym.compiled.jit.lanes import CACHE_LINE, LANES


@inline
def _fill(row: NDArray[Any], value: Any) -> None:
    for k in range(len(row)):
        row[k] = value


@compiled_as(_fill)
def fill(row: NDArray[Any], value: Any) -> None:
    row.fill(value)


@inline
def _floats_like(values: NDArray[Any], arena: Arena) -> NDArray[np.float64]:
    found = empty(len(values), np.float64, arena)
    for k in range(len(values)):
        found[k] = values[k]
    return found


@compiled_as(_floats_like)
def copied(values: NDArray[Any], arena: Arena = None) -> NDArray[np.float64]:
    return values.astype(np.float64)


@builder
def rounded_up(count: int, size: int) -> int:
    """The least multiple of `size` that holds `count` things."""
    return (count + size - 1) // size * size


@inline
def _trimmed(array: NDArray[Any], rows: int, arena: Arena) -> NDArray[Any]:
    first = np.int64(array.ctypes.data) - np.int64(arena.ctypes.data)
    arena[USED] = first + rounded_up(rows * array.strides[0], CACHE_LINE)
    return array[:rows]


@compiled_as(_trimmed)
def trimmed(array: NDArray[Any], rows: int, arena: Arena = None) -> NDArray[Any]:
    """The first rows of the array that was made last. In an arena, the room behind them is free again."""
    return array[:rows].copy()


@builder
def in_whole_lines(rows: int, columns: int, arena: Arena = None) -> NDArray[np.float64]:
    """A table of zeros whose rows are padded to whole cache lines."""
    return aligned_zeros((rows, rounded_up(columns, LANES)), np.float64, arena)
