"""Models that simulate the record well, by least squares from several starts. They prove nothing.

A simulation from a poor start may be unstable, and its error has many local minima. So the model first runs
as an observer that is reset to each recorded output, which for a linear model is the equation-error fit. The
observer's gain then falls to 0 in stages.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice, takewhile

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.arith.norms import norm
from boundfit.estimation.formulate.tape.model import TapeModel
from boundfit.estimation.formulate.tape.transcription import Transcription, parameter_monomials
from boundfit.search.local.tape_points import PointSearch

# Each tuple is the observer's gains in the stages of one fit. More stages and starts find the best minimum
# more often, and take longer.
_GAINS = ((1.0, 0.3, 0.05, 0.0), (1.0, 0.0), (0.03, 0.0))
_RANDOM_STARTS, _SCREENED = 4, 40  # random starts that are refined; draws from which the best are chosen
_DECADES = 100.0  # a range whose ends differ by this factor is also searched on a logarithmic scale
_LOWEST_SHARE = 1e-6  # for a range from 0, that scale starts at this share of the other end
_DISTINCT = 1e-3  # two minima whose errors differ by a smaller share count as one
_INSIDE = 1 - 1e-6  # an unstable pole is moved to this share of the largest radius that is allowed


class SimulationFit:
    """Least-squares fits of the simulated outputs. A point is the parameters, then the starting values."""

    def __init__(self, model: TapeModel, should_stop: Callable[[], bool]) -> None:
        self.model, simulated = model, model.simulated()
        self.search, self.outputs = (
            PointSearch(simulated.transcription.tape(), should_stop),
            simulated.outputs,
        )
        self.observations = model.observations(simulated.outputs)
        box, size = self.search.tape.box, len(model.statement.parameters)
        self.box = Interval.concatenate([box[:size], EVERYTHING.broadcast((len(box) - size,))])
        """The prior box, with no limit on the starting values."""

    def refined(self, start: Floats, box: Interval, gain: float = 0.0) -> tuple[Floats, float]:
        """A local minimum in the box, with its sum of squares."""
        with np.errstate(all="ignore"):
            return self.search.least_squares(start, *self.observations, box, gain)

    def rms_errors(self, point: Floats) -> dict[str, float]:
        """The root mean square of the simulation error of each output, in its own units."""
        values, found = self.search.tangent(point)[0], {}
        outputs, targets, _ = self.observations
        with np.errstate(all="ignore"):
            for name in self.model.measured:
                if (own := np.isin(outputs, self.outputs[name])).any():
                    found[name] = float(np.sqrt(np.mean((targets - values[outputs])[own] ** 2)))
        return found

    def rms_error(self, point: Floats) -> float:
        """The root mean square of all simulation errors, weighted if there are several outputs. Never NaN."""
        outputs, targets, weights = self.observations
        with np.errstate(all="ignore"):
            errors = weights * (targets - self.search.tangent(point)[0][outputs])
            return float(
                np.nan_to_num(np.sqrt(errors @ errors / np.float64(len(errors))), nan=np.inf, posinf=np.inf)
            )

    def weighted(self, rms_errors: Mapping[str, float]) -> float:
        """The `rms_error` of a point that has these `rms_errors`."""
        outputs, _, weights = self.observations
        sizes = [size * weights[np.isin(outputs, self.outputs[name])] for name, size in rms_errors.items()]
        return float(norm(np.concatenate(sizes), 2) / np.sqrt(len(outputs)))

    def is_same(self, point: Floats, other: Floats | None) -> bool:
        """Whether `other` fits at least as well as `point`, up to rounding, and so counts as the same fit."""
        return other is not None and self.rms_error(other) <= (1 + 1e-7) * self.rms_error(point)

    def better(self, start: Floats, known: Floats | None) -> Floats:
        """The better of a known least-squares fit and the one that is reached from this start."""
        return min(
            [self.refined(start, self.box)[0], *([] if known is None else [known])], key=self.rms_error
        )

    def started(self, parameters: Floats, outliers: Sequence[int] = ()) -> Floats:
        """The point with these parameters, and the best starting values within their bounds.

        The fit leaves out the rows in `outliers`.
        """
        box = Interval.concatenate([Interval.of(parameters), self.search.tape.box[len(parameters) :]])
        outputs, targets, weights = self.observations
        used = ~np.isin(outputs, [own[row] for own in self.outputs.values() for row in outliers])
        with np.errstate(all="ignore"):
            return self.search.least_squares(box.mid, outputs, targets, weights * used, box)[0]

    def stabilised(self, point: Floats, places: Sequence[int], scales: Floats, gain: float = 0.0) -> Floats:
        """Move the roots of a monic polynomial into the unit disc, and fit the other parameters again.

        Its lower coefficients are `scales` times the parameters at `places`. A stable point is kept.
        """
        chosen = list(places)
        with np.errstate(all="ignore"):
            poles = np.roots(np.append(1.0, np.nan_to_num(scales * point[chosen])))
        if (sizes := np.abs(poles)).max() <= 1:
            return point
        moved = np.poly(poles / np.maximum(sizes / _INSIDE, 1.0)).real[1:] / scales
        lo, hi = self.box.lo.copy(), self.box.hi.copy()
        lo[chosen] = hi[chosen] = np.clip(moved, lo[chosen], hi[chosen])
        return self.refined(point, Interval(lo, hi), gain)[0]

    def _within_stable(self, point: Floats) -> Floats:
        """The point `stabilised` for each `stable` whose lower coefficients are multiples of parameters."""
        monomials = parameter_monomials(list(self.model.statement.parameters))
        for lead, *parts in self.model.stable:
            terms = [term for part in parts if len(part.terms) == 1 for term in part.terms.items()]
            if not lead.symbols and len(terms) == len(parts) and all(each in monomials for each, _ in terms):
                scales = np.array([float(factor / lead.constant_term) for _, factor in terms])
                point = self.stabilised(point, [monomials.index(each) for each, _ in terms], scales)
        return point

    def local_model(self, point: Floats) -> tuple[Floats, Floats, float] | None:
        """Return M, g and the norm of the errors at the point; or None if the simulation is not finite.

        Near the point, the sum of squares is about |M (parameters - g)|^2 plus a constant.
        """
        (outputs, targets, weights), size = self.observations, len(self.model.statement.parameters)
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

    def minima(self, most: int | None = None) -> list[Floats]:
        """Distinct local minima, the best first. There are none if the model can be run from no start.

        With `most`, only that many fits are made, from any guess and then from the middle of the prior.
        Least squares ignores `stable`, so the minima that break it follow again, moved inside.
        """
        box, found = self.search.tape.box, list[tuple[float, Floats]]()
        for point, gains in islice(self._starts(others=most is None), most):
            for gain in gains:
                point, loss = self.refined(point, box if gain else self.box, gain)
            if loss < np.inf and all(abs(loss - other) > _DISTINCT * other for other, _ in found):
                found.append((loss, point))
            if self.search.should_stop():
                break
        points = [point for _, point in sorted(found, key=lambda pair: pair[0])]
        return [*points, *(moved for each in points if (moved := self._within_stable(each)) is not each)]

    def _starts(self, *, others: bool) -> Iterator[tuple[Floats, tuple[float, ...]]]:
        """Starts with their observer's gains: any guess, the prior's middle, and random ones if `others`."""
        box, random, size = (
            self.search.tape.box,
            np.random.default_rng(0),
            len(self.model.statement.parameters),
        )
        huge = ~(box.rad < 1e6 * np.maximum(np.abs(box.mid), 1e-300)) & ~(box.rad < 1e3)
        middle = np.where(huge, np.clip(0.0, box.lo, box.hi), box.mid)
        spread = np.where(huge, 0.5 * (1 + np.abs(middle)), box.rad)
        spread[size:] = 0.0
        stages = _GAINS if self.model.dynamic else ((0.0,),)
        for guess in self.model.statement.guessed_points():
            yield np.append(guess, middle[size:]), (0.0,)
        yield from ((middle, gains) for gains in stages)
        if others and not self.model.smooth:
            for k in range(_RANDOM_STARTS):
                yield middle + spread * random.uniform(-1, 1, len(box)), stages[-(k % 2)]
        elif others:  # a model with smooth functions may have many minima, so many starts are screened
            starts = middle + spread * random.uniform(-1, 1, (_SCREENED, len(box)))
            starts[1::2] = _over_decades(box[:size], starts[1::2], random, from_zero=True)
            starts[::2] = _over_decades(box[:size], starts[::2], random, from_zero=False)
            screened = takewhile(lambda _: not self.search.should_stop(), starts)
            yield from ((start, (0.0,)) for start in sorted(screened, key=self.rms_error)[:_RANDOM_STARTS])


def _over_decades(box: Interval, starts: Floats, random: np.random.Generator, *, from_zero: bool) -> Floats:
    """The starts again, but log-uniform in each parameter whose range has one sign and spans decades.

    Uniform draws would all lie in the top decade. A range that ends at 0 counts only if `from_zero`.
    """
    least, most = abs(box).lo, abs(box).hi
    signed = (least > 0) | (from_zero & ((box.lo == 0) | (box.hi == 0)))
    wide = np.flatnonzero(signed & (most > _DECADES * least) & (most < np.inf))
    lowest = np.where(least > 0, least, _LOWEST_SHARE * most)[wide]
    drawn = starts.copy()
    drawn[:, wide] = np.sign(box.mid[wide]) * np.exp(
        random.uniform(np.log(lowest), np.log(most[wide]), (len(starts), len(wide)))
    )
    return drawn


def simulated_values(transcription: Transcription, should_stop: Callable[[], bool]) -> Floats:
    """The outputs at the middle of the box, with any starting values fitted to the rows of a warm-up."""
    search, size = PointSearch(tape := transcription.tape(), should_stop), len(transcription.monomials)
    start, rows = tape.box.mid, tape.rows
    if (fitted := (rows.signs > 0) & (rows.units > 0)).any():
        box = Interval.concatenate([tape.box[:size], EVERYTHING.broadcast((len(start) - size,))])
        middles, units = (rows.limits - rows.units)[fitted], rows.units[fitted]
        with np.errstate(all="ignore"):
            start = search.least_squares(start, rows.outputs[fitted], middles, 1 / units, box)[0]
    return search.tangent(start)[0]
