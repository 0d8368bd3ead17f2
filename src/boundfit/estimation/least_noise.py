"""The least factor on all error bounds at which some model fits."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.errors import InputError
from boundfit.estimation.feasible_set import FeasibleSet
from boundfit.estimation.formulate.program.centring import Data
from boundfit.estimation.formulate.program.programs import Formulation, formulate
from boundfit.estimation.formulate.program.substitution import by_unknowns
from boundfit.estimation.formulate.program.translation import FACTOR, error_name
from boundfit.estimation.formulate.tape.choice import possible_shooting, shooting_of
from boundfit.estimation.formulate.tape.model import TapeModel
from boundfit.estimation.simulation_fit import SimulationFit, suits_shooting
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.expr.syntax import names_in
from boundfit.minmax.minimize import minimize
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Program
from boundfit.search.control import Control
from boundfit.search.feasible import descend
from boundfit.search.local.tape_points import PointSearch, output_objective
from boundfit.search.maxima import Maxima
from boundfit.search.outcomes import Optimum, Status, Witness
from boundfit.search.root import Root

_RESOLVED = 2e-8  # a bound below this share of a row's terms is too small for a point to be checked against
_STORED = 2e-15  # ... and one below this share of the data is their own rounding
_ROUNDED = 1e3  # within this multiple of the factor that rounding explains, the centred program does better
_STARTS = 3  # simulation fits from which the factor is lowered: more find its least more often
_EFFORT = 40.0  # of the search by shooting, after which the program's own search takes over
_RETRIES, _GROWTH = 8, 10.0  # larger factors to try where rounding leaves no point at the least


def factor_objective(statement: Statement, program: Program) -> tuple[PolynomialBatch, ...]:
    factor = len(statement.parameters)
    if not any((constraint.batch.variables[0] == factor).any() for constraint in program.constraints):
        raise InputError(
            "there is no error bound to scale. Give one under [noise] or as equation_error: "
            "with a bound of 1, the factor is the least bound that fits"
        )
    return (PolynomialBatch.build(Polynomial.variable(FACTOR), {Symbol(FACTOR): factor}),)


def attained_factor(fit: SimulationFit, starts: Sequence[Floats], control: Control) -> Floats | None:
    """The best point that local search finds on the scaled tape. Its last coordinate is the factor."""
    if control.overdue:
        return None
    tape = fit.shooting.simulated(factor=math.inf).transcription.tape()
    search, rows, found = PointSearch(tape, control.should_stop), tape.rows, list[Floats]()
    floor = 0.5 * _simulated_floor(fit.shooting)
    with np.errstate(all="ignore"):
        for start in starts[:_STARTS] if (scaled := rows.slopes > 0).any() else ():
            values = search.tangent(np.append(start, 1.0))[0][rows.outputs]
            factor = 1.001 * np.max(((rows.signs * values - rows.limits) / rows.slopes)[scaled])
            point, objective = np.append(start, max(factor, floor)), output_objective(rows.factor, -1.0)
            found += [point] * (search.check(point) is not None)
            if control.expired:
                break
            if best := search.maximise(objective, point, tape.box.rad, 0.03 * control.gap * factor):
                found.append(best[0])
    return min(found, key=lambda point: point[-1], default=None)


def _simulated_floor(shooting: TapeModel) -> float:
    """A smaller factor counts as 0, since the error bounds are then lost in the simulation's own error."""
    floors = [
        2 * _RESOLVED * recorded.mag.max() / size
        for recorded, noise in shooting.noise_ranges().values()
        if 0 < (size := float(noise.mag.max())) < math.inf
    ]
    return float(min((each for each in floors if each > 0), default=1e-100))


