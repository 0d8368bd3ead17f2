"""The table of functions: one record says all that the solvers know of a function.

To add one, write its record and list it in `FUNCTIONS`. Certificates need a rule in `proof.check.functions`
as well, which is written independently. No other module tells the functions apart by name.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from fractions import Fraction
from functools import partial
from operator import truediv
from typing import Any, TypeVar

import numpy as np

from boundfit.arith import elementary
from boundfit.arith.compiled import address_of
from boundfit.arith.estimators import Derivatives, Estimators, derivative_range
from boundfit.arith.interval import NOT_NEGATIVE, NOT_POSITIVE, ZERO, Interval, down, up
from boundfit.expr.polynomial import Polynomial

Graph = list[tuple[Polynomial, Interval]]
"""Polynomials, each with the range in which it lies."""
_Value = TypeVar("_Value")


class Defined(Enum):
    """The values of its last argument at which a function is defined."""

    EVERYWHERE = auto()
    NOT_NEGATIVE = auto()
    NOT_ZERO = auto()


@dataclass(frozen=True, eq=False, repr=False)
class Function:
    """A function w = f(x, ...). It has `estimators` or `derivatives`, or else a `formula`."""

    name: str
    enclose: Callable[..., Interval]
    """Maps the arguments' ranges to an interval that holds f wherever it is defined, rounded outward."""
    graph: Callable[..., Graph] | None = None
    """Maps w and the arguments to constraints that hold exactly when w = f, given that w is in `enclose`.

    Contractors work backward from w to the arguments through these constraints. If this is None, f is not
    semialgebraic, and `contractors.graphs` gives it linear constraints on each box.
    """
    estimators: Estimators | None = None
    """For one argument in [lo, hi]: a slope, and bounds with low <= f(x) - slope * x <= high.

    `arith.affine` compiles it with Numba, and charges eight roundings of the largest term. NaN means unknown.
    """
    derivatives: Derivatives | None = None
    """Gives the ranges of f and its first three derivatives, for one argument.

    Estimators follow from them.
    """
    slope: Callable[..., Any] | None = None
    """Writes f' with +, -, * and `apply`, given `apply`, w and x. Taylor series in time are built from it."""
    formula: Callable[..., Any] | None = None
    """Writes f with +, -, * and `apply(g, x)`, where g has no formula.

    It takes `apply`, then the arguments.
    """
    fold: Callable[..., Fraction | None] | None = None
    """Evaluates f at rational numbers, or gives None if the value is not rational.

    It raises ValueError, with the reason, where f has no value.
    """
    arity: int | None = 1
    """The number of arguments. None means two or more, whose order, grouping and repetition do not matter."""
    defined: Defined = Defined.EVERYWHERE
    kinked: bool = False
    """Whether the slope jumps where the one argument is 0."""
    notation: str | None = None
    """How it is written, with {} for each argument, if it is not called by name."""

    def __post_init__(self) -> None:
        if (self.estimators is None and self.derivatives is None) == (self.formula is None):
            raise TypeError(f"the function {self.name} needs either estimators or a formula")

    @property
    def addresses(self) -> tuple[int, int]:
        """The addresses of the compiled estimators and derivatives, with 0 for whichever is missing."""
        first, second = (address_of(each) if each else 0 for each in (self.estimators, self.derivatives))
        return first, second

    def __repr__(self) -> str:
        return self.name

    def __reduce__(self) -> tuple[Any, ...]:
        return function_named, (self.name,)  # a copy is the table's own record

    def expand(self, apply: Callable[[Function, _Value], _Value], *arguments: _Value) -> _Value:
        """Evaluate f in any arithmetic that has +, - and *, and can `apply` a function without a formula."""
        return apply(self, *arguments) if self.formula is None else self.formula(apply, *arguments)

    def text(self, *arguments: str) -> str:
        return self.notation.format(*arguments) if self.notation else f"{self.name}({', '.join(arguments)})"


