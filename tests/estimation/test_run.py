import signal
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from boundfit.estimation.run import running


@pytest.fixture(autouse=True)
def _default_handler():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_the_first_ctrl_c_stops_and_the_second_aborts():
    with running({}) as control:
        assert not control.expired
        signal.raise_signal(signal.SIGINT)
        assert control.expired
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)


def test_the_handler_is_put_back_and_a_callers_own_is_kept():
    with running({}):
        pass
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    with running({}):
        assert signal.getsignal(signal.SIGINT) is signal.SIG_IGN


def test_other_threads_can_run():
    def deadline():
        with running({"time_limit": 100}) as control:
            return control.deadline - time.monotonic()

    with ThreadPoolExecutor(1) as pool:
        assert 50 < pool.submit(deadline).result() <= 100
