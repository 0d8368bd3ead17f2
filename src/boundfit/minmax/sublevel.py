"""Bounds the decisions that do as well as a known one, where the outer set itself has no finite box."""

from __future__ import annotations

import math

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.objective import Minorants
from boundfit.contractors.polytope import Polytope
from boundfit.minmax.oracle import Oracle
from boundfit.search.branch_and_bound import Search
from boundfit.search.control import Control
from boundfit.search.root import Root
from boundfit.solvers.lp import LinearProgram, both_ends, solve_lp

_ROUNDS, _WORTH_A_ROUND = 40, 0.95
_LEVELS, _VISITS = 3, 300
# A descent that goes this many natural lengths, and keeps falling, shows that there is no minimum.
_RUNAWAY = 1e9


def confined(root: Root, oracle: Oracle, objective: Minorants, level: float, control: Control) -> Root:
    """A root that holds the decisions whose worst case is at most `level`. One such must be known."""
    narrower = root.copy()
    if not narrower.enclose(control, oracle.sublevel_set(level)):
        return root
    if narrower.bounded or objective.exact or not _tighten(narrower, objective, level, control):
        return narrower
    final = narrower.copy()
    return final if final.contract(control) else narrower


def lower_from_levels(
    root: Root, oracle: Oracle, objective: Minorants, lower: float, upper: float, control: Control
) -> float:
    """Raise a lower bound by bisection, where the decisions that reach `upper` could not be bounded.

    Those that do clearly better often can be.
    """
    for _ in range(_LEVELS if math.isfinite(upper - lower) else 0):
        level, narrower = 0.5 * lower + 0.5 * upper, root.copy()
        if narrower.enclose(control, oracle.sublevel_set(level)):
            search = Search(root.presolved, narrower.node, objective, narrower.active, cutoff=level)
            search.advance(_VISITS if narrower.bounded else 0, control)
            if search.lower < level:
                lower, upper = max(lower, search.lower), level
                continue
        lower = level
    return lower


def _tighten(root: Root, objective: Minorants, level: float, control: Control) -> bool:
    """Narrow the minorants' columns by cutting planes. A product kept away from 0 then bounds its factors."""
    node, (used,) = root.node, np.nonzero(objective.rows[:, : root.presolved.epigraph].any(axis=0))
    if not len(used) or not np.isfinite(node.hi[used] - node.lo[used]).all():
        return False
    for done in range(_ROUNDS):
        polytope, widths = Polytope(root.presolved, node), node.hi[used] - node.lo[used]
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


def runaway(move: Floats, scale: Floats) -> Floats | None:
    """The direction of a move that is too long to end at a minimum."""
    if not (np.abs(move) > _RUNAWAY * scale).any():
        return None
    move = np.where(np.abs(move) < math.sqrt(_RUNAWAY) * scale, 0.0, move)
    return np.asarray(move / np.abs(move).max())
