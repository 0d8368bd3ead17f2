"""The range of every noisy or unmeasured signal: by simulation where that is exact, and else by windows."""

from __future__ import annotations

import time
from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.contractors.propagation import contract_box
from boundfit.errors import InputError
from boundfit.estimation.feasible_set import FeasibleSet
from boundfit.estimation.formulate.program.programs import Formulation
from boundfit.estimation.formulate.tape.sources import column_source
from boundfit.estimation.predict.band import Band
from boundfit.estimation.predict.simulation import tape_band
from boundfit.estimation.queries.parameters import ParameterSet
from boundfit.estimation.queries.polytope import outer_polytope
from boundfit.estimation.queries.records import bridged, enough_rows, first_rows
from boundfit.estimation.results.advice import MORE_WORK
from boundfit.estimation.results.uses import States, Tube
from boundfit.estimation.spec.statement import Statement
from boundfit.program.outliers import relying_on
from boundfit.search.control import Control, OutOfTimeError, share
from boundfit.search.outcomes import Status
from boundfit.search.windows import Timeline, Windows, inside
from boundfit.solvers.lp import LinearProgram

Bands = dict[str, Band]
_FAIR_GAP = 0.1  # a simulation that leaves more is followed by windows
_BOX_GAP = 0.02  # of the parameters
_EFFORT, _EFFORT_A_STAGE = 20.0, 0.7
_SECONDS_A_STAGE = 2.0  # of an integration, whose effort is not known in advance


def states(statement: Statement, control: Control, *, causal: bool) -> States:
    start, length = time.perf_counter(), len(statement.record)
    names = [*statement.noise, *statement.unmeasured]
    if not names:
        raise InputError("no signal is noisy or unmeasured, so the record already has each one's true value")
    joined = bridged(statement)
    with np.errstate(all="ignore"):
        found = _estimate(joined, control, causal=causal)
        gap = np.inf if found is None else max(float(_gaps(each).max()) for each in found.values())
    status = Status.EMPTY if found is None else Status.SOLVED if gap <= control.gap else Status.LIMIT
    notes = [*statement.notes, *[MORE_WORK] * (status is Status.LIMIT)]
    if joined is not statement:
        notes.append("For the signals, the equations also hold where only a noisy output is missing.")
    for name, band in (found or {}).items():
        if count := int(np.isinf(band.outer).reshape(2, -1).any(axis=0).sum()):
            notes.append(f"No finite range was proved for '{name}' at {count:,} of the {length:,} rows.")
    nothing = Tube(*np.full((4, length), np.nan))
    return States(
        status=status,
        signals={name: nothing if found is None else _tube(found[name]) for name in names},
        causal=causal,
        gap=gap,
        notes=tuple(notes),
        seconds=time.perf_counter() - start,
    )


def _gaps(band: Band) -> Floats:
    """An end that nothing restricts is infinite on both sides."""
    return np.where(band.inner == np.inf, 0.0, band.gaps)


def _tube(band: Band) -> Tube:
    (high, low), inner = np.fmax(band.outer, band.inner).reshape(2, -1), band.inner.reshape(2, -1)
    most, least = np.where(np.isfinite(inner), inner, np.nan)
    return Tube(0.0 - low, high, 0.0 - least, most)


def _band(outer: Interval, inner: Interval) -> Band:
    return Band(np.arange(len(outer)), np.append(outer.hi, -outer.lo), np.append(inner.hi, -inner.lo))


def _declared(statement: Statement) -> Bands:
    """What is known of the signals without the model."""
    record, boxes = statement.record, dict.fromkeys(statement.noise, EVERYTHING)
    for name in () if statement.outliers else boxes:
        source = column_source(statement, record, name)
        boxes[name] = source.box.where(source.present, EVERYTHING)
    far, every = np.full(len(record), np.inf), {**boxes, **statement.unmeasured}
    return {name: _band(box.broadcast(far.shape), Interval(far, -far)) for name, box in every.items()}


