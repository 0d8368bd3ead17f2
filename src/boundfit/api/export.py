"""Transfer functions as the objects of other toolboxes."""

from __future__ import annotations

import math
from importlib import import_module
from typing import Any

from boundfit.estimation.formulate.transfer import Transfer
from boundfit.estimation.spec.values import Place, read_number


def _read_period(dt: object) -> float:
    period = float(read_number(dt, Place("dt")))
    if not 0 < period < math.inf:
        raise Place("dt").error(f"expected the time between samples, above 0, not {period:g}")
    return period


def to_control(transfer: Transfer, dt: object) -> Any:
    try:
        control = import_module("control")
    except ImportError:
        raise ImportError(
            'this needs python-control: pip install control, or pip install ".[control]" in a clone'
        ) from None
    numerators = list(transfer.numerators.values())
    return control.TransferFunction(
        [numerators],
        [[transfer.denominator] * len(numerators)],
        _read_period(dt),
        inputs=list(transfer.numerators),
        outputs=[transfer.output],
    )


def to_scipy(transfer: Transfer, dt: object) -> Any:
    """In state space, since SciPy's transfer functions take one input and drop small leading coefficients."""
    from scipy import signal

    return signal.StateSpace(*transfer.state_space(), dt=_read_period(dt))
