"""Named columns of numbers, whatever they were read from."""

import contextlib
import copy
import json
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.errors import BlankColumnError, InputError
from boundfit.io.cells import Cell, Kind, kind_of
from boundfit.io.names import fold, listing, matches, nearest, quote, suggestion
from boundfit.io.options import ReadOptions
from boundfit.io.times import seconds_of

_SENTINELS = (-999.0, -999.25, -999.9, -9999.0, -99999.0, 9.9e37, -9.9e37, 9.91e37)
"""What loggers and instruments commonly write for a lost or overloaded reading."""
_NUMERIC = re.compile(r"[-+<>(]?[.,]?\d")


@dataclass(frozen=True, eq=False)
class Column:
    """A column that is converted only if asked for."""

    label: str
    length: int
    read: Callable[[range], Floats]
    """Returns a new array of some rows, with NaN where missing. Raises InputError if they are not numbers."""
    cells: Callable[[range], Sequence[Cell]] | None = None
    """Returns some rows as they are written, for a column that may hold dates."""
    other_labels: tuple[str, ...] = ()
    title: str = ""
    """What a person would call it, if the label is a path."""


@dataclass(frozen=True)
class Contents:
    """What each reader hands to `Table`."""

    source: str
    columns: Sequence[Column]
    notes: tuple[str, ...] = ()
    place: Callable[[int], str] | None = None
    """Names the place of a row for messages, if the source has lines."""
    advice: str = ""
    """A likely cause, for the message when a column is not found."""
    why_empty: str = ""
    """A likely cause, for the message when a column holds no values."""


def unreadable(label: str, message: str, other_labels: tuple[str, ...] = ()) -> Column:
    """Return a column that raises this error only when it is read."""

    def refuse(rows: range) -> Floats:
        raise InputError(message)

    return Column(label, 0, refuse, other_labels=other_labels)


def check_renaming(labels: Sequence[str], names: Sequence[str], place: str) -> tuple[str, ...]:
    """Refuse `columns` that contradict a header. Return a note if they replace it."""
    folded = [fold(label) for label in labels]
    for name, own in zip(names, folded, strict=True):
        if fold(name) and fold(name) != own and fold(name) in folded:
            raise InputError(
                f"{place}: the header is {listing(labels)}, but columns puts {quote(name)} elsewhere. "
                "Remove columns: it is for data without a header."
            )
    if all(fold(name) in ("", own) for name, own in zip(names, folded, strict=True)):
        return ()
    return (f"{place}: columns replaces the names {listing(labels)}.",)


@dataclass(frozen=True)
class Found:
    """What one column turns out to hold."""

    key: str
    """The name that finds this column and no other. Empty if it has none."""
    title: str
    """What a person would call it."""
    values: Floats | None
    is_clock: bool = False
    """Whether the values are dates or clock times, in seconds."""
    fault: str = ""
    """Why there are no values."""
    is_damaged: bool = False
    """Whether the column is meant to hold numbers, but some cannot be read."""
    is_text: bool = False


