"""Shortens the first run: a helper process compiles the kernels that the main process will need later."""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numba.core import event

from boundfit.arith.cache import is_kept

_NEXT = {"banded_order": "solvers", "propagate": "solvers", "_simulate": "cells"}
"""When a kernel named here starts to compile, the run will soon need the group of kernels beside its name."""


class _Starter(event.Listener):  # type: ignore[misc]
    """Starts a helper process when a kernel in `_NEXT` is compiled, rather than loaded from the cache.

    The helper hands over its work through the cache's files, so none starts if the cache cannot be written.
    """

    def __init__(self) -> None:
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def on_start(self, compilation: Any) -> None:
        function, quiet = compilation.data["dispatcher"].py_func, subprocess.DEVNULL
        part = _NEXT.get(function.__name__) if function.__module__.startswith("boundfit.") else None
        started = part in self.processes or (part == "solvers" and self.processes)
        if part and not started and is_kept(function):
            with suppress(OSError):  # without a helper the run is only slower
                command = [sys.executable, "-P", "-m", __name__, part]
                self.processes[part] = subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet)

    def on_end(self, _: object) -> None:
        """Nothing to do."""


@contextmanager
def compiling_ahead() -> Iterator[None]:
    """Allow helper processes within the block, and kill them at its end.

    Killing one is safe, since each file of the cache is written atomically. A program that embeds Python gets
    no helper, since its executable is not an interpreter.
    """
    starter, plain = _Starter(), Path(sys.executable or "").name.lower().startswith("python")
    try:
        with event.install_listener("numba:compile", starter) if plain else nullcontext():
            yield
    finally:
        for process in starter.processes.values():
            process.kill()
            process.wait()


def compile_cells() -> None:
    """Compile `visit_cells` by calling it on no cells, while the main process compiles the simulator."""
    from boundfit.arith.interval import Interval
    from boundfit.arith.taylor import Shape
    from boundfit.contractors.cells import Aims, Visits, visit_cells
    from boundfit.program.tape import Recorder

    tape, shape, none, one = Recorder(), Shape.of(1), np.zeros((0, 1, 1)), np.ones(1)
    tape.coordinate(Interval.between(0.0, 1.0))
    aims, visits = (
        Aims(np.zeros(1, dtype=np.int64), one, one, one, one, 1),
        Visits.of(none, np.zeros((0, 1)), shape),
    )
    visit_cells(none, np.zeros(0, dtype=np.bool_), shape, tape.tape().rows, aims, 1, visits)


def compile_solvers() -> None:
    """Compile each numerical solver by giving it a tiny problem, in the order in which a run needs them."""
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
    if sys.argv[1:] == ["cells"]:
        compile_cells()
    compile_solvers()
