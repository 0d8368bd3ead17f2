"""Time and peak memory of a piece of work, in a process of its own; and the choice of a benchmark's parts."""

import argparse
import multiprocessing
import os
import resource
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

CLOCK = time.process_time if os.environ.get("CLOCK") == "cpu" else time.perf_counter
"""Wall time. On a busy machine, set CLOCK=cpu for the processor time of all threads."""


class Measured(NamedTuple):
    seconds: float
    megabytes: float  # the process's peak resident set
    growth: float  # how much of that came during the work
    answer: Any
    first: float  # the seconds of the first run


def peak_megabytes() -> float:
    """The peak resident set of this process. Linux's `ru_maxrss` would start at the parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return float(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _run(prepare: Callable[..., Callable[[], Any]], arguments: tuple[Any, ...]) -> Measured:
    work, times, before = prepare(*arguments), list[float](), peak_megabytes()
    while not times or (len(times) < 3 and times[0] < 2):
        start = CLOCK()
        answer = work()
        times.append(CLOCK() - start)
    return Measured(min(times), peak_megabytes(), peak_megabytes() - before, answer, times[0])


def measure(prepare: Callable[..., Callable[[], Any]], *arguments: Any) -> Measured:
    """Time the function that `prepare(*arguments)` returns: the best of three runs if short, else one."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_run, prepare, arguments).result()


def run_parts(description: str | None, parts: Sequence[Callable[[], None]]) -> None:
    """Run the parts that the command line names, or else all."""
    named = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", default=list(named))
    for name in parser.parse_args().parts:
        named[name]()
