import os
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure

import boundfit as bf
from boundfit.report import drawing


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


SCRIPT = """
import os, boundfit as bf
bounds = bf.models.static({"u": [1, 2], "y": [1, 2]}, noise={"y": 1}).bounds()
bf.plot.ranges(bounds).figure.savefig("ranges.png")
import matplotlib
print(os.environ["MPLBACKEND"], matplotlib.get_backend())
"""


@pytest.mark.parametrize(
    ("name", "used"), [("absent", "agg"), ("module://absent.inline", "agg"), ("svg", "svg")]
)
def test_a_backend_is_used_only_if_it_is_installed(tmp_path, name, used):
    environment = {**os.environ, "MPLBACKEND": name, "DISPLAY": "", "WAYLAND_DISPLAY": ""}
    output = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment, text=True)
    assert output.split()[0] == name
    assert output.split()[1] in (used, "macosx", "tkagg")
    assert (tmp_path / "ranges.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("usetex", [False, True])
def test_labels_are_drawn_as_written_and_need_no_latex(monkeypatch, usetex):
    monkeypatch.setenv("PATH", "")
    label, data = r"$\nonsense^$ 5%", {"u": [1e7, 2e7, 3e7], "y_1": [1e7, 2e7, 3e7]}
    problem = bf.Problem(data, "y_1 = a_1*u + b_1", parameters=["a_1", "b_1"], noise={"y_1": 1e5})
    game = bf.MinMaxProblem("x_1^2 + x_2^2", minimize={"x_1": (-1, 1), "x_2": (-1, 1)})
    with matplotlib.rc_context({"text.usetex": usetex, "svg.fonttype": "none"}):
        axes = [drawing.new_axes(drawing.WIDE, surface=count == 3) for count in range(4)]
        bf.plot.ranges(problem.bounds(of={label: "2*a_1"}), ax=axes[0])
        bf.plot.feasible_set(problem, "a_1", "b_1", estimates={label: [1, 0]}, ax=axes[1])
        bf.plot.band(problem.predict(), ax=axes[2])
        bf.plot.value_polynomial(game, game.solve(method="two-stage"), "x_1", "x_2", points=2, ax=axes[3])
        for each, text in zip(axes, [label, label, "y_1", "x_2"], strict=True):
            drawn = drawing.rendered(each, "svg").decode()
            assert f">{text}</text>" in drawn
            assert "mathdefault" not in drawn


def test_the_value_polynomial_is_drawn_on_its_domain_only(ax):
    keys = {"minimize": {"a": (0, 1), "b": (0, 1)}, "maximize": {"y": (0, 1)}, "constraints": "a + b >= 0.5"}
    game = bf.MinMaxProblem("y/(a + b) + 9*a^2 + 9*b^2", **keys)
    estimate = game.solve(method="two-stage")
    for line in bf.plot.value_polynomial(game, estimate, "a", points=6, ax=ax).lines[:2]:
        a, height = line.get_data()
        assert np.array_equal(np.isnan(height), a + estimate.estimate["b"] < 0.5)
