import subprocess

import numba
import numpy as np
import pytest
from numba.core import event
from scipy import signal

import boundfit as bf
from boundfit import moment
from boundfit.contractors import cells, propagation
from boundfit.estimation import warming
from boundfit.solvers import barrier, simplex


def test_it_calls_each_solver_with_the_types_that_real_runs_use(monkeypatch):
    """A real run comes first, so each kernel has the one signature that runs use."""
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 40)
    y = signal.lfilter([0, 1], [1, -0.5], u) + rng.uniform(-0.04, 0.04, 40)
    model, noise = "y[t] = a*y[t-1] + b*u[t-1]", {"u": 0.05, "y": 0.05}
    bf.Problem({"u": u, "y": y}, model, parameters=["a", "b"], noise=noise).bounds(gap=0.1)
    called = {}

    def spy(module, name):
        kernel = getattr(module, name)

        def record(*arguments):
            called[name] = tuple(map(numba.typeof, arguments)) in kernel.signatures
            return kernel(*arguments)

        monkeypatch.setattr(module, name, record)

    spy(simplex, "solve_dense")
    spy(barrier, "solve_banded")
    spy(cells, "_visit")
    bounds, bound = [], moment.moment_bound
    monkeypatch.setattr(moment, "moment_bound", lambda *arguments: bounds.append(bound(*arguments)))
    warming.compile_cells()
    warming.compile_solvers()
    assert called == {"solve_dense": True, "solve_banded": True, "_visit": True}
    assert bounds[0].lower == pytest.approx(-0.75 * 0.25 ** (1 / 3), abs=1e-5)  # the least x^4 + x


def test_the_second_process_starts_only_for_a_compilation_and_is_ended(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    with warming.compiling_ahead():
        assert numba.njit(lambda: 1)() == 1
        assert not started
        for _ in range(2):
            with event.trigger_event("numba:compile", data={"dispatcher": propagation.propagate}):
                pass
    assert len(started) == 1
    assert started[0].returncode is not None


def test_no_second_process_starts_if_it_could_not_store_its_work(monkeypatch):
    def refuse(**_):
        raise OSError("read-only file system")

    monkeypatch.setattr("tempfile.TemporaryFile", refuse)
    monkeypatch.setattr(subprocess, "Popen", lambda *_, **__: pytest.fail("a process was started"))
    compilation = event.trigger_event("numba:compile", data={"dispatcher": propagation.propagate})
    with warming.compiling_ahead(), compilation:
        pass
