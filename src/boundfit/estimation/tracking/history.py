"""The rows that a tracker keeps, and what is known of their feasible set. Each step makes a new one."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.estimation.bounds import parameter_bounds
from boundfit.estimation.feasible_set import FeasibleSet
from boundfit.estimation.formulate.programs import formulate
from boundfit.estimation.points import Sequences
from boundfit.estimation.results import Bounds, FeasiblePoint, ParameterRange, named
from boundfit.estimation.spec.record import ArrayTable, Record
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.tracking.regression import Regression, Strips
from boundfit.search.control import Control
from boundfit.search.feasible import find_point
from boundfit.search.outcomes import Status
from boundfit.solvers.lp import both_ends, maximise

Running = Callable[[], AbstractContextManager[Control]]
"""Starts a run. That is left until one is needed, since most rows take less time than it."""
_NO_SEQUENCES = Sequences({}, {}, ())
_SPARE = 64  # strips that may be added before those that are implied are dropped
_INWARD = 1e-7  # a vertex moves by this share toward the others, to pass the check


def stated(model: Statement, experiments: Sequence[Floats]) -> Statement:
    """The model on these rows, whose columns are those of its own record."""
    names = list(model.record.columns)
    tables = [ArrayTable("the tracked rows", dict(zip(names, each.T, strict=True))) for each in experiments]
    return replace(model, record=Record.read(tables, names))


@dataclass(frozen=True, eq=False)
class History:
    """For any model: all rows."""

    model: Statement  # its record gives the columns alone
    experiments: tuple[Floats, ...]
    box: Interval  # holds the parameters of every feasible point
    points: Floats  # the parameters of some points: checked if the status is `solved`, and else only near
    status: Status = Status.LIMIT
    result: Bounds | None = None

    def table(self) -> tuple[Floats, ...]:
        """Experiments that have the same feasible points in the box, and that new rows continue."""
        return self.experiments

    def statement(self) -> Statement:
        ranges = zip(self.box.lo, self.box.hi, strict=True)
        return stated(self.model, self.table()).within(dict(zip(self.model.parameters, ranges, strict=True)))

    def extended(self, rows: Floats) -> Self:
        *earlier, last = self.experiments
        status = Status.EMPTY if self.status is Status.EMPTY else Status.LIMIT
        return replace(self, experiments=(*earlier, np.vstack([last, rows])), status=status, result=None)

    def decided(self, running: Running) -> Self:
        """With a checked point or the proof that there is none, unless the time limit comes first."""
        if self.status is not Status.LIMIT:
            return self
        with running() as control:
            program = formulate(self.statement(), control).program
            if found := find_point(
                program, control, start=self.points.mean(axis=0) if len(self.points) else None
            ):
                return replace(self, points=found.point[None, : len(self.box)], status=Status.SOLVED)
            return replace(self._solved(replace(control, gap=0.5)), result=None)

    def solved(self, running: Running, gap: float) -> Self:
        """With its `result`."""
        with running() as control:
            return self._solved(control)

    def _solved(self, control: Control) -> Self:
        return self._with(parameter_bounds(FeasibleSet(self.statement()), control))

    def _with(self, result: Bounds) -> Self:
        if result.status is Status.EMPTY:
            return replace(self, status=Status.EMPTY, result=result)
        ranges = result.parameters.values()
        points = [[*p.parameters.values()] for each in ranges for p in (each.lowest, each.highest) if p]
        box = self.box.intersect(Interval(*np.array([each.outer for each in ranges]).T))
        found = replace(self, box=box, result=result)
        return replace(found, points=np.array(points), status=Status.SOLVED) if points else found


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearHistory(History):
    """For a `Regression`: the rows whose strips matter, each with its lags.

    `experiments` has the first rows of each, if initial values bear on those, and then the latest rows.
    """

    regression: Regression
    strips: Strips
    pieces: Floats  # (strips, lag + 1, columns)
    room: int = _SPARE  # with more strips, those that are implied are dropped

    @cached_property
    def spans(self) -> tuple[Floats, Floats] | None:
        """The middle and the radii of the box, if it is finite."""
        return (self.box.mid, self.box.rad) if self.box.finite.all() else None

    def table(self) -> tuple[Floats, ...]:
        (*heads, latest), lag = self.experiments, self.regression.lag
        pieces = np.pad(self.pieces, ((0, 0), (lag, 0), (0, 0)), constant_values=np.nan)
        gap = np.full((lag + 1, latest.shape[1]), np.nan)
        return (*heads[:-1], np.vstack([*heads[-1:], pieces.reshape(-1, latest.shape[1]), gap, latest]))

    def extended(self, rows: Floats) -> Self:
        regression, table = self.regression, np.concatenate([self.experiments[-1], rows])
        new, places, defined = regression.strips(table)
        if not defined:
            formulate(stated(self.model, [table]), Control())  # raises the error, if the data are at fault
        experiments = (*self.experiments[:-1], table[len(rows) :])
        if self.spans is not None and new.hold_on(*self.spans):
            found = object.__new__(type(self))  # several times quicker than `replace`, and most rows end here
            vars(found).update(vars(self), experiments=experiments)
            return found
        inside, status = new.hold_at(self.points), self.status
        changed = not inside.all()
        stands = not changed and self.result is not None and self.result.status is Status.SOLVED
        if status is Status.SOLVED and not inside.any():
            status = Status.LIMIT
        return replace(
            self,
            experiments=experiments,
            strips=Strips(*map(np.concatenate, zip(self.strips, new, strict=True))),
            pieces=np.concatenate([self.pieces, table[places[:, None] + np.arange(regression.lag + 1)]]),
            points=self.points[inside] if changed else self.points,
            status=status,
            result=self.result if stands else None,
        )

    def decided(self, running: Running) -> Self:
        found = (
            self if self.status is not Status.LIMIT else self._by_simplex(np.inf) or super().decided(running)
        )
        if len(found.pieces) <= found.room or found.status is not Status.SOLVED:
            return found
        if (result := found._by_simplex(np.inf)) is not None and result.status is Status.SOLVED:
            found = replace(found, box=result.box)
        elif found.spans is None and np.isinf(found.strips.upper - found.strips.lower).any():
            found = found.solved(running, np.inf)  # half-planes can be judged only within a box
        kept = found.strips.needed(found.box, found.points.mean(axis=0))
        room = 2 * int(kept.sum()) + _SPARE
        return replace(found, strips=found.strips.take(kept), pieces=found.pieces[kept], room=room)

    def solved(self, running: Running, gap: float) -> Self:
        return self._by_simplex(gap) or super().solved(running, gap)

    def _with(self, result: Bounds) -> Self:
        """Its points keep their parameters alone, since most rows of their sequences are gone."""

        def bare(point: FeasiblePoint | None) -> FeasiblePoint | None:
            return point and FeasiblePoint(point.parameters, (), _NO_SEQUENCES)

        ranges = {
            n: replace(r, lowest=bare(r.lowest), highest=bare(r.highest))
            for n, r in result.parameters.items()
        }
        return super()._with(replace(result, parameters=ranges))

    def _by_simplex(self, gap: float) -> Self | None:
        """None where the strips are not the whole set, do not bound it, or leave more than this gap."""
        start, names, model = time.perf_counter(), list(self.model.parameters), self.model
        if not (box := self.strips.enclosure(self.box)).finite.all():
            return None
        with np.errstate(all="ignore"):
            ends, points = maximise(self.strips.program(box), both_ends(len(box), np.arange(len(box))))
        if (box.lo > box.hi).any() or (ends == -np.inf).any():
            nothing = dict.fromkeys(names, ParameterRange((np.nan, np.nan), (np.nan, np.nan)))
            return self._with(Bounds(status=Status.EMPTY, parameters=nothing, notes=model.notes, seconds=0.0))
        box = box.intersect(Interval(-ends[1::2], ends[::2]))
        points = (points + _INWARD * (points.mean(axis=0) - points)).clip(box.lo, box.hi)
        if model.constraints or model.initial or not self.strips.hold_at(points).all():
            return None
        attained = [FeasiblePoint(named(names, each), (), _NO_SEQUENCES) for each in points]
        ranges = {
            name: ParameterRange((low, high), (least.parameters[name], most.parameters[name]), least, most)
            for name, low, high, most, least in zip(
                names, box.lo.tolist(), box.hi.tolist(), attained[::2], attained[1::2], strict=True
            )
        }
        if any(each.gap > gap for each in ranges.values()):
            return None
        result = Bounds(
            status=Status.SOLVED, parameters=ranges, notes=model.notes, seconds=time.perf_counter() - start
        )
        return replace(
            self, box=box, points=points, status=Status.SOLVED, result=result if gap < np.inf else None
        )


def history_of(
    model: Statement,
    regression: Regression | None,
    experiments: Sequence[Floats],
    box: Interval,
    near: Floats,
) -> History:
    """Of these rows, with the parameters of some points that may be feasible."""
    if regression is None:
        return History(model, tuple(experiments), box, near)
    lag, width = regression.lag, len(model.record.columns)
    gap, heads = np.full((lag, width), np.nan), [each[:lag] for each in experiments if model.initial and lag]
    none = Strips(*np.zeros((2, 0, len(box))), *np.zeros((2, 0)))
    status = Status.SOLVED if len(near) and not (model.constraints or model.initial) else Status.LIMIT
    empty = LinearHistory(
        model,
        (*heads, gap),
        box,
        near,
        status,
        regression=regression,
        strips=none,
        pieces=np.zeros((0, lag + 1, width)),
    )
    return empty.extended(np.vstack([part for each in experiments for part in (gap, each)]))
