"""Interval propagation: each row contracts each of its variables, forward and then backward along the rows.

This is the HC4 scheme of Benhamou, Goualard, Granvilliers and Puget (1999), for sums of monomials. A term
c x^k of a row lies in the row's range less the enclosure of the other terms, and that is solved for x. Every
operation is rounded outward (`arith.rounding`).
"""

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import kernel, subroutine
from boundfit.arith.interval import Interval
from boundfit.arith.rounding import above, below, divide, multiply, power, root_above
from boundfit.program.flat import FlatRows, factor_rows, flatten
from boundfit.program.outliers import surely_holding
from boundfit.program.program import Program

_WORTH_A_SWEEP = 0.9  # another sweep follows if some width fell below this share
# The thinnest piece that `shave` tries to cut off, as a share of the range. Thinner pieces give tighter
# boxes, and take longer.
_THINNEST = 1 / 16


@subroutine
def _solve(
    t_lo: float, t_hi: float, c_lo: float, c_hi: float, exponent: int, lo: float, hi: float
) -> tuple[float, float]:
    """The hull of the x in [lo, hi] for which c * x^exponent can lie in t. Reversed if there is none."""
    if t_lo <= 0 <= t_hi and c_lo <= 0 <= c_hi:
        return lo, hi
    least, most = np.inf, -np.inf
    for _ in range(2):  # the positive part of c, then the negative part
        if c_hi > 0:
            a, b = divide(t_lo, t_hi, max(c_lo, 0.0), c_hi)
            even = exponent % 2 == 0
            if exponent > 1:
                a, b = -root_above(-max(a, 0.0) if even else -a, exponent), root_above(b, exponent)
            for _ in range(1 + even):
                if max(a, lo) <= min(b, hi):
                    least, most = min(least, max(a, lo)), max(most, min(b, hi))
                a, b = -b, -a
        t_lo, t_hi, c_lo, c_hi = -t_hi, -t_lo, -c_hi, -c_lo
    return least, most


@kernel
def propagate(rows: FlatRows, lower: Floats, upper: Floats, lo: Floats, hi: Floats, sweeps: int) -> bool:
    """Contract the box `lo, hi` in place, losing no solution. False proves that there is none."""
    terms, least, most, factors, variable, exponent = rows
    count, longest = len(lower), 0
    for r in range(count):
        longest = max(longest, terms[r + 1] - terms[r])
    work = np.empty((longest + 1, 4))  # each term's range, and the sum of the terms before it
    for sweep in range(sweeps):
        progress = False
        for step in range(count):
            r = count - 1 - step if sweep % 2 else step
            if lower[r] == -np.inf and upper[r] == np.inf:
                continue
            sum_lo, sum_hi = 0.0, 0.0
            for k in range(terms[r], terms[r + 1]):
                a, b = least[k], most[k]
                for f in range(factors[k], factors[k + 1]):
                    c, d = power(lo[variable[f]], hi[variable[f]], exponent[f])
                    a, b = multiply(a, b, c, d)
                i = k - terms[r]
                work[i, 0], work[i, 1], work[i, 2], work[i, 3] = a, b, sum_lo, sum_hi
                sum_lo, sum_hi = below(sum_lo + a), above(sum_hi + b)
            if sum_lo > upper[r] or sum_hi < lower[r]:
                return False
            left_lo, left_hi = lower[r], upper[r]  # the range, less the terms after this one
            for k in range(terms[r + 1] - 1, terms[r] - 1, -1):
                i = k - terms[r]
                t_lo, t_hi = below(left_lo - work[i, 3]), above(left_hi - work[i, 2])
                left_lo, left_hi = below(left_lo - work[i, 1]), above(left_hi - work[i, 0])
                if not (t_lo > work[i, 0] or t_hi < work[i, 1]):
                    continue
                for f in range(factors[k], factors[k + 1]):
                    a, b = least[k], most[k]
                    for g in range(factors[k], factors[k + 1]):
                        if g != f:
                            c, d = power(lo[variable[g]], hi[variable[g]], exponent[g])
                            a, b = multiply(a, b, c, d)
                    j = variable[f]
                    a, b = _solve(t_lo, t_hi, a, b, exponent[f], lo[j], hi[j])
                    if a > b:
                        return False
                    if b - a < _WORTH_A_SWEEP * (hi[j] - lo[j]) or a - lo[j] == np.inf or hi[j] - b == np.inf:
                        progress = True
                    lo[j], hi[j] = a, b
        if sweep and not progress:
            break
    return True


def contract_box(program: Program, *, sweeps: int = 10) -> Interval | None:
    """A box that holds every point of `program`, or None if it is proved empty."""
    program = surely_holding(program)
    box = program.box.copy()
    for ball in program.balls:
        inside = box[ball.variables].intersect(Interval.between(-ball.radius, ball.radius) + ball.centre)
        box.lo[ball.variables], box.hi[ball.variables] = inside.lo, inside.hi
    rows = flatten([constraint.batch for constraint in program.constraints])
    sides = Interval.concatenate([constraint.range for constraint in program.constraints])
    if (box.lo > box.hi).any() or not propagate(rows, sides.lo, sides.hi, box.lo, box.hi, sweeps):
        return None
    return box


def repeated(rows: FlatRows, first: int) -> Ints:
    """The pairs (row, variable) in which a variable from `first` on occurs in more than one term."""
    local = rows.variable >= first
    height = int(rows.variable.max(initial=0)) + 1
    keys, counts = np.unique(factor_rows(rows)[local] * height + rows.variable[local], return_counts=True)
    return np.column_stack(np.divmod(keys[counts > 1], height))


@kernel
def shave(rows: FlatRows, pairs: Ints, lower: Floats, upper: Floats, lo: Floats, hi: Floats) -> bool:
    """Cut off ends of each pair's variable on which its row's enclosure misses its range. True if any."""
    terms, least, most, factors, variable, exponent = rows
    changed = False
    for pair in range(2 * len(pairs)):
        r, j, from_below = pairs[pair // 2, 0], pairs[pair // 2, 1], pair % 2 == 0
        share = _THINNEST
        for _ in range(12):
            width = share * (hi[j] - lo[j])
            if share < _THINNEST or not 0 < width < np.inf:
                break
            start, stop = (lo[j], lo[j] + width) if from_below else (hi[j] - width, hi[j])
            sum_lo, sum_hi = 0.0, 0.0
            for k in range(terms[r], terms[r + 1]):
                a, b = least[k], most[k]
                for f in range(factors[k], factors[k + 1]):
                    c, d = (start, stop) if variable[f] == j else (lo[variable[f]], hi[variable[f]])
                    c, d = power(c, d, exponent[f])
                    a, b = multiply(a, b, c, d)
                sum_lo, sum_hi = below(sum_lo + a), above(sum_hi + b)
            if sum_lo > upper[r] or sum_hi < lower[r]:
                lo[j], hi[j] = (stop, hi[j]) if from_below else (lo[j], start)
                share, changed = min(2 * share, 0.5), True
            else:
                share *= 0.5
    return changed
