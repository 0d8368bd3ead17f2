"""Moves the origin of some names in the expressions themselves, before any number is rounded."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial

from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.program.game import Game
from boundfit.estimation.spec.statement import Item, Statement, with_names
from boundfit.expr.syntax import Name, Node, Number, Sum, replace_names
from boundfit.program.program import MinMax

Origin = Mapping[str, float]
Restate = Callable[[Origin], MinMax]
"""Builds the problem again, with each given name standing for its distance from its new origin."""


def moved_game(game: Game, origin: Origin) -> Game:
    return replace(
        game,
        objective=replace_names(game.objective, partial(_moved, origin)),
        minimize=_moved_boxes(game.minimize, origin),
        maximize=_moved_boxes(game.maximize, origin),
        constraints=moved_constraints(game.constraints, origin),
        inner_constraints=moved_constraints(game.inner_constraints, origin),
    )


def moved_statement(statement: Statement, origin: Origin) -> Statement:
    return replace(
        statement,
        parameters=_moved_boxes(statement.parameters, origin),
        equations=moved_constraints(statement.equations, origin),
        constraints=moved_constraints(statement.constraints, origin),
        initial={
            name: (replace_names(value[0], partial(_moved, origin)), value[1])
            if isinstance(value, tuple)
            else value
            for name, value in statement.initial.items()
        },
    )


def moved_constraints(items: Iterable[Item], origin: Origin) -> tuple[Item, ...]:
    return tuple(with_names(item, partial(_moved, origin)) for item in items)


def _moved(origin: Origin, name: Name) -> Node:
    offset = origin.get(name.symbol.name)
    return Sum((name, Number(Fraction(offset)))) if offset else name


def _moved_boxes(boxes: Mapping[str, Interval], origin: Origin) -> dict[str, Interval]:
    return {name: box - origin.get(name, 0.0) for name, box in boxes.items()}
