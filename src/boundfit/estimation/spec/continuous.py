"""Checks on models with derivatives. A name that has one is a state; any other left side is an output."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from boundfit.errors import InputError
from boundfit.estimation.spec.noise import NO_NOISE, Bound, Energy, Noise, Quantiser, is_sharp, is_zero
from boundfit.estimation.spec.process import is_process
from boundfit.estimation.spec.record import Record
from boundfit.estimation.spec.values import Place, is_list
from boundfit.expr.parser import PRIMES
from boundfit.expr.syntax import Name, Relation, names_in

PRIME = "'"


def is_continuous(content: Mapping[str, Any]) -> bool:
    """Whether the model, not yet read, is in continuous time."""
    model: Any = content.get("model")
    texts = [text for text in (model if is_list(model) else [model]) if isinstance(text, str)]
    return is_process(content) or any(prime in text for text in texts for prime in PRIMES)


def defined_name(equation: Relation) -> str:
    """The left side, with its prime if it has one."""
    if not isinstance(equation.left, Name) or equation.left.noise:
        raise equation.span.error("with derivatives, each left side is one name, as in x' = ... or y = ...")
    return equation.left.symbol.name


def defined_signals(equations: Sequence[Relation], parameters: Mapping[str, object]) -> list[str]:
    """The states and outputs, each of which has one equation."""
    found: list[str] = []
    for equation in equations:
        name = defined_name(equation).removesuffix(PRIME)
        if name in found or name in parameters:
            cause = "has an equation already" if name in found else "is a parameter, so it has no equation"
            raise equation.span.error(f"'{name}' {cause}")
        found.append(name)
        for used in names_in(*equation.parts):
            if used.symbol.lag or used.noise:
                raise used.span.error("a model with derivatives takes neither lags nor noise(...)")
            if used.symbol.name.endswith(PRIME) and used is not equation.left:
                raise used.span.error("a derivative stands alone on a left side: name it as a further state")
    return found


def state_names(equations: Sequence[Relation]) -> list[str]:
    """The signals that have a derivative."""
    return [name.removesuffix(PRIME) for name in map(defined_name, equations) if name.endswith(PRIME)]


def check_times(record: Record, time: str) -> None:
    values = record.columns[time]
    backward = (np.diff(values, prepend=np.nan) < 0) & record.reaching(1)
    for wrong, cause in ((np.isnan(values), "is missing"), (backward, "runs backward")):
        if wrong.any():
            raise InputError(f"{record.sample(int(wrong.argmax())).place}: the time '{time}' {cause}")


def late_start_notes(record: Record, time: str) -> Iterator[str]:
    """Warn if an experiment does not start at time 0, since [initial] holds at its first row."""
    firsts = record.columns[time][record.starts[:-1]]
    if len(late := np.flatnonzero(firsts)):
        yield (
            f"[initial] holds at the first row, where {time} is {firsts[late[0]]:.15g} in "
            f"{record.tables[late[0]].source}. If those values belong to {time} = 0, add a row for that time "
            "with its readings blank."
        )


def check_errors(
    record: Record,
    given: Sequence[str],
    noise: Mapping[str, Noise],
    errors: Sequence[Bound],
    outliers: int,
    place: Place,
) -> None:
    """Require a noise bound on each measured state and output, and refuse any other kind of error."""
    if not all(is_zero(error, record) for error in errors):
        raise (place / "equation_error").error("a model with derivatives does not take this")
    for name, form in noise.items():
        if name not in given:
            raise (place / "noise" / name).error("with derivatives, only states and outputs are noisy")
        if outliers and isinstance(form, Energy):
            raise (place / "outliers").error(
                f"with derivatives, outliers need a bound on each sample, but '{name}' has an l2 bound"
            )
    for name in given:
        own = noise.get(name, NO_NOISE)
        if name in record.columns and not isinstance(own, Quantiser) and is_sharp(own, record):
            raise (place / "noise").error(
                f"'{name}' is measured, so it needs a bound here. If you know none, write 1: `noise` then "
                "gives the least that fits"
            )
