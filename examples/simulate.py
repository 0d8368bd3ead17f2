"""Simulates the two examples in the paper of Cerone, Lasserre, Piga and Regruto, and the tutorial's record.

python examples/simulate.py [--seed SEED] [--folder FOLDER]
"""

import argparse
from pathlib import Path

import numpy as np

DECIMALS = 6
"""Recorded values are rounded to this many decimals. The noise leaves room for that within its bounds."""


def binary_sensor(rng, samples=200, a=0.6, b=0.6):
    """Example 1: a first-order system, seen through a sensor that only says whether its output reaches 1."""
    u = rng.uniform(-2.5, 2.5, samples).round(DECIMALS)
    disturbance = rng.uniform(-0.1, 0.1, samples)
    output, state = np.empty(samples), 0.0
    for t in range(samples):
        state = output[t] = a * state + b * u[t] + disturbance[t]
    return {"u": u, "y": (output >= 1).astype(float)}


def miso(rng, samples=400, p=(1.0, 0.6, -0.5, 0.3, 0.8, -0.5), noise=1):
    """Example 2: a static model that is not linear in its parameters, with noise on all seven inputs."""
    gains = [p[0], p[0] * p[1], p[2], p[0] ** 2, p[3] * p[4], p[4] ** 2, p[3] * p[5]]
    inputs = rng.uniform(-1, 1, (len(gains), samples))

    def recorded(true, bound):
        return (true + noise * rng.uniform(-1, 1, samples) * (bound - 10.0**-DECIMALS)).round(DECIMALS)

    columns = {f"u{number}": recorded(true, 0.2) for number, true in enumerate(inputs, 1)}
    return {**columns, "y": recorded(gains @ inputs, 0.25)}


def heater(rng, samples=400):
    """For the tutorial: a second-order process with a delay of two samples and a disturbance up to 0.05."""
    power = np.repeat(rng.uniform(0, 10, samples // 4), 4).round(2)
    temperature = np.full(samples, 30.0)
    for t in range(2, samples):
        past = 1.1 * temperature[t - 1] - 0.3 * temperature[t - 2]
        temperature[t] = round(past + 0.4 * power[t - 2] + 4 + rng.uniform(-0.049, 0.049), 3)
    return {"time": np.arange(samples), "power": power, "temperature": temperature}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--seed", type=int, default=2014)
    parser.add_argument("--folder", type=Path, default=Path(__file__).parent / "data")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    for example in (binary_sensor, miso, heater):
        columns = example(np.random.default_rng(options.seed))
        table, path = np.column_stack(list(columns.values())), options.folder / f"{example.__name__}.csv"
        np.savetxt(path, table, fmt="%.10g", delimiter=",", header=",".join(columns), comments="")


if __name__ == "__main__":
    main()
