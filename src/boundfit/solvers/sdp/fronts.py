"""Compiled Cholesky factorisation along the tree of fronts. Nothing here is trusted by a proof.

A front is stored as its upper triangle, row by row. Indices are cast to unsigned in inner loops, which
removes Numba's test for negative ones.
"""

import math

from numpy import uint64 as at

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import fast_kernel
from boundfit.solvers.sdp.lanes import add_product, load, multiply, spread, store, subtract


@fast_kernel
def _update_rows(data: Floats, start: int, size: int, first: int, done: int, spare: Floats) -> None:
    """Subtract what the `done` finished rows give to four rows, whose length is a multiple of 4.

    The update of the four rows' own triangle is left in `spare`, with the opposite sign.
    """
    r0 = start + first * size - first * (first + 1) // 2
    r1 = r0 + size - first - 1
    r2 = r1 + size - first - 2
    r3 = r2 + size - first - 3
    for j in range(first, size, 8):
        other = j + 4 if j + 4 < size else j
        a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = spread(0.0)
        row = start
        for k in range(done):
            left, right = load(data, row + j), load(data, row + other)
            f0, f1 = spread(data[at(row + first)]), spread(data[at(row + first + 1)])
            a0, b0 = add_product(a0, f0, left), add_product(b0, f0, right)
            a1, b1 = add_product(a1, f1, left), add_product(b1, f1, right)
            f2, f3 = spread(data[at(row + first + 2)]), spread(data[at(row + first + 3)])
            a2, b2 = add_product(a2, f2, left), add_product(b2, f2, right)
            a3, b3 = add_product(a3, f3, left), add_product(b3, f3, right)
            row += size - k - 1
        if j == first:
            store(spare, 0, a0)
            store(spare, 4, a1)
            store(spare, 8, a2)
            store(spare, 12, a3)
        else:
            store(data, r0 + j, subtract(load(data, r0 + j), a0))
            store(data, r1 + j, subtract(load(data, r1 + j), a1))
            store(data, r2 + j, subtract(load(data, r2 + j), a2))
            store(data, r3 + j, subtract(load(data, r3 + j), a3))
        if other > j:
            store(data, r0 + other, subtract(load(data, r0 + other), b0))
            store(data, r1 + other, subtract(load(data, r1 + other), b1))
            store(data, r2 + other, subtract(load(data, r2 + other), b2))
            store(data, r3 + other, subtract(load(data, r3 + other), b3))


@fast_kernel
def _eliminate(data: Floats, start: int, size: int, count: int, spare: Floats) -> None:
    """Cholesky steps on the first `count` rows, in place. The other rows become the Schur complement.

    A pivot that is lost in rounding is made huge, which drops its direction. `spare` holds 16 numbers.
    """
    row, first, applied = start, 0, 0  # entry (i, j) is at row + j
    for i in range(size):
        before, done = data[at(row + i)], min(i, count)
        if (size - i) % 4 == 0 and done > 1:
            _update_rows(data, start, size, i, done, spare)
            first, applied = i, done
        if applied:
            for j in range(4):
                if first + j >= i:
                    data[at(row + first + j)] -= spare[at(4 * (i - first) + j)]
        edge = i + (size - i) % 4
        for k in range(applied, done):
            above = start + k * size - k * (k + 1) // 2
            factor = -data[at(above + i)]
            for j in range(3):
                if i + j < edge:
                    data[at(row + i + j)] += factor * data[at(above + i + j)]
            for j in range(edge, size, 4):
                store(data, row + j, add_product(load(data, row + j), spread(factor), load(data, above + j)))
        if i < count:
            pivot = data[at(row + i)]
            if not pivot > 1e-15 * abs(before):
                pivot = data[at(row + i)] = 1e128
            factor = 1.0 / math.sqrt(pivot)
            for j in range(3):
                if i + j < edge:
                    data[at(row + i + j)] *= factor
            for j in range(edge, size, 4):
                store(data, row + j, multiply(spread(factor), load(data, row + j)))
        row += size - i - 1


@fast_kernel
def factorize(sequence: Ints, nodes: Ints, places: Ints, fronts: Floats, spare: Floats) -> None:
    """Multifrontal Cholesky on the nodes in `sequence`, whose children are done or come earlier.

    A row of `nodes` holds the front's start, size and number of own variables, its first member, and the
    node's first child and next sibling. `places` gives each member's place in the parent's front.
    """
    for node in sequence:
        front, width, child = nodes[node, 0], nodes[node, 1], nodes[node, 4]
        while child >= 0:
            size, own, member = nodes[child, 1], nodes[child, 2], nodes[child, 3]
            for i in range(own, size):
                place = places[member + i]
                row = front + place * width - place * (place + 1) // 2
                source = nodes[child, 0] + i * size - i * (i + 1) // 2
                for j in range(i, size):
                    fronts[at(row + places[at(member + j)])] += fronts[at(source + j)]
            child = nodes[child, 5]
        _eliminate(fronts, front, width, nodes[node, 2], spare)


@fast_kernel
def substitute(nodes: Ints, members: Ints, fronts: Floats, vector: Floats, work: Floats) -> None:
    """Solve with the factors, in place: up the tree and down again. `work` holds a front and 4 more."""
    for visit in range(2 * len(nodes)):
        upward = visit < len(nodes)
        node = visit if upward else 2 * len(nodes) - 1 - visit
        size, own, member = nodes[node, 1], nodes[node, 2], nodes[node, 3]
        for j in range(size):
            work[j] = vector[at(members[at(member + j)])]
        for step in range(own):
            i = step if upward else own - 1 - step
            row = nodes[node, 0] + i * size - i * (i + 1) // 2
            value, edge, scale = work[at(i)], i + 1 + (size - i - 1) % 4, 1.0 / fronts[at(row + i)]
            if upward:
                value = work[at(i)] = value * scale
                for j in range(3):
                    if i + 1 + j < edge:
                        work[at(i + 1 + j)] -= value * fronts[at(row + i + 1 + j)]
                for j in range(edge, size, 4):
                    store(work, j, add_product(load(work, j), spread(-value), load(fronts, row + j)))
            else:
                total = spread(0.0)
                for j in range(size - 4, edge - 1, -4):
                    total = add_product(total, load(work, j), load(fronts, row + j))
                store(work, size, total)
                for j in range(4):
                    value -= work[at(size + j)]
                    if i + 1 + j < edge:
                        value -= work[at(i + 1 + j)] * fronts[at(row + i + 1 + j)]
                work[at(i)] = value * scale
        for j in range(size):
            vector[at(members[at(member + j)])] = work[j]
