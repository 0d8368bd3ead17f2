"""State that other libraries share with this one: the processor's floating-point mode, and BLAS's threads."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

from boundfit.errors import InputError


def _check_arithmetic(where: str) -> None:
    """Every proof assumes that the thread rounds to nearest, and underflows gradually."""
    least, step = sys.float_info.min, sys.float_info.epsilon  # not literals, which the compiler would fold
    if least / 2 * 2 != least:
        raise InputError(
            f"{where} flushes subnormal numbers to zero, so no bound can be proved. Another library has set "
            "that mode, as one built with -ffast-math does when it is imported: use a process without it."
        )
    if 1 + step / 4 != 1 or 1 + 3 * step / 4 != 1 + step:
        raise InputError(
            f"{where} does not round to the nearest number, so no bound can be proved. Another library has "
            "changed the rounding mode: set it back, or use a process without that library."
        )


@contextmanager
def sound_arithmetic(where: str) -> Iterator[None]:
    """Checks before and after, since a library that is imported meanwhile may change the mode."""
    _check_arithmetic(where)
    yield
    _check_arithmetic(where)


@lru_cache(maxsize=1)
def _thread_pools(modules: int) -> Any:
    """The loaded libraries' thread pools. Finding them takes milliseconds, so only an import repeats it."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _OneBlasThread:
    """Holds BLAS to one thread. The limit is process-wide, so the last `with` block to end lifts it."""

    def __init__(self) -> None:
        self._lock, self._blocks, self._limits = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._blocks:
                self._limits.enter_context(_thread_pools(len(sys.modules)).limit(limits=1, user_api="blas"))
            self._blocks += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._blocks -= 1
            if not self._blocks:
                self._limits.close()


ONE_BLAS_THREAD = _OneBlasThread()
