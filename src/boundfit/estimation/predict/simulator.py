"""Runs a recursion in affine arithmetic, for many boxes of parameters at once.

A value is `centre + weights @ units`, give or take `loose`, where each unit lies in [-1, 1] (de Figueiredo
and Stolfi, "Affine arithmetic: concepts and applications", 2004). The first units are the coordinates of the
parameters. Each noise sample has a unit, and so has each step's remainder, which holds the terms of second
and higher order and all rounding. A remainder thus dies away as a disturbance does, where
intervals would grow.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.estimation.predict.recursion import Assignment, Recursion
from boundfit.estimation.predict.sources import Sources, apply
from boundfit.expr.polynomial import Monomial, Symbol
from boundfit.search.control import Control

_PERIOD = 24  # times between two removals of the units that have died away
_NEGLIGIBLE = 1e-6  # of a value's radius
_MOST_UNITS = 1500
_TINY = 1e-290  # covers underflow


@dataclass(frozen=True, eq=False)
class Trajectory:
    """At each time and for each box, the output is within `noise + error` of `centre + slopes @ units`."""

    centre: Floats  # (times, boxes)
    slopes: Floats  # (times, boxes, coordinates)
    noise: Floats  # the noise can move the affine part this far
    error: Floats
    scores: Floats  # (boxes, coordinates): each one's share in the remainders


class _Terms:
    """A polynomial as rows of slots to multiply. The slots are the monomials, 1, and then the signals."""

    def __init__(self, recursion: Recursion, step: Assignment, monomials: Sequence[Monomial]) -> None:
        self.function, self.symbols = step.function, recursion.signals(step)
        one, rows = len(monomials), []
        for shared, signals in map(recursion.split, step.argument.terms):
            slots = [one + 1 + self.symbols.index(symbol) for symbol, power in signals for _ in range(power)]
            rows.append([monomials.index(shared) if shared else one, *slots])
        degree = max([2, *map(len, rows)])
        padded = [row + [one] * (degree - len(row)) for row in rows]
        self.factors: Ints = np.array(padded, dtype=np.int64).reshape(-1, degree).T
        self.values = np.array([float(value) for value in step.argument.terms.values()])
        self.others: Ints = np.hstack([np.delete(self.factors, k, axis=0) for k in range(degree)])
        self.scatter = np.zeros((one + 1 + len(self.symbols), self.factors.size))
        self.scatter[self.factors.ravel(), np.arange(self.factors.size)] = np.tile(self.values, degree)
        self.rounding = 2 * EPSILON * (self.factors.size + len(self.scatter) + degree + 8)

    def expand(self, centre: Floats, radius: Floats) -> tuple[Floats, Floats, Floats]:
        """The value and the gradient at the centre, and a bound on all that they leave out."""
        middles, reaches = centre[self.factors], radius[self.factors]
        sizes = np.abs(middles)
        size, first, higher = sizes[0], reaches[0], np.zeros(())
        for more, reach in zip(sizes[1:], reaches[1:], strict=True):
            size, first, higher = (
                size * more,
                first * more + size * reach,
                higher * (more + reach) + first * reach,
            )
        remainder = np.abs(self.values) @ (higher + self.rounding * (size + first + higher) + _TINY)
        return self.values @ middles.prod(axis=0), self.scatter @ centre[self.others].prod(axis=0), remainder

    def pressure(self, centre: Floats, radius: Floats) -> Floats:
        """How fast the remainder grows with each slot's radius."""
        size = np.abs(centre)
        growth = (size + radius)[self.others].prod(axis=0) - size[self.others].prod(axis=0)
        return np.asarray(np.abs(self.scatter) @ growth)


