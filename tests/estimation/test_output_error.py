"""Output-error models by shooting, against SciPy and against linear programs on a grid of poles."""

import numpy as np
import pytest
from scipy import optimize, signal

import boundfit as bf
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.discrete import Discrete
from tests.engines import only


def record(seed=0, count=120, poles=(0.9, 0.5), scale=1.0, offset=0.0, noise=0.02):
    random, below = np.random.default_rng(seed), np.poly(poles).real
    u = np.repeat(random.uniform(-1, 1, count // 6), 6)
    true = signal.lfilter([0, below.sum()], below, u)
    return {
        "u": u,
        "y": offset + scale * (true + noise * random.uniform(-1, 1, len(u))),
    }, offset + scale * true


def responses(u, pole):
    """The columns that b, c and the first output multiply in y[t] = pole y[t-1] + b u[t-1] + c."""
    drives = np.append(0, u[:-1]), np.append(0, np.ones(len(u) - 1)), np.eye(len(u))[0]
    return np.column_stack([signal.lfilter([1], [1, -pole], each) for each in drives])


def least_bound(data, pole):
    matrix, ones = responses(data["u"], pole), np.ones((len(data["u"]), 1))
    rows = np.block([[matrix, -ones], [-matrix, -ones]])
    return optimize.linprog([0, 0, 0, 1], rows, np.append(data["y"], -data["y"]), bounds=(None, None)).fun


def first_order(data, bound, **keywords):
    return bf.models.oe(data, na=1, nb=1, offset=True, stable=True, noise={"y": bound}, **keywords)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1e6, 3e8), (1, 300)])
def test_the_least_noise_is_that_of_a_search_over_the_pole(scale, offset):
    best = optimize.minimize_scalar(lambda pole: least_bound(record()[0], pole), bounds=(0.8, 0.99)).fun
    found = first_order(record(scale=scale, offset=offset)[0], scale).noise()
    assert found.status == "solved"
    assert found.value.lower <= best * (1 + 1e-6)
    assert found.value.upper == pytest.approx(best, rel=2e-3)


def extremes(data, bound, new, rows, warm_up=0):
    """The least and the greatest simulated output at some rows, over a grid of poles."""
    found = []
    for pole in np.linspace(0.88, 0.97, 31):
        own, other, seen = responses(data["u"], pole), responses(new["u"], pole), max(warm_up, 1)
        own, other = np.insert(own, 3, 0, axis=1), np.insert(other, 2, 0, axis=1)
        matrix, values = np.vstack([own, other[:seen]]), np.append(data["y"], new["y"][:seen])
        sides = np.vstack([matrix, -matrix]), np.append(values, -values) + bound
        ends = [
            optimize.linprog(s * other[row], *sides, bounds=(None, None)) for row in rows for s in (1, -1)
        ]
        found += [[each.fun for each in ends]] * ends[0].success
    return np.min(found, axis=0)[::2], -np.min(found, axis=0)[1::2]


@pytest.mark.parametrize("warm_up", [None, 12])
def test_a_band_holds_what_linear_programs_attain_and_little_more(warm_up):
    data, new, rows = record(count=60)[0], record(1, 30)[0], [3, 14, 29]
    band = first_order(data, 0.15).predict(new, mode="simulation", warm_up=warm_up, gap=0.02)
    low, high = extremes(data, 0.15, new, rows, warm_up or 0)
    assert band.status == "solved"
    assert (band.lower[rows] <= low + 1e-7).all()
    assert (high <= band.upper[rows] + 1e-7).all()
    assert ((band.upper - band.lower)[rows] < 1.08 * (high - low)).all()
    assert (band.lower <= band.attained_lower)[1:].all()
    assert (band.attained_upper <= band.upper)[1:].all()
    assert band.outside == 0


def test_a_warm_up_that_no_model_explains_is_a_proof():
    new = record(1, 30)[0]
    new["y"][5] += 2
    band = first_order(record()[0], 0.15).predict(new, warm_up=10, gap=0.1)
    assert band.status == "empty"
    assert "warm-up" in band.notes[-1]


def test_a_set_at_the_stability_boundary_has_a_close_band():
    data, (new, true) = record(poles=(0.9,), count=90)[0], record(1, 60, poles=(0.9,))
    problem = bf.models.oe(data, na=2, nb=2, stable=True, noise={"y": 0.03})  # a pole and a zero cancel
    assert problem.bounds(gap=0.05)["a2"].inner[0] < -0.85
    band = problem.predict(new, initial=0, gap=0.15)
    assert band.status == "solved"
    assert ((band.lower <= true) & (true <= band.upper)).all()
    assert (band.upper - band.lower).max() < 0.2


