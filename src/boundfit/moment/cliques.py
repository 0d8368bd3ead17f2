"""Correlative sparsity: the cliques of a chordal extension of the graph of variables.

After Waki, Kim, Kojima and Muramatsu, "Sums of squares and semidefinite program relaxations for polynomial
optimization problems with structured sparsity" (2006).
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from boundfit.arith.arrays import Ints


@dataclass(frozen=True, eq=False)
class Cliques:
    """A forest of cliques, children first. What a clique shares with later ones lies in its parent."""

    members: list[tuple[int, ...]]  # the variables of each clique, sorted
    parents: list[int]  # -1 at a root
    turn: Ints  # each variable's position in the elimination order
    # For each variable, a clique that holds it and those of its neighbours that are eliminated later.
    home: Ints

    def holding(self, variables: Ints) -> Ints:
        """For each row of variables that was given as an edge, one clique that holds it."""
        if not variables.shape[1]:
            return np.full(len(variables), len(self.members) - 1)
        first: Ints = variables[np.arange(len(variables)), self.turn[variables].argmin(axis=1)]
        return self.home[first]

    def all_holding(self, variables: Ints) -> tuple[Ints, Ints]:
        """Every pair of a row and a clique that holds it."""
        if not variables.shape[1]:
            return np.arange(len(variables)), self.holding(variables)
        pairs = [
            (row, clique)
            for row, edge in enumerate(variables.tolist())
            for clique in self._around[max(edge)]
            if set(edge).issubset(self.members[clique])
        ]
        rows, cliques = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
        return rows, cliques

    def positions(self, cliques: Ints, variables: Ints) -> Ints:
        """Return the position of each row's variables within its clique."""
        keys, starts = self._index
        return np.searchsorted(keys, cliques[:, None] * len(self.turn) + variables) - starts[cliques, None]

    @cached_property
    def _index(self) -> tuple[Ints, Ints]:
        keys = [number * len(self.turn) + v for number, clique in enumerate(self.members) for v in clique]
        return np.array(keys, dtype=np.int64), np.cumsum([0, *map(len, self.members)])

    @cached_property
    def _around(self) -> dict[int, list[int]]:
        around: dict[int, list[int]] = {}
        for number, clique in enumerate(self.members):
            for variable in clique:
                around.setdefault(variable, []).append(number)
        return around


def find_cliques(edges: Sequence[Ints], size: int, shared: int) -> Cliques:
    """Eliminate by least degree, the first `shared` variables last. Each row of each array is an edge.

    Ties go to the variable that has waited longest. A chain is thus eliminated from both ends, and its two
    halves can be factorised at the same time.
    """
    graph: dict[int, set[int]] = {}
    for edge in sorted({tuple(row) for rows in edges for row in rows.tolist()}):
        for variable in edge:
            graph.setdefault(variable, set()).update(edge)
    clock = count()
    queue = [(v < shared, len(near), next(clock), v) for v, near in graph.items()]
    heapq.heapify(queue)
    steps: list[tuple[int, set[int]]] = []
    while queue:
        _, degree, _, variable = heapq.heappop(queue)
        if variable not in graph or len(graph[variable]) != degree:
            continue
        near = graph.pop(variable) - {variable}
        steps.append((variable, near))
        for other in near:
            graph[other].discard(variable)
            graph[other] |= near
            heapq.heappush(queue, (other < shared, len(graph[other]), next(clock), other))
    return _maximal(steps, size)


def _maximal(steps: list[tuple[int, set[int]]], size: int) -> Cliques:
    """Keep the cliques that lie in no other (Blair and Peyton, "An introduction to chordal graphs", 1993)."""
    turn = {variable: step for step, (variable, _) in enumerate(steps)}
    above = [min((turn[v] for v in near), default=-1) for _, near in steps]
    start = list(range(len(steps)))  # the step whose clique holds this step's
    last: dict[int, int] = {}
    for step, (_, near) in enumerate(steps):
        last[start[step]] = step
        parent = above[step]
        if parent >= 0 and start[parent] == parent and len(near) == len(steps[parent][1]) + 1:
            start[parent] = start[step]
    kept = sorted(last, key=last.__getitem__)
    number = {step: index for index, step in enumerate(kept)}
    turns, home = np.full(size, len(steps)), np.full(size, -1)
    turns[list(turn)], home[list(turn)] = np.arange(len(steps)), [number[step] for step in start]
    members = [tuple(sorted({steps[step][0], *steps[step][1]})) for step in kept]
    parents = [number[start[above[last[step]]]] if above[last[step]] >= 0 else -1 for step in kept]
    return Cliques(members or [()], parents or [-1], turns, home)
