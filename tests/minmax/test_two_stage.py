"""The two-stage method against closed forms and brute force."""

import math
import pickle
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from fractions import Fraction
from itertools import product

import numpy as np
import pytest

import boundfit as bf
from boundfit.errors import TooLargeError
from boundfit.estimation.formulate.program.programs import fit_problem
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.minmax.two_stage.first_stage import bound_sum
from boundfit.minmax.two_stage.method import two_stage
from boundfit.search.control import Control
from boundfit.solvers.sdp import clique
from boundfit.solvers.sdp.problem import SdpResult, SdpStatus

NORMS = [1, 2, 3, 4, math.inf]
TWO_STAGE = {"method": "two-stage", "jobs": 1}


def solve(objective, minimize, order=2, **sets):
    return bf.MinMaxProblem(objective, minimize=minimize, **sets).solve(order=order, **TWO_STAGE)


def assert_bounds(result, worst, slack):
    """`worst` maps rows of decisions to their worst case. It lies below the polynomial on the whole box."""
    polynomial, names = result.value_polynomial, list(result.estimate)
    grid = np.array(list(product(*(np.linspace(*polynomial.box[name], 15) for name in names))))
    values = polynomial(dict(zip(names, grid.T, strict=True)))
    assert (values >= worst(grid) ** polynomial.power - 1e-12 * np.abs(values)).all()
    reached = worst(np.array([list(result.estimate.values())]))[0]
    assert result.value.lower <= reached + 1e-9 * abs(reached)
    assert reached <= result.value.upper <= reached + slack * abs(reached)
    assert result.value.upper**polynomial.power == pytest.approx(polynomial(result.estimate), rel=1e-9)


