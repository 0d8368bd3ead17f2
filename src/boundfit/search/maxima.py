"""Branch and bound in reduced space: the greatest values of many outputs of one tape (single shooting).

All objectives share one tree of cells, which `search.tree.explore` takes in batches. The *cutoff* of one
is its attained value plus its tolerance. A cell that only a few objectives still need is copied for each, so
that each copy can be cut at its own cutoff. The invariant: for every objective, each feasible point lies in
a waiting cell whose bound holds for it, or has a value of at most `_closed`. The only rounding to charge is
that of split cells.

If the tape has a `Bilinear` equation, the simplices of `search.simplices` cover its points too. The two
covers take turns. The simplices rule out wide regions far sooner, and the cells converge faster at the end.

*Effort* is work in nominal seconds. It is counted and not timed, so it is the same on every machine.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EPSILON
from boundfit.arith.taylor import CENTRE, ERROR, HIGH, LOW, REST, SLOPES
from boundfit.contractors.cells import Aims, Visits
from boundfit.program.tape import Tape
from boundfit.search.control import Control
from boundfit.search.local.tape_points import PointSearch, output_objective
from boundfit.search.simplices import Candidate, Cover
from boundfit.search.splits import halves, sheared
from boundfit.search.tree import explore
from boundfit.search.visits import Layout, prefers_second_order, visit
from boundfit.search.workers import Workers

_MOST_NUMBERS = 4e7  # the floats that waiting cells may hold before the search gives up, to save memory
# The effort of one batch, and the most pieces into which it is divided for the workers. Larger batches have
# less overhead, but use new points later and respond later to a stop.
_BATCH_EFFORT, _PIECES = 0.3, 12
# A cell is copied for its objectives only once its scores sum to less than this. A larger one copies sooner,
# when a cutoff removes little and the copies repeat each other's work.
_ACCURATE = 0.05
_FEW_OBJECTIVES = 4  # a cell is copied for at most this many. More give more cuts, and repeat simulations.
# Once this many objectives stay open on a cell, the others wait for its children. More close objectives on
# larger cells, and solve more linear programs in vain.
_MOST_OPEN = 12
# The weight on the score of a symbol without terms of second order, which contraction mostly shrinks. A
# larger weight splits such symbols more often.
_FLAT = 0.05
_STARVED = 1e-4  # if the best score is that of a symbol below this share of the widest, the widest is split
# A cell is contracted again, and not split, if its symbols shrank to _WORTH_REPEATING of their width on
# average, or its nonlinear ones to _HALVED of their volume. Larger shares split less and repeat more.
_WORTH_REPEATING, _HALVED = 0.6, 0.5
_POLISHES = 12  # the most rounds of `polish`. More give tighter bounds when a search ends unfinished.
_MOST_MISSES = 3  # `descend_where_loose` ends after this many descents in a row that gain little
_FIRST_DESCENTS = 24  # the most objectives that `descend_from_known` tries. More delay the tree.
# Descents during the search get at most this share of the effort of its visits. More finds points sooner,
# and leaves less for the proof.
_LOCAL_SHARE = 0.25
# A descent that gains much is charged this share of its effort. With many objectives nearly all do, so it is
# charged in full while the median gap is over _LOOSE tolerances, when the proof matters more.
_COST_OF_SUCCESS, _LOOSE = 0.2, 3.0
# With many objectives, a visit only tries to bring each bound down to this share of its largest excess over
# the cutoff. A smaller share solves more linear programs in vain, and a larger one visits a cell more often.
_LEVEL = 0.5


@dataclass(eq=False)
class Batch:
    """Cells with the bound of each objective on them, and what their visit found."""

    cells: Floats
    bounds: Floats
    visits: Visits | None = None

    def copy(self) -> Batch:
        return self  # a visit says itself how much it shrank each cell


def attained(forms: Floats, signs: Floats) -> Floats:
    """Values that the signed outputs reach at a point: the centre and the noise, less the error."""
    return np.asarray(signs * forms[:, CENTRE] + (forms[:, REST] - forms[:, ERROR]))


class Maxima:
    """Proved and attained maxima of `signs * outputs` over the points of a tape with a finite box."""

    def __init__(
        self,
        tape: Tape,
        outputs: Ints,
        signs: Floats,
        tolerances: Callable[[Floats], Floats],
        control: Control,
        *,
        contracted: int | None = None,
        curved: int | None = None,
    ) -> None:
        """`tolerances` gives the gaps that count as closed, from the attained values.

        The coordinates from number `contracted` on only help to state the rows, and keep their box.
        Terms of second order are kept for all nonlinear coordinates, or for the first `curved`.
        """
        self.tape, self.outputs, self.signs = tape, outputs, signs
        self._tolerances, self.control, self.local = (
            tolerances,
            control,
            PointSearch(tape, control.should_stop),
        )
        self.inner, self._closed, self._cutoffs = np.full((3, len(outputs)), -np.inf)
        self.points = np.full((len(outputs), len(tape.box)), np.nan)
        """For each objective, the checked point that attains `inner`."""
        self.visits = 0
        self._layout = layout = Layout.of(tape, outputs, contracted, curved)
        shape, n, contracted = layout.shape, layout.shape.symbols, layout.contracted + layout.picked
        terms = tape.products
        self._solving = 1e-9 * (n + 2) * (n + 2) * (min(len(tape.rows.outputs), 200) + 50)  # effort of one LP
        self._visiting = (
            2e-9 * terms * (shape.errors + 80 + 400 * tape.noisy) + 3 * contracted * self._solving
        )
        self._effort, self._per_visit = 0.0, self._visiting + self._solving * len(outputs) / 20
        self._waiting = Batch(layout.root, np.full((1, len(outputs)), np.inf))
        cover = Cover(tape, layout, outputs, signs) if tape.bilinear else None
        self._cover = cover if cover is not None and cover.usable else None
        # The effort spent on simplices in this search, and by how much that exceeds their share.
        self._cover_effort = self._cover_lead = 0.0
        # The recent votes of `prefers_second_order` less those against, and the effort at which it is asked
        # again.
        self._votes = self._next_vote = 0.0
        # The local-search budget is the effort that descents may still use. Its rate falls while they fail.
        self._local_budget, self._budget_rate = 0.0, 1.0
        self._update()

    def _update(self) -> None:
        """Set the cutoffs, and put aside the bounds that are below them."""
        known, waiting = np.isfinite(self.inner), self._waiting
        tolerances = np.where(known, self._tolerances(np.where(known, self.inner, 0.0)), 0.0)
        cutoffs, units = self.inner + tolerances, np.maximum(tolerances, 1e-300)
        self._cutoffs = cutoffs = np.maximum(cutoffs, self._cutoffs)  # what is closed stays below its cutoff
        self.aims = Aims(self.outputs, self.signs, cutoffs, units, cutoffs, _MOST_OPEN)
        self._settle(waiting.bounds)
        if self._cover is not None:
            self._cover.settle(self.aims)
        if not (kept := (waiting.bounds > -np.inf).any(axis=1)).all():
            self._waiting = Batch(waiting.cells[kept], waiting.bounds[kept])

    def _settle(self, bounds: Floats) -> None:
        settled = bounds <= self.aims.cutoffs
        self._closed = np.maximum(self._closed, bounds.max(axis=0, where=settled, initial=-np.inf))
        bounds[settled] = -np.inf

    @property
    def outer(self) -> Floats:
        """A proved upper bound on each objective. It is -inf if the tape has no point."""
        waiting = self._waiting.bounds.max(axis=0, initial=-np.inf)
        outer = np.maximum(self._closed, waiting)
        if self._cover is not None:  # the cells leave out what the cover has closed
            outer = np.minimum(np.maximum(outer, self._cover.closed), self._cover.outer)
        return np.asarray(np.maximum(outer, self.inner))

    @property
    def finished(self) -> bool:
        waiting = self._waiting
        if self._cover is not None and not len(self._cover):
            return True
        return not len(waiting.cells) or waiting.cells.size + waiting.bounds.size > _MOST_NUMBERS

    def share_cover(self, cover: Cover | None) -> Cover | None:
        """Go on with the simplices of an earlier search, whose tape has every point of this one.

        Returns those that a later search can take over.
        """
        if self._cover is None or self._cover.bounds_objectives:
            return cover
        self._cover = self._cover if cover is None else cover
        return self._cover

    def offer(self, point: Floats) -> bool:
        """Take a point if it passes the check. True if that gained much for some objective."""
        return (out := self.local.check(point)) is not None and self._take(point, out)

    def assume(self, point: Floats) -> None:
        """Take a point that is known to be one of the tape's."""
        self._take(point, self.local.at(point))

    def _take(self, point: Floats, out: Floats) -> bool:
        values = attained(out[self.outputs], self.signs)
        better, useful = values > self.inner, (values > self.inner + 0.1 * self.aims.units).any()
        self.inner[better], self.points[better] = values[better], point
        return bool(useful)

    def descend(self, aim: int, start: Floats, lengths: Floats) -> bool:
        """Search locally for objective number `aim`. True if that gained much for some."""
        objective = output_objective(self.outputs[aim], self.signs[aim])
        found = self.local.maximise(objective, start, lengths, 0.03 * self.aims.units[aim])
        return found is not None and self._take(*found)

    def explore_toward(self, output: int, sign: float, start: Floats) -> None:
        """Take a point at which some other output is large."""
        found = self.local.maximise(output_objective(output, sign), start, self.tape.box.rad, 0.0)
        if found is not None:
            self._take(*found)

    def descend_from_known(self) -> None:
        """Search locally for evenly spaced objectives, each from its best point."""
        count = len(self.outputs)
        for objective in np.unique(
            np.linspace(0, count - 1, min(count, _FIRST_DESCENTS)).round().astype(int)
        ):
            self._update()
            if np.isfinite(self.inner[objective]) and not self.control.expired:
                self.descend(objective, self.points[objective], self.tape.box.rad)

    def descend_where_loose(self) -> None:
        """Bound all objectives, then descend for the loosest while that gains much. It suits a small set."""
        tried, misses = np.zeros(len(self.outputs), dtype=np.bool_), 0
        for _ in range(2):
            self.polish()
        while misses < _MOST_MISSES and not (self.finished or self.control.expired):
            excess = np.where(tried | np.isinf(self.inner), 0.0, (self.outer - self.inner) / self.aims.units)
            if not excess[objective := int(np.nan_to_num(excess).argmax())] > 1:
                break
            tried[objective] = True
            misses = 0 if self.descend(objective, self.points[objective], self.tape.box.rad) else misses + 1
            self._update()

    @property
    def effort(self) -> float:
        """The work so far, in nominal seconds on one core."""
        return self._effort + self._cover_effort + self.local.effort

    def run(self, effort: float = np.inf, stage: str = "closing the gap") -> None:
        """Go on until the gaps are closed, or for about so much more `effort`."""
        last, control, had_point = self.effort + effort, self.control, np.isfinite(self.inner).any()
        with Workers(self._layout, control) as self._workers, np.errstate(all="ignore"):
            self._update()
            while not (self.finished or control.expired or self.effort >= last):
                self._step()
                self._update()
                excess = np.max((self.outer - self.inner) / self.aims.units)
                control.report(
                    stage, float(np.nan_to_num(control.gap * excess, nan=np.inf, posinf=np.inf)), self.visits
                )
        if not (had_point or self._layout.shape.scored) and (self.outer > self.aims.cutoffs).any():
            self.descend_from_known()  # a linear tape is never split, so its search starts few descents

    def _step(self) -> None:
        """Visit a batch of simplices or of cells, so that each kind gets its share of the effort."""
        cover, before = self._cover, self._effort
        share = 0.0 if cover is None else cover.share
        if cover is None or not share or (self._cover_lead > 0 and share < 1):
            list(explore(self, [self._contract], self._branch, 1, self.control, self._primal_heuristic))
            self._cover_lead -= share * (self._effort - before)
            return
        before, visits = cover.effort, cover.visits
        candidates = cover.refine(self.aims, self._workers)
        self.visits += cover.visits - visits
        self._cover_effort += cover.effort - before
        self._cover_lead += (1 - share) * (cover.effort - before)
        self._local_budget += self._budget_rate * _LOCAL_SHARE * (cover.effort - before)
        if cover.bounds_objectives or np.isinf(self.inner).all():
            self._descend_from(
                (each.objective, self._completed(each), self.tape.box.rad) for each in candidates
            )

    def _completed(self, candidate: Candidate) -> Floats:
        """The objective's best point, with the coordinates that the candidate gives."""
        assert self.tape.bilinear is not None
        point = np.where(np.isnan(known := self.points[candidate.objective]), self.tape.box.mid, known)
        places, variables = np.nonzero(self.tape.coordinates[:, None] == self.tape.bilinear.variables)
        point[places] = candidate.values[variables]
        return point

    def polish(self) -> None:
        """Before a search is left unfinished, bound every objective on the cells that matter most."""
        with Workers(self._layout, self.control) as self._workers, np.errstate(all="ignore"):
            self.aims = self.aims._replace(levels=self.aims.cutoffs, most_open=len(self.outputs))
            waiting, done = self._waiting, Batch(self._waiting.cells[:0], self._waiting.bounds[:0])
            for _ in range(_POLISHES):
                chosen = (waiting.bounds > done.bounds.max(axis=0, initial=-np.inf)) & (
                    waiting.bounds >= waiting.bounds.max(axis=0, initial=-np.inf)
                )
                if not (chosen := chosen.any(axis=1)).any() or self.control.expired:
                    break
                self._waiting, batch = done, Batch(waiting.cells[chosen], waiting.bounds[chosen])
                if self._contract(batch) and batch.visits is not None:
                    self.extend([Batch(batch.visits.cells, batch.visits.bounds)])
                waiting, done = Batch(waiting.cells[~chosen], waiting.bounds[~chosen]), self._waiting
            self._waiting = waiting
            self.extend([done])
            self._update()

    def _excess(self, bounds: Floats) -> Floats:
        """Each cell's priority. The bounds of an objective without a point count as they are."""
        known = np.isfinite(self.inner)
        excess = np.where(known, (bounds - self.aims.cutoffs) / self.aims.units, bounds)
        return np.asarray(excess.max(axis=1, initial=-np.inf))

    def take(self) -> Batch:
        """The cells whose bounds are furthest above the cutoffs. With many objectives, it sets the levels."""
        waiting, aims = self._waiting, self.aims
        priorities = self._excess(waiting.bounds)
        if len(self.outputs) > _MOST_OPEN and np.isfinite(self.inner).all():
            excess = (waiting.bounds - aims.cutoffs) / aims.units
            worst = excess.max(axis=0, where=np.isfinite(excess), initial=0.0)
            worst = np.maximum(worst, np.median(worst))
            self.aims = aims = aims._replace(
                levels=aims.cutoffs
                + np.where(worst > 1, np.minimum(_LEVEL * worst, 1 / self.control.gap), 0.0) * aims.units
            )
            priorities = np.where(waiting.bounds > aims.levels, excess / np.maximum(worst, 1.0), -np.inf).max(
                axis=1
            )
        most = max(int(_BATCH_EFFORT / self._per_visit), _PIECES)
        chosen = np.zeros(len(waiting.cells), dtype=np.bool_)
        count = min(max(len(chosen) // 2, 16), most, max(np.count_nonzero(priorities > -np.inf), 1))
        chosen[np.argsort(-priorities, kind="stable")[:count]] = True
        self._waiting = Batch(waiting.cells[~chosen], waiting.bounds[~chosen])
        return Batch(waiting.cells[chosen], waiting.bounds[chosen])

    def extend(self, batches: Sequence[Batch], /) -> None:
        every = [self._waiting, *batches]
        self._waiting = Batch(np.concatenate([b.cells for b in every]), np.vstack([b.bounds for b in every]))

    def _contract(self, batch: Batch) -> bool:
        """Visit the cells. Those that a stopped run does not reach go back as they are."""
        count, whole = len(batch.cells), Visits.of(batch.cells, batch.bounds, self._layout.shape)
        ends = np.linspace(0, count, min(count, _PIECES, int(count * self._visiting / 3e-3) + 1) + 1).astype(
            int
        )
        pieces = [whole.take(slice(a, b)) for a, b in itertools.pairwise(ends)]
        if self._effort >= self._next_vote and count >= _PIECES:
            vote = prefers_second_order(self._layout, self.aims, batch.cells, batch.bounds, self.control)
            if vote is not None:
                self._votes, self._next_vote = (
                    0.6 * self._votes + 2 * vote - 1,
                    1.3 * self._effort + _BATCH_EFFORT,
                )
        simplices = None if self._cover is None else self._cover.simplices
        found = self._workers.map(
            visit, [(self.aims, piece, simplices, self._votes >= 0) for piece in pieces]
        )
        self.extend([Batch(p.cells, p.bounds) for p, done in zip(pieces, found, strict=True) if done is None])
        if not (done := [each for each in found if each is not None]):
            return False
        visits = Visits(*map(np.concatenate, zip(*done, strict=True)))
        cut = visits.objective[visits.cut]
        self._closed[cut] = np.maximum(self._closed[cut], self.aims.cutoffs[cut])
        self._settle(visits.bounds)
        effort = len(visits.cells) * self._visiting + visits.solved.sum() * self._solving + 5e-4
        self.visits, self._effort = self.visits + len(visits.cells), self._effort + effort
        self._per_visit = effort / len(visits.cells)
        self._local_budget += self._budget_rate * _LOCAL_SHARE * effort
        kept = np.asarray((visits.bounds > -np.inf).any(axis=1))
        batch.visits = visits.take(kept)
        return bool(kept.any())

    def _primal_heuristic(self, batch: Batch, control: Control) -> bool:
        visits = batch.visits
        assert visits is not None
        order, lengths = (
            np.argsort(-self._excess(visits.bounds), kind="stable"),
            (visits.cells[..., HIGH] - visits.cells[..., LOW])[:, : len(self.tape.box)],
        )
        best = order[np.sort(np.unique(visits.objective[order], return_index=True)[1])]
        self._descend_from(
            (int(visits.objective[k]), self._layout.original(visits.points[k]), lengths[k]) for k in best
        )
        return False

    def _descend_from(self, starts: Iterable[tuple[int, Floats, Floats]]) -> None:
        """Descend once for each objective, within the local-search budget. Success costs less."""
        tried, loose = set[int](), np.median((self.outer - self.inner) / self.aims.units) > _LOOSE
        success = 1.0 if loose and len(self.outputs) > _MOST_OPEN else _COST_OF_SUCCESS
        for objective, point, lengths in starts if self._local_budget > 0 else ():
            if objective not in tried:
                tried.add(objective)
                before = self.local.effort
                useful = self.offer(point.clip(self.tape.box.lo, self.tape.box.hi))
                useful |= self.descend(objective, point, lengths)
                self._local_budget -= (self.local.effort - before) * (success if useful else 1.0)
                self._budget_rate = 1.0 if useful else max(0.8 * self._budget_rate, 0.1)
            if self._local_budget <= 0 or self.control.expired:
                break

    def _branch(self, batch: Batch, before: Batch) -> list[Batch]:
        visits, scored = batch.visits, self._layout.shape.scored
        assert visits is not None
        cells, bounds, every = visits.cells, visits.bounds, np.arange(len(visits.cells))
        if not self._layout.shape.symbols:
            self._closed = np.maximum(self._closed, bounds.max(axis=0))
            return []
        forms = cells[:, : len(self.tape.box)]
        slopes = np.abs(forms[:, :, SLOPES : SLOPES + max(scored, 1)])
        rounding = forms[:, :, ERROR] + EPSILON * np.abs(forms[:, :, CENTRE])
        coarse = np.asarray((slopes > 4 * rounding[..., None]).any(axis=1))
        widths = (slopes / np.maximum(self._layout.tape.box.rad, 1e-300)[:, None]).max(axis=1)
        scores = np.nan_to_num(self._worth(visits) * visits.shrunk[:, :scored]) if scored else 0 * widths
        scores = scores * coarse
        trusted = widths[every, scores.argmax(axis=1)] > _STARVED * widths.max(axis=1)
        symbol = (np.where((scores.any(axis=1) & trusted)[:, None], scores, widths) * coarse).argmax(axis=1)
        shrunk = visits.shrunk[:, : self._layout.contracted]
        again = np.exp(np.log(np.maximum(shrunk, 1e-3)).mean(axis=1)) < _WORTH_REPEATING
        again |= visits.shrunk[:, :scored].prod(axis=1) < _HALVED
        again |= (bounds <= self.aims.levels).all(axis=1)
        leaves = ~coarse[every, symbol] | (not scored and ~again)
        self._close(Batch(cells[leaves], bounds[leaves]))
        split = ~again & ~leaves
        again, accurate = again & ~leaves, (visits.scores + visits.smears).sum(axis=1) < _ACCURATE
        parents = cells[split]
        if self._layout.slabs and split.any():
            parents = sheared(parents, symbol[split], self._layout.changes(parents))
        parts = [(cells[again], again), *((half, split) for half in halves(parents, symbol[split]))]
        return [self._copied(Batch(own, bounds[chosen]), accurate[chosen]) for own, chosen in parts]

    def _close(self, leaves: Batch) -> None:
        """Keep the bounds of cells that cannot be split.

        The objectives that their visit skipped are bounded first.
        """
        aims = self.aims
        if len(leaves.cells) and (len(self.outputs) > aims.most_open):
            whole = aims._replace(levels=aims.cutoffs, most_open=len(self.outputs))
            visits = Visits.of(leaves.cells, leaves.bounds, self._layout.shape)
            visit(self._layout, (whole, visits, None, self._votes >= 0), self.control)
            cut = visits.objective[visits.cut]
            self._closed[cut] = np.maximum(self._closed[cut], aims.cutoffs[cut])
        self._closed = np.maximum(self._closed, leaves.bounds.max(axis=0, initial=-np.inf))

    def _worth(self, visits: Visits) -> Floats:
        """What a split of each scored symbol would gain."""
        shape = self._layout.shape
        return (visits.scores + visits.smears) * np.where(np.arange(shape.scored) < shape.curved, 1.0, _FLAT)

    def _copied(self, batch: Batch, accurate: Bools) -> Batch:
        """The batch, with each accurate cell that few objectives need replaced by a copy for each."""
        waiting = batch.bounds > -np.inf
        if any(np.isin(self.outputs, each.outputs).any() for each in self._layout.recurrences):
            return batch  # the observer takes an objective that is closed on a cell to be below its cutoff
        few = accurate & (waiting.sum(axis=1) <= min(_FEW_OBJECTIVES, waiting.shape[1] // 2))
        cells, objectives = np.nonzero(waiting & few[:, None])
        bounds = np.full((len(cells), waiting.shape[1]), -np.inf)
        bounds[np.arange(len(cells)), objectives] = batch.bounds[cells, objectives]
        return Batch(
            np.concatenate([batch.cells[~few], batch.cells[cells]]), np.vstack([batch.bounds[~few], bounds])
        )
