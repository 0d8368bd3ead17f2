"""Bands by shooting: new data, or functions of the parameters, are written on the same tape as the set."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import ClassVar

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.objectives import Outputs, Picture, Subspace, Viewed, Writer
from boundfit.estimation.sets.searches import FAIR_EFFORT, FAIR_GAP, MOST_EFFORT, enclosing, run_band
from boundfit.estimation.sets.shooting.engine import EFFORT, Shooting
from boundfit.estimation.sets.shooting.ranges import failure_notes
from boundfit.estimation.sets.shooting.reduced_set import SIDE_EFFORT, ReducedSet
from boundfit.expr.lifting import Lifting
from boundfit.program.tape import Tape
from boundfit.search.control import Control, share
from boundfit.search.outcomes import Status
from boundfit.search.projection import Projection, cut_box

_BOX_GAP = 0.1  # the parameters' box only has to be tight enough for the searches that start from it
_BOX_EFFORT = 1.0  # the work on that box for a linear model, whose searches can also start from a wide one
_PICTURE_GAP = 0.02  # how far a picture's edge may lie from the set, as a share of the box's radius
_EDGES = 24  # of a picture's polygon
_STRIPS, _STRIP_EFFORT = 48, 0.05  # of a picture, and the work on each: more give a closer cover
_ROWS_FOR_FAIR_EFFORT = 400  # a band of more rows gets more work in proportion


def outputs(engine: Shooting, goal: Outputs, known: Enclosure, control: Control) -> Enclosure | None:
    if (reduced := engine.reduced(control)) is None:
        return None
    traits = engine.feasible.traits
    plan = traits.plan(goal.tables, goal.request, reduced.model.lifting, observes=True)
    (part,) = plan.parts
    known = replace(Enclosure.unknown(part.times), notes=tuple(plan.notes))
    if traits.smooth:  # on a wide box, an enclosure of elementary functions is too loose to guide the search
        engine.narrow(reduced, share(control, 0.5), _BOX_GAP)
    if reduced.empty or control.overdue:
        return replace(known, status=Status.EMPTY if reduced.empty else Status.LIMIT)
    transcription = reduced.simulated().transcription
    contracted = None if part.observes or traits.continuous else len(transcription.boxes)
    written = part.write(transcription, starts=True)
    maxima = reduced.start(enclosing(transcription.tape(), written, known, control.gap, control, contracted))
    found = run_band(maxima, known, MOST_EFFORT)
    extremes = maxima.points[np.isfinite(maxima.inner), : len(reduced.box)]
    engine.feasible.extremes = list(np.unique(extremes, axis=0))
    if (found.outer == -np.inf).any():
        return replace(found, status=Status.EMPTY)
    if found.gap == np.inf:
        found = replace(found, notes=(*found.notes, *failure_notes(engine, control)))
    return found.judged(control.gap)


def tape_band(
    tape: Tape, written: Ints, count: int, reduced: ReducedSet, control: Control, most: float
) -> Enclosure:
    """Of `count` outputs of a tape that starts with the reduced set, with at most this work.

    A fair gap ends the work early only if it is far from the gap that was asked for.
    """
    shape = Enclosure.unknown(np.arange(count))
    maxima = reduced.start(enclosing(tape, written, shape, control.gap, control))
    reduced.cover = maxima.share_cover(reduced.cover)
    maxima.descend_where_loose()
    near = control.gap >= 0.3 * FAIR_GAP
    found = run_band(
        maxima, shape, most, most if near else FAIR_EFFORT * max(count / _ROWS_FOR_FAIR_EFFORT, 1)
    )
    return Enclosure.unknown(shape.places, Status.EMPTY) if (found.outer == -np.inf).any() else found


@dataclass(eq=False)
class _ReducedView:
    """See `objectives.View`."""

    names: Sequence[str]
    _chosen: list[int]
    _reduced: ReducedSet
    has_planes: ClassVar[bool] = False

    @property
    def lifting(self) -> Lifting:
        return self._reduced.model.lifting

    @property
    def box(self) -> Interval:
        return self._reduced.box[self._chosen]

    @property
    def points(self) -> Floats:
        return np.reshape([point[self._chosen] for point in self._reduced.points], (-1, len(self.names)))

    def enclose(self, write: Writer, count: int, control: Control, effort: float) -> Enclosure:
        if control.overdue:
            return Enclosure.unknown(np.arange(count))
        written = write(tape := self._reduced.simulated().transcription)
        own, band = tape.tape(), Enclosure.unknown(np.arange(count))
        if own.quotients:  # polygons reach a fair gap far sooner, and Taylor models a smaller one
            coarse = replace(control, gap=max(control.gap, FAIR_GAP))
            band = tape_band(own, written, count, self._reduced, coarse, effort)
            if band.status is Status.EMPTY or not control.gap < band.gap <= FAIR_GAP or control.expired:
                return band
        return band & tape_band(replace(own, quotients=None), written, count, self._reduced, control, effort)

    def support(self, directions: Floats, tolerances: Floats, control: Control) -> Floats:
        whole = np.zeros((len(directions), len(self._reduced.box)))
        whole[:, self._chosen] = directions
        return np.minimum(
            (self.box * directions).sum(axis=1).hi, self._reduced.support(whole, tolerances, control)
        )


def subspace(engine: Shooting, goal: Subspace, known: Viewed, control: Control) -> Viewed | None:
    if (reduced := engine.reduced(control)) is None:
        return None
    engine.narrow(reduced, control, _BOX_GAP, _BOX_EFFORT if reduced.model.linear else EFFORT)
    chosen = [engine.feasible.names.index(name) for name in goal.names]
    return (
        Viewed(Status.EMPTY)
        if reduced.empty
        else Viewed(Status.SOLVED, _ReducedView(goal.names, chosen, reduced))
    )


def picture(engine: Shooting, goal: Picture, known: Projection, control: Control) -> Projection | None:
    """A convex polygon. Elementary functions often bend the set, so it is then covered in strips too."""
    if (reduced := engine.reduced(control)) is None:
        return None
    engine.narrow(reduced, control, _PICTURE_GAP, SIDE_EFFORT)
    if reduced.empty:
        return replace(known, status=Status.EMPTY)
    pair, angles = list(goal.pair), np.linspace(0, 2 * np.pi, _EDGES, endpoint=False)
    box, directions = reduced.box[pair], np.zeros((_EDGES, len(reduced.box)))
    directions[:, pair] = np.column_stack([np.cos(angles), np.sin(angles)]) / np.maximum(box.rad, 1e-100)
    polygon = cut_box(
        box, directions[:, pair], reduced.support(directions, np.full(_EDGES, _PICTURE_GAP), control)
    )
    boxes = _strips(reduced, pair, control) if engine.feasible.traits.smooth else [box]
    return Projection(
        Status.SOLVED, polygon, np.reshape([np.column_stack([b.lo, b.hi]) for b in boxes], (-1, 4))
    )


def _strips(reduced: ReducedSet, pair: list[int], control: Control) -> Iterator[Interval]:
    """A box in the two parameters for each slice of the first one that may hold a feasible point."""
    x, near, whole = pair[0], reduced.points[:1], reduced.box[pair[0]]
    for low, high in pairwise(np.linspace(whole.lo, whole.hi, _STRIPS + 1)):
        (box := reduced.box.copy()).lo[x], box.hi[x] = low, high
        strip = ReducedSet(reduced.model, box, near)
        strip.ranges(replace(control, gap=_BOX_GAP, progress=None), _STRIP_EFFORT)
        near = strip.points[:1] or near
        if not strip.empty:
            yield strip.box[pair]
