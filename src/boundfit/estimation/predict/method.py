"""Chooses the method of a prediction, and puts the band in the user's words."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from numbers import Integral

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.estimation.continuous import failure_notes, read_new_data
from boundfit.estimation.feasible_set import FeasibleSet
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.flow import Flow
from boundfit.estimation.formulate.tape.plan import PredictionPart, Request, plan
from boundfit.estimation.formulate.tape.recursion import Recursion
from boundfit.estimation.formulate.tape.sources import column_source, has_values, stretch_names
from boundfit.estimation.predict.band import Band
from boundfit.estimation.predict.one_step import one_step_band
from boundfit.estimation.predict.quotient import cleared, quotient_band
from boundfit.estimation.predict.simulation import polytope_band, shooting_band, tape_band
from boundfit.estimation.results.advice import MORE_WORK, advice
from boundfit.estimation.results.answers import Prediction, named_direction
from boundfit.estimation.results.usefulness import band_advice
from boundfit.estimation.spec.noise import NO_NOISE, Absolute, Energy, PerSample, Quantiser
from boundfit.estimation.spec.record import TableLike
from boundfit.estimation.spec.statement import Statement, read_record
from boundfit.estimation.spec.values import Place
from boundfit.expr.polynomial import Monomial
from boundfit.program.program import Program
from boundfit.search.control import Control, OutOfTimeError, share
from boundfit.search.outcomes import Status
from boundfit.search.support import Support

_BOX_GAP = 0.1  # to which the parameters are bounded before a warm-up bounds the initial state
_USEFUL = 0.5  # a band by shooting with a larger gap is also sought on the polytope
_REFUTED = (
    "No feasible model explains the rows of the warm-up within the noise bound. The bound is too small for "
    "the new data, or the model does not hold there. `boundfit noise` on those data tells by how much."
)


def predict(
    feasible: FeasibleSet, tables: Sequence[TableLike], control: Control, request: Request
) -> Prediction:
    """Bounds on the true output at each row of the tables, over all feasible models and allowed noise."""
    start, statement = time.perf_counter(), feasible.statement
    if statement.time is not None:
        return _of_flow(feasible, tables, control, request)
    planned = plan(statement, tables, request, Translation(statement).scope.lifting)
    status, band, direction, helps = Status.SOLVED, None, None, list[str]()
    with np.errstate(all="ignore"):
        first, *others = planned.parts
        simulated = not others and (not first.stepwise or feasible.smooth)
        if simulated and (reduced := feasible.reduced(control)) is not None:
            planned = plan(statement, tables, request, reduced.shooting.lifting, observes=True)
            if reduced.empty or (band := shooting_band(planned.parts[0], reduced, control)) is None:
                status, band, helps = (
                    Status.EMPTY,
                    Band.unknown(first.times[:0]),
                    [_REFUTED] * (not reduced.empty),
                )
        if band is None or not (band.gaps.max(initial=0.0) < _USEFUL or control.expired or request.warm_up):
            with suppress(OutOfTimeError):
                parts = plan(statement, tables, request, feasible.formulation(control).lifting).parts
                found, other, support = _band(parts, feasible, control)
                if band is None:
                    status, band, direction = found, other, support.ends.direction
                elif found is Status.SOLVED:
                    band &= other
        band = band or Band.unknown(np.concatenate([part.times for part in planned.parts]))
        if ignored := list(_ignored(statement, planned.parts[-1].recursion)):
            band.inner[:] = -np.inf
    helps += advice(status, control, infinite=["the parameters"] * (status is Status.LIMIT))
    result = _prediction(statement, tables, planned.output, planned.sources.rows, status, band, control)
    result = replace(
        result,
        mode=planned.mode,
        warm_up_rows=planned.warm_up_rows,
        horizon=int(request.horizon) if isinstance(request.horizon, Integral) else None,
        direction=named_direction(list(statement.parameters), direction),
    )
    if np.isinf(band.outer).any():
        helps += planned.parts[-1].recursion.infinite_band_notes()
    notes = [*planned.notes, *ignored, *_assumed(statement), *helps]
    return _noted(result, feasible, tables, notes, start)


def _of_flow(
    feasible: FeasibleSet, tables: Sequence[TableLike], control: Control, request: Request
) -> Prediction:
    start, flow = time.perf_counter(), feasible.shooting
    assert isinstance(flow, Flow)
    new = read_new_data(flow, tables, request)
    reduced, times, notes = feasible.reduced(control), np.arange(len(new.record)), list(new.notes)
    assert reduced is not None
    if new.warm_up:
        reduced.ranges(replace(share(control, 0.5), gap=max(control.gap, _BOX_GAP)), feasible.effort(control))
    band = None if reduced.empty else Band.unknown(times)
    if not (reduced.empty or control.expired):
        tape = reduced.simulated().transcription
        outputs = new.write(tape)
        with np.errstate(all="ignore"):
            band = tape_band(tape.tape(), outputs, times, reduced, control)
    status, band = (Status.EMPTY, Band.unknown(times[:0])) if band is None else (Status.SOLVED, band)
    result = _prediction(feasible.statement, tables, new.output, times, status, band, control)
    notes += [_REFUTED] * (status is Status.EMPTY and not reduced.empty)
    notes += failure_notes(reduced, control) if result.gap == np.inf and not reduced.empty else []
    return _noted(replace(result, warm_up_rows=new.warm_up_rows), feasible, tables, notes, start)


def _prediction(
    statement: Statement,
    tables: Sequence[TableLike],
    output: str,
    rows: Ints,
    status: Status,
    band: Band,
    control: Control,
) -> Prediction:
    """The band by rows, which `rows` gives for each time. It has `solved` only if it meets the gap."""
    with np.errstate(all="ignore"):
        band.outer[:] = np.fmax(band.outer, band.inner)  # a checked point may miss a row by its tolerance
        gap = float(band.gaps.max(initial=0.0)) if status is Status.SOLVED else np.inf
    ends = np.full((2, 2, len(rows)), np.nan)
    inner, loose = (
        np.where(np.isfinite(band.inner), band.inner, np.nan),
        status is Status.SOLVED and gap > control.gap,
    )
    ends[:, :, band.times] = np.reshape([band.outer * band.signs, inner * band.signs], (2, 2, -1))
    (upper, lower), (high, low) = ends[:, :, rows >= 0]
    return Prediction(
        status=Status.LIMIT if loose else status,
        output=output,
        mode="simulation",
        lower=lower,
        upper=upper,
        attained_lower=low,
        attained_upper=high,
        gap=gap,
        recorded=recorded(statement, output, tables, len(lower)),
        notes=(MORE_WORK,) * loose,
        seconds=0.0,
    )


def _noted(
    result: Prediction, feasible: FeasibleSet, tables: Sequence[TableLike], notes: Sequence[str], start: float
) -> Prediction:
    statement = feasible.statement
    every = [*statement.notes, *(note for table in tables for note in table.notes), *notes, *result.notes]
    every += band_advice(statement, feasible.known(), result)
    outside = None if result.recorded is None else _outside(statement, result, tables)
    return replace(
        result, outside=outside, notes=tuple(dict.fromkeys(every)), seconds=time.perf_counter() - start
    )


def _outside(statement: Statement, result: Prediction, tables: Sequence[TableLike]) -> int | None:
    """How many recorded values lie further from the band than their noise bound. None if that is unknown."""
    name, noise = result.output, statement.noise.get(result.output, NO_NOISE)
    if isinstance(noise, PerSample) and not all(has_values(table, noise.column) for table in tables):
        return None
    source = column_source(statement, read_record(tables, [name], {name: noise}, NO_NOISE, Place()), name)
    return int(
        (
            result.compared
            & source.present
            & ((source.box.lo > result.upper) | (source.box.hi < result.lower))
        ).sum()
    )


def _band(
    parts: Sequence[PredictionPart], feasible: FeasibleSet, control: Control
) -> tuple[Status, Band, Support]:
    """The parts share one support, and the time. A simulation comes first, as it asks for fewer searches."""
    quotients = [cleared(part.recursion) if part.stepwise else None for part in parts]
    recursions = [quotient or part.recursion for part, quotient in zip(parts, quotients, strict=True)]
    basis = tuple(dict.fromkeys(each for recursion in recursions[::-1] for each in recursion.monomials))
    support = feasible.support(_powers(basis, feasible.formulation(control).program), control)
    status = support.prepare(control)
    if status is not Status.SOLVED:
        times = np.concatenate([part.times for part in parts])
        return status, Band.unknown(times[: 0 if status is Status.EMPTY else None]), support
    control.check_time()
    band = Band.unknown(parts[0].times[:0])
    for index in reversed(range(len(parts))):
        part = replace(parts[index], recursion=replace(recursions[index], basis=basis))
        own = share(control, 1 / (index + 1))
        if quotients[index] is not None:
            band += quotient_band(part.recursion, part.sources, support, own)
        elif part.stepwise and len(part.recursion.steps) == 1:
            band += one_step_band(part.recursion, part.sources, support, own)
        else:
            band += polytope_band(part, support, own)
    return status, band, support


def _powers(monomials: Sequence[Monomial], program: Program) -> Ints:
    powers = np.zeros((len(monomials), program.shared), dtype=np.int64)
    for row, monomial in zip(powers, monomials, strict=True):
        for symbol, power in monomial:
            row[program.names.index(symbol.name)] = power
    return powers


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
    if balls or (isinstance(statement.equation_error, Energy) and recursion.states):
        yield "The band allows each sample the whole l2 bound, so it may be wider than need be."


def _assumed(statement: Statement) -> Iterator[str]:
    if statement.outliers:
        yield "The band assumes that the new data have no outliers."
