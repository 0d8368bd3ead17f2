"""Checks of one parameter vector: against the feasible set, and on a second record."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.estimation.formulate.tape.plan import Request, read_initial
from boundfit.estimation.formulate.tape.transcription import Transcription, parameter_monomials
from boundfit.estimation.questions.channels import each_channel, requests
from boundfit.estimation.questions.correlation import correlation_notes, correlations
from boundfit.estimation.questions.prediction import recorded
from boundfit.estimation.results.advice import UNDECIDED
from boundfit.estimation.results.answers import Diagnosis, Estimate, Validation, Value
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.fit import simulated_values
from boundfit.estimation.sets.objectives import AnyPoint, LeastFactor
from boundfit.estimation.spec.continuous import late_start_notes, state_names
from boundfit.estimation.spec.record import TableLike
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, check_keys, is_list, read_number, shown
from boundfit.expr.syntax import Node, Span
from boundfit.search.control import Control, briefly, capped
from boundfit.search.outcomes import Status

_FACTOR_SECONDS = 10.0  # the longest search for the factor that one estimate needs
_FROM_INITIAL = (
    "This takes the new data to start from [initial]. If they do not, give their own start as `initial`, or "
    "ask for a warm-up."
)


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


def _at(feasible: FeasibleSet, point: Mapping[str, float]) -> FeasibleSet | None:
    """The set with its parameters fixed at this point. None if the point lies outside their ranges."""
    statement = feasible.statement
    if not all(box.contains(point[name]) for name, box in statement.parameters.items()):
        return None
    fixed = statement.within({name: (value, value) for name, value in point.items()})
    return feasible.derived(fixed, [np.array([*point.values()])])


def contains(feasible: FeasibleSet, point: Mapping[str, float], control: Control) -> bool | None:
    """True with a checked point, False with a proof, and None if neither was found."""
    if (fixed := _at(feasible, point)) is None:
        return False
    status = fixed.ask(AnyPoint(), control).status
    return None if status is Status.LIMIT else status is Status.SOLVED


def _needed_factors(
    feasible: FeasibleSet, point: Mapping[str, float], control: Control
) -> tuple[Value | None, Mapping[str, Value]]:
    """The least factor on all error bounds at which the set has this point, and that of each part.

    The factor is None if there is no such bound.
    """
    if not feasible.statement.has_bound_to_scale:
        return None, {}
    if (fixed := _at(feasible, point)) is not None:
        found = fixed.ask(LeastFactor(), capped(control, _FACTOR_SECONDS * max(len(fixed.parts), 1)))
        if found.status is not Status.EMPTY:
            return Value(max(float(found.lower), 0.0), float(found.upper), float(found.floor)), found.parts
    return Value(math.inf, math.inf), {}


@dataclass(frozen=True, eq=False)
class Run:
    """One model's output at each row, in plain floating point."""

    output: str
    mode: str
    predicted: Floats
    wanted: Bools  # the rows that have all that they need; NaN there means that the model is undefined
    warm_up_rows: tuple[int, ...]
    notes: Sequence[str]


def validate(
    own: FeasibleSet, statement: Statement, point: Mapping[str, float], control: Control, request: Request
) -> Validation:
    """Runs the problem `own` on the record of `statement`, with every uncertain value in mid-range."""
    start, asked = time.perf_counter(), requests(statement, request)
    runs = each_channel(
        list(asked), lambda name, part: _compared(own, statement, point, part, asked[name]), control
    )
    initial = _initial(statement, request, runs.mode)
    consistent = contains(other := FeasibleSet(replace(statement, initial=initial)), point, control)
    notes = list(dict.fromkeys([*statement.notes, *runs.notes]))
    try:
        factor, factors = _needed_factors(other, point, control)
    except InputError as error:
        factor, factors = None, {}
        notes.append(f"The factor on the error bounds was not found: {error}")
    if consistent is None and factor is not None and factor.lower > 1:
        consistent = False
    if statement.time is not None and not initial:
        unused = set(late_start_notes(statement.record, statement.time))
        notes = [note for note in notes if note not in unused]
    notes += [_FROM_INITIAL] * (consistent is False and bool(initial) and request.initial is None)
    notes += [UNDECIDED] * (consistent is None)

    def judged(result: Validation) -> Validation:
        status = Status.LIMIT if consistent is None else Status.SOLVED
        return replace(
            result,
            status=status,
            consistent=consistent,
            factor=factor,
            factors=factors,
            engines=other.engines,
        )

    channels = tuple(map(judged, runs.channels))
    return replace(judged(runs), channels=channels, notes=tuple(notes), seconds=time.perf_counter() - start)


def _compared(
    own: FeasibleSet, statement: Statement, point: Mapping[str, float], control: Control, request: Request
) -> Validation:
    """One output against its record, with nothing yet decided of the error bounds."""
    tables = statement.record.tables
    run = simulate(own, point, tables, request, briefly(control) if control.expired else control)
    notes = list(run.notes)
    if lost := int((run.wanted & ~np.isfinite(run.predicted)).sum()):
        cause = "was not simulated in time, or overflows," if control.expired else "is undefined or overflows"
        notes.append(f"The model {cause} at {lost:,} of the rows. The errors leave them out.")
    result = Validation(
        status=Status.LIMIT,
        estimate=point,
        output=run.output,
        mode=run.mode,
        predicted=run.predicted,
        recorded=recorded(statement, run.output, tables, len(run.predicted)),
        consistent=None,
        warm_up_rows=run.warm_up_rows,
        seconds=0.0,
    )
    found = correlations(result, statement, model.measured if (model := own.traits.model) else [run.output])
    notes += correlation_notes(found, statement)
    return replace(result, correlations=found, notes=tuple(notes))


def _initial(statement: Statement, request: Request, mode: str) -> dict[str, Interval | tuple[Node, Span]]:
    """The initial values that the simulation assumed. The test of consistency assumes the same."""
    stated = dict(statement.initial) if request.starts_from_initial and mode != "one-step" else {}
    if request.initial is None:
        return stated
    if statement.time is not None:
        return stated | read_initial(request.initial, state_names(statement.equations))
    return {**read_initial(request.initial, [*statement.record.columns, *statement.unmeasured])}


def simulate(
    feasible: FeasibleSet,
    point: Mapping[str, float],
    tables: Sequence[TableLike],
    request: Request,
    control: Control,
) -> Run:
    values = Interval.of(np.array(list(point.values())))
    planned = feasible.traits.plan(tables, request, uncertain=False, observes=True)
    rows = planned.rows >= 0
    predicted, wanted = np.full(len(rows), np.nan), np.zeros(len(rows), dtype=np.bool_)
    for part in planned.parts:
        tape = Transcription(part.lifting, parameter_monomials(list(point)), values)
        outputs = part.write(tape, starts=part.observes)
        predicted[part.times], wanted[part.times] = simulated_values(tape, control.should_stop)[outputs], True
    return Run(
        planned.output, planned.mode, predicted[rows], wanted[rows], planned.warm_up_rows, planned.notes
    )
