"""The chain linearised at a point and solved as one banded program. It guides; it proves nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.cuts import Limits
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.contractors.tolerance import EXACT_SHARE, stopping_tolerance
from boundfit.program.flat import linearise
from boundfit.solvers.barrier import Banded, solve_banded

_REACH = 1.5  # a row of unit 1-norm cannot get this far, so sides are cut off here
_PRICE = 1e4


class Jacobian:
    """The values and derivatives of the chain's rows at a point of the model."""

    def __init__(self, presolved: PresolvedProgram, limits: Limits, point: Floats) -> None:
        self.presolved, self.limits, self.point = presolved, limits, point
        self.dense = np.zeros((presolved.width, presolved.count))
        parts = np.zeros((1 + len(presolved.axes.columns), len(presolved.entry_rows)))
        self.hessian_diagonal = np.zeros(len(presolved.entry_rows))
        """Half the second derivative that goes with each entry of `sparse`."""
        self.values, self.sizes = linearise(
            presolved.rows,
            point,
            presolved.entry,
            presolved.axes.position,
            self.dense,
            parts,
            self.hessian_diagonal,
        )
        self.mixed_derivatives = parts[1:]
        """The derivative of `sparse` by each column that multiplies a local variable."""
        self.sparse = parts[0] + point[presolved.axes.columns] @ self.mixed_derivatives

    def by_row(self, entries: Floats) -> Floats:
        """Sums over each row's local entries, the balls' rows last."""
        presolved = self.presolved
        return np.bincount(presolved.entry_rows, entries, presolved.count + len(self.limits.radius)).astype(
            np.float64, copy=False
        )

    def by_variable(self, entries: Floats) -> Floats:
        """Sums over each variable's entries."""
        return np.asarray(
            np.bincount(self.presolved.entry_variables, entries, self.presolved.size), np.float64
        )

    def excess(self) -> Floats:
        """How far each row is above its range, or below it (negative)."""
        count = self.presolved.count
        return self.values - np.minimum(
            np.maximum(self.values, self.limits.lower[:count]), self.limits.upper[:count]
        )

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
        """How far its error bounds let each row move."""
        presolved = self.presolved
        return (
            presolved.row_radius
            + self.by_row(np.abs(self.sparse) * presolved.noise_radius[presolved.entry_variables])[
                : presolved.count
            ]
        )

    def stopping_tolerance(self) -> Floats:
        """See `contractors.tolerance`. A row that gives a variable its value need only be seen to do so."""
        presolved = self.presolved
        usual = stopping_tolerance(self.noise_radius(), self.sizes, presolved.exact)
        return np.where(presolved.defining[: presolved.count], 64 * EXACT_SHARE * self.sizes, usual)


@dataclass(frozen=True, eq=False)
class Step:
    """A solution of the linearised chain."""

    point: Floats
    duals: (
        Floats  # the rows' multipliers, and then their derivatives by each column in `PresolvedProgram.axes`
    )
    scale: Floats  # one over each row's size: multipliers divided by this compare across rows
    feasible: bool  # whether it meets the linearised rows


