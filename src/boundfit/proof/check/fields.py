"""Typed access to the plain values of a certificate, none of which is trusted."""

from __future__ import annotations

import math
import reprlib
from typing import Any

from boundfit.proof.check.exact import Monomial, Number, exact

MOST_DEGREE = 1000  # the highest degree of a monomial in a certificate


class Malformed(Exception):
    """A value does not have the form that the format gives it."""


def _expected(what: str, value: object) -> Malformed:
    return Malformed(f"expected {what}, not {reprlib.repr(value)}")


def items(value: object, length: int | None = None) -> list[Any]:
    if not isinstance(value, list) or length not in (None, len(value)):
        raise _expected("a list" if length is None else f"a list of {length}", value)
    return value


def table(value: object, *keys: str, **defaults: Any) -> list[Any]:
    """Return the values under `keys`, and then under the optional `defaults`. No other key is allowed."""
    if not isinstance(value, dict) or not set(keys) <= value.keys() <= {*keys, *defaults}:
        wanted = ", ".join([*keys, *(f"perhaps {key}" for key in defaults)])
        raise _expected(
            f"an object with the keys {wanted}", list(value) if isinstance(value, dict) else value
        )
    return [*(value[key] for key in keys), *(value.get(key, other) for key, other in defaults.items())]


def whole(value: object, least: int, most: int) -> int:
    if type(value) is not int or not least <= value <= most:
        raise _expected(f"a whole number from {least} to {most}", value)
    return value


def wholes(value: object, length: int) -> list[int]:
    """Read a list of whole numbers that doubles hold exactly."""
    found = items(value, length)
    if set(map(type, found)) - {int} or max(map(abs, found), default=0) > 2**53:
        raise _expected("whole numbers of at most 53 bits", value)
    return found


def index(value: object, count: int) -> int:
    return whole(value, 0, count - 1)


def indices(value: object, count: int) -> list[int]:
    """Read a list of distinct indices below `count`."""
    found = [index(item, count) for item in items(value)]
    if len(set(found)) < len(found):
        raise _expected("a list without repeats", value)
    return found


def sign(value: object) -> int:
    if type(value) is not int or value not in (-1, 1):
        raise _expected("-1 or 1", value)
    return value


def real(value: object) -> float:
    if (type(value) is float and math.isfinite(value)) or (type(value) is int and abs(value) <= 2**53):
        return float(value)
    raise _expected("a finite number", value)


def number(value: object) -> Number:
    return exact(real(value))


def numbers(value: object, length: int | None = None) -> list[Number]:
    return [number(item) for item in items(value, length)]


def ends(value: object) -> tuple[float, float]:
    """A range, in which null is an open end."""
    pairs = zip(items(value, 2), (-math.inf, math.inf), strict=True)
    low, high = (end if item is None else real(item) for item, end in pairs)
    if low > high:
        raise _expected("a range [low, high]", value)
    return low, high


def monomial(value: object, count: int) -> Monomial:
    """A list of variables, each as often as its power."""
    whole(len(items(value)), 0, MOST_DEGREE)
    return tuple(sorted(index(variable, count) for variable in items(value)))
