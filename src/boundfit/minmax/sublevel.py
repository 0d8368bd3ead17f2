"""The exchange method on an outer set that is unbounded, or far wider than its good decisions.

Every best decision lies in the sublevel set J(x) <= `upper`. The oracle gives constraints that hold on that
set, and contracting the box with them loses no best decision.
"""

from __future__ import annotations

import math

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.objective import Minorants
from boundfit.contractors.polytope import NodePolytope
from boundfit.minmax.master import Master
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.search.local.descent import Candidate
from boundfit.search.outcomes import Optimum, Status
from boundfit.search.root import Root
from boundfit.solvers.lp import LinearProgram, both_ends, solve_lp

# More rounds and visits give a smaller box, a higher bound or a better start, and take longer.
_ROUNDS = 40  # the most rounds of cutting planes on the box
_WORTH_A_ROUND = 0.95  # another round follows if some width fell below this share of what it was
_LEVELS = 3  # bisections of the value in `raise_lower_bound`
_VISITS = 300  # nodes of the search in each such bisection
# A box is too wide if the objective varies over it by this many times its best value. `_look_near_origin`
# compares the box's radius with this.
_WIDE = 1e6
_CONFINEMENTS = 12  # the most times that such a box is contracted to a sublevel set
_RADII = (1.0, 30.0, 1e3, 1e6)  # radii of the parts of a very wide box, nearest 0, in which points are sought
_FAR_STEPS = (1.0, 1e3)  # distances along an unbounded variable, in its scale, at which cuts are taken
# A descent is taken to have no end if it moves a variable by _RUNAWAY times its scale, and the value goes on
# falling at each of the multiples _LEAPS of that move. Smaller values say `unbounded` sooner, and more often
# wrongly.
_RUNAWAY = 1e9
_LEAPS = (10.0, 100.0, 1000.0)


def first_decision(master: Master, guess: Floats | None) -> Candidate | Optimum | None:
    """Find a good decision to start from, and contract the box to its sublevel set.

    Returns the final answer instead if the problem is empty or unbounded, and None if no decision is found.
    """
    control, root, empty = master.control, master.root, Optimum(Status.EMPTY, math.inf, math.inf, None)
    control.report("contracting the box")
    # A polynomial's sublevel sets are often bounded where the whole set is not, so a point comes first.
    plain = master.cuts.exact
    if not (root.contract(control) if plain else root.enclose(control)):
        return empty
    origin = root.find(control, guess, attempts=(1 if root.bounded else 6) + (guess is not None))
    if origin is None and plain and not root.bounded:
        if not root.enclose(control):
            return empty
        origin = root.find(control)
    if origin is None:
        return None
    if master.oracle.global_cuts and not (root.bounded or plain):
        _cut_far_out(master, origin)
    start = master.descend(master.search(origin))
    direction = _escape(master, origin, start)
    if not root.bounded:
        _confine(master)
    if direction is not None and not master.root.bounded:
        witness = start.witness(master.presolved)
        return Optimum(Status.UNBOUNDED, -math.inf, master.upper, witness, direction=direction)
    start = close_in(master, start)
    return start if master.closed else close_in(master, _look_near_origin(master, start))


def close_in(master: Master, start: Candidate) -> Candidate:
    """Confine a box that is far too wide: local search resolves only a share of its width."""
    for _ in range(_CONFINEMENTS):
        search, box = master.search(start), master.root.box
        if master.closed or master.control.expired or not search.variation > _WIDE * abs(master.upper) > 0:
            break
        _confine(master)
        if not (master.root.box.rad < 0.1 * box.rad).any():
            break
        start = master.descend(master.search(start))
    return start


def raise_lower_bound(master: Master) -> None:
    """Raise the lower bound by bisection on the value, when the sublevel set of `upper` has no box.

    Lower sublevel sets often have one. Outside such a set J is above the level, and inside it J is at least
    the bound of a search.
    """
    control, upper = master.control, master.upper
    for _ in range(_LEVELS if math.isfinite(upper - master.lower) else 0):
        level, part = 0.5 * master.lower + 0.5 * upper, master.root.copy()
        if part.enclose(control, master.oracle.sublevel_set(level)):
            search = Search(master.presolved, part.node, master.cuts, part.active, cutoff=level)
            search.advance(_VISITS if part.bounded else 0, control)
            if search.lower < level:
                master.lower, upper = max(master.lower, search.lower), level
                continue
        master.lower = level


