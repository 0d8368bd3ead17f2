"""The least noise that each of several orders and delays needs."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from boundfit.estimation import estimators
from boundfit.estimation.results import Scan, Trial
from boundfit.estimation.spec.families import FAMILIES, ORDER_KEYS, with_orders, written_out
from boundfit.estimation.spec.record import ArrayTable
from boundfit.estimation.spec.statement import KEYS, Statement, read_statement
from boundfit.estimation.spec.values import Place, is_list, read_count
from boundfit.search.control import Control
from boundfit.search.outcomes import Status
from boundfit.search.workers import Workers

NEAR_BEST = 1.1
"""A structure whose factor is within this multiple of the least counts as fitting equally well."""
MAX_TRIALS = 2000
_DEFAULTS = {"na": range(1, 4), "nb": range(1, 4), "nk": range(6), "degree": range(1, 4)}
_BATCH = 8  # trials for each job between two reports


@dataclass(frozen=True, eq=False)
class _Shared:
    """What every trial needs, as plain values that can be sent to another process."""

    tables: Sequence[ArrayTable]
    content: Mapping[str, Any]

    def statement(self, orders: Mapping[str, int]) -> Statement:
        content, _ = written_out(with_orders(self.content, orders), Place())
        return read_statement(self.tables, content, Place())


def _trial(shared: _Shared, orders: Mapping[str, int], control: Control) -> tuple[Trial, list[str]]:
    """With the notes on what would close its gap."""
    statement = shared.statement(orders)
    found = estimators.noise(statement, control)
    notes = [note for note in found.notes if note not in statement.notes]
    return Trial(orders, len(statement.parameters), found.status, found.value), notes


def _grid(model: Mapping[str, Any], asked: Mapping[str, Any]) -> list[dict[str, int]]:
    family = FAMILIES[model["family"]]
    values = {key: value for key, value in asked.items() if value is not None}
    if not values:
        keys = [key for key in ORDER_KEYS[:3] if key in family.keys] or ["degree"]
        values = {key: _DEFAULTS[key][int(key == "nk" and model["family"] == "lure") :] for key in keys}
    lists = {key: value if is_list(value) else [value] for key, value in values.items()}
    if not 0 < math.prod(map(len, lists.values())) <= MAX_TRIALS:
        raise Place().error(f"a scan takes from 1 to {MAX_TRIALS:,} structures")
    choices = [sorted({read_count(item, Place(key)) for item in items}) for key, items in lists.items()]
    return [dict(zip(lists, each, strict=True)) for each in itertools.product(*choices)]


def _edge_notes(grid: Sequence[Mapping[str, int]], suggested: Trial | None) -> list[str]:
    first, last = grid[0], grid[-1]
    edge = [key for key in last if suggested and first[key] < last[key] == suggested.orders[key]]
    return [
        f"The suggested {key} is the largest that was tried. A larger one may fit better." for key in edge
    ]


def scan(
    statement: Statement, content: Mapping[str, Any], control: Control, asked: Mapping[str, Any]
) -> Scan:
    """Try each combination of the orders `asked` in the named model of `content`."""
    if not isinstance(content.get("model"), Mapping):
        raise Place("model").error('a scan needs a named model, such as family = "arx" under [model]')
    start, grid = time.perf_counter(), _grid(content["model"], asked)
    shared = _Shared(statement.record.experiments(), {key: content.get(key) for key in KEYS})
    for orders in (grid[0], grid[-1]):  # bad input shows now, and not in another process
        shared.statement(orders)
    trials, helps = list[Trial](), list[str]()
    with Workers(shared, control) as workers:
        while len(trials) < len(grid):
            control.report(f"scanning {len(grid)} structures", steps=len(trials))
            size = _BATCH * (control.jobs if control.executor is None else 8)
            for trial, notes in workers.map(_trial, grid[len(trials) :][:size]):
                trials, helps = [*trials, trial], helps + notes
    trials.sort(key=lambda trial: (trial.factor.upper, trial.parameters))
    enough = NEAR_BEST * trials[0].factor.upper + trials[0].factor.floor
    near = [trial for trial in trials if trial.factor.upper <= enough < math.inf]
    suggested = min(near, key=lambda trial: trial.parameters, default=None)
    statuses = {trial.status for trial in trials}
    status = Status.LIMIT if Status.LIMIT in statuses else Status.SOLVED if near else Status.EMPTY
    return Scan(
        status=status,
        trials=tuple(trials),
        suggested=suggested,
        notes=(*statement.notes, *_edge_notes(grid, suggested), *dict.fromkeys(helps)),
        seconds=time.perf_counter() - start,
    )
