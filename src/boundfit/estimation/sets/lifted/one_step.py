"""Bands of an output that is one polynomial in the parameters and a row's own uncertain values.

For given values the output is linear in the monomials of the parameters, so a `Support` bounds it. A *piece*
is the upper or lower end of the band at one row, with a box of that row's uncertain values. A value in which
the output is monotone is fixed at its worst end, and the box is split in the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.tape.recursion import Recursion
from boundfit.estimation.formulate.tape.sources import Sources
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.lifted.engine import may_search
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol
from boundfit.search.control import Control
from boundfit.search.support import Support

_BATCH = 8  # searches in the first round; the number doubles in each round, up to _LARGEST_BATCH
_LARGEST_BATCH = 32
# A search first closes its gap only to _STAGE times the worst gap of any piece. Once that is below
# _LAST_STAGE times the tolerance asked for, it goes straight to that tolerance.
_STAGE, _LAST_STAGE = 0.05, 3.0
# To bound memory, splitting stops at _PIECES open pieces plus _PIECES_AN_END for each end of the band.
_PIECES_AN_END, _PIECES = 16, 20_000


def _derivative(polynomial: Polynomial, symbol: Symbol) -> Polynomial:
    terms = {}
    for term, value in polynomial.terms.items():
        if power := dict(term).get(symbol, 0):
            lowered = ((each, count - (each == symbol)) for each, count in term)
            terms[tuple(pair for pair in lowered if pair[1])] = value * power
    return Polynomial(terms)


class _Output:
    """The output's coefficient on each monomial, then its constant, as polynomials in a row's values."""

    def __init__(self, recursion: Recursion, sources: Sources) -> None:
        self.symbols = recursion.symbols
        terms: dict[Monomial, dict[Monomial, Fraction]] = {key: {} for key in (*recursion.monomials, ())}
        for term, value in recursion.steps[recursion.output].argument.terms.items():
            shared, signals = recursion.split(term)
            terms[shared][signals] = value
        self.coefficients = [Polynomial(each) for each in terms.values()]
        self.slopes = {
            slot: [_derivative(each, symbol) for each in self.coefficients]
            for slot, symbol in enumerate(self.symbols)
            if not sources.signals[symbol.name].exact
        }
        self.affine = np.array(
            [
                not any(symbol in each.symbols for each in self.slopes.get(slot, ()))
                for slot, symbol in enumerate(self.symbols)
            ],
            dtype=np.bool_,
        )

    def enclose(self, polynomials: Sequence[Polynomial], box: Interval, signs: Floats) -> Interval:
        values = {symbol: box[:, slot] for slot, symbol in enumerate(self.symbols)}
        parts = [enclose_polynomial(each, values.__getitem__) * signs for each in polynomials]
        return Interval(np.column_stack([p.lo for p in parts]), np.column_stack([p.hi for p in parts]))


@dataclass(eq=False)
class _Pieces:
    ends: Ints
    lo: Floats  # (pieces, values)
    hi: Floats
    bounds: Floats
    searched: Bools

    def __getitem__(self, chosen: Bools | Ints) -> _Pieces:
        return _Pieces(*(values[chosen] for values in vars(self).values()))

    def __add__(self, other: _Pieces) -> _Pieces:
        return _Pieces(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def box(self) -> Interval:
        return Interval(self.lo, self.hi)


def one_step_band(recursion: Recursion, sources: Sources, support: Support, control: Control) -> Enclosure:
    """The band of a recursion that has a single polynomial step."""
    output = _Output(recursion, sources)
    band = Enclosure.unknown(np.flatnonzero(sources.usable(output.symbols) & (sources.rows >= 0)))
    count = len(band.outer)
    lo, hi = np.empty((2, count, len(output.symbols)))
    for slot, symbol in enumerate(output.symbols):
        values = sources.at(symbol, np.tile(band.places, 2))
        lo[:, slot], hi[:, slot] = values.lo, values.hi
    pieces = _Pieces(np.arange(count), lo, hi, band.outer.copy(), np.zeros(count, dtype=np.bool_))
    _Refinement(output, band, support, control).run(pieces)
    return band


class _Refinement:
    def __init__(self, output: _Output, band: Enclosure, support: Support, control: Control) -> None:
        self.output, self.band, self.support, self.control = output, band, support, control
        self.monomials = Interval.concatenate([support.box, Interval.of(1.0)])
        self.closed = np.full(len(band.outer), -np.inf)  # the greatest bound of each end's finished pieces

    def run(self, pieces: _Pieces) -> None:
        band, batch = self.band, _BATCH
        while len(pieces.ends):
            swings = self._fix_monotone(pieces)
            directions, offsets, slack = self._bound(pieces)
            band.outer[:] = self.closed
            np.maximum.at(band.outer, pieces.ends, pieces.bounds)
            self.control.report("bounding the rows", float(band.gap), self.support.visits)
            tolerances = band.tolerances(band.inner, self.control.gap)[pieces.ends]
            excess = pieces.bounds - band.inner[pieces.ends]
            unmet = (excess > tolerances) & np.isfinite(pieces.bounds)
            splitting = unmet & (slack > 0.1 * tolerances) & swings.any(axis=1)
            splitting &= len(pieces.ends) < _PIECES + _PIECES_AN_END * len(band.outer)
            waiting = unmet & ~pieces.searched & may_search(self.support, self.control)
            searching = np.flatnonzero(waiting & (~splitting | (slack < 0.1 * excess)))
            if self.control.expired:
                return
            if len(searching):
                # Coarse searches come first, so that all rows gain alike if the effort runs out.
                shares = (excess / tolerances)[searching]
                chosen = searching[np.argsort(-shares, kind="stable")[:batch]]
                coarse = _STAGE * min(shares.max(), 1 / self.control.gap)
                final = coarse < _LAST_STAGE or len(searching) <= _LARGEST_BATCH
                aims = np.maximum((0.7 if final else coarse) * tolerances[chosen], slack[chosen])
                found = Interval.of(self.support.tighten(directions[chosen], aims, self.control))
                attained = self.support.attained(directions[chosen])
                bounds = np.fmin(pieces.bounds[chosen], (found + offsets[chosen]).hi)
                pieces.searched[chosen] = final | ~(bounds - offsets[chosen] - attained <= 2 * aims)
                pieces.bounds[chosen], batch = bounds, min(2 * batch, _LARGEST_BATCH)
            splitting[searching] = False
            done = ~(splitting | waiting)
            np.maximum.at(self.closed, pieces.ends[done], pieces.bounds[done])
            pieces = pieces[waiting & ~splitting] + self._split(pieces[splitting], swings[splitting])

    def _fix_monotone(self, pieces: _Pieces) -> Floats:
        """Fix the values in which the output is monotone. Return how far each other value can move it."""
        swings = np.zeros(pieces.lo.shape)
        for slot, slopes in self.output.slopes.items():
            (free,) = np.nonzero(pieces.lo[:, slot] < pieces.hi[:, slot])
            box, signs = pieces.box[free], self.band.signs[pieces.ends[free]]
            slope = (self.output.enclose(slopes, box, signs) * self.monomials).sum(axis=1)
            low, high = box.lo[:, slot], box.hi[:, slot]
            rising, falling = (slope.lo >= 0) & (high < np.inf), (slope.hi <= 0) & (low > -np.inf)
            pieces.lo[free, slot] = np.where(rising, high, low)
            pieces.hi[free, slot] = np.where(falling & ~rising, low, high)
            width = pieces.hi[free, slot] - pieces.lo[free, slot]
            swings[free, slot] = np.where(width > 1e-12 * box.mag[:, slot], slope.mag * width, 0.0)
        return np.nan_to_num(swings, posinf=0.0)

    def _bound(self, pieces: _Pieces) -> tuple[Floats, Floats, Floats]:
        """Bound each piece by `direction @ monomials + offset`.

        Return the directions, the offsets, and the part of each offset that is due to the width of the box.
        """
        output, support, signs = self.output, self.support, self.band.signs[pieces.ends]
        coefficients = output.enclose(output.coefficients, pieces.box, signs)
        directions = coefficients.mid
        rest = ((coefficients - directions) * self.monomials).sum(axis=1)
        offsets, directions = (rest + directions[:, -1]).hi, directions[:, :-1]
        bounds = (Interval.of(support.bound(directions, self.control)) + offsets).hi
        pieces.bounds[:] = np.fmin(pieces.bounds, bounds)
        middle = output.enclose(output.coefficients, Interval.of(pieces.box.mid), signs)
        reached = Interval.of(support.surely_attained(middle[:, :-1])) + middle[:, -1]
        np.fmax.at(self.band.inner, pieces.ends, reached.lo)
        return directions, offsets, rest.hi

    def _split(self, pieces: _Pieces, swings: Floats) -> _Pieces:
        """Halve each piece in the value that matters most, or take its two ends if the output is affine."""
        if not len(pieces.ends):
            return pieces
        rows, slots = np.arange(len(pieces.ends)), swings.argmax(axis=1)
        pieces.searched[:] = False
        low, high, values = pieces[rows], pieces[rows], pieces.box[rows, slots]
        low.hi[rows, slots] = np.where(self.output.affine[slots], values.lo, values.mid)
        high.lo[rows, slots] = np.where(self.output.affine[slots], values.hi, values.mid)
        return low + high
