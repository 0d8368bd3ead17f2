"""The data of the paper's (SOS_relax) on the unit box: J as a sum of losses, and the conditions d_mu >= 0.

A norm is no polynomial, so its p-th power stands in. Parts that share only the decision are solved apart.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Bools, Ints
from boundfit.errors import InputError
from boundfit.moment.bound import finite_scaling
from boundfit.moment.plan import MomentSystem
from boundfit.moment.rows import UnitRows, alike, compose
from boundfit.moment.scaling import (
    ScaledConstraint,
    Scaling,
    conditions,
    private_variables,
    slope_signs,
    without_balls,
)
from boundfit.program.batch import PolynomialBatch
from boundfit.program.components import connected
from boundfit.program.program import MinMax

# The shared variables of a part form one clique if its moment matrix then has at most this many rows. That is
# tighter, but slower.
_MOST_JOINED = 100
# Independent parts that are solved as one program. More have less overhead each, but leave fewer tasks to
# share out.
_PARTS_PER_GROUP = 8


@dataclass(frozen=True, eq=False)
class Loss:
    """Polynomials on the unit box whose largest values are those of the objective's terms.

    Row r comes from row `sources[r]` of the objective's batch number `batch`: call that g, times
    2 ** `ScaledGame.shift`. Where `signs[r, slot]` is not 0, g is affine in that slot's variable, which no
    constraint names, and rises (1) or falls (-1) with it. By norm:

    - none: the row is g.
    - inf: the row is `direction` * g, with the signed slots at the ends that make it largest.
    - p: every signed slot's z is its sign times one variable s, that of the first of them. The row is g^p
      for even p, and s * g^p for odd p, where s is a new variable if no slot is signed.
    """

    rows: UnitRows
    batch: int
    sources: Ints
    signs: Ints
    direction: int = 1

    def take(self, rows: Ints | Bools) -> Loss:
        return replace(self, rows=self.rows.take(rows), sources=self.sources[rows], signs=self.signs[rows])


@dataclass(frozen=True, eq=False)
class ScaledGame:
    """The adversary's problem on the unit box. The losses add up, or for the norm inf the largest counts."""

    losses: list[Loss]
    system: MomentSystem  # without a cost
    scaling: Scaling
    shift: int
    order: int

    def part(self, losses: Sequence[Loss], found: Sequence[ScaledConstraint]) -> MomentSystem:
        """The problem of maximising these losses under these conditions."""
        system, rows = self.system, [*(loss.rows for loss in losses), *(c.rows for c in found)]
        shared = {v for part in rows for v in part.variables[0].tolist() if v < system.shared}
        joined = tuple(sorted(shared.union(system.decision)))
        small = math.comb(len(joined) + self.order, self.order) <= _MOST_JOINED
        cost = [-loss.rows for loss in losses]
        return replace(system, cost=cost, conditions=list(found), together=joined if small else ())


def scale_game(problem: MinMax, order: int) -> ScaledGame:
    """Bring the inner problem, whose box is finite, to the unit box."""
    program = without_balls(problem.inner)
    scaling, size = finite_scaling(program), program.size
    found = conditions(program, scaling, private_variables(program, problem.objective), order)
    free = np.arange(size) >= program.shared
    for constraint in program.constraints:
        free[constraint.batch.variables] = False
    if problem.norm != math.inf:
        free &= private_variables(replace(program, constraints=()), problem.objective)
    losses = [
        loss
        for number, batch in enumerate(problem.objective)
        for loss in _errors(problem, number, batch, scaling, free)
    ]
    largest = max((float((loss.rows.norm + loss.rows.error).max()) for loss in losses), default=1.0)
    if not math.isfinite(largest):
        raise InputError("the objective overflows on the box: rescale the data or narrow the ranges")
    shift = -math.frexp(largest)[1]
    for index, loss in enumerate(losses):
        rows = loss.rows.rescale(np.full(len(loss.rows), shift))
        if problem.norm is not None and problem.norm != math.inf:
            rows = _power(rows, loss.signs[0] != 0, int(problem.norm), size)
            size = max(size, int(rows.variables.max(initial=0)) + 1)
        losses[index] = replace(loss, rows=rows.pruned())
    decision = tuple(np.flatnonzero(scaling.radius[: problem.size] > 0).tolist())
    return ScaledGame(losses, MomentSystem([], found, size, program.shared, decision), scaling, shift, order)


