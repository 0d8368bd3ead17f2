"""A Taylor model of the solution y of one equation F(y, inputs) = 0, whose inputs are Taylor models.

For any guess g and any number c, the mean value theorem gives

    y = g - c F(g) + (1 - c F'(x)) (y - g),   with x between g and y.

So the guess needs no proof: only F(g), F' and the distance |y - g| are enclosed (Krawczyk's operator). The
guess is the root at the inputs' centres, and each step g - c F(g) makes it right to one more order. The
distance is bounded in one of two ways.

- If the tape gives y a finite range, as a recorded output has, only the roots in that range count.
- If F' keeps its sign near g and F(g) is small, there is exactly one root near g. The rest of y's range,
  which may be the whole line, is then proved to hold no other.

Where neither works the root has no bounds, so one solution is never passed off as the only one. Tangent mode
proves nothing, and follows the root that Newton's method finds.

On the tape, the root's signal is followed by the *trial* value of y, and then by the operations that compute
F from it. The last of them is the *residual*.
"""

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import call_derivative, leaf
from boundfit.arith.interval import EPSILON
from boundfit.arith.rounding import TINY, above, below, multiply, power
from boundfit.arith.taylor import (
    CENTRE,
    ERROR,
    FIRST,
    HIGH,
    LOW,
    SECOND,
    SLOPES,
    USED,
    Shape,
    add_multiple,
    clear,
    radius,
    set_interval,
    share_slopes,
    sum_of_products,
)
from boundfit.contractors.operations import CELL, TANGENT, settle, take_function
from boundfit.program.tape import Code

# Evaluations of F in Newton's method. More reach a root from further away, and take longer to give up.
_NEWTON_STEPS = 200
# Intervals tried on each side of a root to exclude others. More prove harder cases, and fail more slowly.
_PIECES = 100
# Attempts to find an interval around the guess that holds the root. Each is wider than the last.
_WIDENINGS = 4
# The bound from y's finite range is kept if the error that it adds is at most this share of the root's
# spread over the cell. A larger share saves evaluations of F, and leaves looser bounds.
_ACCEPTED_ERROR = 0.02
# In interval arithmetic, these columns of an operation's form hold the range of its derivative in y.
_SLOPE_LOW, _SLOPE_HIGH = FIRST, SECOND


