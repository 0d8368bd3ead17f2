"""A proved lower bound on a polynomial program, from a moment relaxation of all or some of its constraints.

Leaving constraints out enlarges the set, and so keeps every bound valid. A *row* here is one constraint.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.moment.bases import Word, words_of
from boundfit.moment.extraction import extract, moment_matrix
from boundfit.moment.plan import MomentSize, MomentSystem, RelaxationPlan
from boundfit.moment.relaxation import Relaxation, build
from boundfit.moment.rows import UnitRows
from boundfit.moment.scaling import (
    ScaledConstraint,
    Scaling,
    Side,
    conditions,
    contradictory,
    private_variables,
    refuse_outliers,
    without_balls,
)
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Program
from boundfit.solvers.sdp.problem import Sdp, SdpResult, SdpStatus, ShouldStop
from boundfit.solvers.sdp.proof import safe_bound
from boundfit.solvers.sdp.solve import solve_sdp

# More rounds, or a threshold nearer 0, give a tighter bound and take longer.
_ROUNDS = 8  # most rounds of solving and then adding violated rows
# A row counts as violated if its score is below this; rows are scaled to coefficients of about 1.
_VIOLATED = -1e-5
_SAMPLE = 2000  # most rows from which the time for a long record's relaxation is estimated


@dataclass(frozen=True, eq=False)
class MomentBound:
    """What one relaxation shows."""

    lower: float  # proved; +inf if the program is proved empty
    points: tuple[Floats, ...]  # candidate minimisers in the shared variables, not checked
    order: int
    flat: bool = False  # the rank test passed, so the points are likely to be all the minimisers


def moment_bound(
    program: Program,
    objective: Sequence[PolynomialBatch],
    *,
    order: int = 1,
    solver: str = "clique",
    jobs: int = 1,
    should_stop: ShouldStop = None,
) -> MomentBound:
    """Bound the sum of all rows of `objective` from below. The box must be finite.

    The order is raised to the least that the degrees allow. If the relaxation is too large, `TooLargeError`
    is raised before anything is built.
    """
    scaled = scale_program(program, objective, order)
    if scaled is None:
        return MomentBound(math.inf, (), order)
    system, scaling = scaled
    relaxation = build(RelaxationPlan.of(system, order), solver)
    result = solve_sdp(relaxation.sdp, solver=solver, jobs=jobs, should_stop=should_stop)
    return read_bound(relaxation, result, scaling)


def moment_size(program: Program, objective: Sequence[PolynomialBatch], *, order: int = 1) -> MomentSize:
    """Estimate what `moment_bound` would cost. This takes a small part of that time, and builds nothing."""
    scaled = scale_program(program, objective, order)
    return RelaxationPlan.of(scaled[0] if scaled else MomentSystem([], [], 0, 0), order).size


def scale_program(
    program: Program, objective: Sequence[PolynomialBatch], order: int
) -> tuple[MomentSystem, Scaling] | None:
    """Return the problem on the unit box, or None if scaling it already shows that no point is feasible."""
    if order < 1:
        raise InputError(f"the order must be at least 1, not {order}")
    refuse_outliers(program)
    program = without_balls(program)
    if (program.box.lo > program.box.hi).any():
        return None
    scaling = finite_scaling(program)
    cost = scaling.rows(objective)
    order = max(order, *((rows.degree + 1) // 2 for rows in cost), 1)
    found = conditions(program, scaling, private_variables(program, objective), order)
    system = MomentSystem(cost, found, program.size, program.shared)
    return None if contradictory(found) else (system, scaling)


def finite_scaling(program: Program) -> Scaling:
    """The scaling of the program's box, which must be finite."""
    endless = np.flatnonzero(~program.box.finite).tolist()
    if endless:
        names = ", ".join(program.names[v] for v in endless if v < program.shared) or "a signal"
        raise InputError(
            f'moment relaxations need a finite range for {names}: state one, or use `method="auto"`'
        )
    return Scaling.of(program.box)


def read_bound(relaxation: Relaxation, result: SdpResult, scaling: Scaling) -> MomentBound:
    """What a solver's result proves, and the points that it suggests.

    The moments of a feasible point lie in [-1, 1] and meet the relaxation's rows. So its objective is at
    least `safe_bound`, which charges the dual's residual and rounding, less the rounding of the cost.
    """
    lower, order = safe_bound(relaxation.sdp, result.dual), relaxation.plan.joint
    if lower == math.inf:
        return MomentBound(lower, (), order)
    lower = float((Interval.of(lower) - relaxation.cost_error).lo)
    if result.status in (SdpStatus.FAILED, SdpStatus.INFEASIBLE) or np.abs(result.primal).max() > 1e3:
        return MomentBound(lower, (), order)
    points, flat = extract(relaxation, result.primal)
    converged = result.status != SdpStatus.STOPPED
    return MomentBound(lower, tuple(scaling.back(point) for point in points), order, flat and converged)


