"""What the estimators return. An unknown bound is infinite, and any other unknown number is NaN."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, is_dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from boundfit.arith.arrays import Bools, Floats
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.estimation.results.points import PointLayout, Sequences, sequences_at
from boundfit.estimation.spec.record import Sample
from boundfit.estimation.spec.statement import Statement
from boundfit.expr.polynomial import Polynomial, Symbol, format_polynomial
from boundfit.search.outcomes import Status, Witness

Point = Mapping[str, float]


def named(names: Iterable[str], values: Floats) -> Point:
    """The first values, under these names."""
    return dict(zip(names, map(float, values), strict=False))


def named_direction(names: Sequence[str], direction: Floats | None) -> Point | None:
    """The named part of a direction, with 1 as its largest step and without rounding residue."""
    if direction is None or not (size := np.abs(direction[: len(names)]).max()) > 0:
        return None
    steps = direction[: len(names)] / size
    return named(names, np.where(np.abs(steps) < 1e-14, 0.0, steps))


@dataclass(frozen=True)
class ValuePolynomial:
    """A polynomial that lies above the worst case, raised to `power`, on its domain.

    The domain is the points of `box` at which
    - each of `constraints` holds: at every sample, and for every allowed noise or move that it names;
    - some noise or move meets all `inner_constraints`, since otherwise there is no worst case.

    `str` gives it with exact coefficients, in the syntax of problem files.

    >>> bound = ValuePolynomial(Polynomial.variable("a") ** 2 + 1, {"a": (0.0, 4.0)}, power=2, order=1)
    >>> str(bound), bound(a=3.0)
    ('1 + a^2', 10.0)
    """

    polynomial: Polynomial = field(repr=False)
    box: Mapping[str, tuple[float, float]]
    power: int
    order: int
    constraints: tuple[str, ...] = ()
    inner_constraints: tuple[str, ...] = ()  # those that depend on the estimate

    def __str__(self) -> str:
        return format_polynomial(self.polynomial)

    def __call__(
        self, point: Mapping[str, ArrayLike] | None = None, /, **values: ArrayLike
    ) -> float | Floats:
        """Its value, in floating point, at one point or at arrays of coordinates, in its domain or not."""
        given = {**(point or {}), **values}
        if given.keys() != self.box.keys():
            raise InputError(
                f"the value polynomial takes {', '.join(self.box)}, not {', '.join(given) or 'nothing'}"
            )
        offsets = {
            name: np.asarray(given[name], dtype=np.float64) - mid for name, mid in self._centre.items()
        }
        total = np.zeros(np.broadcast_shapes(*(offset.shape for offset in offsets.values())))
        for term, coefficient in self._centred.terms.items():
            total += float(coefficient) * math.prod(offsets[symbol.name] ** power for symbol, power in term)
        return total if total.ndim else float(total)

    @cached_property
    def _centre(self) -> dict[str, float]:
        return {name: float(Interval.between(*ends).mid) for name, ends in self.box.items()}

    @cached_property
    def _centred(self) -> Polynomial:
        """In offsets from the centre of the box, where a narrow box far from 0 causes no cancellation."""
        shifts = {Symbol(name): Polynomial.variable(name) + mid for name, mid in self._centre.items()}
        return self.polynomial.substitute(shifts)


@dataclass(frozen=True, kw_only=True)
class Result:
    """What every answer has."""

    status: Status
    seconds: float
    notes: tuple[str, ...] = ()  # what the user should know of how the problem was read
    direction: Point | None = None  # if unbounded: feasible points go on without end this way
    model: tuple[str, ...] = ()  # the equations
    engines: tuple[str, ...] = ()  # the methods that gave the answer, in the order of their first use

    _json_keys = tuple[str, ...]()  # the attributes that a subclass adds to the JSON form

    @property
    def undetermined(self) -> tuple[str, ...]:
        """If unbounded, the names that move along `direction`."""
        return tuple(name for name, step in (self.direction or {}).items() if step)

    def to_dict(self) -> dict[str, Any]:
        """The answer as the plain values of its JSON form."""
        content: dict[str, Any] = {"status": self.status.value, "seconds": self.seconds, "notes": self.notes}
        content["engines"] = self.engines
        further = {"model": self.model or None, "direction": self.direction}
        content |= {key: value for key, value in further.items() if value is not None}
        return plain(content | {key: getattr(self, key) for key in self._json_keys})

    def to_frame(self) -> Any:
        """The answer's main table as a pandas data frame."""
        try:
            pandas = import_module("pandas")
        except ImportError:
            raise ImportError("a data frame needs pandas: pip install pandas") from None
        columns = self._columns()
        frame = pandas.DataFrame(columns)
        return frame.set_index("name") if "name" in columns else frame

    def _columns(self) -> dict[str, Any]:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        from boundfit.report.markup import result_html

        return result_html(self)


