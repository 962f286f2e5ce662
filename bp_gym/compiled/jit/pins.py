"""Pins: whole named tuples of arrays at one address, so that one call can reach many episodes.

A pin holds addresses, not references. Whoever pins a tuple must keep its arrays alive for as long as the pin is used.
A tuple's *kind* is its type in numba.
"""

import itertools
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import typeof, types
from numba.core import cgutils
from numba.extending import box, intrinsic, models, register_model
from numpy.typing import NDArray

from bp_gym.compiled.jit.lanes import CACHE_LINE, fields_of, hint
from bp_gym.errors import frozen

PIN_WORDS = 1024
_MOST_WARMED = 2**17  # bytes
_DATA, _SHAPE = 4, 5  # where these stand among the words of one of numba's arrays. Its strides follow.


def kind_of(value: Any) -> Any:
    return typeof(value)


def entry_of(kernel: Any, kind: Any) -> int:
    """The address of the machine code of a kernel whose arguments are a `kind`, a pin's address and a number."""
    kernel.compile(arguments := (types.TypeRef(kind), types.int64, types.int64))
    found = kernel.overloads[arguments]
    return found.library.get_pointer_to_function(found.fndesc.mangled_name)


@intrinsic
def call_at(_: Any, entry: Any, address: Any, number: Any) -> Any:
    """Call the kernel that `entry_of` found."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kinds, calls = (types.TypeRef(types.none), types.int64, types.int64), context.call_conv
        kernel = builder.inttoptr(arguments[0], calls.get_function_type(types.none, kinds).as_pointer())
        status, _ = calls.call_function(builder, kernel, types.none, kinds, [context.get_dummy_value(), *arguments[1:]])
        with cgutils.if_unlikely(builder, status.is_error):
            calls.return_status_propagate(builder, status)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit


class _Kind(types.TypeRef):
    """A kind that a kernel can return to Python."""


register_model(_Kind)(models.OpaqueModel)
box(_Kind)(lambda kind, _, boxing: boxing.pyapi.unserialize(boxing.pyapi.serialize_object(kind.instance_type)))


@intrinsic
def kind_made_by(context: Any, function: Any, first: Any, second: Any) -> Any:
    """The kind of what an inline function returns, for two arguments of the kinds `first` and `second`."""
    made = context.resolve_function_type(function, (first.instance_type, second.instance_type), {}).return_type
    return _Kind(made)(function, first, second), lambda context, *_: context.get_dummy_value()


@intrinsic
def pin(_: Any, words: Any, value: Any) -> Any:
    """Write the tuple into PIN_WORDS of int64, and give their address."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        held, first = context.get_value_type(value), fields_of(context, builder, words, arguments[0]).data
        assert context.get_abi_sizeof(held) <= 8 * PIN_WORDS
        builder.store(arguments[1], builder.bitcast(first, held.as_pointer()))
        return builder.ptrtoint(first, context.get_value_type(types.int64))

    return types.int64(words, value), emit


@intrinsic
def pinned(_: Any, address: Any, kind: Any) -> Any:
    """The tuple at that address. `kind` comes from `kind_of`."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], context.get_value_type(kind.instance_type).as_pointer()))

    return kind.instance_type(types.int64, kind), emit


@intrinsic
def claim(_: Any, counter: Any) -> Any:
    """Take the next number from a counter (1,) that threads share."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        place = fields_of(context, builder, counter, arguments[0]).data
        return builder.atomic_rmw("add", place, context.get_constant(types.int64, 1), "monotonic")

    return types.int64(counter), emit


def store(words: Any, value: Any) -> int:
    """`pin`, for Python to call. It must be `specialised` for each kind of tuple."""
    return pin(words, value)


Blocks = list[tuple[NDArray[Any], int]]  # arrays, each with its address, in which a pin's arrays lie
Reader = Callable[[NDArray[np.int64], Blocks], Any]


class Pinned:
    """A named tuple that compiled code has pinned, as Python sees it. Its arrays are views, made when first read."""

    tuple_class: Any

    def __init__(self, words: NDArray[np.int64], blocks: Blocks) -> None:
        self.pinned_in = words, blocks

    @cached_property
    def as_tuple(self) -> Any:
        return self.tuple_class(*[whole(getattr(self, field)) for field in self.tuple_class._fields])


