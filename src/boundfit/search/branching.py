"""The usual branching rule: first on an outlier indicator, else on the variable with the largest score.

A variable's *branching score* is the part of the bound that the relaxation loses to its width
(`contractors.linear`). The `choose_` functions only guide. The `split_` functions must cover their node.
"""

from __future__ import annotations

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.linearised import Jacobian, Linearised
from boundfit.contractors.node import Node
from boundfit.contractors.objective import Minorants
from boundfit.contractors.polytope import NodePolytope
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.outliers import INLIER, OUTLIER, UNFIXED, settled, spare_outliers

WORTH_REPEATING = 0.7
"""A node is contracted again, not split, if a visit cut its gap or a width to this share of what it was.

A larger share makes fewer nodes, and visits each more often.
"""
# A range is not split once its width is below this share of its magnitude or of its width at the root.
_RESOLUTION = 1e-13
_FAR = 1e30  # a half-line whose finite end is further out than this is not split
# A variable that the scores underrate might never be split. So once the best-scoring variable is narrower
# than this share of the widest nonlinear one, the two are split in turn. A smaller share trusts the scores
# for longer, which saves nodes only if they explain the node's gap.
_STARVED = 0.1
_STARVED_IF_EXPLAINED = 1e-4


def branch(
    presolved: PresolvedProgram, scale: Floats, node: Node, before: Node, *, gained: bool
) -> list[Node]:
    """Return the nodes that replace this one after a visit; `before` is its copy from before the visit.

    They are usually two children. The node itself is returned if the visit `gained` much on the gap, or much
    narrowed the variable to be split. The list is empty if the node is too small to split.
    """
    if node.group is not None:
        return split_group(presolved, node, node.group)
    j = choose_variable(presolved, node, scale)
    if gained or (j is not None and node.widths[j] < WORTH_REPEATING * before.widths[j]):
        return [node]
    return [] if j is None else split_variable(presolved, node, j)


def choose_variable(presolved: PresolvedProgram, node: Node, scale: Floats) -> int | None:
    """Return the variable to split, or None if all are too narrow.

    The first of these rules that applies decides. Widths are in units of `scale`.

    1. An unbounded shared variable; or the widest, if the node has no scores.
    2. If curvature in the local variables scores most: the local variable at fault, if it is wider than every
       shared one, and else the widest of those, since contracting them contracts most local ones too.
    3. The column with the largest score, unless it is the turn of a starved variable.
    4. The widest shared variable, with those that enter linearly last.
    """
    columns, shared, nonlinear = slice(presolved.epigraph), presolved.shared, presolved.nonlinear
    sizes, least = node.widths, np.maximum(np.maximum(node.lo, -node.hi)[columns], 0.0)
    bounded = np.isfinite(sizes[columns])
    usable = np.where(bounded, sizes[columns] > _RESOLUTION * np.maximum(least, scale[columns]), least < _FAR)
    usable[:shared] &= bounded[:shared] | ~presolved.links.only_linked
    widths = np.where(usable[:shared], sizes[:shared] / scale[:shared], 0.0)
    widths[presolved.defined[:shared]] *= 1e-3  # a function's value follows its arguments
    widest = int(widths.argmax()) if widths.any() else None
    if node.scores is None or widths.max(initial=0.0) == np.inf:
        return widest
    scores = node.scores[columns] * usable
    if node.scores[-1] > scores.max(initial=0.0) and (j := node.branch_variable):
        lags = widest is None or sizes[j] / scale[j] > widths[widest]
        return j if lags and sizes[j] > _RESOLUTION * max(-node.lo[j], node.hi[j], scale[j]) else widest
    if scores.any():
        j, share = int(scores.argmax()), _STARVED_IF_EXPLAINED if node.explained else _STARVED
        if node.depth % 2 or not sizes[j] / scale[j] < share * (widths * nonlinear).max(initial=0.0):
            return j
    return None if widest is None else int((widths * np.where(nonlinear, 1.0, 0.01)).argmax())


