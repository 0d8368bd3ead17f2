"""Independent pieces of work, side by side: on local threads, or on any `concurrent.futures` executor.

Tasks share one large object, the *context*, which a Dask client sends to its workers once. Results come back
in the order of the tasks, so the answer does not depend on who did the work. The caller keeps the deadline:
what an executor loses, or has not done when the run stops, is done in the calling thread, where a task that
is out of time returns at once with the bounds that it has.
"""

from __future__ import annotations

import io
import math
import pickle
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from typing import Any, Generic, TypeVar

from boundfit.arith.machine import ONE_BLAS_THREAD, sound_arithmetic
from boundfit.errors import InputError
from boundfit.search.control import Control, Mishap

Context = TypeVar("Context")
Item = TypeVar("Item")
Result = TypeVar("Result")

_POLL = 0.05  # seconds between two looks at the stop signal: less stops sooner, and wakes more often
_GRACE = 1.0  # seconds after the stop in which other processes may still hand in their progress
_SILENCE = 10.0  # seconds without an answer after which a Dask scheduler counts as lost
_ASKING = 0.5  # seconds between two requests to a Dask scheduler for its workers


class ExecutorWarning(RuntimeWarning):
    """The executor did not do some of its work. The result is valid all the same."""


def _dumps(value: object, context: object) -> bytes:
    """Pickle `value` with a placeholder wherever it refers to `context`."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, obj: object) -> int | None:
            return 0 if obj is context else None

    buffer = io.BytesIO()
    Pickler(buffer, pickle.HIGHEST_PROTOCOL).dump(value)
    return buffer.getvalue()


def _loads(data: bytes, context: object) -> Any:
    """The inverse of `_dumps`. The bytes are this program's own, never a user's file."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, pid: object) -> object:
            return context

    return Unpickler(io.BytesIO(data)).load()


def _thread_task(
    task: Callable[[Context, Item, Control], Result], context: Context, item: Item, control: Control
) -> Result:
    with sound_arithmetic("a worker thread"):
        return task(context, item, control)


def _remote_task(context: object, data: bytes, seconds: float, moment: float) -> bytes | None:
    """Run a pickled task in another process. Return its pickled result, or None if the time is already up.

    The deadline is at `moment` on the wall clock, which was `seconds` away when the task was sent. A worker
    whose clock is behind still gets at most `seconds`. One whose clock is ahead may leave the task undone.
    """
    deadline = time.monotonic() + min(seconds, moment - time.time())
    if deadline <= time.monotonic():
        return None
    with sound_arithmetic("a worker process"):
        task, item, gap, effort, sdp_solver = _loads(data, context)
        return _dumps(task(context, item, Control(gap, deadline, effort, sdp_solver=sdp_solver)), context)


def _in_background(call: Callable[[], Result]) -> Future[Result]:
    """Make a call on a daemon thread, since a Dask client blocks while its scheduler does not answer."""
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:  # asyncio's cancellation is no `Exception`
            future.set_exception(error if isinstance(error, Exception) else CancelledError())

    threading.Thread(target=run, daemon=True).start()
    return future


