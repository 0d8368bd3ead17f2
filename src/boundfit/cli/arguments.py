"""Reads the short notations of command options."""

import re
from typing import Any

from boundfit.errors import InputError

_LONGEST_RANGE = 10_000


def read_orders(text: str | None, option: str) -> list[int] | None:
    """Whole numbers and ranges with both ends.

    >>> read_orders("0:2,5", "--nk")
    [0, 1, 2, 5]
    """
    if text is None:
        return None
    found: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})(?:[:-](\d{1,9}))?\s*", part)
        if match is None or not 0 <= int(match[2] or match[1]) - int(match[1]) < _LONGEST_RANGE:
            raise InputError(
                f"{option}: expected whole numbers or a rising range, such as 2 or 1:4, not '{text}'"
            )
        found += range(int(match[1]), int(match[2] or match[1]) + 1)
    return found


def read_rows(text: str | None) -> tuple[int, int | None] | None:
    """The first and last row, counted from 1.

    >>> read_rows("501:")
    (501, None)
    """
    if text is None:
        return None
    if (match := re.fullmatch(r"(\d{0,12}):(\d{0,12})", text.strip())) is None:
        raise InputError(f"--rows: expected FIRST:LAST, such as 501:1000, not '{text}'")
    return int(match[1] or 1), int(match[2]) if match[2] else None


def _value(text: str, option: str) -> float | list[float]:
    try:
        ends = [float(end) for end in text.split(":")]
    except ValueError:
        raise InputError(f"{option}: expected a number, or LOW:HIGH, not '{text}'") from None
    return ends[0] if len(ends) == 1 else ends


def read_values(texts: list[str] | None, option: str) -> Any:
    """One number or range, or a dict of them.

    >>> read_values(["y=-1:1, u=0"], "--initial"), read_values(["0"], "--initial")
    ({'y': [-1.0, 1.0], 'u': 0.0}, 0.0)
    """
    pairs = [part.rpartition("=") for text in texts or () for part in text.split(",")]
    values = {name.strip(): _value(value, option) for name, _, value in pairs}
    if len(values) < len(pairs) or ("" in values and len(values) > 1):
        raise InputError(f"{option}: give each value once, as NAME=VALUE")
    return values.get("", values or None)
