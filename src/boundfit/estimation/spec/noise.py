"""The forms of a noise bound. Noise is the recorded value less the true one."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.estimation.spec.record import Record
from boundfit.estimation.spec.values import (
    Place,
    check_keys,
    is_list,
    read_ends,
    read_number,
    read_size,
    shown,
)


@dataclass(frozen=True, eq=False)
class Absolute:
    """Each noise sample lies in `range`."""

    range: Interval
    sharp: bool  # whether the user gave the same number for both ends

    def allowed(self, recorded: Interval, record: Record) -> Interval:
        return self.range


@dataclass(frozen=True)
class Relative:
    """abs(noise) <= absolute + relative * abs(recorded)."""

    absolute: float
    relative: float

    def allowed(self, recorded: Interval, record: Record) -> Interval:
        return _within((Interval.of(recorded.mag) * self.relative + self.absolute).hi)


@dataclass(frozen=True)
class PerSample:
    """abs(noise) is at most the value in another column."""

    column: str

    def allowed(self, recorded: Interval, record: Record) -> Interval:
        return _within(np.nan_to_num(record.columns[self.column]))


@dataclass(frozen=True)
class Energy:
    """The 2-norm of the whole noise sequence is at most `radius`."""

    radius: float

    def allowed(self, recorded: Interval, record: Record) -> Interval:
        return _within(self.radius)


@dataclass(frozen=True, eq=False)
class Quantiser:
    """Reading k means that the true value lies in `cells[k]`."""

    cells: Interval
    # Each cell minus its midpoint; this keeps digits that rounding the cell's ends would lose.
    offsets: Interval

    def truth(self, readings: Floats) -> Interval:
        return self.cells[readings.astype(np.int64)]


Bound = Absolute | Relative | PerSample | Energy
"""The forms that limit the noise itself. `allowed` gives its range, for all samples or for each one."""
Noise = Bound | Quantiser

_FORMS = (("absolute", "relative"), ("column",), ("l2",), ("thresholds", "range"))


def _within(size: float | Floats) -> Interval:
    return Interval.between(-size, size)


NO_NOISE = Absolute(Interval.of(0.0), sharp=True)


def is_sharp(bound: Bound, record: Record) -> bool:
    """Whether the bound leaves each noise sample a single value."""
    if isinstance(bound, PerSample):
        return not np.nan_to_num(record.columns[bound.column]).any()
    return isinstance(bound, Absolute) and bound.sharp


def is_zero(bound: Bound, record: Record) -> bool:
    return is_sharp(bound, record) and not (isinstance(bound, Absolute) and bound.range.mag)


def is_by_name(value: Any, names: Collection[str]) -> bool:
    """Whether this is a table of bounds for these signals, and not one bound in the form of a table."""
    keys = {key for form in _FORMS for key in form}
    return isinstance(value, Mapping) and not value.keys().isdisjoint(set(names) - keys)


def read_noise(value: Any, place: Place) -> Noise:
    """A noise bound in any of its forms."""
    if isinstance(value, Mapping):
        return _read_table(value, place)
    if is_list(value):
        low, high = read_ends(value, place)
        return Absolute(Interval.of(low).hull(Interval.of(high)), sharp=low == high)
    size = read_size(value, place)
    return Absolute(_within(size), sharp=False) if size else NO_NOISE


def _read_table(table: Mapping[str, Any], place: Place) -> Noise:
    check_keys(table, [key for form in _FORMS for key in form], place)
    if not table or not any(set(table) <= set(form) for form in _FORMS):
        forms = "; ".join(" and ".join(form) for form in _FORMS)
        raise place.error(f"give the keys of exactly one form: {forms}")
    if "column" in table:
        if not isinstance(table["column"], str):
            raise (place / "column").error(f"expected a column's name, not {shown(table['column'])}")
        return PerSample(table["column"])
    if "thresholds" in table or "range" in table:
        return _read_quantiser(table, place)
    sizes = {key: read_size(value, place / key) for key, value in table.items()}
    for key, size in sizes.items():
        if size == math.inf:
            raise (place / key).error("this must be finite")
    if not any(sizes.values()):
        return NO_NOISE
    if "l2" in sizes:
        return Energy(sizes["l2"])
    return Relative(sizes.get("absolute", 0), sizes.get("relative", 0))


def _read_quantiser(table: Mapping[str, Any], place: Place) -> Quantiser:
    given, where = table.get("thresholds", ()), place / "thresholds"
    if not is_list(given) or not len(given):
        raise where.error("a quantised sensor needs a list of thresholds, such as [1.0]")
    thresholds = [read_number(value, where) for value in given]
    if not all(isinstance(value, Fraction) for value in thresholds) or sorted(set(thresholds)) != thresholds:
        raise where.error("the thresholds must be finite and increasing")
    low, high = read_ends(table.get("range"), place / "range")
    if thresholds[0] < low or thresholds[-1] > high:
        raise where.error("the thresholds must lie within the range")
    edges = list(pairwise([low, *thresholds, high]))
    cells = Interval.concatenate([Interval.of(left).hull(Interval.of(right)) for left, right in edges])
    offsets = [
        Interval.of(left - Fraction(middle)).hull(Interval.of(right - Fraction(middle)))
        for (left, right), middle in zip(edges, cells.mid.tolist(), strict=True)
    ]
    return Quantiser(cells, Interval.concatenate(offsets))


def check_against_data(noise: Noise, column: str | None, record: Record, place: Place) -> None:
    """Refuse a negative bound in a column, and a reading that is no cell of its quantiser."""
    if isinstance(noise, PerSample):
        values = record.columns[noise.column]
        wrong, cause = values < 0, f"a bound cannot be negative, but '{noise.column}'"
    elif isinstance(noise, Quantiser) and column is not None:
        values, last = record.columns[column], len(noise.cells) - 1
        wrong = (values < 0) | (values > last) | (values % 1 > 0)
        cause = f"a reading is the number of a cell, 0 to {last}, but '{column}'"
    else:
        return
    if wrong.any():
        time = int(wrong.argmax())
        raise place.error(f"{cause} is {values[time]:g} at {record.sample(time).place}")
