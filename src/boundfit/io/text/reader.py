"""Text tables: choosing the delimiter, and splitting the lines."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from boundfit.errors import InputError
from boundfit.io.cells import Kind
from boundfit.io.files import ASSUMED_CODE_PAGE, MAX_COLUMNS, MAX_LINE, Text
from boundfit.io.names import fold, quote
from boundfit.io.options import ReadOptions
from boundfit.io.table import Contents
from boundfit.io.text.conversion import Converter
from boundfit.io.text.instruments import Plain, unwrapped
from boundfit.io.text.layout import HEAD_ROWS, Layout, find_layout, is_unit
from boundfit.io.text.rows import WHITESPACE, split_rows
from boundfit.io.text.tabular import Grid, Heading, find_heading, to_contents

SCAN_FROM = 2**20
"""Texts of at least this many bytes are split by compiled code."""

_DELIMITERS = ("\t", ";", "|", ",", WHITESPACE)
_HEAD_BYTES = 2**17  # the layout is judged from about this many bytes at most
_DECLARATION = re.compile(r'"?sep=([^\w"])"?[,;\t]*')
_UNSPLIT_NUMBERS = re.compile(r"[-+.\deE]+(?:[\s,;|]+[-+.\deE]+)+")


class Form(NamedTuple):
    """What the first lines of a text show of its table."""

    plain: Plain
    layout: Layout
    heading: Heading
    converter: Converter


def read_text(text: Text, options: ReadOptions, source: str) -> Contents:
    """Read a table whose cells are set apart by one character or by whitespace."""
    plain, layout, heading, converter = find_form(text, options, source)
    first, width = layout.sample[0].number, len(heading.labels)
    start, grid = _offset(plain.utf8, first - 1), None
    if len(plain.utf8) >= SCAN_FROM:
        from boundfit.io.text.scanning import scan

        grid = scan(plain.utf8, start, first, layout.shape, width, converter.settled_mark)
    if grid is None:
        lines = plain.utf8[start:].decode().split("\n")
        rows = list(split_rows(lines, layout.shape.delimiter, first, width))
        grid = Grid(rows, range(len(rows)))
    return to_contents(grid, layout, heading, converter, source, plain.stamps)


def find_form(text: Text, options: ReadOptions, source: str) -> Form:
    """The delimiter, the names, the first sample and the decimal mark."""
    skip = options.skip or 0
    head = _head(text.utf8, skip, source)
    plain = unwrapped(text.utf8, head, options, source)
    if plain.utf8 is not text.utf8:
        text, head = replace(text, utf8=plain.utf8), _head(plain.utf8, skip, source)
    if plain.decimal and not (options.decimal or options.thousands):
        options = replace(options, decimal=plain.decimal)
    delimiters: Sequence[str] = [options.delimiter] if options.delimiter else _DELIMITERS
    if head and (declared := _DECLARATION.fullmatch(head[0])):
        head[0], delimiters = "", [options.delimiter or declared[1]]
    layout = _best_layout(head, skip + 1, delimiters, options, source)
    heading = _heading(layout, plain, options, source)
    if text.assumed and not "".join(heading.labels).isascii():
        note = f"{source} was read as {ASSUMED_CODE_PAGE}. If its names look wrong, set format.encoding."
        heading = replace(heading, notes=(*heading.notes, note), advice=note)
    return Form(plain, layout, heading, Converter.of(layout, options))


def _heading(layout: Layout, plain: Plain, options: ReadOptions, source: str) -> Heading:
    """Find the column names. `columns` may name a serial monitor's stamp and its arrow, or leave them out."""
    names, stamp = options.columns or (), "timestamp"
    for extra in (1, 2) if plain.stamps and not layout.is_named(options) else ():
        if len(names) == layout.column_count + extra and (extra == 1 or layout.shape.delimiter == WHITESPACE):
            options, stamp = replace(options, columns=names[extra:]), names[0]
    heading = Heading(plain.names) if plain.names and not names else find_heading(layout, options, source)
    is_free = stamp != "_" and fold(stamp) not in map(fold, heading.labels)
    return replace(heading, notes=(*plain.notes, *heading.notes), stamp=stamp if is_free else "")


