"""What `predict` and `validate` return: the output at each row of a record."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from boundfit.arith.arrays import Bools, Floats
from boundfit.estimation.results.base import Point
from boundfit.estimation.results.channels import ByOutput
from boundfit.estimation.results.estimates import Value, percent_fit
from boundfit.estimation.results.ranges import Tube


def _held_out(rows: int, warm_up_rows: Sequence[int]) -> Bools:
    """For each row, whether it lies outside the warm-up."""
    return np.isin(np.arange(rows), warm_up_rows, invert=True)


@dataclass(frozen=True, kw_only=True)
class Prediction(ByOutput):
    """Bounds on the true output at each row of new data. They are NaN at a row that lacks its lags."""

    channels: tuple[Prediction, ...] = ()
    mode: str  # "one-step" or "simulation"; "static" for a model without lags
    lower: Floats
    upper: Floats
    gap: float  # no end is further from an attained value than this share of its row's width
    recorded: Floats | None = None  # the output's column, if the new data have one
    attained_lower: Floats | None = None  # values that feasible models and allowed errors do give
    attained_upper: Floats | None = None
    horizon: int | None = None  # if set, each row starts from the outputs recorded this many rows earlier
    outside: int | None = None  # how many `compared` rows lie further from the band than their noise bound
    warm_up_rows: tuple[int, ...] = ()  # the rows, from 0, whose recorded outputs gave the initial state

    _json_keys = (
        *("output", "mode", "lower", "upper", "gap"),
        *("attained_lower", "attained_upper", "horizon", "outside", "width_share", "warm_up_rows"),
    )

    @property
    def band(self) -> Tube:
        """The proved and the attained ends together. An attained end that is not known is NaN."""
        low, high = (
            np.full(len(self.lower), np.nan) if ends is None else ends
            for ends in (self.attained_lower, self.attained_upper)
        )
        return Tube(self.lower, self.upper, low, high)

    @property
    def outer(self) -> tuple[Floats, Floats]:
        """The same as `band.outer`."""
        return self.band.outer

    @property
    def inner(self) -> tuple[Floats, Floats]:
        """The same as `band.inner`."""
        return self.band.inner

    @property
    def compared(self) -> Bools:
        """The rows that test the band: they are held out, and have a recorded value and a finite end."""
        finite = np.isfinite(self.lower) | np.isfinite(self.upper)
        recorded = self.recorded is not None and ~np.isnan(self.recorded)
        return finite & recorded & _held_out(len(finite), self.warm_up_rows)

    @property
    def width_share(self) -> float | None:
        """The band's median width, as a share of the recorded output's range. A warm-up does not count."""
        held_out = _held_out(len(self.lower), self.warm_up_rows)
        widths = (self.upper - self.lower)[held_out & ~np.isnan(self.lower)]
        values = np.zeros(0) if self.recorded is None else self.recorded[held_out & ~np.isnan(self.recorded)]
        if not (len(widths) and len(values) and np.ptp(values)):
            return None
        return float(np.sort(widths)[len(widths) // 2] / np.ptp(values))

    def _columns(self) -> dict[str, Any]:
        recorded = {} if self.recorded is None else {"recorded": self.recorded}
        return {"lower": self.lower, "upper": self.upper, **recorded}


@dataclass(frozen=True)
class Correlation:
    """Of the errors with one input. At lag k, each error is paired with the input k rows earlier."""

    peak: float  # the value of the largest size
    lag: int  # of the peak
    limit: float  # the size that chance explains: a statistical threshold, and no bound
    significant: bool  # whether the peak is beyond the limit
    lags: tuple[int, ...]
    values: tuple[float, ...]  # Pearson's coefficient at each lag; NaN where either signal is constant


@dataclass(frozen=True, kw_only=True)
class Validation(ByOutput):
    """One estimate's output on a second record. Only `consistent` and the factors are guarantees.

    Those are of the whole record, in the result for each of several outputs too.
    """

    channels: tuple[Validation, ...] = ()
    estimate: Point
    mode: str
    predicted: Floats
    recorded: Floats | None  # None for a quantised sensor
    consistent: bool | None  # whether the estimate explains the record within the bounds; None: not decided
    warm_up_rows: tuple[int, ...] = ()  # the rows, from 0, that the initial state was fitted to
    factor: Value | None = None
    """The least factor on all error bounds at which this estimate explains the record.

    `lower` is proved, and `upper` is attained. None if there is no bound to scale.
    """
    factors: Mapping[str, Value] = field(default_factory=dict)  # of each independent part, by its outputs
    correlations: Mapping[str, Correlation] = field(default_factory=dict)  # by input

    _json_keys = (
        *("estimate", "output", "mode", "predicted"),
        *("max_error", "rms_error", "consistent", "warm_up_rows"),
        *("fit_percent", "factor", "factors", "correlations"),
    )

    @property
    def errors(self) -> Floats:
        """Recorded less predicted output, with NaN where either is missing."""
        return (np.nan if self.recorded is None else self.recorded) - self.predicted

    @property
    def compared(self) -> Bools:
        """The rows that test the estimate: they lie outside the warm-up, and have an error."""
        return ~np.isnan(self.errors) & _held_out(len(self.predicted), self.warm_up_rows)

    def _summary(self, function: Callable[[Floats], Any]) -> float:
        """Apply `function` to the known errors outside the warm-up. NaN if there are none."""
        errors = self.errors[self.compared]
        with np.errstate(all="ignore"):
            return float(function(errors)) if len(errors) else np.nan

    @property
    def max_error(self) -> float:
        return self._summary(lambda errors: np.abs(errors).max())

    @property
    def rms_error(self) -> float:
        return self._summary(lambda errors: np.sqrt(np.mean(errors**2)))

    @property
    def fit_percent(self) -> float:
        """100 for no error, and 0 for that of the record's mean, at the `compared` rows."""
        return np.nan if self.recorded is None else percent_fit(self.rms_error, self.recorded[self.compared])

    def _columns(self) -> dict[str, Any]:
        recorded = {} if self.recorded is None else {"recorded": self.recorded, "error": self.errors}
        return {"predicted": self.predicted, **recorded}
