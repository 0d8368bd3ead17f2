"""The result types under one import. Those of `polytope`, `bode` and `states` are in `uses`."""

from boundfit.estimation.results.base import Point, Result, named, named_direction, plain
from boundfit.estimation.results.diagnoses import Conflict, Diagnosis, Scan, Trial
from boundfit.estimation.results.estimates import Estimate, LeastSquares, Nominal, Value, ValuePolynomial
from boundfit.estimation.results.predictions import Prediction, Validation
from boundfit.estimation.results.ranges import Bounds, FeasiblePoint, ParameterRange, Tube

__all__ = [
    "Bounds",
    "Conflict",
    "Diagnosis",
    "Estimate",
    "FeasiblePoint",
    "LeastSquares",
    "Nominal",
    "ParameterRange",
    "Point",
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
