"""What the caller asks of a run, and the means to watch and stop it."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from threading import Event

_SIDE_SECONDS = 5.0  # the most seconds for an auxiliary computation: see `briefly`
# For this many seconds after its time limit a run may still prepare a search, which gives a small problem its
# first bounds, or finish an auxiliary computation.
_GRACE_SECONDS = 0.3


class OutOfTimeError(Exception):
    """Raised in place of starting work after the time limit. The caller then returns what is known so far."""


@dataclass(frozen=True)
class Progress:
    """A report from a running computation."""

    stage: str
    gap: float = math.inf  # relative, on the scale of `Control.gap`
    steps: int = 0


class Mishap(Enum):
    """A failure of the user's executor, of which the user is warned."""

    NO_WORKERS = auto()
    LATE = auto()
    LOST = auto()  # the executor broke, and is not used again in this run


@dataclass(frozen=True)
class Control:
    """Options of one run. Copies made with `dataclasses.replace` share the deadline and the stop signal."""

    gap: float = 1e-3
    deadline: float = math.inf  # on the clock of `time.monotonic`
    effort: float = 1.0  # multiplies the engines' caps on the work of a search whose gap may never close
    is_capped: bool = False  # whether the deadline comes from such a cap, and not from a time limit
    jobs: int = 1
    sdp_solver: str = "clique"
    executor: Executor | None = None
    progress: Callable[[Progress], None] | None = None
    stop: Event = field(default_factory=Event)
    mishaps: set[Mishap] = field(default_factory=set)  # the failures so far; each gives one warning

    @property
    def remaining(self) -> float:
        """The seconds until the deadline."""
        return self.deadline - time.monotonic()

    @property
    def expired(self) -> bool:
        """Whether to stop now and return the bounds reached."""
        return self.stop.is_set() or time.monotonic() >= self.deadline

    @property
    def overdue(self) -> bool:
        """Whether the grace period is over too. No search is then prepared, since that can take seconds."""
        return self.stop.is_set() or time.monotonic() >= self.deadline + _GRACE_SECONDS

    def check_time(self) -> None:
        if self.overdue:
            raise OutOfTimeError

    def should_stop(self) -> bool:
        """`expired` as a function, for the layers that know nothing of a `Control`."""
        return self.expired

    def report(self, stage: str, gap: float = math.inf, steps: int = 0) -> None:
        if self.progress is not None:
            self.progress(Progress(stage, gap, steps))


def share(control: Control, part: float) -> Control:
    """A control for one step, which gets this part of the time that is left under a time limit."""
    now = time.monotonic()
    return replace(control, deadline=min(control.deadline, now + part * (control.deadline - now)))


def capped(control: Control, seconds: float) -> Control:
    """A control for one step, which stops after `seconds * effort` by the clock, or at the time limit."""
    deadline = time.monotonic() + seconds * control.effort
    return replace(control, deadline=deadline, is_capped=True) if deadline < control.deadline else control


def briefly(control: Control) -> Control:
    """A control for an auxiliary computation, such as the residuals that a report draws.

    It stops after `_SIDE_SECONDS` whatever the effort, and may use the grace period after the time limit.
    """
    deadline = min(control.deadline + _GRACE_SECONDS, time.monotonic() + _SIDE_SECONDS)
    return replace(control, deadline=deadline, progress=None)
