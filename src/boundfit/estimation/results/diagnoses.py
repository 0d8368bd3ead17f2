"""What `diagnose` and `scan` return: how much noise a model needs to explain the record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from boundfit.estimation.results.base import Point, Result
from boundfit.estimation.results.estimates import Value
from boundfit.estimation.spec.record import Sample
from boundfit.search.outcomes import Status

Order = int | tuple[int, ...]
"""An order of a named model: one number, or one for each input."""


@dataclass(frozen=True)
class Conflict:
    """A sample that decides the least factor: at the best model, its error reaches its scaled bound."""

    sample: Sample
    factor_without: float  # some model fits at this factor if the sample is left out


@dataclass(frozen=True, kw_only=True)
class Diagnosis(Result):
    """How much the error bounds must grow to admit a model, which samples cause that, and what to do."""

    factor: Value  # bounds on the least factor on all error bounds at which some model fits
    estimate: Point | None  # a model that fits at `factor.upper`
    conflicts: tuple[Conflict, ...]  # those whose removal helps most come first
    advice: tuple[str, ...]

    _json_keys = ("factor", "estimate", "conflicts", "advice")

    def _columns(self) -> dict[str, Any]:
        keys = ("experiment", "row", "place")
        samples = {key: [getattr(each.sample, key) for each in self.conflicts] for key in keys}
        return {**samples, "factor_without": [each.factor_without for each in self.conflicts]}


@dataclass(frozen=True)
class Trial:
    """The least factor on the error bounds that one model structure needs."""

    orders: Mapping[str, Order]
    parameters: int
    status: Status
    factor: Value
    family: str | None = None
    rms_error: float | None = None  # of its least-squares simulation of the record
    held_out_error: float | None = None  # of the same model on other rows
    cross_validated_error: float | None = None  # on each fifth of the record, left out of the fit in turn
    terms: tuple[str, ...] | None = None  # of `narx` or `noe`, if only some of the orders' products are used
    output: str | None = None
    estimate: Point | None = None  # a model that fits at `factor.upper`
    suggested_factor: float | None = None  # of a suggested trial: with a margin, and covering held-out rows


@dataclass(frozen=True, kw_only=True)
class Scan(Result):
    """The least noise that each of some model structures needs."""

    trials: tuple[Trial, ...]  # for each output in turn, the best first
    suggested: Trial | None  # the one with the fewest parameters that no other clearly beats on held-out rows
    ranked_by: str = "factor"  # or "rms_error" or "held_out_error"
    suggestions: tuple[Trial, ...] = ()  # one for each output; `suggested` is the first
    structures: int = 0  # how many were tried. Of those that a search proposed, only the best are `trials`.

    _json_keys = ("trials", "suggested", "ranked_by", "suggestions", "structures")

    def _columns(self) -> dict[str, Any]:
        trials = self.trials
        return {
            **{key: [each.orders.get(key) for each in trials] for trial in trials for key in trial.orders},
            "parameters": [each.parameters for each in trials],
            "lower": [each.factor.lower for each in trials],
            "upper": [each.factor.upper for each in trials],
            "status": [each.status.value for each in trials],
            **{
                key: [getattr(each, key) for each in trials]
                for key in (
                    "family",
                    "rms_error",
                    "held_out_error",
                    "cross_validated_error",
                    "terms",
                    "output",
                )
            },
        }
