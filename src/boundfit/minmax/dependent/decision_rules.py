"""Replies of the adversary that are proved feasible on a whole box of decisions.

An affine decision rule y(x) gives max_y f(x, y) >= f(x, y(x)) for every x in the box, if y(x) is feasible
there. Affine arithmetic proves that, and charges all rounding. The rule follows the constraints that are
active at the box's centre, from just inside them, so it loses the square of the box's width. Equalities are
met by a correction whose existence the theorem of Poincaré and Miranda proves, for every decision in the box.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

from boundfit.arith.affine import AffineForm
from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.rounding import TINY
from boundfit.minmax.dependent.ascent import ACTIVE, Ascent, WorstCase
from boundfit.minmax.dependent.game import Evaluator, box_form
from boundfit.program.program import MinMax, Program

_REPAIRS = 5  # moves inward before a rule is given up: more prove wider boxes, and waste more on failures
_MARGIN = 1.25  # a move overshoots the violation by this factor: more needs fewer moves, and loses more value
_STEP = 1e-6  # the step of a finite difference of gradients, as a share of each variable's scale
# A point may miss linearly dependent constraints by what moving each variable by this share of itself
# changes.
_ROUNDING = 1e-13


def _lengths(box: Interval, near: Floats) -> Floats:
    return np.where(box.finite, box.hi - box.lo, 1 + np.abs(near))


def _shortest(matrix: Floats, limits: Floats) -> Floats | None:
    """Return the shortest d with `matrix @ d <= limits`, or None (Lawson and Hanson, 1974, chapter 23)."""
    lengths = np.linalg.norm(matrix, axis=1)
    moving = lengths > 0
    if not np.isfinite(lengths + limits).all() or (limits[~moving] < 0).any():
        return None
    matrix, limits = matrix[moving] / lengths[moving, None], limits[moving] / lengths[moving]
    unit = -limits.min(initial=0.0)
    if unit == 0:
        return np.zeros(matrix.shape[1])
    system, target = -np.vstack([matrix.T, np.minimum(limits / unit, 1e6)]), np.eye(matrix.shape[1] + 1)[-1]
    try:
        residual = system @ nnls(system, target)[0] - target
    except RuntimeError:  # out of iterations
        return None
    return None if abs(residual[-1]) < 1e-10 else np.asarray(-unit * residual[:-1] / residual[-1])


class DecisionRules:
    """Finds worst cases by local ascent, and extends them to boxes."""

    follows_peaks = False
    """Whether a rule follows a smooth peak too. That costs a Hessian, and pays on a flat worst case."""

    def __init__(self, problem: MinMax, decisions: Interval, near: Floats) -> None:
        """The box `decisions` holds the allowed decisions, and `near` is a point of the inner program."""
        self.size = size = problem.size
        self.evaluate = Evaluator(problem.inner, problem.objective, size)
        self.box = problem.inner.box[self.evaluate.free]
        self.own_scale = _lengths(self.box, near[self.evaluate.free])
        self.scale = np.append(_lengths(decisions, near[:size]), self.own_scale)
        outer = problem.outer
        plain = tuple(c for c in outer.constraints if (c.batch.variables < size).all() and c.groups is None)
        self._given = Evaluator(Program(outer.names[:size], decisions, plain), (), size) if plain else None

    def case(self, decision: Floats, point: Floats) -> WorstCase:
        return WorstCase(decision, point, self.evaluate.linearised(decision, point, self.scale))

    def ascend(self, decision: Floats, start: Floats) -> WorstCase | None:
        """A local worst case. None if no point of the inner set is found."""
        return Ascent(partial(self.case, decision), self.box, self.own_scale).run(start)

    def _gain(self, case: WorstCase, more: Floats | None = None) -> Floats:
        """Return how the point must move with the decision to keep the active rows constant.

        Both are scaled. `more` has the slopes of further rows to keep constant.
        """
        size, rows = self.size, case.at.inequalities
        ends = np.minimum(case.point - self.box.lo, self.box.hi - case.point) <= ACTIVE * self.own_scale
        active = [rows.slopes[rows.centre >= -10 * ACTIVE * rows.linear_radius], case.at.equalities.slopes]
        slopes = np.concatenate(active if more is None else [*active, more])
        slopes = np.nan_to_num(slopes / np.abs(slopes).sum(axis=1, keepdims=True))
        gain = np.zeros((len(ends), size))
        gain[~ends] = -np.linalg.pinv(slopes[:, size:][:, ~ends], 1e-9) @ slopes[:, :size]
        if len(equal := case.at.equalities.slopes):  # if not all rows can be kept, the equalities come first
            equal = np.nan_to_num(equal / np.abs(equal).sum(axis=1, keepdims=True))
            missed = equal[:, :size] + equal[:, size:] @ gain
            gain -= np.linalg.pinv(equal[:, size:], 1e-9) @ np.where(np.abs(missed) > 1e-12, missed, 0.0)
        return gain

    def _along_peak(self, case: WorstCase) -> list[Floats]:
        """Return a gain that keeps the objective's gradient at 0, for a smooth peak with no active row.

        The list is empty for any other case.
        """
        size, rows = self.size, case.at.inequalities
        inside = np.minimum(case.point - self.box.lo, self.box.hi - case.point) > _STEP * self.own_scale
        if (
            not inside.any()
            or len(case.at.equalities.centre)
            or (rows.centre >= -_STEP * rows.linear_radius).any()
        ):
            return []
        both, moved = np.append(case.decision, case.point), np.append(np.ones(size, dtype=np.bool_), inside)
        cases = (self.case(*np.split(both + step, [size])) for step in np.diag(_STEP * self.scale)[moved])
        hessian = np.array(
            [(each.at.objective.slopes - case.at.objective.slopes).sum(axis=0) for each in cases]
        )
        mixed, own = np.split(hessian[:, size:][:, inside], [size])
        if not (np.isfinite(hessian).all() and np.linalg.eigvalsh(own + own.T).max() < 0):
            return []
        gain = np.zeros((len(inside), size))
        gain[inside] = -np.linalg.pinv(own.T) @ mixed.T
        return [gain]

    def tangent(self, case: WorstCase) -> Floats:
        """The slopes and the constant of the local worst case as a function of the decision. Not a bound."""
        slopes, scale = case.at.objective.slopes.sum(axis=0), self.scale[: self.size]
        slopes = np.nan_to_num((slopes[: self.size] + slopes[self.size :] @ self._gain(case)) / scale)
        return np.append(slopes, case.value - slopes @ case.decision)

    def proved(self, case: WorstCase, radius: Floats, *, tolerance: float = 0.0) -> Iterator[AffineForm]:
        """Yield the objective under each rule proved feasible within `radius` of the case's decision.

        A row may be missed by the share `tolerance` of its linear radius.
        """
        shares = np.nan_to_num(radius / self.scale[: self.size], posinf=0.0)
        kinks, gain = case.at.kinks, self._gain(case)
        near = np.abs(kinks.centre) < 0.1 * np.abs(kinks.slopes[:, : self.size]) @ shares
        gains = [self._gain(case, kinks.slopes[near]), gain] if near.any() else [gain]
        gains, found = (
            [*(self._along_peak(case) if self.follows_peaks and radius.any() else ()), *gains],
            False,
        )
        for each in [*gains, np.zeros_like(gain)] if gain.any() else gains:
            if each.any() or each is gain or not found:
                rule = self._repair(case, radius, self.own_scale[:, None] * each * shares, tolerance)
                if rule is not None:
                    found = True
                    yield rule[1].sums(np.zeros(1, dtype=np.int64))

    def enclose(self, point: Floats) -> Interval | None:
        """For a problem with no decision, return a box near the point that provably holds a feasible one.

        Linearly dependent constraints allow no proof. The point itself is then accepted if it is within
        rounding of each of them. None means that it is not.
        """
        nothing = np.zeros(0)
        case = self.case(nothing, point)
        if (rule := self._repair(case, nothing, np.zeros((len(point), 0)), 0.0)) is not None:
            return rule[0].range
        rows = AffineForm.concatenate([case.at.inequalities, case.at.equalities, -case.at.equalities])
        sizes = np.abs(rows.slopes) @ np.nan_to_num(np.abs(point) / self.own_scale, posinf=0.0)
        return (
            Interval.of(point)
            if (rows.centre + rows.error <= _ROUNDING * sizes + 1e10 * TINY).all()
            else None
        )

    def _repair(
        self, case: WorstCase, radius: Floats, slopes: Floats, tolerance: float
    ) -> tuple[AffineForm, AffineForm] | None:
        """Move the rule's middle inward, and widen the equalities' correction, until the proof holds.

        The result is the rule, and the objective's rows under it.
        """
        size, count = self.size, len(case.at.equalities.centre)
        decision = box_form(case.decision, radius, size + count)
        allowed = tolerance * case.at.inequalities.linear_radius, tolerance * case.at.equalities.linear_radius
        correction = np.zeros(count)
        for _ in range(_REPAIRS + bool(count)):
            across = case.at.equalities.slopes[:, size:]
            if not (np.isfinite(across).all() and np.isfinite(slopes).all()):
                return None
            inverse = self._corrections(case.point, across)
            rule = AffineForm(
                case.point,
                np.hstack([slopes, self.own_scale[:, None] * inverse * correction]),
                np.zeros(len(slopes)),
            )
            at = self.evaluate(decision, rule)
            ends = rule.range
            excess = np.concatenate(
                [
                    self._highest(at.inequalities, decision) - allowed[0],
                    ends.hi - self.box.hi,
                    self.box.lo - ends.lo,
                ]
            )
            own = np.diagonal(at.equalities.slopes[:, size:])
            others = at.equalities.slopes * (1 - np.eye(count, size + count, size))
            missed = AffineForm(at.equalities.centre, others, at.equalities.error).range.mag
            if (excess <= 0).all() and (missed <= np.abs(own) + allowed[1]).all():
                return rule, at.objective
            correction = 2 * np.maximum(missed - np.abs(at.equalities.centre), 0.0) + 0.1 * np.abs(
                at.equalities.centre
            )
            point = self._inward(case, excess, inverse)
            if point is None:
                return None
            case = self.case(case.decision, point)
        return None

    def _corrections(self, point: Floats, across: Floats) -> Floats:
        """Return for each equality a move that changes it alone, by 1.

        Variables far from the ends of their ranges move most.
        """
        room = np.minimum(point - self.box.lo, self.box.hi - point) / np.maximum(self.own_scale, TINY)
        weights = np.clip(room, 1e-4, 1.0)
        lengths = np.maximum(np.linalg.norm(across * weights, axis=1), TINY)
        return np.asarray(weights[:, None] * np.linalg.pinv(across * weights / lengths[:, None]) / lengths)

    def _highest(self, rows: AffineForm, decision: AffineForm) -> Floats:
        """Bound each row from above at the allowed decisions of the box.

        A nonnegative multiple of any one outer constraint may be subtracted, which can tighten the bound.
        """
        highest = rows.range.hi
        if self._given is None or (highest <= 0).all():
            return highest
        at = self._given(decision, decision[:0])
        given = AffineForm.concatenate([at.inequalities, at.equalities, -at.equalities])
        weights = np.nan_to_num(rows.slopes @ given.slopes.T / (given.slopes**2).sum(axis=1)).clip(0.0)
        less = (rows[:, None] - given[None].affine(weights)).range.hi
        return np.asarray(np.minimum(highest, less.min(axis=1, initial=np.inf)))

    def _inward(self, case: WorstCase, excess: Floats, inverse: Floats) -> Floats | None:
        """The nearest point at which, to first order, the equalities hold and no row is in excess."""
        unit = np.diag(self.own_scale)
        matrix = np.concatenate([case.at.inequalities.slopes[:, self.size :], unit, -unit])
        least = 4 * EPSILON * np.abs(matrix) @ np.nan_to_num(np.abs(case.point) / self.own_scale, posinf=0.0)
        limits = np.where(excess > 0, -_MARGIN * excess - least, -excess)
        kept = limits < np.inf
        step, basis = -inverse @ case.at.equalities.centre, np.eye(len(unit))
        if len(equal := case.at.equalities.slopes[:, self.size :]):
            basis = null_space(equal / np.maximum(np.abs(equal).sum(axis=1, keepdims=True), TINY))
        if np.isnan(limits).any():
            return None
        free = _shortest(matrix[kept] @ basis, limits[kept] - matrix[kept] @ step)
        if free is None and not len(equal):
            return None
        step = step if free is None else step + basis @ free
        return np.asarray((case.point + self.own_scale * step).clip(self.box.lo, self.box.hi))
