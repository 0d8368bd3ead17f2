"""Steps that give a box to a set that has none, by the plans of `search.far_field`."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.program.reshape import with_box
from boundfit.proof.check.exact import Rejected
from boundfit.proof.check.far_field import FarField
from boundfit.proof.check.proof import chart, conclude
from boundfit.proof.check.space import Part
from boundfit.proof.write.programs import IndexMap, TracedProgram, interval_of, program_of
from boundfit.proof.write.prover import Prover
from boundfit.search.control import Control
from boundfit.search.far_field import Plan, least_scale, plans


def far_steps(part: Part, control: Control) -> Iterator[list[Any]]:
    """Contract the part by one method after another, and yield the step of each that succeeds."""
    program, sources = program_of(part.space.system)
    for method in plans(with_box(program, interval_of(part.box[: program.shared]))):
        steps = (_prove(part, _frame(plan, sources), control) for plan in method if not control.expired)
        if (step := next(filter(None, steps), None)) is not None:
            yield step


def _frame(plan: Plan, sources: list[Ints]) -> dict[str, Any]:
    """Return the plan in the checker's format.

    The checker divides by each monomial in turn, highest first.
    """
    turn = np.argsort(-plan.monomials.sum(axis=1), kind="stable")
    rows = [numbers[chosen] for numbers, chosen in zip(sources, plan.rows, strict=True)]
    return {
        "monomials": [np.repeat(np.arange(len(powers)), powers).tolist() for powers in plan.monomials[turn]],
        "matrix": plan.frame[turn, :-1].tolist(),
        "centre": plan.frame[turn, -1].tolist(),
        "rows": np.sort(np.concatenate(rows)).tolist(),
    }


def _prove(part: Part, frame: dict[str, Any], control: Control) -> list[Any] | None:
    """Return a `far` step, or None if it cannot be proved.

    The solver bounds the scale s from below, and each chart is then refuted for s up to half of that bound.
    """
    try:
        far = FarField(part, nearness=1, **frame)
        index = IndexMap(TracedProgram(far.system))
        roots = (index.node(chart(index.space, *face), index.presolved) for face in far.faces)
        nearness = 0.5 * least_scale(index.presolved, roots, far.scale, control)
        far = FarField(part, nearness=nearness, **frame)
    except Rejected:
        return None
    index = IndexMap(TracedProgram(far.system))
    prover, charts = Prover(index, control), []
    for face in far.faces:
        charts.append(prover.refute(chart(index.space, *face), index.presolved, far.scale, 1.0))
        if charts[-1] is None:
            return None
    conclude(part, far)
    return ["far", {**frame, "nearness": nearness, **index.header, "charts": charts}]
