"""MATLAB 7.3 files, which are HDF5, through h5py."""

import io
from collections.abc import Iterator
from typing import Any

import numpy as np

from boundfit.io import files
from boundfit.io.binary.containers import import_extra, reporting_damage
from boundfit.io.binary.matlab import MAX_DEPTH, MAX_ELEMENTS, NESTED, SPARSE, opaque_object
from boundfit.io.variables import Opaque, Variable, Variables, text_variable

_NUMERIC = {"", "double", "single", "logical", *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64))}
_ELSEWHERE = Opaque("points into another file, which is not followed.")
_MAX_NODES = 50_000


def read_matlab_hdf5(data: bytes, source: str) -> Variables:
    h5py = import_extra("matlab", f"{source} is a MATLAB 7.3 file, which")
    with reporting_damage(source, "a MATLAB 7.3 file"), h5py.File(io.BytesIO(data), "r") as file:
        return dict(_Walk(h5py, file, source).members(file, "", 0))


class _Walk:
    """One pass over a file, within the limits."""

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
            yield name, NESTED
        elif "MATLAB_sparse" in node.attrs:
            yield name, SPARSE
        elif kind == "char":
            yield name, text_variable(self._short_text(node))
        elif node.attrs.get("MATLAB_empty", 0):  # The data is then the shape.
            yield name, np.empty(0)
        elif kind not in {*_NUMERIC, "struct", "cell"}:
            yield name, opaque_object(name, kind)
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
        if node.size > MAX_ELEMENTS:
            yield name, NESTED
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
