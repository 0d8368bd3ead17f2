"""A first guess at the shared variables that does not depend on their units."""

import numpy as np

from boundfit.algebra.arrays import Floats
from boundfit.relax.active import ActiveSet
from boundfit.relax.linearised import Jacobian
from boundfit.relax.model import Model
from boundfit.relax.waivers import no_verdicts, settled


def least_squares_guess(model: Model, active: ActiveSet, middle: Floats) -> Floats:
    """Fit the two-sided rows with every product as a free unknown, then solve the products for the variables.

    The local variables stay at `middle`, a point of the model, as do the shared ones that the fit leaves
    open.
    """
    count, size = model.count, model.lifting.size
    origin = np.concatenate([np.zeros(model.width), middle[model.width :]])
    jacobian = Jacobian(model, model.limits(settled(no_verdicts(model.program))), origin)
    matrix, targets = (
        jacobian.dense[:size].T,
        (0.5 * model.sides.lo + 0.5 * model.sides.hi)[:count] - jacobian.values,
    )
    if active.rows is not None:
        rows = active.rows
        matrix = np.vstack([matrix, rows.base[:, :size]])
        targets = np.append(targets, 0.5 * rows.lower + 0.5 * rows.upper - rows.base[:, -1])
    usable = np.isfinite(targets) & np.isfinite(matrix).all(axis=1)
    usable[np.flatnonzero(model.linking)] = False
    units = np.linalg.norm(matrix[usable], axis=0)
    (fitted,) = np.nonzero((units > 0) & (units < np.inf))
    values = (
        np.linalg.lstsq(matrix[usable][:, fitted] / units[fitted], targets[usable], rcond=None)[0]
        / units[fitted]
    )

    guess, known = middle[: model.shared].copy(), np.zeros(model.shared, dtype=bool)
    waiting = list(zip(model.lifting.powers[fitted], values, strict=True))
    while waiting:
        powers, value = waiting.pop(int(np.argmin([(powers[~known] > 0).sum() for powers, _ in waiting])))
        (unknown,) = np.nonzero(powers * ~known)
        rest = np.prod(guess[known] ** powers[known])
        if len(unknown) and rest:  # several unknowns share the value equally
            guess[unknown] = abs(value / rest) ** (1 / powers[unknown].sum())
            guess[unknown[0]] *= np.sign(value / rest) ** powers[unknown[0]]
            known[unknown] = True
    return np.where(np.isfinite(guess), guess, middle[: model.shared])
