"""The command that follows a running plant."""

import io
import json
import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from boundfit.cli.common import BAD_INPUT, NO_ANSWER, Common, complain, option
from boundfit.errors import InputError

if TYPE_CHECKING:
    from boundfit.api.tracker import Tracker

_SOURCE = "standard input"


def watch(
    common: Common,
    window: Annotated[int | None, option("N", "Use only the last N rows, for parameters that drift.")] = None,
    resume: Annotated[Path | None, option("FILE", "Go on from a tracker that --save wrote.")] = None,
    ranges: Annotated[bool, typer.Option(help="Whether each line has the parameters' ranges.")] = True,
) -> None:
    """Follow CSV rows on standard input, with a JSON line for each.

    --save writes the tracker when the input ends, or on Ctrl-C. Exit status: 3 if a row contradicted the set,
    or else 2 if one could not be read.
    """
    from boundfit.api.problem import source_of
    from boundfit.io.stream import RowReader

    problem, status = common.problem(), 0
    source = source_of(problem)
    reader = RowReader(list(source.statement.record.columns), source.reading)
    lines = io.TextIOWrapper(sys.stdin.buffer, source.reading.encoding or "utf-8-sig", errors="replace")
    with common.options() as options:
        options["progress"] = None
        tracker = problem.tracker(window=window, resume=resume, **options)
        try:
            with suppress(KeyboardInterrupt):
                for number, row in reader.lines(lines, _SOURCE):
                    answer = {"line": number, **_answer(tracker, row, ranges and bool(problem.parameters))}
                    print(json.dumps(answer, allow_nan=False), flush=True)
                    if not answer["consistent"]:
                        complain(
                            f"{_SOURCE}, line {number}: no feasible model explains this row.", "contradiction"
                        )
                    elif "error" in answer:
                        complain(f"{_SOURCE}, line {number}: {answer['error']}")
                    status = max(
                        status, BAD_INPUT * ("error" in answer), NO_ANSWER * (not answer["consistent"])
                    )
        finally:
            if common.save is not None:
                tracker.save(common.save)
    raise typer.Exit(status)


def _answer(tracker: "Tracker", row: dict[str, str] | InputError, ranges: bool) -> dict[str, Any]:
    """A row that cannot be read is a gap, so that the later ones keep their times."""
    from boundfit.estimation.results import plain

    answer: dict[str, Any] = {}
    try:
        if isinstance(row, InputError):
            raise row
        step = tracker.update(row)
    except InputError as error:
        step, answer["error"] = tracker.gap(), str(error).removeprefix("data, sample 1, ")
    if ranges:
        answer["parameters"] = {
            n: {"outer": r.outer, "inner": r.inner} for n, r in tracker.bounds().parameters.items()
        }
    return {"row": step.rows, "consistent": step.consistent, "status": step.status.value, **plain(answer)}
