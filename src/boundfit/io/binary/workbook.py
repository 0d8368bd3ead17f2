"""Excel and OpenDocument workbooks, through python-calamine. Formulas and macros are never run."""

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from boundfit.errors import InputError
from boundfit.io.binary.containers import import_extra, reporting_damage
from boundfit.io.binary.sheet_marks import Marks, column_number, find_marks
from boundfit.io.cells import text_of
from boundfit.io.contents import Contents
from boundfit.io.names import fold, listing, matches, quote, suggestion
from boundfit.io.options import ReadOptions
from boundfit.io.text.body import Grid
from boundfit.io.text.layout import HEAD_ROWS, Layout, find_layout
from boundfit.io.text.rows import SHEET, Row
from boundfit.io.text.tabular import converter_for, find_heading, to_contents
from boundfit.io.variables import to_cell

MAX_SHEET_CELLS = 2**25
"""The largest rectangle around a sheet's filled cells, all of which the library allocates."""

_RECALCULATE = "Open the workbook in a spreadsheet, recalculate it and save it."
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]{1,7})(\d{1,10})["'][^<>]*(?<!/)>""")


@dataclass(frozen=True)
class _Sheet:
    name: str
    rows: list[Row]
    layout: Layout
    marks: Marks

    @property
    def labels(self) -> set[str]:
        return {fold(header.labels[i]) for header in self.layout.headers for i in self.layout.shape.numeric}


def read_workbook(
    data: bytes, archive: zipfile.ZipFile | None, options: ReadOptions, source: str
) -> Contents:
    calamine = import_extra("excel", f"{source} is a workbook, which")
    with reporting_damage(source, "a workbook without a password"):
        if archive:
            _check_extents(archive, source)
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        wanted = calamine.SheetTypeEnum.WorkSheet, calamine.SheetVisibleEnum.Visible
        visible = [each.name for each in book.sheets_metadata if (each.typ, each.visible) == wanted]
        names = visible if options.sheet is None else [_named(book.sheet_names, options.sheet, source)]
        grids, marks = {}, {}
        for name in names:
            page, marks[name] = book.get_sheet_by_name(name), find_marks(archive, name)
            if marks[name].hides_errors:  # The library gives these from version 0.4.
                marks[name].merged += getattr(page, "merged_cell_ranges", None) or []
            grids[name] = _rows(page, marks[name], options.skip or 0)
    layouts = {name: find_layout(rows[:HEAD_ROWS], SHEET, options) for name, rows in grids.items()}
    sheets = [_Sheet(name, grids[name], layout, marks[name]) for name, layout in layouts.items() if layout]
    if not sheets:
        raise InputError(
            f"{source} holds no table of numbers on {listing(names)}. If its cells are formulas, open it "
            "in a spreadsheet and save it, which stores their values. If a row is all in one cell, split it."
        )
    sheet = _main_sheet(sheets, options, source)
    place = f"{source}, sheet {quote(sheet.name)}" if len(book.sheet_names) > 1 else source
    heading = find_heading(sheet.layout, options, place)
    if others := [each.name for each in sheets if each is not sheet]:
        note = f"{place} was read. For {listing(others)}, set format.sheet."
        heading = replace(heading, notes=(note, *heading.notes), advice=note)
    rows = sheet.rows[len(sheet.layout.above) :]
    grid = Grid(rows, range(len(rows)))
    contents = to_contents(grid, sheet.layout, heading, converter_for(sheet.layout, options), place)
    why_empty = f"The sheet has formulas without a stored value. {_RECALCULATE}"
    return replace(
        contents,
        notes=(*contents.notes, *_doubts(sheet, place)),
        why_empty=why_empty if sheet.marks.uncomputed else "",
    )


def _doubts(sheet: _Sheet, source: str) -> Iterator[str]:
    """Notes on cells among the samples that look filled in a spreadsheet, but give no value."""
    top, marks = sheet.layout.sample[0].number - 1, sheet.marks
    for cells, doubt in (
        (
            [cell for cell in marks.uncomputed if cell[0] >= top],
            f"a formula without a stored value, read as missing. {_RECALCULATE}",
        ),
        (
            sorted(first for first, last in marks.merged if last[0] >= top),
            "merged cells. The value counts for the first only, and the others are missing. Unmerge and "
            "fill them if it holds for all.",
        ),
    ):
        if cells:
            more = f" (and {len(cells) - 1} more)" if len(cells) > 1 else ""
            yield f"{source}, row {cells[0][0] + 1}, column {cells[0][1] + 1}{more}: {doubt}"
    for row in (*sheet.layout.above[-1:], sheet.rows[-1]) if marks.hides_errors else ():
        if row.is_empty:
            yield (
                f"{source}, row {row.number}: skipped as empty. In this format a row of errors such as #N/A "
                "looks the same: if it is a lost sample, save the workbook as .xlsx."
            )


def _check_extents(archive: zipfile.ZipFile, source: str) -> None:
    for member in archive.namelist():
        if not member.lower().endswith(".xml"):
            continue
        cells = _FILLED_CELL.findall(archive.read(member))
        rows = max((int(row) for _, row in cells), default=0)
        columns = max(map(column_number, {letters.decode() for letters, _ in cells}), default=0)
        if rows * columns > MAX_SHEET_CELLS:
            raise InputError(
                f"{source} has a sheet of {rows:,} rows by {columns:,} columns, more than the limit of "
                f"{MAX_SHEET_CELLS:,} cells. Delete stray cells far from the table, or save it as CSV."
            )


def _named(names: list[str], wanted: str | int, source: str) -> str:
    found = matches(wanted, names) if isinstance(wanted, str) else range(len(names))[wanted - 1 : wanted]
    if len(found) != 1:
        hint = suggestion(str(wanted), names)
        raise InputError(f"{source} has no sheet {wanted!r}.{hint} It has {listing(names)}.")
    return names[found[0]]


def _rows(sheet: Any, marks: Marks, skip: int) -> list[Row]:
    rows, table = [], sheet.to_python(skip_empty_area=False)
    for row, column in (*marks.errors, *marks.uncomputed):
        if row < len(table) and column < len(table[row]):
            table[row][column] = "#N/A"  # Unlike an empty cell, it keeps a first or last row a sample.
    for number, values in enumerate(table[skip:], skip + 1):
        cells = [value if type(value) is float else to_cell(value) for value in values]
        rows.append(Row(number, cells, ", ".join(text_of(cell) for cell in cells[:8] if cell != "")))
    return rows


def _main_sheet(sheets: list[_Sheet], options: ReadOptions, source: str) -> _Sheet:
    """The longest table, provided that no name could lead to another."""
    named = [sheet for sheet in sheets if sheet.layout.is_named(options)] or sheets[:1]
    main = max(named, key=lambda sheet: len(sheet.layout.typical))
    rivals = [
        sheet for sheet in named if options.columns or sheet is main or sheet.labels & main.labels - {""}
    ]
    if len(rivals) > 1:
        raise InputError(
            f"{source} has like tables on the sheets {listing(sheet.name for sheet in rivals)}. Choose one "
            f"under [format], as in sheet = {quote(rivals[0].name)}."
        )
    return main
