"""Bounds and contracts cells of a tape, by linear programs in the symbols of their Taylor models.

A row whose form is c + a @ w + b @ q, within e, gives a @ w + b @ q <= limit - c + e at every feasible point,
where q holds the terms of second order. Every bound is `solvers.simplex.safe_bound` in w and q together, so
curvature that cancels between rows costs nothing. The multipliers come from a program in w alone. It adds to
each side only the part of |b| that no change of w could mimic, since the rest does cancel.

A contracted cell is sheared to follow its feasible part. A symbol only ever gains a multiple of earlier ones,
so the nonlinear coordinates, which have the first symbols, never depend on the others.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.compiled import inlined, leaf, leaf_kernel
from boundfit.arith.interval import EPSILON
from boundfit.arith.rounding import TINY, above, below
from boundfit.arith.taylor import (
    CENTRE,
    ERROR,
    FIRST,
    HIGH,
    LOW,
    REST,
    SECOND,
    SLOPES,
    Shape,
    add_multiple,
    clear,
    dot,
    norm,
    radius,
)
from boundfit.program.tape import Rows
from boundfit.solvers.relaxed import maximise_relaxed
from boundfit.solvers.simplex import INFEASIBLE, SPARE_LINES, dual_simplex, safe_bound

# A shear is tried if the vertices suggest it narrows a symbol to _PROMISING of its width, and is kept if
# it is proved to narrow it to _WORTH_SHEARING. Larger shares give tighter cells for more linear programs.
_PROMISING, _WORTH_SHEARING = 0.6, 0.8
# The boxes that one bound with outliers may bisect. More need fewer cells, and waste more when they fail.
_MOST_BOXES = 1000
# A linear program stops once its bound is low enough by this share of the objective's range. With a smaller
# share it more often has to be solved again, since the proved bound is a little higher.
_EARLY = 0.01
_NEARLY = (
    0.9  # a symbol is not bounded on a side where a vertex is this far out. Nearer 1 is tighter and slower.
)
_SAMPLE = 48  # about how many rows are used for a heuristic choice. More are slower and steadier.
# The ridge weight of `_mimic`, in units of the rows' remainders. A larger one counts on less cancellation.
_RIDGE = 0.3

# The arrays in `_Polytope.rows`, with a value for each row: its proved limit; its side in the program in
# w alone; the norm that scales it there; the sum of its |b|; its last multiplier; the sum of its multipliers
# so far; and the output that it came from.
_LIMIT, _SIDE, _NORM, _CURVATURE, _DUAL, _WEIGHT, _ORIGIN = range(7)
# The arrays in `_Polytope.columns`, with a value for each column: the objective; that scaled to norm 1; the
# last maximiser; the bounds -1 and 1; and the bounds that contraction has proved.
_COST, _UNIT, _POINT, _LEAST, _MOST, _LO, _HI = range(7)


class Aims(NamedTuple):
    """The objectives of a search. Each is the greatest value of an output times a sign."""

    outputs: Ints
    signs: Floats
    cutoffs: Floats  # values up to this are of no interest
    units: Floats  # the excess over a cutoff is divided by this, to compare it between objectives
    levels: (
        Floats  # at least the cutoffs. A bound up to this is good enough for now, and gets no linear program.
    )
    most_open: int  # once this many stay above their levels on a cell, the others get none either
    cuts: bool = True  # whether a cell on which one objective is open may be cut at that one's cutoff


class Visits(NamedTuple):
    """What was found on each cell. `cells` and `bounds` are changed in place; the others are filled in."""

    cells: Floats
    bounds: Floats  # of each objective over the cell's feasible part; -inf if that is empty or not wanted
    objective: Ints  # the one whose bound is furthest above its cutoff
    solved: Ints  # the number of objectives that got a linear program
    cut: Bools  # whether only that objective is above its cutoff, and the points below it were left out
    points: Floats  # where the linear program for that objective ended
    scores: Floats  # how much of the bounds' looseness each scored symbol causes, as a share of their ranges
    smears: Floats  # each scored symbol's mean share of the slopes of the rows that have outliers or noise
    shrunk: Floats  # each symbol's radius, as a share of what it was

    @staticmethod
    def of(cells: Floats, bounds: Floats, shape: Shape) -> Visits:
        count = len(cells)
        scores = np.zeros((2, count, shape.scored))
        found = np.zeros(cells.shape[:2]), *scores, np.ones((count, shape.symbols))
        objective, solved = np.zeros((2, count), dtype=np.int64)
        return Visits(cells, bounds, objective, solved, np.zeros(count, dtype=np.bool_), *found)

    def take(self, chosen: slice | Bools) -> Visits:
        return Visits._make(each[chosen] for each in self)


class _Polytope(NamedTuple):
    matrix: Floats  # the rows in w and q, which prove the bounds
    scaled: Floats  # the rows in w alone, divided by _NORM, which give the multipliers
    rows: Floats
    columns: Floats
    table: Floats  # this and `order` hold the scaled rows for `dual_simplex`
    order: Ints
    groups: Ints  # the group of each row. The last entry is how many groups may still fail.
    transpose: Floats  # this and `boxes` are working space for `maximise_relaxed`
    boxes: Floats


def visit_cells(
    out: Floats,
    kept: Bools,
    shape: Shape,
    rows: Rows,
    aims: Aims,
    contracted: int,
    visits: Visits,
    picked: int = 0,
) -> None:
    """Bound the objectives on each simulated cell, and contract the cell if one stays above its cutoff.

    The first `contracted` symbols are contracted, and so are the `picked` others that cost the bounds most.
    """
    size, n, width = len(rows.outputs) + 1, shape.symbols, shape.errors - SLOPES
    arrays = np.empty((size, width)), np.empty((size, n)), np.empty((7, size)), np.ones((7, width))
    relaxed = (
        np.empty((n + 5, max(size, 2 * n + 1) * (rows.outliers > 0))),
        np.empty((2 * n + 1, _MOST_BOXES)),
    )
    order, groups = np.empty((2, size + 1), dtype=np.int64)
    polytope = _Polytope(*arrays, np.empty((n + SPARE_LINES, size)), order, groups, *relaxed)
    polytope.columns[_LEAST] = -1.0
    work = np.empty((4, 2 * n + 2, max(width, 2 * n)))
    _visit(out, kept, shape, rows, aims, contracted, np.arange(contracted + picked), visits, polytope, work)


@leaf_kernel
def _visit(
    outs: Floats,
    kept: Bools,
    shape: Shape,
    rows: Rows,
    aims: Aims,
    contracted: int,
    members: Ints,
    visits: Visits,
    polytope: _Polytope,
    work: Floats,
) -> None:
    for c in range(len(outs)):
        out, cell, bounds, waiting = outs[c], visits.cells[c], visits.bounds[c], -1
        count = _add_rows(polytope, out, rows, shape.symbols, work[0]) if kept[c] else -1
        if count >= 0:
            waiting, visits.objective[c], visits.solved[c] = _bound_objectives(
                polytope, count, out, aims, cell, bounds, visits.points[c]
            )
        if waiting == 1 and aims.cuts:
            only, visits.cut[c], polytope.groups[count] = visits.objective[c], True, -1
            output, sign, limit = aims.outputs[only], -aims.signs[only], -aims.cutoffs[only]
            count = _add_row(polytope, count, out, output, sign, limit, 0.0, rows.factor, work[0])
        if waiting > 0 and _contract(
            polytope, count, shape, cell, contracted, members, visits.shrunk[c], work
        ):
            _score(polytope, count, shape, out, rows, aims, bounds, visits.scores[c], visits.smears[c])
        elif visits.cut[c]:  # the cell may have points below the cutoff, so the other bounds stand
            bounds[visits.objective[c]] = -np.inf
        elif waiting:
            for k in range(len(bounds)):
                bounds[k] = -np.inf


@leaf
def _add_rows(polytope: _Polytope, out: Floats, rows: Rows, n: int, moves: Floats) -> int:
    """Add the rows, except groups that fail on the whole cell. Returns how many, or -1 if too many fail."""
    _mimic(out, rows, n, len(polytope.columns[0]), moves)
    count = first = n - n  # 0; with a literal, Numba would compile the callees twice
    spare, failed = rows.outliers, -1
    for r in range(len(rows.outputs)):
        output, sign, limit, slope = rows.outputs[r], rows.signs[r], rows.limits[r], rows.slopes[r]
        low, high = (
            (out[output, LOW], out[output, HIGH]) if sign > 0 else (-out[output, HIGH], -out[output, LOW])
        )
        group = polytope.groups[count] = rows.groups[r]
        if r and group != rows.groups[r - 1]:
            first = count
        highest = limit
        if slope != 0 and group > failed:
            highest = above(limit + above(max(slope * out[rows.factor, LOW], slope * out[rows.factor, HIGH])))
        if group > failed and low > highest:
            count, spare, failed = first, spare - 1, group
        elif group > failed or group < 0:  # the output's own interval may be tighter than the limit
            count = _add_row(
                polytope,
                count,
                out,
                output,
                sign,
                limit if slope else min(limit, high),
                slope,
                rows.factor,
                moves,
            )
    for r in range(count):
        polytope.order[r] = r
    polytope.order[count], polytope.groups[-1] = 0, spare
    return count if spare >= 0 else -1


@leaf
def _mimic(out: Floats, rows: Rows, n: int, width: int, moves: Floats) -> None:
    """Find the moves of w that best mimic the terms of second order, by ridge regression of b on a.

    Afterwards `moves[p, n:]` has the move of w_p for each term q.
    """
    for p in range(n):
        clear(moves[p, :width])
        moves[p, p] = _RIDGE**2
    stride = len(rows.outputs) // _SAMPLE + 1
    for r in range(0, len(rows.outputs) if width > n else 0, stride):
        form = out[rows.outputs[r]]
        size = rows.units[r] + form[SECOND] + form[REST] + form[ERROR] + 1e-6 * form[FIRST] + 1e-140
        for p in range(n if rows.units[r] > 0 and size < np.inf else 0):
            weight = form[SLOPES + p] / size / size * stride / len(rows.outputs)
            add_multiple(moves[p], weight, form[SLOPES : SLOPES + width])
    for p in range(n if width > n else 0):  # Gauss-Jordan elimination
        pivot = moves[p, p]
        for i in range(width):
            moves[p, i] /= pivot
        for k in range(n):
            if k != p:
                add_multiple(moves[k], -moves[k, p], moves[p, :width])


@leaf
def _add_row(
    polytope: _Polytope,
    count: int,
    out: Floats,
    output: int,
    sign: float,
    limit: float,
    slope: float,
    factor: int,
    moves: Floats,
) -> int:
    """Add sign * output <= limit + slope * factor, unless the cell implies it. Returns the number of rows.

    Its side is charged 4 eps times the sizes of its terms. The factor is a coordinate, so of first order.
    """
    form, scale, row, n = out[output], out[factor], polytope.matrix[count], polytope.scaled.shape[1]
    side = limit - sign * form[CENTRE] + form[ERROR] + form[REST]
    size, reach = abs(limit) + abs(form[CENTRE]) + radius(form), form[FIRST]
    if slope != 0:
        side += slope * scale[CENTRE] + abs(slope) * scale[ERROR]
        size, reach = (
            size + abs(slope) * (abs(scale[CENTRE]) + radius(scale)),
            reach + abs(slope) * scale[FIRST],
        )
    side += 4 * EPSILON * size + TINY
    if not side < reach:
        return count
    for i in range(len(row)):
        row[i] = sign * form[SLOPES + i]
    add_multiple(row, -slope, scale[SLOPES : SLOPES + n * (slope != 0)])
    rest = polytope.columns[_COST, n:]
    for i in range(len(rest)):
        rest[i] = row[n + i]
    for p in range(n):
        if row[p] != 0:  # a starting value has no slope in the rows of other experiments
            add_multiple(rest, -row[p], moves[p, n : len(row)])
    guide = side + norm(rest)
    guide = guide if guide < np.inf else side + form[SECOND]
    length = max(max(norm(row[:n]), -guide), 1e-13 * size + TINY)
    for i in range(n):
        polytope.scaled[count, i] = polytope.table[i, count] = row[i] / length
    rows, order = polytope.rows, polytope.order
    rows[_LIMIT, count], rows[_SIDE, count], rows[_NORM, count] = side, guide / length, length
    rows[_CURVATURE, count], rows[_ORIGIN, count], rows[_WEIGHT, count] = form[SECOND], output, 0.0
    order[count + 1], order[count] = order[count], count
    return count + 1


@leaf
def _maximise(polytope: _Polytope, count: int, enough: float, gap: float) -> float:
    """A proved bound on _COST, which is -inf if the polytope is empty. It leaves a maximiser in _POINT.

    If the guiding program has no point and the proof of that fails, all of |b| is added to the sides. With
    outliers it always is, and the work may end within the `gap`. It may always end at a bound that is low
    `enough`.
    """
    matrix, scaled, rows, columns, table, order, groups, transpose, boxes = polytope
    cost, duals, n = columns[_COST], rows[_DUAL, :count], scaled.shape[1]
    size, unit, point = norm(cost[:n]) + TINY, columns[_UNIT, :n], columns[_POINT, :n]
    if groups[-1] > 0:
        for r in range(count):
            side = (rows[_LIMIT, r] + rows[_CURVATURE, r]) / rows[_NORM, r]
            transpose[n, r] = side + (2 * n + 6) * EPSILON * (
                1 + abs(side) + rows[_CURVATURE, r] / rows[_NORM, r]
            )
            for i in range(n):
                transpose[i, r] = scaled[r, i]
        for i in range(n):
            unit[i] = cost[i] / size
        rest, sides = norm(cost[n:]), transpose[n, :count]
        goal = (enough - rest) / size, max(gap, rest) / size
        found = maximise_relaxed(
            transpose, sides, groups, groups[-1], unit, goal, point, boxes, transpose[n + 1 :]
        )
        return found * size + rest + 4 * EPSILON * (size + rest)
    for i in range(len(cost)):
        cost[i] = -cost[i]
    early, loosened = (norm(cost[n:]) - enough) / size + _EARLY, False
    for _ in range(3):
        for i in range(n):
            unit[i] = cost[i] / size
        status = dual_simplex(table, rows[_SIDE, :count], unit, early, point, duals, order[: count + 1])
        stopped, early = dot(unit, point) >= early, np.inf
        for r in range(count):
            if duals[r] > 0:
                duals[r] /= rows[_NORM, r]
                if status != INFEASIBLE:
                    rows[_WEIGHT, r], duals[r] = rows[_WEIGHT, r] + duals[r], duals[r] * size
        clear(columns[_UNIT])
        aim = columns[_UNIT] if status == INFEASIBLE else cost
        bound = safe_bound(matrix[:count], rows[_LIMIT, :count], columns[_LEAST], columns[_MOST], aim, duals)
        if status != INFEASIBLE and (-bound <= enough or not stopped):
            return -bound
        if status != INFEASIBLE:
            continue
        if bound > 0 or loosened:
            return -np.inf if bound > 0 else np.inf
        loosened = True
        for r in range(count):
            rows[_SIDE, r] = (rows[_LIMIT, r] + rows[_CURVATURE, r]) / rows[_NORM, r]
    return np.inf


@inlined
def _bound_objectives(
    polytope: _Polytope, count: int, out: Floats, aims: Aims, cell: Floats, bounds: Floats, point: Floats
) -> tuple[int, int, int]:
    """How many objectives stay open (-1 if the cell is empty), the worst of them, and how many were tried."""
    cost, waiting, worst, chosen = polytope.columns[_COST], 0, -1.0, 0
    for j in range(len(cell)):
        point[j] = cell[j, CENTRE]
    solved, failed, stride = 0, 0, int(0.38 * len(bounds)) + 1
    while math.gcd(stride, len(bounds)) > 1:  # such a stride visits all, and spreads out the first few
        stride += 1
    for step in range(len(bounds)):
        k = step * stride % len(bounds)
        form, sign = out[aims.outputs[k]], aims.signs[k]
        bounds[k] = min(bounds[k], form[HIGH] if sign > 0 else -form[LOW])
        if not bounds[k] > aims.cutoffs[k]:
            continue
        if failed >= aims.most_open or bounds[k] <= aims.levels[k]:
            waiting, chosen = waiting + 1, chosen if waiting else k
            continue
        solved += 1
        for i in range(len(cost)):
            cost[i] = sign * form[SLOPES + i]
        rest = form[ERROR] + form[REST]
        found = _maximise(
            polytope,
            count,
            aims.cutoffs[k] - sign * form[CENTRE] - rest,
            0.3 * aims.units[k] + 1e-3 * form[FIRST],
        )
        if found == -np.inf:
            return -1, 0, solved
        bound = sign * form[CENTRE] + found + rest + 2 * EPSILON * (abs(form[CENTRE]) + abs(found) + rest)
        bounds[k] = min(bounds[k], bound)
        if bounds[k] > aims.cutoffs[k]:
            waiting, excess = waiting + 1, (bounds[k] - aims.cutoffs[k]) / aims.units[k]
            failed += bounds[k] > aims.levels[k]
            if excess > worst or waiting == 1:
                worst, chosen = excess, k
                for j in range(len(cell)):
                    point[j] = cell[j, CENTRE] + dot(polytope.columns[_POINT], cell[j, SLOPES:])
    return waiting, chosen, solved


@inlined
def _contract(
    polytope: _Polytope,
    count: int,
    shape: Shape,
    cell: Floats,
    fixed: int,
    members: Ints,
    shrunk: Floats,
    work: Floats,
) -> bool:
    """Put a smaller parallelotope around the polytope, in the symbols `members`. False proves it empty.

    The first `fixed` members are given, and the others are picked once those are bounded.
    Each symbol is bounded first. Then so is each one less what the earlier ones explain of it at the vertices
    that were found, and the narrower of the two becomes the new symbol.
    """
    n, k, columns = shape.symbols, len(members), polytope.columns
    shear, trial, vertices, residuals, lo, hi = work[0], work[1], work[2], work[3], columns[_LO], columns[_HI]
    for i in range(n):
        clear(shear[i])
        clear(trial[i])
        shear[i, i], trial[i, i], lo[i], hi[i] = 1.0, 1.0, -1.0, 1.0
    for step in range(2 * k):
        if step == fixed < k:
            _pick(polytope, count, shape, fixed, members, residuals[0, :n])
        i, earlier, sheared = members[step % k], members[: step % k], step >= k
        if step == k:
            _restrict_box(cell, lo[:n], hi[:n])
        spread = _regress(vertices[i, : 2 * k], i, earlier, residuals, trial) if sheared else 0.0
        if sheared and not spread < _PROMISING * (hi[i] - lo[i]):
            continue
        low = high = 0.0
        for side in range(2):
            reached = -1
            for v in range(0 if sheared else 2 * step + side):
                reached = v if (2 * side - 1) * vertices[i, v] > _NEARLY else reached
            if reached >= 0:  # an earlier vertex shows that this side would gain little
                low, high = -high, 1.0
                for j in range(n):
                    vertices[j, 2 * step + side] = vertices[j, reached]
                continue
            clear(columns[_COST])
            add_multiple(columns[_COST], 2.0 * side - 1, trial[i, :n])
            low, high = -high, _maximise(polytope, count, -np.inf, 0.1)
            if high == -np.inf:
                return False
            for j in range(0 if sheared else n):
                vertices[j, 2 * step + side] = columns[_POINT, j]
        if not sheared:
            lo[i], hi[i] = max(low, -1.0), min(high, 1.0)
        elif high - low < _WORTH_SHEARING * (hi[i] - lo[i]):
            lo[i], hi[i] = low, high
            add_multiple(shear[i], 1.0, trial[i, :i])
        if lo[i] > hi[i]:
            return False
    _reframe(cell, shear, lo[:n], hi[:n], shrunk)
    _restrict_box(cell, columns[_LEAST, :n], columns[_MOST, :n])
    return True


@leaf
def _pick(polytope: _Polytope, count: int, shape: Shape, fixed: int, members: Ints, losses: Floats) -> None:
    """Fill `members`, after the first `fixed`, with later symbols in rising order.

    Those are picked whose products with the curved symbols are largest in the rows that the bounds used.
    """
    clear(losses)
    for r in range(count):
        weight, column = polytope.rows[_WEIGHT, r], shape.symbols
        for p in range(shape.curved if weight > 0 else 0):
            for q in range(p, shape.symbols):
                losses[q] += weight * abs(polytope.matrix[r, column + q - p])
            column += shape.symbols - p
    place = fixed
    for i in range(fixed, shape.symbols):
        rank = fixed
        for j in range(fixed, shape.symbols):
            rank += losses[j] > losses[i] or (losses[j] == losses[i] and j < i)
        if max(rank, place) < len(members):
            members[place], place = i, place + 1


@leaf
def _regress(values: Floats, i: int, earlier: Ints, residuals: Floats, trial: Floats) -> float:
    """Regress the `values` of symbol i on the `earlier` symbols, by Gram and Schmidt's method.

    `trial[i] @ w` becomes the residual. Returns the width of its range at the vertices.
    """
    own, least, most, mean = residuals[i, : len(values)], np.inf, -np.inf, 0.0
    for v in range(len(own)):
        mean += values[v] / len(own)
    for v in range(len(own)):
        own[v] = values[v] - mean
    size = dot(own, own)
    for place in range(len(earlier)):
        k = earlier[place]
        other = residuals[k, : len(own)]
        weight = dot(own, other) / (dot(other, other) + 1e-12 * size + TINY)
        add_multiple(own, -weight, other)
        add_multiple(trial[i], -weight, trial[k, : k + 1])
    for v in range(len(own)):
        least, most = min(least, own[v]), max(most, own[v])
    return most - least


@leaf
def _restrict_box(cell: Floats, lo: Floats, hi: Floats) -> None:
    """Cut the cell's box down to where its symbols are within these bounds, which are at most 1 in size."""
    for j in range(len(cell)):
        form, least, most = cell[j], 0.0, 0.0
        for i in range(len(lo)):
            a, b = form[SLOPES + i] * lo[i], form[SLOPES + i] * hi[i]
            least, most = least + min(a, b), most + max(a, b)
        slack = form[ERROR] + (len(lo) + 3) * EPSILON * (norm(form[SLOPES:]) + form[ERROR]) + TINY
        form[LOW] = max(form[LOW], below(form[CENTRE] + (least - slack)))
        form[HIGH] = min(form[HIGH], above(form[CENTRE] + (most + slack)))


