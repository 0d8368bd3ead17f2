"""The two stages at each order tau: problem P1 is replaced by P3, the least value of a polynomial J_tau.

The first stage proves J_tau(x) >= J(x) on a box, so J_tau at any allowed decision bounds its worst case.
The least of these bounds over the orders tends to the min-max value (Theorem 2).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.arith.machine import ONE_BLAS_THREAD
from boundfit.errors import InputError
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.minmax.domain import solve_within_domain, with_grace
from boundfit.minmax.oracles.scenarios import enclose_move, for_optional_search
from boundfit.minmax.two_stage.box import Setting, against, enclose
from boundfit.minmax.two_stage.first_stage import first_stage
from boundfit.minmax.two_stage.second_stage import SecondStage
from boundfit.minmax.two_stage.value import ValueProof, objective_polynomial, power_of
from boundfit.moment.plan import MomentSystem, RelaxationPlan
from boundfit.moment.scaling import refuse_outliers
from boundfit.program.program import Distance, MinMax, Program
from boundfit.program.reshape import rearranged, with_box
from boundfit.search.control import Control, share
from boundfit.search.feasible import descend, find_point
from boundfit.search.outcomes import Optimum, Status, Witness
from boundfit.search.ranges import POINT_FLOOR, ranges

# Larger values of these two list more near ties as minimisers, and fewer close neighbours.
_TIE = 1e-6  # near 0, minima within this share of the polynomial's size are listed together
_DISTINCT = 0.02  # on the unit box, nearer minimisers count as one
# If a relaxation of P3 is estimated to take longer than this, monomials are dropped from its bases, which
# loosens it.
_SEARCH_SECONDS = 3.0  # for one that only proposes points
_BOUND_SECONDS = 60.0  # for one whose bound is the answer
_ZOOMS = 12  # the most halvings of the box of a fit in the norm inf
_WORTH_A_ZOOM = 0.95  # a halving is kept if it lowers the bound below this share of what it was
_EMPTINESS_SECONDS = 10.0  # time for proving one inner set empty: more may catch a failure of Assumption 1


@dataclass(frozen=True, eq=False)
class TwoStage:
    """The outcome of the two-stage method."""

    optimum: Optimum
    polynomial: Polynomial | None  # in `Symbol(name)` of the decision; above the worst case on `box`
    power: int  # the polynomial bounds this power of the objective
    box: Interval | None  # the outer box of the decision
    order: int  # the order that gave the best estimate
    proof: ValueProof | None = None  # None where the polynomial is the objective
    setting: Setting | None = None  # the boxes and the problem on which the polynomial was proved


def two_stage(
    problem: MinMax,
    control: Control,
    *,
    orders: Sequence[int],
    settle: Callable[[Setting], Setting] | None = None,
) -> TwoStage:
    """Run both stages at each order in turn, and keep the best estimate (Theorem 2 of the paper).

    `settle` may restate the problem once its boxes are known.
    """
    if not orders or min(orders) < 1:
        raise InputError(f"the order must be at least 1, not {min(orders, default='missing')}")
    refuse_outliers(problem.outer)
    refuse_outliers(problem.inner)
    if not _is_plain(problem):
        decision = tuple(np.flatnonzero(problem.outer.box.rad[: problem.size] > 0).tolist())
        smallest = MomentSystem([], [], problem.size, problem.size, decision)
        RelaxationPlan.of(smallest, max(orders)).size.check("clique")
    runs: list[TwoStage] = []
    kept = [TwoStage(Optimum(Status.LIMIT, -math.inf, math.inf, None), None, 1, None, orders[0])]

    def solve(relaxed: MinMax) -> Optimum:
        runs.append(_both_stages(relaxed, control, orders, settle))
        return runs[-1].optimum

    def worst(point: Witness) -> float:
        polynomial, box = runs[-1].polynomial, runs[-1].box
        if polynomial is None or box is None or not box.contains(point.point[: problem.size]).all():
            return math.inf
        return upper_at(problem, polynomial, point)

    optimum = solve_within_domain(problem, control, solve, worst, keep=lambda: kept.append(runs[-1]))
    return replace(kept[-1], optimum=optimum)


def _both_stages(
    problem: MinMax, control: Control, orders: Sequence[int], settle: Callable[[Setting], Setting] | None
) -> TwoStage:
    control.report("outer box")
    setting = enclose(problem, control)
    if isinstance(setting, Optimum):
        return TwoStage(setting, None, power_of(problem), None, orders[0])
    with ONE_BLAS_THREAD:
        if problem.norm == math.inf and not isinstance(problem.kind, Distance):
            problem, setting = _zoomed(problem, setting, orders[0], share(control, 0.5))
        setting = settle(setting) if settle else setting
        second = SecondStage(problem.outer, setting, control)
        best = _at_order(problem, setting, second, orders[0], control)
        for order in orders[1:]:
            if best.optimum.status != Status.LIMIT or control.expired:
                break
            best = _better(best, _at_order(problem, setting, second, order, control), control.gap)
    return best


def _zoomed(problem: MinMax, setting: Setting, order: int, control: Control) -> tuple[MinMax, Setting]:
    """Halve the box of a fit in the norm inf about the polynomial's minimiser, while the bound falls.

    A polynomial misses a kink by a share of its range on the box, so a smaller box is tighter. The lower
    bound stays valid, since this method reports 0 for a fit on any box.
    """
    kept, least = (problem, setting), math.inf
    for _ in range(_ZOOMS):
        sketch = first_stage(
            setting.problem, order, np.zeros((0, problem.inner.shared)), control, sketch=True
        )
        points = (
            SecondStage(problem.outer, setting, control)
            .minimize([sketch.rows], order, _SEARCH_SECONDS)
            .points
        )
        values = [upper_at(problem, sketch.polynomial, point) for point in points]
        if control.expired or not min(values, default=math.inf) < _WORTH_A_ZOOM * least:
            break
        kept, least, best = (problem, setting), min(values), points[int(np.argmin(values))]
        radius = 0.5 * setting.problem.outer.box[: problem.size].rad
        near = (Interval.between(-radius, radius) + best.point[: problem.size]).intersect(
            kept[0].outer.box[: problem.size]
        )
        problem = replace(problem, outer=with_box(problem.outer, near))
        if isinstance(smaller := enclose(problem, control), Optimum):
            break
        setting = replace(smaller, decisions=[best, *smaller.decisions])
    return kept


def _is_plain(problem: MinMax) -> bool:
    return problem.norm is None and problem.inner.size == problem.size and not problem.inner.constraints


def _at_order(
    problem: MinMax, setting: Setting, second: SecondStage, order: int, control: Control
) -> TwoStage:
    size, power, box = problem.size, power_of(problem), setting.problem.outer.box[: problem.size]
    proof, lower = None, -math.inf
    if _is_plain(problem):
        polynomial, cost = objective_polynomial(setting.problem), second.scaling.rows(problem.objective)
    else:
        shared = problem.inner.shared
        moves = np.array([move.point[:shared] for move in setting.moves]).reshape(-1, shared)
        proof = first_stage(setting.problem, order, moves, share(control, 0.8))
        polynomial, cost = proof.polynomial, [proof.rows]
    control.report(f"second stage, order {order}")
    minimum = second.minimize(cost, order, _SEARCH_SECONDS if proof else _BOUND_SECONDS)
    points = _allowed(problem, minimum.points, box, control)
    values = [upper_at(problem, polynomial, point) for point in points]
    ranked = sorted(zip(values, points, strict=True), key=lambda pair: pair[0])
    where = _empty_at(problem, [point for _, point in ranked], control)
    if where is not None or (minimum.lower == math.inf and not ranked):
        return TwoStage(
            Optimum(Status.EMPTY, math.inf, math.inf, None, empty_at=where), None, power, None, order
        )
    if proof is None:
        lower = minimum.lower
    elif ranked:
        lower = _lower_bound(problem, setting, second, ranked[0][1], control)
    upper, best = ranked[0] if ranked else (math.inf, None)
    scale = sum(float(rows.norm.sum()) for rows in cost)
    scale = scale if proof is None else math.ldexp(scale ** (1 / power), -proof.game.shift)
    slack = max(control.gap * abs(upper), min(_TIE * scale, upper - lower))
    near = [point for value, point in ranked if value - upper <= slack]
    optimum = Optimum(Status.LIMIT, lower, upper, best, _distinct(near, second, size))
    return TwoStage(optimum.judged(control.gap), polynomial, power, box, order, proof, setting)


def _allowed(problem: MinMax, decisions: list[Witness], box: Interval, control: Control) -> list[Witness]:
    """The decisions, each moved into the centred outer set if there is one. They stay in the box."""
    if problem.centred_outer is None:
        return decisions
    size, control = problem.size, with_grace(control)
    moved = _checked(problem.centred_outer, [each.point[:size] for each in decisions], control)
    inside = (point for point in moved if box.contains(point).all())
    return list(filter(None, (find_point(problem.outer, control, start=p, fixed=size) for p in inside)))


def _checked(centred: Program | None, points: list[Floats], control: Control) -> list[Floats]:
    """Replace each point by a nearby one that passes the check without offsets, or leave it out."""
    if centred is None:
        return points
    found = (find_point(centred, control, start=point) for point in points)
    return [each.point[: len(points[0])] for each in found if each is not None]


def upper_at(problem: MinMax, polynomial: Polynomial, point: Witness) -> float:
    """The bound on the worst case at a point: the polynomial's exact value, or its root, rounded up."""
    at = {
        Symbol(name): Fraction(value)
        for name, value in zip(problem.inner.names[: problem.size], point.point.tolist(), strict=False)
    }
    terms = (c * math.prod(at[s] ** k for s, k in term) for term, c in polynomial.terms.items())
    value = sum(terms, Fraction(0))
    if problem.norm is None:
        return float(Interval.of(value).hi)
    power, value = power_of(problem), max(value, Fraction(0))
    shift = (value.numerator.bit_length() - value.denominator.bit_length()) // power  # against overflow
    return float((Interval.of(value / Fraction(2) ** (shift * power)).root(power) * Fraction(2) ** shift).hi)


