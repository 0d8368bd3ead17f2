"""Chooses the mode of a prediction, and so the steps that give each row of the new data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.estimation.predict.recursion import Recursion
from boundfit.estimation.predict.simulator import Simulator
from boundfit.estimation.predict.sources import (
    Source,
    Sources,
    fold_data,
    has_values,
    read_sources,
    stretch_names,
    stretched_model,
)
from boundfit.estimation.spec.noise import PerSample
from boundfit.estimation.spec.record import TableLike
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, check_keys, read_choice, read_range, read_table

MODES = ("one-step", "simulation")


@dataclass(frozen=True, eq=False)
class PredictionPart:
    """A recursion, and the times at which it gives the output."""

    recursion: Recursion
    sources: Sources
    times: Ints
    skipped: Ints | None = None  # the times of another part

    def simulator(self) -> Simulator:
        return Simulator(self.recursion, self.sources, self.skipped)


@dataclass(frozen=True, eq=False)
class PredictionPlan:
    """The mode's own rows, and one step ahead also those whose recorded past is incomplete."""

    mode: str
    parts: Sequence[PredictionPart]  # on one time axis; none is without a row
    notes: Sequence[str]


def plan(
    statement: Statement,
    model: Recursion,
    tables: Sequence[TableLike],
    mode: object,
    initial: object,
    *,
    uncertain: bool = True,
) -> PredictionPlan:
    """Unless `uncertain`, each source is at the middle of its range."""
    model = stretched_model(statement, model, tables)
    declared = [*statement.record.columns, *statement.unmeasured]
    states = [name for name in model.states if name in declared]
    measured = [name for name in model.steps if name in statement.record.columns]
    given = [*measured, *_feedback(model, measured)]
    one_step = model.one_step(given)
    past = list(dict.fromkeys(name for name, _ in one_step.symbols if name in model.steps))
    lacking = [
        name for name in past if name in measured and not all(has_values(table, name) for table in tables)
    ]
    default = MODES[bool(lacking) or initial is not None or not set(past) <= set(measured)]
    chosen = read_choice(default if mode is None else mode, MODES, Place("mode"))
    if chosen == "one-step" and lacking:
        raise InputError(
            f"one step ahead needs the recorded '{lacking[0]}' in the new data: add it, or simulate"
        )
    recursion = one_step if chosen == "one-step" else model if states else model.one_step(())
    used = dict.fromkeys(name for name, _ in recursion.symbols if name in declared)
    starts = _read_initial(initial, [name for name in used if name in states or name not in recursion.steps])
    sources, bridge = read_sources(statement, recursion, tables, starts), None
    if chosen == "one-step" and any(_is_incomplete(sources, name) for name in past if name in measured):
        bridge = model.bridging(
            given, [n for n in measured if _is_predictable(statement, model, given, n, tables)]
        )
        sources = read_sources(statement, bridge, tables, starts)
    sources = sources if uncertain else _middles(statement, sources)
    for name in states if chosen == "simulation" else ():
        own = sources.signals.get(name)
        if name in past and (own is None or not (own.present & own.box.finite).any()):
            column = "put its first values in the new data, or " if name in measured else ""
            raise InputError(
                f"a simulation needs the initial state of '{name}': {column}give the signals' values before "
                "the first row as `initial`, which is 0 for a system at rest"
            )
    parts, notes = [_part(recursion, sources)], []
    if bridge is not None and len((bridged := _part(bridge, sources, parts[0].times)).times):
        parts.append(bridged)
        times = np.append(parts[0].times, bridged.times)
        if mode is None and len(measured) == 1 and not sources.signals[measured[0]].present[times].any():
            chosen = "simulation"  # the record gives only the initial state
        else:
            notes.append(
                f"Simulated from the last recorded outputs, since later ones are missing: "
                f"{len(bridged.times):,} of the rows, first {_place(sources, bridged.times[0])}."
            )
    if not (parts := [part for part in parts if len(part.times)]):
        advice = ". `initial` needs a value for each signal that has a lag" if starts else ""
        raise InputError(f"no row of the new data has all the earlier values that the model needs{advice}")
    static = not any(lag for _, lag in model.symbols)
    return PredictionPlan("static" if static else chosen, parts, [*notes, *_left_out(parts, static=static)])


def _part(recursion: Recursion, sources: Sources, skipped: Ints | None = None) -> PredictionPart:
    recursion, sources = fold_data(recursion, sources)
    return PredictionPart(recursion, sources, Simulator(recursion, sources, skipped).times, skipped)


def _is_incomplete(sources: Sources, name: str) -> bool:
    """Whether a value is missing before the last row of an experiment."""
    missing = ~sources.signals[name].present & (sources.rows >= 0)
    missing[sources.record.starts[1:] - 1] = False
    return bool(missing.any())


def _is_predictable(
    statement: Statement, model: Recursion, given: Sequence[str], name: str, tables: Sequence[TableLike]
) -> bool:
    """Whether the tables have the columns from which this signal follows, one step ahead."""
    used = {symbol.name for symbol in replace(model, output=name).one_step(given).symbols}
    columns = [each for each in statement.record.columns if each in used]
    columns += [each.column for each in map(statement.noise.get, columns) if isinstance(each, PerSample)]
    return all(has_values(table, each) for table in tables for each in columns)


def _middles(statement: Statement, sources: Sources) -> Sources:
    factors = stretch_names(statement)
    signals = {
        name: Source(
            Interval.of(np.ones(each.box.shape) if name in factors else each.box.mid),
            each.present,
            exact=True,
        )
        for name, each in sources.signals.items()
    }
    return replace(sources, signals=signals)


def _place(sources: Sources, time: int) -> str:
    experiment = int(np.searchsorted(sources.record.starts, time, side="right")) - 1
    row = np.count_nonzero(sources.rows[sources.record.starts[experiment] : time] >= 0)
    return sources.record.tables[experiment].place(int(row))


def _left_out(parts: Sequence[PredictionPart], *, static: bool) -> Iterator[str]:
    """Of the rows without an output, other than those with which a dynamic experiment starts."""
    sources = parts[0].sources
    given = np.isin(np.arange(len(sources.rows)), np.concatenate([part.times for part in parts]))
    begun = np.concatenate(
        [np.logical_or.accumulate(each) for each in np.split(given, sources.record.starts[1:-1])]
    )
    if len(times := np.flatnonzero((begun | static) & ~given & (sources.rows >= 0))):
        yield (
            f"Not predicted, since an input, an error bound or a value to start from is missing: "
            f"{len(times):,} of the rows, first {_place(sources, times[0])}."
        )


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
