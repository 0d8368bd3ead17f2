"""The layout and the size of a moment relaxation, known before any of it is built."""

from __future__ import annotations

import math
import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.errors import TooLargeError
from boundfit.moment import bases
from boundfit.moment.bases import CliqueShape, Word
from boundfit.moment.cliques import Cliques, find_cliques
from boundfit.moment.rows import UnitRows, alike
from boundfit.moment.scaling import ScaledConstraint

# A basis with more monomials is only counted, not listed: its relaxation would not fit in memory.
_LARGEST_LISTED = 600
# A model of the solver's speed. The slower it is, the more relaxations get reduced bases.
_OPERATIONS_PER_SECOND = 2.5e9
_ITERATIONS = 20  # interior-point iterations in a typical solve
_MOST_HOURS = 6  # a longer relaxation is refused, rather than left to run


@dataclass(frozen=True, eq=False)
class MomentSystem:
    """Minimise the sum of all rows of `cost` over the points of the unit box that meet the conditions."""

    cost: Sequence[UnitRows]
    conditions: Sequence[ScaledConstraint]
    size: int  # the number of variables
    shared: int
    decision: tuple[int, ...] = ()
    """Variables that follow the uniform distribution. They come before all others in use."""
    together: tuple[int, ...] = ()
    """Variables that are to share a clique, which tightens the relaxation."""

    @property
    def least_order(self) -> int:
        degrees = [rows.degree for rows in (*self.cost, *(c.rows for c in self.conditions))]
        return max(1, (max(degrees, default=0) + 1) // 2)


@dataclass(frozen=True)
class MomentSize:
    """Estimates for one relaxation on the clique-tree solver."""

    order: int
    cliques: int
    largest_clique: int  # in variables
    largest_block: int
    memory: float  # bytes
    seconds: float  # on one core, to within a factor of about 3
    clarabel_memory: float

    def shared_out(self, count: int, fixed: int) -> MomentSize:
        """Estimate the size of a mixture of `count` such relaxations, which frees the `fixed` moments."""
        links = 8.0 * (2 * fixed) ** 2
        return replace(
            self,
            cliques=count * self.cliques,
            memory=count * (2 * self.memory + links),
            seconds=count * self.seconds,
            clarabel_memory=count * (2 * self.clarabel_memory + links),
        )

    def check(self, solver: str) -> None:
        """Refuse a relaxation that would take more than half of the memory, or many hours."""
        need, have = self.clarabel_memory if solver == "clarabel" else self.memory, _memory() / 2
        if need > have or self.seconds > 3600 * _MOST_HOURS:
            clique_fits = self.memory <= have < need
            advice = 'use `sdp_solver="clique"`' if clique_fits else "lower `order`, use fewer samples"
            raise TooLargeError(
                f"the moment relaxation of order {self.order} needs about {need / 1e9:,.1f} GB and "
                f"{self.seconds / 3600:,.1f} hours, and the limits here are {have / 1e9:.1f} GB and "
                f"{_MOST_HOURS} hours (cliques: {self.cliques:,}, the largest with "
                f"{self.largest_clique} variables and a block of {self.largest_block:,} rows): "
                f'{advice}, or use `method="auto"`'
            )


def _memory() -> float:
    """Return the machine's memory in bytes, or the container's limit if that is less."""
    try:
        total = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    except (AttributeError, ValueError, OSError):
        return 8e9
    try:
        return min(total, float(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (ValueError, OSError):
        return total


@dataclass(frozen=True, eq=False)
class RelaxationPlan:
    """Cliques and degrees. With `joint` below `order` or the system's least order, the bases are partial."""

    system: MomentSystem
    cliques: Cliques
    cost: list[UnitRows]  # in pieces that each lie in one clique
    order: int  # the decision's moments are fixed up to twice this degree
    joint: int  # each clique's basis has every monomial up to this degree

    @staticmethod
    def of(system: MomentSystem, order: int) -> RelaxationPlan:
        cost = [piece for rows in system.cost for piece in _pieces(rows)]
        edges = [rows.variables for rows in (*cost, *(c.rows for c in system.conditions))]
        edges += [np.array([group], dtype=np.int64) for group in (system.decision, system.together)]
        cliques = find_cliques(edges, system.size, system.shared)
        return RelaxationPlan(system, cliques, cost, order, max(order, system.least_order))

    def within(self, seconds: float) -> RelaxationPlan:
        """Return the plan with the largest bases that can be solved in about this time, or else the smallest.

        Full bases above the order asked for gain little, so they are allowed only a twentieth of the time.
        """
        plan = self
        while plan.joint > max(1, self.order - 1):
            if plan.size.seconds <= (seconds / 20 if plan.joint > self.order else seconds):
                break
            plan = replace(plan, joint=plan.joint - 1)
        return plan

    @cached_property
    def shapes(self) -> list[CliqueShape]:
        needed: dict[int, set[Word]] = {}
        for rows in (*self.cost, *(c.rows for c in self.system.conditions)):
            high = rows.exponents[rows.exponents.sum(axis=1) > 2 * self.joint]
            if len(high):
                homes = self.cliques.holding(rows.variables)
                positions = self.cliques.positions(homes, rows.variables)
                for same in alike(positions):
                    words = bases.words_of(high, positions[same[0]])
                    for clique in set(homes[same].tolist()):
                        needed.setdefault(clique, set()).update(words)
        decision = set(self.system.decision) if self.order > self.joint else set()
        leading = [len(decision.intersection(clique)) for clique in self.cliques.members]
        return [
            CliqueShape(
                len(clique), self.joint, lead, self.order if lead else 0, frozenset(needed.get(number, ()))
            )
            for number, (clique, lead) in enumerate(zip(self.cliques.members, leading, strict=True))
        ]

    @cached_property
    def size(self) -> MomentSize:
        members, decision = self.cliques.members, set(self.system.decision)
        overlaps = (
            len(set(clique) & set(members[parent])) if parent >= 0 else 0
            for clique, parent in zip(members, self.cliques.parents, strict=True)
        )
        in_decision = (len(decision & set(clique)) for clique in members)
        kinds = Counter(zip(self.shapes, overlaps, in_decision, strict=True))
        totals, largest = np.zeros(4), 0  # front entries, matrix entries, operations, squared triangles
        for (shape, overlap, fixed), count in kinds.items():
            block, moments = _counts(shape)
            free = max(moments - _monomials(fixed, 2 * self.order), 1.0)
            passed_up = _monomials(overlap, 2 * self.joint) / _monomials(shape.size, 2 * self.joint)
            own = min(free, moments * (1 - passed_up))
            totals += count * np.array([free * free / 2, 0.0, free * free * own / 8, 0.0])
            totals += count * _block_load(block, 1, free)
            totals += count * shape.size * _block_load(self._localizer(shape.size, 2), 2, free)
            largest = max(largest, int(block))
        widths = np.array([len(clique) for clique in members])
        for condition in self.system.conditions:
            rows = condition.rows
            for width, count in Counter(widths[self.cliques.holding(rows.variables)].tolist()).items():
                block, moments = self._localizer(width, rows.degree), _monomials(width, 2 * self.joint)
                totals += count * _block_load(block, len(rows.exponents), moments)
        fronts, entries, operations, squares = totals.tolist()
        return MomentSize(
            order=max(self.order, self.joint),
            cliques=len(members),
            largest_clique=int(widths.max()),
            largest_block=largest,
            memory=8 * fronts + 150 * entries,
            seconds=_ITERATIONS * operations / _OPERATIONS_PER_SECOND,
            clarabel_memory=16 * fronts + 150 * entries + 80 * squares,
        )

    def _localizer(self, variables: int, degree: int) -> float:
        return _monomials(variables, max(self.joint - (degree + 1) // 2, 0))


def _monomials(variables: int, degree: int) -> float:
    return float(min(math.comb(variables + degree, degree), 10**30))


def _counts(shape: CliqueShape) -> tuple[float, float]:
    """Return the size of a clique's moment matrix, and the number of its distinct entries."""
    kinds = (shape.size, shape.joint), (shape.leading, shape.order)
    block = max(_monomials(variables, degree) for variables, degree in kinds)
    if block > _LARGEST_LISTED or not (shape.needed or shape.order):
        return block, max(_monomials(variables, 2 * degree) for variables, degree in kinds)
    block = len(bases.basis(shape))
    return block, block * (block + 1) / 2 if block > _LARGEST_LISTED else len(bases.moments(shape))


def _block_load(size: float, terms: int, moments: float) -> Floats:
    triangle = size * (size + 1) / 2
    entries = triangle * terms
    return np.array(
        [0.0, entries, entries * (triangle + min(entries, moments) + 100) + 8 * size**3, triangle**2]
    )


def _pieces(rows: UnitRows) -> Iterator[UnitRows]:
    """Split the rows into pieces with the same sum, one for each maximal set of slots that a term uses."""
    used = [frozenset(np.flatnonzero(powers).tolist()) for powers in rows.exponents]
    groups: dict[frozenset[int], list[int]] = {}
    for term in sorted(range(len(used)), key=lambda term: -len(used[term])):
        home = next((slots for slots in groups if used[term] <= slots), used[term])
        groups.setdefault(home, []).append(term)
    for slots, terms in groups.items():
        columns: Ints = np.array(sorted(slots), dtype=np.int64)
        error = rows.error if 0 in terms else np.zeros(len(rows))
        yield UnitRows(
            rows.exponents[terms][:, columns], rows.coefficients[:, terms], rows.variables[:, columns], error
        )
