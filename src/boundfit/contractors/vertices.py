"""The vertex relaxation of a `Bilinear` equation: one weight vector gives a bound on a whole simplex.

Take any weights on the equation's times, and sum. The noise then has the weights A(a)' w, where A(a) is the
convolution with the coefficients. So every feasible point has

    w @ data @ (1, a, b) <= |radii * A(a)' w|_1.

The right side is convex in a, and the left is linear. So if this fails at each vertex of a simplex, for every
b in its box, then it fails on the whole simplex. Multiples of linear inequalities, the *cuts*, may be added,
and so may an objective, which the sum then bounds. That needs no simulation, stability or starting value.

An outlier's noise has no bound, so the equations that may touch one get no weight. That frees the whole
state, and not just one sample. So once an outlier's time is known, its noise is bounded from one equation.

`solvers.hull` proposes the weights, and `_bound` proves what they give, with all rounding charged.
"""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.compiled import fast_kernel, kernel
from boundfit.arith.interval import EPSILON, Interval
from boundfit.arith.rounding import TINY
from boundfit.program.tape import Bilinear
from boundfit.solvers.hull import Hull, solve_hull

# An edge is split where the weights lose most. This much is added to each vertex's share of the relaxed
# solution, and this much of the noise weights' change along the edge counts as lost too. Larger values keep
# the simplices rounder.
_LEAST_SHARE, _CHANGE = 0.05, 0.1
_WEAK = (
    1e-6  # a direction of b that moves the equations by less than this share of the noise counts as unseen
)
_MOST_RADIUS = 1e4  # an outlier whose proved radius is more times the noise than this would upset the solver


class _Terms(NamedTuple):
    """An equation in floats. The errors bound what these miss, at any point of the box."""

    data: Floats
    errors: Floats  # at each time, with the rounding of the weighted sum
    coefficients: Floats
    drift: Floats  # of each signal's coefficients together, with the rounding of their convolution
    radii: Floats
    lows: Floats  # the ends of `Bilinear.scaled`
    highs: Floats
    lo: Floats  # the box of (1, a, b)
    hi: Floats
    blur: Floats  # how far each entry of (1, a) at a vertex may be from its float


class Simplex(NamedTuple):
    """A cell with its cuts. A *cut* is a row that is not negative at any feasible point."""

    vertices: Floats  # (1, a) at each
    cuts: Floats  # in (1, a, b)
    chords: Floats  # further cuts, as their values at the vertices
    bends: Floats  # for each chord and pair of vertices, what it would gain from a split of that edge
    hull: Hull
    frame: Floats  # (1, a, b) as a linear function of the variables of `hull`


class Attempt(NamedTuple):
    """What one solve found."""

    empty: bool  # whether it is proved that no point is feasible with a factor up to the relaxation's
    bound: float  # proved of the objective
    factor: float  # proved to be at most the factor of any feasible point
    point: Floats  # the relaxed solution (1, a, b)
    gains: Floats  # for each pair of vertices, the worth of a split of that edge
    iterations: int
    # The weights of the equation's times, of the cell's cuts and then the objective, and of its chords.
    weights: tuple[Floats, Floats, Floats]
    slack: float  # proved maximum of their sum without the objective, which is negative if `empty`


