"""The sets and problems that the solvers take."""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.program.batch import PolynomialBatch


@dataclass(frozen=True, eq=False)
class Constraint:
    """Each row of `batch` lies in its `range`. An end may be infinite; equal ends make an equality."""

    batch: PolynomialBatch
    range: Interval  # (rows,)
    label: str = ""
    groups: Ints | None = None
    """For each row, the group whose waiver lifts it (see `Outliers`). None: the rows always hold."""
    defines: int | None = None
    """The slot of the auxiliary variable that these rows help to define, as a function of the others.

    Such rows restrict nothing else: the variable has exactly one value wherever the other constraints hold.
    """
    link: tuple[Fraction, ...] | None = None
    """If this one row links a parameter to its centred coordinate: the exact coefficient of each term.

    The row reads parameter - coordinate - rest = 0, with those two in its first slots and its first terms.
    The rest names no parameter that has a link, and only the coordinates of earlier links.
    """


@dataclass(frozen=True, eq=False)
class Ball:
    """The 2-norm of `x[variables] - centre` is at most `radius`.

    The variables are local, and none is in two balls. A waived variable drops out of the norm.
    """

    variables: Ints
    centre: Floats
    radius: float


@dataclass(frozen=True, eq=False)
class Outliers:
    """Up to `budget` of the `count` groups may be waived.

    Waiving a group lifts its rows, and frees its variables from the program's box and balls.
    """

    budget: int
    count: int
    groups: Ints  # (variables,): each variable's group, or -1. Shared variables have none.


@dataclass(frozen=True, eq=False)
class Program:
    """A set of points: a box, polynomial constraints and balls.

    The first `len(names)` variables are *shared*: there are few, and any row may use them. The rest are
    *local*: there may be millions, each in a few rows. A slot of a batch holds either one shared variable
    in all rows, or local variables only.
    """

    names: tuple[str, ...]
    box: Interval  # (variables,); an end may be infinite
    constraints: tuple[Constraint, ...] = ()
    balls: tuple[Ball, ...] = ()
    outliers: Outliers | None = None
    unmeasured: Ints = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """The local variables whose ranges are priors. Those of the others are error bounds."""

    @property
    def size(self) -> int:
        return len(self.box)

    @property
    def shared(self) -> int:
        return len(self.names)


@dataclass(frozen=True)
class RowSum:
    """The objective of a game: the sum of all rows."""


@dataclass(frozen=True, eq=False)
class RowNorm:
    """The objective of a fit: the p-norm of the vector of rows, for a positive integer p or inf."""

    p: float


@dataclass(frozen=True, eq=False)
class Distance(RowNorm):
    """The objective of a centre: row i is variable `targets[i]` of the inner set less decision i.

    No constraint of the inner set uses the decision.
    """

    targets: Ints


@dataclass(frozen=True, eq=False)
class MinMax:
    """Problem P1 of Cerone, Lasserre, Piga and Regruto: the least worst case of an objective.

    The decision is the first `size` variables of `outer`. They are also the first `size` variables of
    `inner`, whose other variables are the adversary's. `kind` says how the rows of `objective` make a number.

    A decision is allowed only if the rows of `domain` reach their lower ends at every move. Elsewhere the
    objective is undefined, or `inner` lacks some moves.
    """

    outer: Program
    inner: Program
    size: int
    objective: tuple[PolynomialBatch, ...]  # in the variables of `inner`
    kind: RowSum | RowNorm = field(default_factory=RowSum)
    domain: tuple[Constraint, ...] = ()  # in the variables of `inner`, each with its text as the label

    @property
    def norm(self) -> float | None:
        """The p of a fit or a centre."""
        return self.kind.p if isinstance(self.kind, RowNorm) else None

    @property
    def inner_uses_decision(self) -> bool:
        """Whether some row of the inner set names the decision, if only to define a function's value."""
        return any((c.batch.variables[:1] < self.size).any() for c in self.inner.constraints)
