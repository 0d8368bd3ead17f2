"""Hands a min-max problem to the exchange method or the two-stage method, and builds the result."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from boundfit.errors import InputError
from boundfit.estimation.formulate.program.game import Game, game_problem, plain_program
from boundfit.estimation.formulate.program.origins import (
    Origin,
    Restate,
    moved_game,
)
from boundfit.estimation.results.advice import HIGHER_ORDER, advice
from boundfit.estimation.results.answers import Estimate, Value, ValuePolynomial, named, named_direction
from boundfit.estimation.results.engines import EXCHANGE, LIFTED, TWO_STAGE
from boundfit.estimation.spec.values import Place, is_list, read_choice, read_count
from boundfit.expr.limits import MAX_DEGREE
from boundfit.program.program import Constraint, MinMax
from boundfit.search.control import Control
from boundfit.search.outcomes import Optimum, Status

if TYPE_CHECKING:  # it loads the solvers
    from boundfit.minmax.two_stage.method import TwoStage

Stages = Callable[..., "TwoStage"] | None
"""Runs the two-stage method in place of `minmax.two_stage.method.two_stage`."""
METHODS = ("auto", "two-stage")
DEFAULT_ORDER = 2
_FACTORED = 4  # without an adversary, products of a higher degree stay factored, as in `plain_program`


def solve(game: Game, control: Control, *, method: object, order: object, stages: Stages = None) -> Estimate:
    """A general min-max problem, with all the minimisers found."""
    start, orders = time.perf_counter(), read_orders(method, order)

    def restate(origin: Origin, degree: int) -> MinMax:
        return game_problem(moved_game(game, origin), control, centred=not orders, degree=degree)

    if game.maximize or orders:
        from boundfit.minmax.oracles.scenarios import PlateauError

        def solved(*, flat: bool) -> Estimate:
            # With a flat worst case, each sum in a product gets a variable of its own (degree 1). The error
            # of the adversary's decision rules is then of second order in that variable.
            about = partial(restate, degree=1 if flat else MAX_DEGREE)
            return solve_game(
                about({}), control, orders, start, stages, about, all_minimizers=True, flat=flat
            )

        try:
            return solved(flat=False)
        except PlateauError:
            return solved(flat=True)
    from boundfit.estimation.games.recentring import recentred_minimum
    from boundfit.minmax.minimize import minimize
    from boundfit.minmax.solve import solve_minmax

    optimum = minimize(*plain_program(game, control), control, all_minimizers=True)
    about = partial(restate, degree=_FACTORED)
    exchange = partial(solve_minmax, control=control, all_minimizers=True)
    optimum = recentred_minimum(optimum, len(game.minimize), about, exchange, control)
    return estimate_of(list(game.minimize), optimum, control, start, [LIFTED], all_minimizers=True)


def solve_game(
    problem: MinMax,
    control: Control,
    orders: Sequence[int],
    start: float,
    stages: Stages,
    restate: Restate,
    *,
    all_minimizers: bool = False,
    flat: bool | None = None,
) -> Estimate:
    names = problem.outer.names[: problem.size]
    if not orders:
        from boundfit.estimation.games.recentring import recentred
        from boundfit.minmax.solve import solve_minmax

        exchange = partial(solve_minmax, control=control, all_minimizers=all_minimizers, flat=flat)
        optimum = recentred(problem, exchange(problem), restate, exchange, control)
        return _with_domain(
            estimate_of(names, optimum, control, start, [EXCHANGE], all_minimizers=all_minimizers), problem
        )
    for definition in (*problem.outer.definitions, *problem.inner.definitions):
        if definition.function.graph is None:
            raise InputError(
                f"the method two-stage needs polynomial rows, and {definition.function.text('...')} of an "
                "unknown has none: use the method auto"
            )
    from boundfit.minmax.two_stage.method import two_stage
    from boundfit.program.definitions import dependent_constraints

    found = (stages or two_stage)(problem, control, orders=orders)
    result = _with_domain(
        estimate_of(names, found.optimum, control, start, [TWO_STAGE], all_minimizers=all_minimizers), problem
    )
    if result.status is Status.LIMIT and result.estimate is not None and not control.expired:
        result = replace(result, notes=(HIGHER_ORDER,))
    if found.polynomial is None or found.box is None:
        return result
    box = {name: (float(found.box.lo[i]), float(found.box.hi[i])) for i, name in enumerate(names)}
    domain = (_labels(problem.domain), _labels(dependent_constraints(problem)))
    polynomial = ValuePolynomial(found.polynomial, box, found.power, found.order, *domain)
    return replace(result, value_polynomial=polynomial)


def _labels(constraints: Iterable[Constraint]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(constraint.label for constraint in constraints))


def _with_domain(result: Estimate, problem: MinMax) -> Estimate:
    """If there is no estimate, name the conditions on one that the user did not state."""
    if result.estimate is not None or result.empty_at is not None or not problem.domain:
        return result
    note = (
        f"An estimate must have {' and '.join(_labels(problem.domain))} in every case, or its worst case is "
        "not defined. To leave out the cases that fail this, state it as a constraint on them."
    )
    return replace(result, notes=(note, *result.notes))


def estimate_of(
    names: Sequence[str],
    optimum: Optimum,
    control: Control,
    start: float,
    engines: Sequence[str],
    *,
    all_minimizers: bool = False,
) -> Estimate:
    """The result of a run that began at the time `start`."""
    best = None if optimum.status is Status.EMPTY else optimum.incumbent
    proved = (best,) if best is not None and optimum.status is Status.SOLVED else ()
    points = () if best is None else optimum.minimizers or proved
    return Estimate(
        status=optimum.status,
        estimate=None if best is None else named(names, best.point),
        value=Value(float(optimum.lower), float(optimum.upper), float(optimum.floor)),
        minimizers=tuple(named(names, point.point) for point in points) if all_minimizers else None,
        empty_at=None if optimum.empty_at is None else named(names, optimum.empty_at),
        direction=named_direction(names, optimum.direction),
        engines=tuple(engines),
        notes=advice(optimum.status, control, rounding=optimum.rounding),
        seconds=time.perf_counter() - start,
    )


def read_orders(method: object, order: Any) -> tuple[int, ...]:
    """The relaxation orders that the two-stage method should try; none for the method `auto`."""
    place = Place("order")
    if read_choice(method, METHODS, Place("method")) == "auto":
        if order is not None:
            raise place.error("only the method two-stage takes an order")
        return ()
    given = order if is_list(order) else [DEFAULT_ORDER if order is None else order]
    orders = sorted({read_count(value, place, least=1) for value in given})
    if not orders or 2 * orders[-1] > MAX_DEGREE:
        raise place.error(f"expected one or more orders from 1 to {MAX_DEGREE // 2}")
    return tuple(orders)
