"""A set of points, stated exactly."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field

from boundfit.expr.lifting import Auxiliary
from boundfit.proof.check.exact import Number, Poly, Range, pruned

ALWAYS = -1
"""In place of a sample: no outlier lifts this."""


@dataclass(frozen=True)
class ExactDefinition:
    """A variable is the auxiliary quantity's function of the arguments. No proof depends on this."""

    variable: int
    auxiliary: Auxiliary
    arguments: tuple[Poly, ...]


@dataclass(frozen=True)
class ExactRow:
    """The polynomial lies in the range, unless `sample` is an outlier."""

    polynomial: Poly
    range: Range
    sample: int = ALWAYS
    defines: ExactDefinition | None = None  # the row is part of that function's graph


@dataclass(frozen=True)
class ExactBall:
    """The variables that belong to no outlier lie within `radius` of `centre`, in the 2-norm."""

    centre: dict[int, Number]
    radius: Number


@dataclass
class System:
    """Variables in ranges, and rows and balls on them. The named variables come first, and are *shared*."""

    names: list[str] = field(default_factory=list)
    box: list[Range] = field(default_factory=list)
    samples: list[int] = field(default_factory=list)  # for each variable, the outlier that frees it
    rows: list[ExactRow] = field(default_factory=list)
    balls: list[ExactBall] = field(default_factory=list)
    outliers: int = 0  # how many there may be

    def add_variable(self, ends: Range, sample: int = ALWAYS) -> int:
        self.box.append(ends)
        self.samples.append(sample if self.outliers else ALWAYS)
        return len(self.box) - 1

    def fingerprint(self, objective: Iterable[Poly] = ()) -> str:
        """Tells one problem from another, for a clear message. No proof depends on it."""
        rows = [(sorted(pruned(row.polynomial).items()), row.range, row.sample) for row in self.rows]
        balls = [(sorted(ball.centre.items()), ball.radius) for ball in self.balls]
        goals = [sorted(pruned(each).items()) for each in objective]
        return hashlib.sha256(
            _text([self.box, self.samples, rows, balls, self.outliers, goals]).encode()
        ).hexdigest()


def _text(value: object) -> str:
    return f"({' '.join(map(_text, value))})" if isinstance(value, list | tuple) else str(value)
