"""One point of a local search: how it stands with the rows, and where their linearisation leads from it."""

from __future__ import annotations

import sys
from dataclasses import replace
from functools import cached_property

import numpy as np

from boundfit.algebra.arrays import Bools, Floats
from boundfit.algebra.interval import Interval
from boundfit.relax.active import ActiveSet
from boundfit.relax.linearised import Jacobian, Linearised, Step
from boundfit.relax.model import Model
from boundfit.relax.objective import Minorants
from boundfit.relax.tolerance import NOISE_SHARE
from boundfit.relax.waivers import KEPT, Verdicts

_ACCURACY = 1e-9
_VAGUE = 1e4  # natural lengths
_SNAP = 1e-7  # a shared variable this close to an end of its range, as a share of the step, is put on it


def complete(model: Model, point: Floats, box: Interval) -> Floats:
    """The point in the box, with linked parameters, function values and columns worked out from the rest."""
    point, linked = point.clip(box.lo, box.hi), model.links.parameters
    if len(linked):
        point[linked] = model.links.values(point).clip(box.lo[linked], box.hi[linked])
    return with_functions(model, point)


def with_functions(model: Model, point: Floats) -> Floats:
    """The point with its function values, where they are defined, and its columns."""
    point = point.copy()
    if model.defined.any():
        values, declared = model.enclose(point), model.declared
        point = np.where(model.defined & values.finite, values.mid.clip(declared.lo, declared.hi), point)
    point[: model.width] = model.columns(point)[:-1]
    return point


def meets_chain(jacobian: Jacobian, box: Interval) -> bool:
    """Whether the point is in the box, and meets the balls and the chain's rows as far as rounding shows."""
    return bool(
        (np.abs(jacobian.excess()) <= jacobian.stopping_tolerance()).all()
        and (jacobian.ball_excess() <= NOISE_SHARE).all()
        and box.contains(jacobian.point)[jacobian.model.free].all()
        and np.isfinite(jacobian.point).all()
    )


