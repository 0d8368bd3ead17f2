"""One point of a local search: its violation of the rows, and the step that their linearisation gives."""

from __future__ import annotations

import sys
from dataclasses import replace
from functools import cached_property

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.elimination import ActiveSet
from boundfit.contractors.linearised import Jacobian, Linearised, Step
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.contractors.tolerance import NOISE_SHARE
from boundfit.program.outliers import INLIER, Fixings

# Each step's linear program is solved to this tolerance. A smaller one lands closer to the rows, after more
# iterations.
_ACCURACY = 1e-9
# A range wider than this many natural lengths says nothing of its variable's scale. A smaller value treats
# more priors as unbounded, and leaves them to `search.far_field`.
_TOO_WIDE = 1e4
_PINNED = 1e-12  # a range narrower than this many natural lengths is only rounding
_SNAP = 1e-7  # a shared variable this close to an end of its range, as a share of the step, is put on it


def complete(presolved: PresolvedProgram, point: Floats, box: Interval) -> Floats:
    """Clip the point to the box, and work out its linked parameters, function values and columns."""
    point, linked = point.clip(box.lo, box.hi), presolved.links.parameters
    if len(linked):
        point[linked] = presolved.links.values(point).clip(box.lo[linked], box.hi[linked])
    return with_functions(presolved, point)


def with_functions(presolved: PresolvedProgram, point: Floats) -> Floats:
    """Return the point with its columns worked out, and its function values where they are defined."""
    point = point.copy()
    if presolved.defined.any():
        values, declared = presolved.enclose(point), presolved.declared
        point = np.where(presolved.defined & values.finite, values.mid.clip(declared.lo, declared.hi), point)
    point[: presolved.width] = presolved.columns(point)[:-1]
    return point


def meets_coupling_rows(jacobian: Jacobian, box: Interval) -> bool:
    """Whether the point is in the box, and meets the balls and the coupling rows as far as rounding shows."""
    return bool(
        (np.abs(jacobian.excess()) <= jacobian.stopping_tolerance()).all()
        and (jacobian.ball_excess() <= NOISE_SHARE).all()
        and box.contains(jacobian.point)[jacobian.presolved.free].all()
        and np.isfinite(jacobian.point).all()
    )