@dataclass(frozen=True)
class Effort:
    """How relaxations are solved, and how large they may be."""

    solver: str = "clique"
    jobs: int = 1
    should_stop: ShouldStop = None
    # The time allowed, as `RelaxationPlan.size` estimates it, so the limit is the same on every machine.
    seconds: float = 20.0
    tolerance: float = 1e-7

    @property
    def stopped(self) -> bool:
        return self.should_stop is not None and self.should_stop()

    def solve(self, problem: Sdp) -> SdpResult:
        solver, jobs, stop = self.solver, self.jobs, self.should_stop
        return solve_sdp(problem, solver=solver, tolerance=self.tolerance, jobs=jobs, should_stop=stop)


def solve_active(
    system: MomentSystem, order: int, effort: Effort, probes: Floats
) -> tuple[Relaxation, SdpResult]:
    """Solve the relaxation by constraint generation, and return it with its solution.

    It starts from the rows that are tightest at `probes` (points in the shared variables), and adds violated
    ones. Rows that are linked by local variables are all taken if the effort allows, and else in windows.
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
    """Return the system with only the `active` rows, which are numbered through all conditions."""
    masks = np.split(active, np.cumsum([len(c.rows) for c in system.conditions])[:-1])
    kept = [c.take(mask) for c, mask in zip(system.conditions, masks, strict=False) if mask.any()]
    return replace(system, conditions=kept)


def grow(conditions: Sequence[ScaledConstraint], reached: Bools, first: int, limit: int) -> Bools:
    """Mark the rows near the variables `reached`, by breadth-first search through variables from `first` on.

    The search stops once it has `limit` rows, or finds no more.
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
    """Estimate each row's largest value with the leading variables fixed at each point, as (rows, points)."""
    known = rows.variables[0] < points.shape[1]
    powers = np.prod(points[:, None, rows.variables[0, known]] ** rows.exponents[:, known], axis=2)
    groups: dict[tuple[int, ...], list[int]] = {}
    for term, rest in enumerate(rows.exponents[:, ~known].tolist()):
        groups.setdefault(tuple(rest), []).append(term)
    total = np.zeros((len(rows), len(points)))
    for rest, terms in groups.items():
        values = rows.coefficients[:, terms] @ powers[:, terms].T
        if any(rest):  # a square of the other variables ranges over [0, 1], and any other term over [-1, 1]
            values = np.abs(values) if any(power % 2 for power in rest) else np.maximum(values, 0)
        total += values
    return total


def _lowest(scores: Floats, allowed: Bools, count: int) -> Ints:
    rows = np.flatnonzero(allowed)
    return rows[np.argsort(scores[rows], kind="stable")[:count]]


def _scores(
    system: MomentSystem, points: Floats, moments: Mapping[Word, float] | None = None, order: int = 0
) -> Floats:
    """Return each row's slack at the points and under the moments.

    A row with a negative score is violated.
    """
    points = points if len(points) else np.zeros((1, system.shared))
    found = []
    for condition in system.conditions:
        rows = condition.rows
        score = peaks(rows, points).min(axis=1)
        shared_only = (rows.variables[0] < system.shared).all()
        if condition.side == Side.EQUAL:
            score = np.minimum(score, -np.inf if shared_only else peaks(-rows, points).min(axis=1))
        elif moments is not None and shared_only and rows.degree + 2 <= 2 * order:
            variables = tuple(sorted({*system.together, *rows.variables[0].tolist()}))
            words = words_of(rows.exponents, rows.variables[0])
            terms = np.array([moment_matrix(moments, variables, 1, word) for word in words])
            score = np.linalg.eigvalsh(np.tensordot(rows.coefficients, terms, 1))[:, 0]
        found.append(score)
    return np.concatenate(found)


def _linked(system: MomentSystem) -> Bools:
    """Mark the rows that share a local variable with the cost, or with a row from another original row."""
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
    """Mark all linked rows if there is time for them, or else windows around the tightest ones."""
    if not linked.any() or any((rows.variables >= system.shared).any() for rows in system.cost):
        return linked.copy()
    sample = linked if linked.sum() <= _SAMPLE else _around(system, linked, scores, _SAMPLE)
    plan = RelaxationPlan.of(restrict(system, sample), order)
    affordable = int(sample.sum() * seconds / replace(plan, joint=order).size.seconds)
    fits = affordable >= linked.sum()
    return linked.copy() if fits else _around(system, linked, scores, max(affordable, 8))


def _around(system: MomentSystem, linked: Bools, scores: Floats, count: int) -> Bools:
    seeds, reached = np.zeros(len(linked), dtype=bool), np.zeros(system.size, dtype=bool)
    seeds[_lowest(scores, linked, 1 + count // 40)] = True
    for condition in restrict(system, seeds).conditions:
        reached[condition.rows.variables] = True
    return grow(system.conditions, reached, system.shared, count)
