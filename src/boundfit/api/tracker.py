"""The feasible set of a running plant."""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar, Unpack

import numpy as np

from boundfit.api.docstrings import documented
from boundfit.api.problem import Problem
from boundfit.api.source import ProblemSource
from boundfit.arith.machine import sound_arithmetic
from boundfit.errors import InputError
from boundfit.estimation.questions.bounds import bounds
from boundfit.estimation.questions.estimates import robust_estimate
from boundfit.estimation.questions.polytope import polytope
from boundfit.estimation.questions.tracking.stored import Log, assumptions, from_json, to_json
from boundfit.estimation.questions.tracking.tracker import Tracked, Update
from boundfit.estimation.results.answers import Bounds, Estimate, Result
from boundfit.estimation.results.uses import Polytope
from boundfit.estimation.run import Options, read_control, running
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.io import escaped, write_atomically
from boundfit.io.files import MAX_FILE_BYTES, read_bytes
from boundfit.io.gaps import Timeline
from boundfit.io.stream import RowReader
from boundfit.io.table import spread

__all__ = ["Tracker", "Update"]
_Result = TypeVar("_Result", bound=Result)
_CONTRADICTED = (
    "Rows that contradicted the set and were left out: {:,}. The model or an error bound does not hold for "
    "all rows, so this answer need not contain the true parameters."
)


class _State(NamedTuple):
    """What changes. It is replaced in one step, so an interrupted update leaves the earlier state."""

    tracked: Tracked
    timeline: Timeline | None  # None if lost samples cannot be found, or do not matter
    contradictions: int
    notes: Mapping[str, str]  # the first of each kind, by kind


def lose_row(tracker: Tracker, *, is_timed: bool) -> Update:
    """Account for a row that cannot be read, so that the later ones keep their times.

    The row becomes a gap. If rows have times, nothing is done: the next time shows if a sample was lost.
    """
    tracked, timeline, *_ = tracker._state
    if is_timed and timeline is not None and timeline.sampling.is_even and not math.isnan(timeline.last):
        return Update(tracked.history.status, tracked.rows)
    return tracker.gap()


