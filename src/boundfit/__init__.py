"""Parameter estimation with guaranteed error bounds.

The public names are imported on first use, so that the command starts without the numerical libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from boundfit import models, plot
    from boundfit.api.loading import load, load_result, save
    from boundfit.api.minmax import MinMaxProblem
    from boundfit.api.problem import Problem
    from boundfit.api.tracker import Tracker, Update
    from boundfit.errors import InputError
    from boundfit.estimation.results.answers import (
        Bounds,
        Diagnosis,
        Estimate,
        Nominal,
        Prediction,
        Scan,
        Validation,
    )
    from boundfit.estimation.results.uses import Bode, Polytope, States
    from boundfit.proof.check.claims import RejectedError, Verified
    from boundfit.search.outcomes import Status

__all__ = [
    "Bode",
    "Bounds",
    "Diagnosis",
    "Estimate",
    "InputError",
    "MinMaxProblem",
    "Nominal",
    "Polytope",
    "Prediction",
    "Problem",
    "RejectedError",
    "Scan",
    "States",
    "Status",
    "Tracker",
    "Update",
    "Validation",
    "Verified",
    "load",
    "load_result",
    "models",
    "plot",
    "save",
]

_HOMES = {
    **dict.fromkeys(
        ("Bounds", "Diagnosis", "Estimate", "Nominal", "Prediction", "Scan", "Validation"),
        "estimation.results.answers",
    ),
    **dict.fromkeys(("Bode", "Polytope", "States"), "estimation.results.uses"),
    **dict.fromkeys(("load", "load_result", "save"), "api.loading"),
    **dict.fromkeys(("RejectedError", "Verified"), "proof.check.claims"),
    **dict.fromkeys(("Tracker", "Update"), "api.tracker"),
    "InputError": "errors",
    "MinMaxProblem": "api.minmax",
    "Problem": "api.problem",
    "Status": "search.outcomes",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name in ("models", "plot"):
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
