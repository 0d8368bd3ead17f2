"""Bands of any recursion: affine arithmetic on a cover of the feasible set, refined where it matters.

On each cell, the part of the output that is linear in the parameters is bounded over the cell's share of the
support's polytope. The same arithmetic at checked points gives values that are attained.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON, Interval
from boundfit.estimation.predict.band import Band, is_patient, may_search
from boundfit.estimation.predict.simulator import Simulator
from boundfit.search.control import Control
from boundfit.search.principal_frame import PrincipalFrame
from boundfit.search.support import Support

_SAMPLE = 48  # ends that guide a round
_SPLITS = 32  # cells that are split in a round
_POINTS = 192  # checked points that are simulated at once
_ROUNDS, _CELL_ROWS, _SEARCH_SHARE = 24, 1_000_000, 0.5  # the effort, if no time limit is given
_GUIDED_SHARE = 0.6  # of a time limit; the rest is kept for bounding every row on the cover
_MOST_NUMBERS = 5e7  # that the cells may hold
_SEARCHES = 8  # between two updates of the polytope
_FIRST_GOAL, _GOAL_STEP = 0.2, 0.4  # the gap is approached in stages, so that all rows gain alike


@dataclass(eq=False)
class _Cell:
    box: Interval
    centre: Floats
    radius: Floats
    slopes: Floats  # (times, coordinates), for units in [-1, 1]
    rest: Floats  # bounds each end, less its linear part
    error: Floats  # the part of `rest` that splitting removes
    bounds: Floats
    refined: Bools  # whether the present polytope was used for the bound
    scores: Floats  # each coordinate's share in the remainders


def simulation_band(simulator: Simulator, support: Support, control: Control) -> Band:
    band = Band.unknown(simulator.times)
    if len(band.times):
        _Cover(simulator, band, support, control).run()
    return band


class _Cover:
    def __init__(self, simulator: Simulator, band: Band, support: Support, control: Control) -> None:
        self.simulator, self.band, self.support, self.control = simulator, band, support, control
        control.report("shaping the feasible set")
        self.frame = PrincipalFrame(support, control)
        self.simulated = np.zeros(0, dtype=np.int64)  # the points of the cloud that were run
        self.cells: list[_Cell] = []
        self.rounds = self.work = 0
        self.random = np.random.default_rng(0)

    def run(self) -> None:
        band, control, directions = self.band, self.control, self._directions()
        goal, now = _FIRST_GOAL, time.monotonic()
        self.control = replace(control, deadline=now + _GUIDED_SHARE * (control.deadline - now))
        while not self.control.expired:
            goal = max(goal, control.gap)
            searched = self._shape(directions, 0.4 * goal)
            self.frame.refresh()
            if self.control.expired:  # a simulation that is stopped bounds nothing
                break
            self.cells = self.cells or self._cells([self.frame.whole()], [band.outer])
            for cell in self.cells if searched else ():
                cell.refined = ~np.isfinite(cell.error)
            while self._split(goal):
                pass
            if goal == control.gap or not (searched or self._may_split()):
                break
            goal *= _GOAL_STEP
        self.control = control
        self.cells = self.cells or self._cells([self.frame.whole()], [band.outer])
        self._refine(np.arange(len(band.outer)))
        while self._split(control.gap):
            self._refine(np.flatnonzero(band.gaps > control.gap))

    def _directions(self) -> Floats:
        """The directions in which the output moves with the monomials, near the middle of the set."""
        support, size = self.support, len(self.frame.axes)
        if not len(support.cloud):
            return np.zeros((0, size))
        radius = 1e-9 * np.maximum(support.box.rad, 1e-100)[None]
        centre = Interval.of(support.cloud.mean(axis=0)[None])
        slopes = self.simulator.run(centre, np.eye(size), radius, self.control).slopes[:, 0] / radius
        slopes = slopes[np.abs(slopes).max(axis=1, initial=0.0) < 1e100]
        return np.vstack([slopes, -slopes])[:: len(slopes) // 1000 + 1]

    def _shape(self, directions: Floats, gap: float) -> bool:
        """Bring the polytope and the cloud this close in these directions. True if that took searches."""
        support, control = self.support, self.control
        bounds, waiting = support.bound(directions, control), np.ones(len(directions), dtype=np.bool_)
        while may_search(support, control, _SEARCH_SHARE):
            attained = support.attained(directions)
            tolerances = gap * (attained + support.attained(-directions)) + 1e-280
            excess = np.where(waiting, (bounds - attained) / tolerances, 0.0)
            loose = np.flatnonzero(excess > 1)
            if not len(loose):
                break
            chosen = self.random.permutation(loose)[:_SEARCHES]
            support.tighten(directions[chosen], 0.5 * tolerances[chosen], control)
            bounds[loose], waiting[chosen] = support.bound(directions[loose], control), False
            control.report("shaping the feasible set", steps=support.visits)
        if len(support.cloud):
            best, counts = np.unique(
                np.append((directions @ support.cloud.T).argmax(axis=1), 0), return_counts=True
            )
            self._attain(best[np.argsort(-counts, kind="stable")])
        return not waiting.all()

    def _may_split(self) -> bool:
        held = len(self.cells) * (self.cells[0].slopes.size + 3 * len(self.band.outer))
        allowed = (self.rounds < _ROUNDS and self.work < _CELL_ROWS) or is_patient(self.control)
        return allowed and held < _MOST_NUMBERS and not self.control.expired

    def _split(self, goal: float) -> bool:
        """One round, guided by some ends whose gap is above the goal. False if no cell was split."""
        band, cells = self.band, self.cells
        unmet = np.flatnonzero(band.gaps > goal)
        if not len(unmet) or not self._may_split():
            return False
        worst = unmet[np.argsort(-band.gaps[unmet], kind="stable")]
        ends = np.union1d(worst[: _SAMPLE // 3], self.random.permutation(unmet)[: 2 * _SAMPLE // 3])
        self._refine(ends)
        self.control.report("covering the feasible set", float(band.gaps.max()), len(cells))
        if not (chosen := self._choose(ends, goal)):
            return False
        depth = min(
            int(np.log2(_SPLITS // len(chosen))) // 2 + 1, 3
        )  # a run costs much the same for few cells
        halves = [(part, cell.bounds) for cell in chosen for part in self._parts(cell, depth)]
        fresh = self._cells([box for box, _ in halves], [bounds for _, bounds in halves])
        self.cells = [cell for cell in cells if cell not in chosen] + fresh or cells
        self.rounds += 1
        self.work += max(len(fresh), _SPLITS) * len(band.times)
        return True

    def _parts(self, cell: _Cell, depth: int) -> list[Interval]:
        parts, scores = [cell.box], cell.scores.copy()
        for _ in range(depth):
            axis = int(scores.argmax())
            parts = [half for part in parts for half in self.frame.halves(part, axis)]
            scores[axis] /= 2
        return parts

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
        every = Interval(np.array([box.lo for box in boxes]), np.array([box.hi for box in boxes]))
        centres, radii = every.mid, np.maximum(every.rad, 1e-30)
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
            cells.append(
                _Cell(box, centres[k], radii[k], slopes.copy(), rest, error, bounds, unknown, found.scores[k])
            )
        return cells

    def _refine(self, ends: Ints) -> None:
        """Use the polytope on the cells with an end's greatest bounds, until no other could be greater."""
        band, support, cells, before = self.band, self.support, self.cells, len(self.support.cloud)
        bounds, done = (np.array([getattr(c, key)[ends] for c in cells]) for key in ("bounds", "refined"))
        maximisers, count = dict[int, Floats](), 1
        enough = (band.inner + 0.5 * band.tolerances(self.control.gap))[ends]
        while not self.control.expired:
            settled = np.fmax(np.where(done, bounds, -np.inf).max(axis=0), enough)
            open_ = np.where(~done & (bounds > settled), bounds, -np.inf)
            taken = (open_ > -np.inf) & (open_ >= np.sort(open_, axis=0)[-min(count, len(cells))])
            if not taken.any():
                break
            for owner in np.flatnonzero(taken.any(axis=1)):
                own = np.flatnonzero(taken[owner])
                found = self._use_polytope(cells[owner], ends[own])
                bounds[owner, own], done[owner, own] = cells[owner].bounds[ends[own]], True
                higher = bounds[owner, own] > settled[own]
                settled[own[higher]] = bounds[owner, own[higher]]
                maximisers.update(zip(own[higher].tolist(), found[higher], strict=True))
            count *= 4
        band.outer[:] = np.fmin(band.outer, np.max([cell.bounds for cell in cells], axis=0))
        points = np.array(list(maximisers.values()))[:: len(ends) // (4 * _SAMPLE) + 1]
        if support.separate(points):
            self.frame.refresh()
        support.offer(points)
        self._attain(np.arange(before, len(support.cloud)))

    def _use_polytope(self, cell: _Cell, ends: Ints) -> Floats:
        count = len(cell.slopes)
        costs = cell.slopes[ends % count] * np.where(ends < count, 1.0, -1.0)[:, None] / cell.radius
        found, points = self.frame.maximise(cell.box, costs)
        rest, size = cell.rest[ends], np.abs(costs) @ (np.abs(cell.centre) + cell.radius)
        rounding = (len(cell.centre) + 6) * EPSILON * (2 * size + np.abs(rest) + np.abs(found)) + 1e-290
        bounds = np.where(found == -np.inf, found, found - costs @ cell.centre + rest + rounding)
        cell.bounds[ends], cell.refined[ends] = np.fmin(cell.bounds[ends], bounds), True
        return points

    def _choose(self, ends: Ints, goal: float) -> list[_Cell]:
        """The cells whose remainders do most to keep the gap open."""
        band, cells = self.band, self.cells
        tolerances = band.tolerances(goal)[ends]
        bounds, errors = (np.array([getattr(c, key)[ends] for c in cells]) for key in ("bounds", "error"))
        excess = bounds - band.inner[ends]
        useful = (excess > tolerances) & (2 * errors >= 0.15 * excess)
        gains = np.where(useful, np.fmin(np.fmin(excess, 2 * errors) / tolerances, 1e9), 0.0)
        owned = bounds >= band.outer[ends]
        totals = (np.log1p(gains) * np.where(owned, 1.0, 0.02)).sum(axis=1) * [
            cell.scores.any() for cell in cells
        ]
        chosen = [cells[k] for k in np.argsort(-totals, kind="stable")[:_SPLITS] if totals[k] > 0]
        return chosen if (useful & owned).any() else []
