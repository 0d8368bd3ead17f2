"""Min-max problems in which the inner program uses the decision."""

from __future__ import annotations

import math
from dataclasses import replace

from boundfit.arith.interval import Interval
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.minmax.dependent.cover import Cover
from boundfit.minmax.dependent.fit import MovingFit
from boundfit.minmax.dependent.inner import Fixed
from boundfit.minmax.dependent.oracle import Moving
from boundfit.minmax.exchange import exchange
from boundfit.minmax.minimize import any_point
from boundfit.program.definitions import moving_constraints
from boundfit.program.program import MinMax
from boundfit.search.control import Control
from boundfit.search.outcomes import Optimum, Status
from boundfit.search.root import Root

_FIRST_BOXES, _MOST_BOXES = 150, 10_000  # of the cover, before the search and after it
_EMPTY = Optimum(Status.EMPTY, math.inf, math.inf, None)
_UNKNOWN = Optimum(Status.LIMIT, -math.inf, math.inf, None)


def solve_moving(problem: MinMax, control: Control, *, all_minimizers: bool = False) -> Optimum:
    """The bounds hold over the decisions whose inner set is not empty. `solved` says that these are all."""
    size, root = problem.size, Root.of(PresolvedProgram(problem.outer))
    allowed = any_point(problem.outer, control) if root.enclose(control) else _EMPTY
    if allowed.incumbent is None:
        return _EMPTY if allowed.status is Status.EMPTY else _UNKNOWN
    decision = allowed.incumbent.point[:size]
    fixed = Fixed.of(problem, decision)
    first = fixed.worst(0.0, control, any_case=True)
    if first.incumbent is None:
        refuted = first.status is Status.EMPTY and (problem.norm is None or not moving_constraints(problem))
        return replace(_EMPTY, empty_at=decision) if refuted else _UNKNOWN
    outer = replace(problem.outer, box=Interval.concatenate([root.box, problem.outer.box[len(root.box) :]]))
    oracle: Moving | MovingFit
    if problem.norm is None:
        oracle = Moving(problem, root.box[:size], fixed.full(first.incumbent.point))
        oracle.probe(decision, 0.0, control)
        cover = Cover(oracle, outer)
        cover.advance(_FIRST_BOXES, control)
    else:
        oracle = MovingFit(problem, root.box[:size], fixed.full(first.incumbent.point), control)
    found = _UNKNOWN
    if oracle.empty_at is None:
        found = exchange(outer, size, oracle, control, all_minimizers=all_minimizers)
    covered = (
        cover.advance(_MOST_BOXES, control)
        if isinstance(oracle, Moving)
        else oracle.is_covered(root.box[:size])
    )
    if oracle.empty_at is not None:
        return replace(_EMPTY, empty_at=oracle.empty_at)
    return replace(found, status=Status.LIMIT) if found.status is Status.SOLVED and not covered else found
