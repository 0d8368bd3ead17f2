"""The first stage, program (SOS_relax): the polynomial of least mean on the box that lies above J.

    minimise sum_beta lambda_beta gamma_beta,  where  sum_beta lambda_beta x^beta - f(x, y)
        = sigma_0 + sum_mu sigma_mu d_mu + sum_k psi_k phi_k,  with sums of squares sigma and psi.

This is Lasserre's "A joint+marginal approach to parametric polynomial optimization" (2010). What is built is
its dual (SOS_dual): a moment relaxation whose moments in the decision are fixed at the uniform ones, gamma.
Nothing here trusts the solver: `value.certify` makes a proof of whatever multipliers it returns.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.minmax.two_stage.losses import Loss, ScaledGame, independent_parts, scale_game
from boundfit.minmax.two_stage.value import Certificate, ValueProof, above_each, certify, constant_certificate
from boundfit.moment.bases import Words, padded, up_to, words_of
from boundfit.moment.bound import Effort, grow, peaks, restrict, solve_active
from boundfit.moment.plan import MomentSystem, RelaxationPlan
from boundfit.moment.relaxation import build, uniform_moments
from boundfit.moment.rows import UnitRows
from boundfit.program.program import MinMax
from boundfit.search.control import Control
from boundfit.search.workers import Workers
from boundfit.solvers.sdp.mixture import mix, unmix
from boundfit.solvers.sdp.problem import SdpStatus

# Each of these trades a lower polynomial for time. None bears on its validity.
_SECONDS = 30.0  # the estimated time of the first stage, beyond which monomials are dropped from its bases
_TOLERANCE = 1e-4  # the solver's tolerance, when the problem has several parts or the norm is inf
_NEARBY = 24  # conditions that are kept for one row of the norm inf
_ROUNDS = 2  # in the norm inf, rounds of choosing the rows that shape the polynomial
_CASES_PER_ROUND = 16  # rows that each such round adds
_SAMPLES = 512  # decisions at which the rows are compared, to choose the largest


def effort_of(control: Control, seconds: float) -> Effort:
    return Effort(control.sdp_solver, control.jobs, lambda: control.expired, seconds)


def first_stage(
    problem: MinMax, order: int, moves: Floats, control: Control, *, sketch: bool = False
) -> ValueProof:
    """Prove a polynomial of degree 2 * `order` to lie above J. `moves` are extreme points of the inner set.

    A `sketch` for the norm inf lies above the largest few rows only, and is no bound.
    """
    stage = f"first stage, order {order}"
    control.report(stage)
    game, effort = scale_game(problem, order), effort_of(control, _SECONDS)
    if problem.norm == math.inf and game.losses:
        return ValueProof(problem, game, bound_each(game, effort, sketch))
    parts, probes = independent_parts(game), game.scaling.scaled(moves)
    tasks = [partial(bound_sum, losses, game.part(losses, found), order, probes) for losses, found in parts]
    if len(tasks) <= 1:
        return ValueProof(problem, game, [task(effort) for task in tasks])
    with Workers(_SECONDS / len(tasks), control) as workers:
        return ValueProof(problem, game, workers.map(_solve_part, tasks, stage))


def _solve_part(seconds: float, task: partial[Certificate], control: Control) -> Certificate:
    return task(replace(effort_of(control, seconds), tolerance=_TOLERANCE))


def bound_sum(
    losses: Sequence[Loss], system: MomentSystem, order: int, probes: Floats, effort: Effort
) -> Certificate:
    """A polynomial upper bound on the sum of the losses, whose negatives are the system's cost."""
    zero = np.zeros(len(up_to(system.decision, 2 * order)))
    plain = constant_certificate(losses, len(zero))
    if effort.stopped:
        return plain
    relaxation, result = solve_active(system, order, effort, probes)
    dual, moments = result.dual, relaxation.sdp.fixed
    missed = result.status == SdpStatus.STALLED and result.primal_residual > 1e-6
    if missed or result.status == SdpStatus.INFEASIBLE:
        # Some decisions leave the adversary no move, and the mean has no minimum. A floor gives it one.
        lowest = Interval.concatenate([loss.rows.enclose() for loss in losses]).sum().lo
        depth = UnitRows.single(((),), np.array([plain.polynomial[0] - 2 * lowest]), ())
        floor = RelaxationPlan.of(replace(system, cost=[depth], conditions=[], together=()), order)
        problems = [relaxation.sdp, build(floor, effort.solver).sdp]
        dual = unmix(problems, effort.solve(mix(problems)).dual)[0]
    found = certify(losses, relaxation, dual, zero)
    return found if found.polynomial @ moments + found.slack <= plain.polynomial[0] else plain


