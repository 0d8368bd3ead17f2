"""Proves that a set is empty or lies in a box: far field first, then simplices, tightening and each end."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, cast

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.node import Node
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.estimation.results.answers import Bounds, ParameterRange
from boundfit.estimation.spec.statement import Statement
from boundfit.proof.check.claims import Verified
from boundfit.proof.check.exact import Rejected, approximate
from boundfit.proof.check.fields import Malformed
from boundfit.proof.check.proof import apply
from boundfit.proof.check.space import Part
from boundfit.proof.check.system import System
from boundfit.proof.check.translation import feasible_system
from boundfit.proof.write.bilinear import bilinear_equations, state
from boundfit.proof.write.far_field import far_steps
from boundfit.proof.write.programs import IndexMap, TracedProgram, float_box
from boundfit.proof.write.prover import Prover, Steps
from boundfit.proof.write.simplices import simplices_step
from boundfit.proof.write.writing import FAILURES, Target, Unproved
from boundfit.search.control import Control
from boundfit.search.outcomes import Status
from boundfit.search.ranges import Ends
from boundfit.search.root import Root
from boundfit.search.tightening import TIGHTENED, loosest_first

Goals = Mapping[int, tuple[float, float]]
"""For some columns, the range that the proof tries to reach.

It should hold all points, with room to spare.
"""

# Relative gap of the search that finds the set's principal axes. A smaller one costs time and barely changes
# them.
_ROUGH_GAP = 0.3
# A goal uses up this fraction of the gap that was asked for. A larger value is easier to prove, but rounding
# must not take the result past the gap.
_MARGIN = 0.98
_ROOM = 0.05  # a goal lies beyond the solver's bound by at least this fraction of that bound's own gap


def certify_bounds(statement: Statement, result: Bounds, target: Target) -> Bounds:
    """Write the certificate, and return the result with the outer ranges that it proves."""
    try:
        with np.errstate(all="ignore"):
            if result.status is Status.EMPTY:
                certify_empty(statement, target)
                return target.finished(result)
            return target.finished(_certify_ranges(statement, result, target))
    except FAILURES as failure:
        return target.finished(result, failure)


def certify_empty(statement: Statement, target: Target) -> None:
    control, system = target.control(), feasible_system(statement)
    enclosure = Enclosure(system, control)
    enclosure.contract()
    enclosure.cover({})
    enclosure.refute()
    if not enclosure.part.empty:
        when = " in time" * control.expired
        raise Unproved(f"no exact proof was found{when} that the feasible set is empty")
    target.write(Verified(claim="empty"), system.fingerprint(), enclosure=enclosure.proof)


def _certify_ranges(statement: Statement, result: Bounds, target: Target) -> Bounds:
    control, system = target.control(), feasible_system(statement)
    ranges = [result.parameters[name] for name in statement.parameters]
    goals = {column: _goal(each, control.gap) for column, each in enumerate(ranges)}
    enclosure = Enclosure(system, control)
    if enclosure.equations:
        enclosure.contract(sharp=len(goals))
        enclosure.cover(goals)
    if not (enclosure.equations and enclosure.meets(goals)):
        enclosure.turn(list(goals))
        enclosure.contract(sharp=len(goals))
        enclosure.confine(goals)
    if enclosure.part.empty:
        raise Unproved(
            "the points found miss the bounds by a rounding, and in exact arithmetic there is none"
        )
    box, proved, missed = enclosure.box, {}, []
    for column, (name, each) in enumerate(zip(statement.parameters, ranges, strict=True)):
        low, high = box.lo.item(column), box.hi.item(column)
        missed += [name] * (low < goals[column][0] or goals[column][1] < high)
        # A checked point may miss a row by its tolerance, and the outer range is to hold it.
        outer = float(np.fmin(low, each.inner[0])), float(np.fmax(high, each.inner[1]))
        proved[name] = replace(each, outer=outer)
    claim = Verified(claim="bounds", box={name: each.outer for name, each in proved.items()})
    target.write(claim, system.fingerprint(), enclosure=enclosure.proof)
    if missed:
        cause = "was stopped before it reached" if control.expired else "could not confirm"
        names = ", ".join(missed)
        note = f"The exact proof {cause} the solver's range for {names}. These ranges are its own."
        status = Status.LIMIT if result.status is Status.SOLVED else result.status
        result = replace(result, status=status, notes=(*result.notes, note))
    return replace(result, parameters=proved)


def _goal(found: ParameterRange, gap: float) -> tuple[float, float]:
    """Return the range to prove: the widest that meets the gap, but at least a little beyond the solver's."""
    width, ends = found.inner[1] - found.inner[0], []
    for side, outer, inner in zip((-1, 1), found.outer, found.inner, strict=True):
        known = math.isfinite(outer - inner)
        room = _ROOM * (abs(outer - inner) if known else gap * abs(outer)) + 4 * math.ulp(outer)
        ends.append(side * float(np.fmax(side * outer + room, side * inner + _MARGIN * gap * width)))
    return ends[0], ends[1]