def _estimate(statement: Statement, control: Control, *, causal: bool) -> Bands | None:
    """None proves that the set is empty."""
    feasible, known = FeasibleSet(statement), _declared(statement)
    found: Bands | None = known
    if feasible.shooting is not None and not feasible.shooting.inexact:
        own = share(control, 0.7) if statement.time is None else control
        found = _filtered(feasible, known, own) if causal else _simulated(feasible, known, own, _EFFORT)
    if found is None or statement.time is not None:
        return found
    gap = max(np.quantile(_gaps(each), 0.5 if causal else 1.0, method="lower") for each in found.values())
    if gap <= _FAIR_GAP and not causal:
        return found
    if gap <= _FAIR_GAP:  # the stages leave out the first rows
        statement = first_rows(statement, min(enough_rows(statement), len(statement.record)))
    try:
        if (more := _windowed(FeasibleSet(statement), _declared(statement), control, causal=causal)) is None:
            return None
    except OutOfTimeError:
        return found
    rest = Band.unknown(np.arange(len(statement.record), len(feasible.statement.record)))
    return {name: band & (more[name] + rest) for name, band in found.items()}


def _simulated(feasible: FeasibleSet, known: Bands, control: Control, effort: float) -> Bands | None:
    """The bands, narrowed where the set has a reduced form."""
    if (reduced := feasible.reduced(control, any_model=True)) is None:
        return known
    reduced.ranges(replace(share(control, 0.4), gap=max(control.gap, _BOX_GAP)), effort)
    if control.overdue:
        return None if reduced.empty else known
    simulated, length = reduced.simulated(), len(feasible.statement.record)
    every = np.concatenate([simulated.outputs.get(name, np.full(length, -1)) for name in known])
    tape, places = simulated.transcription.tape(), np.flatnonzero(every >= 0)
    if (
        reduced.empty
        or (band := tape_band(tape, every[places], places, reduced, control, most=effort)) is None
    ):
        return None
    outer, inner = np.full((2, len(every)), np.inf), np.full((2, len(every)), -np.inf)
    outer[:, places], inner[:, places], found = band.outer.reshape(2, -1), band.inner.reshape(2, -1), {}
    for k, (name, each) in enumerate(known.items()):
        own, free = slice(k * length, (k + 1) * length), np.tile(every[k * length : (k + 1) * length] < 0, 2)
        reached = np.where(free, _whole(each), inner[:, own].ravel())
        found[name] = each & Band(each.times, outer[:, own].ravel(), reached)
    return found


def _whole(band: Band) -> Floats:
    """The inner ends of values that no equation uses."""
    high, low = band.outer.reshape(2, -1)
    return _band(box := Interval(-low, high), Interval(*inside(box))).inner


