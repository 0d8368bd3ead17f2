"""Small problems on which cells must not multiply. The work is counted in visits, never timed."""

import math

import numpy as np
import pytest

import boundfit as bf

ONE = {"x": [1.0], "y": [2.0]}


def solved(data, model, parameters, **stated):
    """The bounds, and the stages that the run reported."""
    stages = set()

    def progress(report):
        stages.add(report.stage)
        assert report.steps < 30_000

    found = bf.Problem(data, model, parameters=parameters, **stated).bounds(jobs=1, progress=progress)
    assert found.status == "solved"
    return found, stages


def record(curve, count, x_noise, y_noise):
    random = np.random.default_rng(1)
    x = random.uniform(0.5, 2, count)
    misses = random.uniform(-1, 1, (2, count))
    return {"x": x + x_noise * misses[0], "y": curve(x) + y_noise * misses[1]}


def test_a_point_is_found_from_a_tiny_cell_on_the_edge_of_a_further_piece():
    found, _ = solved(ONE, "y = 4*cos(k)", {"k": (-10, 10)}, noise={"y": (-2, 0)})
    assert found["k"].inner == pytest.approx((-7 * math.pi / 3, 7 * math.pi / 3), abs=0.02)


@pytest.mark.parametrize(("name", "inverse"), [("tanh", np.arctanh), ("exp", np.log), ("atan", np.tan)])
@pytest.mark.parametrize("count", [1, 12])
def test_an_exact_output_of_a_noisy_argument_is_attained(name, inverse, count):
    data = record(lambda x: getattr(np, name.replace("atan", "arctan"))(0.7 * x), count, 0.1, 0.0)
    found, _ = solved(data, f"y = {name}(k*x)", {"k": (-10, 10)}, noise={"x": 0.1})
    low, high = inverse(data["y"]) / (data["x"] + 0.1), inverse(data["y"]) / (data["x"] - 0.1)
    assert found["k"].inner == pytest.approx((low.max(), high.min()), rel=1e-3)


@pytest.mark.parametrize(
    ("model", "lowest", "curve"),
    [
        ("y = a*exp(-k*x)", -10, lambda x, k=0.7: 2 * np.exp(-k * x)),  # the gain has to be split too
        ("y = a*x/(k + x)", 0.05, lambda x, k=0.7: 2 * x / (k + x)),  # the tape holds more than the set
    ],
)
def test_a_gain_times_a_function_of_a_noisy_input_has_the_range_of_a_grid(model, lowest, curve):
    data = record(curve, 100, 0.1, 0.2)
    found, _ = solved(data, model, {"k": (lowest, 10), "a": (-5, 5)}, noise={"x": 0.1, "y": 0.2})
    grid = np.linspace(0.05, 3, 20_000)
    ends = np.array([curve(data["x"] + miss, grid[:, None]) / 2 for miss in (-0.1, 0.1)])
    least, most = (data["y"] - 0.2) / ends.max(axis=0), (data["y"] + 0.2) / ends.min(axis=0)
    fitting = grid[least.max(axis=1) <= most.min(axis=1)]
    assert found["k"].outer == pytest.approx((fitting.min(), fitting.max()), abs=2e-3)


def test_a_box_about_0_is_not_taken_for_a_vague_one():
    data = record(lambda x: np.abs(0.7 * x - 2), 12, 0.0, 0.2)
    found, stages = solved(
        data, "y = abs(k*x - a)", {"k": (-10, 10), "a": (-5, 5)}, noise={"y": 0.2}, outliers=1
    )
    assert found["k"].outer[0] == pytest.approx(-found["k"].outer[1], rel=3e-3)
    assert "bounding the far field" not in stages
