"""The symbolic side of the clique-tree solver: which variables meet in which dense front."""

from __future__ import annotations

import heapq
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.solvers.sdp.problem import Sdp


@dataclass(frozen=True, eq=False)
class Tree:
    """The tables that `sdp.fronts` and `sdp.blocks` describe. Equalities count as blocks of size 1."""

    rank: Ints  # each free variable's position in the elimination order
    nodes: Ints
    parents: Ints  # -1 at a root
    members: Ints  # the ranks of each front's variables, in rising order, front after front
    parent_places: Ints
    blocks: Ints
    """A row for each block that has a free variable, sorted by front.

    It holds the block's size, first row, first entry and number of entries, and its front's start and size.
    """
    pairs: Ints
    places: Ints
    values: Floats

    @property
    def storage(self) -> int:
        """The number of entries in all fronts."""
        return int((self.nodes[:, 1] * (self.nodes[:, 1] + 1) // 2).sum())


def analyse(problem: Sdp) -> Tree:
    """Supernodal symbolic factorisation (Liu, "The multifrontal method", 1992), a node for each clique."""
    count = len(problem.cliques)
    sorter = np.argsort(problem.cliques, kind="stable")
    rank, owner = np.argsort(sorter), np.unique(problem.cliques[sorter], return_inverse=True)[1]
    extra = np.arange(len(problem.tolerances))
    sizes = np.concatenate([problem.sizes, np.ones_like(extra)])
    starts = np.concatenate([problem.starts[:-1], problem.starts[-1] + extra])
    entries = problem.matrix[:, len(problem.fixed) :].tocoo()
    block = np.repeat(np.arange(len(sizes)), sizes * (sizes + 1) // 2)[entries.row]
    by_block = np.argsort(block * count + rank[entries.col], kind="stable")
    block, row, turn = block[by_block], entries.row[by_block], rank[entries.col[by_block]]
    used, first, length = np.unique(block, return_index=True, return_counts=True)
    home = owner[turn[first]]
    keys = np.repeat(home, length) * count + turn
    fronts, parents = _fronts(_distinct(np.concatenate([keys, owner * count + np.arange(count)])), owner)
    nodes, members = _node_table(fronts, parents, np.bincount(owner)), np.concatenate(fronts)
    node_of = np.repeat(np.arange(len(fronts)), nodes[:, 1])
    known, above = node_of * count + members, parents[node_of]
    blocks = np.column_stack([sizes[used], starts[used], first, length, nodes[home, 0], nodes[home, 1]])
    return Tree(
        rank=rank,
        nodes=nodes,
        parents=parents,
        members=members,
        parent_places=np.searchsorted(known, above * count + members) - nodes[above, 3],
        blocks=np.ascontiguousarray(blocks[np.argsort(home, kind="stable")]),
        pairs=_pairs(problem)[row],
        places=np.searchsorted(known, keys) - np.repeat(nodes[home, 3], length),
        values=entries.data[by_block] * problem.weights[row] / 2,
    )


def _pairs(problem: Sdp) -> Ints:
    """Return for each row of the matrix the index i * size + j of its entry in its block."""
    pairs = np.zeros(problem.matrix.shape[0], dtype=np.int64)
    for size, rows in problem.rows_by_size.items():
        first, second = np.triu_indices(size)
        pairs[rows] = first * size + second
    return pairs


def _distinct(values: Ints) -> Ints:
    """Do as `np.unique`, but by a merge sort, which is quick on values that are nearly in order."""
    values = np.sort(values, kind="stable")
    fresh: Bools = np.concatenate([[True], values[1:] != values[:-1]])
    return values[fresh]


def _fronts(keys: Ints, owner: Ints) -> tuple[list[Ints], Ints]:
    """Return each node's variables and parent.

    A node passes the variables that it does not eliminate to its parent, the first node that eliminates any.
    """
    count, nodes = len(owner), int(owner[-1]) + 1
    cuts = np.searchsorted(keys, np.arange(1, nodes) * count)
    parts = [[part] for part in np.split(keys % count, cuts)]
    fronts, parents = [], np.full(nodes, -1)
    for node, own in enumerate(np.bincount(owner).tolist()):
        front = _distinct(np.concatenate(parts[node]))
        fronts.append(front)
        if len(front) > own:
            parents[node] = owner[front[own]]
            parts[parents[node]].append(front[own:])
    return fronts, parents


def _node_table(fronts: list[Ints], parents: Ints, own: Ints) -> Ints:
    widths = np.array([len(front) for front in fronts])
    areas = widths * (widths + 1) // 2
    child, sibling = np.full(len(fronts), -1), np.full(len(fronts), -1)
    for node, parent in enumerate(parents.tolist()):
        if parent >= 0:
            sibling[node], child[parent] = child[parent], node
    return np.column_stack(
        [np.cumsum(areas) - areas, widths, own, np.cumsum(widths) - widths, child, sibling]
    )


def patterns(tree: Tree) -> Ints:
    """A number for each block, the same for those whose entries differ in values and places only."""
    codes = 2 * tree.pairs + np.concatenate([[False], tree.places[1:] != tree.places[:-1]])
    codes[tree.blocks[:, 2]] |= 1
    known: dict[tuple[int, bytes], int] = {}
    keys = (
        (size, codes[first : first + count].tobytes())
        for size, _, first, count in tree.blocks[:, :4].tolist()
    )
    return np.array([known.setdefault(key, len(known)) for key in keys], dtype=np.int64)


def in_fours(kinds: Ints) -> tuple[Ints, Ints]:
    """Group indices of the same kind in fours, padding with the last. Also return each group's true count."""
    sorter = np.argsort(kinds, kind="stable")
    ends = np.searchsorted(kinds[sorter], kinds[sorter], side="right")
    firsts = np.flatnonzero((np.arange(len(kinds)) - np.searchsorted(kinds[sorter], kinds[sorter])) % 4 == 0)
    fours = sorter[np.minimum(firsts[:, None] + np.arange(4), ends[firsts, None] - 1)]
    return fours, np.minimum(ends[firsts] - firsts, 4)


def share_subtrees(tree: Tree, jobs: int) -> tuple[list[Ints], Ints]:
    """Return whole subtrees for each thread, and the nodes above them, which wait for all threads."""
    everything = np.arange(len(tree.nodes))
    if jobs == 1:
        return [], everything
    load = (tree.nodes[:, 1] ** 2 * tree.nodes[:, 2]).astype(float)
    for node, parent in enumerate(tree.parents.tolist()):
        if parent >= 0:
            load[parent] += load[node]
    roots = [(-load[node], node) for node in np.flatnonzero(tree.parents < 0).tolist()]
    heapq.heapify(roots)
    thread, total = np.full(len(load), -2), -sum(weight for weight, _ in roots)
    for _ in range(4 * jobs):
        if not roots or -roots[0][0] <= 1.2 * total / jobs:
            break
        node = heapq.heappop(roots)[1]
        thread[node] = -1
        for child in np.flatnonzero(tree.parents == node).tolist():
            heapq.heappush(roots, (-load[child], child))
    busy = np.zeros(jobs)
    for weight, node in sorted(roots):
        thread[node] = np.argmin(busy)
        busy[thread[node]] -= weight
    for node in np.flatnonzero(thread == -2)[::-1].tolist():
        thread[node] = thread[tree.parents[node]]
    return [everything[thread == job] for job in range(jobs)], everything[thread == -1]
