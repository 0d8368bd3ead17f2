"""Collinear columns, large offsets and odd units, against linear programs in well-chosen variables."""

from fractions import Fraction
from math import inf

import numpy as np
import pytest
from scipy.optimize import linprog

import boundfit as bf
from tests.properties.records import FIRST_ORDER, outer, record, same_ranges

ARX = "y[t] = a*y[t-1] + b*u[t-1] + c"


def least_bound(columns, target):
    """The Chebyshev fit's error."""
    matrix, ones = np.column_stack(columns), np.ones((len(target), 1))
    rows = np.block([[matrix, -ones], [-matrix, -ones]])
    return linprog(np.eye(len(columns) + 1)[-1], rows, np.append(target, -target), bounds=(None, None)).fun


def first_range(columns, target, bound):
    matrix, sides = np.column_stack(columns), np.append(target + bound, bound - target)
    cost = np.eye(len(columns))[0]
    return [
        s * linprog(s * cost, np.vstack([matrix, -matrix]), sides, bounds=(None, None)).fun for s in (1, -1)
    ]


def largest_residual(point, columns, target):
    """In exact arithmetic."""
    values = list(map(Fraction, point.values()))
    rows = zip(*columns, strict=True)
    fits = (sum(value * Fraction(entry) for value, entry in zip(values, row, strict=True)) for row in rows)
    return max(abs(fit - Fraction(each)) for fit, each in zip(fits, target, strict=True))


def step_test(level):
    random = np.random.default_rng(3)
    y = np.round(60 - 40 * 0.88 ** np.arange(40) + random.uniform(-0.2, 0.2, 40), 2)
    return {"u": np.full(40, level), "y": y}, [y[:-1], np.full(39, level), np.ones(39)], y[1:]


def clock(start, step):
    random = np.random.default_rng(5)
    x = start + step * np.arange(25)
    return x, np.round(3 + 7 * (x - start) / step + random.uniform(-0.05, 0.05, 25), 3)


@pytest.mark.parametrize("level", [35.0, 0.3])
def test_a_constant_input_beside_an_offset(level):
    data, columns, target = step_test(level)
    least = least_bound(columns[::2], target)

    def problem(bound):
        return bf.Problem(data, ARX, parameters=["a", "b", "c"], equation_error=bound)

    noise = problem(1).noise()
    assert noise.status == "solved"
    assert noise.value.lower <= least * (1 + 1e-7)
    assert largest_residual(noise.estimate, columns, target) <= noise.value.upper * (1 + 1e-8)
    assert problem(0.9 * least).bounds().status == "empty"
    bounds = problem(2 * least).bounds(of={"input": f"{Fraction(level)}*b + c"})
    assert (bounds.status, set(bounds.undetermined)) == ("unbounded", {"b", "c"})
    assert bounds["a"].outer == pytest.approx(first_range(columns[::2], target, 2 * least), rel=1e-6)
    assert bounds["input"].outer == pytest.approx(first_range(columns[::-2], target, 2 * least), rel=1e-3)


def test_a_constant_input_with_a_noisy_output():
    data, *_ = step_test(35.0)
    found = bf.Problem(data, ARX, parameters=["a", "b", "c"], noise={"y": 0.3}).bounds()
    merged = bf.Problem(data, "y[t] = a*y[t-1] + c", parameters=["a", "c"], noise={"y": 0.3}).bounds()
    assert found.status == "unbounded"
    assert same_ranges(outer(found)[:1], outer(merged)[:1])


def test_a_ramp_that_only_rounding_tells_from_its_own_lag():
    data, _, target = step_test(1.0)
    u = data["u"] = 0.1 * np.arange(40)
    problem = bf.Problem(data, f"{ARX} + d*u[t]", parameters=["a", "b", "c", "d"], equation_error=1)
    columns, noise = [data["y"][:-1], u[:-1], np.ones(39), u[1:]], problem.noise()
    assert noise.value.upper == pytest.approx(least_bound(columns[:3], target), rel=1e-3)
    assert largest_residual(noise.estimate, columns, target) <= noise.value.upper * (1 + 1e-8)
    bounds = problem.bounds()
    assert bounds.status == "limit"  # the set is bounded, but ends where floats are too coarse to check it
    assert "Double precision" in bounds.notes[-1]
    assert np.isfinite(outer(bounds)).all()


