"""The linear relaxation, as a step of cuts and the bounds that follow from them."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.contractors.active import ActiveSet
from boundfit.contractors.linear import LinearRelaxation
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.contractors.polytope import Polytope
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.proof.check.cuts import ExactFrame
from boundfit.proof.check.exact import ZERO, Poly, Rejected, approximate
from boundfit.proof.check.fields import Malformed
from boundfit.proof.check.space import Part
from boundfit.proof.write.derivations import Cut, CutDerivations
from boundfit.proof.write.index_map import IndexMap
from boundfit.solvers.lp import LinearProgram, LinearSolution, both_ends, solve_lp


class CutRows:
    """The active rows, which all relaxations on one system share, with their numbers in that system."""

    def __init__(self, index: IndexMap) -> None:
        presolved = index.presolved
        self._blocks, self.numbers = presolved.block_rows, list[int]()
        self.active = ActiveSet(tuple(np.zeros(0, dtype=np.int64) for _ in presolved.blocks), None)
        self.grow(ActiveSet.first(presolved.blocks, presolved.width))

    def grow(self, active: ActiveSet) -> None:
        """Take over a set that is one extension of this one."""
        for numbers, old, new in zip(self._blocks, self.active.chosen, active.chosen, strict=True):
            self.numbers += numbers[new[len(old) :]].tolist()
        self.active = active


class Cutter(LinearRelaxation):
    """Lets the solver find which rows matter. Those are derived exactly, and weighed again."""

    def __init__(
        self,
        index: IndexMap,
        presolved: PresolvedProgram,
        objective: Minorants,
        rows: CutRows,
        scale: Floats,
    ) -> None:
        super().__init__(presolved, objective, rows.active, scale)
        self._index, self._rows = index, rows
        self._last: tuple[Polytope, dict[str, tuple[Floats, Floats]], LinearSolution] | None = None

    def _solve(self, polytope: Polytope, aims: int) -> LinearSolution:
        self._rows.grow(self.active)
        solution = super()._solve(polytope, aims)
        self._last = polytope, dict(polytope.blocks), solution
        return solution

    def step(self, part: Part, node: Node, worth: Floats | float) -> list[Any] | None:
        """Narrow the part, whose box the node has. A gain counts if it is the share `worth` of a range."""
        self.active, self._last, widths = self._rows.active, None, node.hi - node.lo
        possible = self.contract(node)
        if not possible:  # the solver leaves no fresh blame then, and the exact cuts may still fall short
            node.scores = None
        if self._last is None:
            return None
        polytope, _, solution = self._last
        if solution.infeasible:
            aims = solution.bounds == np.inf
        else:
            count, columns = len(solution.bounds), self._columns
            ends = np.column_stack([polytope.lo[columns], -polytope.hi[columns]]).ravel()[: count - 1]
            least = np.repeat((worth * widths[: self.presolved.width])[columns], 2)[: count - 1]
            aims = np.append(not possible, solution.bounds[1:] - ends > least)
        if not aims.any():
            return None
        frame = ExactFrame(part)
        cuts, derived = self._derive(frame, solution.duals[aims].any(axis=0))
        return (
            self._weigh(frame, cuts, derived, np.broadcast_to(worth, self.presolved.width)) if cuts else None
        )

    def _derive(self, frame: ExactFrame, used: Bools) -> tuple[list[Cut], list[Poly]]:
        assert self._last is not None
        polytope, blocks, _ = self._last
        derivations, start = CutDerivations(self._index, polytope, frame, self._rows.numbers), 0
        wanted, cuts, derived = list(derivations.forms()), [], []
        for name, (matrix, _) in blocks.items():
            for row in np.flatnonzero(used[start : start + len(matrix)]).tolist():
                with suppress(Rejected, Malformed, np.linalg.LinAlgError):
                    wanted += derivations.cuts(name, row, matrix[row])
            start += len(matrix)
        for cut in wanted:
            with suppress(Rejected, Malformed):
                derived.append(frame.cut(cut))
                cuts.append(cut)
        return cuts, derived

    def _weigh(
        self, frame: ExactFrame, cuts: list[Cut], derived: list[Poly], worth: Floats
    ) -> list[Any] | None:
        """Bound each column over the exact cuts, and keep the cuts that the useful bounds use."""
        keys = [*((variable,) for variable in frame.space.columns), ()]
        table = np.array([[approximate(cut.get(key, ZERO)) for key in keys] for cut in derived])
        columns, ones = np.repeat(np.arange(len(keys) - 1), 2), np.ones(len(keys) - 1)
        program = LinearProgram(table[:, :-1].copy(), -table[:, -1], -ones, ones)
        solution = solve_lp(program, both_ends(len(ones), columns[::2]))
        useful = solution.bounds > (np.finfo(float).max if solution.infeasible else 2 * worth[columns] - 1)
        kept = np.flatnonzero(solution.duals[useful].any(axis=0))
        bounds, derived = [], [derived[number] for number in kept]
        for aim in np.flatnonzero(useful).tolist():
            duals = solution.duals[aim, kept]
            bound = {"cuts": np.flatnonzero(duals > 0).tolist(), "weights": duals[duals > 0].tolist()}
            if not solution.infeasible:
                bound.update(column=columns.item(aim), side=1 if aim % 2 else -1)
            with suppress(Rejected, Malformed):
                frame.bound(derived, bound)
                bounds.append(bound)
        return ["cuts", [cuts[number] for number in kept], bounds] if bounds else None
