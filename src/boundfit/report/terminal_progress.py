"""Shows on standard error how the gap closes."""

from __future__ import annotations

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from numba.core import event

from boundfit.search.control import Progress

TERMINAL_PERIOD = 0.25
LOG_PERIOD = 3.0
"""Seconds between updates on a terminal, and between lines in a log. A shorter run shows no progress."""
_BAR = 16


def progress_line(progress: Progress, target: float, seconds: float) -> str:
    """The stage and the gap. The bar fills, on a logarithmic scale, as the gap falls from 1 to the target.

    >>> progress_line(Progress("bounding", 0.01, 1200), 1e-4, 2.0)
    '2 s  bounding  [########--------] gap 0.01, goal 0.0001  1,200 steps'
    """
    parts = [f"{seconds:.0f} s", progress.stage]
    if math.isfinite(progress.gap) and 0 < target < 1:
        filled = round(_BAR * math.log(min(max(progress.gap, target), 1.0)) / math.log(target))
        parts.append(f"[{'#' * filled}{'-' * (_BAR - filled)}] gap {progress.gap:.2g}, goal {target:g}")
    if progress.steps:
        parts.append(f"{progress.steps:,} steps")
    return "  ".join(parts)


class _Compilation(event.Listener):  # type: ignore[misc]
    """Knows whether a kernel is being compiled, as opposed to loaded from the cache."""

    depth = 0

    def on_start(self, _: object) -> None:
        self.depth += 1

    def on_end(self, _: object) -> None:
        self.depth -= 1


@contextmanager
def showing_progress(target: float, stream: TextIO | None = None) -> Iterator[Callable[[Progress], None]]:
    """Give a function to pass as `progress`. Any thread may call it; a background thread shows the latest."""
    output = stream or sys.stderr
    latest, done, start = [Progress("working")], threading.Event(), time.monotonic()
    compilation = _Compilation()

    def line() -> str:
        progress = Progress("compiling, which only the first run needs") if compilation.depth else latest[0]
        return progress_line(progress, target, time.monotonic() - start)

    def take(progress: Progress) -> None:
        latest[0] = progress

    painter = threading.Thread(
        target=_redraw if output.isatty() else _log, args=(line, done, output), daemon=True
    )
    painter.start()
    try:
        with event.install_listener("numba:compile", compilation):
            yield take
    finally:
        done.set()
        painter.join()


def _redraw(line: Callable[[], str], done: threading.Event, output: TextIO) -> None:
    if done.wait(2 * TERMINAL_PERIOD):
        return
    from rich.console import Console
    from rich.live import Live
    from rich.text import Text

    console = Console(file=output)
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        while not done.is_set():
            live.update(Text(f"{line()}  (Ctrl-C stops)", no_wrap=True, overflow="crop"), refresh=True)
            done.wait(TERMINAL_PERIOD)


def _log(line: Callable[[], str], done: threading.Event, output: TextIO) -> None:
    while not done.wait(LOG_PERIOD):
        print(line(), file=output, flush=True)
