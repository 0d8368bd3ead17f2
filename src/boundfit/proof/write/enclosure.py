"""The proof that a set lies in a box, or is empty: the far field, the narrowing, then each end in turn."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from boundfit.arith.interval import Interval
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.proof.check.exact import approximate
from boundfit.proof.check.proof import apply
from boundfit.proof.check.space import Part
from boundfit.proof.check.system import System
from boundfit.proof.write.far_field import far_steps
from boundfit.proof.write.index_map import IndexMap, TracedModel, float_box
from boundfit.proof.write.prover import Prover, Steps
from boundfit.search.control import Control
from boundfit.search.ranges import Ends
from boundfit.search.root import Root

Goals = Mapping[int, tuple[float, float]]
"""For some columns, ranges that are thought to hold all points with room to spare."""

_ROUGH_GAP = 0.3  # for the search that finds the set's axes
_WORTH_TIGHTENING, _TIGHTENED = (
    8.0,
    0.5,
)  # a range this many times the known one is cut to within that share of it


class Enclosure:
    """The one open part of a growing proof."""

    def __init__(self, system: System, control: Control, *, turn: list[int] | None = None) -> None:
        """With `turn`, follow the axes of the points at which those variables are extreme."""
        self._upright = self._presolved = TracedModel(system)
        self._control, self._forms = control, dict[int, tuple[float, float]]()
        if turn and self._upright.coupled and self._upright.axes.start < self._upright.epigraph:
            self._find_axes(turn)
        self._prover = Prover(IndexMap(self._presolved), control)
        self.part, self._steps = Part.whole(self._prover.mirror.space), Steps()

    @property
    def proof(self) -> dict[str, Any]:
        return {**self._prover.mirror.header, "steps": [*self._steps, *[["empty"]] * self.part.empty]}

    @property
    def box(self) -> Interval:
        """Of the system's variables."""
        return Interval(*float_box(self.part)[:, : len(self._presolved.system.box)])

    def narrow(self, *, sharp: int = 0) -> None:
        """Without splitting; and give the shared variables bounds if they have none."""
        self._narrow(self._upright, sharp)
        if not self._settled():
            for step in far_steps(self.part, self._control):
                self._steps.append(step)
                self._narrow(self._upright, sharp)
                if self._settled():
                    break
        if self._forms:
            self._narrow(self._presolved, sharp)

    def refute(self) -> None:
        """Try to show that there is no point."""
        prover, part = self._prover, self.part.copy()
        steps = prover.refute(part, self._presolved, 0, 1.0, prover.scale(part, self._presolved))
        if steps is not None:
            self._steps += steps[:-1]  # `proof` closes the last part
            self.part.empty = True

    def confine(self, goals: Goals) -> None:
        """Cut off what lies beyond each goal, where that can be shown to be empty."""
        self._tighten_root(
            self._forms or {j: widened(*goals[j]) for j in self._presolved.kinks.tolist() if j in goals}
        )
        for column, ends in goals.items():
            self._cut_off(column, ends)

    def _settled(self) -> bool:
        return self.part.empty or bool(self.box.finite[: self._presolved.shared].all())

    def _narrow(self, presolved: PresolvedProgram, sharp: int = 0) -> None:
        self._steps += self._prover.narrow(self.part, presolved, sharp=sharp)

    def _find_axes(self, variables: list[int]) -> None:
        root, control = Root.of(self._upright), replace(self._control, gap=_ROUGH_GAP, progress=None)
        ends = Ends(root, variables)
        ends.solve(control)
        points = [point.point for point in ends.points]
        if points and root.presolved is self._upright and not root.rotate(points, control):
            return
        self._presolved = presolved = cast(TracedModel, root.presolved)
        for column in range(presolved.axes.start, presolved.axes.start + len(presolved.axes.forms)):
            known = [presolved.columns(point)[column] for point in points]
            low, high = widened(min(known), max(known))
            proved = widened(root.node.lo[column], root.node.hi[column], 0.02)
            self._forms[column] = min(low, proved[0]), max(high, proved[1])

    def _tighten_root(self, goals: Goals) -> None:
        """First cut down the columns that multiply noise, or every later search would repeat that work."""
        waiting = dict(goals)
        while waiting and not self.part.empty:
            node = self._prover.node(self.part, self._presolved)
            excess = {j: (node.hi[j] - node.lo[j]) / np.float64(b - a) for j, (a, b) in waiting.items()}
            column = max(excess, key=excess.__getitem__)
            if not excess[column] > _WORTH_TIGHTENING / (1 + 2 * _TIGHTENED):
                break
            self._cut_off(column, waiting.pop(column))
            self._narrow(self._presolved)

    def _cut_off(self, column: int, ends: tuple[float, float]) -> None:
        prover, variable = self._prover, self._prover.mirror.variables.item(column)
        for side, value, position in ((-1, float(ends[0]), 0), (1, float(ends[1]), 1)):
            if side * value < side * approximate(self.part.box[variable][position]) and not self.part.empty:
                step, scale = ["split", variable, side, value], prover.scale(self.part, self._presolved)
                inside, outside = apply(self.part.copy(), step)
                steps = prover.refute(outside, self._presolved, column, -side, scale)
                if steps is not None:
                    self.part, self._steps = inside, [*self._steps, step, *steps]


def widened(low: float, high: float, share: float = _TIGHTENED) -> tuple[float, float]:
    room = share * (high - low) + 1e-9 * max(-low, high)
    return low - room, high + room
