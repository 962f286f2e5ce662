"""A small compilation that uses the whole private layer, and compares what it draws with NumPy."""

from typing import Any, NamedTuple

import numba
import numpy as np

from bp_gym.compiled.jit import numpy_random, tuning
from bp_gym.compiled.jit.arena import USED, flat, give_up_if, zeros
from bp_gym.compiled.jit.pins import PIN_WORDS, call_at, claim, entry_of, kind_of, pin, pinned, reader, warm, whole
from bp_gym.errors import frozen

numpy_random.link()
_KERNEL, _INLINE, _GLUE = tuning.OPTIONS


class _Sample(NamedTuple):
    floats: Any
    words: Any


@numba.njit(**_INLINE)
def _drawn(rng: int, floats: Any, words: Any) -> None:
    numpy_random.fill_uniform(rng, 1, floats[0].ctypes)
    numpy_random.fill_normal(rng, 1, floats[1].ctypes)
    words[0], words[1] = numpy_random.poisson(rng, 30.0), numpy_random.bounded(rng, 0, -1, 0, 0)
    words[2] = numpy_random.up_to(rng, 7)


@numba.njit(**_KERNEL)
def _draw(kind: Any, address: int, rng: int) -> None:
    sample = pinned(address, kind)
    warm(sample)
    _drawn(rng, sample.floats, flat(sample.words, np.uint64))


@numba.njit(**_GLUE)
def _pin_and_call(arena: Any, entry: int, rng: int) -> None:
    give_up_if(claim(arena[1:]) > 0)
    call_at(entry, pin(arena[2:], _Sample(zeros((2, 1), np.float64, arena), zeros(3, np.int64, arena))), rng)
    frozen(arena)


def run() -> None:
    """Raise an error unless the private layer works."""
    ours, theirs, arena = np.random.default_rng(0), np.random.default_rng(0), np.zeros(2 * PIN_WORDS, np.int64)
    kind, arena[USED] = kind_of(_Sample(np.zeros((2, 1)), arena)), 8 * PIN_WORDS
    _pin_and_call(arena, entry_of(_draw, kind), numpy_random.address_of(ours))
    tuning.offer_links(_draw)
    tuning.unchecked(_pin_and_call)
    floats, words = whole(reader(kind, 2)(arena, [(arena, arena.ctypes.data)]))
    found = *floats.ravel().tolist(), *words.view(np.uint64).tolist()
    expected = theirs.random(), theirs.standard_normal(), theirs.poisson(30), theirs.bit_generator.random_raw()
    if found != (*expected, theirs.integers(2**32, dtype=np.uint32) % 8):
        raise ArithmeticError("compiled code draws other numbers than NumPy")