@leaf
def enclose_root(
    code: Code,
    shape: Shape,
    table: Floats,
    places: Ints,
    series: Floats,
    mode: int,
    root: int,
    time: int,
    low: float,
    high: float,
) -> None:
    """Give the signal `root` a form that holds every solution in [low, high].

    In point mode, a finite error also proves that the equation has a solution there.
    """
    form, guess = table[code.starts[root]], table[code.starts[root + 1]]
    residual, bounded = table[code.starts[code.residuals[root]]], high - low < np.inf
    start = 0.5 * low + 0.5 * high if bounded else min(max(code.terms[code.firsts[root], 0], low), high)
    set_interval(form, -np.inf, np.inf)
    clear(form[len(form) - shape.scored :])
    if mode == CELL and bounded:
        lo, hi, least, most = _in_intervals(code, table, root, time, low, high, mode < 0)
        if lo > 0 or hi < 0:  # no root in the range: an empty interval makes the simulator drop the cell
            set_interval(form, np.inf, -np.inf)
            return
        if 0 < abs(least + most) < np.inf:
            _set_guess(guess, shape, start)
            _in_forms(code, shape, table, places, series, mode, root, time)
            factor, distance = 2 / (least + most), above(max(high - start, start - low))
            error = _step_error(factor, least, most, distance)
            _last_step(code, shape, table, places, series, root, factor, error)
            if error <= _ACCEPTED_ERROR * abs(factor) * radius(residual):
                return

    start, slope = _newton(code, table, root, time, start, low, high)
    if not 0 < abs(slope) < np.inf:
        return
    _set_guess(guess, shape, start)
    _in_forms(code, shape, table, places, series, mode, root, time)
    if mode == TANGENT:
        _last_step(code, shape, table, places, series, root, 1 / slope, 0.0)
        return
    for _ in range(0 if residual[USED] == SLOPES else 2 if shape.curved else 1):
        used = max(int(guess[USED]), int(residual[USED]))
        clear(guess[int(guess[USED]) : used])
        add_multiple(guess[SLOPES:], -1 / slope, residual[SLOPES : int(residual[USED])])
        guess[CENTRE], guess[USED] = guess[CENTRE] - residual[CENTRE] / slope, used
        guess[LOW], guess[HIGH] = -np.inf, np.inf
        settle(guess, shape, mode)
        _in_forms(code, shape, table, places, series, mode, root, time)
    if not residual[ERROR] + guess[ERROR] < np.inf:
        return

    # Interval arithmetic overwrites the columns before SLOPES of the guess and the residual.
    saved = table[_spare_row(code)]
    lo, hi, size = guess[LOW], guess[HIGH], max(-residual[LOW], residual[HIGH])
    for i in range(SLOPES):
        saved[i] = residual[i]
    header = guess[CENTRE], guess[FIRST], guess[SECOND]
    least, most, distance = _isolate(code, table, root, time, lo, hi, size, slope, low, high)
    if mode != CELL and bounded and not low <= below(lo - distance) <= above(hi + distance) <= high:
        return  # a cell is dropped for a root outside the range, so no point may attain that root
    if distance < np.inf:
        for i in range(SLOPES):
            residual[i] = saved[i]
        guess[LOW], guess[HIGH] = lo, hi
        guess[CENTRE], guess[FIRST], guess[SECOND] = header
        factor = 2 / (least + most)
        error = _step_error(factor, least, most, distance)
        if error + abs(factor) * residual[ERROR] < form[ERROR]:
            _last_step(code, shape, table, places, series, root, factor, error)
            form[LOW], form[HIGH] = below(lo - distance), above(hi + distance)


@leaf
def _spare_row(code: Code) -> int:
    """The table's first row of working space. It follows the signals' forms, and the marks of noise."""
    return int(code.starts[len(code.starts) - 1] + code.masks[len(code.masks) - 1] + 2)


@leaf
def _set_guess(guess: Floats, shape: Shape, value: float) -> None:
    set_interval(guess, value, value)
    guess[CENTRE], guess[ERROR] = value, 0.0
    clear(guess[len(guess) - shape.scored :])


@leaf
def _step_error(factor: float, least: float, most: float, distance: float) -> float:
    """At least |1 - factor * slope| * distance, for every slope from `least` to `most`."""
    lo, hi = multiply(least, most, factor, factor)
    return float(above(above(max(1 - lo, hi - 1)) * distance) + TINY)


@leaf
def _last_step(
    code: Code,
    shape: Shape,
    table: Floats,
    places: Ints,
    series: Floats,
    root: int,
    factor: float,
    error: float,
) -> None:
    """Make the root's form guess - factor * residual, with so much more error."""
    form, residual = table[code.starts[root]], code.starts[code.residuals[root]]
    places[0, 0], places[1, 0] = code.starts[root + 1], residual
    places[0, 1] = places[1, 1] = 0  # the form of 1
    series[0, 0] = series[0, 1] = 1.0
    series[1, 0] = series[1, 1] = -factor
    sum_of_products(table, shape, form, series[:2], places[:2], root < 0)
    form[ERROR] = above(form[ERROR] + error) if form[ERROR] + error < np.inf else np.inf
    share_slopes(form, form, shape.scored, error)


