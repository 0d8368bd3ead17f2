"""The oracle of a game whose inner set, or whose function values, depend on the decision."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.propagation import contract_box
from boundfit.minmax.dependent.ascent import WorstCase
from boundfit.minmax.dependent.decision_rules import DecisionRules
from boundfit.minmax.dependent.game import box_form, linear_minorants
from boundfit.minmax.dependent.inner import BoxOracle, Fixed
from boundfit.minmax.floor import resolution, resolution_at_origin
from boundfit.minmax.oracle import at_most
from boundfit.program.definitions import dependent_constraints
from boundfit.program.monomials import summed
from boundfit.program.program import Constraint, MinMax
from boundfit.program.reshape import with_box
from boundfit.search.control import Control
from boundfit.search.outcomes import Optimum, Status

# Two moves that differ by less than this share of their scale count as one. A smaller share keeps more worst
# cases to follow.
_SAME = 1e-4


@dataclass(frozen=True, eq=False)
class _Site:
    """The local worst cases at one decision, the worst first."""

    cases: list[WorstCase]
    tangents: Floats
    proofs: int  # how many of the points from global solves have served as starts, here or on the way here


class DependentGame(BoxOracle):
    """Follows local worst cases from one decision to the next. Each global solve adds a starting point."""

    def __init__(self, problem: MinMax, decisions: Interval, first: Floats) -> None:
        """`first` is a point of the inner program, and the box `decisions` holds the allowed decisions."""
        super().__init__(problem)
        self.rules = DecisionRules(problem, decisions, first)
        self._proofs = [first[self.rules.evaluate.free]]
        self._sites: list[_Site] = []
        self._places = np.zeros((64, problem.size))  # the sites' decisions
        self.scale = np.maximum(self.rules.scale[: problem.size], 1e-300)

    def _nearest(self, decision: Floats) -> int:
        """Return the index of the site nearest to the decision; among equally near ones, the latest."""
        distances = (np.abs(self._places[: len(self._sites)] - decision) / self.scale).sum(axis=1)
        return len(distances) - 1 - int(distances[::-1].argmin())

    def cases(self, decision: Floats) -> list[WorstCase]:
        """Return distinct local worst cases, from those of the nearest site and from newer global solves."""
        near = self._sites[self._nearest(decision)] if self._sites else _Site([], np.zeros(0), 0)
        same = bool(near.cases) and (near.cases[0].decision == decision).all()
        starts = [*([] if same else (case.point for case in near.cases)), *self._proofs[near.proofs :]]
        if not starts:
            return near.cases
        ascents = (self.rules.ascend(decision.copy(), start) for start in starts)
        found = [*(near.cases if same else ()), *(case for case in ascents if case is not None)]
        kept: list[WorstCase] = []
        for case in sorted(found, key=lambda case: -case.value):
            apart = (np.abs(case.point - other.point) > _SAME * self.rules.own_scale for other in kept)
            if len(kept) < self.problem.size + 2 and all(each.any() for each in apart):
                kept.append(case)
        if kept:
            if len(self._sites) == len(self._places):
                self._places = np.concatenate([self._places, self._places])
            self._places[len(self._sites)] = decision
            self._sites.append(
                _Site(kept, np.array([self.rules.tangent(case) for case in kept]), len(self._proofs))
            )
        return kept

    def tangents(self, decision: Floats) -> Floats:
        """Return the tangents of the worst cases here or, if none is found, at the nearest site."""
        self.cases(decision)
        return (
            self._sites[self._nearest(decision)].tangents if self._sites else np.zeros((1, len(decision) + 1))
        )

    def starts(self, decision: Floats) -> list[WorstCase]:
        """Return the cases from which decision rules start.

        A decision without cases, which may not be an allowed one, borrows the points of the nearest site.
        """
        cases = self.cases(decision)
        if cases or not self._sites:
            return cases
        nearest = self._sites[self._nearest(decision)]
        return [self.rules.case(decision, case.point) for case in nearest.cases]

    def below(self, centre: Floats, radius: Floats) -> Floats | None:
        """J(x) >= f(x, y(x)) for each affine decision rule y that is proved feasible on the whole box."""
        proofs = [list(self.rules.proved(case, radius)) for case in self.starts(centre)]
        rows = [linear_minorants(form, centre, radius) for forms in proofs for form in forms]
        if proofs and proofs[0] and all(map(len, rows)):
            return np.concatenate(rows)
        least = self._best_case(centre, radius)
        return None if least is None else np.concatenate([*rows, least])

    def _best_case(self, centre: Floats, radius: Floats) -> Floats | None:
        """Functions below the objective on the whole inner set; None if that is empty throughout the box."""
        inner, size, decisions = self.problem.inner, len(centre), Interval.between(-radius, radius) + centre
        box = contract_box(with_box(inner, decisions))
        if box is None:
            return None
        own = box[self.rules.evaluate.free]
        both = box_form(np.append(centre, own.mid), np.append(radius, own.rad), size + len(own))
        total = self.rules.evaluate(both[:size], both[size:]).objective.sums(np.zeros(1, dtype=np.int64))
        least = float(Interval.concatenate([f.enclose(box) for f in self.problem.objective]).sum().lo)
        constant = [np.append(np.zeros(size), least)] if least > -math.inf else []
        return np.vstack([linear_minorants(total, centre, radius), *constant])

    def probe(
        self, decision: Floats, tolerance: float, control: Control, *, any_case: bool = False
    ) -> Optimum:
        """Search the inner set at an allowed decision globally, and learn from it."""
        fixed = Fixed.of(self.problem, decision)
        found = fixed.worst(tolerance, control, any_case=any_case)
        if found.status is Status.EMPTY:
            self.empty_at = decision.copy()
        elif found.incumbent is not None:
            self._proofs.append(fixed.full(found.incumbent.point)[self.rules.evaluate.free])
        return found

    def global_solve(self, decision: Floats, tolerance: float, control: Control) -> float:
        found = self.probe(decision, tolerance, control)
        if found.incumbent is None or found.status is Status.EMPTY:
            return math.inf
        inner, point = self.problem.inner, np.zeros(self.problem.inner.size)
        point[: len(decision)], point[self.rules.evaluate.free] = decision, self._proofs[-1]
        self.floor = max(found.resolution, resolution(inner, self.problem.objective, point))
        if not decision.any():
            least = resolution_at_origin(self.problem.objective, inner.box)
            self.floor = max(self.floor, least if abs(found.lower) <= least else 0.0)
        return -found.lower

    def sublevel_set(self, level: float) -> tuple[Constraint, ...]:
        """Bound the decisions at which some move has an objective of at most `level`.

        If the inner set is fixed, each of the latest known moves gives such a bound.
        """
        rows = [at_most(summed(self.problem.objective, self.problem.inner.shared), level)]
        if dependent_constraints(self.problem):
            return self.decisions_with(rows, None)
        return tuple(box for move in self._proofs[-8:] for box in self.decisions_with(rows, move))
