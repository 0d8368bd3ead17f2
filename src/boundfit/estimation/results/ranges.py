"""Proved ranges, and what `bounds` returns.

Every range in a result has `outer`, which is proved to hold all feasible values, and `inner`, whose ends
feasible points attain. Each is a pair (low, high) of floats or of arrays.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.estimation.results.base import Result, named, plain
from boundfit.estimation.results.points import PointLayout, Sequences, sequences_at
from boundfit.estimation.spec.record import Sample
from boundfit.estimation.spec.statement import Statement
from boundfit.search.outcomes import Witness


@dataclass(frozen=True, eq=False)
class FeasiblePoint:
    """Parameters, with signals that were checked to satisfy the model and the bounds.

    A sequence runs through the experiments in turn, and is NaN at a sample that no equation uses.
    """

    parameters: Mapping[str, float]
    outliers: tuple[Sample, ...]  # the samples that break their bounds here
    _source: Sequences | Callable[[], Sequences] = field(repr=False)  # a function puts off the work

    @staticmethod
    def of(witness: Witness, statement: Statement, layout: PointLayout) -> FeasiblePoint:
        outliers = tuple(statement.record.sample(time) for time in sorted(witness.excluded))
        return FeasiblePoint(
            named(statement.parameters, witness.point), outliers, partial(sequences_at, witness.point, layout)
        )

    @property
    def sequences(self) -> Sequences:
        return self._source if isinstance(self._source, Sequences) else self._source()

    @property
    def signals(self) -> dict[str, Floats]:
        """The true values of the noisy and the unmeasured signals."""
        return dict(self.sequences.signals)

    @property
    def noise(self) -> dict[str, Floats]:
        """Recorded less true values, for each noisy column."""
        return dict(self.sequences.noise)

    @property
    def equation_errors(self) -> list[Floats]:
        """Left side less right side, for each equation."""
        return list(self.sequences.equation_errors)

    def to_dict(self, *, sequences: bool = False) -> dict[str, Any]:
        content: dict[str, Any] = {"parameters": self.parameters}
        if self.outliers:
            content["outliers"] = self.outliers
        if sequences:
            content |= vars(self.sequences)
        return plain(content)


@dataclass(frozen=True)
class ParameterRange:
    """The range of one parameter, or of one function of the parameters, over the feasible set."""

    outer: tuple[float, float]  # proved to hold every feasible value
    inner: tuple[float, float]  # attained by `lowest` and `highest`
    lowest: FeasiblePoint | None = None
    highest: FeasiblePoint | None = None

    @staticmethod
    def proved(box: Interval) -> ParameterRange:
        """A range of which no value is known to be attained."""
        return ParameterRange((float(box.lo), float(box.hi)), (math.nan, math.nan))

    @property
    def gap(self) -> float:
        """The larger distance between an outer and an inner end, as a share of the outer width."""
        (low, high), (least, most) = self.outer, self.inner
        if Interval.between(low, high).is_point:
            return 0.0
        share = max(least - low, high - most) / (high - low)
        return share if share < math.inf else math.inf

    def to_dict(self, *, sequences: bool = False) -> dict[str, Any]:
        points = {"lowest": self.lowest, "highest": self.highest}
        attained = {key: point and point.to_dict(sequences=sequences) for key, point in points.items()}
        return {**plain({"outer": self.outer, "inner": self.inner}), **attained}


@dataclass(frozen=True, eq=False)
class Tube:
    """A range at each row or frequency: proved ends, and values that checked points attain."""

    lower: Floats
    upper: Floats
    attained_lower: Floats
    attained_upper: Floats

    @property
    def outer(self) -> tuple[Floats, Floats]:
        """The lower and the upper ends that are proved to hold every feasible value."""
        return self.lower, self.upper

    @property
    def inner(self) -> tuple[Floats, Floats]:
        """The least and the greatest values that feasible points were found to attain."""
        return self.attained_lower, self.attained_upper


@dataclass(frozen=True, kw_only=True)
class Bounds(Result):
    """Each parameter's range over the feasible set."""

    parameters: Mapping[str, ParameterRange]
    outliers: tuple[Sample, ...] | None = None  # if any are allowed: the samples proved to be outliers
    functions: Mapping[str, ParameterRange] = field(default_factory=dict)  # those that `of` asked for
    # `resume` checks these two digests. They are None in a result of a tracker or of an older release.
    problem_digests: Mapping[str, str] | None = field(default=None, repr=False)  # one for each part
    digest: str | None = field(default=None, repr=False)  # of the ranges, the points and `problem_digests`

    def __getitem__(self, name: str) -> ParameterRange:
        return self.functions[name] if name in self.functions else self.parameters[name]

    def _columns(self) -> dict[str, Any]:
        ranges = {**self.parameters, **self.functions}
        ends = zip(*((*each.outer, *each.inner) for each in ranges.values()), strict=True)
        labels = ("outer_low", "outer_high", "inner_low", "inner_high")
        return {"name": list(ranges), **dict(zip(labels, ends, strict=True))}

    def to_dict(self, *, sequences: bool = False) -> dict[str, Any]:
        """The JSON form. With `sequences`, each feasible point comes with its signals and noise."""
        content = super().to_dict()
        for key, ranges in (("parameters", self.parameters), ("functions", self.functions)):
            if ranges:
                content[key] = {name: each.to_dict(sequences=sequences) for name, each in ranges.items()}
        return content if self.outliers is None else {**content, **plain({"outliers": self.outliers})}
