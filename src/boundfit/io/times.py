"""A time column: its dates and clock times as seconds, and its sample period."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.io.cells import Cell, Kind, kind_of

_TOLERANCE = 0.05
"""The fraction by which a step may differ from the usual one without drawing a note."""
_JITTER = 0.25
"""The fraction of the period by which a step may miss one or two periods, and still count as that many."""
_FITTING_SHARE = 0.75
"""The fraction of steps that must be one period or a gap, for a record to count as evenly sampled.

Of random steps, about half are.
"""
_STAMP = re.compile(
    r"(?:(?P<date>\d+[-/.](?:\d+|[a-z]{3})[-/.]\d+)[ t,]*)?"
    r"(?:(?P<hours>\d{1,6}):(?P<minutes>\d\d)(?::(?P<seconds>\d\d(?:[.,]\d+)?))? ?(?P<half>[ap]m)?)?",
    re.IGNORECASE | re.ASCII,
)
_DATE_FORMATS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%d %m %y", "%m %d %y", "%d %b %y")


def seconds_of(cells: Sequence[Cell], expected: float = math.nan) -> Floats | None:
    """Dates or clock times in seconds. None if they cannot be read.

    Where day and month could be either way round, the steadier reading is taken. Of equally steady
    ones, it is the one that comes nearest to the `expected` time.
    """

    def faults(times: Floats) -> tuple[int, float]:
        distance = np.fmin.reduce(np.abs(times - expected), initial=math.inf)
        return int(np.count_nonzero(_odd_steps(times)[2])), float(distance)

    return min(_readings(cells), key=faults, default=None)


def _readings(cells: Sequence[Cell]) -> Iterator[Floats]:
    texts = ["" if kind_of(cell) is Kind.MISSING else str(cell) for cell in cells]
    with contextlib.suppress(ValueError, OverflowError):
        yield np.array([_epoch(datetime.fromisoformat(text)) if text else math.nan for text in texts])
        return
    stamps = [stamp for text in texts if (stamp := _STAMP.fullmatch(text))]
    if len(stamps) < len(texts):
        return
    clocks = np.array([_clock(stamp) for stamp in stamps])
    dates = {stamp["date"] for stamp in stamps if stamp["date"]}
    for pattern in _DATE_FORMATS:
        with contextlib.suppress(ValueError):
            days = {date: _epoch(datetime.strptime(re.sub("[-/.]", " ", date), pattern)) for date in dates}
            yield clocks + np.array([days.get(stamp["date"], 0.0) for stamp in stamps])


def _epoch(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def _clock(stamp: re.Match[str]) -> float:
    if not stamp[0]:
        return math.nan
    hours = int(stamp["hours"] or 0)
    if stamp["half"]:
        hours = hours % 12 + 12 * (stamp["half"].lower() == "pm")
    return 3600 * hours + 60 * int(stamp["minutes"] or 0) + float((stamp["seconds"] or "0").replace(",", "."))


def _odd_steps(times: Floats) -> tuple[Floats, float, Bools]:
    """Each row's step from the last known time, the usual step, and which steps differ from it."""
    known = np.flatnonzero(~np.isnan(times))
    steps = np.full(len(times), math.nan)
    with np.errstate(all="ignore"):
        steps[known[1:]] = np.diff(times[known]) / np.diff(known)
        forward = np.sort(steps[steps > 0])
        usual = float(forward[(len(forward) - 1) // 2]) if len(forward) else math.nan
        return steps, usual, np.abs(steps - usual) > _TOLERANCE * usual


def _rounded_steps(steps: Floats, usual: float, *, is_clock: bool) -> Bools:
    """The steps that come from rounding even times, as 400 Hz in milliseconds gives 2, 3, 2, 3.

    They take two neighbouring values in the last digit, and mix so well that the times stay within that
    digit of a straight line. Steps of 1 and 2 may as well be lost samples, so only a clock's
    milliseconds, to which a workbook's times are rounded, are excused then.
    """
    none = np.zeros(len(steps), dtype=np.bool_)
    if not 1e-300 < usual < 1e300:
        return none
    leading = math.floor(math.log10(1.01 * usual))
    for exponent in (leading, leading - 1):
        digits = np.clip(steps, 0, 3 * usual) / 10.0**exponent
        middle = round(usual / 10.0**exponent)
        for low in (middle - 1, middle):
            short, long = np.abs(digits - low) < 0.01, np.abs(digits - low - 1) < 0.01
            if low < (1 if is_clock and exponent == -3 else 2) or min(short.sum(), long.sum()) < 2:
                continue
            either = short | long
            rises, rows = np.cumsum(long[either]), np.arange(either.sum())
            drift = np.ptp(rises - np.polyval(np.polyfit(rows, rises, 1), rows))
            if drift <= 1.25 + np.count_nonzero(~either & ~np.isnan(steps)) and 2 * len(rows) > len(steps):
                return either
    return none


@dataclass(frozen=True)
class Sampling:
    """How a record was sampled. All times are in the unit of its time column, or in seconds for dates."""

    period: float = math.nan
    """The usual step. NaN if the time never rises."""
    spread: float = math.nan
    """How far a step may lie from the period without drawing a note."""
    error: float = math.nan
    """How far jitter and rounding may have put `period` from the true one."""
    is_even: bool = False
    """Whether the times keep to the period well enough to tell where samples were lost."""

    @staticmethod
    def of(times: Floats, *, is_clock: bool = False) -> "Sampling":
        """Estimate the sampling from the time of each row, which is NaN where it is not known.

        >>> Sampling.of(np.array([0.0, 2, 4, 10, 12])).period
        2.0
        """
        steps, usual, odd = _odd_steps(times)
        if not 0 < usual < math.inf:
            return Sampling()
        if odd.any() and (rounded := _rounded_steps(steps, usual, is_clock=is_clock)).any():
            ordinary = steps[rounded]
            spread = (1 + _TOLERANCE) * float(np.abs(ordinary - ordinary.mean()).max())
        else:
            near = np.abs(steps - usual) <= _JITTER * usual
            # A few stray steps must not move the period of a clock that has no jitter.
            ordinary = steps[near & ~odd if np.mean(~odd[near]) >= _FITTING_SHARE else near]
            spread = _TOLERANCE * usual
        period = usual + float(np.mean(ordinary - usual))
        found = Sampling(period, spread, float(np.ptp(ordinary)) / math.sqrt(len(ordinary)))
        excess = steps[~np.isnan(steps)] - period
        fitting = found.is_single(excess) | found.is_long(excess)
        # A clock's steps of 1 and 2 milliseconds that do not mix evenly may be rounding or lost samples.
        is_coarse = is_clock and math.isclose(period, 1e-3, rel_tol=_TOLERANCE)
        is_unclear = is_coarse and np.count_nonzero(found.is_single(excess - period)) > 1
        return replace(found, is_even=bool(fitting.mean() >= _FITTING_SHARE) and not is_unclear)

    def is_single(self, excess: Floats) -> Bools:
        """Mark the steps that are one period up to jitter or rounding, given their `excess` over it."""
        return np.abs(excess) <= max(_JITTER * self.period, self.spread)

    def is_long(self, excess: Floats) -> Bools:
        """Mark the steps that leave room for a lost sample, given their `excess` over the period."""
        # A double step has two roundings. It must also be nearer to two periods than to one.
        shortfall = min(max(_JITTER * self.period, 2 * self.spread), self.period / 2)
        return excess > max(self.period - shortfall, self.spread)

    def differs_from(self, other: "Sampling") -> bool:
        """Whether both periods are known, and are further apart than the steps of one record may be."""
        allowed = _TOLERANCE * min(self.period, other.period) + self.error + other.error
        return self.is_even and other.is_even and abs(self.period - other.period) > allowed
