"""Small simulated problems, and their feasibility decided by one linear program for each parameter point."""

import numpy as np
from scipy.optimize import linprog
from scipy.signal import lfilter

import boundfit as bf

FIRST_ORDER = "y[t] = a*y[t-1] + b*u[t]"


def record(seed, count=20, *, denominator=(1, -0.6), noise_u=0.0, noise_y=0.1):
    random = np.random.default_rng(seed)
    u = random.uniform(-1, 1, count)
    y = lfilter([1.0], denominator, u)
    return {
        "u": u + random.uniform(-noise_u, noise_u, count),
        "y": y + random.uniform(-noise_y, noise_y, count),
    }


def first_order(data, *, noise_u=0.0, noise_y=0.1, **keywords):
    noise = {"y": noise_y} | ({"u": noise_u} if noise_u else {})
    return bf.Problem(
        data, FIRST_ORDER, **{"parameters": {"a": (-1, 1), "b": (0, 3)}, "noise": noise} | keywords
    )


def gain_range(data, a, noise_y, free=()):
    """The least and the greatest b that fit with this a (a number, or the coefficients of several lags)."""
    lags, count = np.atleast_1d(a), len(data["y"])
    recursion = np.eye(count) - sum(each * np.eye(count, k=-lag) for lag, each in enumerate(lags, 1))
    matrix = np.column_stack([-data["u"], recursion])[len(lags) :]
    box = [(0, 3)] + [
        (None, None) if t in free else (y - noise_y, y + noise_y) for t, y in enumerate(data["y"])
    ]
    ends = [
        linprog(sign * np.eye(count + 1)[0], A_eq=matrix, b_eq=np.zeros(len(matrix)), bounds=box)
        for sign in (1, -1)
    ]
    return [end.x[0] for end in ends] if all(end.status == 0 for end in ends) else []


def outer(bounds):
    return np.array([each.outer for each in bounds.parameters.values()])


def inner(bounds):
    return np.array([each.inner for each in bounds.parameters.values()])


def same_ranges(left, right, gap=1e-3):
    """Whether two arrays of outer ranges can both be within the gap of the same true ranges."""
    return bool((np.abs(left - right) <= 1.1 * gap * (left[:, 1:] - left[:, :1])).all())
