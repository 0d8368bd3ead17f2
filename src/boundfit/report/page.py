"""One self-contained HTML page. It runs no script and loads nothing."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING

from boundfit.report.drawing import rendered

if TYPE_CHECKING:  # `drawing` must be the first to import Matplotlib
    from matplotlib.axes import Axes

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


def code(lines: Iterable[str]) -> str:
    return "<pre>" + escape("\n".join(lines)) + "</pre>"


def image(axes: Axes, description: str) -> str:
    """The axes' figure, shown at the size that it has at 90 dots an inch."""
    data, width = (
        base64.b64encode(rendered(axes, "png")).decode(),
        round(90 * axes.figure.bbox.width / axes.figure.dpi),
    )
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
