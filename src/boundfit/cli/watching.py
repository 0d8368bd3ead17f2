"""The command that follows a running plant."""

import json
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, cast

import typer

from boundfit.cli.common import BAD_INPUT, NO_ANSWER, Common, complain, option
from boundfit.cli.flags import with_flags
from boundfit.errors import InputError

if TYPE_CHECKING:
    from io import BufferedReader

    from boundfit.api.tracker import Tracker
    from boundfit.io.text.stream import Arrival

SAVE_SECONDS = 10.0
"""Seconds between saves of a tracker with new rows. A power failure loses at most this much input."""
_SOURCE = "standard input"
_ENDING_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def watch(
    common: Common,
    window: Annotated[int | None, option("N", "Use only the last N rows, for parameters that drift.")] = None,
    resume: Annotated[Path | None, option("FILE", "Go on from a tracker that --save wrote.")] = None,
    ranges: Annotated[bool, typer.Option(help="Whether each line has the parameters' ranges.")] = True,
) -> None:
    """Follow CSV rows on standard input, with a JSON line for each.

    --save writes the tracker every 10 seconds, when the input ends, and on Ctrl-C, SIGTERM or SIGHUP. Exit
    status: 3 if a row contradicted the set, or else 2 if one could not be read.
    """
    from boundfit.api.problem import source_of
    from boundfit.io.files import check_writable
    from boundfit.io.text.stream import TextStream

    if common.save is not None:
        check_writable(common.save)
    problem, status = common.problem(), 0
    source, has_ranges = source_of(problem), ranges and bool(problem.parameters)
    stream = TextStream(list(source.statement.record.columns), source.reading, _SOURCE, _tell)
    with _Signals(common.stop.set) as signals, common.options() as options, ExitStack() as saving:
        options["progress"], options["time_limit"] = None, common.time_limit  # the limit is for each row
        with signals.interrupting():
            tracker = problem.tracker(window=window, resume=resume, **options)
            _tell(*problem.notes, *tracker.notes)
            if common.save is not None:
                saving.enter_context(_saving(tracker, common.save))
            signals.check()
            for arrival in stream.read(iter(cast("BufferedReader", sys.stdin.buffer).read1, b"")):
                if not arrival.is_whole and common.save is not None:
                    with signals.interrupting(False):
                        saving.close()
                    _tell(
                        f"{_SOURCE}, line {arrival.line}: it has no line end and may be cut short, so it is "
                        "answered but not saved. After --resume, send it again or send a row of NaN for it."
                    )
                answer = _answer(tracker, arrival, has_ranges)
                status = max(status, BAD_INPUT * ("error" in answer), NO_ANSWER * (not answer["consistent"]))
                print(json.dumps(answer, allow_nan=False), flush=True)
                signals.check()
    raise typer.Exit(status)


def _tell(*notes: str) -> None:
    for note in notes:
        complain(note, "note")


def _answer(tracker: "Tracker", arrival: "Arrival", has_ranges: bool) -> dict[str, Any]:
    """Take a row, and report its faults on standard error."""
    from boundfit.api.tracker import lose_row
    from boundfit.estimation.results.answers import plain
    from boundfit.io.gaps import SamplingError

    place, known, rows = f"{_SOURCE}, line {arrival.line}", len(tracker.notes), tracker.rows
    answer: dict[str, Any] = {}
    try:
        if isinstance(arrival.values, InputError):
            raise arrival.values
        step = tracker.update(arrival.values)
    except SamplingError as error:
        raise InputError(f"{place}: {error}") from None
    except InputError as error:
        answer["error"] = with_flags(str(error)).removeprefix(place).lstrip(":, ")
        complain(f"{place}: {answer['error']}")
        step = lose_row(tracker, is_timed=arrival.is_timed)
    _tell(*tracker.notes[known:])
    if not step.consistent:
        complain(f"{place}: no feasible model explains this row.", "contradiction")
    if step.rows > rows + 1:
        answer["missing"] = step.rows - rows - 1
    if has_ranges:
        answer["parameters"] = {
            n: {"outer": r.outer, "inner": r.inner} for n, r in tracker.bounds().parameters.items()
        }
    return {
        "line": arrival.line,
        "row": step.rows,
        "consistent": step.consistent,
        "contradictions": tracker.contradictions,
        "status": step.status.value,
        **plain(answer),
    }


@contextmanager
def _saving(tracker: "Tracker", path: Path) -> Iterator[None]:
    """Save at intervals and at the end. A thread keeps the intervals, since the input may fall silent."""
    from boundfit.io.files import is_device

    first, done = tracker.rows, threading.Event()

    def keep_saving() -> None:
        saved = first
        while not done.wait(SAVE_SECONDS):
            try:
                if (rows := tracker.rows) != saved and not is_device(path):
                    tracker.save(path)
                    saved = rows
            except InputError as error:
                complain(f"{error} It will be tried again.")

    (thread := threading.Thread(target=keep_saving, daemon=True)).start()
    has_failed = True
    try:
        yield
        has_failed = False
    finally:
        done.set()
        thread.join()
        if tracker.rows != first or not has_failed:  # input that was refused must not replace an earlier file
            tracker.save(path)


class _Signals:
    """Catches Ctrl-C, SIGTERM and SIGHUP, so that they cannot disturb the saving of a tracker.

    A signal only ends the block under `interrupting`. When this context is left, a SIGTERM or SIGHUP that was
    caught is raised again, and ends the process as usual.
    """

    def __init__(self, on_signal: Callable[[], None]) -> None:
        self.received: int | None = None
        self._on_signal, self._is_interrupting, self._handlers = on_signal, False, dict[int, Any]()

    def __enter__(self) -> "_Signals":
        for number in _ENDING_SIGNALS if threading.current_thread() is threading.main_thread() else ():
            if signal.getsignal(number) is not signal.SIG_IGN:  # as nohup leaves SIGHUP
                self._handlers[number] = signal.signal(number, self._receive)
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)
        if error is None and self.received is not None and self.received != signal.SIGINT:
            signal.raise_signal(self.received)

    def _receive(self, number: int, _: object) -> None:
        self.received = number
        self._on_signal()
        if self._is_interrupting:
            raise KeyboardInterrupt

    def check(self) -> None:
        """Raise again after a signal: the first exception is lost if it arose within compiled code."""
        if self.received is not None:
            raise KeyboardInterrupt

    @contextmanager
    def interrupting(self, is_allowed: bool = True) -> Iterator[None]:
        """A block that a signal ends. With False, a part of such a block that a signal must not end."""
        before = self._is_interrupting
        with suppress(KeyboardInterrupt):
            try:
                self._is_interrupting = is_allowed
                yield
            finally:
                self._is_interrupting = before