def _abs_estimators(lo: float, hi: float) -> tuple[float, float, float]:
    """The chord, and its parallel through 0."""
    slope = 1.0 if lo >= 0 else -1.0 if hi <= 0 else min(max((hi + lo) / (hi - lo), -1.0), 1.0)
    return slope, 0.0, max(abs(lo) - slope * lo, abs(hi) - slope * hi)


def _ramp_estimators(lo: float, hi: float) -> tuple[float, float, float]:
    slope = 1.0 if lo >= 0 else 0.0 if hi <= 0 else min(hi / (hi - lo), 1.0)
    return slope, 0.0, max(max(lo, 0.0) - slope * lo, max(hi, 0.0) - slope * hi)


def _ramp_range(lo: float, hi: float, order: int) -> tuple[float, float]:
    if order == 1:  # the slopes of all chords
        return 1.0 * (lo > 0), 1.0 * (hi >= 0)
    return (-math.inf, math.inf) if order else (max(lo, 0.0), max(hi, 0.0))


def _reciprocal_estimators(lo: float, hi: float) -> tuple[float, float, float]:
    """The tangent at the end far from 0, and its parallel through the near end: no range is overstated."""
    if lo <= 0 <= hi:
        return math.nan, math.nan, math.nan
    near, far = min(abs(lo), abs(hi)), max(abs(lo), abs(hi))
    slope, low, high = 0.0, 1 / far, 1 / near
    if near > 1e-150 and far < 1e150:  # otherwise the slope would overflow or underflow
        slope, low, high = -low * low, 2 * low, high + near / far / far
    return (slope, low, high) if lo > 0 else (slope, -high, -low)


def _sqrt_estimators(lo: float, hi: float) -> tuple[float, float, float]:
    """The tangent at `hi` and its parallel through `lo`, or constants if closer. Below 0 the root is 0."""
    if lo <= -2 * hi:
        return 0.0, 0.0, math.sqrt(max(hi, 0.0))
    slope, least = 0.5 / math.sqrt(hi), max(lo, 0.0)
    return slope, math.sqrt(least) - slope * least, max(0.5 * math.sqrt(hi), -slope * lo)


def _enclose_sqrt(x: Interval) -> Interval:
    """IEEE 754 rounds a root correctly, so one step outward encloses it. Those of 0 and 1 are exact."""
    lo, hi = np.sqrt(np.maximum(x.lo, 0.0)), np.sqrt(np.maximum(x.hi, 0.0))
    return Interval(
        np.where((lo == 0) | (x.lo == 1), lo, down(lo)), np.where((hi == 0) | (x.hi == 1), hi, up(hi))
    )


def _rational_sqrt(number: Fraction) -> Fraction | None:
    if number < 0:
        raise ValueError("the square root of a negative number")
    root = Fraction(math.isqrt(number.numerator), math.isqrt(number.denominator))
    return root if root * root == number else None


def _one_of(w: Polynomial, a: Polynomial, b: Polynomial, side: Interval) -> Graph:
    """Return the constraints that w equals a or b, and that w - a and w - b both lie in `side`."""
    return [(w - a, side), (w - b, side), ((w - a) * (w - b), ZERO)]


