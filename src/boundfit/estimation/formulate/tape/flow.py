"""The feasible set of a differential equation, by validated integration between the record's times."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cache, reduce
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from operator import add, mul

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.errors import InputError
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.model import Simulated, TapeModel
from boundfit.estimation.formulate.tape.open_starts import bound_open_starts
from boundfit.estimation.formulate.tape.recursion import Assignment, function_steps
from boundfit.estimation.formulate.tape.sources import column_source, initial_values
from boundfit.estimation.formulate.tape.transcription import Transcription
from boundfit.estimation.spec.continuous import PRIME, defined_name
from boundfit.estimation.spec.record import Record
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.functions import VALUE
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol
from boundfit.program.exponential import scaling, step_exactly
from boundfit.program.series import Jet, Series, close_steps, integrate
from boundfit.program.tape import COMPUTED, EXACT, NOISE, ONCE, ONE, Operand, Term

Start = Interval | Polynomial
"""A state's range at an experiment's first row, or its value there by the parameters."""
# A linear system with at most this many states is stepped by its matrix exponential, which is tighter than a
# Taylor series but takes a number of operations that grows with the cube of the states.
_MOST_LINEAR = 12
_GIVE_INITIAL = "Give its value or a finite range under [initial]"


class Flow(TapeModel):
    """The equations as rates of the states, and as steps that give the other signals."""

    def __init__(self, translation: Translation) -> None:
        super().__init__(translation)
        statement, self.time = self.statement, self.statement.time or ""
        sides = {defined_name(e): self.lifting.polynomial(e.right, e.span) for e in statement.equations}
        self.rates = {name.removesuffix(PRIME): side for name, side in sides.items() if name.endswith(PRIME)}
        self.steps = {
            name: Assignment(VALUE, side) for name, side in sides.items() if not name.endswith(PRIME)
        }
        self.targets = [*self.rates, *self.steps]
        self.measured = [name for name in self.targets if name in statement.record.columns]
        ranges, formulas = initial_values(statement, self.lifting)
        self.initial: dict[str, Start] = {**ranges, **formulas}
        for definition in self.lifting.definitions.values():
            self.steps |= function_steps(definition) if definition.name in self.lifting.signals else {}
        self._uses = self._dependencies()
        if self.time in self._needed(self.rates.values()):
            self.rates[self.time] = Polynomial.of(1)
        self.inputs = [name for name in statement.record.columns if name in self._needed([*sides.values()])]
        self.inputs = [name for name in self.inputs if name not in self.targets]
        for name in self._needed(self.rates.values()) & self.steps.keys():
            if (
                (function := self.steps[name].function) is not VALUE
                and not function.slope
                and self._moves(name)
            ):
                raise InputError(
                    "a derivative must be smooth in the states and the time: abs, min and max may have only "
                    "parameters and inputs as their arguments"
                )
        if not self._take_constraints(translation):
            raise InputError("with differential equations a constraint names the parameters alone")

    def _dependencies(self) -> dict[str, set[str]]:
        """Every name that each step depends on."""
        direct = {
            name: {symbol.name for symbol in step.argument.symbols} for name, step in self.steps.items()
        }
        try:
            for name in TopologicalSorter({name: set(used) for name, used in direct.items()}).static_order():
                direct.get(name, set()).update(*(direct.get(used, ()) for used in list(direct.get(name, ()))))
        except CycleError as error:
            names = ", ".join(dict.fromkeys(name for name in error.args[1] if name.isidentifier()))
            raise InputError(f"the value of {names} depends on itself, so it cannot be integrated") from None
        return direct

    def _needed(self, polynomials: Iterable[Polynomial]) -> set[str]:
        names = {symbol.name for each in polynomials for symbol in each.symbols}
        return names.union(*(self._uses.get(name, ()) for name in names))

    def _moves(self, name: str) -> bool:
        """Whether it changes between two rows."""
        return not self.rates.keys().isdisjoint({name, *self._uses.get(name, ())})

    def _varies(self, polynomial: Polynomial) -> bool:
        """Whether it may change from row to row."""
        return any(s.name in self.lifting.signals or s.name in self.steps for s in polynomial.symbols)

    def _linear(self) -> tuple[dict[tuple[int, int], Polynomial], dict[int, Polynomial]] | None:
        """A and b, if the rates are A x + b and neither changes between two rows."""
        size, zero = len(self.rates), Polynomial.of(0)
        matrix, drive = dict[tuple[int, int], Polynomial](), dict[int, Polynomial]()
        waiting = list(enumerate(self.rates.values()))
        for i, polynomial in waiting:
            for term, value in polynomial.terms.items():
                moving = [symbol.name for symbol, _ in term if self._moves(symbol.name)]
                fixed = Polynomial({tuple(pair for pair in term if pair[0].name not in moving): value})
                if not moving:
                    drive[i] = drive.get(i, zero) + fixed
                elif sum(power for symbol, power in term if symbol.name in moving) > 1:
                    return None
                elif (step := self.steps.get(moving[0])) is None:
                    place = i, list(self.rates).index(moving[0])
                    matrix[place] = matrix.get(place, zero) + fixed
                elif step.function is VALUE:
                    waiting.append((i, fixed * step.argument))
                else:
                    return None
        return (matrix, drive) if size <= _MOST_LINEAR else None

    def _sizes(
        self,
        matrix: Mapping[tuple[int, int], Polynomial],
        tape: Transcription,
        record: Record,
        lengths: Interval,
    ) -> Floats:
        """An upper bound on |A h|, over the tape's box and the record."""
        boxes = dict(zip(self.statement.parameters, tape.boxes, strict=False))

        @cache
        def lookup(symbol: Symbol) -> Interval:
            if (name := symbol.name) in boxes:
                return boxes[name]
            if name in self.lifting.definitions:
                return self.lifting.definitions[name].enclose(lookup)
            if name in self.steps:
                step = self.steps[name]
                return step.function.enclose(enclose_polynomial(step.argument, lookup))
            return Interval.between(np.nanmin(record.columns[name]), np.nanmax(record.columns[name]))

        sizes = np.zeros((len(self.rates),) * 2)
        for place, entry in matrix.items():
            sizes[place] = abs(enclose_polynomial(entry, lookup) * lengths.hi.max()).hi
        return sizes

    @property
    def smooth(self) -> bool:
        return True

    def true_range(self, name: str) -> Interval:
        return self.ranges_on(self.statement.record)[name]

    def held(self) -> list[Bools]:
        return [np.ones(len(self.statement.record), dtype=np.bool_)] * len(self.statement.equations)

    def ranges_on(self, record: Record, seen: Bools | bool = True) -> dict[str, Interval]:
        """What the declarations, and the record at the rows `seen`, say of the model's signals."""
        found = {}
        for name in self.targets:
            found[name] = self.statement.unmeasured.get(name, EVERYTHING).broadcast((len(record),))
            if name in record.columns:
                source = column_source(self.statement, record, name)
                found[name] = source.box.where(source.present & seen, EVERYTHING)
        return found

    def simulated(
        self, box: Interval | None = None, factor: float | None = None, *, inlier: int | None = None
    ) -> Simulated:
        tape, record = self.tape(box), self.statement.record
        ranges, scaled = self.ranges_on(record), {} if factor is None else self.noise_ranges()
        if groups := self._outlier_groups(self.measured, np.arange(len(record)), inlier):
            self._refuse_starts_from_readings()
        # The later readings can bound a start only for a single model, and only if none may be an outlier.
        box = Interval.concatenate(list(self.statement.parameters.values())) if box is None else box
        single, wider = box if box.is_point.all() and not groups else None, {}
        for name, (recorded, noise) in scaled.items():
            values = recorded - noise * Interval.between(0.0, factor or 0.0)
            wider[name] = values.where(~np.isnan(record.columns[name]), EVERYTHING)
        if factor == np.inf:  # the readings then bound no start, so such a tape serves only to find points
            ranges = self.with_finite_starts(record, self.initial, ranges, single, _GIVE_INITIAL) | wider
        else:
            ranges = self.with_finite_starts(record, self.initial, ranges | wider, single, _GIVE_INITIAL)
        outputs = self.write(tape, record, self.initial, ranges)
        watched = {name: ~np.isnan(record.columns.get(name, np.zeros(len(record)))) for name in self.targets}
        self._require(tape, outputs, watched, ranges, scaled, factor, groups)
        return self._add_balls(Simulated(tape, outputs), factor)

    def _refuse_starts_from_readings(self) -> None:
        """With outliers, the first reading of a state does not bound its initial value."""
        for name in self.measured if self.statement.process is None else ():
            stated = self.initial.get(name, EVERYTHING)
            if name in self.rates and isinstance(stated, Interval) and not stated.finite:
                raise InputError(
                    f"'{name}' would start from its first reading, which may itself be an outlier, so "
                    f"nothing bounds it there. {_GIVE_INITIAL}"
                )

    def with_finite_starts(
        self,
        record: Record,
        initial: Mapping[str, Start],
        ranges: Mapping[str, Interval],
        box: Interval | None,
        remedy: str,
    ) -> dict[str, Interval]:
        """The `ranges`, with a finite one for each state at each first row where `initial` has none.

        Given a `box` of parameters, it may come from the later rows. If there is none, the state is refused.
        """
        found = {name: each.copy() for name, each in ranges.items()}
        for table, (first, end) in zip(record.experiments(), pairwise(record.starts), strict=True):
            starts = {n: _start(initial.get(n), ranges[n][first]) for n in self.rates if n != self.time}
            names = [n for n, start in starts.items() if isinstance(start, Interval) and not start.finite]
            if not names:
                continue
            own, readings = Record.read([table], table.names), {n: r[first:end] for n, r in ranges.items()}
            closed = None if box is None else bound_open_starts(self, box, own, starts, names, readings)
            if closed is None:
                raise InputError(f"nothing bounds '{names[0]}' at {record.sample(first).place}. {remedy}")
            for k, name in enumerate(names):
                closed_start = _nearest_part(closed[k], ranges[name][first])
                found[name].lo[first], found[name].hi[first] = closed_start.lo, closed_start.hi
        return found

    def write(
        self,
        tape: Transcription,
        record: Record,
        initial: Mapping[str, Start],
        ranges: Mapping[str, Interval],
        *,
        starts: bool = True,
    ) -> dict[str, Ints]:
        """Integrate along the record. Returns the outputs of the model's signals at each row.

        With `starts`, each uncertain initial value is a further coordinate, and otherwise it is noise.
        """
        clock, rows, firsts = tape.reserve(len(record)), np.arange(len(record)), record.starts[:-1]
        later, moments = np.setdiff1d(rows, firsts), Interval.of(record.columns[self.time])
        states, outputs = {name: tape.signal() for name in self.rates}, dict[str, Ints]()
        held, now = (self._inputs(tape, record, clock, times, lag) for times, lag in ((later, 1), (rows, 0)))

        @cache
        def coefficient(term: Monomial) -> Operand:
            if not self._varies(alone := Polynomial({term: Fraction(1)})):
                return tape.shared(term)
            self._evaluate(tape, [symbol.name for symbol, _ in term], clock + later, held)
            return tape.computed(tape.terms(alone, clock + later, held), clock + later)

        def field(jet: Jet) -> dict[str, Series]:
            @cache
            def signal(name: str) -> Series:
                step = self.steps.get(name)
                return jet.states[name] if step is None else jet.apply(step.function, series(step.argument))

            @cache
            def product(term: Monomial) -> Series:
                return reduce(mul, [signal(symbol.name) for symbol, power in term for _ in range(power)])

            def series(polynomial: Polynomial) -> Series:
                parts = [Series(jet, lambda _: [])]
                for term, value in polynomial.terms.items():
                    moving = tuple(pair for pair in term if self._moves(pair[0].name))
                    fixed = jet.constant(coefficient(tuple(pair for pair in term if pair not in moving)))
                    parts.append((fixed * product(moving) if moving else fixed) * value)
                return reduce(add, parts)

            return {name: series(rate) for name, rate in self.rates.items()}

        def operand(polynomial: Polynomial) -> Operand:
            terms = [(Interval.of(value), coefficient(term), ONE) for term, value in polynomial.terms.items()]
            return tape.computed(terms, clock + later if self._varies(polynomial) else ONCE)

        lengths, linear = moments[later] - moments[later - 1], self._linear()
        plan = self._exact_steps(tape, record)
        if linear and plan:
            matrix = {place: operand(entry) for place, entry in linear[0].items()}
            drive = {i: operand(entry) for i, entry in linear[1].items()}
            varies = any(map(self._varies, linear[0].values()))
            step_exactly(tape, matrix, drive, [*states.values()], clock + later, lengths, plan, varies=varies)
        else:
            integrate(tape, field, states, clock + later, lengths)
        for name, signal in states.items():
            own = ranges.get(name, EVERYTHING).broadcast(rows.shape)
            outputs[name] = np.empty(len(rows), dtype=np.int64)
            outputs[name][later] = tape.record(signal, clock + later, COMPUTED, own[later], output=True)
            for row in firsts:
                stated = moments[row] if name == self.time else initial.get(name)
                if isinstance(start := _start(stated, own[row]), Polynomial):
                    action, start = tape.computed(tape.terms(start), ONCE).signal, EVERYTHING
                elif isinstance(stated, Interval) and stated.is_point:
                    action = EXACT
                else:
                    action = tape.coordinate(start).signal if starts else NOISE
                outputs[name][row] = tape.record(signal, [clock + row], action, start, output=True)[0]
        if not plan:
            close_steps(tape, clock + later)
        now |= states
        tape.signals = now
        for name in (name for name in self.targets if name in self.steps):
            self._evaluate(tape, [name], clock + rows, now)
            tape.define(copy := tape.signal(), tape.terms(Polynomial.variable(name), clock + rows, now))
            outputs[name] = tape.record(copy, clock + rows, COMPUTED, ranges[name], output=True)
        return {name: outputs[name] for name in self.targets}

    @property
    def has_changes(self) -> bool:
        """Whether `changes` is possible. Within an integration, a lag counts substeps and not rows."""
        return self._linear() is not None

    def changes(
        self,
        tape: Transcription,
        record: Record,
        initial: Mapping[str, Start],
        ranges: Mapping[str, Interval],
        name: str,
        rows: Ints,
        horizon: int,
    ) -> tuple[list[Term], Ints] | None:
        """The terms of a signal's change over the `horizon` rows up to each of `rows`; and their times.

        None, with nothing written, if the equations must be integrated on this tape's box.
        """
        if self._exact_steps(tape, record) is None:
            return None
        clock, one = tape.reserve(0), Interval.of(1.0)
        self.write(tape, record, initial, ranges)
        signal = tape.signals[name]
        return [(one, Operand(signal), ONE), (-one, Operand(signal, horizon), ONE)], clock + rows

    def _exact_steps(self, tape: Transcription, record: Record) -> tuple[int, Floats] | None:
        """How to form the matrix exponential, unless the rates are not linear or are too large for that."""
        later, linear = np.flatnonzero(record.reaching(1)), self._linear()
        moments = Interval.of(record.columns[self.time])
        if linear is None or not len(later):
            return None
        return scaling(self._sizes(linear[0], tape, record, moments[later] - moments[later - 1]))

    def check_inputs(self, record: Record) -> None:
        """Refuse a record that lacks an input at a row from which it is held."""
        held = np.append(record.reaching(1)[1:], False)
        for name in self.inputs:
            if (missing := np.isnan(record.columns[name]) & held).any():
                raise _missing_input(record, int(missing.argmax()), name)

    def _inputs(
        self, tape: Transcription, record: Record, clock: int, rows: Ints, lag: int
    ) -> dict[str, int]:
        """A signal for each input, with its value so many rows earlier."""
        used = self._needed(
            self.rates.values() if lag else [self.steps[n].argument for n in self.targets if n in self.steps]
        )
        signals = {name: tape.signal() for name in self.inputs if name in used}
        for name, signal in signals.items():
            if np.isnan(values := record.columns[name][rows - lag]).any():
                raise _missing_input(record, int(rows[np.isnan(values).argmax()] - lag), name)
            tape.record(signal, clock + rows, EXACT, Interval.of(values))
        return signals

    def _evaluate(
        self, tape: Transcription, names: Sequence[str], times: Ints, signals: dict[str, int]
    ) -> None:
        """Add to `signals` the steps among these names, computed at these times."""
        for name in names:
            if name in self.steps and name not in signals:
                self._evaluate(
                    tape, [symbol.name for symbol in self.steps[name].argument.symbols], times, signals
                )
                signals[name] = tape.step(self.steps[name], times, signals)


def _missing_input(record: Record, row: int, name: str) -> InputError:
    return InputError(
        f"{record.sample(row).place}: the input '{name}' is missing, and no integration can pass that"
    )


def _start(stated: Start | None, known: Interval) -> Start:
    """What is stated of a state at a first row. An open range is closed by what else is `known` there."""
    if isinstance(stated, Interval) and not stated.finite:
        return _nearest_part(known, stated)
    return known if stated is None else stated


def _nearest_part(box: Interval, limits: Interval) -> Interval:
    """The part of the box within the limits. If there is none, the nearest limit, which the rows refute."""
    return Interval.between(np.clip(box.lo, limits.lo, limits.hi), np.clip(box.hi, limits.lo, limits.hi))
