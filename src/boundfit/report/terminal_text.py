"""Numbers and user text for a person to read. Rounding never weakens a guarantee."""

from __future__ import annotations

import math
from decimal import ROUND_CEILING, ROUND_FLOOR, ROUND_HALF_EVEN, Context, Decimal
from typing import TextIO

_ROUNDING = {-1: ROUND_FLOOR, 0: ROUND_HALF_EVEN, 1: ROUND_CEILING}


def number(value: float, digits: int = 6, direction: int = 0) -> str:
    """`value` to that many significant digits, rounded down (-1), to nearest (0) or up (1).

    >>> number(2 / 3, 3, -1), number(2 / 3, 3, 1), number(-1.25e-9, 2, -1)
    ('0.666', '0.667', '-1.3e-9')
    """
    if not math.isfinite(value):
        return "?" if math.isnan(value) else str(value)
    context = Context(prec=digits, rounding=_ROUNDING[direction])
    rounded = context.normalize(context.plus(Decimal(value + 0.0)))
    return f"{rounded:f}" if -5 < rounded.adjusted() < max(digits, 9) else f"{rounded:e}"


def digits_for(size: float, step: float, least: int = 6) -> int:
    """Enough significant digits to show `step` to four places on a number of that size."""
    if not (0 < abs(size) < math.inf and 0 < step < math.inf):
        return least
    return min(max(math.ceil(math.log10(abs(size)) - math.log10(step)) + 4, least), 17)


def outward(low: float, high: float, digits: int) -> str:
    """A range that holds `[low, high]`."""
    return f"[{number(low, digits, -1)}, {number(high, digits, 1)}]"


def inward(low: float, high: float, digits: int) -> str:
    """A range within `[low, high]`, or its nearest digits if it is too narrow for that."""
    ends = number(low, digits, 1), number(high, digits, -1)
    if "?" not in ends and Decimal(ends[0]) > Decimal(ends[1]):
        ends = number(low, digits), number(high, digits)
    return f"[{ends[0]}, {ends[1]}]"


def printable(text: str, stream: TextIO) -> str:
    """The text without control characters, and with escapes for what the stream cannot encode."""
    from boundfit.io import escaped  # `--help` must not load the readers

    clean = "".join(each if each.isprintable() or each == "\n" else " " for each in escaped(text))
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return clean.encode(encoding, "backslashreplace").decode(encoding)
