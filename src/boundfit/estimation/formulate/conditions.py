"""Turns comparisons and `stable(...)` into polynomial conditions."""

from __future__ import annotations

from collections.abc import Callable

from boundfit.arith.arrays import Ints
from boundfit.arith.interval import NOT_NEGATIVE, NOT_POSITIVE, ZERO
from boundfit.estimation.formulate.scope import Condition, Scope, at
from boundfit.estimation.spec.stability import stability_rows
from boundfit.expr.expansion import enclose_polynomial
from boundfit.expr.polynomial import Polynomial
from boundfit.expr.syntax import Name, Node, Relation, Span, Stable, difference, replace_names

_RANGES = {"=": ZERO, "<=": NOT_POSITIVE, ">=": NOT_NEGATIVE}


def conditions_of(
    scope: Scope,
    item: Relation | Stable,
    times: Ints | None = None,
    meaning: Callable[[Name], Node] = lambda name: name,
) -> list[Condition]:
    """The conditions that say `item` at `times`, with each name replaced by its `meaning` in the scope."""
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
    """The expression, under a name of its own if it is long: the stability rows raise it to powers."""
    polynomial = scope.lifting.polynomial(node, span)
    return (
        polynomial
        if len(polynomial.terms) <= 2 and polynomial.degree <= 2
        else scope.lifting.symbol(node, span)
    )
