"""Bands, planes and pictures from the lifted program's support function."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.plan import PredictionPart
from boundfit.estimation.formulate.tape.transcription import Transcription, parameter_monomials
from boundfit.estimation.results.advice import advice
from boundfit.estimation.results.answers import named_direction
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.lifted.engine import Lifted, may_search
from boundfit.estimation.sets.lifted.one_step import one_step_band
from boundfit.estimation.sets.lifted.quotient import cleared, quotient_band
from boundfit.estimation.sets.lifted.relaxed import polytope_band
from boundfit.estimation.sets.objectives import Outputs, Picture, Subspace, Viewed, Writer
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Monomial
from boundfit.program.program import Program
from boundfit.search.control import Control, share
from boundfit.search.outcomes import Status
from boundfit.search.projection import Projection, outer_projection
from boundfit.search.support import Support

_SEARCHES = 8  # between two updates of the support's polytope


def outputs(engine: Lifted, goal: Outputs, known: Enclosure, control: Control) -> Enclosure:
    """The parts share one support, and the time. A simulation comes first, as it needs fewer searches."""
    feasible, formulation = engine.feasible, engine.formulation(control)
    parts = cast(
        list[PredictionPart], feasible.traits.plan(goal.tables, goal.request, formulation.lifting).parts
    )
    quotients = [cleared(part.recursion) if part.stepwise else None for part in parts]
    recursions = [quotient or part.recursion for part, quotient in zip(parts, quotients, strict=True)]
    basis = tuple(dict.fromkeys(each for recursion in recursions[::-1] for each in recursion.monomials))
    support = engine.support(_powers(basis, formulation.program), control)
    status, begun = support.prepare(control), bool((known.outer < np.inf).any())
    if status is not Status.SOLVED:
        notes = (
            *known.notes,
            *advice(status, control, infinite=["the parameters"] * (status is Status.LIMIT)),
        )
        direction = named_direction(feasible.names, support.ends.direction)
        return known if begun else replace(known, status=status, direction=direction, notes=notes)
    control.check_time()
    band = Enclosure.unknown(parts[0].times[:0])
    for index in reversed(range(len(parts))):
        part = replace(parts[index], recursion=replace(recursions[index], basis=basis))
        own = share(control, 1 / (index + 1))
        if quotients[index] is not None:
            band += quotient_band(part.recursion, part.sources, support, own)
        elif part.stepwise and len(part.recursion.steps) == 1:
            band += one_step_band(part.recursion, part.sources, support, own)
        else:
            band += polytope_band(part, support, own)
    same_rows = np.array_equal(band.places, known.places)
    return replace(known & band if same_rows else band, notes=known.notes).judged(control.gap)


def _powers(monomials: Sequence[Monomial], program: Program) -> Ints:
    powers = np.zeros((len(monomials), program.shared), dtype=np.int64)
    for row, monomial in zip(powers, monomials, strict=True):
        for symbol, power in monomial:
            row[program.names.index(symbol.name)] = power
    return powers


@dataclass(frozen=True, eq=False)
class _Written:
    """Functions of the parameters, as a `relaxed.Simulation`."""

    times: Ints
    lifting: Lifting
    monomials: Sequence[Monomial]
    writer: Writer

    def write(self, tape: Transcription, *, starts: bool) -> Ints:
        return self.writer(tape)


@dataclass(eq=False)
class _SupportView:
    """See `objectives.View`."""

    names: Sequence[str]
    lifting: Lifting
    _support: Support
    has_planes: ClassVar[bool] = True

    @property
    def box(self) -> Interval:
        return self._support.box

    @property
    def points(self) -> Floats:
        return self._support.cloud

    def enclose(self, write: Writer, count: int, control: Control, effort: float) -> Enclosure:
        if control.overdue:
            return Enclosure.unknown(np.arange(count))
        written = _Written(np.arange(count), self.lifting, parameter_monomials(self.names), write)
        return polytope_band(written, self._support, control)

    def support(self, directions: Floats, tolerances: Floats, control: Control) -> Floats:
        support, waiting = self._support, np.ones(len(directions), dtype=np.bool_)
        bounds = (self.box * directions).sum(axis=1).hi
        while True:
            bounds = np.minimum(bounds, support.bound(directions, control))
            loose = np.flatnonzero(waiting & (bounds - support.attained(directions) > tolerances))
            if not (len(loose := loose[:_SEARCHES]) and may_search(support, control)):
                return bounds
            found = support.tighten(directions[loose], tolerances[loose], control)
            bounds[loose], waiting[loose] = np.minimum(bounds[loose], found), False


def subspace(engine: Lifted, goal: Subspace, known: Viewed, control: Control) -> Viewed:
    feasible = engine.feasible
    support = engine.axes([feasible.names.index(name) for name in goal.names], control)
    if (status := support.prepare(control)) is not Status.SOLVED:
        return Viewed(status, direction=named_direction(feasible.names, support.ends.direction))
    return Viewed(status, _SupportView(goal.names, Translation(feasible.statement).scope.lifting, support))


def picture(engine: Lifted, goal: Picture, known: Projection, control: Control) -> Projection:
    return outer_projection(engine.axes(list(goal.pair), control), control)
