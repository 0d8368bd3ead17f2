from fractions import Fraction

import numpy as np
import pytest

import boundfit as bf
from boundfit.estimation.formulate.program.game import game_problem, plain_program
from boundfit.estimation.formulate.program.programs import center_problem, fit_problem, formulate
from boundfit.estimation.sets.lifted.points import _with_inlier
from boundfit.expr.limits import MAX_NESTING
from boundfit.search.control import Control

ARX = "y[t] = a*y[t-1] + b*u[t-1]"
PRIOR = {"a": (-1, 1), "b": (0, 2)}
TRUTH = [0.5, 1.2]


def simulate(seed=0, samples=30):
    rng = np.random.default_rng(seed)
    u, y = rng.uniform(-1, 1, samples), np.full(samples, 0.3)
    for t in range(1, samples):
        y[t] = TRUTH[0] * y[t - 1] + TRUTH[1] * u[t - 1]
    return u, y, rng.uniform(-1, 1, samples)


def assemble(data, model=ARX, *, scaled=False, **keys):
    problem = bf.Problem(data, model, **{"parameters": PRIOR, **keys})
    return formulate(problem._statement, Control(), scaled=scaled, centred=False).assembly


def point_of(assembly, shared, signals):
    """The point with these values. Every variable must get one."""
    point = np.full(assembly.program.size, np.nan)
    point[: len(shared)] = shared
    for name, variables in assembly.local.items():
        used = variables >= 0
        point[variables[used]] = np.broadcast_to(signals[name], used.shape)[used]
    assert not np.isnan(point).any()
    return point


@pytest.mark.parametrize(
    ("form", "noise"),
    [
        (0.1, lambda y, unit: 0.1 * unit),
        ([-0.1, 0.3], lambda y, unit: 0.1 + 0.2 * unit),
        ({"absolute": 0.01, "relative": 0.1}, lambda y, unit: (0.01 + 0.1 * abs(y)) * unit / 1.1),
        ({"column": "eps"}, lambda y, unit: np.linspace(0, 0.2, len(y)) * unit),
        ({"l2": 0.3}, lambda y, unit: 0.3 * unit / np.linalg.norm(unit)),
    ],
)
def test_the_truth_is_feasible_until_its_noise_breaks_the_bound(form, noise, satisfies):
    u, y, unit = simulate()
    for factor, expected in ((1, True), (1.5, False)):
        data = {"u": u, "y": y + factor * noise(y, unit), "eps": np.linspace(0, 0.2, len(y))}
        assembly = assemble(data, noise={"y": form})
        assert satisfies(assembly.program, point_of(assembly, TRUTH, {"y": y})) == expected
    assert not satisfies(assembly.program, point_of(assembly, [0.51, 1.2], {"y": y}))


@pytest.mark.parametrize("form", [0.1, [0, 0.1], {"relative": 0.1}, {"column": "eps"}, {"l2": 0.1}])
@pytest.mark.parametrize("scaled", [False, True])
def test_equation_error_in_each_form(form, scaled, satisfies):
    data = {"x": [0.0, 1.0], "y": [0.0, 1.0], "eps": [0.1, 0.1]}
    assembly = assemble(data, "y = k*x", parameters={"k": None}, equation_error=form, scaled=scaled)
    assert bool(assembly.local) == (scaled or form == {"l2": 0.1})
    factor = [2.0] if scaled else []
    for unit, expected in ((0.099, True), (0.101, False)):
        point = point_of(assembly, [1 - unit * np.prod(factor), *factor], {"error of equation 0": [0, unit]})
        assert satisfies(assembly.program, point) == expected


def test_boxes_enclose_the_written_decimals_tightly():
    recorded = np.random.default_rng(1).normal(size=50) * 10.0 ** np.arange(-25, 25)
    program = assemble(
        {"y": recorded}, "y = c", parameters={"c": (0.1, 0.3)}, noise={"y": [-0.3, 0.7]}
    ).program
    lows = [Fraction("0.1"), *(Fraction(value) - Fraction("0.7") for value in recorded)]
    highs = [Fraction("0.3"), *(Fraction(value) + Fraction("0.3") for value in recorded)]
    for lo, hi, low, high in zip(program.box.lo, program.box.hi, lows, highs, strict=True):
        assert Fraction(lo) <= low <= high <= Fraction(hi)
        assert (lo, hi) == pytest.approx((float(low), float(high)), rel=1e-14)


