"""The check of Assumption 1 of Cerone, Lasserre, Piga and Regruto: no allowed decision empties the inner set.

The allowed decisions are covered by boxes, each with a policy that is feasible on it. Where the set shrinks
to a point no policy has room to spare, so a row may be missed by a tolerance.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from boundfit.arith.interval import Interval
from boundfit.contractors.propagation import contract_box
from boundfit.minmax.dependent.inner import stays_feasible
from boundfit.minmax.dependent.oracle import Moving
from boundfit.program.definitions import moving_constraints
from boundfit.program.program import Program
from boundfit.search.control import Control
from boundfit.search.feasible import find_point

TOLERANCE = 1e-5
"""The share by which a row may be missed, of what it changes by over the ranges of its variables."""
_RESOLUTION = 1e-12
_FAR = 1e6  # an infinite box that starts this many lengths out is given up


class Cover:
    """A check that can be paused. If it refutes the assumption, the adversary's `empty_at` is set."""

    def __init__(self, adversary: Moving, outer: Program) -> None:
        self._adversary, self._outer, self._size = adversary, outer, adversary.problem.size
        self._waiting = deque([outer.box[: self._size]] if moving_constraints(adversary.problem) else [])
        self._gave_up = False

    def advance(self, boxes: int, control: Control) -> bool:
        """Look at so many more boxes. True once the assumption is shown to hold."""
        for step in range(boxes):
            if not self._waiting or control.expired or self._adversary.empty_at is not None:
                break
            control.report("checking that the inner set is never empty", steps=step)
            narrowed = contract_box(_within(self._outer, self._waiting.popleft()))
            if narrowed is not None and not _has_policy(self._adversary, narrowed[: self._size]):
                self._divide(narrowed[: self._size], control)
        return not (self._waiting or self._gave_up)

    def _divide(self, box: Interval, control: Control) -> None:
        adversary, scale = self._adversary, self._adversary.policies.scale[: self._size]
        if not adversary.cases(box.mid):
            allowed = find_point(_within(self._outer, box), control, start=box.mid)
            if allowed is not None and not adversary.cases(allowed.point[: self._size]):
                adversary.probe(allowed.point[: self._size], 0.0, control, any_case=True)
        widths = np.nan_to_num((box.hi - box.lo) / scale)
        if widths.max() > _RESOLUTION and not (~box.finite & (np.abs(box.mid) > _FAR * scale)).any():
            self._waiting += _halves(box, int(widths.argmax()))
        else:
            self._gave_up = True


def _within(outer: Program, box: Interval) -> Program:
    return replace(outer, box=Interval.concatenate([box, outer.box[len(box) :]]))


def _has_policy(adversary: Moving, box: Interval) -> bool:
    cases = adversary.starts(box.mid)
    if not box.finite.all():
        return any(stays_feasible(adversary.problem, box, case.point) for case in cases)
    return any(True for case in cases for _ in adversary.policies.proved(case, box.rad, excluded=TOLERANCE))


def _halves(box: Interval, variable: int) -> list[Interval]:
    left, right, lo, hi = box.copy(), box.copy(), box.lo[variable], box.hi[variable]
    at = box.mid[variable]
    if np.isfinite(lo) != np.isfinite(hi):
        at += (1 + 4 * abs(at)) * (1 if hi == np.inf else -1)
    left.hi[variable] = right.lo[variable] = at
    return [left, right]
