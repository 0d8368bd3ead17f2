"""Telling time and sample counters from signals, by a column's values and its name."""

import enum
import re

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.io.text.layout import is_unit

_TIME_UNIT = r"[mnuµμ]?s|[mnu]?secs?|(?:milli|micro|nano)?seconds?|mins?|minutes?|hrs?|hours?|days?"
_TIME = re.compile(r"(?:date)?time(?:stamp)?s?|date|stamp|epoch|elapsed|clock|zeit|tiempo|year|month|x_value")
_COUNTER = re.compile(r"index|idx|sample|row|counts?|counter|seq|sequence|frame|id|no|nr|unnamed")
_TIME_HINT = re.compile(rf"{_TIME.pattern}|\w*time|ts|tout|millis|micros|ticks?|utc|unix|temps|tempo")
_SIGNAL = re.compile(
    r"[uy]|input|output|response|ramp|sweep|setpoint|sp|ref|reference|command|cmd|pwm|duty|valve|heater"
    r"|volts?|voltage|v|current|amps?|power|force|torque|load|temp|temperature|pressure|flow|level|position"
    r"|pos|angle|speed|velocity|distance|displacement|strain|frequency|freq|dose|ch|channel"
)
_BRACKETED = re.compile(r"[(\[]\s*([^\d\s:,()\[\]][^()\[\]]*?)\s*[)\]]")


class Clock(enum.Enum):
    """Why a column is no signal, the surest reason first."""

    NAMED = "it is named as a time"
    STAMPS = "it holds dates or clock times"
    EVEN = "it moves in even steps, as time does"
    STEADY = "it moves at a steady rate, as time does"
    RISING = "it comes first and only rises, as time does"
    COUNTER = "it counts the samples"


def words_of(name: str) -> list[str]:
    """The words of a column's name, in lower case.

    >>> words_of("sampleTime_2 (ms)")
    ['sample', 'time', 'ms']
    """
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())


def is_called_time(name: str) -> bool:
    """Whether the name alone shows that a column is the time, even if its values do not rise."""
    return bool(_TIME.fullmatch(_BRACKETED.sub("", name).strip().lower()))


def clock_kind(name: str, values: Floats, *, is_first: bool = False, has_time: bool = True) -> Clock | None:
    """Why a column of numbers is time or a counter. None for a signal.

    Values alone cannot tell time from a ramp, so a ramp is a signal only if its name or unit says so. Less
    regular values also count as time in two cases: if only times and counters come before this column
    (`is_first`), or if no other column is the time (`has_time` is False).
    """
    rows = np.flatnonzero(~np.isnan(values))
    known = np.clip(values[rows], -1e300, 1e300)
    steps = np.diff(known)
    if np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):  # Some logs put the newest row first.
        steps = -steps
    if not steps.any() or np.count_nonzero(steps < 0) > 0.2 * np.count_nonzero(steps):
        return None
    bare, unit = _BRACKETED.sub("", name).strip(), "".join(_BRACKETED.findall(name)[-1:])
    if _suggests_time(bare, unit):
        return Clock.NAMED
    if _suggests_signal(bare, unit):
        return None
    if _is_even(steps):
        return Clock.COUNTER if np.median(steps) == 1 and not (known % 1).any() else Clock.EVEN
    if (is_first or not has_time) and _is_steady(np.cumsum(np.append(0, steps)), rows, is_first=is_first):
        return Clock.STEADY
    return Clock.RISING if is_first and not has_time and np.mean(np.diff(known) > 0) >= 0.8 else None


def _suggests_signal(name: str, unit: str) -> bool:
    words = words_of(name)
    if any(map(_COUNTER.fullmatch, words + words_of(unit))):
        return False
    return (unit not in ("", "-") and is_unit(unit)) or any(map(_SIGNAL.fullmatch, words))


def _suggests_time(name: str, unit: str) -> bool:
    """Whether the name or unit is that of a time. The `s` of `speed_m_s` is part of another unit."""
    words = words_of(name)
    if (name == "t" and not unit) or any(map(_TIME_HINT.fullmatch, words)):
        return True
    if unit:
        return bool(re.fullmatch(rf"{_TIME_UNIT}|h|d", unit))
    return (
        0 < len(words) <= 2 and bool(re.fullmatch(_TIME_UNIT, words[-1])) and not _SIGNAL.fullmatch(words[0])
    )


def _is_even(steps: Floats) -> bool:
    """Whether one step prevails, apart from a few repeats, gaps and restarts, or whole units are repeated."""
    moves = steps[steps != 0]
    usual = np.sort(moves)[len(moves) // 2]
    if len(moves) < 2 or np.mean(np.abs(moves - usual) <= 0.02 * usual) < 0.8:
        return False
    if len(moves) >= 0.7 * len(steps):
        return True
    # A clock that ticks more slowly than the samples come: each stamp stands on about as many rows.
    repeats = np.diff(np.flatnonzero(steps))
    is_regular = len(repeats) >= 2 and np.mean(np.abs(repeats - np.median(repeats)) <= 1) >= 0.9
    return bool(is_regular and (usual == 1 or np.median(repeats) <= 4))


def _is_steady(values: Floats, rows: Ints, *, is_first: bool) -> bool:
    """Whether the values keep near a straight line, as a clock with jitter does.

    In a first column it is enough that most tenths of the record rise alike, which allows for a pause.
    """
    steps, line = np.diff(values), np.interp(rows, rows[[0, -1]], values[[0, -1]])
    if np.count_nonzero(steps) < 8:
        return False
    if np.abs(values - line).max() <= max(np.median(np.abs(steps[steps != 0])), 0.005 * values[-1]):
        return True
    ends = np.unique(np.linspace(0, len(values) - 1, 11).astype(int))
    rates = np.diff(values[ends]) / np.diff(rows[ends])
    usual = np.median(rates)
    return bool(is_first and usual > 0 and np.mean(np.abs(rates - usual) <= 0.1 * usual) >= 0.8)
