"""Enclosures of elementary functions and of their first three derivatives, for use inside kernels.

A platform's `exp` promises nothing, so each value here is a series in +, -, *, / and sqrt alone, after an
exact reduction of its argument (Cody and Waite, 1980). Each routine states a bound on the series' tail and on
its roundings, and widens by more than their sum.

`exp_range(lo, hi, order)` and its like return two numbers between which that derivative lies on [lo, hi],
wherever the function is defined. An end may be infinite.
"""

import math

import numpy as np

from boundfit.arith.compiled import leaf
from boundfit.arith.interval import EPSILON
from boundfit.arith.rounding import TINY, above, below, multiply, power

Range = tuple[float, float]

# The leading parts have 32 or 33 bits, so their products with a whole number below 2^20 are exact.
_LN2, _LN2_REST = 0.6931471803691238, 1.9082149292705877e-10
# pi/2, a quarter turn, in three parts.
_QUARTER, _QUARTER_REST, _QUARTER_LAST = 1.5707963267341256, 6.077100506303966e-11, 2.0222662487959506e-21
LOG_OF_ZERO = -1e30
"""Stands for the logarithm of a base of 0, so that exp(p log x) encloses 0^p for any p from 1e-27 on."""


@leaf
def _widened(value: float, roundings: float) -> Range:
    slack = roundings * EPSILON * abs(value) + (TINY if value != 0 else 0.0)
    return value - slack, value + slack


@leaf
def _expm1_series(r: float) -> float:
    """Return expm1(r) for |r| <= 0.51. The tail is below 1e-19 of the value, the roundings below 3 eps."""
    total = 1.0
    for k in range(16, 1, -1):
        total = 1.0 + total * r * (1.0 / k)
    return total * r


@leaf
def _exp(x: float) -> Range:
    """Enclose exp x as 2^k (1 + expm1(r)). The error in r is below eps / 2, and in the value below 4 eps."""
    if not -660 < x < 709:
        return (1e307, np.inf) if x > 0 else (0.0, 1e-286 if x < 0 else np.inf)
    k = math.floor(x / _LN2 + 0.5)
    value = math.ldexp(1.0 + _expm1_series((x - k * _LN2) - k * _LN2_REST), k)
    return _widened(value, 6.0 if x != 0 else 0.0)


@leaf
def _log(x: float) -> Range:
    """Enclose log x as e log 2 + 2 atanh(s), where |s| <= 0.172.

    The series' tail is below 1e-19. Its roundings are 3 eps, which the final sum at most triples.
    """
    if not 0 < x < np.inf:
        return (709.0, np.inf) if x > 0 else (-np.inf, -744.0)
    m, e = math.frexp(x)
    if m < 0.7071:
        m, e = 2 * m, e - 1
    s, total = (m - 1) / (m + 1), 0.0
    for k in range(12, -1, -1):
        total = 1.0 / (2 * k + 1) + total * (s * s)
    return _widened(e * _LN2 + (2 * s * total + e * _LN2_REST), 12.0)


@leaf
def _sine(x: float, turns: int) -> Range:
    """sin(x + turns pi/2), by a series in |r| <= 0.79 whose tail is below 1e-19 and roundings below 3 eps.

    For k quarter turns the error in r is below eps |r| + 1e-30 |k|, and from 2^20 turns on below 2 eps |x|.
    """
    if not abs(x) < 1e15:
        return -1.0, 1.0
    k = math.floor(x / (_QUARTER + _QUARTER_REST) + 0.5)
    r = ((x - k * _QUARTER) - k * _QUARTER_REST) - k * _QUARTER_LAST
    odd, total = (k + turns) % 2, 1.0
    for n in range(22 - odd, 1 - odd, -2):
        total = 1.0 - total * (r * r) / (n * (n + 1))
    value = (total if odd else total * r) * (1.0 if (k + turns) % 4 < 2 else -1.0)
    slack = 6 * EPSILON * (abs(value) + abs(r)) + (1e-30 * abs(k) if abs(k) < 2**20 else 4 * EPSILON * abs(x))
    slack = slack + TINY if x != 0 else 0.0
    return max(value - slack, -1.0), min(value + slack, 1.0)


@leaf
def _atan(x: float) -> Range:
    """Enclose atan x, by a series in |x| or its reciprocal after halving the angle twice.

    The series' argument is then at most 0.2. Its tail is below 1e-19, and the roundings below 8 eps.
    """
    t, total = abs(x) if abs(x) <= 1 else 1 / abs(x), 0.0
    for _ in range(2):
        t = t / (1 + math.sqrt(1 + t * t))
    for k in range(13, -1, -1):
        total = 1.0 / (2 * k + 1) - total * (t * t)
    value = 4 * t * total if abs(x) <= 1 else (_QUARTER - 4 * t * total) + _QUARTER_REST
    low, high = _widened(value if x > 0 else -value, 16.0)
    return (low - TINY, high + TINY) if x != 0 else (0.0, 0.0)


@leaf
def _tanh(x: float) -> Range:
    """Enclose tanh x by e / (e + 2) with e = expm1(2 |x|), which is within 20 eps."""
    e = _expm1_series(2 * abs(x)) if abs(x) < 0.25 else _exp(min(2 * abs(x), 100.0))[0] - 1
    low, high = _widened(e / (e + 2) if x > 0 else -e / (e + 2), 40.0)
    return max(low, -1.0), min(high, 1.0)


@leaf
def _inverse_power(lo: float, hi: float, exponent: int, factor: float) -> Range:
    """factor / x^exponent, for x between `lo` and `hi` but not 0."""
    if (lo < 0 < hi or lo == hi == 0) and exponent % 2:
        return -np.inf, np.inf
    near, far = max(max(lo, -hi), 0.0), max(-lo, hi)
    least, most = max(below(1 / far) - TINY, 0.0), above(1 / near) + TINY if near > 0 else np.inf
    least, most = power(least, most, exponent)
    sign = -factor if lo < 0 and exponent % 2 else factor
    return multiply(least, most, sign, sign)


