"""Runs a scan: for each output it searches the structures, chooses one, and finds the factors."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from boundfit.estimation.questions.diagnosis import MARGIN
from boundfit.estimation.questions.scan.choice import chosen, leaders, shortlist
from boundfit.estimation.questions.scan.factors import Outcome, attained, covering_factor, proved
from boundfit.estimation.questions.scan.fits import Fit, fitted
from boundfit.estimation.questions.scan.orders import Grid
from boundfit.estimation.questions.scan.signs import OpenSigns, open_signs
from boundfit.estimation.questions.scan.subject import Candidate, Subject, contents_by_output
from boundfit.estimation.questions.scan.terms import TermSelection
from boundfit.estimation.results.answers import Point, Scan
from boundfit.estimation.spec.families import FAMILIES, structure_of
from boundfit.estimation.spec.record import ArrayTable
from boundfit.estimation.spec.statement import KEYS, Statement
from boundfit.estimation.spec.values import Place, is_list, read_choice
from boundfit.search.control import Control, capped, share
from boundfit.search.outcomes import Status
from boundfit.search.workers import Workers

_BATCH = 8  # structures that each job takes between two progress reports
_THREADED_ROWS = 2000  # on a shorter record most of the time is spent in Python, where threads do not help
_ROUNDS = 20  # the most times that a search moves on to the neighbours of its leaders
_ROWS_EACH = 3  # a search goes on from a structure only if it has this many rows for each parameter
_SHORTLIST = 6  # of the structures that a search fits, this many of the best get a factor: see `shortlist`
_SEARCH_SHARE = 0.6  # of a time limit goes to the fits, and the rest to the factors
_POOR = 2.0  # a structure is passed over if it needs this many times the factor of a smaller one
_WORTH_A_SIGN = 3.0  # further poles that leave the sign of a gain open must divide the error by this
_PROOF_SECONDS = 6.0  # by the clock, at effort 1, for all proofs that an attained factor is the least
_UNPROVED = (
    "A factor with 0 as its lower bound is attained, and not proved to be the least. A larger `effort` "
    "allows more proofs."
)
_TRY_OUTPUT_ERROR = (
    'These factors bound the error one step ahead. For a model to simulate, add `family="oe"`, or compare '
    'with `family=["arx", "oe"]`.'
)
_CUT_SHORT = "The search was stopped early, so it may have missed a better structure."
_KEPT_TERMS = "No terms were selected, since the coefficients' priors refer to the full list of terms."
_NOT_COVERED = "No model of the suggested structure was found to explain the held-out rows at any factor."
_LINKED = (
    "Each output was scanned by itself, without what links it to the others. The suggested bounds may then "
    "be too small for the whole model: check them with `noise`."
)

_Job = tuple[Candidate, Point | None]
"""A structure to fit, and perhaps the point of a similar one to start from."""


class _Scanner:
    """The scan of one output."""

    def __init__(self, subject: Subject, grids: Sequence[Grid]) -> None:
        self.subject, self.grids = subject, grids
        self.fits: dict[Candidate, Fit | None] = {}  # None if the structure cannot be stated on this record
        self.outcomes: dict[Candidate, Outcome] = {}
        self.notes: list[str] = []
        self.suggested: Candidate | None = None

    def _in_batches(
        self, task: Callable[[Subject, Any, Control], Any], items: Sequence[Any], stage: str, control: Control
    ) -> Iterator[Any]:
        size = _BATCH * (control.jobs if control.executor is None else 8)
        with Workers(self.subject, control, threads=sum(self.subject.rows) > _THREADED_ROWS) as workers:
            for start in range(0, len(items), size):
                control.report(stage, steps=len(self.fits))
                yield from workers.map(task, items[start : start + size])

    def _fit(self, jobs: Iterable[_Job], control: Control) -> None:
        """Fit those structures that are new."""
        waiting = [job for job in dict(jobs).items() if job[0] not in self.fits]
        for job, fit in zip(
            waiting, self._in_batches(fitted, waiting, "fitting structures", control), strict=True
        ):
            self.fits[job[0]] = fit

    def _fits_of(self, family: str | None = None) -> list[Fit]:
        return [fit for fit in self.fits.values() if fit and family in (None, fit.candidate.family)]

    def _climb(
        self,
        among: Callable[[], Iterable[Fit]],
        neighbours: Callable[[Fit], Iterable[_Job]],
        control: Control,
    ) -> None:
        """Fit the neighbours of the leading structures, until the leaders no longer change."""
        visited: set[Candidate] = set()
        for _ in range(_ROUNDS):
            new = [fit for fit in leaders(among()) if fit.candidate not in visited]
            new = [fit for fit in new if _ROWS_EACH * fit.parameters <= sum(self.subject.rows)]
            if not new or control.expired:
                return
            visited |= {fit.candidate for fit in new}
            self._fit((job for fit in reversed(new) for job in neighbours(fit)), control)

    def search(self, grid: Grid, control: Control) -> None:
        self._fit(((candidate, None) for candidate in grid.first()), control)
        if grid.open:
            self._climb(
                lambda: self._fits_of(grid.family),
                lambda fit: (
                    (each, None if grid.has_terms else fit.point) for each in grid.neighbours(fit.candidate)
                ),
                control,
            )
        if grid.has_terms and (best := chosen(self._fits_of(grid.family))) and not control.expired:
            if _has_priors_on_terms(self.subject.content):
                self.notes.append(_KEPT_TERMS)
                return
            selection = TermSelection(grid, best.candidate, control)
            self._fit([(selection.first, None)], control)
            self._climb(
                lambda: (fit for fit in self._fits_of(grid.family) if fit.candidate.terms),
                selection.neighbours,
                control,
            )

    def _attain(self, fits: Iterable[Fit], control: Control) -> None:
        waiting = list({fit.candidate: fit for fit in fits if fit.candidate not in self.outcomes}.values())
        for fit, outcome in zip(
            waiting, self._in_batches(attained, waiting, "finding factors", control), strict=True
        ):
            self.outcomes[fit.candidate] = outcome

    def _factor(self, fit: Fit) -> float:
        factor = self.outcomes[fit.candidate].trial.factor
        return max(factor.upper, factor.floor)

    def choose(self, control: Control) -> None:
        """Suggest a structure that some model fits, and find the factors of its rivals and of any grid."""
        fits = self._fits_of()
        asked = {candidate for grid in self.grids if not grid.open for candidate in grid.first()}
        listed = [fit for fit in fits if fit.candidate in asked]
        searched = [fit for fit in fits if fit.candidate not in asked]
        listed += searched if (best := chosen(fits)) is None else shortlist(searched, _SHORTLIST)
        self._attain([*filter(None, [best]), *listed], control)
        while (best := chosen(fits)) is not None:
            self._attain([best], control)
            rivals = [fit for fit in listed if fit.candidate.family == best.candidate.family]
            smaller = min((self._factor(fit) for fit in rivals if fit.size < best.size), default=math.inf)
            if self._factor(best) < _POOR * smaller:
                break
            fits.remove(best)
        if best is None:  # least squares has judged none, as with very few rows
            best = chosen(replace(fit, error=self._factor(fit)) for fit in listed)
        self.suggested = None if best is None else best.candidate

    def _review(self, fit: Fit, control: Control) -> tuple[float, OpenSigns]:
        """The factor for a structure's problem file, and the signs that this leaves open."""
        trial, needed = self.outcomes[fit.candidate].trial, self._factor(fit)
        if self.subject.held_out:
            covering = covering_factor(self.subject, fit, trial, control)
            self.notes += [_NOT_COVERED] * (covering == math.inf)
            needed = needed if covering == math.inf else max(needed, covering)
        if trial.estimate is None:
            return MARGIN * needed, OpenSigns()
        return MARGIN * needed, open_signs(
            self.subject, fit.candidate, trial.estimate, MARGIN * needed, control
        )

    def _with_fewer_poles(self, fit: Fit, control: Control) -> Fit | None:
        """The best structure with fewer poles, but at least two, if it is not far worse."""
        fewer = chosen(each for each in self._fits_of(fit.candidate.family) if 2 <= each.poles < fit.poles)
        if fewer is None or fewer.error > _WORTH_A_SIGN * fit.error:
            return None
        self._attain([fewer], control)
        return fewer if self._factor(fewer) < math.inf else None

    def review(self, control: Control) -> None:
        """Give the suggested structure the factor for its problem file, and warn of its weak points.

        A slow pole that a zero nearly cancels can follow a drift in the record, but spoils the gains. So a
        search takes fewer poles if those decide the sign of more gains, unless the user's own rows judge it.
        """
        if self.suggested is None or (fit := self.fits[self.suggested]) is None:
            return
        control.report("checking the suggested structure")
        grid = next(grid for grid in self.grids if grid.family == fit.candidate.family)
        factor, signs = self._review(fit, control)
        doubtful = signs.gains and grid.open and not self.subject.held_out
        if doubtful and (fewer := self._with_fewer_poles(fit, control)):
            other_factor, other_signs = self._review(fewer, control)
            if len(other_signs.gains) < len(signs.gains):
                self.notes += [
                    f"The sign of the gain from {name} to {self.subject.output} rests on na = {fewer.poles}. "
                    f"With na = {fit.poles}, which fits better, it is undetermined."
                    for name in signs.gains
                    if name not in other_signs.gains
                ]
                fit, factor, signs = fewer, other_factor, other_signs
        outcome, self.suggested = self.outcomes[fit.candidate], fit.candidate
        self.outcomes[fit.candidate] = replace(outcome, trial=replace(outcome.trial, suggested_factor=factor))
        for key in () if fit.candidate.terms else grid.at_limit(fit.candidate):
            self.notes.append(
                f"The suggested {key} is the largest that was tried. A larger one may fit better."
            )
        self.notes += [*signs.gains.values(), *signs.poles]

    def ranked(self, key: str) -> list[Candidate]:
        """The structures that have a trial, in rising order of this field of it."""

        def score(candidate: Candidate) -> tuple[float, int]:
            trial = self.outcomes[candidate].trial
            value = (
                trial.factor.upper
                if key == "factor" or trial.factor.upper == math.inf
                else getattr(trial, key)
            )
            return math.inf if value is None else value, trial.parameters

        return sorted(self.outcomes, key=score)

    def prove(self, control: Control) -> None:
        """Prove lower bounds on factors while the time lasts: the suggested one, and then the smallest."""
        order = sorted(self.outcomes, key=lambda c: (c != self.suggested, self.outcomes[c].trial.parameters))
        for number, candidate in enumerate(order):
            trial, engines = self.outcomes[candidate].trial, self.outcomes[candidate].engines
            if trial.status is Status.LIMIT and trial.factor.lower == 0 and not control.expired:
                control.report("proving factors", steps=number)
                statement = self.subject.statement(candidate, trial.estimate)
                found = proved(statement, trial, replace(control, progress=None))
                self.outcomes[candidate] = Outcome(found.trial, (), engines + found.engines)


