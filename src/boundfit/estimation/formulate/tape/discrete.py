"""The feasible set by simulation: every signal follows from the parameters and a few starting values.

That is the set itself if only outputs are noisy and the constraints speak of parameters alone. For other
models the same tape, with all further noise in mid-range, is still the simulation that a fit needs.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from boundfit.arith.arrays import Bools, Ints
from boundfit.arith.interval import EVERYTHING, NOT_POSITIVE, ZERO, Interval
from boundfit.estimation.formulate.program.domains import root_conditions
from boundfit.estimation.formulate.program.translation import Translation, error_name
from boundfit.estimation.formulate.tape.bilinear import BilinearForm, box_of_rest
from boundfit.estimation.formulate.tape.model import Simulated, TapeModel
from boundfit.estimation.formulate.tape.recursion import Recursion, recursion_of
from boundfit.estimation.formulate.tape.singularity import may_be_singular
from boundfit.estimation.formulate.tape.sources import Sources, initial_values, read_sources
from boundfit.estimation.formulate.tape.transcription import Schedule, Transcription
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.functions import ABS, QUOTIENT
from boundfit.expr.polynomial import Polynomial
from boundfit.program.tape import EXACT, ONE, Operand

MOST_STARTS = 8
"""How many uncertain starting values may become coordinates, if the search may have to split them."""
# The same, if they enter linearly and are never split. Each adds a column to every linear program, and with
# more than this the sparse programs of the lifted formulation are faster.
_MOST_LINEAR_STARTS = 64
_UNIT = Interval.of(1.0)


class Discrete(TapeModel):
    """Static or difference equations, each solved for its newest signal."""

    def __init__(self, translation: Translation) -> None:
        """Raises `InputError` if the equations cannot be solved for their signals in turn."""
        super().__init__(translation)
        statement = self.statement
        recursion = recursion_of(statement, self.lifting, None, every=True)
        ranges, formulas = initial_values(statement, self.lifting)
        sources = read_sources(statement, recursion, statement.record.tables, ranges, also=recursion.targets)
        self.schedule = Schedule(
            recursion, replace(sources, formulas=formulas), computed_times(statement, recursion, sources)
        )
        self.measured = [name for name in recursion.targets if name in statement.record.columns]
        root_conditions(translation.scope, translation.model())  # refuses data outside a domain
        self.dynamic = bool(recursion.states)
        causes = {
            "a constraint names a signal": not self._take_constraints(translation),
            "an outlier may free a value that the simulation uses": self._uses_doubtful_values(),
            "an input or an equation is noisy": self.schedule.disturbed,
            "it starts from too many uncertain values": not self._few_starts,
            "an equation may be singular in its signal": may_be_singular(
                self.schedule, self.lifting, statement.parameters
            ),
            "an l2 bound is combined with outliers": self.has_ball and statement.outliers,
            "an output has no noise": any(
                sources.signals[name].box[self._used(name)].is_point.any() for name in self.measured
            ),
        }
        self.inexact = next((cause for cause, holds in causes.items() if holds), None)

    def _uses_doubtful_values(self) -> bool:
        """Whether an outlier could free an input or an equation, and not only a reading of an output."""
        statement, schedule = self.statement, self.schedule
        if not statement.outliers:
            return False
        inputs = statement.noise.keys() - self.measured
        given = (schedule.given.get(name, False) & (schedule.sources.rows >= 0) for name in inputs)
        return any(each.any() for each in given) or statement.has_equation_error

    @property
    def _doubtful_starts(self) -> list[str]:
        """The outputs that start from readings. An outlier leaves such a value without any bound."""
        given, recorded = self.schedule.given, self.schedule.sources.rows >= 0
        return [name for name in self.statement.noise if (given.get(name, False) & recorded).any()]

    @cached_property
    def _few_starts(self) -> bool:
        """Whether the uncertain starting values are few enough to become coordinates."""
        if not MOST_STARTS < self.schedule.starts <= _MOST_LINEAR_STARTS or self.schedule.disturbed:
            return self.schedule.starts <= MOST_STARTS
        (tape := self.tape()).add(self.schedule, {}, {}, starts=True)
        return bool((tape.nonlinear() < len(tape.monomials)).all())

    def true_range(self, name: str) -> Interval:
        return self.schedule.sources.signals[name].box[self.schedule.sources.rows >= 0]

    def held(self) -> list[Bools]:
        return [
            self.schedule.computed[n][self.schedule.sources.rows >= 0]
            for n in self.schedule.recursion.targets
        ]

    def _used(self, name: str) -> Bools:
        """The times of the record at which a signal that the model gives has a value."""
        schedule = self.schedule
        return (schedule.computed[name] | schedule.given.get(name, False)) & (schedule.sources.rows >= 0)

    def simulated(
        self, box: Interval | None = None, factor: float | None = None, *, inlier: int | None = None
    ) -> Simulated:
        tape, schedule, sources = self.tape(box), self.schedule, self.schedule.sources
        signals, scaled = dict(sources.signals), self._scaled(factor, self.measured)
        watched = {name: self._used(name) for name in schedule.recursion.targets}
        ranges, starts = {name: signals[name].box for name in watched}, self._few_starts
        for name, (recorded, noise) in scaled.items():
            wider = recorded - noise * Interval.between(0.0, factor or 0.0)
            ranges[name] = wider.where(sources.rows >= 0, signals[name].box)
            if starts:  # otherwise the tape only guides, and starts from the recorded values
                signals[name] = replace(signals[name], box=ranges[name])
        groups = self._outlier_groups(() if self.inexact else self.measured, sources.rows, inlier)
        for name in groups.keys() & self._doubtful_starts:
            signals[name] = replace(signals[name], box=EVERYTHING.where(groups[name] >= 0, signals[name].box))
        schedule = replace(schedule, sources=replace(sources, signals=signals))
        outputs = tape.add(schedule, watched, ranges, starts=starts)
        if not self.inexact and self.relaxable and self._bilinear is not None:
            tape.bilinear = self._bilinear.written(tape, scaled, self.statement.outliers)
        for name in self.measured if factor is None and not self.inexact else ():
            self._clear_denominator(tape, name, groups.get(name))
        self._require(tape, outputs, watched, ranges, scaled, factor, groups)
        simulated = Simulated(tape, {name: each[sources.rows >= 0] for name, each in outputs.items()})
        return simulated if self.inexact else self._add_balls(simulated, factor)

    def _scaled(self, factor: float | None, names: Iterable[str]) -> dict[str, tuple[Interval, Interval]]:
        """If there is a factor: the readings at each time, and the noise that it multiplies."""
        rows, noises = self.schedule.sources.rows, {} if factor is None else self.noise_ranges(names)
        return {name: (recorded[rows], noise[rows]) for name, (recorded, noise) in noises.items()}

    def relaxed(self, box: Interval, factor: float | None = None) -> Transcription | None:
        form, statement, sources = self._bilinear, self.statement, self.schedule.sources
        assert form is not None
        scaled = self._scaled(factor, statement.noise.keys() & sources.signals.keys())
        for name in map(error_name, range(len(statement.equations))) if factor is not None else ():
            if name in sources.signals:
                scaled[name] = ZERO.broadcast(sources.rows.shape), -sources.signals[name].box
        ranges, products = {name: box[k] for k, name in enumerate(statement.parameters)}, {}
        if not box.finite.all():
            split = Interval.concatenate([self.lifting.enclose(each, ranges) for each in form.split])
            equation = form.written(self.tape(box), scaled, statement.outliers)
            if not split.finite.all() or (rest := box_of_rest(equation, split, factor or 0.0)) is None:
                return None
            products = {each: rest[k] for k, each in enumerate(form.variables[len(split) :])}
            for name, own in ranges.items():
                ranges[name] = own.intersect(products.get(Polynomial.variable(name), own))
        loose = {name for name, own in ranges.items() if not own.finite}
        needed = [*form.split, *(each.polynomial for each in self._conditions), *chain(*self.stable)]
        box = Interval.concatenate(list(ranges.values()))
        if loose & self.lifting.dependencies(needed) or (box.lo > box.hi).any():
            return None
        tape = self.constrained(box.where(box.finite, Interval.of(box.mid)))
        if factor is not None:
            tape.coordinate(Interval.between(0.0, factor))
            tape.factor = tape.coordinates[-1]
        tape.bilinear = form.written(tape, scaled, statement.outliers)
        for variable, own in products.items():
            if loose & self.lifting.dependencies([variable]):
                tape.coordinate(own)
                tape.bilinear.variables[form.variables.index(variable)] = tape.coordinates[-1]
        return tape

    def _clear_denominator(self, tape: Transcription, name: str, groups: Ints | None) -> None:
        """For an output N / D within m +- r, add the rows |N - m D| <= r |D|, which a pole does not spoil."""
        value, box = self.schedule.recursion.steps[name].argument, self.schedule.sources.signals[name].box
        own = [
            (s, self.lifting.definitions.get(s.name)) for s in value.symbols if s.name in self.lifting.signals
        ]
        found = [
            (s, each)
            for s, each in own
            if each and each.function is QUOTIENT and s.name not in self.lifting.known
        ]
        if len(found) != 1 or (symbol := found[0][0]).lag:
            return
        (above, below), rest = found[0][1].arguments, value.substitute({symbol: 0})
        scale, times = (
            value.substitute({symbol: 1}) - rest,
            np.flatnonzero(self.schedule.computed[name] & box.finite),
        )
        if scale * Polynomial.variable(symbol) + rest != value or not len(times):
            return
        middle, radius = (Operand(tape.signal()) for _ in range(2))
        tape.record(middle.signal, times, EXACT, Interval.of(box.mid[times]))
        tape.record(radius.signal, times, EXACT, Interval.of(box.rad[times]))
        divisor = tape.computed(tape.terms(below, times, tape.signals), times)
        size = tape.computed([(_UNIT, divisor, ONE)], times, ABS)
        error = tape.computed(
            [*tape.terms(scale * above + rest * below, times, tape.signals), (-_UNIT, middle, divisor)], times
        )
        lifted = -1 if groups is None else groups[times]
        for sign in (_UNIT, -_UNIT):
            tape.output([(sign, error, ONE), (-_UNIT, radius, size)], times, NOT_POSITIVE, lifted)

    @cached_property
    def _bilinear(self) -> BilinearForm | None:
        if not (self.dynamic and len(self.measured) == 1):
            return None
        return BilinearForm.of(self.schedule, self.measured[0], self.lifting, self.stable)

    @property
    def relaxable(self) -> bool:
        if (form := self._bilinear) is None or self.has_ball:
            return False
        alone = {symbol.name for symbol in form.noisy.values()} <= self.statement.noise.keys() & self.measured
        return not self.statement.outliers or (alone and not self._uses_doubtful_values())

    @property
    def linear(self) -> bool:
        return not self.inexact and self._bilinear is not None


def computed_times(statement: Statement, recursion: Recursion, sources: Sources) -> dict[str, Bools]:
    """An equation gives its signal wherever it holds, and a function has a value wherever one is needed."""
    computed = {name: np.zeros(len(sources.rows), dtype=np.bool_) for name in recursion.steps}
    places = np.flatnonzero(sources.rows >= 0)
    for name, equation in zip(recursion.targets, statement.equations, strict=True):
        for _, times in statement.instances(equation):
            computed[name][places[times]] = True
    waiting = list(recursion.targets)
    while waiting:
        times = np.flatnonzero(computed[name := waiting.pop()])
        for used, lag in recursion.signals(recursion.steps[name]):
            if used in computed and used not in recursion.targets and not computed[used][times - lag].all():
                computed[used][times - lag] = True
                waiting.append(used)
    return computed
