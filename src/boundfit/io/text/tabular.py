"""From the rows of a text table or a worksheet to named columns."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.errors import InputError
from boundfit.io.cells import Cell, spell, text_of
from boundfit.io.contents import Column, Contents, check_renaming
from boundfit.io.names import listing, quote
from boundfit.io.options import ReadOptions
from boundfit.io.text.body import Body, Grid, find_body
from boundfit.io.text.conversion import Converter, Evidence
from boundfit.io.text.layout import Layout
from boundfit.io.text.rows import SHEET
from boundfit.io.variables import vector_column

_OPTIONAL = re.compile(r"|comments?|notes?|remarks?|start|increment", re.IGNORECASE)
"""Names at the end of a header under which instruments seldom or never write."""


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


def converter_for(layout: Layout, options: ReadOptions) -> Converter:
    cells = (row.cells[i] for row in layout.typical for i in layout.shape.numeric if i < len(row.cells))
    evidence = Evidence.of(spell(cell) for cell in cells if isinstance(cell, str))
    return Converter(options, evidence, layout.shape.delimiter)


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
            f"{layout.column_count} values{empty}: {quote(first.text.strip())}. Name each column in order, "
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
    cause = f"{quote(above[-1].text.strip())} does not name" if above else "no header names"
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
    """`stamps` holds a time for each line of the text, if it has any."""
    where = _where(layout, source)
    first, last = converter.options.rows or (1, None)
    chosen = range(first - 1, last or sys.maxsize)
    body = find_body(grid, layout, len(heading.labels), chosen, where)
    samples = _Samples(grid, body, converter, where)
    columns = [
        Column(
            label,
            len(body.samples),
            partial(samples.read, position, label),
            partial(samples.cells, position),
            tuple(other[position] for other in heading.others if position < len(other)),
        )
        for position, label in enumerate(heading.labels)
    ]
    if stamps:
        times = np.array([stamps[grid.rows[index].number - 1] for index in body.samples.tolist()])
        columns.insert(0, vector_column(heading.stamp, times, converter.options, source))
    notes = (*_skipped_above(layout, where), *heading.notes, *body.notes)
    return Contents(source, columns, samples.place, notes, heading.advice)


def _where(layout: Layout, source: str) -> str:
    return f"{source}, {'row' if layout.shape.delimiter == SHEET else 'line'}"


def _skipped_above(layout: Layout, where: str) -> list[str]:
    header = layout.headers[0].number if layout.headers else None
    skipped = [row for row in layout.above if not (row.is_empty or row.is_comment or row.number == header)]
    if not skipped:
        return []
    more = f" and {len(skipped) - 1} more above the data" if len(skipped) > 1 else ""
    return [
        f"{where} {skipped[0].number}{more}: skipped as a title or units: {quote(skipped[0].text.strip())}."
    ]


@dataclass(frozen=True)
class _Samples:
    grid: Grid
    body: Body
    converter: Converter
    where: str

    def place(self, sample: int) -> str:
        return f"{self.where} {self.grid.rows[int(self.body.samples[sample])].number}"

    def cells(self, position: int, samples: range | Ints) -> list[Cell]:
        indices, gaps = self.body.samples[samples].tolist(), self.body.gaps[samples].tolist()
        rows: list[Sequence[Cell]] = [self.grid.rows[index].cells for index in indices]
        return [
            "" if gap or position >= len(cells) else cells[position]
            for cells, gap in zip(rows, gaps, strict=True)
        ]

    def read(self, position: int, label: str, rows: range) -> Floats:
        if self.grid.scanned is None or position >= len(self.grid.scanned):
            return self._convert(position, label, np.arange(rows.start, rows.stop))
        values: Floats = self.grid.scanned[position][self.body.samples[rows.start : rows.stop]]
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
