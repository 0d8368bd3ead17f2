"""The feasible set, with what has been proved and found of it so far."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.errors import InputError
from boundfit.estimation.formulate.programs import Formulation, formulate
from boundfit.estimation.formulate.shooting import Shooting
from boundfit.estimation.reduced_set import ReducedSet, feasible_points
from boundfit.estimation.results import ParameterRange, Point, named
from boundfit.estimation.simulation_fit import FittedParameters, SimulationFit, is_output_error
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_choice
from boundfit.expr.syntax import Stable
from boundfit.program.reshape import with_box
from boundfit.search.control import Control
from boundfit.search.outcomes import Status
from boundfit.search.projection import Projection, outer_projection
from boundfit.search.ranges import Ends
from boundfit.search.root import Root
from boundfit.search.support import Support

# Ranges are sought by shooting up to this order, and for this effort; then the other search takes over.
_SHOOTING_ORDER, _SHOOTING_EFFORT = 2, 60.0


class FeasibleSet:
    """The set D of Cerone, Lasserre, Piga and Regruto: all that agrees with the model, priors and data.

    The ranges, a centre, bands and pictures all start from its box, its cuts and its checked points, and add
    to them. Nothing is computed until it is asked for. Threads must not share one.
    """

    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self._formulation: Formulation | None = None
        self._root: Root | None = None
        self._searched: list[Ends] = []
        self._reduced: ReducedSet | None = None

    def formulation(self, control: Control) -> Formulation:
        if self._formulation is None:
            found = formulate(self.statement, control)
            program = replace(found.program, guesses=FittedParameters(self.statement))
            self._formulation = replace(found, assembly=replace(found.assembly, program=program))
        return self._formulation

    def reduced(self, control: Control) -> ReducedSet | None:
        """The set by simulation, if it is an output-error model's, with a finite box and a point inside."""
        if self._reduced is None and (shooting := Shooting.of(self.statement)):
            if not (shooting.exact and is_output_error(shooting)):
                return None
            fit, root = SimulationFit(shooting), self.ends(control).root
            points = feasible_points(fit.search, fit.minima(lambda: control.expired), control)
            box = root.box[: len(self.statement.parameters)] if points and root.enclose(control) else None
            if box is not None and box.finite.all() and fit.search.tape.box[len(box) :].finite.all():
                self._reduced = ReducedSet(shooting, box.copy(), points)
        return self._reduced

    def ranges_by_shooting(self, control: Control) -> dict[str, ParameterRange] | None:
        """None where the program's own search does better: no simulation can follow an unstable model."""
        orders = [len(item.parts) - 1 for item in self.statement.constraints if isinstance(item, Stable)]
        if not 0 < max(orders, default=0) <= _SHOOTING_ORDER or (reduced := self.reduced(control)) is None:
            return None
        found = reduced.ranges(control, _SHOOTING_EFFORT)
        assert self._root is not None
        self._root.node.restrict(np.arange(len(reduced.box)), reduced.box)
        return found

    def ends(self, control: Control, monomials: Ints | None = None) -> Ends:
        """The ends of the parameters, or of the variables in these monomials. Solving refines the set."""
        program, root = self.formulation(control).program, self._root
        if root is None or not (monomials is None or root.presolved.lifting.has(monomials)):
            program = program if root is None else with_box(program, root.box)
            root, self._searched = Root.of(PresolvedProgram(program, monomials)), []
        chosen = np.ones(len(self.statement.parameters)) if monomials is None else monomials.any(axis=0)
        known = [point for ends in self._searched for point in ends.points]
        self._root = root
        self._searched.append(Ends(root, np.flatnonzero(chosen).tolist() or [0], known))
        return self._searched[-1]

    def known(self) -> list[Point]:
        """The parameters of the extreme points found so far."""
        return [
            named(self.statement.parameters, each.point) for ends in self._searched for each in ends.points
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
        monomials = np.eye(self.formulation(control).program.shared, dtype=np.int64)[pair]
        found = outer_projection(self.support(monomials, control), control)
        if found.status is not Status.SOLVED:
            reason = (
                "has no proved finite box" if found.status is Status.LIMIT else f"is {found.status.value}"
            )
            raise InputError(f"the feasible set {reason}, so it cannot be drawn")
        return found
