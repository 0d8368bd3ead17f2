"""Solves one equation for the present value of a signal.

Where the signal occurs once, inside functions that can be inverted, the solution is a formula. Otherwise it
is a `Root`, which `contractors.roots` encloses at each row.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from fractions import Fraction
from graphlib import TopologicalSorter

import numpy as np

from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.estimation.formulate.tape.steps import ROOT_SUFFIX, TRIAL, UNDONE, Assignment, Root
from boundfit.estimation.spec.noise import Quantiser
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.expansion import Expansion
from boundfit.expr.functions import ABS, EXP, LOG, LOG_OF_BASE, RAMP, RECIPROCAL, SQRT, TANH, VALUE, Function
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol
from boundfit.expr.syntax import Name, Relation, Stable

_Apply = Callable[[Function, Polynomial], Polynomial]
_INVERSES: dict[Function, Callable[[_Apply, Polynomial], Polynomial]] = {
    VALUE: lambda apply, w: w,
    RECIPROCAL: lambda apply, w: apply(RECIPROCAL, w),
    EXP: lambda apply, w: apply(LOG, w),
    LOG: lambda apply, w: apply(EXP, w),
    LOG_OF_BASE: lambda apply, w: apply(EXP, w),
    SQRT: lambda apply, w: w * apply(SQRT, w) * apply(SQRT, w),  # w^2, but undefined for w < 0
    TANH: lambda apply, w: (apply(LOG, 1 + w) - apply(LOG, 1 - w)) * Fraction(1, 2),
}
"""For w = f(x), a formula for x that is defined only for the values w that f takes."""
# Scales a term that is exactly 0, so that the width of its enclosure is lost in the rounding of the others.
_NEGLIGIBLE = Fraction(1, 2**500)


def solve_for(
    statement: Statement,
    name: str,
    equations: Mapping[str, tuple[Polynomial, Relation]],
    steps: Mapping[str, Assignment],
    *,
    on_record: bool,
) -> dict[str, Assignment]:
    """The steps that give the signal from its equation.

    `equations` has, for each signal, a polynomial that must be 0 and the equation as written. `steps` give
    the functions, and the signals that were solved for earlier. `on_record` means on the problem's own data,
    where the recorded values choose among several solutions.
    """
    residual, equation = equations[name]
    inner = _dependent_steps(name, residual, steps)
    for other in (other for other in equations if other in inner and on_record):
        if not _rows(statement, equation) <= _rows(statement, equations[other][1]):
            raise equation.span.error(
                f"the model cannot be simulated: this gives '{name}' only together with the equation for "
                f"'{other}', which lacks a lag or an input at some of its rows"
            )
    if (formula := _closed_form(name, residual, inner, on_record)) is not None:
        return formula
    if any(isinstance(step, Root) for step in inner.values()):
        raise equation.span.error(
            f"the model cannot predict: this and another implicit equation give '{name}' only together"
        )
    for function in (step.function for step in inner.values()):
        if function not in (VALUE, ABS) and function.derivatives is None:
            raise equation.span.error(f"to predict, '{name}' cannot be solved for inside {function.name}")
    allowed = _declared_range(statement, name)
    degree = max(dict(term).get(Symbol(name), 0) for term in residual.terms)
    if not (on_record or inner or degree % 2 or allowed.lo > -np.inf or allowed.hi < np.inf):
        raise equation.span.error(
            f"this equation has an even degree in '{name}', so it may have several solutions. To predict, "
            f"choose one with a constraint such as {name} >= 0, or write the equation as {name} = ..."
        )
    return _root(name, residual, inner, allowed, _typical_value(statement, name))


def linear_parts(polynomial: Polynomial, symbol: Symbol) -> tuple[Polynomial, Polynomial] | None:
    """The factor and the rest, if the polynomial is factor * symbol + rest with a factor that is not 0."""
    rest = polynomial.substitute({symbol: 0})
    factor = polynomial.substitute({symbol: 1}) - rest
    is_linear = factor.terms and factor * Polynomial.variable(symbol) + rest == polynomial
    return (factor, rest) if is_linear else None


def _dependent_steps(
    name: str, residual: Polynomial, steps: Mapping[str, Assignment]
) -> dict[str, Assignment]:
    """The steps through which the residual depends on the signal's present value, each after its own."""
    uses, waiting = dict[str, list[str]](), [s.name for s in residual.symbols if not s.lag]
    while waiting:
        if (label := waiting.pop()) in steps and label not in uses:
            uses[label] = [s.name for s in steps[label].argument.symbols if not s.lag]
            waiting += uses[label]
    found = dict[str, Assignment]()
    for label in TopologicalSorter(uses).static_order():
        if any(used == name or used in found for used in uses.get(label, ())):
            found[label] = steps[label]
    return found


