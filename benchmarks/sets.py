"""The uses of a feasible set: a tracker, hidden states and a frequency response.

Run: python -m benchmarks.sets [tracker | stream | states | bode ...]. Everything is on one thread.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import lfilter

import boundfit as bf
from benchmarks.measure import measure, peak_megabytes, run_parts

Work = Callable[[], Any]
_BOUND, _FIRST, _UPDATES = 0.1, 3000, 2000
_BELOW, _ABOVE = [1, -1.2, 0.5], [0, 1, 0.5]


def arx_record(count: int) -> dict[str, np.ndarray]:
    """Its errors fill their bound, so rows go on cutting the set."""
    u, errors = (np.random.default_rng(seed).uniform(-1, 1, count) for seed in (1, 2))
    return {"u": u, "y": lfilter(_ABOVE, _BELOW, u) + lfilter([_BOUND], _BELOW, errors)}


def arx(record: dict[str, np.ndarray], count: int) -> bf.Problem:
    first = {name: values[:count] for name, values in record.items()}
    return bf.models.arx(first, na=2, nb=2, equation_error=_BOUND)


def follow(tracker: bf.Tracker, record: dict[str, np.ndarray], count: int) -> float:
    """The seconds that each of so many more rows takes, with its ranges."""
    start = time.perf_counter()
    for row in range(tracker.rows, tracker.rows + count):
        tracker.update({"u": record["u"][row], "y": record["y"][row]})
        tracker.bounds()
    return (time.perf_counter() - start) / count


def updates() -> Work:
    record = arx_record(_FIRST + _UPDATES)
    return lambda: follow(arx(record, _FIRST).tracker(jobs=1), record, _UPDATES)


def solving_again() -> Work:
    problem = arx(arx_record(_FIRST + 1), _FIRST + 1)
    problem.bounds(jobs=1)
    return lambda: problem.bounds(jobs=1)


def highs() -> Work:
    """A model for each end, which keeps its basis and gains each row."""
    import highspy

    (u, y), every = arx_record(_FIRST + _UPDATES).values(), np.arange(4)
    matrix, sides = np.column_stack([-y[1:-1], -y[:-2], u[1:-1], u[:-2]]), y[2:]

    def work() -> float:
        models, first = [highspy.Highs() for _ in range(8)], _FIRST - 2
        for model, cost in zip(models, np.vstack([np.eye(4), -np.eye(4)]), strict=True):
            model.setOptionValue("output_flag", False)
            model.addVars(4, np.full(4, -np.inf), np.full(4, np.inf))
            layout = 4 * first, np.arange(first) * 4, np.tile(every, first), matrix[:first].ravel()
            model.addRows(first, sides[:first] - _BOUND, sides[:first] + _BOUND, *layout)
            model.changeColsCost(4, every, cost)
            model.run()
        start = time.perf_counter()
        for row in range(first, first + 100):
            for model in models:
                model.addRow(sides[row] - _BOUND, sides[row] + _BOUND, 4, every, matrix[row])
                model.run()
        return (time.perf_counter() - start) / 100

    return work


def tracker() -> None:
    own, again, peer = measure(updates).answer, measure(solving_again).seconds, measure(highs).answer
    print(f"An update with its ranges, after {_FIRST:,} rows: {1e6 * own:.0f} us")
    print(f"  bounds again: {1e3 * again:.1f} ms, {again / own:.0f} times as long")
    print(f"  warm-started HiGHS: {1e3 * peer:.1f} ms, {peer / own:.0f} times as long")


def long_run() -> Work:
    record = arx_record(1_000_000)

    def work() -> list[tuple[int, float, float]]:
        own, found = arx(record, 1000).tracker(jobs=1), []
        follow(own, record, 1000)
        for end in (10_000, 100_000, 1_000_000):
            found.append((end, follow(own, record, end - own.rows), peak_megabytes()))
        return found

    return work


def stream() -> None:
    for end, seconds, megabytes in measure(long_run).answer:
        print(f"Up to {end:,} rows, one at a time: {1e6 * seconds:.0f} us a row, {megabytes:.0f} MB")


def cart(count: int, causal: bool) -> Work:
    """Its speed is hidden, and a hidden force disturbs it."""
    u, w, errors = (np.random.default_rng(seed).uniform(-1, 1, count) for seed in (3, 4, 5))
    y = lfilter([0, 0.1], [1, -1], lfilter([0, 1], [1, -0.9], 0.1 * np.sign(u) + 0.01 * w))
    problem = bf.Problem(
        {"u": np.sign(u), "y": y + 0.05 * errors},
        ["y[t] = y[t-1] + 0.1*v[t-1]", "v[t] = 0.9*v[t-1] + 0.1*u[t-1] + w[t-1]"],
        unmeasured={"v": (-5, 5), "w": (-0.01, 0.01)},
        noise={"y": 0.05},
    )
    return lambda: problem.states(causal=causal, jobs=1).status.value


def output_error(count: int) -> bf.Problem:
    u, errors = (np.random.default_rng(seed).uniform(-1, 1, count) for seed in (6, 7))
    data = {"u": u, "y": lfilter(_ABOVE, _BELOW, u) + _BOUND * errors}
    return bf.models.oe(data, na=2, nb=2, noise={"y": 1.2 * _BOUND})


def asked(method: str, count: int, gap: float) -> Work:
    problem = output_error(count)
    return lambda: getattr(problem, method)(gap=gap, jobs=1).status.value


def states() -> None:
    runs = {
        "cart": [(cart, count, False) for count in (200, 2000)],
        "cart, causal": [(cart, count, True) for count in (200, 2000)],
        "output error": [(asked, "states", count, 1e-2) for count in (200, 2000)],
    }
    for label, pair in runs.items():
        short, long = (measure(*each) for each in pair)
        ratio = long.seconds / short.seconds
        times = f"200 rows {short.seconds:.2f} s, 2,000 rows {long.seconds:.1f} s"
        print(f"states, {label}: {times}, x {ratio:.1f}, {long.answer}, {long.megabytes:.0f} MB")


def bode() -> None:
    for gap in (5e-2, 1e-2, 1e-3):
        own, peer = (measure(asked, method, 500, gap) for method in ("bode", "bounds"))
        times = f"bode {own.seconds:.2f} s, bounds {peer.seconds:.2f} s"
        print(f"50 frequencies, gap {gap:g}: {times}, x {own.seconds / peer.seconds:.1f}, {own.answer}")


if __name__ == "__main__":
    run_parts(__doc__, (tracker, stream, states, bode))
