"""Turns a statement's model and constraints into polynomial conditions on parameters and true signals."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EVERYTHING, NOT_NEGATIVE, NOT_POSITIVE, ZERO, Interval
from boundfit.errors import InputError
from boundfit.estimation.formulate.program.scope import Condition, Scope, Signal, at
from boundfit.estimation.spec.noise import Bound, Energy, Quantiser, Relative, is_sharp, is_zero
from boundfit.estimation.spec.stability import stability_rows
from boundfit.estimation.spec.statement import BEFORE, Statement
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.expr.syntax import (
    Name,
    Node,
    Product,
    Relation,
    Span,
    Stable,
    Sum,
    difference,
    names_in,
    replace_names,
)

_RANGES = {"=": ZERO, "<=": NOT_POSITIVE, ">=": NOT_NEGATIVE}
FACTOR = "noise factor"
"""The name of the factor on all error bounds."""


def conditions_of(
    scope: Scope,
    item: Relation | Stable,
    times: Ints | None = None,
    meaning: Callable[[Name], Node] = lambda name: name,
) -> list[Condition]:
    """Return the conditions that state `item` at `times`, with each name replaced by its `meaning`."""
    parts = [replace_names(part, meaning) for part in item.parts]
    if isinstance(item, Relation):
        polynomial = scope.lifting.polynomial(difference(*parts), item.span)
        return [Condition(polynomial, _RANGES[item.operator], times, str(item.span))]
    coefficients = [_short(scope, part, item.span) for part in parts]
    if not coefficients[0].terms:
        raise item.span.error("the first coefficient is 0; for a monic polynomial write stable(1, a1, ...)")
    bounds = scope.enclosures()
    lead = enclose_polynomial(coefficients[0], lambda symbol: at(bounds[symbol.name], times, symbol.lag))
    sign = 1 if (lead.lo >= 0).all() else -1 if (lead.hi <= 0).all() else 0
    rows = stability_rows(
        coefficients, sign, lambda box: scope.fresh("factor", box, varying=times is not None)
    )
    return [Condition(polynomial, bounds, times, str(item.span)) for polynomial, bounds in rows]


def _short(scope: Scope, node: Node, span: Span) -> Polynomial:
    """Return the polynomial, or a name for it if it is long: stability conditions raise it to powers."""
    polynomial = scope.lifting.polynomial(node, span)
    is_short = len(polynomial.terms) <= 2 and polynomial.degree <= 2
    return polynomial if is_short else scope.lifting.symbol(node, span)


def refuse_derivatives(statement: Statement) -> None:
    if statement.time is not None:
        raise InputError(
            "`fit`, the method two-stage and certificates work on polynomial equations between samples, and "
            "a model in continuous time has none. Use `center` or `nominal` by the method auto"
        )


def error_name(equation: int) -> str:
    """The signal that stands for an equation's error, where it needs one."""
    return f"error of equation {equation}"


def _related(name: Name, role: str) -> Name:
    return replace(name, symbol=Symbol(f"{name.symbol.name}:{role}", name.symbol.lag), noise=False)


