"""Descriptions as HTML, and one self-contained page that runs no script and loads nothing.

All text is escaped here, so that none of the user's becomes markup.
"""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from boundfit.estimation.results.answers import Result
from boundfit.report.description import MEANINGS, Part, parts

_LEFT = 'style="text-align:left"'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.7rem; margin-bottom: 0 }
h2 { font-size: 1.2rem; margin: 2rem 0 .6rem; border-bottom: 1px solid #d5dae1 }
section { overflow-x: auto }
table { border-collapse: collapse; margin: .7rem 0; font-variant-numeric: tabular-nums }
th, td { padding: .2rem 1.5rem .2rem 0; border-bottom: 1px solid #e6e9ee; overflow-wrap: normal }
pre { background: #f3f5f8; padding: .7rem 1rem; border-radius: 4px; white-space: pre-wrap }
img { max-width: 100%; height: auto }
.status { color: #566070; font-size: .9rem }
.solved strong { color: #19733a } .limit strong { color: #946200 }
.empty strong, .unbounded strong { color: #b3261e }
"""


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


def code(lines: Iterable[str]) -> str:
    return "<pre>" + escape("\n".join(lines)) + "</pre>"


def image(axes: Any, description: str) -> str:
    """The axes' figure, shown at the size that it has at 90 dots an inch."""
    from boundfit.report.drawing import rendered  # a notebook's table must not load Matplotlib

    data = base64.b64encode(rendered(axes, "png")).decode()
    width = round(90 * axes.figure.bbox.width / axes.figure.dpi)
    return f'<img alt="{escape(description)}" width="{width}" src="data:image/png;base64,{data}">'


def page(title: str, subtitle: str, sections: Sequence[tuple[str, Sequence[str]]]) -> str:
    """The page. Each section is a heading in plain text, and pieces of HTML."""
    body = "\n".join(
        f"<section><h2>{escape(heading)}</h2>\n{''.join(pieces)}</section>" for heading, pieces in sections
    )
    text = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        f'<body><h1>{escape(title)}</h1><p class="status">{escape(subtitle)}</p>\n{body}\n</body></html>\n'
    )
    return text.encode(errors="replace").decode()  # a file's name may hold bytes that are no text
