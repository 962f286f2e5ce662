"""New arrays for builders. In Python they are NumPy's, and in a kernel they are cut from an *arena*.

An arena is an int64 array whose first item counts its bytes in use. Setting that count back frees all later arrays.
"""

import ctypes
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, type_callable
from numpy.typing import NDArray

from bp_gym.compiled.jit.lanes import CACHE_LINE, fields_of, value_of
from bp_gym.errors import frozen

type Arena = Any  # None in Python
Shape = int | tuple[int, ...]
USED = 0
_HUGE_PAGE, _FEW_BYTES = 2**21, 4096


class GaveUp(Exception):
    """A kernel has used its arena up, or met something else that only Python can deal with."""


def _lowered[Function: Callable[..., Any]](
    typer: Callable[..., Any], emit: Callable[..., Any]
) -> Callable[[Function], Function]:
    """Give a Python function a compiled form, without the wait for an `overload`. Kernels must pass all arguments."""

    def define(function: Function) -> Function:
        type_callable(function)(lambda _: functools.wraps(function)(lambda *kinds: typer(*kinds)))
        lower_builtin(function, types.VarArg(types.Any))(emit)
        return function

    return define


def _array_at(context: Any, code: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    array, element = fields_of(context, code, kind), context.get_data_type(kind.dtype)
    strides = [context.get_constant(types.intp, context.get_abi_sizeof(element))]
    for length in reversed(shape[1:]):
        strides.insert(0, code.mul(strides[0], length))
    array.data, array.itemsize = code.bitcast(address, element.as_pointer()), strides[-1]
    array.shape, array.strides = cgutils.pack_array(code, shape), cgutils.pack_array(code, strides)
    array.nitems = functools.reduce(code.mul, shape)
    return value_of(array)


def _new_type(shape: Any, dtype: Any, arena: Any) -> Any:
    return types.Array(dtype.dtype, len(shape) if isinstance(shape, types.BaseTuple) else 1, "C")


def _cut(context: Any, code: Any, signature: Any, arguments: Any, cleared: bool = False, kept: bool = True) -> Any:
    (given, _, owner), kind, word = signature.args, signature.return_type, cgutils.intp_t
    is_tuple = isinstance(given, types.BaseTuple)
    lengths = zip(cgutils.unpack_tuple(code, arguments[0]), given, strict=True) if is_tuple else [(arguments[0], given)]
    shape = [context.cast(code, length, own, types.intp) for length, own in lengths]
    size = functools.reduce(code.mul, shape, word(context.get_abi_sizeof(context.get_data_type(kind.dtype))))
    arena = fields_of(context, code, owner, arguments[2])
    first = code.load(arena.data)
    used = code.and_(code.add(code.add(first, size), word(CACHE_LINE - 1)), word(-CACHE_LINE))
    _give_up(context, code, None, [code.icmp_unsigned(">", used, code.mul(arena.nitems, word(8)))])
    if kept:
        code.store(used, arena.data)
    address = code.gep(code.bitcast(arena.data, cgutils.voidptr_t), [first])
    if cleared:
        cgutils.memset(code, address, size, 0)
    return _array_at(context, code, kind, address, shape)


@_lowered(_new_type, _cut)
def empty(shape: Shape, dtype: Any, arena: Arena = None) -> NDArray[Any]:
    return np.empty(shape, dtype)


@_lowered(_new_type, functools.partial(_cut, kept=False))
def scratch(shape: Shape, dtype: Any, arena: Arena = None) -> NDArray[Any]:
    """An array that is only valid until the next array is made."""
    return np.empty(shape, dtype)


@_lowered(_new_type, functools.partial(_cut, cleared=True))
def zeros(shape: Shape, dtype: Any, arena: Arena = None) -> NDArray[Any]:
    return _zeros(shape, dtype, _HUGE_PAGE)


@_lowered(_new_type, functools.partial(_cut, cleared=True))
def aligned_zeros(shape: Shape, dtype: Any, arena: Arena = None) -> NDArray[Any]:
    """Zeros that start on a cache line. In Python, a small array starts anywhere, which is quicker to make."""
    return _zeros(shape, dtype, _FEW_BYTES)


def _zeros(shape: Shape, dtype: Any, aligned_from: int) -> NDArray[Any]:
    count = math.prod(shape) if isinstance(shape, tuple) else shape
    if 8 * count < aligned_from:  # as if they were float64, since to look their size up takes as long as a small array
        return np.zeros(shape, dtype)
    size = count * np.dtype(dtype).itemsize
    boundary = CACHE_LINE if size < _HUGE_PAGE else _HUGE_PAGE  # huge pages spare a large table most page faults
    return aligned(size, boundary, np.zeros).view(dtype).reshape(shape)


def aligned(size: int, boundary: int, make: Callable[..., NDArray[Any]] = np.empty) -> NDArray[np.uint8]:
    """That many bytes, whose address is a multiple of `boundary`."""
    room = make(size + boundary, np.uint8)
    skip = -ctypes.addressof(ctypes.c_char.from_buffer(room.data)) % boundary
    return room[skip : skip + size]


def _flat_type(array: Any, dtype: Any) -> Any:
    return types.Array(dtype.dtype, 1, "C", readonly=not array.mutable) if array.layout == "C" else None


def _flatten(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
    array, kind = fields_of(context, code, signature.args[0], arguments[0]), signature.return_type
    itemsize = cgutils.intp_t(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    return _array_at(context, code, kind, array.data, [code.udiv(code.mul(array.nitems, array.itemsize), itemsize)])


@_lowered(_flat_type, _flatten)
def flat(array: NDArray[Any], dtype: Any) -> NDArray[Any]:
    """A view of the array's memory, as one row of that dtype."""
    return array.reshape(-1).view(dtype)


def _same(context: Any, code: Any, signature: Any, arguments: Any) -> Any:
    return arguments[0]


_lowered(lambda array: array.copy(readonly=True), _same)(frozen)


@_lowered(lambda array: array.copy(readonly=False), _same)
def thawed(array: NDArray[Any]) -> NDArray[Any]:
    """A writable array: in Python a copy, but in a kernel the array itself, whose old values are then lost."""
    return array.copy()


def _give_up(context: Any, code: Any, _: Any, arguments: Any) -> Any:
    with cgutils.if_unlikely(code, arguments[0]):
        context.call_conv.return_user_exc(code, GaveUp)
    return context.get_dummy_value()


@_lowered(lambda _: types.none(types.boolean), _give_up)
def give_up_if(condition: bool) -> None:
    if condition:
        raise GaveUp