class Simulator:
    """A recursion on given sources. Where a step lacks a value, its signal is taken from its own source."""

    def __init__(self, recursion: Recursion, sources: Sources, skipped: Ints | None = None) -> None:
        """The output is given at all the `times` at which it can be, but for those `skipped`."""
        self.output, self.sources, monomials = recursion.output, sources, recursion.monomials
        self.steps = {name: _Terms(recursion, step, monomials) for name, step in recursion.steps.items()}
        self.depths = dict.fromkeys(self.steps, 1)
        for name, lag in recursion.symbols:
            self.depths[name] = max(self.depths.get(name, 1), lag + 1)
        self.inputs = [name for name in self.depths if name not in self.steps]
        self.computed = self._schedule(recursion.fallbacks)
        self.times: Ints = np.flatnonzero(self.computed[self.output] & (sources.rows >= 0))
        self._visited: Sequence[int] = range(len(sources.record))
        if skipped is not None:
            self.times = np.setdiff1d(self.times, skipped)
            self._visited = self._prune()

    def _schedule(self, fallbacks: frozenset[str]) -> Mapping[str, Bools]:
        """For each step, the times at which all that it uses is known."""
        record, signals = self.sources.record, self.sources.signals
        known = {
            n: signals[n].present.tolist() if n in signals else [False] * len(record) for n in self.depths
        }
        computed = {name: np.zeros(len(record), dtype=np.bool_) for name in self.steps}
        for start, end in zip(record.starts, record.starts[1:], strict=False):
            for time in range(start, end):
                for name, terms in self.steps.items():
                    if name in self.sources.initial and self.sources.rows[time] < 0:
                        continue
                    if name in fallbacks and known[name][time]:
                        continue
                    if all(time - lag >= start and known[used][time - lag] for used, lag in terms.symbols):
                        computed[name][time] = known[name][time] = True
        return computed

    def _prune(self) -> list[int]:
        """Drop the steps that the output at `times` does not need. Returns the times that still matter."""
        needed = {name: np.zeros(len(self.sources.record), dtype=np.bool_) for name in self.depths}
        needed[self.output][self.times] = True
        for time in reversed(range(len(self.sources.record))):
            for name, terms in reversed(self.steps.items()):
                self.computed[name][time] &= needed[name][time]
                for used, lag in terms.symbols if self.computed[name][time] else ():
                    needed[used][time - lag] = True
        return np.flatnonzero(np.any(list(needed.values()), axis=0)).tolist()

    def at_points(self, monomials: Floats, control: Control) -> Trajectory:
        """A run for each row of values of the monomials."""
        count, size = monomials.shape
        return self.run(Interval.of(monomials), np.zeros((size, 0)), np.zeros((count, 0)), control)

    def run(self, monomials: Interval, axes: Floats, radii: Floats, control: Control) -> Trajectory:
        """For box b, the monomials lie in `monomials[b] + axes @ (radii[b] * units)`.

        The times that a stopped run does not reach have an infinite error.
        """
        state, shape = _State(self, monomials, axes, radii), (len(self.times), len(radii))
        found = Trajectory(
            np.zeros(shape),
            np.zeros((*shape, radii.shape[1])),
            np.zeros(shape),
            np.full(shape, np.inf),
            state.scores,
        )
        given = {
            name: (each.box.mid, each.box.rad)
            for name, each in self.sources.signals.items()
            if name in self.depths
        }
        row = 0
        for count, time in enumerate(self._visited):
            if count % _PERIOD == 0:
                if control.expired:
                    break
                state.forget()
            for name in (*self.inputs, *self.steps):
                if name in self.steps and self.computed[name][time]:
                    state.compute(name, self.steps[name], time, scores=count % 8 == 0 or count < 32)
                elif name in given:
                    state.take(name, time, given[name][0][time], given[name][1][time])
            if row < len(self.times) and self.times[row] == time:
                found.centre[row], found.slopes[row], found.noise[row], found.error[row] = state.read(
                    self.output, time
                )
                row += 1
        return found


