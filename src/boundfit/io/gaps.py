"""Finds lost samples from a time column, so that a lag of one row is a lag of one sample period.

A step of about k periods stands for k - 1 lost samples, and each becomes a row of missing values. A whole
table and rows that arrive one at a time both go through `Timeline.advanced`.
"""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.errors import InputError
from boundfit.io.names import and_more
from boundfit.io.table import Table
from boundfit.io.times import Sampling

LONGEST_GAP = 1000
"""The number of missing rows to which a longer gap is shortened, if the model does not need its length."""
MAX_MISSING = 2**22
"""The most rows that may be added to one table."""
# The period of new rows is judged once this many have a time, since three steps give a majority.
_OPENING = 4
_LAGS = "Lags count rows, so each sampling instant needs one row, in order."


class SamplingError(InputError):
    """The times of some rows do not fit the model or its record, so later rows will not fit either."""


class Irregularity(enum.Enum):
    """What a time step may show, with the words of its note."""

    GAP = (
        "a gap, with a time step of {step}. Missing samples: {lost:,.15g}. If none was lost, remove the "
        "setting time."
    )
    PAUSE = "a long pause is shortened to {longest:,} missing samples, which no lag crosses."
    UNPLACED = "samples were lost beside a row without a time. Its place is unknown, so it counts as missing."
    UNEVEN_GAP = "an uneven time step, {step}. It counts as the nearest whole number of periods."
    UNEVEN = f"an uneven time step, {{step}}. {_LAGS}"
    DUPLICATE = f"a duplicate time. {_LAGS}"
    BACKWARD = f"the time goes backward. {_LAGS}"


class Spacing(NamedTuple):
    """Where some rows stand among the sampling instants."""

    positions: Ints
    """The sampling instant of each row, from 0. An instant that is left out is a lost sample."""
    notes: dict[Irregularity, str]
    """One note for each kind of irregularity that occurs, with its first place."""
    unplaced: tuple[int, ...] = ()
    """The rows that have no time and lie beside a loss. Their place is unknown, so they count as missing."""


