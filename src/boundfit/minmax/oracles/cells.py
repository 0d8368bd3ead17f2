"""Dynamic programming over noise that has constraints, or that passes through functions.

Each variable's range is cut into cells. On a product of cells a row is within a proved error of an affine
function, so the norm, with those errors added, is convex there and largest at a vertex. A vertex counts
unless a constraint is proved to fail on all cells that meet in it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from boundfit.arith.affine import AffineForm
from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.contractors.tolerance import NOISE_SHARE
from boundfit.minmax.oracles.grid import Elimination, loss_tables, spread_out, summing_error
from boundfit.minmax.oracles.residuals import Errors, Residuals, safe_norm
from boundfit.program.batch import PolynomialBatch
from boundfit.program.definitions import Completion, affine_value, defined
from boundfit.program.flat import FlatRows, flatten
from boundfit.program.program import Definition, Program


class Expression:
    """Evaluates rows with these `variables` from the free variables in `scope`, through the definitions."""

    def __init__(self, variables: Ints, functions: Sequence[Definition]) -> None:
        self._leaves: dict[bytes, Ints] = {}
        self._steps: dict[bytes, tuple[Definition, list[tuple[FlatRows, list[bytes]]]]] = {}
        self._slots = self._visit(variables, functions)
        self.scope: Ints = np.array(list(self._leaves.values())).reshape(-1, len(variables)).T

    def _visit(self, variables: Ints, functions: Sequence[Definition]) -> list[bytes]:
        """Return a key for each slot, and record each slot's definition after those that it uses."""
        keys = [column.tobytes() for column in variables.T]
        for key, column in zip(keys, variables.T, strict=True):
            definition = next((each for each in functions if column[0] in each.variables), None)
            if definition is None:
                self._leaves[key] = column
            elif key not in self._steps:
                own = definition.take(np.searchsorted(definition.variables, column)).arguments
                arguments = [(_in_slots(each), self._visit(each.variables, functions)) for each in own]
                self._steps[key] = definition, arguments
        return keys

    def __call__(self, batch: PolynomialBatch, leaves: Sequence[AffineForm]) -> AffineForm:
        """The rows of `batch`, from affine forms for the scope whose first axis is the row."""
        values = dict(zip(self._leaves, leaves, strict=True))

        def evaluate(rows: FlatRows, keys: list[bytes]) -> AffineForm:
            return AffineForm.of_arrays(rows, [values[key] for key in keys] or leaves[:1])

        for key, (definition, arguments) in self._steps.items():
            values[key] = affine_value(definition.function, [evaluate(*each) for each in arguments])
        return evaluate(_in_slots(batch), self._slots)


def _in_slots(batch: PolynomialBatch) -> FlatRows:
    """The rows, with the number of its slot in place of each variable."""
    slots = np.broadcast_to(np.arange(batch.variables.shape[1]), batch.variables.shape)
    return flatten([replace(batch, variables=slots)])


