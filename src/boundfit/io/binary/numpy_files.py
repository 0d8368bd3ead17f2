"""NumPy's .npy and .npz files. Pickled objects are never loaded."""

import io
import math
import zipfile

import numpy as np

from boundfit.errors import InputError
from boundfit.io.binary.containers import reporting_damage
from boundfit.io.files import check_cells
from boundfit.io.memory import read_array
from boundfit.io.options import ReadOptions
from boundfit.io.table import Contents
from boundfit.io.variables import Opaque, Variable, Variables, from_variables

_PICKLED = Opaque(
    "holds pickled Python objects, which could run code and are never loaded. Save plain arrays, "
    'as in numpy.savez("record.npz", u=u, y=y).',
    is_notable=True,
)


def read_npy(data: bytes, options: ReadOptions, source: str) -> Contents:
    array = _load(data, source)
    if isinstance(array, Opaque):
        raise InputError(f"{source} {array.reason}")
    return read_array(array, options, source)


def read_npz(archive: zipfile.ZipFile, options: ReadOptions, source: str) -> Contents:
    variables: Variables = {}
    for member in archive.namelist():
        if not member.endswith(".npy"):
            continue
        with reporting_damage(source, "a NumPy archive"):
            name, array = member.removesuffix(".npy"), _load(archive.read(member), source)
        if isinstance(array, Opaque) or not array.dtype.names:
            variables[name] = array
        else:
            variables |= {f"{name}.{field}": array[field] for field in array.dtype.names}
    return from_variables(variables, options, source)


def _load(data: bytes, source: str) -> Variable:
    stream, formats = io.BytesIO(data), np.lib.format
    with reporting_damage(source, "a NumPy array"):
        is_first_version = formats.read_magic(stream) == (1, 0)
        read_header = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
        shape, _, dtype = read_header(stream)
        if dtype.hasobject:
            return _PICKLED
        check_cells(math.prod(shape), source)
        if math.prod(shape) * dtype.itemsize > len(data):
            raise InputError(f"{source} is cut short: it holds less than its array of shape {shape}.")
        stream.seek(0)
        return formats.read_array(stream, allow_pickle=False)
