"""How the cells of a tape are laid out and visited."""

from unittest.mock import patch

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.signal import lfilter

from boundfit import Problem
from boundfit.api.problem import source_of
from boundfit.contractors.cells import Visits
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.choice import simulation_model
from boundfit.estimation.sets.shooting import bands
from boundfit.search.visits import Layout, visit


def test_the_first_cell_is_finite_though_a_coefficient_has_no_bound():
    """No split or contraction would shrink an infinite cell."""
    problem = Problem(
        {"u": [1.0, 0.0, 1.0, -1.0, 0.0], "y": [0.0, 1.02, 0.47, 1.27, -0.4]},
        "y[t] = (1 - 1/a)*y[t-1] + c*y[t-2] + u[t-1]",
        parameters={"a": [0, 10], "c": [-1, 1]},
        noise={"y": 0.05},
    )
    tape = simulation_model(Translation(source_of(problem).statement)).simulated().transcription.tape()
    layout = Layout.of(tape, tape.coordinates[:2], None, None)
    assert layout.recurrences
    assert np.isfinite(layout.root).all()


def _responses(u, poles):
    """The columns that b and the first two outputs multiply in the output-error model with these poles."""
    below, impulses = np.poly(poles), np.eye(len(u))[:2]
    return np.column_stack([lfilter([1], below, each) for each in (np.r_[0, 0, u[1:-1]], *impulses)])


def _greatest(data, new, warm_up, poles):
    """Of each new output and then of its negative, by linear programs in b and every run's start."""
    runs, blocks = [data, *new], []
    for k, run in enumerate(runs):
        blocks.append(np.zeros((len(run["u"]), 1 + 2 * len(runs))))
        blocks[k][:, [0, 1 + 2 * k, 2 + 2 * k]] = _responses(run["u"], poles)
    matrix = np.vstack([blocks[0], *(each[:warm_up] for each in blocks[1:])])
    values = np.concatenate([data["y"], *(run["y"][:warm_up] for run in new)])
    matrix, values, wanted = matrix[~np.isnan(values)], values[~np.isnan(values)], np.vstack(blocks[1:])
    sides = np.vstack([matrix, -matrix]), np.append(values, -values) + 0.1
    return np.array([-linprog(-row, *sides, bounds=(None, None)).fun for row in (*wanted, *-wanted)])


@pytest.mark.parametrize(("warm_up", "guess"), [(2, 0.0), (5, 0.0), (5, 30.0)])
def test_a_band_is_proved_though_its_guesses_are_wrong(warm_up, guess):
    """The levels put each output within 1e-3 of the guess, so the first pass has too little error."""
    random, truth = np.random.default_rng(0), (0.8, 0.3)
    data, *new = (
        {"u": u, "y": _responses(u, truth)[:, 0] + random.uniform(-0.03, 0.03, len(u))}
        for u in (random.uniform(-1, 1, count) for count in (20, 12, 9))
    )
    for run in new:
        run["u"][warm_up:] += 10.0
    new[0]["y"][3] = np.nan
    problem = Problem(
        data,
        "y = -a1*y[t-1] - a2*y[t-2] + b*u[t-1]",
        parameters={"a1": [-1.12, -1.08], "a2": [0.225, 0.255], "b": [0.5, 1.5]},
        noise={"y": 0.1},
    )
    with (
        patch.object(bands, "run_band", side_effect=InterruptedError) as run,
        pytest.raises(InterruptedError),
    ):
        problem.predict(new, mode="simulation", warm_up=warm_up, jobs=1)
    maxima, shape = run.call_args.args[:2]
    layout, levels = maxima._layout, maxima.signs * guess + 1e-3
    assert sum(each.sum() for each in layout.unread) >= 21 - 2 * warm_up
    aims = maxima.aims._replace(cutoffs=levels - 999, levels=levels, most_open=len(levels))
    visits = Visits.of(layout.root, np.full((1, len(levels)), np.inf), layout.shape)
    for _ in range(3):
        visit(layout, (aims, visits, None, True), maxima.control)
    corners = [np.roots([1, a1, a2]) for a1, a2 in ((-1.12, 0.255), (-1.11, 0.24), (-1.08, 0.225))]
    reached = np.max([_greatest(data, new, warm_up, poles) for poles in corners], axis=0)
    reached = reached.reshape(2, -1)[:, shape.places].ravel()
    assert (reached <= visits.bounds[0] + 1e-7).all()
    assert (visits.bounds[0] < reached + 15).all()
