"""Points of a tape: least squares, successive linear programs, and the check that makes a point feasible.

Only `check` proves anything. The rest works on tangents, in plain floating point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.taylor import ERROR, HIGH, LOW, Shape
from boundfit.contractors.observer import observe_point
from boundfit.contractors.simulator import Simulator
from boundfit.program.recurrence import without_recurrences
from boundfit.program.tape import Ball, Rows, Tape
from boundfit.search.local.tape_equations import meets_equations, onto_equations
from boundfit.search.local.tape_steps import Iterate, best_step

Objective = Callable[[Floats, Floats], tuple[float, Floats]]
"""From the outputs and their derivatives, a value to maximise and its gradient."""

# The most steps of a descent, of its return into the set, and of a least-squares fit. Each step is one
# simulation. More give a better point more often, and take longer to give up.
_STEPS, _RESTORING_STEPS, _FITTING_STEPS = 40, 12, 40
# A step may leave the set by this share of the error bounds. More allows longer steps, and a harder return.
_OUTSIDE = 0.3
_RESOLVED = 1e-6  # if a simulation's rounding exceeds this share of the error bounds, gaps would not close
_INSIDE = 1e-9  # the least share of the error bounds by which a point is put inside the rows


def output_objective(output: int, sign: float) -> Objective:
    return lambda values, slopes: (sign * values[output], sign * slopes[output])


def _within(ball: Ball, out: Floats, factor: float) -> bool:
    """Whether the residuals' enclosures have a norm within the radius, with all rounding charged."""
    sizes = np.maximum(out[ball.outputs, HIGH] - ball.readings, ball.readings - out[ball.outputs, LOW])
    with np.errstate(all="ignore"):
        return bool(np.linalg.norm(sizes / ball.radius / factor) * (1 + (len(sizes) + 8) * EPSILON) <= 1)


def worst_groups(rows: Rows, excess: Floats) -> Ints:
    """The likely outliers: as many groups as may be lifted, those whose rows have the largest `excess`."""
    groups = rows.groups[np.argsort(-excess)]
    groups = groups[groups >= 0]
    return groups[np.sort(np.unique(groups, return_index=True)[1])[: rows.outliers]]


