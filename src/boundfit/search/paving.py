"""The ends of a program's ranges, bounded on a tape that holds its points. The program checks the points."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.taylor import HIGH, LOW
from boundfit.contractors.cells import Visits
from boundfit.program.tape import Tape
from boundfit.search.control import Control
from boundfit.search.maxima import Maxima, attained

Descent = Callable[[int, Floats, Floats, Ints, Control], Floats | None]
"""From an aim, a start, first moves and the likely outliers: the coordinates of a checked point."""
_EFFORT = 0.01  # of one such
_MOST_FAILURES = 2  # of descents in a row from points that the tape holds, which no split can rule out
_HELD = 1e-5  # such a point misses a row by at most this share of its error bound and its noise


class Paving(Maxima):
    """The aims are the least and the greatest value of each of some coordinates, in turn."""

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
        """No split shrinks the remainder of noise inside a function. Intervals decide, so slopes count."""
        return visits.smears if self.tape.noisy else super()._worth(visits)

    def offer(self, point: Floats) -> bool:
        return False

    def descend(self, aim: int, start: Floats, lengths: Floats) -> bool:
        start, rows = start.clip(self.tape.box.lo, self.tape.box.hi), self.tape.rows
        out = self.local.at(start)
        forms = out[rows.outputs]
        misses = np.where(rows.signs > 0, forms[:, LOW], -forms[:, HIGH]) - rows.limits
        worst = np.argsort(-misses / np.where(rows.units > 0, rows.units, 1.0))
        groups = dict.fromkeys(rows.groups[worst[(rows.groups >= 0)[worst]]].tolist())
        outliers = np.array([*groups][: rows.outliers], np.int64)
        self.local.effort += _EFFORT
        found = self._descent(aim, start, lengths, outliers, self.control)
        useful = found is not None and self._take(found, self.local.at(found))
        held = misses <= _HELD * (rows.units + forms[:, HIGH] - forms[:, LOW])
        if useful:
            self._failures = 0
        elif (held | np.isin(rows.groups, outliers)).all():
            self._failures += attained(out[self.outputs], self.signs)[aim] > self.aims.cutoffs[aim]
        return useful
