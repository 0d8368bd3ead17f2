"""States a model that is linear in its noisy signals as one `Bilinear` equation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property, reduce

import numpy as np

from boundfit.arith.arrays import Bools
from boundfit.arith.interval import ZERO, Interval
from boundfit.estimation.formulate.tape.recursion import Recursion
from boundfit.estimation.formulate.tape.sources import Sources, fold_data
from boundfit.estimation.formulate.tape.transcription import Schedule, Transcription
from boundfit.estimation.formulate.transfer import OPERATOR, determinant
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol
from boundfit.program.tape import ONCE, Bilinear
from boundfit.solvers.overdetermined import enclose_solutions

# The relaxation bisects simplices with a dimension for each variable that multiplies noise. With more than
# this many it needs too many of them.
_MOST_SPLIT = 8
_MOST_ELIMINATED = 6  # the determinant for more hidden signals may have too many terms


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
        """For the equation of the signal `name`, with the hidden signals that it uses eliminated.

        None if it is not one.
        """
        recursion, sources = fold_data(replace(schedule.recursion, output=name), schedule.sources, lifting)
        if (found := _without_hidden(recursion, schedule)) is None:
            return None
        (equation, active), parts = found, defaultdict[Monomial, dict[Monomial, Fraction]](dict)
        parts[((Symbol(name), 1),)] = {}  # the output is the first noisy signal
        for term, value in equation.terms.items():
            shared, varying = recursion.split(term)
            parts[varying][shared] = value
        terms = {varying: Polynomial(each) for varying, each in parts.items()}
        symbols = [symbol for term in terms for symbol, _ in term]
        if any(symbol.name != name and symbol.name not in sources.signals for symbol in symbols):
            return None  # a function of the signals
        noisy = {
            term: s for term in terms for s, _ in term if s.name == name or not sources.signals[s.name].exact
        }
        if any(term != ((symbol, 1),) for term, symbol in noisy.items()):
            return None
        coefficients = list(dict.fromkeys(terms[term] for term in noisy if terms[term].symbols))
        split = min(_monomials(coefficients), coefficients, key=len)
        times = np.arange(len(sources.rows))
        active &= sources.usable(symbols)
        active &= np.all([_values(term, sources).finite for term in terms], axis=0)
        active &= times >= max(symbol.lag for symbol in noisy.values())
        if not (0 < len(split) <= _MOST_SPLIT and active.any()):
            return None
        return BilinearForm(terms, noisy, sources, active, split, stable)

    @cached_property
    def variables(self) -> list[Polynomial]:
        """The variables a, and then b."""
        others = [each for each in self.terms.values() if _affine(each, self.split) is None]
        rest = min(_monomials(others), list(dict.fromkeys(others)), key=len)
        return [*self.split, *(each for each in rest if each not in self.split)]

    def written(
        self, tape: Transcription, scaled: Mapping[str, tuple[Interval, Interval]], outliers: int
    ) -> Bilinear:
        """`scaled` has the readings of some signals, and the range of noise that the factor multiplies."""
        sources, times = self.sources, np.arange(len(self.active))
        variables = self.variables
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


def box_of_rest(equation: Bilinear, split: Interval, factor: float) -> Interval | None:
    """A box of the variables b, by least squares, given a box of a and the greatest factor.

    Of k + 1 parts of the record that share no sample, one has none of k outliers.
    """
    a, (_, lags, size) = Interval.concatenate([Interval.of(1.0), split]), equation.coefficients.shape
    noise = (abs(equation.scaled) * factor + equation.radii).hi
    sides, times = -(equation.data[:, :size] * a).sum(axis=1), np.flatnonzero(equation.active)
    for signal, lag in np.ndindex(len(noise), lags):
        radii = np.roll(noise[signal], lag)
        sides += Interval(-radii, radii) * (equation.coefficients[signal, lag] * a).sum()
    parts = [part[lags - 1 :] for part in np.array_split(times, equation.outliers + 1)]
    boxes = [enclose_solutions(equation.data[part][:, size:], sides[part]) for part in parts]
    return None if None in boxes else reduce(Interval.hull, [box for box in boxes if box is not None])


def _without_hidden(recursion: Recursion, schedule: Schedule) -> tuple[Polynomial, Bools] | None:
    """A polynomial in the output and the sources, and the times at which the equations make it 0.

    A hidden signal that is computed wherever it is used, and is no state, is substituted. The others must
    enter linearly. They cancel in the sum of all equations, each filtered by its cofactor (Cramer's rule).
    """
    output, needed = recursion.output, recursion.dependencies(recursion.output) - {recursion.output}
    hidden = tuple(
        name
        for name in recursion.steps
        if name in needed and (name in recursion.states or np.any(schedule.given.get(name, False)))
    )
    if len(hidden) > _MOST_ELIMINATED:
        return None
    equations, rows = {}, dict[str, dict[str, Polynomial]]()
    for name in (output, *hidden):
        steps = {n: step for n, step in recursion.steps.items() if n == name or n not in (output, *hidden)}
        own = replace(recursion, steps=steps, output=name).one_step([name]).steps
        if len(own) > 1:
            return None
        equations[name], row = (
            Polynomial.variable(name) - own[f"{name}@0"].argument,
            rows.setdefault(name, {}),
        )
        for term, value in equations[name].terms.items():
            shared, varying = recursion.split(term)
            for symbol in (symbol for symbol, _ in varying if symbol.name in hidden):
                if varying != ((symbol, 1),):
                    return None
                entry = Polynomial({shared: value}) * Polynomial.variable(OPERATOR) ** symbol.lag
                row[symbol.name] = entry + row.get(symbol.name, 0)
    total, active = Polynomial.of(0), np.ones(len(schedule.sources.rows), dtype=np.bool_)
    for k, (name, equation) in enumerate(equations.items()):
        cofactor = determinant([row for other, row in rows.items() if other != name], hidden) * (-1) ** k
        for term, value in cofactor.terms.items():
            lag, signals = dict(term).get(OPERATOR, 0), set(equation.symbols)
            delayed = {
                s: Polynomial.variable(Symbol(s.name, s.lag + lag))
                for s in signals
                if s.name not in recursion.shared
            }
            total += Polynomial({term: value}).substitute({OPERATOR: 1}) * equation.substitute(delayed)
            active &= np.roll(schedule.computed[name], lag) & (np.arange(len(active)) >= lag)
    return total, active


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
