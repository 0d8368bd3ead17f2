"""Proofs that nothing feasible lies far out, for programs with no box.

Rows that are linear in the unbounded monomials often bound them at once, by least squares. Otherwise
write the unbounded variables as z = v / s with s > 0 and the largest |v_i| equal to 1, and clear the
denominators. Each choice of that i and its sign gives a program on a bounded box, called a *chart*. If s >= 1
/ R on all charts, then |z| <= R. The variables z are either the unbounded ones themselves or, so that the
rows are linear in them, their monomials in the coordinates of a least-squares fit.

`plans` chooses those coordinates and the rows, in plain floating point: any invertible frame is valid, and
`proof.write` follows the same plans. The charts' coefficients and the final ranges are rounded outward.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.elimination import ActiveSet
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.batch import PolynomialBatch, added
from boundfit.program.clearing import cleared
from boundfit.program.monomials import shared_powers, shared_slots
from boundfit.program.program import Constraint, Program
from boundfit.program.reshape import compact, extended, insert_variables, take_rows, with_box
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.solvers.overdetermined import enclose_solutions

# More rows and visits find a finite box more often, and lose more time on a set that has none.
_ROWS = (300, 20_000)  # the most rows of each batch that the first and the second attempt use
_FITTED = 100  # rows of each batch for each unknown, in a bound by least squares
_VISITS = 400  # nodes for each chart; multiplied by 1 + k^2 if k outliers are allowed
_AT_INFINITY = 1e-13  # a chart's search gives up once a feasible point has s below this
_FAR_ENOUGH = 1e-3  # a chart's search stops once s is proved to be above this


@dataclass(frozen=True, eq=False)
class Plan:
    """One attempt: set `monomials` of the shared variables to `frame @ (z, 1)`, and bound z by these rows."""

    monomials: Ints
    frame: Floats
    rows: list[Ints]  # for each constraint, the rows that are used
    splits: list[tuple[Ints, Ints]] | None  # `_split_terms` of each constraint; None if z are plain variables


def plans(program: Program) -> Iterator[Iterable[Plan]]:
    """Yield, for each choice of the variables z, its plans. Try those in order until one succeeds."""
    unbounded, tried = ~program.box.finite[: program.shared], set()
    for lifted in (unbounded, np.ones_like(unbounded)):
        monomials = _far_monomials(program, unbounded, lifted)
        if len(monomials) and monomials.tobytes() not in tried:
            tried.add(monomials.tobytes())
            yield _fitted_plans(program, monomials, unbounded, lifted)
    monomials = _far_monomials(program, unbounded, unbounded)
    if monomials.sum(axis=1).max(initial=0) > 1:
        plain = np.eye(program.shared, dtype=np.int64)[monomials.any(axis=0)]
        rows = [_spaced_rows(len(c.batch), _ROWS[0]) for c in program.constraints]
        yield [Plan(plain, np.eye(len(plain), len(plain) + 1), rows, None)]


def bound_far_field(program: Program, control: Control) -> Iterator[tuple[Ints, Interval]]:
    """Yield monomials of the shared variables with their proved ranges, once for each method that works."""
    program = cleared(program, ~program.box.finite)
    rows = [constraint for constraint in program.constraints if len(constraint.batch)]
    program = replace(program, constraints=(*rows, *_half_lines(program, _used(rows, program.shared))))
    yield from bound_by_least_squares(program)
    for method in plans(program):
        for plan in method:
            if (radius := _radius(*_in_frame(program, plan), control)) < np.inf:
                z = Interval.between(-radius, radius).broadcast((len(plan.frame),))
                fitted = (z * plan.frame[:, :-1]).sum(axis=1) + plan.frame[:, -1]
                yield plan.monomials, z if plan.splits is None else fitted
                break


def bound_by_least_squares(program: Program) -> Iterator[tuple[Ints, Interval]]:
    """Yield ranges as `bound_far_field` does, by least squares on the two-sided rows.

    Every bounded variable may be anywhere in its range. If k outliers are allowed, the groups are divided
    into k + 1 parts. One part has no outlier, so the hull of the parts' ranges is valid.
    """
    program = replace(program, constraints=tuple(each for each in program.constraints if len(each.batch)))
    unbounded = ~program.box.finite[: program.shared]
    monomials = _far_monomials(program, unbounded, unbounded)
    if not (count := len(monomials)):
        return
    outliers, found = program.outliers, []
    parts = 1 + (outliers.budget if outliers else 0)
    for whole in program.constraints:
        own = whole.take(_spaced_rows(len(whole.batch), _FITTED * count * parts))
        batch, design = own.batch, Interval.of(np.zeros((len(own.batch), count + 1))).copy()
        for term, (k, rest) in enumerate(
            zip(*_split_terms(batch, monomials, unbounded, unbounded), strict=True)
        ):
            used = np.flatnonzero(rest)
            one = PolynomialBatch(
                rest[None, used], batch.coefficients[:, term, None], batch.variables[:, used]
            )
            total = design[:, k] + one.enclose(program.box)
            design.lo[:, k], design.hi[:, k] = total.lo, total.hi
        sides, part = own.range - design[:, -1], _part_of(own, program, parts)
        usable = design.finite.all(axis=1) & sides.finite
        found.append((design[usable, :-1], sides[usable], part[usable]))
    matrix = Interval(*(np.vstack([getattr(each[0], end) for each in found]) for end in ("lo", "hi")))
    sides, part = (
        Interval.concatenate([each[1] for each in found]),
        np.concatenate([each[2] for each in found]),
    )
    hull = Interval(np.full(count, np.inf), np.full(count, -np.inf))
    for number in range(parts):
        rows = (part == number) | (part == -1)
        if (ranges := enclose_solutions(matrix[rows], sides[rows])) is None:
            return
        hull = hull.hull(ranges)
    yield monomials, hull


def _part_of(constraint: Constraint, program: Program, parts: int) -> Ints:
    """Return for each row the part whose outliers could void it: -1 if none, and `parts` if several."""
    if program.outliers is None:
        return np.full(len(constraint.batch), -1)
    groups = program.outliers.groups[constraint.batch.variables]
    groups = groups if constraint.groups is None else np.column_stack([groups, constraint.groups])
    own = groups * parts // program.outliers.count
    last = own.max(axis=1, where=groups >= 0, initial=-1)
    return np.where(((own != last[:, None]) & (groups >= 0)).any(axis=1), parts, last)


def thinned(program: Program) -> Program:
    """Return a relaxation of the program that keeps at most a few hundred rows of each constraint."""
    return compact(take_rows(program, [_spaced_rows(len(c.batch), _ROWS[0]) for c in program.constraints]))


def _used(constraints: Sequence[Constraint], shared: int) -> Bools:
    """The shared variables that occur in these rows."""
    powers = [shared_powers(constraint.batch, shared) for constraint in constraints]
    return np.asarray(np.concatenate([np.zeros((0, shared), dtype=np.int64), *powers]).any(axis=0))


def _half_lines(program: Program, used: Bools) -> Iterator[Constraint]:
    """Yield the bound of each used variable that is bounded on one side only, as a constraint."""
    box = program.box[: program.shared]
    for index in np.flatnonzero(used & (np.isfinite(box.lo) != np.isfinite(box.hi))):
        row = PolynomialBatch.of_terms({(1,): Interval.of(1.0)}, np.array([[index]]))
        yield Constraint(row, box[index : index + 1])


def _term_monomials(batch: PolynomialBatch, unbounded: Bools, lifted: Bools) -> Ints:
    """For each term with an unbounded variable, its powers of the lifted ones; zeros for the other terms."""
    powers = shared_powers(batch, len(lifted))
    return np.asarray(powers * lifted * powers[:, unbounded].any(axis=1, keepdims=True))


def _far_monomials(program: Program, unbounded: Bools, lifted: Bools) -> Ints:
    parts = [_term_monomials(constraint.batch, unbounded, lifted) for constraint in program.constraints]
    found = np.unique(np.concatenate([np.zeros((0, program.shared), dtype=np.int64), *parts]), axis=0)
    return np.asarray(found[found.any(axis=1)])


def _spaced_rows(count: int, most: int) -> Ints:
    """Choose at most `most` of `count` rows: a run from the start, and evenly spaced ones."""
    if count <= most:
        return np.arange(count)
    return np.union1d(np.arange(most // 3), np.linspace(0, count - 1, most // 3).astype(np.int64))


def _fitted_plans(program: Program, monomials: Ints, unbounded: Bools, lifted: Bools) -> Iterator[Plan]:
    """Yield plans in the frame of a least-squares fit, first with few rows and then with many.

    Each plan includes the rows of most leverage.
    """
    splits = [_split_terms(c.batch, monomials, unbounded, lifted) for c in program.constraints]
    pairs = zip(program.constraints, splits, strict=True)
    designs = [_design_rows(c, *split, len(monomials), program.box) for c, split in pairs]
    if (frame := _fitted_frame(np.concatenate(designs))) is None:
        return
    leverages = [((design[:, :-2] @ frame[:, :-1]) ** 2).sum(axis=1) for design in designs]
    for most in _ROWS:
        rows = [np.union1d(_spaced_rows(len(h), most), np.argsort(-h)[: most // 3]) for h in leverages]
        yield Plan(monomials, frame, rows, splits)
        if max(map(len, leverages)) <= most:
            break


def _in_frame(program: Program, plan: Plan) -> tuple[Program, Ints]:
    """Return the plan's rows as a program in the variables z, and the indices of those variables."""
    thin = compact(take_rows(program, plan.rows))
    if plan.splits is None:
        return thin, plan.monomials.argmax(axis=1)
    thin = insert_variables(thin, Interval.between(-np.inf, np.full(len(plan.monomials), np.inf)))
    variables = np.arange(program.shared, thin.shared)
    constraints = (
        replace(c, batch=_substituted(c.batch, *split, plan.frame, variables), defines=None, link=None)
        for c, split in zip(thin.constraints, plan.splits, strict=True)
    )
    return replace(thin, constraints=tuple(constraints)), variables


