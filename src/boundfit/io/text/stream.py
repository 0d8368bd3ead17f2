"""A text table whose lines arrive one at a time, read by the rules of a file.

The form of the table comes from `reader.find_form`, and is found again with each of the first rows. Each row
is then judged by the functions of `tabular`. A sample is handed on at once. A line that holds none, such as
a blank one or a total, waits for the next row, which shows whether it is a gap, a spacer or a footer.
"""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from boundfit.arith.arrays import Floats
from boundfit.errors import InputError
from boundfit.io.cells import Cell, spell
from boundfit.io.files import arriving_lines, decode
from boundfit.io.names import fold, quote
from boundfit.io.options import ReadOptions
from boundfit.io.table import Column, Contents, Table
from boundfit.io.text.instruments import is_between_segments, unwrapped
from boundfit.io.text.layout import HEAD_ROWS
from boundfit.io.text.reader import Form, find_form
from boundfit.io.text.rows import Row, is_unclosed, split_rows
from boundfit.io.text.tabular import (
    Role,
    fault_of,
    is_footer,
    role_between,
    role_of,
    skipped_above,
    without_footer,
)

# The table's form is found again after each of this many first data rows. A larger value gives more evidence
# and costs time at the start.
_SETTLING_ROWS = 20
# The input is refused after this many consecutive lines of numbers in which the model's columns are not
# found.
_PATIENCE = 5
# A sample usually starts with a number, and a title or a setting does not.
_NUMERIC_START = re.compile(r'[\s"\[,;]*[-+]?[.,]?\d')


class Arrival(NamedTuple):
    """One sample of a stream."""

    line: int
    values: dict[str, Cell] | InputError
    """Numbers by the names of their columns, but text for a date; or why the line cannot be read."""
    is_whole: bool
    """Whether the line has its end. If not, its writer may have been cut off within a number."""
    is_timed: bool
    """Whether the stream has the time column."""