@pytest.mark.parametrize(("start", "step"), [(1.7e9, 0.25), (1.7e12, 100.0), (5e5, 1e-3)])
def test_time_stamps(start, step):
    x, y = clock(start, step)
    near, ones = (x - start) / step, np.ones(25)
    problem = bf.Problem({"x": x, "y": y}, "y = b*x + c", parameters=["b", "c"], noise={"y": 0.06})
    bounds, noise, centre = problem.bounds(), problem.noise(), problem.center()
    assert bounds.status == noise.status == centre.status == "solved"
    assert same_ranges(outer(bounds)[:1] * step, np.array([first_range([near, ones], y, 0.06)]))
    assert 0.06 * noise.value.upper == pytest.approx(least_bound([near, ones], y), rel=1.1e-3)
    assert largest_residual(noise.estimate, [x, ones], y) <= 0.06 * noise.value.upper * (1 + 1e-8)
    low, high = bounds["b"].lowest.parameters, bounds["b"].highest.parameters
    assert all(
        largest_residual(each, [x, ones], y) <= 0.06 * (1 + 1e-8) for each in (low, high, centre.estimate)
    )
    assert centre.value.lower <= np.hypot(high["b"] - low["b"], np.ptp(bounds["c"].outer)) / 2 * 1.001
    assert problem.contains(high) is True
    assert problem.contains({**high, "c": high["c"] + 0.01}) is False


def test_where_floats_are_too_coarse_the_status_says_so():
    y = 1e12 + np.array([0.0, 2.0**-9, 2.0**-8])
    bounds = bf.Problem({"y": y}, "y = c", parameters=["c"], noise={"y": 0.01}).bounds()
    assert bounds.status == "limit"
    assert "Double precision" in bounds.notes[-1]
    for end in bounds["c"].inner:
        assert largest_residual({"c": end}, [np.ones(3)], y) <= Fraction("0.01")


def test_an_exact_equation_excuses_no_residual_at_an_offset():
    x = np.arange(6.0)
    y = 1e12 + 2 * x
    assert bf.Problem({"x": x, "y": y}, "y = b*x + c", parameters=["b", "c"]).bounds()[
        "b"
    ].inner == pytest.approx((2, 2))
    y[3] += 2.0**-8
    assert bf.Problem({"x": x, "y": y}, "y = b*x + c", parameters=["b", "c"]).bounds().status == "empty"


@pytest.mark.parametrize("offset", [1e9, 1e12])
def test_a_noisy_output_far_from_zero(offset):
    data = {name: np.round(values * 256) / 256 for name, values in record(0).items()}

    def bounds(shift):
        shifted = {"u": data["u"], "y": data["y"] + shift}
        return bf.Problem(
            shifted, f"{FIRST_ORDER} + c", parameters=["a", "b", "c"], noise={"y": 0.11}
        ).bounds(gap=0.01)

    far = bounds(offset)
    assert same_ranges(outer(far)[:2], outer(bounds(0.0))[:2], 0.01)
    assert np.nanmax(np.abs(far["a"].lowest.noise["y"])) <= 0.11 * (1 + 1e-8)


def test_a_noise_bound_far_below_the_signal():
    found = bf.Problem(
        record(0, noise_y=1e-11), FIRST_ORDER, parameters=["a", "b"], noise={"y": 1e-11}
    ).bounds(gap=0.01)
    assert found.status == "solved"
    assert 0.6 - 1e-10 < found["a"].outer[0] <= 0.6 <= found["a"].outer[1] < 0.6 + 1e-10


@pytest.mark.parametrize("reach", [1e3, 1e7])
def test_a_position_in_map_coordinates(reach):
    east, north = np.array([0.0, 900, 300]), np.array([0.0, 100, 800])
    distances = np.hypot(east - 400, north - 300)

    def bounds(x, z):
        data, box = (
            {"e": east + x, "n": north + z, "d": distances},
            {"x": (x - reach, x + reach), "z": (z - reach, z + reach)},
        )
        found = bf.Problem(
            data, "d = sqrt((x - e)^2 + (z - n)^2)", parameters=box, noise={"d": 0.01}
        ).bounds()
        assert found.status == "solved"
        return outer(found) - [[x], [z]]

    assert same_ranges(bounds(6e5, 5e6), bounds(0.0, 0.0))


