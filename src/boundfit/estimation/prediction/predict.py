"""Chooses the mode and the method of a prediction, and puts the band in the user's words."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real

import numpy as np

from boundfit.algebra.arrays import Floats, Ints
from boundfit.algebra.interval import Interval
from boundfit.algebra.program import Program
from boundfit.errors import InputError
from boundfit.estimation.estimators import named_direction
from boundfit.estimation.noise import Energy, Quantiser
from boundfit.estimation.prediction.affine import Simulator
from boundfit.estimation.prediction.band import Band
from boundfit.estimation.prediction.one_step import one_step_band
from boundfit.estimation.prediction.quotient import cleared, quotient_band
from boundfit.estimation.prediction.recursion import Recursion, recursion_of
from boundfit.estimation.prediction.simulation import simulation_band
from boundfit.estimation.prediction.sources import Source, Sources, fold_data, has_values, read_sources
from boundfit.estimation.programs import feasible_set
from boundfit.estimation.record import Table
from boundfit.estimation.results import Prediction
from boundfit.estimation.statement import Statement
from boundfit.estimation.translation import Translation
from boundfit.estimation.values import Place, check_keys, read_choice, read_range, read_table
from boundfit.optimize.control import Control
from boundfit.optimize.outcomes import Status
from boundfit.optimize.support import Support

MODES = ("one-step", "simulation")


def predict(
    statement: Statement,
    tables: Sequence[Table],
    control: Control,
    *,
    mode: object = None,
    output: str | None = None,
    initial: object = None,
) -> Prediction:
    """Bounds on the true output at each row of the tables, over all feasible models and allowed noise."""
    start, feasible = time.perf_counter(), feasible_set(statement, control)
    model = recursion_of(statement, feasible.lifting, output)
    chosen, recursion, sources = prepare(statement, model, tables, mode, initial)
    quotient = cleared(recursion)
    support = Support(feasible.program, _powers(quotient or recursion, feasible.program))
    with np.errstate(all="ignore"):
        status = support.prepare(control)
        if status is not Status.SOLVED:
            band = Band.unknown(Simulator(recursion, sources).times[: 0 if status is Status.EMPTY else None])
        elif quotient is not None:
            band = quotient_band(quotient, sources, support, control)
        elif len(recursion.steps) == 1 and not recursion.states:
            band = one_step_band(recursion, sources, support, control)
        else:
            band = simulation_band(Simulator(recursion, sources), support, control)
        if ignored := list(_ignored(statement, recursion)):
            band.inner[:] = -np.inf
        band.outer[:] = np.fmax(band.outer, band.inner)  # a checked point may miss a row by its tolerance
        gap = float(band.gaps.max(initial=0.0)) if status is Status.SOLVED else np.inf
    count = len(band.times)
    return Prediction(
        status=Status.LIMIT if status is Status.SOLVED and gap > control.gap else status,
        output=model.output,
        mode=chosen,
        lower=by_row(-band.outer[count:], band.times, sources),
        upper=by_row(band.outer[:count], band.times, sources),
        gap=gap,
        recorded=recorded(statement, model.output, tables, sources),
        direction=named_direction(list(statement.parameters), support.direction),
        notes=tuple(
            dict.fromkeys(
                [*statement.notes, *(n for t in tables for n in t.notes), *ignored, *_assumed(statement)]
            )
        ),
        seconds=time.perf_counter() - start,
    )


def prepare(
    statement: Statement,
    model: Recursion,
    tables: Sequence[Table],
    mode: object,
    initial: object,
    *,
    uncertain: bool = True,
) -> tuple[str, Recursion, Sources]:
    """The mode, the steps that it takes at each row, and what the data say of their sources.

    Unless `uncertain`, each source is at the middle of its range.
    """
    declared = [*statement.record.columns, *statement.unmeasured]
    states = [name for name in model.states if name in declared]
    measured = [name for name in model.steps if name in statement.record.columns]
    one_step = model.one_step([*measured, *_feedback(model, measured)])
    past = list(dict.fromkeys(name for name, _ in one_step.symbols if name in model.steps))
    lacking = [
        name for name in past if name in measured and not all(has_values(table, name) for table in tables)
    ]
    if mode is None:
        mode = MODES[bool(lacking) or initial is not None or not set(past) <= set(measured)]
    chosen = read_choice(mode, MODES, Place("mode"))
    if chosen == "one-step" and lacking:
        raise InputError(
            f"one step ahead needs the recorded '{lacking[0]}' in the new data: add it, or simulate"
        )
    recursion = one_step if chosen == "one-step" else model if states else model.one_step(())
    used = dict.fromkeys(name for name, _ in recursion.symbols if name in declared)
    starts = _read_initial(initial, [name for name in used if name in states or name not in recursion.steps])
    sources = read_sources(statement, recursion, tables, starts)
    if not uncertain:
        middles = {
            name: Source(Interval.of(each.box.mid), each.present, exact=True)
            for name, each in sources.signals.items()
        }
        sources = replace(sources, signals=middles)
    recursion, sources = fold_data(recursion, sources)
    for name in states if chosen == "simulation" else ():
        own = sources.signals.get(name)
        if name in past and (own is None or not (own.present & own.box.finite).any()):
            column = "put its first values in the new data, or " if name in measured else ""
            raise InputError(
                f"a simulation needs the initial state of '{name}': {column}give the signals' values before "
                "the first row as `initial`, which is 0 for a system at rest"
            )
    if not len(Simulator(recursion, sources).times):
        advice = ". `initial` needs a value for each signal that has a lag" if starts else ""
        raise InputError(f"no row of the new data has all the earlier values that the model needs{advice}")
    return chosen if any(lag for _, lag in model.symbols) else "static", recursion, sources


def _feedback(model: Recursion, measured: Sequence[str]) -> list[str]:
    """The unmeasured signals that depend on their own past even when the measured ones are given."""
    steps = {name: step for name, step in model.steps.items() if name not in measured}
    return [name for name in Recursion(steps, model.output, model.shared).states if name.isidentifier()]


def _read_initial(initial: object, names: Sequence[str]) -> Mapping[str, Interval]:
    """One number or range for all these signals, or one for each of some."""
    place = Place("initial")
    given = (
        read_table(initial, place)
        if initial is None or isinstance(initial, Mapping)
        else dict.fromkeys(names, initial)
    )
    check_keys(given, names, place, "signal")
    return {
        name: read_range((value, value) if isinstance(value, Real) else value, place / name)
        for name, value in given.items()
    }


def _powers(recursion: Recursion, program: Program) -> Ints:
    monomials = recursion.monomials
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


def recorded(statement: Statement, output: str, tables: Sequence[Table], sources: Sources) -> Floats | None:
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
        if not translation.is_prior(item):
            yield f"The band does not use '{item.span}' on the new data, so it may be wider than need be."
    repeated = {name for name in names if names.count(name) > 1 or recursion.states}
    balls = [
        name for name, noise in statement.noise.items() if isinstance(noise, Energy) and name in repeated
    ]
    if balls or (isinstance(statement.equation_error, Energy) and recursion.states):
        yield "The band allows each sample the whole l2 bound, so it may be wider than need be."


def _assumed(statement: Statement) -> Iterator[str]:
    if statement.outliers:
        yield "The band assumes that the new data have no outliers."
