"""Replays the steps of a proof. At every moment each feasible point lies in one of the open parts."""

from __future__ import annotations

from typing import Any

from boundfit.proof.check import fields
from boundfit.proof.check.cuts import ExactFrame
from boundfit.proof.check.exact import INF, Range, Rejected
from boundfit.proof.check.far_field import FarField
from boundfit.proof.check.simplices import cover
from boundfit.proof.check.space import Part, Space
from boundfit.proof.check.system import System

MOST_OPEN = 5 * 10**7
"""The most ranges in all open parts together."""


def open_parts(system: System, proof: Any) -> list[Part]:
    """Parts that cover the system's points. There are none if it has no points."""
    products, forms, steps = fields.table(proof, products=[], forms=None, steps=[])
    return replay(Part.whole(Space(system, fields.items(products), forms)), steps, far=True)


def hull(parts: list[Part], variable: int) -> Range:
    return min(part.box[variable][0] for part in parts), max(part.box[variable][1] for part in parts)


def replay(start: Part, steps: Any, *, far: bool = False) -> list[Part]:
    """Apply the steps from `start`, each to the last open part, and return the parts that remain open."""
    parts = [start]
    for position, step in enumerate(fields.items(steps), start=1):
        try:
            if not parts:
                raise Rejected("no part is left to work on")
            parts += apply(parts.pop(), step, far=far)
            if len(parts) * start.space.size > MOST_OPEN:
                raise fields.Malformed("too many parts are open at once")
        except (Rejected, fields.Malformed) as error:
            raise type(error)(f"step {position}: {error}") from None
    return parts


def apply(part: Part, step: Any, *, far: bool = False) -> list[Part]:
    """Apply one step, and return the parts that replace this one. The given part may be modified."""
    kind, *arguments = fields.items(step) or [None]
    if kind == "empty":
        fields.items(arguments, 0)
        if not part.empty:
            raise Rejected("a part is not shown to be empty")
        return []
    if kind == "split":
        return _split(part, *fields.items(arguments, 3))
    if kind == "outlier":
        sample, inlier = fields.index(fields.items(arguments, 1)[0], 2**53), part.copy()
        part.decide(sample, outlier=True)
        inlier.decide(sample, outlier=False)
        return [part, inlier]
    if kind == "shave":
        for each in arguments:
            shave(part, *fields.items(each, 4))
    elif kind == "cuts":
        frame, (cuts, bounds) = ExactFrame(part), fields.items(arguments, 2)
        derived = [frame.cut(each) for each in fields.items(cuts)]
        for each in fields.items(bounds):
            frame.bound(derived, each)
    elif kind == "simplices":
        cover(part, *fields.items(arguments, 1))
    elif kind == "far" and far:
        _far(part, *fields.items(arguments, 1))
    else:
        raise fields.Malformed("this is no kind of step that is allowed here")
    return [part]


def _split(part: Part, variable: Any, side: Any, value: Any) -> list[Part]:
    """Split the part at the value. The half on the given side comes last, so the next step works on it."""
    variable, side, at = fields.index(variable, part.space.size), fields.sign(side), fields.number(value)
    left, right = part, part.copy()
    left.restrict(variable, -INF, at)
    right.restrict(variable, at, INF)
    return [left, right] if side > 0 else [right, left]


def shave(part: Part, number: Any, variable: Any, side: Any, value: Any) -> None:
    """Drop the points on this side of the value, where the row cannot hold. With no value, drop all."""
    row, variable, side = part.row(number), fields.index(variable, part.space.size), fields.sign(side)
    at, (low, high) = -side * INF if value is None else fields.number(value), part.box[variable]
    dropped = (max(low, at), high) if side > 0 else (low, min(high, at))
    if dropped[0] > dropped[1]:
        return
    if not row.fails(lambda j: dropped if j == variable else part.box[j]):
        raise Rejected(f"row {number} may hold on the slice that is dropped")
    if dropped == (low, high):
        part.empty = True
    else:
        part.restrict(variable, *((low, at) if side > 0 else (at, high)))


def _far(part: Part, value: Any) -> None:
    *frame, products, charts = fields.table(
        value, "monomials", "matrix", "centre", "nearness", "rows", "products", "charts"
    )
    far = FarField(part, *frame)
    space = Space(far.system, fields.items(products))
    for number, steps in enumerate(fields.items(charts, len(far.faces))):
        if replay(chart(space, *far.faces[number]), steps):
            raise Rejected(f"chart {number + 1} of the far field is not shown to be empty")
    conclude(part, far)


def chart(space: Space, variable: int, side: int) -> Part:
    part = Part.whole(space)
    part.restrict(variable, fields.number(side), fields.number(side))
    return part


def conclude(part: Part, far: FarField) -> None:
    """Contract the part, given that all charts are empty."""
    for monomial, ends in far.ranges():
        if monomial in part.space.variable_of:
            part.restrict(part.space.variable_of[monomial], *ends)
