"""Takes rows into a history, leaves out those that contradict it, and moves the window."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.estimation.spec.noise import PerSample, Quantiser, check_against_data
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_count
from boundfit.estimation.tracking.history import History, Running, history_of, stated
from boundfit.estimation.tracking.regression import Regression
from boundfit.search.outcomes import Status

_CHUNK = 4096  # rows of a linear model that are taken at a time


@dataclass(frozen=True)
class Update:
    """What became of the rows of one `Tracker.update`."""

    status: Status
    """`solved`: a checked point explains all rows. `empty`: one was refuted. `limit`: not decided in time."""
    rows: int  # seen so far, the problem's own too
    contradictions: tuple[int, ...] = ()  # the refuted rows among those given, from 0. Each became a gap.

    @property
    def consistent(self) -> bool:
        """False is a proof that no feasible model explains the rows so far."""
        return self.status is not Status.EMPTY


@dataclass(frozen=True, eq=False)
class Tracked:
    """All that a tracker knows."""

    history: History
    rows: int
    window: int | None
    recent: tuple[Floats, ...]  # with a window, the experiments in it
    regression: Regression | None

    @staticmethod
    def start(
        statement: Statement, window: object, saved: tuple[Sequence[Floats], Interval, int] | None
    ) -> Tracked:
        """From the statement's record, or from the experiments, the box and the count that were `saved`."""
        if statement.time is not None:
            raise InputError("a tracker needs a model in discrete time, without derivatives")
        record = statement.record
        size = None if window is None else read_count(window, Place("window"), least=statement.lag + 1)
        own = np.split(np.column_stack(list(record.columns.values())), record.starts[1:-1])
        experiments, box, rows = saved or (own, _prior(statement), len(record))
        regression, model = Regression.of(statement), stated(statement, [own[0][:0]])
        history = history_of(model, regression, experiments, box, np.zeros((0, len(box))))
        found = Tracked(history, rows, size, tuple(experiments) if size else (), regression)
        return found._moved(found.recent, rows) if size else found

    def _moved(self, experiments: Sequence[Floats], rows: int) -> Tracked:
        """To the last of these rows. Initial values go when the first row does."""
        assert self.window is not None
        model, ends = self.history.model, np.cumsum([len(each) for each in experiments])
        first = int(ends[-1]) - self.window
        recent = tuple(
            e[max(first - end + len(e), 0) :] for e, end in zip(experiments, ends, strict=True) if end > first
        )
        model = replace(model, initial={}) if rows > self.window and model.initial else model
        history = history_of(model, self.regression, recent, _prior(model), self.history.points)
        return replace(self, history=history, rows=rows, recent=recent)

    def _extended(self, rows: Floats) -> Tracked:
        if self.window is None:
            return Tracked(self.history.extended(rows), self.rows + len(rows), None, (), self.regression)
        return self._moved((*self.recent[:-1], np.vstack([self.recent[-1], rows])), self.rows + len(rows))

    def taken(self, rows: Floats, running: Running) -> tuple[Tracked, Update]:
        """With these rows. If some contradict the set, halving finds them in turn."""
        tracked, refuted = self, list[int]()
        step = 1 if self.window else _CHUNK if self.regression else len(rows) + 1
        rows = _checked(self.history.model, rows)
        waiting = [(start, min(start + step, len(rows))) for start in range(0, len(rows), step)][::-1]
        while waiting:
            start, stop = waiting.pop()
            trial = tracked._extended(rows[start:stop])
            if (history := trial.history.decided(running)).status is not Status.EMPTY:
                tracked = trial if history is trial.history else replace(trial, history=history)
            elif stop - start > 1:
                waiting += [((start + stop) // 2, stop), (start, (start + stop) // 2)]
            else:
                tracked, refuted = tracked._extended(rows[start:stop] * np.nan), [*refuted, start]
                tracked = replace(tracked, history=tracked.history.decided(running))
        return tracked, Update(
            Status.EMPTY if refuted else tracked.history.status, tracked.rows, tuple(refuted)
        )


def _prior(statement: Statement) -> Interval:
    return Interval.concatenate(list(statement.parameters.values()))


def _checked(model: Statement, rows: Floats) -> Floats:
    """The rows as a record has them: a value whose bound is missing is missing too."""
    for name, bound in (*model.noise.items(), (None, model.equation_error)):
        if isinstance(bound, PerSample | Quantiser):
            record = stated(model, [rows]).record
            check_against_data(
                bound, name, record, Place("equation_error") if name is None else Place("noise") / name
            )
            if name is not None and isinstance(bound, PerSample):
                rows[np.isnan(record.columns[bound.column]), list(record.columns).index(name)] = np.nan
    return rows
