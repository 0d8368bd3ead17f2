"""The solver's model beside the checker's space, and the way from each to the other."""

from __future__ import annotations

from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.contractors.node import Node
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.flat import FlatRows
from boundfit.program.program import Constraint
from boundfit.proof.check.exact import approximate
from boundfit.proof.check.space import Part, Space
from boundfit.proof.check.system import System
from boundfit.proof.write.programs import program_of, variables_of


class TracedProgram(PresolvedProgram):
    """A model of an exact system, which knows where its rows came from."""

    def __init__(self, system: System) -> None:
        self.system = system
        program, sources = program_of(system)
        self._sources = dict(zip(program.constraints, sources, strict=True))
        super().__init__(program)
        self.block_rows = [self._sources[block.constraint] for block in self.blocks]
        """For each block, its rows' numbers in the system."""

    def _lay_out(self, chain: list[Constraint]) -> None:
        self.chain_rows: Ints = np.concatenate([np.zeros(0, np.int64), *(self._sources[c] for c in chain)])
        super()._lay_out(chain)

    def _band(self, rows: FlatRows) -> Ints:
        order = super()._band(rows)
        self.chain_rows = self.chain_rows[order]
        return order


class IndexMap:
    """The model's columns are the space's, in the same order."""

    def __init__(self, presolved: TracedProgram) -> None:
        self.presolved, axes = presolved, presolved.axes
        self.header: dict[str, Any] = {"products": presolved.lifting.factors.tolist()}
        """The further variables, as the certificate names them."""
        if len(axes.principal):
            self.header["forms"] = {"columns": axes.columns.tolist(), "matrix": axes.inverse.tolist()}
        self.space = space = Space(presolved.system, **self.header)
        self.variables: Ints = np.full(presolved.size, -1)
        """For each of the model's variables, the space's; -1 if it has none."""
        self.variables[: len(space.columns)], self.variables[presolved.width :] = (
            space.columns,
            presolved.locals,
        )
        first_form = len(presolved.system.rows) + 2 * len(presolved.lifting.factors)
        self.form_rows = range(first_form, len(space.rows))
        used = {j for row in presolved.system.rows for j in variables_of(row.polynomial)}
        self._idle = [j for j in range(presolved.shared) if j not in used]

    def product_row(self, product: int) -> int:
        """The row that ties a product to its two factors. The next one ties it to the shared variables."""
        return len(self.presolved.system.rows) + 2 * product

    def node(self, part: Part, presolved: PresolvedProgram) -> Node:
        """The node of a part in which no outlier indicator is fixed."""
        node = Node.root(presolved)
        self.update(node, part, presolved)
        return node

    def update(self, node: Node, part: Part, presolved: PresolvedProgram) -> None:
        """Give the node the part's box. `presolved` is this map's own, or the same before it was rotated."""
        ends = np.append(float_box(part), np.zeros((2, 1)), axis=1)
        node.lo, node.hi = ends[0, self.variables], ends[1, self.variables]
        if presolved is not self.presolved:
            unused = slice(presolved.axes.start, presolved.width)
            node.lo[unused] = node.hi[unused] = 0.0
        for j in self._idle:  # there is nothing to learn by splitting it
            node.lo[j] = node.hi[j] = min(max(0.0, node.lo[j]), node.hi[j])


def float_box(part: Part) -> Floats:
    """The lower ends and the upper ends, which are floats."""
    return np.array([[approximate(ends[side]) for ends in part.box] for side in (0, 1)])