@leaf
def _in_forms(
    code: Code, shape: Shape, table: Floats, places: Ints, series: Floats, mode: int, root: int, time: int
) -> None:
    """Evaluate F in Taylor models, at the form of the trial value."""
    for signal in range(root + 2, code.residuals[root] + 1):
        form, first, stop = table[code.starts[signal]], code.firsts[signal], code.firsts[signal + 1]
        for k in range(first, stop):
            for side in range(2):
                used = code.operands[k, side, 0]
                places[k, side] = code.starts[used] + (time & code.masks[used])
        sum_of_products(table, shape, form, code.terms[first:stop], places[first:stop], mode != TANGENT)
        if code.addresses[signal, 1]:
            function, least = code.addresses[signal], code.least[signal]
            take_function(table, shape, form, function, least, places, series, _spare_row(code), mode)
        settle(form, shape, mode)


@leaf
def _in_intervals(
    code: Code, table: Floats, root: int, time: int, lo: float, hi: float, at_centres: bool
) -> tuple[float, float, float, float]:
    """The ranges of F and of F' for y in [lo, hi], over the inputs' ranges or else `at_centres` of them.

    That of F holds wherever F is defined, and is (inf, inf) if it is defined nowhere. That of F' is the
    whole line unless F is continuous on all of [lo, hi].
    """
    trial, continuous = table[code.starts[root + 1]], True
    trial[LOW], trial[HIGH], trial[_SLOPE_LOW], trial[_SLOPE_HIGH] = lo, hi, 1.0, 1.0
    low = high = least = most = 0.0
    for signal in range(root + 2, code.residuals[root] + 1):
        low = high = least = most = 0.0
        for k in range(code.firsts[signal], code.firsts[signal + 1]):
            left, right = code.operands[k, 0, 0], code.operands[k, 1, 0]
            x = _operand(code, table, root, time, left, at_centres)
            y = _operand(code, table, root, time, right, at_centres)
            a, b = power(x[0], x[1], 2) if left == right else multiply(x[0], x[1], y[0], y[1])
            a, b = multiply(a, b, code.terms[k, 0], code.terms[k, 1])
            low, high = below(low + a), above(high + b)
            for used, own, other in ((left, x, y), (right, y, x)):
                if used > root:
                    a, b = multiply(own[2], own[3], other[0], other[1])
                    a, b = multiply(a, b, code.terms[k, 0], code.terms[k, 1])
                    least, most = below(least + a), above(most + b)
        low, high = low if low > -np.inf else -np.inf, high if high < np.inf else np.inf
        derivatives = code.addresses[signal, 1]
        if derivatives:
            if high < code.least[signal]:
                return np.inf, np.inf, -np.inf, np.inf
            if low <= 0 <= high:  # the only place where a function has a pole, or its domain ends
                a, b = call_derivative(derivatives, 0.0, 0.0, 0)
                if b - a == np.inf and high == 0 == max(low, code.least[signal]):  # only the pole is left
                    return np.inf, np.inf, -np.inf, np.inf
                continuous = continuous and code.least[signal] < 0 and b - a < np.inf
            a, b = call_derivative(derivatives, low, high, 1)
            least, most = multiply(least, most, a, b)
            low, high = call_derivative(derivatives, low, high, 0)
        least, most = least if least > -np.inf else -np.inf, most if most < np.inf else np.inf
        form = table[code.starts[signal]]
        form[LOW], form[HIGH], form[_SLOPE_LOW], form[_SLOPE_HIGH] = low, high, least, most
    return low, high, least if continuous else -np.inf, most if continuous else np.inf


@leaf
def _operand(
    code: Code, table: Floats, root: int, time: int, signal: int, at_centres: bool
) -> tuple[float, float, float, float]:
    """The ranges of a factor and of its derivative in y. The inputs are the signals before the root."""
    form = table[code.starts[signal] + (time & code.masks[signal])]
    if signal > root:
        return form[LOW], form[HIGH], form[_SLOPE_LOW], form[_SLOPE_HIGH]
    return form[CENTRE if at_centres else LOW], form[CENTRE if at_centres else HIGH], 0.0, 0.0


