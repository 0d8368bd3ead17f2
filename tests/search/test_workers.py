import multiprocessing
import os
import signal
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from threading import Event

import pytest

from boundfit.search import workers
from boundfit.search.control import Control
from boundfit.search.workers import ExecutorWarning, Workers
from tests.properties.records import first_order, outer, record

PROBLEM = first_order(record(3, count=200, noise_u=0.05), noise_u=0.05)


@pytest.fixture(scope="module")
def alone():
    """Other processes may round sums differently in the last place."""
    return pytest.approx(outer(PROBLEM.bounds(jobs=1)), rel=1e-9)


def test_the_answer_is_the_same_on_any_number_of_threads(alone):
    assert outer(PROBLEM.bounds(jobs=3)) == alone


def test_a_process_pool_gives_the_same_answer(alone):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert outer(PROBLEM.bounds(executor=pool)) == alone


def test_dask_gives_the_same_answer_though_a_worker_is_killed(alone):
    distributed = pytest.importorskip("distributed")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(**options) as cluster, distributed.Client(cluster) as client:
        pids, killed = client.run(os.getpid), []

        def kill_the_holder_of_the_data(progress):
            holders = [address for address, keys in client.has_what().items() if keys]
            if progress.stage == "closing the gap" and holders and not killed:
                killed.append(pids[holders[0]])
                os.kill(killed[0], signal.SIGKILL)

        bounds = PROBLEM.bounds(executor=client, progress=kill_the_holder_of_the_data)
    assert killed
    assert bounds.status == "solved"
    assert outer(bounds) == alone


def deadline(context, item, control):
    return control.deadline


def fail(context, item, control):
    raise KeyError(item)


class Queueing(Executor):
    """Runs the tasks as another process would, but each after a delay, and never if that is None."""

    def __init__(self, delay):
        self.delay, self.futures = delay, []

    def submit(self, call, *arguments):
        self.futures.append(Future())
        if self.delay is not None:
            time.sleep(self.delay)
            try:
                self.futures[-1].set_result(call(*arguments))
            except Exception as error:
                self.futures[-1].set_exception(error)
        return self.futures[-1]


@pytest.mark.parametrize("seconds", [0.15, 100])
def test_a_task_that_starts_late_has_the_same_deadline(seconds):
    control = Control(deadline=time.monotonic() + seconds, executor=Queueing(0.1))
    found = Workers("data", control).map(deadline, range(4))
    assert found == pytest.approx([control.deadline] * 4, abs=0.09, rel=0)


def test_an_executor_that_never_answers_does_not_hold_up_the_bounds(monkeypatch, alone):
    monkeypatch.setattr(workers, "_GRACE", 0.05)
    executor = Queueing(None)
    with pytest.warns(ExecutorWarning, match="had not answered"):
        bounds = PROBLEM.bounds(executor=executor, time_limit=1.5)
    assert bounds.status == "limit"
    assert (outer(bounds)[:, 0] <= alone.expected[:, 0]).all()
    assert (outer(bounds)[:, 1] >= alone.expected[:, 1]).all()
    assert all(future.cancelled() for future in executor.futures)


def test_a_busy_thread_pool_does_not_hold_up_the_deadline():
    with ThreadPoolExecutor(1) as pool:
        pool.submit((free := Event()).wait)
        control = Control(deadline=time.monotonic() + 0.1, executor=pool)
        try:
            assert Workers("data", control).map(deadline, range(2)) == [control.deadline] * 2
        finally:
            free.set()


def test_a_fault_of_the_task_itself_is_raised():
    with pytest.raises(KeyError), Workers("data", Control(jobs=2)) as threads:
        threads.map(fail, range(2))
    with pytest.raises(KeyError), pytest.warns(ExecutorWarning):
        Workers("data", Control(executor=Queueing(0))).map(fail, range(2))


@contextmanager
def local_cluster(count):
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(n_workers=count, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster.scheduler_address, timeout=2) as client,
    ):
        yield cluster, client


def test_a_dask_cluster_without_workers_is_reported_and_the_work_is_done_here(alone):
    with local_cluster(0) as (_, client), pytest.warns(ExecutorWarning, match="has no workers") as caught:
        assert outer(PROBLEM.bounds(executor=client)) == alone
    assert [each.category for each in caught].count(ExecutorWarning) == 1


def test_so_is_a_dask_cluster_that_is_lost(alone):
    with local_cluster(1) as (cluster, client), pytest.warns(ExecutorWarning, match="cluster failed"):
        bounds = PROBLEM.bounds(executor=client, progress=lambda _: cluster.close())
    assert (bounds.status, outer(bounds)) == ("solved", alone)
