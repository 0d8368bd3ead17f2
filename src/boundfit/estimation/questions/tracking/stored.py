"""A tracker as versioned JSON: the rows that it keeps, and the assumptions under which it dropped others."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np

from boundfit.arith.arrays import Floats
from boundfit.arith.interval import Interval
from boundfit.errors import InputError
from boundfit.estimation.questions.tracking.tracker import Tracked
from boundfit.estimation.results.saving import document, read_document, read_value, written
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place
from boundfit.expr.syntax import Span

FORMAT, VERSION = "boundfit-tracker", 2
_UNCHECKED = (
    "This tracker goes on from a file of version 1, which may lack rows that bound the set and does not "
    "count contradictions. The outer ranges may be wider than need be, and the inner ones not attained."
)


@dataclass(frozen=True)
class Log:
    """What a tracker knows of its rows besides their values. A file of version 1 has none."""

    contradictions: int = 0
    notes: Mapping[str, str] = field(default_factory=dict)  # the first of each kind, by kind
    period: float = math.nan  # the sample period, if the times have shown one
    last_time: float = math.nan


@dataclass(frozen=True)
class _Stored:
    assumed: Mapping[str, str]
    window: int | None
    rows: int
    box: Floats  # the lower ends, and the upper ones
    experiments: tuple[Floats, ...]


def assumptions(statement: Statement) -> dict[str, str]:
    """The statement without its data. A saved tracker is valid only for these, as it dropped rows by them."""

    def texts(spans: Iterable[Span]) -> list[str]:
        return ["".join(span.text.split()) for span in spans]

    initial = {k: texts(v[1:]) if isinstance(v, tuple) else v for k, v in statement.initial.items()}
    parts = {
        "model": texts(each.span for each in statement.equations),
        "constraints": texts(each.span for each in statement.constraints),
        "columns": list(statement.record.columns),
        "parameters": list(statement.parameters.items()),
        "initial": initial,
        **({} if statement.process is None else {"input at rest": statement.process.u0}),
        **({"inputs at rest": statement.process} if statement.process and statement.outputs else {}),
        **{key: getattr(statement, key) for key in ("unmeasured", "noise", "equation_error", "outliers")},
    }
    return {key: json.dumps(written(value), sort_keys=True) for key, value in parts.items()}


def to_json(tracked: Tracked, log: Log, assumed: Mapping[str, str]) -> str:
    history = tracked.history
    box, experiments = np.array([history.box.lo, history.box.hi]), tracked.recent or history.table()
    stored = _Stored(assumed, tracked.window, tracked.rows, box, experiments)
    parts = written({"tracker": stored, "log": log})
    return document(FORMAT, VERSION, **parts, digest=_digest(parts))


def _digest(content: Mapping[str, object]) -> str:
    """A hash of the values, not the bytes, so a file may be indented or have its line endings changed."""
    text = json.dumps([content.get("tracker"), content.get("log")], sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()


def _read_parts(data: bytes, place: Place) -> tuple[_Stored, Log]:
    expected = "a saved tracker"
    try:
        content = read_document(data, place, FORMAT, 1, ("tracker",), expected)
        log = Log(notes={"version": _UNCHECKED})
    except InputError:
        content = read_document(data, place, FORMAT, VERSION, ("tracker", "log", "digest"), expected)
        if content.get("digest") != _digest(content):
            raise place.error(
                "this tracker was altered or damaged after it was saved: it does not match its digest. "
                "Resume from an unchanged copy, or start a new one"
            ) from None
        log = read_value(Log, content.get("log"), place / "log")
    return read_value(_Stored, content.get("tracker"), place / "tracker"), log


def from_json(
    data: bytes, source: str, statement: Statement, window: int | None
) -> tuple[tuple[tuple[Floats, ...], Interval, int], int | None, Log]:
    """Read a saved tracker. Return (experiments, box, count of rows), the window and the log."""
    place = Place(locator=lambda *_: source)
    stored, log = _read_parts(data, place)
    for key, value in assumptions(statement).items():
        if stored.assumed.get(key) != value:
            raise place.error(
                f"this tracker was saved for a problem that differs in its {key}. Start a new one"
            )
    if window not in (None, stored.window):
        raise place.error(
            f"this tracker was saved with {f'the window {stored.window}' if stored.window else 'no window'}"
        )
    width, box = len(statement.record.columns), stored.box
    fitting = [each.shape[1:] == (width,) and not np.isinf(each).any() for each in stored.experiments]
    if not (
        fitting and all(fitting) and box.shape == (2, len(statement.parameters)) and (box[0] <= box[1]).all()
    ):
        raise place.error("the rows or the box of this tracker are damaged")
    return (stored.experiments, Interval(*box), stored.rows), stored.window, log