def local_factor(fit: SimulationFit, starts: Sequence[Floats], control: Control) -> float:
    """A factor that is attained, by local search alone. It is infinite if none was found."""
    statement, point = fit.shooting.statement, attained_factor(fit, starts, control)
    if point is None and not control.expired:
        point = attained_factor(fit, fit.minima(), control)
    if point is not None and not fit.shooting.inexact:
        return float(point[-1])
    if control.expired:
        return math.inf
    program, size = formulate(statement, control, scaled=True).program, len(statement.parameters)
    start = program.box.mid[: size + 1] if point is None else np.append(point[:size], point[-1])
    found = descend(program, factor_objective(statement, program), control, start=start)
    return math.inf if found is None else max(float(found.point[size]), 0.0)


def least_noise(statement: Statement, control: Control) -> Optimum:
    """Bounds on the factor. The incumbent's point starts with the parameters."""
    if statement.time is not None:
        return _of_flow(statement, control)
    feasible, size = formulate(statement, control, scaled=True), len(statement.parameters)
    shooting, point = _simulated_start(statement, feasible, control)
    if (
        shooting is None
        or point is None
        or shooting.inexact
        or point[-1] < _ROUNDED * _floor(statement, feasible)
    ):
        return least_factor(statement, feasible, control, start=(shooting, point))
    found, box = Optimum(Status.LIMIT, 0.0, float(point[-1]), Witness(point)), feasible.program.box.copy()
    if control.expired:
        return found
    box.hi[size] = found.upper
    root = Root.of(PresolvedProgram(replace(feasible.program, box=box)))
    control.report("contracting the box")
    if ((shooting.smooth and box[:size].finite.all()) or root.enclose(control)) and root.box[
        :size
    ].finite.all():
        found = _by_shooting(shooting, root.box[:size], point, control, _EFFORT)
    if found.status is Status.SOLVED or control.expired:
        return found
    box.lo[size], box.hi[size] = found.lower, (1 - 0.9 * control.gap) * found.upper
    rest = minimize(
        replace(feasible.program, box=box), factor_objective(statement, feasible.program), control
    )
    best = rest if rest.upper < found.upper else found
    return replace(best, lower=max(found.lower, min(rest.lower, float(box.hi[size])))).judged(control.gap)


def _by_shooting(
    shooting: TapeModel, box: Interval, point: Floats, control: Control, effort: float
) -> Optimum:
    """From a checked point of the scaled tape. The box holds the parameters of every better one."""
    if control.expired:
        return Optimum(Status.LIMIT, 0.0, float(point[-1]), Witness(point))
    tape = shooting.simulated(box.hull(Interval.of(point[: len(box)])), float(point[-1])).transcription.tape()
    lower = 0.0
    if tape.box.finite.all():
        maxima = Maxima(
            tape, tape.coordinates[-1:], -np.ones(1), lambda inner: 0.9 * control.gap * -inner, control
        )
        maxima.assume(point)
        maxima.run(effort)
        point, lower = (
            min(point, maxima.points[0], key=lambda each: each[-1]),
            max(-float(maxima.outer[0]), 0.0),
        )
    return Optimum(Status.LIMIT, lower, float(point[-1]), Witness(point)).judged(control.gap)


def _of_flow(statement: Statement, control: Control) -> Optimum:
    fit = SimulationFit(flow := shooting_of(statement), control.should_stop)
    point = attained_factor(fit, fit.minima(), control)
    if (
        point is None
        and not control.expired
        and (reduced := FeasibleSet(statement).reduced(control)) is not None
    ):
        point = attained_factor(fit, reduced.points, control)  # from a search of the whole prior
    if point is None:
        return Optimum(Status.LIMIT, 0.0, math.inf, None)
    if point[-1] <= (floor := _simulated_floor(flow)):
        return Optimum(Status.SOLVED, 0.0, float(point[-1]), Witness(point), floor=floor)
    effort = _EFFORT if control.deadline == math.inf else math.inf
    return _by_shooting(flow, fit.search.tape.box[: len(statement.parameters)], point, control, effort)


def _simulated_start(
    statement: Statement, feasible: Formulation, control: Control
) -> tuple[TapeModel | None, Floats | None]:
    factor_objective(statement, feasible.program)  # refuses a problem without a bound
    if control.expired or (shooting := possible_shooting(statement)) is None or not suits_shooting(shooting):
        return None, None
    control.report("fitting the simulation")
    fit = SimulationFit(shooting, control.should_stop)
    return shooting, attained_factor(fit, fit.minima(), control)