@leaf
def _newton(
    code: Code, table: Floats, root: int, time: int, start: float, low: float, high: float
) -> tuple[float, float]:
    """A root at the inputs' centres and F' there, or NaN. A step is halved until it lowers |F|.

    The search stays in a range with one infinite end, which selects a branch. It may leave a finite one,
    since a fit needs the simulated output even where that misses the recorded range.
    """
    best, size, step, free = start, np.inf, 0.0, high - low < np.inf
    for _ in range(_NEWTON_STEPS):
        y = best + step
        lo, hi, least, most = _in_intervals(code, table, root, time, y, y, root > 0)
        value, slope = 0.5 * lo + 0.5 * hi, 0.5 * least + 0.5 * most
        if abs(value) < np.inf and abs(value) <= 4 * (hi - lo) + 4 * EPSILON * abs(slope * y) < np.inf:
            return y, slope
        if abs(value) < size and (free or low <= y <= high):
            best, size = y, abs(value)
            step = -value / slope if 1e-100 * size < abs(slope) < np.inf else 1 + abs(y)
        elif size < np.inf:
            step *= 0.5
        else:  # F is not defined at the start: look on both sides of it, ever further away
            step = -1.5 * step if step else 0.1 * abs(start) + 1e-9
    return np.nan, np.nan


@leaf
def _isolate(
    code: Code,
    table: Floats,
    root: int,
    time: int,
    lo: float,
    hi: float,
    size: float,
    slope: float,
    low: float,
    high: float,
) -> tuple[float, float, float]:
    """For a guess in [lo, hi] at which |F| <= size: the range of F' near it, and its distance to the root.

    If |F'| >= m within more than size / m of the guess, F changes sign there exactly once. The distance is
    infinite unless that holds, and [low, high] has no other root.
    """
    reach = 2 * size / abs(slope) + TINY
    for _ in range(_WIDENINGS):
        left, right = below(lo - reach), above(hi + reach)
        middle = 0.0 if left < 0 < right else right  # the slope of y^3 = y y^2 is loose across 0
        _, _, least, most = _in_intervals(code, table, root, time, left, middle, root < 0)
        if middle < right:
            _, _, a, b = _in_intervals(code, table, root, time, middle, right, root < 0)
            least, most = min(least, a), max(most, b)
        if not ((least > 0 or most < 0) and most - least < np.inf):
            break
        distance, sign = above(size / max(least, -most)), 1.0 if least > 0 else -1.0
        if distance < reach:
            if _has_no_root(code, table, root, time, right, high, 1.0, sign, right - left) and _has_no_root(
                code, table, root, time, left, low, -1.0, sign, right - left
            ):
                return least, most, distance
            break
        reach = 1.5 * distance
    return np.nan, np.nan, np.inf


@leaf
def _has_no_root(
    code: Code,
    table: Floats,
    root: int,
    time: int,
    near: float,
    far: float,
    side: float,
    sign: float,
    step: float,
) -> bool:
    """Prove that there is no root from `near` to `far`, which lie on this `side` of a root.

    `sign` is that of F' at the root, so F has the sign `side * sign` at `near`. It keeps that sign on a piece
    if its range there says so, or if it moves away from 0 there. `step` is a length for the first piece.
    """
    step, whole, signed = max(step, 0.25 * abs(near)), True, True
    for _ in range(_PIECES):
        if side * near >= side * far:
            return True
        end = far if whole else side * min(side * near + step, side * far)
        end = 0.0 if near * end < 0 else end
        low, high, least, most = _in_intervals(
            code, table, root, time, min(near, end), max(near, end), root < 0
        )
        monotone = signed and min(sign * least, sign * most) >= 0
        if monotone or low > 0 or high < 0:
            # Beyond a piece where F may be undefined, its sign is no longer known.
            signed = monotone or (signed and (least > -np.inf or most < np.inf))
            near, step, whole = end, 4 * step, True
        else:
            step, whole = step if whole else 0.25 * step, False
    return False