@dataclass(frozen=True, eq=False)
class FeasiblePoint:
    """Parameters, with signals that were checked to satisfy the model and the bounds.

    A sequence runs through the experiments in turn, and is NaN at a sample that no equation uses.
    """

    parameters: Mapping[str, float]
    outliers: tuple[Sample, ...]  # the samples that break their bounds here
    _source: Sequences | tuple[Floats, PointLayout] = field(repr=False)

    @staticmethod
    def of(witness: Witness, statement: Statement, layout: PointLayout) -> FeasiblePoint:
        outliers = tuple(statement.record.sample(time) for time in sorted(witness.excluded))
        return FeasiblePoint(named(statement.parameters, witness.point), outliers, (witness.point, layout))

    @property
    def sequences(self) -> Sequences:
        return self._source if isinstance(self._source, Sequences) else sequences_at(*self._source)

    @property
    def signals(self) -> dict[str, Floats]:
        """The true values of the noisy and the unmeasured signals."""
        return dict(self.sequences.signals)

    @property
    def noise(self) -> dict[str, Floats]:
        """Recorded less true values, for each noisy column."""
        return dict(self.sequences.noise)

    @property
    def equation_errors(self) -> list[Floats]:
        """Left side less right side, for each equation."""
        return list(self.sequences.equation_errors)

    def to_dict(self, *, sequences: bool = False) -> dict[str, Any]:
        content: dict[str, Any] = {"parameters": self.parameters}
        if self.outliers:
            content["outliers"] = self.outliers
        if sequences:
            content |= vars(self.sequences)
        return plain(content)


@dataclass(frozen=True)
class ParameterRange:
    """The range of one parameter over the feasible set."""

    outer: tuple[float, float]  # proved to hold every feasible value
    inner: tuple[float, float]  # attained by `lowest` and `highest`
    lowest: FeasiblePoint | None = None
    highest: FeasiblePoint | None = None

    @staticmethod
    def proved(box: Interval) -> ParameterRange:
        """A range of which no value is known to be attained."""
        return ParameterRange((float(box.lo), float(box.hi)), (math.nan, math.nan))

    @property
    def gap(self) -> float:
        """The larger distance between an outer and an inner end, as a share of the outer width."""
        (low, high), (least, most) = self.outer, self.inner
        if Interval.between(low, high).is_point:
            return 0.0
        share = max(least - low, high - most) / (high - low)
        return share if share < math.inf else math.inf

    def to_dict(self, *, sequences: bool = False) -> dict[str, Any]:
        points = {"lowest": self.lowest, "highest": self.highest}
        attained = {key: point and point.to_dict(sequences=sequences) for key, point in points.items()}
        return {**plain({"outer": self.outer, "inner": self.inner}), **attained}


@dataclass(frozen=True, kw_only=True)
class Bounds(Result):
    """Each parameter's range over the feasible set."""

    parameters: Mapping[str, ParameterRange]
    outliers: tuple[Sample, ...] | None = None  # if any are allowed: the samples proved to be outliers
    functions: Mapping[str, ParameterRange] = field(default_factory=dict)  # of the parameters, if asked for

    def __getitem__(self, name: str) -> ParameterRange:
        return self.functions[name] if name in self.functions else self.parameters[name]

    def _columns(self) -> dict[str, Any]:
        ranges = {**self.parameters, **self.functions}
        ends = zip(*((*each.outer, *each.inner) for each in ranges.values()), strict=True)
        labels = ("outer_low", "outer_high", "inner_low", "inner_high")
        return {"name": list(ranges), **dict(zip(labels, ends, strict=True))}

    def to_dict(self, *, sequences: bool = False) -> dict[str, Any]:
        """The JSON form. With `sequences`, each feasible point comes with its signals and noise."""
        content = super().to_dict()
        for key, ranges in (("parameters", self.parameters), ("functions", self.functions)):
            if ranges:
                content[key] = {name: each.to_dict(sequences=sequences) for name, each in ranges.items()}
        return content if self.outliers is None else {**content, **plain({"outliers": self.outliers})}


