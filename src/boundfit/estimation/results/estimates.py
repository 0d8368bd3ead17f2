"""What `center`, `fit`, `noise`, `nominal` and `solve` return: one point, with bounds on its worst case."""

from __future__ import annotations

import cmath
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.estimation.results.base import Point, Result, plain
from boundfit.expr.polynomial import Polynomial, Symbol, format_polynomial


@dataclass(frozen=True)
class ValuePolynomial:
    """A polynomial that lies above the worst case, raised to `power`, on its domain.

    The domain is the points of `box` at which
    - each of `constraints` holds: at every sample, and for every allowed noise or move that it names;
    - some noise or move meets all `inner_constraints`, since otherwise there is no worst case.

    `str` gives it with exact coefficients, in the syntax of problem files.

    >>> bound = ValuePolynomial(Polynomial.variable("a") ** 2 + 1, {"a": (0.0, 4.0)}, power=2, order=1)
    >>> str(bound), bound(a=3.0)
    ('1 + a^2', 10.0)
    """

    polynomial: Polynomial = field(repr=False)
    box: Mapping[str, tuple[float, float]]
    power: int
    order: int
    constraints: tuple[str, ...] = ()
    inner_constraints: tuple[str, ...] = ()  # those that depend on the estimate

    def __str__(self) -> str:
        return format_polynomial(self.polynomial)

    def __call__(
        self, point: Mapping[str, ArrayLike] | None = None, /, **values: ArrayLike
    ) -> float | Floats:
        """Its value, in floating point, at one point or at arrays of coordinates, in its domain or not."""
        given = {**(point or {}), **values}
        if given.keys() != self.box.keys():
            raise InputError(
                f"the value polynomial takes {', '.join(self.box)}, not {', '.join(given) or 'nothing'}"
            )
        offsets = {
            name: np.asarray(given[name], dtype=np.float64) - mid for name, mid in self._centre.items()
        }
        total = np.zeros(np.broadcast_shapes(*(offset.shape for offset in offsets.values())))
        for term, coefficient in self._centred.terms.items():
            total += float(coefficient) * math.prod(offsets[symbol.name] ** power for symbol, power in term)
        return total if total.ndim else float(total)

    @cached_property
    def _centre(self) -> dict[str, float]:
        return {name: float(Interval.between(*ends).mid) for name, ends in self.box.items()}

    @cached_property
    def _centred(self) -> Polynomial:
        """The polynomial in offsets from the centre of the box, which avoids cancellation far from 0."""
        shifts = {Symbol(name): Polynomial.variable(name) + mid for name, mid in self._centre.items()}
        return self.polynomial.substitute(shifts)


@dataclass(frozen=True)
class Value:
    """Bounds on an optimal value."""

    lower: float  # no allowed estimate does better
    upper: float  # proved to bound the worst case at the estimate
    floor: float = 0.0  # the absolute gap that counts as closed near 0

    @property
    def outer(self) -> tuple[float, float]:
        """The range that is proved to hold the optimal value."""
        return self.lower, self.upper

    @property
    def inner(self) -> tuple[float, float]:
        """NaN at both ends: the optimal value is a single number, and neither bound need equal it."""
        return math.nan, math.nan


@dataclass(frozen=True, kw_only=True)
class Estimate(Result):
    """An estimate with bounds on its worst case."""

    estimate: Point | None  # None if no allowed point was found
    value: Value
    minimizers: tuple[Point, ...] | None = None  # from `solve`: the distinct global minimisers found
    value_polynomial: ValuePolynomial | None = None  # from the two-stage method
    empty_at: Point | None = None  # if the inner set is empty at an allowed point: that point
    criterion: str = "solve"  # the method that gave it: center, fit, noise, nominal or solve
    norm: float | None = None  # of a centre or a fit
    factors: Mapping[str, Value] = field(default_factory=dict)
    """From `noise`, if the model has independent parts: the least factor of each, by its outputs."""

    def _columns(self) -> dict[str, Any]:
        point = self.estimate or {}
        return {"name": list(point), "estimate": list(point.values())}

    def to_dict(self) -> dict[str, Any]:
        content: dict[str, Any] = {"estimate": self.estimate, "value": self.value}
        if self.minimizers is not None:
            content["minimizers"] = self.minimizers
        if (polynomial := self.value_polynomial) is not None:
            content["value_polynomial"] = str(polynomial)
            keys = ("order", "power", "box", "constraints", "inner_constraints")
            content["two_stage"] = {key: getattr(polynomial, key) for key in keys}
        if self.factors:
            content["factors"] = self.factors
        if self.empty_at is not None:
            content["empty_at"] = self.empty_at
        return {**super().to_dict(), **plain(content)}


@dataclass(frozen=True)
class Pole:
    """A pole in z, or in s if the model is continuous. `complex(pole)` gives it as a number.

    Times are in samples, or in the unit of the time column.

    >>> pole = Pole.at(-3 + 4j, continuous=True)
    >>> complex(pole), pole.frequency, pole.damping
    ((-3+4j), 5.0, 0.6)
    """

    real: float
    imag: float
    time_constant: float  # in which its mode shrinks by the factor e; negative if the mode grows
    frequency: float  # the natural frequency, in radians
    damping: float  # the damping ratio; NaN for an integrator

    @staticmethod
    def at(place: complex, *, continuous: bool) -> Pole:
        if not (continuous or place):
            return Pole(0.0, 0.0, 0.0, math.inf, 1.0)
        rate = place if continuous else cmath.log(place)
        time_constant = -1 / rate.real if rate.real else math.inf
        return Pole(
            place.real, place.imag, time_constant, abs(rate), -rate.real / abs(rate) if rate else math.nan
        )

    def __complex__(self) -> complex:
        return complex(self.real, self.imag)


@dataclass(frozen=True, kw_only=True)
class Behaviour:
    """What one model does, by recorded output, in plain floating point. None of it is a bound."""

    rms_errors: Mapping[str, float] = field(default_factory=dict)  # in each output's own units
    fit_percent: Mapping[str, float] = field(default_factory=dict)  # see `percent_fit`
    poles: Mapping[str, tuple[Pole, ...]] = field(default_factory=dict)  # the slowest first
    gains: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # in the steady state, by input


def percent_fit(rms_error: float, recorded: Floats) -> float:
    """100 for no error, and 0 for that of the record's mean. NaN if the record is constant."""
    varies = len(recorded) and np.ptp(recorded) > 0
    return 100 * (1 - rms_error / float(recorded.std())) if varies else math.nan


@dataclass(frozen=True)
class LeastSquares(Behaviour):
    """The model that simulates the record best, whatever the error bounds and the constraints."""

    estimate: Point
    rms_error: float
    feasible: bool | None  # True by a checked point, False by a proof, and None if neither was found


@dataclass(frozen=True, kw_only=True)
class Nominal(Estimate, Behaviour):
    """The feasible model that simulates best. `value` bounds its distance to the farthest feasible model."""

    rms_error: float
    """Of the recorded less the simulated output. Several outputs are each divided by their error bound."""
    least_squares: LeastSquares | None  # None if the model could be run from no start
    continuous: bool = False  # whether the poles are in s, and not in z

    _json_keys = ("rms_error", "least_squares", "rms_errors", "fit_percent", "poles", "gains", "continuous")

    def _columns(self) -> dict[str, Any]:
        columns, fit = super()._columns(), self.least_squares
        return columns | ({"least_squares": [fit.estimate[n] for n in columns["name"]]} if fit else {})
