"""Where a table starts and what its columns are called, judged from its first rows."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from boundfit.io.cells import Kind, kind_of, spell, text_of
from boundfit.io.options import ReadOptions
from boundfit.io.text.header import Header, find_headers, is_unit
from boundfit.io.text.rows import SHEET, WHITESPACE, Row
from boundfit.io.text.shape import Shape
from boundfit.io.times import seconds_of

HEAD_ROWS = 500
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

    @cached_property
    def step(self) -> float | None:
        """The step of the first column, if it counts samples or time."""
        steps = [self.rise(earlier, later) for earlier, later in itertools.pairwise(self.typical[:50])]
        known = sorted(step for step in steps if step > 0)
        if len(known) < 3:
            return None
        usual = known[(len(known) - 1) // 2]
        return (
            usual
            if sum(math.isclose(step, usual, rel_tol=0.01) for step in known) >= 0.75 * len(steps)
            else None
        )

    def rise(self, earlier: Row, later: Row) -> float:
        """By how much the first column grows between two rows. NaN if that is unknown."""
        lead = self.shape.lead
        cells = [text_of(row.cells[lead]) if lead < len(row.cells) else "" for row in (earlier, later)]
        before, after = map(spell, cells)
        if before and after:
            return after.value - before.value
        seconds = seconds_of(cells) if self.shape.kinds[lead] is Kind.DATE else None
        return math.nan if seconds is None else float(seconds[1] - seconds[0])

    def positions_for(self, count: int) -> Sequence[int] | None:
        """The positions that `count` given names belong to. None if that is not clear."""
        width = len(self.shape.kinds)
        start = self.filled[0] if self.shape.delimiter == SHEET and count < width else 0
        if self._last_number < start + count <= width:
            return range(start, start + count)
        in_use = range(self.filled[0], self.filled[-1] + 1)
        return in_use if len(in_use) == count else None

    @property
    def column_count(self) -> int:
        """Up to the last one in use. In a text, the empty ones before it count too."""
        return self.filled[-1] + 1 - (self.filled[0] if self.shape.delimiter == SHEET else 0)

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
    # Where data rows start with empty cells, a row that fills them may be a setting.
    full = [i for i, count in enumerate(counts) if count == most]
    first = next((i for i in full if not any(head[i].cells[: shape.lead])), full[0])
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
        is_under_header = shape.is_doubtful(row) and _is_under_names(head, i, shape)
        if not (is_under_header or _may_be_sample(row, shape)):
            break
        start = i
    return start


def _is_under_names(head: Sequence[Row], index: int, shape: Shape) -> bool:
    """Whether a full header stands above a row, with no empty row between them."""
    headers = find_headers(head[:index], head[index:], shape)
    if not headers or not all(headers[0].labels[i] for i in shape.numeric[1:]):
        return False
    named = next(i for i, row in enumerate(head) if row.number == headers[0].number)
    return not shape.has_number(head[named]) and not any(row.is_empty for row in head[named:index])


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
