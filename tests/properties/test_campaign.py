"""A slice of the campaign that `python -m campaign COUNT` runs at length."""

import pytest

from campaign.checks import bounds_faults, examine
from campaign.problems import Case, draw


@pytest.mark.parametrize("seed", range(60))
def test_the_truth_is_never_excluded(seed):
    _, _, faults = examine(draw(seed), seed, seconds=1.0)
    assert faults == []


def test_the_campaign_would_notice_a_false_bound():
    case = draw(11)
    shifted = Case(case.label, case.keywords, {name: value + 1000 for name, value in case.truth.items()})
    assert any("outside" in fault for fault in bounds_faults(shifted, case.problem().bounds()))
