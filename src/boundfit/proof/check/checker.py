"""Checks a certificate against a problem."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.lifting import Lifting
from boundfit.expr.limits import MAX_DEGREE
from boundfit.expr.parser import parse_expression
from boundfit.expr.polynomial import Polynomial, Symbol, format_polynomial
from boundfit.expr.syntax import Span
from boundfit.proof.check import fields
from boundfit.proof.check.claims import Box, RejectedError, Verified, refuse_unsupported
from boundfit.proof.check.document import read_document
from boundfit.proof.check.exact import ZERO, Poly, Range, Rejected, approximate, enclose, exact
from boundfit.proof.check.proof import hull, open_parts
from boundfit.proof.check.space import Part
from boundfit.proof.check.squares import Identities
from boundfit.proof.check.system import System
from boundfit.proof.check.translation import (
    ExactGame,
    center_system,
    check_fit_defined,
    check_game_defined,
    feasible_system,
    fit_system,
    game_system,
)


def verify(path: str | os.PathLike[str], problem: Statement | ExactGame) -> Verified:
    """What the certificate proves of this problem. Raises `RejectedError` unless its whole claim follows."""
    if isinstance(problem, Statement):
        refuse_unsupported(problem)
    document = read_document(path)
    try:
        claim = document.get("claim")
        if claim not in ("bounds", "empty", "center", "fit", "solve"):
            raise fields.Malformed("expected the claim bounds, empty, center, fit or solve")
        if isinstance(problem, Statement) == (claim == "solve"):
            raise Rejected("it is for another kind of problem")
        if isinstance(problem, Statement) and claim in ("bounds", "empty"):
            return _check_set(document, problem)
        return _check_value(document, problem)
    except fields.Malformed as error:
        raise InputError(f"{path} is not a well-formed certificate for this problem: {error}.") from None
    except Rejected as error:
        raise RejectedError(f"{path} proves nothing of this problem: {error}.") from None


def _check_set(document: dict[str, Any], statement: Statement) -> Verified:
    claim, fingerprint, proof, ranges = fields.table(document, "claim", "problem", "enclosure", box=None)
    system = feasible_system(statement)
    _check_fingerprint(fingerprint, system)
    box = None if claim == "empty" else _read_box(ranges, statement.parameters)
    parts = open_parts(system, proof)
    if box is None and parts:
        raise Rejected("a part is left that is not shown to be empty")
    for variable, (name, (low, high)) in enumerate(box.items() if box and parts else ()):
        least, most = hull(parts, variable)
        if least < exact(low) or exact(high) < most:
            proved = f"[{approximate(least)!r}, {approximate(most)!r}]"
            raise Rejected(f"it claims [{low!r}, {high!r}] for {name}, but its steps show only {proved}")
    return Verified(claim=claim, box=box)


def _check_value(document: dict[str, Any], problem: Statement | ExactGame) -> Verified:
    claim, fingerprint, ranges, norm, text, point, upper, proof, identities = fields.table(
        document,
        "claim",
        "problem",
        "box",
        "norm",
        "polynomial",
        "estimate",
        "upper",
        "enclosure",
        "identities",
    )
    box = _read_box(ranges, problem.parameters if isinstance(problem, Statement) else problem.minimize)
    norm = None if claim == "solve" else math.inf if norm == "inf" else fields.whole(norm, 1, MAX_DEGREE)
    system, objective = value_system(claim, problem, box)
    _check_fingerprint(fingerprint, system, objective)
    polynomial = read_polynomial(text, box)
    value = numbered(polynomial, list(box))
    cover = covering_box(system, open_parts(system, proof), len(box))
    if Identities(system, cover, objective, norm).margin(value, identities) < 0:
        raise Rejected("its sums of squares do not put the polynomial above the worst case")
    estimate = None
    if point is not None:
        estimate = {name: fields.real(x) for name, x in zip(box, fields.table(point, *box), strict=True)}
        check_domain(claim, problem, estimate)
    verified = Verified(
        claim=claim,
        box=box,
        norm=norm,
        polynomial=format_polynomial(polynomial),
        estimate=estimate,
        upper=None if point is None else fields.real(upper),
    )
    _check_estimate(verified, value)
    return verified


def value_system(claim: str, problem: Statement | ExactGame, box: Box) -> tuple[System, list[Poly]]:
    """Return the system of a decision in the box and the adversary's variables, and the objective's rows."""
    intervals = {name: Interval.between(*ends) for name, ends in box.items()}
    if not isinstance(problem, Statement):
        return game_system(problem, intervals)
    return (center_system if claim == "center" else fit_system)(problem, intervals)


def check_domain(claim: str, problem: Statement | ExactGame, estimate: Mapping[str, float]) -> None:
    """Reject an estimate at which the objective may be undefined: the identities do not cover such cases."""
    if not isinstance(problem, Statement):
        check_game_defined(problem, estimate)
    elif claim == "fit":
        check_fit_defined(problem, estimate)


def covering_box(system: System, parts: list[Part], decisions: int) -> list[Range]:
    """The decision's own box, and the least box around the parts in the other variables."""
    return [hull(parts, j) if parts and j >= decisions else ends for j, ends in enumerate(system.box)]


def numbered(polynomial: Polynomial, names: Sequence[str]) -> Poly:
    """Return the polynomial with each symbol replaced by its position in `names`."""
    return {
        tuple(sorted(names.index(symbol.name) for symbol, power in term for _ in range(power))): exact(value)
        for term, value in polynomial.terms.items()
    }


def _check_estimate(claimed: Verified, value: Poly) -> None:
    if claimed.estimate is None or claimed.upper is None or claimed.box is None:
        return
    if not all(low <= claimed.estimate[name] <= high for name, (low, high) in claimed.box.items()):
        raise Rejected("the estimate lies outside the box on which the polynomial is valid")
    point, upper = [exact(x) for x in claimed.estimate.values()], exact(claimed.upper)
    height = enclose(value, lambda j: (point[j], point[j]))[1]
    if height > upper**claimed.power or (claimed.norm is not None and upper < ZERO):
        raise Rejected(f"the polynomial at the estimate does not give the bound {claimed.upper!r}")


def _check_fingerprint(fingerprint: Any, system: System, objective: Iterable[Poly] = ()) -> None:
    if fingerprint != system.fingerprint(objective):
        raise Rejected("it was written for other data, another model or other bounds")


def _read_box(value: Any, names: Iterable[str]) -> Box:
    if isinstance(value, dict) and value.keys() != set(names):
        raise Rejected("it was written for other parameters")
    return dict(zip(names, map(fields.ends, fields.table(value, *names)), strict=True))


def read_polynomial(text: Any, names: Iterable[str]) -> Polynomial:
    """Parse the certificate's polynomial with the parser of problem files, and within its limits."""
    if not isinstance(text, str):
        raise fields.Malformed("expected the polynomial as text")
    place = "the certificate's polynomial"
    polynomial = Lifting().polynomial(parse_expression(text, place), Span(text, 0, len(text), place))
    if not set(polynomial.symbols) <= set(map(Symbol, names)):
        raise fields.Malformed("expected a polynomial in the names of the box")
    return polynomial