class VertexRelaxation:
    def __init__(self, equation: Bilinear, box: Interval, cuts: Floats, factor: float) -> None:
        """`box` holds the variables. Only points whose factor is at most `factor` count."""
        self.equation, self.factor, size = equation, factor, equation.coefficients.shape[2]
        self.box = box = Interval.concatenate([Interval.of(1.0), box])
        corners = None if box[1:size].is_point.any() else equation.corners
        corners = _around(box[1:size]) if corners is None else corners
        self._corners = np.column_stack([np.ones(size), corners.mid])
        reach = np.append(1.0, corners.mag.max(axis=0))
        blur = np.append(0.0, corners.rad.max(axis=0)) * 2 + (size + 4) * EPSILON * reach
        self.sizes = sizes = np.append(reach + blur, box.mag[size:])
        """Bounds on |(1, a, b)| in the first simplex."""
        data, coefficients, (times, width) = equation.data, equation.coefficients, equation.data.shape
        lags = coefficients.shape[1]
        self._terms = _Terms(
            data=data.mid,
            errors=(data.rad + (times + width + 4) * EPSILON * data.mag) @ sizes * (1 + 2 * width * EPSILON),
            coefficients=coefficients.mid,
            drift=2
            * (
                coefficients.rad @ sizes[:size]
                + coefficients.mag @ (blur + (size + lags + 2) * EPSILON * sizes[:size])
            ).sum(axis=1),
            radii=equation.radii,
            lows=equation.scaled.lo,
            highs=equation.scaled.hi,
            lo=box.lo,
            hi=box.hi,
            blur=blur,
        )
        self.polynomial = self._terms.coefficients[0].T
        """The coefficients of the output's lags, as a linear function of (1, a)."""
        faces = np.eye(width)[1:]
        lower, upper = faces.copy(), -faces
        lower[:, 0], upper[:, 0] = -box.lo[1:], box.hi[1:]
        self._cuts = np.vstack([cuts, lower[~box.is_point[1:]], upper[~box.is_point[1:]]])
        self._centre()
        self._prepare(equation.active)

    def _centre(self) -> None:
        """Move the data to the middle of the noise's range and of the box of b."""
        equation, terms, size = self.equation, self._terms, len(self._corners)
        data, middles = terms.data.copy(), self.factor * equation.scaled.mid
        for signal, lag in np.ndindex(terms.coefficients.shape[:2]):
            data[:, :size] += np.outer(
                np.roll(middles[signal], lag) * equation.active, terms.coefficients[signal, lag]
            )
        self._radii = terms.radii + self.factor * equation.scaled.rad
        self._noise = float(
            np.linalg.norm(self._radii, axis=1)
            @ np.abs(terms.coefficients @ self._corners.T).max(axis=(1, 2))
        )
        self._data, self._middle, self._widths = data, self.box.mid[size:], self.box.rad[size:]
        data[:, 0] += data[:, size:] @ self._middle

    def _prepare(self, active: Bools) -> None:
        """Give the solver columns for b that are orthogonal at these times, and what they cannot explain."""
        data, noise, radii, size = self._data, self._noise, self._widths, len(self._corners)
        left, values, right = np.linalg.svd(data[:, size:] * active[:, None] * radii, full_matrices=False)
        strong, scales = values > _WEAK * noise, np.maximum(values, _WEAK * noise) + TINY
        axes, explained = radii[:, None] * right.T / scales, (left * strong).T @ data[:, :size]
        self._frame = np.block(
            [[np.eye(size), np.zeros((size, len(scales)))], [-axes @ explained, axes * noise]]
        )
        self._frame[size:, 0] += self._middle
        moves = data[:, size:] @ axes
        self._residuals, self._columns = data[:, :size] - moves @ explained, moves * noise
        self._basis, self._to_basis = left[:, strong] * active[:, None], axes[:, strong]
        self._moves, self.active = moves[:, strong], active

    def _free(self, holes: Ints) -> Bools:
        """The times at which an outlier may be. Each hole is the first and the last time of one."""
        free = np.zeros(len(self.active), dtype=np.bool_)
        for first, last in holes.tolist():
            free[first : last + 1] = True
        return free & self.equation.doubtful

    def _untouched(self, free: Bools) -> Bools:
        """The times at which the equation holds, and has no noise of these times."""
        return self.equation.active & ~np.convolve(free, np.ones(len(self.polynomial.T), bool))[: len(free)]

    def with_holes(self, holes: Ints, vertices: Floats) -> VertexRelaxation:
        """The relaxation on one simplex, for the points that have their outliers in these holes."""
        if not len(holes):
            return self
        own, free = copy(self), self._free(holes)
        own._prepare(self._untouched(free))
        own._terms, own._radii = self._terms._replace(radii=self._terms.radii.copy()), self._radii.copy()
        for time, last in [*holes.tolist(), *holes[-2::-1].tolist()]:  # a first sample needs the later ones
            if time == last and free[time]:
                free[time] = False
                radius = own._outlier_radius(time, self._untouched(free), vertices)
                if radius < _MOST_RADIUS * self._radii.max():
                    own._terms.radii[0, time] = own._radii[0, time] = radius
                else:
                    free[time] = True
        own.active = self._untouched(free)
        return own

    def _outlier_radius(self, time: int, usable: Bools, vertices: Floats) -> float:
        """A proved bound on the noise at this time, from the `usable` equation in which it weighs most.

        In a weighted sum, that equation has the weight 1 or -1, and others that touch no hole cancel its b.
        The one term of this noise is then at most the slack of the rest.
        """
        terms, values = self._terms, vertices @ self.polynomial
        least = np.maximum(values.min(axis=0), -values.max(axis=0)) * (1 - 2 * EPSILON) - 2 * terms.drift[0]
        least = np.where(usable[time : time + len(least)], least[: len(usable) - time], 0.0)
        if not least[lag := int(least.argmax())] > 0:
            return np.inf
        weights = -self._basis @ self._moves[time + lag]
        weights[time + lag] = 1.0
        cuts, chords, none = self._cuts[:0], np.zeros((0, len(vertices))), np.zeros(0)
        slacks = [
            _bound(terms, vertices, own, cuts, none, chords, none, self.factor)[0]
            for own in (weights, -weights)
        ]
        return float(max(*slacks, 0.0) / least[lag] * (1 + 4 * EPSILON))

    def need(self, point: Floats, cut: Floats | None, holes: Ints) -> float:
        """About the factor on the noise that the point's a needs, with any b that meets the cut. No proof."""
        size, free = len(self._corners), self._free(holes)
        active, a = self.active | self._untouched(free), point[:size]
        cuts = self._cuts if cut is None else np.vstack([self._cuts, cut])
        rows = cuts[cuts[:, size:].any(axis=1)] @ self._frame
        rows = np.vstack([np.eye(1, 1 + len(point) - size), np.c_[rows[:, :size] @ a, rows[:, size:]]])
        columns = np.c_[self._residuals @ a, self._columns] * active[:, None]
        rows /= np.abs(rows).max(axis=1, keepdims=True) + TINY
        hull = Hull(self._terms.coefficients @ a, self._radii, active, columns, rows)
        weights, solution = np.empty(len(active)), np.empty(rows.shape[1])
        solve_hull(hull, weights, np.empty(len(rows)), solution)
        noise = np.convolve(weights, hull.coefficients[0, ::-1])[hull.coefficients.shape[1] - 1 :]
        return float(abs(weights @ columns @ solution) / (np.abs(noise) @ self._radii[0] + TINY))

    def highest(self, rows: Floats, vertices: Floats) -> Floats:
        """Proved maxima of these rows in (1, a, b) on each of some simplices, with b anywhere in its box."""
        terms, size = self._terms, len(self._corners)
        rest = np.maximum(rows[:, size:] * terms.lo[size:], rows[:, size:] * terms.hi[size:]).sum(axis=1)
        rounding = (
            2 * np.abs(rows[:, :size]) @ terms.blur
            + 2 * len(self.sizes) * EPSILON * np.abs(rows) @ self.sizes
        )
        return np.asarray((vertices @ rows[:, :size].T).max(axis=-2) + (rest + rounding + TINY))

    def vertices(self, shares: Floats) -> Floats:
        """(1, a) at the vertices that have these exact barycentric coordinates in the first simplex."""
        return np.asarray(shares @ self._corners)

    @property
    def blur(self) -> Floats:
        return self._terms.blur

    def simplex(self, vertices: Floats) -> Simplex | None:
        """The cell with these vertices, or None if a cut alone rules it out."""
        size, terms = len(vertices), self._terms
        highest = self.highest(np.vstack([self._cuts, -self._cuts]), vertices).reshape(2, -1)
        forms = [
            stability_form(each, vertices, terms.blur)[0] for each in self.equation.stable if len(each) > 3
        ]
        if (highest[0] < 0).any() or any((form < 0).all() for form in forms):
            return None
        chords, bends = np.zeros((len(forms), size)), np.zeros((len(forms), size, size))
        for k, form in enumerate(forms):  # antisymmetric terms do not change a quadratic form
            means, diagonal = form.mean(axis=1), np.diag(form)
            chords[k] = (form + means[:, None] - means).max(axis=1) + 16 * EPSILON * np.abs(form).max()
            bends[k] = np.abs(diagonal[:, None] + diagonal - 2 * form)
        useful, frame = chords.min(axis=1) < 0, self._frame.copy()
        frame[:, :size] = frame[:, :size] @ vertices.T
        cuts, free = self._cuts[highest[1] > 0], np.eye(size, frame.shape[1])
        hull = Hull(
            (terms.coefficients @ vertices.T)
            .transpose(2, 0, 1)
            .reshape(-1, terms.coefficients.shape[1])
            .copy(),
            self._radii,
            self.active,
            np.hstack([self._residuals @ vertices.T, self._columns]) * self.active[:, None],
            np.vstack([free, chords[useful] @ free, cuts @ frame]),
        )
        return Simplex(vertices, cuts, chords[useful], bends[useful], hull, frame)

    def attempt(self, cell: Simplex, objective: Floats | None = None, cutoff: float = 0.0) -> Attempt:
        """Try to show that the cell has no feasible point, or none whose `objective` is above the cutoff."""
        size, hull, cuts = len(cell.vertices), cell.hull, cell.cuts
        rows = hull.cuts
        if objective is not None:
            cuts = np.vstack([cuts, objective])
            cuts[-1, 0] -= cutoff
            rows = np.vstack([rows, cuts[-1] @ cell.frame])
        scales = np.abs(rows).max(axis=1) + TINY
        weights, multipliers, solution = (
            np.empty(len(hull.active)),
            np.empty(len(rows)),
            np.empty(rows.shape[1]),
        )
        iterations = solve_hull(hull._replace(cuts=rows / scales[:, None]), weights, multipliers, solution)
        multipliers = np.maximum(multipliers / scales, 0.0)
        of_chords, of_cuts = (
            multipliers[size : size + len(cell.chords)],
            multipliers[size + len(cell.chords) :],
        )
        weights = -weights * self.active
        weights -= self._basis @ (weights @ self._moves - of_cuts @ cuts[:, size:] @ self._to_basis)
        weights[~self.active] = 0.0  # `_bound` would take these times for equations
        bound, count = np.inf, len(cell.cuts)
        empty, factor = _bound(
            self._terms,
            cell.vertices,
            weights,
            cell.cuts,
            of_cuts[:count],
            cell.chords,
            of_chords,
            self.factor,
        )
        if objective is not None and of_cuts[-1] > 0:
            scale, cuts[-1] = 1 / of_cuts[-1], objective
            bound = _bound(
                self._terms,
                cell.vertices,
                weights * scale,
                cuts,
                np.append(of_cuts[:count] * scale, 1.0),
                cell.chords,
                of_chords * scale,
                self.factor,
            )[0]
        if self.equation.outliers:  # their radii hold only up to the relaxation's factor
            factor = min(factor, self.factor)
        shares = np.sqrt(np.maximum(solution[:size], 0.0) + _LEAST_SHARE)
        gains = _losses(hull.coefficients, hull.radii, weights) + np.tensordot(of_chords, cell.bends, 1)
        return Attempt(
            empty < 0,
            bound,
            factor,
            cell.frame @ solution,
            gains * np.outer(shares, shares),
            iterations,
            (weights, of_cuts, of_chords),
            empty,
        )


