"""Writes problem files: a commented first one for some data, and the one that a scan suggests."""

from __future__ import annotations

import json
import math
import os
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from boundfit.algebra.tokens import is_name
from boundfit.api.problem import Problem
from boundfit.errors import InputError
from boundfit.estimation.diagnosis import MARGIN, rounded_up
from boundfit.estimation.families import FAMILIES, with_orders
from boundfit.estimation.results import Trial
from boundfit.estimation.values import Place, read_choice
from boundfit.io import ReadOptions, Table, read_table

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
_TIME = re.compile(r"(t|k|time\w*|date\w*|index|sample|row)", re.IGNORECASE)


def _toml(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_key(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str | bool):
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return str(value)


def _key(key: str) -> str:
    return key if re.fullmatch(r"[A-Za-z0-9_-]+", key) else _toml(key)


def _paths(data: Any, folder: Path) -> str | list[str]:
    """The data's paths as a file in `folder` names them: relative, if they lie near it."""
    names = []
    for each in data if isinstance(data, list) else [data]:
        path, base = Path(each).parent.resolve() / Path(each).name, folder.resolve()
        near = path.is_relative_to(base.parent if base.parent != Path(base.anchor) else base)
        names.append((Path(os.path.relpath(path, base)) if near else path).as_posix())
    return names[0] if len(names) == 1 else names


def _model_names(labels: Sequence[str]) -> dict[str, str]:
    """For each column's label, a name that an equation can use."""
    names: dict[str, str] = {}
    for label in labels:
        words = re.findall(r"[A-Za-z0-9]+", unicodedata.normalize("NFKD", re.split(r"[(\[]", label)[0]))
        name = label if is_name(label) else "_".join(words)
        name = name if is_name(name) else f"x{name}"
        while name != label and name.casefold() in map(str.casefold, (*labels, *names.values())):
            name += "x"
        names[label] = name
    return names


def _is_time(table: Table, label: str, name: str) -> bool:
    return bool(_TIME.fullmatch(name) and (np.diff(table.column(label)) > 0).all())


def _roles(
    table: Table, output: str | None, inputs: Sequence[str] | None
) -> tuple[dict[str, str], str, list[str], str | None]:
    """The name of each column, and which are the output, the inputs and the time."""
    names = _model_names(table.names)
    if not names:
        raise InputError(
            f"{table.source} has no named column of numbers. Name its columns, as in --columns u,y"
        )
    for name in (output, *(inputs or ())):
        if name is not None and name not in names and name not in names.values() and name not in table:
            raise InputError(
                f"{table.source} has no column '{name}'. The columns are {', '.join(names.values())}."
            )
    time = next((name for label, name in names.items() if _is_time(table, label, name)), None)
    signals = [name for name in names.values() if name != time] or list(names.values())
    chosen = names.get(output, output) if output else "y" if "y" in signals else signals[-1]
    used = (
        [name for name in signals if name != chosen] if inputs is None else [names.get(n, n) for n in inputs]
    )
    return names, chosen, used, time


def starting_file(
    data: Sequence[Path],
    folder: Path,
    *,
    family: str,
    output: str | None,
    bound: float | None,
    columns: Sequence[str] | None,
    inputs: Sequence[str] | None,
) -> tuple[str, Problem]:
    """The text of a problem file in `folder`, and the problem that it states."""
    kind = FAMILIES[read_choice(family, FAMILIES, Place("family"))]
    try:
        table = read_table(data[0], ReadOptions.from_mapping({"columns": columns}))
    except InputError as error:
        advice = " For `init`, write that as an option: --columns u,y" if "columns =" in str(error) else ""
        raise InputError(f"{error}{advice}") from None
    names, output, used, time = _roles(table, output, inputs)
    size = _toml(1 if bound is None else bound)
    lines = [f"# The columns are {', '.join(names.values())}.", f"data = {_toml(_paths(list(data), folder))}"]
    lines += [f"columns = {_toml(columns)}"] if columns else []
    lines += [f"time = {_toml(time)}   # checked for gaps and duplicates"] if time else []
    lines += ["# rows = [1, 500]   # estimate from these rows, and keep the others for validation", ""]
    why = (
        "# 1 is a placeholder: `boundfit scan` and `boundfit noise` then give the least bound that fits."
        if bound is None
        else "# Every guarantee rests on this bound."
    )
    noisy = {"equation": [], "all": [*used, output]}.get(kind.errors or "output", [output])
    if not noisy:
        lines += [
            "# The most that the two sides of the equation may differ.",
            why,
            f"equation_error = {size}",
            "",
        ]
    label = next((label for label, name in names.items() if name == output), output)
    lines += _model_lines(family, output, used, float(np.nanmax(np.abs(table.column(label)))))
    lines += ["", "# The most that a recorded value may differ from the true one. Other columns are exact."]
    lines += (
        [why, "[noise]", *(f"{_key(name)} = {size}" for name in noisy)]
        if noisy
        else ["# [noise]", f"# {_key(output)} = 0.1"]
    )
    if aliases := [f"{_key(name)} = {_toml(label)}" for label, name in names.items() if name != label]:
        lines += ["", "[aliases]", *aliases]
    text = "\n".join(lines) + "\n"
    return text, Problem._from_content({**tomllib.loads(text), "data": list(data)}, Place())


def _model_lines(family: str, output: str, inputs: list[str], reach: float) -> Iterator[str]:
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
        limit = rounded_up(2 * reach)
        yield f"internal = {_toml([-limit, limit])}   # the signal between the blocks: a guess"
    yield "offset = true   # a constant term, for data that are not centred"
    yield from (f"# {line}" for key, line in _PRIORS.items() if key in keys)
    yield "# fixed = { c = 0 }      # coefficients that you know"


def _scaled(bound: Any, factor: float, place: Place) -> Any:
    """A noise bound times a factor, rounded away from 0. A quantiser stays as it is."""
    if isinstance(bound, Mapping):
        if "column" in bound:
            raise place.error(
                f"a bound in a column cannot be rewritten: multiply that column by {factor:.3g}"
            )
        return (
            bound
            if "thresholds" in bound
            else {key: _scaled(item, factor, place) for key, item in bound.items()}
        )
    if isinstance(bound, list):
        return [_scaled(end, factor, place) for end in bound]
    size = abs(float(bound)) * factor
    return math.copysign(rounded_up(size), bound) if 0 < size < math.inf else bound


def suggested_file(content: Mapping[str, Any], trial: Trial, folder: Path) -> tuple[str, str]:
    """The problem with the trial's orders and bounds a margin above the least that fit, and a summary."""
    factor = MARGIN * max(trial.factor.upper, trial.factor.floor)
    if "noise(" in str(content.get("constraints")).replace(" ", ""):
        raise InputError(
            f"a constraint on noise(...) cannot be rewritten: scale the noise by {factor:.3g} yourself"
        )
    written = with_orders(content, trial.orders) | {"data": _paths(content["data"], folder)}
    changes = dict[str, Any](trial.orders)
    if "equation_error" in content:
        changes["equation_error"] = written["equation_error"] = _scaled(
            content["equation_error"], factor, Place("equation_error")
        )
    if "noise" in content:
        noise = {
            name: _scaled(bound, factor, Place("noise", name)) for name, bound in content["noise"].items()
        }
        changes["noise"] = written["noise"] = noise
    summary = f"It has {', '.join(f'{key} = {_toml(value)}' for key, value in changes.items())}"
    caution = (
        f"{MARGIN} times the least that fits this record, and no proof that the true errors are so small."
    )
    lines = ["# Written by `boundfit scan`. The error bounds are", f"# {caution}"]
    tables = {
        key: value for key, value in written.items() if isinstance(value, Mapping) and key != "equation_error"
    }
    lines += [f"{_key(key)} = {_toml(value)}" for key, value in written.items() if key not in tables]
    for name, table in tables.items():
        lines += ["", f"[{_key(name)}]", *(f"{_key(key)} = {_toml(value)}" for key, value in table.items())]
    return "\n".join(lines) + "\n", f"{summary}.\nThe error bound is {caution}"
