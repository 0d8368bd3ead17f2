"""Multiplies out the tree of a polynomial, within the limits; and bounds it by interval arithmetic."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from itertools import repeat
from operator import add, mul

from boundfit.arith.interval import Interval
from boundfit.expr.functions import QUOTIENT
from boundfit.expr.limits import MAX_BITS, MAX_DEGREE, MAX_EXPONENT, MAX_PRODUCTS, MAX_TERMS
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol
from boundfit.expr.syntax import Call, Name, Node, Number, Power, Span, Sum

Lookup = Callable[[Symbol], Interval]

_LARGEST = 10**MAX_EXPONENT


def _bits(value: Fraction) -> int:
    return max(value.numerator.bit_length(), value.denominator.bit_length())


def _weight(polynomial: Polynomial) -> int:
    """Return the extra work of multiplying by one of its terms, due to many factors or long coefficients."""
    return max((len(term) // 4 + _bits(value) // 200 for term, value in polynomial.terms.items()), default=0)


class Expansion:
    """Multiplies out one expression, and counts the work against `MAX_PRODUCTS`. Errors point at `span`."""

    def __init__(self, span: Span) -> None:
        self.span = span
        self.products = 0

    def expand(self, node: Node) -> Polynomial:
        """Multiply out a tree whose only calls are divisions by constants."""
        polynomial = self._expand(node)
        if any(abs(value) >= _LARGEST for value in polynomial.terms.values()):
            raise self.span.error(f"a coefficient is out of range: the limit is 1e{MAX_EXPONENT}")
        return polynomial

    def _expand(self, node: Node) -> Polynomial:
        if isinstance(node, Number):
            return Polynomial.of(node.value)
        if isinstance(node, Name):
            return Polynomial.variable(node.symbol)
        if isinstance(node, Power):
            return reduce(self._multiply, [self._expand(node.base)] * node.exponent, Polynomial.of(1))
        if isinstance(node, Sum):
            return self._add(node)
        if isinstance(node, Call):
            assert node.function is QUOTIENT, "lift the function first"
            above, below = map(self._expand, node.parts)
            if not below.terms:
                raise node.span.error("division by zero")
            return self._multiply(above, Polynomial.of(1 / below.constant_term))
        return reduce(self._multiply, map(self._expand, node.parts))

    def _multiply(self, left: Polynomial, right: Polynomial) -> Polynomial:
        self._charge(2 + len(left.terms) * len(right.terms) * (1 + _weight(left) + _weight(right)))
        if left.degree + right.degree > MAX_DEGREE:
            raise self.span.error(f"the degree is above {MAX_DEGREE}, which is the limit")
        product = left * right
        self._check_length(len(product.terms))
        for value in product.terms.values():
            self._check_number(value)
        return product

    def _add(self, node: Sum) -> Polynomial:
        total: dict[Monomial, Fraction] = {}
        for part in node.parts:
            for term, value in self._expand(part).terms.items():
                if term in total:
                    self._charge(_bits(total[term]) // 400)
                    value += total[term]
                    self._check_number(value)
                total[term] = value
            self._check_length(len(total))
        return Polynomial(total)

    def _charge(self, products: int) -> None:
        self.products += products
        if self.products > MAX_PRODUCTS:
            cause = f"multiplying this out takes more than {MAX_PRODUCTS:,} products, which is the limit"
            raise self.span.error(cause)

    def _check_length(self, terms: int) -> None:
        if terms > MAX_TERMS:
            raise self.span.error(
                f"multiplied out, this has more than {MAX_TERMS:,} terms, which is the limit"
            )

    def _check_number(self, value: Fraction) -> None:
        if _bits(value) > MAX_BITS:
            raise self.span.error(f"a coefficient takes more than {MAX_BITS:,} bits, which is the limit")

    def constant(self, node: Node) -> Fraction | None:
        """The value of a tree made of numbers and arithmetic alone; otherwise None."""
        return self.expand(node).constant_term if _is_rational(node) else None


def _is_rational(node: Node) -> bool:
    if isinstance(node, Number | Name):
        return isinstance(node, Number)
    if isinstance(node, Power):
        return _is_rational(node.base)
    return (not isinstance(node, Call) or node.function is QUOTIENT) and all(map(_is_rational, node.parts))


def enclose_tree(node: Node, lookup: Lookup) -> Interval:
    """Bounds on a tree without calls, as written: `(x - 1)^2` is seen not to be negative."""
    if isinstance(node, Number):
        return Interval.of(node.value)
    if isinstance(node, Name):
        return lookup(node.symbol)
    if isinstance(node, Power):
        return enclose_tree(node.base, lookup) ** node.exponent
    assert not isinstance(node, Call), "lift the function first"
    parts = map(enclose_tree, node.parts, repeat(lookup))
    return reduce(add if isinstance(node, Sum) else mul, parts)


def enclose_polynomial(polynomial: Polynomial, lookup: Lookup) -> Interval:
    """Bounds on a polynomial, term by term."""
    total = Interval.of(0.0)
    for term, coefficient in polynomial.terms.items():
        total = total + reduce(
            mul, (lookup(symbol) ** power for symbol, power in term), Interval.of(coefficient)
        )
    return total
