"""Noise in any semialgebraic set. Methods are tried, the cheapest first, until the gap is closed.

They are dynamic programming on cells, moment relaxations, and branch and bound on each small part or, for the
norm inf, on each row. Each proves its own bound on the norm, and the least counts.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.arith.norms import dual_vector, norm
from boundfit.minmax.minimize import any_point, minimize_within
from boundfit.minmax.oracles.cells import Cells, refined
from boundfit.minmax.oracles.residuals import Errors, NoNoiseError, Residuals, safe_norm, worst_sizes
from boundfit.program.batch import PolynomialBatch
from boundfit.program.components import components, neighbourhood, restricted
from boundfit.program.monomials import polynomial_rows
from boundfit.program.program import Constraint, Program
from boundfit.program.reshape import extended, rearranged
from boundfit.search.control import Control
from boundfit.search.feasible import descend
from boundfit.search.outcomes import Status

# Larger values of these give tighter bounds, and take longer.
_QUICK_ENTRIES = 3e4  # table entries that `worst` aims to stay below, by trying fewer values of each variable
_MOST_ENTRIES = 6e5  # the most table entries in any pass of dynamic programming
_MOST_CUTS = 81  # the most ends of cells on one variable
_KEPT = 12  # earlier allowed points that are kept
_HOPS = 4  # constraints between a row and the farthest variable that its bound looks at
_SMALL = 12  # branch and bound is used only if no independent part has more variables than this
_MOMENT_SECONDS = 20.0  # a moment relaxation is skipped if its estimated time is longer
_MOMENT_BYTES = 1e9  # a moment relaxation is skipped if its estimated memory is larger
_MOMENT_ORDERS = 3  # the highest order that is tried, unless the degrees need a higher one


class Sets:
    """Keeps the allowed points that it has found, and recombines them sample by sample."""

    def __init__(self, batches: Sequence[Residuals], program: Program, p: float, control: Control) -> None:
        self._program, self._p, self._cells = program, p, Cells(batches, program, p)
        self._restricted = bool(program.balls) or any(c.defines is None for c in program.constraints)
        self._labels = components(program, [rows.variables for rows in batches])
        self._known: list[Floats] = []
        self._control, self._cells_first = control, True

    def _first(self) -> Floats:
        if not self._known:
            found = any_point(self._program, self._control)
            if found.incumbent is None:
                raise NoNoiseError(proved=found.status is Status.EMPTY)
            self._known.append(found.incumbent.point)
        return self._known[0]

    def _value(self, errors: Sequence[Errors], point: Floats) -> float:
        return float(norm(worst_sizes(errors, point), self._p))

    def worst(self, errors: Sequence[Errors]) -> Floats:
        box = self._program.box
        plain, known = [box.lo, box.hi, box.mid], self._known[::-1]
        states = [*known, *plain] if self._restricted else [*known[:1], *plain, *known[1:]]
        while len(states) > 3 and self._cells.cost(len(states)) > _QUICK_ENTRIES:
            states.pop()
        found = None
        if not self._program.balls and self._cells.cost(len(states)) <= _MOST_ENTRIES:
            found = self._cells.best_point(errors, np.column_stack(states))
        points = self._known if found is None else [found, *self._known]
        return max(points or [self._first()], key=lambda point: self._value(errors, point))

    def _learn(self, point: Floats | None) -> None:
        if point is not None:
            self._known = [*self._known[-_KEPT:], point]

    def bound(self, errors: Sequence[Errors], tolerance: float, control: Control) -> float:
        sizes = [each.batch().enclose(self._program.box).mag + each.spread for each in errors]
        bound = safe_norm(np.concatenate(sizes), self._p)
        for better in self._bounds(errors, np.concatenate(sizes), tolerance, control):
            bound, point = min(bound, better), self.worst(errors)
            if control.expired or bound <= self._value(errors, point) + tolerance:
                break
        self._learn(self.worst(errors))
        return bound

    def _bounds(
        self, errors: Sequence[Errors], sizes: Floats, tolerance: float, control: Control
    ) -> Iterator[float]:
        cells_first = self._cells_first
        if cells_first:
            yield self._by_cells(errors, tolerance, control)
            # If constraints restrict the noise and p <= 2, later calls try moments first: they succeed more.
            self._cells_first = not self._restricted or self._p > 2
        self._ascend(errors, control)
        yield math.inf
        if self._p == math.inf:
            yield self._by_rows(errors, sizes, tolerance, control)
            return
        yield from self._by_moments(errors, control)
        if not cells_first:
            yield self._by_cells(errors, tolerance, control)
        if np.bincount(self._labels).max() <= _SMALL and not self._program.balls:
            yield self._by_parts(errors, tolerance, control)

    def _by_cells(self, errors: Sequence[Errors], tolerance: float, control: Control) -> float:
        box, bound, best, value = self._program.box, math.inf, None, 0.0
        cuts = np.column_stack([box.lo, box.mid, box.hi])
        most = _MOST_ENTRIES / (8 if self._restricted else 1)  # at a constraint's edge cells converge slowly
        while cuts.shape[1] <= _MOST_CUTS and self._cells.cost(cuts.shape[1]) <= most:
            upper, chosen = self._cells.bound(errors, cuts)
            bound = min(bound, upper)
            point = None if self._program.balls else self._cells.best_point(errors, cuts)
            if point is not None and self._value(errors, point) >= value:
                best, value = point, self._value(errors, point)
            if bound <= value + tolerance or control.expired or self._program.balls:
                break
            cuts = refined(cuts, chosen)
        self._learn(best)
        return bound

    def _ascend(self, errors: Sequence[Errors], control: Control) -> None:
        """Look for worse noise by local search, pushing the rows along their signs and against them."""
        for sign in (1.0, -1.0, 1.0):
            point = self.worst(errors)
            signs = np.concatenate([each.at(point) for each in errors])
            weights = np.copysign(dual_vector(worst_sizes(errors, point), self._p), sign * signs)
            program, loss = _weighted_sum(self._program, errors, weights)
            start = np.append(program.box.mid[: program.shared], point)
            found = descend(program, [loss], control, start=start)
            self._learn(point)
            self._learn(None if found is None else found.point[program.shared :][: len(point)])

    def _by_moments(self, errors: Sequence[Errors], control: Control) -> Iterator[float]:
        from boundfit.moment import moment_bound, moment_size

        unit, p = self._value(errors, self.worst(errors)) or 1.0, int(self._p)
        if p > 4 or not self._program.box.finite.all():
            return
        batches, spreads = [each.batch() for each in errors], [each.spread for each in errors]
        program, loss = _negated_power(self._program, batches, spreads, p, unit)
        first = max((batch.degree + 1) // 2 for batch in (*loss, *(c.batch for c in program.constraints)))
        for order in range(first, max(first, _MOMENT_ORDERS) + 1):
            size = moment_size(program, loss, order=order)
            if size.seconds > _MOMENT_SECONDS or size.memory > _MOMENT_BYTES:
                return
            solver, jobs = control.sdp_solver, control.jobs
            found = moment_bound(
                program, loss, order=order, solver=solver, jobs=jobs, should_stop=lambda: control.expired
            )
            yield _norm_bound(found.lower, p, unit)

    def _part_bound(
        self, errors: Sequence[Errors], rows: Sequence[Ints], point: Floats, share: float, control: Control
    ) -> float:
        """Bound the norm of some rows of one part to the relative gap `share`.

        Their worst case is written into `point`.
        """
        chosen = [(each, picked) for each, picked in zip(errors, rows, strict=True) if len(picked)]
        kept = self._labels == self._labels[chosen[0][0].variables[chosen[0][1][0], 0]]
        batches = [each.batch().take(picked).renumber(np.cumsum(kept) - 1) for each, picked in chosen]
        spreads, part = [each.spread[picked] for each, picked in chosen], restricted(self._program, kept)
        tops = (float((f.enclose(part.box).mag + s).max()) for f, s in zip(batches, spreads, strict=True))
        unit = max(tops) or 1.0
        program, loss = _all_shared(*_negated_power(part, batches, spreads, int(self._p), unit))
        found = minimize_within(program, loss, 0.0, replace(control, gap=4 * share))
        if found.incumbent is not None:
            point[kept] = found.incumbent.point[: part.size]
        return _norm_bound(found.lower, int(self._p), unit)

    def _by_parts(self, errors: Sequence[Errors], tolerance: float, control: Control) -> float:
        point, own = self.worst(errors).copy(), [self._labels[each.variables[:, 0]] for each in errors]
        share, bounds = tolerance / (self._value(errors, point) or 1.0), []
        for label in np.unique(np.concatenate(own)):
            if control.expired:
                return math.inf
            rows = [np.flatnonzero(labels == label) for labels in own]
            bounds.append(self._part_bound(errors, rows, point, share, control))
        self._learn(point)
        return safe_norm(np.array(bounds), self._p)

    def _by_rows(self, errors: Sequence[Errors], sizes: Floats, tolerance: float, control: Control) -> float:
        """Bound the norm inf, by a search on each row whose bound in `sizes` exceeds the worst case known."""
        sizes, starts = sizes.copy(), np.cumsum([0, *(len(each.spread) for each in errors)])
        for row in np.argsort(-sizes, kind="stable").tolist():
            value = self._value(errors, self.worst(errors))
            if control.expired or sizes[row] <= value + tolerance:
                break
            batch = int(np.searchsorted(starts, row, side="right")) - 1
            one = errors[batch].take(row - starts[batch])
            ends = [self._row_end(one, s, self.worst(errors), value, tolerance, control) for s in (1.0, -1.0)]
            sizes[row] = min(sizes[row], max(ends))
        return safe_norm(sizes, math.inf)

    def _row_end(
        self, row: Errors, sign: float, point: Floats, known: float, tolerance: float, control: Control
    ) -> float:
        """Bound `sign` times one row, using the constraints near it. Keep any worse case than `known`."""
        plain = Interval.of(row.spread[0]) + (row.batch().enclose(self._program.box)[0] * sign)
        if plain.hi <= known:
            return float(plain.hi)
        near = neighbourhood(self._program, row.variables[0], _HOPS)
        local = replace(row, variables=(np.cumsum(near) - 1)[row.variables])
        program, loss = _weighted_sum(restricted(self._program, near), [local], np.array([sign]))
        found = minimize_within(program, [loss], 0.5 * tolerance, replace(control, gap=1e-12))
        if found.incumbent is None:
            return float(plain.hi)
        end = float((Interval.of(-found.lower) + sign * row.coefficients[0][0] + row.spread[0]).hi)
        if end > known + tolerance:
            start = point.copy()
            start[near] = found.incumbent.point[1:][: near.sum()]
            program, loss = _weighted_sum(self._program, [row], np.array([sign]))
            whole = descend(program, [loss], control, start=np.append(found.incumbent.point[0], start))
            self._learn(None if whole is None else whole.point[1:][: len(point)])
        return end


def _norm_bound(lower: float, p: int, unit: float) -> float:
    """From -(norm / unit)^p >= `lower` follows norm <= unit * (-lower)^(1/p), which is rounded up."""
    return float((Interval.of(-lower).root(p) * unit).hi) if lower < math.inf else math.inf


def _weighted_sum(
    program: Program, errors: Sequence[Errors], weights: Floats
) -> tuple[Program, PolynomialBatch]:
    """Return the program with running sums of the weighted rows, and a loss that is minus their total.

    Each batch's total is a new shared variable, and those come first.
    """
    size, totals, start = program.size, [], 0
    for each in errors:
        batch, count = each.batch(), len(each.variables)
        varying = batch.coefficients[:, 1:] * weights[start : start + count, None]
        batch = PolynomialBatch(batch.exponents[1:], varying, batch.variables)
        steps, own = batch.enclose(program.box), program.size + np.arange(count)
        links = batch.plus(1.0, own).plus(-1.0, own + 1)
        slack = 1e-3 * np.cumsum(steps.hi - steps.lo)
        lows, highs = np.cumsum(steps.lo) - slack, np.cumsum(steps.hi) + slack
        box = Interval(np.append(0.0, lows), np.append(0.0, highs))
        parts = (links.take(rows) for rows in (slice(0, -1), slice(-1, None)))  # the total becomes shared
        equalities = [Constraint(part, Interval.of(np.zeros(len(part)))) for part in parts if len(part)]
        program = extended(program, box, equalities)
        totals.append(program.size - 1)
        start += count
    index = np.concatenate([totals, np.delete(np.arange(program.size), totals)])
    assert (index[len(totals) : len(totals) + size] == np.arange(size)).all()
    loss = polynomial_rows(np.eye(len(totals), dtype=np.int64), Interval.of(-np.ones((1, len(totals)))))
    return rearranged(program, tuple(f"#{n}" for n in range(len(totals))), index), loss


def _negated_power(
    program: Program, batches: Sequence[PolynomialBatch], spreads: Sequence[Floats], p: int, unit: float
) -> tuple[Program, list[PolynomialBatch]]:
    """A program whose least objective is minus the largest (norm / unit)^p.

    The given variables come first. A row's spread becomes a variable in [-1, 1]. In an odd norm
    a row gets a factor in [-1, 1], for its sign.
    """
    losses = []
    for batch, spread in zip(batches, spreads, strict=True):
        whole = Interval.between(-np.ones(len(batch)), 1.0)
        if spread.any():
            batch = batch.plus(spread, program.size + np.arange(len(batch)))
            program = extended(program, whole)
        loss = -reduce(PolynomialBatch.times, [replace(batch, coefficients=batch.coefficients / unit)] * p)
        if p % 2:
            variables = np.column_stack([batch.variables, program.size + np.arange(len(batch))])
            exponents: Ints = np.pad(loss.exponents, ((0, 0), (0, 1)), constant_values=1)
            loss = PolynomialBatch(exponents, loss.coefficients, variables)
            program = extended(program, whole)
        losses.append(loss)
    return program, losses


def _all_shared(
    program: Program, objective: Sequence[PolynomialBatch]
) -> tuple[Program, list[PolynomialBatch]]:
    """Rewrite a small program without balls so that every variable is shared and each row is a batch."""
    rows = tuple(
        replace(c.take(slice(row, row + 1)), groups=None, link=None)
        for c in program.constraints
        for row in range(len(c.batch))
    )
    singles = [batch.take(slice(row, row + 1)) for batch in objective for row in range(len(batch))]
    return Program(tuple(f"#{n}" for n in range(program.size)), program.box, rows), singles
