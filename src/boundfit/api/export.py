"""Transfer functions as the objects of other toolboxes."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.errors import InputError
from boundfit.estimation.formulate.transfer import Transfer, transfer
from boundfit.estimation.results.uses import python_control, read_period
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_count

_PADE = 3
_MOST_PADE = 40  # from about order 60, coefficients that are rounded to floats give a useless response


def exported(
    statement: Statement, point: Mapping[str, float], dt: object, pade: object
) -> tuple[Transfer, float]:
    """The transfer function at `point`, and its sampling time, which is 0 for a continuous model."""
    if (process := statement.process) is None and pade is not None:
        raise Place("pade").error("only a process model has a delay to approximate")
    period = read_period(dt, continuous=statement.time is not None)
    if process is None:
        return transfer(statement, point), period
    order, delay = _PADE if pade is None else read_count(pade, Place("pade")), point["delay"]
    if pade is None and delay:
        warnings.warn(
            f"The delay of {delay:.6g} becomes a Pade approximation of order {order}. Choose the order with "
            "`pade`, where 0 leaves the delay out.",
            stacklevel=3,
        )
    order, lags = order * bool(delay), [point[name] for name in process.lags]
    for most in range(min(order, _MOST_PADE), -1, -1):
        if polynomials := _delayed(point["K"], lags, delay, most):
            break
    else:
        raise InputError("the coefficients of this model lie outside the range of floats: change its units")
    if most < order:
        why = (
            "be spoilt by rounding" if most == _MOST_PADE else "have coefficients beyond the range of floats"
        )
        raise Place("pade").error(
            f"the order may be at most {most} for this model, not {order}. A higher one may {why}"
        )
    return Transfer(process.output, polynomials[1], {process.input: polynomials[0]}), 0.0


def _delayed(gain: float, lags: Sequence[float], delay: float, order: int) -> tuple[Floats, Floats] | None:
    """The numerator and monic denominator of a process whose delay is a Pade approximation of this order.

    They are worked out exactly and rounded once. None if a coefficient is too large or too small for a float.
    """
    powers = range(order, -1, -1)
    pade = [Fraction(math.comb(order, k), math.perm(2 * order, k)) * Fraction(delay) ** k for k in powers]
    below = reduce(np.convolve, ([Fraction(lag), 1] for lag in lags if lag), np.array(pade))
    above = [0] * (len(below) - len(pade)) + [
        Fraction(gain) * (-1) ** k * c for k, c in zip(powers, pade, strict=True)
    ]
    exact = np.array([above, below]) / below[0]
    if any(each and not sys.float_info.min <= abs(each) <= sys.float_info.max for each in exact.flat):
        return None
    return exact[0].astype(float), exact[1].astype(float)


def to_control(transfer: Transfer, dt: float) -> Any:
    numerators = list(transfer.numerators.values())
    return python_control().TransferFunction(
        [numerators],
        [[transfer.denominator] * len(numerators)],
        dt,
        inputs=list(transfer.numerators),
        outputs=[transfer.output],
    )


def to_scipy(transfer: Transfer, dt: float) -> Any:
    """A state-space model: SciPy's transfer functions take one input and drop small leading coefficients."""
    from scipy import linalg, signal

    a, b, c, d = transfer.state_space()
    if dt:
        return signal.StateSpace(a, b, c, d, dt=dt)
    # The states differ by powers of the unit of time. Unless they are scaled alike, simulation overflows.
    a, _, _, scales, _ = linalg.lapack.dgebal(a, scale=True)
    return signal.StateSpace(a, b / (scales / scales[0])[:, None], c, d)
