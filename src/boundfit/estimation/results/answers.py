"""The result types under one import. Those of `polytope`, `bode` and `states` are in `uses`."""

from boundfit.estimation.results.base import Point, Result, named, named_direction, plain
from boundfit.estimation.results.diagnoses import Conflict, Diagnosis, Scan, Trial
from boundfit.estimation.results.estimates import (
    Behaviour,
    Estimate,
    LeastSquares,
    Nominal,
    Pole,
    Value,
    ValuePolynomial,
)
from boundfit.estimation.results.predictions import Correlation, Prediction, Validation
from boundfit.estimation.results.ranges import Bounds, FeasiblePoint, ParameterRange, Tube

__all__ = [
    "Behaviour",
    "Bounds",
    "Conflict",
    "Correlation",
    "Diagnosis",
    "Estimate",
    "FeasiblePoint",
    "LeastSquares",
    "Nominal",
    "ParameterRange",
    "Point",
    "Pole",
    "Prediction",
    "Result",
    "Scan",
    "Trial",
    "Tube",
    "Validation",
    "Value",
    "ValuePolynomial",
    "named",
    "named_direction",
    "plain",
]
