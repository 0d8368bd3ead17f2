"""Functions of the parameters, validation, diagnosis, scans, export and saved results."""

import json

import control
import numpy as np
import pytest
from scipy import signal

import boundfit as bf


def record(seed=0, count=60, b=(0, 0, 1.0), a=(1, -0.5), size=0.05):
    rng = np.random.default_rng(seed)
    u, e = rng.uniform(-1, 1, count), rng.uniform(-size, size, count)
    return {"u": u, "y": signal.lfilter(b, a, u) + signal.lfilter([1.0], a, e)}


@pytest.fixture(scope="module")
def problem():
    return bf.models.arx(record(), na=1, nb=1, nk=2, equation_error=0.05)


@pytest.fixture(scope="module")
def spiked():
    data = {"u": np.arange(10.0), "y": 2 * np.arange(10.0)}
    data["y"][4] += 3
    return bf.models.static(data, noise={"y": 0.1})


def test_functions_of_the_parameters_have_their_closed_form_ranges():
    silent, priors = {"u": np.zeros(3), "y": np.zeros(3)}, {"a1": (-0.5, 0), "b1": (1, 2)}
    boxed = bf.models.arx(silent, na=1, nb=1, equation_error=1, parameters=priors)
    bounds = boxed.bounds(of=["gain", "(b1 - 1.5)^2 + a1"])
    assert bounds.status == "solved"
    assert bounds["gain"].outer == pytest.approx((1, 4), abs=0.005)
    assert bounds["(b1 - 1.5)^2 + a1"].outer == pytest.approx((-0.5, 0.25), abs=0.001)
    assert bounds["gain"].highest.parameters == pytest.approx({"a1": -0.5, "b1": 2}, abs=0.005)
    partial = boxed.bounds(of={"root": "sqrt(b1 - 1.75)"})
    assert partial["b1"].outer == pytest.approx((1, 2))
    assert partial["root"].outer == pytest.approx((0, 0.5), abs=0.001)
    assert "at which it is defined" in partial.notes[-1]
    for text, message in (
        ("1/(b1 - b1)", "division by zero"),
        ("a1*u", "parameters only"),
        ("b2", "unknown name"),
    ):
        with pytest.raises(bf.InputError, match=message):
            boxed.bounds(of=text)


def test_membership_is_checked_or_disproved(problem):
    assert problem.contains({"a1": -0.5, "b1": 1}) is True
    assert problem.contains([-0.5, problem.bounds()["b1"].outer[1] + 1e-4]) is False
    rng, data = np.random.default_rng(1), record(size=0)
    noisy = {**data, "y": data["y"] + rng.uniform(-0.05, 0.05, 60)}
    hidden = bf.models.oe(noisy, na=1, nb=1, nk=2, noise={"y": 0.05})
    assert (hidden.contains([-0.5, 1]), hidden.contains([-0.5, 1.1])) == (True, False)
    with pytest.raises(bf.InputError, match=r"estimate\.b1: give a finite value"):
        problem.contains({"a1": 0})


def test_validation_simulates_the_estimate(problem):
    new = record(seed=2, size=0)
    check = problem.validate([-0.4, 1], new, initial=0)
    np.testing.assert_allclose(check.predicted, signal.lfilter([0, 0, 1], [1, -0.4], new["u"]), atol=1e-12)
    assert check.max_error == pytest.approx(np.abs(check.predicted - new["y"]).max())
    assert check.consistent is False
    exact = problem.validate([-0.5, 1], new, mode="one-step", rows=(11, 30))
    assert (exact.consistent, len(exact.predicted)) == (True, 20)
    assert exact.rms_error < 1e-12


def test_the_diagnosis_finds_a_faulty_reading(spiked):
    assert spiked.bounds().status == "empty"
    found = spiked.diagnose()
    assert found.factor.lower <= 15 <= found.factor.upper * (1 + 1e-6) < 15.1
    assert found.conflicts[0].sample.row == 4
    assert found.conflicts[0].factor_without < 0.01 < 10 < found.conflicts[1].factor_without
    assert "outliers = 1" in found.advice[0]
    assert "y = 1.88 under [noise]" in found.advice[1]


def test_the_diagnosis_blames_a_prior(problem):
    narrow = bf.models.arx(record(), na=1, nb=1, nk=2, equation_error=0.05, parameters={"b1": (0, 0.5)})
    assert any("b1 at an end" in line for line in narrow.diagnose().advice)
    absurd = bf.models.arx(record(), na=1, nb=1, equation_error=1, constraints=["b1 >= 1", "b1 <= 0"])
    assert absurd.diagnose().status == "empty"
    assert problem.diagnose().conflicts == ()


