"""The one way in which kernels are compiled: on first use, without the GIL, and cached if possible."""

import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., object])
_FAST = {"reassoc", "contract", "nsz", "arcp"}


@cache
def _stamp(module: str) -> int:
    """A checksum of a module's source, and of the modules whose kernels it has imported."""
    namespace = vars(sys.modules[module])
    callees = {each.__module__ for each in namespace.values() if isinstance(each, Dispatcher)} - {module}
    stamps = [_stamp(callee) for callee in sorted(callees)]
    return zlib.crc32(namespace["__loader__"].get_data(namespace["__file__"]) + repr(stamps).encode())


class _QuickCache(FunctionCache):  # type: ignore[misc]
    """Loads compiled code without first importing all of Numba's compiler, which takes half a second."""

    def load_overload(self, signature: object, context: object) -> object:
        try:
            rtsys.initialize(context)
            return self._load_overload(signature, context)
        except Exception:  # these are Numba's internals: if they change, the usual way still works
            return super().load_overload(signature, context)


def _compile(function: _Function, **options: object) -> _Function:
    # Numba renews a cached kernel only when its own file changes, yet the cache holds its callees too.
    function.__qualname__ += f"_{_stamp(function.__module__):08x}"
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    with suppress(RuntimeError):  # neither the package's folder nor the user's cache can be written to
        dispatcher._cache = _QuickCache(function)
    return cast(_Function, dispatcher)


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
