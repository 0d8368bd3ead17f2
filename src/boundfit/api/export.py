"""Transfer functions as the objects of other toolboxes."""

from __future__ import annotations

import math
import sys
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.errors import InputError
from boundfit.estimation.formulate.transfer import Transfer, transfer
from boundfit.estimation.results.uses import python_control, read_period
from boundfit.estimation.spec.parts import outputs_of, part_giving
from boundfit.estimation.spec.process import Process
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, is_list, read_count, shown

_PADE = 3
_MOST_PADE = 40  # from about order 60, coefficients that are rounded to floats give a useless response


def exported(
    statement: Statement, point: Mapping[str, float], dt: object, pade: object, output: Any
) -> tuple[list[Transfer], float]:
    """Each output's transfer functions at `point`, and the sampling time: 0 for a continuous model."""
    if (process := statement.process) is None and pade is not None:
        raise Place("pade").error("only a process model has a delay to approximate")
    period = read_period(dt, continuous=statement.time is not None)
    given: Any = (statement.outputs or outputs_of(statement)[:1]) if output is None else output
    names: list[Any] = list(given) if is_list(given) else [given]
    if output is not None and not (
        all(isinstance(n, str) for n in names) and 0 < len(set(names)) == len(names)
    ):
        raise Place("output").error(
            f"expected an output's name, or a list of different ones, not {shown(output)}"
        )
    if process is None:
        return [transfer(part_giving(statement, name or ""), point, name) for name in names or [None]], period
    transfers = []
    for name in names:  # before Python 3.12, a comprehension would shift the place of a warning
        transfers.append(_of_process(process.giving(name), point, pade))
    return transfers, period


def _of_process(process: Process, point: Mapping[str, float], pade: object) -> Transfer:
    order, delay = _PADE if pade is None else read_count(pade, Place("pade")), point[process.delay]
    if pade is None and delay:
        warnings.warn(
            f"The delay of {delay:.6g} becomes a Pade approximation of order {order}. Choose the order with "
            "`pade`, where 0 leaves the delay out.",
            stacklevel=4,
        )
    order, lags = order * bool(delay), [point[name] for name in process.lags]
    for most in range(min(order, _MOST_PADE), -1, -1):
        if polynomials := _delayed(point[process.gain], lags, delay, most):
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
    return Transfer(process.output, polynomials[1], {process.input: polynomials[0]})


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


def _inputs(transfers: Sequence[Transfer]) -> list[str]:
    return list(dict.fromkeys(name for each in transfers for name in each.numerators))


def to_control(transfers: Sequence[Transfer], dt: float) -> Any:
    inputs = _inputs(transfers)
    return python_control().TransferFunction(
        [[each.numerators.get(name, np.zeros(1)) for name in inputs] for each in transfers],
        [[each.denominator] * len(inputs) for each in transfers],
        dt,
        inputs=inputs,
        outputs=[each.output for each in transfers],
    )


def to_scipy(transfers: Sequence[Transfer], dt: float) -> Any:
    """A state-space model: SciPy's transfer functions take one input and drop small leading coefficients.

    Each output has states of its own.
    """
    from scipy import linalg, signal

    inputs, blocks = _inputs(transfers), []
    for each in transfers:
        numerators = {name: each.numerators.get(name, 0 * each.denominator) for name in inputs}
        a, b, c, d = replace(each, numerators=numerators).state_space()
        if not dt:  # The states differ by powers of the unit of time. Unless scaled alike, they overflow.
            a, _, _, scales, _ = linalg.lapack.dgebal(a, scale=True)
            b = b / (scales / scales[0])[:, None]
        blocks.append((a, b, c, d))
    own_a, own_b, own_c, own_d = zip(*blocks, strict=True)
    matrices = linalg.block_diag(*own_a), np.vstack(own_b), linalg.block_diag(*own_c), np.vstack(own_d)
    return signal.StateSpace(*matrices, dt=dt) if dt else signal.StateSpace(*matrices)
