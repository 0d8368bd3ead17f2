"""The one way in which kernels are compiled: on first use, without the GIL, and kept by `cache` if possible.

This file's text is part of the digest of every kernel that calls a function by address, so editing it renews
them.
"""

import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

from boundfit.arith.cache import Files

_Function = TypeVar("_Function", bound=Callable[..., object])
_FAST = {"reassoc", "contract", "nsz", "arcp"}


def _compile(function: _Function, *, counted: bool = True, **options: object) -> _Function:
    if hasattr(getattr(sys.modules.get("numba.core.cpu"), "CPUTargetOptions", None), "_nrt"):
        options["_nrt"] = counted  # a private option, which only saves time
    dispatcher = numba.njit(**{"no_cfunc_wrapper": True, **options}, nogil=True, error_model="numpy")(
        function
    )
    Files(dispatcher).attach()
    return cast(_Function, dispatcher)


def kernel(function: _Function) -> _Function:
    """Compile in strict IEEE arithmetic, which code that proves a bound needs."""
    return _compile(function, fastmath=False)


def fast_kernel(function: _Function) -> _Function:
    """Compile so that sums may be reordered and fused. Use it only for code whose output is checked later."""
    return _compile(function, fastmath=_FAST)


def subroutine(function: _Function) -> _Function:
    """A `kernel` that only kernels call, which is quicker to compile."""
    return _compile(function, fastmath=False, no_cpython_wrapper=True)


def leaf(function: _Function) -> _Function:
    """A `subroutine` that allocates no array. It skips reference counting, so views of arrays are free."""
    return _compile(function, counted=False, fastmath=False, no_cpython_wrapper=True)


def inlined(function: _Function) -> _Function:
    """A `leaf` that is inlined into its one caller, so that it and its callees are not optimised twice."""
    return _compile(function, counted=False, fastmath=False, no_cpython_wrapper=True, inline="always")


def leaf_kernel(function: _Function) -> _Function:
    """A `kernel` that allocates no array and skips reference counting, like a `leaf`."""
    return _compile(function, counted=False, fastmath=False)


def fast_subroutine(function: _Function) -> _Function:
    """A `fast_kernel` that only kernels call."""
    return _compile(function, fastmath=_FAST, no_cpython_wrapper=True)


def fast_leaf(function: _Function) -> _Function:
    """A `fast_subroutine` that allocates no array and skips reference counting, like a `leaf`."""
    return _compile(function, counted=False, fastmath=_FAST, no_cpython_wrapper=True)


_REAL = numba.float64
_CALLBACKS = {  # by their number of arguments
    2: numba.types.UniTuple(_REAL, 3)(_REAL, _REAL),
    3: numba.types.UniTuple(_REAL, 2)(_REAL, _REAL, numba.int64),
}
_callbacks: dict[object, Any] = {}  # keeps their machine code alive


def address_of(function: Callable[..., tuple[float, ...]]) -> int:
    """Compiles the function as a `kernel` to call by address, so that one kernel serves any such function."""
    if function not in _callbacks:
        dispatcher: Any = _compile(function, fastmath=False, no_cfunc_wrapper=False)
        dispatcher.compile(signature := _CALLBACKS[function.__code__.co_argcount])
        _callbacks.setdefault(function, numba.types.CompileResultWAP(dispatcher.overloads[signature.args]))
    return int(_callbacks[function].__wrapper_address__())


def _calling(callback: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(context.get_value_type(signature.return_type), [a.type for a in arguments[1:]])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), arguments[1:])

    return callback.return_type(numba.int64, *callback.args), emit


def _call_address(typing: Any, address: Any, lo: Any, hi: Any) -> Any:
    return _calling(_CALLBACKS[2])


def _call_derivative(typing: Any, address: Any, lo: Any, hi: Any, order: Any) -> Any:
    return _calling(_CALLBACKS[3])


call_address = cast(Callable[[int, float, float], tuple[float, float, float]], intrinsic(_call_address))
"""In a kernel: call the function of two floats that has this address."""
call_derivative = cast(Callable[[int, float, float, int], tuple[float, float]], intrinsic(_call_derivative))
"""The same, for a function of two floats and a whole number."""
