"""Distances to a set in reduced space, and its Chebyshev centre by the exchange method."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EVERYTHING, NOT_POSITIVE, Interval
from boundfit.arith.norms import norm_above
from boundfit.estimation.formulate.program.programs import allowed_estimates
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.transcription import Transcription
from boundfit.estimation.sets.enclosure import MARGIN
from boundfit.estimation.sets.objectives import NOTHING, UNKNOWN, Centre, Distance, Parameters
from boundfit.estimation.sets.shooting.engine import EFFORT, Shooting
from boundfit.estimation.sets.shooting.reduced_set import ReducedSet
from boundfit.expr.functions import ABS
from boundfit.program.tape import ONCE, ONE, Term
from boundfit.search.control import Control, share
from boundfit.search.feasible import find_point
from boundfit.search.maxima import Maxima
from boundfit.search.outcomes import Optimum, Status, Witness
from boundfit.search.ranges import ranges

_UNIT = Interval.of(1.0)
_ROUNDS = 200  # of the exchange method: more may close a gap that shrinks slowly, at two searches each
_BOX_GAP = 0.02  # to which the parameters are bounded before a centre is sought
_DISTANCE_EFFORT = 30.0  # the work on the distance from one given point: see `Maxima.effort`


@dataclass(frozen=True, eq=False)
class _Allowed:
    """The estimates that a centre may be."""

    tape: Callable[[], Transcription]  # a new tape of just those points, which starts with the parameters
    box: Interval
    points: Sequence[Floats]  # some checked points of that tape


def distance(engine: Shooting, goal: Distance, known: Optimum, control: Control) -> Optimum | None:
    if (reduced := engine.reduced(control)) is None:
        return None
    return _farthest(reduced, goal.point, 2, control, _DISTANCE_EFFORT * control.effort)


def centre(engine: Shooting, goal: Centre, known: Optimum, control: Control) -> Optimum | None:
    coarse = replace(share(control, 0.6), gap=max(control.gap, _BOX_GAP))
    if engine.feasible.ask(Parameters(), coarse).status in (Status.EMPTY, Status.UNBOUNDED):
        return NOTHING if engine.feasible.empty else None
    if (reduced := engine.reduced(control)) is None:
        return None
    if not reduced.points:
        return NOTHING if reduced.empty else UNKNOWN
    allowed = (_feasible_estimates if goal.within == "feasible" else _other_estimates)(
        engine, reduced, goal, control
    )
    return _exchange(reduced, allowed, goal.p, control) if isinstance(allowed, _Allowed) else allowed


def _feasible_estimates(
    engine: Shooting, reduced: ReducedSet, goal: Centre, control: Control
) -> _Allowed | Optimum | None:
    """The feasible points that obey the restrictions, or else the answer if none is found."""
    own: ReducedSet | None = reduced
    if goal.restrictions:
        statement, size = engine.feasible.narrowed(), len(reduced.box)
        statement = replace(statement, constraints=(*statement.constraints, *goal.restrictions))
        middle = np.mean(reduced.points, axis=0)[:size]
        own = Shooting(engine.feasible.derived(statement, [middle, reduced.points[0][:size]])).reduced(
            control
        )
    if own is None or not own.points:
        return NOTHING if own is not None and own.empty else None
    return _Allowed(lambda: own.simulated().transcription, own.box, own.points)


def _other_estimates(
    engine: Shooting, reduced: ReducedSet, goal: Centre, control: Control
) -> _Allowed | Optimum | None:
    """The same within the prior or anywhere. Without constraints, the set's box holds a best one."""
    statement, model = engine.feasible.statement, reduced.model
    constraints = (*(statement.constraints if goal.within == "prior" else ()), *goal.restrictions)
    if not constraints:
        return _Allowed(lambda: model.tape(reduced.box), reduced.box, [reduced.box.mid])
    program = allowed_estimates(
        statement, control, within=goal.within, subject_to=goal.restrictions, centred=True
    )
    assert program is not None
    size = len(reduced.box)
    if (first := find_point(program, control, start=reduced.box.mid)) is None:
        found = ranges(program, replace(control, gap=0.5), [0])
        if (first := found.lowest[0]) is None:
            return NOTHING if found.status is Status.EMPTY else None
    # A better estimate than the first lies within this distance of each feasible point.
    reach = norm_above(reduced.box - first.point[:size], goal.p)
    box = (Interval.of(reduced.points[0][:size]) + Interval.between(-reach, reach)).intersect(
        program.box[:size]
    )
    priors = (
        statement.parameters if goal.within == "prior" else dict.fromkeys(statement.parameters, EVERYTHING)
    )
    other = type(model)(Translation(replace(statement, constraints=constraints, parameters=priors)))
    return None if other.inexact else _Allowed(lambda: other.constrained(box), box, [first.point[:size]])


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


