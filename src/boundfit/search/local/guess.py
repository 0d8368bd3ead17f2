"""A first guess at the shared variables that does not depend on their units."""

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.contractors.active import ActiveSet
from boundfit.contractors.linearised import Jacobian
from boundfit.contractors.presolve import PresolvedProgram
from boundfit.program.outliers import no_fixings, settled


def least_squares_guess(presolved: PresolvedProgram, active: ActiveSet, middle: Floats) -> Floats:
    """Fit the two-sided rows with every product as a free unknown, then solve the products for the variables.

    The local variables stay at `middle`, a point of the model, as do the shared ones that the fit leaves
    open.
    """
    count, size = presolved.count, presolved.lifting.size
    origin = np.concatenate([np.zeros(presolved.width), middle[presolved.width :]])
    jacobian = Jacobian(presolved, presolved.limits(settled(no_fixings(presolved.program))), origin)
    matrix, targets = (
        jacobian.dense[:size].T,
        (0.5 * presolved.sides.lo + 0.5 * presolved.sides.hi)[:count] - jacobian.values,
    )
    if active.rows is not None:
        rows = active.rows
        matrix = np.vstack([matrix, rows.base[:, :size]])
        targets = np.append(targets, 0.5 * rows.lower + 0.5 * rows.upper - rows.base[:, -1])
    usable = np.isfinite(targets) & np.isfinite(matrix).all(axis=1)
    usable[np.flatnonzero(presolved.linking)] = False
    units = np.linalg.norm(matrix[usable], axis=0)
    (fitted,) = np.nonzero((units > 0) & (units < np.inf))
    values = (
        np.linalg.lstsq(matrix[usable][:, fitted] / units[fitted], targets[usable], rcond=None)[0]
        / units[fitted]
    )

    guess, known = middle[: presolved.shared].copy(), np.zeros(presolved.shared, dtype=bool)
    waiting = list(zip(presolved.lifting.powers[fitted], values, strict=True))
    while waiting:
        powers, value = waiting.pop(int(np.argmin([(powers[~known] > 0).sum() for powers, _ in waiting])))
        (unknown,) = np.nonzero(powers * ~known)
        rest = np.prod(guess[known] ** powers[known])
        if len(unknown) and rest:  # several unknowns share the value equally
            guess[unknown] = abs(value / rest) ** (1 / powers[unknown].sum())
            guess[unknown[0]] *= np.sign(value / rest) ** powers[unknown[0]]
            known[unknown] = True
    return np.where(np.isfinite(guess), guess, middle[: presolved.shared])
