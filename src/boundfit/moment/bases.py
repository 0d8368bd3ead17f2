"""Monomial bases of one clique. All of it is symbolic, and cached for the cliques of the same shape."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Floats, Ints

Word = tuple[int, ...]
"""A monomial, as its variables in order with repetition: (0, 0, 2) is z0^2 * z2."""

Words = tuple[Word, ...]


class CliqueShape(NamedTuple):
    """The description of a clique that determines its basis."""

    size: int  # the number of variables
    joint: int  # the basis has every monomial up to this degree
    leading: int = 0  # the number of first variables that get a higher degree
    order: int = 0  # the basis has every monomial in the `leading` variables up to this degree
    needed: frozenset[Word] = frozenset()  # monomials that must be products of two members of the basis


def times(*words: Word) -> Word:
    return tuple(sorted(sum(words, ())))


def words_of(exponents: Ints, positions: Ints) -> Words:
    """Return the terms of a pattern as words, where slot s holds variable `positions[s]` of the clique."""
    rising = np.argsort(positions)
    return tuple(tuple(np.repeat(positions[rising], powers).tolist()) for powers in exponents[:, rising])


def up_to(variables: Iterable[int], degree: int) -> Words:
    """All monomials in these variables, by rising degree."""
    pool = tuple(variables)
    return tuple(word for d in range(degree + 1) for word in combinations_with_replacement(pool, d))


def _graded(words: Iterable[Word]) -> Words:
    return tuple(sorted(words, key=lambda word: (len(word), word)))


@lru_cache(maxsize=256)
def basis(shape: CliqueShape) -> Words:
    """Return the basis of the moment matrix. It is closed under division, which keeps all moments bounded."""
    words = {*up_to(range(shape.size), shape.joint), *up_to(range(shape.leading), shape.order)}
    # Squares come first: their roots cannot be avoided, and their products cover most of the rest.
    for word in sorted(shape.needed, key=lambda w: (w[::2] != w[1::2], -len(w), w)):
        if not any(left in words and right in words for left, right in _splits(word)):
            words.update(part for half in (word[::2], word[1::2]) for part, _ in _splits(half))
    return _graded(words)


def _splits(word: Word) -> Iterable[tuple[Word, Word]]:
    powers = Counter(word).items()
    for choice in product(
        *([((v,) * k, (v,) * (power - k)) for k in range(power + 1)] for v, power in powers)
    ):
        yield times(*(left for left, _ in choice)), times(*(right for _, right in choice))


@lru_cache(maxsize=64)
def moments(shape: CliqueShape) -> frozenset[Word]:
    """The entries of the moment matrix."""
    return frozenset(times(a, b) for a, b in combinations_with_replacement(basis(shape), 2))


@lru_cache(maxsize=1024)
def localizing_basis(shape: CliqueShape, support: Words) -> Words:
    """A basis whose localising matrix, for a polynomial with these terms, needs no further moments."""
    if not shape.needed and shape.order <= shape.joint:
        return up_to(range(shape.size), shape.joint - (max(map(len, support)) + 1) // 2)
    known, chosen = moments(shape), list[Word]()
    for word in basis(shape):
        if all(times(word, other, term) in known for other in (word, *chosen) for term in support):
            chosen.append(word)
    return tuple(chosen)


@lru_cache(maxsize=1024)
def multiplier_basis(shape: CliqueShape, support: Words) -> Words:
    """The monomials by which an equality with these terms can be multiplied."""
    known = moments(shape)
    return _graded(word for word in known if all(times(word, term) in known for term in support))


@lru_cache(maxsize=1024)
def product_table(words: Words, support: Words, square: bool) -> tuple[Ints, Ints]:
    """The monomials in a localising matrix (`square`) or in the multiples of an equality.

    Returns the distinct ones, padded with -1, and for each entry and term which of them it is.
    """
    entries = [times(a, b) for a, b in combinations_with_replacement(words, 2)] if square else words
    index: dict[Word, int] = {}
    table = [[index.setdefault(times(entry, term), len(index)) for term in support] for entry in entries]
    return padded(tuple(index)), np.array(table, dtype=np.int64)


def padded(words: Words) -> Ints:
    width = max(1, *map(len, words))
    return np.array([word + (-1,) * (width - len(word)) for word in words], dtype=np.int64)


def independent(words: Words, equalities: list[tuple[Words, Floats]]) -> Words:
    """Drop one monomial for each relation that the equalities put on the basis.

    The matrix would otherwise be singular at every feasible point. For a linear equality this amounts to
    substituting one variable. A wrong guess at the rank costs tightness or speed, never validity.
    """
    from scipy.linalg import qr

    relations = []
    for support, coefficients in equalities:
        columns = _multiples(words, support)
        block = np.zeros((len(columns), len(words)))
        np.put_along_axis(block, columns, coefficients, axis=1)
        relations.append(block)
    matrix = np.concatenate(relations) * [4.0 ** len(word) for word in words]  # prefer high degrees
    if not matrix.any():
        return words
    triangle, pivots = qr(matrix, mode="r", pivoting=True, check_finite=False)
    diagonal = np.abs(np.diagonal(triangle))
    dropped = set(pivots[: np.count_nonzero(diagonal > 1e-9 * diagonal[0])].tolist())
    return tuple(word for column, word in enumerate(words) if column not in dropped)


@lru_cache(maxsize=1024)
def _multiples(words: Words, support: Words) -> Ints:
    """For each multiple of a polynomial that lies in the span of `words`, the columns of its terms."""
    column = {word: index for index, word in enumerate(words)}
    found = [[column.get(times(word, term), -1) for term in support] for word in words]
    return np.array([row for row in found if -1 not in row], dtype=np.int64).reshape(-1, len(support))
