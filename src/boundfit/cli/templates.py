"""Writes problem files: a commented first one for some data, and the one that a scan suggests."""

from __future__ import annotations

import json
import math
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from boundfit.api.problem import Problem, problem_from, source_of
from boundfit.cli.roles import Roles, choose_roles
from boundfit.errors import InputError
from boundfit.estimation.questions.diagnosis import MARGIN, rounded_up
from boundfit.estimation.results.answers import Trial
from boundfit.estimation.spec.families import FAMILIES, with_family, with_orders
from boundfit.estimation.spec.process import PROCESS
from boundfit.estimation.spec.values import Place, read_choice
from boundfit.expr.syntax import names_in
from boundfit.io import ReadOptions, escaped, read_table

_ORDERS = {
    "na": (2, "A = 1 + a1 q^-1 + ... has this many coefficients after the 1"),
    "nb": (2, "coefficients of B; a list gives one number for each input"),
    "nk": (1, "the delay in samples, which may be 0"),
}
_PRIORS = {
    "stable": "stable = true          # the poles lie in the unit disc",
    "minimum_phase": "minimum_phase = true   # so do the zeros",
    "gain": "gain = [0, 10]         # a range for the steady-state gain",
}
_EARLY = 3  # rows within which a step counts as the start of the record
_AT_REST = (
    "The record starts with its only step, so the system is assumed to have been at rest, with the first "
    "row's inputs. Remove [initial] and any `at_rest` if it was not."
)
_GUESSED = (
    "The parameters' ranges are wide guesses from the record's length and size. Bounds rest on them too."
)
_STABLE = "The model is assumed to be stable. Remove `stable` if the system may not be."
_AS_OPTIONS = "\n`init` takes the reader's settings as options, such as --columns u,y or --format skip=2."


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(_entries(value)) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str | bool):
        return escaped(json.dumps(value, ensure_ascii=False)).replace("\x7f", "\\u007f")
    return str(value)


def _entries(table: Mapping[str, Any]) -> list[str]:
    return [f"{_key(key)} = {_toml(value)}" for key, value in table.items()]


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key)


def _paths(data: Any, folder: Path) -> str | list[str]:
    """The data's paths as a file in `folder` names them: relative, if they lie near it."""
    names = []
    for each in data if isinstance(data, list) else [data]:
        path, base = Path(each).parent.resolve() / Path(each).name, folder.resolve()
        if escaped(path) != str(path) and os.path.exists(escaped(path)):
            raise InputError(f"{escaped(path)} spells the names of two files: rename one of them.")
        near = path.is_relative_to(base.parent if base.parent != Path(base.anchor) else base)
        names.append((Path(os.path.relpath(path, base)) if near else path).as_posix())
    return names[0] if len(names) == 1 else names


@dataclass(frozen=True)
class Start:
    """A first problem file, with the problem that it states."""

    text: str
    problem: Problem
    choices: tuple[str, ...]
    """What became of each column, and why."""


def starting_file(
    data: Sequence[Path],
    folder: Path,
    *,
    family: str,
    output: str | None,
    bound: float | None,
    inputs: Sequence[str] | None,
    reading: Mapping[str, Any],
) -> Start:
    """The problem file for some data, to be written in `folder`. `reading` holds the reader's keys."""
    read_choice(family, [*FAMILIES, PROCESS], Place("family"))
    options = ReadOptions.from_mapping(reading)
    try:
        tables = [read_table(path, options) for path in data]
        roles = choose_roles(tables, output, inputs, is_static=family == "static")
    except InputError as error:
        raise InputError(f"{error}{_AS_OPTIONS if all(map(os.path.isfile, data)) else ''}") from None
    choices = (
        *roles.account(),
        *[_AT_REST] * _starts_with_step(roles, family),
        *[_STABLE] * _is_stable(family),
        *[_GUESSED] * (family == PROCESS),
    )
    try:
        text = _text(_paths(list(data), folder), reading, roles, family, bound)
        problem = problem_from({**tomllib.loads(text), "data": list(data)}, Place())
    except InputError as error:
        raise InputError("\n".join([str(error), "The columns were taken like this:", *choices])) from None
    return Start(text, problem, choices)


