"""Named columns of numbers, whatever they were read from."""

import contextlib
import json
import math
from collections.abc import Iterable
from functools import cached_property

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.errors import InputError
from boundfit.io.contents import Column, Contents
from boundfit.io.names import listing, matches, nearest, quote, suggestion
from boundfit.io.options import ReadOptions
from boundfit.io.times import seconds_of, time_notes

_SENTINELS = (-999.0, -999.25, -999.9, -9999.0, -99999.0, 9.9e37, -9.9e37, 9.91e37)
"""What loggers and instruments commonly write for a lost or overloaded reading."""


class Table:
    """Named columns of numbers. A column is converted when asked for, so unused ones do no harm."""

    def __init__(self, contents: Contents, options: ReadOptions) -> None:
        self._contents, self._options = contents, options
        self._labels = [column.label for column in contents.columns]
        self._notes = dict.fromkeys(contents.notes)
        self._first = options.rows[0] - 1 if options.rows else 0
        for alias, label in options.aliases.items():
            if not self._labelled(label):
                self._notes[self._absent(alias)] = None
        if options.time is not None:
            self._notes |= dict.fromkeys(time_notes(self._times(options.time), self.place))

    @property
    def source(self) -> str:
        """The name of the file, for messages."""
        return self._contents.source

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should know about the reading, and about the columns taken so far."""
        return tuple(self._notes)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns that hold numbers, each under its alias if it has one."""
        aliases = {each.label: alias for alias in self._options.aliases for each in self._candidates(alias)}
        shortest = min(2, max((column.length for column in self._contents.columns), default=0))
        names = []
        for column in self._contents.columns:
            with contextlib.suppress(InputError):
                if column.label and column.length >= shortest:
                    name = aliases.get(column.label, column.label)
                    self._values(self._find(name))
                    names.append(name)
        return tuple(names)

    def __contains__(self, name: str) -> bool:
        """Whether a column has this name, even if it cannot be read: `column` then says why."""
        return bool(self._candidates(name))

    def column(self, name: str) -> Floats:
        """A new array of the column's values in the chosen rows: finite, or NaN where missing."""
        column = self._find(name)
        values = self._values(column)
        self._notes |= dict.fromkeys(self._doubts(column.label, values))
        return values

    def columns(self, names: Iterable[str]) -> dict[str, Floats]:
        """Several columns of one record, which must therefore be equally long."""
        found = {name: self.column(name) for name in names}
        lengths = {name: self._find(name).length for name in found}
        if len(set(lengths.values())) > 1:
            sizes = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(f"{self.source}: the signals differ in their number of samples: {sizes}.")
        return found

    def place(self, row: int) -> str:
        """Where a row, counted from 0 within the chosen rows, stands in the source."""
        return self._contents.place(self._first + int(row))

    def hint(self, name: str) -> str:
        """Sentences to append to a message about a name that is no column. They start with a space."""
        if (target := self._options.aliases.get(name)) is not None:
            return f" aliases.{name} names {quote(target)}, which is no column.{self._near(target)}"
        label = nearest(name, [*self._labels, *self._options.aliases])
        if label is None or label.isidentifier():
            return self._near(name)
        return (
            f" To use {quote(label)}, add {name} = {json.dumps(label, ensure_ascii=False)} under [aliases]."
        )

    def _absent(self, name: str) -> str:
        return f"{self.source} has no column {quote(name)}.{self.hint(name)}"

    def _near(self, name: str) -> str:
        labels = [*self._labels, *(alias for alias in self._options.aliases if alias in self)]
        guess = suggestion(name, labels)
        advice = f" {self._contents.advice}" if self._contents.advice and not guess else ""
        return f"{guess} The columns are {listing(labels) or 'unnamed'}.{advice}"

    def _labelled(self, label: str) -> list[Column]:
        columns = self._contents.columns
        if found := matches(label, self._labels):
            return [columns[i] for i in found]
        others = [(i, other) for i, column in enumerate(columns) for other in column.other_labels]
        owners = {others[k][0] for k in matches(label, [other for _, other in others])}
        return [columns[i] for i in sorted(owners)]

    def _candidates(self, name: str) -> list[Column]:
        aliases = self._options.aliases
        return self._labelled(aliases.get(name, name))

    def _find(self, name: str) -> Column:
        found = self._candidates(name)
        if not found:
            raise InputError(self._absent(name))
        if len(found) > 1:
            labels = [column.label for column in found]
            remedy = "Name them with columns" if len(set(labels)) == 1 else "Choose one under [aliases]"
            raise InputError(f"{self.source}: {quote(name)} may be any of {listing(labels)}. {remedy}.")
        return found[0]

    def _rows(self, column: Column) -> range:
        first, last = self._options.rows or (1, None)
        if column.length and max(first, last or 0) > column.length:
            raise InputError(
                f"{self.source}: rows asks for row {max(first, last or 0)}, but {quote(column.label)} has "
                f"{column.length}."
            )
        return range(first - 1, last or column.length) if column.length else range(0)

    def _values(self, column: Column) -> Floats:
        values = column.read(self._rows(column))
        for marker in self._options.missing:
            if not isinstance(marker, str):
                values[values == marker] = math.nan
        if len(infinite := np.flatnonzero(np.isinf(values))):
            raise InputError(
                f"{self.place(infinite[0])}, column {quote(column.label)}: the value is infinite. If it "
                f"marks a missing one, set missing = [{values[infinite[0]]}] under [format]."
            )
        if np.isnan(values).all():
            raise InputError(f"{self.source}: the column {quote(column.label)} holds no values.")
        return values

    def _doubts(self, label: str, values: Floats) -> list[str]:
        """Values that read well, but are probably no measurements."""
        doubts = []
        far = np.flatnonzero((values <= -999) | (values >= 1e37))
        if len(found := far[np.isin(values[far], _SENTINELS)]) and not _is_ordinary(values, values[found[0]]):
            doubts.append(
                f"{self.place(found[0])}, column {quote(label)}: {values[found[0]]:g} is read as a value. If "
                f"it marks a missing one, set missing = [{values[found[0]]:g}] under [format]."
            )
        if _ends_in_total(values):
            doubts.append(
                f"{self.place(len(values) - 1)}, column {quote(label)}: the last value is the sum of those "
                "above it. If it is a total, leave it out with rows."
            )
        return doubts

    def _times(self, name: str) -> Floats:
        column = self._find(name)
        rows = self._rows(column)
        try:
            return self._values(column)
        except InputError:
            if column.cells is None or (seconds := seconds_of(column.cells(rows))) is None:
                raise
            return seconds


def _is_ordinary(values: Floats, value: float) -> bool:
    """Whether other values lie near this one."""
    with np.errstate(over="ignore"):
        return bool(np.any((values != value) & (np.abs(values - value) < 0.1 * abs(value))))


def _ends_in_total(values: Floats) -> bool:
    if not 5 < len(values) < 100_000 or np.count_nonzero(values) < 5 or np.nanmax(np.abs(values)) > 1e300:
        return False
    is_new = values[-1] != 0 and values[-1] not in values[:-1]
    return bool(is_new and math.isclose(np.nansum(values[:-1]), values[-1], rel_tol=1e-9))
