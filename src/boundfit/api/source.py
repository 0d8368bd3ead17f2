"""What a problem was made from, and how to read more data in the same way."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from boundfit.api.resuming import Resume, read_resume
from boundfit.errors import InputError
from boundfit.estimation.results.answers import Bounds, Estimate, Point, Prediction, Validation
from boundfit.estimation.results.uses import States, Tube
from boundfit.estimation.spec.families import output_names, written_out
from boundfit.estimation.spec.record import TableLike
from boundfit.estimation.spec.statement import KEYS, NO_PARAMETERS, Statement, read_statement
from boundfit.estimation.spec.values import Place, check_keys, is_list
from boundfit.io import READ_KEYS, ReadOptions, Table, read_table
from boundfit.io.gaps import LONGEST_GAP, Timeline
from boundfit.io.times import Sampling

if TYPE_CHECKING:  # it loads the solvers
    from boundfit.estimation.sets.feasible_set import FeasibleSet

Rows = Sequence[float | None] | slice | None
Parameters = Estimate | Point | Sequence[float]
_ByRow = TypeVar("_ByRow", bound=Prediction | Validation | States | Tube)


@dataclass(frozen=True, eq=False)
class ProblemSource:
    """What a `Problem` was made from. It is no part of the public interface.

    The command and the pictures reach it through `source_of` when the public methods are not enough.
    """

    statement: Statement
    reading: ReadOptions
    content: Mapping[str, Any]  # as stated, without the data
    files: tuple[Any, ...] = ()  # the data, if they are files
    timeline: Timeline | None = None  # at the record's end, if the model has lags and `time` is declared
    known: Bounds | None = None  # an earlier result of this problem, from which its feasible set starts

    @staticmethod
    def read(content: Mapping[str, Any], place: Place) -> ProblemSource:
        check_keys(content, ("data", *KEYS, *READ_KEYS), place)
        reading = _read_options(content, place)
        tables = read_tables(data := content.get("data"), reading, place / "data")
        statement, timeline = _statement(tables, content, place), None
        if reading.time is not None and statement.time is None:
            for table in tables:
                table.times()  # refuses a column that is absent or unreadable, in a static model too
            if statement.lag:
                timeline = Timeline(Sampling(), "", _longest_gap(statement))
                timeline, tables = _filled(timeline, tables)
            if any(note not in statement.notes for table in tables for note in table.notes):
                statement = _statement(tables, content, place)  # with the gaps, and the notes on the time
        files = tuple(data) if isinstance(data, list | tuple) else (data,)
        files = files if all(isinstance(each, str | os.PathLike) for each in files) else ()
        stated = _copied({key: value for key, value in content.items() if key != "data"})
        return ProblemSource(statement, reading, stated, files, timeline)

    @property
    def equations(self) -> tuple[str, ...]:
        if self.statement.process is not None:
            return tuple(map(str, self.statement.process.each))
        return tuple(" ".join(equation.span.text.split()) for equation in self.statement.equations)

    def remaining_rows(self) -> tuple[Any, Rows]:
        """The data files, and their rows after those that the problem uses. Two Nones if too few are left."""
        if self.files and self.reading.rows is not None and self.reading.rows[1] is not None:
            with suppress(InputError):
                self.on(self.tables(self.files, rows := (self.reading.rows[1] + 1, None)))
                return self.files, rows
        return None, None

    def tables(self, data: Any, rows: Rows) -> list[TableLike]:
        """Other data, read as the problem's own is; or, for None, the problem's own."""
        if data is None:
            if rows is not None:
                raise InputError("`rows` chooses rows of the data in `on`: name that data too")
            tables = cast(list[Table], list(self.statement.record.tables))
        else:
            chosen = _read_options({"rows": rows}, Place()).rows
            tables = read_tables(data, replace(self.reading, rows=chosen), Place("on"))
        if self.timeline is not None:
            timeline = replace(self.timeline, longest=_longest_gap(self.statement, simulated=True))
            tables = _filled(timeline, tables)[1]
        return list(tables)

    def resumes(self, rows: Rows) -> bool:
        """Whether these rows start in the middle of a record, where the initial values need not hold."""
        chosen = _read_options({"rows": rows}, Place()).rows
        return chosen is not None and chosen[0] not in (1, (self.reading.rows or (1,))[0])

    def on(self, tables: Sequence[TableLike]) -> Statement:
        """The same model and bounds on other data."""
        return replace(_statement(tables, self.content, Place()), process=self.statement.process)

    def point(self, estimate: Parameters) -> dict[str, float]:
        from boundfit.estimation.questions.validation import read_point

        return read_point(estimate, list(self.parametric().parameters), Place("estimate"))

    def parametric(self) -> Statement:
        """The statement, for work that needs a parameter."""
        if not self.statement.parameters:
            raise InputError(f"the model has no parameters, so this has nothing to estimate. {NO_PARAMETERS}")
        return self.statement

    def starting_from(self, resume: Resume) -> ProblemSource:
        """This source with an earlier result as `known`, after checking that it is of this problem."""
        return self if resume is None else replace(self, known=read_resume(resume, self.statement))

    def feasible_set(self, *, parametric: bool = True) -> FeasibleSet:
        from boundfit.estimation.sets.feasible_set import FeasibleSet

        return FeasibleSet(self.parametric() if parametric else self.statement, known=self.known)


def _statement(tables: Sequence[TableLike], content: Mapping[str, Any], place: Place) -> Statement:
    written, notes = written_out(content, place)
    statement = read_statement(tables, written, place)
    outputs = output_names(model, place) if isinstance(model := content.get("model"), Mapping) else ()
    return replace(statement, notes=(*notes, *statement.notes), outputs=outputs * (len(outputs) > 1))


def _longest_gap(statement: Statement, *, simulated: bool = False) -> int | None:
    """The most blank rows to insert for one pause in the times. None if every lost sample needs its row.

    An equation that needs a recorded value does not hold in a gap, so that nothing links the two sides of a
    gap that is longer than the lags. In a simulation the outputs need no record: only an input stops it.
    """
    signals, recorded = statement.vocabulary.signals, set(statement.record.columns)
    if simulated:
        recorded -= {name for equation in statement.equations for name, _ in signals(equation.left)}
    for item in (*statement.equations, *statement.constraints):
        symbols = signals(*item.parts)
        if any(lag for _, lag in symbols) and recorded.isdisjoint(name for name, _ in symbols):
            return None
    return max(LONGEST_GAP, statement.lag)


def _filled(timeline: Timeline, tables: Sequence[Table]) -> tuple[Timeline, list[Table]]:
    """The timeline after the last table, and the tables with blank rows for lost samples at one period."""
    filled, last = [], timeline
    for table in tables:
        last, table = timeline.filled(table)
        filled.append(table)
        timeline = last if last.sampling.is_even else timeline
    return last, filled


def by_given_rows(result: _ByRow, tables: Sequence[TableLike]) -> _ByRow:
    """A result on these tables, with an entry for each row that the user gave and none for a lost sample."""
    if all(table.positions is None for table in tables):
        return result
    given, start = [], 0
    for table in tables:
        own = np.arange(len(cast(Table, table).times()[0])) if table.positions is None else table.positions
        given.append(start + own)
        start += own[-1] + 1
    rows = np.concatenate(given)
    changes: dict[str, Any] = {k: v[rows] for k, v in vars(result).items() if isinstance(v, np.ndarray)}
    if isinstance(result, Prediction | Validation):
        changes["warm_up_rows"] = tuple(np.flatnonzero(np.isin(rows, result.warm_up_rows)).tolist())
    if isinstance(result, States):
        changes["signals"] = {name: by_given_rows(tube, tables) for name, tube in result.signals.items()}
    if isinstance(result, Prediction | Validation):
        changes["channels"] = tuple(by_given_rows(each, tables) for each in result.channels)
    return replace(result, **changes)


def _copied(value: Any) -> Any:
    """Plain dicts and lists, which the caller's later changes do not reach."""
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if is_list(value) and not isinstance(value, range) else value


def _read_options(content: Mapping[str, Any], place: Place) -> ReadOptions:
    settings = {key: content.get(key) for key in READ_KEYS}
    for key, value in settings.items():
        try:
            ReadOptions.from_mapping({key: value})
        except InputError as error:
            raise (place / key).error(str(error)) from None
    return ReadOptions.from_mapping(settings)


def read_tables(data: Any, reading: ReadOptions, place: Place) -> list[Table]:
    """One table for each experiment."""
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources or any(source is None for source in sources):
        raise place.error("name a data file, or a list of them")
    return [read_table(source, reading) for source in sources]
