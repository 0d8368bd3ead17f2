"""The transfer functions of a model that is one linear difference equation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.estimation.formulate.scope import Scope
from boundfit.estimation.formulate.translation import Translation
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.polynomial import Polynomial, Symbol, format_polynomial
from boundfit.expr.syntax import difference


@dataclass(frozen=True, eq=False)
class Transfer:
    """Polynomials in falling powers of z or s, all of one length. The denominator starts with 1."""

    output: str
    denominator: Floats
    numerators: Mapping[str, Floats]  # by input

    def state_space(self) -> tuple[Floats, Floats, Floats, Floats]:
        """A, B, C and D of the observer canonical form, with at least one state."""
        order = max(len(self.denominator) - 1, 1)
        a, *b = (
            np.pad(each, (0, order + 1 - len(each))) for each in (self.denominator, *self.numerators.values())
        )
        inputs = np.column_stack(b)
        transition = np.eye(order, k=1)
        transition[:, 0] -= a[1:]
        return transition, inputs[1:] - np.outer(a[1:], inputs[0]), np.eye(1, order), inputs[:1]


def _coefficients(statement: Statement, scope: Scope) -> tuple[str, dict[Symbol, Polynomial]]:
    """The output, and each signal's coefficient in left side less right side. An offset is left out."""
    equation, signals = statement.equations[0], statement.vocabulary.signals
    polynomial = scope.lifting.polynomial(difference(*equation.parts), equation.span)
    found: dict[Symbol, Polynomial] = {}
    linear = len(statement.equations) == 1 and statement.time is None
    for term, value in polynomial.terms.items():
        if varying := [pair for pair in term if pair[0].name in scope.lifting.signals]:
            symbol, power = varying[0]
            linear &= len(varying) == power == 1 and symbol in signals(*equation.parts)
            rest = Polynomial({tuple(pair for pair in term if pair not in varying): value})
            found[symbol] = rest + found.get(symbol, Fraction(0))
    newest = [symbol.name for symbol in signals(equation.left) if not symbol.lag and symbol in found]
    if not linear or not newest:
        raise InputError("only a model that is one linear difference equation has a transfer function")
    if all(name == newest[0] for name, _ in found):
        raise InputError("this model has no input, so it has no transfer function")
    return newest[0], {symbol: found[symbol] for symbol in signals(*equation.parts) if symbol in found}


def gains(statement: Statement) -> dict[str, str]:
    """The steady-state gain from each input as an expression, under the name `gain` or `gain_INPUT`."""
    output, coefficients = _coefficients(statement, Translation(statement).scope)
    sums: dict[str, Polynomial] = {}
    for (name, _), coefficient in coefficients.items():
        if any(symbol.name not in statement.parameters for symbol in coefficient.symbols):
            raise InputError("the model's coefficients are not polynomials: write the gain out")
        sums[name] = coefficient + sums.get(name, Fraction(0))
    below = format_polynomial(sums.pop(output))
    return {
        "gain" if len(sums) == 1 else f"gain_{name}": f"({format_polynomial(-above)})/({below})"
        for name, above in sums.items()
    }


def transfer(statement: Statement, point: Mapping[str, float]) -> Transfer:
    """The transfer functions at these parameters."""
    scope = Translation(statement).scope
    output, coefficients = _coefficients(statement, scope)
    scope.shared.update({name: Interval.of(value) for name, value in point.items()})
    values, length = scope.enclosures(), 1 + max(symbol.lag for symbol in coefficients)
    rows = {name: np.zeros(length) for name, _ in coefficients}
    for (name, lag), coefficient in coefficients.items():
        value = enclose_polynomial(coefficient, lambda symbol: values[symbol.name])
        rows[name][lag] = value.mid if value.finite else np.nan
    below = rows.pop(output)
    if not below[0] or not np.isfinite([below, *rows.values()]).all():
        raise InputError(f"at this estimate, the equation does not determine {output}[t]")
    return Transfer(output, below / below[0], {name: -row / below[0] + 0.0 for name, row in rows.items()})
