"""Why no model fits: the least noise that would do, the samples that demand it, and the next step."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.errors import InputError
from boundfit.estimation.formulate.program.translation import error_name
from boundfit.estimation.results.advice import advice
from boundfit.estimation.results.answers import Conflict, Diagnosis, Value, named
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.objectives import Factor, LeastFactor, LocalFactor
from boundfit.estimation.sets.records import without_sample
from boundfit.estimation.spec.noise import Absolute, Energy, is_zero
from boundfit.estimation.spec.parts import independent_parts, outputs_of
from boundfit.estimation.spec.statement import Statement, left_signal
from boundfit.search.control import Control, share
from boundfit.search.outcomes import Status, Witness

MARGIN = 1.25
"""At the least factor the set is about one point, so a suggested bound is this much larger."""
_PROOF_SHARE = 0.7  # of a time limit goes to the least factor, and the rest to the conflicting samples
_TIGHT = 0.99  # a sample conflicts if its error, relative to its bound, is this share of the largest
_MOST_CONFLICTS = 16  # each costs a local search
_SINGLED_OUT = 0.8  # a sample is singled out if leaving it out brings the factor down to this share


def rounded_up(value: float) -> float:
    """The least number of three significant digits that is at least `value`.

    >>> rounded_up(0.12301), rounded_up(250.0)
    (0.124, 250.0)
    """
    near = float(f"{value:.2e}")
    return near if near >= value else float(f"{near + 10.0 ** (math.floor(math.log10(near)) - 2):.2e}")


def diagnose(feasible: FeasibleSet, control: Control) -> Diagnosis:
    start, statement = time.perf_counter(), feasible.statement
    optimum = feasible.ask(LeastFactor(), proving := share(control, _PROOF_SHARE))
    factor = Value(float(optimum.lower), float(optimum.upper), float(optimum.floor))
    best = None if optimum.status is Status.EMPTY else optimum.incumbent
    conflicts: list[Conflict] = []
    if best is not None and factor.upper > 1:
        for sample in _tight_samples(statement, optimum, best):
            control.report("leaving out one sample at a time", steps=len(conflicts))
            guess = np.append(best.point[: len(feasible.names)], factor.upper)
            without = min(_factor_without(feasible, sample, guess, control), factor.upper)
            conflicts.append(Conflict(statement.record.sample(sample), without))
    conflicts.sort(key=lambda conflict: conflict.factor_without)
    return Diagnosis(
        status=optimum.status,
        factor=factor,
        estimate=None if best is None else named(statement.parameters, best.point),
        conflicts=tuple(conflicts),
        advice=tuple(_advice(statement, optimum, factor, conflicts, best)),
        engines=feasible.engines,
        notes=(*statement.notes, *advice(optimum.status, proving, rounding=optimum.rounding)),
        seconds=time.perf_counter() - start,
    )


def _tight_samples(statement: Statement, found: Factor, best: Witness) -> Ints:
    """The times whose errors come nearest to their scaled bounds. Under an l2 bound, the largest errors."""
    equations = {error_name(number): bound for number, bound in enumerate(statement.error_bounds)}
    with np.errstate(all="ignore"):
        shares, errors = np.zeros(len(statement.record)), found.errors()
    for name, form in {**statement.noise, **equations}.items():
        if (own := errors.get(name)) is not None:
            shares = np.maximum(
                shares, own / (np.sort(own)[-3:][0] or 1.0) if isinstance(form, Energy) else own
            )
    shares[list(best.excluded)] = 0.0
    largest = np.argsort(-shares, kind="stable")[:_MOST_CONFLICTS]
    return largest[shares[largest] >= _TIGHT * min(shares.max(), 1.0)] if shares.any() else largest[:0]


def _factor_without(feasible: FeasibleSet, sample: int, guess: Floats, control: Control) -> float:
    """A factor that is attained when the sample's values are missing. It comes from a local search."""
    traits = feasible.traits  # with outliers, a simulation cannot start again from the readings after a gap
    simulated = traits.continuous or (bool(feasible.statement.outliers) and traits.output_error)
    if control.expired or (rest := without_sample(feasible.statement, sample, simulated=simulated)) is None:
        return math.inf
    try:
        return feasible.derived(rest, [guess]).ask(LocalFactor(), control).upper
    except InputError:  # without the sample, a denominator may be zero, or an initial state unbounded
        return math.inf


def _larger_bounds(statement: Statement, factor: float) -> str:
    """What to write, if all bounds are plain numbers; otherwise the factor."""
    forms = {f"{name} = {{:g}} under [noise]": form for name, form in statement.noise.items()}
    for equation, bound in zip(statement.equations, statement.error_bounds, strict=True):
        if not is_zero(bound, statement.record):
            own = f"{left_signal(equation, statement.vocabulary)} = {{:g}} in the table equation_error"
            forms[own if isinstance(statement.equation_error, tuple) else "equation_error = {:g}"] = bound
    sizes = {
        text: float(form.range.hi)
        for text, form in forms.items()
        if isinstance(form, Absolute) and form.range.lo == -form.range.hi
    }
    if len(sizes) < len(forms) or not all(map(math.isfinite, sizes.values())):
        return f"multiply them by {rounded_up(factor):g}"
    return "write " + " and ".join(
        text.format(rounded_up(size * factor)) for text, size in sizes.items() if size
    )


def _advice(
    statement: Statement, found: Factor, factor: Value, conflicts: list[Conflict], best: Witness | None
) -> Iterator[str]:
    if found.status is Status.EMPTY:
        yield "No factor on the error bounds helps. Look for priors that contradict each other."
        yield "An equation without an error bound must hold exactly: give it an equation_error."
        return
    if best is None:
        yield "No model was found in the time allowed. Try a longer time limit, or narrower priors."
        return
    if factor.upper <= 1:
        yield "The stated bounds admit a model. Bounds above the true noise only widen the ranges."
        return
    if conflicts and (first := conflicts[0]).factor_without <= max(_SINGLED_OUT * factor.upper, 1.0):
        remedy = f"blank it or write outliers = {statement.outliers + 1}"
        rest = "" if first.factor_without <= 1 else " That alone may not be enough."
        yield f"Check {first.sample.place}. If it is a faulty reading, {remedy}.{rest}"
    for part in independent_parts(statement) if found.parts else ():
        if (own := found.parts.get(outputs := ", ".join(outputs_of(part)))) and own.upper > 1:
            by_name = replace(part, equation_error=part.error_bounds)
            yield f"If the bounds for {outputs} were a guess, {_larger_bounds(by_name, MARGIN * own.upper)}."
    if not found.parts:
        yield f"If the bounds were a guess, {_larger_bounds(statement, MARGIN * factor.upper)}."
    values = dict(zip(statement.parameters, best.point, strict=False))
    held = [
        name
        for name, box in statement.parameters.items()
        if box.rad > 1e-12 * abs(values[name])
        and min(values[name] - box.lo, box.hi - values[name]) <= 1e-6 * min(box.rad, 1 + abs(values[name]))
    ]
    if held:
        yield f"The best model has {', '.join(held)} at an end of the prior range. Widen that range."
    yield "If the bounds are right, the model lacks something: try an offset, or `scan` orders and delays."
