"""Rows of cells, the splitting of text into them, and the shape by which data rows are told from others."""

import csv
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from boundfit.io.cells import Cell, Kind, kind_of
from boundfit.io.names import quote

WHITESPACE = " "
"""The delimiter that stands for any run of spaces and tabs."""
SHEET = ""
"""Stands for the delimiter of a worksheet, whose cells cannot shift into the wrong column."""
COMMENT_MARKS = ("#", "%", "//", "!")

_WORD = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')
_HARD_SPACE = re.compile(r"(?<!\d)\xa0|\xa0(?!\d{3}(?!\d))")
_LINES_IN_A_CELL = 50  # the most lines that one quoted cell may span
SUMMARY_WORDS = (
    *("total", "totals", "subtotal", "grand total", "sum", "mean", "average", "avg", "median", "count"),
    *("min", "max", "minimum", "maximum", "std", "stdev", "std dev", "summe", "gesamt", "mittelwert"),
    *("moyenne", "somme", "suma", "totale"),
)
_SUMMARY = re.compile(rf"({'|'.join(SUMMARY_WORDS)})(?![^\W\d])[^\d]*", re.IGNORECASE)
_WORDS = re.compile(r"\W*[^\W\d_]{2}")


class Row(NamedTuple):
    number: int
    """The number of the line or of the worksheet's row, from 1."""
    cells: Sequence[Cell]
    text: str

    @property
    def quoted(self) -> str:
        """The row's text, shortened and quoted for a message."""
        return quote(self.text.strip())

    @property
    def is_empty(self) -> bool:
        return all(cell == "" for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        """Whether the row starts with a comment mark. `#N/A` is not one."""
        first = self.cells[0] if self.cells else ""
        return isinstance(first, str) and first.startswith(COMMENT_MARKS) and kind_of(first) is Kind.TEXT


def split_line(line: str, delimiter: str) -> list[str] | None:
    """The cells of one line. None if it leaves a quotation open."""
    if delimiter == WHITESPACE:
        words = _WORD.findall(line if line.isascii() else _HARD_SPACE.sub(" ", line))
        return [(quoted or bare).strip() for quoted, bare in words]
    if '"' not in line:
        return _split_plainly(line, delimiter) if line.strip(" ") else []
    try:
        cells = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return _split_plainly(line, delimiter)
    return None if cells[-1].endswith("\n") else [cell.strip() for cell in cells]


def split_rows(lines: Sequence[str], delimiter: str, first: int, width: int | None = None) -> Iterator[Row]:
    """The rows of some lines, of which the first has the number `first`.

    A quoted cell may span lines, unless these are whole rows of `width` cells: then the quotation
    mark is a stray one, which must not swallow samples.
    """
    at = 0
    while at < len(lines):
        cells, span = split_line(lines[at], delimiter), 1
        if cells is None:
            cells, span = _spanning(lines[at : at + _LINES_IN_A_CELL], delimiter, width)
        yield Row(first + at, cells, lines[at])
        at += span


def is_unclosed(lines: Sequence[str], delimiter: str, width: int) -> bool:
    """Whether the first line opens a quoted cell that a line after these may still close."""
    is_open = split_line(lines[0], delimiter) is None and "".join(lines).count('"') % 2 == 1
    return is_open and len(lines) < _LINES_IN_A_CELL and not _are_whole_rows(lines, delimiter, width)


def _are_whole_rows(lines: Sequence[str], delimiter: str, width: int) -> bool:
    return sum(line.count(delimiter) >= width - 1 for line in lines) > 1


def _spanning(lines: Sequence[str], delimiter: str, width: int | None) -> tuple[list[str], int]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, strict=True)
    with suppress(csv.Error):
        cells = next(reader)
        if not (width and _are_whole_rows(lines[: reader.line_num], delimiter, width)):
            return [cell.strip() for cell in cells], reader.line_num
    return _split_plainly(lines[0], delimiter), 1


def _split_plainly(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in line.split(delimiter)]


