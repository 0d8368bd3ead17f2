"""The feasible set in reduced space, with a box and some checked points, for `search.maxima`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.arith.taylor import CENTRE, ERROR
from boundfit.estimation.formulate.tape.model import Simulated, TapeModel
from boundfit.estimation.results.answers import FeasiblePoint, ParameterRange, named
from boundfit.estimation.results.points import Sequences
from boundfit.expr.syntax import Node, Span
from boundfit.program.tape import ONCE, ONE
from boundfit.search.control import Control
from boundfit.search.local.tape_points import PointSearch
from boundfit.search.maxima import Maxima
from boundfit.search.outcomes import Status
from boundfit.search.projection import Projection, cut_box

_MARGIN = 0.9  # of the gap asked for, so that it is still met when the other end moves
_EFFORT_FOR_A_POINT = 10.0  # with more, a set too thin to hold one waits longer for the other search
_EFFORT_AFTER_STOP = 0.2  # a stopped search still takes in the known points, for about this many seconds
_PICTURE_GAP = 0.02  # of the box's radius
_RESOLUTION = 1e-13  # no search aims at a smaller share of a value


class ReducedSet:
    """Its points are the parameters, and then the values that the record's simulation starts from."""

    def __init__(self, shooting: TapeModel, box: Interval, points: list[Floats]) -> None:
        """The finite `box` holds the parameters of every feasible point."""
        self.shooting, self.box, self.points = shooting, box, points
        self.empty = False
        """Whether it is proved to have no point."""

    def simulated(self) -> Simulated:
        return self.shooting.simulated(self.box)

    def has_point(self, control: Control) -> bool:
        """If local search found none, look for one in the whole box."""
        if not (self.points or self.empty or control.expired):
            tape = self.simulated().transcription.tape()
            maxima = Maxima(tape, tape.coordinates[:1], np.ones(1), lambda inner: np.full(1, np.inf), control)
            maxima.run(_EFFORT_FOR_A_POINT, "looking for a feasible point")
            self.points, self.empty = (
                list(maxima.points[np.isfinite(maxima.inner)]),
                maxima.outer[0] == -np.inf,
            )
        return bool(self.points) or self.empty

    def start(self, maxima: Maxima) -> None:
        """Give its first points to a search on a tape that starts as `simulated` does."""
        box = maxima.tape.box
        for point in self.points:
            if maxima.control.expired and maxima.local.effort > _EFFORT_AFTER_STOP:
                break
            maxima.offer(whole := np.append(point, box.mid[len(point) :]))
            if not np.isfinite(maxima.inner).any():
                maxima.descend(0, whole, box.rad)
        maxima.descend_from_known()

    def ranges(
        self, control: Control, effort: float, functions: Mapping[str, tuple[Node, Span]] | None = None
    ) -> dict[str, ParameterRange]:
        """The range of each function, or else of each parameter, which also shrinks the box."""
        if control.overdue and not self.empty:
            return self._box_ranges(functions)
        simulated, names = self.simulated(), list(functions or self.shooting.statement.parameters)
        transcription, size = simulated.transcription, len(names)
        outputs = transcription.coordinates[:size]
        if functions:
            polynomials = [self.shooting.lifting.polynomial(*each) for each in functions.values()]
            outputs = [int(transcription.output(transcription.terms(each), ONCE)[0]) for each in polynomials]

        def tolerances(inner: Floats) -> Floats:
            widths = np.tile(inner[:size] + inner[size:], 2)
            return np.maximum(_MARGIN * control.gap * widths, _RESOLUTION * np.abs(inner))

        maxima = Maxima(
            transcription.tape(), np.tile(outputs, 2), np.repeat([1.0, -1.0], size), tolerances, control
        )
        if not self.empty:
            self.start(maxima)
            maxima.run(effort)
        outer, found = Interval(-maxima.outer[size:], maxima.outer[:size]), np.isfinite(maxima.inner)
        if self.empty or (outer.lo > outer.hi).any():
            self.empty = True
            return dict.fromkeys(names, ParameterRange((np.nan, np.nan), (np.nan, np.nan)))
        self.keep([*self.points[:1], *maxima.points[found]])
        inner = np.where(found, maxima.signs * maxima.inner, np.nan)
        if not functions:
            outer = self.box = self.box.intersect(outer)
            inner = maxima.points[np.arange(2 * size), np.tile(np.arange(size), 2)]
        witnesses = [
            self._witness(point, maxima.local.at(point), simulated) if known else None
            for point, known in zip(maxima.points, found, strict=True)
        ]
        return {
            name: ParameterRange(
                (float(outer.lo[k]), float(outer.hi[k])),
                (float(inner[size + k]), float(inner[k])),
                witnesses[size + k],
                witnesses[k],
            )
            for k, name in enumerate(names)
        }

    def _box_ranges(self, functions: Mapping[str, tuple[Node, Span]] | None) -> dict[str, ParameterRange]:
        """What the box alone proves of the functions, or else of the parameters."""
        lifting, names = self.shooting.lifting, self.shooting.statement.parameters
        boxes = {name: self.box[k] for k, name in enumerate(names)}
        own = {n: lifting.enclose(lifting.polynomial(*each), boxes) for n, each in (functions or {}).items()}
        return {name: ParameterRange.proved(box) for name, box in (own or boxes).items()}

    def projection(self, pair: list[int], control: Control) -> Projection:
        """A convex polygon that holds the set in two parameters."""
        self.ranges(replace(control, gap=max(control.gap, _PICTURE_GAP)), _EFFORT_FOR_A_POINT)
        box, angles = self.box[pair], np.linspace(0, 2 * np.pi, 24, endpoint=False)
        directions = np.zeros((len(angles), len(self.box)))
        directions[:, pair] = np.column_stack([np.cos(angles), np.sin(angles)]) / np.maximum(box.rad, 1e-100)
        bounds = self.support(directions, np.full(len(angles), _PICTURE_GAP), control)
        polygon = cut_box(box, directions[:, pair], bounds)
        return Projection(Status.SOLVED, polygon, np.column_stack([box.lo, box.hi]).reshape(1, 4))

    def support(self, directions: Floats, tolerances: Floats, control: Control) -> Floats:
        """Proved maxima of linear functions of the parameters. The points that come nearest are kept."""
        if control.overdue:
            return (self.box * directions).sum(axis=1).hi
        tape = self.simulated().transcription
        own = [tape.shared(each) for each in tape.monomials]
        sums = ([(Interval.of(x), p, ONE) for x, p in zip(row, own, strict=True) if x] for row in directions)
        outputs = np.concatenate([tape.output(terms, ONCE) for terms in sums])
        maxima = Maxima(tape.tape(), outputs, np.ones(len(outputs)), lambda _: tolerances, control)
        self.start(maxima)
        maxima.run(_EFFORT_FOR_A_POINT)
        self.keep([*self.points, *maxima.points[np.isfinite(maxima.inner)]])
        return maxima.outer

    def keep(self, points: Iterable[Floats]) -> None:
        self.points = list({each.tobytes(): each for each in points}.values())

    def _witness(self, point: Floats, forms: Floats, simulated: Simulated) -> FeasiblePoint:
        """Its signals are NaN if the run was stopped before they could be simulated again."""
        statement, values = (
            self.shooting.statement,
            np.where(forms[:, ERROR] < np.inf, forms[:, CENTRE], np.nan),
        )
        signals = {
            name: np.where(each >= 0, values[each], np.nan) for name, each in simulated.outputs.items()
        }
        noise = {name: statement.record.columns[name] - signals[name] for name in self.shooting.measured}
        errors = tuple(np.where(each, 0.0, np.nan) for each in self.shooting.held())
        return FeasiblePoint(named(statement.parameters, point), (), Sequences(signals, noise, errors))


def feasible_points(search: PointSearch, starts: Iterable[Floats]) -> list[Floats]:
    """The checked points that lie near these."""
    found = (
        search.maximise(lambda _, slopes: (0.0, 0 * slopes[0]), start, search.tape.box.rad, 0.0)
        for start in starts
    )
    return [each[0] for each in found if each is not None]
