"""The estimators of a differential equation. It has no program, so they work on its tapes alone."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.arith.interval import Interval
from boundfit.arith.taylor import ERROR
from boundfit.errors import InputError
from boundfit.estimation.formulate.flow import Flow, Start
from boundfit.estimation.formulate.simulation import flow_of
from boundfit.estimation.formulate.sources import has_values
from boundfit.estimation.formulate.transcription import Transcription
from boundfit.estimation.predict.plan import Request, read_initial, read_mode
from boundfit.estimation.reduced_set import ReducedSet
from boundfit.estimation.simulation_fit import SimulationFit
from boundfit.estimation.spec.continuous import check_times
from boundfit.estimation.spec.noise import NO_NOISE
from boundfit.estimation.spec.record import TableLike
from boundfit.estimation.spec.statement import Statement, read_record
from boundfit.estimation.spec.values import Place
from boundfit.search.control import Control
from boundfit.search.local.shooting import PointSearch

_CAUSE = (
    "The equations could not be integrated for some parameters, such as {}: the solution may blow up, "
    "leave a function's domain, or be too stiff to follow. Narrower ranges would help."
)
_NEAR = 1 - 1e-9


def write_new_data(
    flow: Flow, tape: Transcription, tables: Sequence[TableLike], request: Request
) -> tuple[str, Ints, list[str]]:
    """Integrate along other data. Returns the output's name, its outputs on the tape, and notes."""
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
    initial: dict[str, Start] = {} if request.resumed else dict(flow.initial)
    initial |= read_initial(request.initial, [name for name in flow.rates if name != flow.time])
    ranges, first = (
        flow.ranges_on(record, ~record.reaching(warm_up)),
        flow.ranges_on(record, ~record.reaching(1)),
    )
    starts = {name: first[name].where(~record.reaching(1), box) for name, box in ranges.items()}
    known = {
        name: starts[name] if name in flow.rates and name not in initial else ranges[name] for name in ranges
    }
    outputs = flow.write(tape, record, initial, known)
    for name in seen if warm_up else ():
        used = ~record.reaching(warm_up) & ~np.isnan(record.columns[name])
        tape.require(outputs[name][used], ranges[name][used])
    notes = ["These rows start inside the record, so they do not start from [initial]."]
    return output, outputs[output], notes * bool(request.resumed and flow.initial)


def contains(statement: Statement, point: Mapping[str, float], control: Control) -> bool | None:
    flow, values = flow_of(statement), Interval.of(np.array(list(point.values())))
    tape = flow.simulated(values).transcription.tape()
    reduced = ReducedSet(flow, values, [tape.box.mid] * (PointSearch(tape).check(tape.box.mid) is not None))
    return not reduced.empty if reduced.has_point(control) else None


def failure_notes(reduced: ReducedSet) -> list[str]:
    """If the integration fails at the middle of the box or near one of its corners."""
    search, names = SimulationFit(reduced.shooting).search, list(reduced.shooting.statement.parameters)
    box = Interval.concatenate([reduced.box, search.tape.box[len(names) :]])
    for signs in (0.0, *np.random.default_rng(0).choice([-0.99, 0.99, -_NEAR, _NEAR], (24, len(box)))):
        if not (search.at(point := box.mid + signs * box.rad)[:, ERROR] < math.inf).all():
            return [
                _CAUSE.format(", ".join(f"{name} = {x:.3g}" for name, x in zip(names, point, strict=False)))
            ]
    return []