def _around(box: Interval) -> Interval:
    """The vertices of a simplex that holds the box."""
    widths = (Interval.of(box.hi) - box.lo) * float(len(box))
    steps = np.vstack([np.zeros(len(box)), np.diag(np.where(box.is_point, 0.0, widths.hi))])
    return Interval.of(box.lo) + steps


def stability_form(polynomial: Interval, vertices: Floats, blur: Floats) -> tuple[Floats, Floats]:
    """A matrix Q with s @ Q @ s >= 0 for the barycentric coordinates s of every stable point of the simplex.

    The Schur-Cohn matrix L L' - M M' of a stable polynomial is positive semidefinite. L and M are the
    triangular Toeplitz matrices of its coefficients, in their own and in reverse order. Q is that matrix's
    quadratic form along the vector that is worst at the centre, with each entry rounded up. The second
    result is that vector.
    """
    middle, order = polynomial.mid, len(polynomial) - 1
    values, lags = vertices @ middle.T, np.subtract.outer(np.arange(order), np.arange(order))
    both = np.array([values, values[:, ::-1]])[:, :, lags] * (lags >= 0)
    first, second = both.mean(axis=1)
    direction = np.linalg.eigh(first @ first.T - second @ second.T)[1][:, 0]
    x, z = direction @ both
    reach = np.abs(vertices).max(axis=0) + blur
    miss = (polynomial.rad @ reach + np.abs(middle) @ (blur + (len(blur) + order) * EPSILON * reach)).sum()
    size = np.abs(values).sum(axis=1).max() + miss  # with |direction| <= 1, these bound the norms
    return np.asarray(x @ x.T - z @ z.T + 5 * size * (miss + (order + 2) * EPSILON * size) + TINY), direction


