"""Takes rows into a history, leaves out those that contradict it, and moves the window."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.estimation.questions.tracking.excerpt import Excerpt, check_window
from boundfit.estimation.questions.tracking.history import History, Running, history_of
from boundfit.estimation.questions.tracking.regression import Regression
from boundfit.estimation.spec.noise import PerSample, Quantiser, check_against_data
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_count
from boundfit.search.control import Control
from boundfit.search.outcomes import Status

_CHUNK = 4096  # rows of a linear model that are processed together; more are quicker, and take more memory


@dataclass(frozen=True)
class Update:
    """What became of the rows of one `Tracker.update`."""

    status: Status
    """`solved`: a checked point explains all rows. `empty`: one was refuted. `limit`: not decided in time."""
    rows: int  # the number seen so far, including those of the problem's own record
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
    recent: tuple[Floats, ...]
    """The window's rows by experiment, and one earlier row to show if the window starts an experiment."""
    regression: Regression | None

    @staticmethod
    def start(
        statement: Statement, window: object, saved: tuple[Sequence[Floats], Interval, int] | None
    ) -> Tracked:
        """Start from the statement's record, or from the experiments, box and row count that were `saved`."""
        if window is not None:
            check_window(statement)
        record = statement.record
        size = None if window is None else read_count(window, Place("window"), least=statement.lag + 1)
        own = np.split(np.column_stack(list(record.columns.values())), record.starts[1:-1])
        experiments, box, rows = saved or (own, _prior(statement), len(record))
        regression, model = Regression.of(statement), Excerpt.of(statement).on([own[0][:0]])
        near = np.zeros((0, len(box)))
        if size:
            nothing = Tracked(History(model, (), box, near), 0, size, (), regression)
            return nothing._moved(experiments, rows)
        if statement.initial and len(experiments[-1]) < statement.lag:
            regression = None  # initial values bear on rows still to come, which strips would not know
        return Tracked(history_of(model, regression, experiments, box, near), rows, None, (), regression)

    def _moved(self, experiments: Sequence[Floats], rows: int) -> Tracked:
        """Move the window to the last rows. Initial values are dropped with their experiment's first row."""
        assert self.window is not None
        recent, inside = _last(experiments, self.window + 1), _last(experiments, self.window)
        cut = rows > self.window and len(recent) == len(inside)
        model = self.history.model
        model = replace(model, cut=cut, initial={} if cut and len(inside) == 1 else model.initial)
        history = history_of(model, self.regression, inside, _prior(model), self.history.points)
        return replace(self, history=history, rows=rows, recent=recent)

    def _extended(self, rows: Floats) -> Tracked:
        if self.window is None:
            return Tracked(self.history.extended(rows), self.rows + len(rows), None, (), self.regression)
        return self._moved((*self.recent[:-1], np.vstack([self.recent[-1], rows])), self.rows + len(rows))

    def taken(self, rows: Floats, running: Running) -> tuple[Tracked, Update]:
        """Return a new tracker that has these rows too. Rows that contradict the set are found by bisection.

        All rows share one time limit. Once it has passed, the rows that would each need a search or a window
        are added in one step. Ctrl-C raises `KeyboardInterrupt`, and leaves this tracker as it was.
        """
        tracked, refuted, hurried = self, list[int](), False
        step = 1 if self.window else _CHUNK if self.regression else len(rows) + 1
        model = self.history.model
        rows = model.continued(self.history.experiments, _checked(model, rows), self.rows)
        waiting = [(start, min(start + step, len(rows))) for start in range(0, len(rows), step)][::-1]
        with _OneRun(running) as run:
            while waiting and not run.interrupted:
                slow = self.window or tracked.history.status is Status.LIMIT
                if len(waiting) > 1 and run.control.expired and slow and not hurried:
                    waiting, hurried = [(waiting[-1][0], len(rows))], True
                start, stop = waiting.pop()
                trial = tracked._extended(rows[start:stop])
                if (history := trial.history.decided(run)).status is not Status.EMPTY:
                    tracked = trial if history is trial.history else replace(trial, history=history)
                elif stop - start > 1:
                    waiting += [((start + stop) // 2, stop), (start, (start + stop) // 2)]
                else:
                    tracked = tracked._extended(model.without_readings(rows[start:stop]))
                    tracked = replace(tracked, history=tracked.history.decided(run))
                    refuted.append(start)
        if run.interrupted:
            raise KeyboardInterrupt
        status = Status.LIMIT if hurried and self.window else tracked.history.status
        return tracked, Update(Status.EMPTY if refuted else status, tracked.rows, tuple(refuted))


class _OneRun(ExitStack):
    """A `Running` whose calls all share one run, which starts when it is first needed."""

    def __init__(self, running: Running) -> None:
        super().__init__()
        self._running = running
        self._control: Control | None = None

    def __call__(self) -> AbstractContextManager[Control]:
        return nullcontext(self.control)

    @property
    def control(self) -> Control:
        if self._control is None:
            self._control = self.enter_context(self._running())
        return self._control

    @property
    def interrupted(self) -> bool:
        return self._control is not None and self._control.stop.is_set()


def _last(experiments: Sequence[Floats], count: int) -> tuple[Floats, ...]:
    """The last `count` rows, still divided into experiments."""
    found: list[Floats] = []
    for each in reversed(experiments):
        if count > 0:
            found.append(each[len(each) - count :].copy() if count < len(each) else each)
        count -= len(each)
    return tuple(reversed(found))


def _prior(statement: Statement) -> Interval:
    return Interval.concatenate(list(statement.parameters.values()))


def _checked(model: Excerpt, rows: Floats) -> Floats:
    """Check the rows against their error bounds, and blank each value whose bound is missing."""
    for name, bound in (*model.noise.items(), *((None, each) for each in model.error_bounds)):
        if isinstance(bound, PerSample | Quantiser):
            record = model.on([rows]).record
            check_against_data(
                bound, name, record, Place("equation_error") if name is None else Place("noise") / name
            )
            if name is not None and isinstance(bound, PerSample):
                rows[np.isnan(record.columns[bound.column]), list(record.columns).index(name)] = np.nan
    return rows
