"""Chooses how a statement's model is simulated."""

from __future__ import annotations

from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.discrete import Discrete
from boundfit.estimation.formulate.tape.flow import Flow
from boundfit.estimation.formulate.tape.model import TapeModel
from boundfit.estimation.formulate.tape.process import ProcessResponse


def simulation_model(translation: Translation) -> TapeModel:
    """Raises `InputError` if the model cannot be simulated."""
    if translation.statement.time is None:
        return Discrete(translation)
    return Flow(translation) if translation.statement.process is None else ProcessResponse(translation)
