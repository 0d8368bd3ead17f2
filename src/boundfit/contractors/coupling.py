"""Weights for cuts that run across many coupling rows, from the multipliers of their linearisation."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product, takewhile

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.linearised import Jacobian, Linearised, Step
from boundfit.contractors.polytope import NodePolytope

# The multipliers are solved for to this tolerance. A smaller one gives tighter cuts, after more iterations.
_ACCURACY = 1e-6
_NEGLIGIBLE = 1e-10  # a row with less than this share of the largest weight is left out, to shorten the cut


class Coupling:
    """Makes cuts for a node from its coupling rows, linearised at its middle and at `Node.guess`."""

    def __init__(self, polytope: NodePolytope) -> None:
        presolved, node = polytope.presolved, polytope.node
        self._polytope, lo, hi = polytope, node.lo.copy(), node.hi.copy()
        lo[: presolved.width], hi[: presolved.width] = polytope.lo, polytope.hi
        if presolved.program.balls:  # if contracted ranges did a ball's work, no row would get a weight
            inside = polytope.limits.ball >= 0
            lo[inside], hi[inside] = presolved.declared.lo[inside], presolved.declared.hi[inside]
        guess = Interval(lo, hi)[presolved.width :].mid if node.guess is None else node.guess
        point = np.concatenate([polytope.centre[:-1], guess])
        point[presolved.axes.columns] = self._middle = polytope.frame.matrix[1:, 0]
        jacobian = Jacobian(presolved, polytope.limits, point, polytope.coupling_rows)
        self._linearised = Linearised(jacobian, lo, hi, *polytope.rows(coupling=False))

    def _solve(self, column: int, sign: float, caution: float) -> Step:
        moves = caution * self._polytope.frame.matrix[1:, 1:] if caution else None
        return self._linearised.solve(column, sign, _ACCURACY, moves)

    def cut(self, column: int, sign: float, caution: float) -> Step:
        """Add cuts that bound `sign` times the column from below.

        Their weights allow for the share `caution` of the error that linearising makes on the box. A
        `caution` of 0 suits a narrow box, and 1 a wide one.
        """
        step = self._solve(column, sign, caution)
        self._polytope.add_weights(self._weights(step))
        return step

    def cut_both_ends(
        self, columns: list[int], caution: float, should_stop: Callable[[], bool] | None = None
    ) -> None:
        """Add cuts for both ends of these columns, or for as many ends as there is time for."""
        ends = takewhile(lambda _: not (should_stop and should_stop()), product(columns, (1.0, -1.0)))
        steps = (self._solve(column, sign, caution) for column, sign in ends)
        self._polytope.add_weights([weights for step in steps for weights in self._weights(step)])

    def multiplier_change(self, step: Step) -> float:
        """Return by what share of their size the multipliers change across the box."""
        sizes = np.where(step.scale > 0, 1 / step.scale, 0.0)
        radii = np.abs(self._polytope.frame.matrix[1:, 1:].T @ step.duals[1:]).sum(axis=0)
        return float(radii @ sizes / (np.abs(step.duals[0]) @ sizes + 1e-300))

    def _weights(self, step: Step) -> list[tuple[Ints, Floats]]:
        """Return the rows and weights of up to two cuts. The weights are affine in `Axes.columns`.

        The first cut's are constant. The second cut's follow the multipliers across the box.
        """
        presolved, limits = self._polytope.presolved, self._polytope.limits
        values = step.duals.T / (np.abs(step.duals[0]) / (step.scale + 1e-300) + 1e-300).max()
        first, radii = values[:, 0], np.abs(values[:, 1:] @ self._polytope.frame.matrix[1:, 1:]).sum(axis=1)
        lower, upper = limits.lower[: presolved.count] > -np.inf, limits.upper[: presolved.count] < np.inf
        matters = np.abs(first) + radii > _NEGLIGIBLE * step.scale
        (rows,) = (matters & np.where(first > 0, upper, lower)).nonzero()
        if not len(rows):
            return []
        following = values[rows]
        constant = np.zeros_like(following)
        constant[:, 0] = following[:, 0]
        if following.shape[1] == 1:
            return [(rows, constant)]
        one_sided = ~(lower & upper) & (radii > 0.5 * np.abs(first))  # such weights must keep their sign
        following[one_sided[rows], 1:] = 0.0
        following[:, 0] -= following[:, 1:] @ self._middle
        return [(rows, constant), (rows, following)]
