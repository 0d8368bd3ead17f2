"""Feasible points, in the user's words."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from boundfit.algebra.arrays import Floats, Ints
from boundfit.algebra.family import Family
from boundfit.estimation.plain import plain
from boundfit.estimation.programs import FeasibleSet
from boundfit.estimation.record import Sample
from boundfit.estimation.statement import Statement
from boundfit.estimation.translation import error_name
from boundfit.optimize.outcomes import Witness


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the sequences lie in a point of the feasible set's program."""

    length: int
    variables: Mapping[str, Ints]  # of each uncertain signal at each time, or -1
    recorded: Mapping[str, Floats]
    equations: tuple[
        tuple[Family, Ints | None, Ints | None], ...
    ]  # rows, their times, and the error's variables

    @staticmethod
    def of(statement: Statement, feasible: FeasibleSet) -> Layout:
        local, columns = feasible.assembly.local, statement.record.columns
        equations = tuple(
            (feasible.assembly.families[equation], equation.times, local.get(error_name(number)))
            for number, equation in enumerate(feasible.equations)
        )
        return Layout(
            len(statement.record),
            {name: local[name] for name in (*statement.noise, *statement.unmeasured) if name in local},
            {name: columns[name] for name in statement.noise if name in local},
            equations,
        )


@dataclass(frozen=True, eq=False)
class FeasiblePoint:
    """Parameters, with signals that were checked to satisfy the model and the bounds.

    A sequence runs through the experiments in turn, and is NaN at a sample that no equation uses.
    """

    parameters: Mapping[str, float]
    outliers: tuple[Sample, ...]  # the samples that break their bounds here
    _point: Floats = field(repr=False)
    _layout: Layout = field(repr=False)

    @staticmethod
    def of(witness: Witness, statement: Statement, layout: Layout) -> FeasiblePoint:
        parameters = dict(zip(statement.parameters, map(float, witness.point), strict=False))
        outliers = tuple(statement.record.sample(time) for time in sorted(witness.waived))
        return FeasiblePoint(parameters, outliers, witness.point, layout)

    def _sequence(self, variables: Ints) -> Floats:
        return np.where(variables >= 0, self._point[variables], np.nan)

    @property
    def signals(self) -> dict[str, Floats]:
        """The true values of the noisy and the unmeasured signals."""
        return {name: self._sequence(variables) for name, variables in self._layout.variables.items()}

    @property
    def noise(self) -> dict[str, Floats]:
        """Recorded less true values, for each noisy column."""
        layout = self._layout
        return {
            name: values - self._sequence(layout.variables[name]) for name, values in layout.recorded.items()
        }

    @property
    def equation_errors(self) -> list[Floats]:
        """Left side less right side, for each equation."""
        errors = []
        for family, times, variables in self._layout.equations:
            error = np.full(self._layout.length, np.nan)
            error[times] = family.evaluate(self._point)
            errors.append(error if variables is None else error + self._sequence(variables))
        return errors

    def to_dict(self, *, sequences: bool = False) -> dict[str, Any]:
        content: dict[str, Any] = {"parameters": self.parameters}
        if self.outliers:
            content["outliers"] = self.outliers
        if sequences:
            content |= {"signals": self.signals, "noise": self.noise, "equation_errors": self.equation_errors}
        return plain(content)
