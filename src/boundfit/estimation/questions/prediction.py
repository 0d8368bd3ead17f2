"""The band of the true output on new data, over all feasible models and all allowed noise."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from numbers import Integral

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.plan import PredictionPart, Request
from boundfit.estimation.formulate.tape.recursion import Recursion
from boundfit.estimation.formulate.tape.solving import limit_on
from boundfit.estimation.formulate.tape.sources import column_source, has_values, stretch_names
from boundfit.estimation.results.advice import more_work
from boundfit.estimation.results.answers import Prediction
from boundfit.estimation.results.usefulness import band_advice, radius_advice
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.objectives import Outputs
from boundfit.estimation.spec.noise import NO_NOISE, Absolute, Energy, PerSample, Quantiser
from boundfit.estimation.spec.record import TableLike
from boundfit.estimation.spec.statement import Statement, read_record
from boundfit.estimation.spec.values import Place
from boundfit.search.control import Control
from boundfit.search.outcomes import Status

_REFUTED = (
    "No feasible model explains the rows of the warm-up within the noise bound. The bound is too small for "
    "the new data, or the model does not hold there. `noise` on those data tells by how much."
)
_NO_OUTPUT = "At some row of the new data, no feasible model has a solution within the declared range."
_NO_OUTLIERS = "The band assumes that the new data have no outliers."


def predict(
    feasible: FeasibleSet, tables: Sequence[TableLike], control: Control, request: Request
) -> Prediction:
    start, statement, plan = time.perf_counter(), feasible.statement, feasible.traits.plan(tables, request)
    band, last = feasible.ask(Outputs(tables, request, plan), control), plan.parts[-1]
    if (band.outer == -np.inf).any() and not feasible.empty:
        band = replace(
            band, status=Status.EMPTY, notes=(*band.notes, _REFUTED if request.warm_up else _NO_OUTPUT)
        )
    ignored = list(_ignored(statement, last.recursion)) if isinstance(last, PredictionPart) else []
    if ignored and band.status in (Status.SOLVED, Status.LIMIT):
        outer = np.fmax(band.outer, band.inner)
        band = replace(band, outer=outer, inner=np.full(len(outer), -np.inf), status=Status.LIMIT)
    ends = np.full((4, len(plan.rows)), np.nan)
    if band.status is not Status.EMPTY:
        ends[:, band.places] = [*vars(band.tube()).values()]
    lower, upper, least, most = ends[:, plan.rows >= 0]
    result = Prediction(
        status=band.status,
        output=plan.output,
        mode=plan.mode,
        lower=lower,
        upper=upper,
        attained_lower=least,
        attained_upper=most,
        gap=band.gap if band.status in (Status.SOLVED, Status.LIMIT) else np.inf,
        recorded=recorded(statement, plan.output, tables, len(lower)),
        warm_up_rows=plan.warm_up_rows,
        horizon=int(request.horizon) if isinstance(request.horizon, Integral) else None,
        direction=band.direction,
        engines=feasible.engines,
        seconds=0.0,
    )
    notes = [*statement.notes, *(note for table in tables for note in table.notes), *band.notes, *ignored]
    notes += [_NO_OUTLIERS] * bool(statement.outliers) + [more_work(control)] * (band.status is Status.LIMIT)
    if isinstance(last, PredictionPart) and (band.outer == np.inf).any() and band.status is Status.LIMIT:
        notes += last.recursion.infinite_band_notes()
    notes += band_advice(statement, feasible.named_points(), result)
    if request.deviation and band.status is Status.SOLVED:  # a step response, which may never settle
        notes += radius_advice(statement, feasible.named_points())
    outside = None if result.recorded is None else _outside(statement, result, tables)
    return replace(
        result, outside=outside, notes=tuple(dict.fromkeys(notes)), seconds=time.perf_counter() - start
    )


def _outside(statement: Statement, result: Prediction, tables: Sequence[TableLike]) -> int | None:
    """How many recorded values lie further from the band than their noise bound. None if that is unknown."""
    name, noise = result.output, statement.noise.get(result.output, NO_NOISE)
    if isinstance(noise, PerSample) and not all(has_values(table, noise.column) for table in tables):
        return None
    source = column_source(statement, read_record(tables, [name], {name: noise}, (), Place()), name)
    return int(
        (
            result.compared
            & source.present
            & ((source.box.lo > result.upper) | (source.box.hi < result.lower))
        ).sum()
    )


def recorded(statement: Statement, output: str, tables: Sequence[TableLike], rows: int) -> Floats | None:
    """The output's column, if the tables have one in the output's own units."""
    if output in statement.unmeasured or isinstance(statement.noise.get(output), Quantiser):
        return None
    if not all(has_values(table, output) for table in tables):
        return None
    values = np.concatenate([table.columns([output])[output] for table in tables])
    return values if len(values) == rows else None


def _ignored(statement: Statement, recursion: Recursion) -> Iterator[str]:
    """What is known of the new record but is not used, so that the band's ends may not be attained."""
    translation, names = Translation(statement), [symbol.name for symbol in recursion.symbols]
    for item in statement.constraints:
        if any(limit_on(item, name) is not None for name in recursion.implicit):
            continue  # it chooses among the solutions of an implicit equation
        forms = [statement.noise.get(name) for name, _ in statement.vocabulary.signals(*item.parts)]
        if not translation.is_prior(item) or any(isinstance(form, PerSample) for form in forms):
            yield f"The band does not use '{item.span}' on the new data, so it may be wider than need be."
    lopsided = any(isinstance(n, Absolute) and n.range.lo != -n.range.hi for n in statement.noise.values())
    if lopsided and set(names) & stretch_names(statement):
        yield "For the relative error of an unrecorded output, noise bounds count as symmetric."
    repeated = {name for name in names if names.count(name) > 1 or recursion.states}
    balls = [
        name for name, noise in statement.noise.items() if isinstance(noise, Energy) and name in repeated
    ]
    if balls or (any(isinstance(each, Energy) for each in statement.error_bounds) and recursion.states):
        yield "The band allows each sample the whole l2 bound, so it may be wider than need be."
