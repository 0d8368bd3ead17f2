"""The work that comes before any branching: a box for the whole set, and its first points.

The box is proved: it changes only by contractors and by `search.far_field`. The starting points are guesses.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.contractors.elimination import ActiveSet
from boundfit.contractors.linear import LinearRelaxation
from boundfit.contractors.linearised import Jacobian
from boundfit.contractors.node import Contractor, Node, Propagation
from boundfit.contractors.objective import Minorants
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.contractors.propagation import contract_box
from boundfit.program.outliers import no_fixings, settled
from boundfit.program.program import Constraint, Program
from boundfit.search.branch_and_bound import usual_contractors
from boundfit.search.control import Control
from boundfit.search.far_field import bound_by_least_squares, bound_far_field, thinned
from boundfit.search.local.descent import Candidate, LocalSearch
from boundfit.search.local.iterate import complete
from boundfit.search.tightening import contract_repeatedly

_STARTS = 6  # descents for a first point: more find one more often, and take longer where there is none
# A linear program with at most this many matrix entries is solved with all its rows at once. A larger value
# saves scans for violated rows, and takes memory.
_MOST_ENTRIES = 500_000
# A linear program is contracted again only if a width fell to this share. Its bounds are exact after one
# round, except for rounding in proportion to the box.
_WORTH_A_ROUND_IF_LINEAR = 1e-4
_VAST = 1e6  # the middle of a range with a larger radius is a worse guess than 0


@dataclass(eq=False)
class Root:
    """A node that holds all points of a presolved program."""

    presolved: PresolvedProgram
    node: Node
    active: ActiveSet
    vertices: Sequence[Floats] = ()
    """For a linear program, the columns where each shared variable is least and greatest."""
    tight: bool = False
    """Whether the box is known to fit the set closely, so that no finite range is too wide."""

    @staticmethod
    def of(presolved: PresolvedProgram) -> Root:
        return Root(presolved, Node.root(presolved), ActiveSet.first(presolved.blocks, presolved.width))

    def copy(self) -> Root:
        return replace(self, node=self.node.copy())

    @property
    def box(self) -> Interval:
        """The range of each shared variable."""
        return self.node.box[: self.presolved.shared]

    @property
    def bounded(self) -> bool:
        return bool(self.box.finite.all())

    def local_search(self) -> LocalSearch:
        """Return a local search with no objective, which looks for any feasible point in the box."""
        return LocalSearch(self.presolved, self.node, Minorants.none(self.presolved.width), self.active)

    @property
    def propagate(self) -> Contractor:
        """The contractor that only propagates, for this node or a part of it."""
        return Propagation(self.presolved, Minorants.none(self.presolved.width)).contract

    def contract(self, control: Control) -> bool:
        """Contract the box for as long as that pays. False proves that the set is empty."""
        presolved, node = self.presolved, self.node
        blocks, width = presolved.blocks, presolved.width
        whole = presolved.linear and self.bounded and sum(map(len, blocks)) * width <= _MOST_ENTRIES
        active = ActiveSet.first(blocks, width, _MOST_ENTRIES) if whole else self.active
        linear = LinearRelaxation(
            presolved, Minorants.none(width), active, node.scale, lambda: control.overdue
        )
        with np.errstate(all="ignore"):
            contractors, share = usual_contractors(linear), _WORTH_A_ROUND_IF_LINEAR * presolved.linear
            if not contract_repeatedly(contractors, node, presolved.epigraph, control, share):
                return False
        node.bound, self.vertices = -np.inf, list(linear.vertices[: 2 * presolved.shared * presolved.linear])
        if not whole:
            self.active = linear.active
        elif self.vertices:
            self.active = self.active.extended(blocks, linear.used_rows(), width)
        return True

    def enclose(
        self, control: Control, further: tuple[Constraint, ...] = (), *, roughly: bool = False
    ) -> bool:
        """Contract the box, to a finite one if possible, for the points that also meet `further`.

        Returns False if it proves that there are none. If `roughly`, propagation replaces the usual
        contractors.
        """
        presolved = self.presolved
        contract = partial(self.propagate, self.node) if roughly else partial(self.contract, control)
        program = replace(presolved.program, constraints=presolved.program.constraints + further)
        # least squares is quick, so it suits a run that is out of time, and it is enough for a linear program
        if not self.bounded and (presolved.linear or control.expired):
            with np.errstate(all="ignore"):
                self._restrict(bound_by_least_squares(program))
        if further or not self.bounded:  # `Propagation` uses the coupling rows only
            box = contract_box(thinned(program))
            if box is None:
                return False
            self.node.restrict(np.arange(presolved.shared), box[: presolved.shared])
        if (self.node.lo > self.node.hi).any() or not contract():
            return False
        # Links are ill-conditioned, so a link whose parameter is in no other row is bounded separately.
        alone = presolved.links.only_linked
        apart = [c for c in program.constraints if c.link and alone[c.batch.variables[0, 0]]]
        rest = [c for c in program.constraints if c not in apart]
        with np.errstate(all="ignore"):
            return all(
                self._bound_far_field(replace(program, constraints=tuple(rows)), control, contract)
                for rows in ([rest, apart] if apart else [rest])
            )

    def _bound_far_field(self, program: Program, control: Control, contract: Callable[[], bool]) -> bool:
        """Bound the variables whose ranges are infinite or too wide. False proves that the set is empty."""
        if control.expired or (self.tight and self.bounded) or (near := self._near_box()).finite.all():
            return True
        control.report("bounding the far field")
        box = Interval.concatenate([near, self._local_box(near)])
        for found in bound_far_field(replace(program, box=box), control):
            self._restrict([found])
            if (self.node.lo > self.node.hi).any() or not contract():
                return False
            if self._near_box().finite.all():
                break
        return True

    def _restrict(self, found: Iterable[tuple[Ints, Interval]]) -> None:
        """Intersect the box with these proved ranges of monomials, where a monomial has a column."""
        for monomials, ranges in found:
            matches = (monomials[:, None, :] == self.presolved.lifting.powers).all(axis=2)
            self.node.restrict(matches.argmax(axis=1)[matches.any(axis=1)], ranges[matches.any(axis=1)])

    def _guess(self) -> Floats:
        """Guess the shared variables by least squares.

        One that the fit leaves open is put in mid-range, or near 0 if its range is vast.
        """
        box = self.box
        middle = np.where(box.rad > _VAST, np.clip(0.0, box.lo, box.hi), box.mid)
        return _least_squares(self.presolved, self.active, self.start(middle)).clip(box.lo, box.hi)

    def _near_box(self) -> Interval:
        """Return the shared variables' box, without the ends that are too far out to help a relaxation."""
        presolved, box = self.presolved, self.box
        whole, fixings = self.node.box, settled(self.node.fixings)
        point = complete(presolved, self.start(self._guess()), whole)
        here = self.local_search().iterate(Candidate(point, fixings))
        too_wide, own = here.too_wide(whole)[: presolved.shared], point[: presolved.shared]
        limit = 0.01 * (box.hi - box.lo)
        return Interval(
            np.where(too_wide & ~(own - box.lo < limit), -np.inf, box.lo),
            np.where(too_wide & ~(box.hi - own < limit), np.inf, box.hi),
        )

    def _local_box(self, near: Interval) -> Interval:
        """Return the local variables' ranges. If `near` drops an end, unmeasured function values get none.

        Their ranges may have been derived from the end that was dropped.
        """
        presolved, box = self.presolved, self.presolved.program.box.copy()
        if (near.finite < self.box.finite).any():
            loose = np.intersect1d(
                presolved.locals[presolved.defined[presolved.width :]], presolved.program.unmeasured
            )
            box.lo[loose], box.hi[loose] = -np.inf, np.inf
        return box[presolved.shared :]

    def rotate(self, points: list[Floats], control: Control) -> bool:
        """Use coordinates along these points' principal axes, if that helps. False proves the set empty."""
        presolved = self.presolved.rotated(points)
        if presolved is self.presolved:
            return True
        self.presolved, principal = presolved, presolved.axes.principal
        self.node.lo[principal], self.node.hi[principal] = -np.inf, np.inf
        self.node.weights = ()
        return self.contract(control)

    def learn(self, active: ActiveSet) -> None:
        """Take over the rows that a search found to matter."""
        self.active = self.active.extended(self.presolved.blocks, active.chosen, self.presolved.width)

    def start(self, leading: Floats) -> Floats:
        """A presolved point with these leading variables, and the rest in mid-range."""
        declared, box = self.presolved.declared, self.node.box
        point = np.where(box.finite, box.mid, declared.mid.clip(box.lo, box.hi))
        point[: min(len(leading), self.presolved.shared)] = leading[: self.presolved.shared]
        if len(self.presolved.links) > 0 and len(leading) <= self.presolved.links.coordinates.min():
            return self.presolved.links.from_parameters(point)
        return point

    def natural_lengths(self, near: Candidate) -> Floats:
        """Return `Iterate.natural_lengths` at this point, with 0 for a variable that only links use.

        Such a variable is undetermined, so it adds nothing to the lengths of linked parameters either.
        """
        presolved = self.presolved
        with np.errstate(all="ignore"):
            lengths = self.local_search().iterate(near).natural_lengths
            lengths[: presolved.shared][presolved.links.only_linked] = 0.0
            lengths[presolved.links.parameters] = presolved.links.lengths(near.point, lengths)
        return lengths

    def find(
        self, control: Control, start: Floats | None = None, *, attempts: int = _STARTS
    ) -> Candidate | None:
        """Seek a feasible point from `start`, a least-squares fit, the program's guesses and others."""
        box, random, local = self.box, np.random.default_rng(0), self.local_search()
        with np.errstate(all="ignore"):
            guess = self._guess()
            points = [guess, box.mid] if start is None else [start, guess, box.mid]
            centre, radius = np.where(box.finite, box.mid, guess), np.full(len(box), np.inf)
            spread = np.where(box.finite, box.rad, 2 * np.abs(guess) + (guess == 0))
            points += [centre + spread * random.uniform(-1, 1, len(box)) for _ in range(attempts)]
            first = 1 + (start is not None)
            further = self.presolved.program.guesses(lambda: control.expired) if attempts > 1 else ()
            for point in chain(points[:attempts][:first], further, points[first:attempts]):
                found = local.descend(self.start(point), radius, self.node.fixings, 0.0, control)
                if found is not None or control.expired:
                    break
        self.active = local.active
        return found

    def scales(self, near: Candidate) -> Floats:
        """Return a typical length for each shared variable near this point: see `Iterate.scales`."""
        with np.errstate(all="ignore"):
            return self.local_search().scales(near)[: self.presolved.shared]


