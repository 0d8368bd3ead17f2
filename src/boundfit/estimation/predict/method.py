"""Chooses the method of a prediction, and puts the band in the user's words."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.estimation.advice import MORE_WORK, advice
from boundfit.estimation.feasible_set import FeasibleSet
from boundfit.estimation.formulate.translation import Translation
from boundfit.estimation.predict.band import Band
from boundfit.estimation.predict.one_step import one_step_band
from boundfit.estimation.predict.plan import PredictionPart, plan
from boundfit.estimation.predict.quotient import cleared, quotient_band
from boundfit.estimation.predict.recursion import Recursion, recursion_of
from boundfit.estimation.predict.simulation import simulation_band
from boundfit.estimation.predict.sources import Sources, has_values, stretch_names
from boundfit.estimation.results import Prediction, named_direction
from boundfit.estimation.spec.noise import Absolute, Energy, PerSample, Quantiser
from boundfit.estimation.spec.record import TableLike
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.polynomial import Monomial
from boundfit.program.program import Program
from boundfit.search.control import Control
from boundfit.search.outcomes import Status
from boundfit.search.support import Support


def predict(
    feasible: FeasibleSet,
    tables: Sequence[TableLike],
    control: Control,
    *,
    mode: object = None,
    output: str | None = None,
    initial: object = None,
) -> Prediction:
    """Bounds on the true output at each row of the tables, over all feasible models and allowed noise."""
    start, statement = time.perf_counter(), feasible.statement
    model = recursion_of(statement, feasible.formulation(control).lifting, output)
    planned = plan(statement, model, tables, mode, initial)
    sources = planned.parts[0].sources
    with np.errstate(all="ignore"):
        status, band, support = _band(planned.parts, feasible, control)
        if ignored := list(_ignored(statement, planned.parts[-1].recursion)):
            band.inner[:] = -np.inf
        band.outer[:] = np.fmax(band.outer, band.inner)  # a checked point may miss a row by its tolerance
        gap = float(band.gaps.max(initial=0.0)) if status is Status.SOLVED else np.inf
    count, helps = (
        len(band.times),
        advice(status, control, infinite=["the parameters"] * (status is Status.LIMIT)),
    )
    if status is Status.SOLVED and gap > control.gap:
        status, helps = Status.LIMIT, (MORE_WORK,)
    return Prediction(
        status=status,
        output=model.output,
        mode=planned.mode,
        lower=by_row(-band.outer[count:], band.times, sources),
        upper=by_row(band.outer[:count], band.times, sources),
        gap=gap,
        recorded=recorded(statement, model.output, tables, sources),
        direction=named_direction(list(statement.parameters), support.ends.direction),
        notes=tuple(
            dict.fromkeys(
                [
                    *statement.notes,
                    *(n for t in tables for n in t.notes),
                    *planned.notes,
                    *ignored,
                    *_assumed(statement),
                    *helps,
                ]
            )
        ),
        seconds=time.perf_counter() - start,
    )


def _band(
    parts: Sequence[PredictionPart], feasible: FeasibleSet, control: Control
) -> tuple[Status, Band, Support]:
    """The parts share one support, and the time. A simulation comes first, as it asks for fewer searches."""
    quotients = [None if part.skipped is not None else cleared(part.recursion) for part in parts]
    recursions = [quotient or part.recursion for part, quotient in zip(parts, quotients, strict=True)]
    basis = tuple(dict.fromkeys(each for recursion in recursions[::-1] for each in recursion.monomials))
    support = feasible.support(_powers(basis, feasible.formulation(control).program), control)
    status = support.prepare(control)
    if status is not Status.SOLVED:
        times = np.concatenate([part.times for part in parts])
        return status, Band.unknown(times[: 0 if status is Status.EMPTY else None]), support
    band = Band.unknown(parts[0].times[:0])
    for index in reversed(range(len(parts))):
        part = replace(parts[index], recursion=replace(recursions[index], basis=basis))
        share = replace(control, deadline=time.monotonic() + control.remaining / (index + 1))
        if quotients[index] is not None:
            band += quotient_band(part.recursion, part.sources, support, share)
        elif len(part.recursion.steps) == 1 and not part.recursion.states and part.skipped is None:
            band += one_step_band(part.recursion, part.sources, support, share)
        else:
            band += simulation_band(part.simulator(), support, share)
    return status, band, support


def _powers(monomials: Sequence[Monomial], program: Program) -> Ints:
    powers = np.zeros((len(monomials), program.shared), dtype=np.int64)
    for row, monomial in zip(powers, monomials, strict=True):
        for symbol, power in monomial:
            row[program.names.index(symbol.name)] = power
    return powers


def by_row(values: Floats, times: Ints, sources: Sources) -> Floats:
    """One value a row, with NaN at all but these times."""
    full = np.full(len(sources.rows), np.nan)
    full[times] = values
    return full[sources.rows >= 0]


def recorded(
    statement: Statement, output: str, tables: Sequence[TableLike], sources: Sources
) -> Floats | None:
    """The output's column, if the tables have one in the output's own units."""
    if output in statement.unmeasured or isinstance(statement.noise.get(output), Quantiser):
        return None
    if not all(has_values(table, output) for table in tables):
        return None
    values = np.concatenate([table.columns([output])[output] for table in tables])
    return values if len(values) == (sources.rows >= 0).sum() else None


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
