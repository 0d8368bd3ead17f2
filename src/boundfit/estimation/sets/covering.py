"""Ranges and the least factor from the simplices of `search.simplices` alone, on a `TapeModel.relaxed` tape.

That serves the models on which the cells of a tape fail: those with outliers, or with noise inside the
recursion. The relaxed tape can check no point, so an engine lends its own local search.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.cells import Aims
from boundfit.estimation.formulate.tape.model import TapeModel
from boundfit.estimation.results.answers import FeasiblePoint
from boundfit.estimation.sets.enclosure import MARGIN, Enclosure
from boundfit.estimation.sets.objectives import Found
from boundfit.program.tape import Tape
from boundfit.search.control import Control
from boundfit.search.outcomes import Status
from boundfit.search.simplices import Candidate, Cover
from boundfit.search.visits import Layout
from boundfit.search.workers import Workers

_Point = TypeVar("_Point")
Descent = Callable[[int, float, Floats, Sequence[int]], Iterable[tuple[Floats, _Point]]]
"""Takes the coordinate to maximise, its sign, a start, and the record's rows that are likely outliers.

Gives checked points, each after its parameters and any factor. A start may have further coordinates.
"""

_EFFORT = 60.0  # the work after which the next step takes over: see `Maxima.effort`
_EFFORT_WITHOUT_POINT = 10.0  # the same, while no point is known. The set may then have no inside.
# The descents for each batch of simplices, after one that gained much, and the least to which that falls
# while they fail. More find points sooner, and leave less time for the proof.
_MOST_DESCENTS, _LEAST_DESCENTS = 3.0, 0.25
# The simplices converge to first order only. Below this gap, the lifted program does better from their box.
_FINEST_GAP = 1e-3
# The cover has stalled once so many simplices are open on which the model changes by less than this share of
# the gap. The set is then thinner than the solver resolves, or the relaxation does not converge to it.
_STALLED, _TINY = 100, 0.01


class _Search(Generic[_Point]):
    """Proved and attained maxima of some coordinates, each times its sign."""

    def __init__(
        self,
        tape: Tape,
        places: Ints,
        signs: Floats,
        tolerances: Callable[[Floats], Floats],
        descend: Descent[_Point],
        inlier: int | None = None,
    ) -> None:
        """The record's row `inlier` may not be an outlier."""
        equation = tape.bilinear
        assert equation is not None
        self._rows = np.cumsum(equation.doubtful) - 1  # at each time that is in the record
        tape = replace(tape, bilinear=equation._replace(doubtful=equation.doubtful & (self._rows != inlier)))
        self._tape, self._places, self._signs = tape, places, signs
        self._tolerances, self._descend = tolerances, descend
        self._layout = Layout.of(tape, tape.coordinates[places], None, None)
        self._cover = Cover(tape, self._layout, tape.coordinates[places], signs)
        self.usable = self._cover.usable and self._cover.bounds_objectives
        self.inner = np.full(len(places), -np.inf)
        self.best: list[tuple[Floats, _Point] | None] = [None] * len(places)

    @property
    def outer(self) -> Floats:
        return np.asarray(np.maximum(self._cover.outer, self.inner))

    @property
    def _aims(self) -> Aims:
        known = np.isfinite(self.inner)
        tolerances = np.where(known, self._tolerances(np.where(known, self.inner, 0.0)), 0.0)
        cutoffs, outputs = self.inner + tolerances, self._tape.coordinates[self._places]
        return Aims(outputs, self._signs, cutoffs, np.maximum(tolerances, 1e-300), cutoffs, len(outputs))

    def take(self, points: Iterable[tuple[Floats, _Point]]) -> bool:
        """Keep the best of these checked points. True if that gained much for some objective."""
        enough = self.inner + 0.1 * self._aims.units
        for point in points:
            values = self._signs * point[0][self._places]
            for k in np.flatnonzero(values > self.inner):
                self.inner[k], self.best[k] = values[k], point
        return bool((self.inner > enough).any())

    def descend(self, objective: int, candidate: Candidate | None = None) -> bool:
        """From the objective's best point, with the coordinates that the candidate gives."""
        tape, best = self._tape, self.best[objective]
        start = tape.box.mid if best is None else np.append(best[0], tape.box.mid[len(best[0]) :])
        if candidate is not None and tape.bilinear is not None:
            places, own = np.nonzero(tape.coordinates[:, None] == tape.bilinear.variables)
            start[places] = np.nan_to_num(candidate.values[own]).clip(
                tape.box.lo[places], tape.box.hi[places]
            )
        place, sign = int(self._places[objective]), float(self._signs[objective])
        outliers = () if candidate is None else self._rows[list(candidate.outliers)].tolist()
        return self.take(self._descend(place, sign, start, outliers))

    def run(self, control: Control) -> None:
        cover, budget, rate = self._cover, 0.0, 1.0
        with Workers(self._layout, control) as workers:
            cover.settle(self._aims)
            while cover.share and cover.finer_than(_TINY * control.gap) < _STALLED and not control.expired:
                if cover.effort > (_EFFORT if self.best[0] else _EFFORT_WITHOUT_POINT) * control.effort:
                    break
                candidates, budget = cover.refine(self._aims, workers), min(budget, 1.0) + rate
                for objective in dict.fromkeys(each.objective for each in candidates):
                    if budget < 1 or control.expired:
                        break
                    start = next(each for each in candidates if each.objective == objective)
                    useful, budget = self.descend(objective, start), budget - 1
                    rate = _MOST_DESCENTS if useful else max(0.8 * rate, _LEAST_DESCENTS)
                cover.settle(aims := self._aims)
                excess = np.max((self.outer - self.inner) / aims.units)
                gap = float(np.nan_to_num(control.gap * excess, nan=np.inf))
                control.report("closing the gap", gap, cover.visits)


