"""The search for further global minimisers, once the least value is known."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.node import Node
from boundfit.search.branch_and_bound import Search
from boundfit.search.branching import split_variable
from boundfit.search.control import Control
from boundfit.search.local.descent import Candidate
from boundfit.search.root import Root

_VISITS, _MOST = 1500, 32
_FLAT = 0.02
_SAME = 1e-4  # points closer than this share of the box are one


def other_minimizers(
    search: Search,
    root: Root,
    size: int,
    level: float,
    slack: float,
    control: Control,
    accept: Callable[[Candidate], bool],
) -> list[Candidate]:
    """Accepted points with an objective of at most `level`, one for each valley but the best point's.

    Boxes are divided until their relaxation is accurate to `slack`, which leaves at most one valley in each.
    Two points share a valley if the segment between them stays feasible and within `slack` of `level`.
    """
    presolved, objective = search.presolved, search.objective
    assert search.incumbent is not None
    found, waiting = [search.incumbent], deque([root.node.copy()])

    def height(point: Floats) -> float:
        columns = presolved.columns(point)
        objective.refine(columns, 0.1 * slack)
        return objective.value(columns)

    def joined(point: Floats, known: Candidate) -> bool:
        if (np.abs(point - known.point)[:size] <= _SAME * search.scale[:size]).all():
            return True
        steps = (
            search.local.check(point + share * (known.point - point), known.fixings)
            for share in (0.5, 0.23, 0.81)
        )
        return all(step is not None and height(step.point) <= level + slack for step in steps)

    search.linear.tolerance = 0.1 * slack
    for _ in range(_VISITS):
        if not waiting or len(found) >= _MOST or control.expired:
            break
        node = waiting.popleft()
        if not all(contractor.contract(node, level) for contractor in search.contractors):
            continue
        assert node.point is not None
        assert node.scores is not None
        start = root.start(node.point)
        accurate = node.scores.sum() <= slack
        if accurate:
            node.scores[:] = 0.0  # so that the widest variable is split
        variable = search.choose_variable(node)
        if variable is not None and not (accurate and _flat(search, node)):
            waiting += split_variable(presolved, node, variable)
            continue
        if any(joined(start, known) for known in found):
            continue
        candidate = search.local.descend(
            start,
            (node.hi - node.lo)[: presolved.shared] + _SAME * search.scale[: presolved.shared],
            node.fixings,
            0.01 * slack,
            control,
        )
        if (
            candidate is not None
            and height(candidate.point) <= level
            and not any(joined(candidate.point, k) for k in found)
            and accept(candidate)
        ):
            found.append(candidate)
    return found[1:]


def _flat(search: Search, node: Node) -> bool:
    """Whether the node is too small, or its rows too nearly linear, to hide a second valley."""
    presolved, widths = search.presolved, (node.hi - node.lo)[: search.presolved.width] / search.scale
    return bool((widths[presolved.lifting.factors].prod(axis=1) <= _FLAT).all())
