"""Telling the samples of a table from its comments, gaps, footer and faults."""

import enum
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.errors import InputError
from boundfit.io.cells import Kind, kind_of
from boundfit.io.names import quote
from boundfit.io.text.layout import Layout
from boundfit.io.text.rows import COMMENT_MARKS, SHEET, WHITESPACE, Row
from boundfit.io.text.shape import Shape

_TOTAL = re.compile(r"\W*(sub|grand )?total", re.IGNORECASE)
_ROW_COUNT = re.compile(r"\W*\d+ (rows?|records?|samples?|lines?|points?)\b", re.IGNORECASE)


@dataclass(frozen=True)
class Grid:
    """All rows from the first sample on."""

    rows: Sequence[Row]
    suspects: Iterable[int]
    """The rows that may be something other than a plain sample."""
    scanned: Floats | None = None
    """Values by position and row, if known already. Infinity stands for a cell still to be read."""


@dataclass(frozen=True)
class Body:
    samples: Ints
    """Indices into the grid's rows."""
    gaps: Bools
    """For each sample, whether all of it counts as missing."""
    notes: tuple[str, ...]


class _Role(enum.Enum):
    SAMPLE = "sample"
    COMMENT = "comment"
    BLANK = "skipped as blank; if a sample is missing there, write NaN, since lags now cross it"
    EMPTY = "counted as a missing sample, being empty; delete it if it is only a spacer"
    DISABLED = "counted as a missing sample, being commented out"


def find_body(grid: Grid, layout: Layout, width: int, chosen: range, where: str) -> Body:
    """Keep the samples. A faulty row is refused if it is among the `chosen` ones.

    `where` goes before a row's number, as in "record.csv, line".
    """
    shape = layout.shape
    stop, notes = _without_footer(grid.rows, shape, where)
    keep, gaps = np.ones(stop, dtype=np.bool_), np.zeros(stop, dtype=np.bool_)
    met: dict[_Role, list[int]] = {}
    dropped = 0
    for index in sorted({0, stop - 1, *grid.suspects}):
        if index >= stop:
            break
        row = grid.rows[index]
        role = _role(row, shape)
        if row.is_empty:
            role = _role_between(grid.rows, index, layout, role)
        is_chosen = index - dropped in chosen
        if role is _Role.SAMPLE:
            if is_chosen and (fault := _fault(row, shape, width, is_edge=index in (0, stop - 1))):
                raise InputError(f"{where} {row.number}: {fault}")
            continue
        if is_chosen and role is not _Role.COMMENT:
            met.setdefault(role, []).append(row.number)
        if role in (_Role.COMMENT, _Role.BLANK):
            keep[index], dropped = False, dropped + 1
        else:
            gaps[index] = True
    for role, numbers in met.items():
        more = f" (and {len(numbers) - 1} more)" if len(numbers) > 1 else ""
        notes.append(f"{where} {numbers[0]}{more}: {role.value}.")
    return Body(np.flatnonzero(keep), gaps[keep], tuple(notes))


def _without_footer(rows: Sequence[Row], shape: Shape, where: str) -> tuple[int, list[str]]:
    stop = len(rows)
    skipped: list[Row] = []
    while stop > 1 and _is_footer(row := rows[stop - 1], shape, is_last=not skipped):
        stop -= 1
        if not (row.is_empty or shape.is_comment(row)):
            skipped.append(row)
    if not skipped:
        return stop, []
    more = f" and the {len(skipped) - 1} below it" if len(skipped) > 1 else ""
    return stop, [
        f"{where} {skipped[-1].number}{more}: skipped as a footer: {quote(skipped[-1].text.strip())}."
    ]


