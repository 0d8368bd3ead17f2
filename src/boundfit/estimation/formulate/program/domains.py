"""Keeps the arguments of functions in their domains.

A root or a logarithm confines the points to where its argument is not negative. A denominator may be proved
never to be zero: by its box, by a constraint on that same expression, or by bounding it over the other
conditions.

In a min-max problem, the inner program may lack some of the adversary's choices: those outside a root's
domain, or outside a range that was proved only for the allowed decisions. Its worst case is then too small.
`learnt_ranges`, `at_least` and `follows` give the conditions under which no choice is lost.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Bools, Ints
from boundfit.arith.interval import NOT_NEGATIVE, Interval
from boundfit.errors import DenominatorError, InputError
from boundfit.estimation.formulate.program.assembly import assemble
from boundfit.estimation.formulate.program.scope import Condition, Scope, at, implied_range
from boundfit.expr.functions import VALUE, Defined
from boundfit.expr.lifting import Auxiliary, Lifting
from boundfit.expr.polynomial import Polynomial, Symbol, format_polynomial
from boundfit.search.control import Control
from boundfit.search.outcomes import Status

PROOF_SECONDS = 30.0
"""The longest search for a proof that a denominator is never zero. With less, more models are refused."""
# A proved range is widened by this fraction, so that a decision which is only feasible within a tolerance
# still lies strictly inside it.
_SLACK = 1e-6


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
            wrong, kind = argument.hi < 0, "root" if definition.function.graph else "function"
            if wrong.any():
                raise definition.span.error(
                    f"the argument of this {kind} is negative{_where(scope, times, wrong)}"
                )
            if (wrong := (argument.hi == 0) & ~definition.function.enclose(argument).finite).any():
                raise definition.span.error(
                    f"the argument of this {kind} is zero{_where(scope, times, wrong)}"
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
    """Prove that no denominator in `users` is zero where `constraints` and `model` hold, or raise an error.

    The bounds found are stored in the scope. The model is used only to bound shared quantities.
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


def unproved_quotients(scope: Scope, users: Sequence[Condition]) -> list[Auxiliary]:
    """The quotients whose denominators are not known to stay away from zero."""
    return [definition for definition, *_ in _unproved(scope, users)]


def _unproved(scope: Scope, users: Sequence[Condition]) -> list[tuple[Auxiliary, Ints | None, Interval]]:
    """Return the quotients whose denominators may be zero.

    Those of data alone come first: no proof helps them.
    """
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

    Conditions that contain an unproved quotient are used only if `quotients` is set, since they take longer.
    """
    from boundfit.search.ranges import ranges

    lifting, poles = scope.lifting, {definition.name for definition in unproved}

    def safe(polynomial: Polynomial) -> bool:
        return poles.isdisjoint(lifting.dependencies([polynomial]))

    denominators = (definition.arguments[-1] for definition in unproved)
    needed = lifting.dependencies(denominators) - lifting.signals - lifting.known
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


def at_least(scope: Scope, condition: Condition) -> Condition:
    """Rewrite a lower bound on one quantity with any compound argument multiplied out, and label it."""
    (symbol,) = condition.polynomial.symbols
    definition, polynomial = scope.lifting.definitions.get(symbol.name), condition.polynomial
    if definition is not None and definition.function is VALUE:
        polynomial = polynomial.substitute({symbol: definition.arguments[0]})
    end, text = float(condition.range.lo.max()), _text(scope.lifting, Polynomial.variable(symbol))
    if condition.polynomial != Polynomial.variable(symbol):
        label = f"{text} <= {_shortest(end, -1)}"
    else:
        label = f"{text} >= {_shortest(end, 1)}"
    return replace(condition, polynomial=polynomial, label=label)


def follows(scope: Scope, wanted: Condition, conditions: Sequence[Condition]) -> bool:
    """Whether a lower bound is a multiple of one of these conditions, with a constant added."""
    for condition in conditions:
        if condition.groups is not None or condition.range.shape:
            continue
        bounds = implied_range(wanted.polynomial, condition.polynomial, condition.range)
        if bounds is None or bounds.lo < wanted.range.lo.max():
            continue
        if wanted.times is None or condition.times is None or np.isin(wanted.times, condition.times).all():
            return True
    return False


def learnt_ranges(scope: Scope, users: Sequence[Condition], inner: Sequence[Condition]) -> list[Condition]:
    """Return as conditions the proved bounds on quantities that `users` need, unless `inner` implies them.

    The bounds are widened by `_SLACK`, in the scope too. The labels show them without the widening.
    """
    unlearnt = copy(scope)
    unlearnt.learned = {}
    own, needs, found = unlearnt.enclosures(), scope.needs(users), []
    for name in [name for name in needs if name in scope.learned]:
        learnt = scope.learned[name]
        with np.errstate(invalid="ignore"):
            room = _SLACK * np.nan_to_num(np.minimum(abs(learnt).lo, learnt.hi - learnt.lo).clip(0.0))
        scope.learned[name] = wide = Interval.between(learnt.lo - room, learnt.hi + room)
        for sign in (1, -1):
            ends = (at(each * sign, needs[name]).lo for each in (learnt, wide, own[name]))
            exact, loose, plain = np.broadcast_arrays(*ends)
            if not (binds := loose > plain).any():
                continue
            times = needs[name]
            if times is not None and binds.shape:
                times, exact, loose = times[binds], exact[binds], loose[binds]
            end = Condition(Polynomial.variable(name) * sign, Interval.between(exact, math.inf), times)
            if not follows(scope, end := at_least(scope, end), inner):
                found.append(replace(end, range=Interval.between(loose, math.inf)))
    return found


def _shortest(end: float, sign: int) -> str:
    """`sign * end` as a short decimal, which may be a little stricter as a bound."""
    near = [end := math.nextafter(end, math.inf) if step else end for step in range(3)]
    return min((repr(sign * each + 0.0).removesuffix(".0") for each in near), key=len)


def _text(lifting: Lifting, polynomial: Polynomial) -> str:
    """Format the polynomial with the user's names in place of auxiliary ones."""
    symbols = polynomial.symbols
    if len(symbols) == 1 and polynomial == Polynomial.variable(symbols[0]):
        definition = lifting.definitions.get(symbols[0].name)
        if definition is not None and definition.function is VALUE:
            return _text(lifting, lifting.shift(definition.arguments[0], symbols[0].lag))
    return format_polynomial(polynomial.substitute(dict(_words(lifting, symbols))))


def _words(lifting: Lifting, symbols: Sequence[Symbol]) -> Iterator[tuple[Symbol, Polynomial]]:
    for symbol in symbols:
        if (definition := lifting.definitions.get(symbol.name)) is None:
            name, _, recorded = symbol.name.partition(":")
            true = f"{name}[t-{symbol.lag}]" if symbol.lag else name
            value = Polynomial.variable(true)
            yield symbol, value + Polynomial.variable(f"noise({true})") if recorded else value
            continue
        parts = [_text(lifting, lifting.shift(each, symbol.lag)) for each in definition.arguments]
        yield symbol, Polynomial.variable(definition.function.text(*parts))