@dataclass(frozen=True)
class Value:
    """Bounds on an optimal value."""

    lower: float  # no allowed estimate does better
    upper: float  # proved to bound the worst case at the estimate
    floor: float = 0.0  # the absolute gap that counts as closed near 0


@dataclass(frozen=True, kw_only=True)
class Estimate(Result):
    """An estimate with bounds on its worst case."""

    estimate: Point | None  # None if no allowed point was found
    value: Value
    minimizers: tuple[Point, ...] | None = None  # from `solve`: the distinct global minimisers found
    value_polynomial: ValuePolynomial | None = None  # from the two-stage method
    empty_at: Point | None = None  # if the inner set is empty at an allowed point: that point
    criterion: str = "solve"  # the method that gave it: center, fit, noise, nominal or solve
    norm: float | None = None  # of a centre or a fit

    def _columns(self) -> dict[str, Any]:
        point = self.estimate or {}
        return {"name": list(point), "estimate": list(point.values())}

    def to_dict(self) -> dict[str, Any]:
        content: dict[str, Any] = {"estimate": self.estimate, "value": self.value}
        if self.minimizers is not None:
            content["minimizers"] = self.minimizers
        if (polynomial := self.value_polynomial) is not None:
            content["value_polynomial"] = str(polynomial)
            keys = ("order", "power", "box", "constraints", "inner_constraints")
            content["two_stage"] = {key: getattr(polynomial, key) for key in keys}
        if self.empty_at is not None:
            content["empty_at"] = self.empty_at
        return {**super().to_dict(), **plain(content)}


@dataclass(frozen=True)
class LeastSquares:
    """The model that simulates the record best, whatever the error bounds and the constraints."""

    estimate: Point
    rms_error: float
    feasible: bool | None  # True by a checked point, False by a proof, and None if neither was found
    rms_errors: Mapping[str, float] = field(default_factory=dict)  # of each output, in its own units


@dataclass(frozen=True, kw_only=True)
class Nominal(Estimate):
    """The feasible model that simulates best. `value` bounds its distance to the farthest feasible model."""

    rms_error: (
        float  # of the recorded less the simulated output; several are each divided by their error bound
    )
    least_squares: LeastSquares | None  # None if the model could be run from no start
    rms_errors: Mapping[str, float] = field(default_factory=dict)  # of each output, in its own units

    _json_keys = ("rms_error", "least_squares", "rms_errors")

    def _columns(self) -> dict[str, Any]:
        columns, plain = super()._columns(), self.least_squares
        return columns | ({"least_squares": [plain.estimate[n] for n in columns["name"]]} if plain else {})


def _held_out(rows: int, warm_up_rows: Sequence[int]) -> Bools:
    return np.isin(np.arange(rows), warm_up_rows, invert=True)