def test_ranges_by_shooting_agree_with_those_of_the_program():
    data = record(noise=0.03)[0]
    shot = bf.models.oe(data, na=2, nb=1, stable=True, noise={"y": 0.04}).bounds(gap=0.01)
    with only("lifted program"):
        other = bf.models.oe(data, na=2, nb=1, stable=True, noise={"y": 0.04}).bounds(gap=0.01)
    assert (shot.engines, other.engines) == (("shooting",), ("lifted program",))
    for name, own in shot.parameters.items():
        assert own.outer[0] <= other[name].inner[0] <= other[name].inner[1] <= own.outer[1]
        assert other[name].outer[0] <= own.inner[0] <= own.inner[1] <= other[name].outer[1]
    point = shot["a1"].lowest
    (a1, a2, b1), y = point.parameters.values(), point.signals["y"]
    np.testing.assert_allclose(y[2:], -a1 * y[1:-1] - a2 * y[:-2] + b1 * data["u"][1:-1], atol=1e-13)
    assert np.abs(point.noise["y"]).max() <= 0.04


def test_a_horizon_starts_from_the_recorded_outputs():
    data = {"u": np.ones(8), "y": np.array([0, 1, 1.5, 2, 1, 0, 1, 1.5])}
    problem = bf.Problem(data, "y = a*y[t-1] + u", parameters={"a": (0.5, 0.5)}, equation_error=2)
    band = problem.predict(horizon=3)
    middle = data["y"][:-3] / 8 + 1.75
    assert np.isnan(band.lower[:3]).all()
    np.testing.assert_allclose([band.lower[3:], band.upper[3:]], [middle - 3.5, middle + 3.5])
    np.testing.assert_allclose(problem.validate([0.5], horizon=3).predicted[3:], middle)
    np.testing.assert_allclose(problem.predict(horizon=1).upper, problem.predict(mode="one-step").upper)
    np.testing.assert_allclose(problem.predict(warm_up=5).upper[5:], [3.5, 4.75, 5.375])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"horizon": 0}, "horizon: expected a whole number"),
        ({"horizon": 2, "warm_up": 2}, "takes no warm-up"),
        ({"horizon": 2, "mode": "one-step"}, "the mode is simulation"),
        ({"on": {"u": [1.0, 2.0]}, "warm_up": 1}, "needs the recorded 'y'"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(keywords, message):
    with pytest.raises(bf.InputError, match=message):
        first_order(record()[0], 0.2).predict(**keywords)


def simulation_errors(point, data):
    return data["y"] - responses(data["u"], -point[0]) @ point[1:]


@pytest.mark.parametrize("tight", [False, True])
def test_the_nominal_model_is_scipys_constrained_fit(tight, tmp_path):
    data = record()[0]
    bound = first_order(data, 1).noise().value.upper * (1.03 if tight else 2)
    free = optimize.least_squares(simulation_errors, [-0.9, 0.1, 0, 0], args=(data,))
    sides = optimize.NonlinearConstraint(lambda point: simulation_errors(point, data), -bound, bound)
    loss = optimize.minimize(
        lambda p: np.sum(simulation_errors(p, data) ** 2), free.x, constraints=sides, tol=1e-10
    )
    problem = first_order(data, bound)
    found = problem.nominal()
    assert found.status == "solved"
    assert found.rms_error == pytest.approx(np.sqrt(loss.fun / 120), rel=2e-3)
    assert list(found.least_squares.estimate.values()) == pytest.approx(free.x[:3], abs=1e-4)
    assert found.least_squares.feasible is (not tight)
    assert problem.contains(found) is not False
    ends = [
        p.parameters for each in problem.bounds().parameters.values() for p in (each.lowest, each.highest)
    ]
    farthest = max(np.linalg.norm([end[n] - found.estimate[n] for n in end]) for end in ends)
    assert farthest <= found.value.upper < 1.1 * farthest
    bf.save(found, tmp_path / "nominal.json")
    assert bf.load_result(tmp_path / "nominal.json") == found


def test_the_nominal_arx_model_simulates_best_within_the_polytope():
    data = record()[0]
    rows, y = np.column_stack([-data["y"][:-1], data["u"][:-1], np.ones(119)]), data["y"][1:]
    problem = bf.models.arx(data, na=1, nb=1, offset=True, equation_error=1)
    bound = 1.02 * problem.noise().value.upper
    start, sides = (
        np.linalg.lstsq(rows, y, rcond=None)[0],
        optimize.LinearConstraint(rows, y - bound, y + bound),
    )

    def loss(point):
        return np.sum(simulation_errors(np.append(point, data["y"][0]), data) ** 2)

    best = optimize.minimize(loss, start, constraints=sides, tol=1e-10).fun
    found = bf.models.arx(data, na=1, nb=1, offset=True, equation_error=bound).nominal()
    assert found.rms_error == pytest.approx(np.sqrt(best / 120), rel=5e-3)
    assert np.abs(y - rows @ list(found.estimate.values())).max() <= bound * (1 + 1e-8)


def test_the_nominal_static_model_is_least_squares_and_an_empty_set_has_none():
    data = {"u": np.arange(6.0), "y": np.array([1.1, 2.9, 5.2, 6.9, 9.1, 10.8])}
    found = bf.models.static(data, noise={"y": 0.5}).nominal()
    assert list(found.estimate.values()) == pytest.approx(np.polyfit(data["u"], data["y"], 1))
    empty = bf.models.static(data, noise={"y": 0.01}).nominal()
    assert (empty.status, empty.estimate, empty.least_squares.feasible) == ("empty", None, False)


@pytest.mark.parametrize(
    ("initial", "expected"),
    [
        ({"y": 2, "u": 0}, (0.45, 0.3**0.5)),  # y[0] = 2 a, and y[1] = 2 a^2 + 1
        ({"y": (2, 2.1), "u": 0}, ((0.4 / 2.1) ** 0.5, 0.3**0.5)),
        ({"y": "4*a", "u": 0}, (0.9**0.5 / 2, 1.1**0.5 / 2)),
        ({"y": 2, "u": 0.1}, ((3.21**0.5 - 0.1) / 4, 0.5)),
        ({"u": 0}, (0.4 / 1.1, 0.6 / 0.9)),  # y[1] = a y[0] + 1 alone
    ],
)
@pytest.mark.parametrize("constraints", [(), "stable(1, a)"])
def test_initial_values_add_the_first_rows(initial, expected, constraints):
    data = {"u": [1.0, 0.0], "y": [1.0, 1.5]}
    keywords = {"parameters": {"a": (0, 1)}, "noise": {"y": 0.1}, "constraints": constraints}
    for record in (data, [data, data]):
        problem = bf.Problem(record, "y = a*y[t-1] + u[t-1]", initial=initial, **keywords)
        assert not Discrete(Translation(problem._statement)).inexact
        assert problem.bounds(gap=1e-4)["a"].outer == pytest.approx(expected, abs=1e-4)
    if "y" in initial:
        band = problem.predict({"u": [1.0, 0.0]})
        assert 0.87 < band.lower[0] < 1 < band.upper[0] < 1.16


@pytest.mark.parametrize(
    ("initial", "message"),
    [
        ({"z": 0}, "initial.z: unknown signal"),
        ({"y": "u"}, "parameters only"),
        ({"y": True}, "expected a number, a range"),
        ({"y": float("inf")}, "must be finite"),
    ],
)
def test_bad_initial_values_are_refused(initial, message):
    with pytest.raises(bf.InputError, match=message):
        first_order(record()[0], 0.2, initial=initial)


def test_a_certificate_refuses_initial_values(tmp_path):
    with pytest.raises(bf.InputError, match=r"\[initial\]"):
        first_order(record()[0], 0.2, initial={"u": 0}).bounds(certificate=tmp_path / "proof.json")


def test_a_scan_finds_a_long_delay_in_a_step_test():
    u = np.append(10.0, np.full(199, 60.0))
    y = (
        21
        + signal.lfilter([*[0] * 19, 0.01], [1, -0.98], u - 10)
        + 0.1 * np.random.default_rng(0).uniform(-1, 1, 200)
    )
    scan = first_order({"u": u, "y": y}, 1, at_rest=True, initial={"u": 10}).scan(gap=0.05)
    assert scan.suggested.orders == {"na": 1, "nb": 1, "nk": 19}
    assert 0.09 < scan.suggested.factor.upper < 0.1


def test_a_scan_compares_families_on_held_out_rows():
    data = record(count=240, noise=0.04)[0]
    problem = bf.models.arx(data, na=2, nb=1, equation_error=1, rows=(1, 160))
    scan = problem.scan(na=[1, 2], family=["arx", "oe"], on=data, rows=(161, None), gap=0.05)
    assert scan.ranked_by == "held_out_error"
    assert {(each.family, each.orders["na"]) for each in scan.trials} == {
        (f, n) for f in ("arx", "oe") for n in (1, 2)
    }
    assert [each.orders["na"] for each in scan.trials] == [2, 2, 1, 1]
    assert scan.suggested == scan.trials[0]
    assert scan.suggested.held_out_error < 0.03


def test_a_useless_arx_band_names_the_next_command():
    problem = bf.models.arx(record(poles=(0.98,), noise=0.1)[0], na=1, nb=1, equation_error=0.25)
    for result in (problem.bounds(), problem.predict(mode="simulation", gap=0.3)):
        assert any("unstable" in note and '`family="oe"`' in note for note in result.notes)
    assert any("little use" in note for note in result.notes)


def test_a_stable_model_of_third_order_has_a_finite_box_at_once():
    problem = bf.models.oe(record(noise=0.1)[0], na=3, nb=1, stable=True, noise={"y": 0.3})
    assert np.abs(problem.bounds(time_limit=0)["a2"].outer).max() <= 3


@pytest.mark.parametrize("pieces", ["blanks", "experiments"])
def test_the_least_noise_of_a_record_in_many_pieces(pieces):
    random = np.random.default_rng(4)
    inputs = random.uniform(-1, 1, 120)
    outputs = signal.lfilter([0, 1], [1, -0.6], inputs) + random.choice([-0.05, 0.05], 120)
    data = [{"u": inputs[k : k + 10], "y": outputs[k : k + 10]} for k in range(0, 120, 10)]
    if pieces == "blanks":
        data = {"u": inputs, "y": np.where(np.arange(120) % 10 == 9, np.nan, outputs)}
    found = bf.models.oe(data, na=1, nb=1, noise={"y": 1}, stable=True).noise(gap=0.01)
    assert found.value.upper == pytest.approx(0.05, rel=0.011)
