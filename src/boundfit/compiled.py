"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., object])


def kernel(function: _Function) -> _Function:
    """Compile on first use, cached and without the GIL. IEEE arithmetic, so fit for proofs."""
    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


def fast_kernel(function: _Function) -> _Function:
    """As `kernel`, but sums may be reordered and fused. Only for code whose output is checked later."""
    options = {"reassoc", "contract", "nsz", "arcp"}
    return cast(
        _Function, numba.njit(cache=True, nogil=True, error_model="numpy", fastmath=options)(function)
    )