def record(samples, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.uniform(-1, 1, samples)
    return {"u": u + rng.uniform(-0.05, 0.05, samples), "y": 0.1 + 0.8 * u + rng.uniform(-0.1, 0.1, samples)}


def line(data, noise, model="y = a + b*u", **more):
    return bf.Problem(data, model, parameters={"a": (-0.5, 0.5), "b": (0, 1.5)}, noise=noise, **more)


@pytest.mark.parametrize("solver", ["clique", "clarabel"])
def test_polynomial_worst_case_is_recovered(solver):
    problem = bf.MinMaxProblem("2*y*x^2 - y^2 - x", minimize={"x": (-1, 1)}, maximize={"y": (-1, 1)})
    result = problem.solve(order=[1, 2], sdp_solver=solver, **TWO_STAGE)
    assert (result.status, result.value_polynomial.order) == ("solved", 2)
    assert result.estimate["x"] == pytest.approx(0.25 ** (1 / 3), abs=1e-2)
    assert_bounds(result, lambda x: x[:, 0] ** 4 - x[:, 0], 1e-4)


def test_higher_orders_close_in_on_a_kink_and_never_claim_solved():
    game = {"objective": "x*y + 1", "minimize": {"x": (-1, 1)}, "maximize": {"y": (-1, 1)}}
    results = [solve(order=order, **game) for order in (1, 2, 5)]
    for result in results:
        assert result.status == "limit"
        assert_bounds(result, lambda x: np.abs(x[:, 0]) + 1, 0.3)
    assert results[0].value.upper > results[1].value.upper > results[2].value.upper


def test_inner_set_that_moves_with_the_decision():
    sets = {"maximize": {"y": (-2, 2)}, "inner_constraints": ["x^2 + y^2 <= 1.5"]}
    result = solve("y + 2*x^2 + x", {"x": (-1, 1)}, 3, **sets)
    assert_bounds(result, lambda x: np.sqrt(1.5 - x[:, 0] ** 2) + 2 * x[:, 0] ** 2 + x[:, 0], 1e-2)


def test_inner_set_may_be_empty_outside_the_outer_set_only():
    sets = {"maximize": {"y": (-2, 2)}, "inner_constraints": ["a^2 + b^2 + y^2 <= 1.1"]}
    box = {"a": (-1, 1), "b": (-1, 1)}
    result = solve("y^2 + a", box, constraints=["a^2 + b^2 <= 1"], **sets)
    assert -0.9 - 1e-6 <= result.value.upper < -0.6
    result = solve("y^2 + a", box, **sets)
    assert result.status == "empty"
    assert result.empty_at["a"] ** 2 + result.empty_at["b"] ** 2 > 1.1


def test_plain_minimisation_lists_both_minimisers():
    result = solve("(x^2 - 1)^2 + 0.1*(x - y)^2 + 1", {"x": None, "y": (-2, 2)}, 1)
    assert result.status == "solved"
    assert result.value.lower <= 1 <= result.value.upper
    assert sorted(point["y"] for point in result.minimizers) == pytest.approx([-1, 1], abs=1e-2)


@pytest.mark.parametrize(("unit", "offset"), [(1e-9, 0), (1e9, 0), (1, 1e9)])
def test_units_and_offsets(unit, offset):
    box = (offset - unit, offset + unit)
    problem = bf.Problem({"y": [offset]}, "y = a", parameters={"a": box}, noise={"y": 2 * unit})
    result = problem.center(order=2, **TWO_STAGE)
    assert unit <= result.value.upper <= 1.25 * unit
    for at in map(Fraction, np.linspace(*box, 21)):
        value = result.value_polynomial.polynomial.substitute({Symbol("a"): at}).constant_term
        assert value >= max(at - Fraction(box[0]), Fraction(box[1]) - at) ** 2


@pytest.mark.parametrize("within", ["feasible", "anywhere"])
@pytest.mark.parametrize("norm", NORMS)
def test_centre_of_a_parallelogram(norm, within):
    corners = np.array([[1, 0], [1, 2], [-1, 2], [-1, 4]])
    problem = bf.Problem({"u": [0, 1], "y": [0, 2]}, "y = a + b*u", parameters=["a", "b"], noise={"y": 1})
    result = problem.center(norm=norm, within=within, order=2, **TWO_STAGE)
    assert_bounds(result, lambda x: np.linalg.norm(x[:, None] - corners, norm, axis=2).max(axis=1), 0.3)
    assert result.value.lower == pytest.approx(np.linalg.norm([1, 2], norm), rel=1e-3)


def test_centre_of_two_pieces_lies_in_one():
    problem = bf.Problem({"y": [1.0]}, "y = a^2", parameters={"a": (-2, 2)}, noise={"y": 0.19})
    result = problem.center(order=2, **TWO_STAGE)
    assert abs(result.estimate["a"]) == pytest.approx(0.9, abs=1e-4)
    assert_bounds(result, lambda x: np.abs(x[:, 0]) + 1.19**0.5, 0.1)


@pytest.mark.parametrize("norm", NORMS)
def test_fit_with_noise_of_its_own_in_each_sample(norm):
    data = record(20)

    def worst(x):
        errors = np.abs(data["y"] - x[:, :1] - x[:, 1:] * data["u"]) + 0.05 * np.abs(x[:, 1:])
        return np.linalg.norm(errors, norm, axis=1)

    assert_bounds(line(data, {"u": 0.05, "y": 0.15}).fit(norm=norm, order=2, **TWO_STAGE), worst, 0.25)


@pytest.mark.parametrize("norm", NORMS)
def test_fit_with_noise_shared_between_samples(norm):
    data = record(4)
    inputs = data["u"] + 0.05 * np.array(list(product([-1, 1], repeat=4)))

    def worst(x):
        errors = data["y"][1:] - x[:, :1, None] * inputs[:, :-1] - x[:, 1:, None] * inputs[:, 1:]
        return np.linalg.norm(errors, norm, axis=2).max(axis=1)

    near = ["-0.1 <= a", "a <= 0.1", "0.7 <= b", "b <= 0.9"]
    problem = line(data, {"u": 0.05, "y": 0.25}, "y[t] = a*u[t-1] + b*u[t]", constraints=near)
    assert_bounds(problem.fit(norm=norm, order=2, **TWO_STAGE), worst, 0.2)


def test_fit_with_a_bound_on_the_energy_of_the_noise():
    data = record(8)

    def worst(x):
        return np.linalg.norm(data["y"] - x[:, :1] - x[:, 1:] * data["u"], axis=1) + 0.1 * np.abs(x[:, 1])

    assert_bounds(line(data, {"u": {"l2": 0.1}, "y": 0.12}).fit(order=2, **TWO_STAGE), worst, 0.2)


def test_fit_anywhere_finds_its_own_box():
    data = record(10)
    result = line(data, {"y": 0.2}).fit(within="anywhere", order=1, **TWO_STAGE)
    assert list(result.estimate.values()) == pytest.approx(
        np.polyfit(data["u"], data["y"], 1)[::-1], abs=1e-3
    )


def test_fixed_parameter_is_no_variable_of_the_polynomial():
    problem = bf.Problem(record(5), "y = a + b*u", parameters={"a": (0.1, 0.1), "b": None}, noise={"y": 0.2})
    assert problem.center(order=2, **TWO_STAGE).value_polynomial.polynomial.symbols == [Symbol("b")]


def test_empty_and_unbounded_sets():
    assert line(record(20), {"y": 1e-3}).center(**TWO_STAGE).status == "empty"
    flat = bf.Problem({"y": [1.0]}, "y = a + b", parameters=["a", "b"], noise={"y": 0.1})
    assert flat.center(**TWO_STAGE).status == "unbounded"
    with pytest.raises(bf.InputError, match="no bound on y"):
        solve("x*y - y^2", {"x": (0, 1)}, maximize={"y": None})


def test_refusals():
    with pytest.raises(bf.InputError, match='`method="auto"`'):
        line(record(5), {"y": 0.2}, outliers=1).center(**TWO_STAGE)
    with pytest.raises(TooLargeError, match=r"GB.*lower `order`"):
        line(record(5), {"y": 0.2}).center(order=20, **TWO_STAGE)


def fit(control, noise=None, norm=2, model="y = a + b*u", samples=20):
    statement = line(record(samples), noise or {"u": 0.05, "y": 0.15}, model)._statement
    return two_stage(fit_problem(statement, control, norm=norm, within="feasible"), control, orders=[2])


class LosesEveryOtherPart(ThreadPoolExecutor):
    submitted = 0

    def submit(self, *task):
        part = any(getattr(each, "func", None) is bound_sum for each in task)
        self.submitted += part
        if not part or self.submitted % 2:
            return super().submit(*task)
        lost = Future()
        lost.set_exception(BrokenExecutor())
        return lost


class Pickling(Executor):
    """Stands in for another process."""

    def submit(self, *task):
        call, *arguments = pickle.loads(pickle.dumps(task))
        future = Future()
        future.set_result(call(*arguments))
        return future


def test_threads_and_executors_give_the_same_polynomial():
    alone = fit(Control()).polynomial
    assert fit(Control(jobs=3)).polynomial == alone
    with LosesEveryOtherPart(2) as executor, pytest.warns(RuntimeWarning, match="BrokenExecutor"):
        assert fit(Control(executor=executor)).polynomial == alone
    assert executor.submitted == 3
    with Pickling() as executor:
        assert fit(Control(executor=executor)).polynomial == alone


@pytest.mark.parametrize("stage", ["outer box", "first stage, order 2", "second stage, order 2"])
@pytest.mark.parametrize("norm", [2, math.inf])
def test_stopping_at_any_stage_leaves_valid_bounds(stage, norm):
    control = Control(progress=lambda progress: progress.stage == stage and control.stop.set())
    optimum, data = fit(control, norm=norm).optimum, record(20)
    assert optimum.status == "limit"
    assert optimum.incumbent is not None or (stage == "outer box" and optimum.upper == math.inf)
    if optimum.incumbent is not None:
        a, b = optimum.incumbent.point[:2]
        assert optimum.upper >= np.linalg.norm(np.abs(data["y"] - a - b * data["u"]) + 0.05 * b, norm)


def test_wrong_optimal_answers_cost_tightness_only(monkeypatch):
    def lie(problem, **_):
        rng = np.random.default_rng(0)
        return SdpResult(SdpStatus.OPTIMAL, *(rng.normal(size=n) for n in problem.matrix.shape[::-1]))

    monkeypatch.setattr(clique, "solve_clique", lie)
    result = solve("2*y*x^2 - y^2 - x", {"x": (-1, 1)}, maximize={"y": (-1, 1)})
    assert result.value.lower <= -0.75 * 0.25 ** (1 / 3)
    assert_bounds(result, lambda x: x[:, 0] ** 4 - x[:, 0], 20)


def monomial(variables):
    return math.prod((Polynomial.variable(str(v)) for v in variables), start=Polynomial.of(1))


def exact_row(rows, row):
    terms = zip(rows.coefficients[row].tolist(), rows.exponents, strict=True)
    return sum(value * monomial(np.repeat(rows.variables[row], powers)) for value, powers in terms)


def combination(values, words, variables):
    return sum(
        value * monomial(variables[list(word)]) for value, word in zip(values.tolist(), words, strict=True)
    )


@pytest.mark.parametrize("stop_at", ["", "first stage, order 2"])
@pytest.mark.parametrize("norm", [2, math.inf])
def test_certificates_hold_in_exact_arithmetic(norm, stop_at):
    control = Control(progress=lambda progress: progress.stage == stop_at and control.stop.set())
    proof = fit(control, {"u": 0.05, "y": 0.2}, norm, "y[t] = a*u[t-1] + b*u[t]", samples=4).proof
    covered = 0
    for certificate in proof.certificates:
        rest = combination(certificate.polynomial, proof.words, np.arange(2))
        for multiplier, factors in certificate.squares:
            for row, (variables, factor) in enumerate(zip(multiplier.variables, factors, strict=True)):
                square = sum(combination(column, multiplier.basis, variables) ** 2 for column in factor.T)
                rest -= exact_row(multiplier.condition.rows, row) * square
        losses = [exact_row(loss.rows, row) for loss in certificate.losses for row in range(len(loss.rows))]
        covered += len(losses)
        for loss in losses if norm == math.inf else [sum(losses)]:
            terms = dict((rest - loss).terms)
            assert terms.pop((), 0) - sum(map(abs, terms.values())) >= -certificate.slack
    assert covered == (6 if norm == math.inf else 3)