def whole(value: Any) -> Any:
    """A `Pinned` as the named tuple that kernels take, with the same arrays. Any other value stays as it is."""
    return value.as_tuple if isinstance(value, Pinned) else value


def _field(read: Reader) -> Any:
    return cached_property(lambda own: read(*own.pinned_in))


def reader(kind: Any, first: int) -> Reader:
    """A function that reads the value of that kind which is pinned at the word `first`."""
    if isinstance(kind, types.BaseNamedTuple):
        readers = map(reader, kind, itertools.accumulate(map(_words, kind), initial=first), strict=False)
        fields = dict(zip(kind.fields, map(_field, readers), strict=True))
        return type("Pinned", (Pinned,), fields | {"tuple_class": kind.instance_class})
    if not isinstance(kind, types.Array):
        return lambda words, _: (words.view(np.float64) if kind == types.float64 else words).item(first)
    dtype, lengths = numba.np.numpy_support.as_dtype(kind.dtype), slice(first + _SHAPE, first + _SHAPE + kind.ndim)

    def read(words: NDArray[np.int64], blocks: Blocks) -> NDArray[Any]:
        address, shape = words.item(first + _DATA), words[lengths].tolist()
        for block, start in blocks:
            if 0 <= address - start < block.nbytes and 0 not in shape:
                array = np.ndarray(shape, dtype, block, address - start)
                break
        else:
            assert 0 in shape
            array = np.empty(shape, dtype)
        return array if kind.mutable else frozen(array)

    return read


def _words(kind: Any) -> int:
    """The words that a pinned value takes. No two numbers narrower than a word may stand side by side in a tuple."""
    if isinstance(kind, types.BaseTuple):
        return sum(map(_words, kind))
    return _SHAPE + 2 * kind.ndim if isinstance(kind, types.Array) else 1


def _warming(module: Any, waits: bool) -> Any:
    """An LLVM function that touches the bytes at an address. One loop for all arrays is quicker to compile."""
    word = cgutils.intp_t
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word])
    if (function := cgutils.get_or_insert_function(module, kind, f"bp_gym_warm_{waits}")).is_declaration:
        builder, (first, size) = ir.IRBuilder(function.append_basic_block()), function.args
        function.linkage = "internal"
        function.attributes.add("noinline")
        size = builder.select(builder.icmp_signed(">", size, word(_MOST_WARMED)), word(0), size)
        with cgutils.for_range_slice(builder, word(0), size, word(CACHE_LINE)) as (offset, _):
            if waits:
                builder.load_atomic(builder.gep(first, [offset]), "monotonic", 1)  # a plain load is optimised away
            else:
                hint(builder, builder.gep(first, [offset]), near=False)
        builder.ret_void()
    return function


def _warm_all(value: Any, waits: bool) -> Any:
    def fetch(context: Any, builder: Any, kind: Any, value: Any) -> None:
        for index, inner in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
            fetch(context, builder, inner, builder.extract_value(value, index))
        if isinstance(kind, types.Array):
            assert kind.is_contig  # or else the bytes that follow its first might not be its own
            array = fields_of(context, builder, kind, value)
            size, first = builder.mul(array.nitems, array.itemsize), builder.bitcast(array.data, cgutils.voidptr_t)
            builder.call(_warming(builder.module, waits), [first, size])

    return types.none(value), lambda context, builder, _, arguments: fetch(context, builder, value, arguments[0])


@intrinsic
def warm(_: Any, value: Any) -> Any:
    """Bring all arrays in a tuple into the core's cache, by reading every line. It skips very large arrays."""
    return _warm_all(value, waits=True)


@intrinsic
def announce(_: Any, value: Any) -> Any:
    """Prefetch all arrays in a tuple, without waiting as `warm` does. A busy processor may ignore most of it."""
    return _warm_all(value, waits=False)


@intrinsic
def copy_bytes(_: Any, target: Any, source: Any, count: Any) -> Any:
    """The C library's copy, which unlike a loop need not read the memory that it overwrites."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        arrays = fields_of(context, builder, target, arguments[0]), fields_of(context, builder, source, arguments[1])
        for array in arrays if context.enable_boundscheck else ():
            cgutils.do_boundscheck(context, builder, arguments[2], builder.add(array.nitems, cgutils.intp_t(1)))
        cgutils.raw_memcpy(builder, arrays[0].data, arrays[1].data, arguments[2], 1)

    return types.none(target, source, types.int64), emit
