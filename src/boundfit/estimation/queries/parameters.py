"""Bounds on functions of the parameters: on the set's tape if it has a reduced form, else on its support."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.estimation.feasible_set import FeasibleSet
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.transcription import Transcription, parameter_monomials
from boundfit.estimation.predict.band import Band, may_search
from boundfit.estimation.predict.simulation import polytope_band, tape_band
from boundfit.estimation.results.advice import advice
from boundfit.estimation.results.answers import Point, named_direction
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Monomial
from boundfit.search.control import Control, OutOfTimeError
from boundfit.search.outcomes import Status

Writer = Callable[[Transcription], Ints]
"""Writes functions of the parameters on a tape, and returns an output for each end of their band."""
_BOX_GAP = 0.1  # the box only has to be tight enough for the searches that start from it
_SEARCHES = 8  # between two updates of the support's polytope


@dataclass(frozen=True, eq=False)
class _Written:
    times: Ints
    lifting: Lifting
    monomials: Sequence[Monomial]
    writer: Writer

    def write(self, tape: Transcription, *, starts: bool) -> Ints:
        return self.writer(tape)


class ParameterSet:
    """A feasible set, seen in some of its parameters. Unless `status` is `solved`, it has no finite box."""

    def __init__(self, feasible: FeasibleSet, names: Sequence[str], control: Control) -> None:
        self.feasible, self.names, self.status = feasible, names, Status.SOLVED
        self.direction: Point | None = None
        every = list(feasible.statement.parameters)
        self._chosen, self._reduced = [every.index(name) for name in names], feasible.reduced(control)
        if self._reduced is not None:
            self._reduced.ranges(replace(control, gap=max(control.gap, _BOX_GAP)), feasible.effort(control))
            self.status = Status.EMPTY if self._reduced.empty else Status.SOLVED
            self.lifting = self._reduced.shooting.lifting
        else:
            self.status, self.lifting = Status.LIMIT, Translation(feasible.statement).scope.lifting
            with np.errstate(all="ignore"), suppress(OutOfTimeError):
                shared = feasible.formulation(control).program.shared
                self._support = feasible.support(np.eye(shared, dtype=np.int64)[self._chosen], control)
                self.status = self._support.prepare(control)
                self.direction = named_direction(every, self._support.ends.direction)
        self.notes = advice(self.status, control, infinite=["the parameters"] * (self.status is Status.LIMIT))

    @property
    def shoots(self) -> bool:
        return self._reduced is not None

    @property
    def box(self) -> Interval:
        return self._support.box if self._reduced is None else self._reduced.box[self._chosen]

    @property
    def points(self) -> Floats:
        """The parameters of each checked point."""
        if self._reduced is None:
            return self._support.cloud
        return np.reshape([point[self._chosen] for point in self._reduced.points], (-1, len(self.names)))

    def band(self, write: Writer, count: int, control: Control, effort: float) -> Band:
        """Of so many functions. Without a time limit, a wide gap gets about so much effort."""
        times, reduced = np.arange(count), self._reduced
        if control.overdue:
            return Band.unknown(times)
        with np.errstate(all="ignore"):
            if reduced is None:
                written = _Written(times, self.lifting, parameter_monomials(self.names), write)
                return polytope_band(written, self._support, control)
            outputs = write(tape := reduced.simulated().transcription)
            found = tape_band(tape.tape(), outputs, times, reduced, control, most=effort)
        return Band.unknown(times) if found is None else found

    def support(self, directions: Floats, tolerances: Floats, control: Control) -> Floats:
        """Proved maxima of linear functions. Each search aims at its tolerance, and adds to the points."""
        bounds = (self.box * directions).sum(axis=1).hi
        with np.errstate(all="ignore"):
            if self._reduced is not None:
                whole = np.zeros((len(directions), len(self._reduced.box)))
                whole[:, self._chosen] = directions
                return np.minimum(bounds, self._reduced.support(whole, tolerances, control))
            support, waiting = self._support, np.ones(len(directions), dtype=np.bool_)
            while True:
                bounds = np.minimum(bounds, support.bound(directions, control))
                loose = np.flatnonzero(waiting & (bounds - support.attained(directions) > tolerances))
                if not (len(loose := loose[:_SEARCHES]) and may_search(support, control)):
                    return bounds
                found = support.tighten(directions[loose], tolerances[loose], control)
                bounds[loose], waiting[loose] = np.minimum(bounds[loose], found), False
