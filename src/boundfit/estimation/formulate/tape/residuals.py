"""A tape of every residual from its own sample, for models in which no noise is shared between samples.

A point is feasible just when each residual can be 0, but for the outliers. The tape only bounds that range,
so it gives no feasible points.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Bools
from boundfit.arith.interval import EVERYTHING, ZERO, Interval
from boundfit.estimation.formulate.program.translation import Translation, error_name
from boundfit.estimation.formulate.tape.discrete import computed_times
from boundfit.estimation.formulate.tape.model import Simulated, TapeModel
from boundfit.estimation.formulate.tape.recursion import Assignment, Recursion, function_steps, ordered
from boundfit.estimation.formulate.tape.sources import column_source, read_sources
from boundfit.estimation.formulate.tape.transcription import Schedule
from boundfit.estimation.spec.noise import Absolute, Energy, PerSample
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.functions import VALUE
from boundfit.expr.polynomial import Polynomial
from boundfit.expr.syntax import difference, names_in

_MOST_PARAMETERS = 8  # with more, bisection loses to branching on the outliers


def suits_rows(statement: Statement) -> bool:
    """Whether `Residuals` is exact, and outliers or functions make it worth having."""
    names = [name for equation in statement.equations for name in names_in(*equation.parts)]
    return not (
        statement.time
        or statement.initial
        or statement.unmeasured
        or len(statement.parameters) > _MOST_PARAMETERS
        or any(name.noise or (name.symbol.lag and name.symbol.name in statement.noise) for name in names)
        or any(isinstance(each, Energy) for each in statement.noise.values())
        or not isinstance(statement.equation_error, Absolute | PerSample)
    )


class Residuals(TapeModel):
    def __init__(self, translation: Translation) -> None:
        super().__init__(translation)
        statement, lifting, self.measured = self.statement, self.lifting, []
        residuals = {
            f"residual#{k}": lifting.polynomial(difference(*each.parts), each.span)
            - Polynomial.variable(error_name(k))
            for k, each in enumerate(statement.equations)
        }
        self._steps = {name: Assignment(VALUE, each) for name, each in residuals.items()}
        curved = set[str]()
        for definition in (each for each in lifting.definitions.values() if each.name in lifting.signals):
            self._steps |= function_steps(definition)
            curved |= {symbol.name for symbol in definition.symbols}
        self._targets, complete = tuple(residuals), self._take_constraints(translation)
        self.inexact = "a residual's range is only bounded"
        self.useful = complete and bool(statement.outliers or curved & statement.noise.keys())
        """Whether the program's own search is slow: with outliers, or with noise inside a function."""

    def true_range(self, name: str) -> Interval:
        return column_source(self.statement, self.statement.record, name).box

    def held(self) -> list[Bools]:
        rows = np.arange(len(self.statement.record))
        return [np.isin(rows, self.statement.instances(each)[0][1]) for each in self.statement.equations]

    def simulated(self, box: Interval | None = None, factor: float | None = None) -> Simulated:
        """Its coordinates are the parameters alone, and it takes no factor."""
        assert factor is None
        statement, lifting, tape = self.statement, self.lifting, self.tape(box)
        shared = frozenset({*statement.parameters, *(lifting.definitions.keys() - lifting.signals)})
        recursion = ordered(
            Recursion(self._steps, self._targets[0], shared, targets=self._targets), self._targets
        )
        sources = read_sources(statement, recursion, statement.record.tables, {})
        signals = {n: replace(s, box=s.box.where(s.present, EVERYTHING)) for n, s in sources.signals.items()}
        uses = [s.name for step in recursion.steps.values() for term in step.argument.terms for s, _ in term]
        steps, ranges = dict(recursion.steps), dict[str, Interval]()
        for name in self._targets:  # a signal that is only a term of its own goes into the range
            terms, ranges[name] = dict(steps[name].argument.terms), ZERO.broadcast(sources.rows.shape)
            for term in (term for term in list(terms) if len(term) == 1 and term[0][1] == 1):
                if (symbol := term[0][0]).name in signals and uses.count(symbol.name) == 1 and not symbol.lag:
                    ranges[name] = ranges[name] - signals[symbol.name].box * Interval.of(terms.pop(term))
            steps[name] = Assignment(VALUE, Polynomial(terms))
        recursion, sources = replace(recursion, steps=steps), replace(sources, signals=signals)
        computed = computed_times(statement, recursion, sources)
        watched = {name: computed[name] for name in self._targets}
        outputs = tape.add(Schedule(recursion, sources, computed), watched, ranges, starts=False)
        self._require(tape, outputs, watched, ranges, {}, None)
        tape.outliers = statement.outliers
        return Simulated(tape, {})
