"""A model that is linear in its parameters and whose rows share no noise: each row is a strip.

A row reads a @ p = d + sum_j c_j x_j. Here a, d and c_j are functions of the data. Each x_j is a noise
sample, an unmeasured value or the equation's error, which has a range of its own and enters nothing else. So
the row can be met just when a @ p lies in the range of the right side (Oettli and Prager, 1964). Each x_j
must occur only once in that sum, or interval arithmetic would give a wider range.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.compiled import kernel
from boundfit.arith.interval import EPSILON, EVERYTHING, ZERO, Interval
from boundfit.arith.rounding import above, below, multiply
from boundfit.estimation.formulate.program.substitution import by_unknowns
from boundfit.estimation.formulate.program.translation import error_name
from boundfit.estimation.questions.tracking.strips import Strips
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

_ZERO = Polynomial.of(0)
_BOUND_ROUNDING = 5 * EPSILON  # relative error of a bound's end, which is rounded outward up to three times


class _Row(NamedTuple):
    """An equation, as polynomials in the data and the uncertain values."""

    coefficients: list[Polynomial]  # a
    left: Polynomial  # the recorded left side, if the equation's error is relative to it
    known: Polynomial  # d
    terms: list[tuple[Polynomial, Polynomial]]  # c_j and x_j


def _noise_of(name: str) -> str:
    """The name of a signal's noise. For a quantised signal, it stands for the true value."""
    return f"{name}:noise"


def _row(statement: Statement, number: int, lifting: Lifting) -> _Row | None:
    """The equation with this number as a @ p = d + sum_j c_j x_j, or None if it does not have that form."""
    equation, one = statement.equations[number], Polynomial.of(1)
    parts = by_unknowns(lifting.polynomial(difference(*equation.parts), equation.span), lifting.known)
    coefficients = [parts.pop(((Symbol(name), 1),), _ZERO) for name in statement.parameters]
    known, terms = -parts.pop((), _ZERO), [(one, Polynomial.variable(error_name(number)))]
    for ((symbol, power), *others), factor in parts.items():
        if others or power > 1 or symbol.name not in (*statement.noise, *statement.unmeasured):
            return None
        noise = Polynomial.variable(symbol._replace(name=_noise_of(symbol.name)))
        if symbol.name in statement.unmeasured:
            terms.append((-factor, Polynomial.variable(symbol)))
        elif isinstance(statement.noise[symbol.name], Quantiser):
            terms.append((-factor, noise))
        else:
            known, terms = known - factor * Polynomial.variable(symbol), [*terms, (factor, noise)]
    left = _ZERO
    if isinstance(statement.error_bounds[number], Relative):
        if any(name.symbol.name not in statement.record.columns for name in names_in(equation.left)):
            return None  # a left side that is not recorded is refused when the model is formulated
        left = lifting.polynomial(equation.left, equation.span)
    return _Row(coefficients, left, known, terms)


