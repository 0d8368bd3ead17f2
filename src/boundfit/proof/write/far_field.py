"""Steps that give a box to a set that has none."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.contractors.active import ActiveSet
from boundfit.contractors.objective import Minorants
from boundfit.program.program import Program
from boundfit.proof.check.exact import Rejected
from boundfit.proof.check.far_field import FarField
from boundfit.proof.check.proof import chart, conclude
from boundfit.proof.check.space import Part
from boundfit.proof.write.index_map import IndexMap, TracedModel
from boundfit.proof.write.programs import interval_of, program_of
from boundfit.proof.write.prover import Prover
from boundfit.search import far_field
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control

_ROWS = (300, 20_000)  # rows of each batch that are used: first few, then many
_VISITS = 400  # for each chart, and for each outlier
_AT_INFINITY, _FAR_ENOUGH = 1e-13, 1e-3

Frame = dict[str, Any]


def far_steps(part: Part, control: Control) -> Iterator[list[Any]]:
    """Narrow the part by one method after another, and give the step of each that succeeds."""
    program, sources = program_of(part.space.system)
    box = program.box.copy()
    shared = interval_of(part.box[: program.shared])
    box.lo[: program.shared], box.hi[: program.shared] = shared.lo, shared.hi
    for attempts in _methods(replace(program, box=box), sources):
        steps = (_prove(part, frame, control) for frame in attempts if not control.expired)
        if (step := next(filter(None, steps), None)) is not None:
            yield step


def _methods(program: Program, sources: list[Ints]) -> Iterator[Iterator[Frame]]:
    """As `search.far_field`: fitted coordinates for two sets of monomials, then the plain variables."""
    unbounded, tried = ~program.box.finite[: program.shared], set()
    for lifted in (unbounded, np.ones_like(unbounded)):
        monomials = far_field.far_monomials(program, unbounded, lifted)
        if len(monomials) and monomials.tobytes() not in tried:
            tried.add(monomials.tobytes())
            monomials = monomials[np.argsort(-monomials.sum(axis=1), kind="stable")]
            yield _fitted(program, sources, monomials, unbounded, lifted)
    used = far_field.far_monomials(program, unbounded, unbounded)
    if used.sum(axis=1).max(initial=0) > 1:
        variables = np.eye(program.shared, dtype=np.int64)[used.any(axis=0)]
        rows = [numbers[far_field.spaced_rows(len(numbers), _ROWS[0])] for numbers in sources]
        yield iter([fitted_frame(variables, np.eye(len(variables), len(variables) + 1), rows)])


def _fitted(
    program: Program, sources: list[Ints], monomials: Ints, unbounded: Bools, lifted: Bools
) -> Iterator[Frame]:
    designs = [
        far_field.design_rows(
            c, *far_field.split_terms(c.batch, monomials, unbounded, lifted), len(monomials), program.box
        )
        for c in program.constraints
    ]
    axes = far_field.fitted_frame(np.concatenate(designs))
    if axes is None:
        return
    leverages = [((design[:, :-2] @ axes[:, :-1]) ** 2).sum(axis=1) for design in designs]
    for most in _ROWS:
        rows = [
            numbers[np.union1d(far_field.spaced_rows(len(each), most), np.argsort(-each)[: most // 3])]
            for numbers, each in zip(sources, leverages, strict=True)
        ]
        yield fitted_frame(monomials, axes, rows)
        if max(map(len, sources)) <= most:
            break


def fitted_frame(monomials: Ints, axes: Floats, rows: list[Ints]) -> Frame:
    return {
        "monomials": [np.repeat(np.arange(len(powers)), powers).tolist() for powers in monomials],
        "matrix": axes[:, :-1].tolist(),
        "centre": axes[:, -1].tolist(),
        "rows": np.sort(np.concatenate(rows)).tolist(),
    }


def _prove(part: Part, frame: Frame, control: Control) -> list[Any] | None:
    try:
        nearness = 0.5 * _least_scale(FarField(part, nearness=1, **frame), control)
        far = FarField(part, nearness=nearness, **frame)
    except Rejected:
        return None
    prover, charts = Prover(IndexMap(TracedModel(far.system)), control), []
    space, presolved = prover.mirror.space, prover.mirror.presolved
    for variable, side in far.faces:
        start = chart(space, variable, side)
        charts.append(prover.refute(start, presolved, far.scale, 1.0, prover.scale(start, presolved)))
        if charts[-1] is None:
            return None
    conclude(part, far)
    return ["far", {**frame, "nearness": nearness, **prover.mirror.header, "charts": charts}]


def _least_scale(far: FarField, control: Control) -> float:
    """A floating-point bound on s over all charts, or 0."""
    prover = Prover(IndexMap(TracedModel(far.system)), control)
    space, presolved = prover.mirror.space, prover.mirror.presolved
    active, least = ActiveSet.first(presolved.blocks, presolved.width), 1.0
    for variable, side in far.faces:
        root = prover.node(chart(space, variable, side), presolved)
        search = Search(
            presolved, root, Minorants.of_column(presolved.width, far.scale, 1.0), active, relative=0.9
        )
        while not (
            search.finished or control.expired or search.visits > _VISITS * (1 + far.system.outliers**2)
        ):
            search.advance(1, control)
            if search.upper < _AT_INFINITY or search.lower > _FAR_ENOUGH:
                break
        least, active = min(least, search.lower), search.linear.active
        if not least > 0:
            return 0.0
    return float(least)
