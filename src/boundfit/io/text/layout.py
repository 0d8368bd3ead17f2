"""Where a table starts and what its columns are called, judged from its first rows. See `find_layout`."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

from boundfit.io.cells import Cell, Kind, kind_of, spell, text_of
from boundfit.io.options import ReadOptions
from boundfit.io.text.rows import SHEET, WHITESPACE, Row, Shape, split_line
from boundfit.io.times import seconds_of

_HEADER_ROWS = 8
"""How many lines above the data a header may stand."""
_ONE_UNIT = (
    r"(?:[pnµμumcdhkMG]?(?:s|m|g|A|V|W|J|N|Pa|Hz|bar|[lL]|mol|Ohm|ohm|\u03a9|\u2126|Nm|Wh|Ah|rad)"
    r"|K|C|F|h|1|%|°[CF]?|(?i:deg ?[CF]?|min|sec|hr|rpm|psi|pp[mb]|dB|ft|lb|a\.u\.|units?|none|counts?"
    r"|(?:second|minute|hour|volt|amp|ampere|watt|degree|met(?:er|re))s?|celsius|kelvin|percent))"
    r"(?:\^?-?\d|[²³])?"
)
_UNIT = re.compile(rf"|[-=_:]+|[(\[].*[)\]]|{_ONE_UNIT}(?:[/*·. ]{_ONE_UNIT}){{0,4}}")
_COMMENT_START = re.compile(r"^\s*[#%/!]+\s*")
_NAME_WITH_UNIT = re.compile(r"\S+(?: (?:\([^()]*\)|\[[^\[\]]*\]))?")
HEAD_ROWS = 500
"""How many rows the layout is judged from."""


@dataclass(frozen=True)
class Header:
    number: int
    labels: tuple[str, ...]


def is_unit(cell: Cell) -> bool:
    """Whether a cell could stand in a row of units, or in a rule under the names.

    >>> is_unit("m/s^2"), is_unit("[-]"), is_unit("speed")
    (True, True, False)
    """
    return bool(_UNIT.fullmatch(text_of(cell)))


def find_headers(above: Sequence[Row], data: Sequence[Row], shape: Shape) -> list[Header]:
    """The rows that name the columns, the likeliest first. Each of them may be used."""
    candidates: list[tuple[tuple[bool, ...], Header]] = []
    for row in [row for row in reversed(above) if not row.is_empty][:_HEADER_ROWS]:
        if shape.is_typical(row):
            break
        labels = next((each for each in _alignments(row, data, shape) if _names_any(each, shape)), None)
        if labels is not None:
            candidates.append((_rank(row, labels, shape), Header(row.number, labels)))
    best = max((rank for rank, _ in candidates), default=())
    found = [header for rank, header in candidates if rank == best]
    adjacent = [header for i, header in enumerate(found) if header.number == found[0].number - i]
    return sorted(adjacent, key=lambda header: _is_mostly_units(header.labels, shape))


def _is_mostly_units(labels: Sequence[str], shape: Shape) -> bool:
    """Return whether most labels are units. Rigol writes `Sequence` as the unit of a sample's number."""
    units = sum(is_unit(labels[i]) or labels[i] == "Sequence" for i in shape.numeric)
    return 2 * units > len(shape.numeric)


def _names_any(labels: Sequence[str], shape: Shape) -> bool:
    named = [labels[i] for i in shape.numeric if re.search(r"[^\W_]", labels[i])]
    return any(kind_of(label) is not Kind.NUMBER for label in labels if label) and bool(named)


def _rank(row: Row, labels: Sequence[str], shape: Shape) -> tuple[bool, ...]:
    own = [labels[i] for i in shape.numeric]
    return (
        all(own[1:]),  # An index column may have no name.
        not all(map(is_unit, labels)),
        all(kind_of(label) is not Kind.NUMBER for label in own),
        not row.is_comment,
        len(set(own)) == len(own),
        not any(labels[len(shape.kinds) :]),
    )


def _alignments(row: Row, data: Sequence[Row], shape: Shape) -> Iterator[tuple[str, ...]]:
    """The ways to read a row as one label for each position."""
    for words in _splittings(row, shape):
        if shape.delimiter == WHITESPACE and words and words[0].endswith(":"):
            words = words[1:] if len(words) > len(shape.kinds) else words
        if _spans(words, shape):
            yield tuple(words) + ("",) * (len(shape.kinds) - len(words))
        elif len(words) == len(shape.kinds) - 1 and (at := _unnamed(row, data, shape)) is not None:
            yield (*words[:at], "", *words[at:])


