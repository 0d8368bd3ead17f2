"""A statement on the rows that a tracker holds, which need not be a record that a user could state.

An equation may hold at none of these rows, and the first experiment may have lost its start.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from fractions import Fraction

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import ZERO
from boundfit.errors import InputError
from boundfit.estimation.formulate.tape.sources import column_source
from boundfit.estimation.spec.continuous import state_names
from boundfit.estimation.spec.noise import NO_NOISE, PerSample
from boundfit.estimation.spec.record import ArrayTable, Record
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.polynomial import Symbol
from boundfit.expr.syntax import Name, Number, Relation, Stable

_UNUSED = "#unused"  # no signal of the user's can have this name


def check_window(statement: Statement) -> None:
    """In continuous time, a window starts from the readings of its first row, which must give the state."""
    states = [] if statement.time is None else state_names(statement.equations)
    hidden = [name for name in states if name not in statement.record.columns]
    if statement.process is not None or hidden:
        cause = (
            f"'{hidden[0]}' is not measured" if hidden else "a process is known to be at rest only at first"
        )
        raise InputError(f"window: nothing bounds the state at the window's first row, since {cause}")
    if states and statement.outliers:
        raise InputError(
            "window: the state at the window's first row is unbounded, as that may be an outlier"
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Excerpt(Statement):
    """A statement whose record is the rows that a tracker holds."""

    cut: bool = False  # the first experiment's first row is gone, so `initial` holds only for the others

    @staticmethod
    def of(statement: Statement) -> Excerpt:
        return Excerpt(**{each.name: getattr(statement, each.name) for each in fields(Statement)})

    def on(self, experiments: Sequence[Floats]) -> Excerpt:
        """The model on these rows, whose columns are those of its own record."""
        names = list(self.record.columns)
        columns = (dict(zip(names, each.T, strict=True)) for each in experiments)
        record = Record.read([ArrayTable("the tracked rows", each) for each in columns], names)
        return replace(self, record=record)

    def without_readings(self, rows: Floats) -> Floats:
        """The rows as gaps. In continuous time they keep the times and inputs, which integration needs."""
        kept = [self.time is not None and name not in self.noise for name in self.record.columns]
        return np.where(kept, rows, np.nan)

    def continued(self, experiments: Sequence[Floats], rows: Floats, count: int) -> Floats:
        """The new `rows`, ready to follow these experiments. `count` rows were seen before, for messages.

        In continuous time each row must have its inputs and a time that does not run backward. A row with no
        value at all takes the time and the inputs of the row before it.
        """
        if self.time is None or not len(rows):
            return rows
        names, rows = list(self.record.columns), np.vstack([experiments[-1][-1:], rows])
        for row in np.flatnonzero(np.isnan(rows).all(axis=1)):
            rows[row] = self.without_readings(rows[row - 1])
        bounds = {each.column for each in self.noise.values() if isinstance(each, PerSample)}
        faults = {
            f"'{name}' is missing, and no integration can pass that": np.isnan(rows[1:, k])
            for k, name in enumerate(names)
            if name not in self.noise and name not in bounds
        }
        faults[f"the time '{self.time}' runs backward"] = np.diff(rows[:, names.index(self.time)]) < 0
        for cause, wrong in faults.items():
            if wrong.any():
                raise InputError(f"row {count + int(wrong.argmax()) + 1} of the tracker: {cause}")
        return rows[1:]

    def _from_readings(self) -> Excerpt:
        """In continuous time: start each experiment at its first row whose readings bound every state."""
        record, table = self.record, np.column_stack([*self.record.columns.values()])
        read = np.all(
            [
                column_source(self, record, n).box.finite & ~np.isnan(record.columns[n])
                for n in state_names(self.equations)
            ],
            axis=0,
        )
        parts = zip(np.split(table, record.starts[1:-1]), np.split(read, record.starts[1:-1]), strict=True)
        kept = [rows[starts.argmax() :] for rows, starts in parts if starts.any()]
        return replace(self.on(kept), initial={}) if kept else self._without_equations(self.constraints)

    def in_use(self) -> Excerpt:
        """Without the equations and constraints that hold at no row, which cannot be formulated."""
        if self.time is not None:
            return self._from_readings() if self.cut else self
        used = [k for k, each in enumerate(self.equations) if self.instances(each)]
        equations, errors = tuple(self.equations[k] for k in used), self.equation_error
        errors = tuple(errors[k] for k in used) if isinstance(errors, tuple) else errors
        constraints = (c for c in self.constraints if (times := self.times(c)) is None or len(times))
        found = replace(self, equations=equations, equation_error=errors, constraints=tuple(constraints))
        return found if equations else self._without_equations(found.constraints)

    def _without_equations(self, constraints: tuple[Relation | Stable, ...]) -> Excerpt:
        """A statement of the constraints alone. It needs an equation, so it gets one that always holds."""
        span = self.equations[0].span
        nothing = Relation(Name(Symbol(_UNUSED), span), "=", Number(Fraction(0)), span)
        unmeasured = {**self.unmeasured, _UNUSED: ZERO}
        return replace(
            self,
            time=None,
            initial={},
            constraints=constraints,
            equations=(nothing,),
            unmeasured=unmeasured,
            equation_error=NO_NOISE,
        )

    def instances(self, equation: Relation) -> list[tuple[Relation, Ints]]:
        """As `Statement.instances`, but without the forms that hold at no row.

        Callers take the first item as the equation itself, and look for initial values in the later ones. So
        if the equation itself holds at no row, the first form with initial values is listed twice.
        """
        whole, *firsts = super().instances(equation)
        start = self.record.starts[int(self.cut)]
        firsts = [(form, times[times >= start]) for form, times in firsts if (times >= start).any()]
        return [whole, *firsts] if len(whole[1]) else [*firsts[:1], *firsts]
