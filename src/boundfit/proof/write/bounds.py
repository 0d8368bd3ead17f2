"""The certificate of `bounds` and of `empty`."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from boundfit.estimation.results import Bounds, ParameterRange
from boundfit.estimation.spec.statement import Statement
from boundfit.proof.check.claims import Verified
from boundfit.proof.check.translation import feasible_system
from boundfit.proof.write.enclosure import Enclosure
from boundfit.proof.write.writing import FAILURES, Target, Unproved
from boundfit.search.outcomes import Status

_MARGIN = 0.98  # of the gap asked for
_ROOM = 0.05  # how far a goal lies beyond the solver's bound at least, as a share of that bound's own gap


def certify_bounds(statement: Statement, result: Bounds, target: Target) -> Bounds:
    """Write the certificate, and return the result with the outer ranges that it proves."""
    try:
        with np.errstate(all="ignore"):
            if result.status is Status.EMPTY:
                certify_empty(statement, target)
                return target.finished(result)
            return target.finished(_certify_ranges(statement, result, target))
    except FAILURES as failure:
        return target.finished(result, failure)


def certify_empty(statement: Statement, target: Target) -> None:
    control, system = target.control(), feasible_system(statement)
    enclosure = Enclosure(system, control)
    enclosure.contract()
    enclosure.refute()
    if not enclosure.part.empty:
        when = " in time" * control.expired
        raise Unproved(f"no exact proof was found{when} that the feasible set is empty")
    target.write(Verified(claim="empty"), system.fingerprint(), enclosure=enclosure.proof)


def _certify_ranges(statement: Statement, result: Bounds, target: Target) -> Bounds:
    control, system = target.control(), feasible_system(statement)
    ranges = [result.parameters[name] for name in statement.parameters]
    goals = {column: _goal(each, control.gap) for column, each in enumerate(ranges)}
    enclosure = Enclosure(system, control, turn=list(goals))
    enclosure.contract(sharp=len(goals))
    enclosure.confine(goals)
    if enclosure.part.empty:
        raise Unproved(
            "the points found miss the bounds by a rounding, and in exact arithmetic there is none"
        )
    box, proved, missed = enclosure.box, {}, []
    for column, (name, each) in enumerate(zip(statement.parameters, ranges, strict=True)):
        low, high = box.lo.item(column), box.hi.item(column)
        missed += [name] * (low < goals[column][0] or goals[column][1] < high)
        # A checked point may miss a row by its tolerance, and the outer range is to hold it.
        outer = float(np.fmin(low, each.inner[0])), float(np.fmax(high, each.inner[1]))
        proved[name] = replace(each, outer=outer)
    claim = Verified(claim="bounds", box={name: each.outer for name, each in proved.items()})
    target.write(claim, system.fingerprint(), enclosure=enclosure.proof)
    if missed:
        cause = "was stopped before it reached" if control.expired else "could not confirm"
        note = (
            f"The exact proof {cause} the solver's range for {', '.join(missed)}. These ranges are its own."
        )
        status = Status.LIMIT if result.status is Status.SOLVED else result.status
        result = replace(result, status=status, notes=(*result.notes, note))
    return replace(result, parameters=proved)


def _goal(found: ParameterRange, gap: float) -> tuple[float, float]:
    """The widest range that meets the gap, which is the easiest to prove; or one just beyond the solver's."""
    width, ends = found.inner[1] - found.inner[0], []
    for side, outer, inner in zip((-1, 1), found.outer, found.inner, strict=True):
        known = math.isfinite(outer - inner)
        room = _ROOM * (abs(outer - inner) if known else gap * abs(outer)) + 4 * math.ulp(outer)
        ends.append(side * float(np.fmax(side * outer + room, side * inner + _MARGIN * gap * width)))
    return ends[0], ends[1]
