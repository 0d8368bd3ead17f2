"""Results as tables on a terminal."""

from __future__ import annotations

import sys
from collections.abc import Callable

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from boundfit.estimation.results.answers import Result
from boundfit.report.description import MEANINGS, TextTable, parts
from boundfit.report.terminal_text import printable
from boundfit.search.outcomes import Status

_COLOURS = {Status.SOLVED: "green", Status.LIMIT: "yellow", Status.EMPTY: "red", Status.UNBOUNDED: "red"}
_WIDEST = 1_000_000  # a table takes the width that it needs: a number is never cut or folded


def show(result: Result, *, whole: bool = True, reword: Callable[[str], str] = str) -> None:
    """Print a result on standard output; if `whole`, with its model, notes and status.

    `reword` is applied to each line of text, and not to the cells of tables.
    """
    console = Console(markup=False, emoji=False, highlight=False, width=_WIDEST)
    for part in parts(result, whole=whole):
        console.print(_text(reword(part)) if isinstance(part, str) else _table(part))
    if whole:
        status = (result.status.value, f"bold {_COLOURS[result.status]}")
        console.print(Text.assemble(status, f": {MEANINGS[result.status]} ({result.seconds:.2f} s)"))


def _table(grid: TextTable) -> Table:
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for header in grid.headers:
        made.add_column(_text(header))
    for row in grid.rows:
        made.add_row(*map(_text, row))
    return made


def _text(text: str) -> Text:
    return Text(printable(text, sys.stdout))


def say(*lines: str) -> None:
    """Print plain lines on standard output."""
    print(printable("\n".join(lines), sys.stdout))
