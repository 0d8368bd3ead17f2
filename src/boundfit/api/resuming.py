"""Decides whether a run may start from an earlier `bounds` result.

Its ranges were proved for one problem, and are false for almost any other. So `sealed` gives a result a
SHA-256 digest of each part of its problem, and one of its own ranges and points, and `read_resume` compares
them. This detects mix-ups, edits and damage. It is no signature, and does not check the proof again.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from pathlib import Path

import numpy as np

from boundfit.estimation.results.answers import Bounds, FeasiblePoint, Result
from boundfit.estimation.results.saving import from_json
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, shown
from boundfit.expr.syntax import Relation, Span, Stable
from boundfit.io.files import MAX_FILE_BYTES, escaped, read_bytes

Resume = Bounds | str | os.PathLike[str] | None

_SCALED = "scales the error bounds, and the saved ranges hold only for the stated ones"
_REFUSALS = {
    "noise": f"`noise` {_SCALED}",
    "diagnose": f"`diagnose` {_SCALED}",
    "scan": "`scan` tries other models, and the saved ranges hold only for the stated one",
    "solve": "a min-max problem has no feasible set, so no result of `bounds` belongs to it",
    "validate": "a given estimate is validated on its own, without the feasible set",
    "fit": 'this fit does not use the feasible set: only one with `within="feasible"` does',
    "certificate": "a certificate proves its claim from the problem alone, and cannot trust saved ranges",
}
_PART_NAMES = {
    "record": "the data",
    "equations": "the model",
    "process": "the model",
    "parameters": "the parameters or their ranges",
    "unmeasured": "the unmeasured signals",
    "noise": "the noise bounds",
    "equation_error": "the bound on the equation error",
    "outliers": "the number of outliers",
    "initial": "the initial values",
}


def refuse_resume(resume: object, work: str) -> None:
    """If `resume` was given, raise an error that says why this work cannot use it."""
    if resume is not None:
        raise Place().error(f"`resume` is of no use here: {_REFUSALS[work]}. Leave it out.")


def sealed(result: Bounds, statement: Statement) -> Bounds:
    """The result with the digests that let a later run on the same problem start from it."""
    result = replace(result, problem_digests=_problem_digests(statement))
    return replace(result, digest=_result_digest(result))


def read_resume(resume: object, statement: Statement) -> Bounds:
    """The result that `resume` is or names, after checking that it is unaltered and of this problem."""
    place = Place(locator=lambda *_: "`resume`")
    if isinstance(resume, str | os.PathLike):
        name = escaped(Path(resume).name)
        resume, place = from_json(read_bytes(Path(resume), MAX_FILE_BYTES), name), Place(name)
    if not isinstance(resume, Bounds):
        given = (
            f"a result of the kind {type(resume).__name__}" if isinstance(resume, Result) else shown(resume)
        )
        raise place.error(f"a run can only start from a result of `bounds` or its file, not from {given}")
    if resume.problem_digests is None or resume.digest is None:
        raise place.error(
            "this result does not record which problem it belongs to, since it comes from a tracker or from "
            "an older release. Run `bounds` again, and start from that result"
        )
    if resume.digest != _result_digest(resume):
        raise place.error(
            "this result was altered or damaged after it was computed: it does not match its digest. "
            "Use an unchanged copy, or run `bounds` again"
        )
    saved, own = resume.problem_digests, _problem_digests(statement)
    if differing := [part for part in {**own, **saved} if own.get(part) != saved.get(part)]:
        names = dict.fromkeys(_PART_NAMES.get(part, f"the {part}") for part in differing)
        raise place.error(
            f"this result belongs to another problem, which differs in {' and in '.join(names)}. "
            "Its ranges need not hold here: run `bounds` on this problem"
        )
    return resume


def _problem_digests(statement: Statement) -> dict[str, str]:
    """A digest for each field. Notes, guesses, file names and unused columns do not count."""
    parts = {each.name: getattr(statement, each.name) for each in fields(statement)}
    del parts["notes"], parts["guess"]
    del parts["outputs"]  # they follow from the equations
    parts["record"] = (statement.record.columns, statement.record.starts)
    parts["parameters"] = list(statement.parameters.items())  # their order counts
    parts["initial"] = {k: v[1] if isinstance(v, tuple) else v for k, v in statement.initial.items()}
    return {name: _digest(part) for name, part in parts.items()}


def _result_digest(result: Bounds) -> str:
    ranges = (result.parameters, result.functions, result.outliers, result.direction)
    return _digest((result.problem_digests, result.status.value, *ranges))


def _digest(value: object) -> str:
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(len(piece).to_bytes(8, "little"))
        digest.update(piece)
    return digest.hexdigest()


def _pieces(value: object) -> Iterator[bytes]:
    """The value as bytes that are the same on every machine, and after it was saved and loaded."""
    if isinstance(value, Relation | Stable):
        value = value.span
    if isinstance(value, Span):  # an expression counts as it was written, without its spaces
        value = "".join(value.text.split())
    if isinstance(value, FeasiblePoint):  # without its sequences, which are costly to work out
        value = (" ".join(value.parameters), np.array([*value.parameters.values()]), value.outliers)
    if isinstance(value, np.ndarray | np.number | float | int):
        numbers = np.asarray(value, dtype=np.float64) + 0.0  # the sum turns -0.0 into 0.0
        yield np.where(np.isnan(numbers), np.nan, numbers).astype("<f8", copy=False).tobytes()
    elif is_dataclass(value):
        yield from _pieces([type(value).__name__, *(getattr(value, each.name) for each in fields(value))])
    elif isinstance(value, Mapping):
        yield from _pieces([(key, value[key]) for key in sorted(value)])
    elif isinstance(value, list | tuple):
        yield f"list of {len(value)}".encode()
        for item in value:
            yield from _pieces(item)
    else:
        yield ascii(value).encode()