def _is_footer(row: Row, shape: Shape, *, is_last: bool) -> bool:
    if row.is_empty or shape.is_comment(row) or shape.is_summary(row) or _ROW_COUNT.match(row.text):
        return True
    if shape.is_labelled(row):
        return not shape.is_doubtful(row)
    if shape.delimiter != SHEET and len(row.cells) < shape.needed:
        return is_last or not shape.has_number(row)  # A logger that is stopped leaves half a line.
    is_lost_sample = re.search(r"\w", row.text) and all(
        kind_of(cell, shape.markers) is Kind.MISSING for cell in row.cells
    )
    return not (is_lost_sample or shape.has_number(row) or re.search(r"\d|nan", row.text, re.IGNORECASE))


def _role_between(rows: Sequence[Row], index: int, layout: Layout, usual: _Role) -> _Role:
    """An empty row between two samples, judged by the first column if that counts."""
    if layout.step is None or index == 0:
        return usual
    steps = layout.rise(rows[index - 1], rows[index + 1]) / layout.step
    if math.isclose(steps, 1, rel_tol=0.01):
        return _Role.COMMENT
    return _Role.EMPTY if math.isclose(steps, 2, rel_tol=0.01) else usual


def _role(row: Row, shape: Shape) -> _Role:
    if row.is_empty:
        is_blank = not row.cells and len(shape.kinds) > 1
        return _Role.BLANK if is_blank else _Role.EMPTY
    if not shape.is_comment(row):
        return _Role.SAMPLE
    first = str(row.cells[0]).lstrip("".join(COMMENT_MARKS) + " ")
    cells = [first, *row.cells[1:]] if first or shape.delimiter != WHITESPACE else row.cells[1:]
    uncommented = Row(row.number, cells, row.text)
    return _Role.DISABLED if shape.is_typical(uncommented) else _Role.COMMENT


def _fault(row: Row, shape: Shape, width: int, *, is_edge: bool) -> str | None:
    if is_edge and shape.is_doubtful(row):
        return (
            f"{quote(str(row.cells[shape.lead]))} is not a number, in {quote(row.text.strip())}. If this "
            "is a sample, correct it or list the word in format.missing. If not, start it with # or leave it "
            "out with rows."
        )
    if len(shape.numeric) > 1 and not shape.has_number(row) and shape.has_words(row):
        return (
            f"{quote(row.text.strip())} is not a row of numbers. Start it with # if it is a comment, or list "
            "its words in format.missing if it is a lost sample. If another table starts here, choose one "
            "with rows or format.skip."
        )
    # Among labelled samples, "max" may be a label like any other.
    may_be_label = shape.kinds[shape.lead] is Kind.TEXT and not _TOTAL.match(row.text)
    if shape.is_summary(row) and shape.has_number(row) and not may_be_label:
        return f"{quote(row.text.strip())} is a summary amid the samples. Delete it, or start it with #."
    if shape.delimiter != SHEET and not _is_aligned(row, shape, width):
        return (
            f"{len(row.cells)} values where {width} are expected: {quote(row.text.strip())}. Write NaN for a "
            "missing value, and put quotes around text or numbers that hold the delimiter."
        )
    return None


def _is_aligned(row: Row, shape: Shape, width: int) -> bool:
    """Whether every value is surely in its own column."""
    count = len(row.cells)
    if count == width:
        return True
    if count < width:
        return count >= shape.needed and (shape.delimiter != WHITESPACE or shape.fits(row))
    extra = [str(cell) for cell in row.cells[width:]]
    if not any(extra):
        return count == len(shape.kinds) or _holds_no_stray_number(row, shape)
    is_remark = extra[0].startswith(COMMENT_MARKS) or all(kind_of(cell) is not Kind.NUMBER for cell in extra)
    return is_remark and _holds_no_stray_number(row, shape)


def _holds_no_stray_number(row: Row, shape: Shape) -> bool:
    others = (i for i, kind in enumerate(shape.kinds) if kind is not Kind.NUMBER)
    return shape.fits(row) and all(shape.kind_at(row.cells, i) is not Kind.NUMBER for i in others)
