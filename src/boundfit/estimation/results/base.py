"""What all results share: their common fields, and their JSON form."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, is_dataclass
from importlib import import_module
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.search.outcomes import Status

Point = Mapping[str, float]


def named(names: Iterable[str], values: Floats) -> Point:
    """Pair the names with the first entries of `values`. Further entries, such as signals, are left out."""
    return dict(zip(names, map(float, values), strict=False))


def named_direction(names: Sequence[str], direction: Floats | None) -> Point | None:
    """The parameters' part of a direction, scaled to a largest step of 1. Tiny steps become 0."""
    if direction is None or not (size := np.abs(direction[: len(names)]).max()) > 0:
        return None
    steps = direction[: len(names)] / size
    return named(names, np.where(np.abs(steps) < 1e-14, 0.0, steps))


@dataclass(frozen=True, kw_only=True)
class Result:
    """The fields that every result has. An unknown bound is infinite, and any other unknown number is NaN."""

    status: Status
    seconds: float
    notes: tuple[str, ...] = ()  # what the user should know of how the problem was read
    direction: Point | None = None  # if unbounded: feasible points go on without end this way
    model: tuple[str, ...] = ()  # the equations
    engines: tuple[str, ...] = ()  # the methods that gave the answer, in the order of their first use

    _json_keys = tuple[str, ...]()  # the attributes that a subclass adds to the JSON form

    @property
    def undetermined(self) -> tuple[str, ...]:
        """If unbounded, the names that move along `direction`."""
        return tuple(name for name, step in (self.direction or {}).items() if step)

    def to_dict(self) -> dict[str, Any]:
        """The answer as the plain values of its JSON form."""
        content: dict[str, Any] = {"status": self.status.value, "seconds": self.seconds, "notes": self.notes}
        content["engines"] = self.engines
        further = {"model": self.model or None, "direction": self.direction}
        content |= {key: value for key, value in further.items() if value is not None}
        return plain(content | {key: getattr(self, key) for key in self._json_keys})

    def to_frame(self) -> Any:
        """The answer's main table as a pandas data frame."""
        try:
            pandas = import_module("pandas")
        except ImportError:
            raise ImportError("a data frame needs pandas: pip install pandas") from None
        columns = self._columns()
        frame = pandas.DataFrame(columns)
        return frame.set_index("name") if "name" in columns else frame

    def _columns(self) -> dict[str, Any]:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        from boundfit.report.markup import result_html

        return result_html(self)


def plain(content: Mapping[str, Any]) -> dict[str, Any]:
    """The content as values that strict JSON can hold. An infinite or unknown number becomes None."""
    return {key: _plain(value) for key, value in content.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None  # the sum turns -0.0 into 0.0
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if isinstance(value, Mapping):
        return plain(value)
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
