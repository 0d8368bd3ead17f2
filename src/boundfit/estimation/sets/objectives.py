"""What can be asked of a feasible set. Each objective gives the answer that holds before any search."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, Generic, Protocol, TypeVar

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.arith.norms import norm_above
from boundfit.estimation.formulate.program.programs import Restrictions
from boundfit.estimation.formulate.tape.plan import PredictionPlan, Request
from boundfit.estimation.formulate.tape.sources import column_source
from boundfit.estimation.formulate.tape.transcription import Transcription
from boundfit.estimation.results.answers import Point, Value
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.knowledge import Knowledge
from boundfit.estimation.spec.record import TableLike
from boundfit.expr.lifting import Lifting
from boundfit.expr.syntax import Node, Span
from boundfit.search.control import Control
from boundfit.search.outcomes import Optimum, Status, Witness
from boundfit.search.projection import Projection
from boundfit.solvers.lp import LinearProgram


class Answer(Protocol):
    """The engines take turns for as long as an answer's status is `limit`."""

    @property
    def status(self) -> Status: ...


_Answer = TypeVar("_Answer", bound=Answer, covariant=True)
_Value = TypeVar("_Value")
Writer = Callable[[Transcription], Ints]
"""Writes functions of the parameters on a tape. Returns an output for each, or one for each of their ends."""
RESOLVED = 2e-8
"""No point can be checked against an error bound below this share of the terms of its equation."""
NOTHING = Optimum(Status.EMPTY, math.inf, math.inf, None)
UNKNOWN = Optimum(Status.LIMIT, 0.0, math.inf, None)


@dataclass(frozen=True, eq=False)
class Found(Generic[_Value]):
    """An answer that is one thing, which an engine has found or has not."""

    status: Status
    value: _Value | None = None
    rounding: bool = False  # whether the precision of floats is why it was not found


class Objective(ABC, Generic[_Answer]):
    credited: ClassVar[bool] = True
    """Whether an engine that answers it is named in the result. False for a preparatory step."""

    @abstractmethod
    def known(self, feasible: Knowledge, gap: float) -> _Answer:
        """The answer from what is already proved."""


@dataclass(frozen=True)
class Parameters(Objective[Enclosure]):
    """The range of each parameter."""

    def known(self, feasible: Knowledge, gap: float) -> Enclosure:
        return replace(feasible.ranges, status=feasible.status).judged(gap)


@dataclass(frozen=True)
class FiniteBox(Objective[Found[Interval]]):
    """Any finite box that holds the parameters. With `roughly`, the first one found will do."""

    roughly: bool
    credited = False

    def known(self, feasible: Knowledge, gap: float) -> Found[Interval]:
        """A polynomial model's box is contracted even if it is finite, since that costs little."""
        good = feasible.traits.smooth and feasible.box.finite.all()
        return Found(Status.SOLVED, feasible.box) if good else Found(feasible.status)


@dataclass(frozen=True)
class Expression(Objective[Enclosure]):
    """The range of a function of the parameters, over the feasible points at which it is defined."""

    label: str
    node: Node
    span: Span

    def known(self, feasible: Knowledge, gap: float) -> Enclosure:
        lifting, boxes = Lifting(), {name: feasible.box[k] for k, name in enumerate(feasible.names)}
        box = lifting.enclose(lifting.polynomial(self.node, self.span), boxes)
        return replace(Enclosure.proved(box if box.lo <= box.hi else EVERYTHING), status=feasible.status)


class View(Protocol):
    """A bounded set, seen in some of its parameters, on which functions of those can be bounded."""

    names: Sequence[str]
    has_planes: ClassVar[bool]
    """Whether `support` is cheap, since the set is held in a polytope."""

    @property
    def lifting(self) -> Lifting:
        """In which the polynomials for a `Writer` must be stated."""

    @property
    def box(self) -> Interval: ...

    @property
    def points(self) -> Floats:
        """These parameters at each checked point."""

    def enclose(self, write: Writer, count: int, control: Control, effort: float) -> Enclosure:
        """Of `count` functions. While their gap is wide, they get up to this effort."""

    def support(self, directions: Floats, tolerances: Floats, control: Control) -> Floats:
        """Proved maxima of linear functions. Each search aims at its tolerance, and adds to the points."""


@dataclass(frozen=True, eq=False)
class Viewed(Found[View]):
    direction: Point | None = None  # if unbounded: feasible points go on without end this way


@dataclass(frozen=True)
class Subspace(Objective[Viewed]):
    """A `View` in these parameters. There is none unless they have a finite box."""

    names: Sequence[str]

    def known(self, feasible: Knowledge, gap: float) -> Viewed:
        return Viewed(feasible.status)


@dataclass(frozen=True, eq=False)
class OwnRows(Objective[Found[LinearProgram]]):
    """The set's own inequalities, if within this finite box it is a polytope."""

    box: Interval
    credited = False

    def known(self, feasible: Knowledge, gap: float) -> Found[LinearProgram]:
        return Found(feasible.status)


