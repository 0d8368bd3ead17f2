"""Value polynomials get certificates, and lie above worst cases that are known in closed form."""

import math

import numpy as np
import pytest

import boundfit as bf

DATA = {"x": [1.0, 2.0, -1.0], "y": [2.1, 3.9, -2.0]}
X, Y = np.array(DATA["x"]), np.array(DATA["y"])
BOX = {"k": (1, 3)}


def check(problem, estimator, worst, path, **choices):
    """`worst` gives the true worst case at a value of the one variable."""
    result = getattr(problem, estimator)(method="two-stage", certificate=path, jobs=1, **choices)
    verified, polynomial = problem.verify(path), result.value_polynomial
    assert (verified.claim, verified.box) == (estimator, polynomial.box)
    assert verified.polynomial == str(polynomial)
    assert (verified.estimate, verified.upper) == (result.estimate, result.value.upper)
    ((name, ends),) = polynomial.box.items()
    for value in np.linspace(*ends, 9):
        assert polynomial({name: value}) >= worst(value) ** polynomial.power - 1e-12
    plain = getattr(problem, estimator)(method="two-stage", jobs=1, **choices)
    assert result.value.upper == pytest.approx(plain.value.upper, rel=0.02, abs=1e-3)


@pytest.mark.parametrize("norm", [1, 2, 3, math.inf])
def test_a_fit(norm, tmp_path):
    problem = bf.Problem(DATA, "y = k*x", parameters=BOX, noise={"x": 0.1, "y": 0.3})

    def worst(k):
        return np.linalg.norm(abs(Y - k * X) + 0.1 * k, norm)

    check(problem, "fit", worst, tmp_path / "proof.json", norm=norm, within="prior")


@pytest.mark.parametrize("norm", [1, 2, math.inf])
def test_a_fit_without_an_adversary(norm, tmp_path):
    problem = bf.Problem(DATA, "y = k*x*sqrt(2)", parameters=BOX, noise={"y": 0.3})
    check(
        problem, "fit", lambda k: np.linalg.norm(Y - k * X * 2**0.5, norm), tmp_path / "proof.json", norm=norm
    )


def test_a_fit_against_an_energy_bound(tmp_path):
    problem = bf.Problem(DATA, "y = k*x", parameters=BOX, noise={"x": {"l2": 0.2}, "y": 0.3})
    check(
        problem, "fit", lambda k: np.linalg.norm(Y - k * X) + 0.2 * k, tmp_path / "proof.json", within="prior"
    )


@pytest.mark.parametrize("norm", [1, 2, math.inf])
@pytest.mark.parametrize("within", ["feasible", "anywhere"])
def test_a_centre_with_no_prior(norm, within, tmp_path):
    problem = bf.Problem(DATA, "y = k*x", parameters={"k": None}, noise={"y": 0.3})
    check(
        problem, "center", lambda k: max(k - 1.8, 2.1 - k), tmp_path / "proof.json", norm=norm, within=within
    )


@pytest.mark.parametrize(
    ("objective", "adversary", "constraints", "worst"),
    [
        ("(x - y)^2", {"y": (0, 1)}, [], lambda x: max(x * x, (x - 1) ** 2)),
        ("x*y + z", {"y": None, "z": None}, ["y^2 + z^2 = 1"], lambda x: math.hypot(x, 1)),
        ("y - x", {"y": (-5, 5)}, ["y <= x^2"], lambda x: x * x - x),
        ("abs(x - y)", {"y": (0, 1)}, [], lambda x: max(abs(x), abs(x - 1))),
        ("0.1*x^4 - x/3", None, [], lambda x: 0.1 * x**4 - x / 3),
    ],
)
def test_a_game(objective, adversary, constraints, worst, tmp_path):
    problem = bf.MinMaxProblem(
        objective, minimize={"x": (-1, 2)}, maximize=adversary, inner_constraints=constraints
    )
    check(problem, "solve", worst, tmp_path / "proof.json")


def test_the_centre_of_an_empty_set_gives_the_proof_of_that(tmp_path):
    problem, path = bf.Problem(DATA, "y = k", parameters=BOX, noise={"y": 0.3}), tmp_path / "proof.json"
    assert problem.center(method="two-stage", certificate=path).status == "empty"
    assert problem.verify(path).claim == "empty"


def test_a_game_without_a_polynomial_says_that_it_has_no_certificate(tmp_path):
    problem = bf.MinMaxProblem("x*y", minimize={"x": (0, 1)}, maximize={"y": (0, 1)}, constraints="x >= 2")
    result = problem.solve(method="two-stage", certificate=tmp_path / "proof.json")
    assert "No certificate was written" in result.notes[-1]
    assert not list(tmp_path.iterdir())
