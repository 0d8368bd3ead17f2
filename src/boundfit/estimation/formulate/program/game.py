"""A general min-max problem as the user stated it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.program.programs import close, minmax_problem
from boundfit.estimation.formulate.program.scope import Condition, Scope
from boundfit.estimation.formulate.program.translation import conditions_of
from boundfit.estimation.spec.statement import Vocabulary, read_constraints
from boundfit.estimation.spec.values import Place, read_ranges, shown
from boundfit.expr.lifting import Lifting
from boundfit.expr.limits import MAX_DEGREE
from boundfit.expr.parser import parse_expression
from boundfit.expr.syntax import Node, Relation, Span, Stable, names_in
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import MinMax, Program
from boundfit.search.control import Control

GAME_KEYS = ("objective", "constraints", "inner_constraints", "minimize", "maximize")
"""The keys that `read_game` reads."""
# Products are multiplied out up to this degree. A larger value needs fewer auxiliary variables, but gives
# many monomials and terms that cancel.
_MOST_DEGREE = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class Game:
    """The least value over `minimize` of the greatest `objective` over `maximize`."""

    objective: Node
    span: Span  # of the objective
    minimize: Mapping[str, Interval]
    maximize: Mapping[str, Interval]
    constraints: tuple[Relation | Stable, ...]
    inner_constraints: tuple[Relation | Stable, ...]


def read_game(content: Mapping[str, Any], place: Place) -> Game:
    """Check the values under `GAME_KEYS`. None means not given."""
    minimize, maximize = (read_ranges(content.get(key), place / key) for key in ("minimize", "maximize"))
    if not minimize:
        raise (place / "minimize").error("name each variable with its range, such as x = [-1, 1]")
    for name in maximize:
        if name in minimize:
            raise (place / "maximize" / name).error("this variable is also minimised")
    text, where = content.get("objective"), place / "objective"
    if not isinstance(text, str):
        raise where.error(f"expected an expression in quotes, not {shown(text)}")
    vocabulary = Vocabulary([*minimize, *maximize], noun="variable")
    objective = vocabulary.checked(parse_expression(text, str(where)))
    outer, inner = (read_constraints(content.get(key), vocabulary, place / key) for key in GAME_KEYS[1:3])
    for used in names_in(*(part for item in outer for part in item.parts)):
        if used.symbol.name in maximize:
            raise used.span.error("a constraint on a [maximize] variable belongs in `inner_constraints`")
    if inner and not maximize:
        raise (place / "inner_constraints").error("there is no [maximize] variable; use `constraints`")
    span, lifting = Span(text, 0, len(text), str(where)), Lifting()
    lifting.polynomial(objective, span)  # raises now if the expression exceeds a size limit
    return Game(
        objective=objective,
        span=span,
        minimize=minimize,
        maximize=maximize,
        constraints=outer,
        inner_constraints=inner,
    )


def game_problem(game: Game, control: Control, *, centred: bool = False, degree: int = MAX_DEGREE) -> MinMax:
    """Build the game's min-max problem. `degree` sets `Lifting.most_degree`."""
    scope, outer, inner, objective = _conditions(game, degree)
    return minmax_problem(
        scope, list(game.minimize), list(game.maximize), outer, inner, [objective], control, centred=centred
    )


def plain_program(game: Game, control: Control) -> tuple[Program, tuple[PolynomialBatch, ...]]:
    """The program and the objective of a game without an adversary."""
    scope, outer, _, objective = _conditions(game, _MOST_DEGREE)
    assembly = close(scope, list(game.minimize), [], outer, control, objective=[objective], centred=True)
    return assembly.program, (assembly.batches[objective],)


def _conditions(game: Game, degree: int) -> tuple[Scope, list[Condition], list[Condition], Condition]:
    scope = Scope({**game.minimize, **game.maximize})
    scope.lifting.most_degree = degree
    outer, inner = (
        [condition for item in items for condition in conditions_of(scope, item)]
        for items in (game.constraints, game.inner_constraints)
    )
    objective = Condition(scope.lifting.polynomial(game.objective, game.span), label=str(game.span))
    return scope, outer, inner, objective