def _filtered(whole: FeasibleSet, known: Bands, control: Control) -> Bands | None:
    """In stages: the set of the rows up to one bounds the next rows, and its points attain the earlier ones.

    They attain the next rows too, until one of those cuts the set. The next stage is there, or soon after.
    """
    if (reduced := whole.reduced(control, any_model=True)) is None:
        return known
    reduced.ranges(replace(share(control, 0.2), gap=max(control.gap, _FAIR_GAP)), _EFFORT_A_STAGE)
    if reduced.empty:
        return None
    statement, near = whole.statement, reduced.points
    record, row = (
        statement.record,
        0 if statement.time else min(enough_rows(statement), len(statement.record)) - 1,
    )
    measured = {name: known[name].outer.reshape(2, -1).copy() for name in statement.noise}
    while row < len(record) and not control.expired:
        last = int(record.starts[np.searchsorted(record.starts, row, side="right")])
        end, left = min(row + row // 4 + 4, last), 1 + 6 * np.log((len(record) + 6) / (row + 7))
        feasible, stage = (
            FeasibleSet(bridged(first_rows(statement, end, row + 1)), near),
            share(control, 1 / left),
        )
        if statement.time is not None and stage.deadline == np.inf:
            stage = replace(stage, deadline=time.monotonic() + _SECONDS_A_STAGE)
        found = _simulated(feasible, _declared(feasible.statement), stage, _EFFORT_A_STAGE)
        if found is None:
            return None
        if (reduced := feasible.reduced(stage)) is None:
            row = end
            continue
        cuts = [
            (found[name].outer.reshape(2, -1) > box[:, :end]).any(axis=0) for name, box in measured.items()
        ]
        cutting = row + 1 + int(np.append(np.any(cuts, axis=0)[row + 1 :], True).argmax())
        for name, band in found.items():
            outer, inner = known[name].outer.reshape(2, -1), known[name].inner.reshape(2, -1)
            outer[:, row:end] = np.fmin(outer[:, row:end], band.outer.reshape(2, -1)[:, row:])
            inner[:, :cutting] = np.fmax(inner[:, :cutting], band.inner.reshape(2, -1)[:, :cutting])
        ends = zip(statement.parameters, zip(reduced.box.lo, reduced.box.hi, strict=True), strict=False)
        statement, row = statement.within(dict(ends)), max(cutting, min(row + row // 6, last - 1))
    return known


def _polytope(parameters: ParameterSet, control: Control) -> LinearProgram:
    if parameters.status is Status.SOLVED and not parameters.box.is_point.all():
        return outer_polytope(parameters, control, rounds=2)[0]
    prior = Interval.concatenate(list(parameters.feasible.statement.parameters.values()))
    return LinearProgram(np.zeros((0, len(prior))), np.zeros(0), prior.lo, prior.hi)


def _growing_cuts(statement: Statement, control: Control) -> dict[int, LinearProgram]:
    """From some times on, what the rows up to each prove of the parameters."""
    names, prior = list(statement.parameters), Interval.concatenate(list(statement.parameters.values()))
    cuts, length = (
        {0: LinearProgram(np.zeros((0, len(names))), np.zeros(0), prior.lo, prior.hi)},
        len(statement.record),
    )
    count = enough_rows(statement)
    while count < length and not (prior.is_point.all() or control.expired):
        stage = share(control, 1 / (1 + np.log2(length / count)))
        stage = replace(stage, gap=max(stage.gap, _FAIR_GAP))
        cuts[count - 1] = found = _polytope(
            ParameterSet(FeasibleSet(first_rows(statement, count)), names, stage), stage
        )
        statement = statement.within(dict(zip(names, zip(found.lo, found.hi, strict=True), strict=True)))
        count *= 2
    return cuts


def _windowed(feasible: FeasibleSet, known: Bands, control: Control, *, causal: bool) -> Bands | None:
    statement, first = feasible.statement, replace(share(control, 0.5), gap=max(control.gap, _BOX_GAP))
    formulation, parameters = (
        feasible.formulation(control),
        ParameterSet(feasible, list(statement.parameters), first),
    )
    if parameters.status is Status.EMPTY:
        return None
    control.check_time()
    cuts = _growing_cuts(statement, first) if causal else {0: _polytope(parameters, first)}
    assembly, program, starts = formulation.assembly, formulation.program, sorted(cuts)
    points = np.reshape(feasible.witnesses(first), (-1, program.size))
    wanted, outer = np.zeros(program.size, dtype=np.bool_), None
    inner = Interval(points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf))
    for name in known.keys() & assembly.local.keys():
        wanted[assembly.local[name][assembly.local[name] >= 0]] = True
    control.check_time()
    plain = program.outliers is None and not program.balls
    for timeline in _timelines(formulation, causal=causal):
        windows = Windows(
            timeline,
            wanted,
            lambda t: cuts[starts[bisect_right(starts, t) - 1]],
            points[: None if plain else 0],
            causal=causal,
        )
        if windows.run(control):
            outer, inner = windows.outer.hull(outer or windows.outer), windows.inner if plain else inner
    if outer is None:
        return None
    found = {}
    for name, band in known.items():
        own = assembly.local.get(name, np.full(len(band.times), -1))
        origin = assembly.change.centres.get(name, 0.0) if assembly.change else 0.0
        proved = (outer[own] + origin).where(own >= 0, EVERYTHING)
        reached = _band(proved, Interval(inner.lo[own] + origin, inner.hi[own] + origin))
        found[name] = band & replace(
            reached, inner=np.where(np.tile(own >= 0, 2), reached.inner, _whole(band))
        )
    return found


def _timelines(formulation: Formulation, *, causal: bool) -> Iterator[Timeline]:
    """Programs whose union holds the set: of k + 1 disjoint classes of samples, one has no outlier."""
    assembly, program, length = formulation.assembly, formulation.program, formulation.scope.length
    times = np.zeros(program.size, dtype=np.int64)
    for own in assembly.local.values():
        times[own[own >= 0]] = np.flatnonzero(own >= 0)
    stated = {id(batch): condition.times for condition, batch in assembly.batches.items()}
    rows = [stated.get(id(each.batch)) for each in program.constraints]
    box = contract_box(replace(program, constraints=(), outliers=None), sweeps=0) or program.box
    for definition in program.definitions if causal else ():  # their ranges may rest on the whole record
        box.lo[definition.variables], box.hi[definition.variables] = -np.inf, np.inf
    program = replace(program, box=box, balls=(), unmeasured=np.sort(program.unmeasured))
    timeline = Timeline(program, times[program.shared :], rows, length)
    budget = program.outliers.budget if program.outliers else 0
    classes = range(budget + 1) if max(timeline.spans) or not budget else [-1]
    for clean in classes:
        yield replace(timeline, program=relying_on(program, np.arange(length) % (budget + 1) == clean))