class _State:
    """The recent values of all signals, each in a row of its own. The monomials and 1 come first."""

    def __init__(self, simulator: Simulator, monomials: Interval, axes: Floats, radii: Floats) -> None:
        self.axes, self.radii, self.depths = axes, radii, simulator.depths
        self.exact = {name for name in simulator.inputs if simulator.sources.signals[name].exact}
        count, (boxes, self.size) = len(axes), radii.shape
        names = sorted(self.depths, key=self.exact.__contains__)
        starts = np.cumsum([count + 1, *(self.depths[name] for name in names)])
        self.starts = dict(zip(names, map(int, starts), strict=False))
        self.lead = list(range(count + 1))
        self.centre, self.radius, self.loose = np.zeros((3, starts[-1], boxes))
        reach = np.abs(axes) @ radii.T
        self.centre[:count], self.centre[count] = monomials.mid.T, 1.0
        self.loose[:count] = monomials.rad.T
        self.radius[:count] = (reach + self.loose[:count]) * (1 + (self.size + 4) * EPSILON)
        uncertain = sum(self.depths[name] for name in names if name not in self.exact)
        self.weights = np.zeros((uncertain, boxes, self.size))
        self.used, self.is_noise = self.size, np.zeros(self.size)
        self.scores = np.zeros(radii.shape)

    def _row(self, symbol: Symbol, time: int) -> int:
        return self.starts[symbol.name] + (time - symbol.lag) % self.depths[symbol.name]

    def _weights(self, row: int) -> Floats:
        return self.weights[row - len(self.lead), :, : self.used]

    def _store(
        self, row: int, centre: Floats | float, weights: Floats | float, own: Floats | float, *, noise: bool
    ) -> None:
        """Set a value, with a new unit of weight `own`."""
        self._weights(row)[:] = weights
        self.is_noise[self.used] = noise
        self.used += 1
        stored = self._weights(row)
        stored[:, -1] = own
        self.centre[row], self.loose[row] = centre, 0.0
        self.radius[row] = np.abs(stored).sum(axis=1) * (1 + (self.used + 2) * EPSILON)

    def take(self, name: str, time: int, centre: float, radius: float) -> None:
        row = self._row(Symbol(name), time)
        if name in self.exact:
            self.centre[row], self.radius[row], self.loose[row] = centre, radius, radius
        else:
            self._store(row, centre, 0.0, radius, noise=True)

    def compute(self, name: str, terms: _Terms, time: int, *, scores: bool) -> None:
        own = [self._row(symbol, time) for symbol in terms.symbols]
        rows, count = self.lead + own, len(self.axes)
        centre, radius = self.centre[rows], self.radius[rows]
        if terms.function == "value":
            value, gradient, remainder = terms.expand(centre, radius)
        else:
            gradient = np.zeros(centre.shape)
            value, gradient[-1], remainder = _linearised(terms.function, centre[-1], radius[-1])
        remainder += (np.abs(gradient) * self.loose[rows]).sum(axis=0) * (1 + terms.rounding) + _TINY
        weights = np.zeros((len(self.radii), self.used))
        weights[:, : self.size] = gradient[:count].T @ self.axes * self.radii
        uncertain = [k for k, symbol in enumerate(terms.symbols, count + 1) if symbol.name not in self.exact]
        for slot in uncertain:
            weights += gradient[slot, :, None] * self._weights(rows[slot])
        if self.size and scores:
            pressure = terms.pressure(centre, radius)
            pressure[-1] += (terms.function != "value") * remainder / (radius[-1] + _TINY)
            shares = pressure[:count].T @ np.abs(self.axes) * self.radii
            for slot in uncertain:
                shares += pressure[slot, :, None] * np.abs(self._weights(rows[slot])[:, : self.size])
            self.scores += np.nan_to_num(shares / shares.sum(axis=1, keepdims=True))
        self._store(self._row(Symbol(name), time), value, weights, remainder * (1 + 4 * EPSILON), noise=False)

    def read(self, name: str, time: int) -> tuple[Floats, Floats, Floats, Floats]:
        row = self._row(Symbol(name), time)
        weights, is_noise = self._weights(row), self.is_noise[self.size : self.used]
        sizes = np.abs(weights[:, self.size :])
        error = sizes @ (1 - is_noise) + (self.used + 4) * EPSILON * self.radius[row]
        return self.centre[row], weights[:, : self.size], sizes @ is_noise, error

    def forget(self) -> None:
        """Move the units that no longer matter into `loose`, and make room for the next period."""
        rows = slice(len(self.lead), len(self.lead) + len(self.weights))
        sizes = np.abs(self.weights[:, :, : self.used])
        shares = np.nan_to_num(sizes / self.radius[rows, :, None]).max(axis=(0, 1), initial=0.0)
        kept = shares > max(_NEGLIGIBLE, np.sort(shares)[::-1][_MOST_UNITS:].max(initial=0.0))
        kept[: self.size] = True
        self.loose[rows] = (self.loose[rows] + sizes[:, :, ~kept].sum(axis=2)) * (
            1 + (self.used + 2) * EPSILON
        )
        room = _PERIOD * len(self.depths)
        self.weights = np.pad(self.weights[:, :, : self.used][:, :, kept], ((0, 0), (0, 0), (0, room)))
        self.is_noise, self.used = np.pad(self.is_noise[: self.used][kept], (0, room)), int(kept.sum())


def _linearised(function: str, centre: Floats, radius: Floats) -> tuple[Floats, Floats, Floats]:
    """Value, slope and remainder by the mean value theorem; or with no slope, where that leaves less."""
    known = np.isfinite(centre) & np.isfinite(radius)
    centre, radius = np.where(known, centre, 0.0), np.where(known, radius, np.inf)
    box = Interval.between(-radius, radius) + centre
    values, middle = apply(function, box), apply(function, Interval.of(centre))
    if function == "abs":
        slopes = Interval.between(np.where(box.lo >= 0, 1.0, -1.0), np.where(box.hi <= 0, -1.0, 1.0))
        slopes = slopes.hull(Interval(slopes.hi, slopes.lo))
    else:
        slopes = -(values**2) if function == "inverse" else Interval.of(0.5) / values
    remainder = (
        Interval.of(slopes.rad) * radius + middle.rad + Interval.of(slopes.mag) * radius * (4 * EPSILON)
    ).hi
    flat = ~(remainder < values.rad)
    return (
        np.where(flat, values.mid, middle.mid),
        np.where(flat, 0.0, slopes.mid),
        np.where(flat, values.rad, remainder),
    )
