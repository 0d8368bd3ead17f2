"""A statement on the rows that a tracker holds, which need not be a record that a user could state.

An equation may hold at none of these rows, and the first experiment may have lost its start.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from fractions import Fraction

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import ZERO
from boundfit.estimation.spec.noise import NO_NOISE
from boundfit.estimation.spec.record import ArrayTable, Record
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.polynomial import Symbol
from boundfit.expr.syntax import Name, Number, Relation

_UNUSED = "#unused"  # no signal of the user's can have this name


@dataclass(frozen=True, eq=False, kw_only=True)
class Excerpt(Statement):
    """A model on some rows."""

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

    def in_use(self) -> Excerpt:
        """Without the equations and constraints that hold at no row, which cannot be formulated.

        Every statement needs an equation. If none is left, it gets one that says nothing of the parameters.
        """
        equations = tuple(each for each in self.equations if self.instances(each))
        constraints = (c for c in self.constraints if (times := self.times(c)) is None or len(times))
        found = replace(self, equations=equations, constraints=tuple(constraints))
        if equations:
            return found
        span = self.equations[0].span
        nothing = Relation(Name(Symbol(_UNUSED), span), "=", Number(Fraction(0)), span)
        unmeasured = {**self.unmeasured, _UNUSED: ZERO}
        return replace(found, equations=(nothing,), unmeasured=unmeasured, equation_error=NO_NOISE)

    def instances(self, equation: Relation) -> list[tuple[Relation, Ints]]:
        """As for any statement, but each has a row.

        Readers look for initial values after the first instance. If the equation itself holds at no row, the
        next instance therefore takes its place and keeps its own.
        """
        whole, *firsts = super().instances(equation)
        start = self.record.starts[int(self.cut)]
        firsts = [(form, times[times >= start]) for form, times in firsts if (times >= start).any()]
        return [whole, *firsts] if len(whole[1]) else [*firsts[:1], *firsts]
