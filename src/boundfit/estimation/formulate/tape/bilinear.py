"""States a model that is linear in its noisy signals as one `Bilinear` equation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from boundfit.arith.arrays import Bools
from boundfit.arith.interval import ZERO, Interval
from boundfit.estimation.formulate.tape.sources import Sources, fold_data
from boundfit.estimation.formulate.tape.transcription import Schedule, Transcription
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol
from boundfit.program.tape import ONCE, Bilinear

# The relaxation bisects simplices with a dimension for each variable that multiplies noise. With more than
# this many it needs too many of them.
_MOST_SPLIT = 8
_UNIT = Polynomial.of(1)


@dataclass(frozen=True, eq=False)
class BilinearForm:
    """The equation is the sum of each coefficient in `terms` times its product of signals."""

    terms: Mapping[Monomial, Polynomial]
    noisy: Mapping[Monomial, Symbol]  # the products that are a single noisy signal
    sources: Sources
    active: Bools
    split: Sequence[Polynomial]  # the variables a
    stable: Sequence[Sequence[Polynomial]]

    @staticmethod
    def of(
        schedule: Schedule, name: str, lifting: Lifting, stable: Sequence[Sequence[Polynomial]]
    ) -> BilinearForm | None:
        """For the equation of the signal `name`, with the hidden signals that it uses put in.

        None if it is not one.
        """
        recursion, sources = fold_data(replace(schedule.recursion, output=name), schedule.sources, lifting)
        hidden = [each for each in schedule.recursion.steps if each != name]
        if recursion.states != [name] or any(np.any(schedule.given.get(each, False)) for each in hidden):
            return None
        if len(steps := recursion.one_step([name]).steps) > 1:
            return None
        parts = defaultdict[Monomial, dict[Monomial, Fraction]](dict)
        for term, value in (Polynomial.variable(name) - steps[f"{name}@0"].argument).terms.items():
            shared, varying = recursion.split(term)
            parts[varying][shared] = value
        terms = {varying: Polynomial(each) for varying, each in parts.items()}
        symbols = [symbol for term in terms for symbol, _ in term]
        noisy = {
            term: s for term in terms for s, _ in term if s.name == name or not sources.signals[s.name].exact
        }
        if any(term != ((symbol, 1),) for term, symbol in noisy.items()):
            return None
        coefficients = list(dict.fromkeys(terms[term] for term in noisy if terms[term].symbols))
        split = min(_monomials(coefficients), coefficients, key=len)
        times = np.arange(len(sources.rows))
        active = schedule.computed[name] & sources.usable(symbols)
        active &= np.all([_values(term, sources).finite for term in terms], axis=0)
        active &= times >= max(symbol.lag for symbol in noisy.values())
        if not (0 < len(split) <= _MOST_SPLIT and active.any()):
            return None
        return BilinearForm(terms, noisy, sources, active, split, stable)

    def written(
        self, tape: Transcription, scaled: Mapping[str, tuple[Interval, Interval]], outliers: int
    ) -> Bilinear:
        """`scaled` has the readings of some signals, and the range of noise that the factor multiplies."""
        sources, times = self.sources, np.arange(len(self.active))
        rest = _monomials([each for each in self.terms.values() if each not in self.split])
        variables = [*self.split, *(each for each in rest if each not in self.split)]
        names = list(dict.fromkeys(symbol.name for symbol in self.noisy.values()))
        middles, radii, noises = {}, [], []
        for name in names:
            box, noise = sources.signals[name].box, ZERO.broadcast(times.shape)
            if name in scaled:
                box, noise = (
                    scaled[name][0].where(sources.rows >= 0, box),
                    -scaled[name][1].where(sources.rows >= 0, noise),
                )
            box = box.where(box.finite, ZERO)
            middles[name] = replace(sources.signals[name], box=Interval.of(box.mid))
            radii.append(box.rad)
            noises.append(noise.where(noise.finite, ZERO).hull(ZERO)[None])
        centred = replace(sources, signals={**sources.signals, **middles})
        data = ZERO.broadcast((len(times), 1 + len(variables))).copy()
        lags = 1 + max(symbol.lag for symbol in self.noisy.values())
        coefficients = ZERO.broadcast((len(names), lags, 1 + len(self.split))).copy()
        for term, coefficient in self.terms.items():
            row = _affine(coefficient, variables)
            assert row is not None
            used = np.flatnonzero(row.mag)
            total = data[:, used] + _values(term, centred).where(self.active, ZERO)[:, None] * row[used]
            data.lo[:, used], data.hi[:, used] = total.lo, total.hi
            if term in self.noisy:
                place, own = (
                    (names.index(self.noisy[term].name), self.noisy[term].lag),
                    row[: 1 + len(self.split)],
                )
                coefficients.lo[place], coefficients.hi[place] = own.lo, own.hi
        stable = [[_affine(part, self.split) for part in parts] for parts in self.stable]
        return Bilinear(
            variables=np.array([_output(tape, each) for each in variables]),
            data=data.where(self.active[:, None], ZERO),
            coefficients=coefficients,
            active=self.active,
            radii=np.array(radii),
            scaled=Interval.concatenate(noises),
            stable=tuple(
                Interval.concatenate([row[None] for row in rows if row is not None])
                for rows in stable
                if None not in rows
            ),
            corners=next(filter(None, (_stable_corners(parts, self.split) for parts in self.stable)), None),
            doubtful=sources.rows >= 0,
            outliers=outliers,
        )


def _values(term: Monomial, sources: Sources) -> Interval:
    """A product of signals at each time."""
    times = np.arange(len(sources.rows))
    return enclose_polynomial(Polynomial({term: Fraction(1)}), lambda s: sources.at(s, times)).broadcast(
        times.shape
    )


def _monomials(polynomials: Sequence[Polynomial]) -> list[Polynomial]:
    terms = dict.fromkeys(term for each in polynomials for term in each.terms if term)
    return [Polynomial({term: Fraction(1)}) for term in terms]


def _multiple(polynomial: Polynomial, variable: Polynomial) -> tuple[Fraction, Fraction] | None:
    """The constant c and the factor k, other than 0, for which the polynomial is c + k * variable."""
    term = next(filter(None, variable.terms))
    factor = polynomial.terms.get(term, Fraction(0)) / variable.terms[term]
    rest = polynomial - variable * Polynomial.of(factor)
    return (rest.constant_term, factor) if factor and not rest.symbols else None


def _affine(polynomial: Polynomial, variables: Sequence[Polynomial]) -> Interval | None:
    """The constant, and the factor on each variable. None if the polynomial is not of that form."""
    factors = [Fraction(0)] * len(variables)
    for k, variable in enumerate(variables):
        if found := _multiple(polynomial, variable):
            polynomial, factors[k] = Polynomial.of(found[0]), found[1]
    for k, variable in enumerate(variables):
        if len(variable.terms) == 1 and (term := next(iter(variable.terms))) in polynomial.terms:
            factors[k] = polynomial.terms[term] / variable.terms[term]
            polynomial -= variable * Polynomial.of(factors[k])
    if polynomial.symbols:
        return None
    return Interval.concatenate([Interval.of(each) for each in (polynomial.constant_term, *factors)])


def _stable_corners(parts: Sequence[Polynomial], variables: Sequence[Polynomial]) -> Interval | None:
    """The variables at the polynomials (z - 1)^j (z + 1)^(n - j), if each sets one lower coefficient.

    The convex hull of these holds every stable polynomial (Fam and Meditch, 1978).
    """
    order, corners = len(variables), []
    places = [
        [(k, found) for k, part in enumerate(parts) if (found := _multiple(part, each))] for each in variables
    ]
    if parts[0].symbols or len(parts) != order + 1 or not all(places):
        return None
    for j in range(order + 1):
        polynomial = [parts[0].constant_term]
        for root in [1] * j + [-1] * (order - j):
            polynomial = [
                x - root * y
                for x, y in zip([*polynomial, Fraction()], [Fraction(), *polynomial], strict=True)
            ]
        values = [(polynomial[k] - constant) / factor for (k, (constant, factor)), *_ in places]
        corners.append(Interval.concatenate([Interval.of(each) for each in values])[None])
    return Interval.concatenate(corners) if len({each[0][0] for each in places}) == order else None


def _output(tape: Transcription, variable: Polynomial) -> int:
    (term, value), *others = variable.terms.items()
    if not others and value == 1 and term in tape.monomials:
        return tape.coordinates[tape.monomials.index(term)]
    return int(tape.output(tape.terms(variable), ONCE)[0])