class Linearised:
    """The linearised chain on a box, with further rows `matrix @ columns <= sides`.

    A one-sided row keeps the squares that make it convex. Rows that touch an unbounded variable are left out.
    """

    def __init__(self, jacobian: Jacobian, lo: Floats, hi: Floats, matrix: Floats, sides: Floats) -> None:
        presolved, limits, width = jacobian.presolved, jacobian.limits, jacobian.presolved.width
        self._jacobian, count, chain = jacobian, presolved.count, presolved.count + len(limits.radius)
        bounded = np.isfinite(hi - lo)
        if not bounded.all():
            lo, hi = np.where(bounded, lo, jacobian.point), np.where(bounded, hi, jacobian.point)
        self.centre, self.radius = 0.5 * lo + 0.5 * hi, 0.5 * hi - 0.5 * lo
        shift, reach = self.centre - jacobian.point, self.radius[presolved.entry_variables]
        (self._columns,) = self.radius[:width].nonzero()

        dense, values = np.zeros((width, chain + len(sides))), np.empty(chain + len(sides))
        dense[:, :count], dense[:, chain:] = jacobian.dense, matrix.T
        sparse, curvature = jacobian.sparse * reach, np.zeros(len(reach))
        values[:chain] = jacobian.by_row(jacobian.sparse * shift[presolved.entry_variables])
        values[:count] += jacobian.values + shift[:width] @ jacobian.dense
        values[chain:] = matrix @ self.centre[:width]
        if jacobian.hessian_diagonal.any():
            rows, away = np.minimum(presolved.entry_rows, count - 1), shift[presolved.entry_variables]
            hessian_diagonal = jacobian.hessian_diagonal * np.where(
                jacobian.hessian_diagonal > 0, limits.lower[rows] == -np.inf, limits.upper[rows] == np.inf
            )
            values[:chain] += jacobian.by_row(hessian_diagonal * away**2)
            sparse, curvature = sparse + 2 * hessian_diagonal * away * reach, hessian_diagonal * reach**2
        if count < chain:
            values[count:chain] = self._balls(sparse, curvature)
        lower, upper = np.full(len(values), -np.inf), np.ones(len(values))
        lower[:count], upper[:count], upper[chain:] = limits.lower[:count], limits.upper[:count], sides
        if not bounded.all():
            loose = np.asarray(dense[~bounded[:width]].any(axis=0))
            loose[presolved.entry_rows[~bounded[presolved.entry_variables]]] = True
            lower[loose], upper[loose] = -np.inf, np.inf

        dense = dense[self._columns] * self.radius[self._columns, None]
        norms = np.abs(dense).sum(axis=0)
        norms[:chain] += jacobian.by_row(np.abs(sparse) + np.abs(curvature))
        norms[count:chain] = np.minimum(norms[count:chain], 1.0)
        lower, upper = (lower - values) / norms, (upper - values) / norms
        binding = (norms > 0) & ((lower > -1) | (upper < 1))
        binding[count:chain] = norms[count:chain] > 0
        lower[count:chain] = -2 * _REACH - np.minimum(values[count:chain], 1e3)
        kept = binding.copy()
        kept[:chain] = True
        self._scale = np.where(binding, 1 / norms, 0.0)[kept]
        self._lower, self._upper = (
            np.where(binding, lower, -np.inf)[kept],
            np.where(binding, upper, np.inf)[kept],
        )
        scale = self._scale[presolved.entry_rows]
        self._mixed_derivatives = jacobian.mixed_derivatives * (reach * scale)
        self._problem = Banded(
            np.ascontiguousarray(dense[:, kept] * self._scale),
            presolved.entry_variables - width,
            presolved.entry_rows,
            sparse * scale,
            curvature * scale,
            lower,
            upper,
        )

    def _balls(self, sparse: Floats, curvature: Floats) -> Floats:
        """Fill in the entries of the balls' rows, and return their values at the centre."""
        presolved, limits = self._jacobian.presolved, self._jacobian.limits
        inside = np.flatnonzero(
            (presolved.entry_rows >= presolved.count) & (limits.ball[presolved.entry_variables] >= 0)
        )
        members = presolved.entry_variables[inside]
        unit = np.maximum(limits.radius[limits.ball[members]], 1e-300)
        away, reach = (self.centre - limits.centre)[members] / unit, self.radius[members] / unit
        sparse[inside], curvature[inside] = 2 * away * reach, reach**2
        return np.bincount(limits.ball[members], away**2, len(limits.radius)).astype(np.float64)

    def solve(self, column: int, weight: float, accuracy: float, swings: Floats | None = None) -> Step:
        """Minimise `weight` times a column scaled to [-1, 1].

        Each column of `swings` is a move of the columns in `PresolvedProgram.axes`. The change that it can
        make in the
        rows, through each local variable, is allowed as an error. The multipliers then suit the whole box.
        """
        presolved, lower, upper = self._jacobian.presolved, self._lower, self._upper
        count, balls = presolved.count, len(self._jacobian.limits.radius)
        lower, upper = (
            np.minimum(np.maximum(lower, -_REACH), _REACH),
            np.minimum(np.maximum(upper, -_REACH), _REACH),
        )
        lower[count : count + balls] = np.minimum(
            np.maximum(self._lower[count : count + balls], -2e3), -_REACH
        )
        problem = self._problem._replace(lower=lower, upper=upper)
        variables = len(presolved.locals)
        if swings is not None and swings.size:
            copies = 1 + swings.shape[1]
            problem = problem._replace(
                columns=(problem.columns + variables * np.arange(copies)[:, None]).ravel(),
                rows=np.tile(problem.rows, copies),
                sparse=np.append(problem.sparse, swings.T @ self._mixed_derivatives),
                curvature=np.append(problem.curvature, np.zeros((copies - 1) * len(problem.rows))),
            )
            variables *= copies
        unit, duals, missed = solve_banded(
            problem, variables, weight * (self._columns == column), _PRICE, accuracy, self._mixed_derivatives
        )
        point = self.centre.copy()
        point[self._columns] += unit[: len(self._columns)] * self.radius[self._columns]
        point[presolved.width :] += (
            unit[len(self._columns) :][: len(presolved.locals)] * self.radius[presolved.width :]
        )
        return Step(point, duals[:, :count] * self._scale[:count], self._scale[:count], missed < accuracy)