def test_a_quantiser_gives_cells():
    noise = {"y": {"thresholds": [1, 2], "range": [-5, None]}}
    box = assemble({"y": [2, 0, 1]}, "y = c", parameters=["c"], noise=noise).program.box
    assert (box.lo[1:].tolist(), box.hi[1:].tolist()) == ([2, -5, 1], [np.inf, 1, 2])


def test_variables_exist_only_where_needed_and_follow_time():
    u, y, _ = simulate(samples=5)
    data = {"u": u, "y": y, "zero": np.zeros(5)}
    both = assemble(data, noise={"u": 0.1, "y": 0.1})
    assert both.local["y"].tolist() == [2, 4, 6, 8, 10]
    assert both.local["u"].tolist() == [3, 5, 7, 9, -1]
    for sharp in (0, [0.1, 0.1], {"column": "zero"}, {"l2": 0}, {"absolute": 0}):
        assert assemble(data, noise={"u": sharp}, equation_error=0.1).program.size == 2


def test_a_sharp_bound_is_an_offset(satisfies):
    u, y, _ = simulate()
    assert satisfies(assemble({"u": u + 0.1, "y": y}, noise={"u": [0.1, 0.1]}).program, TRUTH)


def test_no_lag_crosses_experiments_or_gaps(satisfies):
    (u1, y1, _), (u2, y2, _) = simulate(1, 10), simulate(2, 8)
    y1[4], u2[0] = np.nan, np.nan
    problem = bf.Problem([{"u": u1, "y": y1}, {"u": u2, "y": y2}], ARX, parameters=PRIOR)
    program = formulate(problem._statement, Control()).program
    assert len(program.constraints[0].batch) == 9 + 7 - 3
    assert satisfies(program, TRUTH)
    assert any("dropped 3 of the 16" in note for note in problem.notes)


def test_a_missing_bound_drops_its_sample():
    data = {"y": [1.0, 2.0, 3.0], "eps": [1.0, np.nan, 1.0]}
    for keys in ({"noise": {"y": {"column": "eps"}}}, {"equation_error": {"column": "eps"}}):
        assert len(assemble(data, "y = c", parameters=["c"], **keys).program.constraints[0].batch) == 2


def test_an_equation_may_look_ahead(satisfies):
    u, y, _ = simulate()
    program = assemble({"u": u, "y": y}, "y[t+1] = a*y[t] + b*u").program
    assert len(program.constraints[0].batch) == len(y) - 1
    assert satisfies(program, TRUTH)


def test_unmeasured_signals_and_several_equations(satisfies):
    u, x, _ = simulate()
    model = ["x[t] = a*x[t-1] + b*u[t-1]", "y = x^3"]
    for limit, expected in ((5, True), (0.5, False)):
        assembly = assemble({"u": u, "y": x**3}, model, unmeasured={"x": (-limit, limit)})
        assert satisfies(assembly.program, point_of(assembly, TRUTH, {"x": x})) == expected


def test_a_constraint_on_noise_holds_at_every_sample(satisfies):
    u, y, _ = simulate()
    keys = {"noise": {"u": 1, "y": np.inf}, "constraints": "noise(u[t])^2 + 2*noise(y[t-1]) <= 0.1"}
    for last, expected in ((0.04, True), (0.06, False), (-7, True)):
        assembly = assemble({"u": u + 0.1, "y": y + last * (np.arange(30) == 28)}, **keys)
        assert satisfies(assembly.program, point_of(assembly, TRUTH, {"u": u, "y": y})) == expected


def test_data_that_break_a_constraint_leave_no_point(satisfies):
    u, y, _ = simulate()
    assert len(assemble({"u": u, "y": y}, constraints="u <= 1").program.constraints) == 1
    assert not satisfies(assemble({"u": u, "y": y}, constraints="u <= 0").program, TRUTH)


