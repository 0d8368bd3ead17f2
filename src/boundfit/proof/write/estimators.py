"""The estimators that can write a certificate."""

from __future__ import annotations

from typing import Any

from boundfit.errors import InputError, TooLargeError
from boundfit.estimation.formulate.program.game import Game
from boundfit.estimation.games.solving import solve
from boundfit.estimation.questions.bounds import bounds
from boundfit.estimation.questions.estimates import robust_estimate
from boundfit.estimation.results.answers import Bounds, Estimate
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.spec.statement import Statement
from boundfit.proof.check.claims import Estimator, refuse_unsupported
from boundfit.proof.write.bounds import certify_bounds
from boundfit.proof.write.writing import Target
from boundfit.search.control import Control

MOST_SAMPLES = 100_000  # more would take too long in exact arithmetic, and too large a file


def certified_bounds(statement: Statement, control: Control, path: object, functions: object) -> Bounds:
    if functions:
        raise InputError(
            "a certificate covers the parameters, and not the functions in `of`. "
            "To certify one, add a parameter and a constraint that sets it equal to the function"
        )
    target = _target(statement, path, control)
    return certify_bounds(statement, bounds(FeasibleSet(statement), control), target)


def certified_estimate(
    claim: Estimator, stated: Statement | Game, control: Control, path: object, **choices: Any
) -> Estimate:
    from boundfit.proof.write.two_stage import CertifiedTwoStage

    if choices["method"] != "two-stage":
        raise InputError(
            f"a certificate of `{claim}` proves its value polynomial, so it needs the method two-stage"
        )
    stages = CertifiedTwoStage(claim, stated, _target(stated, path, control))
    if isinstance(stated, Game):
        return stages.finished(solve(stated, control, stages=stages, **choices))
    return stages.finished(robust_estimate(claim, FeasibleSet(stated), control, stages=stages, **choices))


def _target(stated: Statement | Game, path: object, control: Control) -> Target:
    if isinstance(stated, Statement):
        refuse_unsupported(stated)
    if isinstance(stated, Statement) and len(stated.record) > MOST_SAMPLES:
        raise TooLargeError(
            f"a certificate is limited to {MOST_SAMPLES:,} samples, and there are {len(stated.record):,}. "
            "Choose fewer with `rows`: bounds from part of a record hold for all of it"
        )
    return Target(path, control)
