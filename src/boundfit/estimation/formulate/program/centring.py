"""Changes variables where rounding in the user's own would not be small beside the error bounds.

A noisy signal is measured from its recorded values, and a parameter that enters nonlinearly from an origin
near its values. Parameters that multiply data alone get coordinates in which their columns are orthogonal and
the least-squares fit lies at 0. Any choice gives the same set, since `Substitution` is exact.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.program.scope import Condition, Scope, at
from boundfit.estimation.formulate.program.substitution import Substitution, by_unknowns, centre, coordinate
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol

OFFSET = 1e6
"""Data more than this many times their error bound are centred: rounding is then 1e-10 of the bound."""
# A column counts as collinear if orthogonalisation leaves less than this fraction of it. A larger value
# changes variables in more problems.
_COLLINEAR = 1e-5
# A column is tested for exact dependence if no more than this fraction is left, as rounding would leave.
_DEPENDENT = 1e-14
# A value is wild if its distance from the median exceeds this many times the spread of the middle 80%.
_WILD = 1e3
# A parameter gets a new origin if that lies this many radii of its prior from 0. For the centre of a power,
# the radius counts as at most 1. An origin is also kept within this many noise radii of the fitted rows.
_FAR = 1e3
_FIXED = 1e-12  # a parameter counts as fixed if its prior is narrower than this fraction of its magnitude
# Samples of each equation that are examined to decide whether to change variables. A larger value misses less
# and takes longer.
_SAMPLE = 1000


def is_wild(values: Floats) -> Bools:
    """Mark the values that lie far outside the range of most others along the first axis."""
    low, middle, high = np.quantile(values, [0.1, 0.5, 0.9], axis=0, method="nearest")
    return np.asarray((np.abs(values - middle) > _WILD * (high - low)) & (high > low))


@dataclass(frozen=True, eq=False)
class Data:
    """Evaluates polynomials whose symbols are all data."""

    scope: Scope
    bounds: Mapping[str, Interval]
    known: Collection[str]

    def _column(self, symbol: Symbol, times: Ints | None) -> Interval:
        return at(self.bounds[symbol.name], times, symbol.lag).broadcast(
            (1 if times is None else len(times),)
        )

    def terms(self, polynomial: Polynomial, times: Ints | None) -> Floats:
        """Each term at each time, in plain floating point."""
        terms = np.zeros((len(polynomial.terms), 1 if times is None else len(times)))
        for row, (term, value) in zip(terms, polynomial.terms.items(), strict=True):
            row[:] = math.prod((self._column(s, times).lo ** power for s, power in term), start=float(value))
        return terms

    def values(self, polynomial: Polynomial, times: Ints | None) -> Floats:
        return np.asarray(self.terms(polynomial, times).sum(axis=0))

    def exactly(self, polynomial: Polynomial, time: int) -> Fraction:
        """Evaluate exactly at one time. A datum that is only known as an interval takes its lower end."""
        values = {
            symbol: float(self._column(symbol, np.array([time])).lo[0]) for symbol in polynomial.symbols
        }
        return polynomial.substitute(values).constant_term

    def vanishes(self, polynomial: Polynomial, times: Ints | None) -> bool:
        """Whether the polynomial is proved to be 0 at all these times."""
        columns = [self._column(symbol, times) for symbol in polynomial.symbols]
        if not columns or times is None or any((each.lo != each.hi).any() for each in columns):
            return not polynomial.terms
        distinct = np.unique(np.column_stack([each.lo for each in columns]), axis=0)
        rows = (dict(zip(polynomial.symbols, map(Fraction, row.tolist()), strict=True)) for row in distinct)
        return not any(
            sum(
                value * math.prod(row[s] ** power for s, power in term)
                for term, value in polynomial.terms.items()
            )
            for row in rows
        )

    def noise_radius(self, condition: Condition, times: Ints) -> Floats:
        """Return how far the error bounds let the condition's value move, at each of these times.

        Noise that multiplies an unknown is not counted.
        """
        every = np.searchsorted(condition.times if condition.times is not None else times, times)
        noise_radius = np.array(condition.range.broadcast((condition.rows,))[every].rad)
        for term, column in by_unknowns(condition.polynomial, self.known).items():
            signal = self.scope.signals.get(term[0][0].name) if len(term) == 1 and term[0][1] == 1 else None
            if signal is not None and not signal.unmeasured:
                radius = at(signal.box, times, term[0][0].lag).rad
                noise_radius += np.abs(self.values(column, times)) * np.where(radius < np.inf, radius, 0.0)
        return noise_radius

    def is_exact(self, condition: Condition) -> bool:
        """Return whether no error bound enters the condition."""
        signals = (self.scope.signals.get(name) for name in self.scope.unknowns(condition.polynomial))
        return not condition.range.rad.any() and all(each is None or each.unmeasured for each in signals)


class Regressors:
    """The regressor matrix, from at most `most` samples of each regression, orthogonalised by Gram-Schmidt.

    A *pivot* is a parameter that occurs in no product of parameters. Each pivot's column is taken out of all
    later ones: those of the other pivots, of the products, and last the column of the data alone.
    """

    def __init__(self, data: Data, change: Substitution, parameters: Sequence[str], most: int) -> None:
        self._data, self._conditions = data, list(change.regressions)
        free = {coordinate(name) if name in change.origins else name for name in parameters}
        rows = [by_unknowns(change.shifted(each.polynomial), data.known) for each in self._conditions]
        self._columns = [
            {term: column for term, column in each.items() if all(symbol.name in free for symbol, _ in term)}
            for each in rows
        ]
        self._terms = [*sorted({term for each in self._columns for term in each if term}), ()]
        self._times = [c.times[:: len(c.times) // most + 1] for c in self._conditions if c.times is not None]
        self.sampled = any(
            len(times) < c.rows for times, c in zip(self._times, self._conditions, strict=True)
        )
        blocks = [
            self._block(*each) for each in zip(self._conditions, self._columns, self._times, strict=True)
        ]
        table = np.concatenate([np.zeros((0, len(self._terms) + 2)), *blocks])
        table[~np.isfinite(table).all(axis=1)] = 0.0
        self._matrix, self._sizes, self._noise_radius = table[:, :-2], table[:, -2], table[:, -1]
        self._norms = np.abs(self._matrix).max(axis=0, initial=0.0)
        self._norms[self._norms == 0] = 1.0
        in_products = {s for term in self._terms if sum(power for _, power in term) > 1 for s, _ in term}
        entangled = {s for each in rows for term in each if term not in self._terms for s, _ in term}
        alone = {((Symbol(name), 1),) for name in parameters if Symbol(name) not in in_products}
        candidates = [j for j, term in enumerate(self._terms) if term in alone]
        self._plain = [j for j in candidates if self._terms[j][0][0] not in entangled]
        self._orthogonalise(self._plain, [j for j in candidates if j not in self._plain])

    def _block(self, condition: Condition, columns: Mapping[Monomial, Polynomial], times: Ints) -> Floats:
        """Return one regression's table: its columns, the size of its data terms and its noise radius.

        Each sample is divided by its noise radius. For a condition without noise only the median of the data
        is fitted, because its feasibility tolerance is relative to the terms that remain.
        """
        data, nothing = self._data, Polynomial({})
        matrix = np.column_stack([data.values(columns.get(term, nothing), times) for term in self._terms])
        sizes = np.abs(data.terms(columns.get((), nothing), times)).sum(axis=0)
        noise_radius = data.noise_radius(condition, times)
        if data.is_exact(condition):
            noise_radius[:] = spread = np.ptp(matrix[:, -1])
            matrix[:, -1], sizes = np.median(matrix[:, -1]) * bool(spread), sizes * bool(spread)
        positive = noise_radius[noise_radius > 0]
        usual = np.median(positive) if noise_radius.any() else np.abs(matrix[:, -1]).max() or 1.0
        weights = 1 / np.where(noise_radius > 0, noise_radius, usual)
        if data.scope.outliers:
            weights[is_wild(matrix).any(axis=1)] = 0.0
        return np.asarray(np.column_stack([matrix, sizes, noise_radius]) * weights[:, None])

    def _orthogonalise(self, *groups: list[int]) -> None:
        """Orthogonalise against the columns in `groups`, so that `_reduced` equals `_matrix @ _mixing`.

        Within a group, the column that varies least comes first.
        """
        self._reduced, self._mixing = np.asfortranarray(self._matrix / self._norms), np.diag(1 / self._norms)
        self._pivots: list[int] = []
        variation = self._reduced.std(axis=0) if len(self._reduced) else self._norms
        later = np.ones(len(self._terms), dtype=bool)
        for j in (j for group in groups for j in sorted(group, key=variation.__getitem__)):
            later[j] = False
            if not self._dependent(j):
                self._pivots.append(j)
                column = self._reduced[:, j]
                for _ in range(2):  # the second pass removes what the first one's rounding left
                    shares = column @ self._reduced * later / (column @ column)
                    self._reduced -= np.outer(column, shares)
                    self._mixing -= np.outer(self._mixing[:, j], shares)

    def _scales(self) -> Floats:
        """Each row's noise radius or, where that is not known, the largest residual of the fit."""
        return np.where(self._noise_radius > 0, self._noise_radius, self._left(-1) * self._norms[-1])

    def _left(self, j: int) -> float:
        """Return the largest entry of column j after orthogonalisation, in absolute value."""
        return float(np.abs(self._reduced[:, j]).max(initial=0.0))

    def _dependent(self, j: int) -> bool:
        return bool(self._left(j) <= _DEPENDENT * (self._norms @ np.abs(self._mixing[:, j])))

    def ill_conditioned(self) -> bool:
        """Whether columns are collinear, or a row's terms are far larger than its error bounds."""
        used = np.flatnonzero(self._matrix[:, :-1].any(axis=0)).tolist()
        if any(self._left(j) < _COLLINEAR for j in used):
            return True
        fit = np.abs(self._mixing[:-1, -1] * self._norms[-1])
        sizes = np.abs(self._matrix[:, :-1]) @ fit + self._sizes
        return bool(((sizes > OFFSET * self._scales()) & (self._sizes > 0)).any())

    def coordinates(self) -> tuple[dict[str, Polynomial], set[Monomial]]:
        """Return each pivot minus its coordinate, last pivot first, and the monomials whose columns vanish.

        A parameter that also multiplies noise is a pivot only if the others leave the terms too large.
        """
        scales, whole = self._scales(), (self._reduced, self._mixing, self._pivots)
        self._orthogonalise(self._plain)
        if (np.abs(self._reduced[:, -1]) * self._norms[-1] > 0.1 * OFFSET * scales).any():
            self._reduced, self._mixing, self._pivots = whole
        mixing, vanishing = self._mixing * self._norms, set[Monomial]()
        if not np.isfinite(mixing).all():
            return {}, vanishing
        names = {j: self._terms[j][0][0].name for j in self._pivots}
        # If every parameter is a pivot, the new origin is the least-squares fit. It is clipped to the prior,
        # since an origin far outside would be badly conditioned too. No feasible point moves the rows by
        # much more than their scales, so a step that does would only bring the offset back, and is not taken.
        reach = _FAR * (scales.max(initial=0.0) or np.inf)
        for j in reversed(self._pivots) if len(self._pivots) == len(self._terms) - 1 else ():
            prior = self._data.scope.shared[names[j]]
            step = np.clip(mixing[j, -1], prior.lo, prior.hi) - mixing[j, -1]
            if abs(step) * self._left(j) * self._norms[j] <= reach:
                mixing[:, -1] += step * mixing[:, j]
        rests: dict[int, dict[Monomial, Fraction]] = {j: {} for j in reversed(self._pivots)}
        for j, term in enumerate(self._terms):
            shares = {p: Fraction(mixing[p, j]) for p in self._pivots if p != j}
            if term and j not in names and self._dependent(j) and (exact := self._null_vector(j)) is not None:
                shares = exact
                vanishing.add(term)
            for p, share in shares.items():
                rests[p][((Symbol(coordinate(names[j])), 1),) if j in names else term] = share
        return {names[p]: Polynomial(rest) for p, rest in rests.items()}, vanishing

    def _null_vector(self, j: int) -> dict[int, Fraction] | None:
        """The multiples of the pivots' columns, if any, that cancel a column exactly in every row."""
        support = [p for p in self._pivots if abs(self._mixing[p, j]) * self._norms[p] > 1e-9]
        places = [(number, time) for number, times in enumerate(self._times) for time in times.tolist()]
        nothing, system = Polynomial({}), []
        for row in _independent_rows(self._matrix[:, support] / self._norms[support]):
            columns, time = self._columns[places[row][0]], places[row][1]
            system.append(
                [self._data.exactly(columns.get(self._terms[k], nothing), time) for k in (*support, j)]
            )
        if (solution := _solve_exactly(system)) is None:
            return None
        shares = {p: -value for p, value in zip(support, solution, strict=True)}
        for condition, columns in zip(self._conditions, self._columns, strict=True):
            parts = (columns.get(self._terms[p], nothing) * share for p, share in shares.items())
            if not self._data.vanishes(sum(parts, columns.get(self._terms[j], nothing)), condition.times):
                return None
        return shares


