"""What single moves of the adversary add: a lower bound, and a test that the inner set is not empty."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.minmax.oracles.moves import enclose_move
from boundfit.minmax.two_stage.box import Setting, against, with_box
from boundfit.minmax.two_stage.second import SecondStage
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Distance, MinMax
from boundfit.program.reshape import rearranged
from boundfit.search.control import Control
from boundfit.search.feasible import descend, find_point
from boundfit.search.outcomes import Status, Witness
from boundfit.search.ranges import POINT_FLOOR, ranges

_PATIENCE = 10.0  # seconds for proving one inner set empty


def empty_at(problem: MinMax, decisions: Sequence[Witness], control: Control) -> Floats | None:
    """One of these decisions at which the inner set is proved empty, against Assumption 1 of the paper."""
    size = problem.size
    if problem.norm is not None or not problem.inner.constraints:
        return None
    for decision in decisions if problem.inner_uses_decision else decisions[:1]:
        point = decision.point[:size]
        if not control.expired and find_point(problem.inner, control, start=point, fixed=size) is None:
            patient = replace(
                control, deadline=min(control.deadline, time.monotonic() + _PATIENCE), progress=None
            )
            if (
                ranges(with_box(problem.inner, range(size), Interval.of(point)), patient, [0]).status
                == Status.EMPTY
            ):
                return point
    return None


def lower_bound(
    problem: MinMax, setting: Setting, second: SecondStage, best: Witness, control: Control
) -> float:
    """A bound that no decision beats, from moves that are open to the adversary at every decision."""
    trivial = -math.inf if problem.norm is None else 0.0
    if problem.inner_uses_decision:
        return trivial
    if isinstance(kind := problem.kind, Distance) and setting.moves:
        return _half_diameter(np.array([move.point[kind.targets] for move in setting.moves]), kind.p)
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
    """By the triangle inequality, every centre is at least this far from one of the points.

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
    inner = with_box(problem.inner, range(size), Interval.of(decision))
    gain = [PolynomialBatch(f.exponents, -f.coefficients, f.variables) for f in problem.objective]
    starts = [setting.problem.inner.box.mid, *(move.point for move in setting.moves[:4])]
    found = [
        descend(inner, gain, control, start=np.concatenate([decision, start[size:]]))
        for start in starts
        if not control.expired
    ]
    return min(filter(None, found), key=lambda m: sum(f.evaluate(m.point).sum() for f in gain), default=None)
