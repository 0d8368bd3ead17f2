"""Removes what instruments put around a table of text. Lines keep their numbers, so messages stay right."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

from boundfit.io.cells import spell
from boundfit.io.names import quote
from boundfit.io.options import ReadOptions
from boundfit.io.text.layout import is_unit
from boundfit.io.text.rows import SUMMARY_WORDS, split_line

_IGNORED = "#"
_CLOCK = r"(?:\d{4}-\d\d-\d\d[ T])?\d\d?:\d\d:\d\d(?:[.:,]\d+)?"
_STAMP = re.compile(rf"^(?:({_CLOCK}) ->|\[({_CLOCK})\])(?: |$)")
_LABELLED_VALUE = re.compile(
    r"(?<=[:=])[ \t]*([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan\b|-?inf\b|ovf\b)", re.IGNORECASE
)
_FREE_NUMBER = re.compile(r"(?<![\w^])\d")
_LABVIEW = "LabVIEW Measurement"
_END_OF_HEADER = "***End_of_Header***"
_LABVIEW_SAMPLE = re.compile(r"[\t, ]*(?:[-+]?[.,]?\d|NaN\b|-?Inf\b)")
_SIDE_WIDTH = 3
"""Tektronix writes a setting's name, value and unit before each channel's time and value."""


@dataclass(frozen=True)
class Plain:
    """A text without the headers, labels and time stamps that its instrument added."""

    utf8: bytes
    names: tuple[str, ...] = ()
    """The names of the columns, if the removed parts gave them."""
    stamps: Sequence[str] = ()
    """For each line, the time at which it arrived."""
    notes: tuple[str, ...] = ()
    decimal: str | None = None


def unwrapped(utf8: bytes, head: Sequence[str], options: ReadOptions, source: str) -> Plain:
    """The table in a text, whose first lines after `format.skip` are `head`."""
    skip, filled = options.skip or 0, [line for line in head if line.strip()]
    if utf8.startswith(_LABVIEW.encode()):
        return _labview(utf8.decode().split("\n"), skip, source)
    if delimiter := next(filter(None, map(_side_delimiter, filled[:10])), None):
        return _tektronix(utf8.decode().split("\n"), skip, delimiter, source)
    plain = Plain(utf8)
    if 2 * sum(bool(_STAMP.match(line)) for line in filled) > len(filled):
        plain = _unstamped(utf8.decode().split("\n"))
        filled = [_STAMP.sub("", line) for line in filled]
    return _unlabelled(plain, filled, options, source)


def is_between_segments(first: str, line: str) -> bool:
    """Whether a line, in a text with this first line, may belong to the header of a further segment."""
    return first.startswith(_LABVIEW) and not _LABVIEW_SAMPLE.match(line)


def _joined(lines: Sequence[str]) -> bytes:
    return "\n".join(lines).encode()


def _unstamped(lines: Sequence[str]) -> Plain:
    """Split off time stamps such as Arduino's `12:00:00.100 -> ` and a terminal's `[12:00:00] `."""
    found = [_STAMP.match(line) for line in lines]
    rests = [line[stamp.end() :] if stamp else line for line, stamp in zip(lines, found, strict=True)]
    stamps = [re.sub(r"(:\d\d:\d\d):", r"\1.", stamp[1] or stamp[2]) if stamp else "" for stamp in found]
    return Plain(_joined(rests), stamps=stamps)


def _wording(line: str) -> tuple[str, ...]:
    """The text before each labelled value, and after the last."""
    return tuple(part.strip(" ") for part in _LABELLED_VALUE.split(line.strip())[::2])


def _unlabelled(plain: Plain, head: Sequence[str], options: ReadOptions, source: str) -> Plain:
    """Turn lines that repeat their names, such as `u:0.5,y:2` or `Temp = 21.5 C`, into a plain table."""
    wording, count = max(Counter(map(_wording, head)).items(), key=lambda item: item[1], default=((), 0))
    names = tuple(_label(part, follows_value=k > 0) for k, part in enumerate(wording[:-1]))
    if not (names and all(names) and 2 * count > len(head) > 1) or any(map(_FREE_NUMBER.search, wording)):
        return plain
    if options.delimiter or len(options.columns or names) != len(names):
        return plain  # The user has counted the labels as columns.
    lines, skip = plain.utf8.decode().split("\n"), options.skip or 0
    first = next(i for i in range(skip, len(lines)) if _wording(lines[i]) == wording)
    notes = [
        f"{source}, line {i + 1}: skipped, as is all above line {first + 1}: {quote(lines[i].strip())}."
        for i in range(skip, first)
        if lines[i].strip()
    ]
    rows = [
        "\t".join(_LABELLED_VALUE.findall(line)) if _wording(line) == wording else line
        for line in lines[first:]
    ]
    return replace(plain, utf8=_joined([""] * first + rows), names=names, notes=tuple(notes[:1]))


def _label(text: str, *, follows_value: bool) -> str:
    """The name in the text between two values, which may start with the unit of the first."""
    words = re.split(r"[,;|\t]", text[:-1].strip())[-1].split()
    return " ".join(words[1:] if follows_value and len(words) > 1 and is_unit(words[0]) else words)


def _side_delimiter(line: str) -> str | None:
    """The delimiter of a line that has a setting beside a sample."""
    opening = re.match(r' *"?Record Length"? *([,;\t])', line)
    cells = (split_line(line, opening[1]) or [])[_SIDE_WIDTH : _SIDE_WIDTH + 2] if opening else []
    return opening[1] if opening and len(cells) == 2 and all(map(spell, cells)) else None


def _tektronix(lines: list[str], skip: int, delimiter: str, source: str) -> Plain:
    """Empty the columns of settings, which stand beside the first samples."""
    starts: list[int] = []
    channels: dict[int, str] = {}
    for i in range(skip, min(skip + 50, len(lines))):
        cells = split_line(lines[i], delimiter) or []
        starts = starts or [k for k, cell in enumerate(cells) if cell == "Record Length"]
        if not any(cells[k] for k in starts if k < len(cells)) or cells[0].lower() in SUMMARY_WORDS:
            continue
        for k in (k for k in starts if k + _SIDE_WIDTH <= len(cells)):
            if cells[k] == "Source":
                channels[k] = cells[k + 1]
            cells[k : k + _SIDE_WIDTH] = [""] * _SIDE_WIDTH
        lines[i] = delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in cells)
    names: list[str] = []
    for k in starts:
        names += [""] * (k + _SIDE_WIDTH - len(names)) + ["time", channels.get(k) or "value"]
    note = f"{source}: the oscilloscope's settings beside the first samples are skipped."
    return Plain(_joined(lines), tuple(names), notes=(note,))


@dataclass(frozen=True)
class _Segment:
    """A LabVIEW header, as indices of lines, and its settings."""

    header: range
    settings: dict[str, list[str]]

    def is_continued_by(self, later: Self) -> bool:
        """Whether a later header changes nothing that gives the columns their meaning."""
        keys = ("Channels", "Y_Unit_Label", "Delta_X", "X_Value")
        return all(later.settings.get(key) in (None, self.settings.get(key)) for key in keys)


def _segments(lines: Sequence[str], skip: int) -> list[_Segment]:
    """Each run of lines between samples that holds the end of a header."""
    delimiter = "," if lines[0].startswith(f"{_LABVIEW},") else "\t"
    segments = []
    runs = itertools.groupby(range(skip, len(lines)), lambda i: bool(_LABVIEW_SAMPLE.match(lines[i])))
    for run in (list(indices) for is_sample, indices in runs if not is_sample):
        if ends := [i for i in run if lines[i].startswith((_END_OF_HEADER, "X_Value"))]:
            rows = [lines[i].rstrip(delimiter).split(delimiter) for i in run]
            segments.append(_Segment(range(run[0], ends[-1] + 1), {row[0]: row[1:] for row in rows}))
    return segments


def _labview(lines: list[str], skip: int, source: str) -> Plain:
    """Join the segments of a measurement file, up to one with other channels or another step."""
    segments = _segments(lines, skip)
    if not segments or "X_Value" not in segments[0].settings:
        return Plain(_joined(lines))
    first = segments[0]
    mark = "".join(first.settings.get("Decimal_Separator", ()))
    like = list(itertools.takewhile(first.is_continued_by, segments))
    for segment in like:
        for i in segment.header:
            if segment is not first or not lines[i].startswith("X_Value"):
                lines[i] = _IGNORED
    notes = [
        f"{source}: {len(like)} segments are read as one record, the second from line "
        f"{second.header.stop + 1}. Lags cross the joins: if the recording paused there, choose one segment "
        "with rows."
        for second in like[1:2]
    ]
    return Plain(_joined(lines), notes=tuple(notes), decimal=mark if mark in (".", ",") else None)