@kernel
def _ends(least: Floats, most: Floats, first: int, is_error: Bools, equations: Ints) -> Floats:
    """Compute the fields of `Strips` from `lower` on.

    `least` and `most` enclose d in the column `first`, and each pair c, x in the columns after it.
    The greatest c x is at an end of x's range. For the inner form, that end is taken as uncertain by its own
    rounding, and the product is rounded inward. The least c x is the greatest for -c.
    """
    found = np.zeros((6, len(least)))
    for r in range(len(least)):
        for side in range(2):
            outer, inner = (most[r, first], least[r, first]) if side else (-least[r, first], -most[r, first])
            for k in range(first + 1, least.shape[1], 2):
                a, b = (least[r, k], most[r, k]) if side else (-most[r, k], -least[r, k])
                lo, hi, reached = least[r, k + 1], most[r, k + 1], -np.inf
                if (a == 0 and b == 0) or (lo == 0 and hi == 0):
                    continue
                for end in (lo, hi):
                    near, far = end * (1 - _BOUND_ROUNDING), end * (1 + _BOUND_ROUNDING)
                    reached = max(reached, multiply(a, b, min(near, far), max(near, far))[0])
                outer, inner = above(outer + multiply(a, b, lo, hi)[1]), below(inner + reached)
                if side and is_error[equations[r], (k - first) // 2] and hi - lo < np.inf:
                    found[4, r] += max(a, -b, 0.0) * 0.5 * (hi - lo)
            found[side, r], found[2 + side, r] = (outer, inner) if side else (-outer, -inner)
        found[5, r] = equations[r]
    return found


class Regression:
    """Turns rows of data into strips."""

    def __init__(self, statement: Statement, lifting: Lifting, rows: Sequence[_Row]) -> None:
        self.noise, self.errors, self.lag = statement.noise, statement.error_bounds, statement.lag
        record, errors = statement.record, [error_name(number) for number in range(len(rows))]
        self._size, most = len(statement.parameters), max(len(row.terms) for row in rows)
        terms = [row.terms + [(_ZERO, _ZERO)] * (most - len(row.terms)) for row in rows]
        self._polynomials = [
            each
            for row, own in zip(rows, terms, strict=True)
            for each in (*row.coefficients, row.left, row.known, *(part for term in own for part in term))
        ]
        self._is_error = np.array(
            [[not any(s.name in statement.unmeasured for s in x.symbols) for _, x in own] for own in terms]
        )
        used, self._one_row = lifting.dependencies(self._polynomials), dict[int, FlatRows]()
        self._functions = [each for each in lifting.definitions.values() if each.name in used]
        self._names = [*record.columns, *statement.unmeasured, *(each.name for each in self._functions)]
        self._names += [*map(_noise_of, statement.noise), *errors]
        bounds = {_noise_of(name): each for name, each in statement.noise.items()}
        bounds |= dict(zip(errors, self.errors, strict=True))
        fixed = {name: each.range for name, each in bounds.items() if isinstance(each, Absolute)}
        ranges = Interval.concatenate([{**fixed, **statement.unmeasured}.get(n, ZERO) for n in self._names])
        self._constants = np.array([[ranges.lo], [ranges.hi]])
        self._only_data_vary = len(fixed) == len(bounds) and not self._functions
        self._regressors = np.array(  # (equations, parameters, columns): whether a coefficient uses a column
            [
                [[name in lifting.dependencies([a]) for name in record.columns] for a in row.coefficients]
                for row in rows
            ]
        )
        self._needs = np.zeros((len(rows), self.lag + 1, len(record.columns)), dtype=np.bool_)
        for needs, equation, bound in zip(self._needs, statement.equations, self.errors, strict=True):
            error = [Symbol(bound.column)] if isinstance(bound, PerSample) else []
            own = statement.vocabulary.signals(*equation.parts)
            sizes = [Symbol(b.column, lag) for n, lag in own if isinstance(b := self.noise.get(n), PerSample)]
            for name, lag in (*own, *sizes, *error):
                if name in record.columns:
                    needs[self.lag - lag, self._names.index(name)] = True

    @staticmethod
    def of(statement: Statement) -> Regression | None:
        """The statement as a regression, or None if its rows are not independent strips.

        A row is used wherever its recorded values exist. So each equation needs a recorded value at its
        oldest lag and one at the present, or it would be used at times outside an experiment.
        """
        vocabulary, record, bounds = statement.vocabulary, statement.record, statement.noise.values()
        parts = [part for equation in statement.equations for part in equation.parts]
        signals = [vocabulary.signals(*each.parts) for each in statement.equations]
        exact = record.columns.keys() - statement.noise.keys()
        uncertain = [name for own in signals for name, _ in own if name not in exact]
        oldest = [max((lag, name in record.columns) for name, lag in own) for own in signals]
        if (
            statement.time is not None
            or statement.outliers
            or len(set(uncertain)) < len(uncertain)
            or any(isinstance(each, Energy) for each in (*bounds, *statement.error_bounds))
            or any(vocabulary.signals(*item.parts) for item in statement.constraints)
            or any(name.noise for name in names_in(*parts))
            or not all(recorded for _, recorded in oldest)
            or not all(any(name in record.columns and not lag for name, lag in own) for own in signals)
        ):
            return None
        lifting = Lifting([*record.columns, *statement.unmeasured], exact)
        rows = [row for number in range(len(signals)) if (row := _row(statement, number, lifting))]
        return Regression(statement, lifting, rows) if len(rows) == len(signals) else None

    def _rows(self, count: int) -> FlatRows:
        """Each polynomial at `count` times. Its variables are cells of a table with `lag + count` rows."""
        if count in self._one_row:
            return self._one_row[count]
        now, width, names = self.lag + np.arange(count), len(self._names), self._names
        places = (
            {s: (now - s.lag) * width + names.index(s.name) for s in p.symbols} for p in self._polynomials
        )
        rows = flatten(
            [PolynomialBatch.build(*pair, rows=count) for pair in zip(self._polynomials, places, strict=True)]
        )
        return self._one_row.setdefault(count, rows) if count == 1 else rows

    def _enclosures(self, table: Floats) -> tuple[Floats, Floats, bool]:
        """Lower and upper bounds on each polynomial at each time; and whether all functions are defined."""
        names, count, defined = self._names, len(table) - self.lag, True
        lo, hi = ends = self._constants.repeat(len(table), axis=1)
        ends[:, :, : table.shape[1]] = table

        def lookup(symbol: Symbol) -> Interval:
            return Interval(*np.roll(ends[:, :, names.index(symbol.name)], symbol.lag, axis=1))

        def put(name: str, values: Interval) -> None:
            lo[:, names.index(name)], hi[:, names.index(name)] = values.lo, values.hi

        def enclose() -> tuple[Floats, Floats]:
            shape = len(self._needs), len(self._polynomials) // len(self._needs), count
            least, most = enclose_rows(
                self._rows(count), count * len(self._polynomials), lo.ravel(), hi.ravel()
            )
            return least.reshape(shape), most.reshape(shape)

        if self._only_data_vary:
            return *enclose(), True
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
        shares = np.array([[each.relative if isinstance(each, Relative) else 0.0] for each in self.errors])
        if relative := any(isinstance(each, Relative) for each in self.errors):
            lefts[:, self.lag :] = Interval(*enclose())[:, self._size].mag
        for number, left in enumerate(lefts):
            put(error_name(number), self.errors[number].allowed(Interval(left, left), record))
        least, most = enclose()
        if relative:  # the left side's rounding is in the bound, so widen d by it
            doubt = 2 * shares * (most - least)[:, self._size]
            known = Interval(least, most)[:, self._size + 1] + Interval(-doubt, doubt)
            least[:, self._size + 1], most[:, self._size + 1] = known.lo, known.hi
        return least, most, defined

    def strips(self, table: Floats) -> tuple[Strips, Ints, bool]:
        """Turn each row of the table after the first `lag` into strips, unless it lacks a value.

        Return the strips, the row of each (counted from `lag`), and whether all expressions are proved to be
        finite. A strip with a value that is not finite excludes nothing, and no point passes its check.
        """
        count, missing, size = len(table) - self.lag, np.isnan(table), self._size
        if missing.any():
            spans = np.arange(count)[:, None] + np.arange(self.lag + 1)
            equations, rows = np.nonzero(~(missing[spans] & self._needs[:, None]).any(axis=(2, 3)))
            table = np.where(missing, 1.0, table)  # a filler that is valid for a quantiser and for log
        else:
            equations, rows = np.divmod(np.arange(len(self._needs) * count), count)
        least, most, defined = self._enclosures(table)
        least, most = least[equations, :, rows], most[equations, :, rows]
        ends = _ends(least, most, size + 1, self._is_error, np.ascontiguousarray(equations))
        if not (finite := np.isfinite(most[:, : size + 2] - least[:, : size + 2])).all():
            wrong, defined = ~finite.all(axis=1), False
            least[wrong] = most[wrong] = 0.0
            ends[:5, wrong] = np.array([[-np.inf], [np.inf], [np.inf], [-np.inf], [0.0]])
        return Strips(least[:, :size], most[:, :size], *ends), rows, defined

    def constant_coefficients(self, equation: int, pieces: Floats) -> Bools:
        """The parameters whose coefficient in this equation is the same in all these rows with their lags."""
        needs = self._needs[equation]
        varying = (needs & (pieces != pieces[:1])).any(axis=(0, 1))
        return np.asarray(~(self._regressors[equation] & varying).any(axis=1))

    def groups(self, equation: int, pieces: Floats) -> list[Ints]:
        """The indices of the distinct `pieces` for this equation, in groups. A piece is a row with its lags.

        There is one group, unless the pieces have fewer distinct regressors than there are parameters. They
        then cannot bound the parameters, and each regressor gets a group of its own.
        """
        needs = self._needs[equation]
        distinct = np.unique(pieces[:, needs], axis=0, return_index=True)[1]
        regressors = pieces[distinct][:, needs & self._regressors[equation].any(axis=0)]
        kinds, kind = np.unique(regressors, axis=0, return_inverse=True)
        few = len(kinds) < self._size
        return [distinct[kind.ravel() == each] for each in range(len(kinds))] if few else [distinct]
