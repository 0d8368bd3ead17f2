"""What python-calamine gives as an empty cell: errors, formulas without a value, and merged cells."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree

Position = tuple[int, int]
"""A row and a column, counted from 0."""

_ADDRESS = re.compile(r"([A-Za-z]{1,7})(\d{1,10})")
_FORMULA_OR_ERROR = re.compile(rb"""<(?:\w+:)?f[\s>/]|\bt=["']e["']""")
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^<>]*?\bref=["']([A-Z]{1,3})(\d+):([A-Z]{1,3})(\d+)""")
_MAX_REPEATS = 2**20


@dataclass
class Marks:
    """Of one sheet."""

    errors: list[Position] = field(default_factory=list)
    uncomputed: list[Position] = field(default_factory=list)
    merged: list[tuple[Position, Position]] = field(default_factory=list)
    """The first and the last cell of each block."""
    hides_errors: bool = False
    """The format is binary, `.xls` or `.xlsb`, and is not searched."""


def column_number(letters: str) -> int:
    """From 1.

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
            if "f" in parts and not (parts.get("v") or "is" in parts or ("v" in parts and _is_text(cell))):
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


def _is_text(cell: ElementTree.Element) -> bool:
    return cell.get("t") == "str"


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
