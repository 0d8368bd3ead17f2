"""Writes recursions on a tape, in operations that multiply no more than two values."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from boundfit.arith.arrays import Bools, Ints
from boundfit.arith.interval import EVERYTHING, NOT_NEGATIVE, Interval
from boundfit.estimation.formulate.tape.recursion import Assignment, Recursion, function_steps
from boundfit.estimation.formulate.tape.sources import Sources
from boundfit.estimation.formulate.tape.steps import ROOT_SUFFIX, TRIAL, Root
from boundfit.expr.functions import Defined
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol
from boundfit.expr.syntax import Name, Node, Number, Power, Product, Sum, names_in
from boundfit.program.tape import COMPUTED, EXACT, NOISE, ONCE, ONE, Operand, Recorder, Term

_UNIT = Interval.of(1.0)


@dataclass(frozen=True, eq=False)
class Schedule:
    """When each step of a recursion is taken, and when a signal is read from its source instead."""

    recursion: Recursion
    sources: Sources
    computed: Mapping[str, Bools]
    given: Mapping[str, Bools] = field(init=False)

    def __post_init__(self) -> None:
        given = {name: np.zeros(len(self.sources.rows), dtype=np.bool_) for name, _ in self.recursion.symbols}
        for name, step in self.recursion.steps.items():
            for used, lag in self.recursion.signals(step):
                given[used][np.flatnonzero(self.computed[name]) - lag] = True
        own = {name: times & ~self.computed.get(name, np.False_) for name, times in given.items()}
        object.__setattr__(self, "given", own)

    def uncertain(self, name: str) -> Bools:
        """The times at which the signal is given as a range, and not as a value."""
        source, times = self.sources.signals.get(name), self.given[name]
        if source is None or source.exact:
            return np.zeros_like(times)
        return times & ~source.box.is_point & ~self.sources.by_formula(name)

    @property
    def starts(self) -> int:
        """The number of uncertain values from which the computed signals start."""
        return sum(int(self.uncertain(name).sum()) for name in self.given if name in self.recursion.steps)

    @property
    def disturbed(self) -> bool:
        """Whether an input or an equation error is uncertain."""
        return any(self.uncertain(name).any() for name in self.given if name not in self.recursion.steps)


class Transcription(Recorder):
    """A tape whose first coordinates are the given monomials of the shared quantities."""

    def __init__(
        self, lifting: Lifting, monomials: Sequence[Monomial], box: Interval, *, strict: bool = False
    ) -> None:
        super().__init__()
        self.monomials, self._lifting, self._clock = monomials, lifting, 0
        self._shared = {term: self.coordinate(box[k]) for k, term in enumerate(monomials)}
        self._steps_of_shared: dict[str, Assignment] = {}
        self.signals: Mapping[str, int] = {}
        """The tape's signal for each name, in the simulation that was written last."""
        self.strict = strict
        """Whether this is the set's own record, where a value outside a function's domain is infeasible."""

    def terms(
        self, polynomial: Polynomial, times: ArrayLike = ONCE, signals: Mapping[str, int] | None = None
    ) -> list[Term]:
        """The polynomial as a sum of products of two, with the further products computed at these times."""
        signals, made, terms = signals or {}, dict[Monomial, Operand](), []

        def operand(term: Monomial) -> Operand:
            if all(symbol.name not in signals for symbol, _ in term):
                return self.shared(term)
            if len(term) == 1 and term[0][1] == 1:
                return Operand(signals[term[0][0].name], term[0][0].lag)
            if term not in made:
                made[term] = self._product(map(operand, _factors(term)), times)
            return made[term]

        for term, value in polynomial.terms.items():
            shared = tuple(pair for pair in term if pair[0].name not in signals)
            varying = tuple(pair for pair in term if pair[0].name in signals)
            whole = term in self._shared or (shared and varying)
            left, right = (shared, varying) if whole else self._factors(term)
            terms.append((Interval.of(value), operand(left), operand(right)))
        return terms

    def shared(self, term: Monomial) -> Operand:
        """The signal for a product of quantities that do not vary with time. It is written on first use."""
        if not term:
            return ONE
        if term not in self._shared:
            if len(term) > 1 or term[0][1] > 1:
                self._shared[term] = self._product(map(self.shared, self._factors(term)), ONCE)
            else:
                if (name := term[0][0].name) not in self._steps_of_shared:
                    self._steps_of_shared |= function_steps(self._lifting.definitions[name])
                self._shared[term] = Operand(self.step(self._steps_of_shared[name], ONCE, {}))
        return self._shared[term]

    def _factors(self, term: Monomial) -> tuple[Monomial, Monomial]:
        """Constants are split off first, since the rest of the term may be a coordinate as a whole."""
        constants, rest = self._lifting.split_constants(term)
        return (constants, rest) if constants and rest else _factors(term)

    def step(self, step: Assignment, times: ArrayLike, signals: Mapping[str, int]) -> int:
        """A new signal, computed at these times."""
        self._define(signal := self.signal(), step, times, signals)
        self.record(signal, times, COMPUTED)
        return signal

    def reserve(self, count: int) -> int:
        """Set aside `count` unused times of the tape, and return the first."""
        self._clock += count
        return self._clock - count

    def _written(self, node: Node | None, times: ArrayLike, signals: Mapping[str, int]) -> list[Term]:
        """As `terms`, in the order written: multiplied out, (x - offset)^2 would lose its digits."""

        def operand(part: Node) -> Operand:
            if isinstance(part, Name):
                name, lag = part.symbol
                return Operand(signals[name], lag) if name in signals else self.shared(((part.symbol, 1),))
            varies = any(name.symbol.name in signals for name in names_in(part))
            return self.computed(
                self._written(part, times if varies else ONCE, signals), times if varies else ONCE
            )

        if isinstance(node, Sum):
            return [term for part in node.parts for term in self._written(part, times, signals)]
        scale, factors, waiting = Fraction(1), list[Operand](), list[Node | None]([node])
        while waiting:
            if isinstance(part := waiting.pop(), Product):
                waiting += part.parts
            elif isinstance(part, Number):
                scale *= part.value
            elif isinstance(part, Power):
                factors += [operand(part.base)] * part.exponent
            elif part is not None:
                factors.append(operand(part))
        while len(factors) > 2:
            factors = [*factors[2:], self._product(factors[:2], times)]
        return [(Interval.of(scale), (*factors, ONE)[0], (*factors, ONE, ONE)[1])]

    def _product(self, factors: Iterable[Operand], times: ArrayLike) -> Operand:
        left, right = factors
        return self.computed([(_UNIT, left, right)], times)

    def _define(self, signal: int, step: Assignment, times: ArrayLike, signals: Mapping[str, int]) -> None:
        written = self.strict and step.tree is not None and not isinstance(step.tree, Number)
        terms = (
            self._written(step.tree, times, signals) if written else self.terms(step.argument, times, signals)
        )
        if self.strict and step.function.defined is Defined.NOT_NEGATIVE:
            self.output(terms, times, NOT_NEGATIVE)
        self.define(signal, terms, step.function)

    def _root(self, step: Root, signals: Mapping[str, int]) -> int:
        """A new signal for the root, followed by the operations of its equation, which have no times."""
        root = self.signal()
        own = {TRIAL: self.signal(), **{str(k): signals[name] for k, name in enumerate(step.inputs)}}
        for name, each in step.equation.items():
            last = self.computed(self.terms(each.argument, (), own), (), each.function)
            own[name] = last.signal
        self.define_root(root, last, step.start)
        return root

    def add(
        self,
        schedule: Schedule,
        watched: Mapping[str, Bools],
        ranges: Mapping[str, Interval],
        *,
        starts: bool,
    ) -> dict[str, Ints]:
        """Write a simulation. Returns the output of each `watched` signal at each time, or -1.

        `ranges` has, for some signals and every time, a range that the caller's constraints imply. The
        uncertain values from which signals start become further coordinates with `starts`, and else noise.
        """
        recursion, sources, clock = (
            schedule.recursion,
            schedule.sources,
            self.reserve(len(schedule.sources.rows)),
        )
        signals = {name: self.signal() for name in dict.fromkeys([*schedule.given, *recursion.steps])}
        self.signals = signals
        outputs = {name: np.full(len(sources.rows), -1) for name in watched}

        def record(name: str, times: Ints, action: int, boxes: Interval | None) -> None:
            seen = watched[name][times] if name in watched else np.zeros(len(times), dtype=np.bool_)
            for own, output in ((times[seen], True), (times[~seen], False)):
                if len(own):
                    box = EVERYTHING if boxes is None else boxes[own]
                    found = self.record(signals[name], clock + own, action, box, output=output)
                    if output:
                        outputs[name][own] = found

        for name, step in recursion.steps.items():
            times = np.flatnonzero(schedule.computed[name])
            if isinstance(step, Root):
                signals[name] = self._root(step, signals)
                implied = ranges.get(name.removesuffix(ROOT_SUFFIX), EVERYTHING.broadcast(sources.rows.shape))
                record(name, times, COMPUTED, implied.intersect(step.range))
                continue
            self._define(signals[name], step, clock + times, signals)
            record(name, times, COMPUTED, ranges.get(name))
        for name, given in schedule.given.items():
            if not given.any():
                continue
            box, uncertain = sources.signals[name].box, schedule.uncertain(name)
            if (formula := given & sources.by_formula(name)).any():
                value = self.computed(self.terms(sources.formulas[name]), ONCE)
                record(name, np.flatnonzero(formula), value.signal, None)
            record(name, np.flatnonzero(given & ~uncertain & ~formula), EXACT, box)
            if starts and name in recursion.steps:
                for time in np.flatnonzero(uncertain):
                    record(name, np.array([time]), self.coordinate(box[time]).signal, None)
            else:
                record(name, np.flatnonzero(uncertain), NOISE, box)
        return outputs


def _factors(term: Monomial) -> tuple[Monomial, Monomial]:
    """Two monomials whose product this is. A square is split evenly, since it is then known to be one."""
    if len(term) != 1:
        return term[:-1], term[-1:]
    ((symbol, power),) = term
    part = 1 if power % 2 else power // 2
    return ((symbol, part),), ((symbol, power - part),) if power > 1 else ()


def parameter_monomials(names: Sequence[str]) -> list[Monomial]:
    return [((Symbol(name), 1),) for name in names]
