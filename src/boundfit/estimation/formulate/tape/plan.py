"""Chooses the mode of a prediction, and so the steps that give each row of the new data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Real
from typing import Protocol

import numpy as np

from boundfit.arith.arrays import Bools, Ints
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.errors import InputError
from boundfit.estimation.formulate.tape.discrete import MOST_STARTS
from boundfit.estimation.formulate.tape.recursion import Recursion, recursion_of
from boundfit.estimation.formulate.tape.schedule import needed_steps, possible_steps, recorded_until, windows
from boundfit.estimation.formulate.tape.sources import (
    Source,
    Sources,
    fold_data,
    has_values,
    initial_values,
    read_sources,
    stretch_names,
    stretched_model,
)
from boundfit.estimation.formulate.tape.steps import Root
from boundfit.estimation.formulate.tape.transcription import Schedule, Transcription
from boundfit.estimation.spec.noise import PerSample
from boundfit.estimation.spec.record import TableLike
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, check_keys, read_choice, read_count, read_range, read_table
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Monomial

MODES = ("one-step", "simulation")
WARM_UP = 50
"""The rows of a warm-up where none is asked for, though rows start inside a record."""
_LAST_ROWS = (
    "For this model a warm-up uses only the last of its rows, as the state to start from. The band may be "
    "wider than need be."
)


class Part(Protocol):
    """A way to compute the output at some rows of the new data."""

    @property
    def times(self) -> Ints:
        """The times of the plan at which it gives the output."""

    @property
    def lifting(self) -> Lifting: ...

    @property
    def stepwise(self) -> bool:
        """Whether each row is one step from recorded values alone."""

    @property
    def observes(self) -> bool:
        """Whether the rows of a warm-up restrict the simulation."""

    def write(self, tape: Transcription, *, starts: bool) -> Ints:
        """Simulate on the tape, and return the outputs. With `starts`, starting values may be coordinates."""


@dataclass(frozen=True, eq=False)
class PredictionPart:
    """A recursion, and the times at which it gives the output."""

    recursion: Recursion
    sources: Sources
    lifting: Lifting
    computed: Mapping[str, Bools]
    places: Ints  # of the output, among the times of `sources`
    times: Ints  # the same, among those of the plan
    stepwise: bool = False  # whether each row is one step from the sources alone
    observed: Mapping[str, Source] = field(default_factory=dict)  # outputs that restrict the simulation

    @property
    def monomials(self) -> Sequence[Monomial]:
        return self.recursion.monomials

    @property
    def observes(self) -> bool:
        return bool(self.observed)

    def write(self, tape: Transcription, *, starts: bool) -> Ints:
        schedule = Schedule(self.recursion, self.sources, self.computed)
        starts = starts and schedule.starts <= MOST_STARTS and not schedule.disturbed
        seen = {name: each.present & self.computed[name] for name, each in self.observed.items()}
        watched, output = dict(seen), self.recursion.output
        watched[output] = np.isin(np.arange(len(self.sources.rows)), self.places) | seen.get(output, False)
        ranges = {name: each.box.where(seen[name], EVERYTHING) for name, each in self.observed.items()}
        # Only the roots in a finite range count. As rows, its ends also guide the local search.
        for name, step in self.recursion.steps.items():
            if isinstance(step, Root) and step.range.finite:
                watched[name] = seen[name] = self.computed[name]
                ranges[name] = step.range.broadcast(self.sources.rows.shape)
        outputs = tape.add(schedule, watched, ranges, starts=starts)
        for name, times in seen.items():
            tape.require(outputs[name][times], ranges[name][times])
        return outputs[output][self.places]


@dataclass(frozen=True, eq=False)
class PredictionPlan:
    """The mode's own rows, and one step ahead also those whose recorded past is incomplete."""

    mode: str
    output: str
    rows: Ints  # the row of the new data at each time, or -1 at a time before an experiment
    parts: Sequence[Part]  # none is without a row
    notes: Sequence[str]
    warm_up_rows: tuple[int, ...]


