"""What the checker knows of each function, in exact arithmetic.

Only a function's name is taken from the solvers' table, `expr.functions`, so a wrong enclosure, graph or
domain there cannot affect a proof. A function without a rule is refused.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from boundfit.expr.polynomial import Polynomial
from boundfit.proof.check.exact import (
    EVERYTHING,
    INF,
    ZERO,
    Number,
    Range,
    Rejected,
    above,
    exact,
    finite,
    times,
)
from boundfit.proof.check.smooth import SMOOTH, Smooth

RANGES = {"=": (ZERO, ZERO), "<=": (-INF, ZERO), ">=": (ZERO, INF)}
"""The range of a polynomial that compares with 0 in this way."""


class Rule(NamedTuple):
    image: Callable[..., Range]
    """Maps the arguments' ranges to a range that holds the function's values wherever it is defined."""
    graph: Callable[..., list[tuple[Polynomial, str]]]
    """Maps the value w and the arguments to polynomials, each with how it compares with 0 when w = f."""
    is_defined: Callable[[Number, Number], bool] | None = None
    """Tells whether f is defined for every last argument between two ends. None if it is always defined."""
    smooth: Smooth | None = None
    """Set for an elementary function, whose `graph` only states its domain. See `system.Curve`."""


def _root_above(number: Number) -> Number:
    root = math.sqrt(above(number))
    while exact(root) ** 2 < number:
        root = math.nextafter(root, math.inf)
    return exact(root)


def _root(x: Range) -> Range:
    return x[0] / _root_above(x[0]) if x[0] > 0 else ZERO, _root_above(max(x[1], ZERO))


def _quotient(numerator: Range, denominator: Range) -> Range:
    low, high = denominator
    if low <= 0 <= high:
        return EVERYTHING
    return times(numerator, (1 / high if finite(high) else ZERO, 1 / low if finite(low) else ZERO))


def _either(w: Polynomial, a: Polynomial, b: Polynomial, side: str) -> list[tuple[Polynomial, str]]:
    return [(w - a, side), (w - b, side), ((w - a) * (w - b), "=")]


RULES = {
    "value": Rule(lambda x: x, lambda w, x: [(w - x, "=")]),
    "quotient": Rule(_quotient, lambda w, a, b: [(w * b - a, "=")], lambda low, high: low > 0 or high < 0),
    "sqrt": Rule(_root, lambda w, x: [(w * w - x, "=")], lambda low, high: low >= 0),
    "abs": Rule(lambda x: (max(x[0], -x[1], ZERO), max(-x[0], x[1])), lambda w, x: _either(w, x, -x, ">=")),
    "min": Rule(lambda *x: tuple(map(min, *x)), lambda w, a, b: _either(w, a, b, "<=")),
    "max": Rule(lambda *x: tuple(map(max, *x)), lambda w, a, b: _either(w, a, b, ">=")),
    **{name: Rule(each.image, lambda w, x: [], smooth=each) for name, each in SMOOTH.items()},
}
RULES["log"] = RULES["base"] = RULES["log"]._replace(
    graph=lambda w, x: [(x, ">=")], is_defined=lambda low, high: low > 0
)


def rule_of(name: str) -> Rule:
    if name not in RULES:
        raise Rejected(f"the checker has no rule for the function {name}")
    return RULES[name]
