"""The ranges of the parameters and of functions of them, and the samples that must be outliers."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace

from boundfit.arith.interval import ZERO
from boundfit.estimation.formulate.program.domains import root_conditions, unproved_quotients
from boundfit.estimation.formulate.program.scope import Condition
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.transfer import gains
from boundfit.estimation.results.advice import advice
from boundfit.estimation.results.answers import Bounds
from boundfit.estimation.results.usefulness import radius_advice, stability_advice
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.objectives import AnyPoint, Expression, Parameters
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_texts, shown
from boundfit.expr.lifting import Lifting
from boundfit.expr.parser import parse_expression
from boundfit.expr.syntax import Span
from boundfit.search.control import Control
from boundfit.search.outcomes import Status

_SEVERITY = (Status.SOLVED, Status.LIMIT, Status.UNBOUNDED, Status.EMPTY)
_UNDECIDED = "More samples than those named may have to be outliers: not all were decided."


def bounds(feasible: FeasibleSet, control: Control, of: object = ()) -> Bounds:
    """The parameters' ranges, and within those the range of each function in `of`."""
    start, statement = time.perf_counter(), feasible.statement
    functions, found = _read_functions(of, statement), feasible.ask(Parameters(), control)
    status, direction, outliers, own = found.status, found.direction, None, {}
    finite = dict(zip(feasible.names, found.box.finite, strict=True))
    infinite = [name for name in feasible.names if not (finite[name] or (direction or {}).get(name))]
    notes = [*statement.notes, *found.notes]
    if statement.outliers and status is not Status.EMPTY:
        times, complete = _certain_outliers(feasible, found, control)
        outliers, notes = tuple(map(statement.record.sample, times)), notes + [_UNDECIDED] * (not complete)
        status = Status.LIMIT if status is Status.SOLVED and not complete else status
    notes += advice(status, control, rounding=found.rounding, infinite=infinite)
    notes += () if feasible.empty else stability_advice(statement, feasible.named_points())
    for function in functions:
        values = feasible.ask(function, control)
        own[function.label], status = values.ranges()[0], max(status, values.status, key=_SEVERITY.index)
        direction = {**(values.direction or {}), **(direction or {})} or None
        notes += _function_notes(feasible, function, values, control)
    no_gain = any(label.startswith("gain") and math.inf in map(abs, own[label].outer) for label in own)
    if no_gain or status is Status.UNBOUNDED or (status is Status.LIMIT and statement.noise):
        notes += radius_advice(statement, feasible.named_points(), infinite=no_gain)
    return Bounds(
        status=status,
        parameters=dict(zip(feasible.names, found.ranges(), strict=True)),
        functions=own,
        outliers=outliers,
        direction=direction,
        engines=feasible.engines,
        notes=tuple(dict.fromkeys(notes)),
        seconds=time.perf_counter() - start,
    )


def _read_functions(of: object, statement: Statement) -> list[Expression]:
    place = Place("of")
    texts = dict(of) if isinstance(of, Mapping) else {text: text for text, _ in read_texts(of, place)}
    if texts.get("gain") == "gain" and "gain" not in statement.parameters:
        del texts["gain"]
        texts |= gains(statement)
    functions = []
    for label, text in texts.items():
        if not isinstance(label, str) or not isinstance(text, str):
            raise place.error(f"expected names with expressions in quotes, not {shown(text)}")
        if label in statement.parameters and text != label:
            raise (place / label).error("this name is a parameter's: choose another")
        node, span = parse_expression(text, str(place)), Span(text, 0, len(text), str(place))
        node = statement.vocabulary.checked(node)
        if statement.vocabulary.signals(node):
            raise span.error("a function to bound may name parameters only")
        Lifting().polynomial(node, span)  # meets the limits on expressions before any work is done
        functions.append(Expression(label, node, span))
    return functions


def _function_notes(
    feasible: FeasibleSet, function: Expression, found: Enclosure, control: Control
) -> Iterator[str]:
    """On where a function is defined, and on why its range is infinite or loose."""
    if found.status is Status.EMPTY:
        return
    label, finite = function.label, bool(found.box.finite.all())
    if (found.outer == -math.inf).any():
        yield f"'{label}' is defined at no feasible point."
        return
    scope = Translation(feasible.narrowed()).scope
    use = [Condition(scope.lifting.polynomial(function.node, function.span), ZERO, label=str(function.span))]
    poles = [] if finite else [f"'{each.span}'" for each in unproved_quotients(scope, use)]
    if poles and not control.expired:
        claim = "has no bound" if found.status is Status.UNBOUNDED else "may have no bound"
        yield (
            f"'{label}' {claim}, since feasible models may bring its denominator {' or '.join(poles)} to "
            "zero. A constraint that keeps it from zero would help, or more data or less noise."
        )
        return
    infinite = [label] * (found.status is Status.LIMIT and not finite)
    yield from advice(found.status, control, rounding=found.rounding, infinite=infinite)
    if poles or root_conditions(scope, use):
        yield f"'{function.span}' is bounded over the feasible points at which it is defined."


def _certain_outliers(feasible: FeasibleSet, found: Enclosure, control: Control) -> tuple[list[int], bool]:
    """The samples that leave the set empty if they are inliers, and whether every one was decided.

    A feasible point clears every sample that it fits, so only those that all known points miss are tried.
    """
    record = feasible.statement.record
    if not (missed := [set(map(record.time, point.outliers)) for point in found.points if point]):
        return [], False
    suspects, certain, decided = sorted(set.intersection(*missed)), list[int](), True
    while suspects and not control.expired:
        control.report("naming the outliers")
        points = feasible.ask(AnyPoint(inlier=(sample := suspects.pop(0))), replace(control, progress=None))
        certain += [sample] * (points.status is Status.EMPTY)
        decided &= points.status is not Status.LIMIT
        suspects = sorted(set(suspects).intersection(*(point.excluded for point in points.value or ())))
    return certain, decided and not suspects