@pytest.mark.parametrize(
    "objective", ["sqrt(X^2 + Z^2) + 2", "abs(X) + max(Z, -Z) + 2", "(X^2 + Z^2 + 8)/(4 - Z^2/1e9)"]
)
def test_the_value_of_a_minimum_is_that_at_its_estimate(objective):
    text = objective.replace("X", "(x - 612345.5)").replace("Z", "(z - 5123456.25)")
    found = bf.MinMaxProblem(text, minimize={"x": (612000, 613000), "z": (5123000, 5124000)}).solve()
    near = {"X": found.estimate["x"] - 612345.5, "Z": found.estimate["z"] - 5123456.25, "sqrt": np.sqrt}
    assert found.status == "solved"
    assert (
        found.value.lower <= 2 <= eval(objective.replace("^", "**"), near) <= found.value.upper * (1 + 1e-15)
    )


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_the_least_noise_in_any_unit(unit):
    data, columns, target = step_test(1.0)
    problem = bf.Problem(
        {"y": data["y"] * unit}, "y[t] = a*y[t-1] + c", parameters=["a", "c"], equation_error=1
    )
    assert problem.noise().value.upper == pytest.approx(unit * least_bound(columns[::2], target), rel=1.1e-3)


@pytest.mark.parametrize("model", ["y = b*u", "y = b*u/(k + u)"])
def test_exact_data_need_no_noise(model):
    u = np.arange(1.0, 9.0)
    data = {"u": u, "y": 3 * u / (2 + u if "k" in model else 7)}
    noise = bf.Problem(data, model, parameters={"b": (0, 9), "k": (1, 9)}, noise={"y": 1}).noise()
    assert (noise.status, noise.value.lower) == ("solved", 0)
    assert noise.value.upper <= noise.value.floor < 1e-6


@pytest.mark.parametrize("reach", [1e6, 1e15])
def test_a_vague_prior_is_as_good_as_none(reach):
    def bounds(parameters):
        found = bf.Problem(record(1), FIRST_ORDER, parameters=parameters, noise={"y": 0.1}).bounds()
        assert found.status == "solved"
        return outer(found)

    assert same_ranges(bounds({"a": (-reach, reach), "b": (-reach, 2 * reach)}), bounds(["a", "b"]))


@pytest.mark.parametrize("prior", [(0, inf), (-inf, inf)])
@pytest.mark.parametrize("bound", [{"noise": {"y": 0.02}}, {"equation_error": 0.02}])
def test_a_rational_model_needs_no_finite_prior(prior, bound):
    x = np.array([0.5, 1, 2, 3, 5, 8, 13])
    y = np.round(4 * x / (2.5 + x), 2)
    found = bf.Problem(
        {"x": x, "y": y}, "y = v*x/(k + x)", parameters={"v": prior, "k": prior}, **bound
    ).bounds()
    rows = np.vstack([np.column_stack([x, -y - 0.02]), np.column_stack([-x, y - 0.02])])
    sides = np.append((y + 0.02) * x, (0.02 - y) * x)
    exact = [[s * linprog(s * cost, rows, sides).fun for s in (1, -1)] for cost in np.eye(2)]
    assert found.status == "solved"
    assert same_ranges(outer(found), np.array(exact))


@pytest.mark.parametrize("seconds", [0, 0.001, 0.003, 0.01, 0.03])
def test_a_bounded_set_is_not_called_unbounded_for_want_of_time(seconds):
    x, y = clock(0.0, 1.0)
    problem = bf.Problem({"x": x, "y": y}, "y = b*x + c", parameters=["b", "c"], noise={"y": 0.06})
    bounds = problem.bounds(of="b + c", time_limit=seconds)
    assert bounds.status == "solved" or (bounds.status == "limit" and "`time_limit`" in bounds.notes[-1])


