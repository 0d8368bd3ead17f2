"""Compiled linear algebra of the clique-tree solver. Nothing here is trusted by a proof.

A symmetric matrix is stored as its upper triangle, row by row. Indices are cast to unsigned in inner loops:
that removes Numba's test for negative indices, which would keep the loops from being vectorised.
"""

import math

import numpy as np
from numpy import uint64 as at

from boundfit.algebra.arrays import Floats, Ints
from boundfit.compiled import fast_kernel


@fast_kernel
def eliminate(data: Floats, start: int, size: int, count: int) -> int:
    """Cholesky steps on the first `count` rows, in place. The other rows become the Schur complement.

    A pivot that is lost in rounding is made huge, which drops its direction. Returns how many were.
    """
    lost, row = 0, start  # entry (i, j) is at row + j
    for i in range(size):
        before, above, done = data[at(row + i)], start, min(i, count)
        for k in range(0, done - 3, 4):
            p0 = above
            p1 = p0 + size - k - 1
            p2 = p1 + size - k - 2
            p3 = p2 + size - k - 3
            above = p3 + size - k - 4
            a0, a1, a2, a3 = data[at(p0 + i)], data[at(p1 + i)], data[at(p2 + i)], data[at(p3 + i)]
            for j in range(i, size):
                data[at(row + j)] -= (
                    a0 * data[at(p0 + j)]
                    + a1 * data[at(p1 + j)]
                    + a2 * data[at(p2 + j)]
                    + a3 * data[at(p3 + j)]
                )
        for k in range(done - done % 4, done):
            a0 = data[at(above + i)]
            for j in range(i, size):
                data[at(row + j)] -= a0 * data[at(above + j)]
            above += size - k - 1
        if i < count:
            pivot = data[at(row + i)]
            if not pivot > 1e-15 * abs(before):
                lost, pivot = lost + 1, 1e128
                data[at(row + i)] = pivot
            scale = 1.0 / math.sqrt(pivot)
            for j in range(i, size):
                data[at(row + j)] *= scale
        row += size - i - 1
    return lost


@fast_kernel
def _unpack(packed: Floats, start: int, size: int, full: Floats) -> None:
    for i in range(size):
        for j in range(i, size):
            full[at(i * size + j)] = full[at(j * size + i)] = packed[at(start)]
            start += 1


@fast_kernel
def _multiply(left: Floats, right: Floats, size: int, out: Floats) -> None:
    for i in range(0, size * size, size):
        for j in range(size):
            out[at(i + j)] = 0.0
        for k in range(0, size - 3, 4):
            a0, a1, a2, a3 = left[at(i + k)], left[at(i + k + 1)], left[at(i + k + 2)], left[at(i + k + 3)]
            p = k * size
            for j in range(size):
                out[at(i + j)] += (
                    a0 * right[at(p + j)]
                    + a1 * right[at(p + size + j)]
                    + a2 * right[at(p + 2 * size + j)]
                    + a3 * right[at(p + 3 * size + j)]
                )
        for k in range(size - size % 4, size):
            a0 = left[at(i + k)]
            for j in range(size):
                out[at(i + j)] += a0 * right[at(k * size + j)]


@fast_kernel
def products(sizes: Ints, starts: Ints, work: Floats, a: Floats, b: Floats, c: Floats, out: Floats) -> None:
    """The symmetric part of `a @ b @ c`, block by block."""
    left, right, middle = work[0], work[1], work[2]
    for block in range(len(sizes)):
        size, start = sizes[block], starts[block]
        _unpack(a, start, size, left)
        _unpack(b, start, size, right)
        _multiply(left, right, size, middle)
        _unpack(c, start, size, right)
        _multiply(middle, right, size, left)
        for i in range(size):
            for j in range(i, size):
                out[at(start)] = 0.5 * (left[at(i * size + j)] + left[at(j * size + i)])
                start += 1


