"""The commands that write a problem file."""

import math
import re
import shlex
import tomllib
from pathlib import Path
from typing import Annotated, Any

import typer

from boundfit.cli.common import (
    Common,
    RefusedResume,
    Rows,
    check_target,
    complain,
    leave,
    option,
    read_rows,
    refuse_resume,
    refusing_bad_input,
)
from boundfit.cli.flags import with_flags
from boundfit.cli.pictures import Picture, Plot
from boundfit.errors import InputError

_LONGEST_RANGE = 10_000

Orders = Annotated[str | None, option("FROM:TO", "The values to try, such as 1:3 or 0,2,5.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the problem file if it exists.")]


def _read_orders(text: str | None, flag: str) -> list[int] | None:
    """The whole numbers that a list of numbers and ranges names. A range includes both its ends.

    >>> _read_orders("0:2,5", "--nk")
    [0, 1, 2, 5]
    """
    if text is None:
        return None
    found: list[int] = []
    for part in text.split(","):
        match = re.fullmatch(r"\s*(\d{1,9})(?:[:-](\d{1,9}))?\s*", part)
        if match is None or not 0 <= int(match[2] or match[1]) - int(match[1]) < _LONGEST_RANGE:
            raise InputError(
                f"{flag}: expected whole numbers or a rising range, such as 2 or 1:4, not '{text}'"
            )
        found += range(int(match[1]), int(match[2] or match[1]) + 1)
    return found


def _names(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def _settings(pairs: list[str]) -> dict[str, Any]:
    """The table [format], from KEY=VALUE. A value that is not TOML is text, and `missing` may repeat."""
    settings: dict[str, Any] = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not equals:
            raise InputError(f"--format: expected KEY=VALUE, such as sheet=2, not {pair!r}")
        try:
            value = tomllib.loads(f"value = {text}")["value"]
        except ValueError:
            value = text
        if key == "missing":
            value = [*settings.get(key, ()), *(value if isinstance(value, list) else [value])]
        settings[key] = value
    return settings


def _check_new(path: Path, force: bool) -> None:
    if path.exists() and not force:
        raise InputError(f"{path} exists. Name another file with -o, or replace it with --force.")


@refusing_bad_input()
def init(
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="The data: one file an experiment.")],
    family: Annotated[str, option("NAME", "arx, oe, process, fir, static, ...")] = "arx",
    columns: Annotated[str | None, option("A,B,...", "Names for a file without a header.")] = None,
    output: Annotated[
        str | None, option("A,B,...", "Default: y, or else the last signal; with any named like it.")
    ] = None,
    inputs: Annotated[str | None, option("A,B,...", "Default: the other signals.")] = None,
    bound: Annotated[float | None, typer.Option(help="The bound on the errors, if you know it.")] = None,
    rows: Annotated[
        str | None, option("FIRST:LAST", "Estimate from these rows, and keep the others.")
    ] = None,
    out: Annotated[
        Path | None, option("FILE", "Default: DATA's name with .toml, here.", "--out", "-o")
    ] = None,
    force: Force = False,
    settings: Annotated[
        list[str] | None, option("KEY=VALUE", "A key of [format], such as sheet=2. Repeatable.", "--format")
    ] = None,
) -> None:
    """Write a commented problem file for some data."""
    from boundfit.cli.templates import starting_file
    from boundfit.io import escaped, write_atomically
    from boundfit.report.terminal import say

    path = out or Path(f"{escaped(data[0].stem)}.toml")
    check_target(path, data)
    _check_new(path, force)
    chosen = [math.inf if end is None else end for end in read_rows(rows) or ()] or None
    reading = {"columns": _names(columns), "rows": chosen, "format": _settings(settings or [])}
    start = starting_file(
        data, path.parent, family=family, output=output, bound=bound, inputs=_names(inputs), reading=reading
    )
    write_atomically(path, start.text)
    name = escaped(path)
    step = (
        f"`boundfit bounds {shlex.quote(name)}`"
        if bound is not None
        else f"`boundfit noise {shlex.quote(name)}`, which finds the least bound that fits"
        if family == "process"
        else f"`boundfit scan {shlex.quote(name)} -o best.toml`, which finds orders and a bound that fit"
    )
    say(
        *(f"Model: {each}" for each in start.problem.equations),
        *start.choices,
        *(f"Note: {with_flags(note)}" for note in start.problem.notes),
        f"Wrote {name}. To choose otherwise, use --output and --inputs. Next: {step}.",
    )


def scan(
    common: Common,
    na: Orders = None,
    nb: Orders = None,
    nk: Orders = None,
    degree: Orders = None,
    family: Annotated[str | None, option("A,B,...", "The families to try. Default: the problem's.")] = None,
    on: Annotated[list[Path] | None, option("FILE", "Judge by the simulation of these data.")] = None,
    rows: Rows = None,
    out: Annotated[
        Path | None, option("FILE", "Write the suggested structure, with bounds that fit.", "--out", "-o")
    ] = None,
    force: Force = False,
    plot: Plot = None,
    resume: RefusedResume = None,
) -> None:
    """Choose orders, delays and terms, and find the least noise that they need."""
    from boundfit.cli.templates import suggested_file
    from boundfit.io import read_problem, write_atomically
    from boundfit.report.terminal import say

    refuse_resume(resume, "scan")
    problem, picture = common.problem(), Picture(common, plot)
    common.check_target(out)
    for path in (out, common.save):
        check_target(path, on or ())
    if out is not None:
        _check_new(out, force)
    with common.options() as options:
        result = problem.scan(
            na=_read_orders(na, "--na"),
            nb=_read_orders(nb, "--nb"),
            nk=_read_orders(nk, "--nk"),
            degree=_read_orders(degree, "--degree"),
            family=_names(family),
            on=on or None,
            rows=read_rows(rows),
            **options,
        )
    common.show(result)
    picture.draw(problem, result)
    if out is not None and result.suggested is None:
        complain(f"{out} was not written: no structure fits", "note")
    elif out is not None and result.suggested is not None:
        content = read_problem(common.file).content | ({"data": common.data} if common.data else {})
        text, summary = suggested_file(problem, content, result.suggestions, out.parent)
        write_atomically(out, text)
        if not common.as_json:
            say(f"Wrote {out}. {summary}")
    leave(result)
