"""Objectives on a set that is the product of the sets of independent parts, answered part by part.

A search on the product would split each part's boxes within every box of the others. Two rules keep the
joined answers true. The product is empty if one part is. And a value in one part is attained, or has no
bound, only if every other part has a feasible point.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.estimation.formulate.program.translation import error_name
from boundfit.estimation.results.answers import FeasiblePoint, Point, Value, named
from boundfit.estimation.results.points import Sequences
from boundfit.estimation.sets import objectives as goals
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.knowledge import Knowledge
from boundfit.estimation.sets.objectives import Answer, Factor, Found, Tubes
from boundfit.estimation.spec.noise import Absolute
from boundfit.estimation.spec.parts import equation_numbers, outputs_of
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.syntax import names_in
from boundfit.search.control import Control, capped, share
from boundfit.search.outcomes import Status, Witness
from boundfit.search.projection import Projection, cut_box

_Item = TypeVar("_Item")
_Answer = TypeVar("_Answer", bound=Answer)
_POINT_SECONDS = 20.0  # at effort 1, the longest search for a point of a part that was not asked about
_PICTURE_GAP = 0.02  # to which the sides of a rectangle are bounded


def in_turn(
    items: Sequence[_Item],
    work: Callable[[_Item, Control], _Answer],
    control: Control,
    better: Callable[[_Answer, _Answer], _Answer] | None = None,
) -> list[_Answer]:
    """The work on each item, with an equal share of the time that is left. An `empty` answer is the last.

    With `better`, which joins an earlier and a later answer, work that used up its share is done again in
    any time that the others leave.
    """
    found, cut = list[_Answer](), list[int]()
    for k, item in enumerate(items):
        found.append(work(item, own := share(control, 1 / (len(items) - k))))
        if found[k].status is Status.EMPTY:
            return found
        cut += [k] * (found[k].status is Status.LIMIT and own.expired)
    for turn, k in enumerate(cut):
        if better is not None and not control.expired:
            found[k] = better(found[k], work(items[k], share(control, 1 / (len(cut) - turn))))
            if found[k].status is Status.EMPTY:
                return found[: k + 1]
    return found


def joined_status(answers: Iterable[Answer], *, inhabited: bool = True) -> Status:
    """The status of the product. It is `inhabited` if every part is known to have a point."""
    statuses = {each.status for each in answers}
    worst = next(s for s in (Status.EMPTY, Status.UNBOUNDED, Status.LIMIT, Status.SOLVED) if s in statuses)
    return worst if inhabited or worst is Status.EMPTY else Status.LIMIT


def joined_point(names: Iterable[str], points: Iterable[Point]) -> Point:
    """The values of these names, each from the last point that has it, or else 0."""
    values = {name: value for point in points for name, value in point.items()}
    return {name: values.get(name, 0.0) for name in names}


def _vector(whole: Knowledge, pieces: Iterable[tuple[Knowledge, Floats]]) -> Floats:
    """The whole's parameters, from vectors that start with those of these sets."""
    return np.array([*joined_point(whole.names, (named(p.names, each) for p, each in pieces)).values()])


def inherit(part: Knowledge, whole: Knowledge) -> None:
    """Give a new part the guesses, and the ranges with their points, that the whole has so far."""
    part.guesses = [_vector(part, [(whole, guess)]) for guess in whole.guesses]
    if not set(part.names) <= set(whole.names):  # it has no parameter of its own
        return
    places = np.array([whole.names.index(name) for name in part.names])
    ends, ranges = np.append(places, places + len(whole.names)), whole.ranges
    points = (ranges.points[end] for end in ends) if ranges.points else ()
    own = tuple(None if each is None else _restricted(each, part, whole) for each in points)
    part.learn(replace(part.ranges, outer=ranges.outer[ends], inner=ranges.inner[ends], points=own))


def _restricted(point: FeasiblePoint, part: Knowledge, whole: Knowledge) -> FeasiblePoint:
    statement = part.statement
    names, numbers = [*statement.noise, *statement.unmeasured], equation_numbers(statement, whole.statement)
    sequences = partial(_some_sequences, point, [*names, *outputs_of(statement)], numbers)
    return FeasiblePoint(joined_point(part.names, [point.parameters]), (), sequences)


def _some_sequences(point: FeasiblePoint, names: Sequence[str], equations: Sequence[int]) -> Sequences:
    every = point.sequences
    signals, noise = ({n: each[n] for n in names if n in each} for each in (every.signals, every.noise))
    return Sequences(signals, noise, tuple(every.equation_errors[k] for k in equations))


def _all_sequences(points: Sequence[FeasiblePoint], equations: Sequence[int]) -> Sequences:
    parts = [point.sequences for point in points]
    errors = dict(zip(equations, (each for part in parts for each in part.equation_errors), strict=True))
    return Sequences(
        {name: each for part in parts for name, each in part.signals.items()},
        {name: each for part in parts for name, each in part.noise.items()},
        tuple(errors[k] for k in sorted(errors)),
    )


