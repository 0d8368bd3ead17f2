"""The ranges of the parameters, and of a function of them, by shooting."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.arith.taylor import ERROR
from boundfit.estimation.sets.covering import ranges_by_cover
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.objectives import Expression, FiniteBox, Parameters
from boundfit.estimation.sets.shooting.engine import EFFORT, Shooting
from boundfit.estimation.sets.shooting.reduced_set import witness
from boundfit.program.tape import ONCE
from boundfit.search.control import Control, briefly
from boundfit.search.local.tape_points import PointSearch, output_objective
from boundfit.search.maxima import Maxima
from boundfit.search.outcomes import Status

_EFFORT_AT_A_POLE = 3.0  # a range that is still infinite after this work most likely has a pole in the set
_NEAR = 1 - 1e-9  # how close to a corner of the box the integration is tried
_CORNERS = 24  # the points near corners at which it is tried
_NOT_INTEGRATED = (
    "The equations could not be integrated for some parameters, such as {}: the solution may blow up, "
    "leave a function's domain, or be too stiff to follow. Narrower ranges would help."
)


def parameters(engine: Shooting, _: Parameters, known: Enclosure, control: Control) -> Enclosure | None:
    if (reduced := engine.reduced(control)) is None:
        return None
    found = engine.ranges(reduced, control)
    return replace(found, notes=failure_notes(engine, control)) if found.status is Status.LIMIT else found


def by_cover(engine: Shooting, _: Parameters, known: Enclosure, control: Control) -> Enclosure | None:
    """Only the simplices prove, so the starting values need no finite box."""
    if not (feasible := engine.feasible).traits.linear_with_outliers:
        return None
    if (box := feasible.ask(FiniteBox(roughly=True), control).value) is None:
        return None
    model, size = feasible.traits.simulation(), len(box)
    simulated = model.simulated(box)
    if (tape := simulated.transcription.tape()).box.finite.all():
        return None  # the cells can help
    fit, search = feasible.fit(control), PointSearch(tape, control.should_stop)

    def descend(
        place: int, sign: float, start: Floats, outliers: Sequence[int]
    ) -> Iterator[tuple[Floats, Floats]]:
        objective, start = output_objective(tape.coordinates[place], sign), fit.started(start, outliers)
        if found := search.without(outliers).maximise(objective, start, tape.box.rad, 0.0):
            yield found[0][:size], found[0]

    starts = [each[:size] for each in (*feasible.guesses, *feasible.points) or fit.minima()]
    found = ranges_by_cover(
        model, box, starts, descend, lambda x: witness(model, x, search, simulated), control
    )
    return None if found is None else feasible.learn(found).judged(control.gap)


def expression(
    engine: Shooting, function: Expression, known: Enclosure, control: Control
) -> Enclosure | None:
    if (reduced := engine.reduced(control)) is None:
        return None
    control.check_time()
    simulated = reduced.simulated()
    tape = simulated.transcription
    tape.strict = True  # leaves out the points at which a root is not defined
    outputs = tape.output(tape.terms(reduced.model.lifting.polynomial(function.node, function.span)), ONCE)

    def search(maxima: Maxima) -> None:
        maxima.run(_EFFORT_AT_A_POLE)
        if (maxima.outer < math.inf).all():
            maxima.run(EFFORT * control.effort)

    found = reduced.enclose(simulated, outputs, control, search)[0]
    if (found.outer == -math.inf).any():
        return replace(found, outer=np.full(2, -math.inf), status=Status.SOLVED)
    return (known & found).judged(control.gap)


def failure_notes(engine: Shooting, control: Control) -> tuple[str, ...]:
    """Says so if the integration fails at the middle of the box, or near one of its corners."""
    feasible = engine.feasible
    if not feasible.traits.continuous or feasible.statement.process is not None or control.overdue:
        return ()
    search = feasible.fit(control := briefly(control)).search
    box = Interval.concatenate([feasible.box, search.tape.box[len(feasible.names) :]])
    for signs in (0.0, *np.random.default_rng(0).choice([-0.99, 0.99, -_NEAR, _NEAR], (_CORNERS, len(box)))):
        errors = search.at(point := box.mid + signs * box.rad)[:, ERROR]
        if control.expired:
            break
        if not (errors < math.inf).all():
            values = (f"{name} = {x:.3g}" for name, x in zip(feasible.names, point, strict=False))
            return (_NOT_INTEGRATED.format(", ".join(values)),)
    return ()
