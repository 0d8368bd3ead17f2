"""Compiled algebra on the blocks, four of one size at a time. Nothing here is trusted by a proof.

A *quad* is a group of four blocks. A row of `quads` holds their size and the first row of each; a block may
be repeated to fill a quad. In the work arrays a quad is a square of `size + 2` columns, so that tiles may
overhang, with the four blocks' entries side by side. Indices are cast to unsigned in inner loops, which
removes Numba's test for negative ones.
"""

from numpy import uint64 as at

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import fast_kernel
from boundfit.solvers.sdp.lanes import add, add_product, divide, join, load, multiply, spread, store, subtract


@fast_kernel
def _unpack(packed: Floats, quad: Ints, full: Floats) -> None:
    size, a, b, c, d = quad[0], quad[1], quad[2], quad[3], quad[4]
    width, i, j = 4 * size + 8, 0, 0
    for e in range(size * (size + 1) // 2):
        value = join(packed[at(a + e)], packed[at(b + e)], packed[at(c + e)], packed[at(d + e)])
        store(full, i * width + 4 * j, value)
        store(full, j * width + 4 * i, value)
        j += 1
        if j == size:
            i = j = i + 1


@fast_kernel
def _pack(full: Floats, quad: Ints, packed: Floats) -> None:
    """Store the symmetric part. `full` is spoilt."""
    size, a, b, c, d = quad[0], quad[1], quad[2], quad[3], quad[4]
    width, i, j = 4 * size + 8, 0, 0
    for e in range(size * (size + 1) // 2):
        store(
            full, 0, multiply(spread(0.5), add(load(full, i * width + 4 * j), load(full, j * width + 4 * i)))
        )
        packed[at(a + e)], packed[at(b + e)] = full[0], full[1]
        packed[at(c + e)], packed[at(d + e)] = full[2], full[3]
        j += 1
        if j == size:
            i = j = i + 1


@fast_kernel
def _multiply(left: Floats, right: Floats, size: int, out: Floats) -> None:
    width = 4 * size + 8
    for i in range(0, size * width, 3 * width):
        for j in range(0, 4 * size, 12):
            a0 = a1 = a2 = b0 = b1 = b2 = c0 = c1 = c2 = spread(0.0)
            for k in range(size):
                p, q = i + 4 * k, k * width + j
                r0, r1, r2 = load(right, q), load(right, q + 4), load(right, q + 8)
                f = load(left, p)
                a0, a1, a2 = add_product(a0, f, r0), add_product(a1, f, r1), add_product(a2, f, r2)
                f = load(left, p + width)
                b0, b1, b2 = add_product(b0, f, r0), add_product(b1, f, r1), add_product(b2, f, r2)
                f = load(left, p + 2 * width)
                c0, c1, c2 = add_product(c0, f, r0), add_product(c1, f, r1), add_product(c2, f, r2)
            store(out, i + j, a0)
            store(out, i + j + 4, a1)
            store(out, i + j + 8, a2)
            store(out, i + j + width, b0)
            store(out, i + j + width + 4, b1)
            store(out, i + j + width + 8, b2)
            store(out, i + j + 2 * width, c0)
            store(out, i + j + 2 * width + 4, c1)
            store(out, i + j + 2 * width + 8, c2)


@fast_kernel
def _factorize(full: Floats, size: int) -> int:
    """L D L' in place, with L below the diagonal and D on it. Returns a bit for each indefinite block."""
    width, failed = 4 * size + 8, 0
    for i in range(size):
        for j in range(i + 1):
            value = load(full, i * width + 4 * j)
            for k in range(j):
                value = subtract(
                    value, multiply(load(full, k * width + 4 * i), load(full, j * width + 4 * k))
                )
            store(full, j * width + 4 * i, value)
            if j < i:
                store(full, i * width + 4 * j, divide(value, load(full, j * width + 4 * j)))
        for lane in range(4):
            failed |= (not full[at(i * width + 4 * i + lane)] > 0.0) << lane
    return failed


@fast_kernel
def products(quads: Ints, work: Floats, a: Floats, b: Floats, c: Floats, out: Floats) -> None:
    """The symmetric part of `a @ b @ c`, block by block."""
    left, right, middle, result = work[0], work[1], work[2], work[3]
    for number in range(len(quads)):
        quad = quads[number]
        _unpack(a, quad, left)
        _unpack(b, quad, right)
        _multiply(left, right, quad[0], middle)
        _unpack(c, quad, right)
        _multiply(middle, right, quad[0], result)
        _pack(result, quad, out)


@fast_kernel
def inverses(quads: Ints, work: Floats, a: Floats, out: Floats) -> None:
    """The inverse of each positive definite block, by Takahashi's recurrence."""
    factor, full = work[0], work[1]
    for number in range(len(quads)):
        quad = quads[number]
        size, width = quad[0], 4 * quad[0] + 8
        _unpack(a, quad, factor)
        _factorize(factor, size)
        for i in range(size - 1, -1, -1):
            for j in range(size - 1, i - 1, -1):
                value = divide(spread(1.0), load(factor, i * width + 4 * i)) if i == j else spread(0.0)
                for k in range(i + 1, size):
                    value = subtract(
                        value, multiply(load(factor, k * width + 4 * i), load(full, j * width + 4 * k))
                    )
                store(full, i * width + 4 * j, value)
                store(full, j * width + 4 * i, value)
        _pack(full, quad, out)


@fast_kernel
def longest_step(quads: Ints, work: Floats, a: Floats, step: Floats, lengths: Floats) -> int:
    """The last index in the rising `lengths` at which all blocks of `a + length * step` are definite."""
    trial, base, change, best = work[0], work[1], work[2], len(lengths) - 1
    for number in range(len(quads)):
        quad = quads[number]
        _unpack(a, quad, base)
        _unpack(step, quad, change)
        good, bad, guess = 0, best + 1, best
        while guess > good:
            length = spread(lengths[guess])
            for e in range(0, quad[0] * (4 * quad[0] + 8), 4):
                store(trial, e, add_product(load(base, e), length, load(change, e)))
            if _factorize(trial, quad[0]):
                bad = guess
            else:
                good = guess
            guess = (good + bad) // 2
        best = good
    return best


@fast_kernel
def mark_indefinite(quads: Ints, work: Floats, a: Floats, marks: Floats) -> None:
    """Write 1 at the first row of each block that is not positive definite, and 0 at the others'."""
    trial = work[0]
    for number in range(len(quads)):
        quad = quads[number]
        _unpack(a, quad, trial)
        failed = _factorize(trial, quad[0])
        for lane in range(4):
            marks[quad[1 + lane]] = failed >> lane & 1


@fast_kernel
def _survey(quad: Ints, pairs: Ints, places: Ints, values: Floats, table: Ints, factors: Floats) -> int:
    """Tabulate the pattern of a quad for `assemble`, from its last entry back. Returns how many variables."""
    seen, firsts, seconds, where = table[0], table[1], table[2], table[3]
    needed, slots, spots = table[4], table[5], table[6]
    size, first, count, variables = quad[0], quad[7], 0, 0
    for pair in range(size * size):
        seen[pair] = -1
    for e in range(quad[5] - 1, -1, -1):
        pair = pairs[at(first + e)]
        if seen[at(pair)] < 0:
            seen[at(pair)], firsts[count], seconds[count] = 4 * count, 4 * (pair // size), 4 * (pair % size)
            count += 1
        fresh = e == quad[5] - 1 or places[at(first + e)] != places[at(first + e + 1)]
        for lane in range(4):
            factors[at(4 * e + lane)] = values[at(quad[7 + lane] + e)] if lane < quad[6] else 0.0
            if fresh:
                spots[at(4 * variables + lane)] = places[at(quad[7 + lane] + e)]
        variables += fresh
        where[e], needed[e], slots[e] = seen[at(pair)], count, 4 * (variables - 1)
    return variables


@fast_kernel
def assemble(
    quads: Ints,
    pairs: Ints,
    places: Ints,
    values: Floats,
    x: Floats,
    z: Floats,
    work: Floats,
    table: Ints,
    fronts: Floats,
) -> None:
    """Add trace(A_a X A_b Z) to entry (a, b) of each block's front, for all variables a <= b of the block.

    The blocks of a quad have one pattern. Its row goes on with the number of entries and of distinct blocks,
    and then four each of the first entries, the fronts' starts and their sizes. An entry has a pair
    i * size + j, its variable's place in the front, and a value, halved on a diagonal. The entries of a
    block are sorted by place.
    """
    fx, fz, total, factors, row = work[0], work[1], work[2], work[3], work[4]
    firsts, seconds, where, needed, slots, spots = table[1], table[2], table[3], table[4], table[5], table[6]
    for number in range(len(quads)):
        quad = quads[number]
        _unpack(x, quad, fx)
        _unpack(z, quad, fz)
        entry, count, width = 0, quad[5], quad[0] + 2
        for slot in range(4 * _survey(quad, pairs, places, values, table, factors) - 4, -4, -4):
            # `total` gathers X A Z + Z A X for this variable's matrix A, where later entries will read it.
            first = entry
            while entry < count and slots[at(entry)] == slot:
                i, j = firsts[at(where[entry] // 4)] * width, seconds[at(where[entry] // 4)] * width
                factor = load(factors, 4 * entry)
                for q in range(needed[first]):
                    k, m = firsts[q], seconds[q]
                    value = multiply(load(fx, i + k), load(fz, j + m))
                    value = add_product(value, load(fx, i + m), load(fz, j + k))
                    value = add_product(value, load(fx, j + k), load(fz, i + m))
                    value = add_product(value, load(fx, j + m), load(fz, i + k))
                    so_far = spread(0.0) if entry == first else load(total, 4 * q)
                    store(total, 4 * q, add_product(so_far, factor, value))
                entry += 1
            for other in range(0, slot + 4, 4):
                store(row, other, spread(0.0))
            for other in range(first, count):
                at_row, gathered = slots[at(other)], load(total, where[at(other)])
                store(row, at_row, add_product(load(row, at_row), load(factors, 4 * other), gathered))
            for lane in range(quad[6]):
                place = spots[at(slot + lane)]
                start = quad[11 + lane] + place * quad[15 + lane] - place * (place + 1) // 2
                for other in range(slot // 4 + 1):
                    fronts[at(start + spots[at(4 * other + lane)])] += row[at(4 * other + lane)]
