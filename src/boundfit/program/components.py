"""The independent parts of a program."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Bools, Ints
from boundfit.program.program import Program
from boundfit.program.reshape import rearranged, take_rows


def connected(size: int, scopes: Sequence[Ints]) -> Ints:
    """Label each of `size` variables with its connected component.

    A row of a scope lists connected variables.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    rows = [each for each in scopes if each.size]
    tails = np.concatenate([np.zeros(0, np.int64), *(np.repeat(each[:, 0], each.shape[1]) for each in rows)])
    heads = np.concatenate([np.zeros(0, np.int64), *(each.ravel() for each in rows)])
    graph = coo_array((np.ones(len(tails), dtype=bool), (tails, heads)), shape=(size, size))
    return np.asarray(connected_components(graph, directed=False)[1], dtype=np.int64)


def components(program: Program, scopes: Sequence[Ints]) -> Ints:
    """Label each variable with its component.

    Constraints, balls and the rows of `scopes` connect variables.
    """
    rows = [*(c.batch.variables for c in program.constraints), *(b.variables[None] for b in program.balls)]
    return connected(program.size, [*scopes, *rows])


def neighbourhood(program: Program, variables: Ints, hops: int) -> Bools:
    """Mark the variables that can be reached from `variables` through at most `hops` constraint rows."""
    near = np.zeros(program.size, dtype=bool)
    near[variables] = True
    for _ in range(hops):
        before = near.copy()
        for constraint in program.constraints:
            near[constraint.batch.variables[before[constraint.batch.variables].any(axis=1)]] = True
    return near


def restricted(program: Program, kept: Bools) -> Program:
    """Return the program of the rows that use only kept variables, with all variables made local.

    If `kept` is a union of components, no constraint on those variables is lost.
    """
    rows = [np.flatnonzero(kept[c.batch.variables].all(axis=1)) for c in program.constraints]
    part = rearranged(take_rows(program, rows), (), np.flatnonzero(kept))
    return replace(
        part,
        constraints=tuple(c for c in part.constraints if len(c.batch)),
        balls=tuple(ball for ball in part.balls if len(ball.variables)),
    )
