"""Checks the plain values of a problem: numbers, ranges, tables and lists of text."""

from __future__ import annotations

import math
import reprlib
from collections.abc import Callable, Collection, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction
from numbers import Integral, Real
from typing import Any

import numpy as np

from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.expr.limits import MAX_EXPONENT
from boundfit.expr.parser import is_name
from boundfit.expr.syntax import nearest

Locator = Callable[..., str]
"""Returns the position in a file of the value under the given keys."""


class Place:
    """A key of a problem, such as `noise.y`, and if it comes from a file, its line."""

    def __init__(self, *keys: str | int, locator: Locator | None = None) -> None:
        self.keys = keys
        self.locator = locator

    def __truediv__(self, key: str | int) -> Place:
        return Place(*self.keys, key, locator=self.locator)

    def __str__(self) -> str:
        path = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in self.keys).lstrip(".")
        return ": ".join(filter(None, (self.locator(*self.keys) if self.locator else "", path)))

    def error(self, cause: str) -> InputError:
        return InputError(f"{self}: {cause}" if str(self) else cause)


def shown(value: object) -> str:
    """A value for a message, cut short if it is long."""
    return "a huge number" if isinstance(value, int) and value.bit_length() > 2000 else reprlib.repr(value)


def is_list(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def read_number(value: object, place: Place) -> Fraction | float:
    """The number as it was written (0.1 is one tenth), or an infinite float."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        advice = " Write it without quotes." if isinstance(value, str) else ""
        raise place.error(f"expected a number, not {shown(value)}.{advice}")
    if isinstance(value, Integral | Fraction):
        exact = value if isinstance(value, Fraction) else Fraction(int(value))
    elif math.isnan(number := float(value)):
        raise place.error("expected a number, not nan")
    elif math.isinf(number):
        return number
    else:
        exact = Fraction(value if isinstance(value, Decimal) and number else repr(number))
    if abs(exact) > 10**MAX_EXPONENT:
        raise place.error(f"this number is out of range: the limit is 1e{MAX_EXPONENT}; or write inf")
    return exact


def read_size(value: object, place: Place) -> float:
    """Read a bound that is not negative, and round it upward."""
    number = read_number(value, place)
    if number < 0:
        raise place.error(f"a bound cannot be negative, but this is {shown(value)}")
    return float(Interval.of(number).hi)


def read_count(value: object, place: Place, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise place.error(f"expected a whole number, {least} or more, not {shown(value)}")
    return int(value)


def read_ends(value: Any, place: Place) -> tuple[Fraction | float, Fraction | float]:
    """Read the exact ends of `[low, high]`. None, for the whole range or for one end, means no limit."""
    if value is None:
        return -math.inf, math.inf
    if not is_list(value) or len(value) != 2:
        raise place.error(f"expected a range [low, high], such as [0, 1] or [-inf, inf], not {shown(value)}")
    low = -math.inf if value[0] is None else read_number(value[0], place)
    high = math.inf if value[1] is None else read_number(value[1], place)
    if low > high:
        raise place.error(f"the range is reversed: write [{float(high):g}, {float(low):g}]")
    if low == math.inf or high == -math.inf:
        raise place.error("the range holds no number")
    return low, high


def read_range(value: object, place: Place) -> Interval:
    """`[low, high]`, rounded outward."""
    low, high = read_ends(value, place)
    return Interval.of(low).hull(Interval.of(high))


def read_table(value: object, place: Place) -> Mapping[str, Any]:
    """A table whose keys can be used as names."""
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise place.error(f"expected a table of names and values, not {shown(value)}")
    for name in value:
        if not isinstance(name, str) or not is_name(name):
            cause = f"{shown(name)} is not a name: use letters, digits and _, and do not start with a digit"
            raise (place / str(name)).error(cause)
    return value


def read_ranges(value: Any, place: Place) -> dict[str, Interval]:
    """Names with their ranges. A list of names sets no limits."""
    if is_list(value) and all(isinstance(name, str) for name in value):
        if len(set(value)) < len(value):
            raise place.error("a name is listed twice")
        value = dict.fromkeys(map(str, value))
    return {name: read_range(ends, place / name) for name, ends in read_table(value, place).items()}


def split_prior(value: Any, place: Place) -> tuple[Any, float | None]:
    """A parameter's range as it was written, and its guess. The value is a range, or a table of the two."""
    if not isinstance(value, Mapping):
        return value, None
    check_keys(value, ("range", "guess"), place)
    low, high = read_ends(ends := value.get("range"), place / "range")
    if value.get("guess") is None:
        return ends, None
    if not math.isfinite(guess := read_number(value["guess"], place / "guess")):
        raise (place / "guess").error("a guess must be finite")
    if not low <= guess <= high:
        raise (place / "guess").error(f"this lies outside the range [{float(low):g}, {float(high):g}]")
    return ends, float(guess)


def read_priors(value: Any, place: Place) -> tuple[dict[str, Interval], dict[str, float]]:
    """The parameters' ranges, and the guesses of those that have one."""
    if not isinstance(value, Mapping):
        return read_ranges(value, place), {}
    parts = {name: split_prior(prior, place / name) for name, prior in read_table(value, place).items()}
    guesses = {name: guess for name, (_, guess) in parts.items() if guess is not None}
    return read_ranges({name: ends for name, (ends, _) in parts.items()}, place), guesses


def read_texts(value: Any, place: Place) -> list[tuple[str, str]]:
    """One text or a list of them, each with its place."""
    if value is None:
        return []
    if isinstance(value, str):
        return [(value, str(place))]
    if not is_list(value) or not all(isinstance(text, str) for text in value):
        raise place.error(f"expected an expression in quotes, or a list of them, not {shown(value)}")
    return [(text, str(place / number)) for number, text in enumerate(value)]


def read_choice(value: object, choices: Collection[str], place: Place) -> str:
    if not isinstance(value, str) or value not in choices:
        raise place.error(f"expected one of {', '.join(choices)}, not {shown(value)}")
    return value


def check_keys(table: Mapping[Any, Any], known: Collection[str], place: Place, noun: str = "key") -> None:
    for key in table:
        if key not in known:
            match = nearest(str(key), known)
            advice = f"Did you mean '{match}'?" if match else f"The {noun}s are {', '.join(known)}."
            raise (place / str(key)).error(f"unknown {noun}. {advice}")
