"""The size of a certificate and the time to write and to check it, beside the same run without one.

Run: python -m benchmarks.certificates [PROBLEM.toml ...]. By default, the examples. Times are CPU seconds.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import boundfit as bf

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
RUNS = [("binary_sensor", "bounds"), ("binary_sensor", "center"), ("miso", "bounds"), ("miso", "fit")]


def timed(work: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    start = time.process_time()
    work(*arguments, **options)
    return time.process_time() - start


def measure(file: Path, command: str, target: Path) -> None:
    problem = bf.load(file)
    run, options = getattr(problem, command), {} if command == "bounds" else {"method": "two-stage"}
    plain, certified = timed(run, jobs=1, **options), timed(run, jobs=1, certificate=target, **options)
    print(
        f"{file.stem:24}{command:8}{plain:7.1f} s, with a certificate {certified:6.1f} s"
        f" (x{certified / plain:4.1f}), check {timed(problem.verify, target):5.1f} s,"
        f"{target.stat().st_size / 1e3:8,.0f} kB",
        flush=True,
    )
    target.unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path)
    parser.add_argument("--command", choices=["bounds", "center", "fit", "solve"], default="bounds")
    arguments = parser.parse_args()
    runs = [(file, arguments.command) for file in arguments.files]
    bf.load(EXAMPLES / "binary_sensor.toml").bounds()  # loads the compiled kernels
    with tempfile.TemporaryDirectory() as folder:
        for file, command in runs or [(EXAMPLES / f"{name}.toml", command) for name, command in RUNS]:
            measure(file, command, Path(folder) / "proof.json")


if __name__ == "__main__":
    main()
