"""Dicts, arrays and data frames. Everything is copied, and neither pandas nor Polars is imported."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from boundfit.errors import InputError
from boundfit.io.options import ReadOptions
from boundfit.io.table import Contents, check_renaming
from boundfit.io.variables import Opaque, Variable, Variables, from_variables, vector_column

_SOURCE = "data"
_Pair = tuple[str, NDArray[Any]]


def read_memory(data: Any, options: ReadOptions) -> Contents:
    if isinstance(data, np.ndarray):
        return read_array(data.copy(), options, _SOURCE)
    if isinstance(data, Mapping):
        return from_variables(_flattened(data, "", 0), options, _SOURCE)
    if hasattr(data, "collect"):
        raise InputError("data is a lazy frame. Pass data.collect().")
    if hasattr(data, "to_frame"):
        data = data.to_frame()
    if hasattr(data, "get_columns"):
        return _from_pairs([(each.name, _from_polars(each)) for each in data.get_columns()], options, _SOURCE)
    if hasattr(data, "iloc") and hasattr(data, "index"):
        return _from_pandas_frame(data, options)
    raise InputError(
        f"data must be a path, a dict of arrays, a NumPy array or a data frame, not {type(data).__name__}."
    )


def read_array(array: NDArray[Any], options: ReadOptions, source: str) -> Contents:
    """A structured array, or a plain one that `columns` names."""
    if array.dtype.names:
        fields = [
            (name, array[name].reshape(-1)) for name in array.dtype.names if array[name].size == array.size
        ]
        return _from_pairs(fields, options, source)
    if not options.columns:
        raise InputError(
            f"{source} is an array of shape {array.shape} without names. Name its columns with columns, "
            'such as ["u", "y"].'
        )
    if isinstance(array, np.matrix):
        array = np.asarray(array)
    if array.shape[1:] == (len(options.columns),):
        return _from_pairs(list(zip(options.columns, array.T, strict=True)), options, source)
    return from_variables({"array": array}, options, source)


def _flattened(data: Mapping[Any, Any], prefix: str, depth: int) -> Variables:
    variables: Variables = {}
    for key, value in data.items():
        if isinstance(value, Mapping) and depth < 8:
            variables |= _flattened(value, f"{prefix}{key}.", depth + 1)
        else:
            variables[f"{prefix}{key}"] = _copied(value)
    return variables


def _copied(value: Any) -> Variable:
    if hasattr(value, "iloc") and value.ndim == 1:
        return _from_pandas(value)
    if hasattr(value, "null_count") and hasattr(value, "dtype"):
        return _from_polars(value)
    if isinstance(value, np.ma.MaskedArray):
        return value.copy()
    try:
        array = np.array(value)
        # Beside text, NumPy would turn numbers into text too.
        return np.array(value, dtype=object) if array.dtype.kind in "US" else array
    except (ValueError, TypeError, RuntimeError):
        return Opaque("is not an array of numbers.")


def _from_pandas(series: Any) -> NDArray[Any]:
    if isinstance(series.dtype, np.dtype) and series.dtype.kind != "O":
        return np.array(series)
    if series.dtype.kind in "biuf":
        return np.array(series.to_numpy(dtype=np.float64, na_value=math.nan))
    return np.array(series.astype(object))


def _from_polars(series: Any) -> NDArray[Any]:
    if series.dtype.is_float() or series.dtype.is_integer():
        return np.array((series if series.dtype.is_float() else series.cast(float)).to_numpy())
    return np.fromiter(series.to_list(), dtype=object, count=len(series))


def _from_pandas_frame(frame: Any, options: ReadOptions) -> Contents:
    labels = [
        " ".join(map(str, key)).strip() if isinstance(key, tuple) else str(key) for key in frame.columns
    ]
    pairs = [(label, _from_pandas(frame.iloc[:, i])) for i, label in enumerate(labels)]
    index = [
        (str(name), _from_pandas(frame.index.get_level_values(level)))
        for level, name in enumerate(frame.index.names)
        if name is not None and str(name) not in [*labels, *(options.columns or ())]
    ]
    return _from_pairs(pairs, options, _SOURCE, index)


def _from_pairs(
    pairs: Sequence[_Pair], options: ReadOptions, source: str, index: Sequence[_Pair] = ()
) -> Contents:
    labels = [label.strip() for label, _ in pairs]
    notes: tuple[str, ...] = ()
    if options.columns:
        if len(options.columns) != len(pairs):
            raise InputError(f"columns gives {len(options.columns)} names, but {source} has {len(pairs)}.")
        notes = check_renaming(labels, options.columns, source)
        labels = ["" if name == "_" else name for name in options.columns]
    named = [*zip(labels, (values for _, values in pairs), strict=True), *index]
    columns = [vector_column(label, values, options, source) for label, values in named]
    return Contents(source, columns, notes)
