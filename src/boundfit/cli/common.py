"""The options that all commands take, and how a command ends."""

import functools
import inspect
import json
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import boundfit
from boundfit.errors import InputError

if TYPE_CHECKING:
    from boundfit.estimation.results import Result
    from boundfit.estimation.run import Options

BAD_INPUT = 2
NO_ANSWER = 3
"""The exit status for `empty` and `unbounded`."""


@dataclass(frozen=True)
class Common:
    """The problem file and the common options. Each field is a parameter of every command."""

    file: Annotated[Path, typer.Argument(metavar="FILE", help="The problem file.", show_default=False)]
    data: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Use this data file instead. Repeat for several experiments."),
    ] = None
    gap: Annotated[float, typer.Option(help="Stop when the bounds are this close, relatively.")] = 1e-3
    time_limit: Annotated[
        float | None,
        typer.Option(metavar="SECONDS", help="Return the bounds reached by then, as Ctrl-C does."),
    ] = None
    jobs: Annotated[int | None, typer.Option(help="The number of threads. Default: all cores.")] = None
    sdp_solver: Annotated[str, typer.Option(metavar="clique|clarabel", help="The SDP solver.")] = "clique"
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a table.")] = False

    def problem(self) -> "boundfit.Problem":
        problem = boundfit.load(self.file, data=self.data or None)
        if not isinstance(problem, boundfit.Problem):
            raise InputError(f"{self.file} is a min-max problem, which is for `boundfit solve`")
        return problem

    def minmax_problem(self) -> "boundfit.MinMaxProblem":
        problem = boundfit.load(self.file, data=self.data or None)
        if not isinstance(problem, boundfit.MinMaxProblem):
            raise InputError(
                f"{self.file} has a model and no objective: use `bounds`, `center`, `fit` or `noise`"
            )
        return problem

    @contextmanager
    def options(self) -> Iterator["Options"]:
        """The keywords for an estimator. Its progress shows on standard error meanwhile."""
        from boundfit.report.terminal_progress import showing_progress

        with showing_progress(self.gap) as progress:
            yield {
                "gap": self.gap,
                "time_limit": self.time_limit,
                "jobs": self.jobs,
                "sdp_solver": self.sdp_solver,
                "progress": progress,
            }

    def finish(self, result: "Result", quantity: str = "", **json_options: bool) -> None:
        """Print the result and set the exit status. `quantity` says what an estimate's value is."""
        if self.as_json:
            sys.stdout.write(json.dumps(result.to_dict(**json_options), allow_nan=False) + "\n")
        else:
            from boundfit.report.terminal import show

            show(result, quantity)
        if result.status in ("empty", "unbounded"):
            raise typer.Exit(NO_ANSWER)


def with_common_options(command: Callable[..., None]) -> Callable[..., None]:
    """Make a function of `Common` and options of its own into a Typer command that reports bad input."""
    file, *common = inspect.signature(Common).parameters.values()
    _, *own = inspect.signature(command).parameters.values()

    @functools.wraps(command)
    def run(**values: Any) -> None:
        with refusing_bad_input():
            command(Common(**{each.name: values.pop(each.name) for each in (file, *common)}), **values)

    run.__signature__ = inspect.Signature([file, *own, *common])  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in (file, *own, *common)}
    return run


@contextmanager
def refusing_bad_input() -> Iterator[None]:
    """End with the message and status 2 on an `InputError`."""
    try:
        yield
    except InputError as error:
        from boundfit.report.terminal_text import printable

        typer.echo(f"error: {printable(str(error), sys.stderr)}", err=True)
        raise typer.Exit(BAD_INPUT) from None
