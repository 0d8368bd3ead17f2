"""The first stage: the value polynomial, with its independent parts solved side by side."""

from __future__ import annotations

import math
import time
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import partial

from boundfit.algebra.arrays import Floats
from boundfit.algebra.program import MinMax
from boundfit.optimize.control import Control
from boundfit.relax.moment.active import Effort
from boundfit.relax.moment.ceilings import max_ceilings, sum_ceiling
from boundfit.relax.moment.certificate import Certificate
from boundfit.relax.moment.losses import batches, scale_game
from boundfit.relax.moment.value import ValueProof

_Task = partial[Certificate]

_SECONDS = 30.0  # what the first stage may take before its bases are thinned
_PART_TOLERANCE = 1e-4  # the errors of many parts add up to the same share of their sum


@dataclass(frozen=True)
class _Deadline:
    """A time limit that means the same in another process."""

    moment: float

    def __call__(self) -> bool:
        return time.time() >= self.moment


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
    effort = replace(effort, jobs=1, seconds=_SECONDS / len(tasks), tolerance=_PART_TOLERANCE)
    if control.executor is not None:
        remote = replace(effort, should_stop=_Deadline(time.time() + control.deadline - time.monotonic()))
        return ValueProof(problem, game, _gather(control.executor, tasks, remote, effort, control, stage))
    with ThreadPoolExecutor(control.jobs) as pool:
        return ValueProof(problem, game, _gather(pool, tasks, effort, effort, control, stage))


def _gather(
    executor: Executor, tasks: list[_Task], effort: Effort, local: Effort, control: Control, stage: str
) -> list[Certificate]:
    """The results in order. What the executor loses, or has not done when the run stops, is done here."""
    futures: list[Future[Certificate]] = []
    try:
        futures.extend(executor.submit(task, effort) for task in tasks)
        found = []
        for task, future in zip(tasks, futures, strict=True):
            found.append(_outcome(future, control) or task(local))
            control.report(stage, steps=len(found))
        return found
    finally:
        for future in futures:
            future.cancel()


def _outcome(future: Future[Certificate], control: Control) -> Certificate | None:
    while not future.done() and not control.expired:
        wait([future], timeout=0.1)
    try:
        return future.result() if future.done() and not future.cancelled() else None
    except BrokenExecutor:
        return None
