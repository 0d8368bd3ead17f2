"""Results for a set of independent parts, joined from those of each part. See `sets/product.py`."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, TypeVar

import numpy as np

from boundfit.arith.interval import Interval
from boundfit.arith.norms import norm, norm_above, norm_below
from boundfit.estimation.results.answers import Estimate, Result, Value
from boundfit.estimation.results.uses import Polytope
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.polytope import MOST_FOR_VERTICES
from boundfit.estimation.sets.product import in_turn, joined_point, joined_status
from boundfit.search.control import Control
from boundfit.search.outcomes import Status

_Result = TypeVar("_Result", bound=Result)
_Estimate = TypeVar("_Estimate", bound=Estimate)


def each_part(
    whole: FeasibleSet, question: Callable[[FeasibleSet, Control], _Result], control: Control
) -> tuple[_Result, list[_Result]]:
    """The last part's result with the notes, engines and time of all; and each result up to an empty one."""
    start, found = time.perf_counter(), in_turn(whole.parts, question, control)
    whole.empty |= any(part.empty for part in whole.parts)
    notes = tuple(dict.fromkeys(note for each in found for note in each.notes))
    return replace(found[-1], notes=notes, engines=whole.engines, seconds=time.perf_counter() - start), found


def _escape(whole: FeasibleSet, found: Sequence[Result], *, inhabited: bool) -> dict[str, Any]:
    """The fields `status` and `direction` of the joined result."""
    status = joined_status(found, inhabited=inhabited)
    directions = [each.direction for each in found if each.direction and status is Status.UNBOUNDED]
    return {"status": status, "direction": joined_point(whole.names, directions) if directions else None}


def _has_point(part: FeasibleSet, found: Estimate) -> bool:
    """An unfinished centre does not show one, since it may be that of the proved box."""
    if found.criterion == "center" and found.status is Status.LIMIT:
        return found.value.lower > 0 or part.inhabited or bool(part.points)
    return found.estimate is not None or found.status is Status.UNBOUNDED


def joined_estimate(whole: FeasibleSet, last: _Estimate, found: Sequence[_Estimate], p: float) -> _Estimate:
    """Joins estimates whose values are p-norms, of distances or of errors.

    The parts' worst cases can all occur at once, so the value of the whole is the p-norm of theirs. A lower
    bound holds only if every part has a point, since the whole may otherwise be empty.
    """
    if last.status is Status.EMPTY:
        return last
    points = [each.estimate for each in found if each.estimate is not None]
    lowers, uppers, floors = np.array([[*vars(each.value).values()] for each in found]).T
    inhabited = all(map(_has_point, whole.parts, found))
    return replace(
        last,
        estimate=joined_point(whole.names, points) if len(points) == len(found) else None,
        value=Value(
            norm_below(np.maximum(lowers, 0.0), p) if inhabited else 0.0,
            norm_above(Interval.of(uppers), p) if uppers.max() < math.inf else math.inf,
            float(norm(floors, p)),
        ),
        **_escape(whole, found, inhabited=inhabited),
    )


def joined_polytope(whole: FeasibleSet, last: Polytope, found: Sequence[Polytope]) -> Polytope:
    """The faces of every part's polytope, unless one has none. The vertices are all their combinations."""
    names, bounded = tuple(whole.names), all(len(each.b) for each in found)
    inhabited = all(each.gap < math.inf or each.status is Status.UNBOUNDED for each in found)
    matrix, limits, vertices = np.zeros((0, len(names))), np.zeros(0), None
    for each in found if bounded else ():
        rows = each.A @ np.equal.outer(each.names, names)
        own = rows.any(axis=1)  # a part without parameters has faces only in its placeholder
        matrix, limits = np.vstack([matrix, rows[own]]), np.append(limits, each.b[own])
    corners = [
        [dict(zip(each.names, row, strict=True)) for row in each.vertices]
        for each in found
        if each.vertices is not None
    ]
    if len(corners) == len(whole.parts) and len(names) <= MOST_FOR_VERTICES:
        vertices = np.array([[*joined_point(names, each).values()] for each in product(*corners)])
    return replace(
        last,
        names=names,
        A=matrix,
        b=limits,
        exact=all(each.exact for each in found),
        vertices=vertices,
        gap=max(each.gap for each in found),
        **_escape(whole, found, inhabited=inhabited),
    )
