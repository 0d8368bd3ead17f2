"""A program in reduced space: a few *coordinates*, the signals that follow from them, and rows on those.

A *signal* has a value at some times, and keeps its latest few. At a time it is given, or is computed as a
function of a sum of products of two signals at some lags. Some values are *outputs*. `Recorder` writes a
tape, and `contractors.simulator` runs one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from boundfit.arith.arrays import Bools, Floats, Ints
from boundfit.arith.interval import EVERYTHING, ZERO, Interval
from boundfit.expr.functions import VALUE, Defined, Function

COMPUTED, EXACT, NOISE, COORDINATE = -1, -2, -3, -10
"""The actions of a step. COMPUTED evaluates the signal's terms. EXACT loads a range that encloses one value,
and NOISE a range in which the signal may take any value.

COORDINATE - k loads coordinate k. An action of 0 or more copies that signal, which does not vary with time.
"""
STEP, AGAIN, BOXED, WIDENED, WITHIN, REMAINDER = range(-9, -3)
"""The actions of validated integration, which `program.series` writes.

The steps from STEP to AGAIN form a loop, and each round of it counts as a time of its own. STEP loads the
length of the round, which is a share of its range. BOXED, WIDENED, WITHIN and REMAINDER are sums in plain
interval arithmetic. The last two are also tests, whose last term names a box: the sum of WITHIN must lie in
that box, and the sum of REMAINDER must be narrow compared with it.
"""
ONCE = (-1,)
"""The times of a signal that does not vary."""


class Operand(NamedTuple):
    signal: int
    lag: int = 0


ONE = Operand(0)
Term = tuple[Interval, Operand, Operand]


class Code(NamedTuple):
    """The signals in arrays. Signal s at time t is form `starts[s] + (t & masks[s])` of a table."""

    starts: Ints
    masks: Ints
    lags: Ints  # the longest lag at which each signal is used
    firsts: Ints  # signal s has the terms from `firsts[s]` up to `firsts[s + 1]`
    terms: Floats  # (terms, 2): the ends of each coefficient
    operands: Ints  # (terms, 2, 2): the signal and the lag of each factor
    addresses: Ints  # (signals, 2): of the estimators and the derivatives of each signal's function, or 0
    least: Floats  # the lower end of the domain of each signal's function
    residuals: Ints  # for a root, the last signal of its equation (see `contractors.roots`); otherwise 0
    steps: Ints  # (steps, 4): the signal, the time, the action, and the output or -1
    ranges: Floats  # (steps, 2): the value if that is given, or else a range that the rows imply


class Rows(NamedTuple):
    """`signs * outputs <= limits + slopes * factor`, with the limits and slopes rounded up."""

    outputs: Ints
    signs: Floats
    limits: Floats
    slopes: Floats
    units: Floats  # half the width of the range that the row is a side of; 0 if it has no other side
    groups: Ints  # the sample whose being an outlier lifts the row, or -1 if none does. Sorted, but for -1.
    outliers: int  # how many groups may be lifted
    factor: int  # an output that is not negative. If all slopes are 0, it may be any output.

    def extended(self, outputs: Ints, signs: Floats, limits: Floats, slopes: Floats, units: Floats) -> Rows:
        """These rows and then some more, which no outlier lifts."""
        more = outputs, signs, limits, slopes, units, np.full(len(outputs), -1)
        return Rows._make((*map(np.append, self[: len(more)], more), self.outliers, self.factor))


class Ball(NamedTuple):
    """The 2-norm of `outputs - readings` is at most `radius`, times the rows' factor if it is `scaled`."""

    outputs: Ints
    readings: Floats
    radius: float  # rounded up
    scaled: bool


