"""Checks of one parameter vector: against the feasible set, and on a second record."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.estimation.advice import UNDECIDED
from boundfit.estimation.formulate.programs import formulate
from boundfit.estimation.formulate.transcription import Transcription, parameter_monomials
from boundfit.estimation.formulate.translation import Translation
from boundfit.estimation.predict.method import recorded
from boundfit.estimation.predict.plan import PredictionPlan, Request, plan
from boundfit.estimation.results import Diagnosis, Estimate, Validation
from boundfit.estimation.spec.record import TableLike
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, check_keys, is_list, read_number, shown
from boundfit.search.control import Control
from boundfit.search.feasible import find_point
from boundfit.search.local.shooting import PointSearch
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
    program = formulate(fixed, control).program
    if find_point(program, control, start=np.array(list(point.values())), fixed=len(point)) is not None:
        return True
    found = ranges(program, replace(control, gap=0.5), [0])
    if found.status is Status.EMPTY:
        return False
    return True if found.lowest[0] is not None else None


def validate(
    statement: Statement, point: Mapping[str, float], control: Control, request: Request
) -> Validation:
    """The model's output on the statement's own record, with every uncertain value in mid-range."""
    start, tables = time.perf_counter(), statement.record.tables
    planned, predicted = simulate(statement, point, tables, request)
    own = replace(statement, initial={}) if request.resumed else statement
    consistent, notes = contains(own, point, control), [*statement.notes, *planned.notes]
    if (
        lost := len(set().union(*(part.times.tolist() for part in planned.parts)))
        - np.isfinite(predicted).sum()
    ):
        notes.append(
            f"The model is undefined or overflows at {lost:,} of the rows. The errors leave them out."
        )
    return Validation(
        status=Status.LIMIT if consistent is None else Status.SOLVED,
        estimate=point,
        output=planned.output,
        mode=planned.mode,
        predicted=predicted,
        recorded=recorded(statement, planned.output, tables, planned.sources),
        consistent=consistent,
        notes=(*notes, *[UNDECIDED] * (consistent is None)),
        seconds=time.perf_counter() - start,
    )


def simulate(
    statement: Statement, point: Mapping[str, float], tables: Sequence[TableLike], request: Request
) -> tuple[PredictionPlan, Floats]:
    """The output at each row, or NaN. It is in plain floating point."""
    lifting, values = Translation(statement).scope.lifting, np.array(list(point.values()))
    planned = plan(statement, tables, request, lifting, uncertain=False, observes=True)
    predicted = np.full(len(planned.sources.rows), np.nan)
    for part in planned.parts:
        transcription = Transcription(lifting, parameter_monomials(list(point)), Interval.of(values))
        outputs = part.write(transcription, starts=bool(part.observed))
        search, rows = PointSearch(tape := transcription.tape()), tape.rows
        start, fitted = tape.box.mid, (rows.signs > 0) & (rows.units > 0)
        if fitted.any():  # the initial state, by least squares on the rows of the warm-up
            box = Interval.concatenate(
                [tape.box[: len(values)], EVERYTHING.broadcast((len(start) - len(values),))]
            )
            middles, units = (rows.limits - rows.units)[fitted], rows.units[fitted]
            with np.errstate(all="ignore"):
                start = search.least_squares(start, rows.outputs[fitted], middles, 1 / units, box)[0]
        predicted[part.times] = search.tangent(start)[0][outputs]
    return planned, predicted[planned.sources.rows >= 0]
