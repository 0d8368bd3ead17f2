"""Turns expressions in names into the rows of a system, one for each sample."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from boundfit.arith.interval import Interval
from boundfit.estimation.spec.stability import stability_rows
from boundfit.expr.lifting import Auxiliary, Lifting
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.expr.syntax import Node, Relation, Stable, difference
from boundfit.proof.check.exact import (
    EVERYTHING,
    ONE,
    Poly,
    Range,
    enclose,
    exact,
    outward,
    substitute,
)
from boundfit.proof.check.functions import RANGES, rule_of
from boundfit.proof.check.system import ALWAYS, Curve, ExactDefinition, ExactRow, System


@dataclass(frozen=True)
class ExactSignal:
    """A quantity with a range at each time."""

    range: Callable[[int], Range]
    excludable: bool = False  # an outlier at that time frees it


def ends_of(interval: Interval) -> Range:
    return exact(float(interval.lo)), exact(float(interval.hi))


class Binder:
    """Builds a system. Declare every quantity and lift every expression, call `start`, and then `bind`."""

    def __init__(self, shared: Mapping[str, Interval], outliers: int = 0) -> None:
        self.system = System(outliers=outliers)
        self.shared = {name: ends_of(interval) for name, interval in shared.items()}
        self.signals: dict[str, ExactSignal] = {}
        self.lifting = Lifting()
        self.values: dict[tuple[str, int], Poly] = {}
        """Each quantity at each time (0 if it is shared): a variable, or its only possible value."""
        self._stable: list[list[Polynomial]] = []

    def add_signal(self, name: str, signal: ExactSignal) -> Polynomial:
        self.signals[name] = signal
        self.lifting.signals.add(name)
        return Polynomial.variable(name)

    def conditions(
        self, item: Relation | Stable, parts: list[Node], *, varying: bool = False
    ) -> list[tuple[Polynomial, Range]]:
        """Polynomials and their ranges that follow from the item, with these parts in place of its own."""
        if isinstance(item, Relation):
            return [(self.lifting.polynomial(difference(*parts), item.span), RANGES[item.operator])]

        def fresh(box: Interval) -> Polynomial:
            name = f"factor#{len(self.shared) + len(self.signals)}"
            if varying:
                return self.add_signal(name, ExactSignal(lambda _: ends_of(box)))
            self.shared[name] = ends_of(box)
            return Polynomial.variable(name)

        coefficients = [self.lifting.polynomial(part, item.span) for part in parts]
        for index, (part, value) in enumerate(zip(parts, coefficients, strict=True)):
            # The stability rows raise it to powers, so give it a name.
            if len(value.terms) > 2 or value.degree > 2:
                coefficients[index] = self.lifting.symbol(part, item.span)
        if not varying:
            self._stable.append(coefficients)
        lead = 0 if coefficients[0].symbols else coefficients[0].constant_term
        rows = stability_rows(coefficients, (lead > 0) - (lead < 0), fresh)
        return [(polynomial, ends_of(interval)) for polynomial, interval in rows]

    def start(self, used: Iterable[Polynomial]) -> None:
        """Make the shared variables: those declared, and the function values that these polynomials use."""
        for name, ends in self.shared.items():
            self.values[name, 0] = {(self.system.add_variable(ends),): ONE}
            self.system.names.append(name)
        needed = self.lifting.dependencies(used)
        for name, definition in self.lifting.definitions.items():
            if name in needed and name not in self.lifting.signals:
                self._define(definition, 0)
                self.system.names += [name] * (len(self.system.box) - len(self.system.names))
        self.system.stable = [[self.bind(part) for part in parts] for parts in self._stable]

    def bind(self, polynomial: Polynomial, time: int = 0) -> Poly:
        """The polynomial at this time, in the system's variables."""
        symbols = sorted(polynomial.symbols, key=lambda symbol: -symbol.lag)
        values, index = [self._value(symbol, time) for symbol in symbols], symbols.index
        numbered = {
            tuple(index(symbol) for symbol, power in term for _ in range(power)): exact(coefficient)
            for term, coefficient in polynomial.terms.items()
        }
        return substitute(numbered, values.__getitem__)

    def enclose(self, polynomial: Poly) -> Range:
        """A range that holds its values, whichever samples are outliers."""
        box, samples = self.system.box, self.system.samples
        return enclose(polynomial, lambda j: box[j] if samples[j] == ALWAYS else EVERYTHING)

    def _value(self, symbol: Symbol, time: int) -> Poly:
        name, time = symbol.name, time - symbol.lag if symbol.name in self.lifting.signals else 0
        if (name, time) not in self.values:
            if name in self.signals:
                signal = self.signals[name]
                excludable = signal.excludable and self.system.outliers
                self._declare(name, time, signal.range(time), time if excludable else ALWAYS)
            else:
                self._define(self.lifting.definitions[name], time)
        return self.values[name, time]

    def _declare(self, name: str, time: int, ends: Range, sample: int = ALWAYS) -> int | None:
        if ends[0] == ends[1] and sample == ALWAYS:
            self.values[name, time] = {(): ends[0]}
            return None
        variable = self.system.add_variable(outward(*ends), sample)
        self.values[name, time] = {(variable,): ONE}
        if name in self.lifting.signals:
            self.system.origins[variable] = name, time
        return variable

    def _define(self, definition: Auxiliary, time: int) -> None:
        """Add a function's value, with the rows that tie it to its arguments."""
        rule = rule_of(definition.function.name)
        arguments = tuple(self.bind(argument, time) for argument in definition.arguments)
        ranges = [self.enclose(argument) for argument in arguments]
        variable = self._declare(definition.name, time, rule.image(*ranges))
        defines = None if variable is None else ExactDefinition(variable, definition, arguments)
        if any(low != high for low, high in ranges):
            for polynomial, sign in rule.graph(Polynomial.variable(definition.name), *definition.arguments):
                self.system.rows.append(ExactRow(self.bind(polynomial, time), RANGES[sign], defines=defines))
            if rule.smooth and variable is not None:
                (((argument,),),) = arguments
                curve = Curve(variable, argument, rule.smooth)
                row: Poly = {(variable,): ONE, (argument,): -ONE}
                self.system.rows.append(ExactRow(row, EVERYTHING, defines=defines, curve=curve))
