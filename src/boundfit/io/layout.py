"""Where a table starts and what its columns are called, judged from its first rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from boundfit.io.cells import Kind, kind_of, text_of
from boundfit.io.header import Header, find_headers, is_unit
from boundfit.io.options import ReadOptions
from boundfit.io.rows import SHEET, WHITESPACE, Row
from boundfit.io.shape import Shape

HEAD_ROWS = 1000
"""How many rows the layout is judged from."""


@dataclass(frozen=True)
class Layout:
    shape: Shape
    headers: tuple[Header, ...]
    above: tuple[Row, ...]
    sample: tuple[Row, ...]
    """The first data rows."""

    @cached_property
    def typical(self) -> list[Row]:
        return [row for row in self.sample if self.shape.is_typical(row)]

    @cached_property
    def filled(self) -> list[int]:
        """The positions at which the first rows hold anything."""
        if self.shape.delimiter == WHITESPACE:
            return list(range(len(self.shape.kinds)))
        used = {i for row in self.typical for i, cell in enumerate(row.cells) if cell != ""}
        return sorted(used)

    def positions_for(self, count: int) -> Sequence[int] | None:
        """The positions that `count` given names belong to. None if that is not clear."""
        kinds = self.shape.kinds
        if count == len(kinds):
            return range(count)
        start = self.filled[0] if self.shape.delimiter == SHEET else 0
        stop = max(i for i, kind in enumerate(kinds) if kind is not Kind.MISSING) + 1
        if stop <= start + count <= len(kinds) and start + count > self._last_number:
            return range(start, start + count)
        return None

    @property
    def _last_number(self) -> int:
        return max(
            i for row in self.typical for i, cell in enumerate(row.cells) if kind_of(cell) is Kind.NUMBER
        )

    def is_named(self, options: ReadOptions) -> bool:
        return self.positions_for(len(options.columns)) is not None if options.columns else bool(self.headers)


def find_layout(head: Sequence[Row], delimiter: str, options: ReadOptions) -> Layout | None:
    """None if the rows hold no table of numbers."""
    markers = frozenset(marker.lower() for marker in options.missing if isinstance(marker, str))
    shape = Shape.of(head, delimiter, markers)
    if shape is None or (anchor := _anchor(head, shape)) is None:
        return None
    start = _first_sample(head, anchor, shape)
    headers = find_headers(head[:start], head[start:], shape)
    if not headers and start < anchor and options.columns is None:
        # Names may be numbers, as in "t, 400, 500".
        headers = find_headers(head[: start + 1], head[start + 1 :], shape)
        start += bool(headers)
    return Layout(shape, tuple(headers), tuple(head[:start]), tuple(head[start:]))


def _anchor(head: Sequence[Row], shape: Shape) -> int | None:
    """The first row that is data beyond doubt."""
    counts = [shape.numbers_in(row) if shape.is_typical(row) else 0 for row in head]
    if not (most := max(counts)):
        return None
    first = counts.index(most)
    if shape.kinds[shape.lead] is Kind.TEXT:
        # Settings such as "Rate, 100" look like labelled samples, but an empty row and a header follow.
        for i in range(first + 1, min(first + 50, len(head) - 1)):
            is_header = head[i - 1].is_empty and shape.has_words(head[i]) and not shape.has_number(head[i])
            repeats = any(row.cells[1:] == head[i].cells[1:] for row in head[:i])
            if is_header and not repeats and counts[i:].count(most) > counts[:i].count(most):
                return counts.index(most, i)
    return first


def _first_sample(head: Sequence[Row], anchor: int, shape: Shape) -> int:
    """Go up from the anchor through samples that have gaps or faults, so that none is taken for a title."""
    start = anchor
    for i in reversed(range(anchor)):
        row = head[i]
        if row.is_empty or (shape.is_comment(row) and shape.has_words(row) and not shape.has_number(row)):
            continue
        if not _may_be_sample(row, shape):
            break
        start = i
    return start


def _may_be_sample(row: Row, shape: Shape) -> bool:
    if shape.is_comment(row) or shape.is_labelled(row) or _is_units(row):
        return False
    if shape.has_words(row):
        return shape.has_number(row)
    return shape.has_number(row) or (
        shape.fits(row)
        and any(cell != "" and kind_of(cell, shape.markers) is not Kind.TEXT for cell in row.cells)
    )


def _is_units(row: Row) -> bool:
    """A row of units may hold a 1 or a dash, but not only numbers."""
    return all(map(is_unit, row.cells)) and any(text_of(cell) not in ("", "1") for cell in row.cells)
