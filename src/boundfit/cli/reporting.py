"""The command that writes the HTML report."""

from pathlib import Path
from typing import Annotated

import typer

from boundfit.cli.arguments import read_rows
from boundfit.cli.common import Common, check_target, leave
from boundfit.cli.prediction import On, Rows


def report(
    common: Common,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The page to write.")] = Path(
        "report.html"
    ),
    on: On = None,
    rows: Rows = None,
) -> None:
    """Write one page with the ranges, the centre and pictures."""
    from boundfit.cli.sections import Report
    from boundfit.io import write_atomically
    from boundfit.report.terminal import say

    problem = common.problem()
    common.check_target(out)
    for path in (out, common.save):
        check_target(path, on or ())
    with common.options() as options:
        made = Report(problem, options, on or None, read_rows(rows))
        write_atomically(out, made.page(common.file.name))
    common.show(made.bounds)
    if not common.as_json:
        say(f"Wrote {out}.")
    leave(made.bounds)
