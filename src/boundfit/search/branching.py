"""How a node that its bound does not settle is divided."""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.contractors.linearised import Jacobian, Linearised
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.contractors.polytope import Polytope
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.outliers import INLIER, OUTLIER, UNFIXED, settled, spare_outliers

_RESOLUTION = 1e-13  # a range narrower than this share of its size, or of its first width, is not split
# Once the blamed variable is this much narrower than the widest, they take turns: soon if the blame does not
# explain the gap, and late if it does.
_STARVED = (0.1, 1e-4)
_FAR = 1e30  # nor is an unbounded range that starts beyond this


def choose_variable(presolved: PresolvedProgram, node: Node, scale: Floats) -> int | None:
    """The variable whose width costs the bound most; failing that, the widest. None if all are too narrow."""
    lo, hi = node.lo[: presolved.epigraph], node.hi[: presolved.epigraph]
    nearest = np.maximum(np.maximum(lo, -hi), 0.0)
    usable = np.where(
        np.isfinite(hi - lo),
        hi - lo > _RESOLUTION * np.maximum(nearest, scale[: presolved.epigraph]),
        nearest < _FAR,
    )
    usable[: presolved.shared] &= np.isfinite(hi - lo)[: presolved.shared] | ~presolved.only_linked
    widths = np.where(usable, (hi - lo) / scale[: presolved.epigraph], 0.0)[: presolved.shared]
    widths[presolved.defined[: presolved.shared]] *= 1e-3
    widest = int(widths.argmax()) if widths.any() else None
    if node.scores is None or widths.max(initial=0.0) == np.inf:
        return widest
    scores = node.scores[: presolved.epigraph] * usable
    if node.scores[-1] > scores.max(initial=0.0) and node.branch_variable:
        # Narrowing the shared variables narrows most local ones too. Split one that has not kept pace.
        j, width = node.branch_variable, node.hi[node.branch_variable] - node.lo[node.branch_variable]
        lags = widest is None or width / scale[j] > widths[widest]
        return j if lags and width > _RESOLUTION * max(-node.lo[j], node.hi[j], scale[j]) else widest
    nonlinear = presolved.lifting.powers[
        np.append(presolved.kinks, np.arange(presolved.shared, presolved.lifting.size))
    ].any(axis=0)
    favoured = widths * np.where(nonlinear, 1.0, 0.01)
    if scores.any():
        worst = int(scores.argmax())
        starved = (hi - lo)[worst] / scale[worst] < _STARVED[node.explained] * (widths * nonlinear).max(
            initial=0.0
        )
        if not (starved and node.depth % 2 == 0):
            return worst
    return int(favoured.argmax()) if widths.any() else None


def split_variable(presolved: PresolvedProgram, node: Node, variable: int) -> list[Node]:
    """Two halves. The cut is at 0 if an absolute value has its kink there, and far out on an open range."""
    lo, hi = node.lo[variable], node.hi[variable]
    if lo < 0 < hi and (
        hi - lo == np.inf or (variable in presolved.kinks and min(-lo, hi) > 0.05 * (hi - lo))
    ):
        at = 0.0
    elif hi == np.inf:
        at = max(1.0, 16 * lo)
    elif lo == -np.inf:
        at = min(-1.0, 16 * hi)
    else:
        at = 0.5 * lo + 0.5 * hi
    node.depth += 1
    left, right = node.copy(), node
    left.hi[variable] = right.lo[variable] = at
    return [left, right]


def choose_group(
    presolved: PresolvedProgram, node: Node, objective: Minorants, near: Floats | None
) -> int | None:
    """The open group that would cut off most of the relaxation's solution if it were kept."""
    if node.point is None or not spare_outliers(presolved.program, node.fixings):
        return None
    violations = np.zeros(len(node.fixings))
    for block in presolved.blocks:
        rows, amounts = block.misses(np.append(node.point, 1.0))
        np.maximum.at(violations, block.groups[rows], amounts)
    violations *= node.fixings == UNFIXED
    if not violations.any() and presolved.count:
        violations = _coupling_violations(presolved, node, objective, near) * (node.fixings == UNFIXED)
    return int(violations.argmax()) if violations.any() else None


def _coupling_violations(
    presolved: PresolvedProgram, node: Node, objective: Minorants, near: Floats | None
) -> Floats:
    """How much the bound would lean on each group if all the open ones were kept."""
    hopeful = node.copy()
    hopeful.fixings = settled(node.fixings)
    box = _with_kept(presolved, hopeful)
    violations = np.zeros(len(node.fixings))
    if (box.lo > box.hi).any():
        violations[presolved.groups[box.lo > box.hi]] = 1.0
        return violations
    hopeful.lo, hopeful.hi = box.lo, box.hi
    polytope = Polytope(presolved, hopeful)
    polytope.set_objective(objective, np.inf)
    box.lo[presolved.epigraph], box.hi[presolved.epigraph] = polytope.lo[-1], polytope.hi[-1]
    point = box.mid
    if near is not None:
        point[: presolved.epigraph] = near[: presolved.epigraph].clip(
            box.lo[: presolved.epigraph], box.hi[: presolved.epigraph]
        )
    jacobian = Jacobian(presolved, polytope.limits, point)
    linearised = Linearised(jacobian, box.lo, box.hi, *polytope.rows(chain=False))
    step, balls = linearised.solve(presolved.epigraph, 1.0, 1e-6), np.zeros(len(presolved.program.balls))
    duals = np.append(np.where(step.scale > 0, step.duals[0] / step.scale, 0.0), balls)
    entries = jacobian.sparse * np.append(step.scale, balls)[presolved.entry_rows]
    pulls = entries * duals[presolved.entry_rows]
    net, gross, squares = (
        np.bincount(presolved.entry_variables, each, presolved.size)
        for each in (pulls, np.abs(pulls), entries**2)
    )
    np.add.at(violations, presolved.groups, (np.abs(net) + 0.3 * gross) / np.sqrt(squares + 1e-300))
    np.add.at(violations, presolved.row_groups[: presolved.count], np.abs(duals[: presolved.count]))
    return violations


def _with_kept(presolved: PresolvedProgram, node: Node) -> Interval:
    """The node's box, with the kept groups' variables inside their declared ranges. Nothing else changes."""
    box, kept = (
        Interval(node.lo, node.hi).copy(),
        (presolved.groups >= 0) & (node.fixings[presolved.groups] == INLIER),
    )
    inside = box[kept].intersect(presolved.declared[kept])
    box.lo[kept], box.hi[kept] = inside.lo, inside.hi
    return box


def split_group(presolved: PresolvedProgram, node: Node, group: int) -> list[Node]:
    """The part that keeps the group, and the part that waives it."""
    node.depth += 1
    children = [node.copy(), node]
    for child, fixing in zip(children, (INLIER, OUTLIER), strict=True):
        child.fixings = child.fixings.copy()
        child.fixings[group] = fixing
        if not spare_outliers(presolved.program, child.fixings):
            child.fixings[child.fixings == UNFIXED] = INLIER
        box = _with_kept(presolved, child)
        child.lo, child.hi = box.lo, box.hi
    return children
