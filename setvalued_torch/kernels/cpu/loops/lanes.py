"""Sixteen numbers as one value in compiled code, with NumPy's operators.

LLVM maps such a value to whatever vector registers the processor has. It cannot be left to vectorise plain loops:
it gives up on maxima of floats, and ends each row with dozens of scalar steps.

An operator takes lanes on its left, and on its right either lanes of the same type or a number, which is converted.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from setvalued_torch.kernels.arithmetic import LOWEST
from setvalued_torch.kernels.cpu.loops.jit import subroutine

LANES = 16

Value = Any
"""Lanes or a number, as Numba's type while a call is typed and as LLVM's value while it is compiled."""

_INDICES = ir.VectorType(ir.IntType(32), LANES)


class Lanes(types.Type):
    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), LANES))


MASK = Lanes(types.boolean)


def broadcast(context: Any, builder: Any, value: Value, given: types.Type, lanes: Lanes) -> Value:
    if isinstance(given, Lanes):
        return value
    empty = context.get_value_type(lanes)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, given, lanes.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, _INDICES(None))


def _define(function: Callable[..., Any], on_floats: str | None, on_integers: str | None) -> None:
    """Give lanes an operator. It is named as a method of llvmlite's builder, or by its sign if it is a comparison."""
    compares = not (on_floats or on_integers or "").strip("_").isalpha()

    def result(left: Value, right: Value) -> Lanes | None:
        if isinstance(left, Lanes) and (left == right or isinstance(right, types.Number | types.Boolean)):
            return MASK if compares else left
        return None

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        lanes, other = signature.args
        pair = values[0], broadcast(context, builder, values[1], other, lanes)
        is_float = isinstance(lanes.dtype, types.Float)
        if compares:
            return (builder.fcmp_ordered if is_float else builder.icmp_signed)(on_floats, *pair)
        return getattr(builder, str(on_floats if is_float else on_integers))(*pair)

    type_callable(function)(lambda _: result)
    lower_builtin(function, Lanes, types.Any)(build)


for _operator in [
    (operator.add, "fadd", "add"),
    (operator.sub, "fsub", "sub"),
    (operator.mul, "fmul", "mul"),
    (operator.truediv, "fdiv", None),
    (operator.and_, None, "and_"),
    (operator.or_, None, "or_"),
    (operator.xor, None, "xor"),
    (operator.lshift, None, "shl"),
    (operator.rshift, None, "ashr"),
    (operator.lt, "<", "<"),
    (operator.le, "<=", "<="),
    (operator.gt, ">", ">"),
    (operator.ge, ">=", ">="),
    (operator.eq, "==", "=="),
]:
    _define(*_operator)

type_callable(operator.invert)(lambda _: lambda mask: MASK if mask == MASK else None)
lower_builtin(operator.invert, Lanes)(lambda _, builder, __, values: builder.not_(values[0]))


@intrinsic
def splat(_: Any, number: Value) -> Any:
    """The number in every lane."""
    lanes = Lanes(types.unliteral(number))
    return lanes(number), lambda context, builder, _, values: broadcast(context, builder, values[0], number, lanes)


@intrinsic
def lane_numbers(_: Any) -> Any:
    return Lanes(types.int32)(), lambda *_: _INDICES(list(range(LANES)))


@intrinsic
def where(_: Any, mask: Value, chosen: Value, other: Value) -> Any:
    def build(context: Any, builder: Any, _: Any, values: Any) -> Value:
        return builder.select(values[0], values[1], broadcast(context, builder, values[2], other, chosen))

    return chosen(mask, chosen, other), build


def _larger(builder: Any, first: Value, second: Value) -> Value:
    return builder.select(builder.fcmp_ordered(">", first, second), first, second)


def _smaller(builder: Any, first: Value, second: Value) -> Value:
    return builder.select(builder.fcmp_ordered("<", first, second), first, second)


def _sum(builder: Any, first: Value, second: Value) -> Value:
    return (builder.add if isinstance(first.type.element, ir.IntType) else builder.fadd)(first, second)


@intrinsic
def maximum(_: Any, first: Value, second: Value) -> Any:
    """The second, if either is NaN."""
    return first(first, second), lambda _, builder, __, values: _larger(builder, *values)


@intrinsic
def minimum(_: Any, first: Value, second: Value) -> Any:
    """The second, if either is NaN."""
    return first(first, second), lambda _, builder, __, values: _smaller(builder, *values)


