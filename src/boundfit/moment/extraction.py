"""From moments to points: the rank test, and the extraction of several minimisers.

The test is the flat extension condition of Curto and Fialko. The points are the joint eigenvalues of the
multiplication operators, as in Henrion and Lasserre, "Detecting global optimality and extracting solutions
in GloptiPoly" (2005), here in an orthonormal basis. All of this is numerical: the points are candidates.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.moment.bases import Word, times, up_to
from boundfit.moment.relaxation import Relaxation

# Looser values of these give more candidates, and each costs a local search.
_RANK = 1e-4  # in the rank test, eigenvalues below this fraction of the largest count as 0
_SAME = 0.03  # points of two cliques are joined if they are within this of the closest match, on the unit box
_MOST_POINTS = 32  # most candidates that are kept


def moment_matrix(moments: Mapping[Word, float], variables: Word, degree: int, shift: Word = ()) -> Floats:
    """The moments of `shift` times the products of two monomials up to this degree."""
    words = up_to(variables, degree)
    return np.array([[moments.get(times(a, b, shift), 0.0) for b in words] for a in words])


def atoms(moments: Mapping[Word, float], variables: Word, order: int) -> tuple[Floats, bool]:
    """Points that have about these moments, the heaviest first, and whether the rank test passed."""
    matrices = [moment_matrix(moments, variables, degree) for degree in range(order + 1)]
    ranks = [np.count_nonzero((v := np.linalg.eigvalsh(matrix)) > _RANK * v[-1]) for matrix in matrices]
    flat = [degree for degree in range(order) if ranks[degree] == ranks[degree + 1]]
    degree = flat[0] if flat else order - 1
    values, vectors = np.linalg.eigh(matrices[degree])
    keep = values > _RANK * values[-1]
    whiten = vectors[:, keep] / np.sqrt(values[keep])
    shifted = (moment_matrix(moments, variables, degree, (v,)) for v in variables)
    operators = np.array([whiten.T @ matrix @ whiten for matrix in shifted])
    mixture = np.tensordot(np.random.default_rng(0).normal(size=len(variables)), operators, 1)
    frame = np.linalg.eigh(mixture)[1]
    weights = (matrices[degree][0] @ whiten @ frame) ** 2
    points = np.einsum("ia,vij,ja->av", frame, operators, frame)
    return np.clip(points[np.argsort(-weights, kind="stable")], -1.0, 1.0), bool(flat)


def extract(relaxation: Relaxation, primal: Floats) -> tuple[Floats, bool]:
    """Candidates for the shared variables on the unit box, and whether every clique passed the rank test.

    The cliques' points are joined from the root down, wherever they agree on the variables in common.
    """
    plan, moments = relaxation.plan, relaxation.shared_moments(primal)
    points, known, flat = np.zeros((1, plan.system.shared)), set[int](), True
    parts = [tuple(v for v in clique if v < plan.system.shared) for clique in reversed(plan.cliques.members)]
    for variables in parts:
        if known.issuperset(variables):
            continue
        found, passed = atoms(moments, variables, plan.joint)
        old = np.array([v in known for v in variables])
        columns = np.array(variables)
        distance = np.abs(points[:, None, columns[old]] - found[:, old]).max(axis=2, initial=0.0)
        left, right = np.nonzero(distance <= distance.min(axis=1, keepdims=True) + _SAME)
        points = points[left[:_MOST_POINTS]]
        points[:, columns[~old]] = found[right[:_MOST_POINTS]][:, ~old]
        known.update(variables)
        flat &= passed
    return points, flat
