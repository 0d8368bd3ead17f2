"""Excel and OpenDocument workbooks, through python-calamine. Formulas and macros are never run.

The library gives errors, formulas without a value and merged cells as empty cells, so `find_marks` looks for
those in the XML. `read_workbook` is the entry.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any
from xml.etree import ElementTree

from boundfit.errors import InputError
from boundfit.io.binary.containers import import_extra, reporting_damage
from boundfit.io.cells import text_of
from boundfit.io.names import and_more, fold, listing, matches, quote, suggestion
from boundfit.io.options import ReadOptions
from boundfit.io.table import Contents
from boundfit.io.text.conversion import Converter
from boundfit.io.text.layout import HEAD_ROWS, Layout, find_layout
from boundfit.io.text.rows import SHEET, Row
from boundfit.io.text.tabular import Grid, find_heading, to_contents
from boundfit.io.variables import to_cell

Position = tuple[int, int]
"""A row and a column, counted from 0."""

_ADDRESS = re.compile(r"([A-Za-z]{1,7})(\d{1,10})")
_FORMULA_OR_ERROR = re.compile(rb"""<(?:\w+:)?f[\s>/]|\bt=["']e["']""")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?\bref=["']([A-Z]{1,3})(\d+):([A-Z]{1,3})(\d+)""")
_MAX_REPEATS = 2**20  # most repeats of one OpenDocument row that are counted
MAX_SHEET_CELLS = 2**25
"""The largest rectangle around a sheet's filled cells, all of which the library allocates."""

_RECALCULATE = "Open the workbook in a spreadsheet, recalculate it and save it."
_UNCOMPUTED_NOTE = f"a formula without a stored value, read as missing. {_RECALCULATE}"
_MERGED_NOTE = (
    "merged cells. The value counts for the first only, and the others are missing. Unmerge and "
    "fill them if it holds for all."
)
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]{1,7})(\d{1,10})["'][^<>]*(?<!/)>""")


@dataclass
class Marks:
    """The cells of one sheet that hold errors, hold formulas without a value, or are merged."""

    errors: list[Position] = field(default_factory=list)
    uncomputed: list[Position] = field(default_factory=list)
    merged: list[tuple[Position, Position]] = field(default_factory=list)
    """The first and the last cell of each block."""
    hides_errors: bool = False
    """Whether the format is binary (`.xls` or `.xlsb`), so that error cells cannot be found."""


def column_number(letters: str) -> int:
    """Return the number of the column with these letters, counted from 1.

    >>> column_number("AB")
    28
    """
    return sum((ord(letter) - ord("A") + 1) * int(26**k) for k, letter in enumerate(letters.upper()[::-1]))


def find_marks(archive: zipfile.ZipFile | None, sheet: str) -> Marks:
    members = {name.lower().replace("\\", "/"): name for name in (archive.namelist() if archive else ())}
    if archive and "content.xml" in members:
        return _open_document(archive.read(members["content.xml"]), sheet)
    if not archive or "xl/workbook.xml" not in members:
        return Marks(hides_errors=True)
    book = list(_elements(archive.read(members["xl/workbook.xml"])))
    link = next(keys["id"] for tag, keys, _ in book if tag == "sheet" and keys["name"] == sheet)
    links = _elements(archive.read(members["xl/_rels/workbook.xml.rels"]))
    target = next(keys["Target"] for _, keys, _ in links if keys.get("Id") == link).lower().lstrip("/")
    path = posixpath.normpath(target if target.startswith("xl/") else f"xl/{target}")
    is_stale = any(keys.get("fullCalcOnLoad") in ("1", "true") for _, keys, _ in book)
    return _office_open(archive.read(members[path]), is_stale=is_stale)


def _local(name: str) -> str:
    return name.rpartition("}")[2]


def _keys(element: ElementTree.Element) -> dict[str, str]:
    return {_local(key): value for key, value in element.items()}


def _elements(xml: bytes) -> Iterator[tuple[str, dict[str, str], ElementTree.Element]]:
    """Each element as it ends, with its tag and attributes free of namespaces."""
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        yield _local(element.tag), _keys(element), element


