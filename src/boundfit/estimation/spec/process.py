"""The family `process`: a gain, one or two time constants and a dead time, as read from a step test."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from boundfit.estimation.spec.record import Record
from boundfit.estimation.spec.values import (
    Place,
    check_keys,
    is_list,
    read_choice,
    read_count,
    read_ends,
    read_table,
    shown,
    split_prior,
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

    @property
    def label(self) -> str:
        """What follows the names of its parameters."""
        return ""

    @property
    def each(self) -> tuple[Process, ...]:
        """The process of each output of the model, starting with this one."""
        return (self,)

    def giving(self, output: str | None) -> Process:
        """The process of this output, by default the first."""
        by_output = {each.output: each for each in self.each}
        return by_output[read_choice(output or self.output, by_output, Place("output"))]

    def on(self, record: Record) -> Process:
        """Return the process with u0 set to the first input of this record."""
        return joined([replace(each, u0=float(record.columns[each.input][0])) for each in self.each])

    def notes(self, record: Record) -> Iterator[str]:
        """Yield a note on what y0 means, if an experiment starts at an input other than u0."""
        for each in (each for each in self.each if each.input in record.columns):
            firsts = record.columns[each.input][record.starts[:-1]]
            if len(other := np.flatnonzero(np.abs(firsts - each.u0) > 0)):
                yield (
                    f"{each.level} is the output at rest with the first input of the problem's first record. "
                    f"{record.tables[other[0]].source} is taken to start at rest with its own, "
                    f"{firsts[other[0]]:g}."
                )

    @property
    def gain(self) -> str:
        return f"K{self.label}"

    @property
    def lags(self) -> list[str]:
        return [f"tau{k + 1}{self.label}" for k in range(self.poles)]

    @property
    def delay(self) -> str:
        return f"delay{self.label}"

    @property
    def level(self) -> str:
        return f"y0{self.label}"

    @property
    def parameters(self) -> list[str]:
        return [self.gain, *self.lags, self.delay, self.level]

    def __str__(self) -> str:
        below = "".join(f"({name} s + 1)" for name in self.lags)
        below = f"({below})" if self.poles > 1 else below
        change = f"({self.input} - {self.input}[0])"
        return f"{self.output} = {self.level} + {self.gain} exp(-{self.delay} s)/{below} {change}"


@dataclass(frozen=True)
class _OfSeveral(Process):
    """A process of a model with several outputs. The first one holds the others."""

    others: tuple[Process, ...] = ()

    @property
    def label(self) -> str:
        return f"_{self.output}"

    @property
    def each(self) -> tuple[Process, ...]:
        return (self, *self.others)


def joined(processes: Sequence[Process]) -> Process:
    """The process whose `each` has these, which are of one model."""
    first, *others = processes
    return replace(first, others=tuple(others)) if isinstance(first, _OfSeveral) else first


def is_process(content: Mapping[str, Any]) -> bool:
    return isinstance(model := content.get("model"), Mapping) and model.get("family") == PROCESS


def _read_process(given: Mapping[str, Any], place: Place, kind: type[Process]) -> Process:
    check_keys(given, ("family", "output", "inputs", "poles"), place)
    if (poles := read_count(given.get("poles", 1), place / "poles", least=1)) > 2:
        raise (place / "poles").error(
            "a process has 1 or 2 poles. For more, write its differential equations"
        )
    value = given.get("inputs", "u")
    source = value[0] if is_list(value) and len(value) == 1 else value
    if not isinstance(source, str) or not is_name(source):
        raise (place / "inputs").error(f"expected one column's name, not {shown(value)}")
    return kind(given["output"], source, poles)


def written_process(
    content: Mapping[str, Any], outputs: Sequence[tuple[Mapping[str, Any], Place]], place: Place
) -> dict[str, Any]:
    """Return the content with a `Process` under the key `process`. `outputs` has the `model` table of each.

    Its `model` has placeholder equations, which only list the names that each process uses.
    """
    processes = [_read_process(*each, _OfSeveral if len(outputs) > 1 else Process) for each in outputs]
    parameters = [name for each in processes for name in each.parameters]
    names = [*(each.output for each in processes), *{each.input for each in processes}, *parameters]
    if len(set(names)) < len(names):
        raise (place / "model").error(
            f"the columns must differ from each other and from {', '.join(parameters)}: use an alias"
        )
    if content.get("initial"):
        raise (place / "initial").error("a process starts at rest, so it takes no initial values")
    priors = read_table(content.get("parameters"), place / "parameters")
    check_keys(priors, parameters, place / "parameters", "parameter")
    for name in (name for each in processes for name in (*each.lags, each.delay)):
        own = place / "parameters" / name
        if name in priors and read_ends(split_prior(priors[name], own)[0], own)[0] < 0:
            raise own.error("a time cannot be negative: start its range at 0 or above")
    stated = content.get("constraints") or []
    ordered = [" >= ".join(each.lags) for each in processes if each.poles > 1]
    return {
        **content,
        PROCESS: joined(processes),
        "model": [f"{each.output}' = {' + '.join([each.input, *each.parameters])}" for each in processes],
        "parameters": {name: priors.get(name) for name in parameters},
        "constraints": [*(stated if is_list(stated) else [stated]), *ordered],
    }
