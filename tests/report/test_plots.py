import numpy as np
import pytest
from matplotlib.figure import Figure

import boundfit as bf


@pytest.fixture
def ax():
    return Figure().add_subplot()


def shaded(ax, points):
    """Whether each point lies in the drawn region and in its clip."""
    region = ax.patches[0]
    clip = region.get_clip_path().get_fully_transformed_path()
    inside = region.get_path().contains_points(points) & clip.contains_points(ax.transData.transform(points))
    return inside.tolist()


@pytest.mark.parametrize("more", [{}, {"z": (0, 1)}])
def test_the_drawn_set_holds_the_feasible_points_and_shows_its_two_pieces(ax, more):
    priors = {"a": (-2, 2), "b": (-2, 2), **more}
    problem = bf.Problem({"y": [1.0]}, "y = a*b", parameters=priors, noise={"y": 0.2})
    assert bf.plot.feasible_set(problem, "a", "b", estimates={"mine": [1] * len(priors)}, ax=ax) is ax
    points = np.random.default_rng(0).uniform(-2, 2, (2000, 2))
    inside, miss = np.array(shaded(ax, points)), np.abs(points.prod(axis=1) - 1)
    assert inside[miss <= 0.2].all()
    assert not inside[miss > 0.5].any()
    assert ax.lines[0].get_xydata().tolist() == [[1, 1]]


def test_the_value_polynomial_is_drawn_above_the_true_worst_case(ax):
    game = bf.MinMaxProblem("(x - y)^2", minimize={"x": (-3, 3)}, maximize={"y": (0, 2)})
    estimate = game.solve(method="two-stage", order=2)
    bound, true, _ = bf.plot.value_polynomial(game, estimate, "x", points=4, ax=ax).lines
    x, worst = true.get_data()
    np.testing.assert_allclose(worst, np.maximum(x**2, (x - 2) ** 2), rtol=0.011)
    assert (np.interp(x, *bound.get_data()) >= 0.98 * worst).all()


def test_ranges_bands_and_errors_show_the_results_own_numbers(ax):
    problem = bf.models.static({"u": [2.0, 1.0], "y": [4.0, 2.0]}, offset=False, noise={"y": 0.5})
    assert bf.plot.ranges(problem.bounds(), ax=ax).lines[0].get_xdata() == pytest.approx([1.75 / 2.25, 1])
    ax.clear()
    corners = bf.plot.band(problem.predict(), x=[2, 1], ax=ax).collections[0].get_paths()[0].vertices
    assert {tuple(corner) for corner in corners.round(9)} == {(1, 1.75), (1, 2.25), (2, 3.5), (2, 4.5)}
    ax.clear()
    assert bf.plot.errors(problem.validate([1.5]), ax=ax).lines[-1].get_ydata().tolist() == [1, 0.5]
    with pytest.raises(bf.InputError, match="expected a Prediction"):
        bf.plot.band(problem.bounds(), ax=ax)
