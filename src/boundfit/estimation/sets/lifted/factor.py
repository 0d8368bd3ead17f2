"""The least factor on the error bounds, on the lifted program: the variable after the parameters."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.errors import InputError
from boundfit.estimation.formulate.program.centring import Data
from boundfit.estimation.formulate.program.programs import Formulation
from boundfit.estimation.formulate.program.substitution import by_unknowns
from boundfit.estimation.formulate.program.translation import FACTOR, error_name
from boundfit.estimation.sets.covering import coarse, factor_by_cover
from boundfit.estimation.sets.enclosure import MARGIN
from boundfit.estimation.sets.lifted.engine import Lifted
from boundfit.estimation.sets.objectives import RESOLVED, Factor, FactorBox, Found, LeastFactor, LocalFactor
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.expr.syntax import names_in
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Program
from boundfit.search.control import Control
from boundfit.search.feasible import descend
from boundfit.search.outcomes import Optimum, Status, Witness
from boundfit.search.root import Root

_STORED = 2e-15  # an error bound below this share of the data is their own rounding
_ROUNDED = 1e3  # within this multiple of the factor that rounding explains, the centred program does better
_RETRIES, _GROWTH = 8, 10.0  # if rounding leaves no point: how often the factor is raised, and by how much


def factor_box(engine: Lifted, goal: FactorBox, known: Found[Interval], control: Control) -> Found[Interval]:
    feasible, scaled = engine.feasible, engine.formulation(control, scaled=True)
    size, box = len(feasible.names), scaled.program.box.copy()
    if goal.factor < _ROUNDED * _floor(feasible.statement, scaled):
        return known
    box.hi[size] = goal.factor
    root = Root.of(PresolvedProgram(replace(scaled.program, box=box)))
    control.report("contracting the box")
    holds = (feasible.traits.smooth and box[:size].finite.all()) or root.enclose(control)
    return Found(Status.SOLVED, root.box[:size]) if holds and root.box[:size].finite.all() else known


def local_factor(engine: Lifted, _: LocalFactor, known: Factor, control: Control) -> Factor:
    feasible, scaled = engine.feasible, engine.formulation(control, scaled=True)
    program, size = scaled.program, len(feasible.names)
    start = (
        known.guess
        if known.guess is not None
        else feasible.guesses[0]
        if feasible.guesses
        else program.box.mid
    )
    found = descend(program, _objective(feasible.statement, program), control, start=start[: size + 1])
    return known if found is None else Factor(Status.LIMIT, 0.0, max(float(found.point[size]), 0.0), found)


def by_cover(engine: Lifted, _: LeastFactor, known: Factor, control: Control) -> Factor | None:
    """The program only finds the points, and the simplices prove."""
    if not (feasible := engine.feasible).traits.linear_with_disturbances:
        return None
    scaled = engine.formulation(control, scaled=True)
    statement, size = feasible.statement, len(feasible.names)
    if (first := local_factor(engine, LocalFactor(), known, control)).incumbent is None or control.expired:
        return None
    if (box := feasible.ask(FactorBox(first.upper), control).value) is None:
        return None
    objective, point = _objective(statement, scaled.program), first.incumbent.point[: size + 1]

    def lower_from(_: int, __: float, start: Floats, ___: Sequence[int]) -> Iterator[tuple[Floats, Witness]]:
        if (found := descend(scaled.program, objective, control, start=start)) is not None:
            yield found.point[: size + 1], found

    lower, best = factor_by_cover(
        feasible.traits.simulation(), box, (point, first.incumbent), lower_from, coarse(control)
    )
    found = Optimum(Status.LIMIT, lower, float(best.point[size]), best)
    return _with_errors(found, statement, scaled).judged(control.gap)


def least_factor(engine: Lifted, _: LeastFactor, known: Factor, control: Control) -> Factor:
    """If another engine has attained a factor, only the factors below it are searched."""
    from boundfit.minmax.minimize import minimize

    statement, scaled = engine.feasible.statement, engine.formulation(control, scaled=True)
    program, size = scaled.program, len(statement.parameters)
    if not _ROUNDED * _floor(statement, scaled) <= known.upper < math.inf:
        found = _from_zero(statement, scaled, known.guess, control)
        return (
            known
            if found.status is Status.LIMIT and known.upper < found.upper
            else _with_errors(found, statement, scaled)
        )
    box = program.box.copy()
    box.lo[size], box.hi[size] = known.lower, (1 - MARGIN * control.gap) * known.upper
    rest = minimize(replace(program, box=box), _objective(statement, program), control)
    best = _with_errors(rest, statement, scaled) if rest.upper < known.upper else known
    return replace(best, lower=max(known.lower, min(rest.lower, float(box.hi[size])))).judged(control.gap)


def _with_errors(found: Optimum, statement: Statement, scaled: Formulation) -> Factor:
    best = found.incumbent
    return Factor(**vars(found), errors=dict if best is None else partial(_errors, statement, scaled, best))


def _errors(statement: Statement, scaled: Formulation, best: Witness) -> dict[str, Floats]:
    box, found = scaled.program.box, {}
    for name in _units(statement, scaled):
        variables = scaled.assembly.local.get(name, np.full(len(statement.record), -1))
        own = np.abs(best.point[variables] - box.mid[variables]) / box.rad[variables]
        found[name.removesuffix(":unit")] = np.where(variables >= 0, np.nan_to_num(own), 0.0)
    return found


def _objective(statement: Statement, program: Program) -> tuple[PolynomialBatch, ...]:
    factor = len(statement.parameters)
    if not any((constraint.batch.variables[0] == factor).any() for constraint in program.constraints):
        raise InputError(
            "there is no error bound to scale. Give one under [noise] or as equation_error: "
            "with a bound of 1, the factor is the least bound that fits"
        )
    return (PolynomialBatch.build(Polynomial.variable(FACTOR), {Symbol(FACTOR): factor}),)


def _from_zero(statement: Statement, scaled: Formulation, guess: Floats | None, control: Control) -> Optimum:
    """Bounds on the factor, over all its values. One that the data's rounding could explain counts as 0."""
    from boundfit.minmax.minimize import minimize

    program, index, floor = scaled.program, len(statement.parameters), _floor(statement, scaled)
    objective = _objective(statement, program)

    def from_factor(least: float) -> Optimum:
        box = program.box.copy()
        box.lo[index] = least
        return minimize(
            replace(program, box=box), objective, control, floor=0.0 if least else floor, guess=guess
        )

    # If larger factors only add points, then no factor fits that is below one proved not to.
    least = floor if _nested(statement, scaled) else 0.0
    found = from_factor(least)
    lower, least = found.lower if found.lower > least else 0.0, max(found.lower, floor)
    for _ in range(_RETRIES):
        if found.incumbent is not None or not found.rounding or control.expired:
            break
        least *= _GROWTH
        found = replace(from_factor(least), status=Status.LIMIT, rounding=True)
    upper = max(found.upper, 0.0)
    stored = 2 * _floor(statement, scaled, resolved=0.0)
    if upper <= 2 * floor and (refuted := _refuted(program, index, stored, upper, control)):
        lower, floor, found = max(lower, refuted), 0.0, replace(found, rounding=True)  # it is not 0
    closed = upper - lower <= control.gap * upper < math.inf or upper <= 2 * floor
    status = Status.SOLVED if closed else Status.EMPTY if found.status is Status.EMPTY else Status.LIMIT
    return replace(
        found, status=status, lower=lower, upper=upper, floor=2 * floor if upper <= 2 * floor else 0.0
    )


