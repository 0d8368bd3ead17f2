"""The poles and the steady-state gains of one model, wherever its equations are linear enough to have them.

The signals that feed back on each other form *loops*. An output has poles if each loop that it depends on is
linear, however the loops are driven: so a Hammerstein or a Wiener model has those of its linear part. It has
a gain from an input if that input, and each signal that the equations give, enters them linearly.

The polynomials are worked out in exact arithmetic, so that the pole of an integrator or of a conserved sum
lies exactly at z = 1 or s = 0. Their other roots are found in plain floating point.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate

import numpy as np

from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.recursion import recursion_of
from boundfit.estimation.formulate.transfer import OPERATOR, Row, determinant, linear_part, values_at
from boundfit.estimation.spec.continuous import PRIME, defined_signals
from boundfit.estimation.spec.statement import Statement, with_parts
from boundfit.expr.lifting import Lifting
from boundfit.expr.polynomial import Polynomial
from boundfit.expr.syntax import Name, Node, Relation, replace_names


@dataclass(frozen=True)
class Dynamics:
    """An output that has no poles or no gains in the sense above is left out of that mapping."""

    poles: Mapping[str, Sequence[complex]]  # by output, in z or in s. The poles of a pure delay are left out.
    gains: Mapping[str, Mapping[str, float]]  # by output, then by input


def dynamics(statement: Statement, point: Mapping[str, float]) -> Dynamics:
    """The poles and gains of each recorded output, for a model that can be simulated."""
    if (process := statement.process) is not None:
        return Dynamics(
            {p.output: [complex(-1 / point[name]) for name in p.lags if point[name]] for p in process.each},
            {p.output: {p.input: point[p.gain]} for p in process.each},
        )
    system = _System(statement, point)
    outputs = [name for name in system.rows if name in statement.record.columns]
    return Dynamics(
        {name: poles for name in outputs if (poles := system.poles(name)) is not None},
        {name: gains for name in outputs if (gains := system.gains(name))},
    )


class _System:
    """The equations at one point, by the signal that each gives."""

    def __init__(self, statement: Statement, point: Mapping[str, float]) -> None:
        lifting, self.time = Translation(statement).scope.lifting, statement.time
        targets = (
            recursion_of(statement, lifting, None, every=True).targets
            if self.time is None
            else defined_signals(statement.equations, statement.parameters)
        )
        self.rows, self.nonlinear = dict[str, Row](), dict[str, set[str]]()
        for name, equation in zip(targets, _with_constants(statement), strict=True):
            row, nonlinear = linear_part(statement, lifting, equation)
            values = {used: _at(each, lifting, point) for used, each in row.items()}
            self.rows[name] = {used: each for used, each in values.items() if each is not None}
            self.nonlinear[name] = nonlinear | (row.keys() - self.rows[name].keys())
        signals = (*statement.record.columns, *statement.unmeasured)
        self.inputs = [name for name in signals if name not in self.rows and name != self.time]
        self.sources = {name: self._sources(name) for name in self.rows}

    def _sources(self, name: str) -> list[str]:
        """The signal itself, and then all that it depends on."""
        found = [name]
        for each in found:
            if each in self.rows:
                uses = dict.fromkeys([*self.rows[each], *sorted(self.nonlinear[each])])
                found += [used for used in uses if used not in found]
        return found

    def _expanded(self, given: tuple[str, ...], columns: tuple[str, ...]) -> tuple[int, list[Fraction]]:
        """Return n and p such that a determinant is x^n p, where p is not 0 at rest unless it is empty.

        Here x is the derivative, or 1 less the delay. The list p is in rising powers of the operator.
        """
        whole = determinant([self.rows[name] for name in given], columns)
        powers = {dict(term).get(OPERATOR, 0): value for term, value in whole.terms.items()}
        rising, count = [powers.get(k, Fraction(0)) for k in range(max(powers, default=-1) + 1)], 0
        while rising and not self._at_rest(rising):
            rising, count = list(accumulate(rising))[:-1] if self.time is None else rising[1:], count + 1
        return count, rising

    def _at_rest(self, rising: Sequence[Fraction]) -> Fraction:
        return sum(rising if self.time is None else rising[:1], Fraction(0))

    def poles(self, output: str) -> list[complex] | None:
        given, sources = [name for name in self.rows if name in self.sources[output]], self.sources
        loops = (tuple(n for n in given if n in sources[name] and name in sources[n]) for name in given)
        found = list[complex]()
        for loop in dict.fromkeys(loops):
            if any(self.nonlinear[name].intersection(loop) for name in loop):
                return None
            integrators, rising = self._expanded(loop, loop)
            falling = rising if self.time is None else rising[::-1]  # in powers of z or s
            if not (falling and falling[0]):  # the equations do not determine their signals
                return None
            if not np.isfinite(monic := [_rounded(each / falling[0]) for each in falling]).all():
                return None
            found += [complex(1 if self.time is None else 0)] * integrators + _roots(monic)
        return found

    def gains(self, output: str) -> dict[str, float]:
        """By Cramer's rule, as the limit of the transfer function at rest. An integrator's is infinite."""
        given = tuple(name for name in self.sources[output] if name in self.rows)
        nonlinear, found = set[str]().union(*(self.nonlinear[name] for name in given)), dict[str, float]()
        if nonlinear.intersection(given):
            return found
        integrators, below = self._expanded(given, given)
        for name in self.inputs if below else ():
            if name in self.sources[output] and name not in nonlinear:
                zeros, above = self._expanded(given, (name, *given[1:]))
                ratio = -self._at_rest(above) / self._at_rest(below)
                if not ratio or zeros > integrators:
                    found[name] = 0.0
                else:
                    found[name] = _rounded(ratio) * (math.inf if zeros < integrators else 1.0)
        return found


def _with_constants(statement: Statement) -> list[Relation]:
    """The equations, in which a signal that only names a constant, as in k = 1/tau, is replaced by it."""
    equations, constants = list(statement.equations), dict[str, Node]()

    def value(name: Name) -> Node:
        return name if name.noise else constants.get(name.symbol.name, name)

    while fresh := {
        name: each.right
        for each in equations
        if isinstance(each.left, Name)
        and not statement.vocabulary.signals(each.right)
        and (name := each.left.symbol.name) not in constants
        and not name.endswith(PRIME)
    }:
        constants |= fresh
        equations = [with_parts(each, (each.left, replace_names(each.right, value))) for each in equations]
    return equations


def _at(polynomial: Polynomial, lifting: Lifting, point: Mapping[str, float]) -> Polynomial | None:
    """The polynomial in the operator alone, at these parameters. None if a coefficient is undefined there."""
    values = {
        s: values_at([Polynomial.variable(s)], lifting, point) for s in polynomial.symbols if s != OPERATOR
    }
    if not all(each.finite.all() for each in values.values()):
        return None
    return polynomial.substitute({symbol: Fraction(each.mid[0]) for symbol, each in values.items()})


def _roots(falling: Sequence[float]) -> list[complex]:
    """Rounding splits a repeated real root into a complex pair, which is made real again.

    That is a pair between whose members the polynomial is no larger than its own rounding error.
    """
    roots = np.roots(falling).astype(complex)
    between = roots.real + 1j * roots.imag * np.array([[0.0], [0.5]])
    with np.errstate(all="ignore"):
        rounding = len(falling) * sys.float_info.epsilon * np.polyval(np.abs(falling), np.abs(between))
        real = (np.abs(np.polyval(falling, between)) / rounding <= 1).all(axis=0)
    return [*map(complex, np.where(real, roots.real, roots))]


def _rounded(value: Fraction) -> float:
    return float(value) if abs(value) <= sys.float_info.max else math.inf if value > 0 else -math.inf
