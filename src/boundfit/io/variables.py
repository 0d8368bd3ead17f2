"""Named arrays, from a file or from memory, to columns."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from boundfit.arith.arrays import Floats
from boundfit.errors import InputError
from boundfit.io.cells import Cell
from boundfit.io.files import MAX_COLUMNS
from boundfit.io.names import listing, quote, suggestion
from boundfit.io.options import ReadOptions
from boundfit.io.table import Column, Contents, unreadable
from boundfit.io.text.conversion import Converter


@dataclass(frozen=True)
class Opaque:
    """A variable that gives no numbers."""

    reason: str
    """Completes a sentence that starts with the variable's name."""
    is_notable: bool = False
    """Whether it may well hold the data. If so, it is mentioned when a name is not found."""
    text: str = ""
    """Its content, if it is a string."""


Variable = NDArray[Any] | Opaque
Variables = dict[str, Variable]
"""Variables by name. A field of a struct is named by its path, such as `run.u`."""

_SIGNAL_FIELD = re.compile(r"(.*\.|)(?:values|[Dd]ata)(\{\d+\}|)")


def text_variable(text: str) -> Opaque:
    return Opaque("is text, not numbers.", text=" ".join(text.split()))


def from_variables(variables: Mapping[str, Variable], options: ReadOptions, source: str) -> Contents:
    """Turn variables into columns.

    Vectors keep their names. A matrix's columns are named by `columns`, or as in `M(:,2)`.
    """
    chosen = _chosen(variables, options.variable, source)
    arrays = {name: _squeezed(value) for name, value in chosen.items()}
    if options.columns and not _has_vectors(arrays, options.columns):
        return _named_matrix(arrays, options, source)
    columns = [
        replace(column, title=_title(column.label, arrays))
        for name, value in arrays.items()
        for column in _columns(name, value, options, source)
    ]
    opaque = [
        f"{quote(name)} {v.reason}" for name, v in arrays.items() if isinstance(v, Opaque) and v.is_notable
    ]
    if not any(column.length for column in columns):
        cause = opaque[0] if opaque else f"It has {listing(arrays) or 'nothing'}."
        raise InputError(f"{source} holds no numbers in a vector or a full matrix. {cause}")
    matrices = [name for name, value in arrays.items() if not isinstance(value, Opaque) and value.ndim == 2]
    advice = opaque[:1] + [f"Name the columns of {quote(name)} with columns." for name in matrices[:1]]
    return Contents(source, columns, advice=" ".join(advice))


def _title(path: str, variables: Mapping[str, Variable]) -> str:
    """A field's own name or, as Simulink and dSPACE log a signal, the label that stands beside its values."""
    if signal := _SIGNAL_FIELD.fullmatch(path):
        for key in ("label", "name", "Name"):
            if isinstance(label := variables.get(signal[1] + key + signal[2]), Opaque) and label.text:
                return label.text
    return path.rpartition(".")[2]


def _chosen(variables: Mapping[str, Variable], wanted: str | None, source: str) -> Mapping[str, Variable]:
    if wanted is None:
        return variables
    if wanted in variables:
        return {wanted: variables[wanted]}
    prefix = f"{wanted}."
    if fields := {name.removeprefix(prefix): v for name, v in variables.items() if name.startswith(prefix)}:
        return fields
    known = dict.fromkeys(name.rpartition(".")[0] or name for name in variables)
    raise InputError(
        f"{source} has no variable {quote(wanted)}.{suggestion(wanted, known)} It has {listing(known)}."
    )


def _has_vectors(arrays: Mapping[str, Variable], names: tuple[str, ...]) -> bool:
    """Whether the names are all there already, and no matrix could be meant."""
    ranks = {name: value.ndim for name, value in arrays.items() if not isinstance(value, Opaque)}
    return all(ranks.get(name) == 1 for name in names if name != "_") and 2 not in ranks.values()


def _squeezed(value: Variable) -> Variable:
    return value if isinstance(value, Opaque) else np.atleast_1d(np.squeeze(value))