def _independent_rows(matrix: Floats) -> list[int]:
    """Choose one independent row for each column, by elimination with partial pivoting."""
    matrix, rows = matrix.copy(), []
    for j in range(matrix.shape[1]):
        rows.append(int(np.abs(matrix[:, j]).argmax()))
        matrix -= np.nan_to_num(np.outer(matrix[:, j] / matrix[rows[-1], j], matrix[rows[-1]]))
    return rows


def _solve_exactly(system: list[list[Fraction]]) -> list[Fraction] | None:
    """Solve A x = b in fractions, given the augmented matrix [A b]. Return None if a pivot is 0."""
    for j, pivot in enumerate(system):
        if not pivot[j]:
            return None
        pivot[:] = [entry / pivot[j] for entry in pivot]
        for row in system:
            if row is not pivot:
                row[:] = [entry - row[j] * top for entry, top in zip(row, pivot, strict=True)]
    return [row[-1] for row in system]


def centring(
    scope: Scope, parameters: Sequence[str], conditions: Sequence[Condition], others: Sequence[Condition]
) -> Substitution | None:
    """The change of variables for these conditions, or None if they need none.

    `others` are the objective and the definitions of function values.
    """
    centres = dict(_centres(scope))
    bounds = scope.enclosures() | {centre(name): Interval.of(values) for name, values in centres.items()}
    data = Data(scope, bounds, {*scope.lifting.known, *map(centre, centres)})
    boxes = {name: scope.shared[name] for name in parameters}
    narrow = {name: box for name, box in boxes.items() if box.hi - box.lo <= _FIXED * box.mag < np.inf}
    free = {name: box for name, box in boxes.items() if name not in narrow}
    with np.errstate(all="ignore"):
        origins = dict(_origins(data, free, [*conditions, *others]))
        change = Substitution(
            centres=centres,
            fixed={name: Fraction(float(box.lo)) for name, box in narrow.items() if box.lo == box.hi},
            origins=origins
            | {name: Fraction(float(box.lo)) for name, box in narrow.items() if box.lo < box.hi},
            regressions=[
                c
                for c in conditions
                if c.times is not None and c.rows and c.range.finite.all() and not c.defines
            ],
        )
        regressors = Regressors(data, change, list(free), _SAMPLE)
        offsets = (np.abs(values) > OFFSET * scope.signals[name].box.rad for name, values in centres.items())
        needed = origins or any(map(np.any, offsets)) or _fixed_far_out(data, narrow, [*conditions, *others])
        if not (needed or regressors.ill_conditioned()):
            return None
        if regressors.sampled:
            regressors = Regressors(data, change, list(free), scope.length)
            if not (needed or regressors.ill_conditioned()):
                return None
        pivots, vanishing = regressors.coordinates()
    return replace(change, pivots=pivots, vanishing=vanishing)