def _split_terms(
    batch: PolynomialBatch, monomials: Ints, unbounded: Bools, lifted: Bools
) -> tuple[Ints, Ints]:
    """Write each term as one of the monomials times a rest. Return its index (or -1) and the exponents."""
    powers, rest = _term_monomials(batch, unbounded, lifted), batch.exponents.copy()
    slots = shared_slots(batch, len(lifted))
    rest[:, slots] -= powers[:, batch.variables[0, slots]]
    matches = (powers[:, None, :] == monomials).all(axis=2)
    return np.where(matches.any(axis=1), matches.argmax(axis=1), -1), rest


def _design_rows(constraint: Constraint, which: Ints, rest: Ints, count: int, box: Interval) -> Floats:
    """Rows (slopes, offset, noise radius), of size about 1, with the bounded variables in mid-range."""
    batch, sides = constraint.batch, constraint.range
    design, middle = np.zeros((len(batch), count + 2)), box.mid
    for term, monomial in enumerate(which):
        one = PolynomialBatch(rest[term : term + 1], batch.coefficients[:, term : term + 1], batch.variables)
        design[:, monomial if monomial >= 0 else count] += one.evaluate(middle)
        if monomial < 0 and rest[term].sum() == 1:  # such as a noisy output
            design[:, -1] += np.nan_to_num(one.enclose(box).rad, posinf=0.0)
    design[:, count] -= sides.mid
    design[:, -1] += np.where(sides.finite, 0.5 * (sides.hi - sides.lo), 0.0)
    size = np.abs(design[:, count:]).max() or np.abs(design).max() or 1.0
    return np.asarray(design / size * np.where(sides.finite, 1.0, 1e-9)[:, None])


