"""Finds the linear recurrences of a tape, and takes them out of it for `contractors.observer` to enclose.

A signal is a linear recurrence if w(t) = sum_k a_k w(t - k) + f(t), where the a_k do not vary with time, and
the *forcing* f does not depend on w. The tape that is left computes f in place of w.

An unknown starting value of w is replaced by the *impulse* that gives it, as if the recurrence also held
there: w(t) - o(t) = sum_k a_k (w - o)(t - k) + impulse. The *origin* o is the middle of the value's range,
and the sum has only the earlier starting values. Slow poles make w very sensitive to the products of the a_k
and the starting values, and this change of coordinates removes those products.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.expr.functions import VALUE
from boundfit.program.tape import COMPUTED, COORDINATE, NOISE, ONCE, Code, Tape

RECURRING, IMPULSE, GIVEN = range(3)
"""How a sample gets its value: by the recurrence, as an unknown starting value, or from the tape."""


class Recurrence(NamedTuple):
    """The coefficient of each lag is a sum of *terms*. The other arrays have an entry for each sample."""

    lags: Ints  # of each term
    factors: Ints  # the output in each term
    weights: Floats  # (terms, 2): the ends of the constant that multiplies that output
    outputs: Ints  # at which the tape gives the forcing, the impulse or the given value
    kinds: Ints
    ages: Ints  # the number of earlier samples in the same run. No run depends on another.
    ranges: Floats  # (samples, 2): known to hold w at every point of the tape
    origins: Floats  # 0 where there is no impulse
    coordinates: Ints  # the coordinate that is the impulse, or -1

    def impulses(self, coefficients: Floats, point: Floats) -> Floats:
        """The point with its impulses turned into starting values, given each term's value. Not rigorous."""
        point, moves = point.copy(), np.zeros(len(self.kinds))
        for t in np.flatnonzero(self.kinds == IMPULSE):
            earlier = self.lags <= self.ages[t]
            moves[t] = point[self.coordinates[t]] + coefficients[earlier] @ moves[t - self.lags[earlier]]
            point[self.coordinates[t]] = self.origins[t] + moves[t]
        return point


def without_recurrences(tape: Tape, wanted: Ints) -> tuple[Tape, tuple[Recurrence, ...]]:
    """The tape that is left, and its recurrences.

    The coordinates whose outputs are `wanted` keep their meaning.

    The caller must set the box of the impulses, and keep the starting values within `Recurrence.ranges`.
    """
    found = list[Recurrence]()
    for signal in () if tape.integrates else _linear_signals(tape):
        if (ages := _ages(tape.arrays, signal)) is not None:
            tape, recurrence = _take_out(tape, signal, ages, wanted)
            found.append(recurrence)
    return tape, tuple(found)


def _owners(code: Code) -> Ints:
    """The signal that each term belongs to."""
    return np.repeat(np.arange(len(code.lags)), np.diff(code.firsts))


def _linear_signals(tape: Tape) -> list[int]:
    """The recurrences that no other signal uses. One that is driven by noise needs error symbols instead."""
    code, owners, found = tape.arrays, _owners(tape.arrays), []
    signals, times, actions, _ = code.steps.T
    varies, noisy = np.zeros((2, len(code.lags)), dtype=np.bool_)
    varies[signals[times != ONCE[0]]], noisy[signals[actions == NOISE]] = True, True
    while not noisy[users := owners[noisy[code.operands[..., 0]].any(axis=1)]].all():
        noisy[users] = True
    for signal in np.flatnonzero((code.lags > 0) & ~noisy).tolist():
        own = code.operands[..., 0] == signal
        terms = own.any(axis=1)
        alone = (owners[terms] == signal).all() and signal not in actions
        linear = (own[terms].sum(axis=1) == 1).all() and not varies[
            code.operands[terms][~own[terms], 0]
        ].any()
        if alone and linear and tape.functions[signal] is VALUE and not code.residuals[signal]:
            found.append(signal)
    return found


def _ages(code: Code, signal: int) -> Ints | None:
    """See `Recurrence.ages`. None if the signal is never computed, or has no value at a time within a run."""
    _, times, actions, _ = code.steps[code.steps[:, 0] == signal].T
    earliest = np.where(actions == COMPUTED, times - code.lags[signal], times)
    starts = np.minimum.accumulate(earliest[::-1])[::-1] >= times
    places = np.arange(len(times))
    firsts = np.maximum.accumulate(np.where(starts, places, 0))
    whole = starts.any() and starts[0] and (times - times[firsts] == places - firsts).all()
    return places - firsts if whole and not starts.all() else None


def _free_coordinates(tape: Tape, wanted: Ints) -> Ints:
    """For each signal, the coordinate that it loads, if just one step copies it and nothing else uses it."""
    code = tape.arrays
    signals, _, actions, outputs = code.steps.T
    copies = np.bincount(actions[actions >= 0], minlength=len(code.lags))
    used = np.concatenate([wanted, tape.rows.outputs[2 * len(tape.box) :]])
    free = (actions <= COORDINATE) & (copies[signals] == 1) & ~np.isin(signals, code.operands[..., 0])
    free &= ~np.isin(outputs, used) & ~((outputs == tape.rows.factor) & tape.rows.slopes.any())
    found = np.full(len(code.lags), -1)
    found[signals[free]] = COORDINATE - actions[free]
    return np.where((found >= 0) & ~tape.box.is_point[found], found, -1)


def _take_out(tape: Tape, signal: int, ages: Ints, wanted: Ints) -> tuple[Tape, Recurrence]:
    code, steps = tape.arrays, tape.arrays.steps.copy()
    own: Bools = code.operands[..., 0] == signal
    terms, places = own.any(axis=1), np.flatnonzero(steps[:, 0] == signal)
    others = code.operands[terms][~own[terms], 0]
    factors = np.array([(steps[:, 0] == each).argmax() for each in others])
    silent = np.setdiff1d(np.append(places, factors), np.flatnonzero(steps[:, 3] >= 0))
    steps[silent, 3] = tape.outputs + np.arange(len(silent))

    actions = steps[places, 2]
    coordinates = np.where(actions >= 0, _free_coordinates(tape, wanted)[np.maximum(actions, 0)], -1)
    misses, count = np.cumsum(coordinates < 0), np.arange(len(places))
    leading = (coordinates >= 0) & (misses == (misses - (coordinates < 0))[count - ages])
    kinds = np.where(actions == COMPUTED, RECURRING, np.where(leading, IMPULSE, GIVEN))
    ranges, left, box = code.ranges[places], code.ranges.copy(), tape.box[coordinates[leading]]
    ranges[leading] = np.column_stack([box.lo, box.hi]).clip(*ranges[leading].T[..., None])
    left[places[kinds != GIVEN]] = -np.inf, np.inf
    origins = np.zeros(len(places))
    origins[leading] = box.mid

    lags = code.lags.copy()
    lags[signal] = 0
    rest = code._replace(
        lags=lags,
        firsts=np.append(0, np.cumsum(~terms))[code.firsts],
        terms=code.terms[~terms],
        operands=code.operands[~terms],
        steps=steps,
        ranges=left,
    )
    return replace(tape, arrays=rest, outputs=tape.outputs + len(silent)), Recurrence(
        lags=code.operands[own, 1],
        factors=steps[factors, 3],
        weights=code.terms[terms],
        outputs=steps[places, 3],
        kinds=kinds,
        ages=ages,
        ranges=ranges,
        origins=origins,
        coordinates=np.where(leading, coordinates, -1),
    )
