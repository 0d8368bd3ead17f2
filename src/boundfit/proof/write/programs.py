"""An exact system as a program for the solvers, with the same variables."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.arith.interval import Interval
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Ball, Constraint, Definition, Outliers, Program
from boundfit.proof.check.exact import ZERO, Poly, Range, above, approximate, below
from boundfit.proof.check.system import ALWAYS, ExactRow, System


def interval_of(ranges: Sequence[Range]) -> Interval:
    return Interval(
        np.array([below(low) for low, _ in ranges]), np.array([above(high) for _, high in ranges])
    )


def variables_of(polynomial: Poly) -> list[int]:
    return sorted({variable for monomial in polynomial for variable in monomial})


def batches_of(
    polynomials: Sequence[Poly], shared: int, kinds: Sequence[Hashable] | None = None
) -> list[tuple[PolynomialBatch, Ints]]:
    """The polynomials by pattern and kind, with the numbers of each batch's rows."""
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
        found.append(
            (PolynomialBatch.of_terms(columns, np.array(variables, dtype=np.int64)), np.array(numbers))
        )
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
    """A row of data alone says something only if it fails."""
    return any(row.polynomial) or not row.range[0] <= row.polynomial.get((), ZERO) <= row.range[1]


def _definition_kind(row: ExactRow, shared: int) -> Hashable:
    """Equal for the rows whose definitions can share a batch. None if the row defines nothing."""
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
