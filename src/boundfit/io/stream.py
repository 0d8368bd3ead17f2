"""Rows that a program hands over, one or a few at a time. For lines of text, see `text.stream`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.errors import InputError
from boundfit.io.memory import read_memory
from boundfit.io.options import ReadOptions
from boundfit.io.table import Table

_NO_TIME = "Some new rows have no column {!r}, so a sample that was lost before one of them is not found."


class NewRows(NamedTuple):
    values: Floats
    """One row for each sample and one column for each name. A missing value is NaN."""
    times: Floats
    """The time of each row, or NaN for a row that has none."""
    is_clock: bool = False
    """Whether the times were read from dates or clock times."""
    notes: tuple[str, ...] = ()


class RowReader:
    """Reads some columns as a file's are read, with its aliases and its markers of a missing value."""

    def __init__(self, names: Sequence[str], options: ReadOptions) -> None:
        self.names, self.options = names, replace(options, rows=None, variable=None)
        self._keys = [options.aliases.get(name, name) for name in names]
        self._time_key = options.time and options.aliases.get(options.time, options.time)

    def read(self, data: Any, expected: float | None) -> NewRows:
        """Read one row or several.

        `expected` is the time of the next row, or NaN if that is not known. If it is None, no time is read.
        """
        time = None if expected is None else self.options.time
        no_time = () if time is None else (_NO_TIME.format(time),)
        if type(data) is dict and not self.options.missing:
            values = [data.get(key) for key in self._keys]
            is_timeless = time is None or (len(data) == len(values) and self._time_key not in data)
            values.append(math.nan if is_timeless else data.get(self._time_key))
            if all(isinstance(each, float | int) and not abs(each) > 1e300 for each in values):
                row = np.array([values], dtype=np.float64)
                return NewRows(row[:, :-1], row[:, -1], notes=no_time * is_timeless)
        table = self._table(data)
        unrelated = len(table.notes)  # such as those on aliases of columns that the rows need not have
        rows = np.column_stack(list(table.columns(self.names, blank=True).values()))
        times, is_clock = np.full(len(rows), math.nan), False
        if expected is not None and time is not None and time in table:
            times, is_clock = table.times(expected, blank=True)
            if len(times) != len(rows):
                raise InputError(f"there are {len(rows)} rows, but {len(times)} times.")
            no_time = ()
        return NewRows(rows, times, is_clock, table.notes[unrelated:] + no_time)

    def blank(self) -> dict[str, float]:
        """A row at which nothing was recorded."""
        return dict.fromkeys([*self._keys, *filter(None, [self._time_key])], math.nan)

    def _table(self, data: Any) -> Table:
        if hasattr(data, "iloc") and data.ndim == 1:  # a row of a frame
            is_dated = self._time_key and isinstance(data.name, date | timedelta)  # by the frame's index
            data = ({self._time_key: data.name} if is_dated else {}) | data.to_dict()
        elif isinstance(data, list | tuple) and data and all(isinstance(each, Mapping) for each in data):
            if any(each.keys() != data[0].keys() for each in data):
                raise InputError("the rows differ in their keys. Write None for a missing value.")
            data = {key: [each[key] for each in data] for key in data[0]}
        elif isinstance(data, list | tuple | str | int | float):
            raise InputError("expected a row as a dict, or several as a dict of arrays or a data frame.")
        plain = isinstance(data, np.ndarray | np.void) and not data.dtype.names
        if isinstance(data, np.ndarray | np.void):
            data = np.atleast_2d(data) if plain else np.atleast_1d(data)
        options = self.options if plain else replace(self.options, columns=None)
        contents = read_memory(data, options)
        return Table(contents, options.for_new_rows({column.label for column in contents.columns}))
