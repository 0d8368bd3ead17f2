"""Ranges of functions of the parameters."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import replace

from boundfit.algebra.lifting import ZERO
from boundfit.algebra.parser import parse_expression
from boundfit.algebra.syntax import Node, Span
from boundfit.estimation import estimators
from boundfit.estimation.domains import root_conditions
from boundfit.estimation.points import Layout
from boundfit.estimation.programs import FeasibleSet, close
from boundfit.estimation.results import Bounds, ParameterRange
from boundfit.estimation.scope import EVERYTHING, Condition
from boundfit.estimation.statement import Statement
from boundfit.estimation.transfer import gains
from boundfit.estimation.translation import Translation
from boundfit.estimation.values import Place, read_texts, shown
from boundfit.optimize.control import Control
from boundfit.optimize.outcomes import Status
from boundfit.optimize.ranges import ranges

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
        status, found[label], notes = _range(narrowed, node, span, control)
        result = replace(
            result, status=max(result.status, status, key=_SEVERITY.index), notes=result.notes + notes
        )
    return replace(result, functions=found, seconds=time.perf_counter() - start)


def _range(
    statement: Statement, node: Node, span: Span, control: Control
) -> tuple[Status, ParameterRange, tuple[str, ...]]:
    translation = Translation(statement)
    scope, model = translation.scope, translation.model()
    value = scope.fresh("function", EVERYTHING)
    name = value.symbols[0].name
    tie = Condition(value - scope.lifting.polynomial(node, span), ZERO, label=str(span), defines=name)
    constraints, names = [*translation.constraints(statement.constraints), tie], [*statement.parameters, name]
    assembly = close(scope, names, model, constraints, control)
    found, index = ranges(assembly.program, control, [len(names) - 1]), len(names) - 1
    if found.status is Status.EMPTY:
        raise span.error("this is defined at no feasible point")
    layout = Layout.of(statement, FeasibleSet(assembly, tuple(model), scope.lifting))
    notes = (
        (f"'{span}' is bounded over the feasible points at which it is defined.",)
        if root_conditions(scope, [tie])
        else ()
    )
    return found.status, estimators.parameter_range(found, 0, index, statement, layout), notes
