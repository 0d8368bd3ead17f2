"""The check of Assumption 1 of Cerone, Lasserre, Piga and Regruto: no allowed decision empties the inner set.

The allowed decisions are covered by boxes, each with a policy that is feasible on it. Where the set shrinks to a
point no policy has room to spare, so a row may be missed by a tolerance.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace

import numpy as np

from boundfit.algebra.interval import Interval
from boundfit.algebra.program import Program
from boundfit.optimize.control import Control
from boundfit.optimize.feasible import find_point
from boundfit.optimize.moving_adversary import Moving
from boundfit.optimize.moving_inner import stays_feasible
from boundfit.relax.propagation import narrow

TOLERANCE = 1e-6
"""The share by which a row may be missed, of what it changes by over the ranges of its variables."""
_MOST_BOXES = 4000
_RESOLUTION = 1e-12


def is_covered(adversary: Moving, outer: Program, control: Control) -> bool:
    """Whether the assumption is shown to hold. If it is proved to fail, the adversary's `empty_at` is set."""
    size, scale = adversary.problem.size, adversary.policies.scale[: adversary.problem.size]
    waiting, complete = deque([outer.box[:size]]), True
    for step in range(_MOST_BOXES):
        if not waiting:
            return complete
        if control.expired or adversary.empty_at is not None:
            break
        control.report("checking that the inner set is never empty", steps=step)
        narrowed = narrow(_within(outer, waiting.popleft()))
        if narrowed is None or _has_policy(adversary, box := narrowed[:size]):
            continue
        if not adversary.cases(box.mid):
            allowed = find_point(_within(outer, box), control, start=box.mid)
            if allowed is not None:
                adversary.probe(allowed.point[:size], 0.0, control, any_case=True)
        widths = np.nan_to_num((box.hi - box.lo) / scale)
        if widths.max() > _RESOLUTION:
            waiting += _halves(box, int(widths.argmax()))
        else:
            complete = False
    return False


def _within(outer: Program, box: Interval) -> Program:
    return replace(outer, box=Interval.concatenate([box, outer.box[len(box) :]]))


def _has_policy(adversary: Moving, box: Interval) -> bool:
    cases = adversary.cases(box.mid)
    if not box.finite.all():
        return any(stays_feasible(adversary.problem, box, case.point) for case in cases)
    return any(True for case in cases for _ in adversary.policies.proved(case, box.rad, waived=TOLERANCE))


def _halves(box: Interval, variable: int) -> list[Interval]:
    left, right, lo, hi = box.copy(), box.copy(), box.lo[variable], box.hi[variable]
    at = box.mid[variable]
    if np.isfinite(lo) != np.isfinite(hi):
        at += (1 + 4 * abs(at)) * (1 if hi == np.inf else -1)
    left.hi[variable] = right.lo[variable] = at
    return [left, right]