class Table:
    """Named columns of numbers. A column is converted when asked for, so unused ones do no harm."""

    def __init__(self, contents: Contents, options: ReadOptions) -> None:
        self._contents, self._options = contents, options
        self._labels = [column.label for column in contents.columns]
        self._keys = dict(zip(contents.columns, _numbered(self._labels), strict=True))
        self._notes = dict.fromkeys(contents.notes)
        self._first = options.rows[0] - 1 if options.rows else 0
        for alias, label in options.aliases.items():
            if not self._labelled(label):
                self._notes[self._absent(alias)] = None
        self._unplaced: Sequence[int] = ()
        self.positions: Ints | None = None
        """Where each row of the source stands, if rows were added for lost samples."""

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
        aliases = {
            self._keys[each]: alias for alias in self._options.aliases for each in self._candidates(alias)
        }
        shortest = min(2, max((column.length for column in self._contents.columns), default=0))
        names = []
        for column, key in self._keys.items():
            with contextlib.suppress(InputError):
                if column.label and column.length >= shortest:
                    name = aliases.get(key, key)
                    self._values(self._find(name))
                    names.append(name)
        return tuple(names)

    def survey(self) -> list[Found]:
        """Every column, readable or not. Only those with neither a name nor a value are left out."""
        found = []
        matrices = {label.rpartition("(")[0] for label in self._labels if re.search(r"\(:,|,:\)", label)}
        for position, (column, key) in enumerate(self._keys.items(), 1):
            title = (column.title or column.label) if key else f"column {position}"
            try:
                found.append(Found(key, title, *self._times(column)))
            except InputError as error:
                cells = column.cells(self._rows(column)[:200]) if column.cells else ()
                filled = [str(cell) for cell in cells if kind_of(cell) is not Kind.MISSING]
                numbers = sum(
                    bool(_NUMERIC.match(cell)) and kind_of(cell) is not Kind.DATE for cell in filled
                )
                kinds = {"is_damaged": 2 * numbers > len(filled), "is_text": bool(filled) and not numbers}
                if (key or filled) and key not in matrices:
                    found.append(Found(key, title, None, fault=str(error), **kinds))
        return found

    def key(self, name: str) -> str:
        """The `Found.key` of the column that a name finds."""
        return self._keys[self._find(name)]

    def __contains__(self, name: str) -> bool:
        """Whether a column has this name, even if it cannot be read: `column` then says why."""
        return bool(self._candidates(name))

    def column(self, name: str, *, blank: bool = False) -> Floats:
        """A new array of the chosen rows: finite, or NaN where missing. With `blank`, all may be missing."""
        column = self._find(name)
        self._check_case(name, column)
        values = self._values(column, blank=blank)
        self._notes |= dict.fromkeys(self._suspect_values(column.label, values))
        if self.positions is None:
            return values
        if len(values) != len(self.positions):
            raise InputError(
                f"{self.source}: {quote(name)} has {len(values)} samples, but the time has "
                f"{len(self.positions)}."
            )
        return spread(values, self.positions, self._unplaced)

    def times(self, expected: float = math.nan, *, blank: bool = False) -> tuple[Floats, bool]:
        """The time of each row of the source, and whether it was read from dates or clock times.

        Those are given in seconds. A date that has two readings takes the one nearer to `expected`.
        """
        assert self._options.time is not None
        self._check_case(self._options.time, column := self._find(self._options.time))
        return self._times(column, expected, blank=blank)

    def cells(self, name: str) -> Sequence[Cell]:
        """The chosen rows of a column as they are written. Empty if it has no such form."""
        column = self._find(name)
        return column.cells(self._rows(column)) if column.cells else ()

    def with_gaps(self, positions: Ints, notes: Iterable[str], unplaced: Sequence[int]) -> "Table":
        """A table in which the rows of the source stand at these positions. See `spread`."""
        table = copy.copy(self)
        table._notes = self._notes | dict.fromkeys(notes)
        table._unplaced = unplaced
        table.positions = None if positions[-1] == len(positions) - 1 else positions
        return table

    def columns(self, names: Iterable[str], *, blank: bool = False) -> dict[str, Floats]:
        """Several columns of one record, which must therefore be equally long."""
        found = {name: self.column(name, blank=blank) for name in names}
        lengths = {name: self._find(name).length for name in found}
        if len(set(lengths.values())) > 1:
            sizes = ", ".join(f"{name} has {length}" for name, length in lengths.items())
            raise InputError(f"{self.source}: the signals differ in their number of samples: {sizes}.")
        return found

    def place(self, row: int) -> str:
        """Where a row of `column`, counted from 0, stands in the source."""
        if self.positions is None:
            return self.place_as_given(row)
        given = int(np.searchsorted(self.positions, row))
        return self.place_as_given(given) + ("" if self.positions[given] == row else " (the gap before it)")

    def place_as_given(self, row: int) -> str:
        """Name the place of a row, counted from 0 within the chosen rows and without those added for gaps."""
        row, place = self._first + int(row), self._contents.place
        return f"{self.source}, sample {row + 1}" if place is None else place(row)

    def hint(self, name: str) -> str:
        """Sentences to append to a message about a name that is no column. They start with a space."""
        if (target := self._options.aliases.get(name)) is not None:
            return f" aliases.{name} names {quote(target)}, which is no column.{self._near(target)}"
        label = nearest(name, [*self._labels, *self._options.aliases])
        if label is None or label.isidentifier():
            return self._near(name)
        literal = json.dumps(label, ensure_ascii=False)
        return f" To use {quote(label)}, add {name} = {literal} under [aliases]."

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
        owners = (
            {others[k][0] for k in matches(label, [other for _, other in others])}
            or matches(label, list(self._keys.values()))
            or matches(label, [column.title for column in columns])
        )
        return [columns[i] for i in sorted(owners)]

    def _candidates(self, name: str) -> list[Column]:
        found = self._labelled(label := self._options.aliases.get(name, name))
        # T may be a temperature, say, so it must not find the time t.
        if label == "T" and name != self._options.time:
            return [column for column in found if column.label != "t" or not self._is_time(column)]
        return found

    def _is_time(self, column: Column) -> bool:
        return self._options.time is not None and column in self._candidates(self._options.time)

    def _check_case(self, name: str, column: Column) -> None:
        """Note a name that finds its column only in another case. Refuse T for a t that means the time."""
        wanted, time = self._options.aliases.get(name, name), self._options.time
        labels = (column.label, *column.other_labels, self._keys[column], column.title)
        label = next((each for each in labels if each.casefold() == wanted.casefold()), None)
        if label is None or wanted in labels:
            return
        if wanted == "t" and time is not None and not self._is_time(column):
            literal = json.dumps(self._options.aliases.get(time, time), ensure_ascii=False)
            raise InputError(
                f"{self.source} has no column 't', and its column 'T' is not the time, which is "
                f"{quote(time)}. For the time, add t = {literal} under [aliases]. For the column, write T."
            )
        note = f"{self.source}: {quote(wanted)} is read from the column {quote(label)}, whose case differs."
        self._notes[note] = None

    def _find(self, name: str) -> Column:
        found = self._candidates(name)
        if not found:
            raise InputError(self._absent(name))
        if len(found) > 1:
            keys = listing(self._keys[column] for column in found)
            raise InputError(
                f"{self.source}: {quote(name)} may be any of {keys}. Choose one under [aliases]."
            )
        return found[0]

    def _rows(self, column: Column) -> range:
        first, last = self._options.rows or (1, None)
        if column.length and max(first, last or 0) > column.length:
            raise InputError(
                f"{self.source}: rows asks for row {max(first, last or 0)}, but {quote(column.label)} has "
                f"{column.length}."
            )
        return range(first - 1, last or column.length) if column.length else range(0)

    def _values(self, column: Column, *, blank: bool = False) -> Floats:
        values = column.read(self._rows(column))
        for marker in self._options.missing_numbers:
            values[values == marker] = math.nan
        if len(infinite := np.flatnonzero(np.isinf(values))):
            raise InputError(
                f"{self.place_as_given(infinite[0])}, column {quote(column.label)}: the value is infinite. "
                f"If it marks a missing one, set missing = [{values[infinite[0]]}] under [format]."
            )
        if np.isnan(values).all() and not blank:
            cause = self._contents.why_empty
            raise BlankColumnError(
                f"{self.source}: the column {quote(column.label)} holds no values. {cause}".strip()
            )
        return values

    def _suspect_values(self, label: str, values: Floats) -> Iterator[str]:
        """Notes on values that read well, but are probably no measurements."""
        far = np.flatnonzero((values <= -999) | (values >= 1e37))
        if len(found := far[np.isin(values[far], _SENTINELS)]) and not _is_ordinary(values, values[found[0]]):
            yield (
                f"{self.place_as_given(found[0])}, column {quote(label)}: {values[found[0]]:g} is read as a "
                f"value. If it marks a missing one, set missing = [{values[found[0]]:g}] under [format]."
            )
        if _ends_in_total(values):
            yield (
                f"{self.place_as_given(len(values) - 1)}, column {quote(label)}: the last value is the sum "
                "of those above it. If it is a total, leave it out with rows."
            )

    def _times(
        self, column: Column, expected: float = math.nan, *, blank: bool = False
    ) -> tuple[Floats, bool]:
        """The numbers, or else the dates or clock times in seconds, and whether it is the latter."""
        rows = self._rows(column)
        try:
            return self._values(column, blank=blank), False
        except InputError:
            seconds = None if column.cells is None else seconds_of(column.cells(rows), expected)
            if seconds is None or np.isnan(seconds).all():
                raise
            return seconds, True


