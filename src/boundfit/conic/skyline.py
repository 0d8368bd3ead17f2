"""LDL' factorisation of a symmetric matrix that is stored by the envelope of its lower triangle.

Row i holds columns `first[i]..i`, and its entry in column j is at `offset[i] + j`. A banded matrix with a few
full rows at the end takes time and memory in proportion to its order.
"""

from boundfit.algebra.arrays import Floats, Ints
from boundfit.compiled import fast_kernel


@fast_kernel
def factor(values: Floats, first: Ints, offset: Ints, positive: int, inverse: Floats) -> None:
    """Overwrite `values` with L, and `inverse` with 1/D.

    The matrix is quasi-definite: `positive` pivots above 0, then the rest below. A pivot that is lost in
    rounding is replaced by the size of that rounding.
    """
    for i in range(len(first)):
        row, start = offset[i], first[i]
        for j in range(start + 1, i):
            low, total = max(start, first[j]), 0.0
            if j - low > 8:
                mine, theirs = values[row + low : row + j], values[offset[j] + low : offset[j] + j]
                for k in range(j - low):
                    total += mine[k] * theirs[k]
            else:
                while low < j:
                    total += values[row + low] * values[offset[j] + low]
                    low += 1
            values[row + j] -= total
        entries, scales = values[row + start : row + i], inverse[start:i]
        pivot = values[row + i]
        floor = 1e-15 * abs(pivot) + 1e-100
        for k in range(i - start):
            scaled = entries[k] * scales[k]
            pivot -= entries[k] * scaled
            entries[k] = scaled
        if i < positive:
            inverse[i] = 1 / max(pivot, floor)
        else:
            inverse[i] = 1 / min(pivot, -floor - 1e-15 * abs(pivot))


@fast_kernel
def substitute(values: Floats, first: Ints, offset: Ints, inverse: Floats, vector: Floats) -> None:
    """Overwrite `vector` with the solution of the factored system."""
    size = len(first)
    for i in range(size):
        entries, known = values[offset[i] + first[i] : offset[i] + i], vector[first[i] : i]
        total = 0.0
        for k in range(len(entries)):
            total += entries[k] * known[k]
        vector[i] -= total
    for i in range(size):
        vector[i] *= inverse[i]
    for i in range(size - 1, -1, -1):
        entries, known = values[offset[i] + first[i] : offset[i] + i], vector[first[i] : i]
        value = vector[i]
        for k in range(len(entries)):
            known[k] -= entries[k] * value
