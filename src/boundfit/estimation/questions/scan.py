"""The least noise that each of several structures needs, and how well each simulates.

A *structure* is a family of models with its orders. Its *factor* is the multiple of the stated error bounds
at which some model first fits. For output-error structures a proof of the least factor is slow, so they are
ranked by the factor that local search attains. Lower bounds are then proved for the best ones first.
"""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from boundfit.errors import InputError
from boundfit.estimation.formulate.tape.plan import WARM_UP, Request
from boundfit.estimation.questions.estimates import noise
from boundfit.estimation.questions.prediction import recorded
from boundfit.estimation.questions.validation import simulate
from boundfit.estimation.results.advice import advice
from boundfit.estimation.results.answers import Point, Scan, Trial, Value, named
from boundfit.estimation.sets.feasible_set import FeasibleSet
from boundfit.estimation.sets.objectives import LocalFactor
from boundfit.estimation.spec.families import FAMILIES, ORDER_KEYS, with_family, with_orders, written_out
from boundfit.estimation.spec.record import ArrayTable
from boundfit.estimation.spec.statement import KEYS, Statement, read_statement
from boundfit.estimation.spec.values import Place, is_list, read_choice, read_count
from boundfit.search.control import Control, capped, share
from boundfit.search.outcomes import Status
from boundfit.search.workers import Workers

NEAR_BEST = 1.1
"""A structure whose factor or error is within this multiple of the least counts as fitting equally well."""
MAX_TRIALS = 2000
_DEFAULTS = {"na": range(1, 4), "nb": range(1, 4), "nk": range(6), "degree": range(1, 4)}
_BATCH = 8  # trials that each job runs between two progress reports
# To be suggested, an output-error structure must lower the score by this factor for each pole beyond the
# second, since such poles make proofs far slower.
_PRICE = 1.25
_EXTENSIONS = 20  # the most steps by which the suggested structure may move beyond the default orders
_DELAYS = 40  # delays tried with a first-order model, spread over a quarter of the shortest experiment
_PROOF_SECONDS = 6.0  # by the clock, at effort 1, for all proofs that an attained factor is the least
_LEADERS = 2  # this many of the best structures share that time; the others get what they leave
_UNPROVED = (
    "A factor with 0 as its lower bound is attained, and not proved to be the least. A larger `effort` "
    "allows more proofs."
)
_TRY_OUTPUT_ERROR = (
    'These factors bound the error one step ahead. For a model to simulate, add `family="oe"`, or compare '
    'with `family=["arx", "oe"]`.'
)

Structure = tuple[str, tuple[tuple[str, int], ...]]
"""A family and some of its orders."""
_Outcome = tuple[Trial, list[str], tuple[str, ...]]
"""A trial, the notes on what would close its gap, and its engines."""


@dataclass(frozen=True, eq=False)
class _Shared:
    """What every trial needs, as plain values that can be sent to another process."""

    tables: Sequence[ArrayTable]
    content: Mapping[str, Any]
    held_out: Sequence[ArrayTable]
    resumed: bool
    by_error: bool  # whether structures are judged by their simulation errors

    def statement(self, structure: Structure) -> Statement:
        content = with_orders(with_family(self.content, structure[0]), dict(structure[1]))
        return read_statement(self.tables, written_out(content, Place())[0], Place())

    def score(self, trial: Trial) -> float:
        """The factor or the simulation error by which structures are ranked. Less is better."""
        error = trial.held_out_error if self.held_out else trial.rms_error
        value = error if self.by_error and trial.factor.upper < math.inf else trial.factor.upper
        return math.inf if value is None or math.isnan(value) else value


def _trial(shared: _Shared, structure: Structure, control: Control) -> _Outcome:
    statement = shared.statement(structure)
    trial = Trial(
        dict(structure[1]), len(statement.parameters), Status.LIMIT, Value(0.0, math.inf), structure[0]
    )
    if control.expired:
        return trial, list(advice(Status.LIMIT, control)), ()
    noisy = (feasible := FeasibleSet(statement)).traits.output_error
    if noisy or (shared.by_error and feasible.traits.model is not None):
        fit = feasible.fit(control)
        if minima := fit.minima(most=2):
            error = _held_out_error(shared, feasible, named(statement.parameters, minima[0]), control)
            trial = replace(trial, rms_error=fit.rms_error(minima[0]), held_out_error=error)
        if noisy:
            feasible.guesses += minima
            factor = Value(0.0, feasible.ask(LocalFactor(), control).upper)
            return replace(trial, factor=factor), [], feasible.engines
    return _proved(shared, trial, control)


def _proved(shared: _Shared, trial: Trial, control: Control) -> _Outcome:
    statement = shared.statement(_structure(trial))
    found = noise(FeasibleSet(statement), control)
    factor = replace(found.value, upper=min(found.value.upper, trial.factor.upper))
    notes = [note for note in found.notes if note not in statement.notes]
    return replace(trial, status=found.status, factor=factor), notes, found.engines


