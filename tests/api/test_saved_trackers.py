import json
from pathlib import Path

import pytest

import boundfit as bf

PROBLEM = bf.Problem({"x": [1.0], "y": [2.0]}, "y = k*x", parameters={"k": (0, 5)}, noise={"y": 0.5})
VERSION_1 = Path(__file__).with_name("saved") / "tracker_version_1.json"  # after the row x = 2, y = 4.5


def test_contradictions_are_counted_noted_and_saved(tmp_path):
    tracker = PROBLEM.tracker()
    assert (tracker.contradictions, tracker.bounds().notes) == (0, ())
    tracker.update({"x": [1, 1, 1], "y": [9, 2, 9]})
    tracker.bounds()
    tracker.save(tmp_path / "state")
    for each in (tracker, PROBLEM.tracker(resume=tmp_path / "state")):
        each.update({"x": 1, "y": -9})
        assert each.contradictions == 3
        for result in (each.bounds(), each.bounds(), each.polytope()):
            assert sum("left out: 3." in note for note in result.notes) == len(result.notes) == 1


@pytest.mark.parametrize(
    "alter",
    [
        lambda content: content["tracker"].update(box=[[1.9], [2.1]]),
        lambda content: content["log"].update(contradictions=0),
        lambda content: content.pop("digest"),
    ],
)
def test_an_altered_file_is_refused_but_an_indented_one_is_not(tmp_path, alter):
    tracker, path = PROBLEM.tracker(), tmp_path / "state"
    tracker.update({"x": 1, "y": 9})
    tracker.save(path)
    path.write_text(json.dumps(content := json.loads(path.read_text()), indent=2, sort_keys=True))
    assert PROBLEM.tracker(resume=path).rows == 2
    alter(content)
    path.write_text(json.dumps(content))
    with pytest.raises(bf.InputError, match="altered or damaged"):
        PROBLEM.tracker(resume=path)


def test_a_file_of_version_1_opens_with_a_note_that_stays(tmp_path):
    PROBLEM.tracker(resume=VERSION_1).save(tmp_path / "state")
    for path in (VERSION_1, tmp_path / "state"):
        result = PROBLEM.tracker(resume=path).bounds()
        assert result["k"].outer == pytest.approx((2, 2.5))
        assert "version 1" in result.notes[0]
