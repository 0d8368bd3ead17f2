"""Models that simulate the record well, by least squares from several starts. They only guide.

A simulation from a poor start may be unstable, and its error has many local minima. So the model first runs
as an observer that is reset to each recorded output, which for a linear model is the equation-error fit. The
observer's gain then falls to 0 in stages.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.estimation.formulate.shooting import Shooting
from boundfit.estimation.formulate.simulation import possible_shooting
from boundfit.estimation.spec.statement import Statement
from boundfit.program.program import Guesses
from boundfit.search.local.shooting import PointSearch

# More stages and starts find the best minimum more often, and take longer.
_GAINS = ((1.0, 0.3, 0.05, 0.0), (1.0, 0.0), (0.03, 0.0))
_RANDOM_STARTS, _SCREENED = 4, 40
_DISTINCT = 1e-3  # two minima whose errors differ by a smaller share count as one


class SimulationFit:
    """Its points are those of `Shooting.simulated`: the parameters, and then the starting values."""

    def __init__(self, shooting: Shooting) -> None:
        self.shooting, simulated = shooting, shooting.simulated()
        self.search, self.outputs = PointSearch(simulated.transcription.tape()), simulated.outputs
        self.observations = shooting.observations(simulated.outputs)
        box, size = self.search.tape.box, len(shooting.statement.parameters)
        self.box = Interval.concatenate([box[:size], EVERYTHING.broadcast((len(box) - size,))])
        """The prior box, with no limit on the starting values."""

    def refined(self, start: Floats, box: Interval, gain: float = 0.0) -> tuple[Floats, float]:
        """A local minimum in the box, with its sum of squares."""
        with np.errstate(all="ignore"):
            return self.search.least_squares(start, *self.observations, box, gain)

    def rms_error(self, point: Floats) -> float:
        """Of the recorded less the simulated outputs, weighted if there are several. It is never NaN."""
        outputs, targets, weights = self.observations
        with np.errstate(all="ignore"):
            errors = weights * (targets - self.search.tangent(point)[0][outputs])
            return float(np.nan_to_num(np.sqrt(np.mean(errors**2)), nan=np.inf, posinf=np.inf))

    def is_same(self, point: Floats, other: Floats | None) -> bool:
        """Whether two minima have the same parameters, as far as their errors show."""
        return other is not None and self.rms_error(other) <= (1 + 1e-7) * self.rms_error(point)

    def started(self, parameters: Floats) -> Floats:
        """The point with these parameters, and the best starting values within their bounds."""
        box = Interval.concatenate([Interval.of(parameters), self.search.tape.box[len(parameters) :]])
        return self.refined(box.mid, box)[0]

    def local_model(self, point: Floats) -> tuple[Floats, Floats, float] | None:
        """M and g such that the sum of squares is about |M (parameters - g)|^2 + const; and its root here."""
        (outputs, targets, weights), size = self.observations, len(self.shooting.statement.parameters)
        values, slopes = self.search.tangent(point)
        errors, matrix = weights * (targets - values[outputs]), np.zeros((len(outputs), len(point)))
        matrix[:, self.search.free] = weights[:, None] * slopes[outputs]
        if not np.isfinite(matrix.sum() + errors.sum()):
            return None
        own, starts = matrix[:, :size], matrix[:, size:]
        own = own - starts @ np.linalg.lstsq(starts, own, rcond=None)[0] if starts.size else own
        scale = np.where(own.any(axis=0), np.linalg.norm(own, axis=0), 1.0)
        step = np.linalg.lstsq(own / scale, errors, rcond=None)[0] / scale
        return np.linalg.qr(own)[1], point[:size] + step, float(np.linalg.norm(errors))

    def minima(self, should_stop: Callable[[], bool], *, quick: bool = False) -> list[Floats]:
        """The best first. There are none if the model can be run from no start."""
        box, random = self.search.tape.box, np.random.default_rng(0)
        vague = ~(box.rad < 1e6 * np.maximum(np.abs(box.mid), 1e-300)) & ~(box.rad < 1e3)
        middle = np.where(vague, np.clip(0.0, box.lo, box.hi), box.mid)
        spread = np.where(vague, 0.5 * (1 + np.abs(middle)), box.rad)
        spread[len(self.shooting.statement.parameters) :] = 0.0
        stages = _GAINS if self.shooting.dynamic else ((0.0,),)
        plans = [(middle, gains) for gains in stages[: 2 if quick else None]]
        for k in range(0 if quick or self.shooting.smooth else _RANDOM_STARTS):
            plans.append((middle + spread * random.uniform(-1, 1, len(box)), stages[-(k % 2)]))
        found: list[tuple[float, Floats]] = []
        if (
            self.shooting.smooth and not quick
        ):  # such a model has many minima, so the best of many starts join
            starts = middle + spread * random.uniform(-1, 1, (_SCREENED, len(box)))
            plans += [(start, (0.0,)) for start in sorted(starts, key=self.rms_error)[:_RANDOM_STARTS]]
        for point, gains in plans:
            if found and should_stop():
                break
            for gain in gains:
                point, loss = self.refined(point, box if gain else self.box, gain)
            if loss < np.inf and all(abs(loss - other) > _DISTINCT * other for other, _ in found):
                found.append((loss, point))
        return [point for _, point in sorted(found, key=lambda pair: pair[0])]


def is_output_error(shooting: Shooting) -> bool:
    """Whether the model has a state, and a noisy output."""
    noisy = shooting.statement.noise.keys() & set(shooting.measured)
    return bool(noisy and shooting.dynamic)


def suits_shooting(shooting: Shooting) -> bool:
    """Whether simulation does better on it than the program's own search."""
    return is_output_error(shooting) or shooting.smooth


@dataclass(frozen=True, eq=False)
class FittedParameters(Guesses):
    """The parameters of the simulation fits, as starts for a program's local search."""

    statement: Statement

    def __call__(self, should_stop: Callable[[], bool]) -> Iterator[Floats]:
        if not should_stop() and (shooting := possible_shooting(self.statement)) and suits_shooting(shooting):
            for point in SimulationFit(shooting).minima(should_stop):
                yield point[: len(self.statement.parameters)]
