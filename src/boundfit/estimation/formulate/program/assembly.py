"""Turns conditions into a program: numbers the variables in order of time and binds the data."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.estimation.formulate.program.centring import centring
from boundfit.estimation.formulate.program.scope import Condition, Scope, Signal, at
from boundfit.estimation.formulate.program.substitution import Substitution, centre, coordinate
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.program.batch import PolynomialBatch
from boundfit.program.program import Ball, Constraint, Definition, Outliers, Program


@dataclass(frozen=True, eq=False)
class Assembly:
    """A program, and where each quantity and condition went."""

    program: Program
    local: Mapping[str, Ints]  # for each signal, its variable at each time, or -1
    batches: Mapping[Condition, PolynomialBatch]  # the rows of each condition and of the objective
    change: Substitution | None = None  # how the program's variables differ from the quantities


def assemble(
    scope: Scope,
    names: Sequence[str],
    conditions: Sequence[Condition],
    objective: Sequence[Condition] = (),
    *,
    centred: bool = False,
) -> Assembly:
    """Build the program of `conditions`, with `names` as its first variables.

    The program has a variable for each further quantity and time that a condition or the objective needs, and
    the constraints that define the auxiliary quantities. If `centred`, ill-conditioned constraints are
    rewritten in the variables that `centring` chooses.
    """
    needs = scope.needs([*conditions, *objective])
    unknowns = {name: times for name, times in needs.items() if name not in scope.lifting.known}
    definitions = [
        Condition(polynomial, bounds, unknowns[name], str(definition.span), defines=definition)
        for name, definition in scope.lifting.definitions.items()
        if name in unknowns
        for polynomial, bounds in definition.rows()
    ]
    defined = {condition.defines.name for condition in conditions if condition.defines}
    own = [name for name in names if name not in defined]
    change = centring(scope, own, conditions, [*objective, *definitions]) if centred else None
    binder = _Binder(scope, names, unknowns, change)
    bound = {each: binder.rewritten(each) for each in (*conditions, *objective, *definitions)}
    batches = {condition: binder.batch(rewritten) for condition, rewritten in bound.items()}
    rows = [binder.constraint(bound[each], batches[each]) for each in (*conditions, *definitions)]
    constraints = (*(constraint for constraint in rows if len(constraint.batch)), *binder.links())
    program = Program(
        tuple(binder.shared),
        binder.box(),
        constraints,
        binder.balls(),
        binder.outliers(constraints),
        binder.unmeasured(),
    )
    return Assembly(program, binder.local, batches, change)


class _Binder:
    """Gives each unknown its variables, and binds the symbols of conditions to variables and data."""

    def __init__(
        self,
        scope: Scope,
        names: Sequence[str],
        unknowns: Mapping[str, Ints | None],
        change: Substitution | None,
    ) -> None:
        self.scope, self.centred, self.change = scope, change is not None, change or Substitution()
        self.bounds = scope.enclosures()
        self.bounds |= {centre(name): Interval.of(values) for name, values in self.change.centres.items()}
        for name, rest in self.change.links.items():
            others = enclose_polynomial(rest, lambda symbol: self.bounds[symbol.name])
            self.bounds[coordinate(name)] = scope.shared[name] - others
        self.times = {name: times for name, times in unknowns.items() if times is not None}
        further = [name for name in unknowns if name not in self.times]
        further += map(coordinate, self.change.links)
        self.shared = {name: index for index, name in enumerate(dict.fromkeys([*names, *further]))}
        self.size = len(self.shared) + sum(map(len, self.times.values()))
        self.local = self._number()
        self._definitions: dict[str, Definition] = {}

    def rewritten(self, condition: Condition) -> Condition:
        return self.change.apply(condition, {*self.scope.lifting.known, *map(centre, self.change.centres)})

    def links(self) -> Iterator[Constraint]:
        for name, rest in self.change.links.items():
            own = [Symbol(name), Symbol(coordinate(name))]
            row = Polynomial.variable(own[0]) - Polynomial.variable(own[1]) - rest
            batch = PolynomialBatch.build(
                row, {symbol: self.shared[symbol.name] for symbol in (*own, *rest.symbols)}
            )
            yield Constraint(batch, Interval.of(np.zeros(1)), name, link=tuple(row.terms.values()))

    def unmeasured(self) -> Ints:
        """Return the local variables that depend on anything other than signals with an error bound."""

        def bounded(name: str) -> bool:
            return name in self.scope.signals and not self.scope.signals[name].unmeasured

        names = [n for n in self.times if not all(map(bounded, self.scope.unknowns(Polynomial.variable(n))))]
        return np.concatenate([np.zeros(0, dtype=np.int64), *map(self._variables, names)])

    def _signal(self, name: str) -> Signal:
        """Return the signal, shifted by its centre if the change of variables gives it one."""
        signal = self.scope.signals.get(name) or Signal(self.bounds[name])
        if (origin := self.change.centres.get(name)) is None or signal.centre is None or signal.noise is None:
            return signal
        recorded = Interval.of(signal.centre) - origin
        radius = signal.radius and float((abs(recorded - recorded.lo).sum() + signal.radius).hi)
        return replace(signal, box=recorded - signal.noise, centre=recorded.lo, radius=radius)

    def _number(self) -> dict[str, Ints]:
        """Number the local variables by time, and within a time by signal."""
        counts = np.zeros(self.scope.length, dtype=np.int64)
        for times in self.times.values():
            counts[times] += 1
        following = len(self.shared) + np.cumsum(counts) - counts
        local = {}
        for name, times in self.times.items():
            local[name] = np.full(self.scope.length, -1, dtype=np.int64)
            local[name][times] = following[times]
            following[times] += 1
        return local

    def _variables(self, name: str) -> Ints:
        return self.local[name][self.times[name]]

    def box(self) -> Interval:
        lo, hi = np.empty(self.size), np.empty(self.size)
        for name, index in self.shared.items():
            box = self.scope.shared.get(name, self.bounds[name])
            lo[index], hi[index] = box.lo, box.hi
        for name, times in self.times.items():
            box, variables = at(self._signal(name).box, times), self._variables(name)
            lo[variables], hi[variables] = box.lo, box.hi
        return Interval(lo, hi)

    def balls(self) -> tuple[Ball, ...]:
        balls = []
        for name in self.scope.signals:
            if name in self.times and (signal := self._signal(name)).radius is not None:
                times = self.times[name]
                middle = np.zeros(len(times)) if signal.centre is None else signal.centre[times]
                balls.append(Ball(self._variables(name), middle, signal.radius))
        return tuple(balls)

    def outliers(self, constraints: Sequence[Constraint]) -> Outliers | None:
        names = [
            name for name, signal in self.scope.signals.items() if signal.excludable and name in self.times
        ]
        if not self.scope.outliers or not (names or any(each.groups is not None for each in constraints)):
            return None
        groups = np.full(self.size, -1, dtype=np.int64)
        for name in names:
            groups[self._variables(name)] = self.times[name]
        return Outliers(min(self.scope.outliers, self.scope.length), self.scope.length, groups)

    def _slots(self, condition: Condition) -> list[Symbol]:
        """Return the symbols that are variables, in the order of their variable numbers."""
        symbols = condition.polynomial.symbols
        shared = sorted((s for s in symbols if s.name in self.shared), key=lambda s: self.shared[s.name])
        rank = {name: position for position, name in enumerate(self.local)}
        return shared + sorted((s for s in symbols if s.name in rank), key=lambda s: (-s.lag, rank[s.name]))

    def batch(self, condition: Condition) -> PolynomialBatch:
        times = np.zeros(1, dtype=np.int64) if condition.times is None else condition.times
        variables: dict[Symbol, int | Ints] = {
            slot: self.shared[slot.name]
            if slot.name in self.shared
            else self.local[slot.name][times - slot.lag]
            for slot in self._slots(condition)
        }
        data = {
            symbol: at(self.bounds[symbol.name], times, symbol.lag)
            for symbol in condition.polynomial.symbols
            if symbol not in variables
        }
        batch = PolynomialBatch.build(
            condition.polynomial, variables, data, condition.rows, compensated=self.centred
        )
        if not batch.coefficients.finite.all():
            raise InputError(
                f"a coefficient of '{condition.label}' is too large for floating point: rescale it"
            )
        return batch

    def constraint(self, condition: Condition, batch: PolynomialBatch) -> Constraint:
        bounds, groups = condition.range.broadcast((len(batch),)), condition.groups
        if not batch.variables.shape[1]:  # a condition on data alone matters only where it is violated
            value = batch.enclose(Interval.of(np.zeros(0)))
            failing = np.flatnonzero((value.lo > bounds.hi) | (value.hi < bounds.lo))
            groups = None if groups is None else groups[failing]
            return Constraint(batch.take(failing), bounds[failing], condition.label, groups)
        return Constraint(batch, bounds, condition.label, groups, self._definition(condition))

    def _definition(self, row: Condition) -> Definition | None:
        """Return the definition w = f(x) that this condition helps to state, if there is one.

        Its arguments get the same change of variables and the same data as the conditions.
        """
        if (auxiliary := row.defines) is None:
            return None
        if (name := auxiliary.name) not in self._definitions:
            parts = (self.rewritten(replace(row, polynomial=each)) for each in auxiliary.arguments)
            own = np.array([self.shared[name]]) if row.times is None else self.local[name][row.times]
            arguments = tuple(map(self.batch, parts))
            self._definitions[name] = Definition(auxiliary.function, own, arguments, auxiliary.rank)
        return self._definitions[name]
