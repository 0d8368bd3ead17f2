"""Transfer functions as the objects of other toolboxes."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from boundfit.estimation.formulate.transfer import Transfer, transfer
from boundfit.estimation.queries.results import python_control, read_period
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_count

_PADE = 3


def exported(
    statement: Statement, point: Mapping[str, float], dt: object, pade: object
) -> tuple[Transfer, float]:
    """The model with its sampling time, which is 0 for a continuous one."""
    if (process := statement.process) is None and pade is not None:
        raise Place("pade").error("only a process model has a delay to approximate")
    period = read_period(dt, continuous=statement.time is not None)
    if process is None:
        return transfer(statement, point), period
    order, delay = _PADE if pade is None else read_count(pade, Place("pade")), point["delay"]
    if pade is None and delay:
        warnings.warn(
            f"The delay of {delay:.6g} becomes a Pade approximation of order {order}. Choose the order with "
            "pade=, where 0 leaves the delay out.",
            stacklevel=3,
        )
    order *= bool(delay)
    powers = np.arange(order, -1, -1)
    lag = np.array([math.comb(order, k) / math.perm(2 * order, k) * delay**k for k in powers.tolist()])
    below = np.trim_zeros(reduce(np.convolve, ([point[name], 1.0] for name in process.lags), lag), "f")
    above = np.pad(point["K"] * lag * (-1.0) ** powers, (len(below) - len(lag), 0))
    return Transfer(process.output, below / below[0], {process.input: above / below[0]}), 0.0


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
    """In state space, since SciPy's transfer functions take one input and drop small leading coefficients."""
    from scipy import signal

    return signal.StateSpace(*transfer.state_space(), **({"dt": dt} if dt else {}))
