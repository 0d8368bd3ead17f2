"""The linear relaxation as a contractor.

Only the columns are variables of the linear program, so it stays small whatever the number of rows. The chain
enters through cuts, whose weights are the multipliers of its linearisation.
"""

from __future__ import annotations

import os
import numpy as np

from boundfit.algebra.arrays import Floats, Ints
from boundfit.conic.lp import LinearSolution, solve_lp
from boundfit.relax.active import ActiveSet
from boundfit.relax.envelopes import Tangents
from boundfit.relax.linearised import Jacobian, Linearised
from boundfit.relax.model import Model
from boundfit.relax.node import Node
from boundfit.relax.objective import Minorants
from boundfit.relax.polytope import Polytope, single_rows
from boundfit.relax.waivers import KEPT

_ROUNDS_AT_ROOT, _ROUNDS = 40, 3
_ACCURACY = 1e-6
_SLACK = float(os.environ.get("SLACK", 0))
_GUESS = int(os.environ.get("GUESS", 1))
_FIRST = int(os.environ.get("FIRST", 1))
_DROP = float(os.environ.get("DROP", 1e-5))
_SLACK2 = float(os.environ.get("SLACK2", 0.3))
_TOP = int(os.environ.get("TOP", 1))
_ROWS_PER_SKIP = 4000  # after a scan that finds nothing, up to one node is left unscanned for this many rows


