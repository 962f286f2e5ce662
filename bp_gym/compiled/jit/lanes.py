"""A cache line of numbers, eight float64 or sixteen int32, as one value of compiled code.

numba vectorises neither a float maximum nor a loop as short as this, and the engine is made of those. These
are plain LLVM vector operations, which LLVM maps to whatever the processor has. A mask is an integer whose
bit k stands for lane k. A comparison with NaN is false, and no maximum or minimum may meet one.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

CACHE_LINE = 64  # bytes
LANES = 8
INT32_LANES = 16
type Lanes = Any

_INT32, _INT64 = ir.IntType(32), ir.IntType(64)


class _LanesType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element, self.count = element, 8 * CACHE_LINE // element.bitwidth
        super().__init__(f"Lanes({element})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Any) -> None:
        element = manager.lookup(lanes.element).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.count))


def _code(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, arguments: emit(builder, *arguments)


def fields_of(context: Any, builder: Any, kind: Any, value: Any = None) -> Any:
    """The fields of an array in compiled code, such as `data` and `shape`. Without a value, all are zero."""
    return cgutils.create_struct_proxy(kind)(context, builder, value)


def value_of(fields: Any) -> Any:
    """The inverse of `fields_of`."""
    return fields._getvalue()  # noqa: SLF001 (numba documents this name, and has no other)


def _line(context: Any, builder: Any, array_type: Any, array: Any, line: Any) -> Any:
    fields, lanes = fields_of(context, builder, array_type, array), _LanesType(array_type.dtype)
    if context.enable_boundscheck:
        cgutils.do_boundscheck(context, builder, line, builder.sdiv(fields.nitems, _INT64(lanes.count)))
    return builder.gep(builder.bitcast(fields.data, context.get_value_type(lanes).as_pointer()), [line])


def _items(context: Any, builder: Any, array_type: Any, index_type: Any, *arguments: Any) -> Iterator[Any]:
    array, indices, line = arguments
    fields, count = fields_of(context, builder, array_type, array), _LanesType(array_type.dtype).count
    first = builder.gep(fields_of(context, builder, index_type, indices).data, [builder.mul(line, _INT64(count))])
    for lane in range(count):
        index = builder.zext(builder.load(builder.gep(first, [_INT64(lane)])), _INT64)
        if context.enable_boundscheck:
            cgutils.do_boundscheck(context, builder, index, fields.nitems)
        yield builder.gep(fields.data, [index])


def _is_whole(value: Any) -> bool:
    return isinstance(getattr(value.type, "element", value.type), ir.IntType)


def _compare(builder: Any, symbol: str, a: Any, b: Any) -> Any:
    return (builder.icmp_signed if _is_whole(a) else builder.fcmp_ordered)(symbol, a, b)


def _pick(builder: Any, symbol: str, a: Any, b: Any) -> Any:
    return builder.select(_compare(builder, symbol, a, b), a, b)


def _mask(builder: Any, symbol: str, a: Any, b: Any) -> Any:
    return builder.zext(builder.bitcast(_compare(builder, symbol, a, b), ir.IntType(a.type.count)), _INT64)


def _shuffle(builder: Any, values: Any, order: Any) -> Any:
    return builder.shuffle_vector(values, values, ir.VectorType(_INT32, len(order))(list(order)))


def _fold(combine: Callable[..., Any]) -> Callable[..., Any]:
    def emit(builder: Any, values: Any) -> Any:
        while half := values.type.count // 2:
            values = combine(builder, *(_shuffle(builder, values, range(k, k + half)) for k in (0, half)))
        return builder.extract_element(values, _INT32(0))

    return _code(emit)


@intrinsic
def load(_: Any, array: Any, line: Any) -> Any:
    """The numbers in one cache line of a contiguous array. Lines count from the array's start."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_line(context, builder, array, *arguments), align=1)

    return _LanesType(array.dtype)(array, types.int64), emit


@intrinsic
def store(_: Any, array: Any, line: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        builder.store(arguments[2], _line(context, builder, array, *arguments[:2]), align=1)

    return types.none(array, types.int64, values), emit


@intrinsic
def gather(_: Any, array: Any, indices: Any, line: Any) -> Any:
    """`array[index]`, for that line's worth of unsigned indices."""
    lanes = _LanesType(array.dtype)

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values = context.get_value_type(lanes)(ir.Undefined)
        for lane, item in enumerate(_items(context, builder, array, indices, *arguments)):
            values = builder.insert_element(values, builder.load(item), _INT32(lane))
        return values

    return lanes(array, indices, types.int64), emit


@intrinsic
def scatter(_: Any, array: Any, indices: Any, line: Any, values: Any) -> Any:
    """`array[index] = value`, for that line's worth of unsigned indices."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        items = _items(context, builder, array, indices, *arguments[:3])
        for lane, item in enumerate(items):
            builder.store(builder.extract_element(arguments[3], _INT32(lane)), item)

    return types.none(array, indices, types.int64, values), emit


@intrinsic
def choose(_: Any, condition: Any, a: Any, b: Any) -> Any:
    """`a if condition else b`, without a branch to mispredict."""
    return a(types.boolean, a, a), _code(ir.IRBuilder.select)


@intrinsic
def splat(_: Any, value: Any) -> Any:
    """One number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        first = builder.insert_element(vector(ir.Undefined), arguments[0], _INT32(0))
        return _shuffle(builder, first, [0] * vector.count)

    return _LanesType(value)(value), emit


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """The larger of two signed numbers, or lane by lane. It is one instruction, where `max` looks out for NaN."""
    return a(a, a), _code(lambda builder, a, b: _pick(builder, ">", a, b))


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), _code(lambda builder, a, b: _pick(builder, "<", a, b))


