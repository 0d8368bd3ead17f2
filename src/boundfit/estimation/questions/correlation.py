"""The correlation of a model's errors with its inputs: a statistical test, which proves nothing.

If errors and input are independent, a coefficient from n pairs varies as one from n / P independent pairs
does, where P sums the products of the two signals' autocorrelations (Bartlett's formula). Simulation errors
and inputs both change slowly as a rule, so P is often far above 1.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping
from statistics import NormalDist

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.estimation.results.answers import Correlation, Validation
from boundfit.estimation.spec.statement import Statement

_FALSE_ALARMS = 0.05  # at most this chance that independent errors pass the limit, at any lag of any input
_LAGS = 25  # tried in each direction, beyond the model's longest lag; but at most a quarter of an experiment
_MEMORY = 0.2  # the share of the record over which autocorrelations are summed; later ones are mostly noise
_ROUNDING = 1e-12  # errors that vary by less than this share of the output are rounding, and are not tested
_FEWEST = 4  # pairs that give a coefficient any meaning


def correlations(
    result: Validation, statement: Statement, outputs: Collection[str]
) -> dict[str, Correlation]:
    """For each column of the model that varies, and is neither the time nor one of these outputs."""
    record, used = statement.record, result.compared & np.isfinite(result.predicted)
    if result.recorded is None or used.sum() < _FEWEST:
        return {}
    if np.ptp(result.errors[used]) <= _ROUNDING * np.abs(result.recorded[used]).max():
        return {}
    symbols = statement.vocabulary.signals(*(part for each in statement.equations for part in each.parts))
    names = dict.fromkeys(
        n for n, _ in symbols if n in record.columns and n not in (*outputs, statement.time)
    )
    reach = (
        0 if result.mode == "static" else min(_LAGS + statement.lag, int(np.diff(record.starts).max()) // 4)
    )
    joins = np.repeat(record.starts[1:-1], reach)  # blank rows here keep the experiments apart
    errors, found = np.insert(np.where(used, result.errors, np.nan), joins, np.nan), {}
    for name in names:
        signal = np.insert(record.columns[name], joins, np.nan)
        if (own := correlation(errors, signal, reach, _FALSE_ALARMS / len(names))) is not None:
            found[name] = own
    return found


def correlation(errors: Floats, signal: Floats, reach: int, chance: float) -> Correlation | None:
    """At the lags from -reach to reach, with NaN for a missing value. None if no lag has a coefficient."""
    errors, signal, lags = _standardised(errors), _standardised(signal), range(-reach, reach + 1)
    rows, padded = np.flatnonzero(~np.isnan(errors)), np.pad(signal, reach, constant_values=np.nan)
    values, pairs = np.array([_pearson(errors[rows], padded[rows + reach - lag]) for lag in lags]).T
    if np.isnan(values).all():
        return None
    best, quantile = int(np.nanargmax(np.abs(values))), -NormalDist().inv_cdf(chance / (2 * len(lags)))
    inflation = max(2 * float(_autocorrelation(errors) @ _autocorrelation(signal)) - 1, 1.0)
    freedom = pairs[~np.isnan(values)].min() / inflation - 3  # Fisher's atanh(r) has the variance 1 / this
    limit, peak = math.tanh(quantile / math.sqrt(freedom)) if freedom > 0 else 1.0, float(values[best])
    return Correlation(peak, lags[best], limit, abs(peak) > limit, tuple(lags), tuple(values.tolist()))


def _standardised(values: Floats) -> Floats:
    """Scaled so that no sum of products overflows, and with the mean 0."""
    known = values[~np.isnan(values)]
    size = float(np.abs(known).max(initial=0.0)) or 1.0
    return values / size - float((known / size).sum()) / max(len(known), 1)


def _pearson(first: Floats, second: Floats) -> tuple[float, int]:
    """The coefficient of the pairs whose second value is known, and their number."""
    first, second = first[known := ~np.isnan(second)], second[known]
    if len(first) < _FEWEST or not (np.ptp(first) and np.ptp(second)):
        return math.nan, 0
    first, second = first - first.mean(), second - second.mean()
    return float(np.clip(first @ second / math.sqrt((first @ first) * (second @ second)), -1, 1)), len(first)


def _autocorrelation(values: Floats) -> Floats:
    """From lag 0 on, for values with the mean 0."""
    size = 1 << (2 * len(values)).bit_length()
    sums = np.fft.irfft(np.abs(np.fft.rfft(np.nan_to_num(values), size)) ** 2, size)
    return np.asarray(sums[: 1 + int(_MEMORY * len(values))] / sums[0])


def correlation_notes(found: Mapping[str, Correlation], statement: Statement) -> Iterator[str]:
    """What each significant correlation suggests."""
    for name, each in found.items():
        if not each.significant:
            continue
        if len(each.lags) == 1:
            cause = "The model misses part of its effect."
        elif any(
            lag > 0 and abs(value) > each.limit for lag, value in zip(each.lags, each.values, strict=True)
        ):
            cause = (
                "The model misses part of its effect, as with a wrong gain or delay or too low an order. In "
                "closed loop, the right model can show this too."
            )
        else:
            cause = (
                "That holds only for its present or later values, as with feedback from the output. In open "
                "loop, it means that the model misses part of the input's effect."
            )
        noisy = f" The noise on '{name}' adds some correlation, whatever the model." * (
            name in statement.noise
        )
        yield f"The errors are correlated with the input '{name}' beyond chance. {cause}{noisy}"
