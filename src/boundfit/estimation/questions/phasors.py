"""A numerator or a denominator at some frequencies, and bounds on their quotient from supporting planes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EVERYTHING, Interval, up
from boundfit.estimation.formulate.tape.transcription import Transcription, parameter_monomials
from boundfit.estimation.sets.objectives import View
from boundfit.expr.functions import ATAN, COS, SIN
from boundfit.expr.polynomial import Polynomial
from boundfit.program.tape import ONCE, ONE, Operand
from boundfit.search.control import Control

PI = Interval.between(math.pi, up(math.pi))
VANISHING = 1e-8
"""A polynomial's value counts as 0 below this share of the sum of its terms' magnitudes."""
_PLANES = 12  # directions in which a complex number is bounded, a multiple of 4; more are tighter and slower


class Complex(NamedTuple):
    real: Interval
    imag: Interval

    def times(self, other: Complex) -> Complex:
        (a, b), (c, d) = self, other
        return Complex(a * c - b * d, a * d + b * c)

    @property
    def square(self) -> Interval:
        return self.real**2 + self.imag**2


def powers_at(frequencies: Floats, length: int, *, continuous: bool) -> Complex:
    """What multiplies each coefficient at each frequency: falling powers of i w, or rising ones of 1 / z."""
    if not continuous:
        angles = Interval.of(frequencies[:, None]) * np.arange(float(length))
        return Complex(COS.enclose(angles), -SIN.enclose(angles))
    orders = range(length - 1, -1, -1)
    sizes = Interval.concatenate([Interval.of(frequencies[None]) ** k for k in orders])
    sizes, turns = Interval(sizes.lo.T, sizes.hi.T), np.array([(1, 1j, -1, -1j)[k % 4] for k in orders])
    return Complex(sizes * turns.real.astype(float), sizes * turns.imag.astype(float))


@dataclass(frozen=True, eq=False)
class Side:
    """The numerator B or the denominator A of a transfer function, at each frequency.

    Its value is `size * exp(i * angle) * sum(coefficients * weights)`. The sum is the *normalised* value.
    """

    coefficients: Sequence[Polynomial]
    weights: Complex
    size: Floats
    angle: Floats
    terms: Floats  # the sum of the magnitudes of the polynomial's terms, in units of `size`

    @staticmethod
    def of(coefficients: Sequence[Polynomial], values: Floats, powers: Complex) -> Side:
        """The polynomial, scaled so that its normalised value is 1 where the coefficients equal `values`."""
        near = powers.real.mid + 1j * powers.imag.mid
        terms = np.abs(near) @ np.abs(values)
        terms = np.where(terms > 1e-150, terms, 1.0)
        size, angle = np.maximum(np.abs(near @ values), VANISHING * terms), np.angle(near @ values)
        turn = Interval.of(-angle[:, None])
        back = Complex(COS.enclose(turn) / size[:, None], SIN.enclose(turn) / size[:, None])
        return Side(coefficients, powers.times(back), size, angle, terms / size)

    def at(self, values: Interval) -> Complex:
        return Complex(*((values * each).sum(axis=1) for each in self.weights))

    def affine(self, names: Sequence[str]) -> Complex | None:
        """The normalised value as an affine function of the parameters, or None if it is not one.

        Each frequency has a row: the factor on each parameter, and then the constant.
        """
        terms = [*parameter_monomials(names), ()]
        if any(each.terms.keys() - set(terms) for each in self.coefficients):
            return None
        values = [Interval.of(each.terms.get(term, 0)) for each in self.coefficients for term in terms]
        whole = Interval.concatenate(values)
        matrix = Interval(whole.lo.reshape(-1, len(terms)), whole.hi.reshape(-1, len(terms)))
        return Complex(*((each[:, :, None] * matrix).sum(axis=1) for each in self.weights))

    def write(self, tape: Transcription) -> list[tuple[Operand, ...]]:
        """Write the normalised value on the tape, and return its real and imaginary part by frequency."""
        own = {
            k: tape.computed(tape.terms(each), ONCE) for k, each in enumerate(self.coefficients) if each.terms
        }
        return [
            tuple(
                tape.computed([(part[row, k], x, ONE) for k, x in own.items()], ONCE) for part in self.weights
            )
            for row in range(len(self.size))
        ]


def _enclosed(parameters: View, form: Complex, control: Control) -> tuple[Complex, Interval]:
    """Enclose a complex number z that is affine in the parameters: its two parts, and its magnitude.

    The component of z is maximised in n = _PLANES directions. One of them is within pi / n of the direction
    of z, so the largest of these maxima is at least |z| cos(pi / n).
    """
    box, supports, quarter = parameters.box, [], _PLANES // 4
    for k in range(_PLANES):
        angle = PI * Interval.of(2.0 * k) / Interval.of(float(_PLANES))
        along = form.real * COS.enclose(angle) + form.imag * SIN.enclose(angle)
        directions = along.mid[:, :-1]
        most = parameters.support(directions, np.full(len(directions), np.inf), control)
        supports.append((((along[:, :-1] - directions) * box).sum(axis=1) + along[:, -1] + most).hi)
    parts = Complex(*(Interval(-supports[k + 2 * quarter], supports[k]) for k in (0, quarter)))
    largest = Interval.of(np.max(supports, axis=0)) / COS.enclose(PI / Interval.of(float(_PLANES)))
    return parts, parts.square.root(2).intersect(Interval(-np.min(supports, axis=0), largest.hi))


def by_planes(
    parameters: View, forms: Sequence[Complex], nominal: Complex | None, control: Control
) -> tuple[Floats, Floats]:
    """Outer and inner ends for an `Enclosure` of the magnitude, the phase and the distance from `nominal`.

    `forms` holds B and A as affine functions. They are bounded separately, which is quick with any number of
    parameters. It ignores how they vary together, so it is tightest where A is constant.
    """
    (b, above), (a, below) = (_enclosed(parameters, each, control) for each in forms)
    angles = [ATAN.enclose(z.imag / z.real).where(z.real.lo > 0, EVERYTHING) for z in (b, a)]
    ranges = [above / below, (phase := angles[0] - angles[1]).where(phase.finite, PI.hull(-PI))]
    if nominal is not None:
        known = Complex(*(part[:, None] for part in nominal)).times(forms[1])
        error = Complex(forms[0].real - known.real, forms[0].imag - known.imag)
        ranges.append(_enclosed(parameters, error, control)[1] / below)
    points = np.column_stack([parameters.points, np.ones(len(parameters.points))])
    top, bottom = (points @ (each.real.mid + 1j * each.imag.mid).T for each in forms)
    values = [np.abs(top / bottom), np.angle(top / bottom)]
    values += [] if nominal is None else [np.abs(top / bottom - nominal.real.mid - 1j * nominal.imag.mid)]
    outer = np.array([[each.hi for each in ranges], [-each.lo for each in ranges]])
    inner = np.fmax.reduce(np.array([values, np.negative(values)]), axis=2, initial=-np.inf)
    return np.nan_to_num(outer, nan=np.inf, posinf=np.inf).ravel(), (inner - 1e-12).ravel()
