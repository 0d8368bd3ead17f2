"""Bands of any recursion: affine arithmetic on a cover of the feasible set, refined where it matters.

On each cell, the part of the output that is linear in the parameters is bounded over the cell's share of the
support's polytope. The same arithmetic at checked points gives values that are attained.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from boundfit.algebra.arrays import Bools, Floats, Ints
from boundfit.algebra.interval import EPSILON, Interval
from boundfit.estimation.prediction.affine import Simulator
from boundfit.estimation.prediction.band import Band, is_patient, may_search
from boundfit.optimize.control import Control
from boundfit.optimize.cover import Frame
from boundfit.optimize.support import Support

_SAMPLE = 96  # ends that guide a round
_SPLITS = 32  # cells that are split in a round
_POINTS = 128  # checked points that are simulated at once
_ROUNDS, _CELL_ROWS = 24, 1_000_000  # the effort, if no time limit is given
_MOST_NUMBERS = 5e7  # that the cells may hold
_SEARCHES, _SEARCH_SHARE = 16, 0.3


@dataclass(eq=False)
class _Cell:
    box: Interval
    slopes: Floats  # (times, coordinates), for units in [-1, 1]
    rest: Floats  # bounds each end, less its linear part
    error: Floats  # the part of `rest` that splitting removes
    bounds: Floats
    refined: Bools  # whether the polytope was used for the bound
    axis: int


def simulation_band(simulator: Simulator, support: Support, control: Control) -> Band:
    band = Band.unknown(simulator.times)
    if len(band.times):
        _Cover(simulator, band, support, control).run()
    return band


class _Cover:
    def __init__(self, simulator: Simulator, band: Band, support: Support, control: Control) -> None:
        self.simulator, self.band, self.support, self.control = simulator, band, support, control
        control.report("shaping the feasible set")
        self.frame = Frame(support, control)
        self.simulated = np.zeros(0, dtype=np.int64)  # the points of the cloud that were run

    def run(self) -> None:
        band, control, frame = self.band, self.control, self.frame
        self._aim()
        frame.refresh()
        cells, random = self._cells([frame.whole()], [band.outer]), np.random.default_rng(0)
        rounds = work = 0
        while not control.expired and ((rounds < _ROUNDS and work < _CELL_ROWS) or is_patient(control)):
            unmet = np.flatnonzero(band.gaps > control.gap)
            worst = unmet[np.argsort(-band.gaps[unmet], kind="stable")]
            ends = np.union1d(worst[: _SAMPLE // 3], random.permutation(unmet)[: 2 * _SAMPLE // 3])
            self._refine(cells, ends)
            control.report("covering the feasible set", float(band.gaps.max()), len(cells))
            chosen = self._choose(cells, ends)
            if not chosen or len(cells) * (cells[0].slopes.size + 3 * len(band.outer)) > _MOST_NUMBERS:
                break
            halves = [(half, cell.bounds) for cell in chosen for half in frame.halves(cell.box, cell.axis)]
            fresh = self._cells([box for box, _ in halves], [bounds for _, bounds in halves])
            cells = [cell for cell in cells if cell not in chosen] + fresh or cells
            rounds, work = rounds + 1, work + max(len(fresh), _SPLITS) * len(band.times)
        self._refine(cells, np.arange(len(band.outer)))

    def _aim(self) -> None:
        """Make the polytope and the cloud good in the directions in which the output moves."""
        band, support, control, size = self.band, self.support, self.control, len(self.frame.axes)
        if not len(support.cloud):
            return
        radius = 1e-9 * np.maximum(support.box.rad, 1e-100)[None]
        centre = Interval.of(support.cloud.mean(axis=0)[None])
        slopes = self.simulator.run(centre, np.eye(size), radius, control).slopes[:, 0] / radius
        slopes = slopes[np.abs(slopes).max(axis=1, initial=0.0) < 1e100]
        directions = np.vstack([slopes, -slopes])[:: len(slopes) // 1000 + 1]
        bounds, waiting = support.bound(directions, control), np.ones(len(directions), dtype=np.bool_)
        while may_search(support, control, _SEARCH_SHARE):
            attained = support.attained(directions)
            tolerances = max(0.3 * control.gap, 0.003) * (attained + support.attained(-directions)) + 1e-280
            excess = np.where(waiting, (bounds - attained) / tolerances, 0.0)
            chosen = np.argsort(-excess, kind="stable")[: min(_SEARCHES, (excess > 1).sum())]
            if not len(chosen):
                break
            support.tighten(directions[chosen], tolerances[chosen], control)
            bounds, waiting[chosen] = support.bound(directions, control), False
            control.report("shaping the feasible set", steps=support.visits)
        best, counts = np.unique((directions @ support.cloud.T).argmax(axis=1), return_counts=True)
        self._attain(
            best[np.argsort(-counts, kind="stable")] if len(best) and band.times.size else np.arange(1)
        )

    def _attain(self, points: Ints) -> None:
        points = points[~np.isin(points, self.simulated)][:_POINTS]
        if not len(points):
            return
        self.simulated = np.append(self.simulated, points)
        found = self.simulator.at_points(self.support.cloud[points], self.control)
        values = np.vstack([found.centre, -found.centre]) + np.tile(found.noise - found.error, (2, 1))
        self.band.inner[:] = np.fmax(self.band.inner, np.fmax.reduce(values, axis=1))

    def _cells(self, boxes: list[Interval], known: list[Floats]) -> list[_Cell]:
        """Simulate on each box. `known` has bounds that hold on it already."""
        if not boxes:
            return []
        frame, cells = self.frame, []
        centres, radii = np.array([box.mid for box in boxes]), np.array([_radius(box) for box in boxes])
        monomials = (Interval.of(centres[:, None, :]) * frame.axes).sum(axis=2) + frame.origin
        found = self.simulator.run(monomials, frame.axes, radii, self.control)
        for k, box in enumerate(boxes):
            centre, slopes = found.centre[:, k], found.slopes[:, k]
            spread = Interval.of(found.noise[:, k]) + found.error[:, k]
            rest = Interval.concatenate([spread + centre, spread - centre]).hi
            linear = np.tile(Interval.of(np.abs(slopes)).sum(axis=1).hi, 2)
            bounds = np.fmin(known[k], (Interval.of(rest) + linear).hi)
            unknown = ~np.isfinite(rest + linear)
            bounds[unknown] = known[k][unknown]
            error = np.where(unknown, np.inf, np.tile(found.error[:, k], 2))
            axis = int(found.blame[k].argmax()) if found.blame[k].any() else -1
            cells.append(_Cell(box, slopes.copy(), rest, error, bounds, unknown, axis))
        return cells

    def _refine(self, cells: list[_Cell], ends: Ints) -> None:
        """Use the polytope on whichever cell has an end's greatest bound, until that bound stays greatest."""
        band, support, before = self.band, self.support, len(self.support.cloud)
        bounds, done = (np.array([getattr(c, key)[ends] for c in cells]) for key in ("bounds", "refined"))
        points, waiting = np.full((len(ends), len(support.polytope.lo)), np.nan), np.arange(len(ends))
        while len(waiting) and not self.control.expired:
            owners = bounds[:, waiting].argmax(axis=0)
            fresh = ~done[owners, waiting]
            waiting, owners = waiting[fresh], owners[fresh]
            for owner in np.unique(owners):
                own = waiting[owners == owner]
                points[own] = self._use_polytope(cells[owner], ends[own])
                bounds[owner, own], done[owner, own] = cells[owner].bounds[ends[own]], True
        band.outer[:] = np.fmin(band.outer, np.max([cell.bounds for cell in cells], axis=0))
        points = points[~np.isnan(points).any(axis=1)][:: len(ends) // (4 * _SAMPLE) + 1]
        if support.separate(points):
            self.frame.refresh()
        support.offer(points)
        self._attain(np.arange(before, len(support.cloud)))

    def _use_polytope(self, cell: _Cell, ends: Ints) -> Floats:
        slopes = cell.slopes[ends % len(cell.slopes)] * self.band.signs[ends, None]
        costs = slopes / _radius(cell.box)
        found, points = self.frame.maximise(cell.box, costs)
        rounding = 4 * EPSILON * np.abs(slopes).sum(axis=1) + 1e-290
        bounds = (
            Interval.of(found) - (Interval.of(costs) * cell.box.mid).sum(axis=1) + rounding + cell.rest[ends]
        )
        cell.bounds[ends], cell.refined[ends] = np.fmin(cell.bounds[ends], bounds.hi), True
        return points

    def _choose(self, cells: list[_Cell], ends: Ints) -> list[_Cell]:
        """The cells whose remainders do most to keep the gap open."""
        band = self.band
        tolerances = band.tolerances(self.control.gap)[ends]
        bounds, errors = (np.array([getattr(c, key)[ends] for c in cells]) for key in ("bounds", "error"))
        gains = np.fmin(bounds - band.inner[ends], 2 * errors) / tolerances
        gains[~(bounds - band.inner[ends] > tolerances) | ~(gains > 0.2)] = 0.0
        scores = np.log1p(np.fmin(gains, 1e9)) * np.where(bounds >= band.outer[ends], 1.0, 0.02)
        totals = scores.sum(axis=1) * [cell.axis >= 0 for cell in cells]
        return [cells[k] for k in np.argsort(-totals, kind="stable")[:_SPLITS] if totals[k] > 0]


def _radius(box: Interval) -> Floats:
    return np.maximum(box.rad, 1e-30)
