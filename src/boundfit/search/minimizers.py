"""The search for further global minimisers, once the least value is known. It proves no completeness."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.linear import LinearRelaxation
from boundfit.contractors.node import Node
from boundfit.search.branch_and_bound import Search, usual_contractors
from boundfit.search.branching import choose_variable, split_variable
from boundfit.search.control import Control
from boundfit.search.local.descent import Candidate, LocalSearch
from boundfit.search.root import Root
from boundfit.search.tree import BreadthFirst, explore

# Larger caps find more minimisers, and take longer.
_VISITS = 1500  # the most boxes that are visited
_MOST = 32  # the most minimisers that are listed
# A box is split until, for each product, the widths of its factors (as shares of the root's) multiply to at
# most this. A smaller value separates closer valleys, with more boxes.
_FLAT = 0.02
_SAME = 1e-4  # points closer than this share of the root box count as the same


def other_minimizers(
    search: Search,
    root: Root,
    size: int,
    cutoff: float,
    slack: float,
    control: Control,
    accept: Callable[[Candidate], bool],
) -> list[Candidate]:
    """Return accepted points with an objective of at most `cutoff`, one for each valley but the incumbent's.

    Boxes are divided until their relaxation is accurate to `slack`, which leaves at most one valley in each.
    Two points share a valley if the segment between them stays feasible and within `slack` of `cutoff`.
    """
    assert search.incumbent is not None
    presolved, objective, scale, found = root.presolved, search.objective, root.node.scale, [search.incumbent]
    local = LocalSearch(presolved, root.node, objective, root.active)
    linear = LinearRelaxation(presolved, objective, root.active, scale)
    local.cutoff, linear.incumbent = search.upper, presolved.columns(found[0].point)[:-1]

    def height(point: Floats) -> float:
        columns = presolved.columns(point)
        objective.refine(columns, 0.1 * slack)
        return objective.value(columns)

    def joined(point: Floats, known: Candidate) -> bool:
        if (np.abs(point - known.point)[:size] <= _SAME * scale[:size]).all():
            return True
        steps = (local.check(point + t * (known.point - point), known.fixings) for t in (0.5, 0.23, 0.81))
        return all(step is not None and height(step.point) <= cutoff + slack for step in steps)

    def branch(node: Node, _: Node) -> list[Node]:
        assert node.scores is not None
        if node.scores.sum() <= slack:
            if ((node.widths / scale)[presolved.lifting.factors].prod(axis=1) <= _FLAT).all():
                return []
            node.scores[:] = 0.0  # so that the widest variable is split
        variable = choose_variable(presolved, node, scale)
        return [] if variable is None else split_variable(presolved, node, variable)

    queue = BreadthFirst([replace(root.node.copy(), cutoff=cutoff, tolerance=slack)])
    for leaf in explore(queue, usual_contractors(linear), branch, _VISITS, control):
        assert leaf.point is not None
        start, radius = root.start(leaf.point), (leaf.widths + _SAME * scale)[: presolved.shared]
        if any(joined(start, known) for known in found):
            continue
        new = local.descend(start, radius, leaf.fixings, 0.01 * slack, control)
        if (
            new
            and height(new.point) <= cutoff
            and not any(joined(new.point, k) for k in found)
            and accept(new)
        ):
            found.append(new)
        if len(found) >= _MOST:
            break
    return found[1:]
