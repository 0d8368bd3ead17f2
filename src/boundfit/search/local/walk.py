"""One descent by successive linear programs with move limits (Griffith and Stewart, 1961).

It works in plain floating point, so the point that it ends at is a proposal: `search.local.check` judges it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.elimination import ActiveSet
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.outliers import INLIER, OUTLIER, Fixings
from boundfit.search.control import Control
from boundfit.search.local.iterate import Iterate, complete, meets_coupling_rows
from boundfit.search.outcomes import Witness

# More steps find a point more often, and a better one, but make a descent longer. A *miss* is a row's
# violation as `Iterate.misses` measures it.
_STEPS = 50  # the most steps toward a minimum, and the most restarts after rows were added
_RESTORING_STEPS = 10  # the most Newton steps back to feasibility
_MOST_STALLS = 3  # a descent ends after this many infeasible steps in succession that get no closer
# A descent may stop once every miss is below this. Feasibility is restored from up to 30 times as far.
_NEAR = 1e-3
_CLOSE = 1e-6  # below this miss, a stalled restoration lets the noise move over its whole range
_PENALTY = 3.0  # in judging a step, a miss of 1 counts as this many times the objective's variation
_ROOM = 30.0  # the first move limit of a restoration, as a multiple of the miss
_SCAN_OFTEN = 20_000  # with at most this many eliminated rows, all are checked at every step


@dataclass(frozen=True, eq=False)
class Candidate:
    """A point of a presolved program, with the groups that are its outliers."""

    point: Floats
    fixings: Fixings

    def witness(self, presolved: PresolvedProgram) -> Witness:
        excluded = self.fixings == OUTLIER
        return Witness(presolved.expand(self.point, excluded), tuple(np.flatnonzero(excluded).tolist()))


class Walk:
    """One descent with settled fixings: long steps toward a minimum, then short ones back to feasibility."""

    def __init__(
        self,
        presolved: PresolvedProgram,
        objective: Minorants,
        active: ActiveSet,
        box: Interval,
        fixings: Fixings,
        precision: float,
        control: Control,
    ) -> None:
        self.incumbent: Candidate | None = None
        self.active = active
        self._presolved, self._objective, self._box, self._fixings = presolved, objective, box, fixings
        self._precision, self._control, self._least = precision, control, np.inf
        self._no_objective = not len(objective)
        self._scan_every_step = sum(map(len, presolved.blocks)) <= _SCAN_OFTEN

    def run(self, start: Floats, radius: Floats) -> Floats:
        """Leave in `incumbent` the best point that meets the rows, and return where the long steps ended."""
        here, _ = self._arrive(complete(self._presolved, start, self._box), scan=self._scan_every_step)
        scale = here.scales(self._box)
        radius = np.concatenate([np.minimum(radius, scale[: len(radius)]), scale[len(radius) :]])
        for _ in range(_STEPS):
            here, active = self._improve(here, radius, scale), self.active
            if not self._done(here) and here.misses(scale).max(initial=0.0) < 30 * _NEAR:
                self._restore_feasibility(here, scale)
            if self._scan_every_step or self.active is active or self._done(here):
                break
            here = self._iterate(here.point)  # rows were added
        return here.point

    def _iterate(self, point: Floats) -> Iterate:
        self._objective.refine(np.append(point[: self._presolved.width], 1.0), 0.1 * self._precision)
        return Iterate(self._presolved, point, self._fixings, self._objective, self.active)

    def _done(self, here: Iterate) -> bool:
        good = self.incumbent is not None and self._least <= here.value + self._precision
        return good or self._control.expired

    def _arrive(self, point: Floats, *, scan: bool) -> tuple[Iterate, bool]:
        """Linearise at the point. With `scan`, say whether it meets the rows, and keep it if it is best."""
        presolved, met = self._presolved, scan
        if scan and presolved.blocks:
            columns = np.append(point[: presolved.width], 1.0)[None]
            self.active, missed = self.active.separated(presolved.blocks, columns, self._fixings == INLIER)
            met = not missed
        here = self._iterate(point)
        met = met and meets_coupling_rows(here.jacobian, presolved.box(self._fixings))
        if met and here.value < self._least:
            self.incumbent, self._least = Candidate(point, self._fixings), here.value
        return here, met

    def _improve(self, here: Iterate, radius: Floats, scale: Floats) -> Iterate:
        """Step until the objective settles. A move limit shrinks if its variable turns or a step is bad."""
        presolved, heading, stalls = self._presolved, np.zeros(self._presolved.size), 0
        price, local = _PENALTY * here.variation(scale) or 1.0, slice(presolved.width, None)
        missed = here.misses(scale).sum()
        for _ in range(_STEPS):
            if self._control.expired or (self._no_objective and self.incumbent is not None):
                break
            step, before, active = here.step(self._box, radius, scale), here, self.active
            here, _ = self._arrive(step.point, scan=self._scan_every_step)
            misses, was_missed, grown = here.misses(scale), missed, self.active is not active
            missed, gain = misses.sum(), before.value - here.value
            if not missed + abs(gain) < np.inf:
                return before
            stalls = 0 if step.feasible or grown or missed < 0.9 * was_missed else stalls + 1
            settled = abs(gain) <= self._precision and misses.max(initial=0.0) < _NEAR and not grown
            if settled or stalls >= _MOST_STALLS:
                break
            better = grown or gain + price * (was_missed - missed) > 0
            move = (here.point - before.point) / np.maximum(radius, 1e-300)
            turn, heading = move * heading, move
            onward, otherwise = (2.0, 1.0) if better else (1.0, 0.5)
            radius = radius * np.where(turn < -0.2, 0.4, np.where(turn > 0.8, onward, otherwise))
            radius[local] = np.where(presolved.curved, radius, np.maximum(radius, scale))[local]
        return here

    def _restore_feasibility(self, here: Iterate, scale: Floats) -> None:
        """Take Newton steps no longer than the violation needs, so that their own error is of second order.

        Noise with a tiny effect has to move far. So if short steps stall close to the rows, what multiplies
        noise is held, and the noise that then enters linearly is given its whole range.
        """
        presolved, room, miss = self._presolved, _ROOM, here.misses(scale).max(initial=0.0)
        if not self._scan_every_step and miss < 1e-12:
            active = self.active
            if self._arrive(here.point, scan=True)[1] or self.active is not active:
                return
        held = np.flatnonzero(presolved.lifting.powers[presolved.axes.columns].any(axis=0))
        linear, stalls = (presolved.noise_radius > 0) & ~presolved.curved, 0
        for _ in range(_RESTORING_STEPS):
            radius, active = min(max(room * miss, 1e-13), 0.1) * scale, self.active
            if wide := stalls == _MOST_STALLS - 1 and miss < _CLOSE and linear.any():
                radius[held], radius[linear] = 0.0, scale[linear]
            step = here.step(self._box, radius, scale)
            here, met = self._arrive(step.point, scan=True)
            if met or self._control.expired or (self.active is not active and not self._scan_every_step):
                return
            miss, before = here.misses(scale).max(initial=0.0), miss
            if not miss < 0.5 * before:
                room, stalls = room * (1.0 if wide else 0.2 if step.feasible else 30.0), stalls + 1
            if not (miss < np.inf and room < 1e8):
                return