def _fitted_frame(design: Floats) -> Floats | None:
    """Return [T, c] with T invertible, such that the rows keep the monomials near c + T [-1, 1]^n."""
    count = design.shape[1] - 2
    if not np.isfinite(design).all():
        return None
    units = np.linalg.norm(design[:, :count], axis=0)
    units[units == 0] = 1.0
    padded = np.vstack([design[:, :-1] / np.append(units, 1.0), np.zeros((count + 1, count + 1))])
    triangle = np.asarray(np.linalg.qr(padded, mode="r"))
    left, values, turn = np.linalg.svd(triangle[:count, :count])
    if not np.abs(turn @ turn.T - np.eye(count)).sum() < 0.1:  # near orthogonal, and so invertible
        return None
    values = np.where(values > 1e-13 * values[0], values, values[0] or 1.0)
    centre = -turn.T @ (left.T @ triangle[:count, count] / values)
    residual = abs(triangle[count, count]) + np.linalg.norm(design[:, -1])
    size = 4 * max(residual, 1e-6 * np.linalg.norm(design[:, count])) or 1.0
    frame = np.column_stack([turn.T * (size / values), centre]) / units[:, None]
    return frame if np.isfinite(frame).all() and size > 1e-200 * units.max() else None


def _substituted(
    batch: PolynomialBatch, which: Ints, rest: Ints, frame: Floats, variables: Ints
) -> PolynomialBatch:
    """The batch with its monomials replaced by `frame @ (variables, 1)`."""
    units = np.eye(len(variables) + 1, len(variables), dtype=np.int64).tolist()
    images = np.vstack([frame, np.eye(len(units))[-1]])[which]
    parts = ((tuple(rest[k].tolist()), batch.coefficients[:, k, None] * images[k]) for k in range(len(rest)))
    terms = {
        (*units[column], *powers): total[:, column]
        for powers, total in sorted(added(parts).items())
        for column in np.flatnonzero(total.mag.any(axis=0))
    }
    return PolynomialBatch.of_terms(terms, np.hstack([np.tile(variables, (len(batch), 1)), batch.variables]))


