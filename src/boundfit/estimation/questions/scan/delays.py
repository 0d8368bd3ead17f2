"""Proposes a delay for each input, by linear regressions that try all delays at once.

The output is regressed on one delayed copy of each input, in two ways. With the input passed through a
first-order lag, that suits slow plants with noisy outputs. With the output's own past beside the input, it
suits fast or resonant plants. Inputs are held at their first values before the record, so that every delay is
judged on the same rows.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from boundfit.arith.arrays import Floats
from boundfit.estimation.questions.scan.fits import orthonormal
from boundfit.estimation.questions.scan.subject import Subject

_MOST_ROWS = 4000  # the work grows with the square of the rows, so only this many are used
_PAST = 4  # earlier outputs in the second kind of regression
_TIME_CONSTANTS = 12  # spread evenly in their logarithm, from one sample to the record's length


def likely_delays(subject: Subject, inputs: Sequence[str], longest: int) -> list[tuple[int, ...]]:
    """A few choices of one delay for each input, from the longest experiment."""
    arrays = subject.tables[int(np.argmax(subject.rows))].arrays
    whole = np.column_stack([arrays[name] for name in (subject.output, *inputs)])
    if not inputs or not np.isfinite(whole).any(axis=0).all() or len(whole) <= 2 * _PAST:
        return []
    whole = np.column_stack([_interpolated(column) for column in whole.T])
    moves = int((whole[:, 1:] != whole[0, 1:]).any(axis=1).argmax())
    whole = whole[max(min(moves - _PAST, len(whole) - _MOST_ROWS), 0) :][:_MOST_ROWS]
    whole = (whole - whole[0]) / np.maximum(np.ptp(whole, axis=0), 1e-300)
    y, u, rows = whole[:, 0], whole[:, 1:], len(whole)
    longest, lagged = min(longest, rows // 4), []
    for constant in np.geomspace(1, rows, _TIME_CONSTANTS):
        decay = np.exp(-np.arange(rows) / constant)
        spectrum = np.fft.rfft(u, 2 * rows, axis=0) * np.fft.rfft(decay, 2 * rows)[:, None]
        lagged.append(_best_delays(y, np.fft.irfft(spectrum, axis=0)[:rows], decay[:, None], longest))
    slow = min(lagged)[1]
    fast = _best_delays(y, u, _delayed(y, _PAST)[:, 1:], longest)[1]
    # A first-order model takes further lags for delay, so a higher order needs a shorter one.
    return [slow, fast, *(tuple(int(share * delay) for delay in slow) for share in (0.75, 0.5))]


def _interpolated(values: Floats) -> Floats:
    known = np.flatnonzero(np.isfinite(values))
    return np.asarray(np.interp(np.arange(len(values)), known, values[known]))


def _delayed(values: Floats, longest: int) -> Floats:
    """A column for each delay from 0 to `longest`."""
    return sliding_window_view(np.append(np.zeros(longest), values), longest + 1)[:, ::-1]


def _best_delays(y: Floats, u: Floats, others: Floats, longest: int) -> tuple[float, tuple[int, ...]]:
    """The least sum of squares and its delays, found for one input at a time. `others` are regressors too."""
    copies, delays, loss = [_delayed(column, longest) for column in u.T], [0] * u.shape[1], np.inf
    for k in [*range(len(copies))] * min(len(copies), 2):
        rest = [copies[j][:, delay] for j, delay in enumerate(delays) if j != k]
        basis = orthonormal(np.column_stack([np.ones(len(y)), others, *rest]))
        errors, own = y - basis @ (basis.T @ y), np.ascontiguousarray(copies[k])
        squares = np.einsum("ij,ij->j", own, own)
        new = np.maximum(squares - np.sum((basis.T @ own) ** 2, axis=0), 1e-10 * squares + 1e-300)
        gains = (errors @ own) ** 2 / new
        delays[k], loss = int(gains.argmax()), float(errors @ errors - gains.max())
    return loss, tuple(delays)
