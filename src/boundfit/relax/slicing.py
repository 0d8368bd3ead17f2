"""Narrowing by slices, for a variable that occurs in several terms of one row.

Propagation takes each occurrence by itself, and so learns nothing about x from y = x + g x^3 while x may have
either sign. The row's range on a slice at one end of x can still miss its sides, and that slice is then cut
off.
"""

import numpy as np

from boundfit.algebra.arrays import Floats, Ints
from boundfit.compiled import kernel
from boundfit.relax.rounding import above, below, multiply, power
from boundfit.relax.rows import Rows, factor_rows

_THINNEST = 1 / 16  # a slice's share of the range


def repeated(rows: Rows, first: int) -> Ints:
    """The pairs (row, variable) in which a variable from `first` on occurs in more than one term."""
    local = rows.variable >= first
    height = int(rows.variable.max(initial=0)) + 1
    keys, counts = np.unique(factor_rows(rows)[local] * height + rows.variable[local], return_counts=True)
    return np.column_stack(np.divmod(keys[counts > 1], height))


@kernel
def cut_slices(rows: Rows, pairs: Ints, lower: Floats, upper: Floats, lo: Floats, hi: Floats) -> bool:
    """Narrow the box in place, losing no solution. Returns whether anything was cut off."""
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
