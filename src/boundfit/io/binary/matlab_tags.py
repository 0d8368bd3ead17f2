"""Unpacking and checking a version 5 to 7 MATLAB file before SciPy reads it.

SciPy trusts the type codes and sizes in a file, and a damaged one can crash the process.
The layout is that of MathWorks, "MAT-File Format", chapter 1.
"""

import math
import struct
import zlib
from collections.abc import Iterator

from boundfit.io import files

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17
_COMPLEX_FLAG = 0x800
_MAX_NESTING = 100


def single_variable_files(data: bytes, source: str) -> Iterator[bytes]:
    """An uncompressed file for each variable. Raises ValueError or struct.error where it is damaged."""
    order = "<" if data[126:128] == b"IM" else ">"
    at, total, what = _HEADER_BYTES, 0, f"{source}, unpacked,"
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{order}II", data, at)
        element, at = data[at : at + 8 + size], at + 8 + size
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            tag = stream.decompress(element[8:], 8)
            size = struct.unpack(f"{order}II", tag)[1]
            files.check_size(total + size, files.MAX_FILE_BYTES, what)
            element = tag + stream.decompress(stream.unconsumed_tail, size + 8)
        total += size
        _Tags(element, order).matrix(0)
        yield data[:_HEADER_BYTES] + element


class _Tags:
    """Steps through one variable in the order in which SciPy will."""

    def __init__(self, data: bytes, order: str) -> None:
        self._data, self._order, self._at = memoryview(data), order, 0

    def matrix(self, depth: int) -> None:
        kind, size = self._words()
        if kind != _MATRIX or depth > _MAX_NESTING:
            raise ValueError("an array is damaged or nested too deeply")
        if size == 0:
            return
        self._words()
        flags, _ = self._words()
        for _ in range(self._own_parts(flags & 0xFF, bool(flags & _COMPLEX_FLAG))):
            self.matrix(depth + 1)

    def _own_parts(self, kind: int, is_complex: bool) -> int:
        """Pass an array's size, name and values. Return the number of arrays inside it."""
        if kind == _OPAQUE:
            self._skip(3)
            return 1
        shape = self._integers()
        self._skip(1)
        count = math.prod(shape)
        if not shape or min(shape) < 0 or (kind != _SPARSE and count > len(self._data)):
            raise ValueError("an array is larger than its file")
        if kind in (_CELL, _FUNCTION):
            return count if kind == _CELL else 1
        if kind in (_STRUCT, _OBJECT):
            self._skip(int(kind == _OBJECT))
            (name_length,) = self._integers()
            return count * (len(self._plain()) // max(name_length, 1))
        self._skip(1 if kind == _CHAR else (3 if kind == _SPARSE else 1) + is_complex)
        return 0

    def _words(self) -> tuple[int, int]:
        first, second = struct.unpack_from(f"{self._order}II", self._data, self._at)
        self._at += 8
        return first, second

    def _plain(self) -> memoryview:
        kind, size = self._words()
        start = self._at
        if kind >> 16:  # Up to four bytes stand in the tag itself.
            kind, size, start = kind & 0xFFFF, kind >> 16, start - 4
        else:
            self._at += size + -size % 8
        if kind not in _PLAIN_TYPES or start + size > len(self._data):
            raise ValueError("an array is damaged or cut short")
        return self._data[start : start + size]

    def _integers(self) -> tuple[int, ...]:
        content = self._plain()[:256]
        return struct.unpack(f"{self._order}{len(content) // 4}i", content)

    def _skip(self, count: int) -> None:
        for _ in range(count):
            self._plain()
