"""The commands that write a problem file."""

from pathlib import Path
from typing import Annotated

import typer

from boundfit.cli.arguments import read_orders
from boundfit.cli.common import Common, check_target, complain, leave, refusing_bad_input
from boundfit.cli.pictures import Picture, Plot
from boundfit.errors import InputError

Orders = Annotated[
    str | None, typer.Option(metavar="FROM:TO", help="The values to try, such as 1:3 or 0,2,5.")
]
Force = Annotated[bool, typer.Option("--force", help="Replace the problem file if it exists.")]


def _names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def _check_new(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise InputError(f"{path} exists. Name another file with -o, or replace it with --force.")


def init(
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="The data: one file an experiment.")],
    family: Annotated[
        str, typer.Option(metavar="NAME", help="arx, oe, fir, static, hammerstein, ...")
    ] = "arx",
    columns: Annotated[
        str | None, typer.Option(metavar="A,B,...", help="Names for a file without a header.")
    ] = None,
    output: Annotated[
        str | None, typer.Option(metavar="NAME", help="Default: y, or else the last column.")
    ] = None,
    inputs: Annotated[str | None, typer.Option(metavar="A,B,...", help="Default: the other columns.")] = None,
    bound: Annotated[float | None, typer.Option(help="The bound on the errors, if you know it.")] = None,
    out: Annotated[
        Path | None,
        typer.Option("--out", "-o", metavar="FILE", help="Default: DATA's name with .toml, here."),
    ] = None,
    force: Force = False,
) -> None:
    """Write a commented problem file for some data."""
    with refusing_bad_input():
        from boundfit.api.templates import starting_file
        from boundfit.io import write_atomically
        from boundfit.report.terminal import say

        path = out or Path(f"{data[0].stem}.toml")
        check_target(path, data)
        _check_new(path, force)
        choices = {"columns": _names(columns), "inputs": _names(inputs)}
        text, problem = starting_file(data, path.parent, family=family, output=output, bound=bound, **choices)
        write_atomically(path, text)
        step = (
            f"`boundfit bounds {path}`"
            if bound is not None
            else f"`boundfit scan {path} -o best.toml`, which finds orders and a bound that fit"
        )
        notes = (f"Note: {note}" for note in problem.notes)
        say(
            *(f"Model: {each}" for each in problem.equations),
            *notes,
            f"Wrote {path}. Check its output and inputs. Next: {step}.",
        )


def scan(
    common: Common,
    na: Orders = None,
    nb: Orders = None,
    nk: Orders = None,
    degree: Orders = None,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="FILE", help="Write the suggested structure, with bounds that fit."
        ),
    ] = None,
    force: Force = False,
    plot: Plot = None,
) -> None:
    """The least noise that each order and delay needs."""
    from boundfit.api.templates import suggested_file
    from boundfit.io import read_problem, write_atomically
    from boundfit.report.terminal import say

    problem, picture = common.problem(), Picture.asked(common, plot)
    common.check_target(out)
    if out is not None:
        _check_new(out, force)
    with common.options() as options:
        result = problem.scan(
            na=read_orders(na, "--na"),
            nb=read_orders(nb, "--nb"),
            nk=read_orders(nk, "--nk"),
            degree=read_orders(degree, "--degree"),
            **options,
        )
    common.show(result)
    picture.draw(problem, result)
    if out is not None and result.suggested is None:
        complain(f"{out} was not written: no structure fits", "note")
    elif out is not None and result.suggested is not None:
        content = read_problem(common.file).content | ({"data": common.data} if common.data else {})
        text, summary = suggested_file(content, result.suggested, out.parent)
        write_atomically(out, text)
        if not common.as_json:
            say(f"Wrote {out}. {summary}")
    leave(result)
