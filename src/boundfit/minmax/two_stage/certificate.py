"""The proof that a polynomial in the decision lies above some losses, in a form that can be checked apart."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.minmax.two_stage.losses import Loss
from boundfit.moment.relaxation import Multiplier, Relaxation
from boundfit.solvers.sdp.proof import prove

_DUST = 1e-8


@dataclass(frozen=True, eq=False)
class Certificate:
    """One identity on the unit box:

        ceiling - losses = sum of g * |L' b|^2  +  sum of h * (m' b)  +  rest,

    where g and h are rows of conditions, b is their multiplier's basis, and the rest is at least -`slack`,
    by its constant term less the 1-norm of its others and less what the equalities' errors can add.
    So the losses are at most `ceiling` + `slack` wherever the conditions hold.

    For the norm inf the identity holds for each row of the losses alone, and otherwise for their sum.
    """

    losses: Sequence[Loss]
    ceiling: Floats  # a coefficient for each word of the value polynomial
    slack: float
    squares: Sequence[tuple[Multiplier, Floats]] = ()  # with each row's L
    equalities: Sequence[tuple[Multiplier, Floats]] = ()  # with each row's m


def certify(losses: Sequence[Loss], relaxation: Relaxation, dual: Floats, base: Floats) -> Certificate:
    """From any dual point of a relaxation whose cost is the polynomial `base` less the losses."""
    proof = prove(relaxation.sdp, dual)
    taken, start = dict.fromkeys(proof.factors, 0), 0
    squares, equalities = [], []
    for multiplier in relaxation.multipliers:
        count, size = len(multiplier.cliques), len(multiplier.basis)
        if multiplier.square:
            squares.append((multiplier, proof.factors[size][taken[size] : taken[size] + count]))
            taken[size] += count
        else:
            equalities.append(
                (multiplier, proof.multipliers[start : start + count * size].reshape(count, size))
            )
            start += count * size
    ceiling = Interval.of(base) - np.pad(proof.coefficients, (0, len(base) - len(proof.coefficients)))
    slack = ceiling.rad.sum() * 2 + Interval.of(proof.slack) + relaxation.cost_error
    return Certificate(losses, ceiling.mid, float(slack.hi), squares, equalities)


def constant_certificate(losses: Sequence[Loss], words: int, *, each: bool = False) -> Certificate:
    """The bound on their sum, or on each row, that needs no solver."""
    tops = Interval.concatenate(
        [
            Interval.of(np.abs(rows.coefficients[:, 1:])).sum(axis=1) + rows.coefficients[:, 0] + rows.error
            for rows in (loss.rows for loss in losses)
        ]
    )
    ceiling = np.zeros(words)
    ceiling[0] = tops.hi.max() if each else tops.sum().hi
    return Certificate(losses, ceiling, 0.0)


def above_sum(certificates: Sequence[Certificate], words: int) -> Floats:
    """A polynomial that is nowhere below the sum of the ceilings and slacks."""
    total = Interval.of(np.array([c.ceiling for c in certificates]).reshape(-1, words)).sum(axis=0)
    margin = Interval.of(np.concatenate([total.rad, [c.slack for c in certificates]])).sum()
    return _raised(total.mid, margin)


def above_each(certificates: Sequence[Certificate]) -> Floats:
    """The first ceiling, raised until it is nowhere below any ceiling plus its slack."""
    differences = Interval.of(np.array([c.ceiling for c in certificates])) - certificates[0].ceiling
    excess = (
        differences[:, 0] + abs(differences[:, 1:]).sum(axis=1) + np.array([c.slack for c in certificates])
    )
    return _raised(certificates[0].ceiling, Interval.of(excess.hi.max()))


def without_dust(coefficients: Floats) -> Floats:
    """Move the terms that are mere noise of the solver into the constant."""
    dust = np.abs(coefficients) <= _DUST * np.abs(coefficients).max()
    dust[0] = False
    return _raised(np.where(dust, 0.0, coefficients), Interval.of(np.abs(coefficients[dust])).sum())


def _raised(coefficients: Floats, margin: Interval) -> Floats:
    return np.concatenate([[(margin + float(coefficients[0])).hi], coefficients[1:]])
