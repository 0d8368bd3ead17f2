"""A statement on part of its record, or with the gaps in it bridged."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import EVERYTHING, Interval
from boundfit.estimation.sets.enclosure import Enclosure
from boundfit.estimation.spec.noise import Absolute, Energy, Quantiser, Relative
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.syntax import names_in
from boundfit.search.windows import inside


def bridged(statement: Statement) -> Statement:
    """Fill each gap in a noisy output with a value of unbounded noise, so that no equation is dropped."""
    record, noise, filled = statement.record, dict(statement.noise), {}
    outputs = {name.symbol.name for each in statement.equations for name in names_in(each.left)}
    parts = (part for item in (*statement.equations, *statement.constraints) for part in item.parts)
    outputs -= {name.symbol.name for name in names_in(*parts) if name.noise}
    discrete = statement.time is None and not any(isinstance(b, Relative) for b in statement.error_bounds)
    for name in outputs & noise.keys() if discrete else ():
        bound, known = noise[name], ~np.isnan(values := record.columns[name])
        if known.all() or not known.any() or isinstance(bound, Energy):
            continue
        if isinstance(bound, Quantiser):
            filled[name] = np.where(known, values, len(bound.cells))
            noise[name] = Quantiser(
                *(Interval.concatenate([e, EVERYTHING]) for e in (bound.cells, bound.offsets))
            )
        else:
            filled[name] = np.where(
                known, values, np.interp(np.arange(len(record)), np.flatnonzero(known), values[known])
            )
            allowed = bound.allowed(Interval.of(filled[name]), record).broadcast(known.shape)
            noise[name] = Absolute(allowed.where(known, EVERYTHING), sharp=False)
    return replace(statement, record=record.first(len(record), filled), noise=noise) if filled else statement


def first_rows(statement: Statement, count: int, seen: int | None = None) -> Statement:
    """The statement on its first `count` rows, with the noisy signals blank after the first `seen` rows."""
    columns, later = statement.record.columns, np.arange(len(statement.record)) >= (seen or count)
    blank = {name: np.where(later, np.nan, columns[name]) for name in statement.noise}
    noise = {
        name: replace(each, range=each.range[:count])
        if isinstance(each, Absolute) and each.range.shape
        else each
        for name, each in statement.noise.items()
    }
    return replace(statement, record=statement.record.first(count, blank), noise=noise)


def without_sample(statement: Statement, time: int, *, simulated: bool) -> Statement | None:
    """The statement with one sample's values missing, or None if some equation then holds nowhere.

    If the model is `simulated`, only the noisy readings are left out, so that the simulation runs through.
    """
    columns = {name: values.copy() for name, values in statement.record.columns.items()}
    for name in statement.noise if simulated else columns:
        columns[name][time] = np.nan
    rest = replace(statement, record=statement.record.first(len(statement.record), columns))
    if simulated:
        return bridged(rest)
    return rest if all(len(times) for times in map(rest.times, rest.equations) if times is not None) else None


def enough_rows(statement: Statement) -> int:
    """The fewest rows worth a search. With fewer, the parameters are barely bounded, and slowly."""
    return 4 * max(len(statement.parameters), 1) + 2 * statement.lag + statement.outliers


def unrestricted(declared: Enclosure) -> Floats:
    """The inner ends of a signal at rows where no equation uses it, and so its whole range is attained."""
    low, high = inside(declared.box)
    return np.append(high, -low)
