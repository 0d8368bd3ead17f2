"""The one entry point for data. A file's kind is told from its content, not from its name."""

import os
import struct
from collections.abc import Collection
from pathlib import Path
from typing import Any

from boundfit.errors import InputError
from boundfit.io import files
from boundfit.io.binary.containers import gunzip, open_zip
from boundfit.io.binary.matlab import read_matlab, read_matlab_hdf5
from boundfit.io.binary.numpy_files import read_npy, read_npz
from boundfit.io.binary.octave import is_octave, read_octave
from boundfit.io.binary.workbook import read_workbook
from boundfit.io.files import decode
from boundfit.io.memory import read_memory
from boundfit.io.options import ReadOptions
from boundfit.io.table import Contents, Table
from boundfit.io.text.reader import read_text
from boundfit.io.variables import from_variables

_DEFAULTS = ReadOptions()
_AS_FRAME = "Load it in Python and pass the data frame, or save it as CSV."
_FOREIGN = {
    b"\x80\x02": "a Python pickle, which could run code and is never loaded. Save it as CSV or .npz.",
    b"\x89HDF\r\n": "an HDF5 file that MATLAB did not write. Load it in Python and pass a dict of arrays.",
    b"Octave-1-": "in Octave's binary format. Save it again with save -v7 or save -text.",
    b"PAR1\x15": f"a Parquet file. {_AS_FRAME}",
    b"ARROW1\0": f"an Arrow file. {_AS_FRAME}",
    b"TDSm": f"a TDMS file. {_AS_FRAME}",
    b"%PDF-": "a PDF document. Save its table as CSV.",
    b"{\\rtf": "rich text. Save it as plain text.",
    b"version https://git-lfs": "a Git LFS pointer, not the data. Fetch that with git lfs pull.",
}
_FOREIGN |= dict.fromkeys((b"\x80\x03", b"\x80\x04", b"\x80\x05"), _FOREIGN[b"\x80\x02"])
_MARKUP = ("<?xml", "<!doctype", "<html", "<table", '{"', '[{"', "{\n", "[\n")


def read_table(source: Any, options: ReadOptions = _DEFAULTS) -> Table:
    """Read a file, a dict of arrays, a NumPy array, or a pandas or Polars frame. The source is copied.

    >>> read_table({"Flow rate": [1.5, None, 2]}).column("flow_rate")
    array([1.5, nan, 2. ])
    """
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        data = files.read_bytes(path, files.MAX_FILE_BYTES)
        return Table(_read_file(data, options, files.escaped(path.name)), options)
    _check_settings(options, "data", ("variable",) if hasattr(source, "keys") else ())
    return Table(read_memory(source, options), options)


def _read_file(data: bytes, options: ReadOptions, source: str) -> Contents:
    if data.startswith(b"\x1f\x8b"):
        data = gunzip(data, source)
    for start, what in _FOREIGN.items():
        if data.startswith(start):
            raise InputError(f"{source} is {what}")
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06", b"\xd0\xcf\x11\xe0")):
        return _read_archive(data, options, source)
    if data.startswith(b"\x93NUMPY"):
        _check_settings(options, source, ())
        return read_npy(data, options, source)
    if _is_matlab(data):
        _check_settings(options, source, ("variable",))
        is_hdf5 = data[512:516] == b"\x89HDF"
        return from_variables((read_matlab_hdf5 if is_hdf5 else read_matlab)(data, source), options, source)
    text = decode(data, source, options.encoding)
    if is_octave(text.opening):
        _check_settings(options, source, ("variable",))
        return from_variables(read_octave(text.utf8.decode(), source), options, source)
    if text.opening.lstrip().lower().startswith(_MARKUP):
        raise InputError(f"{source} is HTML, XML or JSON, not a table. {_AS_FRAME}")
    _check_settings(options, source, ("skip",))
    return read_text(text, options, source)


def _read_archive(data: bytes, options: ReadOptions, source: str) -> Contents:
    archive = open_zip(data, source) if data.startswith(b"PK") else None
    members = archive.namelist() if archive else []
    if archive and any(member.endswith(".npy") for member in members):
        _check_settings(options, source, ("variable",))
        return read_npz(archive, options, source)
    if archive and not any(member.lower().startswith(("xl/", "xl\\", "content.xml")) for member in members):
        raise InputError(f"{source} is an archive, but neither a workbook nor a .npz file. Unpack it first.")
    _check_settings(options, source, ("sheet", "skip"))
    return read_workbook(data, archive, options, source)


def _is_matlab(data: bytes) -> bool:
    if data[124:128] in (b"\0\x01IM", b"\x01\0MI", b"\0\x02IM", b"\x02\0MI"):
        return True
    # Version 4 has no signature: five integers give the type, the size, a flag and the name's length.
    for byte_order in "<>" if len(data) > 20 else "":
        kind, _, _, is_complex, length = struct.unpack_from(f"{byte_order}5i", data)
        if 0 <= kind < 1053 and is_complex in (0, 1) and 1 < length < 256:
            return True
    return False


def _check_settings(options: ReadOptions, source: str, meaningful: Collection[str]) -> None:
    """Refuse a setting that chooses a part of the data but does not apply, rather than ignore it."""
    for key in ("sheet", "skip", "variable"):
        if getattr(options, key) is not None and key not in meaningful:
            raise InputError(f"format.{key} does not apply to {source}. Remove it.")