def coarse(control: Control) -> Control:
    """For a cover that the lifted program follows."""
    return replace(control, gap=max(control.gap, _FINEST_GAP))


def ranges_by_cover(
    model: TapeModel,
    box: Interval,
    starts: Sequence[Floats],
    descend: Descent[_Point],
    witness: Callable[[_Point], FeasiblePoint],
    control: Control,
) -> Enclosure | None:
    """The parameters' ranges in a finite box. None if they are not linear in the equation's variables."""
    if (relaxed := model.relaxed(box)) is None:
        return None
    tape, shape, places = relaxed.tape(), Enclosure.proved(box), np.tile(np.arange(len(box)), 2)
    search = _Search(tape, places, shape.signs, lambda inner: shape.tolerances(inner, control.gap), descend)
    if not search.usable:
        return None
    for start in starts:
        if control.expired or search.take(descend(0, 1.0, start, ())):
            break
    for end in range(len(places)):
        if search.best[end] and not control.expired:
            search.descend(end)
    search.run(control)
    if (search.outer == -np.inf).any():
        return replace(shape, status=Status.EMPTY)
    points = tuple(None if each is None else witness(each[1]) for each in search.best)
    return replace(shape, outer=np.minimum(shape.outer, search.outer), inner=search.inner, points=points)


def point_by_cover(
    model: TapeModel, box: Interval, inlier: int, descend: Descent[_Point], control: Control
) -> Found[_Point]:
    """A feasible point in the box at which this row is no outlier, or the proof that there is none."""
    if (relaxed := model.relaxed(box)) is None:
        return Found(Status.LIMIT)
    first = np.zeros(1, dtype=np.int64)
    search = _Search(relaxed.tape(), first, np.ones(1), lambda _: np.full(1, np.inf), descend, inlier)
    if search.usable:
        search.run(control)
    if search.best[0]:
        return Found(Status.SOLVED, search.best[0][1])
    return Found(Status.EMPTY if search.usable and search.outer[0] == -np.inf else Status.LIMIT)


def factor_by_cover(
    model: TapeModel, box: Interval, known: tuple[Floats, _Point], descend: Descent[_Point], control: Control
) -> tuple[float, _Point]:
    """A proved lower bound on the factor, and the best point. The box holds all that beat the known one."""
    if (relaxed := model.relaxed(box.hull(Interval.of(known[0][:-1])), float(known[0][-1]))) is None:
        return 0.0, known[1]
    tape, last = relaxed.tape(), np.array([len(box)])
    search = _Search(tape, last, -np.ones(1), lambda inner: MARGIN * control.gap * -inner, descend)
    search.take([known])
    if search.usable:
        search.run(control)
    return max(-float(search.outer[0]), 0.0), (search.best[0] or known)[1]
