"""A slice of the campaign that `python -m campaign COUNT` runs at length, and its power to find faults."""

import math
from dataclasses import replace

import pytest

from campaign import checks, queries
from campaign.feasibility import bounded_parameters, may_fit
from campaign.jobs import JOBS, examine
from campaign.problems import draw

OPTIONS = {"gap": 1e-2, "time_limit": 60}


@pytest.mark.parametrize("job", sorted({job.__name__ for job in JOBS}))
def test_no_answer_is_false_and_each_kind_of_run_reaches_one(job):
    seeds = [seed for seed in range(20 * len(JOBS)) if JOBS[seed % len(JOBS)].__name__ == job]
    runs = [examine(seed, seconds=1.0) for seed in seeds[: 16 if job == "bounds" else 6]]
    assert [faults for *_, faults in runs if faults] == []
    finished = {"solved", "unbounded"} | ({"limit"} if job in ("two_stage", "states", "bode") else set())
    statuses = [status for _, _, status, _ in runs if status != "hurried"]
    assert 2 * sum(status in finished for status in statuses) >= len(statuses) > 0


@pytest.fixture(scope="module")
def line():
    case = draw(697)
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


def test_the_campaign_would_notice_a_false_state_response_face_or_tracker(line):
    case, bounds = line
    problem, nominal = case.problem(), {name: float(value) for name, value in case.truth.items()}
    states, bode, polytope = problem.states(gap=0.3), problem.bode([1.0], nominal=nominal), problem.polytope()

    def faults(case):
        return [
            queries.states_faults(case, states, case.signals),
            queries.bode_faults(case, bode, nominal),
            queries.polytope_faults(case, polytope, bounds),
            queries.tracker_faults(case, [], problem.tracker().bounds(), bounds),
        ]

    assert not any(map(list, faults(case)))
    truth = {name: value + 10 * case.units[name] for name, value in case.truth.items()}
    signals = {"y": [value + 10 * case.units["c"] for value in case.signals["y"]]}
    assert all(map(list, faults(replace(case, truth=truth, signals=signals))))
