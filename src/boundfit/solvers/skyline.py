"""LDL' factorisation of a symmetric matrix that is stored by the envelope of its lower triangle.

Row i holds columns `first[i]..i`, and its entry in column j is at `offset[i] + j`. A banded matrix with a few
full rows at the end takes time and memory in proportion to its size. Indices are cast to unsigned, which
spares Numba's test for negative ones and lets long sums be vectorised.
"""

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import fast_subroutine

# Each pivot is moved from 0 by this fraction of its diagonal entry. A larger value is safer against a pivot
# lost to rounding, and less accurate.
_REGULARISATION = 1e-14
_SHORT = 8  # a sum of at most this many terms is not worth vectorising
_at = np.uint64


@fast_subroutine
def factor(values: Floats, first: Ints, offset: Ints, positive: int, inverse: Floats) -> None:
    """Overwrite `values` with L, and `inverse` with 1/D.

    The matrix is quasi-definite: `positive` pivots above 0, then the rest below. Each pivot is moved away
    from 0 by a little more than its rounding, so that none is lost.
    """
    for i in range(len(first)):
        row, start = offset[i], first[i]
        for j in range(start + 1, i):
            low, other, total = max(start, first[_at(j)]), offset[_at(j)], 0.0
            if j - low > _SHORT:
                for k in range(low, j):
                    total += values[_at(row + k)] * values[_at(other + k)]
            else:
                for k in range(_SHORT):
                    if low + k >= j:
                        break
                    total += values[_at(row + low + k)] * values[_at(other + low + k)]
            values[_at(row + j)] -= total
        pivot = values[row + i]
        noise = _REGULARISATION * abs(pivot) + 1e-100
        for k in range(start, i):
            scaled = values[_at(row + k)] * inverse[_at(k)]
            pivot -= values[_at(row + k)] * scaled
            values[_at(row + k)] = scaled
        if i < positive:
            inverse[i] = 1 / (max(pivot, 0.0) + noise)
        else:
            inverse[i] = 1 / (min(pivot, 0.0) - noise)


@fast_subroutine
def substitute(values: Floats, first: Ints, offset: Ints, inverse: Floats, vector: Floats) -> None:
    """Overwrite `vector` with the solution of the factored system."""
    size = len(first)
    for i in range(size):
        total, row = 0.0, offset[i]
        for k in range(first[i], i):
            total += values[_at(row + k)] * vector[_at(k)]
        vector[i] -= total
    for i in range(size):
        vector[i] *= inverse[i]
    for i in range(size - 1, -1, -1):
        value, row = vector[_at(i)], offset[_at(i)]
        for k in range(first[_at(i)], i):
            vector[_at(k)] -= values[_at(row + k)] * value
