"""The output of a process model, as the sum of its responses to each change of the held input.

With r = 1 / tau and s the time since a change less the delay, or else 0, the response is 1 - exp(-s r1). With
two poles it is 1 - exp(-s r1) (1 + s r1 m(s (r2 - r1))), where m(z) = (1 - exp(-z)) / z holds at equal poles
too.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.errors import InputError, TooLargeError
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.flow import Flow, Start
from boundfit.estimation.formulate.tape.transcription import Transcription, parameter_monomials
from boundfit.estimation.spec.process import Process
from boundfit.estimation.spec.record import Record
from boundfit.expr.functions import EXP, MEAN_DECAY, RAMP, RECIPROCAL
from boundfit.program.tape import COMPUTED, EXACT, ONCE, ONE, Operand, Term

_UNIT, _HALF = Interval.of(1.0), Interval.of(0.5)
_MOST_RESPONSES = 300_000  # pairs of a row and a change of the input; each adds steps to every simulation


class ProcessResponse(Flow):
    def __init__(self, translation: Translation) -> None:
        super().__init__(translation)
        assert self.statement.process is not None
        self.process = self.statement.process

    def _pairs(self, process: Process, record: Record) -> tuple[Ints, Ints]:
        """Pairs of a row and an earlier row at which the input changed, or else of the row and itself."""
        values = record.columns[name := process.input]
        if np.isnan(values).any():
            raise InputError(
                f"{record.sample(int(np.isnan(values).argmax())).place}: the input '{name}' is missing"
            )
        changes, rows = (
            np.flatnonzero((values != np.roll(values, 1)) & record.reaching(1)),
            np.arange(len(record)),
        )
        firsts = np.searchsorted(changes, np.repeat(record.starts[:-1], np.diff(record.starts)))
        counts = np.searchsorted(changes, rows) - firsts
        if counts.sum() > _MOST_RESPONSES:
            raise TooLargeError(
                f"a process model suits an input with a few steps, and '{name}' changes {len(changes):,} "
                "times. Choose fewer rows, or the family oe"
            )
        owners = np.repeat(rows, np.maximum(counts, 1))
        places = firsts[owners] + np.arange(len(owners)) - np.searchsorted(owners, owners)
        return owners, np.where(counts[owners] > 0, np.append(changes, 0)[places], owners)

    def with_finite_starts(
        self,
        record: Record,
        initial: Mapping[str, Start],
        ranges: Mapping[str, Interval],
        box: Interval | None,
        remedy: str,
    ) -> dict[str, Interval]:
        """A process starts at rest, so the parameters give its first output."""
        return dict(ranges)

    def write(
        self,
        tape: Transcription,
        record: Record,
        initial: Mapping[str, Start],
        ranges: Mapping[str, Interval],
        *,
        starts: bool = True,
    ) -> dict[str, Ints]:
        return {
            each.output: self._output(each, tape, record, ranges[each.output]) for each in self.process.each
        }

    def _output(self, process: Process, tape: Transcription, record: Record, within: Interval) -> Ints:
        rows, changes = self._pairs(process, record)
        terms, times = self._responses(process, tape, record, rows, rows, changes, np.ones(len(rows)))
        gain, *_, level = map(tape.shared, parameter_monomials(process.parameters))
        firsts = record.columns[process.input][np.repeat(record.starts[:-1], np.diff(record.starts))]
        if (firsts != process.u0).any():
            tape.record(offset := tape.signal(), times, EXACT, Interval.of(firsts) - process.u0)
            terms.append((_UNIT, gain, Operand(offset)))
        tape.define(output := tape.signal(), [(_UNIT, level, ONE), *terms])
        return tape.record(output, times, COMPUTED, within, output=True)

    @property
    def has_changes(self) -> bool:
        return True

    def changes(
        self,
        tape: Transcription,
        record: Record,
        initial: Mapping[str, Start],
        ranges: Mapping[str, Interval],
        name: str,
        rows: Ints,
        horizon: int,
    ) -> tuple[list[Term], Ints]:
        owners, changes = self._pairs(process := self.process.giving(name), record)
        now, earlier = np.isin(owners, rows), np.isin(owners + horizon, rows)
        groups = np.append(owners[now], owners[earlier] + horizon)
        order, signs = np.argsort(groups, kind="stable"), np.repeat([1.0, -1.0], [now.sum(), earlier.sum()])
        pairs = np.append(np.flatnonzero(now), np.flatnonzero(earlier))[order]
        return self._responses(
            process, tape, record, groups[order], owners[pairs], changes[pairs], signs[order]
        )

    def _responses(
        self,
        process: Process,
        tape: Transcription,
        record: Record,
        groups: Ints,
        rows: Ints,
        changes: Ints,
        signs: Floats,
    ) -> tuple[list[Term], Ints]:
        """For each of the sorted `groups`, the signed sum of the responses at some rows to some changes.

        Returns the terms of those sums, and the time at which each is complete.
        """
        times = tape.reserve(len(rows) + 1) + 1 + np.arange(len(rows))
        gain, *lags, delay, _ = map(tape.shared, parameter_monomials(process.parameters))
        moments, inputs = (Interval.of(record.columns[name]) for name in (self.time, process.input))

        def data(values: Interval) -> Operand:
            tape.record(signal := tape.signal(), times, EXACT, values)
            return Operand(signal)

        def within(terms: list[Term], when: ArrayLike, most: float = np.inf) -> Operand:
            """A sum that lies between 0 and `most` at every feasible point. Its enclosure relies on that."""
            tape.define(signal := tape.signal(), terms)
            tape.record(signal, when, COMPUTED, Interval.between(0.0, most))
            return Operand(signal)

        late = [(_UNIT, data(moments[rows] - moments[changes]), ONE), (-_UNIT, delay, ONE)]
        size = data((inputs[changes] - inputs[changes - 1]) * np.where(changes < rows, signs, 0.0))
        since = tape.computed(late, times, RAMP)
        rates = [tape.computed([(_UNIT, lag, ONE)], ONCE, RECIPROCAL) for lag in lags]
        if process.poles == 1:
            decay = tape.computed([(-_UNIT, since, rates[0])], times, EXP)
        else:  # x exp(-x/2) is at most 2/e, which keeps the response bounded as tau1 goes to 0
            excess = within([(_UNIT, rates[1], ONE), (-_UNIT, rates[0], ONE)], ONCE)
            mean = tape.computed([(_UNIT, since, excess)], times, MEAN_DECAY)
            scaled = tape.computed([(_UNIT, since, rates[0])], times)
            root = tape.computed([(-_HALF, scaled, ONE)], times, EXP)
            rest = tape.computed(
                [(_UNIT, root, ONE), (_UNIT, within([(_UNIT, scaled, root)], times, 0.74), mean)], times
            )
            decay = tape.computed([(_UNIT, root, rest)], times)
        total, terms = tape.signal(), [(_UNIT, size, ONE), (-_UNIT, size, decay)]
        if (continued := np.diff(groups, prepend=-1) == 0).any():
            terms.append((_UNIT, data(Interval.of(1.0 * continued)), Operand(total, 1)))
            tape.record(total, times[:1] - 1, EXACT, Interval.of(0.0))
        tape.define(total, terms)
        tape.record(total, times, COMPUTED)
        return [(_UNIT, gain, Operand(total))], times[np.append(~continued[1:], True)]
