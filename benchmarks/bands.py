"""Bands in free simulation, on records that no model of the family explains well.

Run: python -m benchmarks.bands. Each plant has a slow pole and dynamics that the model lacks, and the
bound is 1.25 times the least that fits, as on a measured record. The nominal model's peer is SciPy's fit.
"""

import statistics
import time

import numpy as np
from scipy import optimize, signal

import boundfit as bf

ROWS, HELD_OUT, GAP = 300, 200, 0.1
CASES = {  # the plant's poles and its input's curvature; the family and its orders
    "first order for second": ([0.95, 0.5], 0.0, "oe", {"na": 1, "nb": 1}),
    "first order, very slow": ([0.99, 0.7], 0.0, "oe", {"na": 1, "nb": 2}),
    "second order for third": ([0.95, 0.7, 0.4], 0.0, "oe", {"na": 2, "nb": 2}),
    "second order, cancelling": ([0.97], 0.1, "oe", {"na": 2, "nb": 1}),
    "second order, ringing": (
        [0.93 * np.exp(0.4j), 0.93 * np.exp(-0.4j), 0.5],
        0.0,
        "oe",
        {"na": 2, "nb": 2},
    ),
    "Hammerstein": ([0.95, 0.5], 0.3, "hammerstein", {"na": 1, "nb": 2, "degree": 2}),
    "ARX": ([0.9, 0.5, 0.3], 0.0, "arx", {"na": 2, "nb": 2}),
}


def record(poles: list[complex], curvature: float, seed: int) -> dict[str, np.ndarray]:
    random, below = np.random.default_rng(seed), np.poly(poles).real
    u = np.repeat(random.uniform(-1, 1, (ROWS + HELD_OUT) // 10), 10)
    y = signal.lfilter([0, below.sum()], below, u + curvature * u**2)
    return {"u": u + 5, "y": 20 + y + 0.01 * y.std() * random.uniform(-1, 1, len(u))}


def scipy_error(data: dict[str, np.ndarray], na: int, nb: int) -> float:
    """The held-out error of an output-error fit that starts from the equation-error one."""

    def errors(p: np.ndarray, rows: slice) -> np.ndarray:
        u, y, lag, below = data["u"][rows], data["y"][rows], max(na, nb), [1, *p[:na]]
        drive = signal.lfilter([0, *p[na:-1]], 1, u)[lag:] + p[-1]
        return signal.lfilter([1], below, drive, zi=signal.lfiltic([1], below, y[lag - 1 :: -1]))[0] - y[lag:]

    u, y, lag = data["u"][:ROWS], data["y"][:ROWS], max(na, nb)
    past = [-y[lag - k : -k] for k in range(1, na + 1)] + [u[lag - k : -k] for k in range(1, nb + 1)]
    start = np.linalg.lstsq(np.column_stack([*past, np.ones(ROWS - lag)]), y[lag:])[0]
    found = optimize.least_squares(errors, start, args=(slice(ROWS),), x_scale="jac").x
    return float(np.sqrt(np.mean(errors(found, slice(ROWS, None)) ** 2)))


def main() -> None:
    print(f"{'Model':27}{'noise':>7}{'band':>8}  proved / attained  width / range  nominal / SciPy")
    ratios = []
    for seed, (name, (poles, curvature, family, orders)) in enumerate(CASES.items()):
        data, make = record(poles, curvature, seed), getattr(bf.models, family)

        def problem(bound: float) -> bf.Problem:
            errors = {"equation_error": bound} if family == "arx" else {"noise": {"y": bound}}  # noqa: B023
            return make(data, **orders, **errors, offset=True, stable=True, rows=(1, ROWS))  # noqa: B023

        start, least = time.perf_counter(), problem(1).noise(gap=0.02).value.upper
        middle, stated, new = time.perf_counter(), problem(1.25 * least), {"rows": (ROWS + 1, None)}
        band = stated.predict(data, mode="simulation", gap=GAP, **new)
        ratios.append(np.nanmedian((band.upper - band.lower) / (band.attained_upper - band.attained_lower)))
        line = (
            f"{name:27}{middle - start:5.1f} s{band.seconds:6.1f} s{ratios[-1]:19.2f}{band.width_share:15.2f}"
        )
        if family == "oe":
            own = stated.validate(stated.nominal(gap=0.5), data, **new).rms_error
            line += f"{own / scipy_error(data, orders['na'], orders['nb']):17.2f}"
        print(line, flush=True)
    print(f"Median of proved / attained: {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    main()
