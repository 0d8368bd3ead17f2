"""What `polytope`, `bode` and `states` return. An unknown bound is infinite, and an unknown value NaN."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.errors import InputError
from boundfit.estimation.results.base import Point, Result
from boundfit.estimation.results.channels import ByOutput
from boundfit.estimation.results.ranges import Tube
from boundfit.estimation.spec.values import Place, read_number

__all__ = ["Bode", "Polytope", "States", "Tube", "python_control", "read_period"]


def python_control() -> Any:
    """The optional package python-control, or an error that says how to install it."""
    try:
        return import_module("control")
    except ImportError:
        raise ImportError(
            'this needs python-control: pip install control, or pip install ".[control]" in a clone'
        ) from None


def read_period(dt: object, *, continuous: bool) -> float:
    """The time between samples: by default 1, and 0 for a continuous model."""
    if continuous and dt is not None:
        raise Place("dt").error("this model is continuous: leave this out")
    period = float(read_number(1.0 if dt is None else dt, Place("dt")))
    if not 0 < period < math.inf:
        raise Place("dt").error(f"expected the time between samples, above 0, not {period:g}")
    return 0.0 if continuous else period


def _columns_of(tubes: Mapping[str, Tube]) -> dict[str, Floats]:
    return {f"{name}_{end}": getattr(tube, end) for name, tube in tubes.items() for end in ("lower", "upper")}


@dataclass(frozen=True, kw_only=True)
class Polytope(Result):
    """Every feasible point p has `A @ p <= b`. There are no rows unless the set is proved to be bounded."""

    names: tuple[str, ...]  # the parameters, in the order of the columns of `A`
    A: Floats
    b: Floats
    exact: bool  # whether the polytope equals the feasible set, apart from outward rounding
    vertices: Floats | None  # one vertex in each row; None with more than six parameters
    gap: float  # no face is further from an attained value than this share of the width across it

    _json_keys = ("names", "A", "b", "exact", "vertices", "gap")

    def __post_init__(self) -> None:
        object.__setattr__(self, "A", self.A.reshape(len(self.b), len(self.names)))

    def _columns(self) -> dict[str, Any]:
        return {**{f"A_{name}": self.A[:, k] for k, name in enumerate(self.names)}, "b": self.b}


@dataclass(frozen=True, kw_only=True)
class Bode(ByOutput):
    """The frequency response of every feasible model, at the listed frequencies and at no others."""

    channels: tuple[Bode, ...] = ()
    input: str
    continuous: bool
    frequencies: Floats  # in radians per sample, or per unit of time if the model is continuous
    magnitude: Tube  # a ratio, not in decibels
    phase: Tube  # in radians; each model's phase lies in it, give or take whole turns
    gap: float  # no end is further from an attained value than this share of its range
    nominal: Point | None = None
    uncertainty: Floats | None = None  # proved to bound the distance from the nominal model's response
    attained_uncertainty: Floats | None = None

    _json_keys = (
        *("input", "output", "continuous", "frequencies", "magnitude", "phase", "gap"),
        *("nominal", "uncertainty", "attained_uncertainty"),
    )

    @property
    def channel(self) -> tuple[str, ...]:
        return self.output, self.input

    @property
    def distance(self) -> Tube | None:
        """The range of the distance from the nominal model's response, or None without a nominal model.

        Only the upper end is searched for, so the lower one is 0 in `outer` and NaN in `inner`.
        """
        if self.uncertainty is None:
            return None
        unknown = np.full(len(self.uncertainty), np.nan)
        attained = unknown if self.attained_uncertainty is None else self.attained_uncertainty
        return Tube(np.zeros(len(unknown)), self.uncertainty, unknown, attained)

    def _columns(self) -> dict[str, Any]:
        tubes = _columns_of({"magnitude": self.magnitude, "phase": self.phase})
        further = {} if self.uncertainty is None else {"uncertainty": self.uncertainty}
        return {"frequency": self.frequencies, **tubes, **further}

    def to_control(self, *, dt: float | None = None) -> Any:
        """The additive uncertainty as python-control `FrequencyResponseData`, which does not interpolate.

        A discrete model has the sampling time `dt`, by default 1, and the frequencies are divided by it.
        Several channels give a matrix, with 0 where an input does not act on an output.
        """
        if self.uncertainty is None:
            raise InputError("there is no uncertainty to export: call `bode` with a model as `nominal`")
        period, (frequencies, first) = (
            read_period(dt, continuous=self.continuous),
            np.unique(self.frequencies, return_index=True),
        )
        sizes = {each.channel: each.uncertainty for each in self.each if each.uncertainty is not None}
        outputs, inputs = (list(dict.fromkeys(names)) for names in zip(*sizes, strict=True))
        nothing = np.zeros(len(self.frequencies))
        matrix = np.array([[sizes.get((y, u), nothing)[first] for u in inputs] for y in outputs])
        # Before python-control 0.10.2, only the class takes names and a sampling time, and only as keywords.
        return python_control().FrequencyResponseData(
            matrix, frequencies / (period or 1.0), dt=period, inputs=inputs, outputs=outputs
        )


@dataclass(frozen=True, kw_only=True)
class States(Result):
    """The range of each noisy or unmeasured signal at each row. Rows run through the experiments in turn."""

    signals: Mapping[str, Tube]
    causal: bool  # whether each row's range uses only that row and the earlier ones
    gap: float  # no end is further from an attained value than this share of its range

    _json_keys = ("signals", "causal", "gap")

    def __getitem__(self, name: str) -> Tube:
        return self.signals[name]

    def _columns(self) -> dict[str, Any]:
        return _columns_of(self.signals)
