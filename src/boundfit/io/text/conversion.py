"""A column of cells to floats, with the decimal mark settled by evidence or by the user."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.errors import InputError
from boundfit.io.cells import Cell, Kind, Spelling, kind_of, spell
from boundfit.io.names import quote
from boundfit.io.options import ReadOptions
from boundfit.io.text.layout import Layout

_OTHER = {".": ",", ",": "."}
_NOT_PLAIN = re.compile(r"[^0-9.eE+-]")


@dataclass(frozen=True)
class Evidence:
    """The marks that some numbers use unambiguously."""

    decimals: frozenset[str] = frozenset()
    groups: frozenset[str] = frozenset()

    @classmethod
    def of(cls, spellings: Iterable[Spelling | None]) -> Self:
        certain = [each for each in spellings if each and each.grouped_value is None]
        return cls(
            frozenset(each.decimal for each in certain) - {""},
            frozenset(each.group for each in certain) - {""},
        )

    def is_decimal(self, mark: str) -> bool | None:
        if self.decimals == {mark} and mark not in self.groups:
            return True
        if mark in self.groups and mark not in self.decimals:
            return False
        return None


@dataclass(frozen=True)
class Converter:
    """Converts the columns of one table."""

    options: ReadOptions
    evidence: Evidence = field(default_factory=Evidence)
    """The marks that the table's first rows use, in all columns together."""
    delimiter: str = ""

    @classmethod
    def of(cls, layout: Layout, options: ReadOptions) -> Self:
        cells = (row.cells[i] for row in layout.typical for i in layout.shape.numeric if i < len(row.cells))
        evidence = Evidence.of(spell(cell) for cell in cells if isinstance(cell, str))
        return cls(options, evidence, layout.shape.delimiter)

    @property
    def stated_mark(self) -> str | None:
        return self.options.decimal or _OTHER.get(self.options.thousands or "")

    @property
    def settled_mark(self) -> str | None:
        """The decimal mark, where the options or the first rows settle it."""
        return self.stated_mark or next((mark for mark in _OTHER if self.evidence.is_decimal(mark)), None)

    def floats(self, cells: Sequence[Cell], place: Callable[[int], str]) -> Floats:
        """The cells' values, NaN where missing. `place` names a cell, for the error."""
        if (plain := self._plain(cells)) is not None:
            return plain
        values = np.full(len(cells), math.nan)
        spellings: dict[int, Spelling] = {}
        for row, cell in enumerate(cells):
            kind = kind_of(cell, self.options.missing_words)
            if not isinstance(cell, str):
                values[row] = cell
            elif kind is Kind.NUMBER and (spelling := spell(cell)) and self._is_allowed(spelling):
                spellings[row] = spelling
            elif kind is not Kind.MISSING:
                raise InputError(f"{place(row)}: {self._complaint(cell, kind)}")
        readings = {mark: self._is_decimal(mark, list(spellings.values())) for mark in _OTHER}
        for row, spelling in spellings.items():
            if spelling.grouped_value is None or readings[spelling.decimal]:
                values[row] = spelling.value
            elif readings[spelling.decimal] is False:
                values[row] = spelling.grouped_value
            else:
                raise InputError(f"{place(row)}: {_two_readings(str(cells[row]), spelling)}")
        return values

    def _plain(self, cells: Sequence[Cell]) -> Floats | None:
        """Convert a column of nothing but numbers with decimal points quickly. Return None for any other."""
        if self.options.missing_words or self.settled_mark != ".":
            return None
        if not all(isinstance(cell, str) for cell in cells) or _NOT_PLAIN.search("".join(map(str, cells))):
            return None
        try:
            return np.array([float(cell or "nan") for cell in cells], dtype=np.float64)
        except ValueError:
            return None

    def _is_allowed(self, spelling: Spelling) -> bool:
        mark = self.stated_mark
        if mark is None or spelling.grouped_value is not None:
            return True
        return spelling.decimal in ("", mark) and spelling.group != mark

    def _is_decimal(self, mark: str, column: Sequence[Spelling]) -> bool | None:
        """Whether the mark in a number such as 1.234 or 1,234 is the decimal one. None if not known."""
        if self.stated_mark:
            return mark == self.stated_mark
        own = Evidence.of(column)
        if (is_decimal := own.is_decimal(mark)) is not None:
            return is_decimal
        if mark not in own.decimals and mark == self.delimiter and "." in self.evidence.decimals:
            return False  # A comma-separated file with decimal points, which quotes "1,234".
        if own.decimals:
            return None
        if (is_decimal := self.evidence.is_decimal(mark)) is not None:
            return is_decimal
        # 987 beside 1.234 looks like grouped thousands.
        has_hundreds = any(not each.decimal and 100 <= abs(each.value) < 1000 for each in column)
        point_is_usual = self.delimiter != ";" and "," not in self.evidence.decimals
        return True if mark == "." and point_is_usual and not has_hundreds else None

    def _complaint(self, cell: str, kind: Kind) -> str:
        if kind is Kind.NUMBER:
            return f'{quote(cell)} is not a number with the decimal mark "{self.stated_mark}" of [format].'
        if kind is Kind.DATE:
            return f"{quote(cell)} is a date or a time, not a number."
        if re.fullmatch(r"[+-]?[\d.,]+ ?[^\d.,]+|\([\d.,]+\)", cell):
            return f"{quote(cell)} is not a plain number. Save the column as in -2.5, without a unit."
        return (
            f"{quote(cell)} is not a number. "
            f"If it marks a missing value, set missing = [{quote(cell)}] under [format]."
        )


def _two_readings(cell: str, spelling: Spelling) -> str:
    mark = spelling.decimal
    return (
        f"{quote(cell)} may be {spelling.value:g} or {spelling.grouped_value:g}. Under [format], set "
        f'decimal = "{mark}" for the first or thousands = "{mark}" for the second.'
    )