class Enclosure:
    """Builds a proof step by step, and keeps the one part that remains open."""

    def __init__(self, system: System, control: Control) -> None:
        self._upright = self._presolved = TracedProgram(system)
        self._control, self._principal = control, dict[int, tuple[float, float]]()
        self._index = IndexMap(self._presolved)
        self._prover = Prover(self._index, control)
        self.part, self._steps = Part.whole(self._index.space), Steps()
        self.equations = bilinear_equations(self.part)
        """The rows of each equation that `cover` may use."""

    @property
    def proof(self) -> dict[str, Any]:
        return {**self._index.header, "steps": [*self._steps, *[["empty"]] * self.part.empty]}

    @property
    def box(self) -> Interval:
        """The bounds proved so far on the system's variables."""
        return Interval(*float_box(self.part)[:, : len(self._presolved.system.box)])

    def meets(self, goals: Goals) -> bool:
        box = self.box
        return all(low <= box.lo[j] and box.hi[j] <= high for j, (low, high) in goals.items())

    def turn(self, variables: list[int]) -> None:
        """From now on, use the principal axes of the points at which these variables are extreme.

        The forms' rows come before those of the balls, so the steps so far stay valid unless they use a ball.
        """
        if variables and self._upright.coupled and self._upright.axes.start < self._upright.epigraph:
            self._find_axes(variables)
            self._index = IndexMap(self._presolved)
            self._prover = Prover(self._index, self._control)
            forms = Part.whole(self._index.space).box[len(self.part.box) :]
            self.part = replace(self.part, space=self._index.space, box=[*self.part.box, *forms])

    def cover(self, goals: Goals) -> None:
        """Approach the goals by simplices, one equation after another. Without goals, try to refute."""
        for rows in self.equations:
            stated = None if self.part.empty or self._control.expired else state(self.part, rows)
            if stated is not None and (step := simplices_step(stated, goals, self._control)) is not None:
                with suppress(Rejected, Malformed):  # the part is then unchanged, and cuts take over
                    apply(self.part, step)
                    self._steps.append(step)

    def contract(self, *, sharp: int = 0) -> None:
        """Contract without splitting, and bound any unbounded shared variables by the far field.

        For the first `sharp` columns, even a tiny gain is kept.
        """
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
        if self.part.empty:
            return
        steps = self._prover.refute(self.part.copy(), self._presolved, 0, 1.0)
        if steps is not None:
            self._steps += steps[:-1]  # `proof` closes the last part
            self.part.empty = True

    def confine(self, goals: Goals) -> None:
        """Cut off what lies beyond each goal, where that can be shown to be empty."""
        curved = goals if self._presolved.graphs else self._presolved.kinks.tolist()
        first = self._principal or {j: widened(*goals[j]) for j in curved if j in goals}

        def looseness(columns: list[int]) -> Floats:
            known = np.array([first[j][1] - first[j][0] for j in columns]) / (1 + 2 * TIGHTENED)
            return np.asarray(self._node().widths[columns] / known)

        for column in loosest_first(first, looseness):
            if not self.part.empty:
                self._cut_off(column, first[column])
                self._contract(self._presolved)
        for column, ends in goals.items():
            self._cut_off(column, ends)

    def _node(self) -> Node:
        return self._index.node(self.part, self._presolved)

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
                step, scale = ["split", variable, side, value], self._node().scale
                inside, outside = apply(self.part.copy(), step)
                steps = prover.refute(outside, self._presolved, column, -side, scale)
                if steps is not None:
                    self.part, self._steps = inside, [*self._steps, step, *steps]


def widened(low: float, high: float, share: float = TIGHTENED) -> tuple[float, float]:
    room = share * (high - low) + 1e-9 * max(-low, high)
    return low - room, high + room
