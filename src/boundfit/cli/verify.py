"""The command that checks a certificate, and the option that writes one."""

import json
import sys
from pathlib import Path
from typing import Annotated

import typer

import boundfit
from boundfit.cli.common import complain, refusing_bad_input

REJECTED = 1
"""The exit status for a certificate whose claim does not follow."""

Certificate = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="Save an exact proof of the answer, for `boundfit verify`."),
]


def verify(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The certificate.", show_default=False)],
    problem: Annotated[Path, typer.Argument(metavar="PROBLEM", help="The problem file.", show_default=False)],
    data: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Use this data file instead. Repeat for several experiments."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead of text.")] = False,
) -> None:
    """Check a certificate in exact arithmetic.

    Exit status: 0 if its whole claim is proved, 1 if it is rejected, 2 for bad input.
    """
    from boundfit.proof.check.claims import RejectedError
    from boundfit.report.terminal_text import printable

    with refusing_bad_input():
        try:
            verified = boundfit.load(problem, data=data or None).verify(file)
        except RejectedError as error:
            complain(str(error), "rejected")
            if as_json:
                typer.echo(json.dumps({"status": "rejected", "reason": str(error)}))
            raise typer.Exit(REJECTED) from None
    if as_json:
        typer.echo(json.dumps({"status": "proved", **verified.to_dict()}, allow_nan=False))
    else:
        typer.echo(printable(str(verified), sys.stdout))
