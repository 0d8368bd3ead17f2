"""Independent pieces of work, side by side: on local threads, or on any `concurrent.futures` executor.

Tasks share one large object, the *context*, which a Dask client sends to its workers once. Results come back
in the order of the tasks, so the answer does not depend on who did the work.
"""

from __future__ import annotations

import io
import pickle
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Any, Generic, TypeVar

from boundfit.optimize.control import Control

Context = TypeVar("Context")
Item = TypeVar("Item")
Result = TypeVar("Result")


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


def _remote_task(context: object, data: bytes) -> bytes:
    task, item, gap, sdp_solver, seconds = _loads(data, context)
    return _dumps(
        task(context, item, Control(gap=gap, sdp_solver=sdp_solver, deadline=time.monotonic() + seconds)),
        context,
    )


class Workers(Generic[Context]):
    """Runs `task(context, item, control)` for many items. Tasks must be importable functions."""

    def __init__(self, context: Context, control: Control, *, threads: bool = True) -> None:
        """`threads` says whether the tasks spend most of their time in kernels, where threads run at once."""
        self._context, self._control, self._stack = context, control, ExitStack()
        self._alone = Control(control.gap, control.deadline, sdp_solver=control.sdp_solver, stop=control.stop)
        self._executor: Any = control.executor
        self._sent: object = None
        if self._executor is None and threads and control.jobs > 1:
            from threadpoolctl import threadpool_limits

            self._stack.enter_context(threadpool_limits(1))
            self._executor = self._stack.enter_context(ThreadPoolExecutor(control.jobs))

    def __enter__(self) -> Workers[Context]:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def map(self, task: Callable[[Context, Item, Control], Result], items: Sequence[Item]) -> list[Result]:
        context, executor = self._context, self._executor
        if executor is None or len(items) < 2:
            return [task(context, item, self._alone) for item in items]
        if isinstance(executor, ThreadPoolExecutor):
            return list(executor.map(lambda item: task(context, item, self._alone), items))
        control, dask = self._control, hasattr(executor, "scatter")
        if self._sent is None:
            # As a task's result the context outlives a worker's death, which scattered data would not.
            self._sent = executor.submit(pickle.loads, pickle.dumps(context), pure=False) if dask else context
        options = {"pure": False} if dask else {}
        settings = (
            control.gap,
            control.sdp_solver,
            0.0 if control.expired else control.deadline - time.monotonic(),
        )
        futures = [
            executor.submit(_remote_task, self._sent, _dumps((task, item, *settings), context), **options)
            for item in items
        ]
        return [_loads(future.result(), context) for future in futures]
