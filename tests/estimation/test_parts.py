"""Sets of independent parts, against closed forms. For y = k*x, each row bounds k by itself."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pytest
from scipy.signal import lfilter

import boundfit as bf
from boundfit.api.problem import source_of
from boundfit.estimation.questions.by_parts import joined_estimate
from boundfit.estimation.results.answers import Value
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.spec.parts import independent_parts
from boundfit.search.outcomes import Status

DATA = {"x": [1.0, 2.0], "y": [2.0, 4.0], "z": [10.0, 26.0], "w": [0.0, 0.0]}
STATED = {"parameters": ["m", "k"], "noise": {"y": 0.5, "z": 4}}
RANGES = {"k": (1.75, 2.25), "m": (11, 14)}


def problem(model=("y = k*x", "z = m*x"), **keywords):
    return bf.Problem(DATA, list(model), **STATED | keywords)


@pytest.mark.parametrize(
    ("model", "keywords", "count"),
    [
        (["y = k*x", "z - m*x = 0"], {}, 2),
        (["y = k*x", "m*x = z"], {"constraints": ["k >= 0", "m*x <= 99"]}, 2),
        (["y = k*x*g", "z = m*x*g"], {"parameters": {"k": None, "m": None, "g": (0.1, 0.1)}}, 2),
        (["y = k*x", "h = m*x", "z = h"], {"unmeasured": ["h"]}, 2),
        (["y = k*x", "h = m*x"], {"unmeasured": ["h"]}, 1),
        (["y = k*x", "z = m*x + k"], {}, 1),
        (["y = k*x", "z = m*y"], {}, 1),
        (["y = k*x", "z = m*y"], {"noise": None, "equation_error": 9}, 1),
        (["y = k*x", "z = m*x"], {"noise": {"x": 1, "y": 1, "z": 1}}, 1),
        (["y = k*x + h", "z = m*x + h"], {"unmeasured": {"h": (0, 1)}}, 1),
        (["y = k*x", "z = m*x"], {"constraints": "k <= m"}, 1),
        (["y = k*x", "z = m*x"], {"constraints": "noise(y) <= noise(z)"}, 1),
        (["y = k*x", "z = m*x"], {"outliers": 1}, 1),
        (["y = k*x[t-1]", "z = m*x[t-1]"], {"initial": {"x": 0.1}}, 2),
        (["y = k*x[t-1]", "z = m*x[t-1]"], {"initial": {"x": (0, 1)}}, 1),
        (["y = k*x[t-1]", "z = m*x[t-1]"], {"initial": {"x": "k"}}, 1),
        (["y = k*x", "z = m*z[t-1]"], {"initial": {"z": "k"}}, 1),
        (["y' = -k*y", "z' = -m*z"], {"time": "x"}, 2),
        (["y' = -k*y", "z' = y - m*z"], {"time": "x"}, 1),
    ],
)
def test_whatever_two_equations_share_joins_them(model, keywords, count):
    assert len(independent_parts(source_of(problem(model, **keywords)).statement)) == count


def test_an_attained_end_has_a_point_of_every_part():
    first = (whole := problem()).bounds(of=["k^2", "k*m"], jobs=1)
    for found in (first, whole.bounds(of=["k^2", "k*m"], resume=first, gap=1e-6, jobs=1)):
        assert found.status == "solved"
        for name, ends in (RANGES | {"k^2": (1.75**2, 2.25**2), "k*m": (1.75 * 11, 2.25 * 14)}).items():
            assert [*found[name].outer, *found[name].inner] == pytest.approx(ends * 2, rel=1e-3)
            for point in (found[name].lowest, found[name].highest):
                assert list(point.parameters) == ["m", "k"]
                for output, slope in (("y", "k"), ("z", "m")):
                    assert point.signals[output] == pytest.approx(
                        point.parameters[slope] * np.array(DATA["x"])
                    )
                    assert np.abs(point.noise[output]).max() <= STATED["noise"][output] * (1 + 1e-6)


@pytest.mark.parametrize("norm", [1, 2, np.inf])
def test_the_radius_is_the_norm_of_the_radii(norm):
    found = problem().center(norm=norm, subject_to="m >= 13", gap=1e-5, jobs=1)
    assert found.value.outer == pytest.approx([np.linalg.norm([0.25, 2], norm)] * 2, rel=1e-4)
    assert found.estimate == pytest.approx({"m": 13, "k": 2}, rel=1e-3)


def test_the_other_questions():
    whole = problem()
    least = whole.noise(jobs=1)
    assert least.value.outer == pytest.approx((0.5, 0.5), rel=1e-3)
    assert (least.factors["y"].upper, least.estimate["m"]) == pytest.approx((0, 12), abs=1e-2)
    nominal = whole.nominal(jobs=1)
    assert nominal.estimate == pytest.approx({"m": 12.4, "k": 2}, rel=1e-4)
    assert nominal.rms_error == pytest.approx(np.sqrt((2.4**2 + 1.2**2) / 4**2 / 4), rel=1e-4)
    assert nominal.value.upper == pytest.approx(np.hypot(0.25, 1.6), rel=1e-2)
    assert whole.fit(jobs=1).value.upper == pytest.approx(np.hypot(2.4, 1.2), rel=1e-3)
    corners = whole.polytope(jobs=1).vertices.round(6).tolist()
    assert sorted(corners) == [[m, k] for m in RANGES["m"] for k in RANGES["k"]]
    np.testing.assert_allclose(whole.states(jobs=1)["z"].inner, np.outer(RANGES["m"], DATA["x"]), rtol=1e-3)
    assert (whole.contains([12, 2], jobs=1), whole.contains([15, 2], jobs=1)) == (True, False)


def test_a_bound_that_excludes_zero_need_not_fit_at_a_larger_factor():
    """With k = 1.5, y fits only at factors from 0.5 to 0.625. z needs 0.5 or, with a lesser bound, 1."""
    stated = {"parameters": {"k": (1.5, 1.5), "m": None}}
    assert problem(noise={"y": (0.8, 2), "z": 4}, **stated).noise(jobs=1).value.upper == pytest.approx(
        0.5, 1e-2
    )
    assert problem(noise={"y": (0.8, 2), "z": 2}, **stated).noise(jobs=1).status == "empty"


@pytest.mark.parametrize(
    "model", [["y = k*x", "z = m*x"], ["z = m*x", "y = k*x"], ["y = k*w + 2*x", "z = m*x"]]
)
def test_one_empty_part_empties_the_set(model):
    whole = problem(model, noise={"y": 0.5, "z": 1})
    for question in ("bounds", "center", "nominal", "polytope", "states", "predict"):
        assert getattr(whole, question)(jobs=1).status == "empty"
    assert whole.predict(output="y", jobs=1).status == "empty"
    assert whole.bode([0.1], output="y", jobs=1).status == "empty"
    advice = whole.diagnose(jobs=1).advice
    assert "If the bounds for z were a guess, write z = 2.51 under [noise]." in advice


def test_an_unbounded_part_leaves_the_others_their_answers():
    whole = problem(["y = k*x", "z = m*w + 12*x"])
    found = whole.bounds(jobs=1)
    assert (found.status, found.undetermined) == ("unbounded", ("m",))
    assert found["k"].inner == pytest.approx(RANGES["k"], rel=1e-3)
    assert whole.predict(output="y", jobs=1).status == "solved"


def test_nothing_is_attained_while_another_part_is_undecided():
    ask = FeasibleSet.ask

    def undecided(self, objective, control):
        return objective.known(self, control.gap) if self.names == ["m"] else ask(self, objective, control)

    with patch.object(FeasibleSet, "ask", undecided):
        whole = problem()
        ranges, band = whole.bounds(of="k^2", jobs=1), whole.predict(output="y", jobs=1)
        response, signals = whole.bode([0.1], output="y", jobs=1), whole.states(jobs=1)
        assert whole.center(jobs=1).estimate is None
        assert whole.noise(jobs=1).value.upper == np.inf
        assert whole.contains([12, 2], jobs=1) is None
    assert {each.status for each in (ranges, band, response, signals)} == {"limit"}
    assert ranges["k"].outer == pytest.approx(RANGES["k"], rel=1e-3)
    assert ranges["k"].lowest is None
    for each in (ranges["k"], ranges["k^2"], band, response.magnitude, signals["y"]):
        assert np.isfinite(each.outer).all()
        assert np.isnan(each.inner).all()


def test_output_error_parts_are_searched_as_each_is_alone():
    rng = np.random.default_rng(3)
    data = {"u": rng.uniform(-1, 1, 30)}
    for name, pole in (("y", 0.6), ("z", -0.3)):
        data[name] = lfilter([0, 1], [1, -pole], data["u"]) + rng.uniform(-0.05, 0.05, 30)

    def ranges(output):
        noise = dict.fromkeys(output, 0.05)
        return bf.models.oe(data, output=output, na=1, nb=1, stable=True, noise=noise).bounds(
            gap=0.01, jobs=1
        )

    both = ranges(["y", "z"])
    assert (both.status, both.engines) == ("solved", ("shooting",))
    for output in "yz":
        for name, alone in ranges([output]).parameters.items():
            assert both[f"{name}_{output}"].outer == pytest.approx(alone.outer, rel=1e-9)


@pytest.mark.parametrize("limit", [0, None])
@pytest.mark.parametrize("sensor", [0.5, {"thresholds": [1, 2, 3, 4], "range": [0, 9]}])
def test_a_part_may_lack_parameters_or_a_bound_to_scale(sensor, limit):
    whole = problem(["y = 2*x + 0.25", "z = m*x"], parameters=["m"], noise={"y": sensor, "z": 4})
    for question in ("bounds", "center", "nominal", "polytope", "states", "predict", "bode", "noise"):
        found = getattr(whole, question)(jobs=1, time_limit=limit)
        assert found.status == "solved" or (limit == 0 and found.status == "limit")
        assert list(getattr(found, "estimate", None) or ["m"]) == ["m"]
    assert whole.polytope(jobs=1).vertices.ravel().round(6).tolist() in ([11, 14], [14, 11])
    assert whole.noise(jobs=1).value.upper == pytest.approx(0.5, rel=1e-2)


@pytest.mark.parametrize("estimate", [None, {"m": 12.0}])
def test_a_radius_has_no_lower_bound_while_a_part_may_be_empty(estimate):
    whole, first = (
        source_of(problem()).feasible_set(),
        problem(["y = k*x"], parameters=["k"], noise={"y": 0.5}).center(jobs=1),
    )
    second = replace(first, status=Status.LIMIT, estimate=estimate, value=Value(0.0, 2.0))
    assert joined_estimate(whole, second, [first, second], 2).value.lower == 0
    second = replace(second, estimate={"m": 12.0}, value=Value(1.0, 2.0))
    assert joined_estimate(whole, second, [first, second], 2).value.lower == pytest.approx(
        np.hypot(0.25, 1), rel=1e-2
    )
