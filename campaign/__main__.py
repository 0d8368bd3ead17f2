"""Run a soundness campaign: `python -m campaign 10000`.

Exits 1 if any answer is unsound, or anything crashes.
"""

import argparse
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from campaign.checks import examine
from campaign.problems import draw


def run(seed, seconds):
    case, start = draw(seed), time.process_time()
    try:
        estimator, status, faults = examine(case, seed, seconds)
    except Exception as error:
        estimator, status, faults = "any", "crashed", [repr(error)]
    return seed, case.label, estimator, str(status), faults, time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first problem's number")
    parser.add_argument("--seconds", type=float, default=3.0, help="the time limit for each problem")
    parser.add_argument("--processes", type=int, default=None)
    options = parser.parse_args()
    tally, unsound = Counter(), 0
    with ProcessPoolExecutor(options.processes) as pool:
        seeds = range(options.first, options.first + options.count)
        for seed, label, estimator, status, faults, spent in pool.map(
            partial(run, seconds=options.seconds), seeds, chunksize=4
        ):
            tally[status] += 1
            unsound += bool(faults)
            if faults or status != "solved":
                print(
                    f"{seed}: {estimator} {status} in {spent:.1f} s: {label}",
                    *faults[:2],
                    sep="\n    FAULT: ",
                    flush=True,
                )
    print(
        f"{options.count} problems, {unsound} with a fault:",
        ", ".join(f"{n} {status}" for status, n in tally.most_common()),
    )
    return bool(unsound)


if __name__ == "__main__":
    sys.exit(main())