@intrinsic
def bits_above(_: Any, a: Any, b: Any) -> Any:
    return types.int64(a, b), _code(lambda builder, a, b: _mask(builder, ">", a, b))


@intrinsic
def bits_equal(_: Any, a: Any, b: Any) -> Any:
    return types.int64(a, b), _code(lambda builder, a, b: _mask(builder, "==", a, b))


@intrinsic
def largest(_: Any, values: Any) -> Any:
    return values.element(values), _fold(lambda builder, a, b: _pick(builder, ">", a, b))


@intrinsic
def total(_: Any, values: Any) -> Any:
    return values.element(values), _fold(ir.IRBuilder.fadd)


@intrinsic
def only(_: Any, mask: Any, values: Any) -> Any:
    """The values where the mask's bit is set, and 0 elsewhere."""

    def emit(builder: Any, mask: Any, values: Any) -> Any:
        count = values.type.count
        flags = builder.bitcast(builder.trunc(mask, ir.IntType(count)), ir.VectorType(ir.IntType(1), count))
        return builder.select(flags, values, values.type(None))

    return values(types.int64, values), _code(emit)


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    return types.int64(types.int64), _code(lambda builder, mask: builder.cttz(mask, ir.IntType(1)(0)))


@intrinsic
def count_bits(_: Any, mask: Any) -> Any:
    return types.int64(types.int64), _code(lambda builder, mask: builder.ctpop(mask))


@intrinsic
def leading_bits(_: Any, value: Any) -> Any:
    """A float64 rounded to float32, read as an int32. Positive numbers keep their order."""
    return types.int32(value), _code(lambda builder, a: builder.bitcast(builder.fptrunc(a, ir.FloatType()), _INT32))


@intrinsic
def all_bits(_: Any, value: Any) -> Any:
    """A float64 read as an int64. Positive numbers keep their order."""
    return types.int64(value), _code(lambda builder, a: builder.bitcast(a, _INT64))


@intrinsic
def from_bits(_: Any, bits: Any) -> Any:
    """The inverse of `all_bits`."""
    return types.float64(types.int64), _code(lambda builder, a: builder.bitcast(a, ir.DoubleType()))


def hint(builder: Any, item: Any, near: bool = True) -> None:
    """Emit a prefetch, into the first cache if `near`, and else into the second."""
    arguments = builder.bitcast(item, cgutils.voidptr_t), _INT32(0), _INT32(2 + near), _INT32(1)
    kind = ir.FunctionType(ir.VoidType(), [value.type for value in arguments])
    builder.call(builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind), arguments)


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring an item into the cache."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> None:
        item = builder.gep(fields_of(context, builder, array, arguments[0]).data, [arguments[1]])
        hint(builder, item)

    return types.none(array, types.int64), emit


def _define(symbol: Any, name: str) -> None:
    type_callable(symbol)(lambda _: lambda a, b: a if isinstance(a, _LanesType) and a == b else None)
    emit = _code(lambda builder, a, b: getattr(builder, name if _is_whole(a) else f"f{name}")(a, b))
    lower_builtin(symbol, _LanesType, _LanesType)(emit)


_define(operator.add, "add")
_define(operator.sub, "sub")
_define(operator.mul, "mul")
_define(operator.and_, "and_")  # whole numbers only
_define(operator.or_, "or_")
_define(operator.truediv, "div")  # floats only


@intrinsic
def tail(_: Any, array: Any, start: Any) -> Any:
    """`array[start:]`, without the arithmetic that a slice costs."""

    def emit(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        fields = fields_of(context, builder, array, arguments[0])
        fields.data = builder.gep(fields.data, [arguments[1]])
        fields.nitems = builder.sub(fields.nitems, arguments[1])
        fields.meminfo = fields.meminfo.type(None)  # a borrowed view, also where numba counts references
        fields.shape = builder.insert_value(fields.shape, fields.nitems, 0)
        return value_of(fields)

    return array(array, types.int64), emit