def _least_squares(presolved: PresolvedProgram, active: ActiveSet, middle: Floats) -> Floats:
    """Fit the two-sided rows with every product as a free unknown, then solve the products for the variables.

    Units do not matter. The local variables stay at `middle`, as do the shared ones that the fit leaves open.
    """
    count, size = presolved.count, presolved.lifting.size
    origin = np.concatenate([np.zeros(presolved.width), middle[presolved.width :]])
    jacobian = Jacobian(presolved, presolved.limits(settled(no_fixings(presolved.program))), origin)
    matrix = jacobian.dense[:size].T
    targets = (0.5 * presolved.sides.lo + 0.5 * presolved.sides.hi)[:count] - jacobian.values
    if active.rows is not None:
        rows = active.rows
        matrix = np.vstack([matrix, rows.base[:, :size]])
        targets = np.append(targets, 0.5 * rows.lower + 0.5 * rows.upper - rows.base[:, -1])
    usable = np.isfinite(targets) & np.isfinite(matrix).all(axis=1)
    usable[np.flatnonzero(presolved.linking)] = False
    units = np.linalg.norm(matrix[usable], axis=0)
    (fitted,) = np.nonzero((units > 0) & (units < np.inf))
    values = np.linalg.lstsq(matrix[usable][:, fitted] / units[fitted], targets[usable], rcond=None)[0]

    guess, known = middle[: presolved.shared].copy(), np.zeros(presolved.shared, dtype=bool)
    waiting = list(zip(presolved.lifting.powers[fitted], values / units[fitted], strict=True))
    while waiting:
        powers, value = waiting.pop(int(np.argmin([(powers[~known] > 0).sum() for powers, _ in waiting])))
        (unknown,) = np.nonzero(powers * ~known)
        rest = np.prod(guess[known] ** powers[known])
        if len(unknown) and rest:  # several unknowns share the value equally
            guess[unknown] = abs(value / rest) ** (1 / powers[unknown].sum())
            guess[unknown[0]] *= np.sign(value / rest) ** powers[unknown[0]]
            known[unknown] = True
    return np.where(np.isfinite(guess), guess, middle[: presolved.shared])
