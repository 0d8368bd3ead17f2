"""The rows that a tracker keeps, and what is known of their feasible set. Histories are immutable."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.program.programs import formulate
from boundfit.estimation.questions.bounds import bounds
from boundfit.estimation.questions.tracking.excerpt import Excerpt
from boundfit.estimation.questions.tracking.regression import Regression
from boundfit.estimation.questions.tracking.strips import Strips
from boundfit.estimation.results.answers import Bounds, FeasiblePoint, ParameterRange, named
from boundfit.estimation.results.engines import STRIPS
from boundfit.estimation.results.points import Sequences
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.objectives import AnyPoint
from boundfit.estimation.spec.statement import Statement
from boundfit.search.control import Control
from boundfit.search.outcomes import Status

Running = Callable[[], AbstractContextManager[Control]]
"""Starts a run and gives its `Control`. That costs more than most rows do, so it is called only to search."""
_NO_SEQUENCES = Sequences({}, {}, ())
# Implied strips are dropped once the count exceeds twice what was last kept, plus _SPARE. A larger value
# prunes less often, and makes each linear program larger.
_SPARE = 64
_INWARD = (1e-7, 1e-4, 1.0)
"""Vertices move towards their mean by each of these shares in turn, until all are proved to be feasible."""


@dataclass(frozen=True, eq=False)
class History:
    """A history that keeps all rows, and so serves any model."""

    model: Excerpt  # its record has no rows, and only names the columns
    experiments: tuple[Floats, ...]
    box: Interval  # holds the parameters of every feasible point
    points: Floats  # parameters of some points: checked if the status is `solved`, or else guesses
    status: Status = Status.LIMIT
    result: Bounds | None = None

    def table(self) -> tuple[Floats, ...]:
        """Experiments with the same feasible points in `box` as all rows seen. New rows follow the last."""
        return self.experiments

    def statement(self) -> Statement:
        ranges = zip(self.box.lo, self.box.hi, strict=True)
        whole = self.model.on(self.table()).in_use()
        return whole.within(dict(zip(self.model.parameters, ranges, strict=True)))

    def extended(self, rows: Floats) -> Self:
        *earlier, last = self.experiments
        status = Status.EMPTY if self.status is Status.EMPTY else Status.LIMIT
        return replace(self, experiments=(*earlier, np.vstack([last, rows])), status=status, result=None)

    def decided(self, running: Running) -> Self:
        """This history with a checked point or a proof that there is none, unless time runs out first."""
        if self.status is not Status.LIMIT:
            return self
        with running() as control:
            feasible = FeasibleSet(self.statement(), [self.points.mean(axis=0)] if len(self.points) else [])
            if found := feasible.ask(AnyPoint(locally=True), control).value:
                return replace(self, points=found[0].point[None, : len(self.box)], status=Status.SOLVED)
            return replace(self._solved(replace(control, gap=0.5)), result=None)

    def solved(self, running: Running, gap: float) -> Self:
        """This history with the parameters' ranges as its `result`."""
        with running() as control:
            return self._solved(control)

    def _solved(self, control: Control) -> Self:
        return self._with(bounds(FeasibleSet(self.statement()), control))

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
    """The history of a `Regression`, which keeps only the rows whose strips matter, each with its lags.

    Here `experiments` holds the first `lag` rows of each experiment if the model has initial values. Its last
    item is the latest `lag` rows, to which the next row looks back.
    """

    regression: Regression
    strips: Strips
    pieces: Floats  # for each strip, its row of data and the `lag` before it: (strips, lag + 1, columns)
    room: int = _SPARE  # once there are more strips than this, the implied ones are dropped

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
        if len(places) and not defined:  # formulating raises an `InputError` if the data are at fault
            formulate(replace(self.model, initial={}).on([table]).in_use(), Control())
        experiments = (*self.experiments[:-1], table[len(rows) :])
        implied = np.zeros(len(places), dtype=np.bool_) if self.spans is None else new.hold_on(*self.spans)
        if implied.all():
            found = object.__new__(type(self))  # several times quicker than `replace`, and most rows end here
            vars(found).update(vars(self), experiments=experiments)
            return found
        if implied.any():
            new, places = new.take(~implied), places[~implied]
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
        found = self
        if self.status is Status.LIMIT:
            found = self._by_simplex(ranges=False)
            plain = found.status is Status.LIMIT and not (self.model.constraints or self.model.initial)
            if plain and len(points := found.strips.small_point(found.box)):
                found = replace(found, points=points, status=Status.SOLVED)
            found = History.decided(found, running)
        if len(found.pieces) <= found.room or found.status is Status.EMPTY:
            return found
        found = replace(found, box=found._by_simplex(ranges=False).box)
        if found.spans is None and np.isinf(found.strips.upper - found.strips.lower).any():
            found = found.solved(running, math.inf)  # strips with one end need a search for their box
        with running() as control, np.errstate(all="ignore"):
            kept = found._needed(replace(control, deadline=math.inf))  # stopping early would keep more rows
        room = 2 * len(kept) + _SPARE
        return replace(found, strips=found.strips.take(kept), pieces=found.pieces[kept], room=room)

    def _needed(self, control: Control) -> Ints:
        """The strips to keep. Each of the others repeats one of these, or is proved to follow from them."""
        parts, regression = [], self.regression
        for equation in np.unique(self.strips.equation).astype(int).tolist():
            every = np.flatnonzero(self.strips.equation == equation)
            for group in regression.groups(equation, self.pieces[every]):
                constant = regression.constant_coefficients(equation, self.pieces[own := every[group]])
                loose = self.spans is None or constant.sum() > 1  # the box may be as wide as the prior
                if loose and self.status is Status.SOLVED:
                    own = own[self.strips.take(own).needed_anywhere(constant, control)]
                parts.append(own)
        kept = np.sort(np.concatenate(parts))
        return kept if self.spans is None else kept[self.strips.take(kept).needed(self.box, control)]

    def solved(self, running: Running, gap: float) -> Self:
        if self.status is Status.EMPTY:
            return self._emptied()
        found = replace(self, result=None)._by_simplex(ranges=True)
        if found.result is not None and all(each.gap <= gap for each in found.result.parameters.values()):
            return found
        return found if found.status is Status.EMPTY else History.solved(found, running, gap)

    def _with(self, result: Bounds) -> Self:
        """Store a result without its points' noise sequences, since most rows of those have been dropped."""

        def bare(point: FeasiblePoint | None) -> FeasiblePoint | None:
            return point and FeasiblePoint(point.parameters, (), _NO_SEQUENCES)

        ranges = {
            n: replace(r, lowest=bare(r.lowest), highest=bare(r.highest))
            for n, r in result.parameters.items()
        }
        return super()._with(replace(result, parameters=ranges))

    def _emptied(self) -> Self:
        """This history with an `empty` result. Call it only once the set is proved to be empty."""
        nothing = dict.fromkeys(self.model.parameters, ParameterRange((np.nan, np.nan), (np.nan, np.nan)))
        return self._with(
            Bounds(
                status=Status.EMPTY,
                parameters=nothing,
                engines=(STRIPS,),
                notes=self.model.notes,
                seconds=0.0,
            )
        )

    def _by_simplex(self, *, ranges: bool) -> Self:
        """This history with its box shrunk to the strips, by linear programs.

        If the set is bounded, and no constraint or initial value adds to the strips, it also gets checked
        points. With `ranges`, those points make a `result`, whose gap the caller must judge.
        """
        start, names, model = time.perf_counter(), list(self.model.parameters), self.model
        box, vertices = self.strips.extremes(self.box)
        if self.status is Status.SOLVED:  # keep checked points, even those feasible only within tolerance
            vertices = self.points[[0] * 2 * len(box)] if (box.lo > box.hi).any() else vertices
            box = box.hull(Interval(self.points.min(axis=0), self.points.max(axis=0)))
        if (box.lo > box.hi).any():
            return self._emptied()
        if vertices is None or model.constraints or model.initial:
            return replace(self, box=box)
        for share in _INWARD:
            points = (vertices + share * (vertices.mean(axis=0) - vertices)).clip(box.lo, box.hi)
            if self.strips.hold_at(points).all():
                break
        else:
            return replace(self, box=box)
        if not ranges:
            return replace(self, box=box, points=points, status=Status.SOLVED, result=None)
        attained = [FeasiblePoint(named(names, each), (), _NO_SEQUENCES) for each in points]
        found = {
            name: ParameterRange((low, high), (least.parameters[name], most.parameters[name]), least, most)
            for name, low, high, most, least in zip(
                names, box.lo.tolist(), box.hi.tolist(), attained[::2], attained[1::2], strict=True
            )
        }
        seconds = time.perf_counter() - start
        result = Bounds(
            status=Status.SOLVED, parameters=found, engines=(STRIPS,), notes=model.notes, seconds=seconds
        )
        return replace(self, box=box, points=points, status=Status.SOLVED, result=result)


def history_of(
    model: Excerpt,
    regression: Regression | None,
    experiments: Sequence[Floats],
    box: Interval,
    near: Floats,
) -> History:
    """The history of these rows. `near` has the parameters of some points that may be feasible."""
    if regression is None:
        return History(model, tuple(experiments), box, near)
    lag, width = regression.lag, len(model.record.columns)
    gap, heads = np.full((lag, width), np.nan), [each[:lag] for each in experiments if model.initial and lag]
    status = Status.SOLVED if len(near) and not (model.constraints or model.initial) else Status.LIMIT
    empty = LinearHistory(
        model,
        (*heads, gap),
        box,
        near,
        status,
        regression=regression,
        strips=Strips.none(len(box)),
        pieces=np.zeros((0, lag + 1, width)),
    )
    return empty.extended(np.vstack([part for each in experiments for part in (gap, each)]))
