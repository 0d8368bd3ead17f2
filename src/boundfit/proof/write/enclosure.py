"""The proof that a set lies in a box, or is empty: far field, root bound tightening, then each end."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.proof.check.exact import approximate
from boundfit.proof.check.proof import apply
from boundfit.proof.check.space import Part
from boundfit.proof.check.system import System
from boundfit.proof.write.far_field import far_steps
from boundfit.proof.write.index_map import IndexMap, TracedProgram, float_box
from boundfit.proof.write.prover import Prover, Steps
from boundfit.search.control import Control
from boundfit.search.ranges import Ends
from boundfit.search.root import Root
from boundfit.search.tightening import TIGHTENED, loosest_first

Goals = Mapping[int, tuple[float, float]]
"""For some columns, ranges that are thought to hold all points with room to spare."""

_ROUGH_GAP = 0.3  # for the search that finds the set's axes: a finer one costs time, and barely turns them


class Enclosure:
    """The one open part of a growing proof."""

    def __init__(self, system: System, control: Control, *, turn: list[int] | None = None) -> None:
        """With `turn`, follow the axes of the points at which those variables are extreme."""
        self._upright = self._presolved = TracedProgram(system)
        self._control, self._principal = control, dict[int, tuple[float, float]]()
        if turn and self._upright.coupled and self._upright.axes.start < self._upright.epigraph:
            self._find_axes(turn)
        self._index = IndexMap(self._presolved)
        self._prover = Prover(self._index, control)
        self.part, self._steps = Part.whole(self._index.space), Steps()

    @property
    def proof(self) -> dict[str, Any]:
        return {**self._index.header, "steps": [*self._steps, *[["empty"]] * self.part.empty]}

    @property
    def box(self) -> Interval:
        """Of the system's variables."""
        return Interval(*float_box(self.part)[:, : len(self._presolved.system.box)])

    def contract(self, *, sharp: int = 0) -> None:
        """Without splitting; and give the shared variables bounds if they have none."""
        self._contract(self._upright, sharp)
        if not self._settled():
            for step in far_steps(self.part, self._control):
                self._steps.append(step)
                self._contract(self._upright, sharp)
                if self._settled():
                    break
        if self._principal:
            self._contract(self._presolved, sharp)

    def refute(self) -> None:
        """Try to show that there is no point."""
        steps = self._prover.refute(self.part.copy(), self._presolved, 0, 1.0)
        if steps is not None:
            self._steps += steps[:-1]  # `proof` closes the last part
            self.part.empty = True

    def confine(self, goals: Goals) -> None:
        """Cut off what lies beyond each goal, where that can be shown to be empty."""
        kinks = (j for j in self._presolved.kinks.tolist() if j in goals)
        first = self._principal or {j: widened(*goals[j]) for j in kinks}

        def looseness(columns: list[int]) -> Floats:
            known = np.array([first[j][1] - first[j][0] for j in columns]) / (1 + 2 * TIGHTENED)
            return np.asarray(self._index.node(self.part, self._presolved).widths[columns] / known)

        for column in loosest_first(first, looseness):
            if not self.part.empty:
                self._cut_off(column, first[column])
                self._contract(self._presolved)
        for column, ends in goals.items():
            self._cut_off(column, ends)

    def _settled(self) -> bool:
        return self.part.empty or bool(self.box.finite[: self._presolved.shared].all())

    def _contract(self, presolved: PresolvedProgram, sharp: int = 0) -> None:
        self._steps += self._prover.contract(self.part, presolved, sharp=sharp)

    def _find_axes(self, variables: list[int]) -> None:
        root, control = Root.of(self._upright), replace(self._control, gap=_ROUGH_GAP, progress=None)
        ends = Ends(root, variables)
        ends.solve(control)
        points = [point.point for point in ends.points]
        if points and root.presolved is self._upright and not root.rotate(points, control):
            return
        self._presolved = presolved = cast(TracedProgram, root.presolved)
        for column in presolved.axes.principal.tolist():
            known = [presolved.columns(point)[column] for point in points]
            low, high = widened(min(known), max(known))
            proved = widened(root.node.lo[column], root.node.hi[column], 0.02)
            self._principal[column] = min(low, proved[0]), max(high, proved[1])

    def _cut_off(self, column: int, ends: tuple[float, float]) -> None:
        prover, variable = self._prover, self._index.variables.item(column)
        for side, value, position in ((-1, float(ends[0]), 0), (1, float(ends[1]), 1)):
            if side * value < side * approximate(self.part.box[variable][position]) and not self.part.empty:
                step, scale = (
                    ["split", variable, side, value],
                    self._index.node(self.part, self._presolved).scale,
                )
                inside, outside = apply(self.part.copy(), step)
                steps = prover.refute(outside, self._presolved, column, -side, scale)
                if steps is not None:
                    self.part, self._steps = inside, [*self._steps, step, *steps]


def widened(low: float, high: float, share: float = TIGHTENED) -> tuple[float, float]:
    room = share * (high - low) + 1e-9 * max(-low, high)
    return low - room, high + room
