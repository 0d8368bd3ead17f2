"""The chain linearised at a point and solved as one banded program. It guides; it proves nothing."""

from __future__ import annotations

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.conic.barrier import Banded, solve_banded
from boundfit.relax.cuts import Limits
from boundfit.relax.model import Model
from boundfit.relax.rows import linearise
from boundfit.relax.tolerance import allowance, half_width

_REACH = 1.5  # a row of unit 1-norm cannot get this far, so sides are cut off here
_PRICE = 1e4


class Jacobian:
    """The values and derivatives of the chain's rows at a point of the model."""

    def __init__(self, model: Model, limits: Limits, point: Floats) -> None:
        self.model, self.limits, self.point = model, limits, point
        self.dense = np.zeros((model.width, model.count))
        parts = np.zeros((1 + len(model.axes.columns), len(model.entry_rows)))
        self.values, self.sizes = linearise(
            model.rows, point, model.entry, model.axes.position, self.dense, parts
        )
        self.bends = parts[1:]
        """The derivative of `sparse` by each column that multiplies a local variable."""
        self.sparse = parts[0] + point[model.axes.columns] @ self.bends

    def by_row(self, entries: Floats) -> Floats:
        """Sums over each row's local entries, the balls' rows last."""
        model = self.model
        return np.bincount(model.entry_rows, entries, model.count + len(self.limits.radius)).astype(
            np.float64
        )

    def excess(self) -> Floats:
        """How far each row is above its range, or below it (negative)."""
        count = self.model.count
        return self.values - np.clip(self.values, self.limits.lower[:count], self.limits.upper[:count])

    def ball_excess(self) -> Floats:
        """By what share of its radius the point is outside each ball, beyond rounding."""
        limits = self.limits
        inside = np.flatnonzero(limits.ball >= 0)
        away = np.maximum(np.abs(self.point - limits.centre) - 2 * np.spacing(np.abs(limits.centre)), 0.0)[
            inside
        ]
        norms = np.sqrt(np.bincount(limits.ball[inside], away**2, len(limits.radius)))
        return np.asarray(np.maximum(norms - limits.radius, 0.0) / np.maximum(limits.radius, 1e-300))

    def allowance(self) -> Floats:
        """By how much each row may be missed."""
        model = self.model
        play = half_width(model.declared.lo, model.declared.hi)[model.entry_variables]
        play = self.by_row(np.abs(self.sparse) * play)[: model.count]
        return allowance(play + half_width(model.sides.lo, model.sides.hi)[: model.count], self.sizes)


class Linearised:
    """The linearised chain on a box, with further rows `matrix @ columns <= sides`.

    Rows that touch an unbounded variable are left out.
    """

    def __init__(
        self, jacobian: Jacobian, lo: Floats, hi: Floats, matrix: Floats, sides: Floats, *, slack: float = 0.0
    ) -> None:
        """`slack` widens each row by that share of the error that linearising makes on the box."""
        model, limits, width = jacobian.model, jacobian.limits, jacobian.model.width
        bounded = np.isfinite(hi - lo)
        left, right = np.where(bounded, lo, jacobian.point), np.where(bounded, hi, jacobian.point)
        self.centre, self.radius = 0.5 * left + 0.5 * right, 0.5 * right - 0.5 * left
        self._count, balls = model.count, len(limits.radius)
        shift, variables = self.centre - jacobian.point, model.entry_variables

        columns = np.flatnonzero(self.radius[:width] > 0)
        self._variables = np.concatenate([columns, np.arange(width, model.size)])
        dense = np.hstack([jacobian.dense, np.zeros((width, balls)), matrix.T])
        sparse, curvature = jacobian.sparse * self.radius[variables], np.zeros(len(variables))
        values = jacobian.by_row(jacobian.sparse * shift[variables])
        values[: model.count] += jacobian.values + shift[:width] @ jacobian.dense
        if balls:
            inside = np.flatnonzero((model.entry_rows >= model.count) & (limits.ball[variables] >= 0))
            members = variables[inside]
            unit = np.maximum(limits.radius[limits.ball[members]], 1e-300)
            away, reach = (self.centre - limits.centre)[members] / unit, self.radius[members] / unit
            sparse[inside], curvature[inside] = 2 * away * reach, reach**2
            values[model.count :] = np.bincount(limits.ball[members], away**2, balls)
        values = np.concatenate([values, matrix @ self.centre[:width]])
        lower = np.concatenate([limits.lower[: model.count], np.full(balls + len(sides), -np.inf)]) - values
        upper = np.concatenate([limits.upper[: model.count], np.ones(balls), sides]) - values
        if slack:
            error = slack * jacobian.by_row(
                self.radius[model.axes.columns] @ np.abs(jacobian.bends) * self.radius[variables]
            )
            lower[: len(error)] -= error
            upper[: len(error)] += error
        if not bounded.all():
            loose = dense[~bounded[:width]].any(axis=0)
            loose[model.entry_rows[~bounded[variables]]] = True
            lower[loose], upper[loose] = -np.inf, np.inf

        dense = dense[columns] * self.radius[columns, None]
        norms = np.abs(dense).sum(axis=0)
        norms[: model.count + balls] += jacobian.by_row(np.abs(sparse) + curvature)
        norms[model.count : model.count + balls] = np.minimum(norms[model.count : model.count + balls], 1.0)
        idle = ~((norms > 0) & (norms < np.inf)) | ((lower == -np.inf) & (upper == np.inf))
        self._scale = np.where(idle, 0.0, 1 / np.where(idle, 1.0, norms))
        lower = np.clip(np.where(idle, -_REACH, lower / np.where(idle, 1.0, norms)), -_REACH, _REACH)
        upper = np.clip(np.where(idle, _REACH, upper / np.where(idle, 1.0, norms)), -_REACH, _REACH)
        lower[model.count : model.count + balls] = -2 * _REACH - values[
            model.count : model.count + balls
        ].clip(0, 1e3)
        scale = self._scale[model.entry_rows]
        self._bends = jacobian.bends * (self.radius[variables] * scale)
        self._problem = Banded(
            np.ascontiguousarray(dense * self._scale),
            model.entry_starts,
            model.entry_rows,
            sparse * scale,
            curvature * scale,
            lower,
            upper,
        )

    def solve(self, column: int, weight: float, accuracy: float) -> tuple[Floats, Floats]:
        """Minimise `weight` times a column scaled to [-1, 1]: the point, and the chain's multipliers.

        The multipliers are the first row. The others are their derivatives by the columns in `Model.axes`.
        """
        cost = np.where(self._variables[: len(self._problem.dense)] == column, weight, 0.0)
        unit, duals = solve_banded(self._problem, cost, _PRICE, accuracy, self._bends)
        point = self.centre.copy()
        point[self._variables] += unit * self.radius[self._variables]
        return point, (duals * self._scale)[:, : self._count]
