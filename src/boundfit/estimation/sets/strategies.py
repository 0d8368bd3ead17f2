"""The one table that says which engines work on each objective, in which order, and for which models.

Every engine's answer is sound for every model that it accepts, so this table only affects speed and
tightness. A step may still decline at run time, for instance if the set has no point strictly inside.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from boundfit.estimation.results.engines import LIFTED, SHOOTING, WINDOWS
from boundfit.estimation.sets import objectives as goals
from boundfit.estimation.sets.lifted import bands as lifted_bands
from boundfit.estimation.sets.lifted import factor as lifted_factor
from boundfit.estimation.sets.lifted import points as lifted_points
from boundfit.estimation.sets.lifted import ranges as lifted_ranges
from boundfit.estimation.sets.lifted import windows
from boundfit.estimation.sets.shooting import bands, centre, factor, points, ranges, signals
from boundfit.estimation.sets.traits import Traits
from boundfit.search.control import Control

_USEFUL_GAP = 0.5  # a band by shooting with a larger gap is also sought on the lifted program


@dataclass(frozen=True)
class Step:
    """One engine's turn. `run` gets the engine, the objective and the answer so far. None declines."""

    engine: str
    run: Callable[[Any, Any, Any, Control], Any]
    suits: Callable[[Traits], bool] = lambda _: True  # whether the engine is worth trying on this model
    needed: Callable[[Any, Any], bool] = lambda *_: True  # the same, from the objective and the answer so far


def _suits_program(traits: Traits) -> bool:
    """The lifted program is the better engine under an l2 bound, and for outliers in a static model."""
    static_outliers = bool(traits.statement.outliers) and not traits.output_error
    return not traits.continuous and (traits.energy_bound or static_outliers)


def _simulates(traits: Traits) -> bool:
    """Whether simulation does better than the lifted program at bands and fits."""
    return not _suits_program(traits) and (traits.smooth or traits.output_error)


def _shoots(traits: Traits) -> bool:
    """Whether shooting is also expected to close the gap of the parameters' ranges."""
    return (traits.linear_output_error or traits.stable_low_order or traits.smooth) and _simulates(traits)


def _has_outliers_to_shoot(traits: Traits) -> bool:
    """The lifted program must branch on each sample, which is slow where many points are needed."""
    return bool(traits.statement.outliers) and (_shoots(traits) or traits.residuals is not None)


def _draws(traits: Traits) -> bool:
    """The program shows more of a set's shape, but only a small polynomial model's in good time."""
    return (traits.smooth or len(traits.statement.parameters) > 2) and _shoots(traits)


def _has_no_bound(_: object, found: Any) -> bool:
    return bool(found.upper == math.inf)


def _has_no_point(_: object, found: Any) -> bool:
    """Whether shooting declined.

    Where it only ran out of work at a high order, the program would never end.
    """
    return bool((found.inner == -math.inf).any())


def _is_simulation(objective: goals.Outputs, _: object) -> bool:
    """Whether the rows form one simulation. A single polynomial step is bounded faster on the program."""
    first, *others = objective.plan.parts
    return not others and not first.stepwise


def _is_one_step(objective: goals.Outputs, _: object) -> bool:
    first, *others = objective.plan.parts
    return not others and first.stepwise


def _is_loose_band(objective: goals.Outputs, found: Any) -> bool:
    """The program cannot use all rows of a warm-up, so it does not follow shooting on one."""
    return not (found.gap < _USEFUL_GAP or (objective.request.warm_up and (found.outer < math.inf).any()))


STRATEGIES: Mapping[type, Sequence[Step]] = {
    goals.Parameters: (
        Step(SHOOTING, ranges.by_cover, lambda traits: traits.linear_with_outliers),
        Step(SHOOTING, ranges.parameters, _shoots),
        Step(LIFTED, lifted_ranges.by_cover, lambda traits: traits.linear_with_disturbances),
        Step(LIFTED, lifted_ranges.parameters, lambda traits: not traits.stable_high_order),
        Step(LIFTED, lifted_ranges.parameters, lambda traits: traits.stable_high_order, _has_no_point),
    ),
    goals.FiniteBox: (Step(LIFTED, lifted_ranges.finite_box),),
    goals.Expression: (
        Step(SHOOTING, ranges.expression, _shoots),
        Step(LIFTED, lifted_ranges.expression),
    ),
    goals.Subspace: (Step(SHOOTING, bands.subspace, _simulates), Step(LIFTED, lifted_bands.subspace)),
    goals.OwnRows: (Step(LIFTED, lifted_ranges.own_rows, lambda traits: not traits.statement.outliers),),
    goals.Picture: (Step(SHOOTING, bands.picture, _draws), Step(LIFTED, lifted_bands.picture)),
    goals.Outputs: (
        Step(SHOOTING, bands.outputs, _simulates, _is_simulation),
        Step(SHOOTING, bands.outputs, lambda traits: traits.smooth and _simulates(traits), _is_one_step),
        Step(LIFTED, lifted_bands.outputs, needed=_is_loose_band),
    ),
    goals.Signals: (
        Step(SHOOTING, signals.signals, lambda traits: not _suits_program(traits)),
        Step(WINDOWS, windows.signals),
    ),
    goals.Centre: (
        Step(SHOOTING, centre.centre, lambda traits: _shoots(traits) or _has_outliers_to_shoot(traits)),
        Step(LIFTED, lifted_points.centre, needed=_has_no_bound),
    ),
    goals.BestFit: (Step(SHOOTING, points.best_fit, _simulates), Step(LIFTED, lifted_points.best_fit)),
    goals.Distance: (
        Step(SHOOTING, centre.distance, _simulates),
        Step(LIFTED, lifted_points.distance, needed=lambda _, found: found.lower == 0),
    ),
    goals.AnyPoint: (
        Step(
            SHOOTING,
            points.any_point,
            lambda traits: traits.continuous or (bool(traits.statement.outliers) and _shoots(traits)),
        ),
        Step(LIFTED, lifted_points.any_point),
    ),
    goals.LeastFactor: (
        Step(SHOOTING, factor.least_factor, _simulates),
        Step(LIFTED, lifted_factor.by_cover, lambda traits: traits.linear_with_disturbances),
        Step(LIFTED, lifted_factor.least_factor),
    ),
    goals.LocalFactor: (
        Step(SHOOTING, factor.local_factor, _simulates),
        Step(LIFTED, lifted_factor.local_factor, needed=_has_no_bound),
    ),
    goals.FactorBox: (Step(LIFTED, lifted_factor.factor_box),),
}