def _has_priors_on_terms(content: Mapping[str, Any]) -> bool:
    """Whether the coefficients of a polynomial have ranges, values or constraints."""
    made = structure_of(content)
    ranges = {
        name: each.get("range") if isinstance(each, Mapping) else each
        for name, each in (content.get("parameters") or {}).items()
    }
    stated = {*(content["model"].get("fixed") or ()), *(name for name in ranges if ranges[name] is not None)}
    return bool(made.terms and (content.get("constraints") or stated & {*made.parameters[: len(made.terms)]}))


def _read_families(given: Any, outputs: int) -> list[str]:
    place = Place("family")
    names = list(
        dict.fromkeys(read_choice(n, FAMILIES, place) for n in (given if is_list(given) else [given]))
    )
    if not names:
        raise place.error("name at least one family")
    if len(names) > 1 and outputs > 1:
        raise place.error("all outputs of a model are of one family, so scan one family at a time")
    return names


def _are_linked(
    statement: Statement, contents: Sequence[Mapping[str, Any]], content: Mapping[str, Any]
) -> bool:
    """Whether the outputs share a noisy signal, their outliers or a constraint."""
    stated = content.get("constraints") or []
    kept = sum(len(own["constraints"]) for own in contents)
    noisy = any(name in statement.noise for own in contents for name in structure_of(own).orders.inputs)
    return noisy or bool(statement.outliers) or kept < (len(stated) if is_list(stated) else 1)


