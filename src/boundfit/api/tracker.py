"""The feasible set of a running plant."""

from __future__ import annotations

import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar, Unpack

import numpy as np

from boundfit.api.source import ProblemSource
from boundfit.arith.machine import sound_arithmetic
from boundfit.errors import InputError
from boundfit.estimation import estimators
from boundfit.estimation.bounds import bounds
from boundfit.estimation.feasible_set import FeasibleSet
from boundfit.estimation.queries.polytope import polytope
from boundfit.estimation.queries.results import Polytope
from boundfit.estimation.results import Bounds, Estimate, Result
from boundfit.estimation.run import Options, read_control, running
from boundfit.estimation.tracking.stored import assumptions, from_json, to_json
from boundfit.estimation.tracking.tracker import Tracked, Update
from boundfit.io import escaped, write_atomically
from boundfit.io.files import MAX_FILE_BYTES, read_bytes
from boundfit.io.stream import RowReader

__all__ = ["Tracker", "Update"]
_Result = TypeVar("_Result", bound=Result)


class Tracker:
    """The feasible set, updated row by row. `Problem.tracker` makes one. Threads must not share it."""

    def __init__(
        self,
        source: ProblemSource,
        window: int | None,
        resume: str | os.PathLike[str] | None,
        options: Options,
    ) -> None:
        statement, saved = source.statement.with_placeholder(), None
        if resume is not None:
            path = Path(resume)
            saved, window = from_json(read_bytes(path, MAX_FILE_BYTES), escaped(path.name), statement, window)
        self._options, self._gap, self._equations = options, read_control(options).gap, source.equations
        self._assumed = assumptions(statement)
        self._reader = RowReader(list(statement.record.columns), source.reading)
        self._parametric, tracked = bool(source.statement.parameters), Tracked.start(statement, window, saved)
        with sound_arithmetic("this thread"):
            self._tracked = replace(tracked, history=tracked.history.decided(partial(running, options)))

    @property
    def rows(self) -> int:
        """The number of rows seen, the problem's own too."""
        return self._tracked.rows

    def __repr__(self) -> str:
        window = "" if self._tracked.window is None else f", of which it uses the last {self._tracked.window}"
        return f"<Tracker: {', '.join(self._equations)}; {self.rows} rows{window}>"

    def update(self, data: Any) -> Update:
        """Take one row, or several as arrays or a frame. They continue the problem's last experiment.

        A missing value is a gap. So is a row that contradicts the set, which stays as it was. After an
        `InputError`, no row has been taken.
        """
        with sound_arithmetic("this thread"):
            tracked, update = self._tracked.taken(self._reader.read(data), partial(running, self._options))
        self._tracked = tracked
        return update

    def gap(self) -> Update:
        """Take a row at which nothing was recorded."""
        return self.update(dict.fromkeys(self._reader.names, np.nan))

    def _feasible_set(self) -> FeasibleSet:
        return FeasibleSet(self._tracked.history.statement())

    def _labelled(self, result: _Result) -> _Result:
        if not self._parametric:
            raise InputError("the model has no parameters, so this has nothing to estimate")
        return result if result.model else replace(result, model=self._equations)

    def bounds(self, *, of: Any = (), **options: Unpack[Options]) -> Bounds:
        """As `Problem.bounds`, on the rows so far."""
        if of or options:
            with running({**self._options, **options}) as control:
                return self._labelled(bounds(self._feasible_set(), control, of))
        if (history := self._tracked.history).result is None:
            with sound_arithmetic("this thread"):
                history = history.solved(partial(running, self._options), self._gap)
            assert history.result is not None
            history = replace(history, result=self._labelled(history.result))
            self._tracked = replace(self._tracked, history=history)
        assert history.result is not None
        return self._labelled(history.result)

    def polytope(self, **options: Unpack[Options]) -> Polytope:
        """As `Problem.polytope`, on the rows so far."""
        with running({**self._options, **options}) as control:
            return self._labelled(polytope(self._feasible_set(), control))

    def center(self, *, norm: float | str = 2, **options: Unpack[Options]) -> Estimate:
        """As `Problem.center`, on the rows so far."""
        with running({**self._options, **options}) as control:
            return self._labelled(
                estimators.robust_estimate("center", self._feasible_set(), control, norm=norm)
            )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file for `Problem.tracker(resume=path)`. An interrupted write does no harm."""
        write_atomically(path, to_json(self._tracked, self._assumed))
