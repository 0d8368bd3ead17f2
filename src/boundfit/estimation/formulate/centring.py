"""Chooses variables in which rounding is small beside the error bounds, where the user's own are not such.

A noisy signal is measured from its recorded values, and a parameter that enters nonlinearly from an origin
near its values. Parameters that multiply data alone get coordinates in which their columns are orthogonal and
the least-squares fit lies at 0. Any choice gives the same set, since `Substitution` is exact.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.arith.interval import Interval
from boundfit.estimation.formulate.regressors import OFFSET, Data, Regressors, is_wild
from boundfit.estimation.formulate.scope import Condition, Scope
from boundfit.estimation.formulate.substitution import Substitution, by_unknowns, centre
from boundfit.expr.polynomial import Polynomial, Symbol

_FAR = 1e3  # an origin is worth moving to if it lies this many radii of the prior away
_FIXED = 1e-12  # a prior narrower than this share of its size fixes the parameter
_SAMPLE = 1000  # rows that tell whether there is anything to do


def centring(
    scope: Scope, parameters: Sequence[str], conditions: Sequence[Condition], others: Sequence[Condition]
) -> Substitution | None:
    """The change of variables for these conditions, or None if they need none.

    `others` are the objective and the definitions of function values.
    """
    centres = dict(_centres(scope))
    bounds = scope.enclosures() | {centre(name): Interval.of(values) for name, values in centres.items()}
    data = Data(scope, bounds, {*scope.lifting.known, *map(centre, centres)})
    boxes = {name: scope.shared[name] for name in parameters}
    narrow = {name: box for name, box in boxes.items() if box.hi - box.lo <= _FIXED * box.mag < np.inf}
    free = {name: box for name, box in boxes.items() if name not in narrow}
    with np.errstate(all="ignore"):
        origins = dict(_origins(data, free, [*conditions, *others]))
        change = Substitution(
            centres=centres,
            fixed={name: Fraction(float(box.lo)) for name, box in narrow.items() if box.lo == box.hi},
            origins=origins
            | {name: Fraction(float(box.lo)) for name, box in narrow.items() if box.lo < box.hi},
            regressions=[
                c for c in conditions if c.times is not None and c.range.finite.all() and not c.defines
            ],
        )
        regressors = Regressors(data, change, list(free), _SAMPLE)
        offsets = (np.abs(values) > OFFSET * scope.signals[name].box.rad for name, values in centres.items())
        needed = origins or any(map(np.any, offsets)) or _fixed_far_out(data, narrow, [*conditions, *others])
        if not (needed or regressors.ill_conditioned()):
            return None
        if regressors.sampled:
            regressors = Regressors(data, change, list(free), scope.length)
            if not (needed or regressors.ill_conditioned()):
                return None
        pivots, vanishing = regressors.coordinates()
    return replace(change, pivots=pivots, vanishing=vanishing)


def _centres(scope: Scope) -> Iterator[tuple[str, Floats]]:
    """The recorded values of each noisy column; the median for a value that can only be an outlier."""
    for name, signal in scope.signals.items():
        if signal.excludable and (values := signal.centre) is not None:
            yield name, np.where(is_wild(values), np.median(values), values) if scope.outliers else values


def _origins(
    data: Data, boxes: Mapping[str, Interval], conditions: Sequence[Condition]
) -> Iterator[tuple[str, Fraction]]:
    """For parameters in powers or products: where the powers are centred, or else the middle of the prior."""
    origins: dict[str, float] = {}
    for condition in conditions:
        columns = by_unknowns(condition.polynomial, data.known)
        for term in columns:
            shared = [symbol.name for symbol, power in term for _ in range(power) if symbol.name in boxes]
            for name in set(shared) if len(shared) > 1 else ():
                box, root = boxes[name], _mean_root(data, condition, name)
                if box.contains(root) and abs(root) > _FAR * min(float(box.rad), 1.0):
                    origins[name] = root
                elif abs(box.mid) > _FAR * box.rad:
                    origins.setdefault(name, float(box.mid))
    return ((name, Fraction(origin)) for name, origin in origins.items())


def _mean_root(data: Data, condition: Condition, name: str) -> float:
    """The median over the rows of r, if the two highest powers of the name are those of k (name - r)^d."""
    columns, symbol = by_unknowns(condition.polynomial, data.known), Symbol(name)
    top = max(columns, key=lambda term: dict(term).get(symbol, 0))
    lower = tuple((each, power - (each == symbol)) for each, power in top)
    if (degree := dict(top)[symbol]) < 2 or lower not in columns:
        return np.nan
    times: Ints | None = (
        None if condition.times is None else condition.times[:: len(condition.times) // _SAMPLE + 1]
    )
    roots = np.atleast_1d(-data.values(columns[lower], times) / (degree * data.values(columns[top], times)))
    return float(np.median(roots[np.isfinite(roots)])) if np.isfinite(roots).any() else np.nan


def _fixed_far_out(data: Data, narrow: Mapping[str, Interval], conditions: Sequence[Condition]) -> bool:
    """Whether a fixed parameter lies so near the centre of its own powers that they cancel."""
    roots = (
        (float(box.lo), _mean_root(data, condition, name))
        for name, box in narrow.items()
        for condition in conditions
        if _has_power(condition.polynomial, name)
    )
    return any(abs(root) > _FAR * abs(value - root) for value, root in roots)


def _has_power(polynomial: Polynomial, name: str) -> bool:
    return any(symbol.name == name and power > 1 for term in polynomial.terms for symbol, power in term)
