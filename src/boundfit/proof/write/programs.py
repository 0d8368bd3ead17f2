"""An exact system as a program for the solvers, and the map between their indices."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.node import Node
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Ball, Constraint, Definition, Outliers, Program
from boundfit.proof.check.exact import ZERO, Poly, Range, above, approximate, below
from boundfit.proof.check.space import Part, Space
from boundfit.proof.check.system import ALWAYS, ExactRow, System


def interval_of(ranges: Sequence[Range]) -> Interval:
    lows, highs = [below(low) for low, _ in ranges], [above(high) for _, high in ranges]
    return Interval(np.array(lows), np.array(highs))


def variables_of(polynomial: Poly) -> list[int]:
    return sorted({variable for monomial in polynomial for variable in monomial})


def batches_of(
    polynomials: Sequence[Poly], shared: int, kinds: Sequence[Hashable] | None = None
) -> list[tuple[PolynomialBatch, Ints]]:
    """Group the polynomials into batches by pattern and kind.

    Return each batch with its polynomials' indices.
    """
    groups: dict[Hashable, list[tuple[int, list[int], dict[tuple[int, ...], Range]]]] = {}
    for number, polynomial in enumerate(polynomials):
        slots = variables_of(polynomial)
        terms = {tuple(map(m.count, slots)): (c, c) for m, c in (polynomial or {(): ZERO}).items()}
        key = (*(j for j in slots if j < shared), frozenset(terms), kinds and kinds[number])
        groups.setdefault(key, []).append((number, slots, terms))
    found = []
    for members in groups.values():
        numbers, variables, rows = zip(*members, strict=True)
        columns = {powers: interval_of([row[powers] for row in rows]) for powers in rows[0]}
        batch = PolynomialBatch.of_terms(columns, np.array(variables, dtype=np.int64))
        found.append((batch, np.array(numbers)))
    return found


def program_of(system: System) -> tuple[Program, list[Ints]]:
    """The program, rounded outward; and for each of its constraints, the rows' numbers in the system."""
    used = np.array([number for number, row in enumerate(system.rows) if _matters(row)], dtype=np.int64)
    rows = [system.rows[number] for number in used]
    kinds = [(row.sample == ALWAYS, _definition_kind(row, len(system.names))) for row in rows]
    constraints, sources = [], []
    for batch, numbers in batches_of([row.polynomial for row in rows], len(system.names), kinds):
        own, (firm, kind) = [rows[number] for number in numbers], kinds[numbers[0]]
        groups = None if firm else np.array([row.sample for row in own])
        defines = None if kind is None else _definition(own, len(system.names))
        constraints.append(Constraint(batch, interval_of([row.range for row in own]), "", groups, defines))
        sources.append(used[numbers])
    balls = tuple(
        Ball(np.array(list(b.centre)), np.array(list(map(approximate, b.centre.values()))), above(b.radius))
        for b in system.balls
    )
    count = 1 + max([ALWAYS, *system.samples, *(row.sample for row in system.rows)])
    outliers = Outliers(min(system.outliers, count), count, np.array(system.samples)) if count else None
    return Program(tuple(system.names), interval_of(system.box), tuple(constraints), balls, outliers), sources


def _matters(row: ExactRow) -> bool:
    """Return whether the row is needed. A row of data alone is needed only if it is violated."""
    return any(row.polynomial) or not row.range[0] <= row.polynomial.get((), ZERO) <= row.range[1]


def _definition_kind(row: ExactRow, shared: int) -> Hashable:
    """Return a key that is equal for rows whose definitions can share a batch, or None if there is none."""
    if row.defines is None or row.defines.variable not in variables_of(row.polynomial):
        return None
    patterns = []
    for argument in row.defines.arguments:
        slots = variables_of(argument)
        terms = frozenset(tuple(map(monomial.count, slots)) for monomial in argument)
        patterns.append((*(j for j in slots if j < shared), terms))
    return row.defines.auxiliary, *patterns


def _definition(rows: Sequence[ExactRow], shared: int) -> Definition:
    each = [row.defines for row in rows if row.defines is not None]
    columns = zip(*(one.arguments for one in each), strict=True)
    arguments = tuple(batches_of(column, shared)[0][0] for column in columns)
    auxiliary = each[0].auxiliary
    return Definition(auxiliary.function, np.array([one.variable for one in each]), arguments, auxiliary.rank)


class TracedProgram(PresolvedProgram):
    """An exact system, presolved, which knows where its rows came from."""

    def __init__(self, system: System) -> None:
        self.system, (program, sources) = system, program_of(system)
        super().__init__(program)
        numbers = dict(zip(program.constraints, sources, strict=True))
        self.block_rows = [numbers[block.constraint] for block in self.blocks]
        """For each block, its rows' numbers in the system."""
        coupling = np.concatenate([np.zeros(0, np.int64), *(numbers[c] for c in self.coupling)])
        self.coupling_rows: Ints = coupling[self.permutation[: self.count]]


class IndexMap:
    """From the presolved program to the checker's space, which has the same columns."""

    def __init__(self, presolved: TracedProgram) -> None:
        self.presolved, axes = presolved, presolved.axes
        self.header: dict[str, Any] = {"products": presolved.lifting.factors.tolist()}
        """The products and forms, as the certificate lists them."""
        if len(axes.principal):
            self.header["forms"] = {"columns": axes.columns.tolist(), "matrix": axes.inverse.tolist()}
        self.space = space = Space(presolved.system, **self.header)
        self.variables: Ints = np.full(presolved.size, -1)
        """For each presolved variable, its number in the checker's space, or -1 if it has none."""
        self.variables[: len(space.columns)] = space.columns
        self.variables[presolved.width :] = presolved.locals
        self.axis_rows = range(self.product_row(len(presolved.lifting.factors)), len(space.rows))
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
