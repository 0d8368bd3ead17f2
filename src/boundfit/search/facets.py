"""The polytope of a linear program, written out: all rows that matter, or just its facets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.contractors.elimination import ActiveSet, Block
from boundfit.contractors.polytope import Polytope, single_rows
from boundfit.search.root import Root
from boundfit.solvers.lp import LinearProgram, maximise
from boundfit.solvers.simplex import normalise

_CHUNK = 4096  # rows that are written out at a time
_TOUCHING = 1e-11  # of a row's range over the box: one that cuts off less is redundant


def whole_polytope(root: Root) -> LinearProgram:
    """In the shared variables, within the root's finite box. It lacks only samples that this box implies."""
    presolved, polytope = root.presolved, Polytope(root.presolved, root.node.copy())

    def cutting(block: Block, rows: Ints) -> Ints:
        dense, inliers = block.dense(rows, presolved.width, block.slots), np.ones(len(rows), dtype=np.bool_)
        matrix, limits = dense.relax(polytope.centre, polytope.radius, polytope.unbounded, inliers)
        return rows[np.unique(normalise(matrix.copy(), limits, polytope.lo, polytope.hi)[2] % len(rows))]

    chunks = [
        (each, np.split(np.arange(len(each)), range(_CHUNK, len(each), _CHUNK))) for each in presolved.blocks
    ]
    chosen = [np.concatenate([cutting(block, rows) for rows in parts]) for block, parts in chunks]
    polytope.set_eliminated(
        ActiveSet.first(presolved.blocks, presolved.width, 0).extended(
            presolved.blocks, chosen, presolved.width
        )
    )
    if presolved.count:
        polytope.add_singles(single_rows(presolved))
    (matrix, limits), box = polytope.rows(), root.box.copy()
    return LinearProgram(matrix[limits < np.inf, : presolved.shared], limits[limits < np.inf], box.lo, box.hi)


def facets(program: LinearProgram) -> LinearProgram:
    """Without the rows that the others and the box imply, to within rounding. That can only enlarge it."""
    rows, sides, kept, _ = normalise(program.matrix, program.limits, program.lo, program.hi)
    ones = np.ones(len(program.lo))
    touching = maximise(LinearProgram(rows, sides, -ones, ones), rows)[0] >= sides - _TOUCHING
    rows, sides, kept = rows[touching], sides[touching], kept[touching]
    for k in range(len(rows)):
        own, sides[k] = sides[k], np.inf
        if maximise(LinearProgram(rows, sides, -ones, ones), rows[k : k + 1])[0][0] > own + _TOUCHING:
            sides[k] = own
    kept = kept[sides < np.inf]
    return replace(program, matrix=program.matrix[kept], limits=program.limits[kept])