def spread(rows: Floats, positions: Ints, unplaced: Sequence[int]) -> Floats:
    """The rows at these rising positions, with missing values between them and in the `unplaced` rows."""
    if positions[-1] + 1 == len(rows):
        return rows
    filled = np.full((positions[-1] + 1, *rows.shape[1:]), math.nan)
    filled[positions] = rows
    filled[positions[list(unplaced)]] = math.nan
    return filled


def _numbered(labels: list[str]) -> list[str]:
    """The labels, told apart where they repeat.

    >>> _numbered(["t", "V", "V"])
    ['t', 'V #1', 'V #2']
    """
    counts, seen, keys = Counter(labels), Counter[str](), []
    for label in labels:
        seen[label] += 1
        keys.append(f"{label} #{seen[label]}" if label and counts[label] > 1 else label)
    return keys


def _is_ordinary(values: Floats, value: float) -> bool:
    """Whether other values lie near this one."""
    with np.errstate(over="ignore"):
        return bool(np.any((values != value) & (np.abs(values - value) < 0.1 * abs(value))))


def _ends_in_total(values: Floats) -> bool:
    if not 5 < len(values) < 100_000 or np.count_nonzero(values) < 5 or np.nanmax(np.abs(values)) > 1e300:
        return False
    is_new = values[-1] != 0 and values[-1] not in values[:-1]
    return bool(is_new and math.isclose(np.nansum(values[:-1]), values[-1], rel_tol=1e-9))