def test_a_set_whose_records_are_all_alike_is_still_bounded():
    noise = {"y": {"thresholds": [1, 2], "range": [0, 3]}}
    data = {"u": np.full(8, 0.75), "y": [2, 0, 0, 0, 0, 0, 0, 0]}
    bounds = bf.Problem(data, ARX, parameters=["a", "b", "c"], noise=noise).bounds(gap=0.01)
    assert set(bounds.undetermined) == {"b", "c"}
    assert np.abs(bounds["a"].outer).max() < 1.02  # y1 - y2 = a (y0 - y1)


def test_a_gain_without_a_bound_leaves_the_parameters_their_ranges():
    data = {"u": [0, 1, 0, 1, 1, 0, 1, 0.0], "y": [0, 0, 0.5, 0.5, 1, 1.5, 1.5, 2]}
    problem = bf.Problem(data, "y[t] = a*y[t-1] + b*u[t-1]", parameters=["a", "b"], equation_error=0.1)
    bounds = problem.bounds(of=["gain", "sqrt(-b)"])
    assert same_ranges(outer(bounds), outer(problem.bounds()))
    assert bounds["gain"].outer == (-inf, inf)
    assert (bounds.status, bounds.undetermined) == ("unbounded", ("gain",))
    assert any("'gain' has no bound" in note for note in bounds.notes)
    assert any("defined at no feasible point" in note for note in bounds.notes)
    stable = bf.Problem(data, problem.equations, parameters={"a": (-1, 1), "b": None}, equation_error=0.1)
    low, high = stable.bounds(of="gain")["gain"].outer
    assert (low > 1, high) == (True, inf)


def test_a_prior_that_binds_does_not_part_a_parameter_from_its_exact_equations():
    data = {"u": [1.0, 3.0], "v": [2.0, 6.0], "y": [1e9 + 1, 1e9 + 3]}
    parameters = {"b": (-0.7, 0.9), "g": (-0.3, 0.6), "c": None}
    bounds = bf.Problem(data, "y = b*u + g*v + c", parameters=parameters).bounds()
    assert bounds["g"].outer == pytest.approx((0.05, 0.6), abs=1e-3)
    for end in (bounds["g"].lowest, bounds["g"].highest):
        assert abs(end.parameters["b"] + 2 * end.parameters["g"] - 1) < 1e-13


def test_an_offset_does_not_close_the_gap_of_an_undetermined_parameter():
    data = {"u": np.full(3, 0.75), "y": 1e12 + np.array([0, 0.125, 0.25])}
    bounds = bf.Problem(data, "y = b*u + c", parameters={"b": (0, 1), "c": None}, noise={"y": 0.5}).bounds(
        gap=0.02
    )
    assert bounds.status == "solved"
    assert np.subtract(bounds["c"].inner, 1e12) == pytest.approx((-1, 0.5), abs=0.03)


def test_a_function_is_attained_where_nearly_collinear_columns_leave_it_to_the_prior():
    random = np.random.default_rng(2)
    u = random.uniform(-1, 1, 20)
    data = {
        "u": u,
        "v": 2 * u + 1e-10 * random.uniform(-1, 1, 20),
        "y": 3 * u + random.uniform(-0.1, 0.1, 20),
    }
    problem = bf.Problem(data, "y = b*u + g*v", parameters={"b": (0, 2), "g": (0, 2)}, noise={"y": 0.1})
    found = problem.bounds(of="b - g")["b - g"]
    for end, point in zip(found.inner, (found.lowest, found.highest), strict=True):
        assert end == pytest.approx(point.parameters["b"] - point.parameters["g"], abs=1e-12)


def test_a_single_point_at_an_offset_is_not_solved_to_eight_digits():
    u = 1e6 + np.array([-1, -15, 15, -4, 13, -13, 1]) / 16
    prior = {"b": (-2.3, -1.4), "c": (1.5e6, 2.4e6)}
    found = bf.Problem({"u": u, "y": 1.875 * (1e6 - u) - 0.125}, "y = b*u + c", parameters=prior).bounds()
    for name, true in {"b": -1.875, "c": 1874999.875}.items():
        low, high = found[name].outer
        assert low <= true <= high
        assert high - low <= (2e-10 if found.status == "solved" else 1e-7) * abs(true)


