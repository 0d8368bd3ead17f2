"""How far a change of its denominator A changes a filter, in plain floating point. It only guides splits.

A change S of A changes the output by the share S / A, to first order. Searches compare the impulse
responses of such quotients, over the length of a record, to see in which direction a cell is widest.
"""

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.compiled import fast_kernel

_DECAYED = 1e-4  # a response ends where it has fallen to this share of its peak
_DIVERGED = 1e30  # or where it has grown by this factor


@fast_kernel
def responses(denominator: Floats, changes: Floats, length: int) -> Floats:
    """The impulse response of each of the `changes` over the monic `denominator`, one in each row."""
    count, lags = changes.shape
    found, peak, first = np.zeros((count, length + lags)), 0.0, np.abs(changes).sum()
    for t in range(length):
        size = 0.0
        for i in range(count):
            value = changes[i, t] if t < lags else 0.0
            for k in range(1, lags):
                value -= denominator[k] * found[i, lags + t - k]
                size += abs(found[i, lags + t - k])
            found[i, lags + t] = value
        peak = max(peak, size)
        if t >= lags and not _DECAYED * peak < size < _DIVERGED * first:
            return found[:, lags : lags + t]
    return found[:, lags:]