def _confine(master: Master) -> None:
    """Contract the root to the sublevel set a little above `upper`. It holds the incumbent."""
    level = master.upper + master.tolerance(master.upper) + 1e-3 * abs(master.upper)
    control, root = master.control, master.root.copy()
    if master.upper < math.inf and root.enclose(control, master.oracle.sublevel_set(level)):
        master.root = root
        if not (root.bounded or master.cuts.exact) and _tighten(root, master.cuts, level, control):
            final = root.copy()
            master.root = final if final.contract(control) else root


def _tighten(root: Root, objective: Minorants, level: float, control: Control) -> bool:
    """Contract the cuts' columns by cutting planes. A product kept away from 0 then bounds its factors."""
    node, (used,) = root.node, np.nonzero(objective.rows[:, : root.presolved.epigraph].any(axis=0))
    if not len(used) or not np.isfinite(node.hi[used] - node.lo[used]).all():
        return False
    for done in range(_ROUNDS):
        polytope, widths = NodePolytope(root.presolved, node), node.hi[used] - node.lo[used]
        polytope.set_objective(objective, level)
        if control.expired or not polytope.lo[-1] <= polytope.hi[-1]:
            break
        program = LinearProgram(*polytope.blocks["objective"], polytope.lo, polytope.hi)
        solution = solve_lp(program, both_ends(root.presolved.width, used))
        if solution.infeasible:
            break
        node.lo[used] = np.maximum(node.lo[used], solution.bounds[::2])
        node.hi[used] = np.minimum(node.hi[used], -solution.bounds[1::2])
        for point in solution.points:
            objective.refine(np.append(np.nan_to_num(point, posinf=0.0, neginf=0.0), 1.0), 1e-5 * abs(level))
        if done and not (node.hi[used] - node.lo[used] < _WORTH_A_ROUND * widths).any():
            break
    return True


def _cut_far_out(master: Master, start: Candidate) -> None:
    """Take cuts far out along each open axis, so that no descent runs off for want of them."""
    box, scale = master.root.box, master.search(start).scales(start)
    for variable in np.flatnonzero(~box.finite[: master.size]):
        for step in (sign * length for length in _FAR_STEPS for sign in (1, -1)):
            point = start.point[: master.presolved.shared].copy()
            point[variable] += step * scale[variable]
            point = point.clip(box.lo, box.hi)
            master.oracle.local_solve(point[: master.size], 0.0, master.control)
            master.cuts.refine(master.presolved.columns(point), 0.0)


def _look_near_origin(master: Master, start: Candidate) -> Candidate:
    """Descend in small parts of a very wide box too, since a descent stalls far out in it."""
    box, search, control = master.root.box, master.search(start), master.control
    nearest, widest = np.clip(0.0, box.lo, box.hi), box.rad[box.finite].max(initial=0.0)
    for radius in _RADII if widest >= _WIDE else ():
        if radius >= widest or control.expired:
            break
        part = master.root.copy()
        part.node.lo[: len(box)] = np.maximum(box.lo, nearest - radius)
        part.node.hi[: len(box)] = np.minimum(box.hi, nearest + radius)
        if part.contract(control) and (found := part.find(control, attempts=2)) is not None:
            local = Search(master.presolved, part.node, master.cuts, part.active)
            local.descend(found.point, part.node, control)
            search.offer(local.incumbent)
    return start if search.incumbent is start else master.descend(search)


def _escape(master: Master, origin: Candidate, found: Candidate) -> Floats | None:
    """The direction of a descent that ran away, if the worst case falls ever further along it. No proof."""
    if master.root.bounded or master.lower > -math.inf or not master.upper < 0:
        return None
    shared, value, control = master.presolved.shared, master.upper, master.control
    step, scale = (found.point - origin.point)[:shared], master.search(origin).scales(origin)[:shared]
    if not (np.abs(step) > _RUNAWAY * scale).any():
        return None
    for leap in _LEAPS:
        further = master.root.find(control, origin.point[:shared] + leap * step, attempts=1)
        if further is None:
            return None
        before = value
        value = master.oracle.global_solve(further.point[: master.size], -0.01 * before, control)
        if not value < 1.5 * before:
            return None
    step = np.where(np.abs(step) < math.sqrt(_RUNAWAY) * scale, 0.0, step)
    return np.asarray(step / np.abs(step).max())