@dataclass(frozen=True)
class Shape:
    """The usual kind of cell at each position of a data row. MISSING stands for a sparse column."""

    kinds: tuple[Kind, ...]
    delimiter: str
    markers: frozenset[str]

    @classmethod
    def of(cls, rows: Sequence[Row], delimiter: str, markers: frozenset[str]) -> Self | None:
        """The shape that most numbers appear in. None if there are no numbers."""
        patterns = [[kind_of(cell, markers) for cell in row.cells] for row in rows if not row.is_comment]
        patterns = [kinds for kinds in patterns if Kind.NUMBER in kinds]
        if not patterns:
            return None
        weights: defaultdict[int, float] = defaultdict(float)
        for kinds in reversed(patterns):
            weights[len(kinds)] += kinds.count(Kind.NUMBER) ** 2 / len(kinds)
        width = max(weights, key=lambda count: weights[count])
        usual = [kinds for kinds in patterns if len(kinds) == width]
        usual = usual[len(usual) // 3 :]  # The first may be settings above the table.
        tallies = [Counter(column) for column in zip(*usual, strict=True)]
        enough = min(len(usual) / 2, max(tally[Kind.NUMBER] for tally in tallies))
        shape = cls(tuple(_usual_kind(tally, enough) for tally in tallies), delimiter, markers)
        return shape if shape.numeric else None

    @cached_property
    def numeric(self) -> tuple[int, ...]:
        return tuple(i for i, kind in enumerate(self.kinds) if kind is Kind.NUMBER)

    @cached_property
    def needed(self) -> int:
        """The number of cells up to the last numeric one."""
        return self.numeric[-1] + 1

    @cached_property
    def lead(self) -> int:
        """The first position in use."""
        return next(i for i, kind in enumerate(self.kinds) if kind is not Kind.MISSING)

    def kind_at(self, cells: Sequence[Cell], position: int) -> Kind:
        return kind_of(cells[position], self.markers) if position < len(cells) else Kind.MISSING

    def numbers_in(self, row: Row) -> int:
        return sum(self.kind_at(row.cells, i) is Kind.NUMBER for i in self.numeric)

    def has_number(self, row: Row) -> bool:
        return any(self.kind_at(row.cells, i) is Kind.NUMBER for i in self.numeric)

    def has_words(self, row: Row) -> bool:
        """Return whether text or a date stands where a number belongs."""
        return any(self.kind_at(row.cells, i) in (Kind.TEXT, Kind.DATE) for i in self.numeric)

    def fits(self, row: Row) -> bool:
        """Return whether each number and date is in its place, or is missing."""
        if self.delimiter != SHEET and len(row.cells) < self.needed:
            return False
        return not self.is_comment(row) and all(
            self.kind_at(row.cells, i) in (kind, Kind.MISSING)
            for i, kind in enumerate(self.kinds)
            if kind in (Kind.NUMBER, Kind.DATE)
        )

    def is_typical(self, row: Row) -> bool:
        if self.delimiter == WHITESPACE and len(row.cells) != len(self.kinds):
            return False
        return self.fits(row) and self.has_number(row)

    def is_comment(self, row: Row) -> bool:
        """As `Row.is_comment`, except for a sample whose label or marker starts with a comment mark."""
        if not row.is_comment or self.kind_at(row.cells, 0) is Kind.MISSING:
            return False
        is_sample = len(row.cells) == len(self.kinds) and self.has_number(row) and not self.has_words(row)
        return not (self.kinds[0] is Kind.TEXT and is_sample)

    def is_labelled(self, row: Row) -> bool:
        """Return whether the row starts with a word where data rows have none, as `Sample rate, 100` does."""
        if self.kinds[self.lead] is Kind.TEXT or self.kind_at(row.cells, self.lead) is not Kind.TEXT:
            return False
        return bool(_WORDS.match(str(row.cells[self.lead])))

    def is_ambiguous(self, row: Row) -> bool:
        """Return whether a labelled row could be a whole sample: `ERR, 2.5` looks like `Gain, 2.5`."""
        is_whole = len(row.cells) == len(self.kinds) and 0 < self.numbers_in(row) >= len(self.numeric) - 1
        return is_whole and self.is_labelled(row) and not str(row.cells[self.lead]).endswith(":")

    def is_summary(self, row: Row) -> bool:
        """Return whether the row starts with a word such as `Total` or `Mean`."""
        first = next((cell for cell in row.cells if cell != ""), "")
        return isinstance(first, str) and bool(_SUMMARY.fullmatch(first))


def _usual_kind(tally: Counter[Kind], enough: float) -> Kind:
    kind = max((Kind.NUMBER, Kind.DATE, Kind.TEXT), key=lambda each: tally[each])
    return kind if tally[kind] >= enough else Kind.MISSING
