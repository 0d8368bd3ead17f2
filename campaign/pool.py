"""Worker processes for a campaign. One that dies or hangs is replaced, and its problem counts as a fault."""

import multiprocessing
import time
from contextlib import suppress
from multiprocessing.connection import wait

from campaign.jobs import Outcome


def _serve(connection, parents_end, task):
    parents_end.close()  # so that the pipe closes, and this process ends, if the parent is killed
    with suppress(EOFError, BrokenPipeError):
        while True:
            connection.send(task(connection.recv()))


class _Worker:
    def __init__(self, task):
        self.connection, theirs = multiprocessing.Pipe()
        self.process = multiprocessing.Process(
            target=_serve, args=(theirs, self.connection, task), daemon=True
        )
        self.process.start()
        theirs.close()

    def give(self, seed, patience):
        self.seed, self.deadline = seed, time.monotonic() + patience
        self.connection.send(seed)

    def outcome(self, patience):
        """None while it is still at work. A worker that failed is stopped."""
        try:
            if self.connection.poll():
                return self.connection.recv()
        except (EOFError, OSError):
            self.stop()
            return Outcome(self.seed, "crashed", (f"its worker died with exit code {self.process.exitcode}",))
        if time.monotonic() < self.deadline:
            return None
        self.stop()
        return Outcome(self.seed, "hung", (f"its worker gave no answer in {patience:g} s",))

    def stop(self):
        self.process.kill()
        self.process.join()
        self.connection.close()


def outcomes(task, seeds, processes, patience):
    """`task(seed)` for each seed, as each ends. A worker gets `patience` seconds by the clock for one."""
    waiting, idle, busy = list(seeds)[::-1], [], []
    try:
        while waiting or busy:
            while waiting and len(busy) < processes:
                busy.append(idle.pop() if idle else _Worker(task))
                busy[-1].give(waiting.pop(), patience)
            wait(
                [worker.connection for worker in busy], min(each.deadline for each in busy) - time.monotonic()
            )
            for worker in list(busy):
                if (outcome := worker.outcome(patience)) is not None:
                    busy.remove(worker)
                    idle += [worker] * worker.process.is_alive()
                    yield outcome
    finally:
        for worker in idle + busy:
            worker.stop()
