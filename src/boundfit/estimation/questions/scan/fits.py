"""The least-squares fit of one structure, and its error on rows that it was not fitted to.

Those are the user's held-out rows or, without any, one fifth of the record at a time. The
errors of a simulation are correlated over many rows, so single rows cannot stand in for new data.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from boundfit.arith.arrays import Floats, Ints
from boundfit.errors import InputError
from boundfit.estimation.formulate.tape.plan import WARM_UP, Request
from boundfit.estimation.questions.prediction import recorded
from boundfit.estimation.questions.scan.subject import Candidate, Subject
from boundfit.estimation.questions.validation import simulate
from boundfit.estimation.results.answers import Point, named
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.fit import SimulationFit
from boundfit.estimation.spec.families import structure_of
from boundfit.estimation.spec.statement import Statement
from boundfit.search.control import Control

SHORT_DELAYS = range(6)
_FOLDS = 5
# A direction of the parameters that one stretch alone determines is treated as if this share of the
# information on it lay in the other rows. Without that, a record with a single step would rule out all fits.
_LEAST_SHARE = 0.02
# A further parameter must lower the error by at least this share, however long the record. On a short record
# it must lower it by the second number over the rows, since the best of many tries gains that by chance.
_LEAST_GAIN, _CHANCE = 0.02, 5.0
# With few rows for each unknown, a model with a state can mimic a drift by slow poles and their starting
# values, which no stretch of the same record exposes. At this many rows or fewer, a parameter must gain the
# second number. With twice the rows it must gain a quarter of that, and so on.
_ROWS_EACH, _CROWDED_GAIN = 10, 0.25
_ROUNDING = 1e-9  # an error below this share of the output's size counts as that much
_TRIMMINGS = 3  # how often a fit is repeated without its largest errors, if the problem allows outliers


@dataclass(frozen=True)
class Fit:
    """How well a structure does. Its `error` is infinite if least squares cannot judge it."""

    candidate: Candidate
    parameters: int
    point: Point | None = None
    error: float = math.inf  # the RMS error by which structures are chosen
    profile: tuple[float, ...] = (1.0,)  # the mean square error in each of the `_windows`, over their mean
    least_gain: float = 0.1  # the share by which each of its further parameters must lower another's error
    rms_error: float | None = None  # of the simulation of the record
    cross_validated_error: float | None = None
    held_out_error: float | None = None

    @property
    def size(self) -> int:
        """The number of parameters, and of the delays that are fitted to the record much as those are."""
        delays = np.atleast_1d(dict(self.candidate.orders).get("nk", 0))
        return self.parameters + int(np.sum(delays > delays.min()) + np.sum(delays > SHORT_DELAYS[-1]))

    @property
    def poles(self) -> int:
        return int(np.max(dict(self.candidate.orders).get("na", 0)))

    def spread(self, other: Fit) -> float:
        """The standard error of the logarithm of the ratio of the two errors.

        The windows are compared in pairs, so that a disturbance that neither model explains cancels.
        """
        return float(np.std(np.subtract(self.profile, other.profile))) / math.sqrt(_FOLDS - 1) / 2


def observer_gain(subject: Subject, statement: Statement) -> float:
    """1 to judge a model one step ahead, as suits an equation error; 0 to judge its simulation."""
    return float(not subject.simulates and statement.has_equation_error and not statement.noise)


def fitted(subject: Subject, job: tuple[Candidate, Point | None], control: Control) -> Fit | None:
    """Fit a structure. The job may have the point of a similar structure, as a further start.

    Returns None if the structure cannot be stated: the record is too short, or a constraint names a
    coefficient that it lacks.
    """
    candidate, near = job
    try:
        statement = subject.statement(candidate)
    except InputError:
        return None
    unjudged = Fit(candidate, len(statement.parameters))
    guess = {name: near.get(name, 0.0) for name in statement.parameters} if near else {}
    # Least squares takes no account of constraints, and those of stability take long to write out.
    feasible = FeasibleSet(replace(statement, constraints=(), guess=guess))
    if control.expired or feasible.traits.model is None:
        return unjudged
    fit, gain = feasible.fit(control), observer_gain(subject, statement)
    if len(fit.observations[0]) < max(2 * _FOLDS, unjudged.parameters + 1):
        return unjudged
    found = [fit.refined(fit.search.tape.box.mid, fit.box, gain)[0]] if gain else fit.minima(2 + bool(near))
    found = [_stabilised(subject, candidate, fit, _trimmed(fit, point, gain), gain) for point in found]
    if not found:
        return unjudged
    best = min(found, key=fit.rms_error)
    point, errors = named(statement.parameters, best), list(_cross_validated(fit, best, gain))
    held_out = _held_out_errors(subject, feasible, point, control)
    error, profile = _summary(errors if held_out is None else [held_out[k] for k in _windows(len(held_out))])
    starts, rows = len(best) - unjudged.parameters, len(fit.observations[0])
    crowding = min(_ROWS_EACH * (unjudged.size + starts) / rows, 1.0) if starts and held_out is None else 0.0
    return replace(
        unjudged,
        point=point,
        error=math.inf if control.expired else max(error, _ROUNDING * np.abs(fit.observations[1]).max()),
        profile=profile,
        least_gain=max(_LEAST_GAIN, _CHANCE / rows, _CROWDED_GAIN * crowding**2),
        rms_error=None if gain else fit.rms_error(best),
        cross_validated_error=_summary(errors)[0],
        held_out_error=None if held_out is None else _summary([held_out])[0],
    )


def _windows(count: int) -> list[Ints]:
    """Stretches of this many rows that overlap by half and wrap around, so that each row counts alike."""
    length = math.ceil(count / _FOLDS)
    return [(k * count // (2 * _FOLDS) + np.arange(length)) % count for k in range(2 * _FOLDS)]


def _summary(stretches: Sequence[Floats]) -> tuple[float, tuple[float, ...]]:
    """The RMS of the errors in these stretches, and each one's mean square as a multiple of their mean."""
    with np.errstate(all="ignore"):
        squares = np.array([each @ each / np.float64(len(each)) for each in stretches])
        if not (mean := squares.mean()) < math.inf:
            return math.inf, (1.0,)
    return math.sqrt(mean), tuple((squares / (mean or 1.0)).tolist())


