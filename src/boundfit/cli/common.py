"""The options that all commands take, and how a command ends."""

import functools
import inspect
import json
import logging
import re
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import boundfit
from boundfit.cli.flags import with_flags
from boundfit.errors import InputError

if TYPE_CHECKING:
    from boundfit.estimation.results.answers import Result
    from boundfit.estimation.run import Options

BAD_INPUT = 2
NO_ANSWER = 3
"""The exit status for `empty` and `unbounded`."""
DIAGNOSIS_SECONDS = 20.0
"""The longest that a command spends on explaining an empty set."""
CONNECTION_SECONDS = 10
_CLOSING_SECONDS = 2
_SAVING_BOUNDS = ("bounds", "report")  # the commands whose --save may replace the file of --resume


def option(metavar: str | None, text: str, *flags: str) -> Any:
    """An option: how its value is shown, its help, and its flags if they differ from the parameter's name."""
    return typer.Option(*flags, metavar=metavar, help=text)


Data = Annotated[
    list[Path] | None, option("FILE", "Use this data file instead. Repeat for several experiments.")
]
On = Annotated[
    list[Path] | None,
    option("FILE", "The new data. Repeat for several experiments. Default: the problem's own."),
]
Rows = Annotated[str | None, option("FIRST:LAST", "Use only these rows of the new data.")]
RefusedResume = Annotated[Path | None, typer.Option(hidden=True)]
"""--resume for a command that cannot use it: absent from the help, and refused with the reason."""


def refuse_resume(resume: Path | None, work: str) -> None:
    from boundfit.api import resuming

    resuming.refuse_resume(resume, work)


def read_rows(text: str | None) -> tuple[int, int | None] | None:
    """The first and last row, counted from 1.

    >>> read_rows("501:")
    (501, None)
    """
    if text is None:
        return None
    if (match := re.fullmatch(r"(\d{0,12}):(\d{0,12})", text.strip())) is None:
        raise InputError(f"--rows: expected FIRST:LAST, such as 501:1000, not '{text}'")
    return int(match[1] or 1), int(match[2]) if match[2] else None


@dataclass(frozen=True)
class Common:
    """The problem file and the common options. `with_common_options` adds each field to a command."""

    file: Annotated[Path, typer.Argument(metavar="FILE", help="The problem file.", show_default=False)]
    data: Data = None
    gap: Annotated[float, typer.Option(help="Stop when the bounds are this close, relatively.")] = 1e-3
    time_limit: Annotated[
        float | None, option("SECONDS", "Return the bounds reached by then, as Ctrl-C does.")
    ] = None
    effort: Annotated[
        float, option("FACTOR", "Multiply the caps on searches whose gap may never close. inf removes them.")
    ] = 1.0
    resume: Annotated[
        Path | None, option("FILE", "Start from a saved result of `bounds` on the same problem.")
    ] = None
    jobs: Annotated[int | None, typer.Option(help="The number of threads. Default: all cores.")] = None
    sdp_solver: Annotated[str, option("clique|clarabel", "The SDP solver.")] = "clique"
    scheduler: Annotated[str | None, option("ADDRESS", "Send independent work to this Dask scheduler.")] = (
        None
    )
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object instead of a table.")] = False
    save: Annotated[Path | None, option("FILE", "Save the whole result, for boundfit.load_result.")] = None
    # The time limit and Ctrl-C are for the whole command, however many runs it makes.
    started: float = field(init=False, default_factory=time.monotonic)
    stop: threading.Event = field(init=False, default_factory=threading.Event)

    def check_target(self, path: Path | None, *, may_replace_resumed: bool = False) -> None:
        """Refuse, before any work is done, to write into a missing folder or over an input of the command."""
        if path is None:
            return
        from boundfit.io import read_problem

        if self.resume is not None and not may_replace_resumed:
            check_target(path, [self.resume])
        stated = read_problem(self.file).content.get("data", []) if path.exists() else []
        names = [each for each in (stated if isinstance(stated, list) else [stated]) if isinstance(each, str)]
        check_target(path, [self.file, *(self.data or ()), *map(Path, names)])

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
    def options(self, share: float = 1.0) -> Iterator["Options"]:
        """The keywords for a run that may take this share of the time left. Its progress is shown."""
        from boundfit.report.terminal_progress import showing_progress

        with _connected(self.scheduler) as executor, showing_progress(self.gap) as progress:
            limit, spent = self.time_limit, time.monotonic() - self.started
            yield {
                "gap": self.gap,
                "time_limit": share * max(limit - spent, 0.0) if limit and limit > 0 else limit,
                "stop": self.stop,
                "effort": self.effort,
                "jobs": self.jobs,
                "sdp_solver": self.sdp_solver,
                "executor": executor,
                "progress": progress,
            }

    def show(self, result: "Result", problem: "boundfit.Problem | None" = None, **json_options: bool) -> None:
        """Print and save the result. If `problem` has an empty set, a table is followed by the diagnosis."""
        if self.as_json:
            content = result.to_dict(**json_options)
            content |= {
                key: list(map(with_flags, content[key])) for key in ("notes", "advice") if key in content
            }
            sys.stdout.write(json.dumps(content, allow_nan=False) + "\n")
        else:
            from boundfit.report.terminal import show

            show(result, reword=with_flags)
        if self.save is not None:
            boundfit.save(result, self.save)
        if problem is not None and result.status == "empty" and not self.as_json:
            self._explain(problem)

    def _explain(self, problem: "boundfit.Problem") -> None:
        from boundfit.report.terminal import show

        try:
            with self.options() as options:
                left = options["time_limit"]
                options["time_limit"] = DIAGNOSIS_SECONDS if left is None else min(left, DIAGNOSIS_SECONDS)
                diagnosis = problem.diagnose(**options)
        except InputError as error:
            complain(str(error), "note")
        else:
            show(diagnosis, whole=False, reword=with_flags)