def _offset(content: bytes, lines: int) -> int:
    offset = 0
    for _ in range(lines):
        offset = content.find(b"\n", offset) + 1
        if not offset:
            return len(content)
    return offset


def _head(content: bytes, skip: int, source: str) -> list[str]:
    start = at = _offset(content, skip)
    lines: list[str] = []
    while at < len(content) and len(lines) < HEAD_ROWS and (at - start < _HEAD_BYTES or len(lines) < 4):
        end = content.find(b"\n", at)
        end = len(content) if end < 0 else end
        if end - at > MAX_LINE:
            raise InputError(f"{source}, line {skip + len(lines) + 1}: longer than {MAX_LINE:,} bytes.")
        lines.append(content[at:end].decode())
        at = end + 1
    return lines


def _best_layout(
    head: list[str], first: int, delimiters: Sequence[str], options: ReadOptions, source: str
) -> Layout:
    layouts, is_too_wide = [], False
    for delimiter in delimiters:
        is_forced = len(delimiters) == 1 or delimiter == WHITESPACE
        if is_forced or any(delimiter in line for line in head):
            rows = list(split_rows(head, delimiter, first))
            if any(len(row.cells) > MAX_COLUMNS for row in rows):
                is_too_wide = True
                continue
            layout = find_layout(rows, delimiter, options)
            if layout and (is_forced or len(layout.shape.kinds) > 1):
                layouts.append(layout)
    if not layouts and is_too_wide:
        raise InputError(f"{source} has more than {MAX_COLUMNS:,} columns. Save each signal as a column.")
    if not layouts:
        raise InputError(_no_table(head, first, source))
    most = max(len(layout.typical) for layout in layouts)
    best = max(layouts, key=lambda layout: _merit(layout, most, options))
    if len(delimiters) > 1:
        _check_comma(best, source)
    return best


def _merit(layout: Layout, most: int, options: ReadOptions) -> tuple[bool, ...]:
    """Return a key that ranks layouts. Of equally good delimiters, the first in `_DELIMITERS` wins."""
    shape, rows = layout.shape, layout.typical[:50]
    words = [i for i, kind in enumerate(shape.kinds) if kind is Kind.TEXT]
    unsplit = sum(
        any(_UNSPLIT_NUMBERS.fullmatch(str(row.cells[i])) for i in words if i < len(row.cells))
        for row in rows
    )
    return (
        2 * len(layout.typical) >= most,
        2 * unsplit < len(rows),
        layout.is_named(options),
        # Tabs that only line up the columns come in varying numbers.
        shape.delimiter != "\t" or not _is_padded(layout),
    )


def _is_padded(layout: Layout) -> bool:
    rows = [row.cells for row in layout.sample if layout.shape.has_number(row) and not row.is_comment]
    places = {tuple(i for i, cell in enumerate(cells) if cell != "") for cells in rows}
    return len({len(cells) for cells in rows}) > 1 and len(places) > 1 == len({len(each) for each in places})


def _check_comma(layout: Layout, source: str) -> None:
    """Refuse a comma that may be a decimal mark: under the header "Speed, m/s", "1,5" may be one number."""
    if layout.shape.delimiter != "," or not layout.headers or len(layout.headers[0].labels) != 2:
        return
    header = layout.headers[0]
    text = next(row.text for row in layout.above if row.number == header.number)
    if ", " not in text or not is_unit(header.labels[1]):
        return
    if all(re.fullmatch(r"-?\d+,\d+", row.text) for row in layout.typical):
        raise InputError(
            f"{source}, line {layout.typical[0].number}: {quote(layout.typical[0].text)} may be one number "
            'or two. Under [format], set delimiter = ";" for one or delimiter = "," for two.'
        )


def _no_table(head: list[str], first: int, source: str) -> str:
    filled = [(number, line.strip()) for number, line in enumerate(head, first) if line.strip()]
    if not filled:
        return f"{source} is empty{' below the lines that format.skip leaves out' if first > 1 else ''}."
    number, line = filled[-1]
    return (
        f"{source} holds no rows of numbers up to line {number}, which is {quote(line)}. Set "
        "format.delimiter if the values are set apart by an unusual character, or format.skip if they "
        "start lower down."
    )
