"""The estimators of a differential equation. It has no program, so they work on its tapes alone."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.arith.taylor import ERROR
from boundfit.errors import InputError
from boundfit.estimation.formulate.tape.choice import flow_of
from boundfit.estimation.formulate.tape.flow import Flow, Start
from boundfit.estimation.formulate.tape.plan import (
    Request,
    read_initial,
    read_mode,
    start_notes,
    warm_up_rows,
)
from boundfit.estimation.formulate.tape.sources import has_values
from boundfit.estimation.formulate.tape.transcription import Transcription
from boundfit.estimation.reduced_set import ReducedSet
from boundfit.estimation.simulation_fit import SimulationFit
from boundfit.estimation.spec.continuous import check_times
from boundfit.estimation.spec.noise import NO_NOISE
from boundfit.estimation.spec.record import Record, TableLike
from boundfit.estimation.spec.statement import Statement, read_record
from boundfit.estimation.spec.values import Place
from boundfit.search.control import Control, briefly
from boundfit.search.local.tape_points import PointSearch

_CAUSE = (
    "The equations could not be integrated for some parameters, such as {}: the solution may blow up, "
    "leave a function's domain, or be too stiff to follow. Narrower ranges would help."
)
_NEAR = 1 - 1e-9


@dataclass(frozen=True, eq=False)
class NewData:
    """Other data to integrate along, with where the integration starts."""

    flow: Flow
    record: Record
    output: str
    initial: Mapping[str, Start]
    known: Mapping[str, Interval]  # of each signal at each row, from the declarations and the readings in use
    warm_up: int
    notes: Sequence[str]

    def write(self, tape: Transcription) -> Ints:
        """Returns the output at each row. A warm-up can bound a state only on a narrow box."""
        flow, record = self.flow, self.record
        box = Interval.concatenate(tape.boxes[: len(tape.monomials)]) if self.warm_up else None
        cause = "The warm-up does not use [initial], and does not determine it. " * bool(self.warm_up)
        remedy = f"{cause}Give its range there as `initial`, or its range at all times under [unmeasured]"
        known = flow.with_finite_starts(record, self.initial, self.known, box, remedy)
        outputs = flow.write(tape, record, self.initial, known)
        for name in (name for name in flow.measured if name in record.columns and self.warm_up):
            used = ~record.reaching(self.warm_up) & ~np.isnan(record.columns[name])
            tape.require(outputs[name][used], self.known[name][used])
        return outputs[self.output]

    @property
    def warm_up_rows(self) -> tuple[int, ...]:
        return warm_up_rows(self.record.starts, self.warm_up)


def read_new_data(flow: Flow, tables: Sequence[TableLike], request: Request) -> NewData:
    statement, (mode, horizon, warm_up) = flow.statement, read_mode(request, "simulation")
    if horizon or mode != "simulation":
        raise InputError(
            "a differential equation is predicted by simulation alone, with or without a warm-up"
        )
    if statement.process is not None and (request.resumed or request.initial is not None):
        raise InputError("a process model starts at rest, so predict it from the first row of an experiment")
    output = (flow.measured or flow.targets)[0] if request.output is None else request.output
    if output not in flow.targets:
        raise InputError(f"output: the model gives {', '.join(flow.targets)}, not '{output}'")
    seen = [name for name in flow.measured if all(has_values(table, name) for table in tables)]
    if warm_up and not seen:
        raise InputError("a warm-up needs a recorded output in the new data")
    for table, name in ((table, name) for table in tables for name in (flow.time, *flow.inputs)):
        if name not in table:
            raise InputError(
                f"{table.source} has no column '{name}', which the model needs.{table.hint(name)}"
            )
    columns, noise = [*dict.fromkeys([flow.time, *flow.inputs, *seen])], {n: statement.noise[n] for n in seen}
    check_times(record := read_record(tables, columns, noise, NO_NOISE, Place()), flow.time)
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
    notes = [*start_notes(statement, request), *_clock_notes(flow, record, bool(initial))]
    return NewData(flow, record, output, initial, known, warm_up, notes)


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


def contains(statement: Statement, point: Mapping[str, float], control: Control) -> bool | None:
    flow, values = flow_of(statement), Interval.of(np.array(list(point.values())))
    tape = flow.simulated(values).transcription.tape()
    checked = PointSearch(tape, control.should_stop).check(tape.box.mid) is not None
    reduced = ReducedSet(flow, values, [tape.box.mid] * checked)
    return not reduced.empty if reduced.has_point(control) else None


def failure_notes(reduced: ReducedSet, control: Control) -> list[str]:
    """If the integration fails at the middle of the box or near one of its corners."""
    if reduced.shooting.statement.process is not None or control.overdue:  # a process is not integrated
        return []
    control, names = briefly(control), list(reduced.shooting.statement.parameters)
    search = SimulationFit(reduced.shooting, control.should_stop).search
    box = Interval.concatenate([reduced.box, search.tape.box[len(names) :]])
    for signs in (0.0, *np.random.default_rng(0).choice([-0.99, 0.99, -_NEAR, _NEAR], (24, len(box)))):
        errors = search.at(point := box.mid + signs * box.rad)[:, ERROR]
        if control.expired:
            break
        if not (errors < math.inf).all():
            return [
                _CAUSE.format(", ".join(f"{name} = {x:.3g}" for name, x in zip(names, point, strict=False)))
            ]
    return []
