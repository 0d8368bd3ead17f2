"""A tracker of a model whose equations each have their own error bound."""

import numpy as np
import pytest

from boundfit import Problem


def test_each_equation_keeps_its_bound_when_an_earlier_one_holds_at_no_row():
    tracker = Problem(
        {"u": [1.0, 1.0], "y": [2.0, 2.0], "z": [0.0, 1.0]},
        ["z[t] = a*z[t-1] + u[t]", "y[t] = b*u[t]"],
        parameters={"a": [-1, 1], "b": [0, 3]},
        equation_error={"z": 0.01, "y": 0.25},
    ).tracker(window=2, jobs=1)
    for _ in range(3):
        tracker.update({"u": 1.0, "y": 2.0, "z": np.nan})
    assert tracker.bounds(jobs=1)["b"].outer == pytest.approx((1.75, 2.25))