def _errors(
    problem: MinMax, number: int, batch: PolynomialBatch, scaling: Scaling, free: Bools
) -> Iterator[Loss]:
    """The rows of one batch before any power is taken."""
    if problem.norm == math.inf and batch.degree == 1 and (batch.variables[:1] >= problem.size).sum() == 1:
        # for a row with one noise variable, only that variable's range matters
        free = np.arange(len(free)) >= problem.size
    signs = slope_signs(batch, scaling.box, free & (problem.norm is not None)) * scaling.varying(batch)
    for rows in alike(np.column_stack([scaling.varying(batch), signs != 0])):
        part, sign = batch.take(rows), signs[rows]
        if problem.norm == math.inf:
            yield Loss(scaling.forward(part, sign), number, rows, sign)
            yield Loss(-scaling.forward(part, -sign), number, rows, sign, -1)
        else:
            slopes = scaling.radius[part.variables] * np.where(sign == 0, 1, sign)
            yield Loss(compose(part, scaling.centre[part.variables], slopes), number, rows, sign)


def _power(rows: UnitRows, signed: Bools, power: int, size: int) -> UnitRows:
    """The loss of a finite norm. New variables are numbered from `size`."""
    if signed.any():
        rows, sign = rows.merge(signed), int(np.argmax(signed))
    else:
        variables = np.column_stack([rows.variables, size + np.arange(len(rows))])
        sign = len(signed)
        rows = replace(rows, exponents=np.pad(rows.exponents, ((0, 0), (0, 1))), variables=variables)
    result = rows = rows.pruned(slots=False)
    for _ in range(power - 1):
        result = result * rows
    if power % 2:
        exponents = np.zeros((2, rows.exponents.shape[1]), dtype=np.int64)
        exponents[1, sign] = 1
        result = result * UnitRows(
            exponents, np.tile([0.0, 1.0], (len(rows), 1)), rows.variables, np.zeros(len(rows))
        )
    return result


def independent_parts(game: ScaledGame) -> list[tuple[list[Loss], list[ScaledConstraint]]]:
    """The problem in parts that share only the decision, a few to a group.

    The decision's moments are fixed, so the parts can be solved apart. Conditions that no loss is tied to
    are left out.
    """
    size, found = game.system.size, game.system.conditions
    first = max(game.system.decision, default=-1) + 1
    tables = [
        rows.variables[:, rows.variables[0] >= first]
        for rows in (*(loss.rows for loss in game.losses), *(c.rows for c in found))
    ]
    component = connected(size + 1, tables)  # the last label is for rows in the decision alone
    labels = [component[t[:, 0] if t.shape[1] else np.full(len(t), size)] for t in tables]
    used: Ints = np.unique(np.concatenate([np.zeros(0, np.int64), *labels[: len(game.losses)]]))
    group = np.full(size + 1, -1)
    group[used] = np.arange(len(used)) // _PARTS_PER_GROUP
    group[component[size]] = group.max() + 1 if component[size] in used else -1
    result: dict[int, tuple[list[Loss], list[ScaledConstraint]]] = {}
    for loss, label in zip(game.losses, labels, strict=False):
        for rows in alike(group[label, None]):
            result.setdefault(int(group[label[rows[0]]]), ([], []))[0].append(loss.take(rows))
    for condition, label in zip(found, labels[len(game.losses) :], strict=True):
        for rows in alike(group[label, None]):
            if group[label[rows[0]]] >= 0 and label[rows[0]] != component[size]:
                result[int(group[label[rows[0]]])][1].append(condition.take(rows))
    return list(result.values())