def linearised(fit: SimulationFit, point: Floats, gain: float) -> tuple[Floats, Floats]:
    """The errors and their derivatives in the free parameters, less what the starting values can explain.

    The rows that are taken for outliers are left out. All is NaN if the simulation is not finite.
    """
    (outputs, targets, _), size = fit.observations, len(fit.model.statement.parameters)
    values, slopes = fit.search.tangent(point, gain=gain)
    whole = np.column_stack([targets - values[outputs], slopes[outputs]])
    whole, own = whole[_inliers(fit, whole[:, 0])], 1 + np.count_nonzero(fit.search.free < size)
    if not np.abs(whole).max(initial=0.0) < 1e150:
        return np.full(len(whole), np.nan), np.full((len(whole), own - 1), np.nan)
    starts = orthonormal(whole[:, own:])
    whole = whole[:, :own] - starts @ (starts.T @ whole[:, :own])
    return whole[:, 0], whole[:, 1:]


def orthonormal(matrix: Floats) -> Floats:
    """An orthonormal basis of the columns' span, whatever their units."""
    left, sizes, _ = np.linalg.svd(matrix / (np.linalg.norm(matrix, axis=0) + 1e-300), full_matrices=False)
    return np.asarray(left[:, sizes > 1e-10])


def _cross_validated(fit: SimulationFit, point: Floats, gain: float) -> Iterator[Floats]:
    """The errors in each of the `_windows` if it is left out of the fit, to first order in the parameters.

    With Q an orthonormal basis of the derivatives, and q and r a window's rows of Q and of the least-squares
    errors, leaving the window out adds q (I - q'q)^-1 q' r to its errors.
    """
    errors, matrix = linearised(fit, point, gain)
    if not np.isfinite(errors).all():
        yield errors
        return
    basis = orthonormal(matrix)
    least = errors - basis @ (basis.T @ errors)  # differs from the errors where a prior holds the fit back
    for rows in _windows(len(errors)):
        shares, axes = np.linalg.eigh(basis[rows].T @ basis[rows])
        own = basis[rows] @ axes
        yield errors[rows] + own @ (least[rows] @ own / np.maximum(1 - shares, _LEAST_SHARE))


def _inliers(fit: SimulationFit, errors: Floats) -> Ints:
    """The places of the errors, without the largest ones that the problem's `outliers` allows for."""
    kept = max(len(errors) - fit.model.statement.outliers, len(errors) // 2)
    return np.sort(np.argsort(np.abs(errors))[:kept])


def _trimmed(fit: SimulationFit, point: Floats, gain: float) -> Floats:
    """The fit without the rows that look like outliers."""
    outputs, targets, weights = fit.observations
    for _ in range(_TRIMMINGS if fit.model.statement.outliers else 0):
        kept = _inliers(fit, targets - fit.search.tangent(point, gain=gain)[0][outputs])
        point = fit.search.least_squares(point, outputs[kept], targets[kept], weights[kept], fit.box, gain)[0]
    return point


def _stabilised(
    subject: Subject, candidate: Candidate, fit: SimulationFit, point: Floats, gain: float
) -> Floats:
    """If the model is stated to be stable, move its unstable poles inside and fit the other parameters again.

    That costs a plant with an integrator almost nothing. A structure that needs an unstable pole loses.
    """
    content, names = subject.named(candidate), list(fit.model.statement.parameters)
    places = [names.index(name) for name in structure_of(content).a if name in names]
    if not (radius := float(content["model"].get("stable") or 0)) or not places:
        return point
    return fit.stabilised(point, places, radius ** -np.arange(1.0, len(places) + 1), gain)


def _held_out_errors(
    subject: Subject, feasible: FeasibleSet, point: Point, control: Control
) -> Floats | None:
    """The errors of the simulation on the user's held-out rows, after any warm-up."""
    if not subject.held_out or control.expired:
        return None
    shortest = min(len(next(iter(table.arrays.values()))) for table in subject.held_out)
    warm_up = min(shortest // 5, WARM_UP) if subject.resumed and shortest >= 50 else None
    request = Request("simulation", resumed=subject.resumed, warm_up=warm_up)
    run = simulate(feasible, point, subject.held_out, request, control)
    values = recorded(feasible.statement, run.output, subject.held_out, len(run.predicted))
    if values is None:
        raise InputError(f"to judge on other rows, they need the recorded '{run.output}' in its own units")
    times = np.setdiff1d(np.flatnonzero(run.wanted & ~np.isnan(values)), run.warm_up_rows)
    return np.asarray((values - run.predicted)[times])
