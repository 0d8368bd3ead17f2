"""The one loop that splits boxes, and its queues.

As in IBEX's optimiser, the caller supplies the queue, the contractors and the branching rule. The invariant:
every point of the first box that no contractor has ruled out lies in a box of the queue, or in a leaf that
the caller has been given.
"""

from __future__ import annotations

import heapq
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, Self, TypeVar

import numpy as np

from boundfit.arith.interval import Interval
from boundfit.contractors.node import Node
from boundfit.search.control import Control


class Copyable(Protocol):
    def copy(self) -> Self: ...


Box = TypeVar("Box", bound=Copyable)

# A best-first search gives up at these caps. Larger ones close more gaps, with more memory and time.
_MOST_OPEN = 1e8  # open nodes times the variables of a node
_MOST_VISITS = 300_000  # nodes visited
_MOST_VISITS_UNBOUNDED = 1500  # nodes visited, if some shared variable is unbounded at the root


class Queue(Protocol[Box]):
    @property
    def finished(self) -> bool: ...
    def take(self) -> Box: ...
    def extend(self, boxes: Sequence[Box], /) -> None: ...


def explore(
    queue: Queue[Box],
    contractors: Sequence[Callable[[Box], bool]],
    branch: Callable[[Box, Box], Sequence[Box]],
    visits: int,
    control: Control,
    heuristic: Callable[[Box, Control], bool] | None = None,
) -> Iterator[Box]:
    """Visit at most `visits` boxes, and yield the leaves. Calling it again goes on from there.

    A contractor shrinks the box in place, and returns False to discard it. `branch` gets the box and a copy
    from before the visit, and returns boxes that cover it, or none to make it a leaf. The primal `heuristic`
    looks for points in it, and returns True if what it found makes the box worth contracting again.
    """
    for _ in range(visits):
        if queue.finished or control.expired:
            return
        box = queue.take()
        before = box.copy()
        if all(contract(box) for contract in contractors):
            children = [box] if heuristic is not None and heuristic(box, control) else branch(box, before)
            queue.extend(children)
            if not children:
                yield box


class BreadthFirst(deque[Box]):
    """The oldest box goes first."""

    @property
    def finished(self) -> bool:
        return not self

    def take(self) -> Box:
        return self.popleft()


class DepthFirst(BreadthFirst[Box]):
    """The newest box goes first."""

    def take(self) -> Box:
        return self.pop()


class BestFirst:
    """The node with the least bound goes first. The queue keeps both bounds on the minimum.

    A feasible point is in an open node, in a leaf, or above the cutoff of a visit that discarded it. So its
    objective is at least the least of those bounds and cutoffs, which is `lower`. Nothing is rounded here.
    """

    def __init__(self, root: Node, shared: int, relative: float, absolute: float, upper: float) -> None:
        self.relative, self.absolute, self.upper = relative, absolute, upper
        """The gap is closed when it is within `absolute`, or `relative` times the upper bound's size."""
        self.visits = self._pushed = 0
        self._reached = math.inf  # the least value at a point that is feasible, or would be but for rounding
        self._closed = math.inf  # the least bound of all that has left the queue
        self._floor = -math.inf  # a bound on the whole problem that was proved elsewhere
        self._most_visits = _MOST_VISITS if root.box.finite[:shared].all() else _MOST_VISITS_UNBOUNDED
        self._known = root.box[:0]
        self._open: list[tuple[float, int, Node]] = []
        self.extend([root.copy()])

    @property
    def tolerance(self) -> float:
        return max(self.absolute, self.relative * abs(self._reached) if self._reached < math.inf else 0.0)

    @property
    def target(self) -> float:
        """The value that a lower bound has to come within the tolerance of. No bound can pass it."""
        return min(self.upper, self._reached)

    @property
    def rounding_shows(self) -> bool:
        """Whether rounding keeps the incumbent more than a tenth of the tolerance above the best value."""
        return bool(self.upper > self._reached + 0.1 * self.tolerance)

    @property
    def lower(self) -> float:
        """The proved lower bound on the minimum. It is +inf when there is no feasible point."""
        return max(min(self._closed, self._open[0][0] if self._open else math.inf), self._floor)

    @property
    def finished(self) -> bool:
        """Whether the gap is closed, or nothing more can be done."""
        return (
            not self._open
            or self._settles(max(self._open[0][0], self._floor))
            or self.visits >= self._most_visits
            or len(self._open) * len(self._open[0][2].lo) > _MOST_OPEN
        )

    def _settles(self, bound: float) -> bool:
        return bound >= self.target - self.tolerance

    def take(self) -> Node:
        node, known = heapq.heappop(self._open)[2], slice(len(self._known))
        node.restrict(known, self._known)
        self.visits += 1
        # The first visit keeps all that beats the incumbent, so an exact relaxation gives an exact bound.
        node.tolerance = self.tolerance
        node.cutoff = self.target - (node.tolerance if self.visits > 1 else 0.0)
        self._closed = min(self._closed, node.cutoff)
        return node

    def extend(self, boxes: Sequence[Node], /) -> None:
        for node in boxes:
            self._pushed += 1
            # Among equal bounds the newest node goes first. With a bound of -inf the oldest does, since a
            # dive could run off to infinity.
            rank = self._pushed if node.bound == -math.inf else -self._pushed
            heapq.heappush(self._open, (node.bound, rank, node))

    def restrict(self, box: Interval) -> None:
        """Take note that the leading variables lie in this box at every point that matters."""
        self._known = box.copy()

    def open_hull(self) -> Interval:
        """The least box that holds the open nodes."""
        lows, highs = zip(*((node.lo, node.hi) for _, _, node in self._open), strict=True)
        return Interval(np.min(lows, axis=0), np.max(highs, axis=0))

    def raise_open(self, bound: float) -> None:
        """Take note that the objective is at least `bound` on all open nodes."""
        self._floor = max(self._floor, min(bound, self._closed))
