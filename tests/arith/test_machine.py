import ctypes
import ctypes.util
import math
import platform
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from fractions import Fraction

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import boundfit as bf
from boundfit.arith.norms import dual_vector
from boundfit.minmax.oracles.residuals import safe_norm
from boundfit.search.control import Control
from boundfit.search.workers import Workers
from tests.search.test_workers import Queueing

LINE = bf.Problem({"u": [1.0, 2.0], "y": [1.0, 2.0]}, "y = k*u", parameters=["k"], noise={"y": 0.1})
FLUSH = 0x8000
on_x86 = pytest.mark.skipif(
    (platform.machine(), platform.libc_ver()[0]) != ("x86_64", "glibc"), reason="sets bits of x86's MXCSR"
)


def set_mode(bits):
    """Set these bits of the calling thread's control register, and clear the other modes."""
    library, environment = ctypes.CDLL(ctypes.util.find_library("m")), (ctypes.c_uint32 * 8)()
    library.fegetenv(environment)
    environment[7] = environment[7] & ~0xE040 | bits
    library.fesetenv(environment)


@contextmanager
def mode(bits):
    try:
        set_mode(bits)
        yield
    finally:
        set_mode(0)


@on_x86
@pytest.mark.parametrize(
    ("bits", "message"),
    [(FLUSH, "flushes"), (0x40, "flushes"), (0x2000, "nearest"), (0x4000, "nearest"), (0x6000, "nearest")],
)
def test_another_floating_point_mode_is_refused(bits, message):
    with pytest.raises(bf.InputError, match=message), mode(bits):
        LINE.bounds()
    assert LINE.bounds().status == "solved"


@on_x86
def test_so_is_one_that_is_set_during_a_run():
    with pytest.raises(bf.InputError, match="flushes"), mode(0):
        LINE.bounds(progress=lambda _: set_mode(FLUSH))


@on_x86
def test_or_in_a_worker():
    pool = ThreadPoolExecutor(1, initializer=set_mode, initargs=(FLUSH,))
    with pool, pytest.raises(bf.InputError, match="a worker thread flushes"):
        Workers("data", Control(executor=pool)).map(max, range(2))
    with pytest.raises(bf.InputError, match="a worker process flushes"), mode(FLUSH):
        Workers("data", Control(executor=Queueing(0))).map(max, range(2))


def test_overlapping_calls_give_blas_its_threads_back():
    def threads():
        return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

    with threadpool_limits(2, user_api="blas"):
        before, first, second = threads(), Workers(0, Control(jobs=2)), Workers(0, Control(jobs=2))
        first.__exit__()
        assert set(threads()) <= {1}
        second.__exit__()
        assert threads() == before


def test_norms_are_bounded_whatever_the_order_of_summation(monkeypatch):
    """Added one by one to 1, each of these terms is lost."""

    def in_turn(vector, order):
        return np.add.accumulate(np.abs(vector) ** order)[-1] ** (1 / order)

    for module in ("arith.norms", "minmax.oracles.residuals"):
        monkeypatch.setattr(f"boundfit.{module}.norm", in_turn)
    sizes = np.append(1.0, np.full(100_000, 2.0**-27))
    assert Fraction(safe_norm(sizes, 2)) ** 2 >= 1 + Fraction(100_000, 2**54)
    assert math.fsum(dual_vector(sizes, 2) ** 2) < 1
