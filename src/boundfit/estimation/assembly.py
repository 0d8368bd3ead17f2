"""Turns conditions into a program: numbers the variables in order of time and binds the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.algebra.arrays import Ints
from boundfit.algebra.family import Family
from boundfit.algebra.interval import Interval
from boundfit.algebra.polynomial import Symbol
from boundfit.algebra.program import Ball, Constraint, Program, Waivers
from boundfit.errors import InputError
from boundfit.estimation.scope import Condition, Scope, at


@dataclass(frozen=True, eq=False)
class Assembly:
    """A program, and where each quantity and condition went."""

    program: Program
    local: Mapping[str, Ints]  # for each signal, its variable at each time, or -1
    families: Mapping[Condition, Family]  # of the conditions and the objective


def assemble(
    scope: Scope, names: Sequence[str], conditions: Sequence[Condition], objective: Sequence[Condition] = ()
) -> Assembly:
    """The program of `conditions`, with `names` as its first variables.

    It has a variable for each further quantity and time that a condition or the objective needs, and the
    rows that define the auxiliary ones.
    """
    needs = scope.needs([*conditions, *objective])
    unknowns = {name: times for name, times in needs.items() if name not in scope.lifting.known}
    binder = _Binder(scope, names, unknowns)
    definitions = [
        Condition(polynomial, bounds, unknowns[name], str(definition.span), defines=name)
        for name, definition in scope.lifting.definitions.items()
        if name in unknowns
        for polynomial, bounds in definition.rows()
    ]
    families = {condition: binder.family(condition) for condition in (*conditions, *objective, *definitions)}
    rows = [binder.constraint(condition, families[condition]) for condition in (*conditions, *definitions)]
    constraints = tuple(constraint for constraint in rows if len(constraint.family))
    program = Program(
        tuple(binder.shared), binder.box(), constraints, binder.balls(), binder.waivers(constraints)
    )
    return Assembly(program, binder.local, families)


class _Binder:
    def __init__(self, scope: Scope, names: Sequence[str], unknowns: Mapping[str, Ints | None]) -> None:
        self.scope = scope
        self.bounds = scope.enclosures()
        self.times = {name: times for name, times in unknowns.items() if times is not None}
        shared = dict.fromkeys([*names, *(name for name in unknowns if name not in self.times)])
        self.shared = {name: index for index, name in enumerate(shared)}
        self.size = len(shared) + sum(map(len, self.times.values()))
        self.local = self._number()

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
            signal, variables = self.scope.signals.get(name), self._variables(name)
            box = at(self.bounds[name] if signal is None else signal.box, times)
            lo[variables], hi[variables] = box.lo, box.hi
        return Interval(lo, hi)

    def balls(self) -> tuple[Ball, ...]:
        balls = []
        for name, signal in self.scope.signals.items():
            if name in self.times and signal.radius is not None:
                times = self.times[name]
                centre = np.zeros(len(times)) if signal.centre is None else signal.centre[times]
                balls.append(Ball(self._variables(name), centre, signal.radius))
        return tuple(balls)

    def waivers(self, constraints: Sequence[Constraint]) -> Waivers | None:
        names = [
            name for name, signal in self.scope.signals.items() if signal.waivable and name in self.times
        ]
        if not self.scope.outliers or not (names or any(each.groups is not None for each in constraints)):
            return None
        groups = np.full(self.size, -1, dtype=np.int64)
        for name in names:
            groups[self._variables(name)] = self.times[name]
        return Waivers(min(self.scope.outliers, self.scope.length), self.scope.length, groups)

    def _slots(self, condition: Condition) -> list[Symbol]:
        """The symbols that are variables, in the order of their variables."""
        symbols = condition.polynomial.symbols
        shared = sorted((s for s in symbols if s.name in self.shared), key=lambda s: self.shared[s.name])
        rank = {name: position for position, name in enumerate(self.local)}
        return [
            *shared,
            *sorted((s for s in symbols if s.name in rank), key=lambda s: (-s.lag, rank[s.name])),
        ]

    def family(self, condition: Condition) -> Family:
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
        family = Family.build(condition.polynomial, variables, data, condition.rows)
        if not family.coefficients.finite.all():
            raise InputError(
                f"a coefficient of '{condition.label}' is too large for floating point: rescale it"
            )
        return family

    def constraint(self, condition: Condition, family: Family) -> Constraint:
        bounds, groups = condition.range.broadcast((len(family),)), condition.groups
        if not family.variables.shape[1]:  # data alone: only a row that fails says anything
            value = family.enclose(Interval.of(np.zeros(0)))
            failing = np.flatnonzero((value.lo > bounds.hi) | (value.hi < bounds.lo))
            return Constraint(
                family.take(failing),
                bounds[failing],
                condition.label,
                None if groups is None else groups[failing],
            )
        slot = None if condition.defines is None else self._slots(condition).index(Symbol(condition.defines))
        return Constraint(family, bounds, condition.label, groups, slot)