def split_variable(presolved: PresolvedProgram, node: Node, variable: int) -> list[Node]:
    """Split the node in two: at the midpoint, at 0 if an absolute value has its kink there, or far out.

    An unbounded range is cut at 0 if 0 is inside it, and otherwise at 16 times its finite end (at least 1 in
    size).
    """
    lo, hi = node.lo[variable], node.hi[variable]
    if lo < 0 < hi and (
        hi - lo == np.inf or (variable in presolved.kinks and min(-lo, hi) > 0.05 * (hi - lo))
    ):
        return node.split(variable, 0.0)
    if hi == np.inf or lo == -np.inf:
        return node.split(variable, max(1.0, 16 * lo) if hi == np.inf else min(-1.0, 16 * hi))
    return node.split(variable, 0.5 * lo + 0.5 * hi)


def choose_group(
    presolved: PresolvedProgram, node: Node, objective: Minorants, near: Floats | None
) -> int | None:
    """Return the unfixed group that, as an inlier, would cut off the relaxation's solution by most."""
    if node.point is None or not spare_outliers(presolved.program, node.fixings):
        return None
    violations = presolved.group_violations(np.append(node.point, 1.0)) * (node.fixings == UNFIXED)
    if not violations.any() and presolved.count:
        violations = _group_multipliers(presolved, node, objective, near) * (node.fixings == UNFIXED)
    return int(violations.argmax()) if violations.any() else None


def _group_multipliers(
    presolved: PresolvedProgram, node: Node, objective: Minorants, near: Floats | None
) -> Floats:
    """Estimate how much the bound would depend on each group if all unfixed groups were inliers.

    The coupling rows are linearised at the columns `near`, and solved. A group gets the multipliers y of its
    rows, and for each of its variables, with slopes a, the reduced cost (|y a| + 0.3 |y| |a|) / norm(a).
    """
    node, epigraph, totals = node.copy(), presolved.epigraph, np.zeros(len(node.fixings))
    node.fixings = settled(node.fixings)
    _restrict_inliers(presolved, node)
    if (node.lo > node.hi).any():
        totals[presolved.groups[node.lo > node.hi]] = 1.0
        return totals
    polytope = NodePolytope(presolved, node)
    polytope.set_objective(objective, np.inf)
    node.lo[epigraph], node.hi[epigraph] = polytope.lo[-1], polytope.hi[-1]
    point = node.box.mid
    if near is not None:
        point[:epigraph] = near[:epigraph].clip(node.lo[:epigraph], node.hi[:epigraph])
    jacobian = Jacobian(presolved, polytope.limits, point)
    linearised = Linearised(jacobian, node.lo, node.hi, *polytope.rows(coupling=False))
    step, balls = linearised.solve(epigraph, 1.0, 1e-6), np.zeros(len(presolved.program.balls))
    duals = np.append(np.where(step.scale > 0, step.duals[0] / step.scale, 0.0), balls)
    slopes = jacobian.sparse * np.append(step.scale, balls)[presolved.entry_rows]
    costs = slopes * duals[presolved.entry_rows]
    net, gross, squares = map(jacobian.by_variable, (costs, np.abs(costs), slopes**2))
    np.add.at(totals, presolved.groups, (np.abs(net) + 0.3 * gross) / np.sqrt(squares + 1e-300))
    np.add.at(totals, presolved.row_groups[: presolved.count], np.abs(duals[: presolved.count]))
    return totals


def _restrict_inliers(presolved: PresolvedProgram, node: Node) -> None:
    """Put the variables of the groups that are inliers inside their declared ranges."""
    inliers = (presolved.groups >= 0) & (node.fixings[presolved.groups] == INLIER)
    node.restrict(inliers, presolved.declared[inliers])


def split_group(presolved: PresolvedProgram, node: Node, group: int) -> list[Node]:
    """Return the child in which the group is an inlier, and the one in which it is an outlier."""
    node.depth += 1
    children = [node.copy(), node]
    for child, fixing in zip(children, (INLIER, OUTLIER), strict=True):
        child.fixings = child.fixings.copy()
        child.fixings[group] = fixing
        if not spare_outliers(presolved.program, child.fixings):
            child.fixings = settled(child.fixings)
        _restrict_inliers(presolved, child)
    return children