class Translation:
    """One scope for a statement, and its conditions in that scope.

    A column's name stands for its true value. With `scaled`, that value is `recorded - factor * unit`, where
    the unit noise obeys the stated bounds; an outlier then frees a further term that is otherwise 0. With
    `anywhere`, the parameters have no prior box.
    """

    def __init__(self, statement: Statement, *, scaled: bool = False, anywhere: bool = False) -> None:
        self.statement = statement
        self.scaled = scaled
        boxes = dict.fromkeys(statement.parameters, EVERYTHING) if anywhere else statement.parameters
        self.scope = Scope(
            {**boxes, **({FACTOR: NOT_NEGATIVE} if scaled else {})}, statement.record, statement.outliers
        )
        for name in statement.record.columns:
            if name not in statement.parameters and name not in statement.unmeasured:
                self._add_column(name)
        for name, box in statement.unmeasured.items():
            self.scope.add_signal(name, Signal(box, unmeasured=True))

    def _add_column(self, name: str) -> None:
        record, noise = self.statement.record, self.statement.noise.get(name)
        values = record.columns[name]
        values = np.nan_to_num(values) if np.isnan(values).any() else values  # no row uses a missing value
        recorded = Interval.of(values)
        self.scope.add_signal(f"{name}:recorded", Signal(recorded), known=True)
        if noise is None:
            self.scope.add_signal(name, Signal(recorded), known=True)
        elif isinstance(noise, Quantiser):
            cells, offsets = noise.truth(values), noise.offsets[values.astype(np.int64)]
            self.scope.add_signal(name, Signal(cells, excludable=True, centre=cells.mid, noise=-offsets))
        elif self.scaled:
            self._add_error(f"{name}:unit", noise, noise.allowed(recorded, record))
            outliers = bool(self.statement.outliers)
            self.scope.add_signal(f"{name}:outlier", Signal(ZERO, excludable=outliers), known=not outliers)
        else:
            allowed = noise.allowed(recorded, record)
            box = recorded if is_zero(noise, record) else recorded - allowed
            known = is_sharp(noise, record) and not self.statement.outliers
            self.scope.add_signal(name, Signal(box, not known, _radius(noise), values, allowed), known=known)

    def _add_error(self, name: str, bound: Bound, box: Interval, *, excludable: bool = False) -> Polynomial:
        known = is_sharp(bound, self.statement.record)
        return self.scope.add_signal(name, Signal(box, excludable, _radius(bound)), known=known)

    def true(self, name: Name, *, in_constraint: bool = False) -> Node:
        """Return the expression that a name stands for.

        In a constraint, `noise(...)` means the unit noise, so that the factor scales that constraint too.
        """
        plain, recorded = replace(name, noise=False), _related(name, "recorded")
        if f"{name.symbol.name}:unit" not in self.scope.signals:
            return difference(recorded, plain) if name.noise else plain
        if name.noise and in_constraint:
            return _related(name, "unit")
        noise: Node = Product((Name(Symbol(FACTOR), name.span), _related(name, "unit")))
        if self.statement.outliers:
            noise = Sum((noise, _related(name, "outlier")))
        return noise if name.noise else difference(recorded, noise)

    def recorded_side(self, equation: Relation, purpose: str) -> Node:
        """Return the equation's left side, with recorded values in place of true ones."""

        def recorded(name: Name) -> Node:
            if name.symbol.name in self.statement.unmeasured or BEFORE in name.symbol.name:
                raise name.span.error(
                    f"{purpose} needs the recorded left side, but this signal is unmeasured"
                )
            if name.symbol.name in self.statement.parameters:
                return name
            value = _related(name, "recorded")
            return difference(value, value) if name.noise else value

        return replace_names(equation.left, recorded)

    def model(self) -> list[Condition]:
        """Return one condition for each equation, then those for the first samples that `initial` adds."""
        refuse_derivatives(self.statement)
        forms = [self._equation(number, equation) for number, equation in enumerate(self.statement.equations)]
        return [each[0] for each in forms] + [condition for each in forms for condition in each[1:]]

    def _instances(self, equation: Relation) -> list[tuple[Relation, Ints]]:
        """Return `Statement.instances`, after declaring the unknown values before an experiment starts."""
        statement, instances = self.statement, self.statement.instances(equation)
        for name in names_in(*(part for form, _ in instances[1:] for part in form.parts)):
            signal, before, _ = name.symbol.name.partition(BEFORE)
            if before:
                box = statement.initial.get(signal, statement.unmeasured.get(signal))
                assert isinstance(box, Interval)
                self.scope.add_signal(name.symbol.name, Signal(box, unmeasured=True))
        return instances

    def _equation(self, number: int, equation: Relation) -> list[Condition]:
        statement, instances = self.statement, self._instances(equation)
        bound = statement.error_bounds[number]
        stated = [conditions_of(self.scope, form, times, self.true)[0] for form, times in instances]
        exact = is_zero(bound, statement.record)
        # An exact equation holds at an outlier too, unless it is the only bound that could be broken.
        lifted = statement.outliers and not (exact and (statement.noise or statement.has_equation_error))
        stated = [replace(each, equation=number, groups=each.times if lifted else None) for each in stated]
        allowed = ZERO if exact else self.allowed_error(bound, instances)
        if exact or not (self.scaled or isinstance(bound, Energy)):
            return [replace(each, range=at(allowed, each.times)) for each in stated]
        error = self._add_error(error_name(number), bound, allowed, excludable=not self.scaled)
        if self.scaled:
            error *= Polynomial.variable(FACTOR)
        return [
            replace(each, polynomial=each.polynomial - error, groups=each.groups if self.scaled else None)
            for each in stated
        ]

    def allowed_error(self, bound: Bound, instances: list[tuple[Relation, Ints]]) -> Interval:
        """Return the range of an equation's error: a single interval, or one for each time."""
        record = self.statement.record
        if not isinstance(bound, Relative):
            return bound.allowed(ZERO, record)
        size = np.zeros(len(record))
        for equation, times in instances:
            size[times] = self._left_size(equation, times)
        return bound.allowed(Interval.of(size), record)

    def _left_size(self, equation: Relation, times: Ints) -> Floats:
        left = self.scope.lifting.polynomial(self.recorded_side(equation, "a relative error"), equation.span)
        if self.scope.unknowns(left):
            raise equation.span.error("a relative equation error needs a left side without parameters")
        bounds = self.scope.enclosures()
        return enclose_polynomial(left, lambda symbol: at(bounds[symbol.name], times, symbol.lag)).mag

    def constraints(self, items: Iterable[Relation | Stable]) -> list[Condition]:
        conditions, meaning = [], partial(self.true, in_constraint=True)
        for item in items:
            lags = sorted({name.symbol.lag for name in names_in(*item.parts) if name.noise})
            for condition in conditions_of(self.scope, item, self.statement.times(item), meaning):
                conditions.append(self._excludable(condition, lags))
        return conditions

    def _excludable(self, condition: Condition, lags: list[int]) -> Condition:
        """Let an outlier at any noise sample in a constraint switch that constraint off.

        The newest sample is the constraint's outlier group. Each older one gets a slack term, which is 0
        unless that sample is an outlier.
        """
        if not lags or not self.statement.outliers or condition.times is None:
            return condition
        polynomial = condition.polynomial
        for lag in lags[1:]:
            slack = self.scope.add_signal(f"slack#{len(self.scope.signals)}", Signal(ZERO, excludable=True))
            polynomial += self.scope.lifting.shift(slack, lag)
        return replace(condition, polynomial=polynomial, groups=condition.times - lags[0])

    def is_prior(self, item: Relation | Stable) -> bool:
        """Return whether a constraint involves only parameters and exact data."""
        known = self.scope.lifting.known
        return all(symbol.name in known for symbol in self.statement.vocabulary.signals(*item.parts))

    def regression_errors(self) -> list[Condition]:
        """For each equation, the recorded left side less the right side."""
        errors = []
        refuse_derivatives(self.statement)
        for equation, times in (each for item in self.statement.equations for each in self._instances(item)):
            for name in names_in(equation.left):
                if isinstance(self.statement.noise.get(name.symbol.name), Quantiser):
                    raise name.span.error(
                        "fit needs a recorded value on the left side, but this signal is quantised: its "
                        "column holds cell numbers. Use `center` or `bounds`"
                    )
            error = difference(self.recorded_side(equation, "fit"), replace_names(equation.right, self.true))
            polynomial = self.scope.lifting.polynomial(error, equation.span)
            errors.append(Condition(polynomial, times=times, label=str(equation.span)))
        return errors


def _radius(bound: Bound) -> float | None:
    return bound.radius if isinstance(bound, Energy) else None
