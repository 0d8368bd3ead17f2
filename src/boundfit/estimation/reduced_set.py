"""The feasible set in reduced space, with a box and some checked points, for `search.shooting`."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.arith.taylor import CENTRE
from boundfit.estimation.formulate.shooting import Shooting, Simulated
from boundfit.estimation.points import Sequences
from boundfit.estimation.results import FeasiblePoint, ParameterRange, named
from boundfit.search.control import Control
from boundfit.search.local.shooting import PointSearch
from boundfit.search.shooting import Maxima

_MARGIN = 0.9  # of the gap asked for, so that it is still met when the other end moves
_EFFORT_FOR_A_POINT = 10.0  # with more, a set too thin to hold one waits longer for the other search
_RESOLUTION = 1e-13  # no search aims at a smaller share of a value


class ReducedSet:
    """Its points are the parameters, and then the values that the record's simulation starts from."""

    def __init__(self, shooting: Shooting, box: Interval, points: list[Floats]) -> None:
        """The finite `box` holds the parameters of every feasible point."""
        self.shooting, self.box, self.points = shooting, box, points
        self.empty = False
        """Whether it is proved to have no point."""

    def simulated(self) -> Simulated:
        return self.shooting.simulated(self.box)

    def has_point(self, control: Control) -> bool:
        """If local search found none, look for one in the whole box."""
        if not self.points:
            tape = self.simulated().transcription.tape()
            maxima = Maxima(tape, tape.coordinates[:1], np.ones(1), lambda inner: np.full(1, np.inf))
            maxima.run(control, _EFFORT_FOR_A_POINT, "looking for a feasible point")
            self.points, self.empty = (
                list(maxima.points[np.isfinite(maxima.inner)]),
                maxima.outer[0] == -np.inf,
            )
        return bool(self.points) or self.empty

    def start(self, maxima: Maxima, control: Control) -> None:
        """Give its first points to a search on a tape that starts as `simulated` does."""
        box = maxima.tape.box
        for point in self.points:
            maxima.offer(whole := np.append(point, box.mid[len(point) :]))
            if not np.isfinite(maxima.inner).any():
                maxima.descend(0, whole, box.rad, control)
        maxima.descend_from_known(control)

    def ranges(self, control: Control, effort: float) -> dict[str, ParameterRange]:
        """Each parameter's range, by about so much effort at most. The box becomes the outer ranges."""
        if self.empty:
            return dict.fromkeys(
                self.shooting.statement.parameters, ParameterRange((np.nan,) * 2, (np.nan,) * 2)
            )
        simulated, size = self.simulated(), len(self.box)
        tape, floor = simulated.transcription.tape(), _RESOLUTION * np.tile(self.box.mag, 2)

        def tolerances(inner: Floats) -> Floats:
            return np.maximum(_MARGIN * control.gap * np.tile(inner[:size] + inner[size:], 2), floor)

        maxima = Maxima(tape, np.tile(tape.coordinates[:size], 2), np.repeat([1.0, -1.0], size), tolerances)
        self.start(maxima, control)
        maxima.run(control, effort)
        outer, points = maxima.outer, list(maxima.points)
        self.box = self.box.intersect(Interval(-outer[size:], outer[:size]))
        self.points = list(np.unique([*self.points[:1], *points], axis=0))
        witnesses = [self._witness(point, maxima.local.at(point)[:, CENTRE], simulated) for point in points]
        return {
            name: ParameterRange(
                (float(self.box.lo[k]), float(self.box.hi[k])),
                (float(points[size + k][k]), float(points[k][k])),
                witnesses[size + k],
                witnesses[k],
            )
            for k, name in enumerate(self.shooting.statement.parameters)
        }

    def _witness(self, point: Floats, values: Floats, simulated: Simulated) -> FeasiblePoint:
        statement, schedule = self.shooting.statement, self.shooting.schedule
        signals = {
            name: np.where(each >= 0, values[each], np.nan) for name, each in simulated.outputs.items()
        }
        noise = {name: statement.record.columns[name] - signals[name] for name in self.shooting.measured}
        held = (schedule.computed[name][schedule.sources.rows >= 0] for name in schedule.recursion.targets)
        errors = tuple(np.where(each, 0.0, np.nan) for each in held)
        return FeasiblePoint(named(statement.parameters, point), (), Sequences(signals, noise, errors))


def feasible_points(search: PointSearch, starts: Iterable[Floats], control: Control) -> list[Floats]:
    """The checked points that lie near these."""
    found = (
        search.maximise(lambda _, slopes: (0.0, 0 * slopes[0]), start, search.tape.box.rad, 0.0, control)
        for start in starts
    )
    return [each[0] for each in found if each is not None]
