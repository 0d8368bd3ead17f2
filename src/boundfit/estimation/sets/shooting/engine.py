"""The state that shooting keeps between objectives: the set in reduced space, once it has a point."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.estimation.formulate.tape.model import TapeModel
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.fit import SimulationFit
from boundfit.estimation.sets.knowledge import Knowledge
from boundfit.estimation.sets.objectives import FiniteBox
from boundfit.estimation.sets.shooting.reduced_set import ReducedSet, feasible_points
from boundfit.search.control import Control

EFFORT = 60.0
"""The work that shooting may do on one objective before the next engine takes over: see `Maxima.effort`."""


class Shooting:
    def __init__(self, feasible: Knowledge) -> None:
        self.feasible = feasible
        self._reduced: ReducedSet | None = None
        self._declined = False

    @property
    def model(self) -> TapeModel | None:
        """The first form of the model whose tape has just the feasible points, if there is one."""
        traits = self.feasible.traits
        if traits.model is not None and not traits.model.inexact:
            return traits.model
        return traits.residuals if traits.residuals and not traits.residuals.inexact else None

    def accepts(self) -> bool:
        """Even a simulation whose points are not the feasible ones can give guesses."""
        return self.feasible.traits.model is not None or self.model is not None

    def publish(self) -> None:
        self.feasible.empty |= self._reduced is not None and self._reduced.empty

    def reduced(self, control: Control, minima: Sequence[Floats] = ()) -> ReducedSet | None:
        """The set in reduced space, within the box proved so far. `minima` are least-squares fits.

        None leaves the set to the lifted program: its tape is inexact, it has no finite box, or no point
        was found strictly inside it. A continuous model has no program, so it always gets one.
        """
        if self._reduced is None and not self._declined and (model := self.model) is not None:
            self._reduced = self._prepared(model, control, minima)
            self._declined = self._reduced is None and not control.expired
        if self._reduced is not None:
            self._reduced.restrict(self.feasible.box)
        return self._reduced

    def guessed(self, control: Control) -> list[Floats]:
        """Checked points of the simulation at or near the guess that the user stated."""
        feasible = self.feasible
        if self.model is not feasible.traits.model or not (guesses := feasible.statement.guessed_points()):
            return []
        return _checked(feasible.fit(control), guesses, control)

    def _prepared(self, model: TapeModel, control: Control, minima: Sequence[Floats]) -> ReducedSet | None:
        feasible = self.feasible
        fit = (
            feasible.fit(control)
            if model is feasible.traits.model
            else SimulationFit(model, control.should_stop)
        )
        points = _checked(fit, feasible.guesses, control) or _checked(fit, feasible.points, control)
        if feasible.traits.continuous and not minima:  # random starts are costly where integration fails
            points = points or feasible_points(fit.search, fit.minima(most=1))
        points = points or feasible_points(fit.search, minima or fit.minima())
        if feasible.traits.continuous:
            for name in (name for name, prior in feasible.statement.parameters.items() if not prior.finite):
                raise InputError(
                    f"a differential equation needs a finite range for each parameter, as for '{name}'"
                )
            (reduced := ReducedSet(model, feasible.box, points)).has_point(control)
            return reduced
        if control.overdue or (points and not fit.search.resolves(points[0])):
            return None
        if not (points or (model.smooth and feasible.box.finite.all())):
            return None
        if (box := feasible.ask(FiniteBox(roughly=model.linear), control).value) is None:
            return None
        reduced = ReducedSet(model, box.copy(), points)
        finite = fit.search.tape.box[len(box) :].finite.all()
        return reduced if finite and reduced.has_point(control) else None

    def ranges(self, reduced: ReducedSet, control: Control, effort: float = EFFORT) -> Enclosure:
        """The parameters' ranges. They are searched for only if those proved so far miss the gap."""
        known = self.feasible.ranges.judged(control.gap)
        if known.gap > control.gap or not reduced.points:
            known = self.feasible.learn(reduced.ranges(control, effort)).judged(control.gap)
        return known

    def narrow(self, reduced: ReducedSet, control: Control, gap: float, effort: float = EFFORT) -> None:
        """Bound the parameters coarsely, so that the next search starts from a small box."""
        self.ranges(reduced, replace(control, gap=max(control.gap, gap)), effort)


def _checked(fit: SimulationFit, guesses: Sequence[Floats], control: Control) -> list[Floats]:
    """The tape's points at these guesses, or else near them. A guess may lack the starting values."""
    search, size = fit.search, len(fit.model.statement.parameters)
    box: Interval = search.tape.box
    found = list[Floats]()
    for guess in takewhile(lambda _: not control.overdue, guesses):
        if search.check(point := np.append(guess, box.mid[len(guess) :])[: len(box)]) is not None:
            found.append(point)
        elif len(guess) == size:
            found += feasible_points(search, [fit.started(guess.clip(box.lo[:size], box.hi[:size]))])
    return found
