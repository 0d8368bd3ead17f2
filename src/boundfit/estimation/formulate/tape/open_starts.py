"""Bounds the initial states of a differential equation that nothing but its later readings bounds.

Suppose that, with all else held, each output is affine in those states x: y = c + S x. Both c and S depend on
the parameters and on the other initial values. One integration over the box of those, with x = 0, encloses c.
One more for each state, with that state at a huge value L, encloses a column of S as (y - c) / L. The
readings then give an overdetermined interval system for x. All rounding is outward.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.arith.taylor import HIGH, LOW, Shape
from boundfit.contractors.simulator import Simulator, box_cell
from boundfit.estimation.formulate.tape.transcription import Transcription
from boundfit.estimation.spec.record import Record
from boundfit.solvers.overdetermined import enclose_solutions

if TYPE_CHECKING:
    from boundfit.estimation.formulate.tape.flow import Flow, Start

_HUGE = 2.0**100  # L: beside L S, the width of c is lost in the rounding


def bound_open_starts(
    flow: Flow,
    box: Interval,
    record: Record,
    starts: Mapping[str, Start],
    names: list[str],
    readings: Mapping[str, Interval],
) -> Interval | None:
    """The initial values of the states `names` in one experiment, for all parameters in the box.

    `starts` has the other states. None if the outputs are not affine in these, or do not determine them.
    """
    free = dict.fromkeys(readings, EVERYTHING.broadcast((len(record),)))
    sides = Interval.concatenate(list(readings.values()))

    def written(values: Interval) -> tuple[Transcription, Ints]:
        tape, own = flow.tape(box), {name: values[k] for k, name in enumerate(names)}
        outputs = flow.write(tape, record, {**starts, **own}, free)
        return tape, np.concatenate([outputs[name] for name in readings])[sides.finite]

    def enclose(point: Floats) -> Interval:
        transcription, outputs = written(Interval.of(point))
        tape = transcription.tape()
        symbols = np.arange(len(tape.box))
        forms, kept = Simulator(tape, Shape.of(len(symbols))).on_cells(box_cell(tape.box, symbols))
        return Interval(forms[0, outputs, LOW], forms[0, outputs, HIGH]).where(kept[0], EVERYTHING)

    marked = written(Interval.between(-_HUGE, _HUGE).broadcast((len(names),)))[0]  # they are coordinates here
    if any(marked.boxes[k].mag == _HUGE for k in marked.nonlinear(with_tests=False)):
        return None
    offsets = enclose(np.zeros(len(names)))
    slopes = [(enclose(point) - offsets) / _HUGE for point in _HUGE * np.eye(len(names))]
    matrix = Interval(np.column_stack([s.lo for s in slopes]), np.column_stack([s.hi for s in slopes]))
    targets = sides[sides.finite] - offsets
    with np.errstate(all="ignore"):
        return enclose_solutions(matrix, targets) if matrix.finite.all() and targets.finite.all() else None