@fast_kernel
def inverses(sizes: Ints, starts: Ints, work: Floats, a: Floats, out: Floats) -> None:
    """The inverse of each positive definite block, from its Cholesky factor by Takahashi's recurrence."""
    factor, full = work[0], work[1]
    for block in range(len(sizes)):
        size, start = sizes[block], starts[block]
        for entry in range(size * (size + 1) // 2):
            factor[at(entry)] = a[at(start + entry)]
        eliminate(factor, size - size, size, size)  # a literal 0 would compile a second signature
        for i in range(size - 1, -1, -1):
            row = i * size - i * (i + 1) // 2
            scale = 1.0 / factor[at(row + i)]
            for j in range(size - 1, i - 1, -1):
                total = scale if i == j else 0.0
                for k in range(i + 1, size):
                    total -= factor[at(row + k)] * full[at(j * size + k)]
                full[at(i * size + j)] = full[at(j * size + i)] = out[at(start + row + j)] = total * scale


@fast_kernel
def longest_step(sizes: Ints, starts: Ints, work: Floats, a: Floats, step: Floats, lengths: Floats) -> int:
    """The last index in the rising `lengths` at which all blocks of `a + length * step` are definite."""
    trial, best = work[0], len(lengths) - 1
    for block in range(len(sizes)):
        size, start = sizes[block], starts[block]
        good, bad, guess = 0, best + 1, best
        while guess > good:
            length = lengths[guess]
            for entry in range(size * (size + 1) // 2):
                trial[at(entry)] = a[at(start + entry)] + length * step[at(start + entry)]
            if eliminate(trial, size - size, size, size):
                bad = guess
            else:
                good = guess
            guess = (good + bad) // 2
        best = good
    return best


@fast_kernel
def assemble(
    blocks: Ints, rows: Ints, places: Ints, values: Floats, x: Floats, z: Floats, work: Floats, fronts: Floats
) -> None:
    """Add trace(A_a X A_b Z) to entry (a, b) of each block's front, for all variables a <= b of the block.

    A row of `blocks` holds the size, first row, first and end entry, and the front's start and size. An
    entry has a row in its block, its variable's place in the front, and a value, halved on a diagonal. The
    entries of a block are sorted by place.
    """
    xk, xl, zk, zl, total, fx, fz = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    firsts, seconds = np.empty(len(total), np.int64), np.empty(len(total), np.int64)
    for block in range(len(blocks)):
        size, start, front, width = blocks[block, 0], blocks[block, 1], blocks[block, 4], blocks[block, 5]
        _unpack(x, start, size, fx)
        _unpack(z, start, size, fz)
        count = 0
        for k in range(size):
            for m in range(k, size):
                firsts[count], seconds[count] = k, m
                count += 1
        for i in range(size):
            for q in range(count):
                k, m = i * size + firsts[q], i * size + seconds[q]
                xk[at(i * count + q)], xl[at(i * count + q)] = fx[at(k)], fx[at(m)]
                zk[at(i * count + q)], zl[at(i * count + q)] = fz[at(k)], fz[at(m)]
        entry, end = blocks[block, 2], blocks[block, 3]
        while entry < end:
            first, place = entry, places[at(entry)]
            for q in range(count):
                total[q] = 0.0
            while entry < end and places[at(entry)] == place:
                value, pair = values[at(entry)], rows[at(entry)]
                i, j = firsts[at(pair)] * count, seconds[at(pair)] * count
                for q in range(count):
                    total[q] += value * (
                        xk[at(i + q)] * zl[at(j + q)]
                        + xl[at(i + q)] * zk[at(j + q)]
                        + xk[at(j + q)] * zl[at(i + q)]
                        + xl[at(j + q)] * zk[at(i + q)]
                    )
                entry += 1
            row = front + place * width - place * (place + 1) // 2
            for other in range(first, end):
                fronts[at(row + places[at(other)])] += values[at(other)] * total[at(rows[at(other)])]


@fast_kernel
def factorize(order: Ints, nodes: Ints, places: Ints, fronts: Floats) -> None:
    """Multifrontal Cholesky on the nodes in `order`, whose children are done or come earlier.

    A row of `nodes` holds the front's start, size and number of own variables, its first member, and the
    node's first child and next sibling. `places` gives each member's place in the parent's front.
    """
    for node in order:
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
        eliminate(fronts, front, width, nodes[node, 2])


@fast_kernel
def substitute(nodes: Ints, members: Ints, fronts: Floats, vector: Floats, work: Floats) -> None:
    """Solve with the factors, in place: up the tree and down again."""
    for visit in range(2 * len(nodes)):
        upward = visit < len(nodes)
        node = visit if upward else 2 * len(nodes) - 1 - visit
        size, own, member = nodes[node, 1], nodes[node, 2], nodes[node, 3]
        for j in range(size):
            work[j] = vector[at(members[at(member + j)])]
        for step in range(own):
            i = step if upward else own - 1 - step
            row = nodes[node, 0] + i * size - i * (i + 1) // 2
            value = work[i]
            if upward:
                value = work[i] = value / fronts[at(row + i)]
                for j in range(i + 1, size):
                    work[at(j)] -= value * fronts[at(row + j)]
            else:
                for j in range(i + 1, size):
                    value -= work[at(j)] * fronts[at(row + j)]
                work[i] = value / fronts[at(row + i)]
        for j in range(size):
            vector[at(members[at(member + j)])] = work[j]
