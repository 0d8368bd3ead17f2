"""The second stage, problem P3 (section III-B): a polynomial's minimum over M, by the moment hierarchy Q_t.

Each relaxation proves a lower bound, and suggests minimisers, which are checked on the original constraints.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.minmax.two_stage.box import Setting
from boundfit.minmax.two_stage.first_stage import effort_of
from boundfit.moment.bound import read_bound, solve_active
from boundfit.moment.plan import MomentSystem
from boundfit.moment.rows import UnitRows, compose
from boundfit.moment.scaling import Scaling, conditions, private_variables, without_balls
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Program
from boundfit.program.reshape import with_box
from boundfit.search.control import Control
from boundfit.search.feasible import descend, find_point
from boundfit.search.outcomes import Witness

# Larger values of these give a better minimiser, and take longer.
_RAISE_SECONDS = 2.0  # the order is raised beyond the one asked for while its estimated time is at most this
_MOST_RAISES = 3  # the most times that the order is raised
_STARTS = 12  # extracted points that local search polishes


@dataclass(frozen=True, eq=False)
class Minimum:
    """What is known of the least value of a polynomial on the outer set."""

    lower: float  # proved; +inf if the set is proved empty
    points: list[Witness]  # checked, and inside the box


class SecondStage:
    """Minimises polynomials in the decision, which are given on the unit box."""

    def __init__(self, outer: Program, setting: Setting, control: Control) -> None:
        self._size, self._control = setting.problem.size, control
        self._relaxed = without_balls(setting.problem.outer)
        self.scaling = Scaling.of(self._relaxed.box)
        self._outer = with_box(outer, self.scaling.box[: self._size])
        self._unit = self._unit_program()
        self._known = [point for point in setting.decisions if self._inside(point)]

    def minimize(self, cost: Sequence[UnitRows], order: int, seconds: float) -> Minimum:
        """Raise the order until the rank test passes with the gap closed, or the relaxations grow costly.

        A relaxation that is estimated to take more than `seconds` has monomials dropped from its bases.
        """
        program, control, lower = self._relaxed, self._control, -math.inf
        objective = [_batch(rows) for rows in cost]
        points = sorted(self._known, key=lambda point: self._value(objective, point))
        points += self._polish(objective, [point.point for point in points[:1]])
        order = max(order, MomentSystem(cost, [], 0, 0).least_order)
        for _ in range(_MOST_RAISES + 1):
            if control.expired:
                break
            points.sort(key=lambda point: self._value(objective, point))
            leader = np.array([p.point[: program.shared] for p in points[:1]]).reshape(-1, program.shared)
            probes = self.scaling.scaled(leader)
            system = self._system(cost, order)
            relaxation, result = solve_active(system, order, effort_of(control, seconds), probes)
            bound = read_bound(relaxation, result, self.scaling)
            lower = max(lower, bound.lower)
            points += self._polish(objective, bound.points[:_STARTS])
            best = min((self._value(objective, point) for point in points), default=math.inf)
            order = max(order, bound.order) + 1
            closed = best - lower <= 0.1 * control.gap * abs(best) and best < math.inf
            if (closed and bound.flat) or lower == math.inf:
                break
            if replace(relaxation.plan, order=order, joint=order).size.seconds > _RAISE_SECONDS:
                break
        return Minimum(lower, points)

    def lower(self, cost: Sequence[UnitRows]) -> float:
        """The bound of the first relaxation alone."""
        system = self._system(cost, MomentSystem(cost, [], 0, 0).least_order)
        effort, probes = effort_of(self._control, _RAISE_SECONDS), np.zeros((0, system.shared))
        return read_bound(*solve_active(system, system.least_order, effort, probes), self.scaling).lower

    def _system(self, cost: Sequence[UnitRows], order: int) -> MomentSystem:
        program = self._relaxed
        found = conditions(program, self.scaling, private_variables(program, []), order)
        return MomentSystem(cost, found, program.size, program.shared)

    def _value(self, objective: Sequence[PolynomialBatch], point: Witness) -> float:
        scaled = self.scaling.scaled(point.point[: self._size])
        return sum(float(batch.evaluate(scaled).sum()) for batch in objective)

    def _inside(self, point: Witness) -> bool:
        return bool(self.scaling.box[: self._size].contains(point.point[: self._size]).all())

    def _polish(self, objective: Sequence[PolynomialBatch], starts: Iterable[Floats]) -> list[Witness]:
        """Local minima from these points, each checked on the original constraints."""
        found, size, control = [], self._size, self._control
        for start in starts:
            if control.expired:
                break
            scaled = np.concatenate([self.scaling.scaled(start[:size]), start[size:]])
            local = descend(self._unit, objective, control, start=scaled)
            if local is not None:
                start = np.concatenate([self.scaling.back(local.point[:size]), local.point[size:]])
            point = find_point(self._outer, control, start=start, fixed=size)
            point = point or find_point(self._outer, control, start=start)
            if point is not None and self._inside(point):
                found.append(point)
        return found

    def _unit_program(self) -> Program:
        """The outer program with the decision on the unit box, where a polynomial loses no digits."""
        size = self._size

        def scaled(batch: PolynomialBatch) -> PolynomialBatch:
            ours, column = batch.variables < size, np.minimum(batch.variables, size - 1)
            offsets = np.where(ours, self.scaling.centre[column], 0.0)
            rows = compose(batch, offsets, np.where(ours, self.scaling.radius[column], 1.0))
            return _batch(rows.pruned(slots=False))

        constraints = [constraint.substituted(scaled) for constraint in self._outer.constraints]
        varying = (self.scaling.radius[:size] > 0).astype(np.float64)
        return with_box(replace(self._outer, constraints=tuple(constraints)), Interval(-varying, varying))


def _batch(rows: UnitRows) -> PolynomialBatch:
    return PolynomialBatch(rows.exponents, Interval.of(rows.coefficients), rows.variables)
