"""What has been proved and found of a feasible set so far. All engines start from it, and add to it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.estimation.results.answers import Point, named
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.fit import SimulationFit
from boundfit.estimation.sets.traits import Traits
from boundfit.estimation.spec.statement import Statement
from boundfit.search.control import Control
from boundfit.search.outcomes import Status

if TYPE_CHECKING:
    from boundfit.estimation.sets.objectives import Answer, Objective

_Answer = TypeVar("_Answer", bound="Answer")


class Knowledge(ABC):
    """The engines' tolerances differ, so they share parameter vectors alone, and check them again."""

    def __init__(self, statement: Statement, guesses: Sequence[Floats]) -> None:
        self.statement = statement.with_placeholder()
        self.traits, self.names = Traits(self.statement), list(self.statement.parameters)
        prior = Interval.concatenate(list(self.statement.within_stable_box().parameters.values()))
        self.ranges = Enclosure.proved(prior)
        """The parameters' ranges."""
        self.empty = False
        """Whether the set is proved to have no point."""
        self.inhabited = False
        """Whether a feasible point has been found, though it may not be among `points`."""
        self.guesses = list(guesses) or statement.guessed_points()
        """Vectors that start with parameters, and that an engine tries first. Default: the user's guess."""
        self.checked: list[Floats] = []
        """The parameters of the extreme points that the lifted program has found."""
        self.extremes: list[Floats] = []
        """The parameters that attain the ends of shooting's latest band. Only notes use them."""
        self.used: dict[str, None] = {}
        """The names of the engines that have answered, in order."""
        self._fit: SimulationFit | None = None

    @abstractmethod
    def ask(self, objective: Objective[_Answer], control: Control) -> _Answer:
        """The best answer that the engines reach."""

    @abstractmethod
    def derived(self, statement: Statement, guesses: Sequence[Floats] = ()) -> Self:
        """The set of another statement, which the same question needs. It inherits no bound."""

    @property
    @abstractmethod
    def parts(self) -> Sequence[Self]:
        """The sets whose product this is, if the statement has several independent parts. Otherwise none."""

    @abstractmethod
    def allows(self, engine: str) -> bool:
        """False if the caller has named other engines."""

    @property
    def status(self) -> Status:
        """The status of an answer on which no engine has worked yet."""
        return Status.EMPTY if self.empty else Status.LIMIT

    @property
    def box(self) -> Interval:
        """Proved to hold the parameters of every feasible point."""
        return self.ranges.box

    @property
    def points(self) -> list[Floats]:
        """The parameters of some feasible points."""
        own = {id(point): point for point in self.ranges.points if point is not None}
        return [*(np.array([*point.parameters.values()]) for point in own.values()), *self.checked]

    def named_points(self) -> list[Point]:
        return [named(self.names, point) for point in (*self.points, *self.extremes)]

    def learn(self, ranges: Enclosure) -> Enclosure:
        """Take in bounds on the parameters. Returns the best ones so far, with the status of the new."""
        if ranges.status is Status.EMPTY:
            self.empty = True
            return ranges
        found = self.ranges & ranges
        self.ranges = replace(found, status=Status.LIMIT, notes=())
        return found

    def narrowed(self) -> Statement:
        """The statement, with the proved box as its prior."""
        return self.statement.within(
            dict(zip(self.names, zip(self.box.lo, self.box.hi, strict=True), strict=True))
        )

    def fit(self, control: Control) -> SimulationFit:
        """Least-squares fits of the simulation. Raises `InputError` if the model cannot be simulated."""
        self._fit = self._fit or SimulationFit(self.traits.simulation(), control.should_stop)
        self._fit.search.should_stop = control.should_stop
        return self._fit
