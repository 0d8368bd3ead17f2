"""The step `simplices`: a tree of simplices that hold every point of a part, with bounds on each.

`vertices` has the sums that give those bounds.
"""

from __future__ import annotations

from typing import Any

from boundfit.proof.check import fields
from boundfit.proof.check.exact import INF, ZERO, Number, Rejected, above, exact, flint, matrix_of
from boundfit.proof.check.space import MOST_FORMS, Part
from boundfit.proof.check.vertices import Coordinates, Line, Matrix, VertexSums, sum_of_limits

MOST_DEPTH = 2000  # of the tree, which limits the length of the numbers that a damaged file can ask for

Bounds = dict[tuple[int, int], Number]
"""For a position in (a, b) and a side, a bound on the side times that variable."""


def cover(part: Part, value: Any) -> None:
    """Contract the part to the bounds that hold on all leaves of the tree."""
    columns, split, rows, limits, faces, tree = fields.table(
        value, "columns", "split", "rows", "limits", "faces", "tree"
    )
    variables = [part.space.columns[column] for column in fields.indices(columns, len(part.space.columns))]
    split = fields.whole(split, 1, min(len(variables), MOST_FORMS))
    sums = VertexSums(Coordinates(part, variables, split), rows, limits)
    ends = [(k, side) for k in range(len(variables)) for side in (-1, 1)]
    first = first_simplex([sum_of_limits(sums.limits, face) for face in fields.items(faces, split + 1)])
    waiting, widest = [(first, dict.fromkeys(ends, INF), 0)], dict.fromkeys(ends, -INF)
    for node in fields.items(tree):
        if not waiting:
            raise Rejected("a node of the tree has no simplex")
        edge, *proofs = fields.items(node) or [None]
        simplex, inherited, depth = waiting.pop()
        bounds = _tightened(sums, simplex, inherited, proofs)
        if edge is not None:
            fields.whole(depth, 0, MOST_DEPTH)
            waiting += [(half, bounds, depth + 1) for half in reversed(_halves(simplex, edge))]
            continue
        for (k, side), bound in bounds.items():
            own = max(side * simplex[v, k + 1] for v in range(split + 1)) if k < split else INF
            widest[k, side] = max(widest[k, side], min(bound, own))
    if waiting:
        raise Rejected("the tree leaves out a simplex")
    if -INF in widest.values():
        part.empty = True
        return
    for k, variable in enumerate(variables):
        part.restrict(variable, -widest[k, -1], widest[k, 1])


def first_simplex(faces: list[Line]) -> Matrix:
    """The simplex that holds every a at which these functions are all at least 0.

    At such a point, (1, a) is the sum of each function's value times that column of their matrix's inverse.
    So if each column starts with a positive number, (1, a) is a mean of the columns scaled to start with 1.
    """
    size = len(faces)
    matrix = matrix_of([face[:size] for face in faces])
    if any(any(face[size:]) for face in faces) or not matrix.det():
        raise Rejected("the faces are not those of a simplex of the split columns")
    columns = matrix.inv().transpose().tolist()
    if any(column[0] <= 0 for column in columns):
        raise Rejected("the faces do not enclose a simplex")
    return matrix_of([[x / column[0] for x in column] for column in columns])


def _halves(simplex: Matrix, edge: Any) -> list[Matrix]:
    """The simplices in which the edge's middle replaces its first end, and its second."""
    size = simplex.nrows()
    ends, halves = fields.indices(fields.items(edge, 2), size), [flint.fmpq_mat(simplex) for _ in range(2)]
    for k in range(size):
        halves[0][ends[0], k] = halves[1][ends[1], k] = (simplex[ends[0], k] + simplex[ends[1], k]) / 2
    return halves


def _tightened(sums: VertexSums, simplex: Matrix, inherited: Bounds, proofs: list[Any]) -> Bounds:
    """The bounds after these sums. On an empty simplex they are all -INF."""
    bounds = dict(inherited)
    for proof in proofs:
        weights, limits, chords, target = fields.table(proof, weights=None, limits=[], chords=[], bound=None)
        line = sum_of_limits(sums.limits, limits)
        if target is None:
            if not sums.highest(simplex, line, weights, chords) < ZERO:
                raise Rejected("a sum on a simplex is no contradiction")
            bounds = dict.fromkeys(bounds, -INF)
            continue
        position, side, scale = fields.items(target, 3)
        k, side, scale = fields.index(position, len(line) - 1), fields.sign(side), fields.number(scale)
        if scale <= 0:
            raise Rejected("a bound on a simplex has a scale that is not positive")
        line[k + 1] += side * scale
        bound = exact(above(sums.highest(simplex, line, weights, chords) / scale))
        bounds[k, side] = min(bounds[k, side], bound)
    return bounds