def _closed_form(
    name: str, residual: Polynomial, inner: Mapping[str, Assignment], on_record: bool
) -> dict[str, Assignment] | None:
    """Undo the operations around the signal, from the outside in. None if one of them cannot be undone."""
    steps, unknowns = dict[str, Assignment](), {Symbol(each) for each in (name, *inner)}

    def apply(function: Function, argument: Polynomial) -> Polynomial:
        steps[label := f"{name}{UNDONE if inner else ':inverse'}{len(steps)}"] = Assignment(
            function, argument
        )
        return Polynomial.variable(label)

    while True:
        if len(unknowns.intersection(residual.symbols)) > 1:
            residual = _divided_out(residual, inner, unknowns)
        symbol, *others = unknowns.intersection(residual.symbols) or [Symbol(name)]
        if others or (parts := linear_parts(residual, symbol)) is None:
            return None
        factor, rest = parts
        value = -rest * (apply(RECIPROCAL, factor) if factor.symbols else 1 / factor.constant_term)
        if factor.symbols and (on_record or inner):
            # Anything solves 0 * x = 0, but in intervals 0 * inf is 0. This term is exactly 0 for any other
            # factor, and its enclosure is the whole line where the factor may be 0.
            value += _NEGLIGIBLE * (Polynomial.variable(list(steps)[-1]) + apply(RECIPROCAL, -factor))
        if symbol.name == name:
            return steps | {name: Assignment(VALUE, value)}
        if isinstance(step := inner[symbol.name], Root) or step.function not in _INVERSES:
            return None
        residual = step.argument - _INVERSES[step.function](apply, value)


def _divided_out(residual: Polynomial, inner: Mapping[str, Assignment], unknowns: set[Symbol]) -> Polynomial:
    """The residual without its named sums, and with y / (k y + d) as (1 - d / (k y + d)) / k for a number k.

    That leaves a single y in a quotient such as y / (1 - y).
    """

    def inlined(polynomial: Polynomial) -> Polynomial:
        for label, step in reversed(list(inner.items())):
            if step.function is VALUE and not isinstance(step, Root):
                polynomial = polynomial.substitute({Symbol(label): step.argument})
        return polynomial

    residual = inlined(residual)
    for label in (label for label, step in inner.items() if step.function is RECIPROCAL):
        below, reciprocal = inlined(inner[label].argument), Polynomial.variable(label)
        symbol, *others = unknowns.intersection(below.symbols) or [Symbol(label)]
        parts, line = linear_parts(residual, symbol), linear_parts(below, symbol)
        if others or parts is None or line is None or line[0].symbols:
            continue
        if (scale := linear_parts(parts[0], Symbol(label))) is not None and not scale[1].terms:
            return parts[1] + scale[0] * (1 - line[1] * reciprocal) * (1 / line[0].constant_term)
    return residual


def _root(
    name: str, residual: Polynomial, inner: Mapping[str, Assignment], allowed: Interval, start: float
) -> dict[str, Assignment]:
    """A `Root`, after a step for each coefficient of its equation, which is computed once for each row."""
    local = {Symbol(name): Polynomial.variable(TRIAL)}
    inputs, equation = dict[Polynomial, int](), dict[str, Assignment]()

    def apply(function: Function, argument: Polynomial) -> Polynomial:
        if function is ABS:  # a ramp has bounds on its slope
            return apply(RAMP, argument) + apply(RAMP, -argument)
        equation[label := f"{TRIAL}{len(equation)}"] = Assignment(function, argument)
        return Polynomial.variable(label)

    def localised(polynomial: Polynomial) -> Polynomial:
        groups, total = defaultdict[Monomial, dict[Monomial, Fraction]](dict), Polynomial.of(0)
        for term, value in polynomial.terms.items():
            unknown = tuple(pair for pair in term if pair[0] in local)
            groups[unknown][tuple(pair for pair in term if pair[0] not in local)] = value
        for unknown, terms in groups.items():
            if (coefficient := Polynomial(terms)).symbols:
                coefficient = Polynomial.variable(str(inputs.setdefault(coefficient, len(inputs))))
            total += coefficient * Polynomial({unknown: Fraction(1)}).substitute(local)
        return total

    for label, step in inner.items():
        local[Symbol(label)] = apply(step.function, localised(step.argument))
    apply(VALUE, localised(residual))
    steps = {f"{name}:coefficient{k}": Assignment(VALUE, each) for each, k in inputs.items()}
    root = Root(VALUE, Polynomial.of(0), equation=equation, range=allowed, start=start)
    return steps | {
        name + ROOT_SUFFIX: root.with_inputs(list(steps)),
        name: Assignment(VALUE, Polynomial.variable(name + ROOT_SUFFIX)),
    }


def _rows(statement: Statement, equation: Relation) -> set[int]:
    """The rows of the record at which the equation holds."""
    return {row for _, rows in statement.instances(equation) for row in rows.tolist()}


def _declared_range(statement: Statement, name: str) -> Interval:
    """The signal's range if it is unmeasured, cut by constraints that compare it with a number."""
    allowed = statement.unmeasured.get(name, EVERYTHING)
    for item in statement.constraints:
        allowed = allowed.intersect(EVERYTHING if (limit := limit_on(item, name)) is None else limit)
    return allowed


def limit_on(item: Relation | Stable, name: str) -> Interval | None:
    """The signal's range under this constraint, if that only compares it with a number."""
    if not isinstance(item, Relation) or item.operator == "=":
        return None
    for signal, other, upper in ((item.left, item.right, "<="), (item.right, item.left, ">=")):
        is_signal = isinstance(signal, Name) and signal.symbol == Symbol(name) and not signal.noise
        if is_signal and (number := Expansion(item.span).constant(other)) is not None:
            limit = Interval.of(number)
            return Interval.between(*((-np.inf, limit.hi) if item.operator == upper else (limit.lo, np.inf)))
    return None


def _typical_value(statement: Statement, name: str) -> float:
    """The median of the signal's record, or 0 if it has none in its own units."""
    values = statement.record.columns.get(name, np.zeros(0))
    values = values[np.isfinite(values)]
    return (
        float(np.median(values))
        if len(values) and not isinstance(statement.noise.get(name), Quantiser)
        else 0.0
    )
