"""Feasible points on the lifted program: any one, the best fit, the farthest, and the Chebyshev centre."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.objective import Minorants
from boundfit.estimation.formulate.program.programs import allowed_estimates
from boundfit.estimation.sets.fit import SimulationFit
from boundfit.estimation.sets.lifted.engine import Lifted
from boundfit.estimation.sets.objectives import AnyPoint, BestFit, Centre, Distance, Fits, Found
from boundfit.program.program import Constraint, Guesses, Program
from boundfit.program.reshape import with_box
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control, capped
from boundfit.search.feasible import find_point
from boundfit.search.local.descent import Candidate
from boundfit.search.outcomes import Optimum, Status, Witness
from boundfit.search.ranges import Ends, ranges

_ROUNDS = 12  # Gauss-Newton steps within the set: more gain little
_PRECISION = 1e-4  # the steps end when one gains less than this share of the RMS error
_DISTANCE_SECONDS = 30.0  # the longest search for the distance from one given point


def centre(engine: Lifted, goal: Centre, known: Optimum, control: Control) -> Optimum:
    from boundfit.minmax.solve import solve_centre

    ends, statement = engine.ends(control), engine.feasible.statement
    outer = allowed_estimates(
        statement, control, within=goal.within, subject_to=goal.restrictions, centred=True
    )
    return solve_centre(outer, ends, goal.p, control)


def distance(engine: Lifted, goal: Distance, known: Optimum, control: Control) -> Optimum:
    from boundfit.minmax.solve import solve_centre

    point = Program(tuple(engine.feasible.names), Interval.of(goal.point).copy())
    found = solve_centre(point, engine.ends(control), 2, capped(control, _DISTANCE_SECONDS))
    return replace(found, upper=min(found.upper, known.upper)) if found.status is Status.LIMIT else found


def any_point(
    engine: Lifted, goal: AnyPoint, known: Found[Sequence[Witness]], control: Control
) -> Found[Sequence[Witness]]:
    feasible, program = engine.feasible, replace(engine.formulation(control).program, guesses=Guesses())
    size, start = len(feasible.names), feasible.guesses[0] if feasible.guesses else None
    if goal.inlier is not None:
        program = _with_inlier(with_box(program, program.box[:size].intersect(feasible.box)), goal.inlier)
    elif point := find_point(program, control, start=start, fixed=size * bool(feasible.box.is_point.all())):
        return Found(Status.SOLVED, [point])
    if goal.locally or control.overdue:
        return known
    tight = goal.inlier is not None and feasible.ranges.gap <= control.gap
    found = ranges(program, replace(control, gap=0.5, progress=None), [0], tight=tight)
    if points := [each for each in (*found.lowest, *found.highest) if each is not None]:
        return Found(Status.SOLVED, points)
    return Found(Status.EMPTY) if found.status is Status.EMPTY else known


def _with_inlier(program: Program, group: int) -> Program:
    """The program in which `group` is no outlier."""
    if (outliers := program.outliers) is None:
        return program
    return replace(
        program,
        constraints=tuple(part for constraint in program.constraints for part in _split(constraint, group)),
        outliers=replace(outliers, groups=np.where(outliers.groups == group, -1, outliers.groups)),
    )


def _split(constraint: Constraint, group: int) -> Iterator[Constraint]:
    if constraint.groups is None:
        yield constraint
        return
    others, own = np.flatnonzero(constraint.groups != group), np.flatnonzero(constraint.groups == group)
    for rows, groups in ((others, constraint.groups[others]), (own, None)):
        if len(rows):
            yield replace(
                constraint, batch=constraint.batch.take(rows), range=constraint.range[rows], groups=groups
            )


def best_fit(engine: Lifted, goal: BestFit, known: Fits, control: Control) -> Fits:
    ends, fit = engine.ends(control), engine.feasible.fit(control)
    if (failure := ends.first_point(control, goal.minima)) is not None:
        return Fits(failure, known.free, rounding=ends.rounding)
    free = fit.better(fit.started(ends.points[0].point[: len(ends.variables)]), known.free)
    return Fits(Status.SOLVED, free, _best_in_program(fit, ends, free, control))


def _best_in_program(fit: SimulationFit, ends: Ends, free: Floats | None, control: Control) -> Floats:
    """Gauss and Newton's method, each step a search for the feasible point nearest to the free step."""
    root, size = ends.root, len(ends.variables)
    here = min(ends.points, key=lambda each: fit.rms_error(fit.started(each.point[:size])))
    best, share = fit.started(here.point[:size]), 1.0
    for _ in range(_ROUNDS):
        error, local = (
            fit.rms_error(best),
            fit.local_model(best if free is None or fit.rms_error(best) < math.inf else free),
        )
        if local is None or control.expired:
            break
        metric, goal, residual = local
        goal = best[:size] + share * (goal - best[:size])

        def tangent_plane(values: Floats, metric: Floats = metric, goal: Floats = goal) -> Interval:
            move = metric @ (values[:-1] - goal)
            slope = move @ metric / (np.linalg.norm(move) or 1.0)
            return Interval.of(np.append(slope, -slope @ goal))

        objective = Minorants(root.presolved.width, np.append(np.arange(size), -1), tangent_plane)
        search = Search(root.presolved, root.node, objective, root.active, absolute=3e-3 * residual)
        search.offer(here)
        search.descend(root.start(goal), None, control)
        search.descend(here.point, None, control)
        search.advance(1 if len(root.presolved.locals) else 20, control)
        there: Candidate = search.incumbent or here
        trial = fit.started(there.point[:size])
        if fit.rms_error(trial) < error:
            here, best, share = there, trial, min(2 * share, 1.0)
            if fit.rms_error(best) > (1 - _PRECISION) * error:
                break
        elif there is here or (share := 0.25 * share) < 0.01:
            break
    if (
        free is not None
        and not control.expired
        and (found := root.find(control, free[:size], attempts=1)) is not None
    ):
        best = min(best, fit.started(found.point[:size]), key=fit.rms_error)
    return best
