import itertools

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.signal import freqz, lfilter

import boundfit as bf

W = np.array([0.0, 0.3, 1.0, 2.5])


def in_a_box(model, **parameters):
    """A record that says nothing, so the set is the prior."""
    return bf.Problem({"u": np.zeros(5), "y": np.zeros(5)}, model, parameters=parameters, equation_error=1)


def assert_close_around(tube, values, share=0.02):
    low, high = values.min(axis=0), values.max(axis=0)
    room = share * (high - low) + 1e-9
    assert ((tube.lower <= low + 1e-12) & (high - 1e-12 <= tube.upper)).all()
    assert ((low - room <= tube.lower) & (tube.upper <= high + room)).all()
    assert ((tube.attained_lower <= low + room) & (high - room <= tube.attained_upper)).all()


def test_a_first_order_model_matches_a_grid():
    problem = in_a_box("y[t] = a*y[t-1] + b*u[t-2]", a=(0.3, 0.8), b=(1, 2))
    found = problem.bode(W, nominal={"a": 0.5, "b": 1.5}, gap=0.01)
    a, b, z = np.linspace(0.3, 0.8, 400)[:, None, None], np.array([1, 2])[:, None], np.exp(-1j * W)
    grid = (b / (1 - a * z)).reshape(-1, len(W))
    assert found.status == "solved"
    assert_close_around(found.magnitude, np.abs(grid))
    assert_close_around(found.phase, np.angle(grid) - 2 * W)
    distance = np.abs(grid - 1.5 / (1 - 0.5 * z)).max(axis=0)
    assert ((distance <= found.uncertainty) & (found.uncertainty <= 1.02 * distance)).all()
    data = found.to_control(dt=0.5)
    np.testing.assert_allclose([data.omega, np.abs(data.eval(data.omega))], [2 * W, found.uncertainty])


def test_an_output_error_model_holds_the_truth_and_the_responses_of_its_extreme_points():
    rng = np.random.default_rng(0)
    u = rng.uniform(-1, 1, 150)
    data = {"u": u, "y": lfilter([0, 1, 0.5], [1, -1.2, 0.5], u) + rng.uniform(-0.1, 0.1, 150)}
    problem = bf.models.oe(data, na=2, nb=2, noise={"y": 0.12})
    found, ranges = problem.bode(gap=0.02), problem.bounds(gap=0.02).parameters.values()
    points = [[*p.parameters.values()] for each in ranges for p in (each.lowest, each.highest)]
    assert (found.status, len(found.frequencies)) == ("solved", 50)
    for a1, a2, b1, b2 in [(-1.2, 0.5, 1, 0.5), *points]:
        response = freqz([0, b1, b2], [1, a1, a2], found.frequencies)[1]
        for tube, values in ((found.magnitude, abs(response)), (found.phase, np.unwrap(np.angle(response)))):
            assert ((tube.lower - 1e-9 <= values) & (values <= tube.upper + 1e-9)).all()


def test_a_pole_on_the_boundary_gives_an_infinite_end_and_a_note():
    found = in_a_box("y[t] = a*y[t-1] + u[t-1]", a=(0.5, 1)).bode([0, 1], gap=0.01)
    assert (found.magnitude.upper[0], found.to_dict()["magnitude"]["upper"][0]) == (np.inf, None)
    assert [found.magnitude.lower[0], found.magnitude.upper[1]] == pytest.approx([2, 1 / np.sin(1)], rel=0.02)
    assert any("pole on the unit circle at the frequency 0." in note for note in found.notes)


@pytest.mark.parametrize("constraints", [(), "b^2 >= 0.25"])
def test_a_gain_of_either_sign_has_either_phase(constraints):
    data, keywords = {"u": [0.0], "y": [0.0]}, {"equation_error": 1, "constraints": constraints}
    found = bf.Problem(data, "y = b*u", parameters={"b": (-1, 2)}, **keywords).bode([0, 1], gap=0.01)
    assert (found.phase.upper - found.phase.lower >= np.pi).all()
    assert found.magnitude.upper == pytest.approx([2, 2], abs=0.03)


def test_a_differential_equation_and_a_delay_match_their_closed_forms():
    data = {"time": [0.0, 1, 2, 3], "u": [0.0, 1, 1, 1], "y": [0.0] * 4}
    keywords = {"time": "time", "noise": {"y": 50}}
    flow = bf.Problem(data, "y' = (3*u - y)/tau", parameters={"tau": (1, 2)}, initial={"y": 0}, **keywords)
    ranges = {"K": (3, 3), "tau1": (1, 2), "delay": (0.1, 0.4), "y0": (0, 0)}
    process = bf.Problem(data, {"family": "process", "poles": 1}, parameters=ranges, **keywords)
    ends = 3 / (1 + 1j * np.array([[1], [2]]) * (w := np.array([0.1, 1.0, 10.0])))
    for problem, delays in ((flow, 0), (process, np.array([[0.1], [0.4]]))):
        found = problem.bode(w, gap=0.01)
        assert_close_around(found.magnitude, np.abs(ends))
        assert_close_around(found.phase, np.angle(ends) - delays * w)


