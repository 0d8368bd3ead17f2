"""The ranges of the signals on the model's own record, from the lifted programs of windows of rows."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.contractors.propagation import contract_box
from boundfit.estimation.formulate.program.programs import Formulation
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.knowledge import Knowledge
from boundfit.estimation.sets.lifted.engine import Lifted
from boundfit.estimation.sets.objectives import Signals, Subspace, Tubes
from boundfit.estimation.sets.polytope import outer_polytope
from boundfit.estimation.sets.records import enough_rows, first_rows, unrestricted
from boundfit.estimation.sets.searches import FAIR_GAP
from boundfit.program.outliers import relying_on
from boundfit.search.control import Control, share
from boundfit.search.outcomes import Status
from boundfit.search.windows import Timeline, Windows
from boundfit.solvers.lp import LinearProgram

_BOX_GAP = 0.02  # to which the parameters are bounded first


def signals(engine: Lifted, goal: Signals, known: Tubes, control: Control) -> Tubes | None:
    """Ranges with a fair gap are left as they are, but for the first rows of a causal estimate."""
    feasible, statement = engine.feasible, engine.feasible.statement
    level = 0.5 if goal.causal else 1.0
    fair = max(np.quantile(each.gaps, level, method="lower") for each in known.signals.values()) <= FAIR_GAP
    if fair and not goal.causal:
        return None
    if fair:  # shooting's stages leave out the first rows
        feasible = feasible.derived(first_rows(statement, min(enough_rows(statement), len(statement.record))))
        engine = Lifted(feasible)
    if (found := _windowed(engine, goal, control)) is None:
        return replace(known, status=Status.EMPTY)
    rest = Enclosure.unknown(np.arange(len(feasible.statement.record), len(statement.record)))
    return Tubes({name: each & (found[name] + rest) for name, each in known.signals.items()})


def _cuts(feasible: Knowledge, control: Control) -> LinearProgram | None:
    """A polytope that holds the parameters. None proves that the set is empty."""
    viewed = feasible.ask(Subspace(feasible.names), control)
    if viewed.value is not None and not viewed.value.box.is_point.all():
        return outer_polytope(feasible, viewed.value, control, rounds=2)[0]
    return None if viewed.status is Status.EMPTY else _prior(feasible)


def _prior(feasible: Knowledge) -> LinearProgram:
    prior = Interval.concatenate(list(feasible.statement.parameters.values()))
    return LinearProgram(np.zeros((0, len(prior))), np.zeros(0), prior.lo, prior.hi)


def _growing_cuts(feasible: Knowledge, control: Control) -> dict[int, LinearProgram]:
    """For some rows, what the rows up to each prove of the parameters. Their number doubles each time."""
    statement, cuts = feasible.statement, {0: (prior := _prior(feasible))}
    count, length = enough_rows(statement), len(statement.record)
    while count < length and not (Interval(prior.lo, prior.hi).is_point.all() or control.expired):
        stage = replace(share(control, 1 / (1 + np.log2(length / count))), gap=max(control.gap, FAIR_GAP))
        part = feasible.derived(first_rows(statement, count))
        cuts[count - 1] = found = _cuts(part, stage) or _prior(part)
        statement = statement.within(
            dict(zip(feasible.names, zip(found.lo, found.hi, strict=True), strict=True))
        )
        count *= 2
    return cuts


def _windowed(engine: Lifted, goal: Signals, control: Control) -> dict[str, Enclosure] | None:
    """None proves that the set is empty."""
    feasible, causal, formulation = engine.feasible, goal.causal, engine.formulation(control)
    first, known = (
        replace(share(control, 0.5), gap=max(control.gap, _BOX_GAP)),
        goal.known(feasible, 0.0).signals,
    )
    if causal and feasible.ask(Subspace(feasible.names), first).status is Status.EMPTY:
        return None
    if not causal and (whole := _cuts(feasible, first)) is None:
        return None
    control.check_time()
    cuts = _growing_cuts(feasible, first) if causal or whole is None else {0: whole}
    assembly, program, starts = formulation.assembly, formulation.program, sorted(cuts)
    points = np.reshape(engine.witnesses(first), (-1, program.size))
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
        own = assembly.local.get(name, np.full(len(band.places), -1))
        origin = assembly.change.centres.get(name, 0.0) if assembly.change else 0.0
        proved = (outer[own] + origin).where(own >= 0, EVERYTHING)
        reached = np.append(inner.hi[own] + origin, -(inner.lo[own] + origin))
        reached = np.where(np.tile(own >= 0, 2), reached, unrestricted(band))
        found[name] = band & replace(Enclosure.proved(proved, alike=True), inner=reached)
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
