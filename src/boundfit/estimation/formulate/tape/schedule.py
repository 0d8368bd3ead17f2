"""Which steps of a recursion can be taken on new data, and which of those an output needs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Bools, Ints
from boundfit.errors import TooLargeError
from boundfit.estimation.formulate.tape.recursion import Recursion
from boundfit.estimation.formulate.tape.sources import Source, Sources
from boundfit.estimation.spec.record import Record

# The most time steps in a prediction with a horizon, which is about the rows times the horizon. A larger
# limit admits longer records, at a cost in memory and in the time of every simulation.
_MOST_STEPS = 3_000_000


def possible_steps(recursion: Recursion, sources: Sources) -> dict[str, Bools]:
    """For each step, the times at which all its inputs are known. At others the signal is read, if at all."""
    record, signals = sources.record, sources.signals
    uses = {name: recursion.signals(step) for name, step in recursion.steps.items()}
    names = dict.fromkeys([*uses, *(name for name, _ in recursion.symbols)])
    known = {n: signals[n].present.tolist() if n in signals else [False] * len(record) for n in names}
    computed, before = {name: np.zeros(len(record), dtype=np.bool_) for name in uses}, sources.rows < 0
    for start, end in zip(record.starts.tolist(), record.starts[1:].tolist(), strict=False):
        for time in range(start, end):
            for name, symbols in uses.items():
                if name in sources.initial and before[time]:
                    continue
                if name in recursion.fallbacks and known[name][time]:
                    continue
                if all(time - lag >= start and known[used][time - lag] for used, lag in symbols):
                    computed[name][time] = known[name][time] = True
    return computed


def needed_steps(recursion: Recursion, computed: dict[str, Bools], times: Ints) -> dict[str, Bools]:
    """For each step, the `computed` times that the output at these `times` depends on."""
    uses = {name: recursion.signals(step) for name, step in reversed(list(recursion.steps.items()))}
    needed = {name: np.zeros_like(computed[recursion.output]) for name in uses}
    needed[recursion.output][times] = True
    for time in reversed(range(len(needed[recursion.output]))):
        for name, symbols in uses.items():
            for used, lag in symbols if needed[name][time] and computed[name][time] else ():
                if used in needed:
                    needed[used][time - lag] = True
    return {name: needed[name] & computed[name] for name in uses}


def recorded_until(sources: Sources, outputs: frozenset[str], known: Bools) -> Sources:
    """The sources with these outputs marked as missing, except at the times that are `known`."""
    hidden = {name: replace(each, present=each.present & known) for name, each in sources.signals.items()}
    return replace(sources, signals={**sources.signals, **{name: hidden[name] for name in outputs}})


def joined_windows(firsts: Ints, lasts: Ints) -> tuple[Ints, Ints]:
    """The times from each first to its last, one window after another; and where each window ends."""
    ends = np.cumsum(lengths := lasts + 1 - firsts)
    if ends[-1] > _MOST_STEPS:
        raise TooLargeError(
            f"rows times horizon is limited to {_MOST_STEPS:,}, and is {ends[-1]:,}: choose fewer rows"
        )
    return np.repeat(lasts + 1 - ends, lengths) + np.arange(ends[-1]), ends


def windows(recursion: Recursion, sources: Sources, horizon: int) -> tuple[Sources, Ints]:
    """An experiment for each row, which ends there and lacks the outputs of its last `horizon` rows.

    Also returns the row's own time for each.
    """
    lags = (max((s.lag for s in recursion.signals(step)), default=0) for step in recursion.steps.values())
    lasts, starts = np.flatnonzero(sources.rows >= 0), sources.record.starts
    firsts = starts[np.searchsorted(starts, lasts, side="right") - 1]
    firsts = np.maximum(firsts, lasts + 1 - min(horizon, len(sources.rows)) - sum(lags))
    times, ends = joined_windows(firsts, lasts)
    ahead = np.repeat(lasts, lasts + 1 - firsts) - times
    signals = {
        name: Source(each.box[times], each.present[times], each.exact)
        for name, each in sources.signals.items()
    }
    cut = replace(
        sources, record=Record((), {}, np.append(0, ends)), signals=signals, rows=sources.rows[times]
    )
    return recorded_until(cut, recursion.fallbacks, (ahead >= horizon) | (cut.rows < 0)), lasts
