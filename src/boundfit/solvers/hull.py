"""An interior-point method for the vertex relaxation of `contractors.vertices`. It only proposes weights.

The variables are a share s_v for each vertex, some free ones b, an excess x, and a noise sequence e_c for
each *channel*, which is one noisy signal at one vertex v(c). The program is

    minimise x  such that  sum_c coefficients_c * (radii_c e_c) + columns @ (s, b) = 0  at the active times,
    |e_c| <= s_v(c) + x / vertices,    sum(s) = 1,    cuts @ (s, b) >= 0,

where * is convolution. Its dual variables are the weights on the equations. Eliminating the noise leaves a
banded system with a few dense columns, so an iteration takes time in proportion to the record's length.
Mehrotra's predictor-corrector method (1992).
"""

from typing import Any, NamedTuple

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.arith.compiled import fast_kernel, fast_leaf

_ITERATIONS = 40
_FEASIBLE = 1e-3  # an iterate counts as feasible once this share of its first infeasibility is left
_SHARE_OF_EXCESS = 0.3  # a positive bound on x is accepted from this share of x on, which leaves it a margin
# The duality gaps that are accepted where x is negative, and where its sign is still open. Smaller ones give
# better weights for choosing a split, and decide more simplices.
_ROUGH, _CLOSE = 0.1, 1e-3
_FIRST_EXCESS = 3.0  # the excess from which the method starts
_TO_THE_EDGE = 0.97  # the share of the step to the boundary that is taken
_REGULARISER = 1e-14  # the share of its diagonal that is added to the banded matrix, which may be singular
# The arrays in `noise`: the distances to the upper and the lower bound; their multipliers; the reciprocals of
# the distances; the inverse of the Newton system's diagonal; the share of a change of the bound that the
# noise follows; the right sides of the two multipliers, and then their steps; and the step of the noise.
_P, _Q, _ZP, _ZQ, _IP, _IQ, _THETA, _KAPPA, _HP, _HQ, _MOVE = range(11)
# The arrays in `lines`, with an entry for each time.
_RESIDUAL, _RIGHT, _STEP, _TEMPORARY, _PIVOT = range(5)
_at: Any = np.uint64  # an unsigned index is not tested for being negative


class Hull(NamedTuple):
    coefficients: Floats  # (channels, lags)
    radii: Floats  # (signals, times). Channel c is signal c % signals at vertex c // signals.
    active: Bools  # the times at which the equation holds. The first lags - 1 are not among them.
    columns: Floats  # (times, vertices + free variables), with 0 at the other times
    cuts: Floats  # (cuts, vertices + free variables). They must imply that no share is negative.
    fineness: float = 1.0  # multiplies the tolerances, to decide programs whose least x is nearer to 0


class _State(NamedTuple):
    noise: Floats
    lines: Floats
    band: Floats  # (lags, times): the diagonals of the banded matrix
    lower: Floats  # (times, lags): its unit lower triangular factor
    columns: Floats  # the transpose of `Hull.columns`
    solved: Floats  # (dense variables, times): the dense columns after forward substitution
    system: Floats  # the Schur complement in the dense variables
    dense: Floats  # their values, steps, right sides, and the solution for the row sum(s) = 1
    slacks: Floats  # of the cuts: values, multipliers, the steps of both, and what the values miss
    sums: Floats  # for each vertex: of the multipliers, and two more for the Newton system


@fast_kernel
def solve_hull(hull: Hull, weights: Floats, multipliers: Floats, shares: Floats) -> int:
    """Fill in the weights, the cuts' multipliers and the relaxed solution (s, b). Returns the iterations.

    It stops once the least x is known to be positive, or is known to be negative and is found roughly.
    """
    (channels, lags), times, size = hull.coefficients.shape, len(hull.active), hull.columns.shape[1] + 1
    vertices, count = channels // len(hull.radii), len(hull.cuts)
    state = _State(
        np.zeros((11, channels, times)),
        np.zeros((5, times)),
        np.zeros((lags, times)),
        np.zeros((times, lags)),
        np.empty((size - 1, times)),
        np.empty((size, times)),
        np.zeros((size, size)),
        np.zeros((4, size)),
        np.zeros((5, count)),
        np.zeros((3, vertices)),
    )
    return _solve(hull, state, weights, multipliers, shares)