class Iterate:
    """A completed point, with coupling rows, active rows and minorants linearised in the free variables."""

    def __init__(
        self,
        presolved: PresolvedProgram,
        point: Floats,
        fixings: Fixings,
        objective: Minorants,
        active: ActiveSet,
    ) -> None:
        self.presolved, self.point, self.columns = presolved, point, np.append(point[: presolved.width], 1.0)
        self.value, self._minorant_count = objective.value(self.columns), len(objective)
        self.jacobian = Jacobian(presolved, presolved.limits(fixings), point)
        matrix, sides = objective.rows[:, :-1].copy(), -objective.rows[:, -1]
        matrix[:, presolved.epigraph] = -1.0
        if active.rows is not None:
            more = active.rows.tangent(self.columns, fixings[active.rows.groups] == INLIER)
            matrix, sides = np.concatenate([more[0], matrix]), np.concatenate([more[1], sides])
        if presolved.lifting.size > presolved.shared:
            products, dense = slice(presolved.shared, presolved.lifting.size), self.jacobian.dense
            chain_rule = presolved.lifting.jacobian(point)[presolved.shared :]
            sides = sides - matrix[:, products] @ (point[products] - chain_rule @ point[: presolved.shared])
            matrix[:, : presolved.shared] += matrix[:, products] @ chain_rule
            dense[: presolved.shared] += chain_rule.T @ dense[products]
            dense[products] = matrix[:, products] = 0.0
        self._matrix, self._sides, self._rows = matrix, sides, len(sides) - self._minorant_count

    @cached_property
    def natural_lengths(self) -> Floats:
        """For each variable, its size or, if more, the move that would change the rows by their own size.

        It is 0 for a variable that changes no row here.
        """
        presolved, jacobian, finite = self.presolved, self.jacobian, np.isfinite(self._sides)
        sides = np.minimum(np.abs(presolved.sides.lo), np.abs(presolved.sides.hi))[: presolved.count]
        sizes = np.maximum(jacobian.sizes + np.where(np.isfinite(sides), sides, 0.0), jacobian.noise_radius())
        rows, noise = slice(presolved.count), presolved.noise_radius[presolved.entry_variables]
        further = np.abs(self._matrix[finite]) @ np.abs(self.columns[:-1]) + np.abs(self._sides[finite])
        slopes, local = np.abs(np.hstack([jacobian.dense, self._matrix[finite].T])), np.abs(jacobian.sparse)
        for column, mixed in zip(presolved.axes.columns, jacobian.mixed_derivatives, strict=True):
            possible = jacobian.by_row(np.abs(mixed) * noise)[rows]  # the noise may be 0 just here
            slopes[column, rows] = np.maximum(slopes[column, rows], possible)
        links = np.flatnonzero(presolved.linking)  # they count only for a variable that is in no other row
        slopes[np.ix_(np.delete(slopes, links, axis=1).any(axis=1), links)] = 0.0
        entry_sizes = np.append(sizes, np.zeros(len(presolved.program.balls)))[presolved.entry_rows]
        weighted, squares = jacobian.by_variable(local * entry_sizes), jacobian.by_variable(local**2)
        weighted[: presolved.width] = slopes @ np.append(sizes, further)
        squares[: presolved.width] = (slopes**2).sum(axis=1)
        lengths = np.maximum(weighted / np.maximum(squares, 1e-300), np.abs(self.point) * (squares > 0))
        if len(presolved.links):
            lengths[presolved.links.parameters] = presolved.links.lengths(self.point, lengths)
        return np.asarray(lengths)

    def too_wide(self, box: Interval) -> Bools:
        """Mark the free variables whose ranges are infinite, or too wide to tell their scale."""
        widths, lengths = box.hi - box.lo, self.natural_lengths
        return self.presolved.free & ~(
            widths <= np.where(lengths > 0, _TOO_WIDE * lengths, sys.float_info.max)
        )

    def scales(self, box: Interval) -> Floats:
        """Return a length for each free variable: its range or, if that is too wide, its natural length.

        A function's value that an exact equation pins also gets its natural length, since it moves with the
        function's arguments.
        """
        too_wide, links = self.too_wide(box), self.presolved.links
        scale = np.where(self.presolved.free, box.hi - box.lo, 0.0)
        too_wide |= self.presolved.defined & self.presolved.free & (scale < _PINNED * self.natural_lengths)
        scale[too_wide] = np.where(self.natural_lengths > 0, self.natural_lengths, 1 + np.abs(self.point))[
            too_wide
        ]
        if len(links):
            own = links.parameters
            scale[own] = np.minimum((box.hi - box.lo)[own], links.lengths(self.point, scale))
        return scale

    def misses(self, scale: Floats) -> Floats:
        """Each row's violation, as the share of `scale` by which the variables must move to meet it."""
        presolved, jacobian, matrix = self.presolved, self.jacobian, self._matrix[: self._rows]
        local = jacobian.by_row(np.abs(jacobian.sparse) * scale[presolved.entry_variables])[: presolved.count]
        radius, excess = scale[: presolved.width] @ np.abs(jacobian.dense) + local, np.abs(jacobian.excess())
        further = np.maximum(matrix @ self.columns[:-1] - self._sides[: self._rows], 0.0)
        further /= np.abs(matrix) @ scale[: presolved.width] + further + 1e-300
        return np.concatenate([excess / (radius + excess + 1e-300), further, jacobian.ball_excess()])

    def variation(self, widths: Floats) -> float:
        """How much the linearised objective can change when the variables move by these widths."""
        return float((np.abs(self._matrix[self._rows :]) @ widths[: self.presolved.width]).max(initial=0.0))

    def step(self, box: Interval, radius: Floats, scale: Floats) -> Step:
        """Solve the linearised program within the move limits `radius`, and complete the solution."""
        presolved, point = self.presolved, self.point
        lo = np.where(presolved.free, np.maximum(box.lo, point - radius), point)
        hi = np.where(presolved.free, np.minimum(box.hi, point + radius), point)
        weight = 0.0
        if self._minorant_count:
            change, shares = 1.5 * self.variation(hi - lo), radius / np.maximum(scale, 1e-300)
            lo[presolved.epigraph], hi[presolved.epigraph] = self.value - change, self.value + change
            weight = max(shares[: presolved.shared].max(initial=0.0) / max(shares.max(), 1e-300), 1e-3)
        linearised = Linearised(self.jacobian, lo, hi, self._matrix, self._sides)
        step = linearised.solve(presolved.epigraph, weight, _ACCURACY)
        ends = np.where(step.point > point, box.hi, box.lo)
        snapped = np.abs(step.point - ends) <= _SNAP * (hi - lo)
        snapped[presolved.shared :] = False
        return replace(step, point=complete(presolved, np.where(snapped, ends, step.point), box))
