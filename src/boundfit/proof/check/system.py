"""A set of points, stated exactly."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from boundfit.expr.lifting import Auxiliary
from boundfit.proof.check.exact import ONE, Number, Poly, Range, enclose, pruned
from boundfit.proof.check.smooth import Smooth

ALWAYS = -1
"""Stands in place of a sample number for a row or range that holds whichever samples are outliers."""


@dataclass(frozen=True)
class ExactDefinition:
    """A variable is the auxiliary quantity's function of the arguments. No proof depends on this."""

    variable: int
    auxiliary: Auxiliary
    arguments: tuple[Poly, ...]


@dataclass(frozen=True)
class Curve:
    """One variable is a smooth function of another. Its row is their difference, which may be anything."""

    value: int
    argument: int
    function: Smooth


@dataclass(frozen=True)
class ExactRow:
    """The polynomial lies in the range, unless `sample` is an outlier."""

    polynomial: Poly
    range: Range
    sample: int = ALWAYS
    defines: ExactDefinition | None = None  # the row is part of that function's graph
    curve: Curve | None = None
    origin: tuple[int, int] | None = (
        None  # the number of its condition, and the time. No proof depends on it.
    )

    def on(self, box: Sequence[Range]) -> ExactRow:
        """Return a curve's linear relaxation on this box. Any other row is returned as it is."""
        if self.curve is None:
            return self
        slope, ends = self.curve.function.strip(box[self.curve.argument])
        return ExactRow({(self.curve.value,): ONE, (self.curve.argument,): -slope}, ends)

    def fails(self, box: Callable[[int], Range]) -> bool:
        """Whether interval arithmetic shows that it holds nowhere on the box."""
        if self.curve is None:
            found, allowed = enclose(self.polynomial, box), self.range
        else:
            found, allowed = box(self.curve.value), self.curve.function.image(box(self.curve.argument))
        return bool(found[0] > allowed[1] or found[1] < allowed[0])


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
    # For each variable, the sample that lifts its range if it is an outlier.
    samples: list[int] = field(default_factory=list)
    rows: list[ExactRow] = field(default_factory=list)
    balls: list[ExactBall] = field(default_factory=list)
    outliers: int = 0  # the most samples that may be outliers
    # The coefficients, highest power first, of polynomials whose roots the rows keep in the closed unit disc.
    stable: list[list[Poly]] = field(default_factory=list)
    # The signal and the time of each variable that varies with time. No proof depends on them.
    origins: dict[int, tuple[str, int]] = field(default_factory=dict)

    def add_variable(self, ends: Range, sample: int = ALWAYS) -> int:
        self.box.append(ends)
        self.samples.append(sample if self.outliers else ALWAYS)
        return len(self.box) - 1

    def fingerprint(self, objective: Iterable[Poly] = ()) -> str:
        """Return a hash that tells one problem from another, for a clear message. No proof depends on it."""
        rows = [(sorted(pruned(row.polynomial).items()), row.range, row.sample) for row in self.rows]
        balls = [(sorted(ball.centre.items()), ball.radius) for ball in self.balls]
        goals = [sorted(pruned(each).items()) for each in objective]
        curves = [row.defines.auxiliary.function.name for row in self.rows if row.curve and row.defines]
        parts = [self.box, self.samples, rows, balls, self.outliers, goals, *curves]
        return hashlib.sha256(_text(parts).encode()).hexdigest()


def _text(value: object) -> str:
    return f"({' '.join(map(_text, value))})" if isinstance(value, list | tuple) else str(value)
