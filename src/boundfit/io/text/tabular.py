"""From the rows of a text table or a worksheet to named columns.

`_find_body` tells the samples from comments, gaps, a footer and faults; `find_heading` settles the names; and
`to_contents` puts them together.
"""

import enum
import math
import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.errors import InputError
from boundfit.io.cells import Cell, Kind, kind_of, spell, text_of
from boundfit.io.names import and_more, listing, quote
from boundfit.io.options import ReadOptions
from boundfit.io.table import Column, Contents, check_renaming
from boundfit.io.text.conversion import Converter
from boundfit.io.text.layout import Layout
from boundfit.io.text.rows import COMMENT_MARKS, SHEET, WHITESPACE, Row, Shape
from boundfit.io.variables import vector_column

_TOTAL = re.compile(r"\W*(sub|grand )?total", re.IGNORECASE)
_ROW_COUNT = re.compile(r"\W*\d+ (rows?|records?|samples?|lines?|points?)\b", re.IGNORECASE)
_OPTIONAL = re.compile(r"|comments?|notes?|remarks?|start|increment", re.IGNORECASE)
"""Names at the end of a header under which instruments seldom or never write."""


@dataclass(frozen=True)
class Grid:
    """All rows from the first sample on."""

    rows: Sequence[Row]
    suspects: Iterable[int]
    """The rows that may be something other than a plain sample."""
    scanned: Floats | None = None
    """Values by position and row, if known already. Infinity stands for a cell still to be read."""


class Role(enum.Enum):
    """What a row below the header is, with the words of its note."""

    SAMPLE = "sample"
    COMMENT = "comment"
    BLANK = "skipped as blank; if a sample is missing there, write NaN, since lags now cross it"
    EMPTY = "counted as a missing sample, being empty; delete it if it is only a spacer"
    DISABLED = "counted as a missing sample, being commented out"


def _find_body(
    grid: Grid, layout: Layout, width: int, chosen: range, where: str
) -> tuple[Ints, Bools, list[str]]:
    """The rows that are samples, which of those are gaps, and notes. A faulty `chosen` row is refused.

    `where` goes before a row's number, as in "record.csv, line".
    """
    shape = layout.shape
    stop, notes = without_footer(grid.rows, shape, where)
    keep, gaps = np.ones(stop, dtype=np.bool_), np.zeros(stop, dtype=np.bool_)
    met: dict[Role, list[int]] = {}
    dropped = 0
    for index in sorted({0, stop - 1, *grid.suspects}):
        if index >= stop:
            break
        row = grid.rows[index]
        role = role_of(row, shape)
        if row.is_empty:
            role = role_between(grid.rows, index, layout, role)
        is_chosen = index - dropped in chosen
        if role is Role.SAMPLE:
            if is_chosen and (fault := fault_of(row, shape, width, is_edge=index in (0, stop - 1))):
                raise InputError(f"{where} {row.number}: {fault}")
            continue
        if is_chosen and role is not Role.COMMENT:
            met.setdefault(role, []).append(row.number)
        if role in (Role.COMMENT, Role.BLANK):
            keep[index], dropped = False, dropped + 1
        else:
            gaps[index] = True
    for role, numbers in met.items():
        notes.append(f"{where} {numbers[0]}{and_more(len(numbers))}: {role.value}.")
    return np.flatnonzero(keep), gaps[keep], notes


def without_footer(rows: Sequence[Row], shape: Shape, where: str) -> tuple[int, list[str]]:
    """The number of rows above the footer, which never includes the first, and a note on it."""
    stop = len(rows)
    skipped: list[Row] = []
    while stop > 1 and is_footer(row := rows[stop - 1], shape, is_last=not skipped):
        stop -= 1
        if not (row.is_empty or shape.is_comment(row)):
            skipped.append(row)
    if not skipped:
        return stop, []
    more = f" and the {len(skipped) - 1} below it" if len(skipped) > 1 else ""
    return stop, [f"{where} {skipped[-1].number}{more}: skipped as a footer: {skipped[-1].quoted}."]


def is_footer(row: Row, shape: Shape, *, is_last: bool) -> bool:
    """Whether the row is no sample, provided that no sample follows it."""
    if row.is_empty or shape.is_comment(row) or shape.is_summary(row) or _ROW_COUNT.match(row.text):
        return True
    if shape.is_labelled(row):
        return not shape.is_ambiguous(row)
    if shape.delimiter != SHEET and len(row.cells) < shape.needed:
        return is_last or not shape.has_number(row)  # A logger that is stopped leaves half a line.
    is_lost_sample = re.search(r"\w", row.text) and all(
        kind_of(cell, shape.markers) is Kind.MISSING for cell in row.cells
    )
    return not (is_lost_sample or shape.has_number(row) or re.search(r"\d|nan", row.text, re.IGNORECASE))


