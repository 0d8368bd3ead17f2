"""The single estimates: the Chebyshev centre, the robust fit, and the model that needs the least noise."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import Any

from boundfit.estimation.formulate.program.origins import Origin, moved_constraints, moved_statement
from boundfit.estimation.formulate.program.programs import PROBLEMS, WITHIN, Restrictions, with_centred_sets
from boundfit.estimation.games.solving import Stages, estimate_of, read_orders, solve_game
from boundfit.estimation.questions.by_parts import each_part, joined_estimate
from boundfit.estimation.results.answers import Estimate
from boundfit.estimation.results.usefulness import radius_advice
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.objectives import Centre, LeastFactor
from boundfit.estimation.sets.product import holder
from boundfit.estimation.spec.statement import PLACEHOLDER, read_constraints
from boundfit.estimation.spec.values import Place, read_choice, shown
from boundfit.expr.limits import MAX_DEGREE
from boundfit.expr.syntax import names_in
from boundfit.program.program import MinMax
from boundfit.search.control import Control
from boundfit.search.outcomes import Status


def noise(feasible: FeasibleSet, control: Control) -> Estimate:
    """The smallest factor on all error bounds at which some model fits."""
    start, optimum = time.perf_counter(), feasible.ask(LeastFactor(), control)
    result = estimate_of(feasible.names, optimum, control, start, feasible.engines)
    notes = [*feasible.statement.notes, *result.notes]
    if result.status is Status.LIMIT and result.estimate and feasible.statement.noise:
        notes += radius_advice(feasible.statement, [result.estimate])
    return replace(result, criterion="noise", factors=optimum.parts, notes=tuple(notes))


def robust_estimate(
    criterion: str,
    feasible: FeasibleSet,
    control: Control,
    *,
    norm: object = 2,
    within: object = "feasible",
    subject_to: object = (),
    method: object = "auto",
    order: object = None,
    stages: Stages = None,
) -> Estimate:
    """The estimate of the `criterion` center or fit."""
    statement, orders = feasible.statement, read_orders(method, order)
    restrictions = read_constraints(subject_to, statement.vocabulary, Place("subject_to"))
    for item in restrictions:
        if statement.vocabulary.signals(*item.parts):
            raise item.span.error("this restricts the estimate, so it may name parameters only")
    region, p = read_choice(within, WITHIN, Place("within")), _read_norm(norm)
    homes = [holder(feasible, (name.symbol.name for name in names_in(*each.parts))) for each in restrictions]
    if orders or None in homes or not feasible.splits or _moves_shared(feasible, region):
        return _estimate(criterion, feasible, control, p, region, restrictions, orders, stages)

    def of_part(part: FeasibleSet, own: Control) -> Estimate:
        pairs = zip(restrictions, homes, strict=True)
        kept = [each for each, home in pairs if home == feasible.parts.index(part)]
        return _estimate(criterion, part, own, p, region, kept)

    return joined_estimate(feasible, *each_part(feasible, of_part, control), p)


def _moves_shared(feasible: FeasibleSet, region: str) -> bool:
    """Whether the estimate may leave the value of a fixed parameter that several parts have."""
    names = [name for part in feasible.parts for name in part.statement.parameters if name != PLACEHOLDER]
    return region == "anywhere" and len(set(names)) < len(names)


def _estimate(
    criterion: str,
    feasible: FeasibleSet,
    control: Control,
    p: float,
    region: str,
    restrictions: Restrictions,
    orders: Sequence[int] = (),
    stages: Stages = None,
) -> Estimate:
    start, statement = time.perf_counter(), feasible.statement
    stated = partial(PROBLEMS[criterion], control=control, norm=p, within=region, centred=not orders)

    def restate(origin: Origin) -> MinMax:
        return stated(moved_statement(statement, origin), subject_to=moved_constraints(restrictions, origin))

    if criterion == "center" and not orders:
        optimum = feasible.ask(Centre(p, region, restrictions), control)
        result = estimate_of(feasible.names, optimum, control, start, feasible.engines)
    else:
        problem = stated(statement, subject_to=restrictions)
        if orders:
            problem = with_centred_sets(problem, statement, control, within=region, subject_to=restrictions)
        result = solve_game(problem, control, orders, start, stages, restate)
    return replace(result, criterion=criterion, norm=p, notes=(*statement.notes, *result.notes))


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
