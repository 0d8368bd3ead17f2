"""A tape of every residual from its own sample, for models in which no noise is shared between samples.

A point is feasible just when each residual can be 0, but for the outliers. A noisy signal that is only a term
of its own is *folded* into the range of its residual's row. If all noise can be folded, the tape is an exact
form of the feasible set. Otherwise it only bounds each residual's range, and gives no feasible points.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from boundfit.arith.arrays import Bools
from boundfit.arith.interval import EPSILON, EVERYTHING, ZERO, Interval
from boundfit.contractors.tolerance import NOISE_SHARE
from boundfit.estimation.formulate.program.translation import Translation, error_name
from boundfit.estimation.formulate.tape.discrete import computed_times
from boundfit.estimation.formulate.tape.model import Simulated, TapeModel
from boundfit.estimation.formulate.tape.recursion import Assignment, Recursion, function_steps, ordered
from boundfit.estimation.formulate.tape.sources import column_source, read_sources
from boundfit.estimation.formulate.tape.transcription import Schedule
from boundfit.estimation.spec.noise import Absolute, Energy, PerSample, Quantiser, is_zero
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.functions import VALUE
from boundfit.expr.polynomial import Polynomial
from boundfit.expr.syntax import difference, names_in

# With more parameters than this, bisecting them is slower than branching on which samples are outliers.
_MOST_PARAMETERS = 8


def suits_rows(statement: Statement) -> bool:
    """Whether no noise is shared between samples, and the parameters are few enough for `Residuals`."""
    names = [name for equation in statement.equations for name in names_in(*equation.parts)]
    return not (
        statement.time
        or statement.initial
        or statement.unmeasured
        or len(statement.parameters) > _MOST_PARAMETERS
        or any(name.noise or (name.symbol.lag and name.symbol.name in statement.noise) for name in names)
        or any(isinstance(each, Energy) for each in statement.noise.values())
        or not all(isinstance(each, Absolute | PerSample) for each in statement.error_bounds)
        or (
            statement.outliers
            and len({is_zero(each, statement.record) for each in statement.error_bounds}) > 1
        )
    )


class Residuals(TapeModel):
    """The residuals of a statement for which `suits_rows` holds. The coordinates are the parameters."""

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
        self._complete = complete
        self.useful = complete and bool(statement.outliers or curved & statement.noise.keys())
        """Whether the program's own search is slow: with outliers, or with noise inside a function."""

    def true_range(self, name: str) -> Interval:
        return column_source(self.statement, self.statement.record, name).box

    def held(self) -> list[Bools]:
        rows = np.arange(len(self.statement.record))
        return [np.isin(rows, self.statement.instances(each)[0][1]) for each in self.statement.equations]

    @cached_property
    def inexact(self) -> str | None:  # type: ignore[override]
        """See `TapeModel.inexact`. It takes a pass over the record, so it is worked out only if asked for."""
        if not self._complete:
            return "a constraint names a signal"
        if not suits_rows(self.statement):
            return "noise is shared between samples, or there are too many parameters"
        schedule, folded = self._folded
        if schedule.disturbed:
            return "a noisy signal is not a term of its own, so a residual's range is only bounded"
        for name, terms in folded.items():
            boxes = [schedule.sources.signals[signal].box * weight for signal, weight in terms]
            rounding = 4 * (len(boxes) + 1) * EPSILON * sum(box.mag for box in boxes)
            if not np.all(
                rounding < NOISE_SHARE * sum(box.rad for box in boxes), where=schedule.computed[name]
            ):
                return "a residual has no error bound, or one that is lost in the rounding of its data"
        if self.statement.outliers and any(
            schedule.given.get(n, np.False_).any() for n in self.statement.noise
        ):
            return "an outlier may free a signal that is not a term of its own"
        return None

    @cached_property
    def _folded(self) -> tuple[Schedule, dict[str, list[tuple[str, Interval]]]]:
        """The residuals without their folded terms; and for each, those terms' signals and coefficients."""
        statement, lifting = self.statement, self.lifting
        shared = frozenset({*statement.parameters, *(lifting.definitions.keys() - lifting.signals)})
        recursion = ordered(
            Recursion(self._steps, self._targets[0], shared, targets=self._targets), self._targets
        )
        sources = read_sources(statement, recursion, statement.record.tables, {})
        signals = {n: replace(s, box=s.box.where(s.present, EVERYTHING)) for n, s in sources.signals.items()}
        uses = [s.name for step in recursion.steps.values() for term in step.argument.terms for s, _ in term]
        steps, folded = dict(recursion.steps), dict[str, list[tuple[str, Interval]]]()
        for name in self._targets:
            terms, folded[name] = dict(steps[name].argument.terms), []
            for term in (term for term in list(terms) if len(term) == 1 and term[0][1] == 1):
                if (symbol := term[0][0]).name in signals and uses.count(symbol.name) == 1 and not symbol.lag:
                    folded[name].append((symbol.name, Interval.of(terms.pop(term))))
            steps[name] = Assignment(VALUE, Polynomial(terms))
        recursion, sources = replace(recursion, steps=steps), replace(sources, signals=signals)
        return Schedule(recursion, sources, computed_times(statement, recursion, sources)), folded

    def _reading_and_noise(self, name: str, box: Interval) -> tuple[Interval, Interval]:
        """A signal's `box` as a reading less a range of noise, which is the part that a factor scales."""
        record, noise = self.statement.record, self.statement.noise.get(name)
        if name not in record.columns:  # an equation's error
            return ZERO, -box
        if noise is None or isinstance(noise, Quantiser):
            return box, ZERO
        recorded = Interval.of(np.nan_to_num(record.columns[name]))
        return recorded, noise.allowed(recorded, record)

    def simulated(
        self, box: Interval | None = None, factor: float | None = None, *, inlier: int | None = None
    ) -> Simulated:
        """Only an exact tape takes a `factor` or an `inlier`."""
        assert not self.inexact or (factor is None and inlier is None)
        tape, (schedule, folded) = self.tape(box), self._folded
        signals, rows = schedule.sources.signals, schedule.sources.rows
        ranges, scaled = dict[str, Interval](), dict[str, tuple[Interval, Interval]]()
        for name, terms in folded.items():
            ranges[name] = readings = noise = ZERO.broadcast(rows.shape)
            for signal, weight in terms:
                own = self._reading_and_noise(signal, signals[signal].box)
                readings, noise = readings - own[0] * weight, noise - own[1] * weight
                ranges[name] = ranges[name] - signals[signal].box * weight
            if factor is not None:
                ranges[name], scaled[name] = (
                    readings - noise * Interval.between(0.0, factor),
                    (readings, noise),
                )
        watched = {name: schedule.computed[name] for name in self._targets}
        outputs = tape.add(schedule, watched, ranges, starts=False)
        if self.inexact and self.statement.outliers:
            tape.lift_by_time()  # a function's domain holds for the true signal, which an outlier frees
        groups = self._outlier_groups(self._targets, rows, inlier)
        self._require(tape, outputs, watched, ranges, scaled, factor, groups)
        return Simulated(tape, {})
