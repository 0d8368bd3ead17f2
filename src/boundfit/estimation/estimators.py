"""The estimators. Each states a program, hands it to a solver, and puts the outcome in the user's words."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.estimation.advice import HIGHER_ORDER, advice
from boundfit.estimation.formulate.game import Game, game_problem, plain_program
from boundfit.estimation.formulate.origins import (
    Origin,
    Restate,
    moved_constraints,
    moved_game,
    moved_statement,
)
from boundfit.estimation.formulate.programs import WITHIN, center_problem, feasible_set
from boundfit.estimation.outliers import certain_outliers
from boundfit.estimation.points import PointLayout
from boundfit.estimation.results import (
    Bounds,
    Estimate,
    FeasiblePoint,
    ParameterRange,
    Point,
    Value,
    ValuePolynomial,
)
from boundfit.estimation.spec.statement import Statement, read_constraints
from boundfit.estimation.spec.values import Place, is_list, read_choice, read_count, shown
from boundfit.expr.limits import MAX_DEGREE
from boundfit.program.program import Constraint, MinMax
from boundfit.search.control import Control
from boundfit.search.outcomes import Optimum, Ranges, Status

if TYPE_CHECKING:
    from boundfit.minmax.two_stage.method import TwoStage

Stages = Callable[..., "TwoStage"] | None
"""Runs the two-stage method in place of `minmax.two_stage.method.two_stage`."""
METHODS = ("auto", "two-stage")
DEFAULT_ORDER = 2


def bounds(statement: Statement, control: Control) -> Bounds:
    """Each parameter's range over the feasible set."""
    from boundfit.search.ranges import ranges

    start, names = time.perf_counter(), list(statement.parameters)
    feasible = feasible_set(statement, control)
    found = ranges(feasible.program, control, range(len(names)))
    layout, status, outliers, notes = PointLayout.of(statement, feasible), found.status, None, statement.notes
    if statement.outliers and status is not Status.EMPTY:
        times, complete = certain_outliers(feasible.program, found, control)
        outliers = tuple(map(statement.record.sample, times))
        if not complete:
            notes = (*notes, "More samples than those named may have to be outliers: not all were decided.")
            status = Status.LIMIT if status is Status.SOLVED else status
    direction = named_direction(names, found.direction)
    infinite = [name for name, finite in zip(names, found.outer.finite, strict=True) if not finite]
    unexplained = [name for name in infinite if not (direction or {}).get(name)]
    return Bounds(
        status=status,
        parameters={
            name: parameter_range(found, index, index, statement, layout) for index, name in enumerate(names)
        },
        outliers=outliers,
        direction=direction,
        notes=(*notes, *advice(status, control, rounding=found.rounding, infinite=unexplained)),
        seconds=time.perf_counter() - start,
    )


def parameter_range(
    found: Ranges, index: int, variable: int, statement: Statement, layout: PointLayout
) -> ParameterRange:
    """The range at `index` of those found, which is that of the program's `variable`."""
    if found.status is Status.EMPTY:
        return ParameterRange((math.nan, math.nan), (math.nan, math.nan))
    witnesses = found.lowest[index], found.highest[index]
    low, high = (math.nan if witness is None else float(witness.point[variable]) for witness in witnesses)
    points = (None if each is None else FeasiblePoint.of(each, statement, layout) for each in witnesses)
    return ParameterRange((float(found.outer.lo[index]), float(found.outer.hi[index])), (low, high), *points)


def noise(statement: Statement, control: Control) -> Estimate:
    """The smallest factor on all error bounds at which some model fits."""
    from boundfit.estimation.least_noise import least_factor

    start = time.perf_counter()
    optimum = least_factor(statement, feasible_set(statement, control, scaled=True), control)
    result = _estimate(list(statement.parameters), optimum, control, start)
    return replace(result, criterion="noise", notes=(*statement.notes, *result.notes))