@kernel
def _bound(
    terms: _Terms,
    vertices: Floats,
    weights: Floats,
    cuts: Floats,
    of_cuts: Floats,
    chords: Floats,
    of_chords: Floats,
    factor: float,
) -> tuple[float, float]:
    """A proved maximum, on the simplex, of the slack in the weighted equations plus the weighted cuts.

    That sum is not negative at a feasible point. The second result is the least factor at which it may be so.
    """
    (signals, lags, size), (times, width) = terms.coefficients.shape, terms.data.shape
    row, shared, mass = np.zeros(width), TINY, 0.0
    for t in range(times):
        shared, mass = shared + abs(weights[t]) * terms.errors[t], mass + abs(weights[t])
        for j in range(width):
            row[j] -= weights[t] * terms.data[t, j]
    rest = total = 0.0
    for j in range(width):
        reach, magnitude = max(-terms.lo[j], terms.hi[j]), abs(row[j])
        for r in range(len(cuts)):
            row[j], magnitude = row[j] + of_cuts[r] * cuts[r, j], magnitude + abs(of_cuts[r] * cuts[r, j])
        if j < size:
            reach = 0.0
            for v in range(size):
                reach = max(reach, abs(vertices[v, j]) + terms.blur[j])
            shared += magnitude * terms.blur[j]
        else:
            rest += max(row[j] * terms.lo[j], row[j] * terms.hi[j])
        total += magnitude * reach
    margin, noise = 1 + (signals * times + len(cuts) + width + 12) * EPSILON, np.empty(times)
    highest, least = -np.inf, np.inf
    for v in range(size):
        fixed, scaled, value, magnitude = shared, 0.0, rest, total
        for s in range(signals):
            noise[:] = 0.0
            for k in range(lags):
                coefficient, later = 0.0, weights[k:]
                for j in range(size):
                    coefficient += terms.coefficients[s, k, j] * vertices[v, j]
                for t in range(times - k):
                    noise[t] -= coefficient * later[t]
            widest = farthest = 0.0
            for t in range(times):
                low, high = terms.lows[s, t], terms.highs[s, t]
                fixed, scaled = (
                    fixed + abs(noise[t]) * terms.radii[s, t],
                    scaled + max(noise[t] * low, noise[t] * high),
                )
                widest, farthest = max(widest, terms.radii[s, t]), max(farthest, high - low)
            fixed, scaled = fixed + terms.drift[s] * mass * widest, scaled + terms.drift[s] * mass * farthest
        for j in range(size):
            value += row[j] * vertices[v, j]
        for r in range(len(chords)):
            value, magnitude = (
                value + of_chords[r] * chords[r, v],
                magnitude + abs(of_chords[r] * chords[r, v]),
            )
        fixed, scaled = fixed * margin, scaled * margin + TINY
        value += fixed + (len(cuts) + len(chords) + width + 8) * EPSILON * (magnitude + fixed)
        found = value + factor * scaled + 4 * EPSILON * (abs(value) + factor * scaled)
        if not abs(found) < np.inf:
            return np.inf, 0.0
        highest, least = max(highest, found), min(least, -value / scaled * (1 - 2 * EPSILON))
    return highest, max(least, 0.0)


@fast_kernel
def _losses(coefficients: Floats, radii: Floats, weights: Floats) -> Floats:
    """For each pair of vertices, how far the norm of the noise weights lies below its chord between them."""
    (channels, lags), (signals, times) = coefficients.shape, radii.shape
    noise, found = np.zeros((channels, times)), np.zeros((channels // signals, channels // signals))
    for c in range(channels):
        own = noise[c]
        for k in range(lags):
            later = weights[k:]
            for t in range(times - k):
                own[t] += coefficients[c, k] * later[t]
        for t in range(times):
            own[t] *= radii[c % signals, t]
        for other in range(c % signals, c, signals):
            total, theirs = 0.0, noise[other]
            for t in range(times):
                x, y = own[t], theirs[t]
                total += abs(x) + abs(y) - abs(x + y) + _CHANGE * abs(x - y)
            found[c // signals, other // signals] += total
    return found
