"""Distances to a set in reduced space, and its Chebyshev centre by the exchange method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import NOT_POSITIVE, Interval
from boundfit.arith.norms import norm_above
from boundfit.estimation.formulate.tape.transcription import Transcription
from boundfit.estimation.reduced_set import ReducedSet
from boundfit.expr.functions import ABS
from boundfit.minmax.enclosing_ball import least_radius
from boundfit.program.tape import ONCE, ONE, Term
from boundfit.search.control import Control
from boundfit.search.maxima import Maxima
from boundfit.search.outcomes import Optimum, Status, Witness

_UNIT = Interval.of(1.0)
_ROUNDS = 200  # more may close a gap that shrinks slowly, at two searches each


def _distances(tape: Transcription, point: Floats, p: float) -> list[list[Term]]:
    """Sums whose greatest is the distance to the point, to the power p if that is finite."""
    own = zip(map(tape.shared, tape.monomials), point, strict=False)
    moves = [[(_UNIT, x, ONE), (Interval.of(-at), ONE, ONE)] for x, at in own]
    if p == math.inf:
        return [[(size * sign, x, y) for size, x, y in move] for move in moves for sign in (1.0, -1.0)]
    terms = []
    for move in moves:
        base, rest = tape.computed(move, ONCE, ABS) if p % 2 else tape.computed(move, ONCE), ONE
        for power in range(1, int(p)):
            rest = tape.computed([(_UNIT, base, rest)], ONCE) if power > 1 else base
        terms.append((_UNIT, base, rest))
    return [terms]


def _root(lower: float, upper: float, p: float) -> Interval:
    return Interval.between(max(lower, 0.0), max(upper, 0.0)).root(1 if p == math.inf else int(p))


def farthest(reduced: ReducedSet, point: Floats, p: float, control: Control, effort: float) -> Optimum:
    """Bounds on the greatest distance from the point to a feasible one, which joins the set's points."""
    if control.overdue:
        return Optimum(Status.LIMIT, 0.0, norm_above(reduced.box - point, p), Witness(point))
    tape, power = reduced.simulated().transcription, 1 if p == math.inf else p
    curved = len(tape.tape().nonlinear)
    outputs = np.concatenate([tape.output(terms, ONCE) for terms in _distances(tape, point, p)])

    def tolerances(inner: Floats) -> Floats:
        return np.asarray(inner.max() * (1 + 0.9 * power * control.gap) - inner)

    maxima = Maxima(tape.tape(), outputs, np.ones(len(outputs)), tolerances, control, curved=curved)
    reduced.start(maxima)
    for aim in range(
        2 * len(point) if len(reduced.points) <= len(point) else 0
    ):  # it has no slope at the point
        maxima.explore_toward(maxima.tape.coordinates[aim // 2], (-1.0) ** aim, reduced.points[0])
    maxima.descend_from_known()
    maxima.run(effort)
    if np.isfinite(maxima.inner.max()):
        reduced.points.append(maxima.points[maxima.inner.argmax()])
    distance = _root(maxima.inner.max(), maxima.outer.max(), p)
    upper = min(float(distance.hi), norm_above(reduced.box - point, p))
    return Optimum(Status.LIMIT, float(distance.lo), upper, Witness(point)).judged(control.gap)


def _nearest(
    tape: Transcription, points: Sequence[Floats], size: float, p: float, control: Control
) -> Maxima:
    """The search for the tape's point whose greatest distance to these is least, and below `size`."""
    level, power = tape.coordinate(Interval.between(0.0, size)), 1 if p == math.inf else p
    for terms in (terms for point in points for terms in _distances(tape, point, p)):
        tape.output([*terms, (-_UNIT, level, ONE)], ONCE, NOT_POSITIVE)
    own = tape.tape()
    return Maxima(
        own, own.coordinates[-1:], -np.ones(1), lambda inner: -0.4 * power * control.gap * inner, control
    )


def centre(
    reduced: ReducedSet, allowed: ReducedSet | None, p: float, control: Control, effort: float
) -> Optimum:
    """The point of `allowed`, or else of the set's box, with the least distance to the farthest feasible one.

    The known points give the lower bound. No point outside the box is a better centre than one inside it.
    """
    count, power = len(reduced.box), 1 if p == math.inf else int(p)
    whole = reduced.box if allowed is None else reduced.box.hull(allowed.box)
    size = float(((Interval.of(whole.hi) - whole.lo) ** power).sum().hi)
    best, half = Optimum(Status.LIMIT, 0.0, math.inf, None), replace(control, gap=0.4 * control.gap)
    if known := reduced.points if allowed is None else allowed.points:  # for a run that is stopped early
        sizes = [norm_above(reduced.box - point[:count], p) for point in known]
        best = replace(best, upper=min(sizes), incumbent=Witness(known[int(np.argmin(sizes))][:count]))
    proving, last = False, list[Floats]()  # local searches go first, until they agree
    for _ in range(0 if control.overdue else _ROUNDS):
        tape = reduced.shooting.tape(reduced.box) if allowed is None else allowed.simulated().transcription
        maxima = _nearest(tape, reduced.points, size, p, control)
        for start in [reduced.box.mid] if allowed is None else [*allowed.points[:1], *last]:
            maxima.offer(point := np.append(start, size))
            maxima.descend(0, point, maxima.tape.box.rad)
        proving |= not np.isfinite(maxima.inner[0])
        lower = max(best.lower, least_radius(np.array(reduced.points)[:, :count], control.gap) * (p == 2))
        enough = lower**power > -maxima.inner[0] * (1 - 0.5 * power * control.gap)
        maxima.run(effort if proving and not enough else 0.0)
        if maxima.outer[0] == -np.inf:
            return Optimum(Status.EMPTY, math.inf, math.inf, None)
        lower = max(lower, float(_root(-maxima.outer[0], math.inf, p).lo))
        if not np.isfinite(maxima.inner[0]):
            return replace(best, lower=lower)
        last, level = [maxima.points[0, :-1]], (-maxima.inner[0]) ** (1 / power)
        found = farthest(reduced, last[0][:count], p, half, effort if proving else 0.0)
        best = replace(found if found.upper < best.upper else best, lower=lower).judged(control.gap)
        stuck = proving and not ((enough or maxima.finished) and found.status is Status.SOLVED)
        if best.status is Status.SOLVED or control.expired or stuck:
            break
        proving = found.lower <= (1 + 0.15 * control.gap) * level
    return best
