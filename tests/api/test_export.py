"""A delay is exported as a system that behaves like it, or the error names the highest order that does."""

import re
from fractions import Fraction
from itertools import zip_longest

import numpy as np
import pytest

import boundfit as bf


@pytest.fixture(scope="module")
def process():
    data = {"t": np.arange(6.0), "u": [0, 1, 1, 1, 1, 1], "y": [0, 0, 0.3, 0.5, 0.6, 0.7]}
    priors = {"K": (0, 5), "tau1": (0.1, 9), "delay": (0, 2), "y0": (-1, 1)}
    return bf.models.process(data, time="t", poles=1, parameters=priors, noise={"y": 0.1})


def is_stable(denominator):
    """Routh's test in exact arithmetic, since roots of such a high degree are found inaccurately."""
    upper, lower = ([Fraction(each) for each in denominator[first::2]] for first in (0, 1))
    while lower and lower[0] > 0:
        pairs = zip_longest(upper[1:], lower[1:], fillvalue=0)
        upper, lower = lower, [above - upper[0] / lower[0] * below for above, below in pairs]
    return not lower


@pytest.mark.parametrize("delay", [1e-12, 1e-6, 0.01, 2.2, 500, 1e6, 1e12])
def test_the_highest_order_that_is_offered_behaves_like_the_delay(process, delay):
    point = {"K": 2, "tau1": 3 * delay, "delay": delay, "y0": 0}
    for export, order in ((process.to_control, 500), (process.to_scipy, 10**30)):
        with pytest.raises(bf.InputError, match="pade: the order may be at most") as error:
            export(point, pade=order)
    most = int(re.search(r"at most (\d+)", str(error.value))[1])
    assert most >= 20

    steps = np.linspace(0, 10, 101)
    response = process.to_scipy(point, pade=most).step(T=delay * steps)[1]
    np.testing.assert_allclose(response, -2 * np.expm1(-np.maximum(steps - 1, 0) / 3), atol=0.01)
    system = process.to_control(point, pade=most)
    assert is_stable(system.den[0][0])
    assert system(1j / delay) == pytest.approx(2 * np.exp(-1j) / (3j + 1))


def test_without_a_delay_any_order_gives_the_lag_alone(process):
    system = process.to_scipy({"K": 2, "tau1": 4, "delay": 0, "y0": 0}, pade=500)
    assert (system.A.item(), system.B.item() * system.C.item()) == (-0.25, 0.5)
