"""Loading a CSV file of a million rows, against `pandas.read_csv`. Run: python -m benchmarks.reading"""

import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from boundfit.io import read_table

ROWS = 1_000_000
REPEATS = 5
TARGET = 2.0


def records() -> Iterator[tuple[str, pd.DataFrame, dict[str, Any], dict[str, Any]]]:
    """Each file's description, content, pandas's settings for reading it, and further ones for writing it."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(ROWS, 2)), columns=["u", "y"])
    yield "6 decimals", frame, {}, {"float_format": "%.6f"}
    yield "17 digits", frame, {}, {}
    yield (
        "decimal commas, CRLF",
        frame,
        {"sep": ";", "decimal": ","},
        {"float_format": "%.6f", "lineterminator": "\r\n"},
    )
    logged = frame.assign(y=frame["y"].mask(rng.random(ROWS) < 0.01))
    logged.insert(0, "time", pd.date_range("2024-01-01", periods=ROWS, freq="s"))
    yield "dates, 1% gaps", logged, {}, {"float_format": "%.6f"}


def load(path: Path) -> dict[str, Any]:
    return read_table(path).columns(["u", "y"])


def cpu_seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def main() -> None:
    print(f"Reading {ROWS:,} rows: least CPU time of {REPEATS} runs. Target: a ratio of at most {TARGET:g}.")
    print(f"{'File':<28}{'boundfit':>10}{'pandas':>10}{'ratio':>8}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "record.csv"
        for name, frame, settings, style in records():
            frame.to_csv(path, index=False, **settings, **style)
            peer = pd.read_csv(path, **settings)
            for column, values in load(path).items():
                np.testing.assert_allclose(values, peer[column], rtol=1e-12)
            contenders = partial(load, path), partial(pd.read_csv, path, **settings)
            ours, theirs = np.min(
                [[cpu_seconds(each) for each in contenders] for _ in range(REPEATS)], axis=0
            )
            print(f"{name:<28}{ours:>9.3f}s{theirs:>9.3f}s{ours / theirs:>8.2f}")


if __name__ == "__main__":
    main()
