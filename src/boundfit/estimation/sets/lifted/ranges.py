"""The ranges of the parameters and of a function of them, on the lifted program."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EVERYTHING, ZERO, Interval
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.estimation.formulate.program.programs import Formulation, close, formulate
from boundfit.estimation.formulate.program.scope import Condition
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.results.answers import FeasiblePoint, named_direction
from boundfit.estimation.results.points import PointLayout
from boundfit.estimation.sets.covering import coarse, ranges_by_cover
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.lifted.engine import Lifted
from boundfit.estimation.sets.objectives import Expression, FiniteBox, Found, OwnRows, Parameters
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.functions import VALUE
from boundfit.expr.lifting import Auxiliary
from boundfit.program.reshape import with_box
from boundfit.search.control import Control
from boundfit.search.facets import whole_polytope
from boundfit.search.outcomes import Ranges, Status, Witness
from boundfit.search.ranges import ranges
from boundfit.search.root import Root
from boundfit.solvers.lp import LinearProgram


def parameters(engine: Lifted, _: Parameters, known: Enclosure, control: Control) -> Enclosure:
    feasible, formulation = engine.feasible, engine.formulation(control)
    found = engine.ends(control).ranges(control)
    own = _enclosure(found, range(len(feasible.names)), feasible.statement, formulation)
    own = replace(own, direction=named_direction(feasible.names, found.direction))
    return feasible.learn(own).judged(control.gap)


def by_cover(engine: Lifted, _: Parameters, known: Enclosure, control: Control) -> Enclosure | None:
    """The program only finds the points, and the simplices prove."""
    if not (feasible := engine.feasible).traits.linear_with_disturbances:
        return None
    ends, size = engine.ends(control), len(known.places)
    if not (ends.root.enclose(control) and (box := ends.root.box[:size]).finite.all()):
        return None
    layout = PointLayout.of(feasible.statement, engine.formulation(control))

    def descend(place: int, sign: float, start: Floats, _: Sequence[int]) -> Iterator[tuple[Floats, Witness]]:
        if (found := ends.descend(place, -sign, start, control)) is not None:
            yield found.point[:size], found.witness(ends.root.presolved)

    starts = [each[:size] for each in (*feasible.guesses, *feasible.points) or feasible.fit(control).minima()]
    found = ranges_by_cover(
        feasible.traits.simulation(),
        box,
        starts,
        descend,
        lambda each: FeasiblePoint.of(each, feasible.statement, layout),
        coarse(control),
    )
    return None if found is None else feasible.learn(found).judged(control.gap)


def finite_box(engine: Lifted, goal: FiniteBox, known: Found[Interval], control: Control) -> Found[Interval]:
    root = engine.ends(control).root
    if not ((goal.roughly and root.enclose(control, roughly=True) and root.bounded) or root.enclose(control)):
        return known  # the program's own search will find that the set is empty
    box = root.box[: len(engine.feasible.names)]
    return Found(Status.SOLVED, box) if box.finite.all() else known


def expression(engine: Lifted, function: Expression, known: Enclosure, control: Control) -> Enclosure:
    """On a program of its own, in which a further variable equals the function."""
    translation = Translation(statement := engine.feasible.narrowed())
    scope, model = translation.scope, translation.model()
    value = scope.fresh("function", EVERYTHING)
    name, polynomial = value.symbols[0].name, scope.lifting.polynomial(function.node, function.span)
    auxiliary = Auxiliary(name, VALUE, (polynomial,), function.span, len(scope.lifting.definitions))
    tie, index = (
        Condition(value - polynomial, ZERO, label=str(function.span), defines=auxiliary),
        len(statement.parameters),
    )
    constraints = [*translation.constraints(statement.constraints), tie]
    assembly = close(scope, [*statement.parameters, name], model, constraints, control, centred=True)
    found = ranges(assembly.program, control, [index])
    own = _enclosure(found, [index], statement, Formulation(assembly, tuple(model), scope))
    if found.status is Status.EMPTY:
        return replace(own, outer=np.full(2, -math.inf), status=Status.SOLVED)
    if found.status is Status.UNBOUNDED and found.direction is not None:
        own = replace(own, direction={function.label: float(np.sign(found.direction[index]))})
    return (known & own).judged(control.gap)


def _enclosure(
    found: Ranges, variables: Sequence[int], statement: Statement, formulation: Formulation
) -> Enclosure:
    """The ranges that were found of these variables of the program."""
    own, layout = Enclosure.proved(found.outer), PointLayout.of(statement, formulation)
    witnesses = (*found.highest, *found.lowest)
    for end, witness in enumerate(witnesses):
        if witness is not None:
            own.inner[end] = own.signs[end] * witness.point[variables[end % len(variables)]]
    points = tuple(None if each is None else FeasiblePoint.of(each, statement, layout) for each in witnesses)
    return replace(own, status=found.status, points=points, rounding=found.rounding)


def own_rows(
    engine: Lifted, goal: OwnRows, known: Found[LinearProgram], control: Control
) -> Found[LinearProgram]:
    """The set is a polytope also where noise multiplies a parameter, if that parameter keeps its sign."""
    program = with_box(formulate(engine.feasible.statement, control, centred=False).program, box := goal.box)
    presolved = PresolvedProgram(program)
    if len(presolved.locals) or program.definitions or presolved.lifting.size > len(box):
        return known
    signed = (box.lo >= 0) | (box.hi <= 0)
    if not (signed[presolved.kinks].all() and all(block.separate_noises for block in presolved.blocks)):
        return known
    return Found(Status.SOLVED, whole_polytope(Root.of(presolved)))
