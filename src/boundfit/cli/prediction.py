"""The commands that use a model on new data."""

import time
from pathlib import Path
from typing import Annotated, Any

import typer

import boundfit
from boundfit.cli.arguments import read_rows, read_values
from boundfit.cli.common import Common, check_target, leave
from boundfit.cli.pictures import Picture, Plot

On = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE", help="The new data. Repeat for several experiments. Default: the problem's own."
    ),
]
Rows = Annotated[str | None, typer.Option(metavar="FIRST:LAST", help="Use only these rows of the new data.")]
Initial = Annotated[
    list[str] | None,
    typer.Option(metavar="[NAME=]VALUE", help="The signals before the first row: 0 for a system at rest."),
]
Output = Annotated[str | None, typer.Option(metavar="NAME", help="Which output, if the model has several.")]
_MODE = "one-step|simulation"
_CENTRE_SHARE = 0.75  # of the time limit of a validation that first needs its estimate


def _choices(rows: str | None, initial: list[str] | None, output: str | None) -> dict[str, Any]:
    return {"rows": read_rows(rows), "initial": read_values(initial, "--initial"), "output": output}


def predict(
    common: Common,
    on: On = None,
    rows: Rows = None,
    mode: Annotated[
        str | None, typer.Option(metavar=_MODE, help="Default: one-step if the new data allow it.")
    ] = None,
    initial: Initial = None,
    output: Output = None,
    plot: Plot = None,
) -> None:
    """Bounds on the true output at each row of new data."""
    problem, picture = common.problem(), Picture.asked(common, plot)
    check_target(common.save, on or ())
    with common.options() as options:
        result = problem.predict(on or None, mode=mode, **_choices(rows, initial, output), **options)
    common.show(result, problem)
    picture.draw(problem, result)
    leave(result)


def validate(
    common: Common,
    on: On = None,
    rows: Rows = None,
    estimate: Annotated[
        str | None,
        typer.Option(metavar="FILE|NAME=VALUE,...", help="A saved estimate, or values. Default: the centre."),
    ] = None,
    mode: Annotated[str, typer.Option(metavar=_MODE, help="How to predict.")] = "simulation",
    initial: Initial = None,
    output: Output = None,
    plot: Plot = None,
) -> None:
    """One estimate's errors on a second record."""
    problem, picture, choices = common.problem(), Picture.asked(common, plot), _choices(rows, initial, output)
    check_target(common.save, on or ())
    point: Any = None
    if estimate is not None:
        values = "=" in estimate and not Path(estimate[:200]).is_file()
        point = read_values([estimate], "--estimate") if values else boundfit.load_result(estimate)
    result, limit, start = None, common.time_limit, time.monotonic()
    with common.options() as options:
        if estimate is None:
            options["time_limit"] = limit and _CENTRE_SHARE * limit
            point = problem.center(**options)
            options["time_limit"] = limit and max(start + limit - time.monotonic(), 0.0)
        if estimate is not None or point.estimate is not None:
            result = problem.validate(point, on or None, mode=mode, **choices, **options)
    if result is None:
        common.finish(point, problem)
        return
    common.show(result)
    picture.draw(problem, result)
