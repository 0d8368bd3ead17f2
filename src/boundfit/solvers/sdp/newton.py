"""The operations of an interior-point step, shared between threads."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from itertools import pairwise
from typing import TypeVar

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.solvers.sdp import blocks
from boundfit.solvers.sdp.fronts import factorize, substitute
from boundfit.solvers.sdp.problem import Sdp
from boundfit.solvers.sdp.tree import Tree, analyse, in_fours, patterns, share_subtrees

_Result = TypeVar("_Result")

_LENGTHS = np.concatenate([[0.0], np.geomspace(1e-6, 0.2, 127, endpoint=False), np.linspace(0.2, 1.25, 384)])
"""The step lengths that are tried. A fixed list makes the answer the same for any number of threads."""

# Below these sizes, handing work to a thread costs more than it saves.
_FRONT_ENTRIES_PER_THREAD = 100_000
_ROWS_PER_THREAD = 50_000

# A quad takes its four blocks from a run of this many fronts. A larger value fills the four lanes more often,
# and a smaller one makes better use of the cache.
_FRONTS_TOGETHER = 32


class Newton:
    """Block algebra on vectors with one entry for each row of the problem, and the Schur system."""

    def __init__(self, problem: Sdp, pool: Executor, jobs: int) -> None:
        tree = analyse(problem)
        self._pool, self._tree, self._starts = pool, tree, problem.starts[:-1]
        self._fronts = np.empty(tree.storage)
        self._vector_work = np.empty(int(tree.nodes[:, 1].max()) + 4)
        room = 4 * max((int(problem.sizes.max(initial=1)) + 2) ** 2, int(tree.blocks[:, 3].max(initial=0)))
        self._work = [np.zeros((5, room)) for _ in range(jobs)]
        self._tables = [np.zeros((7, room), dtype=np.int64) for _ in range(jobs)]
        fours = in_fours(problem.sizes)[0]
        quads = np.column_stack([problem.sizes[fours[:, 0]], self._starts[fours]])
        threads = max(1, min(jobs, problem.matrix.shape[0] // _ROWS_PER_THREAD))
        self._quads = [np.ascontiguousarray(quads[job::threads]) for job in range(threads)]
        threads = max(1, min(jobs, tree.storage // _FRONT_ENTRIES_PER_THREAD))
        self._subtrees, self._top = share_subtrees(tree, threads)
        self._shares = _share_fronts(tree, threads)

    def _each(self, threads: int, task: Callable[[int], _Result]) -> list[_Result]:
        others = [self._pool.submit(task, job) for job in range(1, threads)]
        return [task(0), *(future.result() for future in others)]

    def _on_blocks(self, kernel: Callable[..., _Result], *vectors: Floats) -> list[_Result]:
        return self._each(len(self._quads), lambda job: kernel(self._quads[job], self._work[job], *vectors))

    def inverse(self, a: Floats) -> Floats:
        """The inverse of each block, and 0 at the equalities."""
        out = np.zeros(len(a))
        self._on_blocks(blocks.inverses, a, out)
        return out

    def product(self, a: Floats, b: Floats, c: Floats) -> Floats:
        """The symmetric part of each block's `a @ b @ c`, and 0 at the equalities."""
        out = np.zeros(len(a))
        self._on_blocks(blocks.products, a, b, c, out)
        return out

    def longest_step(self, a: Floats, step: Floats) -> float:
        """How far the blocks of `a` stay definite along `step`, up to a little over 1."""
        return float(_LENGTHS[min(self._on_blocks(blocks.longest_step, a, step, _LENGTHS))])

    def indefinite(self, a: Floats) -> Bools:
        """For each block, whether it fails to be positive definite."""
        marks = np.empty(len(a))
        self._on_blocks(blocks.mark_indefinite, a, marks)
        return np.asarray(marks[self._starts] > 0)

    def factorize(self, x: Floats, z: Floats) -> None:
        """Form and factorise the matrix of trace(A_a X A_b Z)."""
        tree, fronts = self._tree, self._fronts

        def assemble(job: int) -> None:
            quads, region = self._shares[job]
            fronts[region] = 0.0
            entries = tree.pairs, tree.places, tree.values
            blocks.assemble(quads, *entries, x, z, self._work[job], self._tables[job], fronts)

        def eliminate(nodes: Ints) -> None:
            factorize(nodes, tree.nodes, tree.parent_places, fronts, np.empty(16))

        self._each(len(self._shares), assemble)
        if self._subtrees:
            self._each(len(self._subtrees), lambda job: eliminate(self._subtrees[job]))
        eliminate(self._top)

    def solve(self, right: Floats) -> Floats:
        """Solve with the matrix last factorised."""
        tree, vector = self._tree, np.empty_like(right)
        vector[tree.rank] = right
        substitute(tree.nodes, tree.members, self._fronts, vector, self._vector_work)
        return vector[tree.rank]


def _share_fronts(tree: Tree, threads: int) -> list[tuple[Ints, slice]]:
    """Return for each thread a range of whole fronts, and the quads of blocks that add to them."""
    load, starts, kinds = np.cumsum(tree.blocks[:, 3] ** 2.0), tree.blocks[:, 4], patterns(tree)
    kinds += np.searchsorted(tree.nodes[:, 0], starts) // _FRONTS_TOGETHER * len(kinds)
    middle = np.searchsorted(load, load[-1:].sum() * np.arange(1, threads) / threads)
    shares = []
    for start, end in pairwise([0, *np.append(starts, tree.storage)[middle].tolist(), tree.storage]):
        mine = slice(*np.searchsorted(starts, [start, end]))
        fours, real = in_fours(kinds[mine])
        size, row, entry, count, front, span = np.moveaxis(tree.blocks[mine][fours], 2, 0)
        quads = np.column_stack([size[:, 0], row, count[:, 0], real, entry, front, span])
        shares.append((np.ascontiguousarray(quads), slice(start, end)))
    return shares
