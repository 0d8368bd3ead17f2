"""Whether solving an equation for its signal may be ill-conditioned on the record.

Taylor models of the solution are useless near a pole of a closed form, or near a root where the equation's
slope in the signal is 0. The lifted program does not solve for the signal, so it does better there. This
test only chooses the method: no bound depends on it.
"""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.arith.estimators import derivative_range
from boundfit.arith.interval import EVERYTHING, ZERO, Interval
from boundfit.estimation.formulate.tape.steps import ROOT_SUFFIX, TRIAL, UNDONE, Root
from boundfit.estimation.formulate.tape.transcription import Schedule
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.functions import RECIPROCAL
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Polynomial, Symbol


def may_be_singular(schedule: Schedule, lifting: Lifting, priors: Mapping[str, Interval]) -> bool:
    """By interval arithmetic, over the priors and the recorded range of each signal."""
    recursion, sources = schedule.recursion, schedule.sources

    def is_singular(name: str, times: Ints) -> bool:
        @cache
        def lookup(symbol: Symbol) -> Interval:
            if symbol.name in recursion.shared:
                return lifting.enclose(Polynomial.variable(symbol), priors)
            if symbol.name in sources.signals:
                return sources.at(symbol, times)
            if symbol.name in recursion.targets:
                return EVERYTHING
            step = recursion.steps[symbol.name]
            shifted = enclose_polynomial(step.argument, lambda s: lookup(Symbol(s.name, s.lag + symbol.lag)))
            return step.function.enclose(shifted)

        if isinstance(step := recursion.steps[name], Root):
            values = {str(k): lookup(Symbol(each)) for k, each in enumerate(step.inputs)}
            slope = _slope(step, values | {TRIAL: lookup(Symbol(name.removesuffix(ROOT_SUFFIX)))})
            return bool(slope.contains(0.0).any())
        divisor = enclose_polynomial(step.argument, lookup)
        # An equation that is linear in its signal counts only if the data make its factor exactly 0.
        return bool((divisor.contains(0.0) & (UNDONE in name or divisor.is_point)).any())

    for name, step in recursion.steps.items():
        target = name.partition(":")[0]
        if target in recursion.targets and (isinstance(step, Root) or step.function is RECIPROCAL):
            recorded = sources.signals[target].present if target in sources.signals else True
            if is_singular(name, np.flatnonzero(schedule.computed[name] & recorded)):
                return True
    return False


def _slope(root: Root, values: dict[str, Interval]) -> Interval:
    """The range of the equation's derivative in its unknown, from the ranges of that and of the inputs."""
    slopes, slope = {TRIAL: Interval.of(1.0)}, ZERO
    for name, step in root.equation.items():
        argument, slope = enclose_polynomial(step.argument, lambda s: values[s.name]), ZERO
        for term, value in step.argument.terms.items():
            for symbol, power in (pair for pair in term if pair[0].name in slopes):
                lowered = tuple((s, p - (s == symbol)) for s, p in term if (s, p) != (symbol, 1))
                partial = enclose_polynomial(Polynomial({lowered: value * power}), lambda s: values[s.name])
                slope = slope + partial * slopes[symbol.name]
        if step.function.derivatives is not None:
            slope = slope * derivative_range(step.function.derivatives, argument, 1)
        values[name], slopes[name] = step.function.enclose(argument), slope
    return slope