def least_factor(
    statement: Statement,
    feasible: Formulation,
    control: Control,
    start: tuple[TapeModel | None, Floats | None] | None = None,
) -> Optimum:
    """Bounds on the factor of a scaled set. One that the data's own rounding could explain counts as 0."""
    point = (start or _simulated_start(statement, feasible, control))[1]
    guess = None if point is None else np.append(point[: len(statement.parameters)], point[-1])
    program, index, floor = feasible.program, len(statement.parameters), _floor(statement, feasible)
    objective = factor_objective(statement, program)

    def from_factor(least: float) -> Optimum:
        box = program.box.copy()
        box.lo[index] = least
        return minimize(
            replace(program, box=box), objective, control, floor=0.0 if least else floor, guess=guess
        )

    # If larger factors only add points, then no factor fits that is below one proved not to.
    least = floor if _nested(statement, feasible) else 0.0
    found = from_factor(least)
    lower, least = found.lower if found.lower > least else 0.0, max(found.lower, floor)
    for _ in range(_RETRIES):
        if found.incumbent is not None or not found.rounding or control.expired:
            break
        least *= _GROWTH
        found = replace(from_factor(least), status=Status.LIMIT, rounding=True)
    upper = max(found.upper, 0.0)
    closed = upper - lower <= control.gap * upper < math.inf or upper <= 2 * floor
    status = Status.SOLVED if closed else Status.EMPTY if found.status is Status.EMPTY else Status.LIMIT
    return replace(
        found, status=status, lower=lower, upper=upper, floor=2 * floor if upper <= 2 * floor else 0.0
    )


def _nested(statement: Statement, feasible: Formulation) -> bool:
    """Whether every bound allows an error of 0, and no constraint speaks of the noise."""
    scope, parts = feasible.scope, (part for item in statement.constraints for part in item.parts)
    units = (scope.signals[name] for name in _units(statement, feasible))
    return not any(name.noise for name in names_in(*parts)) and all(u.box.contains(0.0).all() for u in units)


def _units(statement: Statement, feasible: Formulation) -> list[str]:
    """The signals that the factor multiplies."""
    names = [*(f"{name}:unit" for name in statement.noise), *map(error_name, range(len(feasible.equations)))]
    return [name for name in names if name in feasible.scope.signals]


def _floor(statement: Statement, feasible: Formulation) -> float:
    """The factor at which the widest bound is down to rounding. It does not depend on the units."""
    scope = feasible.scope
    data, floors = Data(scope, scope.enclosures(), scope.lifting.known), []
    with np.errstate(all="ignore"):
        sizes = list(_constant_terms(feasible, data))
        left = max((min(now / stated, 1.0) for stated, now in sizes if stated), default=1.0)
        for name in _units(statement, feasible):
            column = statement.record.columns.get(name.removesuffix(":unit"))
            size = np.nanmax(np.abs(column)) if column is not None else sizes[_equation(name, feasible)][0]
            floors.append((_RESOLVED * left + _STORED) * size / np.max(scope.signals[name].box.mag))
    return float(min((each for each in floors if 0 < each < math.inf), default=1e-280))


def _equation(name: str, feasible: Formulation) -> int:
    return [*map(error_name, range(len(feasible.equations)))].index(name)


def _constant_terms(feasible: Formulation, data: Data) -> Iterator[tuple[float, float]]:
    """For each equation, the size of its data alone: as stated, and in the program's variables."""
    for equation in feasible.equations:
        batch, stated = feasible.assembly.batches[equation], by_unknowns(equation.polynomial, data.known)
        now = batch.coefficients[:, ~batch.exponents.any(axis=1)].mag.max(initial=0.0)
        yield float(np.abs(data.values(stated.get((), Polynomial({})), equation.times)).max()), float(now)
