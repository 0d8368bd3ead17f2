"""A slice of the campaign that `python -m campaign COUNT` runs at length, and its power to find faults."""

import math
import os
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from campaign import checks, queries, trial
from campaign.agreement import disagreements, points_of
from campaign.feasibility import bounded_parameters, may_fit
from campaign.jobs import JOBS, Outcome, examine, job_of
from campaign.pool import outcomes
from campaign.problems import draw
from campaign.rewriting import REWRITINGS, Spelling, closed_form, parameter_scaled
from campaign.smooth import draw_smooth
from campaign.tracking import exact_faults

OPTIONS = {"gap": 1e-2, "time_limit": 60}


@pytest.mark.parametrize("job", sorted({job.__name__ for job in JOBS}))
def test_no_answer_is_false_and_each_kind_of_run_reaches_one(job):
    seeds = [seed for seed in range(20 * len(JOBS)) if job_of(seed).__name__ == job]
    runs = [
        examine(seed, seconds=1.0)
        for seed in seeds[: {"bounds": 8, "simulation": 2, "two_stage": 2}.get(job, 4)]
    ]
    assert [run for run in runs if run.faults] == []
    finished = {"solved", "unbounded"} | ({"limit"} if job in ("two_stage", "states", "bode") else set())
    statuses = [run.status for run in runs if run.status != "hurried"]
    assert 2 * sum(status in finished for status in statuses) >= len(statuses) > 0


@pytest.fixture(scope="module")
def line():
    case = draw(1, models=["line"], forms=["absolute"], priors=["none"])
    assert case.label.startswith("line, absolute, none prior, offsets")
    return case, case.problem().bounds(**OPTIONS)


def test_the_campaign_would_notice_a_false_bound(line):
    case, bounds = line
    assert not list(checks.bounds_faults(case, bounds, OPTIONS))
    shifted = replace(case, truth={name: value + case.units[name] for name, value in case.truth.items()})
    assert any("outside" in fault for fault in checks.bounds_faults(shifted, bounds, OPTIONS))


def test_the_campaign_would_notice_an_infinite_bound(line):
    case, bounds = line
    assert bounded_parameters(case) == ["b", "c"]
    useless = {**bounds.parameters, "b": replace(bounds["b"], outer=(-math.inf, math.inf))}
    faults = checks.bounds_faults(case, replace(bounds, parameters=useless), OPTIONS)
    assert any("b is bounded" in fault for fault in faults)


def test_the_campaign_would_notice_a_point_just_outside(line):
    case, bounds = line
    end = bounds["b"].highest.parameters
    beyond = {name: value + (value - case.truth[name]) / 100 for name, value in end.items()}
    assert may_fit(case, end)
    assert not may_fit(case, beyond)


def test_the_campaign_would_notice_a_false_state_response_face_or_tracked_point(line):
    case, bounds = line
    problem, nominal = case.problem(), {name: float(value) for name, value in case.truth.items()}
    states, bode, polytope = problem.states(gap=0.3), problem.bode([1.0], nominal=nominal), problem.polytope()

    def faults(case):
        return [
            queries.states_faults(case, states),
            queries.bode_faults(case, bode, nominal),
            queries.polytope_faults(case, polytope, bounds),
            exact_faults(case, [*points_of(problem.tracker().bounds()), case.truth]),
        ]

    assert not any(map(list, faults(case)))
    truth = {name: value + 10 * case.units[name] for name, value in case.truth.items()}
    signals = case.signals | {"y": [value + 10 * case.units["c"] for value in case.signals["y"]]}
    assert all(map(list, faults(replace(case, truth=truth, signals=signals))))


def _disagreements(case, first, second, spelling=None):
    return " ".join(disagreements(case, first, second, spelling or Spelling(case.keywords), OPTIONS["gap"]))


@pytest.mark.parametrize("rewriting", REWRITINGS)
def test_a_rewriting_changes_the_statement_and_keeps_the_feasible_set(rewriting):
    random = np.random.default_rng(3)
    case = draw(4, models=["quadratic"], forms=["absolute"], priors=["narrow"], most=8)
    while rewriting is closed_form and case.name != "first order":
        case = draw_smooth(random)
    spelling = rewriting(Spelling(case.keywords, case.closed_form), random)
    first, second = case.problem().bounds(**OPTIONS), spelling.problem().bounds(gap=0.1, time_limit=0.5)
    assert repr(spelling.keywords) != repr(case.keywords)
    assert points_of(first)
    assert not _disagreements(case, first, second, spelling)


def test_two_statements_would_show_a_range_that_is_too_narrow_or_empty(line):
    case, bounds = line
    spelling = parameter_scaled(Spelling(case.keywords), np.random.default_rng(0))
    second = spelling.problem().bounds(**OPTIONS)
    assert not _disagreements(case, bounds, second, spelling)

    def narrowed(found):
        ends = {name: each.inner for name, each in found.parameters.items()}
        cut = {
            n: replace(found[n], outer=(low, high - (high - low) / 1000)) for n, (low, high) in ends.items()
        }
        return replace(found, parameters=cut)

    assert "the first answer attains" in _disagreements(case, bounds, narrowed(second), spelling)
    assert "the second answer attains" in _disagreements(case, narrowed(bounds), second, spelling)
    altered, empty = replace(case, feasible=False), replace(second, status="empty")
    assert "one has a point" in _disagreements(altered, bounds, empty, spelling)


def test_two_statements_would_show_a_band_that_is_too_narrow(line):
    case, _ = line
    band = case.problem().predict(**OPTIONS)
    narrow = replace(band, upper=band.attained_upper - (band.upper - band.lower) / 1000)
    assert not _disagreements(case, band, band)
    assert "the first answer attains" in _disagreements(case, band, narrow)


def test_two_statements_would_show_a_fit_that_is_solved_far_above_its_optimum(line):
    case, _ = line
    fit = case.problem().fit(**OPTIONS)
    coarse = replace(fit, value=replace(fit.value, lower=0.0, upper=2 * fit.value.upper, floor=math.inf))
    assert "is solved at" in _disagreements(case, fit, coarse)
    assert not _disagreements(case, fit, replace(coarse, status="limit"))


def test_the_campaign_would_notice_an_overrun(monkeypatch):
    own, clock = trial.Trial(0, seconds=1.0), iter([0.0, 2.9, 10.0, 13.1])
    monkeypatch.setattr(trial, "time", SimpleNamespace(process_time=lambda: next(clock)))
    for overruns in (0, 1):
        own.ask(dict, time_limit=1.0)
        assert len(own.overruns) == overruns


def _unreliable(seed):
    if seed == 1:
        os._exit(7)
    time.sleep(60 * (seed == 2))
    return Outcome(seed, "solved")


def test_the_campaign_outlives_a_worker_that_dies_or_hangs():
    found = list(outcomes(_unreliable, range(4), processes=1, patience=1.0))
    assert [each.status for each in found] == ["solved", "crashed", "hung", "solved"]
    assert "exit code 7" in found[1].faults[0]
