"""MATLAB files up to version 7, through SciPy."""

import io
import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from boundfit.io import files
from boundfit.io.binary.containers import reporting_damage
from boundfit.io.binary.matlab_tags import single_variable_files
from boundfit.io.names import quote
from boundfit.io.variables import Opaque, Variable, Variables, text_variable

MAX_DEPTH = 8
"""How deep structs and cell arrays are entered."""
MAX_ELEMENTS = 1000
"""The longest cell array or struct array whose elements become variables."""
SPARSE = Opaque("is sparse. Save full(...) of it.")
NESTED = Opaque("is nested too deeply or has too many parts. Save its signals as vectors.")

_RECIPES = {
    "iddata": "u = X.InputData; y = X.OutputData; save('record.mat', 'u', 'y')",
    "timeseries": "t = X.Time; y = X.Data; save('record.mat', 't', 'y')",
    "table": "writetable(X, 'record.csv')",
    "timetable": "writetimetable(X, 'record.csv')",
}


def opaque_object(name: str, kind: str) -> Opaque:
    """An instance of a class, whose storage MATLAB does not document."""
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
        # One variable at a time, since SciPy gives all the objects in a file the same name.
        parts = [_checked_version_4(data, source)] if 0 in data[:4] else single_variable_files(data, source)
        variables: Variables = {}
        for part in parts:
            stream: Any = io.BytesIO(part)
            for name, value in scipy.io.loadmat(stream).items():
                if not name.startswith("__"):
                    variables.update(_flattened(name, value, 0))
    return variables


def _checked_version_4(data: bytes, source: str) -> bytes:
    import scipy.io

    stream: Any = io.BytesIO(data)
    for name, shape, kind in scipy.io.whosmat(stream):
        if kind != "sparse":
            files.check_cells(math.prod(map(int, shape)), f"{source}: {quote(name)}")
    return data


def _flattened(name: str, value: Any, depth: int) -> Iterator[tuple[str, Variable]]:
    from scipy.io.matlab import MatlabFunction, MatlabObject, MatlabOpaque

    if isinstance(value, MatlabOpaque):
        fields = {key: _text(value[key].flat[0]) for key in value.dtype.names or ()}
        name = fields.get("s0") or name
        yield name, opaque_object(name, fields.get("s2") or fields.get("_Class", ""))
    elif isinstance(value, MatlabObject):
        yield name, opaque_object(name, value.classname or "")
    elif isinstance(value, MatlabFunction):
        yield name, Opaque("is a function, not numbers.")
    elif not isinstance(value, np.ndarray):
        yield name, SPARSE if hasattr(value, "nnz") else Opaque("cannot be decoded.")
    elif value.dtype.kind in "US":
        yield name, text_variable(str(value.item()) if value.size == 1 else "")
    elif value.dtype.kind not in "OV":
        yield name, value
    elif depth >= MAX_DEPTH:
        yield name, NESTED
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
        elif len(items) > MAX_ELEMENTS:
            yield name + suffix, NESTED
        else:
            for k, item in enumerate(items, 1):
                yield (f"{name}({k}){suffix}" if field else f"{name}{{{k}}}"), item


def _is_scalar(item: object) -> bool:
    return isinstance(item, np.ndarray) and item.size <= 1 and item.dtype.kind in "biuf"


def _text(item: object) -> str:
    return item.decode(errors="replace") if isinstance(item, bytes) else item if isinstance(item, str) else ""
