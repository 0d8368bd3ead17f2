"""Finding the column names among the lines above the data."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from boundfit.io.cells import Cell, Kind, kind_of, spell, text_of
from boundfit.io.text.rows import SHEET, WHITESPACE, Row, split_line
from boundfit.io.text.shape import Shape

_REACH = 8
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
    for row in [row for row in reversed(above) if not row.is_empty][:_REACH]:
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
    """Rigol writes `Sequence` as the unit of a sample's number."""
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
    return shape.delimiter == SHEET or len(words) >= shape.needed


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
