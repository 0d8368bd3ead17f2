"""One problem of a campaign while it is examined: its random choices, its timed runs and its faults."""

import time
from contextlib import contextmanager

import numpy as np

import boundfit as bf
from campaign.agreement import disagreements
from campaign.rewriting import ORIGIN, RESIDUALS, Spelling, pick, restate

MOST_OVERRUN = 2.0  # seconds of CPU time by which a run may pass its time limit
_HURRIED = (0.0, 0.001, 0.003, 0.01, 0.03)  # seconds, for one problem in eight
_SECOND_SHARE = 0.125  # of the time limit, for the second statement. A stopped run's bounds must hold too.


class Trial:
    def __init__(self, seed, seconds):
        self.seed, self.random = seed, np.random.default_rng([seed, 1])
        self.hurried = bool(self.random.random() < 1 / 8)
        limit = self.pick(_HURRIED) if self.hurried else seconds
        self.options = {"gap": 1e-2, "time_limit": limit, "jobs": 1}
        self.second_limit = _SECOND_SHARE * seconds
        self.faults, self.overruns = [], []
        self.rewritings, self.refusal = (), None  # of the second statement; the error if only one is refused

    def pick(self, choices):
        return pick(self.random, choices)

    @contextmanager
    def timed(self, limit, searches=1):
        """Notes an overrun, if the block takes longer than so many searches with this time limit may."""
        start = time.process_time()
        yield
        if (spent := time.process_time() - start) > searches * limit + MOST_OVERRUN:
            self.overruns.append(f"a run with a time limit of {limit} s took {spent:.1f} s of CPU time")

    def ask(self, question, *arguments, **choices):
        """The answer of a problem's method, with the options of this trial."""
        options = self.options | choices
        with self.timed(options["time_limit"]):
            return question(*arguments, **options)

    def restate(self, case, keeping=()):
        """Another statement, whose checked points lie as near to the set as those of the first."""
        spelling = Spelling(case.keywords, case.closed_form)
        if not case.is_sliver:
            spelling = restate(spelling, self.random, [*keeping, *[RESIDUALS, ORIGIN] * case.has_exact_rows])
        self.rewritings = spelling.rewritings
        return spelling

    def ask_again(self, spelling, question, **choices):
        """The answer to the second statement, or None if that is refused."""
        try:
            choices = {"time_limit": self.second_limit} | choices
            return self.ask(getattr(spelling.problem(), question), **choices)
        except bf.InputError as error:
            return self.refused(error)

    def refused(self, error):
        self.refusal = str(error).splitlines()[0]

    def compare(self, case, first, second, spelling):
        if second is not None:
            found = disagreements(case, first, second, spelling, self.options["gap"])
            self.faults += [f"restated: {fault}" for fault in found]

    def twice(self, case, question, keeping=(), again=None, **choices):
        """The answer to the case as it was drawn, after comparing it with that to another statement.

        `keeping` lists what the rewriting must not change, and `again` has other options for the second run.
        """
        spelling = self.restate(case, keeping)
        second = self.ask_again(spelling, question, **choices | (again or {}))
        try:
            first = self.ask(getattr(case.problem(), question), **choices)
        except bf.InputError as error:
            self.refusal = None if second is None else str(error).splitlines()[0]
            raise
        self.compare(case, first, second, spelling)
        return first

    def restated_bounds(self, case, keeping):
        """The ranges from another statement, to check an answer against. If it is refused, from the first."""
        found = self.ask_again(self.restate(case, keeping), "bounds")
        return found or self.ask(case.problem().bounds)