def _text(
    paths: str | list[str], reading: Mapping[str, Any], roles: Roles, family: str, bound: float | None
) -> str:
    kind, output, used = FAMILIES.get(family), roles.output.name, [each.name for each in roles.inputs]
    size = _toml(1 if bound is None else bound)
    lines = [f"# {''.join(filter(str.isprintable, choice))}" for choice in roles.account()]
    lines += [f"data = {_toml(paths)}"]
    lines += [f"{key} = {_toml(value)}" for key, value in reading.items() if value]
    lines += (
        [f"time = {_toml(roles.time.name)}" + "   # shows where samples were lost" * bool(kind)]
        if roles.time
        else []
    )
    hint = "# rows = [1, 500]   # estimate from these rows, and keep the others for validation"
    lines += [""] if reading.get("rows") else [hint, ""]
    why = (
        "# 1 is a placeholder: `boundfit scan` and `boundfit noise` then give the least bound that fits."
        if bound is None
        else "# Every guarantee rests on this bound."
    )
    noisy = {"equation": [], "all": [*used, output]}.get(kind.errors if kind else "", [output])
    if not noisy:
        lines += ["# The most that the two sides of the equation may differ.", why]
        lines += [f"equation_error = {size}", ""]
    amplitude = float(np.nanmax(np.abs(roles.output.values)))
    lines += _model_lines(family, output, used, amplitude) if kind else _process_lines(roles)
    if kind and _starts_with_step(roles, family) and "at_rest" in kind.keys:
        lines += ["at_rest = true   # the output was steady before the first row, at the level y0"]
    lines += ["", "# The most that a recorded value may differ from the true one. Other columns are exact."]
    if noisy:
        lines += [why, "[noise]", *(f"{_key(name)} = {size}" for name in noisy)]
    else:
        lines += ["# [noise]", f"# {_key(output)} = 0.1"]
    if _starts_with_step(roles, family):
        lines += ["", f"# {_AT_REST}", "[initial]"]
        lines += [f"{_key(each.name)} = {float(each.values[0])!r}" for each in roles.inputs]
    signals = (each for each in roles.columns if each.count and each.found.key not in ("", each.name))
    if aliases := _entries({each.name: each.found.key for each in signals}):
        lines += ["", "[aliases]", *aliases]
    return "\n".join(lines) + "\n"


def _starts_with_step(roles: Roles, family: str) -> bool:
    """Whether the inputs change only once, and so early that a delay would reach back before the record."""
    if (
        family == PROCESS
        or "nk" not in FAMILIES[family].keys
        or not all(np.isfinite(each.values[:1]).any() for each in roles.inputs)
    ):
        return False
    moving = [each for each in roles.inputs if each.changes]
    early = all(each.changes == 1 and np.argmax(each.values != each.values[0]) <= _EARLY for each in moving)
    return bool(moving) and early


def _model_lines(family: str, output: str, inputs: list[str], amplitude: float) -> Iterator[str]:
    keys = FAMILIES[family].keys
    if "scheduling" in keys and len(inputs) < 2:
        raise InputError(
            "the family lpv needs an input and a scheduling column: name both, in this order, as inputs"
        )
    yield f"# The families are {', '.join(FAMILIES)}."
    yield from ("[model]", f"family = {_toml(family)}", f"output = {_toml(output)}")
    yield f"inputs = {_toml(inputs[:-1] if 'scheduling' in keys else inputs)}"
    if "scheduling" in keys:
        yield f"scheduling = {_toml(inputs[-1])}"
    yield from (f"{key} = {value}   # {why}" for key, (value, why) in _ORDERS.items() if key in keys)
    if "degree" in keys:
        yield f"degree = {1 if family in ('static', 'lpv') else 2}   # of the polynomial"
    if "internal" in keys:
        limit = rounded_up(2 * amplitude)
        yield f"internal = {_toml([-limit, limit])}   # the signal between the blocks: a guess"
    yield "offset = true   # a constant term, for data that are not centred"
    yield from (
        "# " * (key != "stable" or not _is_stable(family)) + line
        for key, line in _PRIORS.items()
        if key in keys
    )
    yield "# fixed = { c = 0 }      # coefficients that you know"


