"""Lasserre's moment relaxation, as a semidefinite program on a tree of cliques."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.rounding import TINY
from boundfit.moment import bases
from boundfit.moment.bases import Word, Words
from boundfit.moment.plan import RelaxationPlan
from boundfit.moment.rows import UnitRows, alike
from boundfit.moment.scaling import ScaledConstraint, Side
from boundfit.solvers.sdp.problem import Sdp


@dataclass(frozen=True, eq=False)
class Multiplier:
    """Each row of `condition` gets a sum of squares, or for an equality any polynomial, in this basis."""

    condition: ScaledConstraint
    variables: Ints  # (rows, clique size): the variables that the words of the basis stand for
    basis: Words
    cliques: Ints  # (rows,)
    support: Words  # the condition's terms, in the same positions

    @property
    def square(self) -> bool:
        return self.condition.side != Side.EQUAL


@dataclass(frozen=True, eq=False)
class Relaxation:
    """The semidefinite program, and what its rows and variables mean."""

    plan: RelaxationPlan
    sdp: Sdp
    multipliers: list[Multiplier]  # in the order of the program's rows
    monomials: Ints  # for each variable of the program, its word in the system's variables, padded with -1
    cost_error: float  # bounds the rounding error of the SDP's cost against the system's

    @cached_property
    def _shared_index(self) -> dict[Word, int]:
        shared = np.flatnonzero((self.monomials < self.plan.system.shared).all(axis=1))
        words = self.monomials[shared].tolist()
        return {tuple(v for v in word if v >= 0): at for word, at in zip(words, shared.tolist(), strict=True)}

    def shared_moments(self, primal: Floats) -> dict[Word, float]:
        """The moments in the shared variables alone."""
        return dict(zip(self._shared_index, primal[list(self._shared_index.values())].tolist(), strict=True))


def build(plan: RelaxationPlan, solver: str) -> Relaxation:
    """Build the relaxation, unless it is too large for this solver."""
    plan.size.check(solver)
    multipliers = sorted(_multipliers(plan), key=lambda multiplier: not multiplier.square)
    fixed = bases.padded(bases.up_to(plan.system.decision, 2 * plan.order))
    tables = [bases.product_table(m.basis, m.support, m.square) for m in multipliers]
    words = [_spell(m.variables, local) for m, (local, _) in zip(multipliers, tables, strict=True)]
    for rows in plan.cost:
        local = bases.padded(bases.words_of(rows.exponents, np.arange(rows.variables.shape[1])))
        words.append(_spell(rows.variables, local))
    monomials, (_, *numbers) = _number([fixed[None], *words])
    owners = np.zeros(len(monomials), dtype=np.int64)
    for multiplier, used in zip(multipliers, numbers, strict=False):
        np.maximum.at(owners, used.ravel(), np.repeat(multiplier.cliques, used.shape[1]))
    cost, cost_error = _cost(plan.cost, numbers[len(multipliers) :], len(monomials))
    equalities = [np.repeat(m.condition.rows.error, len(m.basis)) for m in multipliers if not m.square]
    sdp = Sdp(
        cost=cost,
        matrix=_matrix(multipliers, [table for _, table in tables], numbers, len(monomials)),
        sizes=np.concatenate([np.full(len(m.cliques), len(m.basis)) for m in multipliers if m.square]),
        tolerances=np.concatenate([np.zeros(0), *equalities]),
        fixed=uniform_moments(fixed),
        cliques=owners[len(fixed) :],
    )
    return Relaxation(plan, sdp, multipliers, monomials, cost_error)


def uniform_moments(words: Ints) -> Floats:
    """The mean of each monomial on the unit box."""
    means = np.ones(len(words))
    for variable in np.unique(words[words >= 0]):
        power = (words == variable).sum(axis=1)
        means *= (power % 2 == 0) / (power + 1)
    return means


def _box_conditions(plan: RelaxationPlan) -> Iterator[tuple[ScaledConstraint, Ints]]:
    """The moment matrix of each clique, and 1 - z^2 >= 0 for each of its variables."""
    members = plan.cliques.members
    variables = np.array([v for clique in members for v in clique], dtype=np.int64)[:, None]
    owners = np.repeat(np.arange(len(members)), [len(clique) for clique in members])
    one = UnitRows.single(((),), np.ones(1), ()).take(np.zeros(len(members), dtype=np.int64))
    square = UnitRows.single(((), (0, 0)), np.array([1.0, -1.0]), (0,)).take(np.zeros_like(owners))
    for rows, homes in ((one, np.arange(len(members))), (replace(square, variables=variables), owners)):
        zeros, no_signs = np.zeros_like(homes), np.zeros((len(homes), 0), dtype=np.int64)
        yield ScaledConstraint(rows, Side.BOX, -1, zeros, zeros, no_signs), homes


def _multipliers(plan: RelaxationPlan) -> Iterator[Multiplier]:
    """Equalities go into every clique that holds them, and inequalities into one."""
    relations: dict[int, list[tuple[Words, Floats]]] = {}
    inequalities = list(_box_conditions(plan))
    for condition in plan.system.conditions:
        if condition.side != Side.EQUAL:
            inequalities.append((condition, plan.cliques.holding(condition.rows.variables)))
            continue
        rows, homes = plan.cliques.all_holding(condition.rows.variables)
        for multiplier in _place(plan, condition.take(rows), homes):
            coefficients = multiplier.condition.rows.coefficients
            for clique, values in zip(multiplier.cliques, coefficients, strict=True):
                relations.setdefault(int(clique), []).append((multiplier.support, values))
            yield multiplier
    reduced: dict[tuple[int, Words], Words] = {}
    for condition, homes in inequalities:
        for whole in _place(plan, condition, homes):
            if not relations:
                yield whole
                continue
            groups: dict[Words, list[int]] = {}
            for row, clique in enumerate(whole.cliques.tolist()):
                if clique in relations and (clique, whole.basis) not in reduced:
                    reduced[clique, whole.basis] = bases.independent(whole.basis, relations[clique])
                groups.setdefault(reduced.get((clique, whole.basis), whole.basis) or ((),), []).append(row)
            for words, same in groups.items():
                part = whole.condition.take(np.array(same))
                yield Multiplier(part, whole.variables[same], words, whole.cliques[same], whole.support)


def _place(plan: RelaxationPlan, condition: ScaledConstraint, homes: Ints) -> Iterator[Multiplier]:
    """Yield the rows' multipliers, grouping rows whose variables have the same positions in like cliques."""
    shapes = [plan.shapes[home] for home in homes.tolist()]
    kinds = {shape: number for number, shape in enumerate(dict.fromkeys(shapes))}
    positions = plan.cliques.positions(homes, condition.rows.variables)
    choose = bases.multiplier_basis if condition.side == Side.EQUAL else bases.localizing_basis
    for same in alike(np.column_stack([[kinds[shape] for shape in shapes], positions])):
        support = bases.words_of(condition.rows.exponents, positions[same[0]])
        if words := choose(shapes[same[0]], support):
            members = [plan.cliques.members[home] for home in homes[same].tolist()]
            variables = np.array(members, dtype=np.int64)
            yield Multiplier(condition.take(same), variables, words, homes[same], support)


