"""The options that all estimators take, and Ctrl-C."""

from __future__ import annotations

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext
from types import FrameType
from typing import TypedDict

from boundfit.arith.machine import sound_arithmetic
from boundfit.estimation.spec.values import Place, check_keys, read_choice, read_count, read_number, shown
from boundfit.estimation.warming import compiling_ahead
from boundfit.search.control import Control, Progress

SDP_SOLVERS = ("clique", "clarabel")


class Options(TypedDict, total=False):
    """The keywords common to all estimators."""

    gap: float
    """The relative distance between two bounds at which to stop. Default 1e-3."""
    time_limit: float | None
    """Seconds after which the bounds reached are returned. Default none."""
    effort: float
    """Multiplies the caps on the work of searches whose gap may never close. Default 1. Some are fixed."""
    jobs: int | None
    """The number of threads. Default: the available cores."""
    sdp_solver: str
    """`clique` (the default) or `clarabel`."""
    executor: Executor | None
    """Where independent work is sent, instead of local threads."""
    progress: Callable[[Progress], None] | None
    """Called from time to time with the stage and the gap."""
    stop: threading.Event | None
    """Once this is set, the run returns the bounds reached. Ctrl-C sets it too."""


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def read_control(options: Options) -> Control:
    """Check the options, and start the clock of the time limit."""
    check_keys(options, list(Options.__annotations__), Place(), "option")
    gap = float(read_number(options.get("gap", Control.gap), Place("gap")))
    if not 0 < gap < 1:
        raise Place("gap").error(f"expected a number between 0 and 1, such as 1e-3, not {gap:g}")
    limit, jobs = options.get("time_limit"), options.get("jobs")
    seconds = math.inf if limit is None else float(read_number(limit, Place("time_limit")))
    if seconds < 0:
        raise Place("time_limit").error(f"expected seconds, 0 or more, not {seconds:g}")
    if not (effort := float(read_number(options.get("effort", 1), Place("effort")))) > 0:
        raise Place("effort").error(f"expected a factor above 0, such as 10 or inf, not {effort:g}")
    executor, progress = options.get("executor"), options.get("progress")
    if executor is not None and not hasattr(executor, "submit"):
        raise Place("executor").error(f"expected a concurrent.futures executor, not {shown(executor)}")
    if progress is not None and not callable(progress):
        raise Place("progress").error(f"expected a function, not {shown(progress)}")
    if not isinstance(stop := options.get("stop") or threading.Event(), threading.Event):
        raise Place("stop").error(f"expected a threading.Event, not {shown(stop)}")
    return Control(
        gap=gap,
        deadline=time.monotonic() + seconds,
        effort=effort,
        jobs=available_cores() if jobs is None else read_count(jobs, Place("jobs"), least=1),
        sdp_solver=read_choice(options.get("sdp_solver", "clique"), SDP_SOLVERS, Place("sdp_solver")),
        executor=executor,
        progress=progress,
        stop=stop,
    )


@contextmanager
def running(options: Options) -> Iterator[Control]:
    """The control of one run, whose result stands only if the processor's arithmetic was as assumed."""
    control = read_control(options)
    ahead = compiling_ahead() if control.jobs > 1 else nullcontext()
    with ahead, sound_arithmetic("this thread"), _interruptible(control):
        yield control


@contextmanager
def _interruptible(control: Control) -> Iterator[None]:
    """Meanwhile Ctrl-C asks the run to stop, and a second one aborts it.

    A handler of the caller's own is left in place, and only the main thread receives signals.
    """
    main = threading.current_thread() is threading.main_thread()
    if not main or control.stop.is_set() or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return

    def interrupt(number: int, frame: FrameType | None) -> None:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        control.stop.set()

    signal.signal(signal.SIGINT, interrupt)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
