"""The family `process`: a gain, one or two time constants and a dead time, as read from a step test."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from boundfit.estimation.spec.record import Record
from boundfit.estimation.spec.values import (
    Place,
    check_keys,
    is_list,
    read_count,
    read_ends,
    read_table,
    shown,
)
from boundfit.expr.parser import is_name

PROCESS = "process"


@dataclass(frozen=True)
class Process:
    """y = y0 + K e^(-delay s) / ((tau1 s + 1) (tau2 s + 1)) (u - u0).

    One u0 holds for all records, so y0 is the output at rest with that input. Each record starts at rest with
    its own first input, which may differ from u0.
    """

    output: str
    input: str
    poles: int
    u0: float = math.nan

    def on(self, record: Record) -> Process:
        """Return the process with u0 set to the first input of this record."""
        return replace(self, u0=float(record.columns[self.input][0]))

    def notes(self, record: Record) -> Iterator[str]:
        """Yield a note on what y0 means, if an experiment starts at an input other than u0."""
        firsts = record.columns[self.input][record.starts[:-1]]
        if len(other := np.flatnonzero(np.abs(firsts - self.u0) > 0)):
            yield (
                f"y0 is the output at rest with the first input of the problem's first record. "
                f"{record.tables[other[0]].source} is taken to start at rest with its own, "
                f"{firsts[other[0]]:g}."
            )

    @property
    def lags(self) -> list[str]:
        return ["tau1", "tau2"][: self.poles]

    @property
    def parameters(self) -> list[str]:
        return ["K", *self.lags, "delay", "y0"]

    def __str__(self) -> str:
        below = "".join(f"({name} s + 1)" for name in self.lags)
        below = f"({below})" if self.poles > 1 else below
        return f"{self.output} = y0 + K exp(-delay s)/{below} ({self.input} - {self.input}[0])"


def is_process(content: Mapping[str, Any]) -> bool:
    return isinstance(model := content.get("model"), Mapping) and model.get("family") == PROCESS


def written_process(content: Mapping[str, Any], place: Place) -> dict[str, Any]:
    """Return the content with a `Process` under the key `process`.

    Its `model` is a placeholder equation, which only lists the names that the process uses.
    """
    given, where = (
        {key: value for key, value in content["model"].items() if value is not None},
        place / "model",
    )
    check_keys(given, ("family", "output", "inputs", "poles"), where)
    if (poles := read_count(given.get("poles", 1), where / "poles", least=1)) > 2:
        raise (where / "poles").error(
            "a process has 1 or 2 poles. For more, write its differential equations"
        )
    names = []
    for key, default in (("output", "y"), ("inputs", "u")):
        value = given.get(key, default)
        names += [value[0] if is_list(value) and len(value) == 1 else value]
        if not isinstance(names[-1], str) or not is_name(names[-1]):
            raise (where / key).error(f"expected one column's name, not {shown(value)}")
    process = Process(names[0], names[1], poles)
    if len({*names, *process.parameters}) < len(process.parameters) + 2:
        raise where.error(
            f"the columns must differ from each other and from {', '.join(process.parameters)}: use an alias"
        )
    if content.get("initial"):
        raise (place / "initial").error("a process starts at rest, so it takes no initial values")
    priors = read_table(content.get("parameters"), place / "parameters")
    check_keys(priors, process.parameters, place / "parameters", "parameter")
    for name in (*process.lags, "delay"):
        if name in priors and read_ends(priors[name], place / "parameters" / name)[0] < 0:
            raise (place / "parameters" / name).error(
                "a time cannot be negative: start its range at 0 or above"
            )
    stated = content.get("constraints") or []
    return {
        **content,
        PROCESS: process,
        "model": f"{process.output}' = {' + '.join([process.input, *process.parameters])}",
        "parameters": {name: priors.get(name) for name in process.parameters},
        "constraints": [*(stated if is_list(stated) else [stated]), *["tau1 >= tau2"] * (poles - 1)],
    }