class TextStream:
    """Reads some columns, and the time if `options` names one. `tell` gets the first note of each kind."""

    def __init__(
        self, names: Sequence[str], options: ReadOptions, source: str, tell: Callable[[str], None]
    ) -> None:
        self._names, self._source, self._tell = names, source, tell
        self._options, self._skip = replace(options, rows=None), options.skip or 0
        self._where, self._told = f"{source}, line", set[object]()
        self._form: Form | None = None
        self._head: list[str] = []  # the lines from which the form was found
        self._lines: list[str] = []  # the lines that have not been split into rows yet
        self._is_timed = self._has_trimmings = False
        self._count = 0  # the number of lines so far
        self._waiting: list[Row] = []  # rows without a sample, which the next row will explain
        self._previous: Row | None = None  # the row before the waiting ones
        self._stamps: dict[int, str] = {}  # a serial monitor's times, by line, for the rows not handed on
        self._spellings: dict[int, dict[object, Cell]] = {}  # by column, a number of each style met so far

    def read(self, chunks: Iterable[bytes]) -> Iterator[Arrival]:
        """Each sample, as soon as its bytes have come. Input that holds no usable table is refused."""
        is_whole, refusal = True, None
        if self._skip:
            self._note(f"{self._source}: all up to line {self._skip} is skipped, as format.skip says.")
        for line, is_whole in arriving_lines(chunks, self._source, self._options.encoding):
            self._count += 1
            self._lines.append(line)
            refusal = self._settle()
            yield from self._samples(is_whole=is_whole, is_last=not is_whole)
        if refusal is not None and self._form is None and not self._is_only_header():
            raise refusal
        yield from self._samples(is_whole=is_whole, is_last=True)
        if self._form is not None and self._previous is not None:
            rows = [self._previous, *self._waiting]
            self._note(*without_footer(rows, self._form.layout.shape, self._where)[1])

    def _note(self, *notes: str, kind: object = None) -> None:
        for note in notes:
            if (kind or note) not in self._told:
                self._told.add(kind or note)
                self._tell(note)

    def _is_only_header(self) -> bool:
        """Whether the input is blank, or ends in a line with the model's names and has no sample."""
        lines, aliases = [fold(line) for line in self._lines if line.strip()], self._options.aliases
        if any(map(_NUMERIC_START.match, lines)):
            return False
        return not lines or all(fold(aliases.get(name, name)) in lines[-1] for name in self._names)

    def _settle(self) -> InputError | None:
        """Find the form again from all lines so far. Return why there is none yet, if that may change."""
        is_late = self._count - self._skip >= HEAD_ROWS
        if self._form is not None and (is_late or len(self._form.layout.sample) >= _SETTLING_ROWS):
            return None
        self._head.append(self._lines[-1])
        if self._form is not None and is_between_segments(self._head[0], self._head[-1]):
            return None
        try:
            text = decode("\n".join(self._head).encode(), self._source, "utf-8")
            form = find_form(text, self._options, self._source)
            table = self._tried(form)
        except InputError as error:
            is_in_table = (
                sum(bool(_NUMERIC_START.match(line)) for line in self._head[self._skip :][-_PATIENCE:])
                == _PATIENCE
            )
            if self._form is None and (is_late or is_in_table):
                raise
            return error
        if self._form is None:
            del self._lines[: form.layout.sample[0].number - 1]
            self._note(*skipped_above(form.layout, self._where), *form.heading.notes)
            self._is_timed = self._options.time is not None and self._options.time in table
        self._form, self._has_trimmings = form, form.plain.utf8 is not text.utf8
        return None

    def _tried(self, form: Form) -> Table:
        """Return a table of the first row that can be read in this form, or raise the first error."""
        errors = []
        for row in form.layout.typical:
            try:
                table = self._table(form, row, form.plain.stamps[row.number - 1] if form.plain.stamps else "")
                self._values(table)
            except InputError as error:
                errors.append(error)
            else:
                return table
        raise errors[0]

    def _samples(self, *, is_whole: bool, is_last: bool) -> Iterator[Arrival]:
        """Yield the samples that the lines so far determine."""
        if self._form is None or not self._lines:
            return
        if not is_last and is_between_segments(self._head[0], self._lines[-1]):
            return
        layout, width = self._form.layout, len(self._form.heading.labels)
        lines, first = self._unwrapped(), self._count - len(self._lines) + 1
        if not is_last and is_unclosed(lines, layout.shape.delimiter, width):
            return
        self._lines = []
        for row in split_rows(lines, layout.shape.delimiter, first, width):
            is_cut = not is_whole and row.number == self._count
            if self._must_wait(row, is_cut=is_cut):
                self._waiting.append(row)
                continue
            rows = [*filter(None, [self._previous]), *self._waiting, row]
            for index in range(self._previous is not None, len(rows)):
                if (values := self._judged(rows, index)) is not None:
                    yield Arrival(
                        rows[index].number, values, not (is_cut and rows[index] is row), self._is_timed
                    )
            self._previous, self._waiting = row, []

    def _unwrapped(self) -> list[str]:
        """Return the new lines without what the instrument adds, as recognised from the first lines."""
        if not self._has_trimmings:
            return self._lines
        text = "\n".join([*self._head[: self._count - len(self._lines)], *self._lines]).encode()
        plain = unwrapped(text, self._head[self._skip :], self._options, self._source)
        self._stamps |= zip(
            range(self._count, 0, -1), plain.stamps[: -len(self._lines) - 1 : -1], strict=False
        )
        return plain.utf8.decode().split("\n")[-len(self._lines) :]

    def _must_wait(self, row: Row, *, is_cut: bool) -> bool:
        assert self._form is not None
        layout = self._form.layout
        role = role_of(row, layout.shape)
        if role is Role.DISABLED or (role is Role.EMPTY and row.cells and layout.step is None):
            return False  # It is a gap whatever follows.
        return is_footer(row, layout.shape, is_last=is_cut)

    def _judged(self, rows: Sequence[Row], index: int) -> dict[str, Cell] | InputError | None:
        """The values of one of these rows, or its fault. None if it is no sample."""
        assert self._form is not None
        form, row = self._form, rows[index]
        role, stamp = role_of(row, form.layout.shape), self._stamps.pop(row.number, "")
        if row.is_empty and index + 1 < len(rows):
            role = role_between(rows, index, form.layout, role)
        if role not in (Role.SAMPLE, Role.COMMENT):
            self._note(f"{self._where} {row.number}: {role.value}.", kind=role)
        if role in (Role.COMMENT, Role.BLANK):
            return None
        if role is not Role.SAMPLE:
            row = row._replace(cells=())
        elif fault := fault_of(row, form.layout.shape, len(form.heading.labels), is_edge=index == 0):
            return InputError(f"{self._where} {row.number}: {fault}")
        try:
            values = self._values(table := self._table(form, row, stamp))
        except InputError as error:
            return error
        for note in table.notes:
            self._note(note, kind=note.removeprefix(table.place(0)))
        return values

    def _values(self, table: Table) -> dict[str, Cell]:
        aliases, time = self._options.aliases, self._options.time
        values: dict[str, Cell] = {}
        if time is not None and time in table:
            seconds, is_clock = table.times(blank=True)
            values[aliases.get(time, time)] = table.cells(time)[0] if is_clock else float(seconds[0])
        columns = table.columns(self._names, blank=True)
        return values | {aliases.get(name, name): float(column[0]) for name, column in columns.items()}

    def _table(self, form: Form, row: Row, stamp: str) -> Table:
        """Return a table that holds this one row."""
        heading, place = form.heading, f"{self._where} {row.number}"

        def column(position: int, label: str, cell: Cell) -> Column:
            read = partial(self._converted, form, position, cell, f"{place}, column {quote(label)}")
            return Column(label, 1, read, lambda _: [cell], heading.other_labels(position) * (position >= 0))

        cells = [*row.cells, *[""] * (len(heading.labels) - len(row.cells))]
        columns = [column(k, label, cells[k]) for k, label in enumerate(heading.labels)]
        columns += [column(-1, heading.stamp, stamp)] * bool(form.plain.stamps)
        contents = Contents(self._source, columns, (), lambda _: place, heading.advice)
        return Table(contents, self._options.for_new_rows(heading.labels))

    def _converted(self, form: Form, position: int, cell: Cell, place: str, _: range) -> Floats:
        """A cell's value. Earlier numbers of its column show how to read one such as 1,234."""
        earlier, spelling = self._spellings.setdefault(position, {}), spell(str(cell))
        is_certain = spelling is None or spelling.grouped_value is None
        values = form.converter.floats([cell] if is_certain else [*earlier.values(), cell], lambda _: place)
        if spelling is not None and is_certain:
            earlier[spelling.decimal, spelling.group, 100 <= abs(spelling.value) < 1000] = cell
        return values[-1:]
