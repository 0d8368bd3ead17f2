"""Named columns of numbers, whatever they were read from."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from boundfit.algebra.arrays import Floats
from boundfit.errors import InputError
from boundfit.io.names import listing, matches, suggestion
from boundfit.io.options import ReadOptions


@dataclass(frozen=True)
class Column:
    label: str
    values: Floats


class Table:
    """Named columns of numbers."""

    def __init__(
        self, source: str, columns: Sequence[Column], place: Callable[[int], str], options: ReadOptions
    ) -> None:
        first, last = options.rows or (1, None)
        self.source = source
        self.notes: tuple[str, ...] = ()
        self.names = tuple(column.label for column in columns)
        self._values = [column.values[first - 1 : last] for column in columns]
        self._place, self._first = place, first - 1

    def __contains__(self, name: str) -> bool:
        return bool(matches(name, self.names))

    def column(self, name: str) -> Floats:
        """A new array of the column's values. NaN stands for a missing one."""
        found = matches(name, self.names)
        if len(found) != 1:
            hint = suggestion(name, self.names)
            raise InputError(f"{self.source} has no column {name!r}.{hint} It has {listing(self.names)}.")
        return self._values[found[0]].copy()

    def columns(self, names: Iterable[str]) -> dict[str, Floats]:
        """Several columns, which must be equally long."""
        found = {name: self.column(name) for name in names}
        if len({len(values) for values in found.values()}) > 1:
            raise InputError(f"{self.source}: the columns {listing(found)} differ in length.")
        return found

    def place(self, row: int) -> str:
        """Where a row, counted from 0 within the chosen rows, stands in the source."""
        return self._place(row + self._first)
