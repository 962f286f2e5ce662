"""Shared memory for float16 observations in Gymnasium's `AsyncVectorEnv`.

Gymnasium 1.4 allocates a `Box` by its `array` typecode. Python 3.15 has a typecode for float16, but `multiprocessing`
raises `TypeError` for it. A subclass of `Box` is no fix, since wrappers such as `FlattenObservation` replace it.
"""

import multiprocessing
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector.utils import create_shared_memory


def register_float16_allocator() -> None:
    """Allocate a float16 `Box` as one of uint16. Gymnasium still reads and writes the buffer as float16."""
    allocate_default = create_shared_memory.dispatch(Box)

    @create_shared_memory.register(Box)
    def allocate_box(space: Box, n: int = 1, ctx: Any = multiprocessing) -> Any:
        if space.dtype == np.float16:
            space = Box(0, 1, space.shape, np.uint16)
        return allocate_default(space, n, ctx)
