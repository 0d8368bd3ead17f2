"""Prints polynomials in the syntax of problem files, without rounding."""

from __future__ import annotations

from fractions import Fraction

from boundfit.algebra.polynomial import Monomial, Polynomial, Symbol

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
