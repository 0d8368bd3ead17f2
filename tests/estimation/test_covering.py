"""Linear plants with outliers or disturbances, against linear programs on a grid and planted truths."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize, signal

import boundfit as bf
from boundfit.api.problem import source_of
from boundfit.arith.interval import Interval
from boundfit.estimation.sets.traits import Traits
from boundfit.search.local.tape_points import PointSearch
from tests.estimation.test_output_error import first_order, record, responses

POLES = np.linspace(0.5, 0.9, 9)


def spiked(spikes, count=24):
    data = record(count=count, poles=(0.7,))[0]
    data["y"][spikes] += 0.5
    return data


def least(cost, data, pole, outlier, bound):
    """The least cost in (b, c, the first output, a further bound), without one sample."""
    matrix = np.delete(responses(data["u"], pole), outlier, axis=0)
    values, ones = np.delete(data["y"], outlier), np.ones((len(matrix), 1))
    sides = np.block([[matrix, -ones], [-matrix, -ones]]), np.append(values, -values) + bound
    found = optimize.linprog(cost, *sides, bounds=[(None, None)] * 3 + [(0, 0 if bound else None)])
    return found.fun if found.success else np.inf


@pytest.mark.parametrize("spike", [0, 1, 11, 23])
def test_the_least_noise_leaves_out_a_spike_wherever_it_is(spike):
    data = spiked([spike])
    best = optimize.minimize_scalar(lambda p: least([0, 0, 0, 1], data, p, spike, 0), bounds=(0.5, 0.9)).fun
    found = first_order(data, 1.0, outliers=1).noise(gap=0.01)
    assert (found.status, found.engines) == ("solved", ("shooting",))
    assert found.value.lower <= best <= 1.01 * found.value.upper


def test_a_spare_outlier_widens_the_ranges_as_much_as_any_sample_can():
    data = spiked([])
    found = first_order(data, 0.05, outliers=1).bounds(gap=0.02)
    assert (found.status, found.outliers) == ("solved", ())
    low, high = found.parameters["b1"].outer
    for sign, end in ((1, low), (-1, -high)):
        best = min(least([sign, 0, 0, 0], data, *each, 0.05) for each in product(POLES[2:7], range(24)))
        assert end <= best <= end + 0.2 * (high - low)


@pytest.mark.parametrize("spikes", [[0, 1], [1, 30], [2, 3], [20, 22], [58, 59]])
def test_two_spikes_are_named_and_keep_the_truth(spikes):
    data, below = record(count=60, poles=(0.7, 0.4), noise=0.004)[0], np.poly([0.7, 0.4])
    data["y"][spikes] += 3.0
    found = bf.models.oe(data, na=2, nb=1, stable=True, noise={"y": 0.005}, outliers=2).bounds(gap=0.1)
    assert (found.status, len(found.outliers)) == ("solved", 2)
    for each, truth in zip(found.parameters.values(), [*below[1:], below.sum()], strict=True):
        assert each.outer[0] <= truth <= each.outer[1]


def test_too_few_outliers_leave_the_set_empty():
    assert first_order(spiked([5, 15]), 0.03, outliers=1).bounds().status == "empty"


def least_factor(data, pole, gain, bounds):
    """On the bounds of y, of u and of the equation y[t] = pole y[t-1] + gain u[t-1]."""
    now, before = np.eye(len(data["y"]))[1:], np.eye(len(data["y"]))[:-1]
    parts = now - pole * before, -gain * before, now
    matrix = np.hstack([size * part for size, part in zip(bounds, parts, strict=True)])
    residuals = parts[0] @ data["y"] + parts[1] @ data["u"]
    cost = -np.eye(matrix.shape[1] + 1)[-1]
    box = [(-1, 1)] * matrix.shape[1] + [(0, None)]
    rows = np.column_stack([matrix, residuals])
    return -1 / optimize.linprog(cost, A_eq=rows, b_eq=0 * residuals, bounds=box).fun


@pytest.mark.parametrize("bounds", [(0.03, 0.05, 0), (0.03, 0, 0.01), (0.004, 0.008, 0.002)])
def test_the_factor_scales_every_noise(bounds):
    random = np.random.default_rng(0)
    u = random.uniform(-1, 1, 30)
    y = signal.lfilter([0, 0.5], [1, -0.8], u)
    data = {"u": u + 0.02 * random.uniform(-1, 1, 30), "y": y + 0.02 * random.uniform(-1, 1, 30)}
    problem = bf.Problem(
        data,
        "y = a*y[t-1] + b*u[t-1]",
        parameters={"a": [-1, 1], "b": [-2, 2]},
        noise={"y": bounds[0], "u": bounds[1]},
        equation_error=bounds[2],
    )
    assert Traits(source_of(problem).statement).linear_with_disturbances
    found = problem.noise()
    best = least_factor(data, *found.estimate.values(), bounds)
    assert found.status == "solved"
    assert found.value.lower <= best == pytest.approx(found.value.upper, rel=2e-3)
    assert found.value.lower <= least_factor(data, 0.8, 0.5, bounds)
    if best < 1:
        ranges = problem.bounds(gap=0.01).parameters
        for pole in (ranges["a"].outer[0] - 1e-6, ranges["a"].outer[1] + 1e-6):
            assert all(least_factor(data, pole, b, bounds) > 1 for b in np.linspace(*ranges["b"].outer, 12))


SPELLINGS = {
    "offset": ["x = -a1*x[t-1] - a2*x[t-2] + b*u[t-2]", "y = x + c"],
    "states": ["x = -a1*x[t-1] + z[t-1]", "z = -a2*x[t-1] + b*u[t-1] + c", "y = x"],
    "chain": ["z = u + c*u^2", "x = a1*x[t-1] + b*z[t-1]", "y = a2*y[t-1] + x[t-1]"],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_hidden_states_are_eliminated_from_an_equation_that_the_truth_meets(spelling):
    random, (a1, a2, b, c) = np.random.default_rng(0), (truth := (-0.9, 0.3, 0.7, 0.4))
    runs = []
    for u in random.uniform(-1, 1, (2, 20)):
        x, z, y = random.uniform(-1, 1, (3, 20))
        for t in range(2, 20):
            if spelling == "offset":
                x[t] = -a1 * x[t - 1] - a2 * x[t - 2] + b * u[t - 2]
            elif spelling == "states":
                x[t], z[t] = -a1 * x[t - 1] + z[t - 1], -a2 * x[t - 1] + b * u[t - 1] + c
            else:
                x[t] = a1 * x[t - 1] + b * (u[t - 1] + c * u[t - 1] ** 2)
                y[t] = a2 * y[t - 1] + x[t - 1]
        runs.append({"u": u[2:], "y": {"offset": x + c, "states": x, "chain": y}[spelling][2:]})
    hidden = {name: [-9, 9] for name in "xz" if name in "".join(SPELLINGS[spelling])}
    priors = {name: [-1, 1] for name in ("a1", "a2", "b", "c")}
    problem = bf.Problem(runs, SPELLINGS[spelling], parameters=priors, unmeasured=hidden, noise={"y": 0.1})
    tape = Traits(source_of(problem).statement).simulation().relaxed(Interval.of(np.array(truth))).tape()
    values = PointSearch(tape, lambda: False).tangent(np.array(truth))[0][tape.bilinear.variables]
    assert tape.bilinear.active.sum() >= 2 * 14
    assert tape.bilinear.data.mid @ np.append(1, values) == pytest.approx(0, abs=1e-12)
    assert np.abs(tape.bilinear.data.mid[tape.bilinear.active]).max(axis=1).min() > 0


def test_the_least_noise_of_a_hammerstein_model_needs_no_range_for_its_nonlinearity():
    random = np.random.default_rng(0)
    u = random.uniform(-1, 1, 40)
    y = signal.lfilter([0, 0.3], [1, -0.8], u + 0.5 * u**2) + 0.02 * random.uniform(-1, 1, 40)

    def bound(pole):
        matrix, ones = np.c_[responses(u, pole)[:, ::2], responses(u**2, pole)[:, 0]], np.ones((40, 1))
        rows = np.block([[matrix, -ones], [-matrix, -ones]])
        return optimize.linprog([0, 0, 0, 1], rows, np.append(y, -y), bounds=(None, None)).fun

    best = optimize.minimize_scalar(bound, bounds=(0.7, 0.9)).fun
    found = bf.models.hammerstein({"u": u, "y": y}, na=1, nb=1, degree=2, stable=True, noise={"y": 1}).noise()
    assert (found.status, found.engines) == ("solved", ("shooting",))
    assert found.value.lower <= best == pytest.approx(found.value.upper, rel=2e-3)
