"""Solving a relaxation on the samples that matter. Leaving conditions out keeps every bound valid."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.moment.bases import Word, words_of
from boundfit.moment.extraction import extract, moment_matrix
from boundfit.moment.plan import MomentSystem, RelaxationPlan
from boundfit.moment.relaxation import Relaxation, build
from boundfit.moment.rows import UnitRows
from boundfit.moment.scaling import ScaledConstraint, Side
from boundfit.solvers.sdp.problem import Sdp, SdpResult, SdpStatus, ShouldStop
from boundfit.solvers.sdp.solve import solve_sdp

_ROUNDS = 8
_VIOLATED = -1e-5  # conditions have coefficients of about 1
_SAMPLE = 2000  # rows from which the cost of a long record is estimated


@dataclass(frozen=True)
class Effort:
    """How relaxations are solved, and how large they may be."""

    solver: str = "clique"
    jobs: int = 1
    should_stop: ShouldStop = None
    seconds: float = (
        20.0  # by the estimate of `RelaxationPlan.size`, so the answer does not depend on the machine
    )
    tolerance: float = 1e-7

    @property
    def stopped(self) -> bool:
        return self.should_stop is not None and self.should_stop()

    def solve(self, problem: Sdp) -> SdpResult:
        return solve_sdp(
            problem,
            solver=self.solver,
            tolerance=self.tolerance,
            jobs=self.jobs,
            should_stop=self.should_stop,
        )


def solve_active(
    system: MomentSystem, order: int, effort: Effort, probes: Floats
) -> tuple[Relaxation, SdpResult]:
    """Start from the rows that bind most at `probes` (points in the shared variables), and add violated ones.

    Rows that are linked by local variables are taken whole if the effort allows, and else in windows.
    """
    if not system.conditions:
        relaxation = build(RelaxationPlan.of(system, order).within(effort.seconds), effort.solver)
        return relaxation, effort.solve(relaxation.sdp)
    batch, linked = 4 * system.shared + 8, _linked(system)
    scores = _scores(system, probes)
    active = _windows(system, order, effort.seconds, linked, scores)
    active[_lowest(scores, ~linked, batch)] = True
    spent, best = 0.0, None
    for _ in range(_ROUNDS):
        plan = RelaxationPlan.of(restrict(system, active), order).within(effort.seconds)
        relaxation = build(plan, effort.solver)
        result = effort.solve(relaxation.sdp)
        if best is None or result.status not in (SdpStatus.STOPPED, SdpStatus.FAILED):
            best = relaxation, result
        spent += plan.size.seconds
        waiting = ~linked & ~active
        if result.status not in (SdpStatus.OPTIMAL, SdpStatus.STALLED) or not waiting.any():
            break
        moments = relaxation.shared_moments(result.primal)
        scores = _scores(system, extract(relaxation, result.primal)[0], moments, plan.joint)
        added = _lowest(scores, waiting & (scores < _VIOLATED), batch)
        if not len(added) or spent > effort.seconds or effort.stopped:
            break
        active[added] = True
    assert best is not None
    return best


def restrict(system: MomentSystem, active: Bools) -> MomentSystem:
    """The system with some of its rows, which are numbered through all conditions."""
    masks = np.split(active, np.cumsum([len(c.rows) for c in system.conditions])[:-1])
    kept = [c.take(mask) for c, mask in zip(system.conditions, masks, strict=False) if mask.any()]
    return replace(system, conditions=kept)


def grow(conditions: Sequence[ScaledConstraint], reached: Bools, first: int, limit: int) -> Bools:
    """The rows within some steps of the variables `reached`, through variables from `first` on.

    Steps are taken until there are `limit` rows or no more.
    """
    reached, active = reached & (np.arange(len(reached)) >= first), np.zeros(0, dtype=bool)
    while True:
        masks = [reached[c.rows.variables].any(axis=1) for c in conditions]
        before, active = active.sum(), np.concatenate([np.zeros(0, dtype=bool), *masks])
        if active.sum() in (before, len(active)) or active.sum() >= limit:
            return active
        for condition, mask in zip(conditions, masks, strict=True):
            reached[condition.rows.variables[mask]] = True
        reached[:first] = False


def peaks(rows: UnitRows, points: Floats) -> Floats:
    """(rows, points): about the largest value of each row with the leading variables at each point."""
    known = rows.variables[0] < points.shape[1]
    powers = np.prod(points[:, None, rows.variables[0, known]] ** rows.exponents[:, known], axis=2)
    groups: dict[tuple[int, ...], list[int]] = {}
    for term, rest in enumerate(rows.exponents[:, ~known].tolist()):
        groups.setdefault(tuple(rest), []).append(term)
    total = np.zeros((len(rows), len(points)))
    for rest, terms in groups.items():
        values = rows.coefficients[:, terms] @ powers[:, terms].T
        total += (
            np.abs(values)
            if any(power % 2 for power in rest)
            else np.maximum(values, 0)
            if any(rest)
            else values
        )
    return total


def _lowest(scores: Floats, allowed: Bools, count: int) -> Ints:
    rows = np.flatnonzero(allowed)
    return rows[np.argsort(scores[rows], kind="stable")[:count]]


def _scores(
    system: MomentSystem, points: Floats, moments: Mapping[Word, float] | None = None, order: int = 0
) -> Floats:
    """For each row, the room that it leaves at the points and under the moments. Below 0 it is violated."""
    points = points if len(points) else np.zeros((1, system.shared))
    found = []
    for condition in system.conditions:
        rows = condition.rows
        score = peaks(rows, points).min(axis=1)
        shared_only = (rows.variables[0] < system.shared).all()
        if condition.side == Side.EQUAL:
            score = (
                np.full(len(rows), -np.inf)
                if shared_only
                else np.minimum(score, peaks(-rows, points).min(axis=1))
            )
        elif moments is not None and shared_only and rows.degree + 2 <= 2 * order:
            variables = tuple(sorted({*system.together, *rows.variables[0].tolist()}))
            words = words_of(rows.exponents, rows.variables[0])
            terms = np.array([moment_matrix(moments, variables, 1, word) for word in words])
            score = np.linalg.eigvalsh(np.tensordot(rows.coefficients, terms, 1))[:, 0]
        found.append(score)
    return np.concatenate(found)


def _linked(system: MomentSystem) -> Bools:
    """The rows that share a local variable with the cost, or with a row that has another source."""
    lowest, highest = np.full(system.size, np.iinfo(np.int64).max), np.full(system.size, -1)
    span = 1 + max(int(condition.sources.max()) for condition in system.conditions)
    for condition in system.conditions:
        source = (condition.constraint * span + condition.sources)[:, None]
        np.minimum.at(lowest, condition.rows.variables, source)
        np.maximum.at(highest, condition.rows.variables, source)
    for rows in system.cost:
        lowest[rows.variables] = -1
    joins = (lowest < highest) & (np.arange(system.size) >= system.shared)
    return np.concatenate([joins[condition.rows.variables].any(axis=1) for condition in system.conditions])


def _windows(system: MomentSystem, order: int, seconds: float, linked: Bools, scores: Floats) -> Bools:
    """All linked rows if they can be afforded, or else stretches around those that bind most."""
    if not linked.any() or any((rows.variables >= system.shared).any() for rows in system.cost):
        return linked.copy()
    sample = linked if linked.sum() <= _SAMPLE else _around(system, linked, scores, _SAMPLE)
    plan = RelaxationPlan.of(restrict(system, sample), order)
    affordable = int(sample.sum() * seconds / replace(plan, joint=order).size.seconds)
    return (
        linked.copy() if affordable >= linked.sum() else _around(system, linked, scores, max(affordable, 8))
    )


def _around(system: MomentSystem, linked: Bools, scores: Floats, count: int) -> Bools:
    seeds, reached = np.zeros(len(linked), dtype=bool), np.zeros(system.size, dtype=bool)
    seeds[_lowest(scores, linked, 1 + count // 40)] = True
    for condition in restrict(system, seeds).conditions:
        reached[condition.rows.variables] = True
    return grow(system.conditions, reached, system.shared, count)
