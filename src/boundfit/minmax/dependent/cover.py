"""The check of Assumption 1 of Cerone, Lasserre, Piga and Regruto: no allowed decision empties the inner set.

The allowed decisions are covered by boxes, each with an affine decision rule that is proved feasible on it.
Where the set shrinks to a point no rule has room to spare, so a row may be missed by a tolerance.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from boundfit.arith.interval import Interval
from boundfit.contractors.propagation import contract_box
from boundfit.minmax.dependent.inner import stays_feasible
from boundfit.minmax.dependent.oracle import DependentGame
from boundfit.program.definitions import dependent_constraints
from boundfit.program.program import Program
from boundfit.program.reshape import with_box
from boundfit.search.control import Control
from boundfit.search.feasible import find_point
from boundfit.search.tree import BreadthFirst, explore

TOLERANCE = 1e-5
"""A row may be missed by this share of how much it changes over the ranges of its variables."""
# The check gives up on a box at these sizes, in units of each variable's scale. Going further would cover a
# few more sets, after many more boxes.
_RESOLUTION = 1e-12  # the narrowest box that is split
_FAR = 1e6  # the furthest start of an unbounded box that is split


class Cover:
    """A check that can be paused. If it refutes the assumption, the oracle's `empty_at` is set."""

    def __init__(self, oracle: DependentGame, outer: Program) -> None:
        self._oracle, self._outer, self._size = oracle, outer, oracle.problem.size
        self._queue = BreadthFirst(
            [outer.box[: self._size].copy()] if dependent_constraints(oracle.problem) else []
        )
        self._gave_up, self._visits = False, 0

    def advance(self, boxes: int, control: Control) -> bool:
        """Visit at most `boxes` more boxes. Return True once the assumption is shown to hold."""
        propagate: Callable[[Interval], bool] = partial(self._propagate, control=control)
        contractors = [propagate, self._lacks_rule]
        if self._oracle.empty_at is None:
            for _ in explore(self._queue, contractors, self._halves, boxes, control, self._probe):
                self._gave_up = True
                if self._oracle.empty_at is not None:
                    break
        return not (self._queue or self._gave_up)

    def _propagate(self, box: Interval, control: Control) -> bool:
        self._visits += 1
        control.report("checking that the inner set is never empty", steps=self._visits)
        if (found := contract_box(with_box(self._outer, box))) is not None:
            box.lo[:], box.hi[:] = found.lo[: self._size], found.hi[: self._size]
        return found is not None

    def _lacks_rule(self, box: Interval) -> bool:
        oracle, cases = self._oracle, self._oracle.starts(box.mid)
        if not box.finite.all():
            return not any(stays_feasible(oracle.problem, box, case.point) for case in cases)
        return not any(
            True for case in cases for _ in oracle.rules.proved(case, box.rad, tolerance=TOLERANCE)
        )

    def _probe(self, box: Interval, control: Control) -> bool:
        """If no worst case is known in the box, solve the inner problem at an allowed decision in it."""
        if not self._oracle.cases(box.mid):
            allowed = find_point(with_box(self._outer, box), control, start=box.mid)
            if allowed is not None and not self._oracle.cases(allowed.point[: self._size]):
                self._oracle.probe(allowed.point[: self._size], 0.0, control, any_case=True)
        return False

    def _halves(self, box: Interval, _: Interval) -> list[Interval]:
        scale = self._oracle.rules.scale[: self._size]
        widths, far = np.nan_to_num((box.hi - box.lo) / scale), ~box.finite & (np.abs(box.mid) > _FAR * scale)
        if self._oracle.empty_at is not None or not widths.max() > _RESOLUTION or far.any():
            return []
        j, left, right = widths.argmax(), box.copy(), box.copy()
        at = box.mid[j]
        if np.isfinite(box.lo[j]) != np.isfinite(box.hi[j]):
            at += (1 + 4 * abs(at)) * (1 if box.hi[j] == np.inf else -1)
        left.hi[j] = right.lo[j] = at
        return [left, right]
