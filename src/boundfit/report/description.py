"""Results in words and tables, for a terminal or a page."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from boundfit.arith.arrays import Ints
from boundfit.estimation.results.answers import (
    Behaviour,
    Bounds,
    Diagnosis,
    Estimate,
    Nominal,
    ParameterRange,
    Point,
    Pole,
    Prediction,
    Result,
    Scan,
    Trial,
    Validation,
    Value,
    ValuePolynomial,
)
from boundfit.estimation.results.uses import Bode, Polytope, States, Tube
from boundfit.report.terminal_text import digits_for, inward, number, outward
from boundfit.search.outcomes import Status

MEANINGS = {
    Status.SOLVED: "the gap is met",
    Status.LIMIT: "the bounds hold, but the gap is not met",
    Status.EMPTY: "proved infeasible",
    Status.UNBOUNDED: "feasible points go on without end",
}
MODES = {"one-step": ", one step ahead", "simulation": ", in free simulation", "static": ""}
_QUANTITIES = {
    "center": "worst-case distance",
    "fit": "worst-case regression error",
    "noise": "factor on the error bounds",
    "solve": "objective",
}
LISTED_ONLY = "This holds at the listed frequencies, and says nothing of those between them."
_EMPTY = "No parameters agree with the model, the priors and the error bounds."
_MOST_MINIMIZERS = 8
_MOST_ROWS = 24
_MOST_TRIALS = 12
_LONGEST_POLYNOMIAL = 80  # characters; of a longer one, only the number of terms is shown


@dataclass(frozen=True)
class TextTable:
    """A table of plain text."""

    headers: Sequence[str]
    rows: Sequence[Sequence[str]]


Part = str | TextTable


def parts(result: Result, *, whole: bool = True) -> Iterator[Part]:
    """The lines and tables that show a result. If `whole`, its model comes first and its notes last."""
    if whole:
        yield from (f"Model: {equation}" for equation in result.model)
    yield from describe(result)
    if whole:
        yield from (f"Note: {note}" for note in result.notes)


@singledispatch
def describe(result: Result) -> Iterator[Part]:
    """The tables and lines that show a result. Each type of result registers its own."""
    raise TypeError(f"no description of a {type(result).__name__}")


@describe.register(Bounds)
def _describe_bounds(result: Bounds) -> Iterator[Part]:
    if result.status is Status.EMPTY:
        yield _EMPTY
        return
    yield _ranges("parameter", result.parameters)
    if result.functions:
        yield _ranges("function", result.functions)
    yield from _escape(result)
    if result.outliers is not None:
        yield f"Samples that must be outliers: {len(result.outliers) or 'none proved'}"
        yield from (f"  {sample.place}" for sample in result.outliers)


def _ranges(header: str, ranges: Mapping[str, ParameterRange]) -> TextTable:
    rows = []
    for name, each in ranges.items():
        low, high = each.outer
        digits = digits_for(max(abs(low), abs(high)), high - low)
        rows.append((name, outward(low, high, digits), inward(*each.inner, digits)))
    return TextTable((header, "outer (proved)", "inner (attained)"), rows)


@describe.register(Estimate)
def _describe_estimate(result: Estimate) -> Iterator[Part]:
    if result.status is Status.EMPTY:
        if result.empty_at is None:
            yield "No point satisfies all the conditions."
        else:
            place = ", ".join(f"{name} = {value!r}" for name, value in result.empty_at.items())
            yield f"The inner set is empty at the allowed point {place}, so there is no worst case there."
        return
    lower, upper = result.value.lower, result.value.upper
    if result.estimate:
        yield from _points(result.minimizers or (result.estimate,), abs(upper))
    elif result.estimate is None and result.status is Status.LIMIT:
        yield "No allowed point was found."
    yield from _escape(result)
    digits = min(digits_for(upper, 100 * (upper - lower)), 10)
    norm = "" if result.norm is None else f" ({result.norm:g}-norm)"
    yield f"{_QUANTITIES.get(result.criterion, 'value').capitalize()}{norm}:"
    if result.estimate is not None:
        yield f"  at most  {number(upper, digits, 1)} at this estimate"
    yield f"  at least {number(lower, digits, -1)} at any allowed one"
    if result.status is Status.SOLVED and result.value.floor > 1e-3 * abs(upper):
        yield f"  near 0, a gap of {number(result.value.floor, 2, 1)} counts as closed"
    yield from _own_factors(result.factors)
    if (polynomial := result.value_polynomial) is not None:
        if len(text := str(polynomial)) > _LONGEST_POLYNOMIAL:
            text = f"{len(polynomial.polynomial.terms)} terms; see `to_dict()`"
        yield f"Value polynomial of order {polynomial.order}: {text}"
        yield from _domain(polynomial)


@describe.register(Nominal)
def _describe_nominal(result: Nominal) -> Iterator[Part]:
    plain = result.least_squares
    fits = {"nominal": result, "least squares": plain}
    columns = {label: (fit.estimate, fit) for label, fit in fits.items() if fit and fit.estimate is not None}
    if result.estimate is None:
        yield _EMPTY if result.status is Status.EMPTY else "No feasible model was found."
    if columns:
        points, own = zip(*columns.values(), strict=True)
        rows = [(name, *(number(point[name], 8) for point in points)) for name in points[0]]
        outputs = list(own[0].rms_errors) if len(own[0].rms_errors) > 1 else []
        rows += [(f"RMS error of {n}", *(number(fit.rms_errors[n], 4) for fit in own)) for n in outputs]
        rows.append(
            ("weighted RMS error" if outputs else "RMS error", *(number(fit.rms_error, 4) for fit in own))
        )
        yield TextTable(("name", *columns), [*rows, *_fits_and_gains(own)])
        yield from _poles(own[0].poles, next(iter(columns)).replace(" ", "-"), continuous=result.continuous)
    if plain is not None:
        words = {
            True: "is feasible",
            False: "is proved not to be feasible",
            None: "may or may not be feasible",
        }
        yield f"The least-squares model {words[plain.feasible]}."
    yield from _escape(result)
    if result.estimate is not None and result.value.upper < math.inf:
        distance = number(result.value.upper, 4, 1)
        yield f"No feasible model is further than {distance} from the nominal one (2-norm)."


def _fits_and_gains(models: Sequence[Behaviour]) -> Iterator[tuple[str, ...]]:
    """Rows with a value for each model. They name the output if there are several."""
    several = len(models[0].rms_errors) > 1
    for name in models[0].fit_percent:
        yield f"fit{f' of {name}' * several}", *(_percent(each.fit_percent[name]) for each in models)
    for name, gains in models[0].gains.items():
        for source in gains:
            values = (each.gains.get(name, {}).get(source, math.nan) for each in models)
            yield f"gain from {source}{f' to {name}' * several}", *map(number, values)


def _percent(fit: float) -> str:
    """With enough digits to tell a close fit from a perfect one."""
    return "?" if math.isnan(fit) else f"{number(fit, min(digits_for(fit, 100 * (100 - fit), 3), 8))}%"


def _poles(poles: Mapping[str, tuple[Pole, ...]], model: str, *, continuous: bool) -> Iterator[Part]:
    """A table for each set of poles, with one row for a conjugate pair."""
    outputs: dict[tuple[complex, ...], list[str]] = {}
    for name in (name for name in poles if poles[name]):
        outputs.setdefault(tuple(map(complex, poles[name])), []).append(name)
    for names in outputs.values():
        rows = []
        for pole in (pole for pole in poles[names[0]] if pole.imag >= 0):
            digits = 6 if continuous else digits_for(pole.real, 10 * abs(1 - abs(complex(pole))))
            place = number(pole.real, digits) + f" +- {number(pole.imag, digits)}j" * bool(pole.imag)
            rings = pole.imag or (pole.real < 0 and not continuous)
            further = [number(each, 4) if rings else "" for each in (pole.frequency, pole.damping)]
            rows.append((place, number(pole.time_constant, 4), *further))
        headers = ["pole", "time constant", *["natural frequency", "damping"] * any(row[2] for row in rows)]
        unit = "s, with times in the record's unit" if continuous else "z, with times in samples"
        yield f"Poles of {', '.join(names)} in the {model} model, in {unit}:"
        yield TextTable(headers, [row[: len(headers)] for row in rows])
    if any(pole.time_constant < 0 for each in poles.values() for pole in each):
        yield "This model is unstable, so its response does not settle."


def _domain(polynomial: ValuePolynomial) -> Iterator[str]:
    raised = f", to the power {polynomial.power}," if polynomial.power > 1 else ""
    yield f"It lies above the worst case{raised} where"
    for name, (low, high) in polynomial.box.items():
        digits = digits_for(max(abs(low), abs(high)), high - low)
        yield f"  {name} is in {inward(low, high, digits)}"
    yield from (f"  {text}, in every case" for text in polynomial.constraints)
    if polynomial.inner_constraints:
        yield f"  some case meets {' and '.join(polynomial.inner_constraints)}"


def _points(points: Sequence[Point], scale: float) -> Iterator[Part]:
    shown = points[:_MOST_MINIMIZERS]
    headers = ["estimate"] if len(points) == 1 else [f"minimiser {count + 1}" for count in range(len(shown))]
    rows = [
        (name, *(number(point[name], digits_for(point[name], max(scale, 1e-6), 8)) for point in shown))
        for name in points[0]
    ]
    yield TextTable(("name", *headers), rows)
    if len(points) > len(shown):
        yield f"and {len(points) - len(shown)} more minimisers; see `to_dict()`"


def _escape(result: Result) -> Iterator[str]:
    """For an unbounded set: the direction in which it has no end, and what would close it."""
    if result.status is Status.UNBOUNDED and result.direction is not None:
        steps = ", ".join(f"{name} {result.direction[name]:+.6g}" for name in result.undetermined)
        yield f"Not determined: {', '.join(result.undetermined)}. Direction of escape: {steps}."
        yield "Give a finite range or a constraint, or data that excites this direction."


def mode_of(result: Prediction) -> str:
    return f", {result.horizon} steps ahead" if (result.horizon or 0) > 1 else MODES[result.mode]


def band_summary(result: Prediction) -> Iterator[str]:
    """How the band compares with the recorded output."""
    if (share := result.width_share) is not None and share < math.inf:
        yield f"Its median width is {number(100 * share, 3)}% of the recorded range."
    if result.outside is not None and (count := int(result.compared.sum())):
        yield f"Recorded values further from it than their noise bound: {result.outside:,} of {count:,}."
        yield from _warm_up(result)


def _warm_up(result: Prediction | Validation) -> Iterator[str]:
    if count := len(result.warm_up_rows):
        yield f"These figures leave out the {count:,} rows of the warm-up."


def _channels(result: Prediction | Bode) -> Iterator[Part]:
    """Each channel in turn. Where one has no table, a line names it; but an empty set is told only once."""
    if all(each.status is Status.EMPTY for each in result.channels):
        yield _EMPTY
        return
    for each in result.channels:
        yield from [f"For {' from '.join(each.channel)}:"] * (each.status in (Status.EMPTY, Status.UNBOUNDED))
        yield from describe(each)


@describe.register(Prediction)
def _describe_prediction(result: Prediction) -> Iterator[Part]:
    if result.channels:
        yield from _channels(result)
        return
    if result.status in (Status.EMPTY, Status.UNBOUNDED):
        yield from [_EMPTY] if result.status is Status.EMPTY else _escape(result)
        return
    yield f"Bounds on the true {result.output}{mode_of(result)}:"
    known = np.flatnonzero(~np.isnan(result.lower))

    def cells(row: int) -> Sequence[str]:
        low, high = float(result.lower[row]), float(result.upper[row])
        digits = digits_for(max(abs(low), abs(high)), high - low)
        return str(row + 1), number(low, digits, -1), number(high, digits, 1)

    yield _abridged(("row", "lower", "upper"), known, cells)
    if len(known) > _MOST_ROWS:
        widest = number(float(np.max((result.upper - result.lower)[known])), 4, 1)
        yield f"The widest of the {len(known):,} bands is {widest} wide. `to_dict()` has them all."
    if len(known) < len(result.lower):
        yield f"Rows without a band, since they lack earlier values: {len(result.lower) - len(known):,}."
    yield from band_summary(result)
    yield from _gap(result)


def _abridged(headers: Sequence[str], rows: Ints, cells: Callable[[int], Sequence[str]]) -> TextTable:
    """A table of these rows. If there are many, only the first and the last ones are shown."""
    if len(rows) <= _MOST_ROWS:
        return TextTable(headers, list(map(cells, rows)))
    first, last = rows[: _MOST_ROWS // 2], rows[-_MOST_ROWS // 2 :]
    return TextTable(headers, [*map(cells, first), ["..."] * len(headers), *map(cells, last)])


def _gap(result: Prediction | Bode | States | Polytope) -> Iterator[str]:
    if result.status is Status.LIMIT and result.gap < math.inf:
        yield f"The gap reached is {number(result.gap, 2, 1)}."


def _range_at(tube: Tube, row: int, least: int = 4) -> str:
    low, high = float(tube.lower[row]), float(tube.upper[row])
    return outward(low, high, digits_for(max(abs(low), abs(high)), 10 * (high - low), least))


def unit_of(result: Bode) -> str:
    return "radians a unit of time" if result.continuous else "radians a sample"


def basis_of(result: States) -> str:
    return "given the rows up to each" if result.causal else "given the whole record"


@describe.register(Bode)
def _describe_bode(result: Bode) -> Iterator[Part]:
    if result.channels:
        yield from _channels(result)
        return
    if result.status in (Status.EMPTY, Status.UNBOUNDED):
        yield from [_EMPTY] if result.status is Status.EMPTY else _escape(result)
        return
    far = [] if result.uncertainty is None else [result.uncertainty]

    def cells(row: int) -> Sequence[str]:
        ranges = (_range_at(tube, row) for tube in (result.magnitude, result.phase))
        return number(result.frequencies[row], 4), *ranges, *(number(each[row], 4, 1) for each in far)

    yield f"The response of {result.output} to {result.input}, against {unit_of(result)}:"
    headers = ("frequency", "magnitude", "phase, radians", *["from the nominal"] * len(far))
    yield _abridged(headers, np.arange(len(result.frequencies)), cells)
    yield LISTED_ONLY + " `to_dict()` has them all." * (len(result.frequencies) > _MOST_ROWS)
    yield from _gap(result)


@describe.register(States)
def _describe_states(result: States) -> Iterator[Part]:
    if result.status is Status.EMPTY:
        yield "No signals agree with the model, the priors and the error bounds."
        return
    tubes = list(result.signals.values())
    rows = np.arange(len(tubes[0].lower))
    yield f"Bounds on the true signals, {basis_of(result)}:"
    yield _abridged(("row", *result.signals), rows, lambda k: (str(k + 1), *(_range_at(t, k) for t in tubes)))
    if len(rows) > _MOST_ROWS:
        yield f"`to_dict()` has all {len(rows):,} rows."
    yield from _gap(result)


@describe.register(Polytope)
def _describe_polytope(result: Polytope) -> Iterator[Part]:
    if not len(result.b):
        yield from [_EMPTY] if result.status is Status.EMPTY else _escape(result)
        return

    def cells(row: int) -> Sequence[str]:
        return [number(each) for each in (*result.A[row], result.b[row])]

    corners = "" if result.vertices is None else f" and {len(result.vertices):,} vertices"
    relation = "is" if result.exact else "holds"
    yield f"A polytope with {len(result.b):,} faces{corners} {relation} the feasible set:"
    yield _abridged((*result.names, "sum at most"), np.arange(len(result.b)), cells)
    yield "These numbers are rounded. `to_dict()` has the proved ones."
    yield from _gap(result)


def _errors(result: Validation) -> Iterator[str]:
    if not math.isnan(result.max_error):
        yield f"Recorded less predicted {result.output}{MODES[result.mode]}:"
        yield f"  largest {number(result.max_error, 4)}, root mean square {number(result.rms_error, 4)}"
        yield from [f"  fit {_percent(result.fit_percent)}"] * (not math.isnan(result.fit_percent))
        for name, each in result.correlations.items():
            lag = f" at lag {each.lag}" * (len(each.lags) > 1)
            limit = f"{'beyond' if each.significant else 'within'} the {number(each.limit, 3)}"
            yield f"  correlation with {name}: {number(each.peak, 3)}{lag}, {limit} that chance explains"


@describe.register(Validation)
def _describe_validation(result: Validation) -> Iterator[Part]:
    yield from _points((result.estimate,), 1.0)
    yield from (lines := [line for each in result.each for line in _errors(each)])
    yield from _warm_up(result) if lines else ()
    yield {
        True: "This estimate explains the record within the error bounds.",
        False: "This estimate is proved not to explain the record within the error bounds.",
        None: "Whether this estimate explains the record within the error bounds was not decided.",
    }[result.consistent]
    if (factor := result.factor) is not None and factor.lower == math.inf:
        yield "No factor on the error bounds helps: it breaks a range, a constraint or an exact equation."
    elif factor is not None:
        yield "The factor on the error bounds that it needs on this record:"
        yield f"  at least {number(factor.lower, 4, -1)} (proved)"
        yield from [f"  at most  {number(factor.upper, 4, 1)} (attained)"] * (factor.upper < math.inf)
        yield from _own_factors(result.factors)


def _own_factors(factors: Mapping[str, Value]) -> Iterator[str]:
    for outputs, factor in factors.items():
        yield f"  {_factor(factor)} for {outputs} alone"


def _factor(value: Value) -> str:
    return outward(value.lower, value.upper, 4)


@describe.register(Diagnosis)
def _describe_diagnosis(result: Diagnosis) -> Iterator[Part]:
    if result.status is not Status.EMPTY:
        yield f"The least factor on the error bounds that admits a model lies in {_factor(result.factor)}."
    if result.conflicts:
        rows = [(each.sample.place, number(each.factor_without, 4, 1)) for each in result.conflicts]
        yield TextTable(("samples in conflict", "factor without it"), rows)
    yield from (f"Next: {advice}" for advice in result.advice)


@describe.register(Scan)
def _describe_scan(result: Scan) -> Iterator[Part]:
    outputs, suggestions = (
        dict.fromkeys(t.output for t in result.trials),
        (result.suggested, *result.suggestions),
    )
    hidden = 0
    for output in outputs:
        trials = [each for each in result.trials if each.output == output]
        fewest = np.minimum.accumulate([each.parameters for each in trials])
        shown = [
            each
            for k, each in enumerate(trials)
            if k < _MOST_TRIALS or each in suggestions or each.parameters < fewest[k - 1]
        ]
        hidden += len(trials) - len(shown)
        if len(outputs) > 1:
            yield f"Output {output}"
        yield _trial_table(shown, suggestions)
        yield from (f"Suggested terms: {', '.join(t.terms)}" for t in shown if t.terms and t in suggestions)
    if hidden:
        yield f"and {hidden} structures that do worse; see `to_dict()`"
    if result.structures > len(result.trials):
        yield f"These are the best of {result.structures} structures that were fitted by least squares."


def _trial_table(trials: Sequence[Trial], suggestions: Sequence[Trial | None]) -> TextTable:
    columns: dict[str, list[str]] = {}
    if len({each.family for each in trials}) > 1:
        columns["family"] = [each.family or "" for each in trials]
    for key in dict.fromkeys(key for each in trials for key in each.orders):
        columns[key] = [",".join(map(str, np.atleast_1d(each.orders.get(key, "")))) for each in trials]
    columns["parameters"] = [str(each.parameters) for each in trials]
    columns["least factor"] = ["none fits" if t.status is Status.EMPTY else _factor(t.factor) for t in trials]
    held_out = [each.held_out_error for each in trials]
    errors = {"RMS error": [each.rms_error for each in trials], "held out": held_out}
    if all(each is None for each in held_out):
        errors["cross-validated"] = [each.cross_validated_error for each in trials]
    for label, values in errors.items():
        if any(each is not None for each in values):
            columns[label] = ["" if each is None else number(each, 4) for each in values]
    columns[""] = ["suggested" if each in suggestions else "" for each in trials]
    return TextTable(list(columns), list(zip(*columns.values(), strict=True)))
