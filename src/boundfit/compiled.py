"""The one way in which kernels are compiled: on first use, without the GIL, and cached if possible."""

import sys
import zlib
from collections.abc import Callable
from functools import cache
from typing import TypeVar, cast

import numba
from numba.core.dispatcher import Dispatcher

_Function = TypeVar("_Function", bound=Callable[..., object])
_FAST = {"reassoc", "contract", "nsz", "arcp"}


@cache
def _stamp(module: str) -> int:
    """A checksum of a module's source, and of the modules whose kernels it has imported."""
    namespace = vars(sys.modules[module])
    callees = {each.__module__ for each in namespace.values() if isinstance(each, Dispatcher)} - {module}
    stamps = [_stamp(callee) for callee in sorted(callees)]
    return zlib.crc32(namespace["__loader__"].get_data(namespace["__file__"]) + repr(stamps).encode())


def _compile(function: _Function, **options: object) -> _Function:
    # Numba renews a cached kernel only when its own file changes, yet the cache holds its callees too.
    function.__qualname__ += f"_{_stamp(function.__module__):08x}"
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return cast(_Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        return cast(_Function, numba.njit(**options)(function))


def kernel(function: _Function) -> _Function:
    """In IEEE arithmetic, so fit for proofs."""
    return _compile(function, fastmath=False)


def fast_kernel(function: _Function) -> _Function:
    """Sums may be reordered and fused. Only for code whose output is checked later."""
    return _compile(function, fastmath=_FAST)


def subroutine(function: _Function) -> _Function:
    """A `kernel` that only kernels call, which is quicker to compile."""
    return _compile(function, fastmath=False, no_cpython_wrapper=True)


def fast_subroutine(function: _Function) -> _Function:
    """A `fast_kernel` that only kernels call."""
    return _compile(function, fastmath=_FAST, no_cpython_wrapper=True)