def _process_lines(roles: Roles) -> Iterator[str]:
    if roles.time is None or len(roles.inputs) != 1 or not roles.inputs[0].changes:
        raise InputError("the family process needs a time column, and one input that changes")
    spans = (
        np.nanmax(each.values) - np.nanmin(each.values)
        for each in (roles.time, roles.inputs[0], roles.output)
    )
    duration, step, swing = (float(each) or 1.0 for each in spans)
    gain, values = rounded_up(20 * swing / step), roles.output.values
    level = [float(f"{end:.15g}") for end in (np.nanmin(values) - swing, np.nanmax(values) + swing)]
    yield from ("[model]", f"family = {_toml(PROCESS)}", f"output = {_toml(roles.output.name)}")
    yield from (
        f"inputs = {_toml(roles.inputs[0].name)}",
        "poles = 1   # or 2, with a range for tau2 too",
        "",
    )
    yield from (f"# {_GUESSED}", "[parameters]", f"K = {_toml([-gain, gain])}")
    yield from (f"tau1 = [0, {rounded_up(10 * duration)}]", f"delay = [0, {rounded_up(duration / 2)}]")
    yield f"y0 = {_toml(level)}"


def _is_stable(family: str) -> bool:
    """Measured records seldom rule out unstable output-error models, so these are taken to be stable."""
    return family != PROCESS and FAMILIES[family].errors == "output" and "stable" in FAMILIES[family].keys


def suggested_file(
    problem: Problem, content: Mapping[str, Any], trial: Trial, folder: Path
) -> tuple[str, str]:
    """A problem file with the trial's orders and error bounds a margin above the least, and a summary."""
    factor = MARGIN * max(trial.factor.upper, trial.factor.floor)
    content = with_family(content, trial.family or content["model"]["family"])
    written = with_orders(content, trial.orders) | {"data": _paths(content["data"], folder)}
    written |= (changes := scaled_bounds(problem, content, factor))
    summary = f"It has {', '.join(_entries({'family': trial.family, **trial.orders, **changes}))}"
    caution = (
        f"{MARGIN} times the least that fits this record, and no proof that the true errors are so small."
    )
    lines = ["# Written by `boundfit scan`. The error bounds are", f"# {caution}"]
    tables = {
        key: value for key, value in written.items() if isinstance(value, Mapping) and key != "equation_error"
    }
    lines += _entries({key: value for key, value in written.items() if key not in tables})
    for name, table in tables.items():
        lines += ["", f"[{_key(name)}]", *_entries(table)]
    return "\n".join(lines) + "\n", f"{summary}.\nThe error bound is {caution}"


def scaled_bounds(problem: Problem, content: Mapping[str, Any], factor: float) -> dict[str, Any]:
    """The keys of the content that bound errors, with each bound times the factor."""
    if any(name.noise for item in source_of(problem).statement.constraints for name in names_in(*item.parts)):
        raise InputError(
            f"a constraint on noise(...) cannot be rewritten: scale the noise by {factor:.3g} yourself"
        )
    changes: dict[str, Any] = {}
    if content.get("equation_error") is not None:
        changes["equation_error"] = _scaled(content["equation_error"], factor, Place("equation_error"))
    if content.get("noise") is not None:
        changes["noise"] = {k: _scaled(v, factor, Place("noise", k)) for k, v in content["noise"].items()}
    return changes


def _scaled(bound: Any, factor: float, place: Place) -> Any:
    """A noise bound times a factor, rounded away from 0. A quantiser stays as it is."""
    if isinstance(bound, Mapping):
        if "column" in bound:
            raise place.error(
                f"a bound in a column cannot be rewritten: multiply that column by {factor:.3g}"
            )
        if "thresholds" in bound:
            return bound
        return {key: _scaled(item, factor, place / key) for key, item in bound.items()}
    if isinstance(bound, list):
        return [_scaled(end, factor, place) for end in bound]
    size = abs(float(bound)) * factor
    return math.copysign(rounded_up(size), bound) if 0 < size < math.inf else bound
