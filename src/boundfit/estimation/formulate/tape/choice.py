"""Chooses how a statement's model is simulated."""

from __future__ import annotations

from contextlib import suppress

from boundfit.errors import InputError
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.discrete import Discrete
from boundfit.estimation.formulate.tape.flow import Flow
from boundfit.estimation.formulate.tape.model import TapeModel
from boundfit.estimation.formulate.tape.process import ProcessResponse
from boundfit.estimation.spec.statement import Statement


def flow_model(translation: Translation) -> Flow:
    """For a statement in continuous time."""
    return Flow(translation) if translation.statement.process is None else ProcessResponse(translation)


def simulation_model(translation: Translation) -> TapeModel:
    """Raises `InputError` if the model cannot be simulated."""
    return Discrete(translation) if translation.statement.time is None else flow_model(translation)


def flow_of(statement: Statement) -> Flow:
    return flow_model(Translation(statement))


def shooting_of(statement: Statement) -> TapeModel:
    return simulation_model(Translation(statement))


def possible_shooting(statement: Statement) -> TapeModel | None:
    if statement.time is not None:
        return flow_of(statement)
    with suppress(InputError):
        return shooting_of(statement)
    return None
