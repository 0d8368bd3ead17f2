"""Narrows a part, or shows it to be empty, and keeps the steps."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.certify.cutting import Cutter, Rows
from boundfit.certify.mirror import Mirror
from boundfit.certify.shaving import Shaver
from boundfit.optimize.branching import choose_group, choose_variable, split_group, split_variable
from boundfit.optimize.control import Control
from boundfit.relax.model import Model
from boundfit.relax.node import Node
from boundfit.relax.objective import Minorants
from boundfit.verify.proof import apply
from boundfit.verify.space import Part

Steps = list[list[Any]]

_ROUNDS = 60
_WORTH_A_ROUND = 0.85  # narrowing goes on while some width falls to this share
_WORTH_REPEATING = 0.7  # a part is bounded again, not split, if its worst width fell to this share
_WORTH_A_CUT = 0.1  # the share of a range that a bound must take off
_SHARP = 1e-13  # the same, for the ranges that are to be reported
_MOST_VISITS, _MOST_VISITS_UNBOUNDED = 200_000, 3000


class Prover:
    """All that it does to a part is done by the checker's functions, so the steps replay to the same part."""

    def __init__(self, mirror: Mirror, control: Control) -> None:
        self.mirror, self.control, self.visits = mirror, control, 0
        self._shaver, self._rows = Shaver(mirror), Rows(mirror)

    def node(self, part: Part, model: Model) -> Node:
        """The node of a part in which no sample is decided."""
        node = Node.root(model)
        self.mirror.update(node, part, model)
        return node

    def narrow(self, part: Part, model: Model, *, sharp: int = 0) -> Steps:
        """Narrow the part for as long as that pays. Any gain counts for the first `sharp` columns."""
        node, steps = self.node(part, model), Steps()
        nothing = Minorants(model.width, np.zeros(0, dtype=np.int64))
        cutter = Cutter(self.mirror, model, nothing, self._rows, _scale(node)[: model.width])
        worth = np.where(np.arange(model.width) < sharp, _SHARP, _WORTH_A_CUT)
        for _ in range(_ROUNDS):
            widths = (node.hi - node.lo)[: model.level]
            steps += self._contract(cutter, part, node, math.inf, worth)
            shrunk = (node.hi - node.lo)[: model.level] < _WORTH_A_ROUND * widths
            if part.empty or self.control.expired or not shrunk.any():
                break
        return steps

    def refute(self, part: Part, model: Model, column: int, sign: float, scale: Floats) -> Steps | None:
        """Steps that use up the part, guided by minimising `sign` times the column. None if that fails."""
        objective, steps, node = (
            Minorants.of_column(model.width, column, sign),
            Steps(),
            self.node(part, model),
        )
        cutoff = float(node.hi[column] if sign > 0 else -node.lo[column])
        cutter = Cutter(self.mirror, model, objective, self._rows, scale[: model.width])
        bounded = np.isfinite(node.hi - node.lo)[: model.shared].all()
        waiting = [(part, node)]
        for _ in range(_MOST_VISITS if bounded else _MOST_VISITS_UNBOUNDED):
            if not waiting or self.control.expired:
                break
            part, node = waiting.pop()
            self.mirror.update(node, part, model)
            widths = node.hi - node.lo
            steps += self._contract(cutter, part, node, cutoff, _WORTH_A_CUT)
            step, nodes = (["empty"], []) if part.empty else self._divide(cutter, node, widths, column, scale)
            if step is None and not nodes:
                return None
            steps += [step] if step else []
            waiting += zip(apply(part, step) if step else [part], nodes, strict=True)
        return None if waiting else steps

    def scale(self, part: Part, model: Model) -> Floats:
        """The width against which each variable's is judged."""
        return _scale(self.node(part, model))

    def _contract(
        self, cutter: Cutter, part: Part, node: Node, cutoff: float, worth: Floats | float
    ) -> Steps:
        self.visits += 1
        self.control.report("writing the certificate", steps=self.visits)
        steps = [] if part.empty else [self._shaver.step(part)]
        if not part.empty:
            self.mirror.update(node, part, cutter.model)
            steps.append(cutter.step(part, node, cutoff, worth))
            self.mirror.update(node, part, cutter.model)
        return [step for step in steps if step]

    def _divide(
        self, cutter: Cutter, node: Node, widths: Floats, column: int, scale: Floats
    ) -> tuple[list[Any] | None, list[Node]]:
        """A step that splits the node, and a node for each part; or no step and the node, to go on."""
        model = cutter.model
        group = choose_group(model, node, cutter.objective, None)
        if group is not None:
            return ["outlier", group], split_group(model, node, group)[::-1]
        variable = choose_variable(model, node, scale)
        watched = [column] if variable is None else [column, variable]
        if ((node.hi - node.lo)[watched] < _WORTH_REPEATING * widths[watched]).any():
            return None, [node]
        if variable is None:
            return None, []
        left, right = split_variable(model, node, variable)
        return ["split", self.mirror.variables.item(variable), 1, left.hi.item(variable)], [left, right]


def _scale(node: Node) -> Floats:
    width = node.hi - node.lo
    return np.where((width > 0) & (width < np.inf), width, 1.0)