class Workers(Generic[Context]):
    """Runs `task(context, item, control)` for many items. Tasks must be importable functions."""

    def __init__(self, context: Context, control: Control, *, threads: bool = True) -> None:
        """`threads` says whether the tasks spend most of their time in kernels, where threads run at once."""
        self._context, self._control, self._stack = context, control, ExitStack()
        self._alone = Control(
            control.gap, control.deadline, control.effort, sdp_solver=control.sdp_solver, stop=control.stop
        )
        self._executor: Any = None if Mishap.LOST in control.mishaps else control.executor
        if self._executor is None and threads and control.jobs > 1:
            self._stack.enter_context(ONE_BLAS_THREAD)
            self._executor = self._stack.enter_context(ThreadPoolExecutor(control.jobs))
        self._threads = isinstance(self._executor, ThreadPoolExecutor)
        self._dask = hasattr(self._executor, "scatter")
        self._sent: object = None
        self._stopped = math.inf  # when the run was first seen to have stopped
        self._question: Future[dict[str, int]] | None = None
        self._asked, self._had_workers = -math.inf, True

    def __enter__(self) -> Workers[Context]:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def map(
        self, task: Callable[[Context, Item, Control], Result], items: Sequence[Item], stage: str = ""
    ) -> list[Result]:
        """Return the results in the order of the items. With a `stage`, each is reported as progress."""
        futures: list[Any] = []
        results: list[Result] = []
        try:
            if self._executor is not None and len(items) > 1 and not self._control.expired:
                try:
                    futures.extend(self._submit(task, item) for item in items)
                except Exception as error:  # each kind of executor has errors of its own
                    self._lose(error)
            for index, item in enumerate(items):
                done = self._collect(futures[index]) if index < len(futures) else []
                results += done or [task(self._context, item, self._alone)]
                if stage:
                    self._control.report(stage, steps=len(results))
        finally:
            for future in futures[len(results) :]:
                self._withdraw(future)
        return results

    def _submit(self, task: Callable[[Context, Item, Control], Result], item: Item) -> Any:
        context, control, submit = self._context, self._control, self._executor.submit
        if self._threads:
            return submit(_thread_task, task, context, item, self._alone)
        options = {"pure": False} if self._dask else {}
        if self._sent is None:
            # As a task's result the context outlives a worker's death, which scattered data would not.
            self._sent = submit(pickle.loads, pickle.dumps(context), **options) if self._dask else context
        data, seconds = (
            _dumps((task, item, control.gap, control.effort, control.sdp_solver), context),
            control.remaining,
        )
        return submit(_remote_task, self._sent, data, seconds, time.time() + seconds, **options)

    def _collect(self, future: Any) -> list[Any]:
        """Return the task's result in a list, which is empty if the caller must do the task itself."""
        try:
            if self._threads:
                # A running thread works on the caller's own objects and sees the stop, so it is waited for.
                while not future.done() and not (self._control.expired and future.cancel()):
                    wait([future], _POLL)
                return [] if future.cancelled() else [future.result()]
            data = self._await(future)
        except InputError:
            raise
        except Exception as error:  # a fault of the task itself will be raised again when it is repeated
            if self._threads and not isinstance(error, BrokenExecutor):
                raise
            self._lose(error)
            data = None
        if data is None:
            self._withdraw(future)
        return [] if data is None else [_loads(data, self._context)]

    def _await(self, future: Any) -> bytes | None:
        """Wait for another process's result. Return None if the time is up or no worker is there."""
        if self._executor is None:
            return None
        answer: Future[bytes | None] = _in_background(future.result) if self._dask else future
        while not answer.done():
            if self._control.expired:
                self._stopped = min(self._stopped, time.monotonic())
            # A task that has finished gets some more time, for its result to arrive.
            if time.monotonic() > self._stopped + _GRACE * (1 + future.done()):
                if self._control.remaining < 0:
                    self._warn(
                        Mishap.LATE, "had not answered when the time was up: its last round is left out"
                    )
                return None
            if self._dask and not self._has_workers():
                self._warn(
                    Mishap.NO_WORKERS, "has no workers: until it has, the work is done in this process"
                )
                return None
            wait([answer], _POLL)
        return answer.result()

    def _has_workers(self) -> bool:
        """Return whether the Dask scheduler had workers when it last answered, without waiting for it."""
        if self._question is not None and self._question.done():
            self._had_workers, self._question = bool(self._question.result()), None
        silence = time.monotonic() - self._asked
        if self._question is None and silence > _ASKING:
            self._question, self._asked = _in_background(self._executor.nthreads), time.monotonic()
        elif self._question is not None and silence > _SILENCE:
            raise TimeoutError(f"its scheduler has not answered for {_SILENCE:g} s")
        return self._had_workers

    def _withdraw(self, future: Any) -> None:
        with suppress(Exception):  # a client that has been closed raises here
            future.release() if self._dask else future.cancel()

    def _lose(self, error: BaseException) -> None:
        self._executor = None
        cause = " ".join(str(error).split()[:40]).rstrip(".") or type(error).__name__
        self._warn(Mishap.LOST, f"failed ({cause}): the rest of the work is done in this process")

    def _warn(self, mishap: Mishap, text: str) -> None:
        if mishap not in self._control.mishaps:
            self._control.mishaps.add(mishap)
            subject = "The Dask cluster" if self._dask else "The executor"
            warnings.warn(f"{subject} {text}.", ExecutorWarning, stacklevel=1)
