import numpy as np
import pytest

import boundfit as bf
from boundfit.arith.interval import Interval
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.minmax.minimize import minimize
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Ball, Constraint, Program
from boundfit.search import branching
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.search.feasible import descend, find_point
from boundfit.search.ranges import ranges
from boundfit.search.root import Root
from boundfit.search.tree import BreadthFirst, DepthFirst, explore
from tests.properties.records import record

a, b, c = map(Polynomial.variable, "abc")
SHARED = {Symbol(name): index for index, name in enumerate("abc")}


def program(*at_most_zero, reach=np.inf):
    rows = (
        Constraint(PolynomialBatch.build(row, SHARED), Interval.between([-np.inf], [0.0]))
        for row in at_most_zero
    )
    return Program(("a", "b", "c"), Interval.between(np.full(3, -reach), reach), tuple(rows))


@pytest.mark.parametrize("queue", [BreadthFirst, DepthFirst])
def test_the_loop_covers_a_ball_wherever_it_is_paused(queue):
    root = Root.of(PresolvedProgram(program(a * a + b * b + c * c - 1, reach=2.0)))
    points = np.random.default_rng(0).uniform(-1, 1, (300, 3))
    points = points[np.linalg.norm(points, axis=1) <= 1]

    def halves(node, _):
        return node.split(node.depth % 3, node.box.mid[node.depth % 3]) if node.depth < 9 else []

    waiting, leaves = queue([root.node]), []
    while not waiting.finished:
        leaves += explore(waiting, [root.propagate], halves, 100, Control())
        assert np.any(
            [node.box[:3].contains(points).all(axis=1) for node in (*leaves, *waiting)], axis=0
        ).all()
    assert 4.18 < sum(leaf.widths[:3].prod() for leaf in leaves) < 6  # the ball has 4.19, and its cube 8


@pytest.mark.parametrize(("cutoff", "lower"), [(-2.0, -2.0), (np.inf, -np.sqrt(0.5))])
def test_a_search_proves_no_more_than_its_cutoff(cutoff, lower):
    """The least a with a^2 + b^2 <= 1 and a = b is -sqrt(1/2)."""
    root = Root.of(PresolvedProgram(program(a * a + b * b - 1, a - b, b - a, reach=3.0)))
    objective = Minorants.of_column(root.presolved.width, 0, 1.0)
    search = Search(root.presolved, root.node, objective, root.active, absolute=1e-6, cutoff=cutoff)
    search.advance(200, Control())
    assert search.finished
    assert lower - 2e-6 <= search.lower <= lower
    assert (search.incumbent is None) == (cutoff < np.inf)


@pytest.fixture
def no_branching(monkeypatch):
    monkeypatch.setattr(branching, "split_variable", lambda *_: pytest.fail("a convex problem was split"))


@pytest.mark.usefixtures("no_branching")
def test_a_convex_program_needs_no_branching():
    """The least a + b + c on the ellipsoid x' Q x <= 1 is -sqrt(1' Q^-1 1)."""
    ellipsoid = program(2 * a * a + 2 * a * b + 3 * b * b - 2 * b * c + c * c - 1, reach=5.0)
    exact = -np.sqrt(np.linalg.inv([[2, 1, 0], [1, 3, -1], [0, -1, 1]]).sum())
    found = minimize(ellipsoid, [PolynomialBatch.build(a + b + c, SHARED)], Control())
    assert found.status == "solved"
    assert found.lower <= exact <= found.upper + 1e-9


@pytest.mark.usefixtures("no_branching")
def test_a_linear_model_with_an_energy_bound_needs_no_branching():
    random = np.random.default_rng(0)
    design, readings = random.normal(size=(25, 3)), random.normal(size=25)
    data = {Symbol(f"x{i}"): design[:, i] for i in range(3)}
    row = sum(
        each * Polynomial.variable(x) for each, x in zip((a, b, c), data, strict=True)
    ) - Polynomial.variable("y")
    batch = PolynomialBatch.build(row, SHARED | {Symbol("y"): 3 + np.arange(25)}, data, 25)
    free = Interval.between(np.full(28, -100.0), 100.0)
    ball = Ball(3 + np.arange(25), readings, 6.0)
    found = ranges(
        Program(("a", "b", "c"), free, (Constraint(batch, Interval.of(np.zeros(25))),), (ball,)), Control()
    )
    centre, (residual,), *_ = np.linalg.lstsq(design, readings, rcond=None)
    reach = np.sqrt((36 - residual) * np.diag(np.linalg.inv(design.T @ design)))
    assert found.status == "solved"
    assert np.array([found.outer.lo, found.outer.hi]) == pytest.approx(
        np.array([centre - reach, centre + reach]), rel=1e-4
    )


