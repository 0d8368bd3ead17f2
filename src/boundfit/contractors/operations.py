"""What the simulator and its root finder share: the modes of a run, and functions of a Taylor model."""

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.compiled import call_derivative, leaf
from boundfit.arith.rounding import above
from boundfit.arith.taylor import (
    CENTRE,
    ERROR,
    HIGH,
    LOW,
    SLOPES,
    USED,
    Shape,
    apply_function,
    expand_function,
    measure,
    set_interval,
    share_slopes,
    sum_of_products,
)

CELL, POINT, TANGENT = range(3)
"""The modes of a run: enclosures on a cell, enclosures at a point, and values with their derivatives."""


@leaf
def take_function(
    table: Floats,
    shape: Shape,
    form: Floats,
    addresses: Ints,
    least: float,
    places: Ints,
    series: Floats,
    spare: int,
    mode: int,
) -> None:
    """Replace the form x by f(x), to second order where that is tighter. Below `least`, f is not defined.

    `addresses` has f's estimators and derivatives. `places`, `series` and row `spare` are working space.
    """
    estimators, derivatives = addresses[0], addresses[1]
    settle(form, shape, mode)
    rest, lo, hi = np.inf, form[LOW], form[HIGH]
    if derivatives and shape.curved and form[USED] > SLOPES:
        rest = expand_function(form, derivatives, table[spare], series)
    if hi < least:
        set_interval(form, -np.inf, np.inf)
    elif rest < np.inf:
        places[0, 0] = places[0, 1] = places[1, 1] = 0  # the form of 1
        places[1, 0] = places[2, 0] = places[2, 1] = spare
        sum_of_products(table, shape, form, series, places[:3], mode < 0)
        form[ERROR] = above(form[ERROR] + rest)
        form[LOW], form[HIGH] = call_derivative(derivatives, lo, hi, 0)
        share_slopes(form, table[spare], shape.scored, rest)
    else:
        apply_function(form, shape.scored, estimators, derivatives)


@leaf
def settle(form: Floats, shape: Shape, mode: int) -> None:
    """Bring the form's interval and sums up to date. In tangent mode its interval is its centre.

    Outside cell mode, a form with an infinite error loses its interval too, since it may be undefined.
    """
    if mode != CELL and not abs(form[CENTRE]) + form[ERROR] < np.inf:
        set_interval(form, -np.inf, np.inf)
    elif mode == TANGENT:
        form[LOW] = form[HIGH] = form[CENTRE]
        form[ERROR] = 0.0
    else:
        measure(form, shape)