class Cells:
    """The dynamic program, whose tables are over the variables that are not function values.

    *States* are candidate values of a variable, and *cuts* here are the ends of its cells. Arrays of either
    have a row for each variable of the program.
    """

    def __init__(self, batches: Sequence[Residuals], program: Program, p: float) -> None:
        functions = program.definitions
        self._p, self._box, self._completion = p, program.box, Completion(functions)
        self._constraints = [c for c in program.constraints if c.defines is None]
        self._rows = [Expression(rows.variables, functions) for rows in batches]
        self._limits = [Expression(c.batch.variables, functions) for c in self._constraints]
        self._plan = Elimination([each.scope for each in (*self._rows, *self._limits)], program.size)
        self._free = ~defined(functions, program.size)
        self._at_ends = self._free.copy()  # the variables whose worst value is at an end
        for constraint in program.constraints:
            self._at_ends[constraint.batch.variables] = False
        for rows in batches:
            products = rows.exponents[rows.exponents.sum(axis=1) > 1].any(axis=0)
            self._at_ends[rows.variables[:, products]] = False
        whole = [_whole(program.box, each.scope) for each in self._limits]
        self._noise_radius = [
            each(c.batch, box).linear_radius
            for each, c, box in zip(self._limits, self._constraints, whole, strict=True)
        ]

    def _counts(self, points: int) -> Ints:
        return np.where(self._at_ends, 2, np.where(self._free, points, 1))

    def cost(self, points: int) -> float:
        """The table entries for this many states of a variable."""
        return self._plan.cost(self._counts(points))

    def _solve(self, states: Floats, sizes: list[Floats], allowed: list[Bools]) -> tuple[Ints, Floats] | None:
        """The best states and each row's size there. None if the constraints allow none."""
        tables = [*loss_tables(sizes, self._p), *(np.where(each, 0.0, -np.inf) for each in allowed)]
        chosen = self._plan.maximise(self._counts(states.shape[1]), tables, largest=self._p == math.inf)

        def picked(table: np.ndarray, expression: Expression) -> np.ndarray:
            return np.asarray(table[(np.arange(len(table)), *chosen[expression.scope].T)])

        if not all(picked(*pair).all() for pair in zip(allowed, self._limits, strict=True)):
            return None
        return chosen, np.concatenate([picked(*pair) for pair in zip(sizes, self._rows, strict=True)])

    def _with_ends(self, states: Floats) -> Floats:
        states = states.copy()
        states[self._at_ends, :2] = np.column_stack([self._box.lo, self._box.hi])[self._at_ends]
        return states

    def best_point(self, errors: Sequence[Errors], states: Floats) -> Floats | None:
        """The worst allowed choice among the states."""
        states, counts = self._with_ends(states), self._counts(states.shape[1])

        def leaves(expression: Expression) -> list[AffineForm]:
            return [
                AffineForm.of(Interval.of(each), 0) for each in spread_out(states, counts, expression.scope)
            ]

        sizes, allowed = [], []
        for expression, each in zip(self._rows, errors, strict=True):
            values = expression(each.batch(), leaves(expression)).centre
            sizes.append(np.nan_to_num(np.abs(values).T + each.spread, nan=0.0, posinf=0.0).T)
        for expression, constraint, noise_radius in zip(
            self._limits, self._constraints, self._noise_radius, strict=True
        ):
            at = expression(constraint.batch, leaves(expression))
            slack = 4 * at.error.T + NOISE_SHARE * np.nan_to_num(noise_radius, posinf=0.0)
            allowed.append(
                (
                    (at.centre.T + slack >= constraint.range.lo)
                    & (at.centre.T - slack <= constraint.range.hi)
                ).T
            )
        found = self._solve(states, sizes, allowed)
        if found is None:
            return None
        point = self._completion.enclose(states[np.arange(len(states)), found[0]])
        return point.mid.clip(self._box.lo, self._box.hi) if point.finite.all() else None

    def bound(self, errors: Sequence[Errors], cuts: Floats) -> tuple[float, Ints]:
        """Return a proved bound on the norm, and for each variable the index of its worst cut.

        Each variable's cuts must rise from one end of its range to the other.
        """
        cuts, counts = self._with_ends(cuts), self._counts(cuts.shape[1])
        sizes, allowed = [], []
        for expression, each in zip(self._rows, errors, strict=True):
            form = expression(each.batch(), _cells(cuts, counts, expression.scope))
            sizes.append((_at_vertices(_corner_sizes(form), form.slopes.shape).T + each.spread).T)
        for expression, constraint in zip(self._limits, self._constraints, strict=True):
            form = expression(constraint.batch, _cells(cuts, counts, expression.scope))
            values = form.range
            possible = ((constraint.range.lo <= values.hi.T) & (constraint.range.hi >= values.lo.T)).T
            allowed.append(_at_vertices(lambda _, table=possible: table, form.slopes.shape) > 0)  # type: ignore[misc]
        found = self._solve(cuts, [np.minimum(each, 1e300) for each in sizes], allowed)
        if found is None:
            return math.inf, np.zeros(len(cuts), dtype=np.int64)
        bound = safe_norm(found[1], self._p) * summing_error(len(found[1]))
        return bound if bound < 1e300 else math.inf, found[0]


def refined(cuts: Floats, chosen: Ints) -> Floats:
    """Return the cuts with two more for each variable, in the cells beside the chosen one."""
    rows, last = np.arange(len(cuts)), cuts.shape[1] - 1
    here, left, right = (cuts[rows, (chosen + step).clip(0, last)] for step in (0, -1, 1))
    below = np.where(chosen > 0, 0.5 * here + 0.5 * left, 0.75 * here + 0.25 * right)
    above = np.where(chosen < last, 0.5 * here + 0.5 * right, 0.75 * here + 0.25 * left)
    new = np.column_stack([below, above]).clip(left[:, None], right[:, None])
    return np.sort(np.hstack([cuts, new]), axis=1)


def _spanning(lo: Floats, hi: Floats, symbol: int, symbols: int) -> AffineForm:
    """A form that is `lo` where its symbol is -1 and `hi` where it is 1, to within its error."""
    slopes = (0.5 * hi - 0.5 * lo)[..., None] * np.eye(symbols)[symbol]
    return AffineForm(0.5 * lo + 0.5 * hi, slopes, 2 * EPSILON * np.maximum(-lo, hi))


def _whole(box: Interval, scope: Ints) -> list[AffineForm]:
    return [_spanning(box.lo[each], box.hi[each], slot, scope.shape[1]) for slot, each in enumerate(scope.T)]


def _cells(cuts: Floats, counts: Ints, scope: Ints) -> list[AffineForm]:
    lows, highs = (spread_out(ends, counts - 1, scope) for ends in (cuts[:, :-1], cuts[:, 1:]))
    return [_spanning(lows[slot], highs[slot], slot, len(lows)) for slot in range(len(lows))]


def _corner_sizes(form: AffineForm) -> Callable[[Floats], Floats]:
    """A bound on the absolute value at the corner with these signs. The sum's rounding is charged first."""
    error = form.error + (form.slopes.shape[-1] + 4) * EPSILON * form.size
    return lambda signs: np.fmin(np.abs(form.centre + form.slopes @ signs) + error, np.inf)


def _at_vertices(at_corner: Callable[[Floats], np.ndarray], shape: tuple[int, ...]) -> Floats:
    """For each vertex, the most that any of its cells gives it. `shape` is that of the cells' slopes."""
    rows, *cells, symbols = shape
    table = np.zeros((rows, *(count + 1 for count in cells)))
    for corner in product((0, 1), repeat=symbols):
        part = table[
            (slice(None), *(slice(end, end + count) for end, count in zip(corner, cells, strict=True)))
        ]
        np.maximum(part, at_corner(2.0 * np.array(corner) - 1), out=part)
    return table
