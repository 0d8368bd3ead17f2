"""The feasible set in reduced space, with a box and some checked points, and the searches on it."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.arith.taylor import CENTRE, ERROR
from boundfit.estimation.formulate.tape.model import Simulated, TapeModel
from boundfit.estimation.results.answers import FeasiblePoint, named
from boundfit.estimation.results.points import Sequences
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.searches import enclosing
from boundfit.program.tape import ONCE, ONE
from boundfit.search.control import Control
from boundfit.search.local.tape_points import PointSearch
from boundfit.search.maxima import Maxima
from boundfit.search.outcomes import Status
from boundfit.search.simplices import Cover

SIDE_EFFORT = 10.0
"""The work for a first point, or for some planes. With more, a set too thin for shooting waits longer."""
_EFFORT_AFTER_STOP = 0.2  # a stopped search still takes in the known points, for about this many seconds


class ReducedSet:
    """Its points are the parameters, and then the values that the record's simulation starts from."""

    def __init__(
        self, model: TapeModel, box: Interval, points: list[Floats], inlier: int | None = None
    ) -> None:
        """The finite `box` holds all feasible parameters. The sample `inlier` may not be an outlier."""
        self.model, self.box, self.points, self._inlier = model, box, points, inlier
        self.empty = False
        """Whether it is proved to have no point."""
        self.cover: Cover | None = None
        """Simplices that hold it, which searches share if their tapes add no constraint on the parameters."""

    def simulated(self) -> Simulated:
        return self.model.simulated(self.box, inlier=self._inlier)

    def restrict(self, box: Interval) -> None:
        """To a box that another search has proved. The checked points stay inside."""
        box = self.box.intersect(box)
        if self.points:
            own = np.array(self.points)[:, : len(box)]
            box = box.hull(Interval(own.min(axis=0), own.max(axis=0))).intersect(self.box)
        self.box = box if (box.lo <= box.hi).all() else self.box

    def has_point(self, control: Control) -> bool:
        """Whether it is decided if there is a point. If local search found none, search the whole box."""
        if not (self.points or self.empty or control.expired):
            tape = self.simulated().transcription.tape()
            maxima = Maxima(tape, tape.coordinates[:1], np.ones(1), lambda inner: np.full(1, np.inf), control)
            maxima.run(SIDE_EFFORT * control.effort, "looking for a feasible point")
            self.keep(maxima.points[np.isfinite(maxima.inner)])
            self.empty = maxima.outer[0] == -np.inf
        return bool(self.points) or self.empty

    def start(self, maxima: Maxima) -> Maxima:
        """Give the known points to a search on a tape that starts as `simulated` does."""
        box = maxima.tape.box
        for point in self.points:
            if maxima.control.expired and maxima.local.effort > _EFFORT_AFTER_STOP:
                break
            maxima.offer(whole := np.append(point, box.mid[len(point) :]))
            if not np.isfinite(maxima.inner).any():
                maxima.descend(0, whole, box.rad)
        maxima.descend_from_known()
        return maxima

    def ranges(self, control: Control, effort: float) -> Enclosure:
        """The range of each parameter, which also shrinks the box."""
        size = len(self.box)
        if self.empty or control.overdue:
            return replace(Enclosure.proved(self.box), status=Status.EMPTY if self.empty else Status.LIMIT)
        simulated = self.simulated()
        outputs = np.array(simulated.transcription.coordinates[:size])
        found, points = self.enclose(
            simulated, outputs, control, lambda own: own.run(effort * control.effort)
        )
        if (found.box.lo > found.box.hi).any():
            self.empty = True
            return replace(found, status=Status.EMPTY)
        self.box = self.box.intersect(found.box)
        attained = found.signs * points[np.arange(2 * size), np.tile(np.arange(size), 2)]
        inner = np.where(np.isnan(attained), -np.inf, attained)
        return replace(found, outer=Enclosure.proved(self.box).outer, inner=inner)

    def enclose(
        self, simulated: Simulated, outputs: Ints, control: Control, search: Callable[[Maxima], None]
    ) -> tuple[Enclosure, Floats]:
        """The ranges of some outputs with their feasible points, and the tape's point at each end, or NaN."""
        shape = replace(Enclosure.unknown(np.arange(len(outputs))), alike=False)
        search(
            maxima := self.start(
                enclosing(simulated.transcription.tape(), outputs, shape, control.gap, control)
            )
        )
        found = np.isfinite(maxima.inner)
        self.keep([*self.points[:1], *maxima.points[found]] if found.any() else self.points)
        points = tuple(
            witness(self.model, point, maxima.local, simulated) if known else None
            for point, known in zip(maxima.points, found, strict=True)
        )
        return replace(shape, outer=maxima.outer, inner=maxima.inner, points=points), maxima.points

    def support(self, directions: Floats, tolerances: Floats, control: Control) -> Floats:
        """Proved maxima of linear functions of the parameters. The points that come nearest are kept."""
        if control.overdue:
            return (self.box * directions).sum(axis=1).hi
        tape = self.simulated().transcription
        own = [tape.shared(each) for each in tape.monomials]
        sums = ([(Interval.of(x), p, ONE) for x, p in zip(row, own, strict=True) if x] for row in directions)
        outputs = np.concatenate([tape.output(terms, ONCE) for terms in sums])
        maxima = self.start(
            Maxima(tape.tape(), outputs, np.ones(len(outputs)), lambda _: tolerances, control)
        )
        maxima.run(SIDE_EFFORT * control.effort)
        self.keep([*self.points, *maxima.points[np.isfinite(maxima.inner)]])
        return maxima.outer

    def keep(self, points: Iterable[Floats]) -> None:
        self.points = list({each.tobytes(): each for each in points}.values())


def witness(model: TapeModel, point: Floats, search: PointSearch, simulated: Simulated) -> FeasiblePoint:
    """Its signals are NaN if the run was stopped before they could be simulated again."""
    statement, forms = model.statement, search.at(point)
    values = np.where(forms[:, ERROR] < np.inf, forms[:, CENTRE], np.nan)
    signals = {name: np.where(each >= 0, values[each], np.nan) for name, each in simulated.outputs.items()}
    noise = {name: statement.record.columns[name] - signals[name] for name in model.measured}
    errors = tuple(np.where(each, 0.0, np.nan) for each in model.held())
    outliers = tuple(map(statement.record.sample, search.outliers(point)))
    return FeasiblePoint(named(statement.parameters, point), outliers, Sequences(signals, noise, errors))


def feasible_points(search: PointSearch, starts: Iterable[Floats]) -> list[Floats]:
    """The checked points that lie near these."""
    found = (
        search.maximise(lambda _, slopes: (0.0, 0 * slopes[0]), start, search.tape.box.rad, 0.0)
        for start in starts
    )
    return [each[0] for each in found if each is not None]
