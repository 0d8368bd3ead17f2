"""What the estimators return. An unknown bound is infinite, and any other unknown number is NaN."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from boundfit.estimation.plain import plain
from boundfit.estimation.points import FeasiblePoint
from boundfit.estimation.record import Sample
from boundfit.estimation.value_polynomial import ValuePolynomial
from boundfit.optimize.outcomes import Status

Point = Mapping[str, float]


@dataclass(frozen=True, kw_only=True)
class Result:
    """What every answer has."""

    status: Status
    seconds: float
    notes: tuple[str, ...] = ()  # what the user should know of how the problem was read
    direction: Point | None = None  # if unbounded: feasible points go on without end this way

    @property
    def undetermined(self) -> tuple[str, ...]:
        """If unbounded, the names that move along `direction`."""
        return tuple(name for name, step in (self.direction or {}).items() if step)

    def to_dict(self) -> dict[str, Any]:
        """The answer as the plain values of its JSON form."""
        content = {"status": self.status.value, "seconds": self.seconds, "notes": self.notes}
        return plain(content if self.direction is None else {**content, "direction": self.direction})


@dataclass(frozen=True)
class ParameterRange:
    """The range of one parameter over the feasible set."""

    outer: tuple[float, float]  # proved to hold every feasible value
    inner: tuple[float, float]  # attained by `lowest` and `highest`
    lowest: FeasiblePoint | None = None
    highest: FeasiblePoint | None = None

    def to_dict(self, *, sequences: bool = False) -> dict[str, Any]:
        points = {"lowest": self.lowest, "highest": self.highest}
        attained = {key: point and point.to_dict(sequences=sequences) for key, point in points.items()}
        return {**plain({"outer": self.outer, "inner": self.inner}), **attained}


@dataclass(frozen=True, kw_only=True)
class Bounds(Result):
    """Each parameter's range over the feasible set."""

    parameters: Mapping[str, ParameterRange]
    outliers: tuple[Sample, ...] | None = None  # if any are allowed: the samples proved to be outliers

    def __getitem__(self, name: str) -> ParameterRange:
        return self.parameters[name]

    def to_dict(self, *, sequences: bool = False) -> dict[str, Any]:
        """The JSON form. With `sequences`, each feasible point comes with its signals and noise."""
        content = super().to_dict()
        content["parameters"] = {
            name: each.to_dict(sequences=sequences) for name, each in self.parameters.items()
        }
        return content if self.outliers is None else {**content, **plain({"outliers": self.outliers})}


@dataclass(frozen=True)
class Value:
    """Bounds on an optimal value."""

    lower: float  # no allowed estimate does better
    upper: float  # proved to bound the worst case at the estimate
    floor: float = 0.0  # the absolute gap that counts as closed near 0


@dataclass(frozen=True, kw_only=True)
class Estimate(Result):
    """An estimate with bounds on its worst case."""

    estimate: Point | None  # None if no allowed point was found
    value: Value
    minimizers: tuple[Point, ...] | None = None  # from `solve`: the distinct global minimisers found
    value_polynomial: ValuePolynomial | None = None  # from the two-stage method
    empty_at: Point | None = None  # if the inner set is empty at an allowed point: that point

    def to_dict(self) -> dict[str, Any]:
        content: dict[str, Any] = {"estimate": self.estimate, "value": self.value}
        if self.minimizers is not None:
            content["minimizers"] = self.minimizers
        if (polynomial := self.value_polynomial) is not None:
            content["value_polynomial"] = str(polynomial)
            content["two_stage"] = {
                "order": polynomial.order,
                "power": polynomial.power,
                "box": polynomial.box,
            }
        if self.empty_at is not None:
            content["empty_at"] = self.empty_at
        return {**super().to_dict(), **plain(content)}
