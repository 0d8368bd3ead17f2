"""Every question on every kind of model, against a planted truth; and each engine against the others."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pytest
from scipy import optimize, signal

import boundfit as bf
from boundfit.api.problem import source_of
from boundfit.estimation.questions.polytope import projection
from boundfit.search.control import Control
from tests.engines import only

ROWS, NOISE, SPIKE = 24, 0.02, 9
TRUTH = {"a": 0.6, "b": 1.5}
PRIOR = {"a": (0.1, 0.95), "b": (0.5, 3)}
TIMES = 0.25 * np.arange(ROWS)
INPUT = np.tile([1.0, 1, 0.2, 0.2, 0.2, 1.4, 0.5, 0.5], 3)
ERRORS = NOISE * np.random.default_rng(0).uniform(-0.9, 0.9, ROWS)
COARSE = {"gap": 0.1, "effort": 0.2}


@dataclass(frozen=True)
class Case:
    model: object
    true: np.ndarray  # the output without its noise
    keywords: dict = field(default_factory=dict)
    refused: tuple = ()
    truth: dict = field(default_factory=TRUTH.copy)

    def data(self, *, spiked=False):
        y = self.true + ERRORS * ("equation_error" not in self.keywords)
        y[SPIKE] += 0.5 * (spiked or "outliers" in self.keywords)
        return {"t": TIMES, "u": INPUT, "y": y}

    def problem(self, data=None):
        stated = {"parameters": PRIOR, "noise": {"y": NOISE}} | self.keywords
        return bf.Problem(self.data() if data is None else data, self.model, **stated)


def lagged(errors=0.0):
    return signal.lfilter([1], [1, -0.6], 1.5 * np.append(0, INPUT[:-1]) + errors)


def held():
    """The solution of y' = -0.6 y + 1.5 u from 0, for an input that is held between the rows."""
    decay = np.exp(-0.6 * 0.25)
    return signal.lfilter([0, 2.5 * (1 - decay)], [1, -decay], INPUT)


def stepped():
    changes = np.diff(INPUT, prepend=INPUT[0])
    return 1.5 * (1 - np.exp(-np.maximum(TIMES[:, None] - TIMES - 0.1, 0) / 0.6)) @ changes


IMPLICIT = np.array([optimize.brentq(lambda y, u=u: 1.5 * u - 0.6 * np.exp(y) - y, -9, 9) for u in INPUT])
FLOW, OUTPUT_ERROR = "y' = -a*y + b*u", "y = a*y[t-1] + b*u[t-1]"
FROM_REST = {"time": "t", "initial": {"y": 0}}
CASES = {
    "linear": Case("y = a + b*u", 0.6 + 1.5 * INPUT),
    "curve": Case("y = b*exp(-a*t)", 1.5 * np.exp(-0.6 * TIMES), refused=("bode",)),
    "implicit": Case("y = b*u - a*exp(y)", IMPLICIT, refused=("bode",)),
    "logarithm": Case("log(y) = log(b) - a*u", 1.5 * np.exp(-0.6 * INPUT), refused=("bode",)),
    "outliers": Case("y = a + b*u", 0.6 + 1.5 * INPUT, {"outliers": 1}),
    "equation error": Case(OUTPUT_ERROR, lagged(ERRORS), {"noise": {}, "equation_error": NOISE}, ("states",)),
    "output error": Case(OUTPUT_ERROR, lagged(), {"constraints": "stable(1, -a)"}),
    "output error, tied": Case(OUTPUT_ERROR, lagged(), {"constraints": "b = 2.5*a"}),
    "output error, outliers": Case(
        OUTPUT_ERROR, lagged(), {"outliers": 1, "initial": {"y": 0, "u": 0}}, ("fit",)
    ),
    "flow": Case(FLOW, held(), FROM_REST, ("fit",)),
    "flow, tied": Case(FLOW, held(), {**FROM_REST, "constraints": "b = 2.5*a"}, ("fit",)),
    "flow, outliers": Case(FLOW, held(), {**FROM_REST, "outliers": 1}, ("fit",)),
    "flow, l2": Case(
        FLOW, held(), {**FROM_REST, "noise": {"y": {"l2": 1.2 * np.linalg.norm(ERRORS)}}}, ("fit",)
    ),
    "flow, hidden": Case(["x' = -a*x + u", "y = b*x"], held(), {"time": "t", "initial": {"x": 0}}, ("fit",)),
    "process": Case(
        {"family": "process"},
        stepped(),
        {"time": "t", "parameters": {"K": (0.5, 3), "tau1": (0.1, 2), "delay": (0, 0.2), "y0": (0, 0)}},
        ("fit",),
        {"K": 1.5, "tau1": 0.6, "delay": 0.1, "y0": 0.0},
    ),
}


