"""Feasible points by shooting: any one, and the one that simulates the record best."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import takewhile

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.estimation.sets.covering import point_by_cover
from boundfit.estimation.sets.objectives import AnyPoint, BestFit, Fits, Found
from boundfit.estimation.sets.shooting.engine import Shooting
from boundfit.estimation.sets.shooting.reduced_set import ReducedSet, feasible_points
from boundfit.search.control import Control
from boundfit.search.local.tape_points import PointSearch
from boundfit.search.outcomes import Status, Witness

_PRECISION = 1e-5  # a descent ends when it gains less than this share of the sum of squares


def any_point(
    engine: Shooting, goal: AnyPoint, known: Found[Sequence[Witness]], control: Control
) -> Found[Sequence[Witness]] | None:
    feasible, box = engine.feasible, engine.feasible.box
    if (model := engine.model) is None or not box.finite.all():
        return None
    search = PointSearch(
        tape := model.simulated(box, inlier=goal.inlier).transcription.tape(), control.should_stop
    )
    if not tape.box.finite.all():
        wanted = goal.inlier is not None and feasible.traits.linear_with_outliers and not goal.locally
        return _by_cover(engine, search, goal.inlier or 0, control) if wanted else None
    guesses = [guess[: len(box)].clip(box.lo, box.hi) for guess in (*feasible.guesses, *feasible.points)]
    starts = [np.append(guess, tape.box.mid[len(box) :]) for guess in guesses[:1] or [box.mid]]
    points = [start for start in starts if search.check(start) is not None] or feasible_points(search, starts)
    reduced = ReducedSet(model, box, points, goal.inlier)
    if not (points if goal.locally else reduced.has_point(control)):
        return known
    witnesses = [Witness(point, tuple(search.outliers(point))) for point in reduced.points]
    return Found(Status.EMPTY) if reduced.empty else Found(Status.SOLVED, witnesses)


def _by_cover(
    engine: Shooting, search: PointSearch, inlier: int, control: Control
) -> Found[Sequence[Witness]]:
    """Only the simplices prove, so the starting values need no finite box."""
    fit, box = engine.feasible.fit(control), engine.feasible.box

    def descend(
        _: int, __: float, start: Floats, outliers: Sequence[int]
    ) -> Iterator[tuple[Floats, Witness]]:
        for point in feasible_points(search.without(outliers), [fit.started(start, outliers)]):
            yield point[: len(box)], Witness(point, tuple(search.outliers(point)))

    found = point_by_cover(fit.model, box, inlier, descend, control)
    return Found(found.status, None if found.value is None else [found.value])


def best_fit(engine: Shooting, goal: BestFit, known: Fits, control: Control) -> Fits | None:
    """The least-squares fit if it is feasible, and else the best that descents within the set find."""
    if not (points := engine.guessed(control)):  # a guess needs no finite box, which may take long to prove
        reduced = engine.reduced(control, goal.minima)
        if reduced is None or reduced.model is not engine.feasible.traits.model:
            return None
        if not (points := reduced.points):
            return Fits(Status.EMPTY if reduced.empty else Status.LIMIT, known.free)
    fit = engine.feasible.fit(control)
    search, (outputs, targets, weights) = fit.search, fit.observations
    free = fit.better(points[0], known.free)

    def objective(values: Floats, slopes: Floats) -> tuple[float, Floats]:
        errors = weights * (targets - values[outputs])
        return -float(errors @ errors), 2 * (weights * errors) @ slopes[outputs]

    if search.check(free) is not None:
        return Fits(Status.SOLVED, free, free)
    found = points[:1] if control.expired else list(points)
    for start in takewhile(lambda _: not control.expired, [free, *points]):
        precision = _PRECISION * -objective(*search.tangent(start))[0]
        best = search.maximise(objective, start, search.tape.box.rad, precision)
        found += [] if best is None else [best[0]]
    return Fits(Status.SOLVED, free, min(found, key=fit.rms_error))
