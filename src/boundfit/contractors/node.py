"""A part of the search space, and the protocol of the methods that bound it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.contractors.propagation import propagate, shave
from boundfit.program.outliers import Fixings, no_fixings

_SWEEPS = 4


@dataclass(eq=False)
class Node:
    """A box in a model's variables, with what was learnt on it."""

    lo: Floats
    hi: Floats
    fixings: Fixings
    bound: float = -np.inf  # proved, for the points of the box that are not above the cutoff
    weights: tuple[tuple[Ints, Floats], ...] = ()  # weighted rows of the chain that gave useful cuts
    tangents: tuple[Floats, Floats] | None = None  # useful cuts from convexity
    point: Floats | None = None  # the columns where the relaxation was least
    guess: Floats | None = None  # the local variables where the linearised chain was least
    hopeful: bool = True  # whether the linearised chain had a point below the cutoff
    scores: Floats | None = None  # the part of the bound lost to each column's width, and last to curvature
    explained: bool = False  # whether those losses account for the node's gap
    branch_variable: int = 0  # the local variable whose curvature costs most
    depth: int = 0

    @staticmethod
    def root(presolved: PresolvedProgram) -> Node:
        fixings = no_fixings(presolved.program)
        box = presolved.box(fixings).copy()
        unused = slice(
            presolved.axes.start + len(presolved.axes.forms), presolved.width
        )  # the level is set for each program
        box.lo[unused] = box.hi[unused] = 0.0
        return Node(box.lo, box.hi, fixings)

    def copy(self) -> Node:
        return replace(self, lo=self.lo.copy(), hi=self.hi.copy())


class Contractor(Protocol):
    """A way to bound a node."""

    def contract(self, node: Node, cutoff: float) -> bool:
        """Narrow the node and raise its bound, keeping all feasible points with an objective up to `cutoff`.

        False proves that the node has no such point.
        """


@dataclass(frozen=True)
class Propagation:
    """Interval propagation along the chain: the cheapest contractor."""

    presolved: PresolvedProgram
    objective: Minorants

    def contract(self, node: Node, cutoff: float) -> bool:
        column, sign = self.objective.as_bound() or (0, 0.0)
        if sign > 0:
            node.hi[column] = min(node.hi[column], cutoff)
        elif sign < 0:
            node.lo[column] = max(node.lo[column], -cutoff)
        if (node.lo > node.hi).any() or not self._sweep(node):
            return False
        axes = self.presolved.axes
        forms = slice(axes.start, axes.start + len(axes.forms))
        if not np.isfinite(node.hi[forms] - node.lo[forms]).all():  # a linear program cannot narrow these
            box = Interval(node.lo, node.hi)
            cover = (box[axes.columns] * axes.forms).sum(axis=1).intersect(box[forms])
            node.lo[forms], node.hi[forms] = cover.lo, cover.hi
        if sign:
            node.bound = max(node.bound, node.lo[column] if sign > 0 else -node.hi[column])
        return True

    def _sweep(self, node: Node) -> bool:
        presolved = self.presolved
        lower, upper, *_ = presolved.limits(node.fixings)
        return propagate(presolved.rows, lower, upper, node.lo, node.hi, _SWEEPS) and (
            not (
                len(presolved.repeated)
                and shave(presolved.rows, presolved.repeated, lower, upper, node.lo, node.hi)
            )
            or propagate(presolved.rows, lower, upper, node.lo, node.hi, _SWEEPS)
        )
