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
from boundfit.cli.roles import ColumnChoice, Roles, choose_roles
from boundfit.errors import InputError
from boundfit.estimation.questions.diagnosis import MARGIN, rounded_up
from boundfit.estimation.results.answers import Trial
from boundfit.estimation.spec.families import FAMILIES, for_output, with_family, with_orders, written_out
from boundfit.estimation.spec.noise import is_by_name
from boundfit.estimation.spec.process import PROCESS
from boundfit.estimation.spec.values import Place, read_choice, split_prior
from boundfit.expr.syntax import names_in
from boundfit.io import ReadOptions, escaped, read_table

_ORDERS = {
    "na": (2, "A = 1 + a1 q^-1 + ... has this many coefficients after the 1"),
    "nb": (2, "coefficients of B; a list gives one number for each input"),
    "nk": (1, "the delay in samples, which may be 0"),
}
_PRIORS = {
    "stable": "stable = true          # the poles lie in the unit disc; 0.98 is a smaller radius",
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
    kind, size = FAMILIES.get(family), 1 if bound is None else bound
    outputs, used = ([each.name for each in columns] for columns in (roles.outputs, roles.inputs))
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
    noisy = {"equation": [], "all": [*used, *outputs]}.get(kind.errors if kind else "", outputs)
    if not noisy:
        lines += ["# The most that the two sides of the equation may differ.", why]
        lines += [f"equation_error = {_by_output(dict.fromkeys(outputs, size))}", ""]
    lines += _model_lines(family, roles) if kind else _process_lines(roles)
    if kind and _starts_with_step(roles, family) and "at_rest" in kind.keys:
        lines += ["at_rest = true   # the output was steady before the first row, at the level y0"]
    lines += ["", "# The most that a recorded value may differ from the true one. Other columns are exact."]
    if noisy:
        lines += [why, "[noise]", *(f"{_key(name)} = {size}" for name in noisy)]
    else:
        lines += ["# [noise]", f"# {_key(outputs[0])} = 0.1"]
    if _starts_with_step(roles, family):
        lines += ["", f"# {_AT_REST}", "[initial]"]
        lines += [f"{_key(each.name)} = {float(each.values[0])!r}" for each in roles.inputs]
    signals = (each for each in roles.columns if each.count and each.found.key not in ("", each.name))
    if aliases := _entries({each.name: each.found.key for each in signals}):
        lines += ["", "[aliases]", *aliases]
    return "\n".join(lines) + "\n"


def _by_output(values: Mapping[str, Any]) -> str:
    """The value of the one output, or a table of those of several."""
    return _toml(values if len(values) > 1 else next(iter(values.values())))


def _output_line(roles: Roles) -> str:
    names = [each.name for each in roles.outputs]
    return f"output = {_toml(names if len(names) > 1 else names[0])}"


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


def _model_lines(family: str, roles: Roles) -> Iterator[str]:
    keys, inputs, (first, *later) = FAMILIES[family].keys, [each.name for each in roles.inputs], roles.outputs
    if "scheduling" in keys and len(inputs) < 2:
        raise InputError(
            "the family lpv needs an input and a scheduling column: name both, in this order, as inputs"
        )
    yield f"# The families are {', '.join(FAMILIES)}."
    yield from ("[model]", f"family = {_toml(family)}", _output_line(roles))
    yield f"inputs = {_toml(inputs[:-1] if 'scheduling' in keys else inputs)}"
    if "scheduling" in keys:
        yield f"scheduling = {_toml(inputs[-1])}"
    yield from (f"{key} = {value}   # {why}" for key, (value, why) in _ORDERS.items() if key in keys)
    if later and "nb" in keys:
        yield f"# Each key may be a table by output, such as nb = {_toml({first.name: 2, later[0].name: 1})}."
    if "degree" in keys:
        yield f"degree = {1 if family in ('static', 'lpv') else 2}   # of the polynomial"
    if "internal" in keys:
        limits = {each.name: rounded_up(2 * float(np.nanmax(np.abs(each.values)))) for each in roles.outputs}
        ranges = _by_output({name: [-limit, limit] for name, limit in limits.items()})
        yield f"internal = {ranges}   # the signal between the blocks: a guess"
    yield "offset = true   # a constant term, for data that are not centred"
    yield from (
        "# " * (key != "stable" or not _is_stable(family)) + line
        for key, line in _PRIORS.items()
        if key in keys
    )
    yield f"# fixed = {_toml({f'c_{first.name}' if later else 'c': 0})}      # coefficients that you know"


def _process_lines(roles: Roles) -> Iterator[str]:
    if roles.time is None or len(roles.inputs) != 1 or not roles.inputs[0].changes:
        raise InputError("the family process needs a time column, and one input that changes")
    duration, step = map(_span, (roles.time, roles.inputs[0]))
    yield from ("[model]", f"family = {_toml(PROCESS)}", _output_line(roles))
    yield from (
        f"inputs = {_toml(roles.inputs[0].name)}",
        "poles = 1   # or 2, with a range for tau2 too",
        "",
    )
    yield from (f"# {_GUESSED}", "[parameters]")
    for output in roles.outputs:
        swing, values, label = _span(output), output.values, f"_{output.name}" * (len(roles.outputs) > 1)
        gain = rounded_up(20 * swing / step)
        ranges = {
            "K": [-gain, gain],
            "tau1": [0, rounded_up(10 * duration)],
            "delay": [0, rounded_up(duration / 2)],
            "y0": [float(f"{end:.15g}") for end in (np.nanmin(values) - swing, np.nanmax(values) + swing)],
        }
        yield from _entries({name + label: ends for name, ends in ranges.items()})


def _span(column: ColumnChoice) -> float:
    return float(np.nanmax(column.values) - np.nanmin(column.values)) or 1.0


def _is_stable(family: str) -> bool:
    """Measured records seldom rule out unstable output-error models, so these are taken to be stable."""
    return family != PROCESS and FAMILIES[family].errors == "output" and "stable" in FAMILIES[family].keys


def suggested_file(
    problem: Problem, content: Mapping[str, Any], trials: Sequence[Trial], folder: Path
) -> tuple[str, str]:
    """A problem file with each output's suggested structure, bounds and point, and a summary."""
    content = with_family(content, trials[0].family or content["model"]["family"])
    structure = _suggested_structure(content["model"], trials)
    written = with_orders(content, structure) | {"data": _paths(content["data"], folder)}
    factors = {trial.output or "": trial.suggested_factor or 1.0 for trial in trials}
    if (
        len(trials) > 1
        and not is_by_name(error := content.get("equation_error"), factors)
        and error is not None
    ):
        content["equation_error"] = dict.fromkeys(factors, error)
    written |= (changes := scaled_bounds(problem, content, max(factors.values()), factors))
    written["parameters"] = _with_guesses(written, [v for t in trials for v in (t.estimate or {}).values()])
    summary = f"It has {', '.join(_entries({'family': trials[0].family, **structure, **changes}))}"
    basis = (
        "the least that fits this record"
        if trials[0].held_out_error is None
        else "what the fitted model needs on this record and the held-out rows"
    )
    caution = f"{MARGIN} times {basis}, and no proof that the true errors are so small."
    lines = ["# Written by `boundfit scan`. The error bounds are", f"# {caution}"]
    lines += ["# The guesses are a model that fits within them, from which other commands start."]
    tables = {
        key: value for key, value in written.items() if isinstance(value, Mapping) and key != "equation_error"
    }
    lines += _entries({key: value for key, value in written.items() if key not in tables})
    for name, table in tables.items():
        lines += ["", f"[{_key(name)}]", *_entries(table)]
    return "\n".join(lines) + "\n", f"{summary}.\nThe error bound is {caution}"


def _suggested_structure(model: Mapping[str, Any], trials: Sequence[Trial]) -> dict[str, Any]:
    """The keys of [model] that the trials choose. With several outputs, each is a table by output."""
    own = {t.output or "": {**t.orders, **({"terms": t.terms} if t.terms else {})} for t in trials}
    if len(trials) == 1:
        return own.popitem()[1]
    tables: dict[str, dict[str, Any]] = {key: {} for chosen in own.values() for key in chosen}
    for output, chosen in own.items():
        values = {**for_output(model, output, Place("model")), "terms": None, **chosen}
        for key in (key for key in tables if values.get(key) is not None):
            tables[key][output] = values[key]
    return tables


def _with_guesses(content: Mapping[str, Any], values: Sequence[float]) -> dict[str, Any]:
    """The table [parameters] with a guess for each coefficient that is not fixed."""
    priors, table = written_out(content, Place())[0]["parameters"], {}
    for (name, prior), value in zip(priors.items(), values, strict=True):
        if name not in (content["model"].get("fixed") or ()):
            ends = split_prior(prior, Place())[0]
            guess = value if ends is None else min(max(value, ends[0]), ends[1])
            table[name] = {"guess": guess} if ends is None else {"range": ends, "guess": guess}
    return table


def scaled_bounds(
    problem: Problem, content: Mapping[str, Any], factor: float, by_name: Mapping[str, float] | None = None
) -> dict[str, Any]:
    """The keys of the content that bound errors, with each bound times its signal's factor, or `factor`."""
    if any(name.noise for item in source_of(problem).statement.constraints for name in names_in(*item.parts)):
        raise InputError(
            f"a constraint on noise(...) cannot be rewritten: scale the noise by {factor:.3g} yourself"
        )
    changes, own = dict[str, Any](), by_name or {}
    for key in ("equation_error", "noise"):
        if (bounds := content.get(key)) is not None:
            changes[key] = (
                {
                    name: _scaled(each, own.get(name, factor), Place(key, name))
                    for name, each in bounds.items()
                }
                if key == "noise" or is_by_name(bounds, own)
                else _scaled(bounds, factor, Place(key))
            )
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
