"""The two kinds of step in a recursion: an explicit assignment, and the root of an implicit equation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from boundfit.arith.interval import Interval
from boundfit.expr.functions import Function
from boundfit.expr.polynomial import Polynomial
from boundfit.expr.syntax import Node

TRIAL = "?"
"""The name of the unknown in the equation of a `Root`."""
ROOT_SUFFIX = ":root"
"""After a signal's name, it names the step that solves that signal's equation."""
UNDONE = ":undone"
"""After a signal's name, it names the steps that undo the functions around that signal."""


@dataclass(frozen=True)
class Assignment:
    """A signal's value at time t is `function` of `argument`."""

    function: Function  # VALUE, or one without a formula
    argument: Polynomial
    tree: Node | None = None  # the argument as the user wrote it, unless it has been rewritten since


@dataclass(frozen=True, kw_only=True)
class Root(Assignment):
    """A signal's value at time t solves an equation. `argument` only lists the signals that this uses."""

    equation: Mapping[str, Assignment]
    """Operations in order, the last of which must be 0. They use TRIAL, and "0", "1", ... for the inputs."""
    inputs: Sequence[str] = ()
    range: Interval  # only solutions in it count
    start: float  # a typical value, from which the solution is sought

    def with_inputs(self, names: Sequence[str]) -> Root:
        return replace(self, inputs=names, argument=sum(map(Polynomial.variable, names), Polynomial.of(0)))
