"""Results as tables on a terminal."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from functools import singledispatch

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from boundfit.estimation.results import Bounds, Estimate, Point, Result
from boundfit.optimize.outcomes import Status
from boundfit.report.terminal_text import digits_for, inward, number, outward, printable

_MEANINGS = {
    Status.SOLVED: ("green", "the gap is met"),
    Status.LIMIT: ("yellow", "the bounds hold, but the gap is not met"),
    Status.EMPTY: ("red", "proved infeasible"),
    Status.UNBOUNDED: ("red", "feasible points go on without end"),
}
_WIDEST = 10_000  # a table takes the width that it needs: a number is never cut or folded
_MOST_MINIMIZERS = 8
_LONGEST_POLYNOMIAL = 400


def show(result: Result, quantity: str = "") -> None:
    """Print a result on standard output. `quantity` says what an estimate's value is."""
    console = Console(markup=False, emoji=False, highlight=False, width=_WIDEST)
    for part in (*describe(result, quantity), *(f"Note: {note}" for note in result.notes)):
        console.print(_text(part) if isinstance(part, str) else part)
    colour, meaning = _MEANINGS[result.status]
    console.print(
        Text.assemble((result.status.value, f"bold {colour}"), f": {meaning} ({result.seconds:.2f} s)")
    )


@singledispatch
def describe(result: Result, quantity: str) -> Iterator[str | Table]:
    """The tables and lines that show a result. Each type of result registers its own."""
    raise TypeError(f"no description of a {type(result).__name__}")


@describe.register(Bounds)
def _describe_bounds(result: Bounds, quantity: str) -> Iterator[str | Table]:
    if result.status is Status.EMPTY:
        yield "No parameters agree with the model, the priors and the error bounds."
        yield "`boundfit noise` finds the smallest factor on the error bounds at which some do."
        return
    rows = []
    for name, each in result.parameters.items():
        low, high = each.outer
        digits = digits_for(max(abs(low), abs(high)), high - low)
        rows.append((name, outward(low, high, digits), inward(*each.inner, digits)))
    yield table(("parameter", "outer (proved)", "inner (attained)"), rows)
    yield from _escape(result)
    if result.outliers is not None:
        yield f"Samples that must be outliers: {len(result.outliers) or 'none proved'}"
        yield from (f"  {sample.place}" for sample in result.outliers)


@describe.register(Estimate)
def _describe_estimate(result: Estimate, quantity: str) -> Iterator[str | Table]:
    if result.status is Status.EMPTY:
        if result.empty_at is None:
            yield "No point satisfies all the conditions."
        else:
            place = ", ".join(f"{name} = {value!r}" for name, value in result.empty_at.items())
            yield f"The inner set is empty at the allowed point {place}, so there is no worst case there."
        return
    lower, upper = result.value.lower, result.value.upper
    if result.estimate is not None:
        yield from _points(result.minimizers or (result.estimate,), abs(upper))
    elif result.status is Status.LIMIT:
        yield "No allowed point was found."
    yield from _escape(result)
    digits = min(digits_for(upper, 100 * (upper - lower)), 10)
    yield f"{quantity[:1].upper()}{quantity[1:] or 'Value'}:"
    if result.estimate is not None:
        yield f"  at most  {number(upper, digits, 1)} at this estimate"
    yield f"  at least {number(lower, digits, -1)} at any allowed one"
    if result.status is Status.SOLVED and result.value.floor > 1e-3 * abs(upper):
        yield f"  near 0, a gap of {number(result.value.floor, 2, 1)} counts as closed"
    if (polynomial := result.value_polynomial) is not None:
        text = str(polynomial)
        short = (
            text
            if len(text) <= _LONGEST_POLYNOMIAL
            else f"{len(polynomial.polynomial.terms)} terms; see --json"
        )
        yield f"Value polynomial of order {polynomial.order}: {short}"


def _points(points: Sequence[Point], scale: float) -> Iterator[str | Table]:
    shown = points[:_MOST_MINIMIZERS]
    headers = ["estimate"] if len(points) == 1 else [f"minimiser {count + 1}" for count in range(len(shown))]
    rows = [
        (name, *(number(point[name], digits_for(point[name], max(scale, 1e-6), 8)) for point in shown))
        for name in points[0]
    ]
    yield table(("name", *headers), rows)
    if len(points) > len(shown):
        yield f"and {len(points) - len(shown)} more minimisers; see --json"


def _escape(result: Result) -> Iterator[str]:
    if result.status is Status.UNBOUNDED and result.direction is not None:
        steps = ", ".join(f"{name} {result.direction[name]:+.6g}" for name in result.undetermined)
        yield f"Not determined: {', '.join(result.undetermined)}. Direction of escape: {steps}."
        yield "Give a finite range or a constraint, or data that excites this direction."


def table(headers: Sequence[str], rows: Sequence[Sequence[str]]) -> Table:
    """A table in which every cell is plain text."""
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in headers:
        made.add_column(_text(header))
    for row in rows:
        made.add_row(*map(_text, row))
    return made


def _text(text: str) -> Text:
    return Text(printable(text, sys.stdout))
