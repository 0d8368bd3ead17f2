"""The sets and problems that the solvers take."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.expr.functions import Function
from boundfit.program.batch import PolynomialBatch


@dataclass(frozen=True, eq=False)
class Definition:
    """Auxiliary variables w = f(x): `variables[r]` is the function of row r of the arguments."""

    function: Function
    variables: Ints
    arguments: tuple[PolynomialBatch, ...]
    rank: int  # greater than the rank of every definition that it uses

    @cached_property
    def inputs(self) -> Ints:
        """For each row, the variables that its arguments use."""
        return np.hstack([argument.variables for argument in self.arguments])

    def take(self, rows: Ints | slice) -> Definition:
        arguments = tuple(argument.take(rows) for argument in self.arguments)
        return replace(self, variables=self.variables[rows], arguments=arguments)

    def renumber(self, new_index: Ints) -> Definition:
        arguments = tuple(argument.renumber(new_index) for argument in self.arguments)
        return replace(self, variables=new_index[self.variables], arguments=arguments)

    def enclose(self, box: Interval) -> Interval:
        """For each row, an interval that holds the function's values on `box` wherever it is defined."""
        return self.function.enclose(*(argument.enclose(box) for argument in self.arguments))


@dataclass(frozen=True, eq=False)
class Constraint:
    """Each row of `batch` lies in its `range`. An end may be infinite; equal ends make an equality."""

    batch: PolynomialBatch
    range: Interval  # (rows,)
    label: str = ""
    groups: Ints | None = None
    """For each row, the outlier group that can switch it off (see `Outliers`).

    None if all rows always hold.
    """
    defines: Definition | None = None
    """The function whose graph these rows describe: row r belongs to row r of the definition.

    Such rows restrict nothing else: the variable has exactly one value wherever the other constraints hold.
    """
    link: tuple[Fraction, ...] | None = None
    """If this one row links a parameter to its centred coordinate: the exact coefficient of each term.

    The row reads parameter - coordinate - rest = 0, with those two in its first slots and its first terms.
    The rest names no parameter that has a link, and only the coordinates of earlier links.
    """

    def __post_init__(self) -> None:
        if self.defines is not None:
            own, slots = self.defines.variables, self.batch.variables
            if len(own) != len(slots) or (len(own) and own[0] not in slots[0]):
                raise ValueError("the rows were changed without their definition")

    def take(self, rows: Ints | slice) -> Constraint:
        groups, defines = None if self.groups is None else self.groups[rows], self.defines
        batch, defines = self.batch.take(rows), defines and defines.take(rows)
        return replace(self, batch=batch, range=self.range[rows], groups=groups, defines=defines)

    def renumber(self, new_index: Ints) -> Constraint:
        """Renumber variable i as `new_index[i]`.

        The definition is dropped if one of its inputs becomes -1.
        """
        defines = self.defines and self.defines.renumber(new_index)
        whole = defines is not None and (defines.inputs >= 0).all()
        return replace(self, batch=self.batch.renumber(new_index), defines=defines if whole else None)

    def substituted(self, change: Callable[[PolynomialBatch], PolynomialBatch]) -> Constraint:
        """Apply a substitution to the rows and the definition. It must not touch the defined variables."""
        own = self.defines
        defines = own and replace(own, arguments=tuple(map(change, own.arguments)))
        return replace(self, batch=change(self.batch), defines=defines)


@dataclass(frozen=True, eq=False)
class Ball:
    """The 2-norm of `x[variables] - centre` is at most `radius`.

    The variables are local, and none is in two balls. An outlier's variable drops out of the norm.
    """

    variables: Ints
    centre: Floats
    radius: float


@dataclass(frozen=True, eq=False)
class Outliers:
    """Up to `budget` of the `count` groups may be outliers.

    For a group that is an outlier, its constraint rows and the box and balls of its variables do not apply.
    """

    budget: int
    count: int
    groups: Ints  # (variables,): each variable's group, or -1. Shared variables have none.


class Guesses:
    """Yields values of a program's first variables for a local search to start from.

    This base yields none.
    """

    def __call__(self, should_stop: Callable[[], bool]) -> Iterator[Floats]:
        return iter(())

    def __reduce__(self) -> tuple[type[Guesses], tuple[()]]:
        # Subclasses pickle as this base, so that their data are not sent to other processes.
        return Guesses, ()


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
    """The local variables whose ranges are priors.

    The ranges of the other local variables are error bounds.
    """
    guesses: Guesses = field(default_factory=Guesses)

    @property
    def size(self) -> int:
        return len(self.box)

    @property
    def shared(self) -> int:
        return len(self.names)

    @cached_property
    def definitions(self) -> tuple[Definition, ...]:
        """The definitions that the constraints carry, each listed after those that it uses."""
        found = {
            int(c.defines.variables[0]): c.defines for c in self.constraints if c.defines and len(c.batch)
        }
        return tuple(sorted(found.values(), key=lambda definition: definition.rank))

    def graph(self, definition: Definition) -> list[Constraint]:
        """Return the constraints that state one of the definitions."""
        return [
            c for c in self.constraints if c.defines and definition.variables[0] in c.defines.variables[:1]
        ]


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

    A decision is allowed only if the rows of `domain` are at or above their lower bounds for every choice of
    the adversary. At other decisions the objective is undefined, or `inner` lacks some of those choices.
    """

    outer: Program
    inner: Program
    size: int
    objective: tuple[PolynomialBatch, ...]  # in the variables of `inner`
    kind: RowSum | RowNorm = field(default_factory=RowSum)
    domain: tuple[Constraint, ...] = ()  # in the variables of `inner`, each with its text as the label
    centred_outer: Program | None = None
    """The outer set again, starting with the decision, if `outer` has offsets that loosen its check."""
    centred_targets: Program | None = None
    """Likewise the set of a centre, starting with its parameters."""

    @property
    def norm(self) -> float | None:
        """The p of a fit or a centre."""
        return self.kind.p if isinstance(self.kind, RowNorm) else None

    @property
    def inner_uses_decision(self) -> bool:
        """Whether some row of the inner set names the decision, if only to define a function's value."""
        return any((c.batch.variables[:1] < self.size).any() for c in self.inner.constraints)
