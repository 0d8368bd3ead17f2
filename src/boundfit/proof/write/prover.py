"""Contracts a part or shows it to be empty, by the solver's own loops, and records the steps."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.proof.check.proof import apply
from boundfit.proof.check.space import Part
from boundfit.proof.write.cutting import CutRows, Cutter
from boundfit.proof.write.programs import IndexMap
from boundfit.proof.write.shaving import Shaver
from boundfit.search.branching import WORTH_REPEATING, branch, choose_group
from boundfit.search.control import Control
from boundfit.search.tightening import contract_repeatedly
from boundfit.search.tree import DepthFirst, explore

Steps = list[list[Any]]

# Smaller gains and more visits prove more, and make a longer proof.
_WORTH_A_CUT = 0.1  # the fraction of a range that a bound must remove to be recorded
_SHARP = 1e-13  # that fraction for the ranges that will be reported
_MOST_VISITS = 200_000  # boxes visited in one attempt to show that a part is empty
_MOST_VISITS_UNBOUNDED = 3000  # that limit when a shared variable has no finite range


class Prover:
    """Finds steps. It changes a part only through the checker's functions, so the steps replay exactly."""

    def __init__(self, index: IndexMap, control: Control) -> None:
        self.index, self.control, self.visits = index, control, 0
        self._shaver, self._rows = Shaver(index), CutRows(index)

    def contract(self, part: Part, presolved: PresolvedProgram, *, sharp: int = 0) -> Steps:
        """Contract the part for as long as that pays. Any gain counts for the first `sharp` columns."""
        node, steps = self.index.node(part, presolved), Steps()
        cutter = Cutter(self._rows, presolved, Minorants.none(presolved.width), node.scale)
        min_gain = np.where(np.arange(presolved.width) < sharp, _SHARP, _WORTH_A_CUT)
        contractor = partial(self._visit, cutter, part, min_gain, steps)
        contract_repeatedly([contractor], node, presolved.epigraph, self.control)
        return steps

    def refute(
        self, part: Part, presolved: PresolvedProgram, column: int, sign: float, scale: Floats | None = None
    ) -> Steps | None:
        """Return steps that show the part to be empty, or None if that fails.

        The search is guided by minimising `sign` times the column. It goes depth first, so that its queue
        matches the checker's stack of parts.
        """
        root, objective = self.index.node(part, presolved), Minorants.of_column(presolved.width, column, sign)
        root.cutoff = float(root.hi[column] if sign > 0 else -root.lo[column])
        units = root.scale if scale is None else scale
        queue, parts, steps = DepthFirst([root]), [part], Steps()
        cutter = Cutter(self._rows, presolved, objective, units)
        min_gain = np.full(presolved.width, _WORTH_A_CUT)

        def take(step: list[Any]) -> None:
            steps.append(step)
            parts.extend(apply(parts.pop(), step))

        def contract(node: Node) -> bool:
            if not (left := self._visit(cutter, parts[-1], min_gain, steps, node)):
                take(["empty"])
            return left

        def divide(node: Node, before: Node) -> list[Node]:
            node.group = choose_group(presolved, node, objective, None)
            gained = node.widths[column] < WORTH_REPEATING * before.widths[column]
            children = branch(presolved, units, node, before, gained=gained)
            if node.group is not None:
                take(["outlier", node.group])
                children.reverse()
            elif len(children) == 2:
                j = int((children[0].hi < children[1].hi).argmax())
                take(["split", self.index.variables.item(j), 1, children[0].hi.item(j)])
            for child, own in zip(reversed(children), reversed(parts), strict=False):
                self.index.update(child, own, presolved)
            return children

        visits = _MOST_VISITS if root.box.finite[: presolved.shared].all() else _MOST_VISITS_UNBOUNDED
        next(explore(queue, [contract], divide, visits, self.control), None)  # a leaf ends the attempt
        return None if parts else steps

    def _visit(self, cutter: Cutter, part: Part, min_gain: Floats, steps: Steps, node: Node) -> bool:
        """Shave and cut the part, add those steps, and give the node its box. False if it is empty."""
        self.visits += 1
        self.control.report("writing the certificate", steps=self.visits)
        found = [] if part.empty else [self._shaver.step(part)]
        if not part.empty:
            self.index.update(node, part, cutter.presolved)
            found.append(cutter.step(part, node, min_gain))
            self.index.update(node, part, cutter.presolved)
        steps += filter(None, found)
        return not part.empty