def _columns(name: str, value: Variable, options: ReadOptions, source: str) -> list[Column]:
    field = (name.rpartition(".")[2],) if "." in name else ()
    if isinstance(value, Opaque):
        return [unreadable(name, f"{source}: {quote(name)} {value.reason}", field)]
    if value.ndim == 1:
        return [vector_column(name, value, options, source, field)]
    start = f"{source}: {quote(name)} is a {' by '.join(map(str, value.shape))} array, not one signal."
    if value.ndim > 2 or not 0 < min(value.shape) <= MAX_COLUMNS:
        return [unreadable(name, f"{start} Save its signals as vectors.", field)]
    is_tall = value.shape[0] >= value.shape[1]
    pattern = "{}(:,{})" if is_tall else "{}({},:)"
    advice = f'Name its signals with columns, or give an alias to one, such as "{pattern.format(name, 1)}".'
    parts = [
        vector_column(pattern.format(name, k), signal, options, source)
        for k, signal in enumerate(value.T if is_tall else value, 1)
    ]
    return [unreadable(name, f"{start} {advice}", field), *parts]


def _named_matrix(arrays: Mapping[str, Variable], options: ReadOptions, source: str) -> Contents:
    names = options.columns or ()
    usable = {
        name: v for name, v in arrays.items() if not isinstance(v, Opaque) and v.size > 0 and v.ndim <= 2
    }
    shaped = {name: v.reshape(len(v), -1) for name, v in usable.items() if v.ndim == 2 or len(names) == 1}
    fitting = {
        name: v for name, v in shaped.items() if len(names) in v.shape and (v.size > 1 or len(usable) == 1)
    }
    if len(fitting) > 1:
        raise InputError(
            f"{source}: columns fits each of {listing(fitting)}. Choose one with format.variable."
        )
    if not fitting:
        sizes = ", ".join(
            f"{name} ({' by '.join(map(str, v.shape))})" for name, v in list(usable.items())[:12]
        )
        raise InputError(
            f"{source}: columns gives {len(names)} names, but no matrix has as many columns. Found: "
            f"{sizes or 'none'}. To rename a vector, use aliases."
        )
    ((label, matrix),) = fitting.items()
    by_rows = matrix.shape[1] != len(names)
    notes = (f"{source}: each row of {quote(label)} is read as one signal.",) if by_rows else ()
    columns = [
        vector_column("" if name == "_" else name, signal, options, source)
        for name, signal in zip(names, matrix if by_rows else matrix.T, strict=True)
    ]
    for name, value in arrays.items():
        if name != label and name not in names:
            columns += _columns(name, value, options, source)
    return Contents(source, columns, notes)


def vector_column(
    label: str, values: NDArray[Any], options: ReadOptions, source: str, other_labels: tuple[str, ...] = ()
) -> Column:
    """A column over an array that nobody else will change."""

    def cells(rows: range) -> list[Cell]:
        part = values[rows.start : rows.stop]
        if part.dtype.kind == "M":
            return list(part.astype("datetime64[us]").astype(str).tolist())
        if part.dtype.kind == "m":
            return [_clock(seconds) for seconds in (part / np.timedelta64(1, "s")).tolist()]
        return [to_cell(item) for item in part.tolist()]

    def read(rows: range) -> Floats:
        part = values[rows.start : rows.stop]
        if part.dtype.kind == "c" and np.any(part.imag):
            raise InputError(f"{source}: {quote(label)} is complex. Save its real and imaginary parts apart.")
        if part.dtype.kind in "biufc":
            return _floats(part.real, options)
        return Converter(options).floats(
            cells(rows), lambda i: f"{source}, sample {rows.start + i + 1}, column {quote(label)}"
        )

    return Column(label, len(values), read, cells, other_labels)


def _floats(values: NDArray[Any], options: ReadOptions) -> Floats:
    with np.errstate(over="ignore", invalid="ignore"):
        floats = np.array(values, dtype=np.float64)
        if values.dtype.kind == "f":  # In single precision, a marker such as -999.9 is another number.
            floats[np.isin(np.asarray(values), np.array(options.missing_numbers, dtype=values.dtype))] = (
                math.nan
            )
    floats[np.ma.getmaskarray(values)] = math.nan
    return floats


def to_cell(item: object) -> Cell:
    """A Python value as a number, or as text that is read like a file's."""
    if item is None or item is np.ma.masked:
        return ""
    if isinstance(item, Real | Decimal | np.bool_):
        try:
            return float(item)
        except (OverflowError, ValueError):
            return math.inf
    if isinstance(item, timedelta):
        return _clock(item.total_seconds())
    if isinstance(item, date | time):
        return item.isoformat()
    return (item.decode(errors="replace") if isinstance(item, bytes) else str(item)).strip()


def _clock(seconds: float) -> str:
    if math.isnan(seconds):
        return ""
    minutes, rest = divmod(seconds, 60)
    return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{rest:012.9f}"
