"""Load and store lanes in a contiguous array of one dimension. Nothing past the array's end is touched."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from setvalued_torch.kernels.cpu.loops.lanes import LANES, MASK, Lanes, Value, broadcast

_INT32 = ir.IntType(32)


@intrinsic
def load(_: Any, array: Value, start: Value, fill: Value) -> Any:
    """The entries from `start` on, and `fill` in the lanes past the end."""
    lanes = Lanes(array.dtype)

    def build(context: Any, builder: Any, _: Any, values: Any) -> Value:
        vector = context.get_value_type(lanes)
        address, left = _place(context, builder, array, values, vector)
        result = cgutils.alloca_once(builder, vector)
        with builder.if_else(builder.icmp_signed(">=", left, left.type(LANES)), likely=True) as (whole, partial):
            with whole:
                builder.store(builder.load(address, align=1), result)
            with partial:
                filled = broadcast(context, builder, values[2], fill, lanes)
                arguments = address, _INT32(1), _first(context, builder, left), filled
                builder.store(_masked(builder, "load", vector, vector, arguments), result)
        return builder.load(result)

    return lanes(array, types.intp, fill), build


@intrinsic
def store(_: Any, array: Value, start: Value, lanes: Value) -> Any:
    """Write the lanes from `start` on, as far as the array goes. A mask may also go to an array of uint8."""

    def build(context: Any, builder: Any, _: Any, values: Any) -> None:
        vector = builder.zext(values[2], ir.VectorType(ir.IntType(8), LANES)) if lanes == MASK else values[2]
        address, left = _place(context, builder, array, values, vector.type)
        with builder.if_else(builder.icmp_signed(">=", left, left.type(LANES)), likely=True) as (whole, partial):
            with whole:
                builder.store(vector, address, align=1)
            with partial:
                arguments = vector, address, _INT32(1), _first(context, builder, left)
                _masked(builder, "store", vector.type, ir.VoidType(), arguments)

    return (
        (types.void(array, types.intp, lanes), build)
        if lanes.dtype == array.dtype or (lanes == MASK and array.dtype == types.uint8)
        else None
    )


def _place(context: Any, builder: Any, array: Value, values: Any, vector: Any) -> tuple[Value, Value]:
    """The address of the start, and the number of entries from there on."""
    fields = context.make_array(array)(context, builder, values[0])
    address = builder.bitcast(builder.gep(fields.data, [values[1]]), vector.as_pointer())
    return address, builder.sub(builder.extract_value(fields.shape, 0), values[1])


def _first(context: Any, builder: Any, count: Value) -> Value:
    """A mask of the first `count` lanes."""
    limit = broadcast(context, builder, count, types.intp, Lanes(types.int32))
    return builder.icmp_signed("<", limit.type(list(range(LANES))), limit)


def _masked(builder: Any, action: str, vector: Any, result: Any, arguments: tuple[Value, ...]) -> Value:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    name = f"llvm.masked.{action}.v{LANES}{vector.element.intrinsic_name}.p0"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)