class Bilinear(NamedTuple):
    """A difference equation that is linear in its noise e, and in some *variables* x = (a, b):

        data[t] @ (1, x) + sum over signals s and lags k of coefficients[s, k] @ (1, a) * e[s, t - k] = 0.

    It holds at the `active` times for every point of the tape, with |e - f z| <= radii. Here f is the rows'
    factor, and z is within `scaled`. At an outlier, e has no bound. See `contractors.vertices`.
    """

    variables: Ints  # the output of each, which does not vary with time
    data: Interval  # 0 at the times that are not active
    coefficients: Interval
    active: Bools
    radii: Floats  # (signals, times), finite
    scaled: Interval  # (signals, times), finite and with 0 inside
    stable: tuple[Interval, ...]  # polynomials with their roots in the unit disc: (degree + 1, 1 + len(a))
    corners: Interval | None  # the vertices of a simplex that holds every stable a, if there is one
    doubtful: Bools  # the times that may be outliers
    outliers: int  # how many of them may be. If any, there is only one signal.


class Quotients(NamedTuple):
    """Some outputs are functions of complex quotients B / A. See `contractors.quotients`."""

    parts: Ints  # for each, the outputs of the real and the imaginary part of B, and then of A
    outputs: Ints  # of each one's magnitude, phase in [-pi, pi] and distance from `nominal`, or -1
    nominal: Interval  # for each, a real and an imaginary part
    nonlinear: Ints  # `Tape.nonlinear` without those outputs


class Equation(NamedTuple):
    """An equality constraint. Two rows keep the output `residual` at 0."""

    residual: int
    terms: Ints  # the outputs whose sum it is. Their sizes set the tolerance of a checked point.


@dataclass(frozen=True, eq=False)
class Tape:
    """Its points are the coordinates in `box` at which signals are defined, and rows and balls hold."""

    box: Interval
    coordinates: Ints  # the output of each. The first rows, two for each, keep them in the cell's box.
    outputs: int  # how many there are
    rows: Rows
    arrays: Code  # without the addresses of functions, which differ between processes
    functions: tuple[Function, ...]
    nonlinear: Ints
    """Some coordinates such that, with these held, every output is affine in the others. In order of use."""
    bilinear: Bilinear | None = None
    quotients: Quotients | None = None
    starts: range = range(0)
    """The coordinates that are starting values of a simulation. Each moves only its own part of a record."""
    equations: tuple[Equation, ...] = ()
    balls: tuple[Ball, ...] = ()
    readings: Floats | None = None
    """With outliers: `Code.ranges` as they would be without any. Only an observer may use them."""

    @property
    def code(self) -> Code:
        known = {each: each.addresses for each in set(self.functions)}
        return self.arrays._replace(addresses=np.array([known[each] for each in self.functions]))

    @cached_property
    def noisy(self) -> bool:
        return bool((self.arrays.steps[:, 2] == NOISE).any())

    @cached_property
    def integrates(self) -> bool:
        return bool((self.arrays.steps[:, 2] == STEP).any())

    @cached_property
    def products(self) -> int:
        """About how many products of Taylor models a run takes. A root evaluates its equation four times."""
        firsts, residuals = self.arrays.firsts, self.arrays.residuals
        equations = np.where(residuals > 0, firsts[residuals + 1] - firsts[1:], 0)
        return int((np.diff(firsts) + 4 * equations)[self.arrays.steps[:, 0]].sum())

    def __len__(self) -> int:
        return len(self.arrays.steps)


@dataclass(eq=False)
class _Signal:
    terms: Sequence[Term] = ()
    function: Function = VALUE
    rank: int = 0  # its place among the steps of one time
    actions: set[int] = field(default_factory=set)
    residual: int = 0  # see `Code.residuals`