def _completed(whole: Knowledge, part: Knowledge, found: Enclosure) -> Enclosure:
    """One part's enclosure, with a point of every other part added to its points. Or with none attained."""
    known = [next(filter(None, each.ranges.points), None) for each in whole.parts]
    if any(point is None for each, point in zip(whole.parts, known, strict=True) if each is not part):
        return replace(_unattained(found), status=joined_status([found], inhabited=False))
    equations = [k for each in whole.parts for k in equation_numbers(each.statement, whole.statement)]

    def completed(point: FeasiblePoint) -> FeasiblePoint:
        pieces = [
            other if other and each is not part else point
            for each, other in zip(whole.parts, known, strict=True)
        ]
        parameters = joined_point(whole.names, (each.parameters for each in (*pieces, point)))
        return FeasiblePoint(parameters, (), partial(_all_sequences, pieces, equations))

    points = {id(each): completed(each) for each in found.points if each is not None}
    return replace(found, points=tuple(points.get(id(each)) for each in found.points))


def _unattained(found: Enclosure) -> Enclosure:
    outer, nothing = np.fmax(found.outer, found.inner), np.full(len(found.inner), -np.inf)
    return replace(found, outer=outer, inner=nothing, points=(), direction=None)


def have_points(whole: Knowledge, parts: Sequence[Knowledge], control: Control) -> bool:
    """Whether each of these parts has a feasible point. If one is proved to have none, the whole is empty."""
    waiting = [part for part in parts if not (part.inhabited or part.points)]
    found = in_turn(
        waiting, lambda part, own: _any_point(part, goals.AnyPoint(), capped(own, _POINT_SECONDS)), control
    )
    whole.empty |= any(each.status is Status.EMPTY for each in found)
    return all(each.status is Status.SOLVED for each in found)


def _any_point(part: Knowledge, goal: goals.AnyPoint, control: Control) -> Found[Sequence[Witness]]:
    found = part.ask(goal, control)
    part.inhabited |= found.status is Status.SOLVED
    return found


def any_point(whole: Knowledge, goal: goals.AnyPoint, control: Control) -> Found[Sequence[Witness]]:
    found = in_turn(whole.parts, lambda part, own: _any_point(part, goal, own), control, lambda _, new: new)
    if (status := joined_status(found)) is not Status.SOLVED:
        return Found(status)
    points = (
        (part, each.value[0].point) for part, each in zip(whole.parts, found, strict=True) if each.value
    )
    return Found(status, [Witness(_vector(whole, points))])


def parameters(whole: Knowledge, goal: goals.Parameters, control: Control) -> Enclosure:
    found = in_turn(whole.parts, lambda part, own: part.ask(goal, own), control, lambda _, new: new)
    if found[-1].status is Status.EMPTY:
        return whole.learn(replace(whole.ranges, status=Status.EMPTY))
    found = [_completed(whole, part, each) for part, each in zip(whole.parts, found, strict=True)]
    homes = {
        name: (each, k, len(part.names))
        for part, each in zip(whole.parts, found, strict=True)
        for k, name in enumerate(part.names)
    }
    ends = [
        (each, k + side * size) for side in (0, 1) for each, k, size in map(homes.__getitem__, whole.names)
    ]
    inhabited = all(any(part.ranges.points) for part in whole.parts)
    directions = [each.direction for each in found if each.direction is not None]
    joined = replace(
        whole.ranges,
        outer=np.array([each.outer[end] for each, end in ends]),
        inner=np.array([each.inner[end] for each, end in ends]),
        points=tuple(each.points[end] if each.points else None for each, end in ends),
        status=joined_status(found, inhabited=inhabited),
        direction=joined_point(whole.names, directions) if directions and inhabited else None,
        rounding=any(each.rounding for each in found),
        notes=tuple(note for each in found for note in each.notes),
    )
    return whole.learn(joined)


def holder(whole: Knowledge, names: Iterable[str]) -> int | None:
    """The number of the first part that has all these parameters, if there is one."""
    wanted = set(names)
    return next((k for k, part in enumerate(whole.parts) if wanted <= set(part.names)), None)


def expression(whole: Knowledge, goal: goals.Expression, control: Control) -> Enclosure | None:
    """Declines a function of the parameters of several parts."""
    if (k := holder(whole, (name.symbol.name for name in names_in(goal.node)))) is None:
        return None
    return _completed(whole, whole.parts[k], whole.parts[k].ask(goal, control))


