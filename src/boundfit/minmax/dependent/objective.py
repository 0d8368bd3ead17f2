"""An objective whose minorants hold on one box of decisions each."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.objective import Minorants


class MinorantSource(Protocol):
    """Linear functions of the decision, each as its slopes and then its constant."""

    def tangents(self, decision: Floats) -> Floats:
        """At least one estimate of the worst case near `decision`. No bound uses them."""

    def below(self, centre: Floats, radius: Floats) -> Floats | None:
        """Functions proved to lie below the worst case on a box. None if no decision there has one."""


class BoxMinorants(Minorants):
    """Asks its source anew for each box. `rows` holds tangents, for local search to follow."""

    def __init__(self, width: int, scale: Floats, source: MinorantSource) -> None:
        """`scale` has a length for each variable of the decision."""
        self._places = np.append(np.arange(len(scale)), -1)
        super().__init__(width, self._places)
        self._width, self._scale, self._source = width, scale, source
        self._below = np.zeros((0, len(scale) + 1))

    @property
    def exact(self) -> bool:
        return False

    def _estimate(self, decision: Floats) -> float:
        return float((self._source.tangents(decision) @ np.append(decision, 1.0)).max())

    def value(self, columns: Floats) -> float:
        return self._estimate(columns[: len(self._scale)])

    def refine(self, columns: Floats, tolerance: float) -> bool:
        """Keep the tangents here, and a few recent ones that lie below them: they stop a descent's zigzag."""
        size = len(self._scale)
        tangents = np.zeros((len(here := self._source.tangents(columns[:size])), self._width + 1))
        tangents[:, self._places] = here
        recent = self.rows[self.rows @ columns < (tangents @ columns).max() - tolerance][-3 * size - 1 :]
        self.rows = np.concatenate([recent, tangents])
        return False

    def relax(self, centre: Floats, radius: Floats, unbounded: Floats) -> tuple[Floats, Floats, float, float]:
        size, known = len(self._scale), Minorants(self._width, self._places)
        below = None if unbounded[:size].any() else self._source.below(centre[:size], radius[:size])
        self._below = self._below[:0] if below is None else below
        for row in self._below:
            known.add(Interval.of(row))
        matrix, sides, least, most = known.relax(centre, radius, unbounded)
        if below is None and not unbounded[:size].any():
            return matrix, sides, np.inf, -np.inf
        return (matrix, sides, least, most) if len(known) else (matrix, sides, -np.inf, np.inf)

    def scores(self, point: Floats, centre: Floats, radius: Floats) -> Floats:
        size, scores = len(self._scale), np.zeros(len(point))
        lost = max(
            self._estimate(at) - float((self._below @ np.append(at, 1.0)).max(initial=-np.inf))
            for at in (point[:size], centre[:size])
        )
        shares = np.nan_to_num(radius[:size] / self._scale, posinf=0.0)
        scores[:size] = np.clip(lost, 1e-280, 1e280) * shares / max(shares.sum(), 1e-300)
        return scores
