"""The work that comes before any branching: a box for the whole set, and its first points."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from boundfit.algebra.arrays import Floats, Ints
from boundfit.algebra.interval import Interval
from boundfit.algebra.program import Constraint
from boundfit.optimize.control import Control
from boundfit.optimize.far_field import bound_far_field, thinned
from boundfit.optimize.guess import least_squares_guess
from boundfit.optimize.local import Candidate, LocalSearch
from boundfit.optimize.search import column_scale
from boundfit.relax.active import ActiveSet
from boundfit.relax.linear import LinearRelaxation
from boundfit.relax.model import Model
from boundfit.relax.node import Node, Propagation
from boundfit.relax.objective import Minorants
from boundfit.relax.propagation import narrow

_ROUNDS = 60
_WORTH_A_ROUND = 0.85  # narrowing goes on while some width falls to this share
_STARTS = 6
_LEAPS, _LEAP = 8, 10.0  # a set is called unbounded after this many tenfold moves outward


@dataclass(eq=False)
class Root:
    """A node that holds all points of a model."""

    model: Model
    node: Node
    active: ActiveSet

    @staticmethod
    def of(model: Model) -> Root:
        return Root(model, Node.root(model), ActiveSet.first(model.blocks, model.width))

    def copy(self) -> Root:
        return replace(self, node=self.node.copy())

    @property
    def box(self) -> Interval:
        """The range of each shared variable."""
        return Interval(self.node.lo, self.node.hi)[: self.model.shared]

    @property
    def bounded(self) -> bool:
        return bool(self.box.finite.all())

    def no_objective(self) -> Minorants:
        return Minorants(self.model.width, np.zeros(0, dtype=np.int64))

    def narrow(self, control: Control) -> bool:
        """Narrow the box for as long as that pays. False proves that the set is empty."""
        model, node, nothing = self.model, self.node, self.no_objective()
        linear = LinearRelaxation(model, nothing, self.active, column_scale(model, node))
        with np.errstate(all="ignore"):
            for _ in range(_ROUNDS):
                widths = (node.hi - node.lo)[: model.level]
                if not Propagation(model, nothing).contract(node, np.inf):
                    return False
                if control.expired:
                    break
                if not linear.contract(node, np.inf):
                    return False
                if not ((node.hi - node.lo)[: model.level] < _WORTH_A_ROUND * widths).any():
                    break
        node.bound, self.active = -np.inf, linear.active
        return True

    def enclose(self, control: Control, further: tuple[Constraint, ...] = ()) -> bool:
        """Narrow the box, and try to make it finite, for the points that also meet `further`.

        False: there is none.
        """
        model, node = self.model, self.node
        program = replace(model.program, constraints=model.program.constraints + further)
        if further or not self.bounded:  # a model propagates along its chain only
            box = narrow(thinned(program))
            if box is None:
                return False
            self._restrict(np.arange(model.shared), box[: model.shared])
        if not self.narrow(control):
            return False
        if self.bounded or control.expired:
            return True
        control.report("bounding the far field")
        box = Interval.concatenate([self.box, program.box[model.shared :]])
        with np.errstate(all="ignore"):
            for monomials, ranges in bound_far_field(replace(program, box=box), control):
                matches = (monomials[:, None, :] == model.lifting.powers).all(axis=2)
                self._restrict(matches.argmax(axis=1)[matches.any(axis=1)], ranges[matches.any(axis=1)])
                if (node.lo > node.hi).any() or not self.narrow(control):
                    return False
                if self.bounded:
                    break
        return True

    def rotate(self, points: list[Floats], control: Control) -> bool:
        """Take forms along the principal axes of these feasible points, if that helps.

        False: the set is empty.
        """
        model = self.model.rotated(points)
        if model is self.model:
            return True
        self.model, forms = model, slice(model.axes.start, model.level)
        self.node.lo[forms], self.node.hi[forms] = -np.inf, np.inf
        self.node.weights = ()
        return self.narrow(control)

    def learn(self, active: ActiveSet) -> None:
        """Take over the rows that a search found to matter."""
        self.active = self.active.extended(self.model.blocks, active.chosen, self.model.width)

    def _restrict(self, columns: Ints, ranges: Interval) -> None:
        self.node.lo[columns] = np.maximum(self.node.lo[columns], ranges.lo)
        self.node.hi[columns] = np.minimum(self.node.hi[columns], ranges.hi)

    def start(self, leading: Floats) -> Floats:
        """A point of the model with these leading variables, and the rest in mid-range."""
        declared = self.model.declared
        box = Interval(self.node.lo, self.node.hi)
        point = np.where(box.finite, box.mid, declared.mid.clip(box.lo, box.hi))
        point[: min(len(leading), self.model.shared)] = leading[: self.model.shared]
        return point

    def natural_lengths(self, near: Candidate) -> Floats:
        """See `Iterate.natural_lengths`."""
        with np.errstate(all="ignore"):
            return (
                LocalSearch(self.model, self.node, self.no_objective(), self.active)
                .iterate(near.point, near.verdicts)
                .natural_lengths
            )

    def find(
        self, control: Control, start: Floats | None = None, *, attempts: int = _STARTS
    ) -> Candidate | None:
        """A feasible point, sought from `start`, a least-squares fit, the middle and random points."""
        box, random = self.box, np.random.default_rng(0)
        local = LocalSearch(self.model, self.node, self.no_objective(), self.active)
        with np.errstate(all="ignore"):
            guess = least_squares_guess(self.model, self.active, self.start(box.mid)).clip(box.lo, box.hi)
            points = [guess, box.mid] if start is None else [start, guess, box.mid]
            centre, spread = (
                np.where(box.finite, box.mid, guess),
                np.where(box.finite, box.rad, 2 * np.abs(guess) + (guess == 0)),
            )
            points += [centre + spread * random.uniform(-1, 1, len(box)) for _ in range(attempts)]
            for point in points[:attempts]:
                found = local.descend(
                    self.start(point), np.full(len(box), np.inf), self.node.verdicts, 0.0, control
                )
                if found is not None or control.expired:
                    break
        self.active = local.active
        return found

    def escape(
        self, origin: Candidate, variable: int, sign: float, control: Control
    ) -> tuple[Floats, Candidate] | None:
        """A direction in which checked points take `sign * variable` ever further, and the last of them."""
        shared, here, nothing = self.model.shared, origin, self.no_objective()
        with np.errstate(all="ignore"):
            scale = LocalSearch(self.model, self.node, nothing, self.active).scales(origin)[:shared]
            for leap in range(_LEAPS):
                node, before = self.node.copy(), here
                node.lo[variable] = node.hi[variable] = (
                    origin.point[variable] + sign * scale[variable] * _LEAP**leap
                )
                local = LocalSearch(self.model, node, nothing, self.active)
                found = local.descend(before.point, np.full(shared, np.inf), before.verdicts, 0.0, control)
                if found is None:
                    return None
                here, self.active = found, local.active
        move = (here.point - before.point)[:shared]
        move[self.box.finite | (np.abs(move) < scale * _LEAP ** (_LEAPS / 2 - 1))] = 0.0
        return move / np.abs(move).max(), here
