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
    centres: Mapping[str, Floats]  # of the signals whose variables are their distances from these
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
            {} if feasible.assembly.change is None else feasible.assembly.change.centres,
            equations,
        )


@dataclass(frozen=True, eq=False)
class Sequences:
    """The sequences of a feasible point."""

    signals: Mapping[str, Floats]
    noise: Mapping[str, Floats]
    equation_errors: tuple[Floats, ...]


def _sequences(point: Floats, layout: Layout) -> Sequences:
    def sequence(variables: Ints) -> Floats:
        return np.where(variables >= 0, point[variables], np.nan)

    distances = {name: sequence(variables) for name, variables in layout.variables.items()}
    signals = {name: values + layout.centres.get(name, 0.0) for name, values in distances.items()}
    errors = []
    for family, times, variables in layout.equations:
        error = np.full(layout.length, np.nan)
        error[times] = family.evaluate(point)
        errors.append(error if variables is None else error + sequence(variables))
    noise = {
        name: values - layout.centres.get(name, 0.0) - distances[name]
        for name, values in layout.recorded.items()
    }
    return Sequences(signals, noise, tuple(errors))


@dataclass(frozen=True, eq=False)
class FeasiblePoint:
    """Parameters, with signals that were checked to satisfy the model and the bounds.

    A sequence runs through the experiments in turn, and is NaN at a sample that no equation uses.
    """

    parameters: Mapping[str, float]
    outliers: tuple[Sample, ...]  # the samples that break their bounds here
    _source: Sequences | tuple[Floats, Layout] = field(repr=False)

    @staticmethod
    def of(witness: Witness, statement: Statement, layout: Layout) -> FeasiblePoint:
        parameters = dict(zip(statement.parameters, map(float, witness.point), strict=False))
        outliers = tuple(statement.record.sample(time) for time in sorted(witness.waived))
        return FeasiblePoint(parameters, outliers, (witness.point, layout))

    @property
    def sequences(self) -> Sequences:
        return self._source if isinstance(self._source, Sequences) else _sequences(*self._source)

    @property
    def signals(self) -> dict[str, Floats]:
        """The true values of the noisy and the unmeasured signals."""
        return dict(self.sequences.signals)

    @property
    def noise(self) -> dict[str, Floats]:
        """Recorded less true values, for each noisy column."""
        return dict(self.sequences.noise)

    @property
    def equation_errors(self) -> list[Floats]:
        """Left side less right side, for each equation."""
        return list(self.sequences.equation_errors)

    def to_dict(self, *, sequences: bool = False) -> dict[str, Any]:
        content: dict[str, Any] = {"parameters": self.parameters}
        if self.outliers:
            content["outliers"] = self.outliers
        if sequences:
            content |= vars(self.sequences)
        return plain(content)
