"""Run a soundness campaign: `python -m campaign 20000`.

Exits 1 if any answer is false or needlessly infinite, or anything crashes.
"""

import argparse
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from campaign.jobs import JOBS, examine


def run(seed, seconds):
    start = time.process_time()
    try:
        job, label, status, faults = examine(seed, seconds)
    except Exception as error:
        job, label, status, faults = JOBS[seed % len(JOBS)].__name__, "", "crashed", [repr(error)]
    return seed, job, label, status, faults, time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first problem's number")
    parser.add_argument("--seconds", type=float, default=2.0, help="the time limit for each run")
    parser.add_argument(
        "--only", nargs="+", choices=sorted({job.__name__ for job in JOBS}), help="these jobs"
    )
    parser.add_argument("--processes", type=int, default=None)
    options = parser.parse_args()
    numbers = range(options.first, options.first + options.count)
    seeds = [seed for seed in numbers if not options.only or JOBS[seed % len(JOBS)].__name__ in options.only]
    tally, faulty = Counter(), 0
    with ProcessPoolExecutor(options.processes) as pool:
        runs = pool.map(partial(run, seconds=options.seconds), seeds, chunksize=4)
        for seed, job, label, status, faults, spent in runs:
            tally[job, status] += 1
            faulty += bool(faults)
            if faults or status not in ("solved", "hurried"):
                print(
                    f"{seed}: {job} {status} in {spent:.1f} s: {label}",
                    *faults[:2],
                    sep="\n    FAULT: ",
                    flush=True,
                )
    for name in dict.fromkeys(job for job, _ in tally):
        print(
            f"{name}:", ", ".join(f"{n} {status}" for (job, status), n in tally.most_common() if job == name)
        )
    print(f"{len(seeds)} problems, {faulty} with a fault")
    return bool(faulty)


if __name__ == "__main__":
    sys.exit(main())