@dataclass(frozen=True, kw_only=True)
class Prediction(Result):
    """Bounds on the true output at each row of new data. They are NaN at a row that lacks its lags."""

    output: str
    mode: str  # "one-step" or "simulation"; "static" for a model without lags
    lower: Floats
    upper: Floats
    gap: float  # no end is further from an attained value than this share of its row's width
    recorded: Floats | None = None  # the output's column, if the new data have one
    attained_lower: Floats | None = None  # values that feasible models and allowed errors do give
    attained_upper: Floats | None = None
    horizon: int | None = None  # each row uses the outputs recorded up to so many rows earlier
    outside: int | None = None  # of the `compared` rows, those further from the band than their noise bound
    warm_up_rows: tuple[int, ...] = ()  # the rows, from 0, whose recorded outputs gave the initial state

    _json_keys = (
        *("output", "mode", "lower", "upper", "gap"),
        *("attained_lower", "attained_upper", "horizon", "outside", "width_share", "warm_up_rows"),
    )

    @property
    def compared(self) -> Bools:
        """The rows that test the band: they are held out, and have a recorded value and a finite end."""
        finite = np.isfinite(self.lower) | np.isfinite(self.upper)
        recorded = self.recorded is not None and ~np.isnan(self.recorded)
        return finite & recorded & _held_out(len(finite), self.warm_up_rows)

    @property
    def width_share(self) -> float | None:
        """The band's median width, as a share of the recorded output's range. A warm-up does not count."""
        held_out = _held_out(len(self.lower), self.warm_up_rows)
        widths = (self.upper - self.lower)[held_out & ~np.isnan(self.lower)]
        values = np.zeros(0) if self.recorded is None else self.recorded[held_out & ~np.isnan(self.recorded)]
        if not (len(widths) and len(values) and np.ptp(values)):
            return None
        return float(np.sort(widths)[len(widths) // 2] / np.ptp(values))

    def _columns(self) -> dict[str, Any]:
        recorded = {} if self.recorded is None else {"recorded": self.recorded}
        return {"lower": self.lower, "upper": self.upper, **recorded}


@dataclass(frozen=True, kw_only=True)
class Validation(Result):
    """One estimate's output on a second record. Only `consistent` is a guarantee."""

    estimate: Point
    output: str
    mode: str
    predicted: Floats
    recorded: Floats | None  # None for a quantised sensor
    consistent: bool | None  # whether the estimate explains the record within the bounds; None: not decided
    warm_up_rows: tuple[int, ...] = ()  # the rows, from 0, that the initial state was fitted to

    _json_keys = (
        *("estimate", "output", "mode", "predicted"),
        *("max_error", "rms_error", "consistent", "warm_up_rows"),
    )

    @property
    def errors(self) -> Floats:
        """Recorded less predicted output, with NaN where either is missing."""
        return (np.nan if self.recorded is None else self.recorded) - self.predicted

    def _summary(self, function: Callable[[Floats], Any]) -> float:
        """Of the errors at the rows that are held out, which those of a warm-up are not."""
        errors = self.errors[~np.isnan(self.errors) & _held_out(len(self.predicted), self.warm_up_rows)]
        with np.errstate(all="ignore"):
            return float(function(errors)) if len(errors) else np.nan

    @property
    def max_error(self) -> float:
        return self._summary(lambda errors: np.abs(errors).max())

    @property
    def rms_error(self) -> float:
        return self._summary(lambda errors: np.sqrt(np.mean(errors**2)))

    def _columns(self) -> dict[str, Any]:
        recorded = {} if self.recorded is None else {"recorded": self.recorded, "error": self.errors}
        return {"predicted": self.predicted, **recorded}


@dataclass(frozen=True)
class Conflict:
    """A sample whose error, at the model that needs the least noise, is as large as the factor allows."""

    sample: Sample
    factor_without: float  # some model fits at this factor if the sample is left out


@dataclass(frozen=True, kw_only=True)
class Diagnosis(Result):
    """How far the error bounds are from admitting a model, which samples are why, and what to do."""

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

    orders: Mapping[str, int]
    parameters: int
    status: Status
    factor: Value
    family: str | None = None
    rms_error: float | None = None  # of its least-squares simulation of the record
    held_out_error: float | None = None  # of the same model on other rows


@dataclass(frozen=True, kw_only=True)
class Scan(Result):
    """The least noise that each of some model structures needs."""

    trials: tuple[Trial, ...]  # the best first
    suggested: Trial | None  # of those that need little more than the best, the one with fewest parameters
    ranked_by: str = "factor"  # or "rms_error" or "held_out_error"

    _json_keys = ("trials", "suggested", "ranked_by")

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
                for key in ("family", "rms_error", "held_out_error")
            },
        }


def plain(content: Mapping[str, Any]) -> dict[str, Any]:
    """Dicts, lists, text and finite numbers. An infinite or unknown number becomes None."""
    return {key: _plain(value) for key, value in content.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return _plain(value.tolist())
    if isinstance(value, float):
        return value + 0.0 if math.isfinite(value) else None  # the sum turns -0.0 into 0.0
    if is_dataclass(value) and not isinstance(value, type):
        return plain(asdict(value))
    if isinstance(value, Mapping):
        return plain(value)
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
