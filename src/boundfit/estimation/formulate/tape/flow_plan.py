"""Plans a prediction by a differential equation or a process: where it starts, and which readings it uses."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.errors import InputError
from boundfit.estimation.formulate.tape.flow import Flow, Start
from boundfit.estimation.formulate.tape.plan import (
    PredictionPlan,
    Request,
    read_initial,
    read_mode,
    start_notes,
    warm_up_rows,
)
from boundfit.estimation.formulate.tape.schedule import joined_windows
from boundfit.estimation.formulate.tape.sources import has_values
from boundfit.estimation.formulate.tape.transcription import Transcription
from boundfit.estimation.spec.continuous import check_times
from boundfit.estimation.spec.record import Record, TableLike
from boundfit.estimation.spec.statement import read_record
from boundfit.estimation.spec.values import Place
from boundfit.expr.lifting import Lifting
from boundfit.program.tape import NOISE, ONE, Operand

_NO_RESTART = (
    "The readings do not give every state, so the equations cannot start again from them. The result is the "
    "simulation from the first row, which holds at any horizon."
)
_FROM_THE_OUTPUT = (
    "The readings do not give every state. So each row is the reading of '{}' {} earlier, plus the change "
    "since then in a simulation from the first row."
)


@dataclass(frozen=True, eq=False)
class _Integration:
    """One simulation of each experiment, from its first row."""

    flow: Flow
    record: Record
    output: str
    times: Ints
    initial: Mapping[str, Start]
    known: Mapping[str, Interval]  # of each signal at each row, from the declarations and the readings in use
    warm_up: int = 0
    stepwise = False

    @property
    def lifting(self) -> Lifting:
        return self.flow.lifting

    @property
    def observes(self) -> bool:
        return bool(self.warm_up)

    def _started(self, tape: Transcription) -> dict[str, Interval]:
        """What is `known`, with a finite start for each state. A warm-up gives one on a narrow box."""
        box = Interval.concatenate(tape.boxes[: len(tape.monomials)]) if self.warm_up else None
        cause = "The warm-up does not use [initial], and does not determine it. " * bool(self.warm_up)
        remedy = f"{cause}Give its range there as `initial`, or its range at all times under [unmeasured]"
        return self.flow.with_finite_starts(self.record, self.initial, self.known, box, remedy)

    def write(self, tape: Transcription, *, starts: bool) -> Ints:
        """Uncertain initial values are always coordinates."""
        flow, record = self.flow, self.record
        outputs = flow.write(tape, record, self.initial, self._started(tape))
        for name in (name for name in flow.measured if name in record.columns and self.warm_up):
            used = ~record.reaching(self.warm_up) & ~np.isnan(record.columns[name])
            tape.require(outputs[name][used], self.known[name][used])
        return outputs[self.output]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Restarted(_Integration):
    """For each row, an integration that starts from the readings of all states `horizon` rows earlier."""

    horizon: int
    readings: Mapping[str, Interval]

    def write(self, tape: Transcription, *, starts: bool) -> Ints:
        rows, ends = joined_windows(self.times - self.horizon, self.times)
        columns = {name: values[rows] for name, values in self.record.columns.items()}
        windows = Record(self.record.tables[:1] * len(ends), columns, np.append(0, ends))
        ranges = {
            name: EVERYTHING.where(windows.reaching(1), each[rows]) for name, each in self.readings.items()
        }
        return self.flow.write(tape, windows, {}, ranges, starts=False)[self.output][ends - 1]


@dataclass(frozen=True, eq=False, kw_only=True)
class _Corrected(_Restarted):
    """For each row, the output's reading `horizon` rows earlier, plus its simulated change since then."""

    def write(self, tape: Transcription, *, starts: bool) -> Ints:
        changes = self.flow.changes(
            tape, self.record, self.initial, self._started(tape), self.output, self.times, self.horizon
        )
        if changes is None:  # the plain simulation bounds the same true output
            return _Integration.write(self, tape, starts=starts)[self.times]
        terms, times = changes
        tape.record(
            earlier := tape.signal(), times, NOISE, self.readings[self.output][self.times - self.horizon]
        )
        return tape.output([*terms, (Interval.of(1.0), Operand(earlier), ONE)], times)


