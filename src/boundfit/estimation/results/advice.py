"""What would help, where an answer is infinite or its gap is open."""

from __future__ import annotations

from collections.abc import Sequence

from boundfit.search.control import Control
from boundfit.search.outcomes import Status

HIGHER_ORDER = (
    'A higher `order` or narrower ranges may tighten the bounds, and `method="auto"` closes the gap.'
)
UNDECIDED = (
    "The estimate may lie at the very edge of the set, or the run was stopped before that was decided."
)
_ROUNDING = (
    "Double precision cannot reach the gap: rounding the unknowns or the model's terms to floats matters "
    "here. Subtract large offsets from the data, such as the first time stamp, leave out a column that "
    "repeats others, or ask for a larger `gap`."
)
_STOPPED = "The run was stopped before the gap was met. A longer `time_limit` or a larger `gap` would help."
_GAVE_UP = (
    "The search made no more progress within its cap on work. Narrower ranges for the unknowns, a larger "
    "`gap` or a larger `effort` may help."
)


def _timed_out(control: Control) -> bool:
    return control.expired and not control.is_capped


def more_work(control: Control) -> str:
    """The note for a band whose gap is open."""
    remedy = "A longer `time_limit`" if _timed_out(control) else "A larger `effort`"
    return f"The band may be wider than it need be. {remedy} allows more work."


def advice(
    status: Status, control: Control, *, rounding: bool = False, infinite: Sequence[str] = ()
) -> tuple[str, ...]:
    """The notes for an outcome. `infinite` has the names that were left without a finite bound."""
    if status in (Status.SOLVED, Status.EMPTY):
        return ()
    if status is Status.LIMIT and _timed_out(control):
        return (_STOPPED,)
    notes = [_ROUNDING] if rounding else []
    if infinite:
        names = ", ".join(infinite)
        notes.append(
            f"No finite bound was proved for {names}. A finite prior range would help, or more data."
        )
    return tuple(notes or [_GAVE_UP] * (status is Status.LIMIT))
