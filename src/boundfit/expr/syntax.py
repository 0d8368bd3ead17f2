"""The tree of an expression, and errors that point into its text."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from itertools import repeat

from boundfit.errors import InputError
from boundfit.expr.functions import Function
from boundfit.expr.polynomial import Symbol

_CONTEXT = 60  # characters shown on each side of a fault


@dataclass(frozen=True)
class Span:
    """A stretch of the user's text."""

    text: str
    start: int
    end: int
    place: str = ""  # where the text comes from

    def __str__(self) -> str:
        text, start, end = self.text, self.start, self.end
        long = end - start > 2 * _CONTEXT
        words = (
            f"{text[start : start + _CONTEXT]} ... {text[end - _CONTEXT : end]}" if long else text[start:end]
        )
        return " ".join(words.split())

    def through(self, last: Span) -> Span:
        return Span(self.text, self.start, last.end, self.place)

    def error(self, cause: str, *, replacement: str | None = None) -> InputError:
        """An error that shows the line with carets, and the line as corrected by `replacement`."""
        start, end = self.start, min(self.end, self.start + 2 * _CONTEXT)
        before = ("..." if start > _CONTEXT else "") + self.text[max(start - _CONTEXT, 0) : start]
        after = self.text[end : end + _CONTEXT] + ("..." if len(self.text) > end + _CONTEXT else "")
        lines = [
            f"{self.place}: {cause}" if self.place else cause,
            "    " + _printable(before + self.text[start:end] + after),
            "    " + " " * len(before) + "^" * max(end - start, 1),
        ]
        if replacement is not None:
            lines += ["Did you mean:", "    " + _printable(before + replacement + after)]
        return InputError("\n".join(lines))


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def nearest(name: str, known: Iterable[str]) -> str | None:
    """The known name that `name` is most likely a misspelling of."""
    folded = {candidate.casefold(): candidate for candidate in known}
    matches = difflib.get_close_matches(name.casefold()[:100], folded, n=1, cutoff=0.5)
    return folded[matches[0]] if matches else None


@dataclass(frozen=True)
class Number:
    value: Fraction


@dataclass(frozen=True)
class Name:
    """A parameter, a signal at some lag, or with `noise` that signal's noise."""

    symbol: Symbol
    span: Span  # of the name alone
    indexed: bool = False  # written with a time index
    noise: bool = False


@dataclass(frozen=True)
class Sum:
    parts: tuple[Node, ...]


@dataclass(frozen=True)
class Product:
    parts: tuple[Node, ...]


@dataclass(frozen=True)
class Power:
    base: Node
    exponent: int  # not negative


@dataclass(frozen=True)
class Call:
    """A function of its arguments. A division is one too."""

    function: Function
    parts: tuple[Node, ...]
    span: Span  # for a division, of the denominator


Node = Number | Name | Sum | Product | Power | Call


@dataclass(frozen=True)
class Relation:
    """`left operator right`, where the operator is `<=`, `>=` or `=`."""

    left: Node
    operator: str
    right: Node
    span: Span

    @property
    def parts(self) -> tuple[Node, ...]:
        return (self.left, self.right)


@dataclass(frozen=True)
class Stable:
    """The roots of the polynomial with these coefficients, highest power first, lie in the unit disc.

    Coefficient k is already divided by `radius` to the power k, which divides each root by the radius.
    """

    parts: tuple[Node, ...]
    span: Span
    radius: Fraction = Fraction(1)


def negated(node: Node) -> Node:
    return Number(-node.value) if isinstance(node, Number) else Product((Number(Fraction(-1)), node))


def difference(left: Node, right: Node) -> Node:
    return Sum((left, negated(right)))


def names_in(*nodes: Node) -> Iterator[Name]:
    """Every name, in the order written."""
    for node in nodes:
        if isinstance(node, Name):
            yield node
        elif isinstance(node, Power):
            yield from names_in(node.base)
        elif not isinstance(node, Number):
            yield from names_in(*node.parts)


def replace_names(node: Node, replacement: Callable[[Name], Node]) -> Node:
    """The tree with each name replaced."""
    if isinstance(node, Number):
        return node
    if isinstance(node, Name):
        return replacement(node)
    if isinstance(node, Power):
        return Power(replace_names(node.base, replacement), node.exponent)
    # Unlike a generator, map adds no stack frame for each level.
    parts = tuple(map(replace_names, node.parts, repeat(replacement)))
    return Call(node.function, parts, node.span) if isinstance(node, Call) else type(node)(parts)
