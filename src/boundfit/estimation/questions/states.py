"""The range of every noisy or unmeasured signal, at each row of the model's own record."""

from __future__ import annotations

import time

import numpy as np

from boundfit.errors import InputError
from boundfit.estimation.results.advice import more_work
from boundfit.estimation.results.usefulness import radius_advice
from boundfit.estimation.results.uses import States, Tube
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.objectives import Signals
from boundfit.estimation.sets.records import bridged
from boundfit.search.control import Control
from boundfit.search.outcomes import Status


def states(feasible: FeasibleSet, control: Control, *, causal: bool) -> States:
    start, statement = time.perf_counter(), feasible.statement
    if not (statement.noise or statement.unmeasured):
        raise InputError("no signal is noisy or unmeasured, so the record already has each one's true value")
    length, joined = len(statement.record), bridged(statement)
    if joined is not statement:  # this set has more equations, so it lies within what is proved of the other
        feasible = feasible.derived(bridged(feasible.narrowed()))
    found = feasible.ask(Signals(causal), control)
    empty = found.status is Status.EMPTY
    gap = np.inf if empty else found.gap
    status = Status.EMPTY if empty else Status.SOLVED if gap <= control.gap else Status.LIMIT
    notes = [*statement.notes, *[more_work(control)] * (status is Status.LIMIT)]
    if joined is not statement:
        notes.append("For the signals, the equations also hold where only a noisy output is missing.")
    for name, each in {} if empty else found.signals.items():
        if count := int((~each.box.finite).sum()):
            notes.append(f"No finite range was proved for '{name}' at {count:,} of the {length:,} rows.")
    if status is Status.LIMIT:
        infinite = not all(each.box.finite.all() for each in found.signals.values())
        notes += radius_advice(statement, feasible.named_points(), infinite=infinite)
    nothing = Tube(*np.full((4, length), np.nan))
    return States(
        status=status,
        signals={name: nothing if empty else each.tube() for name, each in found.signals.items()},
        causal=causal,
        gap=gap,
        engines=feasible.engines,
        notes=tuple(notes),
        seconds=time.perf_counter() - start,
    )
