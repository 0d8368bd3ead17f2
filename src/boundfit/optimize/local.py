"""Local search for feasible points: successive linear programs with move limits (Griffith and Stewart, 1961).

A point is returned only after it has been checked on every row, to the tolerance of `relax.tolerance`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.algebra.interval import Interval
from boundfit.optimize.control import Control
from boundfit.optimize.iterate import Iterate, complete, meets_chain
from boundfit.optimize.outcomes import Witness
from boundfit.relax.active import ActiveSet
from boundfit.relax.linearised import Jacobian
from boundfit.relax.model import Model
from boundfit.relax.node import Node
from boundfit.relax.objective import Minorants
from boundfit.relax.tolerance import NOISE_SHARE
from boundfit.relax.waivers import KEPT, OPEN, WAIVED, Verdicts, settled, spare_waivers

_STEPS, _MENDING_STEPS = 50, 10
_PATIENCE = 3  # infeasible steps in a row that get no closer
_NEAR = 1e-3  # a point that misses by less than this is worth mending
_PENALTY = 3.0  # a miss of 1 counts as much as this many swings of the objective
_ROOM = 30.0  # mending may move this many times the miss
_SCAN_OFTEN = 20_000  # with at most this many eliminated rows, all are checked at every step


@dataclass(frozen=True, eq=False)
class Candidate:
    """A checked point in a model's variables."""

    point: Floats
    verdicts: Verdicts

    def witness(self, model: Model) -> Witness:
        waived = self.verdicts == WAIVED
        return Witness(model.expand(self.point, waived), tuple(np.flatnonzero(waived).tolist()))


class LocalSearch:
    """Looks for good feasible points inside a root box."""

    def __init__(self, model: Model, root: Node, objective: Minorants, active: ActiveSet) -> None:
        self.model, self.objective, self.active = model, objective, active
        self._root = Interval(root.lo.copy(), root.hi.copy())

    def check(self, point: Floats, verdicts: Verdicts) -> Candidate | None:
        """The point as it is, if it is feasible once the open groups that it breaks are waived."""
        model, box = self.model, self.model.box(settled(verdicts))
        point = complete(model, point.clip(box.lo, box.hi))
        if not meets_chain(Jacobian(model, model.limits(settled(verdicts)), point), box):
            return None
        columns = np.append(point[: model.width], 1.0)
        missed = np.concatenate(
            [np.zeros(0, np.int64), *(b.groups[b.misses(columns)[0]] for b in model.blocks)]
        )
        broken = np.unique(missed[verdicts[missed] != WAIVED])
        if len(broken) > spare_waivers(model.program, verdicts) or (verdicts[broken] == KEPT).any():
            return None
        verdicts = settled(verdicts)
        verdicts[broken] = WAIVED
        return Candidate(point, verdicts)

    def descend(
        self, start: Floats, reach: Floats, verdicts: Verdicts, precision: float, control: Control
    ) -> Candidate | None:
        """A local minimum (with no objective, any feasible point), from first moves of at most `reach`.

        Where no point is found, the open group that is most in the way is waived and the search goes on.
        """
        verdicts = verdicts.copy()
        while True:
            box = self._root.intersect(declared := self.model.box(settled(verdicts)))
            walk = _Walk(
                self, declared if (box.lo > box.hi).any() else box, settled(verdicts), precision, control
            )
            start = walk.run(start, reach)
            if walk.best is not None or control.expired or not spare_waivers(self.model.program, verdicts):
                return walk.best
            strain = self._strain(start, settled(verdicts)) * (verdicts == OPEN)
            if not strain.any():
                return None
            verdicts[strain.argmax()] = WAIVED

    def scales(self, near: Candidate) -> Floats:
        """See `Iterate.scales`."""
        return self.iterate(near.point, near.verdicts).scales(self._root)

    def iterate(self, point: Floats, verdicts: Verdicts, precision: float = 0.0) -> Iterate:
        """Linearise at a completed point."""
        self.objective.refine(np.append(point[: self.model.width], 1.0), 0.1 * precision)
        return Iterate(self.model, point, verdicts, self.objective, self.active)

    def _strain(self, point: Floats, verdicts: Verdicts) -> Floats:
        """For each group, how much of what the point misses its waiver would explain."""
        model, strain = self.model, np.zeros(len(verdicts))
        for block in model.blocks:
            rows, amounts = block.misses(model.columns(point))
            np.maximum.at(strain, block.groups[rows], amounts)
        jacobian = Jacobian(model, model.limits(verdicts), point)
        excess = np.append(
            jacobian.excess() / (jacobian.allowance() / NOISE_SHARE + 1e-300), jacobian.ball_excess()
        )
        np.maximum.at(strain, model.row_groups[: model.count], np.abs(excess[: model.count]))
        pull = np.bincount(model.entry_variables, jacobian.sparse * excess[model.entry_rows], model.size)
        norm = np.sqrt(np.bincount(model.entry_variables, jacobian.sparse**2, model.size))
        np.maximum.at(strain, model.groups, np.abs(pull) / (norm + 1e-300))
        return strain


