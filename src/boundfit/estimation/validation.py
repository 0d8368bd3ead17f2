"""Checks of one parameter vector: against the feasible set, and on a second record."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from boundfit.arith.interval import Interval
from boundfit.estimation.advice import UNDECIDED
from boundfit.estimation.formulate.programs import formulate
from boundfit.estimation.formulate.translation import Translation
from boundfit.estimation.predict.method import by_row, recorded
from boundfit.estimation.predict.plan import plan
from boundfit.estimation.predict.recursion import recursion_of
from boundfit.estimation.results import Diagnosis, Estimate, Validation
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, check_keys, is_list, read_number, shown
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.polynomial import Polynomial
from boundfit.search.control import Control
from boundfit.search.feasible import find_point
from boundfit.search.outcomes import Status
from boundfit.search.ranges import ranges


def read_point(value: Any, names: Sequence[str], place: Place) -> dict[str, float]:
    """Parameters from an `Estimate`, a mapping, or numbers in the order of `names`."""
    if isinstance(value, Estimate | Diagnosis | Validation):
        if value.estimate is None:
            raise place.error(f"this result, with status {value.status.value}, holds no estimate")
        value = value.estimate
    if is_list(value) and len(value) == len(names):
        value = dict(zip(names, value, strict=True))
    if not hasattr(value, "keys"):
        raise place.error(f"expected a value for each of {', '.join(names)}, not {shown(value)}")
    value = dict(value)
    check_keys(value, names, place, "parameter")
    for name in names:
        if name not in value or not math.isfinite(read_number(value[name], place / name)):
            raise (place / name).error("give a finite value for this parameter")
    return {name: float(value[name]) for name in names}


def contains(statement: Statement, point: Mapping[str, float], control: Control) -> bool | None:
    """True with a checked point, False with a proof, and None if neither was found."""
    if not all(box.contains(point[name]) for name, box in statement.parameters.items()):
        return False
    fixed = statement.within({name: (value, value) for name, value in point.items()})
    program = formulate(fixed, control, strict=False).program
    if find_point(program, control, start=np.array(list(point.values())), fixed=len(point)) is not None:
        return True
    found = ranges(program, replace(control, gap=0.5), [0])
    if found.status is Status.EMPTY:
        return False
    return True if found.lowest[0] is not None else None


def validate(
    statement: Statement,
    point: Mapping[str, float],
    control: Control,
    *,
    mode: object,
    output: str | None = None,
    initial: object = None,
) -> Validation:
    """The model's output on the statement's own record, with every uncertain value in mid-range."""
    start, tables, scope = time.perf_counter(), statement.record.tables, Translation(statement).scope
    model = recursion_of(statement, scope.lifting, output)
    planned = plan(statement, model, tables, mode, initial, uncertain=False)
    scope.shared.update({name: Interval.of(value) for name, value in point.items()})
    part, values = replace(planned.parts[-1], skipped=None), scope.enclosures()  # it can give every row
    sources, simulator = part.sources, part.simulator()
    monomials = [
        float(enclose_polynomial(Polynomial({term: Fraction(1)}), lambda symbol: values[symbol.name]).mid)
        for term in part.recursion.monomials
    ]
    with np.errstate(all="ignore"):
        found = simulator.at_points(np.array([monomials]), Control())
    consistent, notes = contains(statement, point, control), [*statement.notes, *planned.notes]
    if lost := int(np.isnan(found.centre[:, 0]).sum()):
        notes.append(
            f"The model is undefined or overflows at {lost:,} of the rows. The errors leave them out."
        )
    return Validation(
        status=Status.LIMIT if consistent is None else Status.SOLVED,
        estimate=point,
        output=model.output,
        mode=planned.mode,
        predicted=by_row(found.centre[:, 0], simulator.times, sources),
        recorded=recorded(statement, model.output, tables, sources),
        consistent=consistent,
        notes=(*notes, *[UNDECIDED] * (consistent is None)),
        seconds=time.perf_counter() - start,
    )
