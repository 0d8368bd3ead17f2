"""Turns expressions into polynomials, by giving each function value a name of its own.

This is the extension to semialgebraic functions in section III of Cerone, Lasserre, Piga and Regruto.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache, reduce
from itertools import repeat

from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.expr.expansion import Expansion, Lookup, enclose_polynomial, enclose_tree
from boundfit.expr.functions import QUOTIENT, VALUE, Function, Graph
from boundfit.expr.limits import MAX_AUXILIARIES, MAX_DEGREE
from boundfit.expr.polynomial import Monomial, Polynomial, Symbol
from boundfit.expr.syntax import Call, Name, Node, Number, Power, Product, Span, Sum, replace_names


@dataclass(frozen=True, eq=False)
class Auxiliary:
    """An auxiliary quantity: `function` of the `arguments`. If it is a signal, their least lag is 0."""

    name: str
    function: Function
    arguments: tuple[Polynomial, ...]
    span: Span
    rank: int  # greater than the rank of every auxiliary quantity that it uses
    tree: Node | None = None  # for a compound argument: as it was written

    @property
    def symbols(self) -> set[Symbol]:
        return {symbol for argument in self.arguments for symbol in argument.symbols}

    def rows(self) -> Graph:
        """Return the polynomials and ranges that, together with its box, determine the quantity."""
        if self.function.graph is None:  # see `contractors.graphs`
            return [(Polynomial.variable(self.name) - self.arguments[0], EVERYTHING)]
        return self.function.graph(Polynomial.variable(self.name), *self.arguments)

    def enclose(self, lookup: Lookup) -> Interval:
        """Bounds on the quantity wherever it is defined, from bounds on the symbols."""
        bounds = self.function.enclose(*(enclose_polynomial(each, lookup) for each in self.arguments))
        return bounds if self.tree is None else bounds.intersect(enclose_tree(self.tree, lookup))


class Lifting:
    """The auxiliary quantities of some expressions. Equal subexpressions share one, at whatever lag.

    `signals` are the names that vary with time, and `known` those whose values are data. An auxiliary
    quantity joins the first if any of its symbols is there, and the second if all are.
    """

    def __init__(self, signals: Iterable[str] = (), known: Iterable[str] = ()) -> None:
        self.signals = set(signals)
        self.known = set(known)
        self.most_degree = MAX_DEGREE
        """Products of a higher degree are not multiplied out: each sum in them gets an auxiliary name."""
        self.definitions: dict[str, Auxiliary] = {}  # each after those that it uses
        self._names: dict[tuple[Function, tuple[Polynomial, ...]], str] = {}

    def polynomial(self, node: Node, span: Span) -> Polynomial:
        """The expression as a polynomial in its own symbols and auxiliary ones."""
        expansion = Expansion(span)
        return expansion.expand(self._flatten(node, expansion))

    def symbol(self, node: Node, span: Span) -> Polynomial:
        """The expression as a number or a single symbol."""
        expansion = Expansion(span)
        return expansion.expand(self._simple(self._flatten(node, expansion), expansion))

    def shift(self, polynomial: Polynomial, lag: int) -> Polynomial:
        """The polynomial with every signal taken `lag` samples earlier."""
        return Polynomial(
            {
                tuple((self._shifted(symbol, lag), power) for symbol, power in term): value
                for term, value in polynomial.terms.items()
            }
        )

    @property
    def constants(self) -> set[str]:
        """The auxiliary quantities that are plain numbers, such as pi or sqrt(2)."""
        return (self.definitions.keys() & self.known) - self.signals

    def split_constants(self, term: Monomial) -> tuple[Monomial, Monomial]:
        """A term's factors that are `constants`, and its others."""
        constants = self.constants
        own = tuple(pair for pair in term if pair[0].name in constants)
        return own, tuple(pair for pair in term if pair not in own)

    def enclose(self, polynomial: Polynomial, ranges: Mapping[str, Interval]) -> Interval:
        """Bounds on a polynomial without lags, from the ranges of the names that are not auxiliary."""

        @cache
        def lookup(symbol: Symbol) -> Interval:
            known = symbol.name in ranges
            return ranges[symbol.name] if known else self.definitions[symbol.name].enclose(lookup)

        return enclose_polynomial(polynomial, lookup)

    def least_lag(self, symbols: Iterable[Symbol]) -> int:
        return min((symbol.lag for symbol in symbols if symbol.name in self.signals), default=0)

    def dependencies(self, polynomials: Iterable[Polynomial]) -> set[str]:
        """Every name that the polynomials depend on, directly or through definitions."""
        names = {symbol.name for polynomial in polynomials for symbol in polynomial.symbols}
        for definition in reversed(self.definitions.values()):
            if definition.name in names:
                names.update(symbol.name for symbol in definition.symbols)
        return names

    def _shifted(self, symbol: Symbol, lag: int) -> Symbol:
        return Symbol(symbol.name, symbol.lag + lag) if symbol.name in self.signals else symbol

    def _flatten(self, node: Node, expansion: Expansion, curved: bool = False) -> Node:
        """The tree with names in place of its calls.

        A function without a polynomial graph is relaxed on its argument's range, which multiplying out would
        overestimate badly. So inside such an argument (`curved`), a sum that is a factor gets a name too.
        """
        if isinstance(node, Number | Name):
            return node
        curved = curved or (
            self.most_degree < MAX_DEGREE and _multiplies(node) and _degree(node) > self.most_degree
        )
        inner = curved or (isinstance(node, Call) and node.function.graph is None)
        written = (node.base,) if isinstance(node, Power) else node.parts
        parts = list(map(self._flatten, written, repeat(expansion), repeat(inner)))
        if curved and _multiplies(node):
            parts = [self._simple(part, expansion) if isinstance(part, Sum) else part for part in parts]
        if isinstance(node, Power):
            return Power(parts[0], node.exponent)
        if not isinstance(node, Call):
            return type(node)(tuple(parts))
        if node.function is QUOTIENT:
            return self._quotient(parts[0], self._simple(parts[1], expansion), node.span, expansion)
        parts = [self._simple(part, expansion) for part in parts]
        if node.function.arity is None:
            return reduce(lambda left, right: self._apply(node, [left, right], expansion), parts)
        return self._apply(node, parts, expansion)

    def _simple(self, tree: Node, expansion: Expansion) -> Node:
        """A number or a name for a tree without calls."""
        if isinstance(tree, Number | Name):
            return tree
        polynomial = expansion.expand(tree)
        symbols = polynomial.symbols
        if not symbols:
            return Number(polynomial.constant_term)
        if polynomial == Polynomial.variable(symbols[0]):
            return Name(symbols[0], expansion.span)
        return self._define(VALUE, (polynomial,), expansion.span, tree)

    def _apply(self, call: Call, parts: list[Node], expansion: Expansion) -> Node:
        numbers, fold = [part.value for part in parts if isinstance(part, Number)], call.function.fold
        try:
            if fold is not None and len(numbers) == len(parts) and (value := fold(*numbers)) is not None:
                return Number(value)
        except ValueError as error:
            raise call.span.error(str(error)) from None
        arguments = list(map(expansion.expand, parts))
        if call.function.arity is None:
            if arguments[0] == arguments[1]:
                return parts[0]
            arguments.sort(key=lambda argument: argument.symbols)
        return self._define(call.function, tuple(arguments), call.span)

    def _quotient(self, above: Node, below: Node, span: Span, expansion: Expansion) -> Node:
        if isinstance(below, Number):
            if not below.value:
                raise span.error("division by zero")
            return Product((above, Number(1 / below.value)))
        numerator, denominator = expansion.expand(above), expansion.expand(below)
        name = denominator.symbols[0].name
        varies = any(symbol.name in self.signals for symbol in numerator.symbols)
        if name in self.known or (varies and name not in self.signals):
            # One reciprocal then serves every sample. If the denominator is data, it needs no variable at
            # all.
            return Product((above, self._define(QUOTIENT, (Polynomial.of(1), denominator), span)))
        return self._define(QUOTIENT, (numerator, denominator), span)

    def _define(
        self, function: Function, arguments: tuple[Polynomial, ...], span: Span, tree: Node | None = None
    ) -> Name:
        symbols = {symbol for argument in arguments for symbol in argument.symbols}
        lag = self.least_lag(symbols)
        key = (function, tuple(self.shift(argument, -lag) for argument in arguments))
        if key not in self._names:
            if len(self._names) >= MAX_AUXILIARIES:
                raise span.error(
                    f"there are more than {MAX_AUXILIARIES:,} function values, which is the limit"
                )
            name = self._names[key] = f"{function.name}#{len(self._names) + 1}"
            if tree is not None:
                tree = replace_names(tree, lambda leaf: self._leaf(leaf, symbols, -lag))
            self.definitions[name] = Auxiliary(name, *key, span, len(self.definitions), tree)
            if any(symbol.name in self.signals for symbol in symbols):
                self.signals.add(name)
            if all(symbol.name in self.known for symbol in symbols):
                self.known.add(name)
        return Name(Symbol(self._names[key], lag), span)

    def _leaf(self, leaf: Name, kept: set[Symbol], lag: int) -> Node:
        """Shift a name by `lag`. A name that cancels out of its expression may take any value, so use 0."""
        return (
            replace(leaf, symbol=self._shifted(leaf.symbol, lag))
            if leaf.symbol in kept
            else Number(Fraction(0))
        )


def _degree(node: Node) -> int:
    """Return the degree as written, counting each function value as one unknown."""
    if isinstance(node, Power):
        return _degree(node.base) * node.exponent
    if isinstance(node, Sum | Product):
        return (max if isinstance(node, Sum) else sum)(map(_degree, node.parts))
    return int(not isinstance(node, Number))


def _multiplies(node: Node) -> bool:
    """Return whether the node is a power, a quotient, or a product of several non-numeric factors."""
    if isinstance(node, Product):
        return sum(not isinstance(part, Number) for part in node.parts) > 1
    return isinstance(node, Power) or (isinstance(node, Call) and node.function is QUOTIENT)
