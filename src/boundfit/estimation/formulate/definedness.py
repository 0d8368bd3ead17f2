"""The conditions under which the inner program of a min-max problem says what its expressions mean.

A root needs an argument that is not negative, and a function value may have a range that was proved for the
allowed decisions only. Where either fails the program has lost moves, and its worst case is too small.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.scope import Condition, Scope, at, implied_range
from boundfit.expr.functions import VALUE
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Polynomial, Symbol, format_polynomial

_SLACK = 1e-6  # of a learnt range, so that a decision which is feasible to a tolerance lies strictly inside


def at_least(scope: Scope, condition: Condition) -> Condition:
    """A lower bound on one quantity, with a compound argument multiplied out and its text as the label."""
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
    """The ends that the scope has learnt for what `users` need, less those that `inner` states.

    The scope's ranges are widened a little, and so are the conditions, but not their labels.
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
    """The polynomial in the user's words."""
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