def _centres(scope: Scope) -> Iterator[tuple[str, Floats]]:
    """Yield the recorded values of each noisy column. With outliers, the median replaces wild values."""
    for name, signal in scope.signals.items():
        if signal.excludable and (values := signal.centre) is not None:
            yield name, np.where(is_wild(values), np.median(values), values) if scope.outliers else values


def _origins(
    data: Data, boxes: Mapping[str, Interval], conditions: Sequence[Condition]
) -> Iterator[tuple[str, Fraction]]:
    """Yield new origins for parameters that occur in powers or products and lie far from 0.

    The origin is the r of a power (parameter - r)^d if there is one, and otherwise the middle of the prior.
    """
    origins: dict[str, float] = {}
    for condition in conditions:
        columns = by_unknowns(condition.polynomial, data.known)
        for term in columns:
            shared = [symbol.name for symbol, power in term for _ in range(power) if symbol.name in boxes]
            for name in set(shared) if len(shared) > 1 else ():
                box, root = boxes[name], _mean_root(data, condition, name)
                if box.contains(root) and abs(root) > _FAR * min(float(box.rad), 1.0):
                    origins[name] = root
                elif abs(box.mid) > _FAR * box.rad:
                    origins.setdefault(name, float(box.mid))
    return ((name, Fraction(origin)) for name, origin in origins.items())


