"""What one cell of a table holds, and how it is spelt as a number."""

import enum
import math
import re
from dataclasses import dataclass
from functools import lru_cache

Cell = str | float
"""Text without surrounding spaces or, from a typed source, a number."""

_TYPOGRAPHY = str.maketrans(
    {chr(code): chr(code - 0xFEE0) for code in range(0xFF01, 0xFF5F)}  # Full-width ASCII.
    | dict.fromkeys("\u2212\u2010\u2011\u2012\u2013", "-")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\u200e\u200f", "")
    | {"\u2019": "'"}
)
_WRAPPED = re.compile(r"""="(.*)"|'([^']*)'?|(\S+)\s+#.*""")
_NUMBER = re.compile(
    r"""(?P<sign>[+-]?)\ ?
    (?P<whole> \d* | [1-9]\d{0,2} (?P<group>[.,\ ']) \d{3} (?:(?P=group)\d{3})* )
    (?: (?P<mark>[.,]) (?P<fraction>\d*) )?
    (?: [eEdD] (?P<exponent>[+-]?\d+) )?""",
    re.ASCII | re.VERBOSE,
)
# Fortran leaves out the letter when an exponent has three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d{3,})([+-][1-3]\d\d)", re.ASCII)
_TWO_READINGS = re.compile(r"[+-]? ?[1-9]\d{0,2}[.,]\d{3}", re.ASCII)
_WORDS = {"true": 1.0, "false": 0.0} | {
    sign + word: float(f"{sign}inf") for sign in ("", "+", "-") for word in ("inf", "infinity", "\u221e")
}
_MISSING = re.compile(
    r"|[+-]?nan(\(\w*\))?|n/?a|n\.a\.?|<na>|nat|null|none|missing|[-\u2013\u2014]+|[?.]|\\n"
    r"|-?1[.,]#(qnan|ind)0*|#(n/a|nv|div/0!|value!|ref!|num!|null!|name\?|wert!|zahl!)",
    re.IGNORECASE,
)
_DATE = re.compile(r"\d{1,4}([-/.])(\d{1,2}|[^\W\d]{3})\1\d{1,4}(?![\d.])|\d{1,3}:\d\d")


class Kind(enum.Enum):
    MISSING = enum.auto()
    NUMBER = enum.auto()
    DATE = enum.auto()
    TEXT = enum.auto()


@dataclass(frozen=True, slots=True)
class Spelling:
    """A number as written. `1,234` has two readings: `value` takes the mark as the decimal one."""

    value: float
    decimal: str = ""
    group: str = ""
    grouped_value: float | None = None


@lru_cache(maxsize=4096)
def spell(text: str) -> Spelling | None:
    """Read a number, rounded correctly to the nearest float. None if the text is not one.

    >>> spell("1.234,5").value, spell("-2.5D+01").value, spell("5 V")
    (1234.5, -25.0, None)
    """
    if not text.isascii():
        text = text.translate(_TYPOGRAPHY)
    if wrapped := _WRAPPED.fullmatch(text):
        text = wrapped[wrapped.lastindex or 0]
    if text.lower() in _WORDS:
        return Spelling(_WORDS[text.lower()])
    if bare := _BARE_EXPONENT.fullmatch(text):
        text = f"{bare[1]}e{bare[2]}"
    if not (parts := _NUMBER.fullmatch(text)):
        return None
    sign, whole, group, mark, fraction, exponent = parts.groups("")
    if not (whole or fraction) or (mark and mark == group) or (mark == "," and not fraction):
        return None
    digits = whole.replace(group, "") if group else whole
    value = float(f"{sign}0{digits}.{fraction}e{exponent or 0}")
    if _TWO_READINGS.fullmatch(text):
        return Spelling(value, mark, grouped_value=float(f"{sign}{whole}{fraction}"))
    return Spelling(value, mark, group)


def kind_of(cell: Cell, markers: frozenset[str] = frozenset()) -> Kind:
    """Classify a cell. `markers` are the user's words for a missing value, in lower case."""
    if not isinstance(cell, str):
        return Kind.MISSING if math.isnan(cell) else Kind.NUMBER
    if markers and cell.lower() in markers:
        return Kind.MISSING
    return _kind_of_text(cell)


@lru_cache(maxsize=4096)
def _kind_of_text(text: str) -> Kind:
    if spell(text):
        return Kind.NUMBER
    if _MISSING.fullmatch(text):
        return Kind.MISSING
    return Kind.DATE if _DATE.match(text) else Kind.TEXT


def text_of(cell: Cell) -> str:
    """A cell as a label."""
    return " ".join(cell.split()) if isinstance(cell, str) else f"{cell:.15g}"
