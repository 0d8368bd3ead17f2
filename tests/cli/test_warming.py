import subprocess

import numba

from boundfit.cli import warming
from boundfit.solvers.barrier import solve_banded
from boundfit.solvers.simplex import solve_dense


def test_it_compiles_what_real_runs_call():
    """`conftest.py` has solved a problem already, so a new signature would be one that no run uses."""
    before = [list(each.signatures) for each in (solve_dense, solve_banded)]
    warming.compile_solvers()
    assert [list(each.signatures) for each in (solve_dense, solve_banded)] == before


def test_the_second_process_starts_only_for_a_compilation_and_is_ended(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    with warming.compiling_ahead():
        assert not started
        assert numba.njit(lambda: 1)() + numba.njit(lambda: 2)() == 3
    assert len(started) == 1
    assert started[0].returncode is not None
