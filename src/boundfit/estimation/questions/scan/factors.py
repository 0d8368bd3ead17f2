"""The factor on the error bounds that a structure needs, on the record and on held-out rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from boundfit.estimation.questions.estimates import noise
from boundfit.estimation.questions.scan.fits import Fit
from boundfit.estimation.questions.scan.subject import Subject
from boundfit.estimation.results.advice import advice
from boundfit.estimation.results.answers import Point, Trial, Value, named
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.objectives import LocalFactor
from boundfit.estimation.spec.statement import Statement
from boundfit.search.control import Control
from boundfit.search.outcomes import Status


@dataclass(frozen=True)
class Outcome:
    trial: Trial
    notes: tuple[str, ...] = ()  # on what would close the gap of its factor
    engines: tuple[str, ...] = ()


def local_factor(feasible: FeasibleSet, control: Control) -> tuple[float, Point | None]:
    """A factor that local search attains from the statement's guess, and the checked point that does."""
    found = feasible.ask(LocalFactor(), control)
    return found.upper, None if found.incumbent is None else named(feasible.names, found.incumbent.point)


def attained(subject: Subject, fit: Fit, control: Control) -> Outcome:
    """The structure's trial. For an output error a proof is slow, so its factor is only attained."""
    candidate = fit.candidate
    trial = Trial(
        orders=dict(candidate.orders),
        parameters=fit.parameters,
        status=Status.LIMIT,
        factor=Value(0.0, math.inf),
        family=candidate.family,
        rms_error=fit.rms_error,
        held_out_error=fit.held_out_error,
        cross_validated_error=fit.cross_validated_error,
        terms=candidate.terms,
        output=subject.output,
    )
    if control.expired:
        return Outcome(trial, tuple(advice(Status.LIMIT, control)))
    statement = subject.statement(candidate, fit.point)
    if not (feasible := FeasibleSet(statement)).traits.output_error:
        return proved(statement, trial, control)
    factor, point = local_factor(feasible, control)
    return Outcome(replace(trial, factor=Value(0.0, factor), estimate=point), (), feasible.engines)


def proved(statement: Statement, trial: Trial, control: Control) -> Outcome:
    """The trial with a lower bound on its factor, and with any better point that the proof comes upon."""
    found = noise(FeasibleSet(statement), control)
    factor = replace(found.value, upper=min(found.value.upper, trial.factor.upper))
    point = found.estimate if found.value.upper < trial.factor.upper else trial.estimate
    notes = tuple(note for note in found.notes if note not in statement.notes)
    return Outcome(replace(trial, status=found.status, factor=factor, estimate=point), notes, found.engines)


def covering_factor(subject: Subject, fit: Fit, trial: Trial, control: Control) -> float:
    """A factor at which one model explains both the record and the held-out rows, or infinity.

    That model is the least-squares fit, which `nominal` will give, unless the fit breaks a constraint.
    """

    def needed(statement: Statement, point: Point) -> float:
        fixed = statement.within({name: (value, value) for name, value in point.items()})
        return local_factor(FeasibleSet(fixed, [np.array([*point.values()])]), control)[0]

    own, other = subject.statement(fit.candidate), subject.statement(fit.candidate, tables=subject.held_out)
    other = replace(other, initial={}) if subject.resumed else other
    for point in filter(None, (fit.point, trial.estimate)):
        least = trial.factor.upper if point is trial.estimate else needed(own, point)
        if least < math.inf and (factor := max(least, needed(other, point))) < math.inf:
            return factor
    return math.inf