def _farthest(reduced: ReducedSet, point: Floats, p: float, control: Control, effort: float) -> Optimum:
    """Bounds on the greatest distance from the point to a feasible one, which joins the set's points."""
    if control.overdue:
        return Optimum(Status.LIMIT, 0.0, norm_above(reduced.box - point, p), Witness(point))
    tape, power = reduced.simulated().transcription, 1 if p == math.inf else p
    curved = len(tape.tape().nonlinear)
    outputs = np.concatenate([tape.output(terms, ONCE) for terms in _distances(tape, point, p)])

    def tolerances(inner: Floats) -> Floats:
        return np.asarray(inner.max() * (1 + MARGIN * power * control.gap) - inner)

    maxima = Maxima(tape.tape(), outputs, np.ones(len(outputs)), tolerances, control, curved=curved)
    reduced.start(maxima)
    if len(reduced.points) <= len(point):  # a descent cannot leave the point itself, where there is no slope
        for end in range(2 * len(point)):
            maxima.explore_toward(maxima.tape.coordinates[end // 2], (-1.0) ** end, reduced.points[0])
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


def _exchange(reduced: ReducedSet, allowed: _Allowed, p: float, control: Control) -> Optimum:
    """The allowed point with the least distance to the farthest feasible one.

    Each round finds the best centre of the known points, which bounds the optimum from below. The feasible
    point farthest from that centre bounds it from above, and joins the known points.
    """
    from boundfit.minmax.enclosing_ball import least_radius

    count, power, effort = len(reduced.box), 1 if p == math.inf else int(p), EFFORT * control.effort
    whole = reduced.box.hull(allowed.box)
    size = float(((Interval.of(whole.hi) - whole.lo) ** power).sum().hi)
    sizes = [norm_above(reduced.box - point[:count], p) for point in allowed.points]
    first = Witness(allowed.points[int(np.argmin(sizes))][:count])  # for a run that is stopped early
    best, half = Optimum(Status.LIMIT, 0.0, min(sizes), first), replace(control, gap=0.4 * control.gap)
    proving, last = False, list[Floats]()  # only local searches are made, until their two bounds agree
    for _ in range(0 if control.overdue else _ROUNDS):
        maxima = _nearest(allowed.tape(), reduced.points, size, p, control)
        for start in [*allowed.points[:1], *last]:
            maxima.offer(point := np.append(start, size))
            maxima.descend(0, point, maxima.tape.box.rad)
        proving |= not np.isfinite(maxima.inner[0])
        lower = max(best.lower, least_radius(np.array(reduced.points)[:, :count], control.gap) * (p == 2))
        enough = lower**power > -maxima.inner[0] * (1 - 0.5 * power * control.gap)
        maxima.run(effort if proving and not enough else 0.0)
        if maxima.outer[0] == -np.inf:
            return NOTHING
        lower = max(lower, float(_root(-maxima.outer[0], math.inf, p).lo))
        if not np.isfinite(maxima.inner[0]):
            return replace(best, lower=lower)
        last, level = [maxima.points[0, :-1]], (-maxima.inner[0]) ** (1 / power)
        found = _farthest(reduced, last[0][:count], p, half, effort if proving else 0.0)
        best = replace(found if found.upper < best.upper else best, lower=lower).judged(control.gap)
        stuck = proving and not ((enough or maxima.finished) and found.status is Status.SOLVED)
        if best.status is Status.SOLVED or control.expired or stuck:
            break
        proving = found.lower <= (1 + 0.15 * control.gap) * level
    return best
