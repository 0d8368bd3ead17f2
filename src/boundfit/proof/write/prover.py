"""Narrows a part, or shows it to be empty, and keeps the steps."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.proof.check.proof import apply
from boundfit.proof.check.space import Part
from boundfit.proof.write.cutting import CutRows, Cutter
from boundfit.proof.write.index_map import IndexMap
from boundfit.proof.write.shaving import Shaver
from boundfit.search.branching import choose_group, choose_variable, split_group, split_variable
from boundfit.search.control import Control

Steps = list[list[Any]]

_ROUNDS = 60
_WORTH_A_ROUND = 0.85  # narrowing goes on while some width falls to this share
_WORTH_REPEATING = 0.7  # a part is bounded again, not split, if its worst width fell to this share
_WORTH_A_CUT = 0.1  # the share of a range that a bound must take off
_SHARP = 1e-13  # the same, for the ranges that are to be reported
_MOST_VISITS, _MOST_VISITS_UNBOUNDED = 200_000, 3000


class Prover:
    """All that it does to a part is done by the checker's functions, so the steps replay to the same part."""

    def __init__(self, mirror: IndexMap, control: Control) -> None:
        self.mirror, self.control, self.visits = mirror, control, 0
        self._shaver, self._rows = Shaver(mirror), CutRows(mirror)

    def node(self, part: Part, presolved: PresolvedProgram) -> Node:
        """The node of a part in which no sample is decided."""
        node = Node.root(presolved)
        self.mirror.update(node, part, presolved)
        return node

    def narrow(self, part: Part, presolved: PresolvedProgram, *, sharp: int = 0) -> Steps:
        """Narrow the part for as long as that pays. Any gain counts for the first `sharp` columns."""
        node, steps = self.node(part, presolved), Steps()
        nothing = Minorants(presolved.width, np.zeros(0, dtype=np.int64))
        cutter = Cutter(self.mirror, presolved, nothing, self._rows, _scale(node)[: presolved.width])
        worth = np.where(np.arange(presolved.width) < sharp, _SHARP, _WORTH_A_CUT)
        for _ in range(_ROUNDS):
            widths = (node.hi - node.lo)[: presolved.epigraph]
            steps += self._contract(cutter, part, node, math.inf, worth)
            shrunk = (node.hi - node.lo)[: presolved.epigraph] < _WORTH_A_ROUND * widths
            if part.empty or self.control.expired or not shrunk.any():
                break
        return steps

    def refute(
        self, part: Part, presolved: PresolvedProgram, column: int, sign: float, scale: Floats
    ) -> Steps | None:
        """Steps that use up the part, guided by minimising `sign` times the column. None if that fails."""
        objective, steps, node = (
            Minorants.of_column(presolved.width, column, sign),
            Steps(),
            self.node(part, presolved),
        )
        cutoff = float(node.hi[column] if sign > 0 else -node.lo[column])
        cutter = Cutter(self.mirror, presolved, objective, self._rows, scale[: presolved.width])
        bounded = np.isfinite(node.hi - node.lo)[: presolved.shared].all()
        waiting = [(part, node)]
        for _ in range(_MOST_VISITS if bounded else _MOST_VISITS_UNBOUNDED):
            if not waiting or self.control.expired:
                break
            part, node = waiting.pop()
            self.mirror.update(node, part, presolved)
            widths = node.hi - node.lo
            steps += self._contract(cutter, part, node, cutoff, _WORTH_A_CUT)
            step, nodes = (["empty"], []) if part.empty else self._divide(cutter, node, widths, column, scale)
            if step is None and not nodes:
                return None
            steps += [step] if step else []
            waiting += zip(apply(part, step) if step else [part], nodes, strict=True)
        return None if waiting else steps

    def scale(self, part: Part, presolved: PresolvedProgram) -> Floats:
        """The width against which each variable's is judged."""
        return _scale(self.node(part, presolved))

    def _contract(
        self, cutter: Cutter, part: Part, node: Node, cutoff: float, worth: Floats | float
    ) -> Steps:
        self.visits += 1
        self.control.report("writing the certificate", steps=self.visits)
        steps = [] if part.empty else [self._shaver.step(part)]
        if not part.empty:
            self.mirror.update(node, part, cutter.presolved)
            steps.append(cutter.step(part, node, cutoff, worth))
            self.mirror.update(node, part, cutter.presolved)
        return [step for step in steps if step]

    def _divide(
        self, cutter: Cutter, node: Node, widths: Floats, column: int, scale: Floats
    ) -> tuple[list[Any] | None, list[Node]]:
        """A step that splits the node, and a node for each part; or no step and the node, to go on."""
        presolved = cutter.presolved
        group = choose_group(presolved, node, cutter.objective, None)
        if group is not None:
            return ["outlier", group], split_group(presolved, node, group)[::-1]
        variable = choose_variable(presolved, node, scale)
        watched = [column] if variable is None else [column, variable]
        if ((node.hi - node.lo)[watched] < _WORTH_REPEATING * widths[watched]).any():
            return None, [node]
        if variable is None:
            return None, []
        left, right = split_variable(presolved, node, variable)
        return ["split", self.mirror.variables.item(variable), 1, left.hi.item(variable)], [left, right]


def _scale(node: Node) -> Floats:
    width = node.hi - node.lo
    return np.where((width > 0) & (width < np.inf), width, 1.0)