def distance(estimate, case):
    return np.linalg.norm([estimate[name] - value for name, value in case.truth.items()])


def holds(result, true, width):
    """Whether a band holds the true output at most rows, and is narrow enough to be of use."""
    given = ~np.isnan(result.lower)
    inside = ((result.lower <= true + 1e-12) & (true - 1e-12 <= result.upper))[given].all()
    return inside and given.sum() >= ROWS - 3 and np.median((result.upper - result.lower)[given]) < width


def bounds(case):
    (x, first), (y, second) = list(case.truth.items())[:2]
    found = case.problem().bounds(of={"sum": f"{x} + {y}"}, **COARSE)
    assert found.status == "solved"
    for name, value in {**case.truth, "sum": first + second}.items():
        assert value - 0.3 < found[name].outer[0] <= value <= found[name].outer[1] < value + 0.3
    assert [sample.row for sample in found.outliers or ()] == [SPIKE] * ("outliers" in case.keywords)
    return found


def center(case):
    found = case.problem().center(**COARSE)
    assert found.status == "solved"
    assert distance(found.estimate, case) <= found.value.upper < 0.3
    return found


def restricted_center(case):
    name, value = next(iter(case.truth.items()))
    near = case.problem().center(subject_to=f"{name} = {value}", **COARSE)
    far = case.problem().center(subject_to=f"{name} >= {value + 0.3}", within="prior", **COARSE)
    assert (near.estimate[name], far.estimate[name]) == pytest.approx((value, value + 0.3), abs=0.04)
    assert near.estimate[name] == pytest.approx(value)
    assert distance(near.estimate, case) <= near.value.upper < 0.3 <= far.value.upper < 1
    assert distance(far.estimate, case) <= far.value.upper
    return near


def fit(case):
    found = case.problem().fit(within="prior", **COARSE)
    assert found.value.lower <= found.value.upper < 2
    return found


def noise(case):
    found = case.problem().noise(**COARSE)
    assert found.status == "solved"
    assert 0.4 < found.value.lower <= found.value.upper < 1
    return found


def diagnose(case):
    data = case.data(spiked=True)
    data["y"][SPIKE + 6] += 2 * ("outliers" in case.keywords)
    assert case.problem(data).bounds(**COARSE).status == "empty"
    found = case.problem(data).diagnose(**COARSE)
    assert found.factor.lower > 1
    assert found.conflicts[0].sample.row in (SPIKE, SPIKE + ("equation_error" in case.keywords))
    return found


def nominal(case):
    found = case.problem().nominal(**COARSE)
    assert found.fit_percent["y"] == pytest.approx(
        100 * (1 - found.rms_error / case.data()["y"].std()), abs=1
    )
    assert distance(found.estimate, case) <= found.value.upper < 0.3
    return found


def contains(case):
    assert case.problem().contains(case.truth if "constraints" not in case.keywords else (0.6, 1.5)) is True
    assert case.problem().contains({name: 1.25 * value for name, value in case.truth.items()}) is False


def clean(case):
    return case.data() | {"y": case.true + ERRORS * ("equation_error" not in case.keywords)}


def predict(case):
    found = case.problem().predict(clean(case), mode="simulation", **COARSE)
    assert holds(found, case.true, 0.2)
    return found


def horizon(case):
    found = case.problem().predict(clean(case), horizon=2, **COARSE)
    assert holds(found, case.true, 0.3)
    return found


