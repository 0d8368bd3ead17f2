"""The first stage's polynomial, as an object that can be printed and evaluated."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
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
        """In offsets from the centre of the box, where a narrow box far from 0 causes no cancellation."""
        shifts = {Symbol(name): Polynomial.variable(name) + mid for name, mid in self._centre.items()}
        return self.polynomial.substitute(shifts)