class PointSearch:
    """Finds and checks points of one tape. Threads must not share one.

    Once `should_stop` says so, fits end and long simulations are given up.
    """

    def __init__(self, tape: Tape, should_stop: Callable[[], bool]) -> None:
        self.tape, self.free, self.should_stop = tape, np.flatnonzero(~tape.box.is_point), should_stop
        guide = (
            tape
            if tape.readings is None
            else replace(tape, arrays=tape.arrays._replace(ranges=tape.readings))
        )
        self._tangents = Simulator(guide, Shape.of(len(self.free)), should_stop)
        rest, self._recurrences = without_recurrences(tape, tape.coordinates)
        self._points = Simulator(rest, Shape.of(), should_stop)
        limits = tape.rows.limits.copy()
        limits[: 2 * len(tape.box)] = np.column_stack([tape.box.hi, -tape.box.lo]).ravel()
        self._rows = tape.rows._replace(limits=limits)
        self._is_equation = np.isin(tape.rows.outputs, [each.residual for each in tape.equations])
        self.effort = 0.0
        """The work so far in nominal seconds. It is counted from the simulations, and not timed."""

    def without(self, groups: Sequence[int]) -> PointSearch:
        """A search whose descents take these groups for outliers. It checks points as this one does."""
        other, rows = copy(self), self._rows
        limits = np.where(np.isin(rows.groups, groups), np.inf, rows.limits)
        other._rows = rows._replace(limits=limits, outliers=rows.outliers - len(groups))
        return other

    def at(self, point: Floats) -> Floats:
        self.effort += 1e-4 + 3e-7 * len(self.tape) * (1 + 4 * self.tape.noisy)
        out = self._points.at(point)
        for each in self._recurrences:
            observe_point(each, out)
        return out[: self.tape.outputs]

    def check(self, point: Floats) -> Floats | None:
        """The outputs' forms if the point is feasible; else None. Its outliers may break their rows."""
        rows = self.tape.rows
        if not self.tape.box.contains(point).all():
            return None
        out = self.at(point)
        defined, broken = (out[rows.outputs, ERROR] < np.inf).all(), self._broken_groups(out)
        holds = len(broken) <= rows.outliers and (broken >= 0).all() and meets_equations(self.tape, out)
        within = all(
            _within(ball, out, out[rows.factor, LOW] if ball.scaled else 1.0) for ball in self.tape.balls
        )
        return out if defined and holds and within else None

    def outliers(self, point: Floats) -> tuple[int, ...]:
        """The rows of the record that a checked point needs as outliers, in rising order."""
        return tuple(group for group in self._broken_groups(self.at(point)).tolist() if group >= 0)

    def _broken_groups(self, out: Floats) -> Ints:
        """The groups of the inequalities that may fail, with -1 for those that no outlier lifts.

        A row holds if its enclosure is inside its limit, less the rounding of that limit and of this test.
        """
        rows, own = self.tape.rows, slice(2 * len(self.tape.box), None)
        forms = out[rows.outputs[own]]
        values = np.where(rows.signs[own] > 0, forms[:, HIGH], -forms[:, LOW])
        scaled = rows.slopes[own] * out[rows.factor, LOW] if rows.slopes.any() else 0.0
        limits = rows.limits[own] + scaled - 4 * EPSILON * (np.abs(rows.limits[own]) + np.abs(scaled))
        return np.unique(rows.groups[own][~((values <= limits) | self._is_equation[own])])

    def needed_factor(self, point: Floats) -> float:
        """About the least factor at which a point, whatever its own, meets the scaled rows and balls.

        It allows for the outliers, and proves nothing.
        """
        rows, values = self.tape.rows, self.tangent(point)[0]
        with np.errstate(all="ignore"):
            needed = np.where(
                rows.slopes > 0, (rows.signs * values[rows.outputs] - rows.limits) / rows.slopes, 0.0
            )
            needed[np.isin(rows.groups, worst_groups(rows, needed))] = 0.0
            norms = [np.linalg.norm((values[b.outputs] - b.readings) / b.radius) for b in self.tape.balls]
        return float(np.append(needed, norms).max(initial=0.0))

    def resolves(self, point: Floats) -> bool:
        """Whether the rounding of a run at this point is small beside the error bounds."""
        rows = self.tape.rows
        return bool((self.at(point)[rows.outputs, ERROR] <= _RESOLVED * rows.units)[rows.units > 0].all())

    def tangent(self, point: Floats, axes: Floats | None = None, gain: float = 0.0) -> tuple[Floats, Floats]:
        """See `Simulator.tangent`. The default axes are the coordinates that are not fixed."""
        self.effort += 2e-4 + 3e-7 * len(self.tape)
        return self._tangents.tangent(point, np.eye(len(point))[:, self.free] if axes is None else axes, gain)

    def least_squares(
        self, start: Floats, outputs: Ints, targets: Floats, weights: Floats, box: Interval, gain: float = 0.0
    ) -> tuple[Floats, float]:
        """A local minimum in the box of the weighted squared errors, by Marquardt's method, and its value."""

        def residuals(point: Floats) -> tuple[float, Floats, Floats]:
            values, slopes = self.tangent(point, gain=gain)
            errors, matrix = weights * (targets - values[outputs]), weights[:, None] * slopes[outputs]
            return (float(errors @ errors) if np.isfinite(matrix.sum()) else np.nan), errors, matrix

        point, damping, free = start.clip(box.lo, box.hi), 1e-6, self.free
        loss, errors, matrix = residuals(point)
        for _ in range(_FITTING_STEPS if loss < np.inf and len(free) else 0):
            if self.should_stop():
                break
            uphill = errors @ matrix
            held = np.where(uphill > 0, point[free] >= box.hi[free], point[free] <= box.lo[free])
            scale = ~held / (np.sqrt(np.einsum("ij,ij->j", matrix, matrix)) + 1e-300)
            try:
                left, sizes, right = np.linalg.svd(matrix * scale, full_matrices=False)
            except np.linalg.LinAlgError:
                break
            parts, before = (errors @ left) * (sizes > 1e-13), loss
            while damping < 1e4 and parts @ parts > 1e-7 * loss and not self.should_stop():
                trial = point.copy()
                trial[free] += scale * ((parts * sizes / (sizes**2 + damping**2)) @ right)
                if (found := residuals(trial := trial.clip(box.lo, box.hi)))[0] < loss:
                    point, (loss, errors, matrix), damping = trial, found, 0.3 * damping
                    break
                damping = max(5 * damping, 0.5 * sizes[sizes > 1e-13][-1])
            if not loss < (1 - 1e-5) * before:
                break
        return point, loss if loss < np.inf else np.inf

    def maximise(
        self, objective: Objective, start: Floats, lengths: Floats, precision: float
    ) -> tuple[Floats, Floats] | None:
        """A checked point near a local maximum, with its outputs. First moves are within about `lengths`."""
        with np.errstate(all="ignore"):
            return self._maximise(
                objective, start.clip(self.tape.box.lo, self.tape.box.hi), lengths, precision
            )

    def _maximise(
        self, objective: Objective, start: Floats, lengths: Floats, precision: float
    ) -> tuple[Floats, Floats] | None:
        if not len(self.free) or self.should_stop() or (frame := self._frame(start, lengths)) is None:
            return None if (out := self.check(start)) is None else (start, out)
        axes, units, factor = frame

        def arrive(point: Floats) -> Iterate:
            values, slopes = self.tangent(point := point.clip(self.tape.box.lo, self.tape.box.hi), axes)
            excess, matrix = self._linearised(values, slopes, units)
            if self._rows.outliers:
                lifted = np.isin(self._rows.groups, worst_groups(self._rows, excess))
                excess[lifted & np.isfinite(excess)] = -np.inf
            curvatures = np.zeros((len(self.tape.balls), len(self.free), len(self.free)))
            for k, ball in enumerate(self.tape.balls):
                own, gradient, curvatures[k] = self._linearised_ball(ball, values, slopes, factor)
                excess, matrix = np.append(excess, own), np.vstack([matrix, gradient])
            return Iterate(point, *objective(values, slopes), excess, matrix, curvatures)

        here, heading = arrive(start), np.zeros(len(self.free))
        radii = np.full(len(self.free), np.clip(here.violation, 0.5, 1e6))
        for _ in range(_STEPS if here.violation < np.inf else 0):
            if self.should_stop():
                break
            move, left = best_step(here, radii, 0.0)
            gain, stuck = here.gradient @ (move * radii), left > 0.99 * here.violation > 0
            if stuck or (abs(gain) <= precision and here.violation < 1e-3):
                break
            there = arrive(here.point + axes @ (move * radii))
            if not there.violation <= max(_OUTSIDE, here.violation):
                radii = 0.3 * radii * max(np.abs(move).max(), 0.1)
                continue
            onward = 2.0 if there.violation - left < 0.3 * max(_OUTSIDE, here.violation) else 1.0
            turn, heading = move * heading, move
            radii *= np.where(turn < -0.1, 0.4, np.where(np.abs(move) > 0.99, onward, 1.0))
            here = there
        return self._restore_feasibility(here, axes, arrive)

    def _restore_feasibility(
        self, here: Iterate, axes: Floats, arrive: Callable[[Floats], Iterate]
    ) -> tuple[Floats, Floats] | None:
        """Take the shortest Newton steps that end a little inside the rows, until a point passes the check.

        An equation has no inside, and may hold only on a face of the box. So neither gets that margin then.
        """
        room, margin = 3.0, _INSIDE
        has_inside = np.append(~self._is_equation, np.ones(len(self.tape.balls), dtype=np.bool_))
        has_inside[: 2 * len(here.point)] = not self.tape.equations
        for _ in range(_RESTORING_STEPS):
            if self.tape.equations:
                here = arrive(onto_equations(self.tape, here.point, axes, self.tangent))
                here.excess[np.flatnonzero(self._is_equation)] = 0.0  # `check` decides whether they are met
            if here.violation <= 0:
                if (out := self.check(here.point)) is not None:
                    return here.point, out
                margin *= 30
            elif not here.violation < _OUTSIDE:
                break
            if self.should_stop():
                break
            inside = max(margin, 0.05 * here.violation)
            # The axes of a tiny cell move the rows by far less than their units.
            worst = np.where(has_inside, here.excess, -np.inf).argmax()
            reach = np.clip(np.abs(here.matrix[worst]).sum(), 1e-12, 1.0)
            while room * reach < 1e5:
                radii = np.full(axes.shape[1], room * (max(here.violation, 0.0) + inside))
                move, left = best_step(here, radii, np.where(has_inside, inside, 0.0))
                if left < 0.5 * inside:
                    break
                room *= 5
            else:
                break
            here = arrive(here.point + axes @ (move * radii))
        return None

    def _linearised_ball(
        self, ball: Ball, values: Floats, slopes: Floats, factor: float
    ) -> tuple[float, Floats, Floats]:
        """The excess of the residuals' norm, its gradient, and its curvature by Gauss and Newton.

        The unit is the radius, at the search's first `factor`, divided by the root of the number of samples.
        """
        unit, scale = (
            ball.radius * (factor if ball.scaled else 1.0) / np.sqrt(len(ball.outputs)),
            self._rows.factor,
        )
        residuals, matrix = (values[ball.outputs] - ball.readings) / unit, slopes[ball.outputs] / unit
        norm, curvature = np.linalg.norm(residuals) + 1e-300, np.zeros((matrix.shape[1],) * 2)
        limit, rise = (values[scale], slopes[scale]) if ball.scaled else (1.0, 0.0)
        if np.isfinite((gram := matrix.T @ matrix / (2 * max(norm, 1.0))).sum()):
            sizes, vectors = np.linalg.eigh(gram)
            curvature = (vectors * np.sqrt(np.abs(sizes))).T
        radius = ball.radius / unit
        return float(norm - radius * limit), residuals @ matrix / norm - radius * rise, curvature

    def _linearised(self, values: Floats, slopes: Floats, units: Floats) -> tuple[Floats, Floats]:
        """The excess of each row over its limit, and its gradient, both divided by the row's unit."""
        rows = self._rows
        excess, matrix = rows.signs * values[rows.outputs] - rows.limits, slopes[rows.outputs]
        matrix *= (rows.signs / units)[:, None]
        if rows.slopes.any():
            excess -= rows.slopes * values[rows.factor]
            matrix -= np.outer(rows.slopes / units, slopes[rows.factor])
        return excess / units, matrix

    def _frame(self, point: Floats, lengths: Floats) -> tuple[Floats, Floats, float] | None:
        """Axes along which the rows move by about their error bounds, each row's unit, and the factor."""
        rows, (values, slopes) = self._rows, self.tangent(point)
        factor = float(values[rows.factor] or 1.0)
        units = rows.units * factor ** (rows.slopes != 0)
        matrix = self._linearised(values, slopes, np.where(units > 0, units, np.inf))[1]
        if not np.isfinite(matrix.sum() + point.sum()):
            return None
        matrix /= np.sqrt(np.count_nonzero(units) or 1)
        for ball in self.tape.balls:
            matrix = np.vstack([matrix, slopes[ball.outputs] / (ball.radius * factor**ball.scaled)])
        sizes = np.hypot(np.linalg.norm(matrix, axis=0), limits := 1 / np.maximum(lengths[self.free], 1e-150))
        if not np.isfinite(sizes).all():
            return None
        sizes = np.where(sizes > 0, sizes, 1 / (1 + np.abs(point[self.free])))
        triangle = np.linalg.qr(np.vstack([matrix / sizes, np.diag(np.maximum(limits / sizes, 1e-7))]))[1]
        axes = np.zeros((len(point), len(self.free)))
        axes[self.free] = np.linalg.svd(np.linalg.inv(triangle), full_matrices=False)[0]
        axes[self.free] /= np.linalg.norm(triangle @ axes[self.free], axis=0) * sizes[:, None]
        reach = np.abs(slopes[rows.outputs] @ axes[self.free]).sum(axis=1)
        return axes, np.where(units > 0, units, np.where(reach > 0, reach, 1.0)), factor