class _Walk:
    """One descent with settled verdicts: long steps toward a minimum, then short ones back to feasibility."""

    def __init__(
        self, search: LocalSearch, box: Interval, verdicts: Verdicts, precision: float, control: Control
    ) -> None:
        self.best: Candidate | None = None
        self._search, self._model, self._box, self._verdicts = search, search.model, box, verdicts
        self._precision, self._control, self._least = precision, control, np.inf
        self._aimless = not len(search.objective)
        self._often = sum(map(len, search.model.blocks)) <= _SCAN_OFTEN

    def run(self, start: Floats, reach: Floats) -> Floats:
        """Leave the best feasible point in `best`, and return the point where the long steps ended."""
        here, _ = self._arrive(
            complete(self._model, start.clip(self._box.lo, self._box.hi)), scan=self._often
        )
        scale = here.scales(self._box)
        reach = np.concatenate([np.minimum(reach, scale[: len(reach)]), scale[len(reach) :]])
        for _ in range(_STEPS):
            here, active = self._improve(here, reach, scale), self._search.active
            if not self._done(here) and here.misses(scale).max(initial=0.0) < 30 * _NEAR:
                self._mend(here, scale)
            if self._often or self._search.active is active or self._done(here):
                break
            here = self._search.iterate(here.point, self._verdicts, self._precision)  # rows were added
        return here.point

    def _done(self, here: Iterate) -> bool:
        return self._control.expired or (
            self.best is not None and self._least <= here.value + self._precision
        )

    def _arrive(self, point: Floats, *, scan: bool) -> tuple[Iterate, bool]:
        """Linearise at the point.

        With `scan`, also check it, keep it if best, and say whether it is feasible.
        """
        model, search, met = self._model, self._search, scan
        if scan and model.blocks:
            wanted = search.active.worst(
                model.blocks, np.append(point[: model.width], 1.0)[None], self._verdicts == KEPT
            )
            search.active, met = (
                search.active.extended(model.blocks, wanted, model.width),
                not any(map(len, wanted)),
            )
        here = search.iterate(point, self._verdicts, self._precision)
        met = met and meets_chain(here.jacobian, model.box(self._verdicts))
        if met and here.value < self._least:
            self.best, self._least = Candidate(point, self._verdicts), here.value
        return here, met

    def _improve(self, here: Iterate, reach: Floats, scale: Floats) -> Iterate:
        """Step until the objective settles.

        A limit halves when its variable turns back, or the step was bad.
        """
        model, heading, stalls = self._model, np.zeros(self._model.size), 0
        price = _PENALTY * here.swing(scale) or 1.0
        missed = here.misses(scale).sum()
        for _ in range(_STEPS):
            if self._control.expired or (self._aimless and self.best is not None):
                break
            step, before, active = here.step(self._box, reach, scale), here, self._search.active
            here, _ = self._arrive(step.point, scan=self._often)
            misses, was_missed, grown = here.misses(scale), missed, self._search.active is not active
            missed, gain = misses.sum(), before.value - here.value
            if not missed + abs(gain) < np.inf:
                return before
            stalls = 0 if step.feasible or grown or missed < 0.9 * was_missed else stalls + 1
            if stalls >= _PATIENCE or (
                abs(gain) <= self._precision and misses.max(initial=0.0) < _NEAR and not grown
            ):
                break
            better = grown or gain + price * (was_missed - missed) > 0
            move = (here.point - before.point) / np.maximum(reach, 1e-300)
            turn, heading = move * heading, move
            reach = reach * np.where(
                turn < -0.2, 0.4, np.where(turn > 0.8, 2.0 if better else 1.0, 1.0 if better else 0.5)
            )
            reach[model.width :] = np.where(model.curved, reach, np.maximum(reach, scale))[model.width :]
        return here

    def _mend(self, here: Iterate, scale: Floats) -> None:
        """Newton steps no longer than the violation needs, so that what they break is of its square."""
        room, miss = _ROOM, here.misses(scale).max(initial=0.0)
        if not self._often and miss < 1e-12:
            active = self._search.active
            if self._arrive(here.point, scan=True)[1] or self._search.active is not active:
                return
        for _ in range(_MENDING_STEPS):
            step, active = (
                here.step(self._box, min(max(room * miss, 1e-13), 0.1) * scale, scale),
                self._search.active,
            )
            here, met = self._arrive(step.point, scan=True)
            if met or self._control.expired or (self._search.active is not active and not self._often):
                return
            miss, before = here.misses(scale).max(initial=0.0), miss
            if not miss < 0.5 * before:
                room *= 0.2 if step.feasible else 30.0
            if not (miss < np.inf and room < 1e8):
                return
