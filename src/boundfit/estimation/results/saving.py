"""Results as versioned JSON that loads back whole. The annotations of the result types say how to read it."""

from __future__ import annotations

import json
import math
import re
import typing
from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from fractions import Fraction
from types import NoneType, UnionType
from typing import Any

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.estimation.results.answers import (
    Bounds,
    Diagnosis,
    Estimate,
    FeasiblePoint,
    Nominal,
    Prediction,
    Result,
    Scan,
    Validation,
)
from boundfit.estimation.results.points import Sequences
from boundfit.estimation.results.uses import Bode, Polytope, States
from boundfit.estimation.spec.record import Sample
from boundfit.estimation.spec.values import Place, check_keys, read_choice, shown
from boundfit.expr.limits import MAX_DEGREE
from boundfit.expr.polynomial import Polynomial, Symbol
from boundfit.search.outcomes import Status

FORMAT, VERSION = "boundfit-result", 1
KINDS: dict[str, type[Result]] = {
    kind.__name__.lower(): kind
    for kind in (Bounds, Estimate, Nominal, Prediction, Validation, Diagnosis, Scan, Polytope, Bode, States)
}
_WORDS = ("inf", "-inf", "nan")
_FRACTION = re.compile(r"-?\d{1,4000}(/[1-9]\d{0,4000})?")


def document(name: str, version: int, **content: Any) -> str:
    """The text of a JSON file in the format `name`."""
    return json.dumps({"format": name, "version": version, **written(content)}, allow_nan=False) + "\n"


def read_document(
    data: bytes, place: Place, name: str, version: int, keys: Sequence[str], expected: str
) -> dict[str, Any]:
    """The content of a file, after checking its format, version and keys. `expected` names it in errors."""
    try:
        content = json.loads(data)
    except (ValueError, RecursionError):
        raise place.error("this is not JSON, or is cut short") from None
    if not isinstance(content, dict) or content.get("format") != name:
        is_tracker = isinstance(content, dict) and content.get("format") == "boundfit-tracker"
        raise place.error(f"{'this is a saved tracker, and' if is_tracker else 'this is'} not {expected}")
    if content.get("version") != version:
        raise place.error(
            f"the format's version is {shown(content.get('version'))}, but this boundfit reads {version}"
        )
    check_keys(content, ("format", "version", *keys), place)
    return content


def to_json(result: Result) -> str:
    kind = read_choice(type(result).__name__.lower(), KINDS, Place("result"))
    return document(FORMAT, VERSION, kind=kind, result=result)


def from_json(data: bytes, source: str) -> Result:
    place, expected = (
        Place(locator=lambda *_: source),
        "a saved result. Write one with `save`",
    )
    content = read_document(data, place, FORMAT, VERSION, ("kind", "result"), expected)
    kind = KINDS[read_choice(content.get("kind"), KINDS, place / "kind")]
    return typing.cast(Result, read_value(kind, content.get("result"), place / "result"))


def written(value: Any) -> Any:
    """The value in the types of JSON, without loss: a number that is not finite becomes a word."""
    if isinstance(value, np.ndarray | np.generic):
        return written(value.tolist())
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, Polynomial):
        return [
            [str(size), {symbol.name: power for symbol, power in term}] for term, size in value.terms.items()
        ]
    if isinstance(value, FeasiblePoint):
        return written({"parameters": value.parameters, "outliers": value.outliers, **vars(value.sequences)})
    if is_dataclass(value):
        return {each.name: written(getattr(value, each.name)) for each in fields(value)}
    if isinstance(value, Mapping):
        return {key: written(item) for key, item in value.items()}
    return [written(item) for item in value] if isinstance(value, list | tuple) else value


def _expect(value: Any, kind: type, place: Place) -> Any:
    if type(value) is not kind:
        raise place.error(f"expected a value of type {kind.__name__}, not {shown(value)}")
    return value


def read_value(kind: Any, value: Any, place: Place) -> Any:
    """The inverse of `written`, for a value whose type annotation is `kind`."""
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (UnionType, typing.Union) and NoneType in parts:
        return None if value is None else read_value(parts[0], value, place)
    if origin is UnionType:  # of a number and a tuple, in that order
        return read_value(parts[isinstance(value, list)], value, place)
    if kind is float:
        is_number = (type(value) is int and abs(value) < 2**1023) or (
            isinstance(value, str) and value in _WORDS
        )
        return float(value) if is_number else _expect(value, float, place)
    if kind == Floats:
        nested = bool(_expect(value, list, place)) and isinstance(value[0], list)
        items = [read_value(kind if nested else float, item, place) for item in value]
        if nested and len({item.shape for item in items}) > 1:
            raise place.error("the rows differ in length")
        return np.array(items, dtype=np.float64)
    if origin is Mapping:
        return {
            key: read_value(parts[1], item, place / key) for key, item in _expect(value, dict, place).items()
        }
    if origin is tuple:
        kinds = parts[:1] * len(_expect(value, list, place)) if parts[-1] is ... else parts
        if len(kinds) != len(_expect(value, list, place)):
            raise place.error(f"expected {len(kinds)} values")
        return tuple(read_value(each, value[k], place / k) for k, each in enumerate(kinds))
    if kind is Status:
        return Status(read_choice(value, [status.value for status in Status], place))
    if kind is Polynomial:
        return _read_polynomial(value, place)
    if kind is FeasiblePoint:
        rest = dict(_expect(value, dict, place))
        parameters = read_value(Mapping[str, float], rest.pop("parameters", None), place / "parameters")
        outliers = read_value(tuple[Sample, ...], rest.pop("outliers", None), place / "outliers")
        return FeasiblePoint(parameters, outliers, read_value(Sequences, rest, place))
    return _read_fields(kind, value, place) if is_dataclass(kind) else _expect(value, kind, place)


def _read_fields(kind: Any, value: Any, place: Place) -> Any:
    kinds = typing.get_type_hints(kind)
    check_keys(_expect(value, dict, place), kinds, place)
    for each in fields(kind):
        if each.name not in value and each.default is MISSING and each.default_factory is MISSING:
            raise (place / each.name).error("this key is missing")
    return kind(**{key: read_value(kinds[key], item, place / key) for key, item in value.items()})


def _read_polynomial(value: Any, place: Place) -> Polynomial:
    terms = {}
    for size, powers in read_value(tuple[tuple[str, Mapping[str, int]], ...], value, place):
        if not _FRACTION.fullmatch(size) or not all(0 < power <= MAX_DEGREE for power in powers.values()):
            raise place.error(f"expected a fraction and positive powers, not {shown([size, powers])}")
        terms[tuple(sorted((Symbol(name), power) for name, power in powers.items()))] = Fraction(size)
    return Polynomial(terms)
