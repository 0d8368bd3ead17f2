"""A parameter's `guess` guides the searches, and changes nothing else."""

import numpy as np
import pytest
from scipy import signal

import boundfit as bf

LINE = {"x": [1.0, 2.0], "y": [2.0, 4.0]}


def line(prior):
    return bf.Problem(LINE, "y = k*x", parameters={"k": prior}, noise={"y": 0.5})


def test_a_guess_leads_to_a_point_that_other_starts_miss():
    x = np.sort(np.random.default_rng(0).uniform(0, 50, 40))
    prior = {"range": [0, 1000], "guess": 731.299}
    problem = bf.Problem(
        {"x": x, "y": np.sin(731.3 * x)}, "y = sin(w*x)", parameters={"w": prior}, noise={"y": 1}
    )
    found = problem.noise(effort=0.001, time_limit=2)
    assert found.estimate["w"] == pytest.approx(731.3, abs=1e-5)


def test_nominal_keeps_a_guess_though_no_proof_ends_in_time():
    random, a = (
        np.random.default_rng(0),
        np.poly(0.97 * np.exp(1j * np.array([0.4, -0.4, 1, -1, 2, -2]))).real,
    )
    u = random.uniform(-1, 1, 300)
    y = signal.lfilter([0, 1], a, u) + random.uniform(-0.1, 0.1, 300)
    guesses = {f"a{k}": {"guess": a[k]} for k in range(1, 7)} | {"b1": {"guess": 1}}
    problem = bf.models.oe({"u": u, "y": y}, na=6, nb=1, noise={"y": 0.2}, stable=True, parameters=guesses)
    assert [*problem.nominal(gap=0.5, time_limit=3).estimate.values()] == pytest.approx([*a[1:], 1], abs=0.01)


def test_results_and_certificates_hold_whatever_the_guess(tmp_path):
    plain, guessed = line([0, 5]), line({"range": [0, 5], "guess": 4.9})
    assert guessed.bounds(resume=plain.bounds())["k"].outer == pytest.approx((1.75, 2.25), abs=1e-3)
    plain.bounds(certificate=tmp_path / "proof.json")
    guessed.verify(tmp_path / "proof.json")
    assert line({"guess": -3}).bounds()["k"].outer == pytest.approx((1.75, 2.25), abs=1e-3)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"range": [0, 5], "guess": 6}, r"parameters\.k\.guess: this lies outside the range \[0, 5\]"),
        ({"guess": float("inf")}, "must be finite"),
        ({"guess": "1"}, "without quotes"),
        ({"gues": 1}, "Did you mean 'guess'"),
        ({"range": 5}, r"parameters\.k\.range: expected a range"),
    ],
)
def test_a_bad_guess_is_refused(prior, message):
    with pytest.raises(bf.InputError, match=message):
        line(prior)
