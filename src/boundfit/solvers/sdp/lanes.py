"""Four floats at a time, for use inside kernels.

The solver's loops are short, and the compiler's own vector code for them is mostly overlap tests and
remainders. So the kernels name their vectors, which LLVM maps to any processor. No index is checked.
"""

from collections.abc import Callable
from typing import Any, NewType, cast

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from boundfit.arith.arrays import Floats

Lanes = NewType("Lanes", object)

_VECTOR = ir.VectorType(ir.DoubleType(), 4)


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="boundfit.Lanes")


_LANES = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), _VECTOR.as_pointer())


def _load(typing: Any, array: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _LANES(array, types.intp), emit


def _store(typing: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, _LANES), emit


def _join(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _VECTOR(ir.Undefined)
        for lane, value in enumerate(arguments):
            vector = builder.insert_element(vector, value, ir.IntType(32)(lane))
        return vector

    return _LANES(*[types.float64] * 4), emit


def _spread(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_VECTOR(ir.Undefined), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), 4)(None))

    return _LANES(types.float64), emit


def _binary(instruction: str) -> Callable[[Lanes, Lanes], Lanes]:
    def operation(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments)

        return _LANES(_LANES, _LANES), emit

    return cast(Callable[[Lanes, Lanes], Lanes], intrinsic(operation))


def _add_product(typing: Any, total: Any, left: Any, right: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.fmuladd.v4f64")
        return builder.call(function, [arguments[1], arguments[2], arguments[0]])

    return _LANES(_LANES, _LANES, _LANES), emit


load = cast(Callable[[Floats, int], Lanes], intrinsic(_load))
"""The four entries from this index on."""
store = cast(Callable[[Floats, int, Lanes], None], intrinsic(_store))
"""Write the four entries from this index on."""
spread = cast(Callable[[float], Lanes], intrinsic(_spread))
"""One number, four times."""
add_product = cast(Callable[[Lanes, Lanes, Lanes], Lanes], intrinsic(_add_product))
"""total + left * right"""
join = cast(Callable[[float, float, float, float], Lanes], intrinsic(_join))
add, subtract, multiply, divide = map(_binary, ("fadd", "fsub", "fmul", "fdiv"))
