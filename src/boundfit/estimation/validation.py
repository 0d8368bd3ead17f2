"""Checks of one parameter vector: against the feasible set, and on a second record."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.estimation import continuous
from boundfit.estimation.advice import UNDECIDED
from boundfit.estimation.formulate.programs import formulate
from boundfit.estimation.formulate.simulation import flow_of
from boundfit.estimation.formulate.transcription import Transcription, parameter_monomials
from boundfit.estimation.formulate.translation import Translation
from boundfit.estimation.predict.method import recorded
from boundfit.estimation.predict.plan import Request, plan, read_initial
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
    if statement.time is not None:
        return continuous.contains(statement, point, control)
    fixed = statement.within({name: (value, value) for name, value in point.items()})
    program = formulate(fixed, control).program
    if find_point(program, control, start=np.array(list(point.values())), fixed=len(point)) is not None:
        return True
    found = ranges(program, replace(control, gap=0.5), [0])
    if found.status is Status.EMPTY:
        return False
    return True if found.lowest[0] is not None else None


@dataclass(frozen=True, eq=False)
class Run:
    """One model's output at each row, in plain floating point."""

    output: str
    mode: str
    predicted: Floats
    wanted: Bools  # the rows that have all that they need; NaN there means that the model is undefined
    notes: Sequence[str]


def validate(
    statement: Statement, point: Mapping[str, float], control: Control, request: Request
) -> Validation:
    """The model's output on the statement's own record, with every uncertain value in mid-range."""
    start, tables = time.perf_counter(), statement.record.tables
    run, initial = simulate(statement, point, tables, request), {} if request.resumed else statement.initial
    if statement.time is not None and request.initial is not None:
        initial = {**initial, **read_initial(request.initial, list(flow_of(statement).rates))}
    consistent, notes = (
        contains(replace(statement, initial=initial), point, control),
        [*statement.notes, *run.notes],
    )
    if lost := int((run.wanted & ~np.isfinite(run.predicted)).sum()):
        notes.append(
            f"The model is undefined or overflows at {lost:,} of the rows. The errors leave them out."
        )
    return Validation(
        status=Status.LIMIT if consistent is None else Status.SOLVED,
        estimate=point,
        output=run.output,
        mode=run.mode,
        predicted=run.predicted,
        recorded=recorded(statement, run.output, tables, len(run.predicted)),
        consistent=consistent,
        notes=(*notes, *[UNDECIDED] * (consistent is None)),
        seconds=time.perf_counter() - start,
    )


def simulate(
    statement: Statement, point: Mapping[str, float], tables: Sequence[TableLike], request: Request
) -> Run:
    values = Interval.of(np.array(list(point.values())))
    if statement.time is not None:
        tape = (flow := flow_of(statement)).tape(values)
        output, outputs, notes = continuous.write_new_data(flow, tape, tables, request)
        return Run(output, "simulation", _values(tape)[outputs], np.ones(len(outputs), dtype=np.bool_), notes)
    lifting = Translation(statement).scope.lifting
    planned = plan(statement, tables, request, lifting, uncertain=False, observes=True)
    rows = planned.sources.rows >= 0
    predicted, wanted = np.full(len(rows), np.nan), np.zeros(len(rows), dtype=np.bool_)
    for part in planned.parts:
        tape = Transcription(lifting, parameter_monomials(list(point)), values)
        outputs = part.write(tape, starts=bool(part.observed))
        predicted[part.times], wanted[part.times] = _values(tape)[outputs], True
    return Run(planned.output, planned.mode, predicted[rows], wanted[rows], planned.notes)


def _values(transcription: Transcription) -> Floats:
    """The outputs, with any starting values fitted to the rows of a warm-up by least squares."""
    search, size = PointSearch(tape := transcription.tape()), len(transcription.monomials)
    start, rows = tape.box.mid, tape.rows
    if (fitted := (rows.signs > 0) & (rows.units > 0)).any():
        box = Interval.concatenate([tape.box[:size], EVERYTHING.broadcast((len(start) - size,))])
        middles, units = (rows.limits - rows.units)[fitted], rows.units[fitted]
        with np.errstate(all="ignore"):
            start = search.least_squares(start, rows.outputs[fitted], middles, 1 / units, box)[0]
    return search.tangent(start)[0]
