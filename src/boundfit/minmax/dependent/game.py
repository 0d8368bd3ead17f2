"""A game's objective and inner constraints as functions of the two players' own variables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.arith.affine import Form
from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import kernel
from boundfit.arith.interval import EPSILON, Interval
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import defined, definitions
from boundfit.program.flat import FlatRows, flatten
from boundfit.program.program import Program

TINY = 2.0**-100  # a step at which a form's slopes are the derivatives


@kernel
def _row_forms(rows: FlatRows, values: Floats, forms: Floats) -> None:
    """Fill in each row's form from the variables', as `Form` would: its centre, error and slopes."""
    width = values.shape[1]
    term = np.empty(width)
    for r in range(len(forms)):
        total = 0.0
        for k in range(rows.terms[r], rows.terms[r + 1]):
            centre, error, swing = rows.least[k], rows.most[k] - rows.least[k], 0.0
            for i in range(2, width):
                term[i] = 0.0
            for f in range(rows.factors[k], rows.factors[k + 1]):
                j = rows.variable[f]
                for _ in range(rows.exponent[f]):
                    right, left, swing = values[j, 1], swing + error, 0.0
                    for i in range(2, width):
                        right += abs(values[j, i])
                        term[i] = centre * values[j, i] + values[j, 0] * term[i]
                        swing += abs(term[i])
                    size = (abs(centre) + left) * (abs(values[j, 0]) + right)
                    error = abs(centre) * values[j, 1] + abs(values[j, 0]) * error + left * right
                    error += (width + 6) * EPSILON * size + 1e-300
                    centre *= values[j, 0]
            forms[r, 0] += centre
            forms[r, 1] += error
            for i in range(2, width):
                forms[r, i] += term[i]
            total += abs(centre) + swing + error
        forms[r, 1] += (rows.terms[r + 1] - rows.terms[r] + 2) * EPSILON * total


def _unpacked(table: Floats) -> Form:
    """A view of forms that are stored a row each."""
    return Form(table[:, 0], table[:, 2:], table[:, 1])


def _evaluate(rows: FlatRows, values: Floats) -> Form:
    forms = np.zeros((len(rows.terms) - 1, values.shape[1]))
    _row_forms(rows, values, forms)
    return _unpacked(forms)


@dataclass(frozen=True, eq=False)
class Values:
    """The game's functions as forms."""

    objective: Form  # its rows
    inequalities: Form  # at most 0 where they hold
    equalities: Form
    kinks: Form  # 0 where an abs, min or max changes sides


class Evaluator:
    """Works out the auxiliary variables of `program` from the rest, and then all rows."""

    def __init__(self, program: Program, objective: Sequence[PolynomialBatch], size: int) -> None:
        functions = definitions(program)
        self.free: Ints = size + np.flatnonzero(~defined(functions, program.size)[size:])
        """The adversary's own variables."""
        self._size, self._total = size, program.size
        self._functions = [(each, flatten(each.arguments)) for each in functions]
        rows = [c for c in program.constraints if c.defines is None]
        self._rows = flatten([*objective, *(c.batch for c in rows)])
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
        table = np.zeros((self._total, symbols + 2))
        values = _unpacked(table)
        values.put(slice(self._size), decision)
        values.put(self.free, own)
        kinks = [values[:0]]
        for definition, polynomials in self._functions:
            both, count = _evaluate(polynomials, table), len(definition.variables)
            arguments = [both[:count], both[-count:]]
            values.put(definition.variables, definition.apply(arguments))
            if definition.function in ("min", "max"):
                kinks.append(arguments[0] - arguments[1])
        rows = _evaluate(self._rows, table)
        sides = rows[self._chosen].affine(self._signs, self._shifts, self._shifts)
        return Values(
            rows[: self._count],
            sides[: self._inequalities],
            sides[self._inequalities :],
            Form.concatenate(kinks) if len(kinks) > 1 else kinks[0],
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
