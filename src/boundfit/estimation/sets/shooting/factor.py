"""The least factor on the error bounds, by shooting. The factor is the last coordinate of a scaled tape."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.tape.model import TapeModel
from boundfit.estimation.sets.covering import factor_by_cover
from boundfit.estimation.sets.enclosure import MARGIN
from boundfit.estimation.sets.fit import SimulationFit
from boundfit.estimation.sets.objectives import RESOLVED, Factor, FactorBox, LeastFactor, LocalFactor
from boundfit.estimation.sets.shooting.engine import Shooting
from boundfit.search.control import Control
from boundfit.search.local.tape_points import PointSearch, output_objective
from boundfit.search.maxima import Maxima
from boundfit.search.outcomes import Status, Witness

_STARTS = 3  # least-squares fits from which the factor is lowered: more find its least value more often
_EFFORT = 40.0  # the work of the proof, after which the lifted program takes over: see `Maxima.effort`
_RESOLVED_FLOORS = (
    1e3  # within this multiple of its floor, the simplices leave a factor to the lifted program
)


class _Scaled:
    """The model's tape with a factor of any size."""

    def __init__(self, model: TapeModel, control: Control) -> None:
        self.model, self.control, simulated = model, control, model.simulated(factor=math.inf)
        self.outputs, self.search = (
            simulated.outputs,
            PointSearch(simulated.transcription.tape(), control.should_stop),
        )
        floors = [
            2 * RESOLVED * recorded.mag.max() / size
            for recorded, noise in model.noise_ranges().values()
            if 0 < (size := float(noise.mag.max())) < math.inf
        ]
        self.floor = float(min((each for each in floors if each > 0), default=1e-100))
        """A smaller factor counts as 0, since the simulation's own error then exceeds the error bounds."""

    def lowest(self, starts: Sequence[Floats], outliers: Sequence[int] = ()) -> Floats | None:
        """The best checked point that local search finds from these points of the unscaled tape."""
        search, control, found = self.search.without(outliers), self.control, list[Floats]()
        for start in starts[:_STARTS] if self.model.noise_ranges() else ():
            factor = 1.001 * search.needed_factor(np.append(start, 1.0))
            point = np.append(start, max(factor, 0.5 * self.floor))
            found += [point] * (search.check(point) is not None)
            if control.expired:
                break
            objective, precision = (
                output_objective(search.tape.rows.factor, -1.0),
                0.03 * control.gap * factor,
            )
            if best := search.maximise(objective, point, search.tape.box.rad, precision):
                found.append(best[0])
        return min(found, key=lambda point: point[-1], default=None)

    def attained(self, point: Floats, lower: float = 0.0) -> Factor:
        """The answer at a point of this tape. An inexact tape gives only a guess."""
        guess = np.append(point[: len(self.model.statement.parameters)], point[-1])
        if self.model.inexact:
            return Factor(Status.LIMIT, 0.0, math.inf, None, guess=guess)
        witness = Witness(point, tuple(self.search.outliers(point)))
        errors = partial(self._errors, point)
        return Factor(Status.LIMIT, lower, float(point[-1]), witness, errors=errors, guess=guess)

    def _errors(self, point: Floats) -> dict[str, Floats]:
        values, found = self.search.tangent(point)[0], {}
        for name, (_, noise) in self.model.noise_ranges().items():
            own = self.outputs[name]
            errors = np.where(own >= 0, self.model.statement.record.columns[name] - values[own], np.nan)
            found[name] = np.nan_to_num(np.abs(errors / point[-1] - noise.mid) / noise.rad)
        return found


def local_factor(engine: Shooting, _: LocalFactor, known: Factor, control: Control) -> Factor | None:
    feasible = engine.feasible
    fit, scaled = feasible.fit(control), _Scaled(feasible.traits.simulation(), control)
    point = scaled.lowest([fit.started(guess[: len(feasible.names)]) for guess in feasible.guesses[:_STARTS]])
    if point is None and not control.expired:
        point = scaled.lowest(fit.minima())
    return None if point is None else scaled.attained(point)


def least_factor(engine: Shooting, _: LeastFactor, known: Factor, control: Control) -> Factor | None:
    feasible = engine.feasible
    control.report("fitting the simulation")
    fit, model = feasible.fit(control), feasible.traits.simulation()
    minima = [*map(fit.started, feasible.statement.guessed_points()), *fit.minima()]
    control.check_time()
    point = (scaled := _Scaled(model, control)).lowest(minima)
    if point is None and feasible.traits.continuous and (reduced := engine.reduced(control, minima)):
        point = scaled.lowest(reduced.points)  # from a search of the whole prior
    if point is None:
        return None
    found = scaled.attained(point)
    if feasible.traits.continuous and found.upper <= scaled.floor:
        return replace(found, status=Status.SOLVED, floor=scaled.floor)
    if model.inexact or control.expired:
        return found
    box, tape = feasible.ask(FactorBox(found.upper), control).value, None
    if box is not None and not control.expired:
        tape = model.simulated(box.hull(Interval.of(point[: len(box)])), found.upper).transcription.tape()
    if tape is None or not tape.box.finite.all():
        wanted = model.relaxable and found.upper > _RESOLVED_FLOORS * scaled.floor and not control.expired
        prior = Interval.concatenate(list(feasible.statement.within_stable_box().parameters.values()))
        return _by_cover(scaled, fit, prior if box is None else box, point) if wanted else found
    maxima = Maxima(
        tape, tape.coordinates[-1:], -np.ones(1), lambda inner: MARGIN * control.gap * -inner, control
    )
    maxima.assume(point)
    maxima.run(_EFFORT * control.effort)
    best = min(point, maxima.points[0], key=lambda each: each[-1])
    return scaled.attained(best, max(-float(maxima.outer[0]), 0.0)).judged(control.gap)


def _by_cover(scaled: _Scaled, fit: SimulationFit, box: Interval, point: Floats) -> Factor:
    """Only the simplices prove, so neither the starting values nor every parameter need a finite range."""
    size, control = len(box), scaled.control

    def descend(_: int, __: float, start: Floats, outliers: Sequence[int]) -> Iterator[tuple[Floats, Floats]]:
        if (own := scaled.lowest([fit.started(start[:size], outliers)], outliers)) is not None:
            yield np.append(own[:size], own[-1]), own

    known = np.append(point[:size], point[-1]), point
    lower, best = factor_by_cover(scaled.model, box, known, descend, control)
    return scaled.attained(best, lower).judged(control.gap)