def _office_open(xml: bytes, *, is_stale: bool) -> Marks:
    marks, zeros, is_computed, row = Marks(), [], False, -1
    for left, top, right, bottom in _MERGED.findall(xml):
        first, last = (column_number(letters.decode()) - 1 for letters in (left, right))
        marks.merged.append(((int(top) - 1, first), (int(bottom) - 1, last)))
    for tag, keys, element in _elements(xml) if _FORMULA_OR_ERROR.search(xml) else ():
        if tag != "row":
            continue
        row, column = int(keys.get("r", row + 2)) - 1, -1
        for cell in element:
            address = _ADDRESS.fullmatch(cell.get("r", ""))
            column = column_number(address[1]) - 1 if address else column + 1
            parts = {_local(part.tag): part.text or "" for part in cell}
            is_text = "is" in parts or ("v" in parts and cell.get("t") == "str")
            if "f" in parts and not (parts.get("v") or is_text):
                marks.uncomputed.append((row, column))
            elif cell.get("t") == "e":
                marks.errors.append((row, column))
            elif "f" in parts and parts.get("v") == "0":
                zeros.append((row, column))
            elif "f" in parts:
                is_computed = True
        element.clear()
    if is_stale and not is_computed:  # XlsxWriter stores 0 for each formula, and asks for a recalculation.
        marks.uncomputed = sorted(marks.uncomputed + zeros)
    return marks


def _open_document(xml: bytes, sheet: str) -> Marks:
    marks, row = Marks(), 0
    for tag, keys, element in _elements(xml):
        if tag == "table":
            if keys.get("name") == sheet:
                break
            marks, row = Marks(), 0
        elif tag == "table-row":
            rows = range(row, row := row + min(int(keys.get("number-rows-repeated", 1)), _MAX_REPEATS))
            _mark_cells(element, rows, marks)
            element.clear()
    return marks


def _mark_cells(cells: ElementTree.Element, rows: range, marks: Marks) -> None:
    column = 0
    for cell in cells:
        keys, types = _keys(cell), [value for key, value in cell.items() if _local(key) == "value-type"]
        height, width = (int(keys.get(f"number-{way}-spanned", 1)) for way in ("rows", "columns"))
        if height * width > 1:
            marks.merged.append(((rows.start, column), (rows.start + height - 1, column + width - 1)))
        if "error" in types:
            marks.errors += [(row, column) for row in rows]
        elif "formula" in keys and not types and not len(cell):
            marks.uncomputed += [(row, column) for row in rows]
        column += int(keys.get("number-columns-repeated", 1))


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
    calamine = import_extra("excel", "python-calamine", f"{source} is a workbook, which")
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
    contents = to_contents(grid, sheet.layout, heading, Converter.of(sheet.layout, options), place)
    if sheet.marks.uncomputed:
        contents = replace(
            contents, why_empty=f"The sheet has formulas without a stored value. {_RECALCULATE}"
        )
    return replace(contents, notes=(*contents.notes, *_empty_cell_notes(sheet, place)))


def _empty_cell_notes(sheet: _Sheet, source: str) -> Iterator[str]:
    """Notes on cells among the samples that look filled in a spreadsheet, but give no value."""
    top, marks = sheet.layout.sample[0].number - 1, sheet.marks
    uncomputed = [cell for cell in marks.uncomputed if cell[0] >= top]
    merged = sorted(first for first, last in marks.merged if last[0] >= top)
    for cells, cause in ((uncomputed, _UNCOMPUTED_NOTE), (merged, _MERGED_NOTE)):
        if cells:
            yield f"{source}, row {cells[0][0] + 1}, column {cells[0][1] + 1}{and_more(len(cells))}: {cause}"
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
            # Unlike an empty cell, this keeps a first or last row from being trimmed.
            table[row][column] = "#N/A"
    for number, values in enumerate(table[skip:], skip + 1):
        cells = [value if type(value) is float else to_cell(value) for value in values]
        rows.append(Row(number, cells, ", ".join(text_of(cell) for cell in cells[:8] if cell != "")))
    return rows


def _main_sheet(sheets: list[_Sheet], options: ReadOptions, source: str) -> _Sheet:
    """Return the sheet with the longest table. Raise an error if a column's name could mean another sheet."""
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
