"""Time and peak memory of the paper's two examples by the two-stage method, as whole processes.

Run: python -m benchmarks.two_stage [--jobs N ...] [--seed SEED]. The records are simulated afresh.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

EXAMPLES = Path(__file__).resolve().parent.parent / "examples"
COMMAND = (sys.executable, "-m", "boundfit")
PAPER = "The paper, on a Pentium IV: Example 1 in 1,320 s and 891 MB, Example 2 in 7 hours and 1.9 GB."
TARGETS = "Targets: seconds and under a minute, within 1 GB; Example 1 at least x5 slower with Clarabel."


def run(label: str, *arguments: str | Path, base: float | None = None) -> float:
    """Run the command at order 2, print a line on it, and return its seconds."""
    start = time.perf_counter()
    command = [*COMMAND, *arguments, "--method", "two-stage", "--order", "2", "--json"]
    with (
        tempfile.TemporaryFile() as log,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log) as process,
    ):
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            log.seek(0)
            sys.exit(f"{label} failed:\n{log.read().decode()}")
    seconds = time.perf_counter() - start
    megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    print(
        f"  {label:28}{seconds:7.1f} s ({usage.ru_utime + usage.ru_stime:6.1f} CPU){megabytes:6.0f} MB"
        f"  bound {json.loads(output)['value']['upper']:.6g}"
        + (f"  time x{seconds / base:.1f}" if base else ""),
        flush=True,
    )
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", nargs="+", default=["1", "2"])
    parser.add_argument("--seed", default="1")
    options = parser.parse_args()
    print(PAPER, TARGETS, sep="\n")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        simulate = [
            sys.executable,
            EXAMPLES / "simulate.py",
            "--seed",
            options.seed,
            "--folder",
            folder / "data",
        ]
        subprocess.run(simulate, check=True, stdout=subprocess.DEVNULL)
        first, second = (shutil.copy(EXAMPLES / file, folder) for file in ("binary_sensor.toml", "miso.toml"))
        run("warming the compile cache", "center", first)
        for jobs in options.jobs:
            print(f"threads: {jobs}")
            base = run("Example 1, 200 samples", "center", first, "--jobs", jobs)
            run(
                "the same with Clarabel",
                "center",
                first,
                "--jobs",
                jobs,
                "--sdp-solver",
                "clarabel",
                base=base,
            )
            run("Example 2, 400 samples", "fit", second, "--jobs", jobs)


if __name__ == "__main__":
    main()
