"""Keeps the arguments of functions in their domains.

A root confines the points to where its argument is not negative. A denominator must be proved never
to be zero: by its box, by a constraint on that same expression, or by bounding it over the other conditions.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Bools, Ints
from boundfit.arith.interval import NOT_NEGATIVE, Interval
from boundfit.errors import DenominatorError, InputError
from boundfit.estimation.formulate.assembly import assemble
from boundfit.estimation.formulate.scope import Condition, Scope, at, implied_range
from boundfit.expr.functions import VALUE, Defined
from boundfit.expr.lifting import Auxiliary
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.search.control import Control
from boundfit.search.outcomes import Status

PROOF_SECONDS = 30.0
"""The longest search for a proof that a denominator is never zero. With less, more models are refused."""


def _arguments(
    scope: Scope, conditions: Sequence[Condition], defined: Defined
) -> Iterator[tuple[Auxiliary, Ints | None, Interval]]:
    """Each use of a function with this domain, with its times and the bounds on its last argument then."""
    definitions = [each for each in scope.lifting.definitions.values() if each.function.defined is defined]
    if not definitions:
        return
    needs, bounds = scope.needs(conditions), scope.enclosures()
    for definition in definitions:
        if definition.name in needs:
            for name, lag in definition.arguments[-1].symbols:
                yield definition, needs[definition.name], at(bounds[name], needs[definition.name], lag)


def _where(scope: Scope, times: Ints | None, wrong: Bools) -> str:
    if times is None or scope.record is None:
        return ""
    return f" at {scope.record.sample(int(times[wrong.argmax()])).place}"


def root_conditions(scope: Scope, conditions: Sequence[Condition]) -> list[Condition]:
    """Conditions that keep the arguments of roots from being negative, where they could be."""
    found = []
    for definition, times, argument in _arguments(scope, conditions, Defined.NOT_NEGATIVE):
        if definition.name in scope.lifting.known:
            if (wrong := argument.hi < 0).any():
                raise definition.span.error(
                    f"the argument of this root is negative{_where(scope, times, wrong)}"
                )
        elif (argument.lo < 0).any():
            found.append(Condition(definition.arguments[-1], NOT_NEGATIVE, times, str(definition.span)))
    return found


def prove_denominators(
    scope: Scope,
    users: Sequence[Condition],
    control: Control,
    *,
    constraints: Sequence[Condition],
    model: Sequence[Condition] = (),
) -> None:
    """Teach the scope that no denominator in `users` is zero where `constraints` and `model` hold, or refuse.

    Only bounds on shared quantities are drawn from the model.
    """
    unproved = _unproved(scope, users)
    for definition, *_ in unproved:
        _learn_from_constraints(scope, definition.arguments[-1].symbols[0].name, constraints)
    before, quotients = math.inf, False
    while unproved and (unproved := _unproved(scope, users)):
        definition, times, argument = unproved[0]
        if definition.name in scope.lifting.known or (len(unproved) >= before and quotients):
            raise _refusal(scope, definition, _where(scope, times, argument.contains(0.0)))
        before, quotients = len(unproved), len(unproved) >= before
        conditions = [*model, *constraints]
        if not _learn_from_ranges(scope, [use[0] for use in unproved], conditions, control, quotients):
            return  # no point is feasible, so none divides by zero


def doubtful_quotients(scope: Scope, users: Sequence[Condition]) -> list[Auxiliary]:
    """The quotients whose denominators are not known to stay away from zero."""
    return [definition for definition, *_ in _unproved(scope, users)]


def _unproved(scope: Scope, users: Sequence[Condition]) -> list[tuple[Auxiliary, Ints | None, Interval]]:
    """The quotients whose denominators may be zero. Those of data alone, which no proof helps, come first."""
    unproved = [use for use in _arguments(scope, users, Defined.NOT_ZERO) if use[2].contains(0.0).any()]
    return sorted(unproved, key=lambda use: use[0].name not in scope.lifting.known)


def _refusal(scope: Scope, definition: Auxiliary, where: str) -> InputError:
    if not scope.unknowns(definition.arguments[-1]):
        return definition.span.error(f"this denominator is zero{where}")
    error = definition.span.error(
        f"this denominator may be zero{where}. Narrow the ranges, add a constraint such as "
        f'"{definition.span} >= 0.001", or multiply the equation through by it'
    )
    return DenominatorError(str(error))


def _learn_from_constraints(scope: Scope, name: str, constraints: Sequence[Condition]) -> None:
    """Use each constraint whose polynomial is a multiple of the quantity, plus a constant."""
    lifting = scope.lifting
    definition = lifting.definitions.get(name)
    compound = definition is not None and definition.function is VALUE
    value = definition.arguments[0] if definition is not None and compound else Polynomial.variable(name)
    for condition in constraints:
        lag = lifting.least_lag(condition.polynomial.symbols)
        bounds = implied_range(value, lifting.shift(condition.polynomial, -lag), condition.range)
        if bounds is None or condition.groups is not None:
            continue
        if condition.times is not None and name in lifting.signals:
            lo, hi = np.full(scope.length, -np.inf), np.full(scope.length, np.inf)
            lo[condition.times - lag], hi[condition.times - lag] = bounds.lo, bounds.hi
            bounds = Interval(lo, hi)
        scope.learn(name, bounds)


def _learn_from_ranges(
    scope: Scope,
    unproved: Sequence[Auxiliary],
    conditions: Sequence[Condition],
    control: Control,
    quotients: bool,
) -> bool:
    """Bound the shared quantities in the denominators. False if the set is empty.

    The conditions that hold such a quotient are used only with `quotients`, since that takes longer.
    """
    from boundfit.search.ranges import ranges

    lifting, names_left = scope.lifting, {definition.name for definition in unproved}

    def safe(polynomial: Polynomial) -> bool:
        return names_left.isdisjoint(lifting.dependencies([polynomial]))

    needed = (
        lifting.dependencies(definition.arguments[-1] for definition in unproved)
        - lifting.signals
        - lifting.known
    )
    targets = [Polynomial.variable(Symbol(name)) for name in sorted(needed)]
    kept = [condition for condition in conditions if quotients or safe(condition.polynomial)]
    wanted = [Condition(target) for target in targets if safe(target)]
    if not kept or not wanted or (quotients and all(safe(each.polynomial) for each in kept)):
        return True
    used = lifting.dependencies(condition.polynomial for condition in kept)
    own, roots = [name for name in scope.shared if name in used], root_conditions(scope, kept)
    program = assemble(scope, own, [*kept, *roots], wanted, centred=True).program
    names = [condition.polynomial.symbols[0].name for condition in wanted]
    limited = replace(control, gap=1e-3, deadline=min(control.deadline, time.monotonic() + PROOF_SECONDS))
    found = ranges(program, limited, [program.names.index(name) for name in names])
    if found.status is Status.EMPTY:
        return False
    for position, name in enumerate(names):
        scope.learn(name, found.outer[position])
    return True
