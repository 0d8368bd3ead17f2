"""The difference equation of each named model family, in MATLAB's conventions.

A(q) = 1 + a1 q^-1 + ... has `na` coefficients after the 1. B(q) = q^-nk (b1 + b2 q^-1 + ...) has `nb`.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement


@dataclass(frozen=True, kw_only=True)
class Orders:
    """What shapes the equation of a named model."""

    output: str
    inputs: tuple[str, ...]
    na: int
    nb: tuple[int, ...]  # for each input
    nk: tuple[int, ...]
    degree: int
    scheduling: tuple[str, ...]
    offset: bool


@dataclass(eq=False)
class Structure:
    """Equations as they are written down, with their parameters in order of appearance."""

    orders: Orders
    equations: list[str] = field(default_factory=list)
    parameters: list[str] = field(default_factory=list)
    a: list[str] = field(default_factory=list)  # the coefficients of A after the 1
    b: dict[str, list[str]] = field(default_factory=dict)  # those of each input's B
    internal: str | None = None  # an unmeasured signal
    note: str | None = None

    def unused(self, name: str) -> str:
        """The name, lengthened until it is no column's and no parameter's."""
        taken = (self.orders.output, *self.orders.inputs, *self.orders.scheduling, *self.parameters)
        return self.unused(f"{name}_") if name in taken else name

    def parameter(self, name: str) -> str:
        self.parameters.append(self.unused(name))
        return self.parameters[-1]

    def suffix(self, column: str) -> str:
        return f"_{column}" if len(self.orders.inputs) > 1 else ""

    def offset(self) -> list[str]:
        return [self.parameter("c")] if self.orders.offset else []

    def state(self, left: str, terms: Iterable[str]) -> None:
        self.equations.append(f"{left} = {' + '.join(terms)}".replace("+ -", "- "))

    def linear_terms(self, output: str, coefficient: Callable[[str], str] | None = None) -> list[str]:
        """Name the coefficients of A and B, and return the terms in the past of `output`."""
        make = coefficient or self.parameter
        self.a = [make(f"a{k}") for k in range(1, self.orders.na + 1)]
        for name, count in zip(self.orders.inputs, self.orders.nb, strict=True):
            self.b[name] = [make(f"b{k}{self.suffix(name)}") for k in range(1, count + 1)]
        return [f"-{a}*{_at(output, lag)}" for lag, a in enumerate(self.a, 1)]

    def input_terms(self, value: Callable[[str, int], str]) -> list[str]:
        """The terms of B, which multiply `value(input, lag)`."""
        delays = dict(zip(self.orders.inputs, self.orders.nk, strict=True))
        return [
            f"{b}*{value(name, lag)}" for name in self.b for lag, b in enumerate(self.b[name], delays[name])
        ]

    def powers(self, suffix: str = "") -> dict[int, str]:
        return {power: self.parameter(f"g{power}{suffix}") for power in range(2, self.orders.degree + 1)}


def _at(name: str, lag: int) -> str:
    return f"{name}[t-{lag}]" if lag else f"{name}[t]"


def _higher(powers: Mapping[int, str], value: str) -> list[str]:
    return [f"{name}*{value}^{power}" for power, name in powers.items()]


def _products(factors: Sequence[str], degree: int) -> Iterator[Counter[str]]:
    for count in range(1, degree + 1):
        yield from map(Counter, combinations_with_replacement(factors, count))


def _written(product: Counter[str]) -> str:
    return "*".join(name if power == 1 else f"{name}^{power}" for name, power in product.items())


def linear(made: Structure) -> None:
    output = made.orders.output
    made.state(_at(output, 0), [*made.linear_terms(output), *made.input_terms(_at), *made.offset()])


def hammerstein(made: Structure) -> None:
    past = made.linear_terms(made.orders.output)
    powers = {name: made.powers(made.suffix(name)) for name in made.orders.inputs}

    def shaped(name: str, lag: int) -> str:
        return f"({' + '.join([_at(name, lag), *_higher(powers[name], _at(name, lag))])})"

    made.state(_at(made.orders.output, 0), [*past, *made.input_terms(shaped), *made.offset()])
    made.note = "The nonlinearity has value 0 and slope 1 at 0, which fixes the scale between the blocks."


def wiener(made: Structure) -> None:
    made.internal = made.unused("x")
    inner = _at(made.internal, 0)
    made.state(inner, [*made.linear_terms(made.internal), *made.input_terms(_at)])
    made.state(_at(made.orders.output, 0), [inner, *_higher(made.powers(), inner), *made.offset()])
    made.note = "The nonlinearity has slope 1 at 0, which fixes the scale between the blocks."


def lure(made: Structure) -> None:
    output, first = made.orders.output, made.orders.inputs[0]
    past, powers = made.linear_terms(output), made.powers()

    def driven(name: str, lag: int) -> str:
        feedback = _higher(powers, _at(output, lag))
        return f"({' - '.join([_at(name, lag), *feedback])})" if name == first else _at(name, lag)

    made.state(_at(output, 0), [*past, *made.input_terms(driven), *made.offset()])
    made.note = (
        f"The feedback is subtracted from {first}, which fixes its scale. It has no linear term, "
        "since that cannot be told from A."
    )


def lpv(made: Structure) -> None:
    def scheduled(stem: str) -> str:
        terms = [made.parameter(stem)]
        for product in _products(made.orders.scheduling, made.orders.degree):
            label = "_".join(product.elements())
            now = Counter({_at(name, 0): power for name, power in product.items()})
            terms.append(f"{made.parameter(f'{stem}_{label}')}*{_written(now)}")
        return f"({' + '.join(terms)})"

    output = made.orders.output
    made.state(
        _at(output, 0), [*made.linear_terms(output, scheduled), *made.input_terms(_at), *made.offset()]
    )


def _polynomial(made: Structure, left: str, factors: Sequence[str], stem: str) -> None:
    products = enumerate(_products(factors, made.orders.degree), 1)
    terms = [f"{made.parameter(f'{stem}{number}')}*{_written(product)}" for number, product in products]
    made.state(left, [*terms, *made.offset()])


def polynomial(made: Structure) -> None:
    orders = made.orders
    past = [_at(orders.output, lag) for lag in range(1, orders.na + 1)]
    inputs = zip(orders.inputs, orders.nb, orders.nk, strict=True)
    lagged = [_at(name, lag) for name, count, delay in inputs for lag in range(delay, delay + count)]
    _polynomial(made, _at(orders.output, 0), [*past, *lagged], "p")


def static(made: Structure) -> None:
    _polynomial(made, made.orders.output, made.orders.inputs, "b")
