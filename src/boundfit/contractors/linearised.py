"""The coupling rows linearised at a point and solved as one banded program. It guides; it proves nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.cuts import Limits
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.contractors.tolerance import EXACT_SHARE, stopping_tolerance
from boundfit.program.flat import FlatRows, linearise
from boundfit.solvers.barrier import Banded, solve_banded

_FARTHEST = 1.5  # rows are scaled to stay within [-1, 1] on the box, so their sides are clipped to this size
# The cost of a unit of violation. A higher one keeps closer to the rows, and worsens the conditioning.
_PRICE = 1e4


class Jacobian:
    """The values and derivatives of the coupling rows at a presolved point."""

    def __init__(
        self, presolved: PresolvedProgram, limits: Limits, point: Floats, rows: FlatRows | None = None
    ) -> None:
        """Linearise `rows`: by default the program's own, with tangents for non-polynomial functions."""
        if rows is None:
            rows, limits = presolved.graphs.at(limits, point)
        self.presolved, self.limits, self.point = presolved, limits, point
        self.dense = np.zeros((presolved.width, presolved.count))
        parts = np.zeros((1 + len(presolved.axes.columns), len(presolved.entry_rows)))
        self.hessian_diagonal = np.zeros(len(presolved.entry_rows))
        """Half the second derivative that goes with each entry of `sparse`."""
        inputs = rows, point, presolved.entry, presolved.axes.position
        self.values, self.sizes = linearise(*inputs, self.dense, parts, self.hessian_diagonal)
        self.mixed_derivatives = parts[1:]
        """The derivative of `sparse` by each column that multiplies a local variable."""
        self.sparse = parts[0] + point[presolved.axes.columns] @ self.mixed_derivatives

    def by_row(self, entries: Floats) -> Floats:
        """Sums over each row's local entries, the balls' rows last."""
        rows = self.presolved.count + len(self.limits.radius)
        return np.asarray(np.bincount(self.presolved.entry_rows, entries, rows), np.float64)

    def by_variable(self, entries: Floats) -> Floats:
        """Sums over each variable's entries."""
        presolved = self.presolved
        return np.asarray(np.bincount(presolved.entry_variables, entries, presolved.size), np.float64)

    def excess(self) -> Floats:
        """How far each row is above its range, or below it (negative)."""
        rows, limits = slice(self.presolved.count), self.limits
        return self.values - np.minimum(np.maximum(self.values, limits.lower[rows]), limits.upper[rows])

    def ball_excess(self, rounding: int = 2) -> Floats:
        """By what share of its radius the point is outside each ball, less `rounding` float spacings."""
        limits = self.limits
        if not len(limits.radius):
            return limits.radius
        inside = np.flatnonzero(limits.ball >= 0)
        point, centre = self.point[inside], limits.centre[inside]
        away = np.maximum(np.abs(point - centre) - rounding * np.spacing(np.abs(centre)), 0.0)
        norms = np.sqrt(np.bincount(limits.ball[inside], away**2, len(limits.radius)))
        return np.asarray(np.maximum(norms - limits.radius, 0.0) / np.maximum(limits.radius, 1e-300))

    def noise_radius(self) -> Floats:
        """Return how far the error bounds of its variables and its own range let each row move."""
        presolved = self.presolved
        moves = np.abs(self.sparse) * presolved.noise_radius[presolved.entry_variables]
        return presolved.row_radius + self.by_row(moves)[: presolved.count]

    def stopping_tolerance(self) -> Floats:
        """Return each row's `tolerance.stopping_tolerance`. A function's defining row gets a looser one.

        The check of a point works out function values again, so those rows need not be met closely.
        """
        presolved = self.presolved
        usual = stopping_tolerance(self.noise_radius(), self.sizes, presolved.exact)
        return np.where(presolved.defining, 64 * EXACT_SHARE * self.sizes, usual)


@dataclass(frozen=True, eq=False)
class Step:
    """A solution of the linearised rows."""

    point: Floats
    duals: Floats  # the rows' multipliers, and then their derivatives by each of `Axes.columns`
    scale: Floats  # one over each row's size: multipliers divided by this compare across rows
    feasible: bool  # whether it meets the linearised rows


