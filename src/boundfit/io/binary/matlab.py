"""MATLAB files: up to version 7 through SciPy, and version 7.3, which is HDF5, through h5py."""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from boundfit.io import files
from boundfit.io.binary.containers import import_extra, reporting_damage
from boundfit.io.names import quote
from boundfit.io.variables import Opaque, Variable, Variables, text_variable

MAX_DEPTH = 8
"""How deep structs and cell arrays are entered."""
_MAX_ELEMENTS = 1000
"""The longest cell array or struct array whose elements become variables."""
_IS_SPARSE = Opaque("is sparse. Save full(...) of it.")
_TOO_NESTED = Opaque("is nested too deeply or has too many parts. Save its signals as vectors.")

_RECIPES = {
    "iddata": "u = X.InputData; y = X.OutputData; save('record.mat', 'u', 'y')",
    "timeseries": "t = X.Time; y = X.Data; save('record.mat', 't', 'y')",
    "table": "writetable(X, 'record.csv')",
    "timetable": "writetimetable(X, 'record.csv')",
}
_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15  # data type codes of the MAT-file format
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # the type codes of numbers and text
_CELL, _STRUCT, _OBJECT, _CHAR, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 4, 5, 16, 17  # array class codes
_COMPLEX_FLAG = 0x800
_MAX_NESTING = 100  # deepest nesting of arrays that is accepted in a file of versions 5 to 7
_NUMERIC = {"", "double", "single", "logical", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
_ELSEWHERE = Opaque("points into another file, which is not followed.")
_MAX_NODES = 50_000  # most groups and datasets that are read from a version 7.3 file


def _opaque_object(name: str, kind: str) -> Opaque:
    """Describe an instance of a MATLAB class. It cannot be read, since its storage is not documented."""
    recipe = _RECIPES.get(kind, "save('record.mat', 'u', 'y'), with u and y as numeric vectors")
    return Opaque(
        f"is a MATLAB {kind or 'class'} object, which only MATLAB can decode. Save it again there: "
        f"{recipe.replace('X', name)}.",
        is_notable=True,
    )


def read_matlab(data: bytes, source: str) -> Variables:
    import scipy.io

    with reporting_damage(source, "a MATLAB file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        stream: Any = io.BytesIO(data)
        is_version_4 = 0 in data[:4]
        for name, shape, kind in scipy.io.whosmat(stream) if is_version_4 else ():
            if kind != "sparse":
                files.check_cells(math.prod(map(int, shape)), f"{source}: {quote(name)}")
        variables: Variables = {}
        # One variable at a time, since SciPy gives all the objects in a file the same name.
        for part in [data] if is_version_4 else _single_variable_files(data, source):
            stream = io.BytesIO(part)
            for name, value in scipy.io.loadmat(stream).items():
                if not name.startswith("__"):
                    variables.update(_flattened(name, value, 0))
    return variables


def _flattened(name: str, value: Any, depth: int) -> Iterator[tuple[str, Variable]]:
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    if isinstance(value, MatlabOpaque):
        fields = {key: _text(value[key].flat[0]) for key in value.dtype.names or ()}
        name = fields.get("s0") or name
        yield name, _opaque_object(name, fields.get("s2") or fields.get("_Class", ""))
    elif isinstance(value, MatlabObject):
        yield name, _opaque_object(name, value.classname or "")
    elif isinstance(value, MatlabFunction):
        yield name, Opaque("is a function, not numbers.")
    elif not isinstance(value, np.ndarray):
        yield name, _IS_SPARSE if hasattr(value, "nnz") else Opaque("cannot be decoded.")
    elif value.dtype.kind in "US":
        yield name, text_variable(str(value.item()) if value.size == 1 else "")
    elif value.dtype.kind not in "OV":
        yield name, value
    elif depth >= MAX_DEPTH:
        yield name, _TOO_NESTED
    else:
        for label, part in _parts(name, value):
            yield from [(label, part)] if isinstance(part, Opaque) else _flattened(label, part, depth + 1)


def _parts(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """The fields of a struct array or the elements of a cell array. A run of scalars is one vector."""
    for field in value.dtype.names or ("",):
        items = (value[field] if field else value).ravel(order="F")
        suffix = f".{field}" if field else ""
        if len(items) == 1 and field:
            yield name + suffix, items[0]
        elif len(items) > 1 and all(_is_scalar(item) for item in items):
            scalars = [item.item() if item.size else math.nan for item in items]
            yield name + suffix, np.reshape(scalars, value.shape, order="F")
        elif len(items) > _MAX_ELEMENTS:
            yield name + suffix, _TOO_NESTED
        else:
            for k, item in enumerate(items, 1):
                yield (f"{name}({k}){suffix}" if field else f"{name}{{{k}}}"), item


def _is_scalar(item: object) -> bool:
    return isinstance(item, np.ndarray) and item.size <= 1 and item.dtype.kind in "biuf"


def _text(item: object) -> str:
    return item.decode(errors="replace") if isinstance(item, bytes) else item if isinstance(item, str) else ""


def _single_variable_files(data: bytes, source: str) -> Iterator[bytes]:
    """An uncompressed file for each variable. Raises ValueError or struct.error where it is damaged.

    SciPy trusts the type codes and sizes in a file, and a damaged one can crash the process, so they are
    checked first. The layout of versions 5 to 7 is that of MathWorks, "MAT-File Format", chapter 1.
    """
    byte_order = "<" if data[126:128] == b"IM" else ">"
    at, total, what = _HEADER_BYTES, 0, f"{source}, unpacked,"
    while at + 8 <= len(data):
        kind, size = struct.unpack_from(f"{byte_order}II", data, at)
        element, at = data[at : at + 8 + size], at + 8 + size
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            tag = stream.decompress(element[8:], 8)
            size = struct.unpack(f"{byte_order}II", tag)[1]
            files.check_size(total + size, files.MAX_FILE_BYTES, what)
            element = tag + stream.decompress(stream.unconsumed_tail, size + 8)
        total += size
        _Tags(element, byte_order).matrix(0)
        yield data[:_HEADER_BYTES] + element


class _Tags:
    """Checks the tags of one variable, in the order in which SciPy will read them."""

    def __init__(self, data: bytes, byte_order: str) -> None:
        self._data, self._byte_order, self._at = memoryview(data), byte_order, 0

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
        """Skip an array's size, name and values. Return the number of arrays inside it."""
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
        first, second = struct.unpack_from(f"{self._byte_order}II", self._data, self._at)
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
        return struct.unpack(f"{self._byte_order}{len(content) // 4}i", content)

    def _skip(self, count: int) -> None:
        for _ in range(count):
            self._plain()


def read_matlab_hdf5(data: bytes, source: str) -> Variables:
    h5py = import_extra("matlab", "h5py", f"{source} is a MATLAB 7.3 file, which")
    with reporting_damage(source, "a MATLAB 7.3 file"), h5py.File(io.BytesIO(data), "r") as file:
        return dict(_Walk(h5py, file, source).members(file, "", 0))


class _Walk:
    """Reads the variables of one HDF5 file, and counts its nodes and bytes against the limits."""

    def __init__(self, h5py: Any, file: Any, source: str) -> None:
        self._h5py, self._file, self._source = h5py, file, source
        self._bytes = self._nodes = 0

    def members(self, group: Any, prefix: str, depth: int) -> Iterator[tuple[str, Variable]]:
        for key in group:
            if key.startswith("#"):
                continue
            if isinstance(group.get(key, getlink=True), self._h5py.HardLink):
                yield from self._node(group[key], prefix + key, depth)
            else:
                yield prefix + key, _ELSEWHERE

    def _node(self, node: Any, name: str, depth: int) -> Iterator[tuple[str, Variable]]:
        self._nodes += 1
        kind = node.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        if depth > MAX_DEPTH or self._nodes > _MAX_NODES:
            yield name, _TOO_NESTED
        elif "MATLAB_sparse" in node.attrs:
            yield name, _IS_SPARSE
        elif kind == "char":
            yield name, text_variable(self._short_text(node))
        elif node.attrs.get("MATLAB_empty", 0):  # The data is then the shape.
            yield name, np.empty(0)
        elif kind not in {*_NUMERIC, "struct", "cell"}:
            yield name, _opaque_object(name, kind)
        elif isinstance(node, self._h5py.Group):
            yield from self.members(node, f"{name}.", depth + 1)
        elif node.external or node.is_virtual:
            yield name, _ELSEWHERE
        elif self._h5py.check_ref_dtype(node.dtype):
            yield from self._references(node, name, kind, depth)
        else:
            yield name, self._array(node)

    def _references(self, node: Any, name: str, kind: str, depth: int) -> Iterator[tuple[str, Variable]]:
        """The elements of a cell array, or one field of a struct array."""
        if node.size > _MAX_ELEMENTS:
            yield name, _TOO_NESTED
            return
        owner, _, field = name.rpartition(".")
        for k, reference in enumerate(node[()].ravel(), 1):
            label = f"{name}{{{k}}}" if kind == "cell" else f"{owner}({k}).{field}"
            yield from self._node(self._file[reference], label, depth + 1)

    def _short_text(self, node: Any) -> str:
        is_plain = isinstance(node, self._h5py.Dataset) and not (node.external or node.is_virtual)
        if not is_plain or node.attrs.get("MATLAB_empty", 0) or node.size > 200 or node.dtype.kind != "u":
            return ""
        return str(node[()].astype("<u2").tobytes().decode("utf-16-le", "replace"))

    def _array(self, node: Any) -> Variable:
        self._bytes += node.size * node.dtype.itemsize
        files.check_size(self._bytes, files.MAX_FILE_BYTES, f"{self._source}, unpacked,")
        files.check_cells(node.size, self._source)
        values = np.asarray(node[()]).T  # MATLAB stores by columns.
        if values.dtype.names == ("real", "imag"):
            return np.asarray(values["real"] + 1j * values["imag"])
        return values if values.dtype.kind in "biuf" else text_variable("")
