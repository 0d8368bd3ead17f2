"""The state that the lifted program keeps between objectives: the program, its root box and its points."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import takewhile

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.estimation.formulate.program.programs import Formulation, formulate
from boundfit.estimation.results.engines import PAVING
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.fit import SimulationFit
from boundfit.estimation.sets.knowledge import Knowledge
from boundfit.estimation.sets.traits import Traits
from boundfit.program.program import Guesses
from boundfit.program.reshape import with_box
from boundfit.program.tape import Tape
from boundfit.search.control import Control
from boundfit.search.ranges import Ends
from boundfit.search.root import Root
from boundfit.search.support import Support

_VISITS = 2500  # the nodes that all searches of one support may visit together


def may_search(support: Support, control: Control, share: float = 1.0) -> bool:
    """Whether the support has used less than this share of its visits."""
    return not control.expired and support.visits < share * _VISITS * control.effort


@dataclass(frozen=True, eq=False)
class _FittedParameters(Guesses):
    """The parameters of least-squares simulations, as starts for the program's local search."""

    traits: Traits

    def __call__(self, should_stop: Callable[[], bool]) -> Iterator[Floats]:
        if not should_stop() and (self.traits.smooth or self.traits.output_error):
            for point in SimulationFit(self.traits.simulation(), should_stop).minima():
                yield point[: len(self.traits.statement.parameters)]


class Lifted:
    """Each method raises `OutOfTimeError` if it is too late to build what it needs."""

    def __init__(self, feasible: Knowledge) -> None:
        self.feasible = feasible
        self._formulations: dict[bool, Formulation] = {}
        self._root: Root | None = None
        self._searched: list[Ends] = []
        self._prior = feasible.box

    def accepts(self) -> bool:
        """Finitely many polynomial equations cannot state a differential equation."""
        return not self.feasible.traits.continuous

    def publish(self) -> None:
        """Share the root's box and the extreme points."""
        feasible, size = self.feasible, len(self.feasible.names)
        if self._root is not None and not feasible.empty:
            feasible.checked = [each.point[:size] for ends in self._searched for each in ends.points]
            box = feasible.box.intersect(self._root.box[:size])
            if (box.lo <= box.hi).all():
                feasible.learn(Enclosure.proved(box))

    def formulation(self, control: Control, *, scaled: bool = False) -> Formulation:
        """The program. With `scaled`, the variable after the parameters multiplies all error bounds."""
        if scaled not in self._formulations:
            control.check_time()
            found = formulate(self.feasible.statement, control, scaled=scaled)
            if not scaled:
                program = replace(found.program, guesses=_FittedParameters(self.feasible.traits))
                found = replace(found, assembly=replace(found.assembly, program=program))
            self._formulations[scaled] = found
        return self._formulations[scaled]

    def ends(self, control: Control, monomials: Ints | None = None) -> Ends:
        """The ends of the parameters, or of the variables in these monomials. Solving refines the set."""
        feasible, size = self.feasible, len(self.feasible.names)
        program, root = self.formulation(control).program, self._root
        fresh = root is None or not (monomials is None or root.presolved.lifting.has(monomials))
        if root is None or fresh:
            control.check_time()
            program = program if root is None else with_box(program, root.box)
            root, self._searched = Root.of(PresolvedProgram(program, monomials)), []
        self._root, box = root, feasible.box
        if (box.lo > self._prior.lo).any() or (box.hi < self._prior.hi).any():
            root.node.restrict(np.arange(size), box)
        known = [point for ends in self._searched for point in ends.points]
        for guess in takewhile(lambda _: not control.expired, feasible.guesses if fresh else ()):
            known += filter(None, [root.find(control, guess[:size], attempts=1)])
        chosen = np.ones(size) if monomials is None else monomials.any(axis=0)
        self._searched.append(ends := Ends(root, np.flatnonzero(chosen).tolist() or [0], known))
        if (
            ends.variables == list(range(size))
            and feasible.allows(PAVING)
            and (own := feasible.traits.residuals)
        ):

            def paved(box: Interval) -> Tape:
                feasible.used[PAVING] = None
                return own.simulated(box).transcription.tape()

            ends.tape = paved
        return ends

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

    def axes(self, chosen: list[int], control: Control) -> Support:
        """The support function in the parameters with these numbers."""
        return self.support(np.eye(self.formulation(control).program.shared, dtype=np.int64)[chosen], control)
