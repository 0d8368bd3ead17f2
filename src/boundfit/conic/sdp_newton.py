"""The operations of an interior-point step, shared between threads."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from itertools import pairwise
from typing import TypeVar

import numpy as np

from boundfit.algebra.arrays import Floats, Ints
from boundfit.conic import sdp_kernels as kernels
from boundfit.conic.sdp import Sdp
from boundfit.conic.sdp_tree import analyse, share_subtrees

_Result = TypeVar("_Result")

_LENGTHS = np.concatenate([[0.0], np.geomspace(1e-6, 0.2, 127, endpoint=False), np.linspace(0.2, 1.25, 384)])
"""The step lengths that are tried. A fixed list makes the answer the same for any number of threads."""

_WORK_PER_THREAD = 1e5  # entries of the fronts, below which handing work to a thread costs more than it saves


class Newton:
    """Block algebra on vectors with one entry for each row of the problem, and the Schur system."""

    def __init__(self, problem: Sdp, pool: Executor, jobs: int) -> None:
        self._pool, self._tree = pool, analyse(problem)
        tree, largest = self._tree, int(problem.sizes.max(initial=1))
        self._jobs = jobs = int(max(1, min(jobs, tree.storage / _WORK_PER_THREAD)))
        self._fronts = np.empty(tree.storage)
        self._vector_work = np.empty(int(tree.nodes[:, 1].max()))
        self._work = [np.empty((7, largest * largest * (largest + 1) // 2)) for _ in range(jobs)]
        # Dealing the blocks out in runs gives each thread its share of every size.
        thread = np.arange(len(problem.sizes)) // 8 % jobs
        self._cones = [
            (problem.sizes[thread == job], problem.starts[:-1][thread == job]) for job in range(jobs)
        ]
        self._subtrees, self._top = share_subtrees(tree, jobs)
        self._shares = _share_fronts(tree.blocks, tree.storage, jobs)

    def _each(self, task: Callable[[int], _Result]) -> list[_Result]:
        others = [self._pool.submit(task, job) for job in range(1, self._jobs)]
        return [task(0), *(future.result() for future in others)]

    def inverse(self, a: Floats) -> Floats:
        """The inverse of each block, and 0 at the equalities."""
        out = np.zeros_like(a)
        self._each(lambda job: kernels.inverses(*self._cones[job], self._work[job], a, out))
        return out

    def product(self, a: Floats, b: Floats, c: Floats) -> Floats:
        """The symmetric part of each block's `a @ b @ c`, and 0 at the equalities."""
        out = np.zeros_like(a)
        self._each(lambda job: kernels.products(*self._cones[job], self._work[job], a, b, c, out))
        return out

    def reach(self, a: Floats, step: Floats) -> float:
        """How far the blocks of `a` stay definite along `step`, up to a little over 1."""
        found = self._each(
            lambda job: kernels.longest_step(*self._cones[job], self._work[job], a, step, _LENGTHS)
        )
        return float(_LENGTHS[min(found)])

    def factorize(self, x: Floats, z: Floats) -> None:
        """Form and factorise the matrix of trace(A_a X A_b Z)."""
        tree, fronts = self._tree, self._fronts

        def assemble(job: int) -> None:
            blocks, region = self._shares[job]
            fronts[region] = 0.0
            kernels.assemble(blocks, tree.rows, tree.places, tree.values, x, z, self._work[job], fronts)

        self._each(assemble)
        if self._subtrees:
            self._each(
                lambda job: kernels.factorize(self._subtrees[job], tree.nodes, tree.parent_places, fronts)
            )
        kernels.factorize(self._top, tree.nodes, tree.parent_places, fronts)

    def solve(self, right: Floats) -> Floats:
        """Solve with the matrix last factorised."""
        tree, vector = self._tree, np.empty_like(right)
        vector[tree.rank] = right
        kernels.substitute(tree.nodes, tree.members, self._fronts, vector, self._vector_work)
        return vector[tree.rank]


def _share_fronts(blocks: Ints, storage: int, jobs: int) -> list[tuple[Ints, slice]]:
    """For each thread, a stretch of whole fronts and the blocks that add to them."""
    load = np.cumsum((blocks[:, 3] - blocks[:, 2]).astype(float) ** 2)
    cuts = [0, storage]
    if jobs > 1:
        ends = np.append(blocks[:, 4], storage)
        cuts[1:1] = ends[np.searchsorted(load, load[-1:].sum() * np.arange(1, jobs) / jobs)].tolist()
    return [
        (blocks[np.searchsorted(blocks[:, 4], start) : np.searchsorted(blocks[:, 4], end)], slice(start, end))
        for start, end in pairwise(cuts)
    ]
