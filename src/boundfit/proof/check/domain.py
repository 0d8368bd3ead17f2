"""Checks that the expressions of a fit or a game are defined at an estimate, whatever the adversary does.

The rows of a system hold only where its roots and quotients exist, so they cannot show this. Here the
expressions are evaluated as written, in exact interval arithmetic, on boxes that cover the adversary's
choices.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

from boundfit.expr.lifting import Lifting
from boundfit.expr.syntax import Call, Name, Node, Number, Power, Product, Relation, difference, names_in
from boundfit.proof.check.exact import INF, ZERO, Range, Rejected, exact, finite, power, times
from boundfit.proof.check.functions import rule_of

MOST_BOXES = 4000
"""Most boxes tried for one function at one sample.

A larger value accepts estimates nearer the edge of a domain, and takes longer to reject one.
"""

Box = Mapping[tuple[str, int], Range]
"""A range for each name at each lag."""


@dataclass(frozen=True)
class DomainCase:
    """The objective, or one sample's error, with the ranges of its names and the constraints on them."""

    objective: Node
    ranges: Callable[[str, int], Range]  # of a name at a lag
    constraints: Sequence[Relation]


def check_defined(case: DomainCase, decision: Mapping[str, float], moves: set[str]) -> None:
    """Raise `Rejected` unless each function of the decision is shown to be defined for all `moves`.

    `moves` names the adversary's variables. A function of those alone is not checked, because its domain
    restricts them. The same holds for any function of them that occurs in a constraint.
    """
    stated = [call for each in case.constraints for part in each.parts for call in _calls(part)]
    for call in (*_calls(case.objective), *stated):
        names = {name.symbol.name for name in names_in(call.parts[-1])}
        if names.isdisjoint(decision) or (not names.isdisjoint(moves) and _is_stated(call, stated, case)):
            continue
        nodes = [call.parts[-1], *(part for each in case.constraints for part in each.parts)]
        box = {
            (name, lag): (exact(decision[name]),) * 2 if name in decision else case.ranges(name, lag)
            for name, lag in (each.symbol for each in names_in(*nodes))
        }
        if not _is_defined(call, box, case.constraints if names & moves else ()):
            raise Rejected(f"'{call.span}' is not shown to be defined at the estimate in every case")


def _calls(node: Node) -> Iterator[Call]:
    """The calls of functions that are not defined everywhere, each after those in its arguments."""
    if isinstance(node, Number | Name):
        return
    for part in (node.base,) if isinstance(node, Power) else node.parts:
        yield from _calls(part)
    if isinstance(node, Call) and rule_of(node.function.name).is_defined is not None:
        yield node


def _in_domain(call: Call, argument: Range) -> bool:
    is_defined = rule_of(call.function.name).is_defined
    return is_defined is None or is_defined(*argument)


def _is_stated(call: Call, stated: Sequence[Call], case: DomainCase) -> bool:
    """Whether a constraint has the same function, or keeps a multiple of its argument in the domain."""
    lifting = Lifting()
    argument = lifting.polynomial(call.parts[-1], call.span)
    same = (each for each in stated if each.function == call.function)
    if any(lifting.polynomial(each.parts[-1], each.span) == argument for each in same):
        return True
    term = next((term for term in argument.terms if term), None)
    for relation in case.constraints:
        side = lifting.polynomial(difference(*relation.parts), relation.span)
        if term is None or term not in side.terms:
            continue
        ratio = argument.terms[term] / side.terms[term]
        if not (rest := argument - side * ratio).symbols:
            end, rises = rest.constant_term, (ratio > 0) == (relation.operator == ">=")
            above, below = rises or relation.operator == "=", not rises or relation.operator == "="
            if _in_domain(call, (exact(end) if above else -INF, exact(end) if below else INF)):
                return True
    return False


def _is_defined(call: Call, whole: Box, constraints: Sequence[Relation]) -> bool:
    """Bisect the ranges in turn, until on each box the argument is in the domain or a constraint fails."""
    wide = [key for key, (low, high) in whole.items() if low != high and finite(low, high)]
    waiting = [(whole, 0)]
    for _ in range(MOST_BOXES):
        if not waiting:
            break
        box, depth = waiting.pop()
        if _in_domain(call, _enclose(call.parts[-1], box)) or any(
            _fails(relation, box) for relation in constraints
        ):
            continue
        if not wide or depth > 60 * len(wide):
            return False
        low, high = box[key := wide[depth % len(wide)]]
        middle = (low + high) / 2
        waiting += [({**box, key: half}, depth + 1) for half in ((low, middle), (middle, high))]
    return not waiting


def _fails(relation: Relation, box: Box) -> bool:
    low, high = _enclose(difference(*relation.parts), box)
    return bool((relation.operator != ">=" and low > ZERO) or (relation.operator != "<=" and high < ZERO))


def _enclose(node: Node, box: Box) -> Range:
    """A range that holds the expression's values wherever it is defined."""
    if isinstance(node, Number):
        return (exact(node.value),) * 2
    if isinstance(node, Name):
        return box[node.symbol]
    if isinstance(node, Power):
        return power(_enclose(node.base, box), node.exponent) if node.exponent else (exact(1.0),) * 2
    parts = [_enclose(part, box) for part in node.parts]
    if isinstance(node, Call):
        return rule_of(node.function.name).image(*parts)
    return reduce(times if isinstance(node, Product) else lambda a, b: (a[0] + b[0], a[1] + b[1]), parts)
