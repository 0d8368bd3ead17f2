"""The ranges of the model's signals on its own record, by shooting."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.objectives import Signals, Tubes
from boundfit.estimation.sets.records import bridged, enough_rows, first_rows, unrestricted
from boundfit.estimation.sets.searches import FAIR_GAP
from boundfit.estimation.sets.shooting.bands import tape_band
from boundfit.estimation.sets.shooting.engine import Shooting
from boundfit.search.control import Control, capped, share
from boundfit.search.outcomes import Status

_BOX_GAP = 0.02  # to which the parameters are bounded first
_EFFORT = 20.0  # the work on the whole record: see `Maxima.effort`
_STAGE_EFFORT = 0.7  # the work on each stage of a causal estimate
_STAGE_SECONDS = 2.0  # the same for a differential equation, whose work is not known in advance
_SHARE = 0.7  # of a time limit, if windows can follow


def signals(engine: Shooting, goal: Signals, known: Tubes, control: Control) -> Tubes | None:
    own = control if engine.feasible.traits.continuous else share(control, _SHARE)
    return _filtered(engine, known, own) if goal.causal else _smoothed(engine, known, own, _EFFORT)


def _smoothed(engine: Shooting, known: Tubes, control: Control, effort: float) -> Tubes | None:
    """Given all rows."""
    if (reduced := engine.reduced(control)) is None or reduced.model is not engine.feasible.traits.model:
        return None
    engine.narrow(reduced, share(control, 0.4), _BOX_GAP, effort)
    if reduced.empty or control.overdue:
        return replace(known, status=Status.EMPTY) if reduced.empty else known
    simulated, length = reduced.simulated(), len(engine.feasible.statement.record)
    every = np.array([simulated.outputs.get(name, np.full(length, -1)) for name in known.signals])
    given = every >= 0
    band = tape_band(simulated.transcription.tape(), every[given], int(given.sum()), reduced, control, effort)
    if band.status is Status.EMPTY:
        return replace(known, status=Status.EMPTY)
    outer, inner, found = np.full((2, *every.shape), np.inf), np.full((2, *every.shape), -np.inf), {}
    outer[:, given], inner[:, given] = band.outer.reshape(2, -1), band.inner.reshape(2, -1)
    for k, (name, each) in enumerate(known.signals.items()):
        reached = np.where(np.tile(given[k], 2), inner[:, k].ravel(), unrestricted(each))
        found[name] = each & Enclosure(each.places, outer[:, k].ravel(), reached)
    return Tubes(found)


def _filtered(engine: Shooting, known: Tubes, control: Control) -> Tubes | None:
    """Each row given the rows up to it, in stages.

    A stage takes the set of the rows up to some row. That set bounds the next rows, and its points attain
    values at the earlier ones. They attain values at the next rows too, until the reading of one of those
    cuts the set. The next stage starts there, but no sooner than the record has grown by a sixth.
    """
    whole = engine.feasible
    if (reduced := engine.reduced(control)) is None or reduced.model is not whole.traits.model:
        return None
    engine.narrow(reduced, share(control, 0.2), FAIR_GAP, _STAGE_EFFORT)
    if reduced.empty:
        return replace(known, status=Status.EMPTY)
    statement, record, continuous = whole.statement, whole.statement.record, whole.traits.continuous
    row = 0 if continuous else min(enough_rows(statement), len(record)) - 1
    readings = {name: known.signals[name].outer.reshape(2, -1).copy() for name in statement.noise}
    while row < len(record) and not control.expired:
        last = int(record.starts[np.searchsorted(record.starts, row, side="right")])
        end, stages_left = min(row + row // 4 + 4, last), 1 + 6 * np.log((len(record) + 6) / (row + 7))
        part = whole.derived(bridged(first_rows(statement, end, row + 1)), reduced.points)
        stage = share(
            capped(control, _STAGE_SECONDS * stages_left) if continuous else control, 1 / stages_left
        )
        found = _smoothed(Shooting(part), Signals().known(part, stage.gap), stage, _STAGE_EFFORT)
        if found is None:
            row = end
            continue
        if found.status is Status.EMPTY:
            return replace(known, status=Status.EMPTY)
        cuts = [
            (found.signals[name].outer.reshape(2, -1) > box[:, :end]).any(axis=0)
            for name, box in readings.items()
        ]
        cutting = row + 1 + int(np.append(np.any(cuts, axis=0)[row + 1 :], True).argmax())
        for name, band in found.signals.items():
            outer, inner = known.signals[name].outer.reshape(2, -1), known.signals[name].inner.reshape(2, -1)
            outer[:, row:end] = np.fmin(outer[:, row:end], band.outer.reshape(2, -1)[:, row:])
            inner[:, :cutting] = np.fmax(inner[:, :cutting], band.inner.reshape(2, -1)[:, :cutting])
        statement = replace(statement, parameters=part.narrowed().parameters)
        row = max(cutting, min(row + row // 6, last - 1))
    return known