def bound_each(game: ScaledGame, effort: Effort, sketch: bool = False) -> list[Certificate]:
    """Polynomial upper bounds, all nearly the same, on each row of the losses.

    The polynomial comes from one relaxation of the rows that are largest at some sampled decision. Their
    measures in the decision add up to the uniform distribution. Each other row is then proved to lie below
    the polynomial.
    """
    words = up_to(game.system.decision, 2 * game.order)
    points, effort = _samples(game.system.decision), replace(effort, tolerance=_TOLERANCE)
    heights = np.concatenate([peaks(loss.rows, points) for loss in game.losses])
    cases = [(loss, row) for loss in game.losses for row in range(len(loss.rows))]
    highest, chosen, excess = heights.argmax(axis=0), list[int](), np.ones(len(points))
    found: list[Certificate] = []
    for _ in range(_ROUNDS):
        votes = np.bincount(highest, np.maximum(excess - 1e-6, 0.0), len(cases))
        votes[chosen] = 0.0
        ranked = np.argsort(-votes, kind="stable")[:_CASES_PER_ROUND]
        added = ranked[votes[ranked] != 0].tolist()
        if not added or (found and effort.stopped):
            break
        chosen += added
        rows = [loss.take(np.array([row])) for loss, row in (cases[case] for case in chosen)]
        found = _bound_together(game, rows, effort)
        top = UnitRows.single(words, found[0].polynomial, game.system.decision)
        excess = heights.max(axis=0) - peaks(top, points)[0]
    waiting = np.full(len(cases), not sketch)
    waiting[chosen] = False
    masks = np.split(waiting, np.cumsum([len(loss.rows) for loss in game.losses])[:-1])
    for loss, mask in zip(game.losses, masks, strict=True):
        if mask.any():
            found += _check_rows(game, loss.take(mask), words, found[0].polynomial, effort)
    plain = constant_certificate(game.losses, len(words), each=True)
    return found if above_each(found) @ uniform_moments(padded(words)) <= plain.polynomial[0] else [plain]


def _samples(decision: tuple[int, ...]) -> Floats:
    """Seeded points of the unit box, with many on its faces and corners."""
    shape = (_SAMPLES, max(decision, default=-1) + 1)
    return np.clip(np.random.default_rng(0).uniform(-1.5, 1.5, shape), -1.0, 1.0)


def _case(game: ScaledGame, loss: Loss) -> MomentSystem:
    """Return the problem of maximising one row, under the conditions near it."""
    reached = np.zeros(game.system.size, dtype=bool)
    reached[loss.rows.variables] = True
    near = grow(game.system.conditions, reached, max(game.system.decision, default=-1) + 1, _NEARBY)
    return game.part([loss], restrict(game.system, near).conditions)


def _bound_together(game: ScaledGame, losses: list[Loss], effort: Effort) -> list[Certificate]:
    seconds, words = effort.seconds / len(losses), up_to(game.system.decision, 2 * game.order)
    plans = [RelaxationPlan.of(_case(game, loss), game.order).within(seconds) for loss in losses]
    plans[0].size.shared_out(len(plans), len(words)).check(effort.solver)
    relaxations = [build(plan, effort.solver) for plan in plans]
    problems = [relaxation.sdp for relaxation in relaxations]
    duals, zero = unmix(problems, effort.solve(mix(problems)).dual), np.zeros(len(problems[0].fixed))
    return [certify([loss], r, dual, zero) for loss, r, dual in zip(losses, relaxations, duals, strict=True)]


def _check_rows(
    game: ScaledGame, loss: Loss, words: Words, polynomial: Floats, effort: Effort
) -> list[Certificate]:
    """By how much each row may exceed `polynomial`: from the coefficients alone, or else by a relaxation.

    No monomial exceeds 1 on the unit box, so row - polynomial is at most its constant term, plus the 1-norm
    of its other coefficients and the row's error. That is summed in intervals.
    """
    rows, column = loss.rows, {word: index for index, word in enumerate(words)}
    places = np.array([column.get(word, -1) for word in words_of(rows.exponents, rows.variables[0])])
    difference = Interval.of(rows.coefficients) - np.where(places >= 0, polynomial[places], 0.0)
    others = Interval.of(np.abs(np.delete(polynomial, places[places >= 0]))).sum()
    excess = (difference[:, 0] + abs(difference[:, 1:]).sum(axis=1) + others + rows.error).hi
    found, top = [], UnitRows.single(words, polynomial, game.system.decision)
    for row in np.flatnonzero(excess > 0):
        if effort.stopped:
            break
        single = loss.take(np.array([row]))
        system = _case(game, single)
        system = replace(system, cost=[*system.cost, top], decision=())
        relaxation, result = solve_active(system, game.order, replace(effort, seconds=0.2), np.zeros((0, 0)))
        proved = certify([single], relaxation, result.dual, polynomial)
        if proved.polynomial[0] - polynomial[0] + proved.slack < excess[row]:
            found.append(proved)
            excess[row] = -np.inf
    left = excess > -np.inf
    return [*found, Certificate([loss.take(left)], polynomial, float(excess.max()))] if left.any() else found