def _refuted(program: Program, index: int, least: float, most: float, control: Control) -> float:
    """A factor from `least` to `most` up to which it is proved that no model fits, or else 0.

    A proof reaches far smaller factors than those at which a point can be checked.
    """
    proved, factor = 0.0, least
    while factor < most and not control.expired:
        box = program.box.copy()
        box.hi[index] = factor
        if Root.of(PresolvedProgram(replace(program, box=box))).enclose(control):
            break
        proved, factor = factor, _GROWTH * factor
    return proved


def _nested(statement: Statement, scaled: Formulation) -> bool:
    """Whether every bound allows an error of 0, and no constraint speaks of the noise."""
    scope, parts = scaled.scope, (part for item in statement.constraints for part in item.parts)
    units = (scope.signals[name] for name in _units(statement, scaled))
    return not any(name.noise for name in names_in(*parts)) and all(u.box.contains(0.0).all() for u in units)


def _units(statement: Statement, scaled: Formulation) -> list[str]:
    """The signals that the factor multiplies."""
    names = [*(f"{name}:unit" for name in statement.noise), *map(error_name, range(len(scaled.equations)))]
    return [name for name in names if name in scaled.scope.signals]


def _floor(statement: Statement, scaled: Formulation, resolved: float = RESOLVED) -> float:
    """The factor at which the widest bound is down to rounding. It does not depend on the units."""
    scope = scaled.scope
    data, floors = Data(scope, scope.enclosures(), scope.lifting.known), []
    with np.errstate(all="ignore"):
        sizes = list(_constant_terms(scaled, data))
        left = max((min(now / stated, 1.0) for stated, now in sizes if stated), default=1.0)
        for name in _units(statement, scaled):
            column = statement.record.columns.get(name.removesuffix(":unit"))
            size = np.nanmax(np.abs(column)) if column is not None else sizes[_equation(name, scaled)][0]
            floors.append((resolved * left + _STORED) * size / np.max(scope.signals[name].box.mag))
    return float(min((each for each in floors if 0 < each < math.inf), default=1e-280))


def _equation(name: str, scaled: Formulation) -> int:
    return [*map(error_name, range(len(scaled.equations)))].index(name)


def _constant_terms(scaled: Formulation, data: Data) -> Iterator[tuple[float, float]]:
    """For each equation, the size of its data alone: as stated, and in the program's variables."""
    for equation in scaled.equations:
        batch, stated = scaled.assembly.batches[equation], by_unknowns(equation.polynomial, data.known)
        now = batch.coefficients[:, ~batch.exponents.any(axis=1)].mag.max(initial=0.0)
        yield float(np.abs(data.values(stated.get((), Polynomial({})), equation.times)).max()), float(now)