class LinearRelaxation:
    """Bounds the objective, then narrows each column by minimising and maximising it."""

    def __init__(self, model: Model, objective: Minorants, active: ActiveSet, scale: Floats) -> None:
        """`scale` is the width against which each column's is judged."""
        self.model, self.objective, self.active, self.scale = model, objective, active, scale
        self.tolerance = 0.0  # the least gain in the objective that is worth a cut
        self.best: Floats | None = None  # the columns of the best point known
        self._singles = single_rows(model)
        self._tangents = Tangents(model.lifting, model.width)
        self._recognised = 0
        self._skips = self._patience = 0
        columns = np.arange(model.lifting.size + len(model.axes.forms))
        self._every = (
            np.append(model.level, np.repeat(columns, 2)),
            np.append(1.0, np.tile([1.0, -1.0], len(columns))),
        )

    def contract(self, node: Node, cutoff: float) -> bool:
        polytope = self._polytope(node, cutoff)
        columns, signs = self._every
        aims = 1 if len(self.objective) else 1 + 2 * self.model.shared
        solution = self._solve(polytope, columns[:aims], signs[:aims], cutoff)
        if solution is not None and self.model.coupled:
            solution = self._couple(polytope, solution, columns[:aims], signs[:aims])
        if solution is None:
            return False
        solution = solve_lp(polytope.program(), columns, signs)
        if solution.infeasible or solution.bounds[0] > cutoff:
            return False
        node.bound, node.point = max(node.bound, polytope.lo[-1], solution.bounds[0]), solution.points[0]
        self._accuse(polytope, solution, columns)
        polytope.remember(solution.duals.sum(axis=0))
        narrowed = columns[1::2]
        node.lo[narrowed] = np.maximum(node.lo[narrowed], solution.bounds[1::2])
        node.hi[narrowed] = np.minimum(node.hi[narrowed], -solution.bounds[2::2])
        return bool((node.lo[narrowed] <= node.hi[narrowed]).all())

    def _polytope(self, node: Node, cutoff: float) -> Polytope:
        polytope = Polytope(self.model, node)
        polytope.set_objective(self.objective, cutoff)
        polytope.set_eliminated(self.active)
        if self.model.count:
            polytope.add_singles(self._singles)
            polytope.add_weights(list(node.weights))
        if self._tangents:
            if not self._recognised:
                for row in polytope.blocks["chain"][0][: 8 * self.model.width]:
                    self._tangents.recognise(row)
            for row in self.objective.rows[max(self._recognised - 1, 0) : 8]:
                self._tangents.recognise(row)
            self._recognised = len(self.objective) + 1
            if self.best is not None:
                polytope.extend("tangents", *self._tangents.at(self.best, polytope.size))
        return polytope

    def _solve(
        self, polytope: Polytope, columns: Ints, signs: Floats, cutoff: float
    ) -> LinearSolution | None:
        """Solve, adding the rows that the solutions break, until they break none. None proves infeasibility."""
        rounds = _ROUNDS if polytope.node.depth else _ROUNDS_AT_ROOT
        while polytope.lo[-1] <= polytope.hi[-1]:
            solution = solve_lp(polytope.program(), columns, signs)
            if solution.infeasible or solution.bounds[0] > cutoff:
                break
            rounds -= 1
            if rounds < 0 or not self._separate(polytope, solution, cutoff):
                return solution
        return None

    def _separate(self, polytope: Polytope, solution: LinearSolution, cutoff: float) -> bool:
        points = solution.points if len(self.objective) else np.unique(solution.points[1:], axis=0)
        extended = np.hstack([points, np.ones((len(points), 1))])
        found = self._add_eliminated(polytope, extended)
        if len(self.objective) and self.objective.refine(extended[0], self.tolerance):
            polytope.set_objective(self.objective, cutoff)
            found = True
        for point in points if self._tangents else ():
            matrix, sides = self._tangents.at(point, polytope.size)
            broken = matrix @ point - sides > (1e-3 if polytope.node.depth else 1e-7) * (
                np.abs(matrix) @ polytope.radius[:-1]
            )
            if broken.any():
                polytope.extend("tangents", matrix[broken], sides[broken])
                found = True
        return found

    def _add_eliminated(self, polytope: Polytope, points: Floats) -> bool:
        model = self.model
        if not model.blocks:
            return False
        if self._skips and polytope.node.depth:
            self._skips -= 1
            return False
        wanted = self.active.worst(model.blocks, points, polytope.node.verdicts == KEPT)
        grown = self.active.extended(model.blocks, wanted, model.width)
        if grown is not self.active:
            before = self.active
            polytope.set_eliminated(grown)
            matrix, sides = polytope.blocks["eliminated"]
            broken = (points[:, :-1] @ matrix.T > sides).any(axis=0).reshape(2, -1)
            if broken[:, sum(map(len, before.chosen)) :].any():
                self.active, self._patience = grown, 0
                return True
            polytope.set_eliminated(before)
        self._skips = self._patience
        self._patience = min(2 * self._patience + 1, sum(map(len, model.blocks)) // _ROWS_PER_SKIP)
        return False

    def _couple(
        self, polytope: Polytope, solution: LinearSolution, columns: Ints, signs: Floats
    ) -> LinearSolution | None:
        """Add cuts across the chain: for the aims, and then for the columns whose width costs most."""
        model, node = self.model, polytope.node
        lo, hi = node.lo.copy(), node.hi.copy()
        lo[: model.width], hi[: model.width] = polytope.lo, polytope.hi
        with np.errstate(invalid="ignore"):
            point = np.nan_to_num(0.5 * lo + 0.5 * hi, posinf=0.0, neginf=0.0).clip(lo, hi)
        point[model.axes.columns] = polytope.frame.matrix[1:, 0]
        if node.guess is not None and _GUESS:
            point[model.width :] = node.guess
        jacobian = Jacobian(model, polytope.limits, point)

        def cut(aims: list[tuple[int, float]], slack=_SLACK) -> LinearSolution | None:
            weights = []
            linearised = Linearised(jacobian, lo, hi, *polytope.rows(chain=False), slack=slack)
            for column, sign in aims:
                solved, duals = linearised.solve(column, sign, _ACCURACY)
                if column == model.level or not len(self.objective):
                    node.guess = solved[model.width :]
                duals /= np.abs(duals[0]).max() + 1e-300
                duals[0] *= np.abs(duals[0]) + polytope.radius[model.axes.columns] @ np.abs(duals[1:]) > _DROP
                (rows,) = np.nonzero(
                    ((duals[0] > 0) & (polytope.limits.upper[: model.count] < np.inf))
                    | ((duals[0] < 0) & (polytope.limits.lower[: model.count] > -np.inf))
                )
                if len(rows):
                    values = duals.T[rows]
                    if _FIRST:
                        constant = np.zeros_like(values)
                        constant[:, 0] = values[:, 0]
                        weights.append((rows, constant))
                    values[:, 0] -= values[:, 1:] @ point[model.axes.columns]
                    weights.append((rows, values))
            polytope.add_weights(weights)
            found = solve_lp(polytope.program(), columns, signs)
            return None if found.infeasible else found

        if not len(self.objective):
            return cut(
                [
                    (int(c), s)
                    for c in self._every[0][1::2]
                    if c < model.shared or c >= model.axes.start
                    for s in (1.0, -1.0)
                ]
            )
        found = cut([(model.level, 1.0)])
        if found is None:
            return None
        self._accuse(polytope, found, columns)
        assert node.blame is not None
        ranked = np.argsort(-node.blame[:-1])[:_TOP]
        return cut(
            [(int(column), sign) for column in ranked if node.blame[column] > 0 for sign in (1.0, -1.0)],
            _SLACK2,
        )

    def _accuse(self, polytope: Polytope, solution: LinearSolution, columns: Ints) -> None:
        """Leave on the node what the objective's bound loses, or failing that what the columns' bounds lose."""
        node = polytope.node
        widths = np.nan_to_num(2 * polytope.radius[:-1] / self.scale)
        node.blame, node.culprit = polytope.blame(solution.duals[0], solution.points[0], widths)
        node.blame[:-1] += self.objective.blame(solution.points[0], polytope.centre, polytope.radius)
        if not node.blame.any() and len(columns) > 1:
            shares = (
                1e-9 / np.maximum(polytope.radius[columns[1:]], 1e-290) * (polytope.radius[columns[1:]] > 0)
            )
            node.blame, node.culprit = polytope.blame(shares @ solution.duals[1:], solution.points[0], widths)