def leave(result: "Result") -> None:
    """Exit with status 3 if the set is empty or unbounded."""
    if result.status in ("empty", "unbounded"):
        raise typer.Exit(NO_ANSWER)


def check_target(path: Path | None, inputs: Iterable[Path]) -> None:
    """Refuse a path that cannot be written, or that is the same file as one of the inputs."""
    if path is None:
        return
    if path.is_dir() or not path.parent.is_dir():
        cause = "it is a folder" if path.is_dir() else "its folder does not exist"
        raise InputError(f"{path} cannot be written: {cause}.")
    if path.exists() and any(each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"{path} is an input of this command: write to another file.")


@contextmanager
def _connected(address: str | None) -> Iterator[Any]:
    """A Dask client, or None without an address. If it fails during the run, that is shown as a note."""
    if address is None:
        yield None
        return
    from boundfit.search.workers import ExecutorWarning

    try:
        distributed = import_module("distributed")
        for name in ("distributed", "distributed.client", "tornado.application", "asyncio"):
            logging.getLogger(name).setLevel(logging.CRITICAL)  # they log a lost connection as tracebacks
        client = distributed.Client(address, set_as_default=False, timeout=CONNECTION_SECONDS)
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "dask[distributed]"') from None
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answers at {address}: {error}") from None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ExecutorWarning)
            warnings.showwarning = lambda message, *_, **__: complain(str(message), "note")
            yield client
    finally:
        with suppress(OSError):  # the answer stands though the scheduler is gone
            client.close(timeout=_CLOSING_SECONDS)


def complain(message: str, kind: str = "error") -> None:
    """Print an error or a note on standard error."""
    from boundfit.report.terminal_text import printable

    typer.echo(f"{kind}: {printable(with_flags(message), sys.stderr)}", err=True)


def with_common_options(command: Callable[..., None]) -> Callable[..., None]:
    """Turn `command(common, ...)` into a Typer command with both the common options and its own.

    An option of its own takes the place of a common one with the same name.
    """
    _, *own = (parameters := inspect.signature(command).parameters).values()
    file, *common = (
        each for name, each in inspect.signature(Common).parameters.items() if name not in parameters
    )

    @functools.wraps(command)
    @refusing_bad_input()
    def run(**values: Any) -> None:
        given = Common(**{each.name: values.pop(each.name) for each in (file, *common)})
        given.check_target(given.save, may_replace_resumed=command.__name__ in _SAVING_BOUNDS)
        command(given, **values)

    run.__signature__ = inspect.Signature([file, *own, *common])  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in (file, *own, *common)}
    return run


@contextmanager
def refusing_bad_input() -> Iterator[None]:
    """End with the message and status 2 on an `InputError`."""
    try:
        yield
    except InputError as error:
        complain(str(error))
        raise typer.Exit(BAD_INPUT) from None
