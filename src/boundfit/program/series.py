"""Validated steps of a differential equation, written on a tape (Moore, 1966; Lohner, 1987).

A step of length h from x first finds a box B with x + [0, h] f(B) inside it. By Picard and Lindeloef, the
solution then exists and stays in B. So it is the Taylor polynomial at x, plus h^(p+1) times the next
coefficient somewhere in B. The polynomial is worked out in Taylor models, and the remainder in intervals.
`contractors.simulator` chooses each h: it halves one for which there is no B, or whose remainder is too
wide.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import cache, cached_property, partial

from boundfit.arith.arrays import Ints
from boundfit.arith.interval import Interval
from boundfit.expr.functions import VALUE, Function
from boundfit.program.tape import (
    AGAIN,
    BOXED,
    COMPUTED,
    ONE,
    REMAINDER,
    STEP,
    WIDENED,
    WITHIN,
    Operand,
    Recorder,
    Term,
)

# Degree of the Taylor polynomial. A higher one allows longer steps, but the cost of a step grows with its
# square.
_ORDER = 6
_UNIT = Interval.of(1.0)


class Series:
    """A function of time by its Taylor coefficients. Each is written on the tape when it is first used."""

    def __init__(self, jet: Jet, terms: Callable[[int], list[Term]]) -> None:
        self.jet, self.terms, self.operand = jet, cache(terms), cache(self._operand)

    def _operand(self, k: int) -> Operand | None:
        """Return coefficient k as an operand on the tape, or None if it is 0."""
        terms = self.terms(k)
        if len(terms) == 1 and terms[0][0] is _UNIT and terms[0][2] == ONE:
            return terms[0][1]
        return self.jet.write(terms) if terms else None

    def __add__(self, other: Series | Fraction | int) -> Series:
        right = other if isinstance(other, Series) else self.jet.constant(ONE) * other
        return Series(self.jet, lambda k: self.terms(k) + right.terms(k))

    def __neg__(self) -> Series:
        return self * -1

    def __mul__(self, other: Series | Fraction | int) -> Series:
        if isinstance(other, Series):
            return Series(self.jet, lambda k: _convolution(self, other, k, lambda _: 1))
        return Series(self.jet, lambda k: _scaled(self.terms(k), other))


def _scaled(terms: list[Term], factor: Fraction | int) -> list[Term]:
    return (
        terms if factor == 1 else [(size * Interval.of(factor), left, right) for size, left, right in terms]
    )


def _convolution(x: Series, y: Series, k: int, weight: Callable[[int], Fraction | int]) -> list[Term]:
    """The sum over j of weight(j) x_j y_(k-j)."""
    used = [j for j in range(k + 1) if weight(j) and x.terms(j) and y.terms(k - j)]
    pairs = [(j, x.operand(j), y.operand(k - j)) for j in used]
    return [(Interval.of(weight(j)), left, right) for j, left, right in pairs if left and right]


Field = Callable[["Jet"], Mapping[str, Series]]
"""A vector field: it maps the series of the states to the series of their derivatives."""


class Jet:
    """The series of a solution through given values of the states."""

    def __init__(self, write: Callable[..., Operand], field: Field, values: Mapping[str, Operand]) -> None:
        self.write, self._field, self.apply = write, field, cache(self._apply)
        self.states = {
            name: Series(self, partial(self._state, name, value)) for name, value in values.items()
        }

    @cached_property
    def _rates(self) -> Mapping[str, Series]:
        return self._field(self)

    def _state(self, name: str, value: Operand, k: int) -> list[Term]:
        return _scaled(self._rates[name].terms(k - 1), Fraction(1, k)) if k else [(_UNIT, value, ONE)]

    def constant(self, value: Operand) -> Series:
        return Series(self, lambda k: [] if k else [(_UNIT, value, ONE)])

    def _apply(self, function: Function, x: Series) -> Series:
        """From w' = f'(x) x', coefficient k of w is the sum over j of (j / k) x_j f'(x)_(k-j)."""
        if function is VALUE:
            return x

        @cache
        def slope() -> Series:
            assert function.slope is not None
            found: Series = function.slope(self.apply, value, x)
            return found

        def terms(k: int) -> list[Term]:
            if k:
                return _convolution(x, slope(), k, lambda j: Fraction(j, k))
            return [(_UNIT, self.write(x.terms(0), function), ONE)]

        value = Series(self, terms)
        return value


def integrate(
    tape: Recorder, field: Field, states: Mapping[str, int], times: Ints, lengths: Interval
) -> None:
    """Define the `states` signals at these times, where `lengths` holds the step from the time before.

    The caller records the states at those times as `COMPUTED`, and then calls `close_steps`.
    """

    def write(action: int, terms: list[Term], function: Function = VALUE) -> Operand:
        tape.define(signal := tape.signal(), terms, function)
        tape.record(signal, times, action)
        return Operand(signal)

    boxed, before = partial(write, BOXED), {name: Operand(signal, 1) for name, signal in states.items()}
    tape.define(step := tape.signal(), [])
    tape.record(step, times, STEP, lengths)
    powers, sweep = [ONE, Operand(step)], boxed([(Interval.between(0.0, 1.0), Operand(step), ONE)])
    for _ in range(_ORDER):
        powers.append(boxed([(_UNIT, powers[-1], powers[1])]))

    def reach(jet: Jet, name: str) -> list[Term]:
        rate = jet.states[name].operand(1)
        return [(_UNIT, before[name], ONE), *([(_UNIT, sweep, rate)] if rate else [])]

    box = before
    # Each pass lets motion reach one more state in a chain of states that start at rest.
    for _ in range(min(len(states), 4) + 1):
        jet = Jet(boxed, field, box)
        box = {name: write(WIDENED, reach(jet, name)) for name in states}
    jet, zero = Jet(boxed, field, box), Interval.of(0.0)
    for name in states:
        write(WITHIN, [*reach(jet, name), (zero, box[name], ONE)])
    rests = {}
    for name, series in jet.states.items():
        last = [(_UNIT, powers[-1], operand)] if (operand := series.operand(_ORDER + 1)) else []
        rests[name] = write(REMAINDER, [*last, (zero, box[name], before[name])])
    jet = Jet(partial(write, COMPUTED), field, before)
    sums = {
        name: [(_UNIT, each, powers[k]) for k in range(_ORDER + 1) if (each := series.operand(k))]
        for name, series in jet.states.items()
    }
    for name, terms in sums.items():
        tape.define(states[name], [*terms, (_UNIT, rests[name], ONE)])


def close_steps(tape: Recorder, times: Ints) -> None:
    tape.define(signal := tape.signal(), [])
    tape.record(signal, times, AGAIN)