class Linearised:
    """The linearised coupling rows on a box, with further rows `matrix @ columns <= sides`.

    A one-sided row keeps the squares that make it convex. Rows that touch an unbounded variable are left out.
    """

    def __init__(self, jacobian: Jacobian, lo: Floats, hi: Floats, matrix: Floats, sides: Floats) -> None:
        presolved, limits, width = jacobian.presolved, jacobian.limits, jacobian.presolved.width
        self._jacobian, count, own = jacobian, presolved.count, presolved.count + len(limits.radius)
        bounded = np.isfinite(hi - lo)
        if not bounded.all():
            lo, hi = np.where(bounded, lo, jacobian.point), np.where(bounded, hi, jacobian.point)
        self.centre, self.radius = 0.5 * lo + 0.5 * hi, 0.5 * hi - 0.5 * lo
        shift, radii = self.centre - jacobian.point, self.radius[presolved.entry_variables]
        (self._columns,) = self.radius[:width].nonzero()

        dense, values = np.zeros((width, own + len(sides))), np.empty(own + len(sides))
        dense[:, :count], dense[:, own:] = jacobian.dense, matrix.T
        sparse, curvature = jacobian.sparse * radii, np.zeros(len(radii))
        values[:own] = jacobian.by_row(jacobian.sparse * shift[presolved.entry_variables])
        values[:count] += jacobian.values + shift[:width] @ jacobian.dense
        values[own:] = matrix @ self.centre[:width]
        if (hessian := jacobian.hessian_diagonal).any():
            rows, away = np.minimum(presolved.entry_rows, count - 1), shift[presolved.entry_variables]
            convex = np.where(hessian > 0, limits.lower[rows] == -np.inf, limits.upper[rows] == np.inf)
            values[:own] += jacobian.by_row(hessian * convex * away**2)
            sparse, curvature = sparse + 2 * hessian * convex * away * radii, hessian * convex * radii**2
        if count < own:
            values[count:own] = self._balls(sparse, curvature)
        lower, upper = np.full(len(values), -np.inf), np.ones(len(values))
        lower[:count], upper[:count], upper[own:] = limits.lower[:count], limits.upper[:count], sides
        if not bounded.all():
            loose = np.asarray(dense[~bounded[:width]].any(axis=0))
            loose[presolved.entry_rows[~bounded[presolved.entry_variables]]] = True
            lower[loose], upper[loose] = -np.inf, np.inf

        dense = dense[self._columns] * self.radius[self._columns, None]
        norms = np.abs(dense).sum(axis=0)
        norms[:own] += jacobian.by_row(np.abs(sparse) + np.abs(curvature))
        norms[count:own] = np.minimum(norms[count:own], 1.0)
        lower, upper = (lower - values) / norms, (upper - values) / norms
        binding = (norms > 0) & ((lower > -1) | (upper < 1))
        binding[count:own] = norms[count:own] > 0
        lower[count:own] = -2 * _FARTHEST - np.minimum(values[count:own], 1e3)
        kept = binding.copy()
        kept[:own] = True
        self._scale = np.where(binding, 1 / norms, 0.0)[kept]
        lower, upper = np.where(binding, lower, -np.inf)[kept], np.where(binding, upper, np.inf)[kept]
        sides = np.minimum(np.maximum(np.array([lower, upper]), -_FARTHEST), _FARTHEST)
        sides[0, count:own] = np.minimum(np.maximum(lower[count:own], -2e3), -_FARTHEST)
        scale, columns = self._scale[presolved.entry_rows], presolved.entry_variables - width
        self._mixed_derivatives = jacobian.mixed_derivatives * (radii * scale)
        dense = np.ascontiguousarray(dense[:, kept] * self._scale)
        self._problem = Banded(
            dense, columns, presolved.entry_rows, sparse * scale, curvature * scale, *sides
        )

    def _balls(self, sparse: Floats, curvature: Floats) -> Floats:
        """Fill in the entries of the balls' rows, and return their values at the centre."""
        presolved, limits = self._jacobian.presolved, self._jacobian.limits
        in_ball = limits.ball[presolved.entry_variables] >= 0
        inside = np.flatnonzero((presolved.entry_rows >= presolved.count) & in_ball)
        members = presolved.entry_variables[inside]
        unit = np.maximum(limits.radius[limits.ball[members]], 1e-300)
        away, radii = (self.centre - limits.centre)[members] / unit, self.radius[members] / unit
        sparse[inside], curvature[inside] = 2 * away * radii, radii**2
        return np.bincount(limits.ball[members], away**2, len(limits.radius)).astype(np.float64)

    def solve(self, column: int, weight: float, accuracy: float, moves: Floats | None = None) -> Step:
        """Minimise `weight` times a column scaled to [-1, 1].

        Each column of `moves` is a move of `Axes.columns`. The change that it can make in the rows, through
        each local variable, is allowed as an error. The multipliers then suit the whole box.
        """
        presolved, problem = self._jacobian.presolved, self._problem
        count, variables = presolved.count, len(presolved.locals)
        if moves is not None and moves.size:
            copies = 1 + moves.shape[1]
            problem = problem._replace(
                columns=(problem.columns + variables * np.arange(copies)[:, None]).ravel(),
                rows=np.tile(problem.rows, copies),
                sparse=np.append(problem.sparse, moves.T @ self._mixed_derivatives),
                curvature=np.append(problem.curvature, np.zeros((copies - 1) * len(problem.rows))),
            )
            variables *= copies
        cost, dense = weight * (self._columns == column), len(self._columns)
        unit, duals, missed = solve_banded(
            problem, variables, cost, _PRICE, accuracy, self._mixed_derivatives
        )
        point, local = self.centre.copy(), slice(presolved.width, None)
        point[self._columns] += unit[:dense] * self.radius[self._columns]
        point[local] += unit[dense : dense + len(presolved.locals)] * self.radius[local]
        return Step(point, duals[:, :count] * self._scale[:count], self._scale[:count], missed < accuracy)