def _spell(variables: Ints, words: Ints) -> Ints:
    """Write the words in each row's variables, as (rows, words, degree), sorted and padded with -1."""
    last = np.iinfo(np.int64).max
    spelt = np.sort(np.column_stack([variables, np.full(len(variables), last)])[:, words], axis=2)
    return np.where(spelt == last, -1, spelt)


def _number(groups: list[Ints]) -> tuple[Ints, list[Ints]]:
    """The distinct words in the order of their first use, and each given word's number."""
    ends = np.cumsum([group.shape[0] * group.shape[1] for group in groups])
    words = np.full((ends[-1], max(group.shape[2] for group in groups)), -1)
    for group, end in zip(groups, ends, strict=True):
        flat = group.reshape(-1, group.shape[2])
        words[end - len(flat) : end, : flat.shape[1]] = flat
    base, keys = int(words.max()) + 2, np.zeros(len(words), dtype=np.int64)
    for column in words.T:
        if (int(keys.max()) + 1) * base >= 2**62:
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys * base + column + 1
    _, first, where = np.unique(keys, return_index=True, return_inverse=True)
    numbers = np.split(np.argsort(np.argsort(first))[where], ends[:-1])
    return words[np.sort(first)], [part.reshape(g.shape[:2]) for part, g in zip(numbers, groups, strict=True)]


def _cost(pieces: list[UnitRows], numbers: list[Ints], count: int) -> tuple[Floats, float]:
    columns = np.concatenate([np.zeros(0, dtype=np.int64), *(used.ravel() for used in numbers)])
    values = np.concatenate([np.zeros(0), *(rows.coefficients.ravel() for rows in pieces)])
    rounding = 2 * EPSILON * np.bincount(columns, minlength=count)[columns] * np.abs(values)
    error = Interval.of(np.concatenate([rounding, *(rows.error for rows in pieces), [TINY]])).sum().hi
    return np.bincount(columns, values, minlength=count).astype(np.float64), float(error)


def _matrix(
    multipliers: list[Multiplier], tables: list[Ints], numbers: list[Ints], count: int
) -> csr_array[np.float64]:
    """Build the SDP's matrix. An entry's terms are distinct monomials, so no coefficients are added."""
    columns, values, lengths = [], [], [np.zeros(1, dtype=np.int64)]
    for multiplier, table, used in zip(multipliers, tables, numbers, strict=False):
        columns.append(used[:, table].ravel())
        values.append(np.repeat(multiplier.condition.rows.coefficients, len(table), axis=0).ravel())
        lengths.append(np.full(len(used) * len(table), table.shape[1]))
    starts = np.cumsum(np.concatenate(lengths))
    parts = np.concatenate(values), np.concatenate(columns), starts
    matrix = csr_array(parts, shape=(len(starts) - 1, count), dtype=np.float64)
    matrix.eliminate_zeros()
    return matrix