def test_equations_in_hidden_states_have_the_response_of_their_matrices():
    model = ["x[t] = 0.9*x[t-1] + 0.1*u[t-1] + v[t-1]", "y[t] = y[t-1] + 0.1*x[t-1]"]
    problem = bf.Problem(dict.fromkeys("uvy", np.zeros(5)), model, unmeasured={"x": (-1, 1)}, noise={"y": 1})
    z = np.exp(1j * W[1:])
    for name, gain in (("u", 0.01), ("v", 0.1)):
        assert problem.bode(W[1:], input=name).magnitude.upper == pytest.approx(
            abs(gain / (z - 0.9) / (z - 1))
        )


@pytest.mark.parametrize(
    ("model", "frequencies", "words"),
    [
        ("y[t] = b*u[t]^2", [1], "not linear in its signals"),
        ("y[t] = b*u[t]", [4], "above pi"),
        ("y[t] = b*u[t]", [-1], "none of them negative"),
        ("y[t] = b*u[t]", ["fast"], "frequencies"),
        ("y[t] = b*y[t-1]", [1], "no input"),
    ],
)
def test_what_has_no_response_is_refused(model, frequencies, words):
    with pytest.raises(bf.InputError, match=words):
        in_a_box(model, b=(0, 1)).bode(frequencies)


def test_a_long_impulse_response_has_a_tight_band():
    rng, taps = np.random.default_rng(0), 0.7 ** np.arange(16)
    u = rng.uniform(-1, 1, 300)
    data = {"u": u, "y": lfilter(taps, [1], u) + rng.uniform(-0.1, 0.1, 300)}
    problem = bf.models.fir(data, nb=16, nk=0, noise={"y": 0.12})
    found, polytope = problem.bode(W, nominal=taps), problem.polytope()
    true, z = freqz(taps, [1], W)[1], np.exp(-1j * np.outer(W, np.arange(16)))
    for k, turn in itertools.product(range(4), np.exp(1j * rng.uniform(0, 6.3, 5))):
        value = z[k] @ linprog((turn * z[k]).real, polytope.A, polytope.b, bounds=(None, None)).x
        assert found.magnitude.lower[k] - 1e-9 <= abs(value) <= found.magnitude.upper[k] + 1e-9
        assert found.phase.lower[k] - 1e-9 <= np.angle(value) <= found.phase.upper[k] + 1e-9
        assert abs(value - true[k]) <= found.uncertainty[k] <= 1.05 * found.attained_uncertainty[k]
    assert found.gap < 0.15


def test_an_integrator_is_solved_at_frequency_zero():
    found = in_a_box("y[t] = y[t-1] + b*u[t-1]", b=(1, 2)).bode([0, 1], gap=0.01)
    assert (found.status, found.magnitude.upper[0]) == ("solved", np.inf)
    assert found.magnitude.upper[1] == pytest.approx(1 / np.sin(0.5), rel=0.02)


def test_polygons_hold_the_response_of_every_feasible_model_on_a_grid():
    """At fixed poles the set is a polytope in (b1, b2) and the starts, whose vertices `linprog` finds."""
    random, frequencies = np.random.default_rng(3), np.array([0.05, 0.4, 1.5])
    u = random.normal(size=60)
    y = lfilter([0, 1, 0.5], [1, -1.2, 0.5], u) + random.uniform(-0.5, 0.5, len(u))
    problem = bf.models.oe({"u": u, "y": y}, na=2, nb=2, stable=True, noise={"y": 0.9})
    nominal = {"a1": -1.2, "a2": 0.5, "b1": 1.0, "b2": 0.5}
    found, seen = problem.bode(frequencies, nominal=nominal, gap=0.05), []
    for a in random.uniform([-1.35, 0.38], [-1.05, 0.62], (150, 2)):
        forcing = np.column_stack([np.roll(u, 1), np.roll(u, 2), np.eye(len(u), 2)])
        forcing[:2, :2] = 0
        columns = lfilter([1], [1, *a], forcing, axis=0)
        cost, sides = [*random.normal(size=2), 0, 0], np.append(0.9 + y, 0.9 - y)
        if (best := linprog(cost, np.vstack([columns, -columns]), sides, bounds=(None, None))).success:
            seen.append(freqz([0, *best.x[:2]], [1, *a], frequencies)[1])
    assert (found.status, len(seen) > 20) == ("solved", True)
    for tube, values in ((found.magnitude, np.abs(seen)), (found.phase, np.unwrap(np.angle(seen)))):
        assert ((tube.lower <= values) & (values <= tube.upper)).all()
        assert (np.ptp(values, axis=0) > 0.5 * (tube.upper - tube.lower)).all()
    assert (np.abs(seen - freqz([0, 1, 0.5], [1, -1.2, 0.5], frequencies)[1]) <= found.uncertainty).all()