def exp_range(lo: float, hi: float, order: int) -> Range:
    low, high = _exp(lo)
    return low, high if lo == hi else _exp(hi)[1]


def log_range(lo: float, hi: float, order: int) -> Range:
    if order:
        return _inverse_power(
            max(lo, 0.0), max(hi, 0.0), order, 1.0 if order == 1 else -1.0 if order == 2 else 2.0
        )
    return _log(lo)[0], _log(hi)[1]


def log_of_base_range(lo: float, hi: float, order: int) -> Range:
    """Do as `log_range`, but take LOG_OF_ZERO as the value at 0."""
    if order and lo > 0:
        return _inverse_power(lo, hi, order, 1.0 if order == 1 else -1.0 if order == 2 else 2.0)
    if order:
        return -np.inf, np.inf
    return _log(lo)[0] if lo > 0 else LOG_OF_ZERO, _log(hi)[1] if hi > 0 else LOG_OF_ZERO


@leaf
def _sine_range(lo: float, hi: float, turns: int) -> Range:
    """Enclose sin(x + turns pi/2) on [lo, hi], from its values at the ends and any peak that may lie inside.

    The peaks are where the angle is 1 or 3 quarter turns, modulo 4.
    """
    if not hi - lo < 7 or not abs(lo) < 1e15:
        return -1.0, 1.0
    low, high = _sine(lo, turns)
    if lo != hi:
        other = _sine(hi, turns)
        low, high = min(low, other[0]), max(high, other[1])
        slack, quarter = 4 * EPSILON * max(-lo, hi), _QUARTER + _QUARTER_REST
        for k in range(math.ceil(lo / quarter - slack), math.floor(hi / quarter + slack) + 1):
            low, high = -1.0 if (k + turns) % 4 == 3 else low, 1.0 if (k + turns) % 4 == 1 else high
    return low, high


def sin_range(lo: float, hi: float, order: int) -> Range:
    return _sine_range(lo, hi, order)


def cos_range(lo: float, hi: float, order: int) -> Range:
    return _sine_range(lo, hi, order + 1)


def atan_range(lo: float, hi: float, order: int) -> Range:
    """With g = 1 / (1 + x^2), the derivatives are g, -2 x g^2 and g^2 (6 - 8 g)."""
    if not order:
        return _atan(lo)[0], _atan(hi)[1]
    least, most = power(lo, hi, 2)
    least, most = _inverse_power(below(1 + least), above(1 + most), 1, 1.0)
    if order == 1:
        return least, most
    low, high = power(least, most, 2)
    if order == 2:
        low, high = multiply(low, high, -2 * hi, -2 * lo)
        return max(low, -0.65), min(high, 0.65)
    return multiply(low, high, below(6 - 8 * most), above(6 - 8 * least))


def tanh_range(lo: float, hi: float, order: int) -> Range:
    """With t = tanh x and g = 1 - t^2, the derivatives are g, -2 t g and g (4 - 6 g)."""
    low, high = _tanh(lo)[0], _tanh(hi)[1]
    if not order:
        return low, high
    least, most = power(low, high, 2)
    least, most = max(below(1 - most), 0.0), above(1 - least)
    if order == 1:
        return least, most
    if order == 2:
        return multiply(least, most, -2 * high, -2 * low)
    return multiply(least, most, below(4 - above(6 * most)), above(4 - below(6 * least)))


def reciprocal_range(lo: float, hi: float, order: int) -> Range:
    return _inverse_power(lo, hi, order + 1, (-1.0 if order % 2 else 1.0) * max(order * (order - 1), 1))


def sqrt_range(lo: float, hi: float, order: int) -> Range:
    """Below 0 the root is 0, as in its linear estimators."""
    low, high = below(math.sqrt(max(lo, 0.0))), above(math.sqrt(max(hi, 0.0)))
    if not order or lo <= 0:
        return (-np.inf, np.inf) if order else (low, high)
    return _inverse_power(low, high, 2 * order - 1, 0.5 if order == 1 else -0.25 if order == 2 else 0.375)


@leaf
def _decay_moment(z: float, k: int) -> Range:
    """The integral of t^k exp(-z t) from 0 to 1.

    For |z| <= 2 its series has terms that sum to at most 7.4 in size, with a tail below 1e-19 and roundings
    below 200 eps. Beyond, m_k = (k m_(k-1) - exp(-z)) / z in intervals, with 1 in place of 0 m_(-1).
    """
    if abs(z) <= 2:
        total, term = 0.0, 1.0
        for j in range(28):
            total, term = total + term / (j + k + 1), -term * z / (j + 1)
        return total - 300 * EPSILON, total + 300 * EPSILON
    if not -700 < z < 1e300:
        return (0.0, 1e-299) if z > 0 else (1e290, np.inf)
    (least, most), low, high = _exp(-z), 1.0, 1.0
    for j in range(k + 1):
        low, high = below(below(max(j, 1) * low) - most), above(above(max(j, 1) * high) - least)
        low, high = multiply(low, high, below(1 / z), above(1 / z))
    return max(low, 0.0), high


def mean_decay_range(lo: float, hi: float, order: int) -> Range:
    """Enclose (1 - exp(-z)) / z or a derivative of it.

    The derivative of order k is (-1)^k times `_decay_moment(z, k)`, which falls as z rises.
    """
    low, high = _decay_moment(hi, order)[0], _decay_moment(lo, order)[1]
    return (-high, -low) if order % 2 else (low, high)
