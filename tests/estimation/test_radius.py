"""`stable` with a radius, against the roots that NumPy finds; and the notes that recommend it."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from scipy import signal

import boundfit as bf
from boundfit.api.problem import source_of
from boundfit.estimation.results.engines import LIFTED, SHOOTING
from boundfit.estimation.results.usefulness import radius_advice
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.objectives import Parameters
from boundfit.estimation.sets.shooting.reduced_set import feasible_points
from boundfit.search.control import Control

KEY = "`stable = 0.98`"


def record(poles, rows=40, noise=0.05):
    random = np.random.default_rng(1)
    u = random.uniform(-1, 1, rows)
    return {"u": u, "y": signal.lfilter([0, 1], np.poly(poles), u) + random.uniform(-noise, noise, rows)}


def size(point):
    return np.abs(np.roots([1, *(value for name, value in point.items() if name[0] == "a")])).max()


def names_key(result):
    return any(KEY in note for note in result.notes)


@pytest.mark.parametrize("engine", [SHOOTING, LIFTED])
@pytest.mark.parametrize("order", [1, 2])
def test_ranges_hold_a_grid_and_their_points_keep_the_radius(engine, order):
    data = record([0.8], rows=12)
    problem = bf.models.oe(data, na=order, nb=1, stable=0.7, fixed={"b1": 1}, noise={"y": 9})
    found = FeasibleSet(source_of(problem).statement, engines=[engine]).ask(Parameters(), Control(gap=0.01))
    assert all(size(point.parameters) <= 0.7 + 1e-3 for point in found.points)
    grid = np.array([*itertools.product(np.linspace(-2, 2, 21), repeat=order)])
    inside = np.array([a for a in grid if np.abs(np.roots([1, *a])).max(initial=0) <= 0.7])
    assert ((found.box.lo[:order] <= inside) & (inside <= found.box.hi[:order])).all()
    assert found.box.hi[:order] == pytest.approx([[0.7], [1.4, 0.49]][order - 1], abs=0.02)


@pytest.mark.parametrize("order", [1, 3, 4, 6])
def test_a_tape_and_its_first_simplex_have_the_radius(order):
    problem = bf.models.oe(record([0.5], rows=12), na=order, nb=1, stable=0.9, noise={"y": 1e4})
    feasible = FeasibleSet(source_of(problem).statement)
    corners = [np.poly([0.9] * j + [-0.9] * (order - j))[1:] for j in range(order + 1)]
    assert feasible.box.hi[:order] == pytest.approx(corners[0])
    search, random = feasible.fit(Control()).search, np.random.default_rng(order)
    assert search.tape.bilinear.corners.mid == pytest.approx(np.array(corners))
    assert len(search.tape.bilinear.stable) == 1
    for _ in range(10):
        a = np.poly(random.uniform(-1, 1, order) * 0.85)[1:]
        for largest in (0.89, 0.91):
            point = np.zeros(len(search.tape.box))
            point[:order] = a * (largest / np.abs(np.roots([1, *a])).max()) ** np.arange(1, order + 1)
            assert (search.check(point) is not None) == (largest < 0.9)


@pytest.mark.parametrize("order", [4, 5, 6])
def test_shooting_finds_a_point_though_least_squares_breaks_the_radius(order):
    problem = bf.models.oe(record([0.8], rows=150), na=order, nb=1, stable=0.7, noise={"y": 0.8})
    fit = FeasibleSet(source_of(problem).statement).fit(Control())
    point, *_ = feasible_points(fit.search, fit.minima())
    assert np.abs(np.roots([1, *point[:order]])).max() <= 0.7 + 1e-6


def test_a_written_radius_is_exact_and_resume_tells_radii_apart():
    def written(radius):
        keywords = {"parameters": {"a": None, "radius": (0, 1)}, "equation_error": 9}
        constraint = f"stable(1, -a, radius={radius})"
        return bf.Problem(record([0.5]), "y[t] = a*y[t-1] + radius", constraints=constraint, **keywords)

    first = written("1/10").bounds()
    assert Fraction(first["a"].outer[1]) >= Fraction(1, 10)
    assert written("1/10").bounds(resume=first)["a"].outer == pytest.approx((-0.1, 0.1))
    with pytest.raises(bf.InputError, match="another problem"):
        written(0.2).bounds(resume=first)


@pytest.mark.parametrize("value", [0, -0.5, 1.01, 98, np.inf, np.nan, "0.98", [0.9]])
def test_a_named_model_refuses_a_bad_radius(value):
    with pytest.raises(bf.InputError, match=r"model\.stable: expected"):
        bf.models.oe(record([0.5]), na=1, nb=1, stable=value, noise={"y": 1})


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("1, a, radius=0", "above 0"),
        ("1, a, radius=1.5", "at most 1"),
        ("1, a, radius=a", "a number"),
        ("1, a, r=0.9", "only keyword"),
        ("1, radius=0.9, a", "comes last"),
        ("radius=0.9", "coefficients"),
        ("1, radius=0.9", "coefficients"),
    ],
)
def test_a_constraint_refuses_a_bad_radius(arguments, cause):
    with pytest.raises(bf.InputError, match=cause):
        bf.Problem(
            record([0.5]), "y = a*u", parameters=["a"], noise={"y": 1}, constraints=f"stable({arguments})"
        )


@pytest.mark.parametrize("stable", [True, 0.98])
def test_an_infinite_gain_or_response_names_the_key_that_makes_it_finite(stable):
    problem = bf.models.oe(record([0.97], rows=15), na=1, nb=1, stable=stable, noise={"y": 0.5})
    gain, response = problem.bounds(of="gain", gap=0.05), problem.bode(frequencies=[0, 1], gap=0.05)
    ends = gain["gain"].outer[1], response.magnitude.upper[0]
    assert [*np.isinf(ends), names_key(gain), names_key(response)] == [stable is True] * 4


def test_an_integrator_that_no_parameter_moves_gets_no_such_note():
    problem = bf.Problem(record([1]), "y[t] = y[t-1] + b*u[t-1]", parameters=["b"], noise={"y": 0.1})
    assert not list(radius_advice(source_of(problem).statement, [{"b": 1.0}], infinite=True))


def test_a_saved_tracker_keeps_the_radius(tmp_path):
    data = record([0.8], rows=12)
    problem = bf.models.arx(data, na=1, nb=1, stable=0.7, equation_error=9)
    problem.tracker().save(tmp_path / "tracker")
    tracker = problem.tracker(resume=tmp_path / "tracker")
    tracker.update(data)
    assert tracker.bounds()["a1"].outer == pytest.approx((-0.7, 0.7), abs=2e-3)


def test_a_scan_keeps_the_radius():
    problem = bf.models.oe(record([0.9]), na=1, nb=1, stable=0.8, noise={"y": 1})
    found = problem.scan(na=1, nb=1, nk=1)
    assert size(found.suggested.estimate) == pytest.approx(0.8, abs=1e-3)


def test_a_useless_band_names_the_key():
    data = record([0.97], rows=15)
    problem = bf.models.oe(data, na=1, nb=1, stable=True, noise={"y": 0.5})
    band = problem.predict({"u": np.ones(200), "y": np.resize(data["y"], 200)}, mode="simulation", gap=0.1)
    assert band.width_share > 1
    assert names_key(band)
