"""Solves a fit or a game again about its estimate, where rounding in the user's variables left the gap open.

Timestamps and map coordinates give terms that are far larger than their sum. The origin is moved in the
expressions themselves, before any number is rounded, so every bound of the new problem holds for the old.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.algebra.interval import Interval
from boundfit.algebra.program import MinMax
from boundfit.algebra.syntax import Name, Node, Number, Relation, Stable, Sum, replace_names
from boundfit.errors import InputError
from boundfit.estimation.game import Game
from boundfit.estimation.statement import Statement
from boundfit.optimize.control import Control
from boundfit.optimize.outcomes import Optimum, Status, Witness

Origin = Mapping[str, float]
Restate = Callable[[Origin], MinMax]
"""The problem in which each of these names stands for its distance from its origin."""

_ROUNDS = 4
_FAR = 1e3
_SPACINGS = 4  # a value is 0 if moving the estimate by so many floats may change it by as much


def moved_game(game: Game, origin: Origin) -> Game:
    return replace(
        game,
        objective=_moved(game.objective, origin),
        minimize=_moved_boxes(game.minimize, origin),
        maximize=_moved_boxes(game.maximize, origin),
        constraints=moved_constraints(game.constraints, origin),
        inner_constraints=moved_constraints(game.inner_constraints, origin),
    )


def moved_statement(statement: Statement, origin: Origin) -> Statement:
    return replace(
        statement,
        parameters=_moved_boxes(statement.parameters, origin),
        equations=tuple(_moved_relation(each, origin) for each in statement.equations),
        constraints=moved_constraints(statement.constraints, origin),
    )


def moved_constraints(items: Iterable[Relation | Stable], origin: Origin) -> tuple[Relation | Stable, ...]:
    return tuple(
        _moved_relation(item, origin)
        if isinstance(item, Relation)
        else replace(item, parts=tuple(_moved(part, origin) for part in item.parts))
        for item in items
    )


def _moved_relation(relation: Relation, origin: Origin) -> Relation:
    return replace(relation, left=_moved(relation.left, origin), right=_moved(relation.right, origin))


def _moved(node: Node, origin: Origin) -> Node:
    def value(name: Name) -> Node:
        offset = origin.get(name.symbol.name)
        return Sum((name, Number(Fraction(offset)))) if offset else name

    return replace_names(node, value)


def _moved_boxes(boxes: Mapping[str, Interval], origin: Origin) -> dict[str, Interval]:
    return {name: box - origin.get(name, 0.0) for name, box in boxes.items()}


def recentred(
    problem: MinMax, found: Optimum, restate: Restate, solve: Callable[[MinMax], Optimum], control: Control
) -> Optimum:
    """The outcome, improved by solving about the estimate for as long as that helps."""
    centre = None if found.best is None else found.best.point[: problem.size]
    for _ in range(_ROUNDS):
        if centre is None or found.status not in (Status.SOLVED, Status.LIMIT):
            break
        origin, before = _origin(problem, centre), found.upper - found.lower
        if before <= control.gap * abs(found.upper) < math.inf or not _cancels(problem, found, origin):
            break
        if control.expired:  # a floor that comes of large terms is no sign of a value of 0
            return replace(found, floor=0.0).judged(control.gap)
        try:
            found = _merged(problem, found, solve(restate(origin)), centre, restate, control)
        except InputError:  # multiplied out about the new origin, it is too large
            return replace(found, floor=0.0).judged(control.gap)
        centre = None if found.best is None else found.best.point[: problem.size]
        if found.status is Status.SOLVED or not found.upper - found.lower < 0.5 * before:
            break
    return found


def _origin(problem: MinMax, decision: Floats) -> dict[str, float]:
    """The decision, and the middle of each of the adversary's ranges that lies far from 0."""
    from boundfit.relax.propagation import narrow

    inner, size = problem.inner, problem.size
    box = Interval.concatenate([Interval.of(decision), inner.box[size:]])
    if problem.norm is None:
        box = narrow(replace(inner, box=box)) or box
    middle = np.append(decision, np.where(np.abs(box.mid) > _FAR * box.rad, box.mid, 0.0)[size:])
    return {name: value for name, value in zip(inner.names, middle.tolist(), strict=False) if "#" not in name}


def _cancels(problem: MinMax, found: Optimum, origin: Origin) -> bool:
    """Whether the terms are far larger than their sum. At a game's value of 0 they always are."""
    if not found.resolution > 1e-6 * abs(found.upper):
        return False
    return problem.norm is not None or not found.floor or max(map(abs, origin.values())) > _FAR


def _merged(
    problem: MinMax, old: Optimum, new: Optimum, centre: Floats, restate: Restate, control: Control
) -> Optimum:
    """The better of each bound. A new estimate is rounded to floats, and then checked and bounded anew."""
    lower = max(old.lower, new.lower if new.lower < math.inf else -math.inf)
    steps = [each.point[: problem.size] for each in new.minimizers or filter(None, [new.best])]
    tried = (_proved(problem, centre + step, old.floor, restate, control) for step in steps)
    points = [found for found in tried if found is not None]
    if not any(found.upper <= old.upper for found in points):
        points = [_proved(problem, centre, old.floor, restate, control) or replace(old, floor=0.0)]
    best, *others = sorted(points, key=lambda found: found.upper)
    floor = max(new.floor, best.floor)
    level = best.upper + max(control.gap * abs(best.upper), floor)
    listed = tuple(each.best for each in (best, *others) if each.best is not None and each.upper <= level)
    return replace(best, lower=lower, floor=floor, minimizers=listed, resolution=old.resolution).judged(
        control.gap
    )


def _proved(
    problem: MinMax, decision: Floats, most: float, restate: Restate, control: Control
) -> Optimum | None:
    """The worst case at this decision or, if rounding has put it outside the allowed set, at one nearby.

    It has a floor only if it cannot be told from 0. `most` limits the floor that the proof's rounding gives.
    """
    from boundfit.optimize.domain import Domain, with_grace
    from boundfit.optimize.feasible import find_point
    from boundfit.optimize.floor import variation
    from boundfit.optimize.minmax import worst_case

    size, control = problem.size, with_grace(control)
    here, allowed = np.zeros(size), problem.outer.box[:size]
    decision = decision.clip(allowed.lo, allowed.hi)
    about = restate(_origin(problem, decision))
    if not (find_point(about.outer, control, start=here, fixed=size) and Domain(about).holds(here, control)):
        if (near := Domain(problem).near(decision, control)) is None:
            return None
        about = restate(_origin(problem, decision := near.point[:size]))
    found = worst_case(about, here, control)
    point = np.append(here, about.inner.box.mid[size:])
    reach = np.append(_SPACINGS * np.spacing(np.abs(decision)), np.zeros(len(point) - size))
    floor = variation(about.inner, about.objective, Interval(point - reach, point + reach), about.norm)
    if found.lower <= 0:
        floor = max(floor, min(found.upper - found.lower, most))
    return replace(found, best=Witness(decision), floor=floor if abs(found.upper) <= floor else 0.0)
