"""Runs a tape in the Taylor models of `arith.taylor`, which charge all rounding.

A *cell* is a region of the coordinates. It has a first-order form and an interval for each, so it is a
parallelotope cut by a box.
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
    clear,
    merge_errors,
    name_error,
    radius,
    set_interval,
    share_slopes,
    sum_of_products,
)
from boundfit.contractors.operations import CELL, POINT, TANGENT, settle, take_function
from boundfit.contractors.roots import enclose_root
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

# The most error symbols that a run keeps. More give tighter bounds, and slow every step. A tape with noise
# needs many, since a noise symbol that has been merged no longer counts toward attained values.
_ERRORS, _ERRORS_WITH_NOISE = 16, 3000
# An integration step is the time between two rows, halved `level` times. _DEPTH is the most halvings, and
# _ROUNDS the most steps that may be tried, which each row tops up. Larger values follow stiffer systems, and
# take longer to give up. _ROUNDS_IF_LOOSE applies once the state's remainder far outweighs its slopes.
_DEPTH, _ROUNDS, _ROUNDS_IF_LOOSE = 30, 20_000, 200
# The step is doubled after this many in a row with a small remainder. More means fewer failed steps.
_PATIENCE = 4
_WHOLE = 1 << _DEPTH  # the time between two rows, in units of the shortest step
# An integration step may add a remainder of _ACCURACY times the state's size, plus _SHARE times the state's
# present remainder. Larger values allow longer steps, and give looser bounds.
_ACCURACY, _SHARE = 1e-9, 1e-3
# The kernel pauses after this many operations on numbers, which is a tenth of a second or so. A run that
# is shorter always finishes, and a longer one can be stopped at a pause.
_OPERATIONS_BETWEEN_PAUSES = 100_000_000
_LOOP_VARIABLES = 13  # variables that the kernel saves for a pause; the first is the cell it has reached


class Simulator:
    """Working space for runs of a tape. Threads must not share one.

    A run gives a form for each output, with its error symbols summed: those that stand for noise in REST, and
    all others in ERROR. A long run is given up once `should_stop` says so: its outputs then have no bounds.
    """

    def __init__(self, tape: Tape, shape: Shape, should_stop: Callable[[], bool] = lambda: False) -> None:
        self._code, self._shape, self._outputs = tape.code, shape, tape.outputs
        self._should_stop = should_stop
        self._most = min(_ERRORS_WITH_NOISE if tape.noisy else _ERRORS, 2 * len(tape))
        count = int((self._code.masks + 1).sum())
        named = (
            count if tape.noisy or tape.integrates else int((self._code.masks + 1)[self._code.lags > 0].sum())
        )
        # Between two merges, each of the `named` forms may add error symbols of its own.
        width = shape.errors + self._most + 2 * named + shape.scored
        self._table = np.zeros((count + 2 + max(count + 1, shape.curved), width))
        self._places = (
            np.zeros((len(self._code.terms) + 3, 2), dtype=np.int64),
            np.zeros(count, dtype=np.int64),
        )

    def on_cells(self, cells: Floats, spare: int = 0) -> tuple[Floats, Bools]:
        """The outputs on each cell, and a flag that is False if the cell is proved to have no feasible point.

        The forms hold at the points where every signal lies in its range. After the outputs come `spare`
        further forms, for the caller to fill in.
        """
        return self._run(cells, CELL, 0.0, spare)

    def at(self, point: Floats) -> Floats:
        """The outputs at a point. One that may be undefined has an infinite error."""
        return np.asarray(self._run(_cell(point, np.zeros((len(point), 0))), POINT, 0.0)[0][0])

    def tangent(self, point: Floats, axes: Floats, gain: float = 0.0) -> tuple[Floats, Floats]:
        """The outputs and their derivatives along the axes, with all noise in mid-range. Nothing is proved.

        With a `gain`, the run is an observer: each state moves by that share toward the middle of its range.
        """
        out = self._run(_cell(point, axes), TANGENT, gain)[0][0]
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

    The table has the signals' forms, then a row that marks the error symbols that are noise, and then working
    space. In an integration, `done` is the time covered since the last row, `easy` counts recent steps with
    a small remainder, `last` says that this step reaches the row, and `lost` that the solution has no bounds.
    """
    starts, masks, lags, firsts, terms, operands, addresses, least, residuals, steps, ranges = code
    count = starts[len(starts) - 1] + masks[len(masks) - 1] + 1
    noisy, tail, operations = table[count], table.shape[1] - shape.scored, 0
    reached, n, width, due, now, shift, done, level, rounds, easy, start, was_last, was_lost = paused
    last, lost = was_last > 0, was_lost > 0
    for c in range(reached, len(cells)):
        if c > reached or not n:
            width, due, now = shape.errors, shape.errors + min(most, _ERRORS), -1
            for j in range(count):
                table[j, USED] = SLOPES
            n = shift = done = level = rounds = easy = c - c
            start, last, lost = -1, True, False  # `start` is the first step of an integration's loop
        while n < len(steps):
            if operations > _OPERATIONS_BETWEEN_PAUSES:
                loop = c, n, width, due, now, shift, done, level, rounds, easy, start, 1 * last, 1 * lost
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
                    start, done, rounds, lost = n - 1, 0, max(rounds - _ROUNDS_IF_LOOSE // 2, 0), False
                while done % (_WHOLE >> level):
                    level += 1
                last, rounds, easy = lost or done + (_WHOLE >> level) == _WHOLE, rounds + 1, easy + 1
                set_interval(form, max(low / (1 << level) - TINY, 0.0), above(high / (1 << level)) + TINY)
                continue
            if action == AGAIN:
                done += _WHOLE >> level
                level, easy = (
                    (max(level - 1, 0), _PATIENCE - 1) if easy >= _PATIENCE or lost else (level, easy)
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
                    loose = mode == CELL and state[REST] + state[ERROR] > 10 * state[FIRST] + 1e-3 * abs(
                        state[CENTRE]
                    )
                    lost = (
                        level == _DEPTH
                        or rounds > (_ROUNDS_IF_LOOSE if loose else _ROUNDS)
                        or state[ERROR] == np.inf
                    )
                    n, level, easy = start, min(level + 1, _DEPTH) * (not lost), 0
                elif miss > 0.005:
                    easy = min(easy, _PATIENCE - 2)
                if mode == TANGENT and action == REMAINDER:
                    settle(form, shape, mode)
                continue
            if not last:
                low, high, output = -np.inf, np.inf, -1
            if action == COMPUTED and residuals[signal]:
                enclose_root(code, shape, table, places, series, mode, signal, time, low, high)
                operations += 4 * (firsts[residuals[signal] + 1] - stop) * (width * (1 + shape.curved) + 300)
            elif action == COMPUTED:
                sum_of_products(table, shape, form, terms[first:stop], places[first:stop], mode != TANGENT)
                if addresses[signal, 0] or addresses[signal, 1]:
                    take_function(
                        table, shape, form, addresses[signal], least[signal], places, series, count + 1, mode
                    )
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
            if mode == TANGENT or not COORDINATE < action < COMPUTED:
                settle(form, shape, mode)
            if mode == CELL:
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
            # Replace a form by its interval if its remainder outweighs both that interval and its slopes.
            if (
                action == COMPUTED
                and mode == CELL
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
    """Take a step in outward-rounded intervals. For WITHIN and REMAINDER, more than 1 means a failed test."""
    low = high = 0.0
    for k in range(len(terms) - (action >= WITHIN)):
        x, y = table[pairs[k, 0]], table[pairs[k, 1]]
        least, most = multiply(x[LOW], x[HIGH], y[LOW], y[HIGH])
        least, most = multiply(least, most, terms[k, 0], terms[k, 1])
        low, high = below(low + least), above(high + most)
    if derivatives:
        low, high = call_derivative(derivatives, low, high, 0)
    if action == WIDENED:  # the first term is the state, and the others are its change over the step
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
    """Copy the form to an output, with its noise symbols summed in REST and its other errors in ERROR."""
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