def _homogeneous(program: Program, variables: Ints) -> Program:
    """Multiply each row by the power of a new shared variable s that makes it homogeneous in (variables, s).

    A two-sided row becomes an equation with a new local variable for its value, so it stays one row.
    """
    scale = program.shared
    program = insert_variables(program, Interval.between(np.zeros(1), np.ones(1)))
    constraints, values, size = [], [], program.size
    for constraint in program.constraints:
        batch, sides = constraint.batch, constraint.range
        degrees = batch.exponents[:, np.isin(batch.variables[0], variables)].sum(axis=1)
        top = int(degrees.max(initial=0))
        exponents = np.column_stack([top - degrees, batch.exponents, np.zeros_like(degrees)])
        own = [(tuple(powers), batch.coefficients[:, k]) for k, powers in enumerate(exponents.tolist())]
        lone = (top, *[0] * batch.variables.shape[1])
        has_lo, has_hi = np.isfinite(sides.lo), np.isfinite(sides.hi)
        shift = np.where(has_lo == has_hi, 0.0, np.where(has_lo, sides.lo, sides.hi))
        terms = added([*own, ((*lone, 0), Interval.of(0.0) - shift), ((*lone, 1), Interval.of(-1.0))])
        values.append(Interval(np.where(sides.finite, sides.lo, 0.0), np.where(sides.finite, sides.hi, 0.0)))
        slots = np.column_stack([np.full(len(batch), scale), batch.variables, size + np.arange(len(batch))])
        size += len(batch)
        sign = Interval(np.where(has_lo, 0.0, -np.inf), np.where(has_hi, 0.0, np.inf))
        homogeneous = PolynomialBatch.of_terms(terms, slots)
        constraints.append(Constraint(homogeneous, sign, constraint.label, constraint.groups))
    program = extended(replace(program, constraints=()), Interval.concatenate(values), constraints)
    return with_box(program, Interval.between(-1.0, 1.0), variables.tolist())


def _radius(program: Program, variables: Ints, control: Control) -> float:
    """Return an R with |z| <= R for these variables z at every point, or inf if none is proved.

    R is 1 over the least s on the charts, rounded up.
    """
    charts = _homogeneous(program, variables)
    used = _used(charts.constraints, charts.shared)
    charts.box.lo[: charts.shared][~used] = charts.box.hi[: charts.shared][~used] = 0.0
    presolved = PresolvedProgram(charts)

    def roots() -> Iterator[Node]:
        for variable, sign in product(variables, (1.0, -1.0)):
            root = Node.root(presolved)
            root.lo[variable] = root.hi[variable] = sign
            yield root

    least = least_scale(presolved, roots(), program.shared, control)
    return float((Interval.of(1.0) / least).hi) if least else np.inf


def least_scale(presolved: PresolvedProgram, charts: Iterable[Node], column: int, control: Control) -> float:
    """Return a proved lower bound, at most 1, on the column s over all charts. 0 means that it failed."""
    active, least = ActiveSet.first(presolved.blocks, presolved.width), 1.0
    objective, outliers = Minorants.of_column(presolved.width, column, 1.0), presolved.program.outliers
    visits = _VISITS * (1 + (outliers.budget**2 if outliers else 0))
    for root in charts:
        search = Search(presolved, root, objective, active, relative=0.9)
        while not (search.finished or control.expired or search.visits > visits):
            search.advance(1, control)
            if search.upper < _AT_INFINITY or search.lower > _FAR_ENOUGH:
                break
        least, active = min(least, search.lower), search.active
        if not least > 0:
            return 0.0
    return float(least)
