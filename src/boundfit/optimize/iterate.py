"""One point of a local search: how it stands with the rows, and where their linearisation leads from it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.algebra.interval import Interval
from boundfit.relax.active import ActiveSet
from boundfit.relax.linearised import Jacobian, Linearised, Step
from boundfit.relax.model import Model
from boundfit.relax.objective import Minorants
from boundfit.relax.propagation import propagate
from boundfit.relax.tolerance import NOISE_SHARE
from boundfit.relax.waivers import KEPT, Verdicts

_ACCURACY = 1e-9
_SNAP = 1e-7  # a shared variable this close to an end of its range, as a share of the step, is put on it


def complete(model: Model, point: Floats) -> Floats:
    """The point with its auxiliary variables and its other columns worked out from the rest."""
    point = point.copy()
    if model.defined.any():
        derived = model.defined | ~model.free
        lo, hi = np.where(derived, model.declared.lo, point), np.where(derived, model.declared.hi, point)
        lower, upper = (
            np.where(model.defining, model.sides.lo, -np.inf),
            np.where(model.defining, model.sides.hi, np.inf),
        )
        if propagate(model.rows, lower, upper, lo, hi, 40):
            exact = np.isfinite(hi - lo) & (hi - lo <= 1e-9 * np.maximum(-lo, hi) + 1e-280)
            point = np.where(exact, Interval(lo, hi).mid, point.clip(lo, hi))
    point[: model.width] = model.columns(point)[:-1]
    return point


def meets_chain(jacobian: Jacobian, box: Interval) -> bool:
    """Whether the point is in the box and the balls, and meets the chain's rows, to the stated tolerance."""
    return bool(
        (np.abs(jacobian.excess()) <= jacobian.allowance()).all()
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
        """For each variable, its size or, if more, the move that would change the rows by their own size."""
        model, jacobian, finite = self.model, self.jacobian, np.isfinite(self._sides)
        sides = np.minimum(np.abs(model.sides.lo), np.abs(model.sides.hi))[: model.count]
        chain = np.append(
            jacobian.sizes + np.where(np.isfinite(sides), sides, 0.0), np.zeros(len(model.program.balls))
        )
        further = np.abs(self._matrix[finite]) @ np.abs(self.columns[:-1]) + np.abs(self._sides[finite])
        slopes, local = np.abs(np.hstack([jacobian.dense, self._matrix[finite].T])), np.abs(jacobian.sparse)
        weighted, squares = np.zeros(model.size), np.zeros(model.size)
        weighted[: model.width] = slopes @ np.append(chain[: model.count], further)
        squares[: model.width] = (slopes**2).sum(axis=1)
        weighted += np.bincount(model.entry_variables, local * chain[model.entry_rows], model.size)
        squares += np.bincount(model.entry_variables, local**2, model.size)
        return np.maximum(weighted / np.maximum(squares, 1e-300), np.abs(self.point))

    def scales(self, box: Interval) -> Floats:
        """A length for each free variable: its range, or else its natural length."""
        scale = np.where(self.model.free, box.hi - box.lo, 0.0)
        if np.isfinite(scale).all():
            return scale
        return np.where(
            np.isfinite(scale), scale, np.where(self.natural_lengths > 0, self.natural_lengths, 1.0)
        )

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
        found = np.minimum(np.maximum(np.where(snapped, ends, step.point), box.lo), box.hi)
        return replace(step, point=complete(model, found))
