"""A model that is linear in its parameters and whose rows share no noise: each row is a strip.

A row says that a @ p lies in a range. The enclosures of a and of that range are rounded outward. A sum of
n products is charged n eps times the sum of their sizes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON, EVERYTHING, ZERO, Interval
from boundfit.contractors.tolerance import NOISE_SHARE, half_width
from boundfit.estimation.formulate.substitution import by_unknowns
from boundfit.estimation.formulate.translation import error_name
from boundfit.estimation.spec.noise import Absolute, Energy, PerSample, Quantiser, Relative
from boundfit.estimation.spec.record import Record
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.functions import Defined
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.expr.syntax import difference, names_in
from boundfit.program.batch import PolynomialBatch
from boundfit.program.flat import FlatRows, enclose_rows, flatten
from boundfit.search.control import Control
from boundfit.search.facets import facets
from boundfit.solvers.lp import LinearProgram
from boundfit.solvers.overdetermined import enclose_solutions

_ZERO = Polynomial.of(0)
_SINGULAR = 1e-13  # of the largest singular value: the strips do not bound a direction with less


class Strips(NamedTuple):
    """For each, `lower <= a @ p <= upper` with some a between `least` and `most`."""

    least: Floats
    most: Floats
    lower: Floats
    upper: Floats

    def take(self, chosen: Bools | Ints) -> Strips:
        return Strips(*(each[chosen] for each in self))

    def hold_at(self, points: Floats) -> Bools:
        """Whether each point lies in all of them, within the tolerance of a checked point."""
        values, rounding = points @ self.least.T, (self.least.shape[1] + 4) * EPSILON
        errors = np.abs(points) @ (self.most - self.least + rounding * np.abs(self.least)).T
        if ((values - errors >= self.lower) & (values + errors <= self.upper)).all():
            return np.ones(len(points), dtype=np.bool_)
        errors -= NOISE_SHARE * half_width(self.lower, self.upper)
        return np.asarray(((values - errors >= self.lower) & (values + errors <= self.upper)).all(axis=1))

    def hold_on(self, middle: Floats, radii: Floats) -> bool:
        """Whether a box lies in all of them, with room for the rounding of their own ends."""
        values, sizes = self.least @ middle, np.abs(middle) + radii
        reach = (
            np.abs(self.least) @ (radii + (len(radii) + 16) * EPSILON * sizes)
            + (self.most - self.least) @ sizes
        )
        return bool(((values - reach > self.lower) & (values + reach < self.upper)).all())

    def enclosure(self, box: Interval) -> Interval:
        """The box, made finite if the strips allow that."""
        closed = self.take(np.isfinite(self.upper - self.lower))
        if box.finite.all() or not len(closed.lower):
            return box
        found = enclose_solutions(Interval(closed.least, closed.most), Interval(closed.lower, closed.upper))
        return box if found is None else box.intersect(found)

    def program(self, box: Interval) -> LinearProgram:
        """Holds their points in a finite box. Its rows are the upper sides, and then the lower ones."""
        errors = np.tile((self.most - self.least) @ box.mag * (1 + (len(box) + 4) * EPSILON), 2)
        limits = (Interval.of(np.append(self.upper, -self.lower)) + errors).hi
        return LinearProgram(np.vstack([self.least, -self.least]), limits, box.lo, box.hi)

    def needed(self, box: Interval, inside: Floats) -> Bools:
        """Those that the others and the box do not imply. Without a box, only their own span counts."""
        own, count = self, len(self.lower)
        if not box.finite.all():
            radii, values = half_width(self.lower, self.upper), self.least @ inside
            if not (radii > 0).all():
                return np.ones(count, dtype=np.bool_)
            scaled = self.least / radii[:, None]
            axes, sizes, _ = np.linalg.svd(
                scaled / (np.abs(scaled).max(axis=0) + 1e-300), full_matrices=False
            )
            axes = axes[:, sizes >= _SINGULAR * sizes[0]]
            own = Strips(axes, axes, (self.lower - values) / radii, (self.upper - values) / radii)
            box = Interval.between(-3.0, 3.0).broadcast(axes.shape[1:]) * np.sqrt(count)
        return np.isin(np.arange(count), facets(own.program(box), Control()) % count)


def _noise_of(name: str) -> str:
    """Of a quantised signal, this stands for its true value."""
    return f"{name}:noise"


class Regression:
    """Turns rows of data into strips."""

    def __init__(
        self, statement: Statement, lifting: Lifting, columns: Sequence[Sequence[Polynomial]]
    ) -> None:
        """For each equation, `columns` has the parameters' coefficients, their range and the left side."""
        self.noise, self.error, record = statement.noise, statement.equation_error, statement.record
        used = lifting.dependencies(each for own in columns for each in own)
        self._functions = [each for each in lifting.definitions.values() if each.name in used]
        self._names = [*record.columns, *statement.unmeasured, *(each.name for each in self._functions)]
        self._names += [*map(_noise_of, statement.noise), *map(error_name, range(len(columns)))]
        self._polynomials, self._flat = [each for own in columns for each in own], dict[int, FlatRows]()
        bounds = {_noise_of(name): each for name, each in statement.noise.items()}
        bounds |= dict.fromkeys(map(error_name, range(len(columns))), statement.equation_error)
        fixed = {name: each.range for name, each in bounds.items() if isinstance(each, Absolute)}
        ranges = Interval.concatenate([{**fixed, **statement.unmeasured}.get(n, ZERO) for n in self._names])
        self._constants = np.array([[ranges.lo], [ranges.hi]])
        self._plain = len(fixed) == len(bounds) and not self._functions  # no other range varies
        signals = [statement.vocabulary.signals(*each.parts) for each in statement.equations]
        error = [Symbol(bound.column)] if isinstance(bound := statement.equation_error, PerSample) else []
        self.lag = statement.lag
        self._needs = np.zeros((len(signals), self.lag + 1, len(record.columns)), dtype=np.bool_)
        for needs, own in zip(self._needs, signals, strict=True):
            for name, lag in (each for each in (*own, *error) if each.name in record.columns):
                needs[self.lag - lag, self._names.index(name)] = True

    @staticmethod
    def of(statement: Statement) -> Regression | None:
        """None for any other model."""
        vocabulary, record, bounds = statement.vocabulary, statement.record, statement.noise.values()
        parts = [part for equation in statement.equations for part in equation.parts]
        signals = [symbol for each in statement.equations for symbol in vocabulary.signals(*each.parts)]
        uncertain = [name for name, _ in signals if name in statement.noise or name in statement.unmeasured]
        if (
            statement.outliers
            or len(set(uncertain)) < len(uncertain)
            or any(isinstance(each, Energy) for each in (*bounds, statement.equation_error))
            or any(vocabulary.signals(*item.parts) for item in statement.constraints)
            or any(name.noise for name in names_in(*parts))
            or (statement.initial and np.diff(record.starts)[-1] < statement.lag)
        ):
            return None
        lifting = Lifting(
            [*record.columns, *statement.unmeasured], record.columns.keys() - statement.noise.keys()
        )
        columns = []
        for number, equation in enumerate(statement.equations):
            whole = lifting.polynomial(difference(*equation.parts), equation.span)
            terms = by_unknowns(whole, lifting.known)
            own = [terms.pop(((Symbol(name), 1),), _ZERO) for name in statement.parameters]
            if not all(len(t) == t[0][1] == 1 and t[0][0].name in uncertain for t in terms if t):
                return None
            left = _ZERO
            if isinstance(statement.equation_error, Relative):
                left = lifting.polynomial(equation.left, equation.span)
            values = dict.fromkeys(map(Symbol, statement.parameters), _ZERO)
            for symbol in (each for each in signals if each.name in statement.noise):
                noise = Polynomial.variable(symbol._replace(name=_noise_of(symbol.name)))
                is_cell = isinstance(statement.noise[symbol.name], Quantiser)
                values[symbol] = noise if is_cell else Polynomial.variable(symbol) - noise
            columns.append([*own, Polynomial.variable(error_name(number)) - whole.substitute(values), left])
        return Regression(statement, lifting, columns)

    def _rows(self, count: int) -> FlatRows:
        """Each polynomial at so many times, in the entries of a table that starts `lag` rows earlier."""
        if count in self._flat:
            return self._flat[count]
        now, width, names = self.lag + np.arange(count), len(self._names), self._names
        places = (
            {s: (now - s.lag) * width + names.index(s.name) for s in p.symbols} for p in self._polynomials
        )
        rows = flatten(
            [PolynomialBatch.build(*pair, rows=count) for pair in zip(self._polynomials, places, strict=True)]
        )
        return self._flat.setdefault(count, rows) if count == 1 else rows

    def _enclosures(self, table: Floats) -> tuple[Floats, Floats, bool]:
        """Of each polynomial of each equation at each time; and whether every function is surely defined."""
        names, count, defined = self._names, len(table) - self.lag, True
        lo, hi = ends = self._constants.repeat(len(table), axis=1)
        ends[:, :, : table.shape[1]] = table

        def lookup(symbol: Symbol) -> Interval:
            return Interval(*np.roll(ends[:, :, names.index(symbol.name)], symbol.lag, axis=1))

        def put(name: str, values: Interval) -> None:
            lo[:, names.index(name)], hi[:, names.index(name)] = values.lo, values.hi

        def enclose() -> Iterator[Floats]:
            found = enclose_rows(self._rows(count), count * len(self._polynomials), lo.ravel(), hi.ravel())
            return (each.reshape(len(self._needs), -1, count) for each in found)

        if self._plain:
            least, most = enclose()
            return least, most, True
        record = Record((), dict(zip(names, table.T, strict=False)), np.zeros(0, dtype=np.int64))
        for name, bound in self.noise.items():
            own = Interval.of(record.columns[name])
            put(
                _noise_of(name),
                bound.truth(own.lo) if isinstance(bound, Quantiser) else bound.allowed(own, record),
            )
        for each in self._functions:
            values = each.enclose(lookup)
            if each.function.defined is Defined.NOT_NEGATIVE:
                values = values.where(enclose_polynomial(each.arguments[-1], lookup).lo >= 0, EVERYTHING)
            put(each.name, values)
            defined &= bool(values.finite.all())
        lefts = np.zeros((len(self._needs), len(table)))
        if isinstance(self.error, Relative):
            lefts[:, self.lag :] = Interval(*enclose())[:, -1].mag
        for number, left in enumerate(lefts):
            put(error_name(number), self.error.allowed(Interval(left, left), record))
        least, most = enclose()
        return least, most, defined

    def strips(self, table: Floats) -> tuple[Strips, Ints, bool]:
        """Those of the rows after the first `lag` that lack no value, and the place of each among them.

        Last comes whether all their expressions surely have finite values.
        """
        count, missing = len(table) - self.lag, np.isnan(table)
        if missing.any():
            table, spans = np.nan_to_num(table), np.arange(count)[:, None] + np.arange(self.lag + 1)
            equations, rows = np.nonzero(~(missing[spans] & self._needs[:, None]).any(axis=(2, 3)))
        else:
            equations, rows = np.divmod(np.arange(len(self._needs) * count), count)
        least, most, defined = self._enclosures(table)
        least, most = least[equations, :, rows], most[equations, :, rows]
        strips = Strips(least[:, :-2], most[:, :-2], least[:, -2], most[:, -2])
        return strips, rows, defined and bool(np.isfinite(strips.most - strips.least).all())
