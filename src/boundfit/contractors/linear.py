"""The linear relaxation as a contractor.

Only the columns are variables of the linear program, so it stays small whatever the number of rows. The chain
enters through cuts, whose weights are the multipliers of its linearisation.
"""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.active import ActiveSet
from boundfit.contractors.coupling import Coupling
from boundfit.contractors.envelopes import Tangents
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.contractors.polytope import Polytope, single_rows
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.outliers import INLIER
from boundfit.solvers.lp import LinearSolution, solve_lp

_ROUNDS_AT_ROOT, _ROUNDS = 40, 3  # of adding broken rows
_DEPTH_AT_ROOT, _DEPTH = 1e-7, 1e-3  # how deep a tangent must cut, as a share of its swing over the box
_ROWS_PER_SKIP = 4000  # after a scan that finds nothing, up to one node is left unscanned for this many rows
_WIDE = 1.0  # a box is wide if the multipliers change across it by more than this share of their size
_CAUTION = (
    0.3  # the share of the linearisation's error that is allowed for when a narrow box is narrowed further
)
_EXPLAINS = 0.02  # the losses guide the branching if they come to this share of the node's gap


class LinearRelaxation:
    """Bounds the objective, then narrows each column by minimising and maximising it."""

    def __init__(
        self, presolved: PresolvedProgram, objective: Minorants, active: ActiveSet, scale: Floats
    ) -> None:
        """`scale` is the width against which each column's is judged."""
        self.presolved, self.objective, self.active, self.scale = presolved, objective, active, scale
        self.tolerance = 0.0  # the least gain in the objective that is worth a cut
        self.incumbent: Floats | None = None  # the columns of the best point known
        self._singles = single_rows(presolved)
        self._tangents = Tangents(presolved.lifting, presolved.width)
        self._examined = -1  # how many minorants have been tested for convexity
        self._skips = self._patience = 0
        self._own_cuts = slice(0, 0)  # the latest node's cuts for the objective
        columns = np.arange(presolved.lifting.size + len(presolved.axes.forms))
        self._columns = np.append(presolved.epigraph, np.repeat(columns, 2))
        self._signs = np.append(1.0, np.tile([1.0, -1.0], len(columns)))

    def contract(self, node: Node, cutoff: float) -> bool:
        polytope = self._polytope(node, cutoff)
        if not self._add_broken_rows(polytope, cutoff) or (
            self.presolved.coupled and not self._add_couplings(polytope)
        ):
            return False
        solution = self._solve(polytope, len(self._columns))
        if solution.infeasible or solution.bounds[0] > cutoff:
            return False
        node.bound, node.point = max(node.bound, polytope.lo[-1], solution.bounds[0]), solution.points[0]
        if len(self.objective):
            self._score(polytope, solution)
        polytope.remember(solution.duals.sum(axis=0))
        narrowed = self._columns[1::2]
        node.lo[narrowed] = np.maximum(node.lo[narrowed], solution.bounds[1::2])
        node.hi[narrowed] = np.minimum(node.hi[narrowed], -solution.bounds[2::2])
        return bool((node.lo[narrowed] <= node.hi[narrowed]).all())

    def _polytope(self, node: Node, cutoff: float) -> Polytope:
        polytope = Polytope(self.presolved, node)
        polytope.set_objective(self.objective, cutoff)
        polytope.set_eliminated(self.active)
        if self.presolved.count:
            polytope.add_singles(self._singles)
            polytope.add_weights(list(node.weights))
        if self._tangents:
            if self._examined < 0:
                self._tangents.recognise(polytope.blocks["chain"][0])
            self._tangents.recognise(self.objective.rows[max(self._examined, 0) :])
            self._examined = len(self.objective)
            if self.incumbent is not None:
                polytope.extend("tangents", *self._tangents.at(self.incumbent, polytope.size))
        return polytope

    def _solve(self, polytope: Polytope, aims: int) -> LinearSolution:
        """For the objective, and for the first ends of the columns."""
        return solve_lp(polytope.program(), self._columns[:aims], self._signs[:aims])

    def _add_broken_rows(self, polytope: Polytope, cutoff: float) -> bool:
        """Solve and add the rows that the solutions break, until they break none.

        False proves infeasibility.
        """
        aims = 1 if len(self.objective) else 1 + 2 * self.presolved.shared
        for _ in range(_ROUNDS if polytope.node.depth else _ROUNDS_AT_ROOT):
            if polytope.lo[-1] > polytope.hi[-1]:
                return False
            solution = self._solve(polytope, aims)
            if solution.infeasible or solution.bounds[0] > cutoff:
                return False
            points = (
                solution.points
                if aims == 1
                else np.array(list({p.tobytes(): p for p in solution.points[1:]}.values()))
            )
            extended = np.hstack([points, np.ones((len(points), 1))])
            refined = self.objective.refine(extended[0], self.tolerance)
            if refined:
                polytope.set_objective(self.objective, cutoff)
            if not any(
                [refined, self._add_eliminated(polytope, extended), self._add_tangents(polytope, points)]
            ):
                break
        return bool(polytope.lo[-1] <= polytope.hi[-1])

    def _add_tangents(self, polytope: Polytope, points: Floats) -> bool:
        found, depth = False, _DEPTH if polytope.node.depth else _DEPTH_AT_ROOT
        for point in points if self._tangents else ():
            matrix, sides = self._tangents.at(point, polytope.size)
            broken = matrix @ point - sides > (depth if len(points) == 1 else _DEPTH) * (
                np.abs(matrix) @ polytope.radius[:-1]
            )
            if broken.any():
                polytope.extend("tangents", matrix[broken], sides[broken])
                found = True
        return found

    def _add_eliminated(self, polytope: Polytope, points: Floats) -> bool:
        presolved, before = self.presolved, self.active
        if not presolved.blocks:
            return False
        if self._skips and polytope.node.depth:
            self._skips -= 1
            return False
        grown = before.extended(
            presolved.blocks,
            before.worst(presolved.blocks, points, polytope.node.fixings == INLIER),
            presolved.width,
        )
        if grown is not before:
            polytope.set_eliminated(grown)
            matrix, sides = polytope.blocks["eliminated"]
            broken = (points[:, :-1] @ matrix.T > sides).any(axis=0).reshape(2, -1)
            if broken[:, sum(map(len, before.chosen)) :].any():
                self.active, self._patience = grown, 0
                return True
            polytope.set_eliminated(before)
        self._skips = self._patience
        self._patience = min(2 * self._patience + 1, sum(map(len, presolved.blocks)) // _ROWS_PER_SKIP)
        return False

    def _add_couplings(self, polytope: Polytope) -> bool:
        """Add cuts across the chain: for the objective, and then for the column whose width costs most.

        Without an objective, for every shared variable and form. False proves infeasibility.
        """
        presolved, node, coupling = self.presolved, polytope.node, Coupling(polytope)
        if not len(self.objective):
            forms = range(presolved.axes.start, presolved.axes.start + len(presolved.axes.forms))
            coupling.narrow([*range(presolved.shared), *forms], 1.0)
            return True
        first, step = polytope.cuts, coupling.cut(presolved.epigraph, 1.0, 0.0)
        node.guess, node.hopeful = step.point[presolved.width :], step.feasible
        wide = coupling.bend(step) > _WIDE
        if wide:
            coupling.cut(presolved.epigraph, 1.0, 1.0)
        self._own_cuts = slice(first, polytope.cuts)
        solution = self._solve(polytope, 1)
        if solution.infeasible:
            return False
        scores = polytope.scores(solution.duals[0], solution.points[0], self._widths(polytope))[0][:-1]
        if scores.any():
            coupling.narrow([int(scores.argmax())], 1.0 if wide else _CAUTION)
        return True

    def _widths(self, polytope: Polytope) -> Floats:
        return np.asarray(2 * polytope.radius[:-1] / self.scale)

    def _score(self, polytope: Polytope, solution: LinearSolution) -> None:
        """Leave on the node what the objective's bound loses to each column.

        If that is too little to explain the gap, the same total is shared out as in the cut that should have
        settled the node, or else as the columns' own bounds lose.
        """
        node, point, widths = polytope.node, solution.points[0], self._widths(polytope)
        node.scores, node.branch_variable = polytope.scores(solution.duals[0], point, widths)
        node.scores[:-1] += self.objective.scores(point, polytope.centre, polytope.radius)
        loss = node.scores.sum()
        node.explained = bool(loss > _EXPLAINS * (polytope.hi[-1] - node.bound))
        if not node.explained:
            radii = polytope.radius[self._columns[1:]]
            shares = np.where(radii > 0, 1 / radii, 0.0)
            scores, branch_variable = polytope.scores(shares @ solution.duals[1:], point, widths)
            own = None if node.hopeful else polytope.cut_scores(self._own_cuts)
            if scores.sum() > _EXPLAINS or own is not None:
                scores, branch_variable = (scores, branch_variable) if own is None else own
                node.scores, node.branch_variable = scores * ((loss + 1e-300) / scores.sum()), branch_variable
            elif not loss > _EXPLAINS**3 * (polytope.hi[-1] - node.bound):
                node.scores[:] = 0.0
