"""The first stage: the polynomial of least mean on the box that is proved to lie above the worst case.

This is program (SOS_relax) of Cerone, Lasserre, Piga and Regruto, after Lasserre's "A joint+marginal approach
to parametric polynomial optimization" (2010).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.minmax.two_stage.certificate import Certificate, above_each, certify, constant_certificate
from boundfit.minmax.two_stage.losses import Loss, ScaledGame
from boundfit.moment.active import Effort, grow, peaks, restrict, solve_active
from boundfit.moment.bases import Words, padded, up_to, words_of
from boundfit.moment.plan import MomentSystem, RelaxationPlan
from boundfit.moment.relaxation import build, uniform_moments
from boundfit.moment.rows import UnitRows
from boundfit.solvers.sdp.mixture import mix, unmix
from boundfit.solvers.sdp.problem import SdpStatus

_NEARBY = 24  # conditions that are kept for one row of the norm inf
_CASES_PER_ROUND = 16
_ROUNDS = 2
_TOLERANCE = 1e-4  # the errors of the rows do not add up
_SAMPLES = 512


def sum_ceiling(
    losses: Sequence[Loss], system: MomentSystem, order: int, probes: Floats, effort: Effort
) -> Certificate:
    """A ceiling on the sum of the losses, whose negatives are the system's cost."""
    zero = np.zeros(len(up_to(system.decision, 2 * order)))
    plain = constant_certificate(losses, len(zero))
    if effort.stopped:
        return plain
    relaxation, result = solve_active(system, order, effort, probes)
    dual, moments = result.dual, relaxation.sdp.fixed
    if result.status == SdpStatus.INFEASIBLE or (
        result.status == SdpStatus.STALLED and result.primal_residual > 1e-6
    ):
        # Some decisions leave the adversary no move, and the mean has no minimum. A floor gives it one.
        lowest = Interval.concatenate([loss.rows.enclose() for loss in losses]).sum().lo
        depth = UnitRows.single(((),), np.array([plain.ceiling[0] - 2 * lowest]), ())
        floor = build(
            RelaxationPlan.of(replace(system, cost=[depth], conditions=[], together=()), order), effort.solver
        )
        problems = [relaxation.sdp, floor.sdp]
        dual = unmix(problems, effort.solve(mix(problems)).dual)[0]
    found = certify(losses, relaxation, dual, zero)
    return found if found.ceiling @ moments + found.slack <= plain.ceiling[0] else plain


def max_ceilings(game: ScaledGame, effort: Effort) -> list[Certificate]:
    """Ceilings, all nearly the same, on each row of the losses.

    The rows that are largest somewhere share out the uniform distribution, which gives the polynomial. Each
    other row is then proved to lie below it.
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
        added = [
            case for case in np.argsort(-votes, kind="stable")[:_CASES_PER_ROUND].tolist() if votes[case]
        ]
        if not added or (found and effort.stopped):
            break
        chosen += added
        found = _shared_ceilings(
            game, [cases[case][0].take(np.array([cases[case][1]])) for case in chosen], effort
        )
        excess = (
            heights.max(axis=0)
            - peaks(UnitRows.single(words, found[0].ceiling, game.system.decision), points)[0]
        )
    waiting = np.ones(len(cases), dtype=bool)
    waiting[chosen] = False
    masks = np.split(waiting, np.cumsum([len(loss.rows) for loss in game.losses])[:-1])
    for loss, mask in zip(game.losses, masks, strict=True):
        if mask.any():
            found += _check_rows(game, loss.take(mask), words, found[0].ceiling, effort)
    plain = constant_certificate(game.losses, len(words), each=True)
    return found if above_each(found) @ uniform_moments(padded(words)) <= plain.ceiling[0] else [plain]


def _samples(decision: tuple[int, ...]) -> Floats:
    """Seeded points of the unit box, with many on its faces and corners."""
    shape = (_SAMPLES, max(decision, default=-1) + 1)
    return np.clip(np.random.default_rng(0).uniform(-1.5, 1.5, shape), -1.0, 1.0)


def _case(game: ScaledGame, loss: Loss) -> MomentSystem:
    """One row with the conditions near it."""
    reached = np.zeros(game.system.size, dtype=bool)
    reached[loss.rows.variables] = True
    near = grow(game.system.conditions, reached, max(game.system.decision, default=-1) + 1, _NEARBY)
    return game.part([loss], restrict(game.system, near).conditions)


def _shared_ceilings(game: ScaledGame, losses: list[Loss], effort: Effort) -> list[Certificate]:
    plans = [
        RelaxationPlan.of(_case(game, loss), game.order).within(effort.seconds / len(losses))
        for loss in losses
    ]
    plans[0].size.shared_out(len(plans), len(up_to(game.system.decision, 2 * game.order))).check(
        effort.solver
    )
    relaxations = [build(plan, effort.solver) for plan in plans]
    problems = [relaxation.sdp for relaxation in relaxations]
    duals, zero = unmix(problems, effort.solve(mix(problems)).dual), np.zeros(len(problems[0].fixed))
    return [certify([loss], r, dual, zero) for loss, r, dual in zip(losses, relaxations, duals, strict=True)]


def _check_rows(
    game: ScaledGame, loss: Loss, words: Words, ceiling: Floats, effort: Effort
) -> list[Certificate]:
    """By how much each row may exceed the ceiling: from the coefficients alone, or else by a relaxation."""
    rows, column = loss.rows, {word: index for index, word in enumerate(words)}
    places = np.array([column.get(word, -1) for word in words_of(rows.exponents, rows.variables[0])])
    difference = Interval.of(rows.coefficients) - np.where(places >= 0, ceiling[places], 0.0)
    others = Interval.of(np.abs(np.delete(ceiling, places[places >= 0]))).sum()
    excess = (difference[:, 0] + abs(difference[:, 1:]).sum(axis=1) + others + rows.error).hi
    found, top = [], UnitRows.single(words, ceiling, game.system.decision)
    for row in np.flatnonzero(excess > 0):
        if effort.stopped:
            break
        single = loss.take(np.array([row]))
        system = _case(game, single)
        system = replace(system, cost=[*system.cost, top], decision=())
        relaxation, result = solve_active(system, game.order, replace(effort, seconds=0.2), np.zeros((0, 0)))
        proved = certify([single], relaxation, result.dual, ceiling)
        if proved.ceiling[0] - ceiling[0] + proved.slack < excess[row]:
            found.append(proved)
            excess[row] = -np.inf
    left = excess > -np.inf
    return [*found, Certificate([loss.take(left)], ceiling, float(excess.max()))] if left.any() else found
