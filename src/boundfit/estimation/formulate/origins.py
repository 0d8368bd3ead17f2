"""Moves the origin of some names in the expressions themselves, before any number is rounded."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction

from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.game import Game
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.syntax import Name, Node, Number, Relation, Stable, Sum, replace_names
from boundfit.program.program import MinMax

Origin = Mapping[str, float]
Restate = Callable[[Origin], MinMax]
"""The problem in which each of these names stands for its distance from its origin."""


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