class Tracker:
    """The feasible set, updated row by row. `Problem.tracker` makes one. Threads must not share it.

    Examples
    --------
    >>> from boundfit import Problem
    >>> tracker = Problem({"x": [1], "y": [2]}, "y = k*x", parameters=["k"], noise={"y": 0.5}).tracker()
    >>> tracker.update({"x": 2, "y": 4}).consistent
    True
    >>> [round(end, 2) for end in tracker.bounds()["k"].outer]
    [1.75, 2.25]
    """

    def __init__(
        self,
        source: ProblemSource,
        window: int | None,
        resume: str | os.PathLike[str] | None,
        options: Options,
    ) -> None:
        statement, saved, log, timeline = source.statement.with_placeholder(), None, Log(), source.timeline
        if not isinstance(resume, str | os.PathLike | None):
            raise InputError("a tracker resumes only from the path of a file that `Tracker.save` wrote")
        if resume is not None:
            data, name = read_bytes(Path(resume), MAX_FILE_BYTES), escaped(Path(resume).name)
            saved, window, log = from_json(data, name, statement, window)
            timeline = timeline and timeline.resumed(log.period, log.last_time, name)
        self._options, self._gap, self._equations = options, read_control(options).gap, source.equations
        self._assumed = assumptions(statement)
        self._running = partial(running, options)
        self._reader = RowReader(list(statement.record.columns), source.reading)
        self._parametric, tracked = bool(source.statement.parameters), Tracked.start(statement, window, saved)
        with sound_arithmetic("this thread"):
            tracked = replace(tracked, history=tracked.history.decided(self._running))
        self._state = _State(tracked, timeline, log.contradictions, log.notes)

    @property
    def rows(self) -> int:
        """The number of rows seen, with the problem's own and with those that stand for lost samples."""
        return self._state.tracked.rows

    @property
    def contradictions(self) -> int:
        """The number of rows so far that contradicted the set. While it is 0, the assumptions stand."""
        return self._state.contradictions

    @property
    def notes(self) -> tuple[str, ...]:
        """How the new rows were read, such as with a gap in their times: the first note of each kind."""
        return tuple(self._state.notes.values())

    def __repr__(self) -> str:
        size, count = self._state.tracked.window, self.contradictions
        window = "" if size is None else f", of which it uses the last {size}"
        refuted = f"; {count} contradicted the set" if count else ""
        return f"<Tracker: {', '.join(self._equations)}; {self.rows} rows{window}{refuted}>"

    def update(self, data: Any) -> Update:
        """Take new rows, which continue the problem's last experiment.

        A missing value is a gap in the record. So is each sample that the rows' `time` shows to be lost.
        A row that contradicts the set becomes a gap too, and the set stays as it was. After an `InputError`,
        no row has been taken.

        Parameters
        ----------
        data : dict or data frame
            One row as a dict of numbers, or several as a dict of arrays or a data frame.
        """
        tracked, timeline, count, notes = self._state
        new = self._reader.read(data, None if timeline is None else timeline.next_time)
        rows, positions, found = new.values, None, {note.split(": ", 1)[-1]: note for note in new.notes}
        if timeline is not None and len(rows):
            timeline, (positions, odd, unplaced) = timeline.advanced(
                new.times, lambda row: f"row {tracked.rows + row + 1} of the tracker", is_clock=new.is_clock
            )
            rows, found = (
                spread(rows, positions, unplaced),
                found | {kind.name: note for kind, note in odd.items()},
            )
        with sound_arithmetic("this thread"):
            taken, update = tracked.taken(rows, self._running)
        if positions is not None and update.contradictions:  # a refuted gap counts for the row after it
            given = np.unique(np.searchsorted(positions, update.contradictions))
            update = replace(update, contradictions=tuple(given.tolist()))
        notes = {**notes, **found, **notes} if found else notes
        self._state = _State(taken, timeline, count + len(update.contradictions), notes)
        return update

    def gap(self) -> Update:
        """Take a row at which nothing was recorded."""
        return self.update(self._reader.blank())

    def _feasible_set(self) -> FeasibleSet:
        return FeasibleSet(self._state.tracked.history.statement())

    def _labelled(self, result: _Result) -> _Result:
        if not self._parametric:
            raise InputError("the model has no parameters, so this has nothing to estimate")
        if notes := (*[_CONTRADICTED.format(self.contradictions)] * bool(self.contradictions), *self.notes):
            result = replace(result, notes=(*notes, *result.notes))
        return result if result.model else replace(result, model=self._equations)

    @documented(Problem.bounds)
    def bounds(self, *, of: Any = (), **options: Unpack[Options]) -> Bounds:
        """As `Problem.bounds`, on the rows so far."""
        if of or options:
            with running({**self._options, **options}) as control:
                return self._labelled(bounds(self._feasible_set(), control, of))
        if (history := self._state.tracked.history).result is None:
            with sound_arithmetic("this thread"):
                history = history.solved(self._running, self._gap)
            assert history.result is not None
            history = replace(history, result=replace(history.result, model=self._equations))
            self._state = self._state._replace(tracked=replace(self._state.tracked, history=history))
        assert history.result is not None
        return self._labelled(history.result)

    @documented()
    def polytope(self, **options: Unpack[Options]) -> Polytope:
        """As `Problem.polytope`, on the rows so far."""
        with running({**self._options, **options}) as control:
            return self._labelled(polytope(self._feasible_set(), control))

    @documented(Problem.center)
    def center(self, *, norm: float | str = 2, **options: Unpack[Options]) -> Estimate:
        """As `Problem.center`, on the rows so far."""
        with running({**self._options, **options}) as control:
            return self._labelled(robust_estimate("center", self._feasible_set(), control, norm=norm))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file from which `Problem.tracker(resume=path)` goes on.

        Parameters
        ----------
        path : path
            The file. It is replaced in one step, so an interrupted write leaves an earlier file whole.
        """
        tracked, timeline, count, notes = self._state
        log = Log(count, notes)
        if timeline is not None and timeline.sampling.is_even:
            log = replace(log, period=timeline.sampling.period, last_time=timeline.last)
        write_atomically(path, to_json(tracked, log, self._assumed))
