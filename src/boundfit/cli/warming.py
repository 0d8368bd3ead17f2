"""Shortens the first run: a second process compiles the kernels that the first will need later."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
from numba.core import event


class _Starter(event.Listener):  # type: ignore[misc]
    """Starts the second process when a kernel has to be compiled, and not if all come from the cache."""

    process: subprocess.Popen[bytes] | None = None

    def on_start(self, _: object) -> None:
        if self.process is None:
            quiet = subprocess.DEVNULL
            with suppress(OSError):  # it only saves time
                self.process = subprocess.Popen(
                    [sys.executable, "-P", "-m", __name__], stdin=quiet, stdout=quiet, stderr=quiet
                )

    def on_end(self, _: object) -> None:
        """Nothing to do."""


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """The second process ends with the block. Each file of the cache is written in one step."""
    starter = _Starter()
    try:
        with event.install_listener("numba:compile", starter):
            yield
    finally:
        if starter.process is not None:
            starter.process.kill()
            starter.process.wait()


def compile_solvers() -> None:
    """Give each numerical solver a problem in one variable, in the order in which a run reaches them."""
    from boundfit.arith.interval import Interval
    from boundfit.moment import moment_bound
    from boundfit.program.batch import PolynomialBatch
    from boundfit.program.program import Program
    from boundfit.solvers.barrier import Banded, solve_banded
    from boundfit.solvers.lp import LinearProgram, solve_lp

    one, first = np.ones(1), np.zeros(1, dtype=np.int64)
    solve_lp(LinearProgram(one[None], one, -one, one), one[None])
    solve_banded(Banded(one[None], first, first, one, 0 * one, -one, one), 1, one, 1.0, 1e-3, one[None])
    quartic = PolynomialBatch.of_terms({(4,): Interval.of(1.0), (1,): Interval.of(1.0)}, first[None])
    moment_bound(Program(("x",), Interval(-one, one)), [quartic])


if __name__ == "__main__":
    compile_solvers()
