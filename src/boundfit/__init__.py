"""Parameter estimation with guaranteed error bounds.

The public names are imported on first use, so that the command starts without the numerical libraries.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from boundfit.api.loading import load
    from boundfit.api.minmax import MinMaxProblem
    from boundfit.api.problem import Problem
    from boundfit.errors import InputError
    from boundfit.estimation.results import Bounds, Estimate
    from boundfit.optimize.outcomes import Status

__all__ = ["Bounds", "Estimate", "InputError", "MinMaxProblem", "Problem", "Status", "load"]

_HOMES = {
    "Bounds": "estimation.results",
    "Estimate": "estimation.results",
    "InputError": "errors",
    "MinMaxProblem": "api.minmax",
    "Problem": "api.problem",
    "Status": "optimize.outcomes",
    "load": "api.loading",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
