"""Chooses how a statement's model is simulated."""

from __future__ import annotations

from contextlib import suppress

from boundfit.errors import InputError
from boundfit.estimation.formulate.flow import Flow
from boundfit.estimation.formulate.process import ProcessResponse
from boundfit.estimation.formulate.shooting import Shooting
from boundfit.estimation.spec.statement import Statement


def flow_of(statement: Statement) -> Flow:
    """For a model in continuous time."""
    return Flow(statement) if statement.process is None else ProcessResponse(statement)


def shooting_of(statement: Statement) -> Shooting:
    """Raises `InputError` if the model cannot be simulated."""
    return Shooting(statement) if statement.time is None else flow_of(statement)


def possible_shooting(statement: Statement) -> Shooting | None:
    """None if a model in discrete time cannot be simulated."""
    if statement.time is not None:
        return flow_of(statement)
    with suppress(InputError):
        return Shooting(statement)
    return None
