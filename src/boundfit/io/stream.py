"""Rows that arrive one at a time: from memory, or as lines of text."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.errors import InputError
from boundfit.io.cells import Kind, kind_of
from boundfit.io.memory import read_memory
from boundfit.io.names import listing, quote
from boundfit.io.options import ReadOptions
from boundfit.io.table import Table, check_renaming
from boundfit.io.text.rows import WHITESPACE, split_line


class RowReader:
    """Reads some columns as a file's are read, with its aliases and its markers of a missing value."""

    def __init__(self, names: Sequence[str], options: ReadOptions) -> None:
        self.names, self.options = names, replace(options, rows=None, time=None, variable=None)
        self._keys = [options.aliases.get(name, name) for name in names]

    def read(self, data: Any) -> Floats:
        """One row or several, with a column for each name. A missing value is NaN."""
        if type(data) is dict and not self.options.missing:
            values = [data.get(key) for key in self._keys]
            if all(isinstance(each, float | int) and not abs(each) > 1e300 for each in values):
                return np.array([values], dtype=np.float64)
        return np.column_stack(list(self._table(data).columns(self.names, blank=True).values()))

    def _table(self, data: Any) -> Table:
        if hasattr(data, "iloc") and data.ndim == 1:  # a row of a frame
            data = data.to_dict()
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
        labels = {column.label for column in contents.columns}  # a row may use the model's name for an alias
        aliases = {name: own for name, own in options.aliases.items() if own in labels or name not in labels}
        return Table(contents, replace(options, aliases=aliases))

    def lines(self, lines: Iterable[str], source: str) -> Iterator[tuple[int, dict[str, str] | InputError]]:
        """Each row of delimited text with its line's number: its cells by name, or why it cannot be read."""
        labels, delimiter = list[str](), self.options.delimiter
        for number, text in enumerate(lines, 1):
            line = text.rstrip("\r\n")
            if line.lstrip().startswith("#") or not (line.strip(" ") or len(labels) == 1):
                continue
            delimiter = delimiter or next((each for each in ";\t," if each in line), WHITESPACE)
            cells = split_line(line, delimiter) or [""]
            is_header = not labels and any(kind_of(c, self.options.missing_words) is Kind.TEXT for c in cells)
            labels = labels or ([] if is_header else self._labels([], source))
            while len(cells) > len(labels) and not cells[-1]:  # a delimiter may end the line
                cells.pop()
            if is_header:
                labels = self._labels(cells, source)
            elif len(cells) != len(labels):
                yield (
                    number,
                    InputError(f"expected {len(labels)} cells, as in {listing(labels)}, not {len(cells)}"),
                )
            else:
                yield number, dict(zip(labels, cells, strict=True))

    def _labels(self, header: list[str], source: str) -> list[str]:
        """The header, or else the option `columns`."""
        labels, columns = header, self.options.columns
        if columns and (not header or (len(columns) == len(header) and not self._has(header))):
            if header:
                check_renaming(header, columns, source)
            labels = list(columns)
        if not labels:
            raise InputError(f"{source} starts without a header. Send one, or name its columns with columns.")
        table = self._table(dict.fromkeys(labels, 0.0))
        for name in self.names:
            if name not in table:
                raise InputError(f"{source} has no column {quote(name)}.{table.hint(name)}")
            if labels.count(table.key(name)) > 1:
                raise InputError(f"{source} has several columns called {quote(table.key(name))}.")
        return labels

    def _has(self, labels: list[str]) -> bool:
        table = self._table(dict.fromkeys(labels, 0.0))
        return all(name in table for name in self.names)
