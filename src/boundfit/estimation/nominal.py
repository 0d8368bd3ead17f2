"""The feasible model that simulates the record best. The search is local; the point is checked."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.objective import Minorants
from boundfit.errors import InputError
from boundfit.estimation.feasible_set import FeasibleSet
from boundfit.estimation.formulate.tape.choice import shooting_of
from boundfit.estimation.reduced_centre import farthest
from boundfit.estimation.results.advice import advice
from boundfit.estimation.results.answers import LeastSquares, Nominal, Value, named, named_direction
from boundfit.estimation.simulation_fit import SimulationFit
from boundfit.estimation.validation import contains
from boundfit.minmax.solve import solve_centre
from boundfit.program.program import Program
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control, OutOfTimeError, briefly
from boundfit.search.local.descent import Candidate
from boundfit.search.outcomes import Optimum, Status
from boundfit.search.ranges import Ends

_ROUNDS = 12  # Gauss-Newton steps within the set: more gain little
_PRECISION = 1e-5  # of the sum of squares
_SECONDS = 30.0  # for the distance to the farthest model, if no time limit is given
_WEIGHTED = (
    "The fit and the weighted RMS error divide each output's errors by its mean error bound, or by its "
    "standard deviation if it has no finite bound."
)


def nominal(feasible: FeasibleSet, control: Control) -> Nominal:
    start, statement = time.perf_counter(), feasible.statement
    names, fit = list(statement.parameters), SimulationFit(shooting_of(statement), control.should_stop)
    if not len(fit.observations[0]):
        raise InputError("the model gives no signal that was recorded, so there is no simulation error")
    control.report("fitting the simulation")
    minima = fit.minima()
    free, best = minima[0] if minima else None, None
    distance = Optimum(Status.LIMIT, 0.0, math.inf, None)
    with np.errstate(all="ignore"), suppress(OutOfTimeError):
        if (reduced := feasible.reduced(control, minima=minima)) is not None and reduced.empty:
            distance = Optimum(Status.EMPTY, math.inf, math.inf, None)
        elif reduced is not None and reduced.points:
            effort = _SECONDS if control.deadline == math.inf else math.inf
            free = _best_minimum(fit, reduced.points[0], free)
            best = _best_by_shooting(fit, free, reduced.points)
            distance = farthest(reduced, best[: len(names)], 2, control, effort)
        elif reduced is None:
            ends = feasible.ends(control)
            distance = Optimum(Status.EMPTY, math.inf, math.inf, None)
            if (failure := ends.first_point(control, minima)) is None:
                free = _best_minimum(fit, fit.started(ends.points[0].point[: len(names)]), free)
                best = _best_in_program(fit, ends, free, control)
                seconds = min(control.remaining, _SECONDS if control.deadline == math.inf else math.inf)
                capped = replace(control, deadline=time.monotonic() + seconds)
                distance = solve_centre(
                    Program(tuple(names), Interval.of(best[: len(names)]).copy()), ends, 2, capped
                )
            elif failure is not Status.EMPTY:
                distance = Optimum(failure, 0.0, math.inf, None, rounding=ends.rounding)
    plain, notes = None, [_WEIGHTED] * (len(fit.shooting.measured) > 1)
    if free is not None:
        inside = distance.status is not Status.EMPTY and fit.is_same(free, best)
        known = inside or (
            distance.status is not Status.EMPTY and contains(statement, named(names, free), briefly(control))
        )
        free = best if inside and best is not None else free
        plain = LeastSquares(named(names, free), fit.rms_error(free), known, fit.rms_errors(free))
    return Nominal(
        status=distance.status,
        estimate=None if best is None else named(names, best),
        value=Value(float(distance.lower), float(distance.upper), float(distance.floor)),
        rms_error=math.nan if best is None else fit.rms_error(best),
        rms_errors={} if best is None else fit.rms_errors(best),
        least_squares=plain,
        direction=named_direction(names, distance.direction),
        criterion="nominal",
        norm=2,
        notes=(*statement.notes, *notes, *advice(distance.status, control, rounding=distance.rounding)),
        seconds=time.perf_counter() - start,
    )


def _best_minimum(fit: SimulationFit, feasible: Floats, known: Floats | None) -> Floats:
    """The better of a known least-squares fit and the one that starts from a feasible point."""
    return min([fit.refined(feasible, fit.box)[0], *([] if known is None else [known])], key=fit.rms_error)


def _best_by_shooting(fit: SimulationFit, free: Floats, feasible: list[Floats]) -> Floats:
    """The least-squares fit `free` if it is feasible, and else the best that descents within the set find."""
    search, (outputs, targets, weights) = fit.search, fit.observations

    def objective(values: Floats, slopes: Floats) -> tuple[float, Floats]:
        errors = weights * (targets - values[outputs])
        return -float(errors @ errors), 2 * (weights * errors) @ slopes[outputs]

    if search.check(free) is not None:
        return free
    found = feasible[:1] if search.should_stop() else list(feasible)
    for start in takewhile(lambda _: not search.should_stop(), [free, *feasible]):
        precision = _PRECISION * -objective(*search.tangent(start))[0]
        best = search.maximise(objective, start, search.tape.box.rad, precision)
        found += [] if best is None else [best[0]]
    return min(found, key=fit.rms_error)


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
            if fit.rms_error(best) > (1 - 10 * _PRECISION) * error:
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
