"""Puts a question about one output to each output of a model, and to the independent part that gives it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from boundfit.errors import InputError
from boundfit.estimation.formulate.program.translation import Translation
from boundfit.estimation.formulate.tape.plan import Request
from boundfit.estimation.formulate.tape.recursion import recursion_of
from boundfit.estimation.formulate.transfer import rational
from boundfit.estimation.questions.bode import bode
from boundfit.estimation.questions.prediction import predict
from boundfit.estimation.results.answers import Point, Prediction, Tube
from boundfit.estimation.results.channels import ByOutput
from boundfit.estimation.results.uses import Bode
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.product import have_points, joined_status
from boundfit.estimation.spec.continuous import state_names
from boundfit.estimation.spec.parts import gives, outputs_of, part_giving
from boundfit.estimation.spec.record import TableLike
from boundfit.estimation.spec.statement import Statement
from boundfit.estimation.spec.values import Place, read_choice
from boundfit.search.control import Control, share
from boundfit.search.outcomes import Status

_Channel = TypeVar("_Channel")
_Result = TypeVar("_Result", bound=ByOutput)
_Band = TypeVar("_Band", Prediction, Bode)
_NO_POINT = (
    "No feasible parameters were found for another output, so no value counts as attained. `bounds` or "
    "`noise` may tell whether there are any."
)


def each_channel(
    channels: Sequence[_Channel], question: Callable[[_Channel, Control], _Result], control: Control
) -> _Result:
    """One result that holds that of each channel. A channel that is refused gets a note, unless all are."""
    start, found, refusals = time.perf_counter(), list[_Result](), list[tuple[_Channel, InputError]]()
    for k, channel in enumerate(channels):
        try:
            found.append(question(channel, share(control, 1 / (len(channels) - k))))
        except InputError as error:
            refusals.append((channel, error))
    if not found:
        raise refusals[0][1]
    notes = [
        note if all(note in other.notes for other in found) else f"For {_named(each.channel)}: {note}"
        for each in found
        for note in each.notes
    ]
    notes += [f"Left out {_named(channel)}: {str(error).rstrip('.')}." for channel, error in refusals]
    return replace(
        found[0],
        status=joined_status(found),
        channels=tuple(found) if len(found) > 1 else (),
        engines=tuple(dict.fromkeys(name for each in found for name in each.engines)),
        notes=tuple(dict.fromkeys(notes)),
        seconds=time.perf_counter() - start,
    )


def _named(channel: object) -> str:
    return " from ".join(filter(None, channel)) if isinstance(channel, tuple) else str(channel)


def requests(statement: Statement, request: Request) -> dict[str | None, Request]:
    """The request for each output that is asked about: the one that it names, or else each recorded one."""
    outputs = outputs_of(statement)
    if len(outputs) < 2:
        return {request.output: request}
    if statement.time is not None:
        outputs.sort(key=lambda name: name not in state_names(statement.equations))
    chosen = outputs if request.output is None else [request.output]
    return {
        name: replace(request, output=name, initial=_initial(statement, request, name)) for name in chosen
    }


def _initial(statement: Statement, request: Request, output: str) -> object:
    """The request's initial values, without those of the signals that this output does not depend on."""
    if not isinstance(request.initial, Mapping) or not gives(statement, output):
        return request.initial
    part = part_giving(statement, output)
    needed = {*part.record.columns, *part.unmeasured}
    if statement.time is None:
        needed = {name for name, _ in recursion_of(part, Translation(part).scope.lifting, output).symbols}
    others = {*statement.record.columns, *statement.unmeasured} - needed
    return {name: value for name, value in request.initial.items() if name not in others}


def _of_output(
    whole: FeasibleSet,
    output: str | None,
    question: Callable[[FeasibleSet, Control], _Band],
    control: Control,
) -> _Band:
    """The answer from the part that gives the output. The other parts only need a feasible point each."""
    part = next((each for each in whole.parts if output and gives(each.statement, output)), None)
    others = [each for each in whole.parts if each is not part]
    inhabited = part is not None and whole.splits and have_points(whole, others, share(control, 0.5))
    if part is None or whole.empty:
        return question(whole, control)
    found: _Band = question(part, control)
    whole.empty |= part.empty
    if inhabited or found.status is Status.EMPTY:
        return found
    notes = (*found.notes, _NO_POINT)
    return replace(
        found, status=Status.LIMIT, gap=math.inf, direction=None, notes=notes, **_unattained(found)
    )


def _unattained(band: Prediction | Bode) -> dict[str, Any]:
    """The fields that hold attained values, with NaN for each."""
    if isinstance(band, Prediction):
        return dict.fromkeys(("attained_lower", "attained_upper"), np.full(len(band.lower), np.nan))
    nothing = np.full(len(band.frequencies), np.nan)
    return {
        "magnitude": Tube(*band.magnitude.outer, nothing, nothing),
        "phase": Tube(*band.phase.outer, nothing, nothing),
        "attained_uncertainty": None if band.uncertainty is None else nothing,
    }


def _bands(
    whole: FeasibleSet,
    channels: Sequence[_Channel],
    question: Callable[[_Channel, Control], _Band],
    control: Control,
) -> _Band:
    found = each_channel(channels, question, control)
    if whole.empty and found.each[0].status is not Status.EMPTY:  # a later channel has proved that
        found = each_channel(channels, question, control)
    return replace(found, gap=max(each.gap for each in found.each))


def predictions(
    whole: FeasibleSet, tables: Sequence[TableLike], control: Control, request: Request
) -> Prediction:
    """The band of each output in `requests`."""
    asked = requests(whole.statement, request)

    def band(output: str | None, own: Control) -> Prediction:
        return _of_output(whole, output, lambda part, rest: predict(part, tables, rest, asked[output]), own)

    return _bands(whole, list(asked), band, control)


def responses(
    whole: FeasibleSet, control: Control, asked: object, nominal: Point | None, names: Sequence[str | None]
) -> Bode:
    """As `bode`. With several outputs, a name of None stands for each input or each recorded output."""
    source, output = names
    if len(outputs := outputs_of(whole.statement)) < 2:
        return bode(whole, control, asked, nominal, names)
    inputs = {name: _inputs(whole.statement, name) for name in ([output] if output else outputs)}
    if source is not None and all(inputs.values()):
        read_choice(
            source, list(dict.fromkeys(each for own in inputs.values() for each in own)), Place("input")
        )
    channels = list[tuple[str, str | None]]()
    for name, own in inputs.items():
        recorded = [each for each in own if each not in whole.statement.unmeasured] or own[:1]
        chosen = [each for each in own if each == source] if source else recorded
        channels += [(name, each) for each in chosen] if own else [(name, source)]

    def response(channel: tuple[str, str | None], own: Control) -> Bode:
        return _of_output(
            whole, channel[0], lambda part, rest: bode(part, rest, asked, nominal, channel[::-1]), own
        )

    return _bands(whole, channels, response, control)


def _inputs(statement: Statement, output: str) -> list[str]:
    """The inputs that act on the output. There are none if it has no transfer function: `bode` says why."""
    try:
        part = part_giving(statement, output)
        return list(rational(part, Translation(part).scope.lifting, output).numerators)
    except InputError:
        return []