def picture(whole: Knowledge, goal: goals.Picture, control: Control) -> Projection:
    """In the parameters of two parts, the cover is the rectangle of their ranges."""
    pair = [whole.names[k] for k in goal.pair]
    if (k := holder(whole, pair)) is not None:
        part = whole.parts[k]
        return part.ask(goals.Picture([part.names.index(name) for name in pair]), control)
    found = whole.ask(goals.Parameters(), replace(control, gap=max(control.gap, _PICTURE_GAP)))
    if found.status is Status.EMPTY or not (box := found.box[list(goal.pair)]).finite.all():
        return replace(goal.known(whole, control.gap), status=joined_status([found, Found(Status.LIMIT)]))
    sides = np.column_stack([box.lo, box.hi]).reshape(1, 4)
    return Projection(Status.SOLVED, cut_box(box, np.zeros((0, 2)), np.zeros(0)), sides)


def signals(whole: Knowledge, goal: goals.Signals, control: Control) -> Tubes:
    def tighter(old: Tubes, new: Tubes) -> Tubes:
        return replace(new, signals={name: each & new.signals[name] for name, each in old.signals.items()})

    inhabited, known = have_points(whole, whole.parts, share(control, 0.5)), goal.known(whole, control.gap)
    asked = [part for part in whole.parts if part.statement.noise or part.statement.unmeasured]
    found = [] if whole.empty else in_turn(asked, lambda part, own: part.ask(goal, own), control, tighter)
    if whole.empty or found[-1].status is Status.EMPTY:
        return replace(known, status=Status.EMPTY)
    tubes = {name: tube for each in found for name, tube in each.signals.items()}
    return Tubes({name: tubes[name] if inhabited else _unattained(tubes[name]) for name in known.signals})


def _grows_with_factor(statement: Statement) -> bool:
    """Whether a point that fits at one factor on the error bounds fits at every larger one."""
    forms = (*statement.noise.values(), *statement.error_bounds)
    if any(name.noise for item in statement.constraints for name in names_in(*item.parts)):
        return False
    return all(each.range.contains(0.0).all() for each in forms if isinstance(each, Absolute))


def factor(whole: Knowledge, goal: goals.LeastFactor | goals.LocalFactor, control: Control) -> Factor | None:
    """The largest of the parts' factors. Declines unless every part fits at any factor above its own."""
    if not (whole.statement.has_bound_to_scale and _grows_with_factor(whole.statement)):
        return None

    def least(part: Knowledge, own: Control) -> Factor:
        if part.statement.has_bound_to_scale:
            return part.ask(goal, own)
        points = _any_point(part, goals.AnyPoint(locally=isinstance(goal, goals.LocalFactor)), own)
        point = points.value[0] if points.value else None
        return Factor(points.status, 0.0, math.inf if point is None else 0.0, point)

    def tighter(old: Factor, new: Factor) -> Factor:
        best = replace(old if old.upper < new.upper else new, lower=max(old.lower, new.lower))
        return best.judged(control.gap) if new.status is Status.LIMIT else new

    found = in_turn(whole.parts, least, control, tighter)
    if found[-1].status is Status.EMPTY:
        return Factor(**vars(goals.NOTHING))
    pairs, worst = list(zip(whole.parts, found, strict=True)), max(found, key=lambda each: each.upper)
    points = [(part, each.incumbent.point) for part, each in pairs if each.incumbent is not None]
    joined = Factor(
        Status.LIMIT,
        max(each.lower for each in found),
        worst.upper,
        Witness(_vector(whole, points)) if len(points) == len(pairs) else None,
        floor=worst.floor,
        rounding=worst.rounding,
        errors=partial(_errors, whole, pairs, worst.upper),
        parts={
            ", ".join(outputs_of(part.statement)): Value(
                float(each.lower), float(each.upper), float(each.floor)
            )
            for part, each in pairs
            if part.statement.has_bound_to_scale
        },
    )
    joined = joined.judged(control.gap)
    return replace(joined, status=Status.SOLVED) if joined_status(found) is Status.SOLVED else joined


def _errors(whole: Knowledge, pairs: Sequence[tuple[Knowledge, Factor]], largest: float) -> dict[str, Floats]:
    """See `Factor.errors`. Those of each part are relative to its own factor, and so are scaled down."""
    errors: dict[str, Floats] = {}
    for part, found in pairs:
        numbers = enumerate(equation_numbers(part.statement, whole.statement))
        renamed = {error_name(own): error_name(number) for own, number in numbers}
        scale = found.upper / largest if largest else 1.0
        errors |= {renamed.get(name, name): scale * each for name, each in found.errors().items()}
    return errors


BY_PARTS: Mapping[type, Callable[[Knowledge, Any, Control], Any]] = {
    goals.Parameters: parameters,
    goals.Expression: expression,
    goals.Picture: picture,
    goals.Signals: signals,
    goals.AnyPoint: any_point,
    goals.LeastFactor: factor,
    goals.LocalFactor: factor,
}
"""What answers each objective on a product. None declines, and the engines then work on the whole."""
