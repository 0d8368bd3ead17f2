"""The feasible set by simulation: every signal follows from the parameters and a few starting values.

That is the set itself if only outputs are noisy and the constraints speak of parameters alone. For other
models the same tape, with all further noise in mid-range, is still the simulation that a fit needs.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON, NOT_NEGATIVE, NOT_POSITIVE, ZERO, Interval
from boundfit.estimation.formulate.domains import root_conditions
from boundfit.estimation.formulate.recursion import Recursion, function_steps, recursion_of
from boundfit.estimation.formulate.scope import Condition
from boundfit.estimation.formulate.sources import Sources, fold_data, initial_values, read_sources
from boundfit.estimation.formulate.transcription import Schedule, Transcription, parameter_monomials
from boundfit.estimation.formulate.translation import Translation
from boundfit.estimation.spec.noise import Energy, Quantiser
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.functions import ABS, QUOTIENT, VALUE
from boundfit.expr.polynomial import Monomial, Polynomial
from boundfit.expr.syntax import Stable
from boundfit.program.tape import EXACT, ONCE, ONE, Operand, Recurrence

MOST_STARTS = 8
"""Uncertain starting values that become coordinates: each adds a column to every linear program."""
_LONGEST_FILTER = 200  # a longer one follows slower poles, and costs more on each cell
_UNIT = Interval.of(1.0)


@dataclass(frozen=True, eq=False)
class Simulated:
    """A tape that is still being written, with the output of each signal at each row, or -1."""

    transcription: Transcription
    outputs: Mapping[str, Ints]


class Shooting:
    """The model, run on the statement's own record as its equations hold there."""

    def __init__(self, statement: Statement) -> None:
        """Raises `InputError` if the equations cannot be solved for their signals in turn."""
        self.statement, translation = statement, Translation(statement)
        self.lifting = translation.scope.lifting
        recursion = recursion_of(statement, self.lifting, None, every=True)
        ranges, formulas = initial_values(statement, self.lifting)
        sources = read_sources(statement, recursion, statement.record.tables, ranges, also=recursion.targets)
        self.schedule = Schedule(
            recursion, replace(sources, formulas=formulas), computed_times(statement, recursion, sources)
        )
        self.measured = [name for name in recursion.targets if name in statement.record.columns]
        root_conditions(translation.scope, translation.model())  # refuses data outside a domain
        self.exact = (
            self._take_constraints(translation)
            and not (statement.outliers or self.schedule.disturbed or self.schedule.starts > MOST_STARTS)
            and not any(isinstance(noise, Energy) for noise in statement.noise.values())
            and not any(sources.signals[name].box[self._used(name)].is_point.any() for name in self.measured)
        )
        """Whether the points of the tape are just the feasible ones."""

    def _take_constraints(self, translation: Translation) -> bool:
        """Keep the inequalities in the parameters alone. True if those are all."""
        statement = self.statement
        plain = [item for item in statement.constraints if not statement.vocabulary.signals(*item.parts)]
        known, complete = statement.parameters.keys(), len(plain) == len(statement.constraints)
        self._conditions, self._stable = list[Condition](), list[list[Polynomial]]()
        for item in plain:
            conditions = translation.constraints([item])
            own = [
                c
                for c in conditions
                if c.range.lo < c.range.hi and translation.scope.unknowns(c.polynomial) <= known
            ]
            self._conditions += own
            parts = [self.lifting.polynomial(part, item.span) for part in item.parts]
            if len(own) < len(conditions) and isinstance(item, Stable) and parts[0] == Polynomial.of(1):
                self._stable.append(parts)
            else:
                complete &= len(own) == len(conditions)
        return complete

    @property
    def dynamic(self) -> bool:
        """Whether it is a recursion with a state."""
        return bool(self.schedule.recursion.states)

    def true_range(self, name: str) -> Interval:
        """What the record says of a measured signal at each row."""
        return self.schedule.sources.signals[name].box[self.schedule.sources.rows >= 0]

    def held(self) -> list[Bools]:
        """For each equation, the rows at which it holds."""
        return [
            self.schedule.computed[n][self.schedule.sources.rows >= 0]
            for n in self.schedule.recursion.targets
        ]

    @property
    def smooth(self) -> bool:
        """Whether a function of the unknowns is in use, and all such have derivatives."""
        known, every = self.lifting.known, self.lifting.definitions.values()
        steps = [step for each in every if each.name not in known for step in function_steps(each).values()]
        functions = [step.function for step in steps if step.function is not VALUE]
        return bool(functions) and all(each.derivatives for each in functions)

    def _used(self, name: str) -> Bools:
        """The times of the record at which a signal that the model gives has a value."""
        schedule = self.schedule
        return (schedule.computed[name] | schedule.given.get(name, False)) & (schedule.sources.rows >= 0)

    def tape(self, box: Interval | None = None) -> Transcription:
        """One with the parameters alone, by default in their prior box."""
        parameters = self.statement.parameters
        box = Interval.concatenate(list(parameters.values())) if box is None else box
        return Transcription(self.lifting, parameter_monomials(list(parameters)), box, strict=True)

    def _constrain(self, tape: Transcription) -> Transcription:
        """With the constraints on the parameters.

        A stable polynomial passes each step of the Schur-Cohn test, and one that passes strictly is stable.
        """
        for parts in self._stable:
            c = [tape.computed(tape.terms(part), ONCE) for part in parts]
            while len(c) > 1:
                for sign in (_UNIT, -_UNIT):
                    tape.output([(_UNIT, c[0], ONE), (sign, c[-1], ONE)], ONCE, NOT_NEGATIVE)
                pairs = zip(c[:-1], reversed(c), strict=False)
                c = [tape.computed([(_UNIT, c[0], x), (-_UNIT, c[-1], y)], ONCE) for x, y in pairs]
        for condition in self._conditions:
            tape.output(tape.terms(condition.polynomial), ONCE, condition.range)
        return tape

    def simulated(self, box: Interval | None = None, factor: float | None = None) -> Simulated:
        """The coordinates are the parameters, by default in their prior box, and then the starting values.

        With a `factor`, a last coordinate up to that size multiplies the error bounds.
        """
        tape, schedule, sources = self.tape(box), self.schedule, self.schedule.sources
        signals, noises = dict(sources.signals), {} if factor is None else self.noise_ranges()
        scaled = {
            name: (recorded[sources.rows], noise[sources.rows]) for name, (recorded, noise) in noises.items()
        }
        watched = {name: self._used(name) for name in schedule.recursion.targets}
        ranges, starts = {name: signals[name].box for name in watched}, schedule.starts <= MOST_STARTS
        for name, (recorded, noise) in scaled.items():
            wider = recorded - noise * Interval.between(0.0, factor or 0.0)
            ranges[name] = wider.where(sources.rows >= 0, signals[name].box)
            if starts:  # otherwise the tape only guides, and starts from the recorded values
                signals[name] = replace(signals[name], box=ranges[name])
        schedule = replace(schedule, sources=replace(sources, signals=signals))
        outputs = tape.add(schedule, watched, ranges, starts=starts)
        if factor is None and self.linear:
            tape.recurrence = self._recurrence(tape)
        for name in self.measured if factor is None and self.exact else ():
            self._clear_denominator(tape, name)
        self._require(tape, outputs, watched, ranges, scaled, factor)
        return Simulated(tape, {name: each[sources.rows >= 0] for name, each in outputs.items()})

    def _clear_denominator(self, tape: Transcription, name: str) -> None:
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
        for sign in (_UNIT, -_UNIT):
            tape.output([(sign, error, ONE), (-_UNIT, radius, size)], times, NOT_POSITIVE)

    @cached_property
    def _folded(self) -> tuple[Recursion, Sources]:
        return fold_data(self.schedule.recursion, self.schedule.sources, self.lifting)

    @property
    def linear(self) -> bool:
        """Whether it is one recursion that is linear in its recorded output, and has no other noise."""
        if not (self.exact and self.dynamic and len(self.measured) == len(self._folded[0].steps) == 1):
            return False
        recursion, (name,) = self._folded[0], self.measured
        terms = [recursion.split(term)[1] for term in recursion.steps[name].argument.terms]
        return all(t == ((t[0][0], 1),) for t in terms if any(symbol.name == name for symbol, _ in t))

    def _recurrence(self, tape: Transcription) -> Recurrence:
        (recursion, sources), (name,) = self._folded, self.measured
        times, parts = np.arange(len(sources.rows)), defaultdict[Monomial, dict[Monomial, Fraction]](dict)
        for term, value in (Polynomial.variable(name) - recursion.steps[name].argument).terms.items():
            shared, varying = recursion.split(term)
            parts[varying][shared] = value
        lags = np.array([term[0][0].lag if term and term[0][0].name == name else -1 for term in parts])
        values = [
            enclose_polynomial(Polynomial({term: Fraction(1)}), lambda s: sources.at(s, times)).broadcast(
                times.shape
            )
            for term in parts
        ]
        symbols = [symbol for term in parts for symbol, _ in term]
        holds = (
            self.schedule.computed[name]
            & sources.usable(symbols)
            & np.all([v.finite for v in values], axis=0)
        )
        values, box = [each.where(holds, ZERO) for each in values], sources.signals[name].box
        longest = min(_LONGEST_FILTER, len(times) // 4 + 1)
        rounding = 2 * (longest + len(parts) + 8) * EPSILON * np.array([each.mag.max() for each in values])
        return Recurrence(
            coefficients=np.concatenate(
                [tape.output(tape.terms(Polynomial(each)), ONCE) for each in parts.values()]
            ),
            lags=lags,
            regressors=np.array([each.mid for each in values]),
            vagueness=rounding + np.where(lags < 0, [each.rad.max() for each in values], 0.0),
            radii=np.where(box.finite, box.rad, 0.0),
            runs=times - np.maximum.accumulate(np.where(holds, -1, times)),
            longest=longest,
        )

    def _require(
        self,
        tape: Transcription,
        outputs: Mapping[str, Ints],
        watched: Mapping[str, Bools],
        ranges: Mapping[str, Interval],
        scaled: Mapping[str, tuple[Interval, Interval]],
        factor: float | None,
    ) -> None:
        """Write the rows, which ends the set's own part of the tape."""
        if factor is not None:
            tape.coordinate(Interval.between(0.0, factor))
            tape.factor = tape.coordinates[-1]
        for name, times in watched.items():
            if name in scaled:
                tape.require(outputs[name][times], scaled[name][0][times], -scaled[name][1][times])
            else:
                tape.require(outputs[name][times], ranges[name][times])
        self._constrain(tape).strict = False

    def noise_ranges(self) -> dict[str, tuple[Interval, Interval]]:
        """For each output that has an error bound, its record and the range of its noise, at every row."""
        record, found = self.statement.record, {}
        for name in self.measured:
            if (noise := self.statement.noise.get(name)) is not None and not isinstance(noise, Quantiser):
                recorded = Interval.of(np.nan_to_num(record.columns[name]))
                found[name] = recorded, noise.allowed(recorded, record).broadcast(recorded.shape)
        return found

    def observations(self, outputs: Mapping[str, Ints]) -> tuple[Ints, Floats, Floats]:
        """The outputs that were measured, their recorded values, and weights for a least-squares fit.

        One output has the weight 1. Several are weighted by their mean error bounds, or else their spreads.
        """
        parts = []
        for name in self.measured:
            box, values = self.true_range(name), self.statement.record.columns[name]
            quantised = isinstance(self.statement.noise.get(name), Quantiser)
            used = (outputs[name] >= 0) & ~np.isnan(values) & (box.finite | (not quantised))
            values = (box.mid if quantised else values)[used]
            sizes = [box.rad[used].mean(), values.std()] if len(self.measured) > 1 and used.any() else []
            size = next((each for each in sizes if 0 < each < np.inf), 1.0)
            parts.append((outputs[name][used], values, np.full(len(values), 1 / size)))
        numbers, values, weights = map(np.concatenate, zip((np.zeros(0, np.int64),) * 3, *parts, strict=True))
        return numbers, values, weights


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
