"""Descriptions as HTML. All text is escaped here, so that none of the user's becomes markup."""

from __future__ import annotations

from collections.abc import Iterable
from html import escape

from boundfit.estimation.results import Result
from boundfit.report.description import MEANINGS, Part, parts

_LEFT = 'style="text-align:left"'


def parts_html(items: Iterable[Part]) -> str:
    return "\n".join(map(_part_html, items))


def _part_html(part: Part) -> str:
    if isinstance(part, str):
        return f'<p style="margin:.3em 0;white-space:pre-wrap">{escape(part)}</p>'
    head = "".join(f"<th {_LEFT}>{escape(cell)}</th>" for cell in part.headers)
    rows = ("".join(f"<td {_LEFT}>{escape(cell)}</td>" for cell in row) for row in part.rows)
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"


def status_html(result: Result) -> str:
    status, meaning = result.status.value, f"{MEANINGS[result.status]} ({result.seconds:.2f} s)"
    return f'<p class="status {status}"><strong>{status}</strong>: {meaning}</p>'


def result_html(result: Result, *, whole: bool = True) -> str:
    """A result with its status; if `whole`, also with its model and notes."""
    return f"<div>{parts_html(parts(result, whole=whole))}\n{status_html(result)}</div>"