def _distinct(points: list[Witness], second: SecondStage, size: int) -> tuple[Witness, ...]:
    kept: list[Witness] = []
    for point in points:
        here = second.scaling.scaled(point.point[:size])
        if all(np.abs(here - second.scaling.scaled(other.point[:size])).max() > _DISTINCT for other in kept):
            kept.append(point)
    return tuple(kept)


def _better(old: TwoStage, new: TwoStage, gap: float) -> TwoStage:
    if new.optimum.status == Status.EMPTY:
        return new
    best = new if new.optimum.upper < old.optimum.upper else old
    return replace(
        best, optimum=replace(best.optimum, lower=max(old.optimum.lower, new.optimum.lower)).judged(gap)
    )


def _empty_at(problem: MinMax, decisions: Sequence[Witness], control: Control) -> Floats | None:
    """Return one of these decisions whose inner set is proved empty, which breaks Assumption 1."""
    size = problem.size
    if problem.norm is not None or not problem.inner.constraints:
        return None
    for decision in decisions if problem.inner_uses_decision else decisions[:1]:
        point = decision.point[:size]
        if not control.expired and find_point(problem.inner, control, start=point, fixed=size) is None:
            there = with_box(problem.inner, Interval.of(point))
            if ranges(there, for_optional_search(control, _EMPTINESS_SECONDS), [0]).status == Status.EMPTY:
                return point
    return None


