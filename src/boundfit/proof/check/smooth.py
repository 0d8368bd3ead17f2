"""Elementary functions in ball arithmetic (Johansson, "Arb", 2017).

Arb only ever encloses a value at one rational point. Ranges follow from those by monotonicity, in exact
arithmetic. The balls are so narrow that, rounded to floats, every version of Arb gives the same proof.
"""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

from boundfit.proof.check.exact import (
    EVERYTHING,
    INF,
    ONE,
    ZERO,
    Number,
    Range,
    approximate,
    exact,
    finite,
    flint,
    outward,
    power,
    times,
)

_BITS = 160  # Arb's working precision; large arguments get more
_TINY, _HUGE = exact(5e-324), exact(sys.float_info.max)
_PRECISION = threading.Lock()  # Arb's precision is a global setting


class Smooth(NamedTuple):
    """Three functions that map a range of x to a range that holds f, f' or f'', wherever f is defined."""

    image: Callable[[Range], Range]
    rate: Callable[[Range], Range]
    bend: Callable[[Range], Range]

    def strip(self, x: Range) -> tuple[Number, Range]:
        """A slope s, and a range that holds g = f - s x.

        With the chord's slope, g leaves the values at the ends by at most f'' r^2 / 2, on the side away from
        the sign of f''. If that sign is known, the tangent of g at the middle bounds the same side.
        """
        (a, b), whole = x, self.image(x)
        if a == b or not finite(a, b, *whole) or not finite(*(bend := self.bend(x))):
            return ZERO, outward(*whole)
        middle, radius = (a + b) / 2, (b - a) / 2
        first, value, last = (self.image((at, at)) for at in (a, middle, b))
        slope = exact(approximate((last[0] - first[0]) / (b - a)))
        low = min(first[0] - slope * a, last[0] - slope * b) - max(bend[1], ZERO) * radius * radius / 2
        high = max(first[1] - slope * a, last[1] - slope * b) - min(bend[0], ZERO) * radius * radius / 2
        rate = self.rate((middle, middle))
        tilt = max(rate[1] - slope, slope - rate[0]) * radius
        if bend[0] >= 0:
            low = max(low, value[0] - slope * middle - tilt)
        elif bend[1] <= 0:
            high = min(high, value[1] - slope * middle + tilt)
        if not high - low < whole[1] - whole[0]:
            return ZERO, outward(*whole)
        return slope, outward(low - _TINY, high)  # see `_exp`


@lru_cache(maxsize=2**14)
def _ball(name: str, x: Number) -> Range:
    """The ends of Arb's enclosure of the function, which the caller keeps within the range of floats."""
    with _PRECISION:
        before, flint.ctx.prec = flint.ctx.prec, _BITS + max(x.p.bit_length() - x.q.bit_length(), 0)
        try:
            ball = getattr(flint.arb(x), name)()
        finally:
            flint.ctx.prec = before
    middle, radius = _rational(ball.mid()), _rational(ball.rad())
    return middle - radius, middle + radius


def _rational(point: Any) -> Number:
    mantissa, exponent = point.man_exp()
    return mantissa * (2 * ONE) ** int(exponent)


def _exp(x: Range) -> Range:
    """Enclose exp. For very negative x the range includes 0, since x^p is exp(p log x) and 0^p is 0."""
    low = ZERO if x[0] < -750 else _HUGE if x[0] > 710 else _ball("exp", x[0])[0]
    return low, INF if x[1] > 710 else _TINY if x[1] < -750 else _ball("exp", x[1])[1]


def _log(x: Range) -> Range:
    """Enclose log. At 0 the value is any number low enough that `_exp` of it includes 0."""
    high = -_HUGE if x[1] <= 0 else _ball("log", x[1])[1] if finite(x[1]) else INF
    return _ball("log", x[0])[0] if x[0] > 0 else -INF, high


def _sigmoid(name: str, limit: Number, far: Number) -> Callable[[Range], Range]:
    """Return the range function of an odd, rising function below `limit`.

    It is not evaluated beyond `far`.
    """

    def high(x: Number) -> Number:
        return limit if x > far else min(_ball(name, max(x, -far))[1], limit)

    return lambda x: (-high(-x[0]), high(x[1]))


def _wave(name: str, rate: str, sign: int) -> Callable[[Range], Range]:
    """Return the range function of sin or cos, whose derivative is `sign` times the function named `rate`.

    The derivative changes sign at most once on a piece shorter than pi.
    """

    def image(x: Range) -> Range:
        a, b = x
        if not finite(a, b) or b - a > 6:
            return -ONE, ONE
        if b - a > 3:
            left, right = image((a, (a + b) / 2)), image(((a + b) / 2, b))
            return min(left[0], right[0]), max(left[1], right[1])
        ends = (*_ball(name, a), *_ball(name, b))
        first, last = (times(_ball(rate, at), (sign * ONE,) * 2) for at in x)
        trough, peak = (a < b and u[0] <= 0 <= v[1] for u, v in ((first, last), (last, first)))
        return -ONE if trough else max(min(ends), -ONE), ONE if peak else min(max(ends), ONE)

    return image


def _negative(x: Range) -> Range:
    return -x[1], -x[0]


def _inverse(x: Range) -> Range:
    return (1 / x[1] if finite(x[1]) else ZERO, 1 / x[0]) if x[0] > 0 else EVERYTHING


def _atan_rate(x: Range) -> Range:
    low, high = power(x, 2)
    return _inverse((1 + low, 1 + high))


def _tanh_rate(x: Range) -> Range:
    low, high = power(_tanh(x), 2)
    return 1 - high, 1 - low


_sin, _cos = _wave("sin", "cos", 1), _wave("cos", "sin", -1)
_atan, _tanh = _sigmoid("atan", exact(1.5707963267948968), _HUGE), _sigmoid("tanh", ONE, 400 * ONE)

SMOOTH = {
    "exp": Smooth(_exp, _exp, _exp),
    "log": Smooth(_log, _inverse, lambda x: _negative(_inverse(power(x, 2))) if x[0] > 0 else EVERYTHING),
    "sin": Smooth(_sin, _cos, lambda x: _negative(_sin(x))),
    "cos": Smooth(_cos, lambda x: _negative(_sin(x)), lambda x: _negative(_cos(x))),
    "atan": Smooth(_atan, _atan_rate, lambda x: times((-2 * x[1], -2 * x[0]), power(_atan_rate(x), 2))),
    "tanh": Smooth(_tanh, _tanh_rate, lambda x: times(times(_tanh(x), (-2 * ONE,) * 2), _tanh_rate(x))),
}