def _further_poles(trial: Trial) -> int:
    """The number of poles beyond the second, or 0 for a family whose errors are in the equation."""
    return 0 if FAMILIES[trial.family or ""].errors == "equation" else max(trial.orders.get("na", 0) - 2, 0)


def _structure(trial: Trial) -> Structure:
    return trial.family or "", tuple(trial.orders.items())


def _held_out_error(shared: _Shared, feasible: FeasibleSet, point: Point, control: Control) -> float | None:
    if not shared.held_out or control.expired:
        return None
    shortest = min(len(next(iter(table.arrays.values()))) for table in shared.held_out)
    warm_up = min(shortest // 5, WARM_UP) if shared.resumed and shortest >= 50 else None
    request = Request("simulation", resumed=shared.resumed, warm_up=warm_up)
    run = simulate(feasible, point, shared.held_out, request, control)
    values = recorded(feasible.statement, run.output, shared.held_out, len(run.predicted))
    if values is None:
        raise InputError(f"to judge on other rows, they need the recorded '{run.output}' in its own units")
    times = np.setdiff1d(np.flatnonzero(run.wanted & ~np.isnan(values)), run.warm_up_rows)
    with np.errstate(all="ignore"):
        return float(np.sqrt(np.mean((values - run.predicted)[times] ** 2))) if len(times) else math.nan


def _delay_error(shared: _Shared, structure: Structure, control: Control) -> float:
    if control.expired:
        return math.inf
    fit = FeasibleSet(shared.statement(structure)).fit(control)
    return min(map(fit.rms_error, fit.minima(most=1)), default=math.inf)


class _Grid:
    """The orders to try in one family. It is `open` if the user chose none: the scan may then go further."""

    def __init__(self, family: str, asked: Mapping[str, Any], *, has_inputs: bool) -> None:
        keys, self.family = FAMILIES[family].keys, family
        given = {key: value for key, value in asked.items() if value is not None}
        self.open = not given
        if self.open:
            own = [key for key in ORDER_KEYS[: 3 if has_inputs else 1] if key in keys] or ["degree"]
            given = {key: _DEFAULTS[key][int(key == "nk" and family == "lure") :] for key in own}
        lists = {key: value if is_list(value) else [value] for key, value in given.items()}
        if not 0 < math.prod(map(len, lists.values())) <= MAX_TRIALS:
            raise Place().error(f"a scan takes from 1 to {MAX_TRIALS:,} structures")
        self.values = {
            key: sorted({read_count(v, Place(key)) for v in items}) for key, items in lists.items()
        }

    def structures(self, **chosen: Sequence[int]) -> list[Structure]:
        values = self.values | {key: value for key, value in chosen.items() if key in self.values}
        return [
            (self.family, tuple(zip(values, each, strict=True)))
            for each in itertools.product(*values.values())
        ]


class _Scanner:
    def __init__(self, shared: _Shared, workers: Workers[_Shared], control: Control) -> None:
        self.shared, self.workers, self.control = shared, workers, control
        self.trials: dict[Structure, Trial] = {}
        self.helps: list[str] = []
        self.engines: dict[str, None] = {}
        self.longest = min(len(next(iter(table.arrays.values()))) for table in shared.tables) // 4

    def ranked(self, family: str | None = None) -> list[Trial]:
        trials = (trial for trial in self.trials.values() if family in (None, trial.family))
        return sorted(trials, key=lambda trial: (self.shared.score(trial), trial.parameters))

    def suggested(self, family: str | None = None) -> Trial | None:
        """The structure with the fewest parameters among those that score near the best: see `_PRICE`."""
        ranked = self.ranked(family)
        scores = [self.shared.score(trial) * _PRICE ** _further_poles(trial) for trial in ranked]
        enough = NEAR_BEST * min(scores) + (0.0 if self.shared.by_error else ranked[0].factor.floor)
        near = [trial for trial, score in zip(ranked, scores, strict=True) if score <= enough < math.inf]
        return min(near, key=lambda trial: trial.parameters, default=None)

    def run(self, structures: Sequence[Structure]) -> None:
        waiting, control = [each for each in structures if each not in self.trials], self.control
        size = _BATCH * (control.jobs if control.executor is None else 8)
        for start in range(0, len(waiting), size):
            control.report("scanning structures", steps=len(self.trials))
            for trial, notes, engines in self.workers.map(_trial, waiting[start : start + size]):
                self.trials[_structure(trial)], self.helps = trial, self.helps + notes
                self.engines |= dict.fromkeys(engines)

    def long_delays(self, grid: _Grid) -> list[Structure]:
        """Structures near the best delay of a first-order model, if that is beyond the grid."""
        if "nk" not in grid.values or "na" not in grid.values or self.longest <= grid.values["nk"][-1]:
            return []
        step, errors = math.ceil(self.longest / _DELAYS), dict[int, float]()
        delays: Sequence[int] = range(grid.values["nk"][0], self.longest + 1, step)
        for _ in range(2 if not self.control.expired else 0):
            self.control.report("looking for a long delay")
            structures = grid.structures(na=[1], nb=[1], nk=delays)
            errors |= dict(zip(delays, self.workers.map(_delay_error, structures), strict=True))
            best = min(errors, key=errors.__getitem__)
            delays = [nk for nk in range(max(best - step + 1, 1), best + step) if nk not in errors]
        best = min(errors, key=errors.__getitem__, default=0)
        if best <= grid.values["nk"][-1]:
            return []
        second = grid.structures(na=[2], nb=[1], nk=range(best // 4, best, best // 8 + 1))
        return [*grid.structures(na=[1, 2], nb=[1, 2], nk=range(best - 2, best + 2)), *second]

    def extend(self, grid: _Grid) -> None:
        """Try the neighbours of the suggested structure, until the suggestion no longer changes."""
        for _ in range(_EXTENSIONS):
            if self.control.expired or (best := self.suggested(grid.family)) is None:
                return
            near = []
            for key, value in best.orders.items():
                for other in (value - 1, value + 1):
                    if grid.values[key][0] <= other <= max(self.longest, grid.values[key][-1]):
                        near.append((grid.family, tuple({**best.orders, key: other}.items())))
            self.run(near)
            if self.suggested(grid.family) == best:
                return

    def prove(self) -> None:
        """Prove lower bounds on factors for `_PROOF_SECONDS`: the suggested structure's, and then by rank."""
        control, suggested = self.control, self.suggested()
        waiting = sorted(self.ranked(), key=lambda trial: trial is not suggested)
        waiting = [t for t in waiting if t.status is Status.LIMIT and t.factor.lower == 0]
        waiting.sort(key=lambda trial: trial is not suggested and _further_poles(trial))
        control = capped(control, _PROOF_SECONDS)
        for number, trial in enumerate(waiting):
            if control.expired:
                return
            control.report("proving the leaders", steps=number)
            own = replace(share(control, 1 / max(min(_LEADERS, len(waiting)) - number, 1)), progress=None)
            self.trials[_structure(trial)], _, engines = _proved(self.shared, trial, own)
            self.engines |= dict.fromkeys(engines)


def _notes(grids: Sequence[_Grid], scanner: _Scanner, suggested: Trial | None) -> Iterator[str]:
    for key, value in suggested.orders.items() if suggested else ():
        tried = [t.orders[key] for t in scanner.trials.values() if key in t.orders]
        if min(tried) < max(tried) == value:
            yield f"The suggested {key} is the largest that was tried. A larger one may fit better."
    best, score = scanner.ranked()[0], scanner.shared.score
    if suggested is not None and _further_poles(best) and score(suggested) > NEAR_BEST * score(best):
        yield f"na = {best.orders['na']} fits somewhat better, but its proofs take far longer."
    yield from dict.fromkeys(scanner.helps)
    if any(
        t.status is Status.LIMIT and t.factor.lower == 0 < t.factor.upper for t in scanner.trials.values()
    ):
        yield _UNPROVED
    if [grid.family for grid in grids] == ["arx"]:
        yield _TRY_OUTPUT_ERROR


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
    """Try each combination of the orders `asked` in the named model of `content`, or in other families."""
    if not isinstance(content.get("model"), Mapping):
        raise Place("model").error('a scan needs a named model, such as family = "arx" under [model]')
    if statement.process is not None:
        raise Place("model").error(
            "a process model has no orders to scan: compare `noise` with poles = 1 and 2"
        )
    start, model = time.perf_counter(), content["model"]
    given: Any = model["family"] if families is None else families
    names = list(
        dict.fromkeys(
            read_choice(n, FAMILIES, Place("family")) for n in (given if is_list(given) else [given])
        )
    )
    if not names:
        raise Place("family").error("name at least one family")
    grids = []
    for name in names:  # among several families, an order is for those that have it
        own = {key: value for key, value in asked.items() if key in FAMILIES[name].keys or len(names) == 1}
        grids.append(_Grid(name, own, has_inputs=model.get("inputs") != []))
    by_error = bool(held_out) or len({FAMILIES[name].errors == "equation" for name in names}) > 1
    shared = _Shared(
        statement.record.experiments(), {key: content.get(key) for key in KEYS}, held_out, resumed, by_error
    )
    for grid in grids:  # raise errors in the input here, before any worker process starts
        for structure in (grid.structures()[0], grid.structures()[-1]):
            shared.statement(structure)
    with Workers(shared, control, threads=len(statement.record) > 2000) as workers:
        scanner = _Scanner(shared, workers, control)
        for grid in grids:
            scanner.run(grid.structures())
            if grid.open:
                scanner.run(scanner.long_delays(grid))
                scanner.extend(grid)
    scanner.prove()
    trials, suggested = scanner.ranked(), scanner.suggested()
    statuses = {trial.status for trial in trials}
    return Scan(
        status=Status.LIMIT if Status.LIMIT in statuses else Status.SOLVED if suggested else Status.EMPTY,
        trials=tuple(trials),
        suggested=suggested,
        ranked_by="held_out_error" if held_out else "rms_error" if by_error else "factor",
        engines=tuple(scanner.engines),
        notes=(*statement.notes, *_notes(grids, scanner, suggested)),
        seconds=time.perf_counter() - start,
    )
