"""The properties of a statement by which engines are chosen. Each is worked out once, when first needed."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property

from boundfit.errors import InputError
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.choice import simulation_model
from boundfit.estimation.formulate.tape.flow import Flow
from boundfit.estimation.formulate.tape.flow_plan import flow_plan
from boundfit.estimation.formulate.tape.model import TapeModel
from boundfit.estimation.formulate.tape.plan import PredictionPlan, Request, plan
from boundfit.estimation.formulate.tape.residuals import Residuals, suits_rows
from boundfit.estimation.spec.noise import Energy, Quantiser
from boundfit.estimation.spec.record import TableLike
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.lifting import Lifting
from boundfit.expr.syntax import Stable

_LOW_ORDER = 2  # up to this order, shooting closes the gap of a stable model far sooner than the program


class Traits:
    def __init__(self, statement: Statement) -> None:
        self.statement = statement
        self.continuous = statement.time is not None
        """Whether the model is a differential equation or a process. It then has no lifted program."""

    @cached_property
    def model(self) -> TapeModel | None:
        """The model as a simulation, unless its equations cannot be solved for their signals."""
        if self.continuous:
            return simulation_model(Translation(self.statement))
        with suppress(InputError):
            return simulation_model(Translation(self.statement))
        return None

    def simulation(self) -> TapeModel:
        """As `model`, but raises the `InputError` that says why there is none."""
        return self.model or simulation_model(Translation(self.statement))

    @cached_property
    def residuals(self) -> Residuals | None:
        """The model as one residual a sample, where outliers or noise inside a function make that pay."""
        own = Residuals(Translation(self.statement)) if suits_rows(self.statement) else None
        return own if own and own.useful else None

    @cached_property
    def smooth(self) -> bool:
        """See `TapeModel.smooth`. For a polynomial model, nothing the size of the record is built."""
        lifting = Lifting()
        for item in (*self.statement.equations, *self.statement.constraints):
            for part in item.parts:
                lifting.polynomial(part, item.span)
        return bool((lifting.definitions or self.continuous) and self.model and self.model.smooth)

    @cached_property
    def _noisy_past(self) -> bool:
        statement = self.statement
        symbols = statement.vocabulary.signals(*(part for each in statement.equations for part in each.parts))
        return any(lag and (name in statement.noise or name in statement.unmeasured) for name, lag in symbols)

    @property
    def output_error(self) -> bool:
        """Whether the model has a state, and a noisy output."""
        model = self.model if self._noisy_past else None
        return bool(model and model.dynamic and self.statement.noise.keys() & set(model.measured))

    @property
    def linear_output_error(self) -> bool:
        return self.output_error and self.simulation().linear

    @property
    def linear_with_outliers(self) -> bool:
        """Whether it is a linear output-error model with outliers. Simplices then do better than cells."""
        return bool(self.statement.outliers) and self.linear_output_error and self.simulation().relaxable

    @property
    def linear_with_disturbances(self) -> bool:
        """Whether it is linear in a noisy output, and has more unknowns than a simulation can follow.

        A quantiser does not count. Its ranges are so wide that simplices converge far too slowly.
        """
        if any(isinstance(each, Quantiser) for each in self.statement.noise.values()):
            return False
        return self.output_error and self.simulation().relaxable and bool(self.simulation().inexact)

    @property
    def _stable_order(self) -> int:
        """The highest degree of a polynomial that a constraint makes stable."""
        orders = [len(item.parts) - 1 for item in self.statement.constraints if isinstance(item, Stable)]
        return max(orders, default=0)

    @property
    def stable_low_order(self) -> bool:
        """Whether a constraint makes it stable, and of a low order. No simulation follows an unstable one."""
        return 0 < self._stable_order <= _LOW_ORDER

    @property
    def stable_high_order(self) -> bool:
        """Whether it is a linear output-error model that a constraint makes stable, of a higher order."""
        return self._stable_order > _LOW_ORDER and self.linear_output_error and not self.energy_bound

    @property
    def energy_bound(self) -> bool:
        """Whether some noise has an l2 bound."""
        return any(isinstance(each, Energy) for each in self.statement.noise.values())

    def plan(
        self,
        tables: Sequence[TableLike],
        request: Request,
        lifting: Lifting | None = None,
        *,
        uncertain: bool = True,
        observes: bool = False,
    ) -> PredictionPlan:
        """How the model runs on new data: see `plan.plan`. By default it gets a lifting of its own."""
        if self.continuous and isinstance(self.model, Flow):
            return flow_plan(self.model, tables, request)
        lifting = lifting or Translation(self.statement).scope.lifting
        return plan(self.statement, tables, request, lifting, uncertain=uncertain, observes=observes)
