"""What a problem was made from, and how to read more data in the same way."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

from boundfit.errors import InputError
from boundfit.estimation.results import (
    Estimate,
    Point,
)
from boundfit.estimation.spec.continuous import is_continuous
from boundfit.estimation.spec.families import written_out
from boundfit.estimation.spec.record import TableLike
from boundfit.estimation.spec.statement import KEYS, NO_PARAMETERS, Statement, read_statement
from boundfit.estimation.spec.values import Place, check_keys, is_list
from boundfit.io import READ_KEYS, ReadOptions, read_table

if TYPE_CHECKING:  # it loads the solvers
    from boundfit.estimation.feasible_set import FeasibleSet

Rows = Sequence[float | None] | slice | None
Parameters = Estimate | Point | Sequence[float]


@dataclass(frozen=True, eq=False)
class ProblemSource:
    """What a `Problem` was made from. With `source_of` and `problem_from`, it is all that the command and the
    pictures know of one beyond its public methods. It is no part of the public interface.
    """

    statement: Statement
    reading: ReadOptions
    content: Mapping[str, Any]  # as stated, without the data
    files: tuple[Any, ...] = ()  # the data, if they are files

    @staticmethod
    def read(content: Mapping[str, Any], place: Place) -> ProblemSource:
        check_keys(content, ("data", *KEYS, *READ_KEYS), place)
        reading = _read_options(content, place)
        if is_continuous(content):  # uneven steps are no fault there
            reading = replace(reading, time=None)
        statement = _statement(
            read_tables(data := content.get("data"), reading, place / "data"), content, place
        )
        files = tuple(data) if isinstance(data, list | tuple) else (data,)
        files = files if all(isinstance(each, str | os.PathLike) for each in files) else ()
        return ProblemSource(
            statement, reading, _copied({k: v for k, v in content.items() if k != "data"}), files
        )

    @property
    def equations(self) -> tuple[str, ...]:
        if self.statement.process is not None:
            return (str(self.statement.process),)
        return tuple(" ".join(equation.span.text.split()) for equation in self.statement.equations)

    def remaining_rows(self) -> tuple[Any, Rows]:
        """The files and the rows after those that the problem uses, if there are enough; else two Nones."""
        if self.files and self.reading.rows is not None and self.reading.rows[1] is not None:
            with suppress(InputError):
                self.on(self.tables(self.files, rows := (self.reading.rows[1] + 1, None)))
                return self.files, rows
        return None, None

    def tables(self, data: Any, rows: Rows) -> list[TableLike]:
        """Other data, read as the problem's own is; or, for None, the problem's own."""
        if data is None:
            if rows is not None:
                raise InputError("rows chooses rows of the data in `on`: name that data too")
            return list(self.statement.record.tables)
        chosen = _read_options({"rows": rows}, Place()).rows
        return read_tables(data, replace(self.reading, rows=chosen), Place("on"))

    def resumes(self, rows: Rows) -> bool:
        """Whether these rows of other data start neither at the first row nor where the problem's own do."""
        chosen = _read_options({"rows": rows}, Place()).rows
        return chosen is not None and chosen[0] not in (1, (self.reading.rows or (1,))[0])

    def on(self, tables: Sequence[TableLike]) -> Statement:
        """The same model and bounds on other data."""
        return replace(_statement(tables, self.content, Place()), process=self.statement.process)

    def point(self, estimate: Parameters) -> dict[str, float]:
        from boundfit.estimation.validation import read_point

        return read_point(estimate, list(self.parametric().parameters), Place("estimate"))

    def parametric(self) -> Statement:
        """The statement, for work that needs a parameter."""
        if not self.statement.parameters:
            raise InputError(f"the model has no parameters, so this has nothing to estimate. {NO_PARAMETERS}")
        return self.statement

    def feasible_set(self, *, parametric: bool = True) -> FeasibleSet:
        from boundfit.estimation.feasible_set import FeasibleSet

        return FeasibleSet(self.parametric() if parametric else self.statement)


def _statement(tables: Sequence[TableLike], content: Mapping[str, Any], place: Place) -> Statement:
    written, notes = written_out(content, place)
    statement = read_statement(tables, written, place)
    return replace(statement, notes=(*notes, *statement.notes))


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


def read_tables(data: Any, reading: ReadOptions, place: Place) -> list[TableLike]:
    """One table for each experiment."""
    sources = list(data) if isinstance(data, list | tuple) else [data]
    if not sources or any(source is None for source in sources):
        raise place.error("name a data file, or a list of them")
    return [read_table(source, reading) for source in sources]
