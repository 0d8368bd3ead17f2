"""The least factor on all error bounds at which some model fits."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from boundfit.errors import InputError
from boundfit.estimation.formulate.centring import Data
from boundfit.estimation.formulate.programs import Formulation
from boundfit.estimation.formulate.substitution import by_unknowns
from boundfit.estimation.formulate.translation import FACTOR, error_name
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.expr.syntax import names_in
from boundfit.minmax.minimize import minimize
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Program
from boundfit.search.control import Control
from boundfit.search.outcomes import Optimum, Status

_RESOLVED = 2e-8  # a bound below this share of a row's terms is too small for a point to be checked against
_STORED = 2e-15  # ... and one below this share of the data is their own rounding
_RETRIES, _GROWTH = 8, 10.0  # larger factors to try where rounding leaves no point at the least


def factor_objective(statement: Statement, program: Program) -> tuple[PolynomialBatch, ...]:
    factor = len(statement.parameters)
    if not any((constraint.batch.variables[0] == factor).any() for constraint in program.constraints):
        raise InputError(
            "there is no error bound to scale. Give one under [noise] or as equation_error: "
            "with a bound of 1, the factor is the least bound that fits"
        )
    return (PolynomialBatch.build(Polynomial.variable(FACTOR), {Symbol(FACTOR): factor}),)


def least_factor(statement: Statement, feasible: Formulation, control: Control) -> Optimum:
    """Bounds on the factor of a scaled set. One that the data's own rounding could explain counts as 0."""
    program, index, floor = feasible.program, len(statement.parameters), _floor(statement, feasible)
    objective = factor_objective(statement, program)

    def from_factor(least: float) -> Optimum:
        box = program.box.copy()
        box.lo[index] = least
        return minimize(replace(program, box=box), objective, control, floor=0.0 if least else floor)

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