def validate(case):
    found = case.problem().validate(case.truth, clean(case), horizon=2)
    assert found.consistent
    assert found.max_error < 2.5 * NOISE
    assert 0.7 < 0.99 * found.factor.upper < found.factor.lower <= found.factor.upper < 1
    return found


def states(case):
    found = case.problem().states(**COARSE)
    assert holds(found["y"], case.true, 0.1)
    return found


def bode(case):
    found = case.problem().bode([0.0], **COARSE)
    gain = {"y = a + b*u": 1.5, OUTPUT_ERROR: 3.75}.get(str(case.model), 1.5 if "K" in case.truth else 2.5)
    assert 0.9 * gain < found.magnitude.lower[0] <= gain <= found.magnitude.upper[0] < 1.1 * gain
    return found


def polytope(case):
    found = case.problem().polytope(**COARSE)
    assert (found.A @ [*case.truth.values()] <= found.b + 1e-12).all()
    assert len(found.b) >= 2
    return found


def picture(case):
    (x, first), (y, second) = list(case.truth.items())[:2]
    boxes = projection(source_of(case.problem()).feasible_set(), x, y, Control(effort=0.2)).boxes
    assert ((boxes[:, ::2] <= (first, second)) & ((first, second) <= boxes[:, 1::2])).all(axis=1).any()
    assert np.ptp(boxes[:, :2]) < 0.3


def tracker(case):
    data = case.data(spiked=True)
    data["y"][SPIKE + 6] += 2 * ("outliers" in case.keywords)
    tracked = case.problem({name: values[:8] for name, values in data.items()}).tracker(**COARSE)
    update = tracked.update({name: values[8:] for name, values in data.items()})
    assert update.contradictions == (SPIKE - 8 + 6 * ("outliers" in case.keywords),)
    found = tracked.bounds()
    for name, value in case.truth.items():
        assert value - 0.3 < found[name].outer[0] <= value <= found[name].outer[1] < value + 0.3
    return found


QUESTIONS = (
    *(bounds, center, restricted_center, fit, noise, diagnose, nominal, contains, predict, horizon),
    *(validate, states, bode, polytope, picture, tracker),
)


@pytest.mark.parametrize("question", QUESTIONS, ids=lambda question: question.__name__)
@pytest.mark.parametrize("kind", CASES)
def test_every_question_on_every_kind_of_model(kind, question):
    case = CASES[kind]
    if question.__name__ in case.refused:
        with pytest.raises(bf.InputError):
            question(case)
    elif (result := question(case)) is not None:
        assert result.engines


@cache
def answers(kind, engines):
    """The proved and the attained ends of everything that the engines are asked."""
    case = CASES[kind]
    with only(*engines):
        problem = case.problem()
        found, band = problem.bounds(of="a*b", **COARSE), problem.predict(mode="simulation", **COARSE)
        tube, values = problem.states(**COARSE), [problem.center(**COARSE), problem.noise(**COARSE)]
    assert set(found.engines) == set(engines) - {"windows"}
    ranges = [*found.parameters.values(), *found.functions.values(), band, tube["y"]]
    outer, inner = (np.column_stack([getattr(each, end) for each in ranges]) for end in ("outer", "inner"))
    return outer, inner, np.array([(each.value.lower, each.value.upper) for each in values])


@pytest.mark.parametrize(
    ("kind", "engines"),
    [
        *((kind, ("shooting",)) for kind in ("linear", "curve", "implicit", "outliers")),
        *((kind, ("shooting",)) for kind in CASES if kind.startswith("output error")),
        ("outliers", ("lifted program", "paving", "windows")),
        ("implicit", ("lifted program", "paving", "windows")),
    ],
)
def test_what_one_engine_attains_lies_in_what_another_proves(kind, engines):
    one, other = answers(kind, engines), answers(kind, ("lifted program", "windows"))
    for (outer, _, values), (_, inner, others) in ((one, other), (other, one)):
        assert np.isfinite(inner).sum() > ROWS
        assert not (inner[0] < outer[0] - 1e-7).any()
        assert not (inner[1] > outer[1] + 1e-7).any()
        assert (values[:, 0] <= others[:, 1] * (1 + 1e-6)).all()
