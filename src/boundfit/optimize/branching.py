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
from boundfit.relax.waivers import KEPT, OPEN, WAIVED, settled, spare_waivers

_RESOLUTION = 1e-13  # a range narrower than this share of its size, or of its first width, is not split
# Once the blamed variable is this much narrower than the widest, they take turns: soon if the blame does not
# explain the gap, and late if it does.
_STARVED = (0.1, 1e-4)
_FAR = 1e30  # nor is an unbounded range that starts beyond this


def choose_variable(model: Model, node: Node, scale: Floats) -> int | None:
    """The variable whose width costs the bound most; failing that, the widest. None if all are too narrow."""
    lo, hi = node.lo[: model.level], node.hi[: model.level]
    nearest = np.maximum(np.maximum(lo, -hi), 0.0)
    usable = np.where(
        np.isfinite(hi - lo),
        hi - lo > _RESOLUTION * np.maximum(nearest, scale[: model.level]),
        nearest < _FAR,
    )
    usable[: model.shared] &= np.isfinite(hi - lo)[: model.shared] | ~model.only_linked
    widths = np.where(usable, (hi - lo) / scale[: model.level], 0.0)[: model.shared]
    widths[model.defined[: model.shared]] *= 1e-3
    widest = int(widths.argmax()) if widths.any() else None
    if node.blame is None or widths.max(initial=0.0) == np.inf:
        return widest
    blame = node.blame[: model.level] * usable
    if node.blame[-1] > blame.max(initial=0.0) and node.culprit:
        # Narrowing the shared variables narrows most local ones too. Split one that has not kept pace.
        j, width = node.culprit, node.hi[node.culprit] - node.lo[node.culprit]
        lags = widest is None or width / scale[j] > widths[widest]
        return j if lags and width > _RESOLUTION * max(-node.lo[j], node.hi[j], scale[j]) else widest
    nonlinear = model.lifting.powers[np.append(model.kinks, np.arange(model.shared, model.lifting.size))].any(
        axis=0
    )
    favoured = widths * np.where(nonlinear, 1.0, 0.01)
    if blame.any():
        worst = int(blame.argmax())
        starved = (hi - lo)[worst] / scale[worst] < _STARVED[node.explained] * (widths * nonlinear).max(
            initial=0.0
        )
        if not (starved and node.depth % 2 == 0):
            return worst
    return int(favoured.argmax()) if widths.any() else None


def split_variable(model: Model, node: Node, variable: int) -> list[Node]:
    """Two halves. The cut is at 0 if an absolute value has its kink there, and far out on an open range."""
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
    hopeful.verdicts = settled(node.verdicts)
    box = _with_kept(model, hopeful)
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
    step, balls = linearised.solve(model.level, 1.0, 1e-6), np.zeros(len(model.program.balls))
    duals = np.append(np.where(step.scale > 0, step.duals[0] / step.scale, 0.0), balls)
    entries = jacobian.sparse * np.append(step.scale, balls)[model.entry_rows]
    pulls = entries * duals[model.entry_rows]
    net, gross, squares = (
        np.bincount(model.entry_variables, each, model.size) for each in (pulls, np.abs(pulls), entries**2)
    )
    np.add.at(strain, model.groups, (np.abs(net) + 0.3 * gross) / np.sqrt(squares + 1e-300))
    np.add.at(strain, model.row_groups[: model.count], np.abs(duals[: model.count]))
    return strain


def _with_kept(model: Model, node: Node) -> Interval:
    """The node's box, with the kept groups' variables inside their declared ranges. Nothing else changes."""
    box, kept = Interval(node.lo, node.hi).copy(), (model.groups >= 0) & (node.verdicts[model.groups] == KEPT)
    inside = box[kept].intersect(model.declared[kept])
    box.lo[kept], box.hi[kept] = inside.lo, inside.hi
    return box


def split_group(model: Model, node: Node, group: int) -> list[Node]:
    """The part that keeps the group, and the part that waives it."""
    node.depth += 1
    children = [node.copy(), node]
    for child, verdict in zip(children, (KEPT, WAIVED), strict=True):
        child.verdicts = child.verdicts.copy()
        child.verdicts[group] = verdict
        if not spare_waivers(model.program, child.verdicts):
            child.verdicts[child.verdicts == OPEN] = KEPT
        box = _with_kept(model, child)
        child.lo, child.hi = box.lo, box.hi
    return children
