"""Writes the step `simplices`: the solver's visits of simplices, with the weights that closed each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.vertices import Attempt, Simplex, VertexRelaxation, stability_form
from boundfit.proof.check.document import MOST_BYTES
from boundfit.proof.check.exact import approximate
from boundfit.proof.write.bilinear import Stated
from boundfit.search.control import Control
from boundfit.search.simplices import visit_simplex

# The goals are first widened by these multiples of their widths, so that a proof that is stopped early has
# something to show.
_ROOMS = (0.5, 0.1, 0.0)
_FIRST_RETREAT = 0.02  # a goal that cannot be reached moves out by this share of its width, then twice as far
_MOST_WEIGHTS = MOST_BYTES // 16  # the search stops once it holds this many, so that they fit in a file
_ROUNDING = 0.9  # the share of a sum's margin that the rounding of its numbers may use
_FINENESS = 1e-3  # of the solver's tolerances: no other method takes over on the smallest simplices
_EMPTY = -1  # in place of an objective's number


@dataclass
class _Node:
    shares: Floats
    bounds: Floats  # of each objective, once the node is visited
    proofs: dict[int, tuple[Floats, Floats, Attempt]] = field(
        default_factory=dict
    )  # with the cuts and chords
    halves: list[_Node] = field(default_factory=list)


class _Recorder(VertexRelaxation):
    """Keeps the attempts that it makes."""

    attempts: list[tuple[Floats | None, Simplex, Attempt]]

    def attempt(self, cell: Simplex, objective: Floats | None = None, cutoff: float = 0.0) -> Attempt:
        found = super().attempt(cell._replace(hull=cell.hull._replace(fineness=_FINENESS)), objective, cutoff)
        self.attempts.append((objective, cell, found))
        return found


def simplices_step(
    stated: Stated, goals: Mapping[int, tuple[float, float]], control: Control
) -> list[Any] | None:
    """A step that bounds the equation's columns as near to their goals as it can.

    Without any goals it tries to show that there is no point. None if there is nothing to prove.
    """
    ends = [
        (k, side, side * end, goals[column][1] - goals[column][0])
        for k, column in enumerate(stated.header["columns"])
        if column in goals
        for side, end, known in zip((-1, 1), goals[column], (stated.box.lo[k], stated.box.hi[k]), strict=True)
        if side * end < side * known
    ]
    if goals and not ends:
        return None
    tree = _Tree(stated, ends)
    for room in _ROOMS if ends else (0.0,):
        tree.grow(room, control)
    return ["simplices", {**stated.header, "tree": list(tree.nodes())}]


class _Tree:
    def __init__(self, stated: Stated, ends: list[tuple[int, int, float, float]]) -> None:
        """Each end has a position in (a, b), a side, the goal for the side times that, and a width."""
        self._stated, self._size, width = stated, stated.header["split"] + 1, len(stated.box) + 1
        self._limits = np.array([list(map(approximate, line)) for line in stated.limits])
        self._numbers = {tuple(line): number for number, line in enumerate(self._limits.tolist())}
        self._relaxation = _Recorder(stated.equation, stated.box, self._limits[2 * self._size - 2 :], 0.0)
        self._ends = [end[:2] for end in ends]
        self._objectives = np.array([side * np.eye(width)[k + 1] for k, side in self._ends]).reshape(
            -1, width
        )
        self._goals = np.array([goal for _, _, goal, _ in ends] or [-np.inf])
        self._units = np.array([min(unit, 2 * stated.box.rad[k]) for k, _, _, unit in ends] or [1.0])
        self._retreats = _FIRST_RETREAT * np.fmax(self._units, 1e-12 * stated.box.rad.max())
        self._root = _Node(np.eye(self._size), np.full(len(self._goals), np.inf))
        self._leaves, self._visits, self._weights = [self._root], 0, 0

    def grow(self, room: float, control: Control) -> None:
        """Split until the leaves meet the goals, depth first: that soon finds a goal that is out of reach."""
        waiting, self._leaves = self._leaves, []
        while waiting and not control.expired and self._weights < _MOST_WEIGHTS:
            node, cutoffs = waiting.pop(), self._goals + room * self._units
            if (node.bounds > cutoffs).any():
                self._visit(node, cutoffs)
                control.report("writing the certificate", steps=self._visits)
            if node.halves:
                waiting += node.halves
            elif not (missed := node.bounds > cutoffs).any():
                self._leaves.append(node)
            else:  # it is too small to split
                waiting.append(node)
                if not self._ends:
                    break
                self._goals[missed] += self._retreats[missed]
                self._retreats[missed] *= 2
        self._leaves += waiting

    def _visit(self, node: _Node, cutoffs: Floats) -> None:
        relaxation, before = self._relaxation, node.bounds.copy()
        relaxation.attempts = []
        halves = visit_simplex(relaxation, self._objectives, cutoffs, self._units, node.shares, node.bounds)
        node.halves = [_Node(half, node.bounds.copy()) for half in halves]
        for objective, cell, found in relaxation.attempts:
            k = _EMPTY if objective is None or found.empty else int((self._objectives @ objective).argmax())
            if found.empty or (k != _EMPTY and found.bound == node.bounds[k] < before[k]):
                node.proofs[k] = cell.cuts, cell.chords, found
                self._weights += len(cell.hull.active)
        self._visits += 1
        self._weights += 10  # the node itself

    def nodes(self) -> Iterator[list[Any]]:
        """The tree as the checker reads it, with only what the final bounds need."""
        targets = np.maximum(self._goals, np.max([leaf.bounds for leaf in self._leaves], axis=0))
        waiting = [(self._root, targets < np.inf)]
        while waiting:
            node, needed = waiting.pop()
            vertices = self._relaxation.vertices(node.shares)
            if self._ends:
                needed = needed & (self._relaxation.highest(self._objectives, vertices) > targets)
            if not needed.any():
                yield [None]
            elif _EMPTY in node.proofs:
                yield [None, self._sum(vertices, *node.proofs[_EMPTY])]
            elif (node.bounds == -np.inf).all():
                yield [None, self._outside(vertices)]
            else:
                closed = [
                    k for k, (*_, found) in node.proofs.items() if needed[k] and found.bound <= targets[k]
                ]
                sums = [self._sum(vertices, *node.proofs[k], k, targets[k]) for k in closed]
                needed[closed] = False
                halves = node.halves if needed.any() else []
                edge = [int((half.shares != node.shares).any(axis=1).argmax()) for half in halves]
                yield [edge or None, *sums]
                waiting += [(half, needed.copy()) for half in reversed(halves)]

    def _sum(
        self,
        vertices: Floats,
        cuts: Floats,
        chords: Floats,
        found: Attempt,
        k: int = _EMPTY,
        target: float = 0.0,
    ) -> dict[str, Any]:
        """The attempt's sum, scaled so that whole weights lose less than its margin.

        Multipliers of the ranges of b are left out: the checker charges what is left of b to those ranges.
        """
        weights, of_cuts, of_chords = found.weights
        equation, box, size = self._stated.equation, self._relaxation.box, self._size
        margin = _ROUNDING * (-found.slack if k == _EMPTY else (target - found.bound) * of_cuts[-1])

        def reach(rows: Floats) -> Floats:
            at_vertices = vertices @ rows[:, :size].T + rows[:, size:] @ box.mid[size:]
            return np.asarray(np.abs(at_vertices).max(axis=0) + np.abs(rows[:, size:]) @ box.rad[size:])

        noise = np.abs(equation.coefficients.mid @ vertices.T).sum(axis=1).max(axis=1) @ equation.radii.sum(
            axis=1
        )
        # Rounding moves a weight by at most 1/2, so the rows take half of the margin.
        scale = min((reach(equation.data.mid).sum() + noise) / margin, 2.0**52 / np.abs(weights).max())
        scale = _shortened(scale, 0.01 * scale)
        share = 0.5 * margin * scale / (len(of_cuts) + len(of_chords) + 1)
        proof: dict[str, Any] = {
            "weights": np.rint(-scale * weights[equation.active]).astype(np.int64).tolist()
        }
        limits = [
            [self._numbers[tuple(cut)], value]
            for cut, multiplier, most in zip(cuts, of_cuts, reach(cuts), strict=False)
            if tuple(cut) in self._numbers and (value := _shortened(scale * multiplier, share / most))
        ]
        bent = [
            [*self._stability(vertices, chord), value]
            for chord, multiplier in zip(chords, of_chords, strict=True)
            if (value := _shortened(scale * multiplier, share / np.abs(chord).max()))
        ]
        bound = [] if k == _EMPTY else [*self._ends[k], float(scale * of_cuts[-1])]
        return proof | {
            key: value for key, value in (("limits", limits), ("chords", bent), ("bound", bound)) if value
        }

    def _forms(self, vertices: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        for number, polynomial in zip(self._stated.stable, self._stated.equation.stable, strict=True):
            if len(polynomial) > 1:
                yield number, *stability_form(polynomial, vertices, self._relaxation.blur)

    def _stability(self, vertices: Floats, chord: Floats) -> list[Any]:
        """The polynomial and the direction from which the chord follows, and the chord."""
        number, _, direction = min(
            self._forms(vertices), key=lambda each: (2 * each[1] - chord[:, None] - chord).max()
        )
        return [number, direction.tolist(), chord.tolist()]

    def _outside(self, vertices: Floats) -> dict[str, Any]:
        """The sum for a simplex that one limit rules out, or the stability of one polynomial."""
        highest = self._relaxation.highest(self._limits, vertices)
        if highest.min() < 0:
            return {"limits": [[int(highest.argmin()), 1]]}
        number, form, direction = min(self._forms(vertices), key=lambda each: each[1].max())
        return {"chords": [[number, direction.tolist(), [float(form.max())] * len(form), 1]]}


def _shortened(value: float, error: float) -> float:
    """The number with as few digits as this error allows."""
    return round(float(value), -math.floor(math.log10(error))) if 0 < error < math.inf else float(value)