@dataclass(frozen=True)
class Timeline:
    """The sample period of a record, and the time that it has reached."""

    sampling: Sampling
    source: str
    """What the period was taken from, for messages."""
    longest: int | None
    """The number of missing rows to which a longer gap is shortened.

    None if each gap must keep its length.
    """
    last: float = math.nan
    """The time of the latest row: its own, or else the one that the period implies."""
    opening: tuple[float, ...] | None = ()
    """The times of the first new rows, kept until there are enough to judge their period.

    After that, None.
    """

    @property
    def next_time(self) -> float:
        return self.last + self.sampling.period

    def resumed(self, period: float, last: float, source: str) -> "Timeline":
        """Return the timeline at a saved tracker's period and last time.

        Both are NaN if it does not know them.
        """
        saved = Sampling.of(np.array([0.0, period]))
        if saved.differs_from(self.sampling):
            raise self._other_period(period, source)
        is_better = saved.is_even and not self.sampling.is_even
        return (
            replace(self, sampling=saved, source=source, last=last) if is_better else replace(self, last=last)
        )

    def filled(self, table: Table) -> tuple["Timeline", Table]:
        """The timeline at the end of another record, and that record with a row for each lost sample."""
        times, is_clock = table.times()
        own = self._agreeing(times, is_clock, table.source)
        own, spacing = replace(own, last=math.nan, opening=None).advanced(times, table.place_as_given)
        return replace(own, opening=()), table.with_gaps(
            spacing.positions, spacing.notes.values(), spacing.unplaced
        )

    def advanced(
        self, times: Floats, place: Callable[[int], str], *, is_clock: bool = False
    ) -> tuple["Timeline", Spacing]:
        """Return the timeline after further rows with these times, and the rows' spacing.

        A time is NaN where it is not known. `place` names a row for messages.
        """
        found, period = self, self.sampling.period
        if len(times) == 1 and self.opening is None:  # the usual row of a stream, without array arithmetic
            time = self.next_time if math.isnan(times[0]) else float(times[0])
            if abs(time - self.next_time) <= self.sampling.spread:
                return replace(self, last=time), Spacing(np.zeros(1, dtype=np.int64), {})
        if self.opening is not None and (self.opening or not np.isnan(times).all()):
            opening = np.append(self.opening, times)
            if np.count_nonzero(~np.isnan(opening)) >= _OPENING:
                agreeing = self._agreeing(opening, is_clock, "the new rows")
                found = replace(agreeing if math.isnan(period) else self, opening=None)
            else:  # rows without a time start the count again, which keeps it short
                found = replace(self, opening=() if np.isnan(times).all() else tuple(opening.tolist()))
        with np.errstate(all="ignore"):
            return found._spaced(np.append(self.last, times), place)

    def _agreeing(self, times: Floats, is_clock: bool, source: str) -> "Timeline":
        """Return the timeline with the sampling of these times, unless they are too few to tell.

        Raise `SamplingError` if their period differs from the known one.
        """
        own, known = Sampling.of(times, is_clock=is_clock), self.sampling
        if not own.differs_from(known):
            is_too_short = known.is_even and np.count_nonzero(~np.isnan(times)) < _OPENING
            return self if is_too_short else replace(self, sampling=own, source=source)
        is_single = np.abs(np.diff(times) - known.period) <= known.spread
        if round(own.period / known.period) > 1 and is_single.any():
            return self  # The period is the same, and so many samples were lost that most steps are long.
        raise self._other_period(own.period, source)

    def _other_period(self, period: float, source: str) -> SamplingError:
        return SamplingError(
            f"The sample period is {period:g} in {source}, but {self.sampling.period:g} in {self.source}. "
            "Lags count samples, so the parameters of one period do not hold for another. Resample to one "
            "period, or state the model with derivatives. If only the unit of time differs, convert it."
        )

    def _spaced(self, times: Floats, place: Callable[[int], str]) -> tuple["Timeline", Spacing]:
        """Find the gaps and uneven steps. `times` starts with the time of the row before the new ones."""
        sampling, known = self.sampling, np.flatnonzero(~np.isnan(times))
        ends, steps = known[1:] - 1, np.diff(times[known])  # each step, and the new row at which it ends
        excess = steps - np.diff(known) * sampling.period
        # A late stamp is followed by short steps that make up for it, and then no sample was lost.
        is_short = (steps > 0) & (excess < 0) & ~sampling.is_single(excess)
        runs = np.cumsum(~is_short)
        unrecovered = excess + np.bincount(runs, np.where(is_short, excess, 0.0))[runs]
        is_gap = sampling.is_long(unrecovered) & sampling.is_even
        lost = np.where(is_gap, np.rint(unrecovered / sampling.period), 0.0)
        added = np.minimum(lost, self.longest or math.inf)

        def step_at(index: int) -> str:
            return f"{steps[index]:g} where {sampling.period:g} is usual"

        if added.sum() > MAX_MISSING:
            raise SamplingError(
                f"{place(int(ends[lost.argmax()]))}: a time step of {step_at(int(lost.argmax()))}. The gaps "
                f"hold more than the limit of {MAX_MISSING:,} samples. Correct the time, or give the parts "
                "as separate experiments."
            )
        allowed = np.where(is_gap, 2 * sampling.spread + lost * sampling.error, sampling.spread)
        is_uneven = (steps > 0) & (np.abs(excess - lost * sampling.period) > allowed)
        found = {
            Irregularity.GAP: is_gap,
            Irregularity.PAUSE: added < lost,
            Irregularity.UNPLACED: (is_unplaced := is_gap & (np.diff(known) > 1)),
            Irregularity.UNEVEN_GAP: is_uneven & is_gap,
            Irregularity.UNEVEN: is_uneven & ~is_gap,
            Irregularity.DUPLICATE: steps == 0,
            Irregularity.BACKWARD: steps < 0,
        }
        notes = {
            kind: f"{place(int(ends[at[0]]))}{and_more(len(at))}: "
            + kind.value.format(step=step_at(at[0]), lost=lost.sum(), longest=self.longest)
            for kind, where in found.items()
            if len(at := np.flatnonzero(where))
        }
        counts = np.ones(len(times) - 1, dtype=np.int64)
        counts[ends] += added.astype(np.int64)
        last = float(times[known[-1]]) if len(known) else math.nan
        if len(known) and (timeless := len(times) - 1 - int(known[-1])):
            last += timeless * sampling.period
        unplaced = tuple(row for k in np.flatnonzero(is_unplaced) for row in range(known[k], ends[k]))
        return replace(self, last=last), Spacing(np.cumsum(counts) - 1, notes, unplaced)
