"""The ranges of the parameters and of functions of them, and the samples that must be outliers."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from boundfit.arith.interval import EVERYTHING, ZERO, Interval
from boundfit.estimation.feasible_set import FeasibleSet
from boundfit.estimation.formulate.program.domains import root_conditions, unproved_quotients
from boundfit.estimation.formulate.program.programs import Formulation, close
from boundfit.estimation.formulate.program.scope import Condition
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.transfer import gains
from boundfit.estimation.results.advice import advice
from boundfit.estimation.results.answers import Bounds, FeasiblePoint, ParameterRange, named_direction
from boundfit.estimation.results.points import PointLayout
from boundfit.estimation.results.usefulness import stability_advice
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_texts, shown
from boundfit.expr.functions import VALUE
from boundfit.expr.lifting import Auxiliary, Lifting
from boundfit.expr.parser import parse_expression
from boundfit.expr.syntax import Node, Span
from boundfit.program.program import Constraint, Program
from boundfit.search.control import Control, OutOfTimeError
from boundfit.search.outcomes import Ranges, Status
from boundfit.search.ranges import ranges

_SEVERITY = (Status.SOLVED, Status.LIMIT, Status.UNBOUNDED)


def bounds(feasible: FeasibleSet, control: Control, of: object = ()) -> Bounds:
    """The parameters' ranges, and within those the range of each function."""
    start, statement = time.perf_counter(), feasible.statement
    functions, result = _read_functions(of, statement), parameter_bounds(feasible, control)
    if result.status is Status.EMPTY:
        nothing = ParameterRange((math.nan, math.nan), (math.nan, math.nan))
        return replace(result, functions=dict.fromkeys(functions, nothing))
    if functions and statement.time is not None and (reduced := feasible.reduced(control)) is not None:
        shot = reduced.ranges(control, feasible.effort(control), functions)
        status = result.status if all(each.gap <= control.gap for each in shot.values()) else Status.LIMIT
        notes = tuple(dict.fromkeys([*result.notes, *feasible.causes(status, control)]))
        return replace(
            result, functions=shot, status=status, notes=notes, seconds=time.perf_counter() - start
        )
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


def parameter_bounds(feasible: FeasibleSet, control: Control) -> Bounds:
    """Each parameter's range over the feasible set."""
    start, statement = time.perf_counter(), feasible.statement
    if (shot := feasible.ranges_by_shooting(control)) is not None:
        closed = all(each.gap <= control.gap for each in shot.values())
        if (
            (empty := math.isnan(next(iter(shot.values())).outer[0]))
            or closed
            or control.expired
            or statement.time
        ):
            status = Status.EMPTY if empty else Status.SOLVED if closed else Status.LIMIT
            notes = (*statement.notes, *feasible.causes(status, control))
            return Bounds(status=status, parameters=shot, notes=notes, seconds=time.perf_counter() - start)
    names = list(statement.parameters)
    try:
        formulation, found = feasible.formulation(control), feasible.ends(control).ranges(control)
    except OutOfTimeError:
        own = shot or {name: ParameterRange.proved(feasible.box[k]) for k, name in enumerate(names)}
        notes = (*statement.notes, *advice(Status.LIMIT, control))
        return Bounds(status=Status.LIMIT, parameters=own, notes=notes, seconds=time.perf_counter() - start)
    layout, status, outliers, notes = (
        PointLayout.of(statement, formulation),
        found.status,
        None,
        statement.notes,
    )
    if statement.outliers and status is not Status.EMPTY:
        times, complete = _certain_outliers(formulation.program, found, control)
        outliers = tuple(map(statement.record.sample, times))
        if not complete:
            notes = (*notes, "More samples than those named may have to be outliers: not all were decided.")
            status = Status.LIMIT if status is Status.SOLVED else status
    direction = named_direction(names, found.direction)
    infinite = [name for name, finite in zip(names, found.outer.finite, strict=True) if not finite]
    unexplained = [name for name in infinite if not (direction or {}).get(name)]
    own = {name: _attained(found, index, index, statement, layout) for index, name in enumerate(names)}
    if shot is not None and status is Status.LIMIT:
        own = {name: _joined(each, shot[name]) for name, each in own.items()}
        status = Status.SOLVED if all(each.gap <= control.gap for each in own.values()) else status
    return Bounds(
        status=status,
        parameters=own,
        outliers=outliers,
        direction=direction,
        notes=(
            *notes,
            *advice(status, control, rounding=found.rounding, infinite=unexplained),
            *stability_advice(statement, feasible.known()),
        ),
        seconds=time.perf_counter() - start,
    )


def _joined(one: ParameterRange, other: ParameterRange) -> ParameterRange:
    """With the inner ends of the other where those are better. Its outer ends are known to the first."""
    low = other if other.inner[0] < one.inner[0] or one.lowest is None else one
    high = other if other.inner[1] > one.inner[1] or one.highest is None else one
    return ParameterRange(one.outer, (low.inner[0], high.inner[1]), low.lowest, high.highest)


