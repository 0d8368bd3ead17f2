"""The transfer functions of a model that is linear in its signals, with constant coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cache

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.spec.continuous import PRIME
from boundfit.estimation.spec.parts import outputs_of, part_giving
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_choice
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Polynomial, Symbol, format_polynomial
from boundfit.expr.syntax import Number, Relation, difference, names_in, replace_names

OPERATOR = Symbol("#operator")  # a delay by one sample, or a derivative
_ZERO = Polynomial.of(0)
Row = Mapping[str, Polynomial]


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


@dataclass(frozen=True, eq=False)
class Rational:
    """As `Transfer`, with coefficients that are polynomials in the parameters and in functions of them."""

    output: str
    denominator: Sequence[Polynomial]
    numerators: Mapping[str, Sequence[Polynomial]]
    delay: Polynomial = _ZERO


def _signals_in(symbols: Iterable[Symbol], lifting: Lifting) -> Iterator[str]:
    """The signals among these symbols, and within the functions that they stand for."""
    for name, _ in symbols:
        if name not in lifting.definitions:
            yield name.removesuffix(PRIME)
        elif name in lifting.signals:
            inner = (symbol for each in lifting.definitions[name].arguments for symbol in each.symbols)
            yield from _signals_in((each for each in inner if each.name in lifting.signals), lifting)


def linear_part(statement: Statement, lifting: Lifting, equation: Relation) -> tuple[Row, set[str]]:
    """Return the polynomial in the delay or derivative operator that multiplies each signal in left - right.

    Offsets and noise terms are left out. So are nonlinear terms: the signals in those are returned too.
    """
    sides = replace_names(difference(*equation.parts), lambda n: Number(Fraction(0)) if n.noise else n)
    written, found = statement.vocabulary.signals(sides), dict[Symbol, Polynomial]()
    nonlinear = set[str]()
    for term, value in lifting.polynomial(sides, equation.span).terms.items():
        if varying := [pair for pair in term if pair[0].name in lifting.signals or pair[0] in written]:
            symbol, power = varying[0]
            if not (len(varying) == power == 1 and symbol in written):
                nonlinear.update(_signals_in((each for each, _ in varying), lifting))
                continue
            rest = Polynomial({tuple(pair for pair in term if pair not in varying): value})
            found[symbol] = rest + found.get(symbol, _ZERO)
    row: dict[str, Polynomial] = {}
    for symbol in (symbol for symbol in written if symbol in found):
        name, power = symbol.name.removesuffix(PRIME), symbol.lag + symbol.name.endswith(PRIME)
        row[name] = found[symbol] * Polynomial.variable(OPERATOR) ** power + row.get(name, _ZERO)
    return row, nonlinear


def _rows(statement: Statement, lifting: Lifting) -> dict[str, Row]:
    """Return the `linear_part` of each equation, keyed by the newest signal on its left side."""
    rows: dict[str, Row] = {}
    for equation in statement.equations:
        row, nonlinear = linear_part(statement, lifting, equation)
        if nonlinear:
            raise equation.span.error(
                "this is not linear in its signals, so the model has no transfer function"
            )
        newest = [n.symbol.name.removesuffix(PRIME) for n in names_in(equation.left) if not n.symbol.lag]
        if not (own := [name for name in newest if name in row and name not in rows]):
            raise equation.span.error(
                "for a transfer function, each equation must give a signal of its own, as in y[t] = ..."
            )
        rows[own[0]] = row
    return rows


def determinant(rows: Sequence[Row], columns: tuple[str, ...]) -> Polynomial:
    @cache
    def minor(left: tuple[str, ...]) -> Polynomial:
        if not left:
            return Polynomial.of(1)
        row = rows[-len(left)]
        parts = (row[c] * minor(left[:k] + left[k + 1 :]) * (-1) ** k for k, c in enumerate(left) if c in row)
        return sum(parts, _ZERO)

    return minor(columns)


def rational(statement: Statement, lifting: Lifting, output: str | None = None) -> Rational:
    """Return the transfer function from each input to the output, by Cramer's rule.

    The default output is the first measured one.
    """
    if (process := statement.process) is not None:
        process, below = process.giving(output), Polynomial.of(1)
        for name in process.lags:
            below *= Polynomial.variable(name) * Polynomial.variable(OPERATOR) + 1
        gain, delay = Polynomial.variable(process.gain), Polynomial.variable(process.delay)
        return _by_powers(statement, process.output, below, {process.input: gain}, delay)
    rows = _rows(statement, lifting)
    measured = [name for name in rows if name not in statement.unmeasured]
    needed = [output := read_choice(output or (measured or list(rows))[0], rows, Place("output"))]
    for name in needed:
        needed += [used for used in rows.get(name, ()) if used not in needed]
    given = tuple(name for name in needed if name in rows)
    if not (inputs := sorted((n for n in needed if n not in rows), key=statement.unmeasured.__contains__)):
        raise InputError("this model has no input, so it has no transfer function")
    matrix = [rows[name] for name in given]
    above = {name: -determinant(matrix, (name, *given[1:])) for name in inputs}
    return _by_powers(statement, output, determinant(matrix, given), above)


def _by_powers(
    statement: Statement, output: str, below: Polynomial, above: Row, delay: Polynomial = _ZERO
) -> Rational:
    terms = [dict(term) for each in (below, *above.values()) for term in each.terms]
    powers = range(1 + max((term.get(OPERATOR, 0) for term in terms), default=0))

    def coefficients(whole: Polynomial) -> list[Polynomial]:
        parts = ({t: v for t, v in whole.terms.items() if dict(t).get(OPERATOR, 0) == k} for k in powers)
        return [Polynomial(part).substitute({OPERATOR: 1}) for part in parts][:: -1 if statement.time else 1]

    return Rational(output, coefficients(below), {n: coefficients(each) for n, each in above.items()}, delay)


def gains(statement: Statement) -> dict[str, str]:
    """The steady-state gain from each input to each recorded output, as an expression.

    Its name is `gain`, then any `_OUTPUT`, and then `_INPUT` if there are several. The first output of
    written equations is not named.
    """
    found: dict[str, str] = {}
    for k, output in enumerate(outputs_of(statement) or [""]):
        label = f"gain_{output}" if k or statement.outputs else "gain"
        try:
            found |= _gains(part_giving(statement, output), output or None, label)
        except InputError:
            if label == "gain" or statement.outputs:  # a further written output need not have a gain
                raise
    return found


def _gains(statement: Statement, output: str | None, label: str) -> dict[str, str]:
    model = rational(statement, Translation(statement).scope.lifting, output)

    def at_rest(coefficients: Sequence[Polynomial]) -> str:
        total = coefficients[-1] if statement.time else sum(coefficients, _ZERO)
        if any(symbol.name not in statement.parameters for symbol in total.symbols):
            raise InputError("the model's coefficients are not polynomials: write the gain out")
        return format_polynomial(total)

    below = at_rest(model.denominator)
    return {
        label if len(model.numerators) == 1 else f"{label}_{name}": f"({at_rest(above)})/({below})"
        for name, above in model.numerators.items()
    }


def values_at(
    polynomials: Sequence[Polynomial], lifting: Lifting, point: Mapping[str, float | Interval]
) -> Interval:
    """Enclosures of some coefficients at these parameters, or on these ranges."""
    ranges = {name: Interval.of(value) for name, value in point.items()}
    return Interval.concatenate([lifting.enclose(each, ranges) for each in polynomials])


def transfer(statement: Statement, point: Mapping[str, float], output: str | None = None) -> Transfer:
    """The transfer functions to one output at these parameters. The default output is that of `rational`."""
    model = rational(statement, lifting := Translation(statement).scope.lifting, output)
    values = [values_at(each, lifting, point) for each in (model.denominator, *model.numerators.values())]
    below, *above = (each.mid for each in values)
    if not below[0] or not all(each.finite.all() for each in values):
        raise InputError(f"at this estimate, the model does not determine {model.output}")
    rows = zip(model.numerators, above, strict=True)
    return Transfer(model.output, below / below[0], {name: row / below[0] + 0.0 for name, row in rows})