def _splittings(row: Row, shape: Shape) -> Iterator[list[str]]:
    words, text = [text_of(cell) for cell in row.cells], row.text.strip()
    if row.is_comment:
        text = _COMMENT_START.sub("", text)
        is_bare_mark = shape.delimiter == WHITESPACE and not _COMMENT_START.sub("", words[0])
        if is_bare_mark and len(words) == len(shape.kinds) and shape.kinds[0] is Kind.NUMBER:
            return  # "# u y" above three columns: the mark may name an index, or a name may be lacking.
        words = words[1:] if is_bare_mark else [_COMMENT_START.sub("", words[0]), *words[1:]]
    if shape.delimiter != WHITESPACE:
        yield words
        return
    if len(shape.kinds) == 1:
        yield words if len(words) == 1 else [text]
        return
    # Names with spaces: set apart by wider gaps, or followed by a unit in brackets.
    if not any(word.startswith(("(", "[")) for word in words[1:]) or all(map(is_unit, words)):
        yield words
    yield re.split(r"\s{2,}|\t", text)
    yield _NAME_WITH_UNIT.findall(text)
    if row.is_comment:
        yield split_line(text, ",") or []


def _spans(words: Sequence[str], shape: Shape) -> bool:
    if shape.delimiter == WHITESPACE:
        return len(words) == len(shape.kinds)
    if shape.delimiter == ",":  # Unnamed numbers at the end may be the decimals of the named ones.
        return any(words[shape.needed - 1 :])
    if shape.delimiter == SHEET:
        return True
    # If the last numbers have no name, the header may as well lack its first one, unless that is empty.
    return len(words) >= shape.needed and (any(words[shape.needed - 1 :]) or not words[0])


def _unnamed(row: Row, data: Sequence[Row], shape: Shape) -> int | None:
    """The position that a header leaves out: the clock after a date, or R's or pandas's row numbers."""
    for i in range(1, len(shape.kinds)):
        if shape.delimiter == WHITESPACE and shape.kinds[i - 1] is shape.kinds[i] is Kind.DATE:
            return i
    counts = [spell(text_of(each.cells[0])) for each in data[:20] if not each.is_empty]
    values = [count.value if count else None for count in counts]
    is_counter = any(values == list(range(start, start + len(values))) for start in (0, 1))
    is_indented = shape.delimiter == WHITESPACE and row.text[:1] == " " and data[0].text[:1] != " "
    return 0 if is_counter and (data[0].text.startswith('"') or is_indented) else None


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
        return sorted({i for row in self.typical for i, cell in enumerate(row.cells) if cell != ""})

    @cached_property
    def step(self) -> float | None:
        """The step of the first column, if it counts samples or time."""
        steps = [self.rise(earlier, later) for earlier, later in itertools.pairwise(self.typical[:50])]
        known = sorted(step for step in steps if step > 0)
        if len(known) < 3:
            return None
        usual = known[(len(known) - 1) // 2]
        alike = sum(math.isclose(step, usual, rel_tol=0.01) for step in known)
        return usual if alike >= 0.75 * len(steps) else None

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
        numbers = (i for row in self.typical for i, x in enumerate(row.cells) if kind_of(x) is Kind.NUMBER)
        if max(numbers) < start + count <= width:
            return range(start, start + count)
        in_use = range(self.filled[0], self.filled[-1] + 1)
        return in_use if len(in_use) == count else None

    @property
    def column_count(self) -> int:
        """The number of columns up to the last one in use. In a text, leading empty columns count too."""
        return self.filled[-1] + 1 - (self.filled[0] if self.shape.delimiter == SHEET else 0)

    def is_named(self, options: ReadOptions) -> bool:
        return self.positions_for(len(options.columns)) is not None if options.columns else bool(self.headers)


def find_layout(head: Sequence[Row], delimiter: str, options: ReadOptions) -> Layout | None:
    """Find the shape, the header and the first sample. Return None if the rows hold no table of numbers."""
    shape = Shape.of(head, delimiter, options.missing_words)
    if shape is None or (sure := _sure_sample(head, shape)) is None:
        return None
    start = _first_sample(head, sure, shape)
    headers = find_headers(head[:start], head[start:], shape)
    if not headers and start < sure and options.columns is None:
        # Names may be numbers, as in "t, 400, 500".
        headers = find_headers(head[: start + 1], head[start + 1 :], shape)
        start += bool(headers)
    return Layout(shape, tuple(headers), tuple(head[:start]), tuple(head[start:]))


def _sure_sample(head: Sequence[Row], shape: Shape) -> int | None:
    """The first row that is surely data."""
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


def _first_sample(head: Sequence[Row], sure: int, shape: Shape) -> int:
    """Return the first sample's index, going up from a sure one past any with gaps or faults.

    This keeps a damaged sample from being taken for a title.
    """
    start = sure
    for i in reversed(range(sure)):
        row = head[i]
        if row.is_empty or (shape.is_comment(row) and shape.has_words(row) and not shape.has_number(row)):
            continue
        is_under_header = shape.is_ambiguous(row) and _is_under_names(head, i, shape)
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
