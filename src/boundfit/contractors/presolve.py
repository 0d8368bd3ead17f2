"""A program prepared for bounding: products lifted, isolated rows eliminated, the rest laid out in a band.

A model's variables are its *columns* (the shared variables, their products, the rotated forms and last the
objective's level), followed by the local variables that remain. The rows that remain are its *chain*.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval, down, up
from boundfit.contractors.axes import Axes
from boundfit.contractors.columns import MonomialColumns
from boundfit.contractors.cuts import Limits
from boundfit.contractors.elimination import Block, can_eliminate
from boundfit.contractors.links import Links
from boundfit.contractors.propagation import repeated
from boundfit.contractors.tolerance import half_width
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import FlatCompletion
from boundfit.program.flat import (
    FlatRows,
    banded_order,
    enclose_rows,
    factor_rows,
    flatten,
    monomial_rows,
    reorder,
)
from boundfit.program.monomials import shared_powers, shared_slots
from boundfit.program.outliers import INLIER, Fixings
from boundfit.program.program import Constraint, Program

_MOST_FORMS = 16


def _private(program: Program) -> Bools:
    """The bounded variables that occur in one row at most, and in no ball."""
    uses = np.zeros(program.size, dtype=np.int64)
    for constraint in program.constraints:
        uses += np.bincount(constraint.batch.variables.ravel(), minlength=program.size)
    for ball in program.balls:
        uses[ball.variables] += 2
    return (uses <= 1) & program.box.finite


def _definitions(lifting: MonomialColumns) -> list[PolynomialBatch]:
    """Rows `column - product = 0`. A power of one variable is tied to that variable directly."""
    patterns: dict[tuple[int, ...], list[list[int]]] = {}
    for column, (left, right) in enumerate(lifting.factors.tolist(), start=lifting.shared):
        used = np.flatnonzero(lifting.powers[column]).tolist()
        if len(used) == 1:
            patterns.setdefault((int(lifting.powers[column].sum()),), []).append([column, used[0]])
        elif left == right:
            patterns.setdefault((2,), []).append([column, left])
        else:
            patterns.setdefault((1, 1), []).append([column, left, right])
    return [
        PolynomialBatch.of_terms(
            {(1, *(0 for _ in powers)): Interval.of(1.0), (0, *powers): Interval.of(-1.0)},
            np.array(variables),
        )
        for powers, variables in patterns.items()
    ]


def _inset(ranges: Interval, margins: Floats) -> Interval:
    """Narrower by the margins at each end, but no less than a point."""
    middle = ranges.mid
    return Interval(
        np.minimum(ranges.lo + margins, np.where(ranges.finite, middle, np.inf)),
        np.maximum(ranges.hi - margins, np.where(ranges.finite, middle, -np.inf)),
    )


class PresolvedProgram:
    """What all searches on one program share. Never changed once built, so threads may share it."""

    def __init__(self, program: Program, monomials: Ints | None = None) -> None:
        """`monomials` lists powers of the shared variables that need a column though no row has them."""
        self.program, self.shared = program, program.shared
        constraints = [constraint for constraint in program.constraints if len(constraint.batch)]
        wanted = [shared_powers(constraint.batch, self.shared) for constraint in constraints]
        self.lifting = MonomialColumns(self.shared, wanted if monomials is None else [*wanted, monomials])
        private = _private(program)
        isolated = [can_eliminate(constraint, program, private) for constraint in constraints]
        self.blocks = [
            Block(c, program, self.lifting) for c, alone in zip(constraints, isolated, strict=True) if alone
        ]
        chain = [c for c, alone in zip(constraints, isolated, strict=True) if not alone]
        self.links = Links(chain, self.lifting)
        self._choose_variables(chain)
        self._lay_out(chain)
        self._declare()

    def _choose_variables(self, chain: list[Constraint]) -> None:
        used = [constraint.batch.variables.ravel() for constraint in chain]
        every = np.unique(
            np.concatenate([np.zeros(0, np.int64), *used, *(b.variables for b in self.program.balls)])
        )
        self.locals: Ints = every[every >= self.shared]
        noisy: set[int] = set()
        for constraint in chain:
            batch = constraint.batch
            powers = shared_powers(batch, self.shared)
            noisy.update(
                self.lifting.columns(powers)[batch.exponents.sum(axis=1) > powers.sum(axis=1)].tolist()
            )
        columns = np.array(sorted(noisy - {-1}), dtype=np.int64)
        self.width = self.lifting.size + (len(columns) if 2 <= len(columns) <= _MOST_FORMS else 0) + 1
        self.axes = Axes.upright(columns, self.lifting.size, self.width)
        self.size = self.width + len(self.locals)
        kinks = np.concatenate([columns, *(block.noisy_columns for block in self.blocks)])
        self.kinks: Ints = np.unique(kinks[kinks >= 0])
        """The columns that multiply a local variable."""

    def index(self, variables: Ints) -> Ints:
        """The model's index of some of the program's variables, none of them eliminated."""
        return np.where(
            variables < self.shared, variables, self.width + np.searchsorted(self.locals, variables)
        )

    def _lifted(self, batch: PolynomialBatch) -> PolynomialBatch:
        """The batch with one column, in a leading slot, for each term's shared factors."""
        columns = self.lifting.columns(shared_powers(batch, self.shared))
        used = np.unique(columns[columns >= 0])
        local = np.delete(np.arange(batch.variables.shape[1]), shared_slots(batch, self.shared))
        exponents = np.hstack([columns[:, None] == used, batch.exponents[:, local]])
        variables = np.hstack([np.tile(used, (len(batch), 1)), self.index(batch.variables[:, local])])
        return PolynomialBatch(exponents, batch.coefficients, variables)

    def _lay_out(self, chain: list[Constraint]) -> None:
        """Order the rows, and index the entries of their Jacobian in the local variables."""
        definitions = _definitions(self.lifting)
        rows = flatten([self._lifted(constraint.batch) for constraint in chain] + definitions)
        self.count = sum(len(constraint.batch) for constraint in chain)
        order = np.arange(len(rows.terms) - 1)
        if len(self.locals):
            order[: self.count] = self._band(rows)
        self.rows = reorder(rows, order)
        ties = len(order) - self.count
        sides = Interval.concatenate(
            [*(constraint.range for constraint in chain), Interval.of(np.zeros(ties))]
        )
        groups = [np.full(len(c.batch), -1) if c.groups is None else c.groups for c in chain]
        defining = [np.full(len(c.batch), c.defines is not None) for c in chain]
        self.sides = sides[order]
        self.row_groups: Ints = np.concatenate([*groups, np.full(ties, -1)])[order]
        self.defining: Bools = np.concatenate([*defining, np.ones(ties, dtype=bool)])[order]
        linking = [np.full(len(c.batch), c.link is not None) for c in chain]
        self.linking: Bools = np.concatenate([*linking, np.zeros(ties, dtype=bool)])[order][: self.count]
        self.defined: Bools = np.zeros(self.size, dtype=bool)
        for definition in self.program.definitions:
            self.defined[self.index(definition.variables)] = True

        local = self.rows.variable >= self.width
        height = self.count + len(self.program.balls) + 1
        keys = [self.rows.variable[local] * height + factor_rows(self.rows)[local]]
        keys += [
            self.index(ball.variables) * height + row
            for row, ball in enumerate(self.program.balls, self.count)
        ]
        entries, position = np.unique(np.concatenate(keys), return_inverse=True)
        self.entry: Ints = np.zeros(len(local), dtype=np.int64)
        self.entry[local] = position[: len(keys[0])]
        self.entry_variables, self.entry_rows = np.divmod(entries, height)
        term = np.repeat(np.arange(len(self.rows.least)), np.diff(self.rows.factors))
        degrees = np.bincount(term, self.rows.exponent * local)
        self.curved: Bools = np.zeros(self.size, dtype=bool)
        """The local variables in which some row is not affine."""
        self.curved[self.rows.variable[local & (degrees[term] > 1)]] = True
        pairs = repeated(self.rows, self.width)
        self.repeated: Ints = pairs[self.curved[pairs[:, 1]]]
        self.coupled = bool((np.diff(self.entry_variables) == 0).any())
        """Whether some local variable ties rows together."""

    def _band(self, rows: FlatRows) -> Ints:
        local = rows.variable >= self.width
        row, variable = factor_rows(rows)[local], rows.variable[local] - self.width
        by_variable = np.argsort(variable, kind="stable")
        column_starts = np.searchsorted(variable[by_variable], np.arange(len(self.locals) + 1))
        return banded_order(
            np.searchsorted(row, np.arange(self.count + 1)), variable, column_starts, row[by_variable]
        )

    def _declare(self) -> None:
        program = self.program
        own = np.concatenate([np.arange(self.shared), self.locals])
        self.declared = Interval(np.full(self.size, -np.inf), np.full(self.size, np.inf))
        lo, hi = self.declared.lo, self.declared.hi
        lo[self.index(own)], hi[self.index(own)] = program.box.lo[own], program.box.hi[own]
        self.noise_radius, self.row_radius = (
            half_width(lo, hi),
            half_width(self.sides.lo, self.sides.hi)[: self.count],
        )
        self.noise_radius[: self.width] = 0.0
        self.noise_radius[self.width :][np.isin(self.locals, program.unmeasured)] = 0.0
        noisy = np.bincount(self.entry_rows, self.noise_radius[self.entry_variables], self.count)[
            : self.count
        ]
        self.exact: Bools = noisy + self.row_radius == 0
        """The rows of the chain that no error bound enters."""
        self.free: Bools = np.zeros(self.size, dtype=bool)
        """The program's own variables, from which the other columns follow."""
        self.free[self.index(own)] = True
        self.groups: Ints = np.full(self.size, -1)
        if program.outliers is not None:
            self.groups[self.width :] = program.outliers.groups[self.locals]
        ball_of, centre = np.full(self.size, -1), np.zeros(self.size)
        for number, ball in enumerate(program.balls):
            members = self.index(ball.variables)
            reach = self.declared[members].intersect(
                Interval.between(-ball.radius, ball.radius) + ball.centre
            )
            ball_of[members], centre[members], lo[members], hi[members] = (
                number,
                ball.centre,
                reach.lo,
                reach.hi,
            )
        radii = np.array([ball.radius for ball in program.balls], dtype=np.float64)
        self._limits = Limits(self.sides.lo, self.sides.hi, ball_of, centre, radii)

    @property
    def epigraph(self) -> int:
        """The column of the objective's value."""
        return self.width - 1

    def limits(self, fixings: Fixings) -> Limits:
        """The rows and balls that hold if only the kept groups are relied on."""
        if len(fixings) == 1:
            return self._limits
        kept = fixings == INLIER
        return self._limits._replace(
            lower=np.where(kept[self.row_groups], self.sides.lo, -np.inf),
            upper=np.where(kept[self.row_groups], self.sides.hi, np.inf),
            ball=np.where(kept[self.groups], self._limits.ball, -1),
        )

    def box(self, fixings: Fixings) -> Interval:
        """The declared box, relying only on the kept groups. Do not write to it."""
        if len(fixings) == 1:
            return self.declared
        kept = (fixings == INLIER)[self.groups]
        return Interval(np.where(kept, self.declared.lo, -np.inf), np.where(kept, self.declared.hi, np.inf))

    def columns(self, point: Floats) -> Floats:
        """All columns at the shared variables that `point` starts with, and then the constant 1."""
        columns = np.zeros(self.width + 1)
        columns[: self.lifting.size], columns[-1] = self.lifting.lift(point), 1.0
        axes = self.axes
        columns[axes.principal] = axes.rotation @ columns[axes.columns]
        return columns

    def group_violations(self, columns: Floats) -> Floats:
        """For each group, the most by which these columns miss an eliminated row of it."""
        violations = np.zeros(1 + (self.program.outliers.count if self.program.outliers else 0))
        for block in self.blocks:
            rows, amounts = block.misses(columns)
            np.maximum.at(violations, block.groups[rows], amounts)
        return violations

    @cached_property
    def _derived(self) -> tuple[FlatCompletion, FlatRows]:
        """The function values, and the columns that are products."""
        index = self.index(np.arange(self.program.size))
        functions = FlatCompletion([each.renumber(index) for each in self.program.definitions])
        return functions, monomial_rows(self.lifting.powers[self.shared :])

    def enclose(self, point: Floats) -> Interval:
        """The point with an enclosure in place of each function value, product and centred coordinate."""
        lo, hi, coordinates = point.copy(), point.copy(), self.links.coordinates
        moved = coordinates[point[coordinates] != 0]
        lo[moved], hi[moved] = down(point[moved]), up(point[moved])
        (functions, products), start, stop = self._derived, self.shared, self.lifting.size
        functions.enclose(lo, hi)
        lo[start:stop], hi[start:stop] = enclose_rows(products, stop - start, lo, hi)
        return Interval(lo, hi)

    @cached_property
    def in_exact_rows(self) -> Bools:
        """The shared variables that an exact equation depends on. Rounding one would break it."""
        equations = self.exact & (self.sides.lo == self.sides.hi)[: self.count] & ~self.linking
        equations = np.flatnonzero(equations & ~self.defining[: self.count])
        used = [self.rows.variable[np.isin(factor_rows(self.rows), equations)]]
        used += [block.columns[block.columns >= 0] for block in self.blocks if block.exact(slice(None)).any()]
        variables = np.concatenate(used)
        marks = self.lifting.powers[variables[variables < self.lifting.size]].any(axis=0)
        return np.asarray(marks | self.defined[variables].any())

    @cached_property
    def only_linked(self) -> Bools:
        """The shared variables that no row but a link uses, so that no other bound needs their ranges."""
        rows = [c for c in self.program.constraints if len(c.batch) and c.link is None]
        used = [shared_powers(each.batch, self.shared).any(axis=0) for each in rows]
        return np.asarray(~np.any([np.full(self.shared, not len(self.links)), *used], axis=0))

    def inset(self, share: float, margins: Floats) -> PresolvedProgram:
        """The model with every error bound smaller by this share, and these margins on the chain's rows."""

        def smaller(ranges: Interval) -> Interval:
            return _inset(ranges, share * half_width(ranges.lo, ranges.hi))

        program, presolved = self.program, copy.copy(self)
        box, kept = smaller(program.box), np.append(np.arange(self.shared), program.unmeasured)
        box.lo[kept], box.hi[kept] = program.box.lo[kept], program.box.hi[kept]
        balls = tuple(replace(ball, radius=(1 - share) * ball.radius) for ball in program.balls)
        presolved.program = replace(program, box=box, balls=balls)
        rows = (replace(block.constraint, range=smaller(block.constraint.range)) for block in self.blocks)
        presolved.blocks = [Block(constraint, presolved.program, self.lifting) for constraint in rows]
        presolved.sides = _inset(smaller(self.sides), np.pad(margins, (0, len(self.sides) - self.count)))
        presolved._declare()
        return presolved

    @cached_property
    def _middle(self) -> Floats:
        return self.program.box.mid

    def expand(self, point: Floats, excluded: Bools) -> Floats:
        """All of the program's variables, from a point of the model."""
        full = self._middle.copy()
        full[: self.shared], full[self.locals] = point[: self.shared], point[self.width :]
        for block in self.blocks:
            block.restore(self.columns(point), excluded, full)
        return full

    def rotated(self, points: Sequence[Floats]) -> PresolvedProgram:
        """A model with forms along the principal axes of these feasible points, if that helps."""
        if not (self.coupled and self.axes.start < self.epigraph):
            return self
        axes = self.axes.rotated(np.array([self.columns(point)[self.axes.columns] for point in points]))
        if axes is None:
            return self
        presolved = copy.copy(self)
        presolved.axes = axes
        return presolved
