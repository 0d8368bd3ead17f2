"""A node of a search, what a contractor must do to one, and the simplest contractor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.contractors.propagation import propagate, shave
from boundfit.program.outliers import Fixings, no_fixings

_SWEEPS = 4  # the most passes over the rows: more contract a little further, and each costs as much
# Rounds of enclosing the functions without a polynomial graph and propagating. More rounds reach through more
# deeply nested functions, and cost more.
_RELINEARISATIONS = 3


@dataclass(eq=False)
class Node:
    """The feasible points in a box, with these outlier fixings, whose objective is at most `cutoff`."""

    lo: Floats
    hi: Floats
    fixings: Fixings
    cutoff: float = np.inf
    bound: float = -np.inf  # a proved lower bound on the objective at those points
    # The fields below only guide the search.
    tolerance: float = 0.0  # the gap that the search aims at
    weights: tuple[tuple[Ints, Floats], ...] = ()  # weighted coupling rows that gave useful cuts
    tangents: tuple[Floats, Floats] | None = None  # useful cuts from convexity
    point: Floats | None = None  # the columns where the relaxation was least
    guess: Floats | None = None  # the local variables where the linearised coupling rows were least
    linearisation_feasible: bool = True  # whether those rows had a point below the cutoff
    scores: Floats | None = None  # the part of the bound lost to each column's width, and last to curvature
    explained: bool = False  # whether those losses account for the node's gap
    branch_variable: int = 0  # the local variable whose curvature costs most
    group: int | None = None  # the outlier indicator to branch on
    depth: int = 0

    @staticmethod
    def root(presolved: PresolvedProgram) -> Node:
        fixings, axes = no_fixings(presolved.program), presolved.axes
        box = presolved.box(fixings).copy()
        # Unused axes are fixed at 0, and so is the epigraph variable, whose range each LP sets itself.
        unused = slice(axes.start + len(axes.principal), presolved.width)
        box.lo[unused] = box.hi[unused] = 0.0
        return Node(box.lo, box.hi, fixings)

    @property
    def box(self) -> Interval:
        """The box as a view of `lo` and `hi`, so that it follows changes in place."""
        return Interval(self.lo, self.hi)

    @property
    def widths(self) -> Floats:
        return self.hi - self.lo

    @property
    def scale(self) -> Floats:
        """The widths, with 1 for one that is zero or infinite. A search measures widths in the root's."""
        return np.where((self.widths > 0) & (self.widths < np.inf), self.widths, 1.0)

    def copy(self) -> Node:
        node = object.__new__(Node)  # several times quicker than `replace`, and a search copies every node
        vars(node).update(vars(self), lo=self.lo.copy(), hi=self.hi.copy())
        return node

    def restrict(self, variables: Ints | Bools | slice, ranges: Interval) -> None:
        self.lo[variables] = np.maximum(self.lo[variables], ranges.lo)
        self.hi[variables] = np.minimum(self.hi[variables], ranges.hi)

    def split(self, variable: int, at: float) -> list[Node]:
        """Return the children below and above the value `at`. The second is this node itself, changed."""
        self.depth += 1
        below = self.copy()
        below.hi[variable] = self.lo[variable] = at
        return [below, self]


Contractor = Callable[[Node], bool]
"""Shrinks a node's box and raises its bound in place, losing no point. Returns False if it has none."""


@dataclass(frozen=True)
class Propagation:
    """The cheapest contractor: HC4 and shaving on the coupling rows, in outward-rounded intervals."""

    presolved: PresolvedProgram
    objective: Minorants

    def contract(self, node: Node) -> bool:
        column, sign = self.objective.as_bound() or (0, 0.0)
        if sign > 0:
            node.hi[column] = min(node.hi[column], node.cutoff)
        elif sign < 0:
            node.lo[column] = max(node.lo[column], -node.cutoff)
        graphs, repeated, axes = self.presolved.graphs, self.presolved.repeated, self.presolved.axes
        for _ in range(_RELINEARISATIONS if graphs else min(len(self.presolved.sides), 1)):
            graphs.restrict(node.lo, node.hi)
            if (node.lo > node.hi).any():
                return False
            rows, limits = graphs.on(self.presolved.limits(node.fixings), node.lo, node.hi)
            if not propagate(rows, *(arrays := (limits.lower, limits.upper, node.lo, node.hi)), _SWEEPS):
                return False
        if len(repeated) and shave(rows, repeated, *arrays) and not propagate(rows, *arrays, _SWEEPS):
            return False
        # an LP cannot bound an infinite range
        if len(axes.principal) and not np.isfinite(node.widths[axes.principal]).all():
            node.restrict(axes.principal, (node.box[axes.columns] * axes.rotation).sum(axis=1))
        if sign:
            node.bound = max(node.bound, node.lo[column] if sign > 0 else -node.hi[column])
        return True