def _lower_bound(
    problem: MinMax, setting: Setting, second: SecondStage, best: Witness, control: Control
) -> float:
    """Return a lower bound on the min-max value. The paper has none.

    For a move y that is allowed at every decision, min J(x) >= min f(x, y). A moment relaxation bounds that,
    with f enclosed over a box that is proved to hold such a move.
    """
    trivial = -math.inf if problem.norm is None else 0.0
    if problem.inner_uses_decision:
        return trivial
    if isinstance(kind := problem.kind, Distance) and setting.moves:
        targets = [move.point[kind.targets] for move in setting.moves]
        targets = _checked(problem.centred_targets, targets, with_grace(control))
        return _half_diameter(np.array(targets), kind.p) if targets else trivial
    shared = all((batch.variables < problem.inner.shared).all() for batch in problem.objective)
    move = _worst_move(problem, setting, best, control) if problem.norm is None and shared else None
    if move is None:
        return trivial
    inner, size = problem.inner, problem.size
    own = enclose_move(rearranged(inner, inner.names[size:], np.arange(size, inner.size)), move.point[size:])
    rows = against(problem, Interval.concatenate([inner.box[:size], own or setting.problem.inner.box[size:]]))
    if not all(batch.coefficients.finite.all() for batch in rows):
        return trivial
    return second.lower(second.scaling.rows(rows))


def _half_diameter(points: Floats, norm: float) -> float:
    """Return half the points' diameter: every centre is at least this far from one of them.

    The points are feasible to a tolerance only, so a distance that rounding could explain does not count.
    """
    apart = abs(Interval.of(points[:, None]) - points) - POINT_FLOOR * np.abs(points).max(axis=0)
    sides = Interval.of(np.maximum(apart.lo, 0.0))
    longest = float(sides.lo.max())
    if norm == math.inf or longest == 0:
        return longest / 2
    return max(
        float((((sides / longest) ** int(norm)).sum(axis=2).root(int(norm)) * longest * 0.5).lo.max()), 0.0
    )


def _worst_move(problem: MinMax, setting: Setting, best: Witness, control: Control) -> Witness | None:
    """The best of the adversary's local maxima at this decision."""
    decision, size = best.point[: problem.size], problem.size
    inner = with_box(problem.inner, Interval.of(decision))
    gain = [-f for f in problem.objective]
    starts = [setting.problem.inner.box.mid, *(move.point for move in setting.moves[:4])]
    found = [
        descend(inner, gain, control, start=np.concatenate([decision, start[size:]]))
        for start in starts
        if not control.expired
    ]
    return min(filter(None, found), key=lambda m: sum(f.evaluate(m.point).sum() for f in gain), default=None)
