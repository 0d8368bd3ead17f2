"""Joins several semidefinite programs that divide one vector of fixed moments between them."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from boundfit.arith.arrays import Floats, Ints
from boundfit.solvers.sdp.problem import Sdp


def mix(problems: Sequence[Sdp]) -> Sdp:
    """Build the program that minimises the sum of the costs over all ways to divide the fixed values.

    All programs must have the same `fixed`, and their shares add up to it.

    The variables are the running totals of the shares, so the programs meet in a path of cliques.
    """
    count, width = len(problems), len(problems[0].fixed)
    totals = np.arange(count * width).reshape(count, width)[::-1]  # the last total is the fixed one
    start, cliques, maps = count * width, list[Ints](), []
    identity = sparse.eye_array(start + sum(len(problem.cliques) for problem in problems), format="csr")
    for number, problem in enumerate(problems):
        free = len(problem.cliques)
        taken = identity[np.concatenate([totals[number], start + np.arange(free)])]
        if number:
            taken = taken - sparse.csr_array(
                (np.ones(width), (np.arange(width), totals[number - 1])), taken.shape
            )
        maps.append(taken)
        cliques.append(problem.cliques + (cliques[-1].max(initial=0) + 1 if cliques else 0))
        start += free
    links = np.arange(count - 1)
    from_ends = 2 * np.minimum(links, links[::-1]) + (links > links[::-1])
    last = max(int(part.max(initial=0)) for part in cliques)
    matrix = sparse.vstack([p.matrix @ taken for p, taken in zip(problems, maps, strict=True)], format="csr")
    return Sdp(
        cost=np.sum([np.asarray(taken.T @ p.cost) for p, taken in zip(problems, maps, strict=True)], axis=0),
        matrix=sparse.csr_array(matrix[_blocks_first(problems)]),
        sizes=np.concatenate([problem.sizes for problem in problems]),
        tolerances=np.concatenate([problem.tolerances for problem in problems]),
        fixed=problems[0].fixed,
        cliques=np.concatenate([np.repeat(last + 1 + from_ends, width), *cliques]),
    )


def unmix(problems: Sequence[Sdp], dual: Floats) -> list[Floats]:
    """Each program's part of a dual point of their mixture."""
    ends = np.cumsum([problem.matrix.shape[0] for problem in problems])
    return np.split(dual[np.argsort(_blocks_first(problems))], ends[:-1])


def _blocks_first(problems: Sequence[Sdp]) -> Ints:
    equality = [np.arange(problem.matrix.shape[0]) >= problem.starts[-1] for problem in problems]
    return np.argsort(np.concatenate(equality), kind="stable")