def flow_plan(flow: Flow, tables: Sequence[TableLike], request: Request) -> PredictionPlan:
    statement, (mode, horizon, warm_up) = flow.statement, read_mode(request, "simulation")
    horizon = horizon or int(mode == "one-step")
    if statement.process is not None and (request.resumed or request.initial is not None):
        raise InputError("a process model starts at rest, so predict it from the first row of an experiment")
    output = (flow.measured or flow.targets)[0] if request.output is None else request.output
    if output not in flow.targets:
        raise InputError(f"output: the model gives {', '.join(flow.targets)}, not '{output}'")
    seen = [name for name in flow.measured if all(has_values(table, name) for table in tables)]
    if (warm_up or horizon) and not seen:
        raise InputError(f"{'a warm-up' if warm_up else 'a horizon'} needs a recorded output in the new data")
    for table, name in ((table, name) for table in tables for name in (flow.time, *flow.inputs)):
        if name not in table:
            raise InputError(
                f"{table.source} has no column '{name}', which the model needs.{table.hint(name)}"
            )
    columns, noise = [*dict.fromkeys([flow.time, *flow.inputs, *seen])], {n: statement.noise[n] for n in seen}
    check_times(record := read_record(tables, columns, noise, (), Place()), flow.time)
    initial: dict[str, Start] = dict(flow.initial) if request.starts_from_initial else {}
    initial |= read_initial(request.initial, [name for name in flow.rates if name != flow.time])
    known, first = flow.ranges_on(record, ~record.reaching(warm_up)), flow.ranges_on(record)
    for name in known.keys() - record.columns.keys():  # new inputs may take a hidden signal out of its range
        known[name] = EVERYTHING.broadcast((len(record),))
    for name in first.keys() & flow.rates.keys():
        if isinstance(stated := initial.get(name, EVERYTHING), Interval) and not stated.finite:
            known[name] = known[name].where(record.reaching(1), first[name])
            common = first[name].intersect(stated)
            for row in np.flatnonzero((common.lo > common.hi) & ~record.reaching(1)):
                place = record.sample(int(row)).place
                raise InputError(f"{place}: '{name}' cannot start within its initial range here")
    notes, rows = (
        [*start_notes(statement, request), *_clock_notes(flow, record, bool(initial))],
        np.arange(len(record)),
    )
    part = _Integration(flow, record, output, rows, initial, known, warm_up)
    if horizon:
        part, notes = _ahead(part, horizon, notes)
    return PredictionPlan(mode, output, rows, [part], notes, warm_up_rows(record.starts, warm_up))


def _ahead(whole: _Integration, horizon: int, notes: list[str]) -> tuple[_Integration, list[str]]:
    """The part that predicts each row from the readings `horizon` rows earlier, with its notes."""
    flow, record, readings = whole.flow, whole.record, dict(whole.known)
    readings |= {name: each for name, each in flow.ranges_on(record).items() if name in record.columns}
    states = [name for name in flow.rates if name != flow.time]
    restarts = flow.statement.process is None and all(name in record.columns for name in states)
    if not (restarts or flow.has_changes):
        return whole, [*notes, _NO_RESTART]
    if not (restarts or whole.output in record.columns):
        raise InputError(
            f"a horizon needs the recorded '{whole.output}', or else every state, in the new data"
        )
    possible = np.flatnonzero(record.reaching(horizon))
    read = np.all(
        [readings[name][possible - horizon].finite for name in (states if restarts else [whole.output])],
        axis=0,
    )
    if not read.any():
        raise InputError(f"no row of the new data has the readings that it needs, {horizon:,} rows earlier")
    if restarts:  # the problem's initial values are not used
        notes = []
        flow.check_inputs(record)
    else:
        notes = [
            *notes,
            _FROM_THE_OUTPUT.format(whole.output, f"{horizon:,} rows" if horizon > 1 else "one row"),
        ]
    if not read.all():
        place = record.sample(int(possible[read.argmin()])).place
        notes.append(
            f"Not predicted, since a reading to start from is missing: {(~read).sum():,} of the rows, "
            f"first {place}."
        )
    fields: dict[str, Any] = vars(whole) | {"times": possible[read], "horizon": horizon, "readings": readings}
    return (_Restarted if restarts else _Corrected)(**fields), notes


def _clock_notes(flow: Flow, record: Record, has_initial: bool) -> Iterator[str]:
    """Says so if initial values are applied to new data that start at another time than the record."""
    own = flow.statement.record
    expected, firsts = own.columns[flow.time][own.starts[:-1]], record.columns[flow.time][record.starts[:-1]]
    if flow.statement.process is not None:
        yield from flow.statement.process.notes(record)
    elif has_initial and len(other := np.flatnonzero(~np.isin(firsts, expected))):
        yield (
            f"{record.tables[other[0]].source} starts where {flow.time} is {firsts[other[0]]:.15g}, and the "
            f"problem's own record where it is {expected[0]:.15g}. The initial values hold at the first row "
            "of each. If the new data began earlier, add a row for that time with its readings blank."
        )