class Recorder:
    """Writes a tape. A signal that is used without a lag must have been defined before its user."""

    def __init__(self) -> None:
        self._signals, self._rank, self._outputs = list[_Signal](), 0, 0
        self._steps, self._ranges, self._rows = list[Ints](), list[Floats](), list[Floats]()
        self.boxes, self.coordinates = list[Interval](), list[int]()
        self.factor = self.outliers = 0
        self.bilinear: Bilinear | None = None
        self.quotients: Quotients | None = None
        self.starts, self.balls, self._equations = range(0), list[Ball](), list[Equation]()
        self.record(self.signal(), ONCE, EXACT, Interval.of(1.0))

    def signal(self) -> int:
        self._signals.append(_Signal())
        return len(self._signals) - 1

    def coordinate(self, box: Interval) -> Operand:
        signal = self.signal()
        self.coordinates += self.record(signal, ONCE, COORDINATE - len(self.boxes), output=True).tolist()
        self.boxes.append(box)
        return Operand(signal)

    def define(self, signal: int, terms: Sequence[Term], function: Function = VALUE) -> None:
        """How the signal is computed. A `function` is VALUE, or one without a formula."""
        own, self._rank = self._signals[signal], self._rank + 1
        own.terms, own.function, own.rank = terms, function, self._rank

    def define_root(self, signal: int, residual: Operand, start: float) -> None:
        """The signal is the value of the next signal at which `residual` is 0. A search begins at `start`.

        The signals between those two are the operations of the equation, and must have no steps.
        """
        self.define(signal, [(Interval.of(start), residual, residual)])  # a square: nonlinear in all it uses
        self._signals[signal].residual = residual.signal

    def computed(self, terms: Sequence[Term], times: ArrayLike, function: Function = VALUE) -> Operand:
        """A new signal, computed at these times."""
        self.define(signal := self.signal(), terms, function)
        self.record(signal, times, COMPUTED)
        return Operand(signal)

    def output(
        self, terms: Sequence[Term], times: ArrayLike, ranges: Interval = EVERYTHING, groups: ArrayLike = -1
    ) -> Ints:
        """The outputs of a sum of products at these times, where it must lie in `ranges`. See `require`."""
        self.define(signal := self.signal(), terms)
        outputs = self.record(signal, times, COMPUTED, ranges, output=True)
        self.require(outputs, ranges, groups=groups)
        return outputs

    def equate(self, terms: Sequence[Term]) -> None:
        """Require that a sum of products, which does not vary with time, is 0."""
        parts = np.array([self.output([term], ONCE)[0] for term in terms], dtype=np.int64)
        self._equations.append(Equation(int(self.output(terms, ONCE, ZERO)[0]), parts))

    def record(
        self,
        signal: int,
        times: ArrayLike,
        action: int,
        ranges: Interval = EVERYTHING,
        *,
        output: bool = False,
    ) -> Ints:
        """Give the signal a value at these times. Returns their numbers as outputs."""
        steps = np.full((np.size(times), 4), -1)
        steps[:, 0], steps[:, 1], steps[:, 2] = signal, times, action
        if output:
            steps[:, 3], self._outputs = self._outputs + np.arange(len(steps)), self._outputs + len(steps)
        self._signals[signal].actions.add(action)
        self._steps.append(steps)
        ranges = ranges.broadcast((len(steps),))
        self._ranges.append(np.column_stack([ranges.lo, ranges.hi]))
        return steps[:, 3].copy()

    def require(
        self, outputs: Ints, ranges: Interval, scaled: Interval | None = None, groups: ArrayLike = -1
    ) -> None:
        """Add rows that keep the outputs within `ranges`, plus the `factor` times the ranges `scaled`.

        `groups` has, for each output, the sample whose being an outlier lifts its rows, or -1. The range that
        was recorded with such an output is not used to clip it.
        """
        sizes = ranges if scaled is None else scaled
        units, slopes = np.where(sizes.finite, sizes.rad, 0.0), Interval.of(0.0 if scaled is None else scaled)
        for sign, limits, slope in ((1.0, ranges.hi, slopes.hi), (-1.0, -ranges.lo, -slopes.lo)):
            rows = np.column_stack(np.broadcast_arrays(outputs, sign, limits, slope, units, groups))
            self._rows.append(rows[np.isfinite(rows).all(axis=1)])

    def lift_by_time(self) -> None:
        """Let an outlier at a time lift every row of that time that has been added so far."""
        steps, times = np.concatenate(self._steps), np.empty(self._outputs + 1)
        times[steps[:, 3]] = steps[:, 1]
        for rows in self._rows:
            rows[:, -1] = times[rows[:, 0].astype(np.int64)]

    def tape(self) -> Tape:
        signals, steps = self._signals, np.concatenate(self._steps)
        ranks = np.array([each.rank for each in signals])
        order = np.argsort(steps[:, 1] * (self._rank + 1) + ranks[steps[:, 0]], kind="stable")
        terms = [term for each in signals for term in each.terms]
        operands = np.array([term[1:] for term in terms], dtype=np.int64).reshape(-1, 2, 2)
        lags = np.zeros(len(signals), dtype=np.int64)
        np.maximum.at(lags, operands[..., 0], operands[..., 1])
        depths = np.array([1 << lag.bit_length() for lag in lags.tolist()])
        code = Code(
            starts=np.cumsum(depths) - depths,
            masks=depths - 1,
            lags=lags,
            firsts=np.cumsum([0, *(len(each.terms) for each in signals)]),
            terms=np.array([(term[0].lo, term[0].hi) for term in terms]).reshape(-1, 2),
            operands=operands,
            addresses=np.zeros((len(signals), 2), dtype=np.int64),
            least=np.array([0 if s.function.defined is Defined.NOT_NEGATIVE else -np.inf for s in signals]),
            residuals=np.array([each.residual for each in signals], dtype=np.int64),
            steps=steps.take(order, axis=0),
            ranges=np.concatenate(self._ranges).take(order, axis=0),
        )
        faces = [(output, sign, np.inf, 0, 0, -1) for output in self.coordinates for sign in (1, -1)]
        table = np.vstack([np.reshape(faces, (-1, 6)), *self._rows])
        outputs, *sides, lifted = table[np.argsort(table[:, -1], kind="stable")].T.copy()
        numbers, groups, readings = outputs.astype(np.int64), lifted.astype(np.int64), None
        if (groups >= 0).any():
            readings, doubtful = code.ranges.copy(), np.isin(code.steps[:, 3], numbers[groups >= 0])
            # A root has the range of the output that copies it, and loses that range with it.
            doubtful |= (code.residuals[code.steps[:, 0]] > 0) & np.isin(
                code.steps[:, 1], code.steps[doubtful, 1]
            )
            code.ranges[doubtful & (code.steps[:, 2] == COMPUTED)] = -np.inf, np.inf
        return Tape(
            box=Interval.concatenate(self.boxes),
            coordinates=np.array(self.coordinates, dtype=np.int64),
            outputs=self._outputs,
            rows=Rows._make((numbers, *sides, groups, self.outliers, self.factor)),
            arrays=code,
            functions=tuple(each.function for each in signals),
            nonlinear=self.nonlinear(),
            bilinear=self.bilinear,
            quotients=self.quotients,
            starts=self.starts,
            equations=tuple(self._equations),
            balls=tuple(self.balls),
            readings=readings,
        )

    def nonlinear(self, *, with_tests: bool = True) -> Ints:
        """The coordinates that enter a function; and for each product, those of one of its factors.

        That is the factor with fewer coordinates not yet listed. The tests of an integration are products
        with the coefficient 0. A search must count them, since the widths of their boxes affect it.
        Without `with_tests`, it is the exact solution that is affine in the coordinates not listed.
        """
        signals, noise = self._signals, set(range(-len(self.boxes) - 1, 0))  # more than any coordinates
        uses = [
            {COORDINATE - each for each in s.actions if each <= COORDINATE}
            | (noise if NOISE in s.actions else set())
            for s in signals
        ]
        while True:
            before = sum(map(len, uses))
            for own, each in zip(uses, signals, strict=True):
                own.update(*(uses[operand.signal] for term in each.terms for operand in term[1:]))
                own.update(*(uses[action] for action in each.actions if action >= 0))
            if sum(map(len, uses)) == before:
                break
        held = dict[int, None]()
        for own, each in zip(uses, signals, strict=True):
            held |= dict.fromkeys(sorted(own) if each.function is not VALUE else ())
        for _, left, right in (t for each in signals for t in each.terms if with_tests or t[0].mag):
            first, second = uses[left.signal] - held.keys(), uses[right.signal] - held.keys()
            held |= dict.fromkeys(sorted(first if len(first) <= len(second) else second))
        return np.array([each for each in held if each not in noise], dtype=np.int64)
