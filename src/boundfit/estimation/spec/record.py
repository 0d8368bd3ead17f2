"""The samples of all experiments, on one time axis."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.expr.polynomial import Symbol


class TableLike(Protocol):
    """One experiment's named columns. `columns` gives new arrays, with NaN for a missing value."""

    @property
    def source(self) -> str: ...
    @property
    def names(self) -> Sequence[str]: ...
    @property
    def notes(self) -> Sequence[str]: ...
    @property
    def positions(self) -> Ints | None:
        """The new index of each of the user's rows, if rows were inserted for lost samples."""

    def __contains__(self, name: str, /) -> bool: ...
    def columns(self, names: Iterable[str], /) -> Mapping[str, Floats]: ...
    def hint(self, name: str, /) -> str: ...
    def place(self, row: int, /) -> str: ...


@dataclass(frozen=True)
class Sample:
    """One row of the data."""

    experiment: int  # from 0
    row: int  # from 0, within the rows read. A lost sample has the number of the row after it.
    place: str  # for a person: the file and the line


@dataclass(frozen=True, eq=False)
class Record:
    """The columns of all experiments, joined end to end. A *time* is an index into them."""

    tables: tuple[TableLike, ...]
    columns: Mapping[str, Floats]
    starts: Ints  # each experiment's first time, and then the end

    @staticmethod
    def read(tables: Sequence[TableLike], names: Sequence[str]) -> Record:
        parts = [table.columns(names) for table in tables]
        columns = dict(parts[0])
        if len(parts) > 1:
            columns = {name: np.concatenate([part[name] for part in parts]) for name in names}
        starts = np.cumsum([0, *(len(part[names[0]]) for part in parts)], dtype=np.int64)
        return Record(tuple(tables), columns, starts)

    def __len__(self) -> int:
        return int(self.starts[-1])

    def times(self, symbols: Iterable[Symbol]) -> Ints:
        """The times at which all these lags exist and none of these values is missing."""
        symbols = set(symbols)
        usable = self.reaching(max(symbol.lag for symbol in symbols))
        for name, lag in symbols:
            if name in self.columns and lag < len(self):
                usable[lag:] &= ~np.isnan(self.columns[name][: len(self) - lag])
        return np.flatnonzero(usable).astype(np.int64, copy=False)

    def reaching(self, lag: int) -> Bools:
        """Return for each time whether its experiment has at least `lag` earlier samples."""
        usable = np.ones(len(self), dtype=np.bool_)
        for start, end in zip(self.starts, self.starts[1:], strict=False):
            usable[start : min(start + lag, end)] = False
        return usable

    def sample(self, time: int) -> Sample:
        experiment = int(np.searchsorted(self.starts, time, side="right")) - 1
        row, table = int(time - self.starts[experiment]), self.tables[experiment]
        given = row if table.positions is None else int(np.searchsorted(table.positions, row))
        return Sample(experiment, given, table.place(row))

    def time(self, sample: Sample) -> int:
        """The inverse of `sample`."""
        positions = self.tables[sample.experiment].positions
        return int(
            self.starts[sample.experiment] + (sample.row if positions is None else positions[sample.row])
        )

    def first(self, count: int, changed: Mapping[str, Floats]) -> Record:
        """Return the first `count` samples, with the columns in `changed` replaced."""
        columns = {name: values[:count] for name, values in {**self.columns, **changed}.items()}
        cut = Record(self.tables, columns, np.append(self.starts[self.starts < count], count))
        return Record(tuple(cut.experiments()), columns, cut.starts)

    def experiments(self) -> list[ArrayTable]:
        """The columns that were read, as tables that can be sent to another process."""
        spans = zip(self.tables, self.starts, self.starts[1:], strict=False)
        return [
            ArrayTable(table.source, {name: values[start:end] for name, values in self.columns.items()})
            for table, start, end in spans
        ]


@dataclass(frozen=True, eq=False)
class ArrayTable:
    """A `TableLike` of plain arrays."""

    source: str
    arrays: Mapping[str, Floats]
    notes: tuple[str, ...] = ()
    positions: Ints | None = None

    @property
    def names(self) -> list[str]:
        return list(self.arrays)

    def __contains__(self, name: str) -> bool:
        return name in self.arrays

    def columns(self, names: Iterable[str]) -> dict[str, Floats]:
        return {name: self.arrays[name].copy() for name in names}

    def hint(self, name: str) -> str:
        return ""

    def place(self, row: int) -> str:
        return f"{self.source}, row {row + 1}"
