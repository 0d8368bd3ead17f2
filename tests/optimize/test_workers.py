import multiprocessing
import os
import signal
from concurrent.futures import ProcessPoolExecutor

import pytest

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
        workers, killed = client.run(os.getpid), []

        def kill_the_holder_of_the_data(progress):
            if progress.stage == "closing the gap" and not killed:
                holders = [address for address, keys in client.has_what().items() if keys]
                killed.append(workers[holders[0]])
                os.kill(killed[0], signal.SIGKILL)

        bounds = PROBLEM.bounds(executor=client, progress=kill_the_holder_of_the_data)
    assert killed
    assert bounds.status == "solved"
    assert outer(bounds) == alone
