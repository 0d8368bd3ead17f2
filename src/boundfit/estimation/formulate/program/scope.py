"""The quantities that a program may use, and polynomial conditions on them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.estimation.spec.record import Record
from boundfit.expr.lifting import Auxiliary, Lifting
from boundfit.expr.polynomial import Polynomial, Symbol


@dataclass(frozen=True, eq=False)
class Signal:
    """A quantity with one value at each time."""

    box: Interval  # a single interval for all times, or one for each time
    excludable: bool = False  # at an outlier, neither its box nor its ball applies
    radius: float | None = None  # bounds the 2-norm of its distance from `centre`
    centre: Floats | None = None  # None stands for 0
    noise: Interval | None = None  # the range of `centre` less the signal, without the rounding of `box`
    unmeasured: bool = False  # its box is a prior, and not an error bound


@dataclass(frozen=True, eq=False)
class Condition:
    """`polynomial` lies in `range` at each of `times`, or once if that is None."""

    polynomial: Polynomial
    range: Interval = EVERYTHING  # a single interval for all times, or one for each time
    times: Ints | None = None
    label: str = ""
    groups: Ints | None = None  # for each of `times`, the time at which an outlier switches the condition off
    defines: Auxiliary | None = None  # the auxiliary quantity that it helps to define
    equation: int = -1  # the number of the model's equation that it states

    @property
    def rows(self) -> int:
        return 1 if self.times is None else len(self.times)


class Scope:
    """Shared quantities, signals, data and auxiliary quantities, by name.

    Generated names contain a character that the user's names cannot, so the two never clash.
    """

    def __init__(
        self, shared: Mapping[str, Interval], record: Record | None = None, outliers: int = 0
    ) -> None:
        self.shared = dict(shared)
        self.record = record
        self.length = 0 if record is None else len(record)
        self.outliers = outliers
        self.signals: dict[str, Signal] = {}
        self.lifting = Lifting()
        self.learned: dict[str, Interval] = {}  # proved bounds that the boxes do not show

    def add_signal(self, name: str, signal: Signal, *, known: bool = False) -> Polynomial:
        """Declare a signal. A known one is data: its box encloses its value, and it becomes no variable."""
        self.signals[name] = signal
        self.lifting.signals.add(name)
        if known:
            self.lifting.known.add(name)
        return Polynomial.variable(name)

    def fresh(self, stem: str, box: Interval, *, varying: bool = False) -> Polynomial:
        """Declare and return a new unknown: a shared one, or if `varying`, one at each time."""
        name = f"{stem}#{len(self.shared) + len(self.signals)}"
        if varying:
            return self.add_signal(name, Signal(box, unmeasured=True))
        self.shared[name] = box
        return Polynomial.variable(name)

    def learn(self, name: str, bounds: Interval) -> None:
        self.learned[name] = self.learned.get(name, EVERYTHING).intersect(bounds)

    def unknowns(self, polynomial: Polynomial) -> set[str]:
        """The declared quantities, data aside, that a polynomial depends on."""
        return self.lifting.dependencies([polynomial]) - self.lifting.known - self.lifting.definitions.keys()

    def enclosures(self) -> dict[str, Interval]:
        """Return bounds on every quantity, allowing for outliers.

        Each is one interval, or one for each time.
        """
        found = dict(self.shared)
        for name, signal in self.signals.items():
            found[name] = EVERYTHING if signal.excludable and self.outliers else signal.box
        for name in self.learned.keys() & found.keys():
            found[name] = _contracted(found[name], self.learned[name])

        def lookup(symbol: Symbol) -> Interval:
            bounds = found[symbol.name]
            return at(bounds, np.maximum(np.arange(self.length) - symbol.lag, 0)) if symbol.lag else bounds

        for name, definition in self.lifting.definitions.items():
            found[name] = definition.enclose(lookup)
            if name in self.learned:
                found[name] = _contracted(found[name], self.learned[name])
        return found

    def needs(self, conditions: Iterable[Condition]) -> dict[str, Ints | None]:
        """Return each quantity that the conditions use, with the times of its use (None if shared)."""
        masks: dict[str, Bools | None] = {}
        always = np.arange(self.length, dtype=np.int64)

        def marked(name: str) -> Ints | None:
            mask = masks[name]
            return None if mask is None else always if mask.all() else always[mask]

        def mark(symbols: Iterable[Symbol], times: Ints | None) -> None:
            for name, lag in symbols:
                if name not in masks:
                    masks[name] = np.zeros(self.length, np.bool_) if name in self.lifting.signals else None
                if (mask := masks[name]) is not None and times is not None:
                    mask[times - lag] = True

        for condition in conditions:
            mark(condition.polynomial.symbols, condition.times)
        for name, definition in reversed(self.lifting.definitions.items()):
            if name in masks:
                mark(definition.symbols, marked(name))
        names = (*self.shared, *self.signals, *self.lifting.definitions)
        return {name: marked(name) for name in names if name in masks}


def at(bounds: Interval, times: Ints | None, lag: int = 0) -> Interval:
    """Return the bounds at `times - lag`. A single interval holds at all times and is returned as it is."""
    if times is None or not bounds.shape:
        return bounds
    return Interval.of(bounds.lo[times - lag]) if bounds.lo is bounds.hi else bounds[times - lag]


def implied_range(wanted: Polynomial, stated: Polynomial, bounds: Interval) -> Interval | None:
    """If `wanted` is a multiple of `stated` plus a constant: its range where `stated` is within `bounds`."""
    term = next(term for term in wanted.terms if term)
    if term not in stated.terms:
        return None
    ratio = wanted.terms[term] / stated.terms[term]
    rest = wanted - stated * ratio
    return None if rest.symbols else bounds * ratio + rest.constant_term


def _contracted(bounds: Interval, learned: Interval) -> Interval:
    """Intersect the two. If they are disjoint then no point is feasible, so any bounds are valid."""
    common = bounds.intersect(learned)
    apart = common.lo > common.hi
    return Interval.between(np.where(apart, learned.lo, common.lo), np.where(apart, learned.hi, common.hi))