class Iterate:
    """A completed point, with the chain, active rows and minorants linearised in the free variables."""

    def __init__(
        self, model: Model, point: Floats, verdicts: Verdicts, objective: Minorants, active: ActiveSet
    ) -> None:
        self.model, self.point, self.columns = model, point, np.append(point[: model.width], 1.0)
        self.value, self._aims = objective.value(self.columns), len(objective)
        self.jacobian = Jacobian(model, model.limits(verdicts), point)
        matrix, sides = objective.rows[:, :-1].copy(), -objective.rows[:, -1]
        matrix[:, model.level] = -1.0
        if active.rows is not None:
            more = active.rows.tangent(self.columns, verdicts[active.rows.groups] == KEPT)
            matrix, sides = np.concatenate([more[0], matrix]), np.concatenate([more[1], sides])
        if model.lifting.size > model.shared:
            products, dense = slice(model.shared, model.lifting.size), self.jacobian.dense
            chain_rule = model.lifting.jacobian(point)[model.shared :]
            sides = sides - matrix[:, products] @ (point[products] - chain_rule @ point[: model.shared])
            matrix[:, : model.shared] += matrix[:, products] @ chain_rule
            dense[: model.shared] += chain_rule.T @ dense[products]
            dense[products] = matrix[:, products] = 0.0
        self._matrix, self._sides, self._rows = matrix, sides, len(sides) - self._aims

    @cached_property
    def natural_lengths(self) -> Floats:
        """For each variable, its size or, if more, the move that would change the rows by their own size.

        It is 0 for a variable that changes no row here.
        """
        model, jacobian, finite = self.model, self.jacobian, np.isfinite(self._sides)
        sides = np.minimum(np.abs(model.sides.lo), np.abs(model.sides.hi))[: model.count]
        chain = np.append(
            np.maximum(jacobian.sizes + np.where(np.isfinite(sides), sides, 0.0), jacobian.play()),
            np.zeros(len(model.program.balls)),
        )
        further = np.abs(self._matrix[finite]) @ np.abs(self.columns[:-1]) + np.abs(self._sides[finite])
        slopes, local = np.abs(np.hstack([jacobian.dense, self._matrix[finite].T])), np.abs(jacobian.sparse)
        for column, bends in zip(model.axes.columns, jacobian.bends, strict=True):  # noise may be 0 just here
            reach = jacobian.by_row(np.abs(bends) * model.play[model.entry_variables])[: model.count]
            slopes[column, : model.count] = np.maximum(slopes[column, : model.count], reach)
        links = np.flatnonzero(model.linking)  # they count only for a variable that is in no other row
        slopes[np.ix_(np.delete(slopes, links, axis=1).any(axis=1), links)] = 0.0
        weighted, squares = np.zeros(model.size), np.zeros(model.size)
        weighted[: model.width] = slopes @ np.append(chain[: model.count], further)
        squares[: model.width] = (slopes**2).sum(axis=1)
        weighted += np.bincount(model.entry_variables, local * chain[model.entry_rows], model.size)
        squares += np.bincount(model.entry_variables, local**2, model.size)
        lengths = np.maximum(weighted / np.maximum(squares, 1e-300), np.abs(self.point) * (squares > 0))
        if len(model.links):
            lengths[model.links.parameters] = model.links.lengths(self.point, lengths)
        return np.asarray(lengths)

    def vague(self, box: Interval) -> Bools:
        """The free variables whose ranges are infinite, or so wide that they say nothing of their scale."""
        widths, lengths = box.hi - box.lo, self.natural_lengths
        return self.model.free & ~(widths <= np.where(lengths > 0, _VAGUE * lengths, sys.float_info.max))

    def scales(self, box: Interval) -> Floats:
        """A length for each free variable: its range or, if that is vague, its natural length."""
        vague, links = self.vague(box), self.model.links
        scale = np.where(self.model.free, box.hi - box.lo, 0.0)
        scale[vague] = np.where(self.natural_lengths > 0, self.natural_lengths, 1 + np.abs(self.point))[vague]
        if len(links):
            scale[links.parameters] = np.minimum(
                (box.hi - box.lo)[links.parameters], links.lengths(self.point, scale)
            )
        return scale

    def misses(self, scale: Floats) -> Floats:
        """Each row's violation, as the share of `scale` by which the variables must move to mend it."""
        model, jacobian, matrix = self.model, self.jacobian, self._matrix[: self._rows]
        play = scale[: model.width] @ np.abs(jacobian.dense)
        play += jacobian.by_row(np.abs(jacobian.sparse) * scale[model.entry_variables])[: model.count]
        excess = np.abs(jacobian.excess())
        further = np.maximum(matrix @ self.columns[:-1] - self._sides[: self._rows], 0.0)
        shares = (
            excess / (play + excess + 1e-300),
            further / (np.abs(matrix) @ scale[: model.width] + further + 1e-300),
        )
        return np.concatenate([*shares, jacobian.ball_excess()])

    def swing(self, widths: Floats) -> float:
        """How much the linearised objective can change when the variables move by these widths."""
        return float((np.abs(self._matrix[self._rows :]) @ widths[: self.model.width]).max(initial=0.0))

    def step(self, box: Interval, reach: Floats, scale: Floats) -> Step:
        """The solution of the linear program within the move limits, completed."""
        model, point = self.model, self.point
        lo = np.where(model.free, np.maximum(box.lo, point - reach), point)
        hi = np.where(model.free, np.minimum(box.hi, point + reach), point)
        weight = 0.0
        if self._aims:
            swing, shares = 1.5 * self.swing(hi - lo), reach / np.maximum(scale, 1e-300)
            lo[model.level], hi[model.level] = self.value - swing, self.value + swing
            weight = max(shares[: model.shared].max(initial=0.0) / max(shares.max(), 1e-300), 1e-3)
        step = Linearised(self.jacobian, lo, hi, self._matrix, self._sides).solve(
            model.level, weight, _ACCURACY
        )
        ends = np.where(step.point > point, box.hi, box.lo)
        snapped = np.abs(step.point - ends) <= _SNAP * (hi - lo)
        snapped[model.shared :] = False
        return replace(step, point=complete(model, np.where(snapped, ends, step.point), box))
