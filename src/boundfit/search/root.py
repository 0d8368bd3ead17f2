"""The work that comes before any branching: a box for the whole set, and its first points."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.active import ActiveSet
from boundfit.contractors.linear import LinearRelaxation
from boundfit.contractors.node import Node, Propagation
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.contractors.propagation import contract_box
from boundfit.program.outliers import settled
from boundfit.program.program import Constraint, Program
from boundfit.search.branch_and_bound import column_scale
from boundfit.search.control import Control
from boundfit.search.far_field import bound_far_field, thinned
from boundfit.search.local.descent import Candidate, LocalSearch
from boundfit.search.local.guess import least_squares_guess
from boundfit.search.local.iterate import Iterate, complete

_ROUNDS = 60
_WORTH_A_ROUND = 0.85  # narrowing goes on while some width falls to this share
_STARTS = 6
_VAST = 1e6


@dataclass(eq=False)
class Root:
    """A node that holds all points of a model."""

    presolved: PresolvedProgram
    node: Node
    active: ActiveSet

    @staticmethod
    def of(presolved: PresolvedProgram) -> Root:
        return Root(presolved, Node.root(presolved), ActiveSet.first(presolved.blocks, presolved.width))

    def copy(self) -> Root:
        return replace(self, node=self.node.copy())

    @property
    def box(self) -> Interval:
        """The range of each shared variable."""
        return Interval(self.node.lo, self.node.hi)[: self.presolved.shared]

    @property
    def bounded(self) -> bool:
        return bool(self.box.finite.all())

    def no_objective(self) -> Minorants:
        return Minorants(self.presolved.width, np.zeros(0, dtype=np.int64))

    def contract(self, control: Control) -> bool:
        """Narrow the box for as long as that pays. False proves that the set is empty."""
        presolved, node, nothing = self.presolved, self.node, self.no_objective()
        linear = LinearRelaxation(presolved, nothing, self.active, column_scale(presolved, node))
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS):
                widths = (node.hi - node.lo)[: presolved.epigraph]
                if not Propagation(presolved, nothing).contract(node, np.inf):
                    return False
                if control.expired:
                    break
                if not linear.contract(node, np.inf):
                    return False
                if not ((node.hi - node.lo)[: presolved.epigraph] < _WORTH_A_ROUND * widths).any():
                    break
        node.bound, self.active = -np.inf, linear.active
        return True

    def enclose(self, control: Control, further: tuple[Constraint, ...] = ()) -> bool:
        """Narrow the box, and try to make it finite, for the points that also meet `further`.

        False: there is none.
        """
        presolved = self.presolved
        program = replace(presolved.program, constraints=presolved.program.constraints + further)
        if further or not self.bounded:  # a model propagates along its chain only
            box = contract_box(thinned(program))
            if box is None:
                return False
            self._restrict(np.arange(presolved.shared), box[: presolved.shared])
        if not self.contract(control):
            return False
        # A link is ill-conditioned, so those whose parameters no other row needs are taken by themselves.
        apart = [c for c in program.constraints if c.link and presolved.only_linked[c.batch.variables[0, 0]]]
        rest = [c for c in program.constraints if c not in apart]
        with np.errstate(all="ignore"):
            return all(
                self._bound_far_field(replace(program, constraints=tuple(rows)), control)
                for rows in ([rest, apart] if apart else [rest])
            )

    def _bound_far_field(self, program: Program, control: Control) -> bool:
        """Bound the variables of these rows that have no box, or a vague one. False: the set is empty."""
        if control.expired or (near := self._near_box()).finite.all():
            return True
        control.report("bounding the far field")
        box = Interval.concatenate([near, self._local_box(near)])
        for monomials, ranges in bound_far_field(replace(program, box=box), control):
            matches = (monomials[:, None, :] == self.presolved.lifting.powers).all(axis=2)
            self._restrict(matches.argmax(axis=1)[matches.any(axis=1)], ranges[matches.any(axis=1)])
            if (self.node.lo > self.node.hi).any() or not self.contract(control):
                return False
            if self._near_box().finite.all():
                break
        return True

    def _guess(self) -> Floats:
        """A least-squares fit. What that leaves open is in mid-range, or near 0 if that range is vast."""
        box = self.box
        middle = np.where(box.rad > _VAST, np.clip(0.0, box.lo, box.hi), box.mid)
        return least_squares_guess(self.presolved, self.active, self.start(middle)).clip(box.lo, box.hi)

    def _near_box(self) -> Interval:
        """The shared variables' box without the ends that are so far out that a relaxation gains nothing."""
        presolved, box = self.presolved, self.box
        whole, fixings = Interval(self.node.lo, self.node.hi), settled(self.node.fixings)
        point = complete(presolved, self.start(self._guess()), whole)
        here = Iterate(presolved, point, fixings, self.no_objective(), self.active)
        vague, own = here.vague(whole)[: presolved.shared], point[: presolved.shared]
        limit = 0.01 * (box.hi - box.lo)
        return Interval(
            np.where(vague & ~(own - box.lo < limit), -np.inf, box.lo),
            np.where(vague & ~(box.hi - own < limit), np.inf, box.hi),
        )

    def _local_box(self, near: Interval) -> Interval:
        """The local variables' ranges, less those of function values that rest on the ends left out."""
        presolved, box = self.presolved, self.presolved.program.box.copy()
        if (near.finite < self.box.finite).any():
            loose = np.intersect1d(
                presolved.locals[presolved.defined[presolved.width :]], presolved.program.unmeasured
            )
            box.lo[loose], box.hi[loose] = -np.inf, np.inf
        return box[presolved.shared :]

    def rotate(self, points: list[Floats], control: Control) -> bool:
        """Take forms along the principal axes of these feasible points, if that helps.

        False: the set is empty.
        """
        presolved = self.presolved.rotated(points)
        if presolved is self.presolved:
            return True
        self.presolved, forms = presolved, slice(presolved.axes.start, presolved.epigraph)
        self.node.lo[forms], self.node.hi[forms] = -np.inf, np.inf
        self.node.weights = ()
        return self.contract(control)

    def learn(self, active: ActiveSet) -> None:
        """Take over the rows that a search found to matter."""
        self.active = self.active.extended(self.presolved.blocks, active.chosen, self.presolved.width)

    def _restrict(self, columns: Ints, ranges: Interval) -> None:
        self.node.lo[columns] = np.maximum(self.node.lo[columns], ranges.lo)
        self.node.hi[columns] = np.minimum(self.node.hi[columns], ranges.hi)

    def start(self, leading: Floats) -> Floats:
        """A point of the model with these leading variables, and the rest in mid-range."""
        declared = self.presolved.declared
        box = Interval(self.node.lo, self.node.hi)
        point = np.where(box.finite, box.mid, declared.mid.clip(box.lo, box.hi))
        point[: min(len(leading), self.presolved.shared)] = leading[: self.presolved.shared]
        if len(self.presolved.links) > 0 and len(leading) <= self.presolved.links.coordinates.min():
            return self.presolved.links.from_parameters(point)
        return point

    def natural_lengths(self, near: Candidate) -> Floats:
        """See `Iterate.natural_lengths`. An undetermined parameter has none, and lends none to another."""
        presolved = self.presolved
        with np.errstate(all="ignore"):
            lengths = (
                LocalSearch(presolved, self.node, self.no_objective(), self.active)
                .iterate(near)
                .natural_lengths
            )
            lengths[: presolved.shared][presolved.only_linked] = 0.0
            lengths[presolved.links.parameters] = presolved.links.lengths(near.point, lengths)
        return lengths

    def find(
        self, control: Control, start: Floats | None = None, *, attempts: int = _STARTS
    ) -> Candidate | None:
        """A feasible point, sought from `start`, a least-squares fit, the middle and random points."""
        box, random = self.box, np.random.default_rng(0)
        local = LocalSearch(self.presolved, self.node, self.no_objective(), self.active)
        with np.errstate(all="ignore"):
            guess = self._guess()
            points = [guess, box.mid] if start is None else [start, guess, box.mid]
            centre, spread = (
                np.where(box.finite, box.mid, guess),
                np.where(box.finite, box.rad, 2 * np.abs(guess) + (guess == 0)),
            )
            points += [centre + spread * random.uniform(-1, 1, len(box)) for _ in range(attempts)]
            for point in points[:attempts]:
                found = local.descend(
                    self.start(point), np.full(len(box), np.inf), self.node.fixings, 0.0, control
                )
                if found is not None or control.expired:
                    break
        self.active = local.active
        return found

    def scales(self, near: Candidate) -> Floats:
        """See `Iterate.scales`. They are those of the shared variables."""
        with np.errstate(all="ignore"):
            local = LocalSearch(self.presolved, self.node, self.no_objective(), self.active)
            return local.scales(near)[: self.presolved.shared]