@leaf
def _reframe(cell: Floats, shear: Floats, lo: Floats, hi: Floats, radii: Floats) -> None:
    """Rewrite the cell for the points with lo <= R w <= hi, where R = `shear` is unit lower triangular.

    The slopes a become s = a R^-1 by back substitution, with |a - s R| <= n eps |s| |R|. Since |w| <= 1, that
    much is added to the error, with the rounding of s (middle + radii * w).
    """
    n = len(lo)
    for i in range(n):
        middle = 0.5 * lo[i] + 0.5 * hi[i]
        radii[i] = above(max(hi[i] - middle, middle - lo[i]))
    for j in range(len(cell)):
        form, slopes, shift, size = cell[j], cell[j, SLOPES:], 0.0, 0.0
        for i in range(n - 1, -1, -1):
            add_multiple(slopes, -slopes[i], shear[i, :i])
            shift += slopes[i] * (0.5 * lo[i] + 0.5 * hi[i])
            size += abs(slopes[i]) * (norm(shear[i, : i + 1]) + abs(lo[i]) + abs(hi[i]))
            slopes[i] *= radii[i]
        form[CENTRE] += shift
        rounding = (n + 2) * EPSILON * size + (0.5 * EPSILON * abs(form[CENTRE]) + TINY if size else 0.0)
        form[ERROR] = above(form[ERROR] + rounding)


