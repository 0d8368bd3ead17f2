"""Ranges of a program's variables, proved on a tape whose points include all of the program's.

Such a tape cannot show that a point is feasible, so the program's own local search finds and checks them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.taylor import HIGH, LOW
from boundfit.contractors.cells import Visits
from boundfit.program.tape import Tape
from boundfit.search.control import Control
from boundfit.search.local.tape_points import worst_groups
from boundfit.search.maxima import Maxima, attained

Descent = Callable[[int, Floats, Floats, Ints, Control], Floats | None]
"""Maps an objective, a start, the first moves' lengths and the likely outliers to a checked point."""
_DESCENT_EFFORT = 0.01  # the effort, in nominal seconds, charged for one descent. More makes descents rarer.
# The search ends after this many descents in a row that fail from a point at which the tape's rows hold. No
# split can rule such a point out. More tries find a feasible point more often, and give up later.
_MOST_FAILURES = 2
_HELD = 1e-5  # a row counts as holding there if it is missed by at most this share of its bound and its noise


class Paving(Maxima):
    """The objectives are the least and the greatest value of each of the `chosen` coordinates, in turn."""

    def __init__(
        self,
        tape: Tape,
        chosen: list[int],
        tolerances: Callable[[Floats], Floats],
        descent: Descent,
        control: Control,
    ) -> None:
        outputs, self._descent = np.repeat(tape.coordinates[chosen], 2), descent
        curved, signs = tape.nonlinear, np.tile([-1.0, 1.0], len(chosen))
        tape = replace(tape, nonlinear=np.append(curved, np.setdiff1d(np.arange(len(tape.box)), curved)))
        super().__init__(tape, outputs, signs, tolerances, control, curved=len(curved))
        self._failures = 0

    @property
    def finished(self) -> bool:
        return super().finished or self._failures >= _MOST_FAILURES

    def _worth(self, visits: Visits) -> Floats:
        """With noise on the tape, go by the rows' slopes: no split shrinks a remainder that noise causes."""
        return visits.smears if self.tape.noisy else super()._worth(visits)

    def offer(self, point: Floats) -> bool:
        """Take no point, since only the program can check one."""
        return False

    def descend(self, aim: int, start: Floats, lengths: Floats) -> bool:
        start, rows = start.clip(self.tape.box.lo, self.tape.box.hi), self.tape.rows
        out = self.local.at(start)
        forms = out[rows.outputs]
        misses = np.where(rows.signs > 0, forms[:, LOW], -forms[:, HIGH]) - rows.limits
        outliers = worst_groups(rows, misses / np.where(rows.units > 0, rows.units, 1.0))
        self.local.effort += _DESCENT_EFFORT
        found = self._descent(aim, start, lengths, outliers, self.control)
        useful = found is not None and self._take(found, self.local.at(found))
        held = misses <= _HELD * (rows.units + forms[:, HIGH] - forms[:, LOW])
        if useful:
            self._failures = 0
        elif (held | np.isin(rows.groups, outliers)).all():
            self._failures += attained(out[self.outputs], self.signs)[aim] > self.aims.cutoffs[aim]
        return useful
