"""The linear relaxation as a contractor: a bound on the objective, and LP bound tightening of each column.

Only the columns are variables of the linear program, so it stays small whatever the number of rows. The
coupling rows enter through cuts, whose weights are the multipliers of their linearisation. Every point of the
node lies in the `NodePolytope`, so the safe bound of each linear program (`solvers.simplex`) holds for the
node. No number is rounded here; the choice of rows and the branching scores only guide.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.coupling import Coupling
from boundfit.contractors.elimination import ActiveSet
from boundfit.contractors.envelopes import Tangents
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.contractors.polytope import NodePolytope, single_rows
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.outliers import INLIER
from boundfit.solvers.lp import LinearSolution, both_ends, solve_lp

# Each of these trades a tighter bound on one node against the time spent on it.
_ROUNDS_AT_ROOT, _ROUNDS = 40, 3  # the most rounds of adding violated rows, at the root and at other nodes
_DEPTH_AT_ROOT, _DEPTH = 1e-7, 1e-3  # how deep a tangent must cut, as a share of its range over the box
# After scans that find no violated row, the next scans are skipped: at most one for each this many eliminated
# rows.
_ROWS_PER_SKIP = 4000
_WIDE = 1.0  # a box gets a second cut if the multipliers change across it by this share of their size
_CAUTION = 0.3  # the share of the linearisation's error that cuts for a column allow for, on a narrow box
# Branching scores are trusted if they add up to this share of the node's gap. With a smaller share, branching
# would follow scores that mean nothing.
_EXPLAINS = 0.02


class LinearRelaxation:
    """Bounds the objective, then contracts each column by minimising and maximising it."""

    def __init__(
        self,
        presolved: PresolvedProgram,
        objective: Minorants,
        active: ActiveSet,
        scale: Floats,
        should_stop: Callable[[], bool] | None = None,
    ) -> None:
        """`scale` is the width against which each column's is judged.

        Without an objective every column gets cuts, which is slow on a long record. No more of those are made
        once `should_stop` returns True.
        """
        self._should_stop = should_stop
        self.presolved, self.objective, self.active, self._scale = presolved, objective, active, scale
        self.incumbent: Floats | None = None  # the columns at the best known point, where tangents are taken
        self.vertices = np.zeros((0, presolved.width))
        """Where the latest relaxation was least and greatest in each column."""
        self._singles = single_rows(presolved)
        self._tangents = Tangents(presolved.lifting, presolved.width)
        self._examined = -1  # how many minorants have been tested for convexity
        self._skips = self._next_skips = 0
        self._own_cuts = slice(0, 0)  # the latest node's cuts for the objective
        self._columns = np.arange(presolved.lifting.size + len(presolved.axes.principal))
        costs = both_ends(presolved.width, np.append(presolved.epigraph, self._columns))
        self._costs = np.delete(costs, 1, axis=0)  # the objective, then both ends of each column

    def contract(self, node: Node) -> bool:
        polytope, columns = self._polytope(node), self._columns
        complete = self.active.is_whole(self.presolved.blocks) and self.presolved.linear
        if (len(self.objective) or not complete) and not self._add_violated_rows(polytope):
            return False
        if self.presolved.coupled and not self._add_cuts(polytope):
            return False
        solution = self._solve(polytope, len(self._costs))
        self.vertices, self._multipliers = solution.points[1:], polytope.split(solution.duals.sum(axis=0))
        if solution.infeasible or solution.bounds[0] > node.cutoff:
            return False
        node.bound, node.point = max(node.bound, polytope.lo[-1], solution.bounds[0]), solution.points[0]
        if len(self.objective):
            self._score(polytope, solution)
        polytope.remember(solution.duals.sum(axis=0))
        node.restrict(columns, Interval(solution.bounds[1::2], -solution.bounds[2::2]))
        return bool((node.lo[columns] <= node.hi[columns]).all())

    def used_rows(self) -> list[Ints]:
        """Return each block's rows that have a nonzero multiplier in the latest bounds.

        The active set must have been built in one step, so that its rows are in the order of the blocks.
        """
        used = self._multipliers["eliminated"].reshape(2, -1).any(axis=0)
        parts = np.split(used, np.cumsum([len(each) for each in self.active.chosen]))
        return [rows[own] for rows, own in zip(self.active.chosen, parts, strict=False)]

    def _polytope(self, node: Node) -> NodePolytope:
        polytope = NodePolytope(self.presolved, node)
        polytope.set_objective(self.objective, node.cutoff)
        polytope.set_eliminated(self.active)
        if self.presolved.count:
            polytope.add_singles(self._singles)
            polytope.add_weights(list(node.weights))
        if self._tangents:
            if self._examined < 0:
                self._tangents.recognise(polytope.blocks["coupling"][0])
            self._tangents.recognise(self.objective.rows[max(self._examined, 0) :])
            self._examined = len(self.objective)
            if self.incumbent is not None:
                polytope.extend("tangents", *self._tangents.at(self.incumbent, polytope.size))
        return polytope

    def _solve(self, polytope: NodePolytope, cost_count: int) -> LinearSolution:
        """Solve for the first few costs: the objective, and then both ends of each column in turn."""
        return solve_lp(polytope.program(), self._costs[:cost_count])

    def _add_violated_rows(self, polytope: NodePolytope) -> bool:
        """Solve and add the rows that the solutions violate, until none is. False proves infeasibility."""
        cost_count, cutoff = 1 if len(self.objective) else 1 + 2 * self.presolved.shared, polytope.node.cutoff
        for _ in range(_ROUNDS if polytope.node.depth else _ROUNDS_AT_ROOT):
            if polytope.lo[-1] > polytope.hi[-1]:
                return False
            solution = self._solve(polytope, cost_count)
            if solution.infeasible or solution.bounds[0] > cutoff:
                return False
            points = solution.points
            if cost_count > 1:
                points = np.array(list({each.tobytes(): each for each in points[1:]}.values()))
            extended = np.hstack([points, np.ones((len(points), 1))])
            refined = self.objective.refine(extended[0], 0.1 * polytope.node.tolerance)
            if refined:
                polytope.set_objective(self.objective, cutoff)
            added = self._add_eliminated(polytope, extended), self._add_tangents(polytope, points)
            if not (refined or any(added)):
                break
        return bool(polytope.lo[-1] <= polytope.hi[-1])

    def _add_tangents(self, polytope: NodePolytope, points: Floats) -> bool:
        found = False
        depth = _DEPTH_AT_ROOT if len(points) == 1 and not polytope.node.depth else _DEPTH
        for point in points if self._tangents else ():
            matrix, sides = self._tangents.at(point, polytope.size)
            violated = matrix @ point - sides > depth * (np.abs(matrix) @ polytope.radius[:-1])
            if violated.any():
                polytope.extend("tangents", matrix[violated], sides[violated])
                found = True
        return found

    def _add_eliminated(self, polytope: NodePolytope, points: Floats) -> bool:
        presolved, before = self.presolved, self.active
        if not presolved.blocks:
            return False
        if self._skips and polytope.node.depth:
            self._skips -= 1
            return False
        grown = before.separated(presolved.blocks, points, polytope.node.fixings == INLIER)[0]
        if grown is not before:
            polytope.set_eliminated(grown)
            matrix, sides = polytope.blocks["eliminated"]
            violated = (points[:, :-1] @ matrix.T > sides).any(axis=0).reshape(2, -1)
            if violated[:, sum(map(len, before.chosen)) :].any():
                self.active, self._next_skips = grown, 0
                return True
            polytope.set_eliminated(before)
        self._skips = self._next_skips
        self._next_skips = min(2 * self._next_skips + 1, sum(map(len, presolved.blocks)) // _ROWS_PER_SKIP)
        return False

    def _add_cuts(self, polytope: NodePolytope) -> bool:
        """Add cuts across the coupling rows: for the objective, then for the column with the largest score.

        Without an objective, for every shared variable and principal axis. False proves infeasibility.
        """
        presolved, node, coupling = self.presolved, polytope.node, Coupling(polytope)
        if not len(self.objective):
            columns = [*range(presolved.shared), *presolved.axes.principal.tolist()]
            coupling.cut_both_ends(columns, 1.0, self._should_stop)
            return True
        first, step = polytope.cuts, coupling.cut(presolved.epigraph, 1.0, 0.0)
        node.guess, node.linearisation_feasible = step.point[presolved.width :], step.feasible
        wide = coupling.multiplier_change(step) > _WIDE
        if wide:
            coupling.cut(presolved.epigraph, 1.0, 1.0)
        self._own_cuts = slice(first, polytope.cuts)
        solution = self._solve(polytope, 1)
        if solution.infeasible:
            return False
        scores = polytope.scores(solution.duals[0], solution.points[0], self._widths(polytope))[0][:-1]
        if scores.any():
            coupling.cut_both_ends([int(scores.argmax())], 1.0 if wide else _CAUTION)
        return True

    def _widths(self, polytope: NodePolytope) -> Floats:
        return np.asarray(2 * polytope.radius[:-1] / self._scale[: self.presolved.width])

    def _score(self, polytope: NodePolytope, solution: LinearSolution) -> None:
        """Leave the branching scores on the node.

        A bound is a sum of rows times multipliers, and each relaxed row is looser than the truth by an
        amount that grows with some columns' widths. A column's score is its part of that loss.

        The objective's bound may use no relaxed row, as when its least value is at a face of the box. Its
        loss is then far below the gap, and says nothing of where to split. The total is kept, for the primal
        heuristic, but it is shared out like the first of these that exists:

        1. the loss of the cut that should have discarded the node, if the linearisation has no point;
        2. the losses of the columns' own bounds, each as a share of its column's radius.

        Failing both, negligible scores are dropped, so that the widest variable is split.
        """
        node, point, widths = polytope.node, solution.points[0], self._widths(polytope)
        node.scores, node.branch_variable = polytope.scores(solution.duals[0], point, widths)
        node.scores[:-1] += self.objective.scores(point, polytope.centre, polytope.radius)
        loss, gap = node.scores.sum(), polytope.hi[-1] - node.bound
        node.explained = bool(loss > _EXPLAINS * gap)
        if node.explained:
            return
        found = None if node.linearisation_feasible else polytope.cut_scores(self._own_cuts)
        if found is None:
            radii = np.repeat(polytope.radius[self._columns], 2)
            duals = np.where(radii > 0, 1 / radii, 0.0) @ solution.duals[1:]
            of_columns = polytope.scores(duals, point, widths)
            found = of_columns if of_columns[0].sum() > _EXPLAINS else None
        if found is not None:
            node.scores, node.branch_variable = found[0] * ((loss + 1e-300) / found[0].sum()), found[1]
        elif not loss > _EXPLAINS**3 * gap:
            node.scores[:] = 0.0