@dataclass(frozen=True)
class Request:
    """What the user asks of a prediction, not yet checked."""

    mode: object = None
    output: str | None = None
    initial: object = None
    horizon: object = None
    warm_up: object = None
    resumed: bool = False  # the rows start inside an experiment, so the problem's [initial] is not theirs
    deviation: bool = False  # leave out offsets and equation errors, as the response of a linear model does

    @property
    def starts_from_initial(self) -> bool:
        """Whether the problem's [initial] may hold for the new data. A warm-up estimates their start."""
        return not self.resumed and self.warm_up is None


def start_notes(statement: Statement, request: Request) -> list[str]:
    """Says so if the problem's [initial] is set aside, though the user gave no other values."""
    if not statement.initial or request.starts_from_initial or request.initial is not None:
        return []
    if request.resumed:
        return ["These rows start inside the record, so they do not start from [initial]."]
    return ["The warm-up estimates the state that the new data start from, so [initial] is not used."]


def warm_up_rows(starts: Ints, warm_up: int) -> tuple[int, ...]:
    """The first rows of each experiment, given the row at which each starts and then the end."""
    return tuple(
        row for start, end in pairwise(starts.tolist()) for row in range(start, min(start + warm_up, end))
    )


def read_mode(request: Request, default: str) -> tuple[str, int, int]:
    """The mode, the horizon and the rows of the warm-up. Those that are not asked for are 0."""
    horizon, warm_up = (
        0 if value is None else read_count(value, Place(key), least=1)
        for key, value in (("horizon", request.horizon), ("warm_up", request.warm_up))
    )
    implied = MODES[horizon != 1] if horizon or warm_up else None
    mode = read_choice(implied or default if request.mode is None else request.mode, MODES, Place("mode"))
    if horizon and warm_up:
        raise InputError("a horizon starts again from the record at every row, so it takes no warm-up")
    if implied not in (None, mode):
        raise InputError(
            f"with this {'horizon' if horizon else 'warm-up'} the mode is {implied}: leave it out"
        )
    return mode, horizon * (horizon > 1), warm_up


def plan(
    statement: Statement,
    tables: Sequence[TableLike],
    request: Request,
    lifting: Lifting,
    *,
    uncertain: bool = True,
    observes: bool = False,
) -> PredictionPlan:
    """Unless `uncertain`, each source is at the middle of its range.

    With `observes`, the caller can use all rows of a warm-up. Otherwise its last rows are the initial state.
    """
    ranges, formulas = initial_values(statement, lifting)
    model = stretched_model(statement, recursion_of(statement, lifting, request.output), tables)
    declared, initial = [*statement.record.columns, *statement.unmeasured], request.initial
    model = model.driven_by(declared) if request.deviation else model
    states = [name for name in model.states if name in declared]
    measured = [name for name in model.steps if name in statement.record.columns]
    given = [*measured, *_feedback(model, measured)]
    one_step = model.one_step(given)
    past = list(dict.fromkeys(name for name, _ in one_step.symbols if name in model.steps))
    lacking = [name for name in measured if not all(has_values(table, name) for table in tables)]
    default = MODES[bool(set(lacking) & set(past)) or initial is not None or not set(past) <= set(measured)]
    chosen, horizon, warm_up = read_mode(request, default)
    for name in lacking:
        if (name in past and (chosen == "one-step" or horizon)) or (warm_up and name == model.output):
            asked = "a warm-up" if warm_up else "a horizon" if horizon else "one step ahead"
            raise InputError(f"{asked} needs the recorded '{name}' in the new data: add it, or simulate")
    recursion = one_step if chosen == "one-step" else model if states else model.one_step(())
    used = dict.fromkeys(name for name, _ in recursion.symbols if name in declared)
    names = [name for name in used if name in states or name not in recursion.steps]
    starts, notes = read_initial(initial, names), start_notes(statement, request)
    if chosen == "one-step" or not request.starts_from_initial or initial is not None:
        ranges, formulas = {}, {}
    starts = {name: box for name, box in ranges.items() if name in names} | starts
    formulas = {name: formula for name, formula in formulas.items() if name in names}
    unknowns = (lifting.split_constants(term)[1] for each in formulas.values() for term in each.terms)
    recursion = replace(recursion, basis=tuple(filter(None, unknowns)))
    outputs = [name for name in measured if name in recursion.steps and name not in lacking]
    sources, bridge = (
        read_sources(statement, recursion, tables, starts, also=outputs if warm_up else ()),
        None,
    )
    if chosen == "one-step" and any(_is_incomplete(sources, name) for name in past if name in measured):
        bridge = model.bridging(
            given, [n for n in measured if _is_predictable(statement, model, given, n, tables)]
        )
        sources = read_sources(statement, bridge, tables, starts)
    sources = replace(
        sources if uncertain or (observes and warm_up) else _middles(statement, sources), formulas=formulas
    )
    for name in states if chosen == "simulation" else ():
        own = sources.signals.get(name)
        if (
            name in past
            and name not in formulas
            and (own is None or not (own.present & own.box.finite).any())
        ):
            column = "put its first values in the new data, or " if name in measured else ""
            raise InputError(
                f"a simulation needs the initial state of '{name}': {column}give the signals' values before "
                "the first row as `initial`, which is 0 for a system at rest"
            )
    parts, restarting = [_part(recursion, sources, lifting)], frozenset(outputs) & set(states)
    if horizon and restarting:
        parts = [_ahead(replace(recursion, fallbacks=restarting), sources, lifting, horizon)]
    elif warm_up and states:
        parts = [_warmed_up(parts[0], outputs, warm_up, observes)]
        notes += [_LAST_ROWS] * (not parts[0].observed and not all(sources.signals[n].exact for n in states))
    if bridge is not None and len((bridged := _part(bridge, sources, lifting, parts[0].times)).times):
        parts.append(bridged)
        times = np.append(parts[0].times, bridged.times)
        if (
            request.mode is None
            and len(measured) == 1
            and not sources.signals[measured[0]].present[times].any()
        ):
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
    notes += _left_out(parts, sources, static=static)
    first_rows = np.append(0, np.cumsum(sources.rows >= 0))[sources.record.starts]
    fitted = warm_up_rows(first_rows, warm_up if states else 0)
    return PredictionPlan("static" if static else chosen, model.output, sources.rows, parts, notes, fitted)