def role_between(rows: Sequence[Row], index: int, layout: Layout, usual: Role) -> Role:
    """Return the role of an empty row between two samples, judged by the first column if it rises evenly."""
    if layout.step is None or index == 0:
        return usual
    steps = layout.rise(rows[index - 1], rows[index + 1]) / layout.step
    if math.isclose(steps, 1, rel_tol=0.01):
        return Role.COMMENT
    return Role.EMPTY if math.isclose(steps, 2, rel_tol=0.01) else usual


def role_of(row: Row, shape: Shape) -> Role:
    if row.is_empty:
        return Role.BLANK if not row.cells and len(shape.kinds) > 1 else Role.EMPTY
    if not shape.is_comment(row):
        return Role.SAMPLE
    first = str(row.cells[0]).lstrip("".join(COMMENT_MARKS) + " ")
    cells = [first, *row.cells[1:]] if first or shape.delimiter != WHITESPACE else row.cells[1:]
    uncommented = Row(row.number, cells, row.text)
    return Role.DISABLED if shape.is_typical(uncommented) else Role.COMMENT


def fault_of(row: Row, shape: Shape, width: int, *, is_edge: bool) -> str | None:
    """Return why a sample's row cannot be read, or None. `is_edge` marks the first or the last sample."""
    if is_edge and shape.is_ambiguous(row):
        return (
            f"{quote(str(row.cells[shape.lead]))} is not a number, in {row.quoted}. If this "
            "is a sample, correct it or list the word in format.missing. If not, start it with # or leave it "
            "out with rows."
        )
    if len(shape.numeric) > 1 and not shape.has_number(row) and shape.has_words(row):
        return (
            f"{row.quoted} is not a row of numbers. Start it with # if it is a comment, or list "
            "its words in format.missing if it is a lost sample. If another table starts here, choose one "
            "with rows or format.skip."
        )
    # Among labelled samples, "max" may be a label like any other.
    may_be_label = shape.kinds[shape.lead] is Kind.TEXT and not _TOTAL.match(row.text)
    if shape.is_summary(row) and shape.has_number(row) and not may_be_label:
        return f"{row.quoted} is a summary amid the samples. Delete it, or start it with #."
    if shape.delimiter != SHEET and not _is_aligned(row, shape, width):
        return (
            f"{len(row.cells)} values where {width} are expected: {row.quoted}. Write NaN for a "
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


@dataclass(frozen=True)
class Heading:
    """The names of a table's columns, by position."""

    labels: tuple[str, ...]
    others: tuple[tuple[str, ...], ...] = ()
    """Further header rows."""
    notes: tuple[str, ...] = ()
    advice: str = ""
    stamp: str = ""
    """The name of the time stamps that stand outside the table."""

    def other_labels(self, position: int) -> tuple[str, ...]:
        return tuple(other[position] for other in self.others if position < len(other))


def find_heading(layout: Layout, options: ReadOptions, source: str) -> Heading:
    """The names from `columns`, or else from the header."""
    where = _where(layout, source)
    if options.columns:
        return _given_heading(layout, options.columns, where)
    if not layout.headers:
        raise InputError(_no_header(layout, where))
    header, *others = layout.headers
    advice = f"The names are those of {where} {header.number}; format.skip or columns can change that."
    notes: tuple[str, ...] = ()
    spare = header.labels[max(len(row.cells) for row in layout.typical) :]
    if not all(map(_OPTIONAL.fullmatch, spare)):
        notes = (
            f"{where} {header.number}: more names than values, with none under {listing(spare)}. If a name "
            "holds the delimiter, put quotes around it.",
        )
    return Heading(header.labels, tuple(other.labels for other in others), notes, advice)


def _given_heading(layout: Layout, names: tuple[str, ...], where: str) -> Heading:
    positions = layout.positions_for(len(names))
    first = layout.typical[0]
    if positions is None:
        empty = ", counting the empty ones" if len(layout.filled) < layout.column_count else ""
        raise InputError(
            f"{where} {first.number}: columns gives {len(names)} names, but the rows hold "
            f"{layout.column_count} values{empty}: {first.quoted}. Name each column in order, "
            'with "_" for one that is not used.'
        )
    notes: tuple[str, ...] = ()
    if layout.headers:
        header = layout.headers[0]
        notes = check_renaming([header.labels[i] for i in positions], names, f"{where} {header.number}")
    elif _may_be_numbering(layout):
        notes = (f"{where} {first.number}: read as a sample. If it numbers the columns, set format.skip.",)
    return Heading(("",) * positions[0] + tuple("" if name == "_" else name for name in names), notes=notes)


def _may_be_numbering(layout: Layout) -> bool:
    """The first row is 0, 1, 2 or 1, 2, 3, and the next is not of whole numbers."""
    first, *rest = ([text_of(cell) for cell in row.cells if cell != ""] for row in layout.typical[:2])
    counts = any(first == [str(start + i) for i in range(len(first))] for start in (0, 1))
    return counts and len(first) > 1 and not all(cell.isdigit() for row in rest for cell in row)


def _no_header(layout: Layout, where: str) -> str:
    first, count = layout.typical[0], layout.column_count
    above = [row for row in layout.above if not row.is_empty]
    names = ", ".join(f'"x{i + 1}"' for i in range(min(count, 3))) + (", ..." if count > 3 else "")
    cause = f"{above[-1].quoted} does not name" if above else "no header names"
    comma = " Decimal commas need another delimiter." if above and layout.shape.delimiter == "," else ""
    return (
        f"{where} {first.number}: the data starts here, and {cause} its {count} columns. "
        f"Name them with columns = [{names}], or set format.skip if a header stands lower down.{comma}"
    )


def to_contents(
    grid: Grid,
    layout: Layout,
    heading: Heading,
    converter: Converter,
    source: str,
    stamps: Sequence[str] = (),
) -> Contents:
    """Build the columns from the grid. `stamps` holds a time for each line of the text, if it has any."""
    where = _where(layout, source)
    first, last = converter.options.rows or (1, None)
    chosen = range(first - 1, last or sys.maxsize)
    kept, gaps, body_notes = _find_body(grid, layout, len(heading.labels), chosen, where)
    samples = _Samples(grid, kept, gaps, converter, where)
    columns = [
        Column(
            label,
            len(kept),
            partial(samples.read, position, label),
            partial(samples.cells, position),
            heading.other_labels(position),
        )
        for position, label in enumerate(heading.labels)
    ]
    if stamps:
        times = np.array([stamps[grid.rows[index].number - 1] for index in kept.tolist()])
        columns.insert(0, vector_column(heading.stamp, times, converter.options, source))
    notes = (*skipped_above(layout, where), *heading.notes, *body_notes)
    return Contents(source, columns, notes, samples.place, heading.advice)


def _where(layout: Layout, source: str) -> str:
    return f"{source}, {'row' if layout.shape.delimiter == SHEET else 'line'}"


def skipped_above(layout: Layout, where: str) -> list[str]:
    header = layout.headers[0].number if layout.headers else None
    skipped = [row for row in layout.above if not (row.is_empty or row.is_comment or row.number == header)]
    if not skipped:
        return []
    more = f" and {len(skipped) - 1} more above the data" if len(skipped) > 1 else ""
    return [f"{where} {skipped[0].number}{more}: skipped as a title or units: {skipped[0].quoted}."]


@dataclass(frozen=True)
class _Samples:
    grid: Grid
    kept: Ints  # for each sample, its row in the grid
    gaps: Bools  # for each sample, whether all its values count as missing
    converter: Converter
    where: str

    def place(self, sample: int) -> str:
        return f"{self.where} {self.grid.rows[int(self.kept[sample])].number}"

    def cells(self, position: int, samples: range | Ints) -> list[Cell]:
        indices, gaps = self.kept[samples].tolist(), self.gaps[samples].tolist()
        rows: list[Sequence[Cell]] = [self.grid.rows[index].cells for index in indices]
        return [
            "" if gap or position >= len(cells) else cells[position]
            for cells, gap in zip(rows, gaps, strict=True)
        ]

    def read(self, position: int, label: str, rows: range) -> Floats:
        if self.grid.scanned is None or position >= len(self.grid.scanned):
            return self._convert(position, label, np.arange(rows.start, rows.stop))
        values: Floats = self.grid.scanned[position][self.kept[rows.start : rows.stop]]
        left = np.flatnonzero(np.isinf(values))
        self._convert(position, label, left[:100] + rows.start)  # A column of text fails here, and soon.
        if not self._bears_out_mark(self.cells(position, left + rows.start)):
            return self._convert(position, label, np.arange(rows.start, rows.stop))
        values[left] = self._convert(position, label, left + rows.start)
        return values

    def _bears_out_mark(self, left: Sequence[Cell]) -> bool:
        """Whether the cells that the scan left agree with the decimal mark of the first rows."""
        mark = self.converter.settled_mark
        spellings = (spell(str(cell)) for cell in left)
        return not any(each and (each.decimal not in ("", mark) or each.group == mark) for each in spellings)

    def _convert(self, position: int, label: str, samples: Ints) -> Floats:
        return self.converter.floats(
            self.cells(position, samples), lambda i: f"{self.place(int(samples[i]))}, column {quote(label)}"
        )
