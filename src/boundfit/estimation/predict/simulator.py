"""Runs a recursion in affine arithmetic, for many boxes of parameters at once.

Each value is an affine form of `arith.affine`, which charges all rounding. The first symbols are the
coordinates of the parameters. Each noise sample has a symbol, and so has each step's error, which holds the
terms of second and higher order. An error thus dies away as a disturbance does, where intervals would grow
(de Figueiredo and Stolfi, "Affine arithmetic: concepts and applications", 2004).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from boundfit.arith.affine import CENTRE, ERROR, LINEAR, SLOPES, Rows, function_form, measure, polynomial_form
from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.compiled import address_of, kernel, subroutine
from boundfit.arith.interval import EPSILON, Interval, up
from boundfit.arith.rounding import TINY
from boundfit.estimation.predict.recursion import Assignment, Recursion
from boundfit.estimation.predict.sources import Sources
from boundfit.expr.functions import Defined
from boundfit.program.batch import PolynomialBatch
from boundfit.program.flat import flatten
from boundfit.search.control import Control

_PERIOD = 24  # times between two removals of symbols: fewer keep the forms shorter, at the cost of a pass
_NEGLIGIBLE = 1e-6  # a symbol with less of every value's radius is removed: less is tighter, and slower
_MOST_SYMBOLS = 1500  # that a removal leaves: bounds the cost of a step where errors do not die away
_CHUNK = 96  # times between two looks at the clock
_SKIP, _EXACT, _NOISY, _COMPUTE = range(4)  # what is done for a signal at a time
_NOISE = LINEAR  # the column of an output that holds the part of its radius that is noise


@dataclass(frozen=True, eq=False)
class Trajectory:
    """At each time and for each box, the output is within `noise + error` of `centre + slopes @ symbols`."""

    centre: Floats  # (times, boxes)
    slopes: Floats  # (times, boxes, coordinates)
    noise: Floats  # the noise can move the affine part this far
    error: Floats
    scores: Floats  # (boxes, coordinates): each one's share in the errors


class _Tape(NamedTuple):
    """A recursion in arrays. A box's table holds the monomials, and then each signal's recent values."""

    rows: Rows  # each signal's argument, in slots: the monomials, and then the signals at their lags
    signal: Ints  # of each slot after the monomials
    lag: Ints
    starts: Ints  # signal s at time t is form `starts[s] + t % depths[s]`
    depths: Ints
    estimators: Ints  # the address of those of each signal's function, or 0
    least: Floats  # the lower end of that function's domain
    times: Ints  # that are visited
    actions: Ints  # (times, signals)
    centres: Floats  # (times, signals), of the sources
    radii: Floats
    output: int
    outputs: Ints  # for each time, its row in the trajectory, or -1


class Simulator:
    """A recursion on given sources. Where a step lacks a value, its signal is taken from its own source."""

    def __init__(self, recursion: Recursion, sources: Sources, skipped: Ints | None = None) -> None:
        """The output is given at all the `times` at which it can be, but for those `skipped`."""
        self.output, self.sources, self._recursion = recursion.output, sources, recursion
        self._uses = {name: recursion.signals(step) for name, step in recursion.steps.items()}
        inputs = [name for name, _ in recursion.symbols if name not in self._uses]
        self._depths = dict.fromkeys([*inputs, *self._uses], 1)
        for name, lag in recursion.symbols:
            self._depths[name] = max(self._depths[name], lag + 1)
        self._computed = self._schedule(recursion.fallbacks)
        self.times: Ints = np.flatnonzero(self._computed[self.output] & (sources.rows >= 0))
        self._visited: Ints = np.arange(len(sources.record))
        if skipped is not None:
            self.times = np.setdiff1d(self.times, skipped)
            self._visited = self._prune()

    def _schedule(self, fallbacks: frozenset[str]) -> Mapping[str, Bools]:
        """For each step, the times at which all that it uses is known."""
        record, signals = self.sources.record, self.sources.signals
        known = {
            n: signals[n].present.tolist() if n in signals else [False] * len(record) for n in self._depths
        }
        computed = {name: np.zeros(len(record), dtype=np.bool_) for name in self._uses}
        for start, end in zip(record.starts, record.starts[1:], strict=False):
            for time in range(start, end):
                for name, symbols in self._uses.items():
                    if name in self.sources.initial and self.sources.rows[time] < 0:
                        continue
                    if name in fallbacks and known[name][time]:
                        continue
                    if all(time - lag >= start and known[used][time - lag] for used, lag in symbols):
                        computed[name][time] = known[name][time] = True
        return computed

    def _prune(self) -> Ints:
        """Drop the steps that the output at `times` does not need. Returns the times that still matter."""
        needed = {name: np.zeros(len(self.sources.record), dtype=np.bool_) for name in self._depths}
        needed[self.output][self.times] = True
        for time in reversed(range(len(self.sources.record))):
            for name, symbols in reversed(self._uses.items()):
                self._computed[name][time] &= needed[name][time]
                for used, lag in symbols if self._computed[name][time] else ():
                    needed[used][time - lag] = True
        return np.flatnonzero(np.any(list(needed.values()), axis=0))

    @cached_property
    def _tape(self) -> _Tape:
        recursion, names, times = self._recursion, list(self._depths), self._visited
        monomials, symbols = recursion.monomials, recursion.symbols
        slots = np.arange(len(monomials) + len(symbols))[None]

        def argument(step: Assignment | None) -> PolynomialBatch:
            terms = {}
            for term, value in step.argument.terms.items() if step else ():
                shared, powers = recursion.split(term)[0], dict(term)
                key = (*(int(each == shared) for each in monomials), *(powers.get(s, 0) for s in symbols))
                terms[key] = Interval.of(value)
            return PolynomialBatch.of_terms(terms, slots)

        actions, given = np.full((len(times), len(names)), _SKIP), np.zeros((2, len(times), len(names)))
        estimators, least = np.zeros(len(names), dtype=np.int64), np.full(len(names), -np.inf)
        for s, name in enumerate(names):
            if (source := self.sources.signals.get(name)) is not None:
                actions[:, s] = _EXACT if source.exact and name not in self._uses else _NOISY
                given[:, :, s] = source.box.mid[times], source.box.rad[times]
            if (step := recursion.steps.get(name)) is not None:
                actions[self._computed[name][times], s] = _COMPUTE
                estimators[s] = address_of(step.function.estimators) if step.function.estimators else 0
                least[s] = 0.0 if step.function.defined is Defined.NOT_NEGATIVE else -np.inf
        depths = np.array(list(self._depths.values()))
        return _Tape(
            rows=flatten([argument(recursion.steps.get(name)) for name in names])[:],
            signal=np.array([names.index(name) for name, _ in symbols], dtype=np.int64),
            lag=np.array([lag for _, lag in symbols], dtype=np.int64),
            starts=len(monomials) + np.cumsum(depths) - depths,
            depths=depths,
            estimators=estimators,
            least=least,
            times=times,
            actions=actions,
            centres=given[0],
            radii=given[1],
            output=names.index(self.output),
            outputs=np.where(np.isin(times, self.times), np.searchsorted(self.times, times), -1),
        )

    def at_points(self, monomials: Floats, control: Control) -> Trajectory:
        """A run for each row of values of the monomials."""
        count, size = monomials.shape
        return self.run(Interval.of(monomials), np.zeros((size, 0)), np.zeros((count, 0)), control)

    def run(self, monomials: Interval, axes: Floats, radii: Floats, control: Control) -> Trajectory:
        """For box b, the monomials lie in `monomials[b] + axes @ (radii[b] * symbols)`.

        The times that a stopped run does not reach have an infinite error.
        """
        tape, (boxes, size), slopes = self._tape, radii.shape, axes * radii[:, None]
        room = min(tape.actions.size, _MOST_SYMBOLS + _PERIOD * len(tape.depths))
        tables = np.zeros((boxes, len(axes) + tape.depths.sum(), SLOPES + size + room))
        first = tables[:, : len(axes), : SLOPES + size]
        first[..., CENTRE], first[..., SLOPES:] = monomials.mid, slopes
        first[..., LINEAR] = np.abs(slopes).sum(axis=2) * (1 + (size + 1) * EPSILON)
        first[..., ERROR] = up(monomials.rad + EPSILON * first[..., LINEAR] + TINY)  # the slopes' rounding
        widths, noisy = np.full(boxes, SLOPES + size), np.zeros((boxes, tables.shape[2]), dtype=np.bool_)
        out, scores = np.zeros((len(self.times), boxes, SLOPES + size)), np.zeros((boxes, size))
        out[..., ERROR] = np.inf
        for start in range(0, len(tape.times), _CHUNK):
            if control.expired:
                break
            _advance(tape, start, len(axes), tables, widths, noisy, out, scores)
        return Trajectory(out[..., CENTRE], out[..., SLOPES:], out[..., _NOISE], out[..., ERROR], scores)


@kernel
def _advance(
    tape: _Tape,
    start: int,
    count: int,
    tables: Floats,
    widths: Ints,
    noisy: Bools,
    out: Floats,
    scores: Floats,
) -> None:
    """Take each box through a chunk of times. Its table has `count` monomials and `widths` columns in use."""
    places, lead = np.arange(count + len(tape.lag)), out.shape[2]
    gradient, shares = np.zeros(len(places)), np.zeros(tables.shape[2])
    for box in range(len(tables)):
        table, width = tables[box], widths[box]
        for n in range(start, min(start + _CHUNK, len(tape.times))):
            time, scored = tape.times[n], lead > SLOPES and (n % 8 == 0 or n < 32)
            if n % _PERIOD == 0:
                width = _remove_symbols(table, noisy[box], shares, lead, width)
            for k in range(len(tape.lag)):
                s = tape.signal[k]
                places[count + k] = tape.starts[s] + (time - tape.lag[k]) % tape.depths[s]
            for s in range(len(tape.depths)):
                j, action = tape.starts[s] + time % tape.depths[s], tape.actions[n, s]
                if action == _COMPUTE:
                    polynomial_form(tape.rows, s, places, table, width, gradient, table[j])
                    if scored:
                        _error_shares(tape.rows, s, places, table, lead, shares)
                        _add_shares(shares, scores[box])
                    if tape.estimators[s]:
                        if scored:
                            _add_shares(table[j], scores[box])
                        measure(table, j, width)
                        function_form(tape.estimators[s], tape.least[s], table[j], width)
                elif action != _SKIP:
                    for i in range(SLOPES, width if action == _NOISY else 0):
                        table[j, i] = 0.0
                    table[j, CENTRE], table[j, ERROR] = tape.centres[n, s], tape.radii[n, s]
                if action >= _NOISY:  # the error becomes a new symbol
                    table[j, width], table[j, ERROR] = table[j, ERROR], 0.0
                    noisy[box, width] = action == _NOISY
                    width += 1
                    measure(table, j, width)
            if tape.outputs[n] >= 0:
                j, row = tape.starts[tape.output] + time % tape.depths[tape.output], tape.outputs[n]
                noise, error = 0.0, (width + 4) * EPSILON * table[j, LINEAR]  # the rounding of both sums
                for i in range(lead, width):
                    noise += abs(table[j, i]) if noisy[box, i] else 0.0
                    error += 0.0 if noisy[box, i] else abs(table[j, i])
                for i in range(lead):
                    out[row, box, i] = table[j, i]
                out[row, box, _NOISE], out[row, box, ERROR] = noise, error
        widths[box] = width


@subroutine
def _error_shares(rows: Rows, r: int, places: Ints, table: Floats, lead: int, shares: Floats) -> None:
    """For each coordinate, how fast the error of row r grows with its radius."""
    terms, least, _, factors, slot, exponent = rows
    for i in range(SLOPES, lead):
        shares[i] = 0.0
    for k in range(terms[r], terms[r + 1]):
        for f in range(factors[k], factors[k + 1]):
            inner = outer = abs(least[k]) * exponent[f]
            for g in range(factors[k], factors[k + 1]):
                j = places[slot[g]]
                for _step in range(exponent[g] - (g == f)):
                    inner *= abs(table[j, CENTRE])
                    outer *= abs(table[j, CENTRE]) + table[j, LINEAR] + table[j, ERROR]
            for i in range(SLOPES, lead):
                shares[i] += (outer - inner) * abs(table[places[slot[f]], i])


@subroutine
def _add_shares(form: Floats, scores: Floats) -> None:
    """Share out one point among the coordinates, in proportion to their slopes."""
    total = 0.0
    for i in range(len(scores)):
        total += abs(form[SLOPES + i])
    for i in range(len(scores) if 0 < total < np.inf else 0):
        scores[i] += abs(form[SLOPES + i]) / total


@subroutine
def _remove_symbols(table: Floats, noisy: Bools, shares: Floats, lead: int, width: int) -> int:
    """Move the symbols that no longer matter into the errors, rounded up. Returns the new width."""
    for i in range(lead, width):
        shares[i] = 0.0
    for j in range(len(table)):
        scale = 1 / (table[j, LINEAR] + table[j, ERROR])
        for i in range(lead, width if 0 < scale < np.inf and table[j, LINEAR] > 0 else 0):
            shares[i] = max(shares[i], abs(table[j, i]) * scale)
    low, cutoff = _NEGLIGIBLE, 2.0 if width - lead > _MOST_SYMBOLS else _NEGLIGIBLE
    while cutoff > 1.000001 * low:  # bisect for the least cutoff that leaves few enough
        middle, kept = np.sqrt(low * cutoff), 0
        for i in range(lead, width):
            kept += shares[i] > middle
        low, cutoff = (middle, cutoff) if kept > _MOST_SYMBOLS else (low, middle)
    kept = lead
    for i in range(lead, width):
        noisy[kept] = noisy[i]
        kept += shares[i] > cutoff
    for j in range(len(table)):
        place, removed = lead, 0.0
        for i in range(lead, width if table[j, LINEAR] != 0 else 0):
            slope, table[j, i] = table[j, i], 0.0
            if shares[i] > cutoff:
                table[j, place], place = slope, place + 1
            else:
                removed += abs(slope)
        if removed != 0:
            table[j, ERROR] = (table[j, ERROR] + removed) * (1 + width * EPSILON)
            measure(table, j, kept)
    return kept