def _attained(
    found: Ranges, index: int, variable: int, statement: Statement, layout: PointLayout
) -> ParameterRange:
    """The range at `index` of those found, which is that of the program's `variable`."""
    if found.status is Status.EMPTY:
        return ParameterRange((math.nan, math.nan), (math.nan, math.nan))
    witnesses = found.lowest[index], found.highest[index]
    low, high = (math.nan if witness is None else float(witness.point[variable]) for witness in witnesses)
    points = (None if each is None else FeasiblePoint.of(each, statement, layout) for each in witnesses)
    return ParameterRange((float(found.outer.lo[index]), float(found.outer.hi[index])), (low, high), *points)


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
        node = statement.vocabulary.checked(node)
        if statement.vocabulary.signals(node):
            raise span.error("a function to bound may name parameters only")
        Lifting().polynomial(node, span)  # meets the limits on expressions before any work is done
        functions[label] = node, span
    return functions


def _range(statement: Statement, label: str, node: Node, span: Span, control: Control) -> Bounds:
    """One function's range over the feasible points at which it is defined."""
    if control.overdue:
        lifting = Lifting()
        box = lifting.enclose(lifting.polynomial(node, span), statement.parameters)
        functions = {label: ParameterRange.proved(box)}
        return Bounds(status=Status.LIMIT, parameters={}, functions=functions, seconds=0.0)
    translation = Translation(statement)
    scope, model = translation.scope, translation.model()
    value = scope.fresh("function", EVERYTHING)
    name = value.symbols[0].name
    polynomial = scope.lifting.polynomial(node, span)
    auxiliary = Auxiliary(name, VALUE, (polynomial,), span, len(scope.lifting.definitions))
    tie = Condition(value - polynomial, ZERO, label=str(span), defines=auxiliary)
    constraints, names = [*translation.constraints(statement.constraints), tie], [*statement.parameters, name]
    assembly = close(scope, names, model, constraints, control, centred=True)
    found, index = ranges(assembly.program, control, [len(names) - 1]), len(names) - 1
    layout = PointLayout.of(statement, Formulation(assembly, tuple(model), scope))
    poles = [f"'{each.span}'" for each in unproved_quotients(scope, [tie])]
    status, direction, notes = found.status, None, []
    if status is Status.EMPTY:
        status, notes = Status.SOLVED, [f"'{label}' is defined at no feasible point."]
    elif poles and not found.outer.finite.all() and not control.expired:
        claim = "has no bound" if status is Status.UNBOUNDED else "may have no bound"
        notes.append(
            f"'{label}' {claim}, since feasible models may bring its denominator {' or '.join(poles)} to "
            "zero. A constraint that keeps it from zero would help, or more data or less noise."
        )
    else:
        infinite = [label] * (status is Status.LIMIT and not found.outer.finite.all())
        notes += advice(status, control, rounding=found.rounding, infinite=infinite)
        if poles or root_conditions(scope, [tie]):
            notes.append(f"'{span}' is bounded over the feasible points at which it is defined.")
    if status is Status.UNBOUNDED and found.direction is not None:
        direction = {label: float(np.sign(found.direction[index]))}
    own = {label: _attained(found, 0, index, statement, layout)}
    return Bounds(
        status=status, parameters={}, functions=own, notes=tuple(notes), direction=direction, seconds=0.0
    )


def _certain_outliers(program: Program, known: Ranges, control: Control) -> tuple[list[int], bool]:
    """The samples that leave the set empty if they are inliers, and whether every one was decided.

    `known` has the ranges of the first variables. A feasible point clears every sample that it fits.
    """
    if not (excluded := _outlier_sets(known)):
        return [], False
    count = len(known.outer)
    box = Interval.concatenate([program.box[:count].intersect(known.outer), program.box[count:]])
    program = replace(program, box=box)
    suspects, decided = sorted(set.intersection(*excluded)), True
    certain: list[int] = []
    while suspects and not control.expired:
        group = suspects.pop(0)
        control.report("naming the outliers")
        rough = replace(control, gap=0.5, progress=None)
        found = ranges(_with_inlier(program, group), rough, [0], tight=known.status is Status.SOLVED)
        if found.status is Status.EMPTY:
            certain.append(group)
        elif excluded := _outlier_sets(found):
            suspects = sorted(set(suspects).intersection(*excluded))
        else:
            decided = False
    return certain, decided and not suspects


def _outlier_sets(found: Ranges) -> list[set[int]]:
    return [set(witness.excluded) for witness in (*found.lowest, *found.highest) if witness is not None]


def _with_inlier(program: Program, group: int) -> Program:
    """The program in which `group` is no outlier."""
    if (outliers := program.outliers) is None:
        return program
    return replace(
        program,
        constraints=tuple(part for constraint in program.constraints for part in _split(constraint, group)),
        outliers=replace(outliers, groups=np.where(outliers.groups == group, -1, outliers.groups)),
    )


def _split(constraint: Constraint, group: int) -> Iterator[Constraint]:
    if constraint.groups is None:
        yield constraint
        return
    others, own = np.flatnonzero(constraint.groups != group), np.flatnonzero(constraint.groups == group)
    for rows, groups in ((others, constraint.groups[others]), (own, None)):
        if len(rows):
            yield replace(
                constraint, batch=constraint.batch.take(rows), range=constraint.range[rows], groups=groups
            )
