"""How a node that its bound does not settle is divided."""

from __future__ import annotations

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.algebra.interval import Interval
from boundfit.relax.linearised import Jacobian, Linearised
from boundfit.relax.model import Model
from boundfit.relax.node import Node
from boundfit.relax.objective import Minorants
from boundfit.relax.polytope import Polytope
from boundfit.relax.propagation import propagate
from boundfit.relax.waivers import KEPT, OPEN, WAIVED, spare_waivers

_RESOLUTION = 1e-13  # a range narrower than this share of its size, or of its first width, is not split
_FAR = 1e30  # nor is an unbounded range that starts beyond this


def choose_variable(model: Model, node: Node, scale: Floats) -> int | None:
    """The variable whose width costs the bound most; failing that, the widest. None if all are too narrow."""
    lo, hi = node.lo[: model.level], node.hi[: model.level]
    nearest = np.maximum(np.maximum(lo, -hi), 0.0)
    usable = np.where(
        np.isfinite(hi - lo), hi - lo > _RESOLUTION * np.maximum(nearest, scale[:-1]), nearest < _FAR
    )
    widths = np.where(usable, (hi - lo) / scale[:-1], 0.0)[: model.shared]
    widths[model.defined[: model.shared]] *= 1e-3
    widest = int(widths.argmax()) if widths.any() else None
    if node.blame is None or widths.max(initial=0.0) == np.inf:
        return widest
    blame = node.blame[: model.level] * usable
    if node.blame[-1] > blame.max(initial=0.0) and node.culprit:
        if widest is None or not _follows_the_shared(model, node, widths[widest]):
            j = node.culprit
            return j if node.hi[j] - node.lo[j] > _RESOLUTION * max(-node.lo[j], node.hi[j]) else widest
        return widest
    if blame.any():
        return int(blame.argmax())
    nonlinear = model.lifting.powers[np.append(model.kinks, np.arange(model.shared, model.lifting.size))].any(
        axis=0
    )
    favoured = widths * np.where(nonlinear, 1.0, 0.01)
    return int(favoured.argmax()) if widths.any() else None


def _follows_the_shared(model: Model, node: Node, width: float) -> bool:
    """Whether narrowing the shared variables would narrow the local culprit too."""
    j, lo, hi = node.culprit, node.lo.copy(), node.hi.copy()
    if width < 1e-3 * (hi[j] - lo[j]) / (model.declared.hi[j] - model.declared.lo[j] + 1e-300):
        return False
    lo[: model.shared] = hi[: model.shared] = Interval(lo, hi)[: model.shared].mid
    limits = model.limits(node.verdicts)
    return not propagate(model.rows, limits.lower, limits.upper, lo, hi, 2) or hi[j] - lo[j] < 0.6 * (
        node.hi[j] - node.lo[j]
    )


def split_variable(model: Model, node: Node, variable: int) -> list[Node]:
    """Two halves; the cut is at 0 where an absolute value has its kink there, and far out on an open range."""
    lo, hi = node.lo[variable], node.hi[variable]
    if lo < 0 < hi and (hi - lo == np.inf or (variable in model.kinks and min(-lo, hi) > 0.05 * (hi - lo))):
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


def choose_group(model: Model, node: Node, objective: Minorants, near: Floats | None) -> int | None:
    """The open group that would cut off most of the relaxation's solution if it were kept."""
    if node.point is None or not spare_waivers(model.program, node.verdicts):
        return None
    strain = np.zeros(len(node.verdicts))
    for block in model.blocks:
        rows, amounts = block.misses(np.append(node.point, 1.0))
        np.maximum.at(strain, block.groups[rows], amounts)
    strain *= node.verdicts == OPEN
    if not strain.any() and model.count:
        strain = _chain_strain(model, node, objective, near) * (node.verdicts == OPEN)
    return int(strain.argmax()) if strain.any() else None


def _chain_strain(model: Model, node: Node, objective: Minorants, near: Floats | None) -> Floats:
    """How much the bound would lean on each group if all the open ones were kept."""
    hopeful = node.copy()
    hopeful.verdicts = np.where(node.verdicts == OPEN, np.int8(KEPT), node.verdicts)
    box = Interval(node.lo, node.hi).intersect(model.box(hopeful.verdicts))
    strain = np.zeros(len(node.verdicts))
    if (box.lo > box.hi).any():
        strain[model.groups[box.lo > box.hi]] = 1.0
        return strain
    hopeful.lo, hopeful.hi = box.lo, box.hi
    polytope = Polytope(model, hopeful)
    polytope.set_objective(objective, np.inf)
    box.lo[model.level], box.hi[model.level] = polytope.lo[-1], polytope.hi[-1]
    point = box.mid
    if near is not None:
        point[: model.level] = near[: model.level].clip(box.lo[: model.level], box.hi[: model.level])
    jacobian = Jacobian(model, polytope.limits, point)
    linearised = Linearised(jacobian, box.lo, box.hi, *polytope.rows(chain=False))
    duals = np.append(linearised.solve(model.level, 1.0, 1e-6)[1][0], np.zeros(len(model.program.balls)))
    pulls = jacobian.sparse * duals[model.entry_rows] * linearised.radius[model.entry_variables]
    net = np.abs(np.bincount(model.entry_variables, pulls, model.size))
    np.add.at(strain, model.groups, net + 0.3 * np.bincount(model.entry_variables, np.abs(pulls), model.size))
    play = np.nan_to_num(model.sides.hi - model.sides.lo, posinf=0.0)[: model.count] + 1e-3 * jacobian.sizes
    np.add.at(strain, model.row_groups[: model.count], np.abs(duals[: model.count]) * play)
    return strain


def split_group(model: Model, node: Node, group: int) -> list[Node]:
    """The part that keeps the group, and the part that waives it."""
    node.depth += 1
    children = [node.copy(), node]
    for child, verdict in zip(children, (KEPT, WAIVED), strict=True):
        child.verdicts = child.verdicts.copy()
        child.verdicts[group] = verdict
        if not spare_waivers(model.program, child.verdicts):
            child.verdicts[child.verdicts == OPEN] = KEPT
        box = Interval(child.lo, child.hi).intersect(model.box(child.verdicts))
        child.lo, child.hi = box.lo, box.hi
    return children
