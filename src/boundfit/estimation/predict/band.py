"""A band while it is being computed."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.search.control import Control
from boundfit.search.support import Support

MARGIN = 0.9
"""The share of the gap that a search aims for."""
_FLOOR = 1e-10  # of the output's size: a gap that counts as closed, so that a single value can be `solved`
_VISITS = 2500


@dataclass(eq=False)
class Band:
    """Bounds on the greatest value of each *end*: first the output at each of `times`, then its negative."""

    times: Ints
    outer: Floats
    inner: Floats

    @staticmethod
    def unknown(times: Ints) -> Band:
        return Band(times, np.full(2 * len(times), np.inf), np.full(2 * len(times), -np.inf))

    def __add__(self, other: Band) -> Band:
        """With the ends at other times."""
        outer, inner = (
            np.hstack([mine.reshape(2, -1), theirs.reshape(2, -1)]).ravel()
            for mine, theirs in ((self.outer, other.outer), (self.inner, other.inner))
        )
        return Band(np.append(self.times, other.times), outer, inner)

    def __and__(self, other: Band) -> Band:
        """The better of each bound, for the same times."""
        return Band(self.times, np.fmin(self.outer, other.outer), np.fmax(self.inner, other.inner))

    @property
    def signs(self) -> Floats:
        return np.repeat([1.0, -1.0], len(self.times))

    @property
    def floor(self) -> float:
        return _FLOOR * float(np.abs(self.inner[np.isfinite(self.inner)]).max(initial=0.0)) + 1e-280

    def tolerances(self, gap: float) -> Floats:
        """For each end, a distance between its bounds that is sure to meet the gap."""
        widths = np.tile(self.inner.reshape(2, -1).sum(axis=0), 2)
        return MARGIN * np.maximum(gap * np.where(np.isfinite(widths), widths, 0.0), self.floor)

    @property
    def gaps(self) -> Floats:
        """For each end, the distance between its bounds as a share of the row's outer width."""
        distance, widths = self.outer - self.inner, np.tile(self.outer.reshape(2, -1).sum(axis=0), 2)
        shares = np.where(distance <= self.floor, 0.0, distance / np.maximum(widths, 1e-300))
        return np.where(np.isfinite(distance), shares, np.inf)


def is_patient(control: Control) -> bool:
    """Whether the caller has said how long to go on. Otherwise the effort is bounded."""
    return control.deadline < math.inf


def may_search(support: Support, control: Control, share: float = 1.0) -> bool:
    return not control.expired and (support.visits < share * _VISITS or is_patient(control))
