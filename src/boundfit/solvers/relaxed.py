"""Linear programs in which some groups of rows may fail: the q-relaxed intersection of Jaulin (2009).

The problem is: maximise `cost @ x` on [-1, 1]^n, where `rows @ x <= sides` except in at most `spare` groups.
It is solved by bisection, best first. A box is dropped if more groups than that fail on all of it. The boxes
have dyadic ends, so only the sum in each row is rounded, and the caller must loosen `sides` to allow for
that.
"""

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import leaf
from boundfit.arith.interval import EPSILON
from boundfit.arith.taylor import add_multiple, dot, norm

_FINEST = 2.0**-40  # the smallest radius that is split; down to this size every centre is an exact float


@leaf
def maximise_relaxed(
    columns: Floats,
    sides: Floats,
    groups: Ints,
    spare: int,
    cost: Floats,
    goal: tuple[float, float],
    point: Floats,
    boxes: Floats,
    work: Floats,
) -> float:
    """An upper bound, which is -inf if there is no point. `point` is the best one found, or else a guess.

    `columns` is the transpose of the rows. Those of a group are adjacent, and group -1 must hold. The `goal`
    is a bound that is low enough, and a gap that is small enough. `boxes` limits the work: it has a column
    for each, with the centre, the radii and the bound.
    """
    n, count = len(cost), len(sides)
    values, spreads, weights = work[0, :count], work[1, :count], work[2, :n]
    for j in range(n):
        boxes[j, 0], boxes[n + j, 0] = 0.0, 1.0
        weights[j] = norm(columns[j, :count]) / (count + 1) + 0.5 * abs(cost[j])
    bounds, box, waiting, best, bound = boxes[2 * n], work[3, : 2 * n], 1, -np.inf, np.inf
    bounds[0] = norm(cost)
    for _ in range(boxes.shape[1] - 1):
        top = 0
        for k in range(waiting):
            top = k if bounds[k] > bounds[top] else top
        bound = bounds[top] if waiting else -np.inf
        if bound <= max(goal[0], best + goal[1]):
            break
        waiting -= 1
        for j in range(2 * n + 1):
            work[3, j], boxes[j, top] = boxes[j, top], boxes[j, waiting]
        for r in range(count):
            values[r], spreads[r] = -sides[r], 0.0
        widest = 0
        for j in range(n):
            add_multiple(values, box[j], columns[j, :count])
            for r in range(count):
                spreads[r] += box[n + j] * abs(columns[j, r])
            widest = j if weights[j] * box[n + j] > weights[widest] * box[n + widest] else widest
        failed, missed, last_failed, last_missed = 0, 0, -1, -1
        for r in range(count):
            if values[r] > 0:
                size = 1 if groups[r] >= 0 else spare + 1
                missed, last_missed = missed + size * (groups[r] != last_missed or size > 1), groups[r]
                if values[r] > spreads[r]:
                    failed, last_failed = failed + size * (groups[r] != last_failed or size > 1), groups[r]
        if failed > spare:
            continue
        better = missed <= spare and dot(cost, box[:n]) > best
        for j in range(n if better or best == -np.inf else 0):
            point[j] = box[j]
        best = dot(cost, box[:n]) if better else best
        if box[n + widest] < _FINEST:
            break
        box[n + widest] *= 0.5
        for side in range(2):
            bounds[waiting] = 0.0
            for j in range(n):
                centre = box[j] + (2 * side - 1) * box[n + j] * (j == widest)
                boxes[j, waiting], boxes[n + j, waiting] = centre, box[n + j]
                bounds[waiting] += cost[j] * centre + abs(cost[j]) * box[n + j]
            waiting += 1
    return bound + (2 * n + 4) * EPSILON * norm(cost)