def robust_estimate(
    state: Callable[..., MinMax],
    statement: Statement,
    control: Control,
    *,
    norm: object,
    within: object,
    subject_to: object,
    method: object,
    order: object,
    stages: Stages = None,
) -> Estimate:
    """The solution of the min-max problem that `state` makes of the statement: a centre or a fit."""
    start, orders = time.perf_counter(), _read_orders(method, order)
    restrictions = read_constraints(subject_to, statement.vocabulary, Place("subject_to"))
    for item in restrictions:
        if statement.vocabulary.signals(*item.parts):
            raise item.span.error("this restricts the estimate, so it may name parameters only")
    region = read_choice(within, WITHIN, Place("within"))
    stated = partial(state, control=control, norm=_read_norm(norm), within=region, centred=not orders)
    problem = stated(statement, subject_to=restrictions)

    def restate(origin: Origin) -> MinMax:
        return stated(moved_statement(statement, origin), subject_to=moved_constraints(restrictions, origin))

    criterion = "center" if state is center_problem else "fit"
    result = _solve(problem, control, orders, start, stages, restate if criterion == "fit" else None)
    return replace(result, criterion=criterion, norm=problem.norm, notes=(*statement.notes, *result.notes))


def solve(game: Game, control: Control, *, method: object, order: object, stages: Stages = None) -> Estimate:
    """A general min-max problem, with all the minimisers found."""
    start, orders = time.perf_counter(), _read_orders(method, order)
    if game.maximize or orders:

        def restate(origin: Origin) -> MinMax:
            return game_problem(moved_game(game, origin), control, centred=not orders)

        return _solve(restate({}), control, orders, start, stages, restate, all_minimizers=True)
    from boundfit.minmax.minimize import minimize

    optimum = minimize(*plain_program(game, control), control, all_minimizers=True)
    return _estimate(list(game.minimize), optimum, control, start, all_minimizers=True)


def _solve(
    problem: MinMax,
    control: Control,
    orders: Sequence[int],
    start: float,
    stages: Stages = None,
    restate: Restate | None = None,
    *,
    all_minimizers: bool = False,
) -> Estimate:
    names = problem.outer.names[: problem.size]
    if not orders:
        from boundfit.estimation.recentring import recentred
        from boundfit.minmax.solve import solve_minmax

        exchange = partial(solve_minmax, control=control, all_minimizers=all_minimizers)
        optimum = exchange(problem)
        if restate is not None:
            optimum = recentred(problem, optimum, restate, exchange, control)
        return _with_domain(_estimate(names, optimum, control, start, all_minimizers=all_minimizers), problem)
    from boundfit.minmax.two_stage.method import two_stage
    from boundfit.program.definitions import dependent_constraints

    found = (stages or two_stage)(problem, control, orders=orders)
    result = _with_domain(
        _estimate(names, found.optimum, control, start, all_minimizers=all_minimizers), problem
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


def _estimate(
    names: Sequence[str], optimum: Optimum, control: Control, start: float, *, all_minimizers: bool = False
) -> Estimate:
    best = None if optimum.status is Status.EMPTY else optimum.incumbent
    proved = (best,) if best is not None and optimum.status is Status.SOLVED else ()
    points = () if best is None else optimum.minimizers or proved
    return Estimate(
        status=optimum.status,
        estimate=None if best is None else _named(names, best.point),
        value=Value(float(optimum.lower), float(optimum.upper), float(optimum.floor)),
        minimizers=tuple(_named(names, point.point) for point in points) if all_minimizers else None,
        empty_at=None if optimum.empty_at is None else _named(names, optimum.empty_at),
        direction=named_direction(names, optimum.direction),
        notes=advice(optimum.status, control, rounding=optimum.rounding),
        seconds=time.perf_counter() - start,
    )


def _named(names: Iterable[str], values: Floats) -> Point:
    return dict(zip(names, map(float, values), strict=False))


def named_direction(names: Sequence[str], direction: Floats | None) -> Point | None:
    """The named part of a direction, with 1 as its largest step and without rounding residue."""
    if direction is None or not (size := np.abs(direction[: len(names)]).max()) > 0:
        return None
    steps = direction[: len(names)] / size
    return _named(names, np.where(np.abs(steps) < 1e-14, 0.0, steps))


def _read_norm(norm: Any) -> float:
    if isinstance(norm, str):
        word = norm.strip().lower()
        norm = (
            math.inf
            if word in ("inf", "infinity")
            else int(word)
            if word.isdecimal() and len(word) < 9
            else norm
        )
    whole = (
        isinstance(norm, Real)
        and not isinstance(norm, bool)
        and norm in (*range(1, MAX_DEGREE + 1), math.inf)
    )
    if not whole:
        raise Place("norm").error(
            f"expected a whole number from 1 to {MAX_DEGREE}, or inf, not {shown(norm)}"
        )
    return math.inf if norm == math.inf else int(norm)


def _read_orders(method: object, order: Any) -> tuple[int, ...]:
    """The orders of the two-stage method; none for `auto`."""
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
