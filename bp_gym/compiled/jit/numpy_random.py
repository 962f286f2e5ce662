"""The C functions behind NumPy's `Generator`, for kernels. Each takes the number that `address_of` gives.

None takes or gives a C `long`, which has only 32 bits on Windows.
"""

import ctypes
import importlib
from typing import Any

import numpy as np
from llvmlite import binding as llvm
from numba import types

NAMES: list[str] = []


def _declared(name: str, result: Any, *arguments: Any) -> Any:
    NAMES.append(name)
    return types.ExternalFunction(f"bp_gym_{name}", result(types.int64, *arguments))


# Its arguments are the lowest value, the highest less the lowest, and two zeros. It reads both as unsigned.
bounded = _declared("random_bounded_uint64", types.uint64, *[types.int64] * 4)
up_to = _declared("random_interval", types.int64, types.int64)
poisson = _declared("random_poisson", types.int64, types.float64)
fill_uniform = _declared("random_standard_uniform_fill", types.void, types.int64, types.voidptr)
fill_normal = _declared("random_standard_normal_fill", types.void, types.int64, types.voidptr)


def link() -> None:
    """Make the functions known to the compiler. It raises an error if NumPy does not export one."""
    library = ctypes.CDLL(importlib.import_module(np.random.Generator.__module__).__file__)
    for name in NAMES:
        llvm.add_symbol(f"bp_gym_{name}", ctypes.cast(getattr(library, name), ctypes.c_void_p).value)


def serves_kernels(rng: Any) -> bool:
    """Whether this is NumPy's usual generator, as Gymnasium's are. The raw words of others may have 32 bits."""
    return type(rng) is np.random.Generator and type(rng.bit_generator) is np.random.PCG64


def address_of(rng: np.random.Generator) -> int:
    return _pointer_in(rng.bit_generator.capsule, b"BitGenerator")


_pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
