"""Ranges of functions of the parameters."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from boundfit.arith.interval import ZERO
from boundfit.estimation import estimators
from boundfit.estimation.advice import advice
from boundfit.estimation.formulate.domains import root_conditions, unproved_quotients
from boundfit.estimation.formulate.programs import FeasibleSet, close
from boundfit.estimation.formulate.scope import EVERYTHING, Condition
from boundfit.estimation.formulate.transfer import gains
from boundfit.estimation.formulate.translation import Translation
from boundfit.estimation.points import PointLayout
from boundfit.estimation.results import Bounds, ParameterRange
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_texts, shown
from boundfit.expr.functions import VALUE
from boundfit.expr.lifting import Auxiliary, Lifting
from boundfit.expr.parser import parse_expression
from boundfit.expr.syntax import Node, Span
from boundfit.search.control import Control
from boundfit.search.outcomes import Status
from boundfit.search.ranges import ranges

_SEVERITY = (Status.SOLVED, Status.LIMIT, Status.UNBOUNDED)


def _read_functions(of: object, statement: Statement) -> dict[str, tuple[Node, Span]]:
    place = Place("of")
    texts = dict(of) if isinstance(of, Mapping) else {text: text for text, _ in read_texts(of, place)}
    if texts.get("gain") == "gain" and "gain" not in statement.parameters:
        del texts["gain"]
        texts |= gains(statement)
    functions = {}
    for label, text in texts.items():
        if not isinstance(label, str) or not isinstance(text, str):
            raise place.error(f"expected names with expressions in quotes, not {shown(text)}")
        if label in statement.parameters and text != label:
            raise (place / label).error("this name is a parameter's: choose another")
        node, span = parse_expression(text, str(place)), Span(text, 0, len(text), str(place))
        statement.vocabulary.check(node)
        if statement.vocabulary.signals(node):
            raise span.error("a function to bound may name parameters only")
        Lifting().polynomial(node, span)  # meets the limits on expressions before any work is done
        functions[label] = node, span
    return functions


def function_bounds(statement: Statement, control: Control, of: object) -> Bounds:
    """The parameters' ranges, and within those the range of each function."""
    start, functions = time.perf_counter(), _read_functions(of, statement)
    result = estimators.bounds(statement, control)
    if result.status is Status.EMPTY:
        nothing = ParameterRange((math.nan, math.nan), (math.nan, math.nan))
        return replace(result, functions=dict.fromkeys(functions, nothing))
    narrowed, found = statement.within({name: result[name].outer for name in statement.parameters}), {}
    for label, (node, span) in functions.items():
        own = _range(narrowed, label, node, span, control)
        found[label] = own.functions[label]
        result = replace(
            result,
            status=max(result.status, own.status, key=_SEVERITY.index),
            notes=tuple(dict.fromkeys(result.notes + own.notes)),
            direction=own.direction
            if result.direction is None
            else {**(own.direction or {}), **result.direction},
        )
    return replace(result, functions=found, seconds=time.perf_counter() - start)


def _range(statement: Statement, label: str, node: Node, span: Span, control: Control) -> Bounds:
    """One function's range over the feasible points at which it is defined."""
    translation = Translation(statement)
    scope, model = translation.scope, translation.model()
    value = scope.fresh("function", EVERYTHING)
    name = value.symbols[0].name
    polynomial = scope.lifting.polynomial(node, span)
    auxiliary = Auxiliary(name, VALUE, (polynomial,), span, len(scope.lifting.definitions))
    tie = Condition(value - polynomial, ZERO, label=str(span), defines=auxiliary)
    constraints, names = [*translation.constraints(statement.constraints), tie], [*statement.parameters, name]
    assembly = close(scope, names, model, constraints, control, centred=True, strict=False)
    found, index = ranges(assembly.program, control, [len(names) - 1]), len(names) - 1
    layout = PointLayout.of(statement, FeasibleSet(assembly, tuple(model), scope))
    poles = [f"'{each.span}'" for each in unproved_quotients(scope, [tie])]
    status, direction, notes = found.status, None, []
    if status is Status.EMPTY:
        status, notes = Status.SOLVED, [f"'{label}' is defined at no feasible point."]
    elif poles and not found.outer.finite.all() and not control.expired:
        verdict = "has no bound" if status is Status.UNBOUNDED else "may have no bound"
        notes.append(
            f"'{label}' {verdict}, since feasible models may bring its denominator {' or '.join(poles)} to "
            "zero. A constraint that keeps it from zero would help, or more data or less noise."
        )
    else:
        infinite = [label] * (status is Status.LIMIT and not found.outer.finite.all())
        notes += advice(status, control, rounding=found.rounding, infinite=infinite)
        if poles or root_conditions(scope, [tie]):
            notes.append(f"'{span}' is bounded over the feasible points at which it is defined.")
    if status is Status.UNBOUNDED and found.direction is not None:
        direction = {label: float(np.sign(found.direction[index]))}
    own = {label: estimators.parameter_range(found, 0, index, statement, layout)}
    return Bounds(
        status=status, parameters={}, functions=own, notes=tuple(notes), direction=direction, seconds=0.0
    )