@pytest.mark.parametrize("form", [0.1, 0, {"l2": 0.1}])
def test_an_outlier_frees_its_sample_but_not_the_model(form, satisfies):
    u, y, _ = simulate()
    keys = {"noise": {"y": form}, "outliers": 1, "constraints": "-0.1 <= noise(y) - noise(y[t-1]) <= 0.1"}
    assembly = assemble({"u": u, "y": y + 5 * (np.arange(30) == 7)}, **keys)
    slack = {name: -5.0 * (np.arange(30) == 7) for name in assembly.local if name != "y"}
    point, program = point_of(assembly, TRUTH, {"y": y, **slack}), assembly.program
    assert (program.outliers.budget, program.outliers.count) == (1, 30)
    assert satisfies(program, point, excluded=[7])
    assert satisfies(_with_inlier(program, 8), point, excluded=[7])
    assert not satisfies(_with_inlier(program, 7), point, excluded=[7])
    assert not satisfies(program, point, excluded=[8])
    assert program.constraints[0].groups is None


@pytest.mark.parametrize("error", [0.1, 0])
def test_an_outlier_lifts_its_equation_error(error, satisfies):
    program = assemble({"y": [1, 1, 9]}, "y = c", parameters=["c"], equation_error=error, outliers=1).program
    assert satisfies(program, [1.0], excluded=[2])
    assert not satisfies(program, [1.0], excluded=[1])
    assert not satisfies(_with_inlier(program, 2), [1.0], excluded=[2])


def test_the_noise_factor_scales_bounds_and_may_be_zero_with_outliers(satisfies):
    u, y, unit = simulate()
    assembly = assemble({"u": u, "y": y + 0.3 * unit}, noise={"y": 0.1}, scaled=True)
    assert satisfies(assembly.program, point_of(assembly, [*TRUTH, 3], {"y:unit": 0.1 * unit}))
    assert not satisfies(assembly.program, point_of(assembly, [*TRUTH, 2], {"y:unit": 0.15 * unit}))
    spike = 5.0 * (np.arange(30) == 7)
    assembly = assemble({"u": u, "y": y + spike}, noise={"y": 0.1}, outliers=1, scaled=True)
    point = point_of(assembly, [*TRUTH, 0], {"y:unit": 0, "y:outlier": spike})
    assert satisfies(assembly.program, point, excluded=[7])
    assert not satisfies(assembly.program, point)


def test_the_noise_factor_needs_a_bound_and_leaves_cells_alone():
    problem = bf.Problem({"y": [0, 1]}, "y = c", parameters=["c"], noise={"y": {"thresholds": [1]}})
    with pytest.raises(bf.InputError, match="no error bound to scale"):
        problem.noise()


def test_functions_of_exact_data_make_no_variables(satisfies):
    x = np.array([0.0, 1.0, 4.0, 9.0])
    program = assemble({"x": x, "y": 0.5 * x**0.5 + 1.2 / (1 + x)}, "y = a*sqrt(x) + b/(1 + x)").program
    assert program.size == 2
    assert satisfies(program, TRUTH)


def test_functions_of_noisy_signals_are_defined_once_a_sample(satisfies):
    u, _, unit = simulate()
    y = 0.5 * abs(u - 0.2) + 1.2 * np.roll(abs(u - 0.2), 2)
    assembly = assemble(
        {"u": u + 0.1 * unit, "y": y}, "y = a*abs(u - 0.2) + b*abs(u[t-2] - 0.2)", noise={"u": 0.1}
    )
    point = point_of(assembly, TRUTH, {"u": u, "value#1": u - 0.2, "abs#2": abs(u - 0.2)})
    assert satisfies(assembly.program, point)
    defined = [c.defines.variables for c in assembly.program.constraints[1:]]
    expected = [assembly.local["value#1"], *[assembly.local["abs#2"]] * 3]
    assert np.array_equal(defined, expected)


def test_a_function_of_an_outlier_has_no_box_from_the_record():
    assembly = assemble({"u": [1, 2], "y": [1, 2]}, "y = a*abs(u)", noise={"u": 0.1}, outliers=1)
    box = assembly.program.box[assembly.local["abs#1"]]
    assert (box.lo.tolist(), box.hi.tolist()) == ([0, 0], [np.inf, np.inf])