def test_an_unmeasured_term_does_not_let_a_wide_prior_raise_the_tolerance():
    data, priors = {"u": [1000.3] * 2, "v": [0.7] * 2, "y": [0.0] * 2}, dict.fromkeys("ab", (-1e15, 1e15))
    stated = {"parameters": priors, "unmeasured": {"w": (0, 1e-4)}, "noise": {"y": 1e-4}}
    found = bf.Problem(data, "y = a*u + b*v + w", **stated).bounds(time_limit=1)
    points = [p.parameters for each in found.parameters.values() for p in (each.lowest, each.highest) if p]
    sums = [Fraction(p["a"]) * Fraction(1000.3) + Fraction(p["b"]) * Fraction(0.7) for p in points]
    assert sums
    assert all(-2.001e-4 <= each <= 1.001e-4 for each in sums)


def exact_plane(offset):
    """Data that only b = 7/512, g = 15/1024 and c = offset - 3625.125 explain."""
    u = 128_000 + np.array([-64.0, -24, 72, 120, 40, -80])
    v = 128_000 + np.array([-40.0, -32, -88, 16, -48, 120])
    truth = {"b": 7 / 512, "g": 15 / 1024, "c": offset - 3625.125}
    return {"u": u, "v": v, "y": truth["b"] * u + truth["g"] * v + truth["c"]}, truth


@pytest.mark.parametrize("offset", [1e6, 1e9])
def test_a_prior_that_excludes_the_mean_of_exact_data_does_not_bring_their_offset_back(offset):
    u, y = np.array([-6.0, 6, -13, -5, -3, -8, -14, 7]) / 128, [offset + 11 / 32]
    truth = {"a": -0.5, "b": 10.0, "c": 1.5 * offset - 0.25}
    for each in u[:-1]:
        y.append(truth["a"] * y[-1] + truth["b"] * each + truth["c"])
    priors = {"a": (-0.65, 0), "b": (7, 14), "c": (1.05 * offset, 2 * offset)}
    found = bf.Problem(data={"u": u, "y": y}, model=ARX, parameters=priors).bounds(time_limit=20)
    assert found.status == "solved"
    for name, value in truth.items():
        assert found[name].outer[0] <= value <= found[name].outer[1]
        assert found[name].inner == pytest.approx((value, value), rel=1e-12)


@pytest.mark.parametrize(
    ("question", "within"), [("center", "prior"), ("center", "feasible"), ("fit", "feasible")]
)
def test_two_stage_checks_its_points_without_the_offset(question, within):
    data, truth = exact_plane(1e9)
    priors = {"b": (-0.04, 0.09), "g": (-0.02, 0.09), "c": (-2e9, 1e10)}
    problem = bf.Problem(data=data, model="y[t] = b*u[t] + g*v[t] + c", parameters=priors)
    found = getattr(problem, question)(method="two-stage", within=within, order=1, time_limit=5)
    assert found.value.lower == 0  # the set is one point
    if within == "feasible":
        assert found.estimate == pytest.approx(truth, rel=1e-12)


@pytest.mark.parametrize("unit", [1.0, 1e-3])
def test_a_noise_factor_that_is_too_small_to_check_is_not_taken_for_zero(unit):
    random = np.random.default_rng(2)
    u, error = random.uniform(-1, 1, 18), random.uniform(-1, 1, 18)
    y = 1 + 1e-9 * u + 1e-11 * error
    least = least_bound([u, np.ones(18)], (y - 1) * 1e11) / unit
    found = bf.Problem(
        data={"u": u, "y": y},
        model=["z = c", "y[t] = b*u[t] + z"],
        parameters={"b": (-1e-8, 1e-8), "c": (0, 10)},
        noise={"y": 1e-11 * unit},
        unmeasured={"z": None},
    ).noise(gap=0.01, time_limit=20)
    assert 0 < found.value.lower <= least * (1 + 1e-6) <= found.value.upper * (1 + 2e-6)
    assert found.status == "limit" or found.value.upper <= 1.02 * least
