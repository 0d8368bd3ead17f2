"""A polytope in the columns that holds a node's feasible points, with the origin of each of its rows.

The code that makes a block of rows accounts for that block's rounding. All blocks share `centre` and
`radius`, which is rounded up so that |column - centre| <= radius on the whole box.
"""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON
from boundfit.contractors.cuts import Weights, make_cuts
from boundfit.contractors.elimination import ActiveSet
from boundfit.contractors.envelopes import mccormick
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.outliers import INLIER
from boundfit.solvers.lp import LinearProgram

Inequalities = tuple[Floats, Floats]


def single_rows(presolved: PresolvedProgram) -> Weights:
    """Return the weights that make one cut for each finite side of each coupling row."""
    sides = presolved.sides[: presolved.count]
    upper, lower = (
        np.union1d(np.flatnonzero(np.isfinite(e)), presolved.graphs.rows) for e in (sides.hi, sides.lo)
    )
    values = np.concatenate([np.ones(len(upper)), -np.ones(len(lower))])
    return Weights(np.arange(len(values) + 1), np.concatenate([upper, lower]), values[:, None])


class NodePolytope:
    """Rows in named blocks, each of which can be renewed by itself."""

    def __init__(self, presolved: PresolvedProgram, node: Node) -> None:
        self.presolved, self.node, width = presolved, node, presolved.width
        self.coupling_rows, self.limits = presolved.graphs.on(
            presolved.limits(node.fixings), node.lo, node.hi
        )
        self.lo, self.hi = node.lo[:width].copy(), node.hi[:width].copy()
        bounded = np.isfinite(self.hi - self.lo)
        left, right = np.where(bounded, self.lo, 0.0), np.where(bounded, self.hi, 0.0)
        self.centre = np.append(0.5 * left + 0.5 * right, 1.0)
        self.radius = np.append((0.5 * right - 0.5 * left) + 2 * EPSILON * np.maximum(-left, right), 0.0)
        self.unbounded = np.append(~bounded, False)
        self.size = np.maximum(-self.lo, self.hi)
        self.frame = presolved.axes.frame(self.centre, self.radius, self.unbounded)
        empty, factors = (np.zeros((0, width)), np.zeros(0)), presolved.lifting.factors
        self.blocks: dict[str, Inequalities] = {
            "products": mccormick(factors, presolved.shared, self.lo, self.hi, width)
            if len(factors)
            else empty,
            "axes": self._axes() if len(presolved.axes.principal) else empty,
            "objective": empty,
            "eliminated": empty,
            "tangents": node.tangents or empty,
            "coupling": empty,
        }
        self.origins: list[tuple[Ints, Floats] | None] = []
        """For each row of the block `coupling`, its rows and weights; None for a single row."""
        self._scores, self._branch_variables = np.zeros((0, width + 1)), np.zeros(0, dtype=np.int64)
        self._active: ActiveSet | None = None

    def _axes(self) -> Inequalities:
        axes, count = self.presolved.axes, len(self.presolved.axes.principal)
        rows = np.zeros((count, self.presolved.width))
        rows[:, axes.columns], rows[np.arange(count), axes.principal] = axes.rotation, -1.0
        return np.concatenate([rows, -rows]), np.zeros(2 * count)

    def set_objective(self, objective: Minorants, cutoff: float) -> None:
        matrix, sides, least, most = objective.relax(self.centre, self.radius, 1.0 * self.unbounded)
        self.blocks["objective"] = matrix, sides
        self.lo[-1], self.hi[-1] = least, min(most, cutoff)

    def set_eliminated(self, active: ActiveSet) -> None:
        self._active = active
        if active.rows is not None:
            inliers = self.node.fixings[active.rows.groups] == INLIER
            self.blocks["eliminated"] = active.rows.relax(self.centre, self.radius, self.unbounded, inliers)

    def extend(self, name: str, matrix: Floats, sides: Floats) -> None:
        known = self.blocks[name]
        self.blocks[name] = np.concatenate([known[0], matrix]), np.concatenate([known[1], sides])

    def add_singles(self, singles: Weights) -> None:
        self._cut(singles)
        self.origins += [None] * len(singles.values)

    def add_weights(self, weights: list[tuple[Ints, Floats]]) -> None:
        if weights:
            starts = np.cumsum([0, *(len(rows) for rows, _ in weights)])
            rows, values = zip(*weights, strict=True)
            self._cut(Weights(starts, np.concatenate(rows), np.concatenate(values) @ self.frame.matrix))
            self.origins += weights

    def _cut(self, weights: Weights) -> None:
        presolved, node = self.presolved, self.node
        matrix, sides, scores, branch_variables = make_cuts(
            self.coupling_rows, weights, self.limits, self.frame, node.lo, node.hi, np.empty(presolved.size)
        )
        self.extend("coupling", matrix, sides)
        self._scores = np.concatenate([self._scores, scores])
        self._branch_variables = np.append(self._branch_variables, branch_variables)

    def rows(self, *, coupling: bool = True) -> Inequalities:
        matrices, sides = zip(*list(self.blocks.values())[: None if coupling else -1], strict=True)
        return np.concatenate(matrices), np.concatenate(sides)

    def program(self) -> LinearProgram:
        return LinearProgram(*self.rows(), self.lo, self.hi)

    def split(self, duals: Floats) -> dict[str, Floats]:
        parts, start = {}, 0
        for name, (_, sides) in self.blocks.items():
            parts[name], start = duals[start : start + len(sides)], start + len(sides)
        return parts

    def scores(self, duals: Floats, point: Floats, widths: Floats) -> tuple[Floats, int]:
        """Return the branching scores of a bound with these multipliers, and the costliest local variable.

        A product's loss goes to its variables, in proportion to their `widths`.
        """
        presolved, lifting, parts = self.presolved, self.presolved.lifting, self.split(duals)
        (used,) = np.nonzero(parts["coupling"])
        losses = parts["coupling"][used, None] * self._scores[used]
        scores = losses.sum(axis=0)
        branch_variable = int(self._branch_variables[used[losses[:, -1].argmax()]]) if len(used) else 0
        if len(lifting.factors):
            misses = np.abs(point[presolved.shared : lifting.size] - point[lifting.factors].prod(axis=1))
            shares = lifting.powers[presolved.shared :] * widths[: presolved.shared]
            lost = parts["products"].reshape(-1, 4).sum(axis=1) * misses
            scores[: presolved.shared] += (lost / (shares.sum(axis=1) + 1e-300)) @ shares
        if self._active and self._active.rows and len(presolved.kinks) and parts["eliminated"].any():
            rows = self._active.rows
            scores[:-1] += rows.scores(parts["eliminated"], np.append(point, 1.0), self.centre, self.radius)
        return np.nan_to_num(scores, posinf=1e300), branch_variable

    @property
    def cuts(self) -> int:
        """How many rows the block `coupling` has."""
        return len(self.origins)

    def cut_scores(self, cuts: slice) -> tuple[Floats, int] | None:
        """Return the branching scores of the cut that loses least, and its costliest local variable."""
        valid = np.isfinite(self.blocks["coupling"][1][cuts])
        losses = np.where(valid, self._scores[cuts].sum(axis=1), np.inf)
        if not 0 < losses.min(initial=np.inf) < np.inf:
            return None
        return self._scores[cuts][losses.argmin()], int(self._branch_variables[cuts][losses.argmin()])

    def remember(self, duals: Floats) -> None:
        """Leave on the node the cuts that these multipliers use."""
        parts = self.split(duals)
        used = (self.origins[index] for index in np.flatnonzero(parts["coupling"]))
        self.node.weights = tuple(weights for weights in used if weights is not None)
        matrix, sides = self.blocks["tangents"]
        self.node.tangents = matrix[parts["tangents"] > 0], sides[parts["tangents"] > 0]
