"""Reproduces both examples in the paper of Cerone, Lasserre, Piga and Regruto, with its four figures.

python examples/paper.py [--folder FOLDER]

The paper's records are not published, so these come from simulate.py, which draws them as it describes.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from simulate import miso

import boundfit as bf

HERE = Path(__file__).parent


def save(axes, path):
    axes.figure.savefig(path, dpi=110)
    plt.close(axes.figure)
    print(f"  wrote {path}")


def show(label, result):
    point = ", ".join(f"{name} = {value:.3f}" for name, value in result.estimate.items())
    print(f"  {label}: {point}; worst case at most {result.value.upper:.4g} ({result.seconds:.1f} s)")


def binary_sensor(folder):
    print("Example 1: the conditional Chebyshev centre, from a binary sensor")
    problem = bf.load(HERE / "binary_sensor.toml")
    centres = {
        "conditional centre": problem.center(),
        "two-stage, order 2": problem.center(method="two-stage", order=2),
        "unconditional centre": problem.center(within="anywhere"),
    }
    for label, centre in centres.items():
        show(label, centre)
    save(bf.plot.feasible_set(problem, "a", "b", estimates=centres), folder / "figure1.png")
    save(bf.plot.value_polynomial(problem, centres["two-stage, order 2"], "a", "b"), folder / "figure2.png")


def static_model(folder):
    print("Example 2: the robust projection estimate of a static model with noisy inputs")
    problem = bf.load(HERE / "miso.toml")
    show("two-stage, order 2", problem.fit(method="two-stage", order=2))
    show("optimum", estimate := problem.fit())
    check = problem.validate(estimate, miso(np.random.default_rng(1), samples=100, noise=0))
    print(f"  on 100 new samples without noise, the largest error is {check.max_error:.3f}")
    save(bf.plot.validation(check), folder / "figure3.png")
    save(bf.plot.errors(check), folder / "figure4.png")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--folder", type=Path, default=Path("figures"))
    folder = parser.parse_args().folder
    folder.mkdir(parents=True, exist_ok=True)
    plt.switch_backend("agg")
    binary_sensor(folder)
    static_model(folder)


if __name__ == "__main__":
    main()
