"""Problem files, and saved results."""

from __future__ import annotations

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from boundfit.api.minmax import MinMaxProblem, game_from
from boundfit.api.problem import Problem, problem_from
from boundfit.estimation.results.answers import Result
from boundfit.estimation.results.saving import from_json, to_json
from boundfit.estimation.spec.values import Place
from boundfit.io import read_problem, write_atomically
from boundfit.io.files import MAX_FILE_BYTES, escaped, read_bytes

if TYPE_CHECKING:  # it loads the solvers
    from boundfit.api.tracker import Tracker


def load(path: str | os.PathLike[str], *, data: Any = None) -> Problem | MinMaxProblem:
    """The problem in a TOML file. `data`, in any form that `Problem` takes, replaces the file's own."""
    file = read_problem(path)
    content, place = dict(file.content), Place(locator=file.place)
    if "model" not in content and content.keys() & {"objective", "minimize", "maximize"}:
        if data is not None:
            raise place.error("a min-max problem takes no data")
        return game_from(content, place)
    stated = content.get("data", [])
    if not all(isinstance(item, str) for item in (stated if isinstance(stated, list) else [stated])):
        raise (place / "data").error("expected a file's name in quotes, or a list of them")
    return problem_from(content if data is None else {**content, "data": data}, place)


def save(result: Result | Tracker, path: str | os.PathLike[str]) -> None:
    """Write a result or a tracker as versioned JSON. An interrupted write leaves an earlier file whole."""
    if isinstance(result, Result) or not hasattr(result, "save"):
        write_atomically(path, to_json(cast(Result, result)))
    else:
        result.save(path)


def load_result(path: str | os.PathLike[str]) -> Result:
    """The result that `save` wrote, with every number as it was."""
    return from_json(read_bytes(Path(path), MAX_FILE_BYTES), escaped(Path(path).name))
