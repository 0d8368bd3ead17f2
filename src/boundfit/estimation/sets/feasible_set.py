"""The feasible set: it runs the engines that the table of strategies lists, until an objective is met."""

from __future__ import annotations

import weakref
from collections.abc import Collection, Sequence
from contextlib import nullcontext, suppress
from functools import cached_property
from typing import Self, TypeVar, cast

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.machine import ONE_BLAS_THREAD
from boundfit.estimation.results.answers import Bounds
from boundfit.estimation.results.engines import LIFTED, SHOOTING, WINDOWS
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.sets.knowledge import Knowledge
from boundfit.estimation.sets.lifted.engine import Lifted
from boundfit.estimation.sets.objectives import Answer, Objective
from boundfit.estimation.sets.product import BY_PARTS, inherit
from boundfit.estimation.sets.shooting.engine import Shooting
from boundfit.estimation.sets.strategies import STRATEGIES
from boundfit.estimation.spec.parts import independent_parts
from boundfit.estimation.spec.statement import Statement
from boundfit.search.control import Control, OutOfTimeError
from boundfit.search.outcomes import Status

_Answer = TypeVar("_Answer", bound=Answer)


class FeasibleSet(Knowledge):
    """The set D of Cerone, Lasserre, Piga and Regruto: all that agrees with the model, priors and data.

    Nothing is computed until it is asked for, and each objective starts from what the earlier ones proved.
    A set of independent parts is asked part by part. Threads must not share one.
    """

    def __init__(
        self,
        statement: Statement,
        guesses: Sequence[Floats] = (),
        *,
        known: Bounds | None = None,
        engines: Collection[str] | None = None,
    ) -> None:
        """`known` is a result of `bounds` on the same statement, to start from.

        `engines` is for tests. Where the table lists one of them, it then runs whatever the model, and alone.
        """
        super().__init__(statement, guesses)
        self._forced = engines
        # A weak reference lets the engines' large arrays be freed as soon as the set is dropped.
        shared: Knowledge = weakref.proxy(self)
        lifted = Lifted(shared)
        self._engines: dict[str, Lifted | Shooting] = {
            SHOOTING: Shooting(shared),
            LIFTED: lifted,
            WINDOWS: lifted,
        }
        if known is not None:
            self.empty, self.used = known.status is Status.EMPTY, dict.fromkeys(known.engines)
        if known is not None and not self.empty:
            self.learn(Enclosure.of_ranges(known.parameters[name] for name in self.names))
            self.guesses = [*self.points, *self.guesses]

    @property
    def engines(self) -> tuple[str, ...]:
        """The names of the engines that have answered so far, in order."""
        return tuple(self.used)

    def allows(self, engine: str) -> bool:
        return self._forced is None or engine in self._forced

    def derived(self, statement: Statement, guesses: Sequence[Floats] = ()) -> Self:
        other = type(self)(statement, guesses, engines=self._forced)
        other.used = self.used
        return other

    @cached_property
    def parts(self) -> Sequence[Self]:
        statements = independent_parts(self.statement)
        parts = [self.derived(each) for each in statements] if len(statements) > 1 else []
        for part in parts:
            inherit(part, self)
        return parts

    @property
    def splits(self) -> bool:
        """Whether a question should be put to each of `parts`. An empty set has its answer already."""
        return bool(self.parts) and not self.empty

    def ask(self, objective: Objective[_Answer], control: Control) -> _Answer:
        with np.errstate(all="ignore"):
            found, steps = objective.known(self, control.gap), STRATEGIES[type(objective)]
            joined = BY_PARTS.get(type(objective)) if found.status is Status.LIMIT and self.parts else None
            if joined is not None and (answer := joined(self, objective, control)) is not None:
                self.empty |= any(part.empty for part in self.parts)
                return cast(_Answer, answer)
            forced = [*{step.run: step for step in steps if step.engine in (self._forced or ())}.values()]
            for step in forced or steps:
                if found.status is not Status.LIMIT or control.overdue:
                    break
                engine = self._engines[step.engine]
                wanted = forced or (step.needed(objective, found) and step.suits(self.traits))
                if not (wanted and engine.accepts()):
                    continue
                # Shooting's matrices are small, and BLAS threads slow it severalfold on a busy machine.
                with suppress(OutOfTimeError), ONE_BLAS_THREAD if step.engine == SHOOTING else nullcontext():
                    if (better := step.run(engine, objective, found, control)) is not None:
                        found = better
                        self.used |= {step.engine: None} if objective.credited else {}
                engine.publish()
        return found
