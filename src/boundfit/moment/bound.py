"""A proved lower bound on a polynomial program, from one moment relaxation."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.moment.extraction import extract
from boundfit.moment.plan import MomentSize, MomentSystem, RelaxationPlan
from boundfit.moment.relaxation import Relaxation, build
from boundfit.moment.scaling import (
    Scaling,
    conditions,
    contradictory,
    private_variables,
    refuse_waivers,
    without_balls,
)
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Program
from boundfit.solvers.sdp.problem import SdpResult, SdpStatus, ShouldStop
from boundfit.solvers.sdp.proof import safe_bound
from boundfit.solvers.sdp.solve import solve_sdp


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
    order: int | None = None,
    solver: str = "clique",
    jobs: int = 1,
    should_stop: ShouldStop = None,
) -> MomentBound:
    """Bound the sum of all rows of `objective` from below. The box must be finite.

    The order is raised to the least that the degrees allow. `TooLargeError` comes before anything is built.
    """
    order = 1 if order is None else order
    scaled = scale_program(program, objective, order)
    if scaled is None:
        return MomentBound(math.inf, (), order)
    system, scaling = scaled
    relaxation = build(RelaxationPlan.of(system, order), solver)
    result = solve_sdp(relaxation.sdp, solver=solver, jobs=jobs, should_stop=should_stop)
    return read_bound(relaxation, result, scaling)


def moment_size(
    program: Program, objective: Sequence[PolynomialBatch], *, order: int | None = None
) -> MomentSize:
    """What `moment_bound` would cost. This takes a small share of that time, and builds nothing."""
    order = 1 if order is None else order
    scaled = scale_program(program, objective, order)
    return RelaxationPlan.of(scaled[0] if scaled else MomentSystem([], [], 0, 0), order).size


def scale_program(
    program: Program, objective: Sequence[PolynomialBatch], order: int
) -> tuple[MomentSystem, Scaling] | None:
    """The problem on the unit box, or None if it is plain on the way that no point is feasible."""
    if order < 1:
        raise InputError(f"the order must be at least 1, not {order}")
    refuse_waivers(program)
    program = without_balls(program)
    if (program.box.lo > program.box.hi).any():
        return None
    scaling = finite_scaling(program)
    cost = scaling.rows(objective)
    order = max(order, *((rows.degree + 1) // 2 for rows in cost), 1)
    found = conditions(program, scaling, private_variables(program, objective), order)
    return (
        None if contradictory(found) else (MomentSystem(cost, found, program.size, program.shared), scaling)
    )


def finite_scaling(program: Program) -> Scaling:
    """The scaling of the program's box, which must be finite."""
    endless = np.flatnonzero(~program.box.finite).tolist()
    if endless:
        names = ", ".join(program.names[v] for v in endless if v < program.shared) or "a signal"
        raise InputError(
            f"moment relaxations need a finite range for {names}: state one, or use --method auto"
        )
    return Scaling.of(program.box)


def read_bound(relaxation: Relaxation, result: SdpResult, scaling: Scaling) -> MomentBound:
    """What a solver's result proves, and the points that it suggests."""
    lower, order = safe_bound(relaxation.sdp, result.dual), relaxation.plan.joint
    if lower == math.inf:
        return MomentBound(lower, (), order)
    lower = float((Interval.of(lower) - relaxation.cost_error).lo)
    if result.status in (SdpStatus.FAILED, SdpStatus.INFEASIBLE) or np.abs(result.primal).max() > 1e3:
        return MomentBound(lower, (), order)
    points, flat = extract(relaxation, result.primal)
    converged = result.status != SdpStatus.STOPPED
    return MomentBound(lower, tuple(scaling.back(point) for point in points), order, flat and converged)