@dataclass(frozen=True, eq=False)
class Outputs(Objective[Enclosure]):
    """The true output at each row of new data. The enclosure's places are times of the `plan`."""

    tables: Sequence[TableLike]
    request: Request
    plan: PredictionPlan

    def known(self, feasible: Knowledge, gap: float) -> Enclosure:
        places = np.concatenate([part.times for part in self.plan.parts])
        return replace(Enclosure.unknown(places, feasible.status), notes=tuple(self.plan.notes))


@dataclass(frozen=True, eq=False)
class Tubes:
    """The enclosure of each of some signals, with a place for each row of the record."""

    signals: Mapping[str, Enclosure]
    status: Status = Status.LIMIT

    @property
    def gap(self) -> float:
        return max(each.gap for each in self.signals.values())


@dataclass(frozen=True)
class Signals(Objective[Tubes]):
    """The noisy and unmeasured signals on the set's own record. If `causal`, each row uses no later one."""

    causal: bool = False

    def known(self, feasible: Knowledge, gap: float) -> Tubes:
        statement = feasible.statement
        record, boxes = statement.record, dict.fromkeys(statement.noise, EVERYTHING)
        for name in () if statement.outliers else boxes:
            source = column_source(statement, record, name)
            boxes[name] = source.box.where(source.present, EVERYTHING)
        every = {
            name: box.broadcast((len(record),)) for name, box in (boxes | {**statement.unmeasured}).items()
        }
        return Tubes(
            {name: Enclosure.proved(box, alike=True) for name, box in every.items()}, feasible.status
        )


@dataclass(frozen=True, eq=False)
class Distance(Objective[Optimum]):
    """The Euclidean distance from these parameters to the farthest feasible ones."""

    point: Floats

    def known(self, feasible: Knowledge, gap: float) -> Optimum:
        upper = norm_above(feasible.box - self.point, 2) if feasible.box.finite.all() else math.inf
        return NOTHING if feasible.empty else Optimum(Status.LIMIT, 0.0, upper, Witness(self.point))


@dataclass(frozen=True)
class Centre(Objective[Optimum]):
    """The allowed estimate with the least distance to the farthest feasible parameters, in the p-norm."""

    p: float
    within: str
    restrictions: Restrictions

    def known(self, feasible: Knowledge, gap: float) -> Optimum:
        return NOTHING if feasible.empty else UNKNOWN


@dataclass(frozen=True, eq=False)
class Factor(Optimum):
    """Bounds on a factor on all error bounds. The incumbent's point starts with the parameters."""

    errors: Callable[[], Mapping[str, Floats]] = field(default=dict)
    """Returns the incumbent's errors at each row, relative to their scaled bounds, by the signal's name.

    The errors of equation k have the name `error_name(k)`.
    """
    guess: Floats | None = None  # parameters and a factor that were not checked, for the next engine
    parts: Mapping[str, Value] = field(default_factory=dict)  # of each independent part, by its outputs


@dataclass(frozen=True)
class LeastFactor(Objective[Factor]):
    """The least factor on all error bounds at which some model fits."""

    def known(self, feasible: Knowledge, gap: float) -> Factor:
        return Factor(Status.LIMIT, 0.0, math.inf, None)


@dataclass(frozen=True, eq=False)
class LocalFactor(Objective[Factor]):
    """A factor at which some model fits, by local search from the set's guesses. No lower bound is sought."""

    def known(self, feasible: Knowledge, gap: float) -> Factor:
        return Factor(Status.LIMIT, 0.0, math.inf, None)


@dataclass(frozen=True)
class FactorBox(Objective[Found[Interval]]):
    """A finite box of the parameters that fit at this factor, unless it is near the data's rounding."""

    factor: float
    credited = False

    def known(self, feasible: Knowledge, gap: float) -> Found[Interval]:
        prior = Interval.concatenate(list(feasible.statement.parameters.values()))
        if prior.is_point.all():
            return Found(Status.SOLVED, prior)
        return Found(Status.LIMIT, prior if feasible.traits.continuous else None)


@dataclass(frozen=True, eq=False)
class AnyPoint(Objective[Found[Sequence[Witness]]]):
    """Some feasible points, or the proof that there is none. Each starts with its parameters."""

    inlier: int | None = None  # a sample that must be no outlier
    locally: bool = False  # whether to try only a local search, from the set's first guess

    def known(self, feasible: Knowledge, gap: float) -> Found[Sequence[Witness]]:
        return Found(feasible.status)


@dataclass(frozen=True, eq=False)
class Fits:
    """Points of `Knowledge.fit`, from local searches for the least sum of squared simulation errors."""

    status: Status
    free: Floats | None  # the best one, whether it is feasible or not
    feasible: Floats | None = None
    rounding: bool = False  # whether the precision of floats is why there is no feasible one


@dataclass(frozen=True, eq=False)
class BestFit(Objective[Fits]):
    """The feasible model that simulates the record best."""

    minima: Sequence[Floats]  # of the unconstrained fit, the best first

    def known(self, feasible: Knowledge, gap: float) -> Fits:
        return Fits(feasible.status, self.minima[0] if self.minima else None)


@dataclass(frozen=True)
class Picture(Objective[Projection]):
    """An outer cover of the set in the two parameters with these numbers."""

    pair: Sequence[int]

    def known(self, feasible: Knowledge, gap: float) -> Projection:
        return Projection(feasible.status, np.zeros((0, 2)), np.zeros((0, 4)))