def test_a_constraint_keeps_a_denominator_from_zero():
    data, model = {"x": [1.0, 2.0, 3.0], "y": [0.0, 0.0, 0.0]}, "y = b/(1 + a*x)"
    assert not assemble(data, model, parameters={"a": (-1, 1), "b": (0, 2)}).program.box.finite.all()
    assert assemble(data, model, constraints="2*a*x >= -1.8").program.box.finite.all()
    silent = assemble(data, model, constraints="a*x[t-1] + 0*x >= -0.9")  # says nothing of the last sample
    assert not silent.program.box.finite.all()


def test_undefined_data_is_refused_with_its_place():
    for model, cause in (("y = a/x", "is zero at"), ("y = a*sqrt(x - 1)", "is negative at")):
        with pytest.raises(bf.InputError, match=cause):
            assemble({"x": [1.0, 0.0], "y": [1.0, 1.0]}, model)


def test_a_zero_in_the_data_is_named_before_a_doubtful_denominator():
    with pytest.raises(bf.InputError, match="is zero at"):
        assemble({"x": [1.0, 0.0], "y": [1.0, 1.0]}, "y = b/a + 1/x", constraints="b <= -1")


def test_the_centre_problem(satisfies):
    u, y, unit = simulate()
    keys = {"parameters": PRIOR, "noise": {"y": {"l2": 1}}, "constraints": "a <= b", "outliers": 1}
    statement = bf.Problem({"u": u, "y": y + 0.1 * unit}, ARX, **keys)._statement
    sizes = {}
    for within in ("feasible", "prior", "anywhere"):
        problem = center_problem(statement, Control(), norm=2, within=within)
        sizes[within] = problem.outer.size, len(problem.outer.constraints), problem.outer.box.finite.all()
        assert np.array_equal(problem.inner.box.hi[:2], problem.outer.box.hi[:2])
        point = np.r_[0.1, 0.2, TRUTH, y]
        assert satisfies(problem.inner, point)
        assert [batch.evaluate(point)[0] for batch in problem.objective] == pytest.approx([0.4, 1.0])
    assert sizes == {"feasible": (32, 2, True), "prior": (2, 1, True), "anywhere": (2, 0, False)}


def test_the_fit_problem_has_the_recorded_left_side(satisfies):
    u, y, unit = simulate()
    recorded = y + 0.1 * unit
    keys = {"noise": {"y": 0.1}, "equation_error": 0.5, "constraints": ["a <= b", "y <= 9"]}
    statement = bf.Problem({"u": u, "y": recorded}, ARX, parameters=PRIOR, **keys)._statement
    problem = fit_problem(statement, Control(), norm=1, within="prior")
    assert [len(part.constraints) for part in (problem.outer, problem.inner)] == [1, 1]
    point = np.r_[0.3, 0.7, y]
    assert satisfies(problem.inner, point)
    assert problem.objective[0].evaluate(point) == pytest.approx(recorded[1:] - 0.3 * y[:-1] - 0.7 * u[:-1])


def test_a_root_confines_whoever_chooses_its_argument(satisfies):
    game = bf.MinMaxProblem("sqrt(x) + sqrt(y)", minimize={"x": (-1, 4)}, maximize={"y": (-1, 9)})._game
    problem = game_problem(game, Control())
    assert satisfies(problem.outer, [0.5])
    assert not satisfies(problem.outer, [-0.5])
    assert satisfies(problem.inner, [4, 9, 2, 3])
    assert [each.batch.variables.tolist() for each in problem.inner.constraints if each.defines is None] == [
        [[1]]
    ]


def test_plain_minimisation_has_its_auxiliaries_in_one_program(satisfies):
    program, (objective,) = plain_program(
        bf.MinMaxProblem("3*abs(x)", minimize={"x": (-2, 1)})._game, Control()
    )
    assert satisfies(program, [-2, 2])
    assert objective.evaluate(np.array([-2.0, 2.0])) == [6]


@pytest.mark.parametrize(
    ("opening", "closing"), [("2 - -1*-abs(", ")^-0.5/2"), ("2 - -1*-(", ")^1/2"), ("1 + a*(", ")")]
)
def test_the_deepest_allowed_nesting_fits_the_stack(opening, closing):
    deep = opening * (MAX_NESTING - 1) + "u[t+1]" + closing * (MAX_NESTING - 1)
    data = {"u": [40.0, 50.0], "y": [1.0, 2.0]}
    assert len(assemble(data, f"y = b*abs({deep})", equation_error=1).program.constraints[0].batch) == 1
