"""The compiled path for large text tables.

It reads only what is plain: regular rows, and numbers that it can round with certainty. Every other
row and cell is left to the general reader, so both give the same table.
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import NDArray

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.compiled import kernel
from boundfit.io.cells import spell
from boundfit.io.files import MAX_CELLS
from boundfit.io.text.rows import COMMENT_MARKS, SUMMARY_WORDS, Row, Shape, split_line
from boundfit.io.text.tabular import Grid

_Bytes = NDArray[np.uint8]
_Words = NDArray[np.uint64]

_TAB, _NEWLINE, _SPACE, _QUOTE, _PLUS, _MINUS, _ZERO, _NINE = b'\t\n "+-09'
_LOWER_CASE, _A, _D, _E, _N = b" aden"
_MAX_POWER = 280
"""Powers of ten up to this one keep a product far from overflow and from the subnormal numbers."""
_EXACT_TENS = np.array([float(10**k) for k in range(23)])


def scan(text: bytes, start: int, first: int, shape: Shape, width: int, decimal: str | None) -> Grid | None:
    """Scan from the byte `start`, which is on line `first`. None if the general reader must do it."""
    mark = decimal or "\0"  # If it is not known, only whole numbers are plain.
    if mark == shape.delimiter or not shape.delimiter.isascii() or any(map(spell, shape.markers)):
        return None
    data = np.frombuffer(text if text.endswith(b"\n") else text + b"\n", np.uint8)[start:]
    count = int(np.count_nonzero(data == _NEWLINE))
    if count * len(shape.kinds) > MAX_CELLS:
        return None
    values = np.empty((len(shape.kinds), count))
    starts, irregular = np.empty(count + 1, np.int64), np.empty(count, np.bool_)
    _scan(data, ord(shape.delimiter), ord(mark), *_powers_of_ten(), values, starts, irregular)
    rows = _Lines(data, starts, first, shape.delimiter)
    if any(split_line(rows.text(i), shape.delimiter) is None for i in np.flatnonzero(irregular).tolist()):
        return None  # A quoted cell spans lines.
    suspect = irregular | _is_unusual(data, starts, values, shape, width)
    values[:, suspect] = math.inf
    return Grid(rows, np.flatnonzero(suspect).tolist(), values)


def _is_unusual(data: _Bytes, starts: Ints, values: Floats, shape: Shape, width: int) -> Bools:
    """Rows without a number, with cells past the header, or that may be a comment or a summary."""
    unusual = np.ones(values.shape[1], np.bool_)
    for position in shape.numeric:
        unusual &= ~np.isfinite(values[position])
    for beyond in values[width:]:
        unusual |= ~np.isnan(beyond)
    worded = np.flatnonzero(~np.isfinite(values[0]))
    at = starts[worded]
    at += data[at] == _QUOTE
    letters = [data.take(at + k, mode="clip").astype(np.int32) for k in range(3)]
    prefix = letters[0] << 16 | letters[1] << 8 | letters[2] | 0x202020
    summaries = [int.from_bytes(word[:3].encode()) for word in SUMMARY_WORDS]
    marks = [_SPACE, _TAB, *(ord(each[0]) for each in COMMENT_MARKS)]
    unusual[worded] |= np.isin(letters[0], marks) | np.isin(prefix, summaries)
    return unusual


class _Lines(Sequence[Row]):
    """Rows that are split when asked for."""

    def __init__(self, data: _Bytes, starts: Ints, first: int, delimiter: str) -> None:
        self._data, self._starts, self._first, self._delimiter = data.data, starts, first, delimiter

    def text(self, index: int) -> str:
        return str(self._data[self._starts[index] : self._starts[index + 1] - 1], "utf-8")

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, index: int) -> Row:  # type: ignore[override]  # it is never sliced
        text = self.text(index)
        return Row(self._first + index, split_line(text, self._delimiter) or [], text)


@cache
def _powers_of_ten() -> tuple[_Words, Floats]:
    """For each power of ten, its leading 64 bits rounded down, and the weight of the bit above them."""
    leading, weights = [], []
    for power in range(-_MAX_POWER, _MAX_POWER + 1):
        scaled = (10 ** max(power, 0) << 1100) // 10 ** max(-power, 0)
        leading.append(scaled >> (scaled.bit_length() - 64))
        weights.append(2.0 ** (scaled.bit_length() - 1100))
    return np.array(leading, np.uint64), np.array(weights)


@kernel
def _nearest(digits: np.uint64, is_cut: bool, leading: np.uint64, weight: float) -> float:
    """The float nearest to digits x 10^k, or infinity if 64 bits cannot tell.

    The truncated product of D. Lemire, "Number parsing at a gigabyte per second" (2021), without its
    second step. With `is_cut`, further digits followed the 19 in `digits`.
    """
    one, half_word, low_half = np.uint64(1), np.uint64(32), np.uint64(0xFFFFFFFF)
    slack, scale = one if is_cut else np.uint64(0), one
    for step in (32, 16, 8, 4, 2, 1):
        shift = np.uint64(step if digits >> np.uint64(64 - step) == 0 else 0)
        digits, slack, scale = digits << shift, slack << shift, scale << shift
    weight /= float(scale)
    a, b, c, d = digits >> half_word, digits & low_half, leading >> half_word, leading & low_half
    carry = ((b * d >> half_word) + (a * d & low_half) + (b * c & low_half)) >> half_word
    high = a * c + (a * d >> half_word) + (b * c >> half_word) + carry
    # The true product lies in [high, high + 2 + slack), and `unit` is the last place of its float.
    unit = np.uint64(2048) if high >> np.uint64(63) else np.uint64(1024)
    if ((unit >> one) + unit - (high & (unit - one))) & (unit - one) < np.uint64(
        2
    ) + slack:  # A midpoint may be crossed.
        return math.inf
    return float(high) * weight


@kernel
def _scan(
    data: _Bytes,
    delimiter: int,
    mark: int,
    leading: _Words,
    weights: Floats,
    values: Floats,
    starts: Ints,
    irregular: Bools,
) -> None:
    """Fill `values` with each cell's number, NaN if it is missing, or infinity if it is anything else.

    The data must end in a line feed, at which every inner loop stops.
    """
    by_spaces = delimiter == _SPACE
    other_delimiter = _TAB if by_spaces else delimiter
    one = np.uint64(1)
    at = np.uint64(0)  # Unsigned, which spares each access the test for a negative index.
    for row in range(len(irregular)):
        starts[row] = at
        position, is_odd = 0, False
        while True:
            while data[at] == _SPACE or (by_spaces and data[at] == _TAB):
                at += one
            if by_spaces and data[at] == _NEWLINE:
                break
            is_quoted = data[at] == _QUOTE
            if is_quoted:
                at += one
            begin = at
            sign = -1.0 if data[at] == _MINUS else 1.0
            if data[at] == _MINUS or data[at] == _PLUS:
                at += one

            digits, power, count, is_cut, is_fraction = np.uint64(0), 0, 0, False, False
            while True:
                if _ZERO <= data[at] <= _NINE:
                    if digits < np.uint64(10**18):
                        digits = digits * np.uint64(10) + np.uint64(data[at] - _ZERO)
                        power -= is_fraction
                    else:
                        power += not is_fraction
                        is_cut = True
                    count += 1
                elif data[at] == mark and not is_fraction and _ZERO <= data[at + one] <= _NINE:
                    is_fraction = True
                else:
                    break
                at += one
            if count and _D <= data[at] | _LOWER_CASE <= _E:
                at += one
                direction, exponent = -1 if data[at] == _MINUS else 1, 0
                if data[at] == _MINUS or data[at] == _PLUS:
                    at += one
                if not _ZERO <= data[at] <= _NINE:
                    count = 0
                while _ZERO <= data[at] <= _NINE and exponent < 10_000:
                    exponent = 10 * exponent + int(data[at]) - _ZERO
                    at += one
                power += direction * exponent

            if at == begin:
                value = math.nan
                if data[at] | _LOWER_CASE == _N and data[at + one] | _LOWER_CASE == _A:
                    at += np.uint64(3 if data[at + one + one] | _LOWER_CASE == _N else 2)
            elif count == 0 or abs(power) > _MAX_POWER:
                value = math.inf
            elif digits <= np.uint64(2**53) and abs(power) <= 22:  # Both are floats: one rounding.
                tens = _EXACT_TENS[abs(power)]
                value = sign * (float(digits) * tens if power >= 0 else float(digits) / tens)
            elif digits == 0:
                value = sign * 0.0
            else:
                value = sign * _nearest(
                    digits, is_cut, leading[power + _MAX_POWER], weights[power + _MAX_POWER]
                )

            if is_quoted:
                while data[at] != _QUOTE and data[at] != _NEWLINE:
                    at, value = at + one, math.inf
                if data[at] == _QUOTE:
                    at += one
                else:
                    is_odd = True
            while not by_spaces and data[at] == _SPACE:
                at += one
            while data[at] != delimiter and data[at] != other_delimiter and data[at] != _NEWLINE:
                is_odd = is_odd or is_quoted or (by_spaces and data[at] > 127)
                at, value = at + one, math.inf
            if position < values.shape[0]:
                values[position, row] = value
            position += 1
            if data[at] == _NEWLINE:
                break
            at += one
        irregular[row] = is_odd or position != values.shape[0]
        at += one
    starts[len(irregular)] = at