def scan(
    statement: Statement,
    content: Mapping[str, Any],
    control: Control,
    asked: Mapping[str, Any],
    *,
    families: object = None,
    held_out: Sequence[ArrayTable] = (),
    resumed: bool = False,
) -> Scan:
    """Try the orders `asked`, or search for orders, in the named model of `content` or in other families."""
    if not isinstance(content.get("model"), Mapping):
        raise Place("model").error('a scan needs a named model, such as family = "arx" under [model]')
    if statement.process is not None:
        raise Place("model").error(
            "a process model has no orders to scan: compare `noise` with poles = 1 and 2"
        )
    start, contents = time.perf_counter(), contents_by_output({key: content.get(key) for key in KEYS})
    names = _read_families(content["model"]["family"] if families is None else families, len(contents))
    simulates = bool(held_out) or len({FAMILIES[name].errors == "equation" for name in names}) > 1
    scanners = []
    for number, own in enumerate(contents):
        subject = Subject(statement.record.experiments(), own, held_out, resumed, simulates)
        part = share(control, 1 / (len(contents) - number))
        scanners.append(_scanned(subject, names, asked, part))
    proving = capped(control, _PROOF_SECONDS)
    for number, scanner in enumerate(scanners):
        scanner.prove(share(proving, 1 / (len(scanners) - number)))
    key = "held_out_error" if held_out else "rms_error" if simulates else "factor"
    outcomes = [scanner.outcomes[each] for scanner in scanners for each in scanner.ranked(key)]
    trials = tuple(each.trial for each in outcomes)
    suggestions = tuple(each.outcomes[each.suggested].trial for each in scanners if each.suggested)
    suggestions = suggestions if len(suggestions) == len(scanners) else ()
    notes = [*statement.notes, *(note for scanner in scanners for note in scanner.notes)]
    notes += [note for outcome in outcomes for note in outcome.notes]
    notes += [_LINKED] * (len(contents) > 1 and _are_linked(statement, contents, content))
    notes += [_UNPROVED] * any(
        t.status is Status.LIMIT and t.factor.lower == 0 < t.factor.upper for t in trials
    )
    notes += [_TRY_OUTPUT_ERROR] * (names == ["arx"])
    unfinished = any(trial.status is Status.LIMIT for trial in trials) or _CUT_SHORT in notes
    return Scan(
        status=Status.LIMIT if unfinished else Status.SOLVED if suggestions else Status.EMPTY,
        trials=trials,
        suggested=suggestions[0] if suggestions else None,
        suggestions=suggestions,
        ranked_by=key,
        structures=sum(len(scanner.fits) for scanner in scanners),
        engines=tuple(dict.fromkeys(engine for each in outcomes for engine in each.engines)),
        notes=tuple(dict.fromkeys(notes)),
        seconds=time.perf_counter() - start,
    )


def _scanned(
    subject: Subject, families: Sequence[str], asked: Mapping[str, Any], control: Control
) -> _Scanner:
    if subject.content["model"].get("terms") and _has_priors_on_terms(subject.content):
        raise Place("model", "terms").error(
            "a scan selects other terms, to which the priors of these do not apply: remove those priors"
        )
    grids = []
    for name in families:  # among several families, an order is for those that have it
        own = {key: value for key, value in asked.items() if key in FAMILIES[name].keys or len(families) == 1}
        grids.append(grid := Grid(subject, name, own))
        for candidate in [Candidate(name, ())] if grid.open else grid.first():
            subject.statement(candidate)  # raises errors in the input here, before any worker process starts
    scanner, searching = _Scanner(subject, grids), share(control, _SEARCH_SHARE)
    for grid in grids:
        scanner.search(grid, searching)
    scanner.notes += [_CUT_SHORT] * searching.expired
    scanner.choose(control)
    scanner.review(control)
    return scanner
