"""A presolved program: products lifted, isolated rows eliminated, and the rest laid out in a band.

Its variables are its *columns* (the shared variables, their products, the principal-axis coordinates and last
the epigraph variable), and then the local variables that remain. The rows that remain are its *coupling
rows*, and after them come those that tie each product to its factors. No coefficient is rounded here.

`columns`, `elimination`, `axes` and `links` each make one step. This module numbers what they leave, and maps
points between the two programs.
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
from boundfit.contractors.elimination import Block, eliminate
from boundfit.contractors.graphs import Graphs
from boundfit.contractors.links import Links
from boundfit.contractors.propagation import repeated
from boundfit.contractors.tolerance import half_width, inset
from boundfit.program import flat
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import FlatCompletion
from boundfit.program.monomials import shared_powers, shared_slots
from boundfit.program.outliers import INLIER, Fixings
from boundfit.program.program import Constraint, Program

# Principal axes are used for at most this many columns. They fit the set more closely, but each adds a column
# to every LP.
_MOST_AXES = 16


class PresolvedProgram:
    """What all searches on one program share. Never changed once built, so threads may share it."""

    def __init__(self, program: Program, monomials: Ints | None = None, *, whole: bool = False) -> None:
        """`monomials` lists powers of the shared variables that need a column though no row has them.

        If `whole`, no variable is eliminated.
        """
        self.program, self.shared = program, program.shared
        constraints = [constraint for constraint in program.constraints if len(constraint.batch)]
        wanted = [shared_powers(constraint.batch, self.shared) for constraint in constraints]
        self.lifting = MonomialColumns(self.shared, wanted if monomials is None else [*wanted, monomials])
        self.links = Links(constraints, self.lifting)
        self.blocks, self.coupling = ([], constraints) if whole else eliminate(program, self.lifting)
        self._choose_variables()
        self._lay_out()
        self._index_jacobian()
        self._declare()

    def _choose_variables(self) -> None:
        batches, noisy = [constraint.batch for constraint in self.coupling], set[int]()
        used = [*(batch.variables.ravel() for batch in batches), *(b.variables for b in self.program.balls)]
        every = np.unique(np.concatenate([np.zeros(0, np.int64), *used]))
        self.locals: Ints = every[every >= self.shared]
        for batch in batches:
            powers = shared_powers(batch, self.shared)
            noisy.update(self.lifting.columns(powers[batch.exponents.sum(axis=1) > powers.sum(axis=1)]))
        columns = np.array(sorted(noisy - {-1}), dtype=np.int64)
        self.width = self.lifting.size + (len(columns) if 2 <= len(columns) <= _MOST_AXES else 0) + 1
        self.size, self.epigraph = self.width + len(self.locals), self.width - 1
        self.axes = Axes.upright(columns, self.lifting.size, self.width)
        kinks = np.concatenate([columns, *(block.noisy_columns for block in self.blocks)])
        self.kinks: Ints = np.unique(kinks[kinks >= 0])
        """The columns that multiply a local variable."""
        self.defined: Bools = np.zeros(self.size, dtype=bool)
        """Marks the variables that are function values."""
        curving = np.append(self.kinks, np.arange(self.shared, self.lifting.size))
        self.nonlinear: Bools = np.asarray(self.lifting.powers[curving].any(axis=0))
        """The shared variables that enter a product or a function."""
        for definition in self.program.definitions:
            self.defined[self.index(definition.variables)] = True
            self.nonlinear[definition.inputs[definition.inputs < self.shared]] = True

    def index(self, own: Ints) -> Ints:
        """The index here of some of the program's own variables, none of them eliminated."""
        return np.where(own < self.shared, own, self.width + np.searchsorted(self.locals, own))

    def _lifted(self, batch: PolynomialBatch) -> PolynomialBatch:
        """The batch with one column, in a leading slot, for each term's shared factors."""
        columns = self.lifting.columns(shared_powers(batch, self.shared))
        used = np.unique(columns[columns >= 0])
        local = np.delete(np.arange(batch.variables.shape[1]), shared_slots(batch, self.shared))
        exponents = np.hstack([columns[:, None] == used, batch.exponents[:, local]])
        variables = np.hstack([np.tile(used, (len(batch), 1)), self.index(batch.variables[:, local])])
        return PolynomialBatch(exponents, batch.coefficients, variables)

    def _lay_out(self) -> None:
        products = [Constraint(each, Interval.of(np.zeros(len(each)))) for each in self.lifting.rows()]
        rows = flat.flatten([*(self._lifted(c.batch) for c in self.coupling), *(c.batch for c in products)])
        every = [*self.coupling, *products]
        sizes = np.array([len(c.batch) for c in every], dtype=np.int64)
        self.count = int(sizes[: len(self.coupling)].sum())
        self.permutation = turn = np.arange(sizes.sum())
        """For each row, its place among those of `coupling` before they were put in a band."""
        if len(self.locals):
            turn[: self.count] = self._band(rows)
        self.rows, self.sides = flat.reorder(rows, turn), Interval.concatenate([c.range for c in every])[turn]
        groups = [np.full(len(c.batch), -1) if c.groups is None else c.groups for c in every]
        self.row_groups: Ints = np.concatenate([np.zeros(0, np.int64), *groups])[turn]
        kinds = np.array([(c.defines is not None, c.link is not None) for c in every], bool).reshape(-1, 2)
        self.defining, self.linking = np.repeat(kinds, sizes, axis=0)[turn[: self.count]].T
        places, index = np.split(np.argsort(turn), np.cumsum(sizes)[:-1]), self.index
        lacking = [
            (c.defines, own)
            for c, own in zip(every, places, strict=False)
            if c.defines and not c.defines.function.graph
        ]
        numbers = index(np.arange(self.program.size if lacking else 0))
        self.graphs = Graphs(self.rows, [(each.renumber(numbers), own) for each, own in lacking])

    def _band(self, rows: flat.FlatRows) -> Ints:
        local = rows.variable >= self.width
        row, variable = flat.factor_rows(rows)[local], rows.variable[local] - self.width
        by_variable = np.argsort(variable, kind="stable")
        starts = np.searchsorted(row, np.arange(self.count + 1))
        column_starts = np.searchsorted(variable[by_variable], np.arange(len(self.locals) + 1))
        return flat.banded_order(starts, variable, column_starts, row[by_variable])

    def _index_jacobian(self) -> None:
        """Number the entries of the rows' Jacobian in the local variables, with a last row for each ball."""
        rows, balls = self.rows, self.program.balls
        local, height = rows.variable >= self.width, self.count + len(balls) + 1
        keys = [rows.variable[local] * height + flat.factor_rows(rows)[local]]
        keys += [self.index(ball.variables) * height + row for row, ball in enumerate(balls, self.count)]
        entries, position = np.unique(np.concatenate(keys), return_inverse=True)
        self.entry: Ints = np.zeros(len(local), dtype=np.int64)
        self.entry[local] = position[: len(keys[0])]
        self.entry_variables, self.entry_rows = np.divmod(entries, height)
        term = np.repeat(np.arange(len(rows.least)), np.diff(rows.factors))
        self.curved: Bools = np.zeros(self.size, dtype=bool)
        """The local variables in which some row is not affine."""
        self.curved[rows.variable[local & (np.bincount(term, rows.exponent * local)[term] > 1)]] = True
        pairs = repeated(rows, self.width)
        self.repeated: Ints = pairs[self.curved[pairs[:, 1]]]
        self.coupled = bool((np.diff(self.entry_variables) == 0).any())
        """Whether some local variable ties rows together."""

    def _declare(self) -> None:
        program = self.program
        own = np.concatenate([np.arange(self.shared), self.locals])
        self.declared = Interval(np.full(self.size, -np.inf), np.full(self.size, np.inf))
        lo, hi = self.declared.lo, self.declared.hi
        lo[self.index(own)], hi[self.index(own)] = program.box.lo[own], program.box.hi[own]
        self.noise_radius = half_width(lo, hi)
        self.row_radius = half_width(self.sides.lo, self.sides.hi)[: self.count]
        self.noise_radius[: self.width] = 0.0
        self.noise_radius[self.width :][np.isin(self.locals, program.unmeasured)] = 0.0
        noise = np.bincount(self.entry_rows, self.noise_radius[self.entry_variables], self.count)
        self.exact: Bools = noise[: self.count] + self.row_radius == 0
        """The coupling rows that no error bound enters."""
        self.free: Bools = np.zeros(self.size, dtype=bool)
        """Marks the program's own variables, from which the other columns follow."""
        self.free[self.index(own)] = True
        self.groups: Ints = np.full(self.size, -1)
        if program.outliers is not None:
            self.groups[self.width :] = program.outliers.groups[self.locals]
        ball_of, centre = np.full(self.size, -1), np.zeros(self.size)
        for number, ball in enumerate(program.balls):
            members = self.index(ball.variables)
            cube = Interval.between(-ball.radius, ball.radius) + ball.centre
            ball_of[members], centre[members] = number, ball.centre
            lo[members], hi[members] = np.maximum(lo[members], cube.lo), np.minimum(hi[members], cube.hi)
        radii = np.array([ball.radius for ball in program.balls], dtype=np.float64)
        self._limits = Limits(self.sides.lo, self.sides.hi, ball_of, centre, radii)

    def limits(self, fixings: Fixings) -> Limits:
        """The rows and balls that hold if only the inliers are relied on."""
        if len(fixings) == 1:
            return self._limits
        inliers = fixings == INLIER
        return self._limits._replace(
            lower=np.where(inliers[self.row_groups], self.sides.lo, -np.inf),
            upper=np.where(inliers[self.row_groups], self.sides.hi, np.inf),
            ball=np.where(inliers[self.groups], self._limits.ball, -1),
        )

    def box(self, fixings: Fixings) -> Interval:
        """The declared box, relying only on the inliers. Do not write to it."""
        if len(fixings) == 1:
            return self.declared
        inliers, box = (fixings == INLIER)[self.groups], self.declared
        return Interval(np.where(inliers, box.lo, -np.inf), np.where(inliers, box.hi, np.inf))

    def columns(self, point: Floats) -> Floats:
        """All columns at the shared variables that `point` starts with, and then the constant 1."""
        columns = np.zeros(self.width + 1)
        columns[: self.lifting.size], columns[-1] = self.lifting.lift(point), 1.0
        columns[self.axes.principal] = self.axes.rotation @ columns[self.axes.columns]
        return columns

    def group_violations(self, columns: Floats) -> Floats:
        """For each group, the most by which these columns miss an eliminated row of it."""
        violations = np.zeros(1 + (self.program.outliers.count if self.program.outliers else 0))
        for block in self.blocks:
            rows, amounts = block.misses(columns)
            np.maximum.at(violations, block.groups[rows], amounts)
        return violations

    @property
    def linear(self) -> bool:
        """Whether its points are those of a polytope in the shared variables."""
        curved = self.nonlinear.any() or self.defined.any()
        return not (curved or len(self.locals) or self.program.outliers)

    @cached_property
    def _derived(self) -> tuple[FlatCompletion, flat.FlatRows]:
        """The function values, and the columns that are products."""
        index = self.index(np.arange(self.program.size))
        functions = FlatCompletion([each.renumber(index) for each in self.program.definitions])
        return functions, flat.monomial_rows(self.lifting.powers[self.shared :])

    def enclose(self, point: Floats) -> Interval:
        """The point with an enclosure in place of each function value, product and centred coordinate."""
        lo, hi, coordinates = point.copy(), point.copy(), self.links.coordinates
        moved = coordinates[point[coordinates] != 0]
        lo[moved], hi[moved] = down(point[moved]), up(point[moved])
        (functions, products), start, stop = self._derived, self.shared, self.lifting.size
        functions.enclose(lo, hi)
        if stop > start:
            lo[start:stop], hi[start:stop] = flat.enclose_rows(products, stop - start, lo, hi)
        return Interval(lo, hi)

    @cached_property
    def in_exact_rows(self) -> Bools:
        """The shared variables that an exact equation depends on. Rounding one would break it."""
        equations = self.exact & (self.sides.lo == self.sides.hi)[: self.count] & ~self.linking
        equations = np.flatnonzero(equations & ~self.defining)
        used = [self.rows.variable[np.isin(flat.factor_rows(self.rows), equations)]]
        used += [block.columns[block.columns >= 0] for block in self.blocks if block.exact(slice(None)).any()]
        variables = np.concatenate(used)
        marks = self.lifting.powers[variables[variables < self.lifting.size]].any(axis=0)
        return np.asarray(marks | self.defined[variables].any())

    def inset(self, share: float, margins: Floats) -> PresolvedProgram:
        """Return a copy with every error bound smaller by this share, and `margins` on the coupling rows."""

        def smaller(ranges: Interval) -> Interval:
            return inset(ranges, share * half_width(ranges.lo, ranges.hi))

        program, presolved = self.program, copy.copy(self)
        box, priors = smaller(program.box), np.append(np.arange(self.shared), program.unmeasured)
        box.lo[priors], box.hi[priors] = program.box.lo[priors], program.box.hi[priors]
        balls = tuple(replace(ball, radius=(1 - share) * ball.radius) for ball in program.balls)
        presolved.program = replace(program, box=box, balls=balls)
        rows = (replace(block.constraint, range=smaller(block.constraint.range)) for block in self.blocks)
        presolved.blocks = [Block(constraint, presolved.program, self.lifting) for constraint in rows]
        presolved.sides = inset(smaller(self.sides), np.pad(margins, (0, len(self.sides) - self.count)))
        presolved._declare()
        return presolved

    @cached_property
    def _middle(self) -> Floats:
        return self.program.box.mid

    def expand(self, point: Floats, excluded: Bools) -> Floats:
        """Return the values of all the original program's variables, from a presolved point."""
        full = self._middle.copy()
        full[: self.shared], full[self.locals] = point[: self.shared], point[self.width :]
        for block in self.blocks:
            block.restore(self.columns(point), excluded, full)
        return full

    def rotated(self, points: Sequence[Floats]) -> PresolvedProgram:
        """Return a copy that uses these points' principal axes, or itself if that gains little."""
        if not (self.coupled and self.axes.start < self.epigraph):
            return self
        axes = self.axes.rotated(np.array([self.columns(point)[self.axes.columns] for point in points]))
        if axes is None:
            return self
        presolved = copy.copy(self)
        presolved.axes = axes
        return presolved
