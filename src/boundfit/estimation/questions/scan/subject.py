"""What a scan works on: one output of a named model, and the structures that it may be given."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from boundfit.estimation.results.answers import Point
from boundfit.estimation.results.diagnoses import Order
from boundfit.estimation.spec.families import (
    for_output,
    output_names,
    structure_of,
    with_family,
    with_orders,
    written_out,
)
from boundfit.estimation.spec.noise import is_by_name
from boundfit.estimation.spec.record import ArrayTable
from boundfit.estimation.spec.statement import Statement, read_statement
from boundfit.estimation.spec.values import Place, is_list


@dataclass(frozen=True)
class Candidate:
    """A structure to try. Orders that it does not name keep the model's values."""

    family: str
    orders: tuple[tuple[str, Order], ...]
    terms: tuple[str, ...] | None = None  # None means every product that the orders allow


@dataclass(frozen=True, eq=False)
class Subject:
    """A named model with one output, and its data, as plain values that can be sent to another process."""

    tables: Sequence[ArrayTable]
    content: Mapping[str, Any]
    held_out: Sequence[ArrayTable]
    resumed: bool  # whether the held-out rows start inside a record
    simulates: bool  # whether even a model with an equation error is judged by its simulation

    @property
    def output(self) -> str:
        return output_names(self.content["model"], Place())[0]

    @property
    def rows(self) -> list[int]:
        """The length of each experiment."""
        return [len(table.arrays[self.output]) for table in self.tables]

    def named(self, candidate: Candidate) -> dict[str, Any]:
        """The content with this structure."""
        terms = {} if candidate.terms is None else {"terms": candidate.terms}
        return with_orders(with_family(self.content, candidate.family), dict(candidate.orders) | terms)

    def statement(
        self, candidate: Candidate, guess: Point | None = None, tables: Sequence[ArrayTable] = ()
    ) -> Statement:
        """The problem with this structure, by default on its own record."""
        written = written_out(self.named(candidate), Place())[0]
        return replace(read_statement(tables or self.tables, written, Place()), guess=guess or {})


def contents_by_output(content: Mapping[str, Any]) -> list[dict[str, Any]]:
    """For each output, the problem of that output alone. Any other output that drives it counts as exact."""
    model, place = content["model"], Place("model")
    if len(outputs := output_names(model, place)) == 1:
        return [{**content, "model": for_output(model, outputs[0], place)}]
    contents = [{**content, "model": for_output(model, output, place)} for output in outputs]
    labelled = iter(written_out(content, Place())[0]["parameters"])
    renamed = [{next(labelled): name for name in structure_of(own).parameters} for own in contents]
    every = {name for names in renamed for name in names}
    for output, own, names in zip(outputs, contents, renamed, strict=True):
        columns = {output, *structure_of(own).orders.inputs}
        for table, key in ((own["model"], "fixed"), (own, "parameters")):
            table[key] = {names[name]: v for name, v in (table.get(key) or {}).items() if name in names}
        for key in ("noise", "initial"):
            kept = columns - set(outputs) | {output}
            own[key] = {name: value for name, value in (own.get(key) or {}).items() if name in kept}
        if is_by_name(error := own.get("equation_error"), outputs):
            own["equation_error"] = dict(error or {}).get(output)
        others = (every - names.keys()) | (set(outputs) - {output})
        own["constraints"] = _own_constraints(own.get("constraints") or [], names, others)
    return contents


def _own_constraints(stated: Any, names: Mapping[str, str], others: Collection[str]) -> list[str]:
    """The constraints that name nothing of another output, with their parameters renamed."""
    texts, word = stated if is_list(stated) else [stated], re.compile(r"\w+")
    own = (text for text in texts if not any(name in others for name in word.findall(text)))
    return [word.sub(lambda match: names.get(match[0], match[0]), text) for text in own]
