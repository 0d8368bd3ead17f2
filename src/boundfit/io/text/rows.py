"""Rows of cells, and the splitting of text into them."""

import csv
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from boundfit.io.cells import Cell, Kind, kind_of

WHITESPACE = " "
"""The delimiter that stands for any run of spaces and tabs."""
SHEET = ""
"""The delimiter of a worksheet, whose cells cannot slip sideways."""
COMMENT_MARKS = ("#", "%", "//", "!")

_WORD = re.compile(r'"([^"]*)"(?![^ \t])|([^ \t]+)')
_HARD_SPACE = re.compile(r"(?<!\d)\xa0|\xa0(?!\d{3}(?!\d))")
_LINES_IN_A_CELL = 50


class Row(NamedTuple):
    number: int
    """Of the line or the worksheet's row, from 1."""
    cells: Sequence[Cell]
    text: str

    @property
    def is_empty(self) -> bool:
        return all(cell == "" for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        """Starts with a comment mark, which `#N/A` does not."""
        first = self.cells[0] if self.cells else ""
        return isinstance(first, str) and first.startswith(COMMENT_MARKS) and kind_of(first) is Kind.TEXT


def split_line(line: str, delimiter: str) -> list[str] | None:
    """The cells of one line. None if it leaves a quotation open."""
    if delimiter == WHITESPACE:
        words = _WORD.findall(line if line.isascii() else _HARD_SPACE.sub(" ", line))
        return [(quoted or bare).strip() for quoted, bare in words]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)] if line.strip(" ") else []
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


def _spanning(lines: Sequence[str], delimiter: str, width: int | None) -> tuple[list[str], int]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        return _split_plainly(lines[0], delimiter), 1
    if width and sum(line.count(delimiter) >= width - 1 for line in lines[: reader.line_num]) > 1:
        return _split_plainly(lines[0], delimiter), 1
    return [cell.strip() for cell in cells], reader.line_num


def _split_plainly(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in line.split(delimiter)]
