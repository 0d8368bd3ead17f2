"""The feasible model that simulates the record best. The search is local; the point is checked."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.errors import InputError
from boundfit.estimation.formulate.dynamics import dynamics
from boundfit.estimation.questions.by_parts import each_part, joined_estimate
from boundfit.estimation.questions.validation import contains
from boundfit.estimation.results.advice import advice
from boundfit.estimation.results.answers import (
    Behaviour,
    LeastSquares,
    Nominal,
    Pole,
    Value,
    named,
    named_direction,
)
from boundfit.estimation.results.estimates import percent_fit
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.fit import SimulationFit
from boundfit.estimation.sets.objectives import NOTHING, BestFit, Distance
from boundfit.estimation.sets.product import joined_point
from boundfit.search.control import Control, briefly
from boundfit.search.outcomes import Optimum, Status

_WEIGHTED = (
    "The fit and the weighted RMS error divide each output's errors by its mean error bound, or by its "
    "standard deviation if it has no finite bound."
)


def nominal(feasible: FeasibleSet, control: Control) -> Nominal:
    """Independent parts are fitted one by one. If one is empty, the whole gives the plain fit of them all."""
    if feasible.splits and all(len(part.fit(control).observations[0]) for part in feasible.parts):
        last, found = each_part(feasible, _nominal, control)
        if last.status is not Status.EMPTY:
            return _joined(feasible, joined_estimate(feasible, last, found, 2), found, control)
        feasible.empty = True
    return _nominal(feasible, control)


def _joined(whole: FeasibleSet, result: Nominal, found: Sequence[Nominal], control: Control) -> Nominal:
    fit, plain = whole.fit(control), None

    def figures(models: Sequence[Behaviour]) -> dict[str, Any]:
        own = {
            key: {output: value for each in models for output, value in getattr(each, key).items()}
            for key in vars(Behaviour())
        }
        return own | {"rms_error": fit.weighted(own["rms_errors"]) if models else math.nan}

    if len(fits := [each.least_squares for each in found if each.least_squares]) == len(found):
        verdicts = [each.feasible for each in fits]
        feasible = False if False in verdicts else None if None in verdicts else True
        point = joined_point(whole.names, (each.estimate for each in fits))
        plain = LeastSquares(point, feasible=feasible, **figures(fits))
    notes = (*(note for note in result.notes if note != _WEIGHTED), _WEIGHTED)
    return replace(result, least_squares=plain, notes=notes, **figures(found if result.estimate else ()))


def _nominal(feasible: FeasibleSet, control: Control) -> Nominal:
    start, statement = time.perf_counter(), feasible.statement
    names, fit = feasible.names, feasible.fit(control)
    if not len(fit.observations[0]):
        raise InputError("the model gives no signal that was recorded, so there is no simulation error")
    control.report("fitting the simulation")
    fits = feasible.ask(BestFit(fit.minima()), control)
    free, best, plain = fits.free, fits.feasible, None
    distance = Optimum(fits.status, 0.0, math.inf, None, rounding=fits.rounding)
    if best is not None or fits.status is Status.EMPTY:
        distance = NOTHING if best is None else feasible.ask(Distance(best[: len(names)]), control)
    fit, notes = feasible.fit(briefly(control)), [_WEIGHTED] * (len(fit.model.measured) > 1)
    if free is not None:
        inside = fit.is_same(free, best)
        known = inside or (
            distance.status is not Status.EMPTY and contains(feasible, named(names, free), briefly(control))
        )
        free = best if inside and best is not None else free
        plain = LeastSquares(named(names, free), fit.rms_error(free), known, **vars(_behaviour(fit, free)))
    return Nominal(
        status=distance.status,
        estimate=None if best is None else named(names, best),
        value=Value(float(distance.lower), float(distance.upper), float(distance.floor)),
        rms_error=math.nan if best is None else fit.rms_error(best),
        **vars(Behaviour() if best is None else _behaviour(fit, best)),
        continuous=feasible.traits.continuous,
        least_squares=plain,
        direction=named_direction(names, distance.direction),
        criterion="nominal",
        norm=2,
        engines=feasible.engines,
        notes=(*statement.notes, *notes, *advice(distance.status, control, rounding=distance.rounding)),
        seconds=time.perf_counter() - start,
    )


def _behaviour(fit: SimulationFit, point: Floats) -> Behaviour:
    statement, errors, (outputs, recorded, _) = fit.model.statement, fit.rms_errors(point), fit.observations
    linear, continuous = dynamics(statement, named(statement.parameters, point)), statement.time is not None

    def slowest_first(place: complex) -> tuple[float, float]:
        return -(place.real if continuous else abs(place)), -place.imag

    return Behaviour(
        rms_errors=errors,
        fit_percent={
            name: percent_fit(error, recorded[np.isin(outputs, fit.outputs[name])])
            for name, error in errors.items()
        },
        poles={
            name: tuple(Pole.at(place, continuous=continuous) for place in sorted(places, key=slowest_first))
            for name, places in linear.poles.items()
        },
        gains=linear.gains,
    )