def _part(
    recursion: Recursion, sources: Sources, lifting: Lifting, skipped: Ints | None = None
) -> PredictionPart:
    """The output at all the times at which it can be had, but for those `skipped`."""
    recursion, sources = fold_data(recursion, sources, lifting)
    computed = possible_steps(recursion, sources)
    times = np.flatnonzero(computed[recursion.output] & (sources.rows >= 0))
    if skipped is not None:
        computed = needed_steps(recursion, computed, times := np.setdiff1d(times, skipped))
    stepwise = skipped is None and not (recursion.states or sources.formulas)
    return PredictionPart(recursion, sources, lifting, computed, times, times, stepwise)


def _ahead(recursion: Recursion, sources: Sources, lifting: Lifting, horizon: int) -> PredictionPart:
    cut, times = windows(recursion, sources, horizon)
    lasts = cut.record.starts[1:] - 1
    part = _part(recursion, cut, lifting, np.setdiff1d(np.arange(len(cut.rows)), lasts))
    return replace(part, times=times[np.searchsorted(lasts, part.places)])


def _warmed_up(part: PredictionPart, outputs: Sequence[str], rows: int, observes: bool) -> PredictionPart:
    """The simulation with the recorded outputs of each experiment's first rows."""
    sources, recursion = part.sources, part.recursion
    first = sources.rows[
        [start + (sources.rows[start:] >= 0).argmax() for start in sources.record.starts[:-1]]
    ]
    early = sources.rows - np.repeat(first, np.diff(sources.record.starts)) < rows
    schedule = Schedule(recursion, sources, part.computed)
    if observes and not schedule.disturbed and schedule.starts <= MOST_STARTS:
        known = recorded_until(sources, frozenset(outputs), early & (sources.rows >= 0)).signals
        return replace(part, observed={name: known[name] for name in outputs})
    if not (states := frozenset(outputs) & set(recursion.states)):
        return part
    return _part(replace(recursion, fallbacks=states), recorded_until(sources, states, early), part.lifting)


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


def _left_out(parts: Sequence[PredictionPart], sources: Sources, *, static: bool) -> Iterator[str]:
    """Of the rows without an output, other than those with which a dynamic experiment starts."""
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


def read_initial(initial: object, names: Sequence[str]) -> dict[str, Interval]:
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
