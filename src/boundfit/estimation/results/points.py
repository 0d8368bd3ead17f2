"""Reads the user's signals, noise and equation errors from a point of the feasible set's program."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.estimation.formulate.program.programs import Formulation
from boundfit.estimation.formulate.program.translation import error_name
from boundfit.estimation.spec.statement import Statement
from boundfit.program.batch import PolynomialBatch


@dataclass(frozen=True, eq=False)
class PointLayout:
    """Where the sequences lie in a point of the feasible set's program."""

    length: int
    variables: Mapping[str, Ints]  # of each uncertain signal at each time, or -1
    recorded: Mapping[str, Floats]
    centres: Mapping[str, Floats]  # of the signals whose variables are their distances from these
    equations: tuple[tuple[PolynomialBatch, Ints | None, Ints | None, int], ...]
    """For each form of each: its rows, their times, the error's variables, and its number."""

    @staticmethod
    def of(statement: Statement, feasible: Formulation) -> PointLayout:
        local, columns = feasible.assembly.local, statement.record.columns
        equations = tuple(
            (
                feasible.assembly.batches[equation],
                equation.times,
                local.get(error_name(equation.equation)),
                equation.equation,
            )
            for equation in feasible.equations
        )
        return PointLayout(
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


def sequences_at(point: Floats, layout: PointLayout) -> Sequences:
    def sequence(variables: Ints) -> Floats:
        return np.where(variables >= 0, point[variables], np.nan)

    distances = {name: sequence(variables) for name, variables in layout.variables.items()}
    signals = {name: values + layout.centres.get(name, 0.0) for name, values in distances.items()}
    errors: dict[int, Floats] = {}
    for batch, times, variables, number in layout.equations:
        error = errors.setdefault(number, np.full(layout.length, np.nan))
        error[times] = batch.evaluate(point) + (0.0 if variables is None else sequence(variables)[times])
    noise = {
        name: values - layout.centres.get(name, 0.0) - distances[name]
        for name, values in layout.recorded.items()
    }
    return Sequences(signals, noise, tuple(errors.values()))