def _mean_root(data: Data, condition: Condition, name: str) -> float:
    """Match the two highest powers of `name` to k (name - r)^d, and return the median r over the samples."""
    columns, symbol = by_unknowns(condition.polynomial, data.known), Symbol(name)
    top = max(columns, key=lambda term: dict(term).get(symbol, 0))
    lower = tuple((each, power - (each == symbol)) for each, power in top)
    if (degree := dict(top)[symbol]) < 2 or lower not in columns:
        return np.nan
    times = None if condition.times is None else condition.times[:: len(condition.times) // _SAMPLE + 1]
    roots = np.atleast_1d(-data.values(columns[lower], times) / (degree * data.values(columns[top], times)))
    return float(np.median(roots[np.isfinite(roots)])) if np.isfinite(roots).any() else np.nan


def _fixed_far_out(data: Data, narrow: Mapping[str, Interval], conditions: Sequence[Condition]) -> bool:
    """Return whether a fixed parameter is so near the r in some (parameter - r)^d that its terms cancel."""
    roots = (
        (float(box.lo), _mean_root(data, condition, name))
        for name, box in narrow.items()
        for condition in conditions
        if _has_power(condition.polynomial, name)
    )
    return any(abs(root) > _FAR * abs(value - root) for value, root in roots)


def _has_power(polynomial: Polynomial, name: str) -> bool:
    return any(symbol.name == name and power > 1 for term in polynomial.terms for symbol, power in term)
