"""An exact change of variables, made on the conditions before any number is rounded."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction

from boundfit.arith.arrays import Floats
from boundfit.estimation.formulate.program.scope import Condition
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol


def coordinate(parameter: str) -> str:
    """The name of a parameter's centred coordinate."""
    return f"{parameter}#centred"


def centre(signal: str) -> str:
    """The name of the data that a signal is measured from."""
    return f"{signal}#centre"


def by_unknowns(polynomial: Polynomial, known: Collection[str]) -> dict[Monomial, Polynomial]:
    """The coefficient of each monomial in the unknowns, as a polynomial in the known names."""
    found: dict[Monomial, dict[Monomial, Fraction]] = {}
    for term, value in polynomial.terms.items():
        unknown = tuple(pair for pair in term if pair[0].name not in known)
        found.setdefault(unknown, {})[tuple(pair for pair in term if pair[0].name in known)] = value
    return {unknown: Polynomial(terms) for unknown, terms in found.items()}


@dataclass(frozen=True, eq=False)
class Substitution:
    """New variables for some signals and parameters.

    A parameter keeps its own variable too. An equation, its *link*, ties that to its new *coordinate*.
    """

    centres: Mapping[str, Floats] = field(default_factory=dict)
    """For these signals, the variable is the distance of the signal from the given values."""
    fixed: Mapping[str, Fraction] = field(default_factory=dict)
    """Parameters that have one value."""
    origins: Mapping[str, Fraction] = field(default_factory=dict)
    """Each of these parameters is replaced everywhere by its coordinate plus the given number."""
    pivots: Mapping[str, Polynomial] = field(default_factory=dict)
    """Each of these parameters is replaced by its coordinate plus the given polynomial.

    That is done only where it multiplies no other unknown, in a regression or a function's definition.
    """
    vanishing: Collection[Monomial] = ()
    """Monomials whose coefficient in each of the `regressions` is exactly 0 after the substitution."""
    regressions: Collection[Condition] = ()

    @property
    def links(self) -> dict[str, Polynomial]:
        """Each parameter minus its coordinate.

        Of the coordinates, only those of earlier entries occur in it.
        """
        return {**{name: Polynomial.of(origin) for name, origin in self.origins.items()}, **self.pivots}

    def shifted(self, polynomial: Polynomial) -> Polynomial:
        """Rewrite the polynomial about the centres and origins, with the fixed parameters filled in."""
        values: dict[Symbol, Polynomial | Fraction] = {}
        for symbol in polynomial.symbols:
            if symbol.name in self.centres:
                origin = Polynomial.variable(symbol._replace(name=centre(symbol.name)))
                values[symbol] = Polynomial.variable(symbol) + origin
            elif symbol.name in self.fixed:
                values[symbol] = self.fixed[symbol.name]
            elif symbol.name in self.origins:
                values[symbol] = Polynomial.variable(coordinate(symbol.name)) + self.origins[symbol.name]
        return polynomial.substitute(values) if values else polynomial

    def apply(self, condition: Condition, known: Collection[str]) -> Condition:
        """The same condition in the new variables. `known` has the names of all data, the centres too."""
        polynomial = self.shifted(condition.polynomial)
        regression = condition in self.regressions
        function = condition.defines and condition.times is None and polynomial is condition.polynomial
        if self.pivots and (regression or function):
            columns = by_unknowns(polynomial, known)
            for name, rest in self.pivots.items():
                column = columns.pop(((Symbol(name), 1),), Polynomial({}))
                for term, value in (rest + Polynomial.variable(coordinate(name))).terms.items():
                    columns[term] = column * value + columns.get(term, Fraction(0))
            polynomial = Polynomial(
                {
                    tuple(sorted(unknown + term)): value
                    for unknown, column in columns.items()
                    if not (regression and unknown in self.vanishing)
                    for term, value in column.terms.items()
                }
            )
        return condition if polynomial is condition.polynomial else replace(condition, polynomial=polynomial)