@leaf
def _score(
    polytope: _Polytope,
    count: int,
    shape: Shape,
    out: Floats,
    rows: Rows,
    aims: Aims,
    bounds: Floats,
    scores: Floats,
    smears: Floats,
) -> None:
    """Add up the remainders of the rows that were used, of a sample of all rows, and of open objectives."""
    used, waiting, stride = polytope.rows, 0, len(rows.outputs) // _SAMPLE + 1
    for k in range(len(bounds)):
        waiting += bounds[k] > aims.cutoffs[k]
    for r in range(count):
        if polytope.groups[-1] > 0 or out[int(used[_ORIGIN, r]), REST] > 0:
            for p in range(shape.scored):
                smears[p] += abs(polytope.scaled[r, p]) / count
        if used[_WEIGHT, r] > 0:
            _add_scores(
                shape,
                out[int(used[_ORIGIN, r])],
                used[_WEIGHT, r] / (min(waiting, aims.most_open) + 3 * shape.symbols),
                scores,
            )
    for r in range(0, len(rows.outputs), stride):
        form = out[rows.outputs[r]]
        size = min(radius(form), 1e100) + rows.units[r] + TINY
        _add_scores(shape, form, stride / len(rows.outputs) / size, scores)
    for k in range(len(bounds)):
        if bounds[k] > aims.cutoffs[k]:
            form = out[aims.outputs[k]]
            _add_scores(shape, form, 1 / waiting / (min(radius(form), 1e100) + TINY), scores)


@leaf
def _add_scores(shape: Shape, form: Floats, weight: float, scores: Floats) -> None:
    add_multiple(scores, weight, form[shape.errors :])
    column = SLOPES + shape.symbols
    for p in range(shape.curved):
        for q in range(p, shape.symbols):
            share = weight * abs(form[column + q - p])
            scores[p] += share
            if q < shape.curved:
                scores[q] += share
        column += shape.symbols - p
