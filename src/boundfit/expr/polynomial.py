"""Polynomials in named symbols, with exact rational coefficients."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from typing import NamedTuple


class Symbol(NamedTuple):
    """A name, and for a signal how many samples back it is taken."""

    name: str
    lag: int = 0


Monomial = tuple[tuple[Symbol, int], ...]
"""Symbols with their positive powers, sorted by symbol."""


def _multiply(left: Monomial, right: Monomial) -> Monomial:
    powers = dict(left)
    for symbol, power in right:
        powers[symbol] = powers.get(symbol, 0) + power
    return tuple(sorted(powers.items()))


class Polynomial:
    """An immutable sum of monomials. Floats are taken at their exact binary value.

    >>> x = Polynomial.variable("x")
    >>> ((x + 1) ** 2 - x * x).substitute({Symbol("x"): 2}).constant_term
    Fraction(5, 1)
    """

    __slots__ = ("terms",)

    def __init__(self, terms: Mapping[Monomial, Fraction]) -> None:
        self.terms: Mapping[Monomial, Fraction] = {key: value for key, value in terms.items() if value}

    @staticmethod
    def of(value: Operand) -> Polynomial:
        return value if isinstance(value, Polynomial) else Polynomial({(): Fraction(value)})

    @staticmethod
    def variable(symbol: Symbol | str) -> Polynomial:
        return Polynomial({((Symbol(symbol) if isinstance(symbol, str) else symbol, 1),): Fraction(1)})

    @property
    def symbols(self) -> list[Symbol]:
        """The symbols that occur, sorted."""
        return sorted({symbol for monomial in self.terms for symbol, _ in monomial})

    @property
    def degree(self) -> int:
        return max((sum(power for _, power in monomial) for monomial in self.terms), default=0)

    @property
    def constant_term(self) -> Fraction:
        return self.terms.get((), Fraction(0))

    def substitute(self, values: Mapping[Symbol, Operand]) -> Polynomial:
        """Replace symbols, all at once, by numbers or polynomials."""
        total: dict[Monomial, Fraction] = {}
        for monomial, coefficient in self.terms.items():
            term = Polynomial({tuple(pair for pair in monomial if pair[0] not in values): coefficient})
            for symbol, power in monomial:
                if symbol in values:
                    term = term * Polynomial.of(values[symbol]) ** power
            for key, value in term.terms.items():
                total[key] = total.get(key, 0) + value
        return Polynomial(total)

    def __add__(self, other: Operand) -> Polynomial:
        total = dict(self.terms)
        for key, value in Polynomial.of(other).terms.items():
            total[key] = total.get(key, 0) + value
        return Polynomial(total)

    __radd__ = __add__

    def __neg__(self) -> Polynomial:
        return Polynomial({key: -value for key, value in self.terms.items()})

    def __sub__(self, other: Operand) -> Polynomial:
        return self + -Polynomial.of(other)

    def __rsub__(self, other: Operand) -> Polynomial:
        return -self + other

    def __mul__(self, other: Operand) -> Polynomial:
        total: dict[Monomial, Fraction] = {}
        for right, b in Polynomial.of(other).terms.items():
            for left, a in self.terms.items():
                key = _multiply(left, right)
                total[key] = total.get(key, 0) + a * b
        return Polynomial(total)

    __rmul__ = __mul__

    def __pow__(self, power: int) -> Polynomial:
        result = Polynomial.of(1)
        for _ in range(power):
            result = result * self
        return result

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Polynomial) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(frozenset(self.terms.items()))

    def __repr__(self) -> str:
        return f"Polynomial({self.terms!r})"


Operand = Polynomial | Fraction | float


_GROUP = 200  # terms between parentheses: Python's compiler overflows on sums of thousands of terms


def format_number(value: Fraction) -> str:
    """The exact value, as a decimal or as a quotient of integers, whichever is shorter.

    >>> [format_number(Fraction(1, d)) for d in (1, 10, 3)]
    ['1', '0.1', '1/3']
    """
    if value.denominator == 1:
        return str(value.numerator)
    quotient = f"{value.numerator}/{value.denominator}"
    for places in range(1, len(quotient) + 2):
        if 10**places % value.denominator == 0:
            digits = str(abs(value.numerator) * 10**places // value.denominator).rjust(places + 1, "0")
            return f"{'-' if value < 0 else ''}{digits[:-places]}.{digits[-places:]}"
    return quotient


def _format_term(term: Monomial, size: Fraction, signals: frozenset[str]) -> str:
    factors = [] if size == 1 and term else [format_number(size)]
    for symbol, power in term:
        factors.append(_format_symbol(symbol, signals) + (f"^{power}" if power > 1 else ""))
    return "*".join(factors)


def _format_symbol(symbol: Symbol, signals: frozenset[str]) -> str:
    if symbol.lag:
        return f"{symbol.name}[t{-symbol.lag:+d}]"
    return f"{symbol.name}[t]" if symbol.name in signals else symbol.name


def format_polynomial(polynomial: Polynomial) -> str:
    """Text that parses to exactly this polynomial, by rising degree. With `**` for `^` it is Python.

    >>> x = Polynomial.variable("x")
    >>> format_polynomial((x - 0.5) ** 2 * Fraction(1, 3))
    '1/12 - 1/3*x + 1/3*x^2'
    """
    signals = frozenset(symbol.name for symbol in polynomial.symbols if symbol.lag)
    terms = sorted(polynomial.terms, key=lambda term: (sum(p for _, p in term), [(s, -p) for s, p in term]))
    groups = []
    for start in range(0, len(terms), _GROUP):
        text = ""
        for term in terms[start : start + _GROUP]:
            value = polynomial.terms[term]
            text += (" - " if value < 0 else " + ") + _format_term(term, abs(value), signals)
        groups.append(text[3:] if text.startswith(" + ") else "-" + text[3:])
    return " + ".join(f"({group})" for group in groups) if len(groups) > 1 else "".join(groups) or "0"
