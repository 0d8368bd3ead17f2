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
    """Read a problem file.

    Parameters
    ----------
    path : path
        The TOML file.
    data : path, dict of arrays, data frame or a list of these, optional
        Data that replace the file's own.

    Returns
    -------
    Problem or MinMaxProblem
        Whichever the file states.

    Examples
    --------
    >>> load("examples/binary_sensor.toml").parameters  # doctest: +SKIP
    ('a', 'b')
    """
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
    """Write a result or a tracker as versioned JSON.

    Parameters
    ----------
    result : a result or a Tracker
        What to save. `load_result` reads a result back, and `Problem.tracker` resumes a tracker.
    path : path
        The file. It is replaced in one step, so an interrupted write leaves an earlier file whole.

    Examples
    --------
    >>> save(problem.bounds(time_limit=60), "set.json")  # doctest: +SKIP
    >>> problem.bounds(resume="set.json")  # doctest: +SKIP
    """
    if isinstance(result, Result) or not hasattr(result, "save"):
        write_atomically(path, to_json(cast(Result, result)))
    else:
        result.save(path)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a saved result, with every number as it was. This runs no code and checks no proof.

    Parameters
    ----------
    path : path
        A file that `save` or a command wrote.
    """
    return from_json(read_bytes(Path(path), MAX_FILE_BYTES), escaped(Path(path).name))
