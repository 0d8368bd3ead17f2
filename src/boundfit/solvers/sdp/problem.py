"""Semidefinite programs whose variables are moments, and what their solvers return."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import StrEnum
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np

from boundfit.arith.arrays import Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ShouldStop = Callable[[], bool] | None


@dataclass(frozen=True, eq=False)
class Sdp:
    """Minimise `cost @ y` while the blocks of `matrix @ y` are semidefinite and its other rows are 0.

    The rows of `matrix` are the upper triangle of each block in turn, row by row, and then the equalities.
    The first variables are held at `fixed`, so a constant is a variable fixed at 1. Proofs speak only of
    points in [-1, 1], where the moments of a scaled point lie.
    """

    cost: Floats  # (variables,)
    matrix: csr_array[np.float64]  # (entries + equalities, variables)
    sizes: Ints  # (blocks,)
    tolerances: Floats  # (equalities,): proofs also cover points that miss an equality by this much
    fixed: Floats
    cliques: Ints
    """For each free variable, the last clique that holds it, where children come before their parents.

    The numbers only set the order of elimination. Those of a clique tree avoid fill-in.
    """

    @cached_property
    def starts(self) -> Ints:
        """The first row of each block, and last the first equality."""
        return np.concatenate([[0], np.cumsum(self.sizes * (self.sizes + 1) // 2)]).astype(np.int64)

    @cached_property
    def weights(self) -> Floats:
        """How often each row occurs in its symmetric block: 2 off the diagonal, else 1."""
        weights = np.ones(self.matrix.shape[0])
        for size, rows in self.rows_by_size.items():
            first, second = triangle(size)
            weights[rows[:, first != second]] = 2.0
        return weights

    @cached_property
    def rows_by_size(self) -> dict[int, Ints]:
        """For each block size, the rows of those blocks as an array (blocks, entries)."""
        return {
            size: self.starts[:-1][self.sizes == size, None] + np.arange(size * (size + 1) // 2)
            for size in np.unique(self.sizes).tolist()
        }


@lru_cache(maxsize=64)
def triangle(size: int) -> tuple[Ints, Ints]:
    """The row and the column of each entry of an upper triangle. Do not write to them."""
    first, second = np.triu_indices(size)
    return first, second


def squares(triangles: Floats, size: int) -> Floats:
    """Symmetric matrices from their upper triangles, which are the rows of an array."""
    first, second = triangle(size)
    matrices = np.empty((len(triangles), size, size))
    matrices[:, first, second] = matrices[:, second, first] = triangles
    return matrices


class SdpStatus(StrEnum):
    """What a solver says of its answer. Only `sdp.proof` turns an answer into a guarantee."""

    OPTIMAL = "optimal"
    INFEASIBLE = "infeasible"
    STALLED = "stalled"
    """Precision or the iterations ran out before the tolerance was met."""
    STOPPED = "stopped"
    FAILED = "failed"


@dataclass(frozen=True, eq=False)
class SdpResult:
    """The last useful iterate of a solver."""

    status: SdpStatus
    primal: Floats  # (variables,), the fixed ones included
    dual: Floats  # one for each row of the matrix: Gram matrices, then the multipliers of the equalities
    iterations: int = 0
    primal_residual: float = np.inf  # largest violation of a row
    dual_residual: float = np.inf  # 1-norm, on the free variables
    gap: float = np.inf  # primal less dual objective

    @staticmethod
    def blank(problem: Sdp, status: SdpStatus) -> SdpResult:
        """The result of a solver that has nothing to show."""
        primal = np.concatenate([problem.fixed, np.zeros(len(problem.cliques))])
        return SdpResult(status, primal, np.zeros(problem.matrix.shape[0]))