def test_descent_follows_a_curved_constraint():
    objective = [PolynomialBatch.build(0.2556 * a * a + 1.08 * b * b + 2.405 * c * c - a - b - c, SHARED)]
    ball = program(a * a + b * b + c * c - 1, reach=1.0)
    found = descend(ball, objective, Control(), start=np.full(3, 0.5773))
    assert objective[0].evaluate(found.point)[0] == pytest.approx(-1.0234, abs=1e-3)
    assert found.point @ found.point <= 1 + 1e-12


def test_a_point_keeps_what_is_fixed():
    ball = program(a * a + b * b + c * c - 1, 0.7 - b)
    assert find_point(ball, Control(), start=np.array([0.8, 0.0, 0.0]), fixed=1) is None
    point = find_point(ball, Control(), start=np.array([0.7, 0.0, 0.0]), fixed=1).point
    assert point[0] == 0.7
    assert point[1] >= 0.7 - 1e-12
    assert point @ point <= 1 + 1e-12


def test_a_tilted_ellipsoid_is_bounded_with_no_box():
    found = ranges(program(a * a + b * b + c * c - 1.5 * a * b - 1), Control())
    reach = np.array([1 / np.sqrt(1 - 0.75**2)] * 2 + [1])
    assert found.status == "solved"
    assert (reach <= found.outer.hi).all()
    assert found.outer.hi == pytest.approx(reach, rel=3e-3)


def test_forms_chosen_while_a_column_is_unbounded_are_bounded_with_it():
    y, last, u = map(Polynomial.variable, ("y", "last", "u"))
    rows, random = np.arange(9), np.random.default_rng(0)
    slots = SHARED | {Symbol("last"): 3 + rows, Symbol("y"): 4 + rows}
    batch = PolynomialBatch.build(a * last + b * y - u, slots, {Symbol("u"): np.zeros(9)}, 9)
    box = Interval.concatenate(
        [Interval.between([-np.inf, -1, 0], [np.inf, 1, 0]), Interval.between(-np.ones(10), 1.0)]
    )
    root = Root.of(
        PresolvedProgram(Program(("a", "b", "c"), box, (Constraint(batch, Interval.of(np.zeros(9))),)))
    )
    sliver = [np.array([t, t + 0.01 * random.normal(), 0.0]) for t in random.normal(size=9)]
    assert root.rotate(sliver, Control())
    root.node.lo[0], root.node.hi[0] = -2.0, 2.0
    assert root.contract(Control())
    assert len(root.presolved.axes.principal) == 2
    assert np.isfinite(root.node.hi - root.node.lo).all()


def test_a_lower_bound_where_the_best_values_lie_at_infinity():
    """With the wrong delay the fit improves without end as the pole grows."""
    data = record(0, count=40)
    problem = bf.Problem(data, "y[t] = a*y[t-1] + b*u[t-1]", parameters=["a", "b"], noise={"y": 1})
    value = problem.noise().value
    assert 0.4 * value.upper < value.lower <= value.upper


def test_a_state_that_occurs_twice_in_its_equation():
    """Without slices the state kept its whole range, and the lower bound stayed at 0."""
    data = record(0, count=40, noise_y=0.0)
    data["y"] = data["y"] + 0.3 * data["y"] ** 3 + 0.05 * np.cos(np.arange(40.0) ** 2)
    model, parameters = (
        ["x[t] = a*x[t-1] + b*u[t]", "y = x + g*x^3"],
        {"a": (-1, 1), "b": (0, 3), "g": (0, 2)},
    )
    problem = bf.Problem(data, model, parameters=parameters, noise={"y": 0.05}, unmeasured={"x": (-9, 9)})
    noise = problem.noise(time_limit=30)
    assert noise.status == "solved"
    assert 0.8 < noise.value.lower <= 1
