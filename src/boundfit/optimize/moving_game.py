"""A game's objective and inner constraints as functions of the two players' own variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.algebra.arrays import Floats, Ints
from boundfit.algebra.family import Family
from boundfit.algebra.interval import EPSILON, Interval
from boundfit.algebra.program import Program
from boundfit.optimize.adversaries.definitions import defined, definitions
from boundfit.optimize.adversaries.forms import Form

TINY = 2.0**-100  # a step at which a form's slopes are the derivatives


class Polynomials:
    """The rows of some families, with all terms evaluated at once. Variable -1 must be the constant 1."""

    def __init__(self, families: Sequence[Family]) -> None:
        degree = max([1, *(family.degree for family in families)])
        factors, counts = [np.zeros((0, degree), dtype=np.int64)], [np.zeros(0, dtype=np.int64)]
        coefficients = []
        for family in families:
            if not len(family.exponents):
                family = Family.of_terms({(): Interval.of(0.0)}, family.variables[:, :0])
            slots = np.full((len(family.exponents), degree), -1)
            for term, powers in enumerate(family.exponents):
                slots[term, : powers.sum()] = np.repeat(np.arange(len(powers)), powers)
            padded = np.column_stack([family.variables, np.full(len(family), -1)])
            factors.append(padded[:, slots].reshape(-1, degree))
            counts.append(np.full(len(family), len(slots)))
            coefficients.append(Interval(family.coefficients.lo.ravel(), family.coefficients.hi.ravel()))
        self._factors, lengths = np.concatenate(factors).T, np.concatenate(counts)
        self._starts = np.cumsum(lengths) - lengths
        self._coefficients = Form.of(Interval.concatenate(coefficients), 1)

    def __call__(self, values: Form) -> Form:
        terms = self._coefficients
        for factor in self._factors:
            terms = terms * values[factor]
        return terms.sums(self._starts) if len(self._starts) else terms


@dataclass(frozen=True, eq=False)
class Values:
    """The game's functions as forms."""

    objective: Form  # its rows
    inequalities: Form  # at most 0 where they hold
    equalities: Form
    kinks: Form  # 0 where an abs, min or max changes sides


class Evaluator:
    """Works out the auxiliary variables of `program` from the rest, and then all rows."""

    def __init__(self, program: Program, objective: Sequence[Family], size: int) -> None:
        functions = definitions(program)
        self.free: Ints = size + np.flatnonzero(~defined(functions, program.size)[size:])
        """The adversary's own variables."""
        self._size, self._total = size, program.size
        self._functions = [(each, Polynomials(each.arguments)) for each in functions]
        rows = [c for c in program.constraints if c.defines is None]
        self._rows = Polynomials([*objective, *(c.family for c in rows)])
        self._count = sum(map(len, objective))
        sides = Interval.concatenate([c.range for c in rows])
        equal = sides.lo == sides.hi
        above, below = (
            np.flatnonzero(~equal & (sides.hi < np.inf)),
            np.flatnonzero(~equal & (sides.lo > -np.inf)),
        )
        self._chosen = self._count + np.concatenate([above, below, np.flatnonzero(equal)])
        self._signs = np.repeat([1.0, -1.0, 1.0], [len(above), len(below), equal.sum()])
        self._shifts = np.concatenate([-sides.hi[above], sides.lo[below], -sides.hi[equal]])
        self._inequalities = len(above) + len(below)

    def __call__(self, decision: Form, own: Form) -> Values:
        symbols = decision.slopes.shape[-1]
        values = Form(
            np.ones(self._total + 1), np.zeros((self._total + 1, symbols)), np.zeros(self._total + 1)
        )
        values.put(slice(self._size), decision)
        values.put(self.free, own)
        kinks = [values[:0]]
        for definition, polynomials in self._functions:
            both, count = polynomials(values), len(definition.variables)
            arguments = [both[:count], both[-count:]]
            values.put(definition.variables, definition.apply(arguments))
            if definition.function in ("min", "max"):
                kinks.append(arguments[0] - arguments[1])
        rows = self._rows(values)
        sides = rows[self._chosen].affine(self._signs, self._shifts, self._shifts)
        return Values(
            rows[: self._count],
            sides[: self._inequalities],
            sides[self._inequalities :],
            Form.concatenate(kinks),
        )

    def linearised(self, decision: Floats, own: Floats, scale: Floats) -> Values:
        """The values at a point. The slopes are the derivatives by both players' variables, times `scale`."""
        point = Form(np.append(decision, own), np.diag(TINY * scale), np.zeros(len(scale)))
        at = self(point[: self._size], point[self._size :])
        parts = at.objective, at.inequalities, at.equalities, at.kinks
        return Values(*(Form(part.centre, part.slopes / TINY, part.error) for part in parts))


def box_form(centre: Floats, radius: Floats, symbols: int) -> Form:
    """A box, with the leading symbols for its variables."""
    return Form(centre, radius[:, None] * np.eye(len(centre), symbols), np.zeros(len(centre)))


def linear_minorants(forms: Form, centre: Floats, radius: Floats) -> Floats:
    """For each form on the box, the slopes and the constant of a linear function below it."""
    size = len(centre)
    slopes = np.where(radius > 0, forms.slopes[:, :size] / radius, 0.0)
    rest = Form(forms.centre, forms.slopes[:, size:], forms.error).range.lo
    sizes = np.abs(rest) + np.abs(slopes) @ (np.abs(centre) + radius) + 1e-290 * (1 + radius.sum())
    rows = np.column_stack([slopes, rest - slopes @ centre - (size + 4) * EPSILON * sizes])
    return np.asarray(rows[np.isfinite(rows).all(axis=1)])