@intrinsic
def multiply_add(_: Any, lanes: Value, factor: Value, term: Value) -> Any:
    """lanes · factor + term. It is rounded once if the processor has a fused instruction, and twice if not."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> Value:
        product = builder.fmul(values[0], broadcast(context, builder, values[1], factor, lanes), flags=["contract"])
        return builder.fadd(product, broadcast(context, builder, values[2], term, lanes), flags=["contract"])

    return lanes(lanes, factor, term), build


@intrinsic
def truncated(_: Any, floats: Value) -> Any:
    def build(_: Any, builder: Any, __: Any, values: Any) -> Value:
        vector = values[0].type
        name = f"llvm.trunc.v{LANES}{vector.element.intrinsic_name}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(vector, [vector]), name)
        return builder.call(function, values)

    return floats(floats), build


@intrinsic
def as_float64(_: Any, floats: Value) -> Any:
    wide = Lanes(types.float64)
    return wide(floats), lambda context, builder, _, values: builder.fpext(values[0], context.get_value_type(wide))


@intrinsic
def viewed(_: Any, lanes: Value, number_type: Value) -> Any:
    """The same bits as another type."""
    new = Lanes(number_type.instance_type)
    return new(lanes, number_type), lambda context, builder, _, it: builder.bitcast(it[0], context.get_value_type(new))


@intrinsic
def leading_words(_: Any, floats: Value) -> Any:
    """The 32 highest bits of each float, as int32."""

    def build(_: Any, builder: Any, __: Any, values: Any) -> Value:
        if floats.dtype.bitwidth == 32:
            return builder.bitcast(values[0], _INDICES)
        wide = ir.VectorType(ir.IntType(64), LANES)
        return builder.trunc(builder.lshr(builder.bitcast(values[0], wide), wide([32] * LANES)), _INDICES)

    return Lanes(types.int32)(floats), build


@intrinsic
def as_bits(_: Any, mask: Value) -> Any:
    """An integer with a bit for each lane, the lowest for the first."""

    def build(_: Any, builder: Any, __: Any, values: Any) -> Value:
        return builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(64))

    return types.int64(mask), build


@intrinsic
def count(_: Any, mask: Value) -> Any:
    """How many lanes are true."""

    def build(_: Any, builder: Any, __: Any, values: Any) -> Value:
        return builder.ctpop(builder.zext(builder.bitcast(values[0], ir.IntType(LANES)), ir.IntType(64)))

    return types.int64(mask), build


def _reduction(combine: Callable[[Any, Value, Value], Value]) -> Any:
    def reduce(_: Any, lanes: Value) -> Any:
        def build(_: Any, builder: Any, __: Any, values: Any) -> Value:
            vector = values[0]
            for distance in (8, 4, 2, 1):
                partners = _INDICES([lane ^ distance for lane in range(LANES)])
                vector = combine(builder, vector, builder.shuffle_vector(vector, vector, partners))
            return builder.extract_element(vector, ir.IntType(32)(0))

        return lanes.dtype(lanes), build

    return intrinsic(reduce)


total, largest, least = map(_reduction, (_sum, _larger, _smaller))


_ROUNDER = 1.5 * 2**23  # adding this leaves the nearest integer in the last bits
_LN2_HEAD = 0.693359375  # so short that its product with that integer is exact
_LN2_REST = math.log(2) - _LN2_HEAD

# The polynomial that meets eˣ at the Chebyshev points of ±ln(2)/2, where it is off by less than 10⁻⁸.
_POINTS = np.cos((np.arange(7) + 0.5) * np.pi / 7) * math.log(2) / 2
_C6, _C5, _C4, _C3, _C2, _C1, _C0 = np.linalg.solve(np.vander(_POINTS), np.exp(_POINTS)).tolist()


@subroutine
def clamped_exponents(exponents: Value) -> Value:
    """Raised to `LOWEST` where they are below it or NaN, as `exp` needs them."""
    return where(exponents > LOWEST, exponents, LOWEST)


@subroutine
def exp(exponents: Value) -> Value:
    """A fast eˣ in float32, for exponents from `LOWEST` to 0.

    It is within two roundings of the truth, but not torch's to the last bit, so a set that rests on it needs a margin.
    """
    shifted = multiply_add(exponents, 1 / math.log(2), _ROUNDER)
    twos = shifted - _ROUNDER
    rest = multiply_add(twos, -_LN2_REST, multiply_add(twos, -_LN2_HEAD, exponents))
    series = multiply_add(multiply_add(multiply_add(rest, _C6, _C5), rest, _C4), rest, _C3)
    series = multiply_add(multiply_add(multiply_add(series, rest, _C2), rest, _C1), rest, _C0)
    return viewed(viewed(series, np.int32) + (viewed(shifted, np.int32) << 23), np.float32)