VALUE = Function(  # the identity, which gives a compound argument a name
    "value",
    enclose=lambda x: x,
    graph=lambda w, x: [(w - x, ZERO)],
    formula=lambda apply, x: x,
    notation="({})",
)
RECIPROCAL = Function(
    "reciprocal",
    enclose=lambda x: Interval.of(1.0) / x,
    graph=lambda w, x: [(w * x - 1, ZERO)],
    estimators=_reciprocal_estimators,
    derivatives=elementary.reciprocal_range,
    slope=lambda apply, w, x: -(w * w),
    defined=Defined.NOT_ZERO,
    notation="(1/({}))",
)
QUOTIENT = Function(
    "quotient",
    enclose=truediv,
    graph=lambda w, a, b: [(w * b - a, ZERO)],
    formula=lambda apply, a, b: a * apply(RECIPROCAL, b),
    arity=2,
    defined=Defined.NOT_ZERO,
    notation="(({})/({}))",
)
ABS = Function(
    "abs",
    enclose=abs,
    graph=lambda w, x: _one_of(w, x, -x, NOT_NEGATIVE),
    estimators=_abs_estimators,
    fold=abs,
    kinked=True,
)
SQRT = Function(
    "sqrt",
    enclose=_enclose_sqrt,
    graph=lambda w, x: [(w * w - x, ZERO)],
    estimators=_sqrt_estimators,
    derivatives=elementary.sqrt_range,
    slope=lambda apply, w, x: apply(RECIPROCAL, w) * Fraction(1, 2),
    fold=_rational_sqrt,
    defined=Defined.NOT_NEGATIVE,
)
MIN = Function(
    "min",
    enclose=lambda a, b: Interval.between(np.minimum(a.lo, b.lo), np.minimum(a.hi, b.hi)),
    graph=lambda w, a, b: _one_of(w, a, b, NOT_POSITIVE),
    formula=lambda apply, a, b: (a + b - apply(ABS, a - b)) * 0.5,
    fold=min,
    arity=None,
)
MAX = Function(
    "max",
    enclose=lambda a, b: Interval.between(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi)),
    graph=lambda w, a, b: _one_of(w, a, b, NOT_NEGATIVE),
    formula=lambda apply, a, b: (a + b + apply(ABS, a - b)) * 0.5,
    fold=max,
    arity=None,
)


def _smooth(
    name: str, derivatives: Derivatives, slope: Callable[..., Any] | None, **further: Any
) -> Function:
    return Function(
        name, partial(derivative_range, derivatives), derivatives=derivatives, slope=slope, **further
    )


EXP = _smooth("exp", elementary.exp_range, lambda apply, w, x: w)
LOG = _smooth(
    "log", elementary.log_range, lambda apply, w, x: apply(RECIPROCAL, x), defined=Defined.NOT_NEGATIVE
)
LOG_OF_BASE = _smooth(  # x^p is exp(p log x), which must hold at a base of 0 too
    "base",
    elementary.log_of_base_range,
    lambda apply, w, x: apply(RECIPROCAL, x),
    defined=Defined.NOT_NEGATIVE,
    notation="log({})",
)
SIN = _smooth("sin", elementary.sin_range, lambda apply, w, x: apply(COS, x))
COS: Function = _smooth("cos", elementary.cos_range, lambda apply, w, x: -apply(SIN, x))
ATAN = _smooth("atan", elementary.atan_range, lambda apply, w, x: apply(RECIPROCAL, x * x + 1))
TANH = _smooth("tanh", elementary.tanh_range, lambda apply, w, x: -(w * w) + 1)
MEAN_DECAY = _smooth("mean decay", elementary.mean_decay_range, None, notation="((1 - exp(-{0}))/{0})")
RAMP = Function(  # as max(x, 0), but exactly 0 below 0, even if an infinite rate multiplies it
    "ramp",
    partial(derivative_range, _ramp_range),
    estimators=_ramp_estimators,
    derivatives=_ramp_range,
    notation="max({}, 0)",
)

FUNCTIONS = {
    each.name: each
    for each in (
        VALUE,
        RECIPROCAL,
        QUOTIENT,
        ABS,
        SQRT,
        MIN,
        MAX,
        EXP,
        LOG,
        LOG_OF_BASE,
        SIN,
        COS,
        ATAN,
        TANH,
        MEAN_DECAY,
        RAMP,
    )
}


def function_named(name: str) -> Function:
    if name not in FUNCTIONS:
        raise LookupError(f"the table of functions has no '{name}'")
    return FUNCTIONS[name]


def called_by_name() -> list[str]:
    """The functions that an expression can name."""
    return [name for name, function in FUNCTIONS.items() if function.notation is None]
