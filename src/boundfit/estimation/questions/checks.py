"""What an engineer checks a model by: its residuals against their bounds, and its step responses."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.errors import InputError
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.discrete import Discrete
from boundfit.estimation.formulate.tape.plan import Request
from boundfit.estimation.formulate.transfer import transfer
from boundfit.estimation.results.answers import Point
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.objectives import Parameters
from boundfit.estimation.spec.noise import Energy, Quantiser, is_zero
from boundfit.estimation.spec.parts import given_signals, part_giving
from boundfit.estimation.spec.record import ArrayTable
from boundfit.estimation.spec.statement import Statement
from boundfit.search.control import Control

# A step response lasts _TIME_CONSTANTS of the slowest pole, but from _SHORTEST to _LONGEST samples.
_SHORTEST, _LONGEST, _TIME_CONSTANTS = 20, 400, 5


def residuals(statement: Statement, point: Point, control: Control) -> dict[str, tuple[Floats, Interval]]:
    """Error sequences with which these parameters explain the record, each with its allowed range.

    An l2 bound sets no range for a single sample, so its range is infinite.
    """
    fixed = FeasibleSet(statement.within({name: (value, value) for name, value in point.items()}))
    witness = fixed.ask(Parameters(), replace(control, gap=0.5)).ranges()[0].lowest
    if witness is None:
        raise InputError("no errors were found with which the estimate explains the record")
    record, found = statement.record, {}
    for name, values in witness.noise.items():
        if isinstance(form := statement.noise[name], Quantiser):
            found[f"true {name}"] = witness.signals[name], form.truth(np.nan_to_num(record.columns[name]))
        else:
            allowed = form.allowed(Interval.of(np.nan_to_num(record.columns[name])), record)
            found[f"noise on {name}"] = values, EVERYTHING if isinstance(form, Energy) else allowed
    for number, (equation, bound) in enumerate(zip(statement.equations, statement.error_bounds, strict=True)):
        if not is_zero(bound, record):
            allowed = Translation(statement).allowed_error(bound, statement.instances(equation))
            names = [
                name
                for name in given_signals(statement, equation)[:1]
                if f"equation error of {name}" not in found
            ]
            which = f" of {names[0]}" if names else f" {number + 1}"
            label = "equation error" + which * (len(statement.equations) > 1)
            found[label] = (
                witness.equation_errors[number],
                EVERYTHING if isinstance(bound, Energy) else allowed,
            )
    if not found:
        raise InputError("the model allows no error")
    return found


@dataclass(frozen=True)
class StepTest:
    table: ArrayTable
    request: Request
    description: str


def step_tests(whole: Statement, point: Point, output: str | None) -> list[StepTest]:
    """A test for each input: a unit step from rest if the model is linear, else a step between quartiles."""
    statement = part_giving(whole, output or "")
    record, recursion = statement.record, Discrete(Translation(statement)).schedule.recursion
    used = {name for name, _ in recursion.symbols}
    inputs = [name for name in record.columns if name in used and name not in recursion.steps]
    if not inputs:
        raise InputError("the model has no input")
    # The columns of error bounds, and the other inputs, stay at typical values.
    typical = {n: float(np.nanmedian(v)) for n, v in record.columns.items() if n not in recursion.steps}
    try:
        linear = transfer(statement, point, output)
    except InputError:
        return [_across_range(statement, typical, name, output) for name in inputs]
    slowest = np.abs(np.roots(linear.denominator)).max(initial=0.0)
    length = len(linear.denominator) + (_TIME_CONSTANTS / (1 - slowest) if slowest < 1 else math.inf)
    ones, request = (
        np.ones(int(np.clip(length, _SHORTEST, _LONGEST))),
        Request("simulation", output, initial=0, deviation=True),
    )
    return [
        StepTest(
            ArrayTable("a step", {n: ones * (n == name if n in inputs else v) for n, v in typical.items()}),
            request,
            f"The change in {linear.output} when {name} rises by 1 at row 1, over all feasible models.",
        )
        for name in inputs
        if name in linear.numerators
    ]


def _across_range(statement: Statement, typical: dict[str, float], name: str, output: str | None) -> StepTest:
    record = statement.record
    half = int(np.clip(len(record) // 4, _SHORTEST, _LONGEST // 2))
    low, high = np.nanquantile(record.columns[name], [0.25, 0.75], method="nearest")
    columns = {n: np.full(2 * half, typical.get(n, np.nanmedian(v))) for n, v in record.columns.items()}
    columns[name] = np.repeat([low, high], half)
    text = f"when {name} steps from {low:.4g} to {high:.4g}, starting from the record's medians."
    text = f"{output or 'The output'} {text}"
    return StepTest(ArrayTable("a step", columns), Request("simulation", output, resumed=True), text)
