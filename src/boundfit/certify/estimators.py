"""The estimators that can write a certificate."""

from __future__ import annotations

from typing import Any, Literal

from boundfit.certify.bounds import certify_bounds
from boundfit.certify.writing import Target
from boundfit.errors import InputError
from boundfit.estimation import estimators
from boundfit.estimation.game import Game
from boundfit.estimation.programs import center_problem, fit_problem
from boundfit.estimation.results import Bounds, Estimate
from boundfit.estimation.statement import Statement
from boundfit.optimize.control import Control


def certified_bounds(statement: Statement, control: Control, path: object, functions: object) -> Bounds:
    if functions:
        raise InputError(
            "a certificate covers the parameters, and not the functions in `of`. "
            "To certify one, add a parameter and a constraint that sets it equal to the function"
        )
    target = Target(path, control)
    return certify_bounds(statement, estimators.bounds(statement, control), target)


def certified_estimate(
    claim: Literal["center", "fit", "solve"],
    stated: Statement | Game,
    control: Control,
    path: object,
    **choices: Any,
) -> Estimate:
    from boundfit.certify.two_stage import CertifiedTwoStage

    if choices["method"] != "two-stage":
        raise InputError(
            f"a certificate of `{claim}` proves its value polynomial, so it needs the method two-stage"
        )
    stages = CertifiedTwoStage(claim, stated, Target(path, control))
    if isinstance(stated, Game):
        return stages.finished(estimators.solve(stated, control, stages=stages, **choices))
    state = center_problem if claim == "center" else fit_problem
    return stages.finished(estimators.robust_estimate(state, stated, control, stages=stages, **choices))