@fast_leaf
def _solve(hull: Hull, state: _State, weights: Floats, multipliers: Floats, shares: Floats) -> int:
    """`level` is the dual objective. `primal` and `dual` are what is left of the first infeasibilities."""
    noise, x, dx, slacks = state.noise, state.dense[0], state.dense[1], state.slacks
    channels, times, vertices = noise.shape[1], noise.shape[2], state.sums.shape[1]
    signals, pairs = channels // vertices, 2 * channels * times + len(hull.cuts)
    _fill(weights, 0.0)
    _fill(x[:vertices], 1 / vertices)
    x[-1], level, primal, dual = _FIRST_EXCESS, 0.0, 1.0, 1.0
    for c in range(channels):
        for k in (_P, _Q):
            _fill(noise[k, c], (1 + x[-1]) / vertices)
            _fill(noise[k + _ZP - _P, c], 0.5 / (signals * times))
    for r in range(len(hull.cuts)):
        slacks[0, r] = max(_dot(hull.cuts[r], x[:-1]), 1 / vertices)
        slacks[1, r] = noise[_P, 0, 0] * noise[_ZP, 0, 0] / slacks[0, r]
    for i in range(len(state.columns)):
        for t in range(times):
            state.columns[i, t] = hull.columns[t, i]
        _add(state.lines[_RESIDUAL], x[i], state.columns[i])
    iteration = 0
    while iteration < _ITERATIONS:
        iteration += 1
        total = _factor(hull, state) + _dot(slacks[0], slacks[1])
        if not total < np.inf:
            break
        target = change = forward = backward = 0.0
        for stage in range(2):
            change = _direction(hull, state, weights, level, target, stage)
            forward, backward, after = _steps(hull, state)
            target = total / pairs * max(min(after / total, 1.0) ** 2, 1e-3)
        forward, backward = min(_TO_THE_EDGE * forward, 1.0), min(_TO_THE_EDGE * backward, 1.0)
        if not forward + backward + abs(change) < np.inf:
            break
        for c in range(channels):
            room = forward * (dx[c // signals] + dx[-1] / vertices)
            p, q, move = noise[_P, c], noise[_Q, c], noise[_MOVE, c]
            for t in range(times):
                p[t] += room - forward * move[t]
                q[t] += room + forward * move[t]
            _add(noise[_ZP, c], backward, noise[_HP, c])
            _add(noise[_ZQ, c], backward, noise[_HQ, c])
        _add(x, forward, dx)
        _add(slacks[0], forward, slacks[2])
        _add(slacks[1], backward, slacks[3])
        _add(weights, backward, state.lines[_STEP])
        _add(state.lines[_RESIDUAL], -forward, state.lines[_RESIDUAL])
        level, primal, dual = level + backward * change, primal * (1 - forward), dual * (1 - backward)
        feasible = _FEASIBLE * hull.fineness
        if dual < feasible and level > max(_SHARE_OF_EXCESS * x[-1] * (primal < feasible), 0.0):
            break
        if primal < feasible and x[-1] - level < (_ROUGH if x[-1] < 0 else _CLOSE * hull.fineness):
            break
    for i in range(len(shares)):
        shares[i] = x[i]
    for i in range(len(multipliers)):
        multipliers[i] = slacks[1, i]
    return iteration


@fast_leaf
def _fill(values: Floats, value: float) -> None:
    for i in range(len(values)):
        values[i] = value


@fast_leaf
def _add(target: Floats, weight: float, source: Floats) -> None:
    for i in range(len(source)):
        target[i] += weight * source[i]


@fast_leaf
def _dot(left: Floats, right: Floats) -> float:
    total = 0.0
    for i in range(len(right)):
        total += left[i] * right[i]
    return total


@fast_leaf
def _convolve(target: Floats, coefficients: Floats, source: Floats) -> None:
    for k in range(len(coefficients)):
        if coefficients[k] != 0:
            _add(target[k:], coefficients[k], source[: len(source) - k])


@fast_leaf
def _factor(hull: Hull, state: _State) -> float:
    """Assemble and factor the Newton system. Returns the complementarity of the noise's bounds."""
    noise, lines, band, lower, columns, solved, system, _, slacks, sums = state
    channels, times, vertices, lags = noise.shape[1], noise.shape[2], sums.shape[1], len(band)
    signals, size, total = channels // vertices, hull.columns.shape[1] + 1, 0.0
    scaled, spread, column = lines[_TEMPORARY], lines[_STEP], lines[_RIGHT]
    for k in range(lags):
        _fill(band[k], 0.0)
    for i in range(size):
        _fill(solved[i], 0.0)
    for i in range(size - 1):
        _add(solved[i], 1.0, columns[i])
    for v in range(vertices):
        _fill(column, 0.0)
        norm = stiffness = 0.0
        for c in range(v * signals, (v + 1) * signals):
            p, q, zp, zq, ip, iq = (
                noise[_P, c],
                noise[_Q, c],
                noise[_ZP, c],
                noise[_ZQ, c],
                noise[_IP, c],
                noise[_IQ, c],
            )
            theta, kappa, radii, a = (
                noise[_THETA, c],
                noise[_KAPPA, c],
                hull.radii[c % signals],
                hull.coefficients[c],
            )
            for t in range(times):
                both = 1 / (p[t] * q[t])
                ip[t], iq[t] = q[t] * both, p[t] * both
            for t in range(times):
                up, down = zp[t] * ip[t], zq[t] * iq[t]
                inverse = 1 / (up + down)
                theta[t], kappa[t] = inverse, (up - down) * inverse
                stiffness += 4 * up * down * inverse
            total += _dot(p, zp) + _dot(q, zq)
            for t in range(times):
                norm += zp[t] + zq[t]
            for t in range(times):
                scaled[t], spread[t] = theta[t] * radii[t] * radii[t], kappa[t] * radii[t]
            _convolve(column, a, spread)
            for k in range(lags):
                for j in range(k + 1):  # the equations at t + k and t + j share the sample t
                    if a[k] * a[j] != 0:
                        _add(band[k - j, k:], a[k] * a[j], scaled[: times - k])
        sums[0, v], sums[1, v] = norm, stiffness
        for t in range(times):
            column[t] *= hull.active[t]
        _add(solved[v], 1.0, column)
        _add(solved[size - 1], 1 / vertices, column)
    pivots = lines[_PIVOT]  # their reciprocals, and 0 at the times that are not active
    for t in range(lags - 1, times):
        rest = band[0, t] * (1 + _REGULARISER) + 1e-300
        for k in range(lags - 1, 0, -1):
            value = band[_at(k), _at(t)]
            for j in range(k + 1, lags):
                value -= scaled[_at(j)] * lower[_at(t - k), _at(j - k)]
            entry = value * pivots[_at(t - k)]
            scaled[_at(k)], lower[_at(t), _at(k)], rest = value, entry, rest - value * entry
        pivots[t] = 1 / max(rest, _REGULARISER * band[0, t]) if hull.active[t] else 0.0
    for i in range(0, size, 4):
        _forward(
            lower,
            solved[i],
            solved[min(i + 1, size - 1)],
            solved[min(i + 2, size - 1)],
            solved[min(i + 3, size - 1)],
        )
    for i in range(size):
        own = solved[i]
        for t in range(times):
            scaled[t] = pivots[t] * own[t]
        for j in range(i + 1):
            system[i, j] = _dot(scaled, solved[j])
    for v in range(vertices):
        system[v, v] += sums[1, v]
        system[size - 1, v] += sums[1, v] / vertices
        system[size - 1, size - 1] += sums[1, v] / vertices**2
    for r in range(len(hull.cuts)):
        for i in range(size - 1):
            _add(system[i], slacks[1, r] / slacks[0, r] * hull.cuts[r, i], hull.cuts[r, : i + 1])
    for i in range(size):  # Cholesky
        for j in range(i + 1):
            value = system[i, j] - _dot(system[i, :j], system[j, :j])
            system[i, j] = (
                value / system[j, j] if j < i else np.sqrt(max(value, _REGULARISER * system[i, i] + 1e-300))
            )
    _fill(state.dense[3], 0.0)
    _fill(state.dense[3, :vertices], 1.0)
    _solve_dense(system, state.dense[3])
    return total


@fast_leaf
def _forward(lower: Floats, a: Floats, b: Floats, c: Floats, d: Floats) -> None:
    """Forward substitution in four right sides, which may be the same. One alone would wait on each sum."""
    lags = lower.shape[1]
    for t in range(lags - 1, len(a)):
        x, y, z, w = a[_at(t)], b[_at(t)], c[_at(t)], d[_at(t)]
        for k in range(lags - 1, 0, -1):
            weight, s = lower[_at(t), _at(k)], _at(t - k)
            x, y, z, w = x - weight * a[s], y - weight * b[s], z - weight * c[s], w - weight * d[s]
        a[_at(t)], b[_at(t)], c[_at(t)], d[_at(t)] = x, y, z, w


@fast_leaf
def _solve_dense(system: Floats, values: Floats) -> None:
    for i in range(len(values)):
        values[i] = (values[i] - _dot(system[i], values[:i])) / system[i, i]
    for i in range(len(values) - 1, -1, -1):
        values[i] /= system[i, i]
        _add(values, -values[i], system[i, :i])


@fast_leaf
def _direction(hull: Hull, state: _State, weights: Floats, level: float, target: float, stage: int) -> float:
    """The Newton step toward this complementarity.

    Stage 1 corrects that of stage 0. Returns the level's step.
    """
    noise, lines, _, lower, columns, solved, system, dense, slacks, sums = state
    channels, times, vertices, lags = noise.shape[1], noise.shape[2], sums.shape[1], lower.shape[1]
    signals, (x, dx, right, ones), size = (
        channels // vertices,
        (dense[0], dense[1], dense[2], dense[3]),
        dense.shape[1],
    )
    line, step, scaled, pivots = lines[_RIGHT], lines[_STEP], lines[_TEMPORARY], lines[_PIVOT]
    _fill(line, 0.0)
    _add(line, -1.0, lines[_RESIDUAL])
    _fill(right, 0.0)
    right[-1] = -1.0
    for c in range(channels):
        v, hp, hq, move, kappa = c // signals, noise[_HP, c], noise[_HQ, c], noise[_MOVE, c], noise[_KAPPA, c]
        zp, zq, ip, iq, theta, radii = (
            noise[_ZP, c],
            noise[_ZQ, c],
            noise[_IP, c],
            noise[_IQ, c],
            noise[_THETA, c],
            hull.radii[c % signals],
        )
        room, total = dx[v] + dx[-1] / vertices, 0.0
        for t in range(times):
            hp[t] = (target - stage * hp[t] * (room - move[t])) * ip[t] - zp[t]
        for t in range(times):
            hq[t] = (target - stage * hq[t] * (room + move[t])) * iq[t] - zq[t]
        for t in range(times):
            total += hp[t] + hq[t] - kappa[t] * (hp[t] - hq[t])
            scaled[t] = radii[t] * theta[t] * (hp[t] - hq[t])
        _convolve(line, hull.coefficients[c], scaled)
        total += sums[0, v] / signals
        right[v] += total + level / signals
        right[-1] += total / vertices
    for r in range(len(hull.cuts)):
        slacks[4, r] = _dot(hull.cuts[r], x[:-1]) - slacks[0, r]
        slacks[3, r] = (target - stage * slacks[2, r] * slacks[3, r]) / slacks[0, r] - slacks[1, r]
        _add(right, slacks[1, r] + slacks[3, r] - slacks[1, r] / slacks[0, r] * slacks[4, r], hull.cuts[r])
    _forward(lower, line, line, line, line)
    for t in range(times):
        scaled[t] = line[t] * pivots[t]
    for i in range(size):
        right[i] += _dot(scaled, solved[i]) + (_dot(weights, columns[i]) if i < size - 1 else 0.0)
    _solve_dense(system, right)
    change = -right[:vertices].sum() / ones[:vertices].sum()
    for i in range(size):
        dx[i] = right[i] + change * ones[i]
        _add(line, -dx[i], solved[i])
    for t in range(times - 1, lags - 2, -1):
        value = pivots[_at(t)] * line[_at(t)]
        for k in range(min(lags, times - t) - 1, 0, -1):
            value -= lower[_at(t + k), _at(k)] * step[_at(t + k)]
        step[_at(t)] = value
    _fill(step[: lags - 1], 0.0)
    for r in range(len(hull.cuts)):
        slacks[2, r] = _dot(hull.cuts[r], dx[:-1]) + slacks[4, r]
        slacks[3, r] -= slacks[1, r] / slacks[0, r] * slacks[2, r]
    for c in range(channels):
        hp, hq, move, kappa, theta = (
            noise[_HP, c],
            noise[_HQ, c],
            noise[_MOVE, c],
            noise[_KAPPA, c],
            noise[_THETA, c],
        )
        zp, zq, ip, iq, radii = (
            noise[_ZP, c],
            noise[_ZQ, c],
            noise[_IP, c],
            noise[_IQ, c],
            hull.radii[c % signals],
        )
        room = dx[c // signals] + dx[-1] / vertices
        _fill(move, 0.0)
        for k in range(lags):
            if hull.coefficients[c, k] != 0:
                _add(move, hull.coefficients[c, k], step[k:])
        for t in range(times):
            move[t] = theta[t] * (radii[t] * move[t] - hp[t] + hq[t]) + kappa[t] * room
        for t in range(times):
            hp[t] -= zp[t] * ip[t] * (room - move[t])
        for t in range(times):
            hq[t] -= zq[t] * iq[t] * (room + move[t])
    return float(change)


@fast_leaf
def _steps(hull: Hull, state: _State) -> tuple[float, float, float]:
    """The longest primal and dual steps, and the complementarity after them if they are cut to at most 1."""
    noise, dx, slacks, vertices = state.noise, state.dense[1], state.slacks, state.sums.shape[1]
    signals, scaled = noise.shape[1] // vertices, state.lines[_TEMPORARY]
    forward = backward = 0.5
    now = by_primal = by_dual = by_both = 0.0
    for c in range(noise.shape[1]):
        room, move = dx[c // signals] + dx[-1] / vertices, noise[_MOVE, c]
        for side in range(2):
            sign, value, inverse = 2.0 * side - 1, noise[_P + side, c], noise[_IP + side, c]
            z, dz = noise[_ZP + side, c], noise[_HP + side, c]
            for t in range(len(move)):
                change = room + sign * move[t]
                now, by_primal = now + value[t] * z[t], by_primal + change * z[t]
                by_dual, by_both = by_dual + value[t] * dz[t], by_both + change * dz[t]
                scaled[t] = max(-change * inverse[t], 0.0)
            forward = _greatest(scaled, forward)
            for t in range(len(move)):
                scaled[t] = max(-dz[t] / z[t], 0.0)
            backward = _greatest(scaled, backward)
    for r in range(len(hull.cuts)):
        forward, backward = (
            max(forward, -slacks[2, r] / slacks[0, r]),
            max(backward, -slacks[3, r] / slacks[1, r]),
        )
        now, by_primal = now + slacks[0, r] * slacks[1, r], by_primal + slacks[2, r] * slacks[1, r]
        by_dual, by_both = by_dual + slacks[0, r] * slacks[3, r], by_both + slacks[2, r] * slacks[3, r]
    primal, dual = min(1 / forward, 1.0), min(1 / backward, 1.0)
    return 1 / forward, 1 / backward, now + primal * by_primal + dual * by_dual + primal * dual * by_both


@fast_leaf
def _greatest(values: Floats, least: float) -> float:
    """Of numbers that are not negative. They are compared as integers, which the compiler can vectorise."""
    bits, most = values.view(np.int64), np.int64(0)
    for i in range(len(bits)):
        most = max(most, bits[i])
    bits[0] = most
    return max(float(values[0]), least)
