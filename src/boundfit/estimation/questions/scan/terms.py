"""Proposes which terms of a `narx` or `noe` model to add or to drop.

The model with every product of a pool is linearised at the present fit, where the unused products have the
coefficient 0. Forward selection and backward elimination on that linear problem give the proposals, as in the
orthogonal least squares of Billings and Chen. Each proposal is then fitted and judged like any structure.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.estimation.questions.scan.fits import Fit, linearised, observer_gain, orthonormal
from boundfit.estimation.questions.scan.orders import Grid
from boundfit.estimation.questions.scan.subject import Candidate
from boundfit.estimation.results.answers import Point
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.spec.families import read_term, structure_of
from boundfit.search.control import Control

_DEGREE = 3  # of an open scan's pool, unless the model's own is higher
_MOST_PRODUCTS = 300  # in such a pool. Its degree is lowered until there are no more.
_LENGTHS = (1, 2, 3, 5, 8)  # the numbers of terms that a proposal adds or drops


def _pool(grid: Grid, linear: Candidate) -> Candidate:
    """The grid's largest structure. In an open scan, one with the stated lags and those of the linear fit."""
    if not grid.open:
        last = grid.first()[-1]
        if "nk" not in grid.values:
            return last
        count = max(grid.values.get("nb", grid.stated.nb)) + grid.values["nk"][-1] - grid.values["nk"][0]
        return replace(
            last, orders=tuple((dict(last.orders) | {"nb": count, "nk": grid.values["nk"][0]}).items())
        )
    found, stated = structure_of(grid.subject.named(linear)).orders, grid.stated
    na, nb, nk = max(found.na, stated.na), [], []
    for count, delay, own_count, own_delay in zip(found.nb, found.nk, stated.nb, stated.nk, strict=True):
        start, end = max(delay - 1, 0), delay + count + 1
        if start <= own_delay + own_count and own_delay <= end:
            start, end = min(start, own_delay), max(end, own_delay + own_count)
        nb.append(end - start)
        nk.append(start)
    degree = max(stated.degree, _DEGREE)
    while degree > 2 and math.comb(na + sum(nb) + degree, degree) > _MOST_PRODUCTS:
        degree -= 1
    lags = (("nb", tuple(nb)), ("nk", tuple(nk))) if nb else ()
    return Candidate(grid.family, (("na", na), *lags, ("degree", degree)))


class TermSelection:
    def __init__(self, grid: Grid, linear: Candidate, control: Control) -> None:
        """`linear` is the best structure so far, whose lags are likely to matter."""
        self.grid, pool = grid, _pool(grid, linear)
        self.products = structure_of(grid.subject.named(pool)).terms
        statement = replace(grid.subject.statement(pool), constraints=())
        self.fit, self.gain = FeasibleSet(statement).fit(control), observer_gain(grid.subject, statement)
        own = structure_of(grid.subject.named(linear)).terms
        self.first = self._candidate(k for k, t in enumerate(self.products) if t in own and _degree(t) == 1)
        """The linear terms, from which the selection starts."""

    def _candidate(self, numbers: Iterable[int]) -> Candidate:
        """The structure with these products of the pool, and the least orders that allow them."""
        terms = tuple(self.products[k] for k in sorted(numbers))
        factors, stated = [factor for term in terms for factor in read_term(term)], self.grid.stated
        lags = [lag for name, lag in factors if name != stated.output] or [1]
        orders = {
            "na": max((lag for name, lag in factors if name == stated.output), default=0),
            **({"nb": max(lags) - min(lags) + 1, "nk": min(lags)} if stated.inputs else {}),
            "degree": max(map(_degree, terms)),
        }
        return Candidate(self.grid.family, tuple(orders.items()), terms)

    def neighbours(self, fit: Fit) -> Iterator[tuple[Candidate, Point]]:
        """Structures with some terms more or fewer, each with the fit's coefficients as a start."""
        numbers = [self.products.index(term) for term in fit.candidate.terms or ()]
        names, size = list(self.fit.model.statement.parameters), len(self.products)
        offset = list(range(size, len(names)))
        point = self.fit.search.tape.box.mid
        point[numbers + offset] = list((fit.point or {}).values())
        # A poor model's simulation says little of the missing terms, so one-step errors are used too.
        for gain in dict.fromkeys((self.gain, 1.0)):
            errors, free = linearised(self.fit, point, gain)
            matrix = np.zeros((len(errors), len(names)))
            matrix[:, self.fit.search.free[: free.shape[1]]] = free
            if not np.isfinite(errors).all():
                continue
            proposals = [*_additions(errors, matrix, numbers, offset)]
            if gain == self.gain:
                proposals += _removals(errors + matrix @ point[: len(names)], matrix, numbers, offset)
            for each in proposals:
                yield self._candidate(each), self._start(point, sorted(each), offset)

    def _start(self, point: Floats, numbers: list[int], offset: list[int]) -> Mapping[str, float]:
        names = list(self.fit.model.statement.parameters)  # the k-th term of any structure has the k-th name
        own = [*names[: len(numbers)], *(names[k] for k in offset)]
        return dict(zip(own, point[numbers + offset].tolist(), strict=True))


def _degree(term: str) -> int:
    return read_term(term).total()


def _additions(errors: Floats, matrix: Floats, used: list[int], always: list[int]) -> Iterator[list[int]]:
    """The columns `used` with those that in turn lower the errors most, and with the first one's rival."""
    sizes, taken = np.sum(matrix**2, axis=0), list(used)
    for count in range(1, _LENGTHS[-1] + 1):
        basis = orthonormal(matrix[:, taken + always])
        rest = matrix - basis @ (basis.T @ matrix)
        squares = np.sum(rest**2, axis=0)
        gains = np.where(squares > 1e-16 * sizes, (errors @ rest) ** 2 / (squares + 1e-300), 0.0)
        gains[taken + always] = 0.0
        best = [int(k) for k in np.argsort(-gains)[:2] if gains[k] > 0]
        if not best:
            return
        if count in _LENGTHS:
            yield from ([*taken, k] for k in best[: 1 + (count == 1)])
        taken.append(best[0])


def _removals(targets: Floats, matrix: Floats, used: list[int], always: list[int]) -> Iterator[list[int]]:
    """The columns `used` without those whose loss in turn costs the regression of `targets` least."""

    def loss(columns: list[int]) -> float:
        basis = orthonormal(matrix[:, columns + always])
        return float(np.sum((targets - basis @ (basis.T @ targets)) ** 2))

    for count in range(1, min(_LENGTHS[-1], len(used) - 1) + 1):
        used = min(([k for k in used if k != dropped] for dropped in used), key=loss)
        if count in _LENGTHS:
            yield used
