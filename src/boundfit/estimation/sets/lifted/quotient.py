"""Bands of an output that is a quotient N/D of two polynomials in the parameters and a row's values.

For any number L, N/D = L + (N - L D)/D. A band of the polynomial N - L D thus bounds the quotient, the more
tightly the nearer L is to the end sought (Dinkelbach's method for fractional programs).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.tape.recursion import Assignment, Recursion
from boundfit.estimation.formulate.tape.sources import Source, Sources
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.lifted.one_step import one_step_band
from boundfit.expr.functions import RECIPROCAL, VALUE
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.search.control import Control
from boundfit.search.support import Support

_WEIGHT, _GUESS = "weight of N", "guess of N/D"
_ROUNDS = 12  # the most updates of L. They converge fast, so more would only prolong a band that cannot close
# The gap to which D is bounded. D only scales a small correction, so a finer gap costs more searches than
# the rounds that it saves.
_COARSE = 0.05


def cleared(recursion: Recursion) -> Recursion | None:
    """If the output is N/D, a recursion whose single step is weight * N - guess * D; otherwise None."""
    if [step.function for step in recursion.steps.values()] != [RECIPROCAL, VALUE] or recursion.states:
        return None
    (inverse, denominator), (_, output) = recursion.steps.items()
    whole = output.argument.substitute({Symbol(inverse): 0})
    part = output.argument.substitute({Symbol(inverse): 1}) - whole
    uses = {symbol.name for symbol in (*whole.symbols, *part.symbols)}
    if whole + part * Polynomial.variable(inverse) != output.argument or inverse in uses:
        return None
    above = (whole * denominator.argument + part) * Polynomial.variable(_WEIGHT)
    step = Assignment(VALUE, above - denominator.argument * Polynomial.variable(_GUESS))
    return replace(recursion, steps={recursion.output: step})


def quotient_band(recursion: Recursion, sources: Sources, support: Support, control: Control) -> Enclosure:
    """The band of the quotient that `cleared` turned into this recursion. It is infinite where D may be 0."""

    def combination(weight: Floats, guess: Floats, gap: float) -> Enclosure:
        always = np.ones(len(guess), dtype=np.bool_)
        given = {
            name: Source(Interval.of(v), always, exact=True)
            for name, v in ((_WEIGHT, weight), (_GUESS, guess))
        }
        return one_step_band(
            recursion,
            replace(sources, signals={**sources.signals, **given}),
            support,
            replace(control, gap=gap),
        )

    weight, guess = np.zeros((2, len(sources.rows)))
    found = combination(weight, guess - 1, _COARSE)
    band, count = Enclosure.unknown(found.places), len(found.places)
    below = Interval(-found.outer[count:], found.outer[:count])
    signs, size = np.sign(below.lo) * ~below.contains(0.0), abs(below)
    guesses = np.zeros((2, count))
    for _ in range(_ROUNDS):
        for side, sign in enumerate((1.0, -1.0)):
            ends = slice(side * count, (side + 1) * count)
            weight[band.places], guess[band.places] = sign * signs, guesses[side] * signs
            found = combination(weight, guess, 0.5 * control.gap)
            band.outer[ends] = np.fmin(
                band.outer[ends], (Interval.of(found.outer[:count]) / size + guesses[side]).hi
            )
            band.inner[ends] = np.fmax(
                band.inner[ends], (Interval.of(found.inner[:count]) / size + guesses[side]).lo
            )
            step = found.inner[:count] / size.mid
            guesses[side] += np.where(np.isfinite(step), step, 0.0)
        if control.expired or not (band.gaps[np.tile(signs != 0, 2)] > control.gap).any():
            break
    return band
