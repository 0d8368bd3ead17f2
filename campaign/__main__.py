"""Run a soundness campaign: `python -m campaign 20000`.

Exits 1 if any answer is false or needlessly infinite, two statements of a problem disagree, or anything
crashes, hangs or overruns its time limit. `python -m campaign 1 --first N` repeats problem N.
"""

import argparse
import os
import sys
import time
from collections import Counter, defaultdict
from functools import partial

from campaign.jobs import JOBS, examine, job_of
from campaign.pool import outcomes

_PROGRESS_SECONDS = 60


def _options():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first problem's number")
    parser.add_argument("--seconds", type=float, default=2.0, help="the time limit for each run")
    parser.add_argument(
        "--only", nargs="+", choices=sorted({job.__name__ for job in JOBS}), help="these jobs"
    )
    parser.add_argument("--processes", type=int, default=os.cpu_count())
    parser.add_argument(
        "--patience", type=float, default=300.0, help="seconds after which a problem counts as hung"
    )
    return parser.parse_args()


def _show(outcome):
    if outcome.faults or outcome.refusal or outcome.status not in ("solved", "hurried"):
        restated = f" [{', '.join(outcome.rewritings)}]" * bool(outcome.rewritings)
        print(
            f"{outcome.seed}: {job_of(outcome.seed).__name__} {outcome.status} in {outcome.seconds:.1f} s:",
            outcome.label + restated,
            *(f"\n    FAULT: {fault}" for fault in outcome.faults[:2]),
            *[f"\n    refused in one statement only: {outcome.refusal}"] * bool(outcome.refusal),
            flush=True,
        )


def _summary(done):
    faulty, seconds = sum(bool(each.faults) for each in done), sum(each.seconds for each in done)
    return (
        f"{len(done)} problems, {faulty} with a fault, {seconds / max(len(done), 1):.3f} s of CPU time each"
    )


def _tally(done):
    """For each job its statuses, and for each rewriting how often both statements were answered."""
    counts = defaultdict(Counter)
    for outcome in sorted(done, key=lambda each: each.seed % len(JOBS)):
        counts[job_of(outcome.seed).__name__][outcome.status] += 1
    for outcome in done:
        answered = "refused in both" if outcome.status == "refused" else "compared"
        for name in outcome.rewritings:
            counts[f"restated, {name}"]["refused in one statement only" if outcome.refusal else answered] += 1
    for name, own in counts.items():
        yield f"{name}: " + ", ".join(f"{count} {status}" for status, count in own.most_common())


def main():
    options = _options()
    numbers = range(options.first, options.first + options.count)
    seeds = [seed for seed in numbers if not options.only or job_of(seed).__name__ in options.only]
    done, reported = [], time.monotonic()
    task = partial(examine, seconds=options.seconds)
    try:
        for outcome in outcomes(task, seeds, options.processes, options.patience):
            done.append(outcome)
            _show(outcome)
            if time.monotonic() > reported + _PROGRESS_SECONDS:
                print(f"so far, of {len(seeds)}: {_summary(done)}", flush=True)
                reported = time.monotonic()
    finally:
        print(*_tally(done), _summary(done), sep="\n")
    return any(each.faults for each in done)


if __name__ == "__main__":
    sys.exit(main())