def test_a_scan_finds_the_delay_and_the_order():
    guess = bf.models.arx(record(count=150), na=2, nb=1, equation_error=1, parameters={"a2": (-1, 1)})
    scan = guess.scan(na=[0, 1, 2], nk=range(1, 4))
    assert (scan.status, len(scan.trials), scan.suggested.orders) == ("solved", 9, {"na": 1, "nk": 2})
    (advice,) = scan.notes
    assert '`family="oe"`' in advice
    assert "nk is the largest" in guess.scan(na=1, nk=[1, 2]).notes[0]
    assert 0.045 < scan.suggested.factor.upper <= 0.0501
    with pytest.raises(bf.InputError, match="needs a named model"):
        bf.Problem(record(), "y = k*u", parameters=["k"], equation_error=1).scan()


@pytest.mark.parametrize(
    ("na", "nb", "nk"), [(1, 4, 1), (3, 1, 1), (0, 3, 1), (2, 2, 0), (2, 2, 3), (0, 1, 0)]
)
def test_exported_systems_simulate_as_the_difference_equation(na, nb, nk):
    rng = np.random.default_rng(0)
    a, b, inputs = rng.uniform(-0.3, 0.3, na), rng.uniform(0.5, 1, nb + 1), rng.normal(size=(2, 30))
    parts = (
        signal.lfilter([*[0] * nk, *b[:-1]], [1, *a], inputs[0]),
        signal.lfilter([0, 0, b[-1]], [1, *a], inputs[1]),
    )
    data, orders = {"u": inputs[0], "v": inputs[1], "y": parts[0]}, {"na": na, "equation_error": 1}
    single = bf.models.arx(data, nb=nb, nk=nk, **orders), [*a, *b[:-1]]
    double = bf.models.arx(data, inputs=["u", "v"], nb=[nb, 1], nk=[nk, 2], **orders), [*a, *b]
    for count, (model, point) in enumerate((single, double), 1):
        expected, system = sum(parts[:count]), model.to_control(point, dt=0.5)
        np.testing.assert_allclose(
            signal.dlsim(model.to_scipy(point), inputs[:count].T)[1].ravel(), expected, atol=1e-12
        )
        outputs = (control.forced_response(system[0, k], U=inputs[k]).outputs for k in range(count))
        np.testing.assert_allclose(sum(outputs), expected, atol=1e-12)
        assert (system.dt, system.input_labels) == (0.5, ["u", "v"][:count])


def test_any_linear_equation_exports_and_no_other():
    own = bf.Problem(
        record(), "tau*(y[t+1] - y[t]) = k*u[t]/2 - y[t] + 1", parameters=["tau", "k"], equation_error=1
    )
    system = own.to_control({"tau": 4, "k": 6})
    assert (system.dcgain(), *system.poles()) == pytest.approx((3, 0.75))
    with pytest.raises(bf.InputError, match="not linear in its signals"):
        bf.models.hammerstein(record(), na=1, nb=1, degree=2, equation_error=1).to_scipy([0, 1, 0])


@pytest.fixture(scope="module")
def results(problem, spiked):
    game = bf.MinMaxProblem("(x - y)^2", minimize={"x": (-3, 3)}, maximize={"y": (0, 2)})
    return [
        problem.bounds(of="gain"),
        spiked.bounds(),
        problem.center(norm="inf"),
        game.solve(method="two-stage", order=1),
        problem.predict(),
        problem.validate([-0.5, 1]),
        spiked.diagnose(),
        problem.scan(nk=[1, 2]),
    ]


def test_every_result_loads_back_whole(results, tmp_path):
    first, second = tmp_path / "first.json", tmp_path / "second.json"
    for result in results:
        bf.save(result, first)
        loaded = bf.load_result(first)
        bf.save(loaded, second)
        json.loads(first.read_text(), parse_constant=pytest.fail)
        assert (type(loaded), loaded.to_dict(), second.read_text()) == (
            type(result),
            result.to_dict(),
            first.read_text(),
        )
        assert loaded.to_frame().equals(result.to_frame())
        assert result.status in loaded._repr_html_()
    bf.save(results[0], first)
    assert bf.load_result(first).to_dict(sequences=True) == results[0].to_dict(sequences=True)
    assert tuple(results[0].to_frame().loc["gain"])[:2] == results[0]["gain"].outer


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "version is 2"),
        ('"boundfit-result"', "1", "not a saved result"),
        ('"outer": [', '"outer": [1, ', r"parameters\.a1\.outer: expected 2 values"),
        ('"status": "solved", ', "", "status: this key is missing"),
        ('"seconds"', '"minutes"', "unknown key"),
        ("}\n", "", "cut short"),
    ],
)
def test_a_damaged_result_is_refused(results, tmp_path, old, new, message):
    bf.save(results[0], path := tmp_path / "saved.json")
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(bf.InputError, match=message):
        bf.load_result(path)
