"""The first stage: the value polynomial, with its independent parts solved side by side."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from boundfit.arith.arrays import Floats
from boundfit.minmax.two_stage.certificate import Certificate
from boundfit.minmax.two_stage.losses import batches, scale_game
from boundfit.minmax.two_stage.upper_bound import max_ceilings, sum_ceiling
from boundfit.minmax.two_stage.value import ValueProof
from boundfit.moment.active import Effort
from boundfit.program.program import MinMax
from boundfit.search.control import Control
from boundfit.search.workers import Workers

_SECONDS = 30.0  # what the first stage may take before its bases are thinned
_PART_TOLERANCE = 1e-4  # the errors of many parts add up to the same share of their sum


def effort_of(control: Control, seconds: float) -> Effort:
    return Effort(control.sdp_solver, control.jobs, lambda: control.expired, seconds)


def first_stage(problem: MinMax, order: int, moves: Floats, control: Control) -> ValueProof:
    """The polynomial of degree 2 * `order`. `moves` are extreme points of the inner set."""
    stage = f"first stage, order {order}"
    control.report(stage)
    game, effort = scale_game(problem, order), effort_of(control, _SECONDS)
    if problem.norm == math.inf and game.losses:
        return ValueProof(problem, game, max_ceilings(game, effort))
    parts, probes = batches(game), game.scaling.scaled(moves)
    tasks = [partial(sum_ceiling, losses, game.part(losses, found), order, probes) for losses, found in parts]
    if len(tasks) <= 1:
        return ValueProof(problem, game, [task(effort) for task in tasks])
    with Workers(_SECONDS / len(tasks), control) as workers:
        return ValueProof(problem, game, workers.map(_solve_part, tasks, stage))


def _solve_part(seconds: float, task: partial[Certificate], control: Control) -> Certificate:
    return task(replace(effort_of(control, seconds), tolerance=_PART_TOLERANCE))
