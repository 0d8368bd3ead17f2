"""The one simulator: it runs a tape in the Taylor models of `arith.taylor`, which charge all rounding.

A *cell* has a first-order form for each coordinate, so it is a parallelotope cut by a box.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.compiled import call_derivative, leaf, leaf_kernel
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.rounding import TINY, above, below, multiply
from boundfit.arith.taylor import (
    CENTRE,
    ERROR,
    FIRST,
    HIGH,
    LOW,
    REST,
    SECOND,
    SLOPES,
    USED,
    Shape,
    apply_function,
    clear,
    expand_function,
    measure,
    merge_errors,
    name_error,
    radius,
    set_interval,
    share_slopes,
    sum_of_products,
)
from boundfit.program.tape import (
    AGAIN,
    BOXED,
    COMPUTED,
    COORDINATE,
    NOISE,
    REMAINDER,
    STEP,
    WIDENED,
    WITHIN,
    Code,
    Tape,
)

_CELL, _POINT, _TANGENT = range(3)
# More error symbols are tighter, and slower. Noise needs many, since merged symbols are not attained.
_ERRORS, _ERRORS_WITH_NOISE = 16, 3000
# An integration's steps are shares 2^-level of the time between two rows. More levels and rounds follow
# stiffer systems, and take longer to give up; each row adds to the rounds that are left. After some calm
# rounds the step is doubled.
_DEPTH, _ROUNDS, _ROUNDS_IF_VAGUE, _PATIENCE = 30, 20_000, 200, 4
_WHOLE = 1 << _DEPTH
# A step's remainder, beside the state and beside the state's own remainder. Less is tighter, and slower.
_ACCURACY, _SHARE = 1e-9, 1e-3
# The kernel pauses after this many operations on numbers, which is a tenth of a second or so. A run that
# is shorter always finishes, and a longer one can be stopped at a pause.
_OPERATIONS_BETWEEN_PAUSES = 100_000_000
_LOOP_VARIABLES = 13  # those that the kernel keeps during a pause; the first is the cell that it has reached


class Simulator:
    """Working space for runs of a tape. Threads must not share one.

    A run gives a form for each output, without its error symbols: REST is the part that is noise, and the
    others are in ERROR. A long run is given up once `should_stop` says so: its outputs then have no bounds.
    """

    def __init__(self, tape: Tape, shape: Shape, should_stop: Callable[[], bool] = lambda: False) -> None:
        self._code, self._shape, self._outputs = tape.code, shape, tape.outputs
        self._should_stop = should_stop
        self._most = min(_ERRORS_WITH_NOISE if tape.noisy else _ERRORS, 2 * len(tape))
        count = int((self._code.masks + 1).sum())
        named = (
            count if tape.noisy or tape.integrates else int((self._code.masks + 1)[self._code.lags > 0].sum())
        )
        width = shape.errors + self._most + 2 * named + shape.scored  # so many forms can name an error
        self._table = np.zeros((count + 2 + max(count + 1, shape.curved), width))
        self._places = (
            np.zeros((len(self._code.terms) + 3, 2), dtype=np.int64),
            np.zeros(count, dtype=np.int64),
        )

    def on_cells(self, cells: Floats, spare: int = 0) -> tuple[Floats, Bools]:
        """The outputs on each cell, at its points that keep the ranges. False proves that there is none.

        So many `spare` outputs follow, for the caller to fill in.
        """
        return self._run(cells, _CELL, 0.0, spare)

    def at(self, point: Floats) -> Floats:
        """The outputs at a point. One that may be undefined has an infinite error."""
        return np.asarray(self._run(_cell(point, np.zeros((len(point), 0))), _POINT, 0.0)[0][0])

    def tangent(self, point: Floats, axes: Floats, gain: float = 0.0) -> tuple[Floats, Floats]:
        """The outputs and their derivatives along the axes, with all noise in mid-range. They only guide.

        With a `gain`, the run is an observer: each state moves by that share toward the middle of its range.
        """
        out = self._run(_cell(point, axes), _TANGENT, gain)[0][0]
        return np.where(out[:, ERROR] < np.inf, out[:, CENTRE], np.nan), out[:, SLOPES:]

    def _run(self, cells: Floats, mode: int, gain: float, spare: int = 0) -> tuple[Floats, Bools]:
        out = np.empty((len(cells), self._outputs + spare, self._shape.errors + self._shape.scored))
        kept, paused = np.ones(len(cells), dtype=np.bool_), np.zeros(_LOOP_VARIABLES, dtype=np.int64)
        work = self._table, *self._places, np.empty((3, 2)), paused
        while not _simulate(self._code, self._shape, *work, self._most, mode, gain, cells, out, kept):
            if self._should_stop():
                unknown = out[paused[0] :]
                unknown[:] = 0.0
                unknown[..., [ERROR, LOW, HIGH]] = np.inf, -np.inf, np.inf
                break
        return out, kept


def box_cell(box: Interval, symbols: Ints) -> Floats:
    """A finite box as a batch of one cell, with a symbol for each of these coordinates, in this order."""
    cell = np.zeros((1, len(box), SLOPES + len(symbols)))
    cell[0, :, CENTRE], cell[0, :, LOW], cell[0, :, HIGH], cell[0, :, ERROR] = (
        box.mid,
        box.lo,
        box.hi,
        box.rad,
    )
    cell[0, symbols, ERROR], cell[0, symbols, SLOPES + np.arange(len(symbols))] = 0.0, box.rad[symbols]
    return cell


def _cell(point: Floats, axes: Floats) -> Floats:
    cell = np.zeros((1, len(point), SLOPES + axes.shape[1]))
    cell[0, :, CENTRE] = cell[0, :, LOW] = cell[0, :, HIGH] = point
    cell[0, :, SLOPES:] = axes
    return cell


@leaf_kernel
def _simulate(
    code: Code,
    shape: Shape,
    table: Floats,
    places: Ints,
    live: Ints,
    series: Floats,
    paused: Ints,
    most: int,
    mode: int,
    gain: float,
    cells: Floats,
    out: Floats,
    kept: Bools,
) -> bool:
    """Run the tape on each cell. False means a pause: call it again with the same arguments to go on.

    After the forms, the table marks the symbols of noise, and holds a copy.
    """
    starts, masks, lags, firsts, terms, operands, addresses, least, steps, ranges = code
    count = starts[len(starts) - 1] + masks[len(masks) - 1] + 1
    noisy, tail, operations = table[count], table.shape[1] - shape.scored, 0
    reached, n, width, due, now, shift, done, level, rounds, calm, start, was_last, was_lost = paused
    last, lost = was_last > 0, was_lost > 0
    for c in range(reached, len(cells)):
        if c > reached or not n:
            width, due, now = shape.errors, shape.errors + min(most, _ERRORS), -1
            for j in range(count):
                table[j, USED] = SLOPES
            n = shift = done = level = rounds = calm = c - c
            start, last, lost = -1, True, False  # of the loop of an integration
        while n < len(steps):
            if operations > _OPERATIONS_BETWEEN_PAUSES:
                loop = c, n, width, due, now, shift, done, level, rounds, calm, start, 1 * last, 1 * lost
                for i in range(len(loop)):
                    paused[i] = loop[i]
                return False
            signal, time, action, output = steps[n, 0], steps[n, 1] + shift, steps[n, 2], steps[n, 3]
            if time != now and width >= due:
                alive = _list_live(starts, masks, lags, table, shape.errors, time, live)
                width = merge_errors(table, live[:alive], shape.errors, width, most // 2, noisy)
                due = shape.errors + min(max(2 * (width - shape.errors), _ERRORS), most)
            now, form = time, table[starts[signal] + (time & masks[signal])]
            low, high, n = ranges[n, 0], ranges[n, 1], n + 1
            first, stop = firsts[signal], firsts[signal + 1]
            operations += (stop - first + 1) * (width * (1 + shape.curved) + 30)
            for k in range(first, stop if action < 0 else first):
                for side in range(2):
                    used, lag = operands[k, side, 0], operands[k, side, 1]
                    places[k, side] = starts[used] + ((time - lag) & masks[used])
            if action == STEP:
                if start != n - 1:
                    start, done, rounds, lost = n - 1, 0, max(rounds - _ROUNDS_IF_VAGUE // 2, 0), False
                while done % (_WHOLE >> level):
                    level += 1
                last, rounds, calm = lost or done + (_WHOLE >> level) == _WHOLE, rounds + 1, calm + 1
                set_interval(form, max(low / (1 << level) - TINY, 0.0), above(high / (1 << level)) + TINY)
                continue
            if action == AGAIN:
                done += _WHOLE >> level
                level, calm = (
                    (max(level - 1, 0), _PATIENCE - 1) if calm >= _PATIENCE or lost else (level, calm)
                )
                if not last:
                    n, shift = start, shift + 1
                continue
            if BOXED <= action <= REMAINDER:
                miss = _enclose(
                    table, form, action, terms[first:stop], places[first:stop], addresses[signal, 1]
                )
                if lost and action == REMAINDER:
                    set_interval(form, -np.inf, np.inf)
                elif miss > 1 and not lost:  # the step is halved, or else the solution is given up
                    state = table[places[first, 0] if action == WITHIN else places[stop - 1, 1]]
                    vague = mode == _CELL and state[REST] + state[ERROR] > 10 * state[FIRST] + 1e-3 * abs(
                        state[CENTRE]
                    )
                    lost = (
                        level == _DEPTH
                        or rounds > (_ROUNDS_IF_VAGUE if vague else _ROUNDS)
                        or state[ERROR] == np.inf
                    )
                    n, level, calm = start, min(level + 1, _DEPTH) * (not lost), 0
                elif miss > 0.005:
                    calm = min(calm, _PATIENCE - 2)
                if mode == _TANGENT and action == REMAINDER:
                    _settle(form, shape, mode)
                continue
            if not last:
                low, high, output = -np.inf, np.inf, -1
            if action == COMPUTED:
                sum_of_products(table, shape, form, terms[first:stop], places[first:stop], mode != _TANGENT)
                estimators, derivatives = addresses[signal, 0], addresses[signal, 1]
                if estimators or derivatives:
                    _settle(form, shape, mode)
                    rest, lo, hi = np.inf, form[LOW], form[HIGH]
                    if derivatives and shape.curved and form[USED] > SLOPES:
                        rest = expand_function(form, derivatives, table[count + 1], series)
                    if hi < least[signal]:
                        set_interval(form, -np.inf, np.inf)
                    elif rest < np.inf:
                        places[0, 0] = places[0, 1] = places[1, 1] = 0  # the form of 1
                        places[1, 0] = places[2, 0] = places[2, 1] = count + 1
                        sum_of_products(table, shape, form, series, places[:3], mode < 0)
                        form[ERROR] = above(form[ERROR] + rest)
                        form[LOW], form[HIGH] = call_derivative(derivatives, lo, hi, 0)
                        share_slopes(form, table[count + 1], shape.scored, rest)
                    else:
                        apply_function(form, shape.scored, estimators, derivatives)
            else:
                clear(form[tail:])
                if COORDINATE < action < 0:
                    set_interval(form, low, high)
                else:
                    source = table[starts[action]] if action >= 0 else cells[c, COORDINATE - action]
                    size = int(source[USED]) if action >= 0 else len(source)
                    for i in range(size):
                        form[i] = source[i]
                    form[USED] = size
            if mode == _TANGENT or not COORDINATE < action < COMPUTED:
                _settle(form, shape, mode)
            if mode == _CELL:
                form[LOW], form[HIGH] = max(form[LOW], low), min(form[HIGH], high)
                if form[LOW] > form[HIGH]:
                    kept[c] = False
                    break
            if output >= 0:
                _write(form, shape, noisy, out[c, output])
            if action == COMPUTED and gain and high - low < np.inf:
                form[CENTRE] += gain * (0.5 * low + 0.5 * high - form[CENTRE])
                for i in range(SLOPES, int(form[USED])):
                    form[i] *= 1 - gain
            # A form whose remainder outweighs both its interval and its slopes gives way to the interval.
            if (
                action == COMPUTED
                and mode == _CELL
                and radius(form) > 0.75 * (form[HIGH] - form[LOW]) + 1.5 * form[FIRST]
            ):
                share_slopes(form, form, shape.scored, form[SECOND] + 0.1 * form[FIRST])
                set_interval(form, form[LOW], form[HIGH])
            if (action == NOISE or (action == COMPUTED and lags[signal])) and 0 < form[ERROR] < np.inf:
                name_error(form, width)
                noisy[width], width = action == NOISE, width + 1
    return True


@leaf
def _enclose(table: Floats, form: Floats, action: int, terms: Floats, pairs: Ints, derivatives: int) -> float:
    """A step in outward-rounded intervals. Returns more than 1 if it is a test, and fails."""
    low = high = 0.0
    for k in range(len(terms) - (action >= WITHIN)):
        x, y = table[pairs[k, 0]], table[pairs[k, 1]]
        least, most = multiply(x[LOW], x[HIGH], y[LOW], y[HIGH])
        least, most = multiply(least, most, terms[k, 0], terms[k, 1])
        low, high = below(low + least), above(high + most)
    if derivatives:
        low, high = call_derivative(derivatives, low, high, 0)
    if action == WIDENED:  # its first term is the state, which the rest moves
        state = table[pairs[0, 0]]
        room = 0.3 * (state[LOW] - low + high - state[HIGH]) + 1e-12 * max(-low, high) + 1e-200
        low, high = low - room, high + room
    set_interval(form, low if low > -np.inf else -np.inf, high if high < np.inf else np.inf)
    if action < WITHIN:
        return 0.0
    box, state = table[pairs[len(terms) - 1, 0]], table[pairs[len(terms) - 1, 1]]
    if not box[HIGH] - box[LOW] + high - low < np.inf:
        return 2.0
    if action == WITHIN:
        return 0.0 if box[LOW] < low and high < box[HIGH] else 2.0
    allowed = _ACCURACY * max(-box[LOW], box[HIGH]) + _SHARE * (state[SECOND] + state[REST] + state[ERROR])
    return float((high - low) / (allowed + 1e-150))


@leaf
def _settle(form: Floats, shape: Shape, mode: int) -> None:
    """Measure the form. A tangent has no size, and at a point an unknown value has no interval either."""
    if mode != _CELL and not abs(form[CENTRE]) + form[ERROR] < np.inf:
        set_interval(form, -np.inf, np.inf)
    elif mode == _TANGENT:
        form[LOW] = form[HIGH] = form[CENTRE]
        form[ERROR] = 0.0
    else:
        measure(form, shape)


@leaf
def _list_live(
    starts: Ints, masks: Ints, lags: Ints, table: Floats, first: int, time: int, live: Ints
) -> int:
    """List the forms with error symbols that steps from this time on may use, and return their number."""
    count = 0
    for signal in range(len(lags)):
        for lag in range(1, lags[signal] + 1):
            live[count] = starts[signal] + ((time - lag) & masks[signal])
            count += table[live[count], USED] > first
    return count


@leaf
def _write(form: Floats, shape: Shape, noisy: Floats, out: Floats) -> None:
    used, first = int(form[USED]), shape.errors
    for i in range(first):
        out[i] = form[i] if i < used else 0.0
    for p in range(shape.scored):
        out[first + p] = form[len(form) - shape.scored + p]
    noise = 0.0
    for i in range(first, used):
        noise += noisy[i] * abs(form[i])
    rest = form[REST] - noise + 2 * (used + 2) * EPSILON * form[REST]  # with the rounding of both sums
    out[REST], out[ERROR] = noise, (form[ERROR] + rest) * (1 + 2 * EPSILON)
