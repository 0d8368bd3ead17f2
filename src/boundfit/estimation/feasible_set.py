"""The feasible set, with what has been proved and found of it so far."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Literal

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.errors import InputError
from boundfit.estimation.continuous import failure_notes
from boundfit.estimation.formulate.program.programs import Formulation, formulate
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.choice import possible_shooting
from boundfit.estimation.formulate.tape.model import TapeModel
from boundfit.estimation.formulate.tape.residuals import Residuals, suits_rows
from boundfit.estimation.reduced_set import ReducedSet, feasible_points
from boundfit.estimation.results.advice import advice
from boundfit.estimation.results.answers import ParameterRange, Point, named
from boundfit.estimation.simulation_fit import FittedParameters, SimulationFit, suits_shooting
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_choice
from boundfit.expr.lifting import Lifting
from boundfit.expr.syntax import Stable
from boundfit.program.reshape import with_box
from boundfit.search.control import Control, OutOfTimeError
from boundfit.search.outcomes import Status
from boundfit.search.projection import Projection, outer_projection
from boundfit.search.ranges import Ends
from boundfit.search.root import Root
from boundfit.search.support import Support

# Ranges are sought by shooting for this effort; then the other search takes over. A linear model gets so many
# times less, unless it is stable and of this order at most.
_SHOOTING_EFFORT, _IMPATIENCE, _SHOOTING_ORDER = 60.0, 6, 2


class FeasibleSet:
    """The set D of Cerone, Lasserre, Piga and Regruto: all that agrees with the model, priors and data.

    The ranges, a centre, bands and pictures all start from its box, its cuts and its checked points, and add
    to them. Nothing is computed until it is asked for. Threads must not share one.
    """

    def __init__(self, statement: Statement, near: Sequence[Floats] = ()) -> None:
        """Its reduced form tries the points `near` before any others."""
        self.statement, self._near = statement.with_placeholder(), near
        self._formulation: Formulation | None = None
        self._root: Root | None = None
        self._searched: list[Ends] = []
        self._reduced: ReducedSet | Literal[False] | None = False  # False: not yet asked for

    def formulation(self, control: Control) -> Formulation:
        """Raises `OutOfTimeError` if it is too late to build it, as all that need the program do."""
        if self._formulation is None:
            control.check_time()
            found = formulate(self.statement, control)
            program = replace(found.program, guesses=FittedParameters(self.statement))
            self._formulation = replace(found, assembly=replace(found.assembly, program=program))
        return self._formulation

    @cached_property
    def shooting(self) -> TapeModel | None:
        return possible_shooting(self.statement)

    def reduced(
        self, control: Control, *, any_model: bool = False, minima: Sequence[Floats] = ()
    ) -> ReducedSet | None:
        """The set by simulation, if it suits that, has a finite box, and has a point strictly inside.

        With `any_model` it need not suit that, as long as the simulation is exact. `minima` are its
        least-squares fits, if the caller has them already.
        """
        shooting, size = self.shooting, len(self.statement.parameters)
        if (
            self._reduced is not False
            or shooting is None
            or not (not shooting.inexact and (any_model or suits_shooting(shooting)))
        ):
            return self._reduced or None
        if control.overdue and self.statement.time is None:
            return None
        fit, self._reduced = SimulationFit(shooting, control.should_stop), None
        box = fit.search.tape.box
        near = (np.append(each, box.mid[len(each) :])[: len(box)] for each in self._near)
        points = [each for each in near if fit.search.check(each) is not None]
        points = points or feasible_points(fit.search, minima or fit.minima())
        if self.statement.time is not None:  # there is no other search
            for name in (name for name, prior in self.statement.parameters.items() if not prior.finite):
                raise InputError(
                    f"a differential equation needs a finite range for each parameter, as for '{name}'"
                )
            self._reduced = ReducedSet(shooting, box[:size].copy(), points)
            self._reduced.has_point(control)
            return self._reduced
        if control.overdue or (points and not fit.search.resolves(points[0])):
            return None
        if not (shooting.smooth and box.finite.all()):
            try:
                root = self.ends(control).root
            except OutOfTimeError:
                return None
            rough = points and shooting.linear and root.enclose(control, roughly=True) and root.bounded
            if not (rough or (points and root.enclose(control))):
                return None
            box = Interval.concatenate([root.box[:size], box[size:]])
        if box.finite.all() and (reduced := ReducedSet(shooting, box[:size].copy(), points)).has_point(
            control
        ):
            self._reduced = reduced
        return self._reduced

    def shoots(self, control: Control) -> bool:
        """False where the program's own search does better: no simulation can follow an unstable model."""
        noisy_past = self.statement.noise.keys() & {
            s.name
            for e in self.statement.equations
            for s in self.statement.vocabulary.signals(*e.parts)
            if s.lag
        }
        suited = self._stable or self.smooth or (noisy_past and self.shooting and self.shooting.linear)
        return bool(suited) and self.reduced(control) is not None

    @property
    def _stable(self) -> bool:
        orders = [len(item.parts) - 1 for item in self.statement.constraints if isinstance(item, Stable)]
        return 0 < max(orders, default=0) <= _SHOOTING_ORDER

    def ranges_by_shooting(self, control: Control) -> dict[str, ParameterRange] | None:
        if not self.shoots(control) or not self._reduced:
            return None
        return self._reduced.ranges(
            control, self.effort(control) / (1 if self._stable or self.smooth else _IMPATIENCE)
        )

    def causes(self, status: Status, control: Control) -> list[str]:
        """Notes on why a search by shooting ended as it did."""
        failed = status is Status.LIMIT and self.statement.time is not None and self._reduced
        return [*(failure_notes(failed, control) if failed else ()), *advice(status, control)]

    def effort(self, control: Control) -> float:
        """That a search by shooting may take. Where there is no other search, a time limit replaces it."""
        return (
            math.inf if self.statement.time is not None and control.deadline < math.inf else _SHOOTING_EFFORT
        )

    @property
    def smooth(self) -> bool:
        """See `Shooting.smooth`. For a polynomial model, nothing the size of the record is built."""
        lifting, items = Lifting(), (*self.statement.equations, *self.statement.constraints)
        for item in items:
            for part in item.parts:
                lifting.polynomial(part, item.span)
        return bool((lifting.definitions or self.statement.time) and self.shooting and self.shooting.smooth)

    def ends(self, control: Control, monomials: Ints | None = None) -> Ends:
        """The ends of the parameters, or of the variables in these monomials. Solving refines the set."""
        program, root = self.formulation(control).program, self._root
        if root is None or not (monomials is None or root.presolved.lifting.has(monomials)):
            control.check_time()
            program = program if root is None else with_box(program, root.box)
            root, self._searched = Root.of(PresolvedProgram(program, monomials)), []
        chosen = np.ones(len(self.statement.parameters)) if monomials is None else monomials.any(axis=0)
        known = [point for ends in self._searched for point in ends.points]
        self._root = root
        if self._reduced:
            root.node.restrict(np.arange(len(self._reduced.box)), self._reduced.box)
        self._searched.append(ends := Ends(root, np.flatnonzero(chosen).tolist() or [0], known))
        if ends.variables == list(range(len(self.statement.parameters))) and self._rowwise is not None:
            ends.tape = lambda box, own=self._rowwise: own.simulated(box).transcription.tape()
        return ends

    @cached_property
    def _rowwise(self) -> Residuals | None:
        return (
            own
            if suits_rows(self.statement) and (own := Residuals(Translation(self.statement))).useful
            else None
        )

    @property
    def box(self) -> Interval:
        """What has been proved of the parameters so far."""
        box = Interval.concatenate(list(self.statement.within_stable_box().parameters.values()))
        box = box.intersect(self._reduced.box) if self._reduced else box
        return box if self._root is None else box.intersect(self._root.box[: len(box)])

    def known(self) -> list[Point]:
        """The parameters of the extreme points found so far."""
        return [
            named(self.statement.parameters, each.point) for ends in self._searched for each in ends.points
        ]

    def witnesses(self, control: Control) -> list[Floats]:
        """All variables of the program at the extreme points found so far, or else at new ones."""
        if not (any(ends.points for ends in self._searched) or control.overdue):
            self.ends(control).solve(control)
        return [
            each.witness(ends.root.presolved).point for ends in self._searched[-1:] for each in ends.points
        ]

    def support(self, monomials: Ints, control: Control) -> Support:
        """The support function in these monomials of the shared variables."""
        return Support(self.ends(control, monomials), monomials)

    def projection(self, x: str, y: str, control: Control) -> Projection:
        """An outer cover of the set in two parameters."""
        names = list(self.statement.parameters)
        pair = [names.index(read_choice(name, names, Place("parameter"))) for name in (x, y)]
        if x == y:
            raise InputError("name two different parameters")
        if (
            self.statement.time is not None
            and (reduced := self.reduced(control)) is not None
            and reduced.points
        ):
            return reduced.projection(pair, control)
        try:
            monomials = np.eye(self.formulation(control).program.shared, dtype=np.int64)[pair]
            found = outer_projection(self.support(monomials, control), control)
        except OutOfTimeError:
            raise InputError("the time was up before the feasible set could be drawn") from None
        if found.status is not Status.SOLVED:
            reason = (
                "has no proved finite box" if found.status is Status.LIMIT else f"is {found.status.value}"
            )
            raise InputError(f"the feasible set {reason}, so it cannot be drawn")
        return found
