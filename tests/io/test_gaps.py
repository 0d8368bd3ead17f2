"""Lost samples are found from a time column, in files, in memory and in a tracker."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import boundfit as bf
from boundfit.api.problem import source_of
from boundfit.api.source import by_given_rows
from boundfit.io.gaps import LONGEST_GAP

MODEL = "y[t] = a*y[t-1] + b*u[t-2]"
STATED = {"parameters": {"a": (-1, 1), "b": (-5, 5)}, "equation_error": 0.01, "time": "s"}


def plant(count=40, lost=(), period=1.0, first=0):
    """The rows from `first` on of one experiment with a = 0.5 and b = 2."""
    u, y = np.random.default_rng(1).uniform(-1, 1, 200), np.zeros(200)
    for k in range(2, 200):
        y[k] = 0.5 * y[k - 1] + 2 * u[k - 2]
    kept = np.setdiff1d(np.arange(first, count), lost)
    return {"s": period * kept, "u": u[kept], "y": y[kept]}


def problem(data, **changes):
    return bf.Problem(data, MODEL, **STATED | changes)


def rows_of(data):
    return [dict(zip(data, map(float, row), strict=True)) for row in zip(*data.values(), strict=True)]


def timed(read, times):
    return read("t,y\n" + "".join(f"{time},1\n" for time in times), time="t")


@pytest.mark.parametrize(
    ("times", "missing", "note"),
    [
        (["0", "0.1", "0.2"], [], None),
        (["0", "", "2"], [], None),
        (["01.02.2024", "02.02.2024", "03.02.2024"], [], None),
        ([0, 2, 5, 7, 10, 12, 15, 17, 20], [], None),
        ([0, 1, 3, 4], [2], "line 4: a gap, with a time step of 2 where 1 is usual. Missing samples: 1."),
        ([0, 1, 2, 4, 5, 6, 8, 9, 10, 12], [3, 7, 11], "line 5 (and 2 more): a gap"),
        ([0, 1, "", 4, 5, 6], [2, 3], "line 5: a gap"),
        ([0, 2, 5, 7, 10, 15, 17, 20, 22, 25], [5], "line 7: a gap"),
        ([0, 1.08, 1.95, 3.04, 4.93, 6.05, 7], [4], "line 6: a gap"),
        (["2024-01-01T00:00Z", "2024-01-01T00:01Z", "2024-01-01T00:03Z"], [2], "120 where 60"),
        (["11:59 AM", "12:00 PM", "12:03 PM"], [2, 3], "180 where 60"),
        ([0, 1, 2, 5.3, 6.3], [3, 4], "3.3 where 1 is usual. It counts as the nearest whole number"),
        ([0, 1, 2, 3.4, 4.4, 5.4], [], "line 5: an uneven time step, 1.4 where 1"),
        ([0, 2, 4, 6, 8, 10, 12, 15, 18, 21, 24, 27, 30], [], "3 where 2"),
        (
            [0, 1, 2, 3, 4, 5, 6, 8.5, 8.6, 9, 10, 11, 12],
            [],
            "line 9 (and 2 more): an uneven",
        ),  # a late stamp
        ([0, 0.25, 0.5, 1, 2, 4, 8, 12, 24], [], "an uneven time step"),
        ([0, 1, 1, 2], [], "line 4: a duplicate time"),
        ([2, 1, 3], [], "line 3: the time goes backward"),
    ],
)
def test_each_time_step_is_one_sample_or_a_gap(read, times, missing, note):
    table = timed(read, times)
    assert np.flatnonzero(np.isnan(table.column("y"))).tolist() == missing
    assert note in " ".join(table.notes) if note else table.notes == ()


def test_rows_and_places_count_the_rows_of_the_file(read):
    table = read("t,y\n0,0\n2,1\n3,2\n4,3\n7,4\n8,5\n9,6\n", time="t", rows=(2, 6))
    assert_array_equal(table.column("y"), [1, 2, 3, np.nan, np.nan, 4, 5])
    assert [table.place(4), table.place(5)] == [
        "record.csv, line 6 (the gap before it)",
        "record.csv, line 6",
    ]


def test_a_record_with_lost_rows_gives_the_ranges_of_one_with_blank_rows():
    blank = plant()
    blank["u"][[7, 20, 21]] = blank["y"][[7, 20, 21]] = np.nan
    lossy = problem(plant(lost=[7, 20, 21]))
    found, expected = lossy.bounds(), problem(blank, time=None).bounds()
    assert [found[name].outer for name in "ab"] == [expected[name].outer for name in "ab"]
    assert "sample 8 (and 1 more): a gap" in found.notes[0]
    sample = source_of(lossy).statement.record.sample(22)
    assert (sample.row, sample.place) == (19, "data, sample 20")


def test_results_by_row_keep_one_entry_for_each_given_row():
    source = source_of(problem(plant()))
    tables = source.tables([plant(4), plant(7, lost=[2, 3]), plant(2)], None)
    ends = np.arange(13.0)
    band = bf.Prediction(status="solved", seconds=0, output="y", mode="", lower=ends, upper=ends, gap=0)
    given = by_given_rows(replace(band, warm_up_rows=(4, 5, 6, 7, 8)), tables)
    assert (given.lower.tolist(), given.warm_up_rows) == ([0, 1, 2, 3, 4, 5, 8, 9, 10, 11, 12], (4, 5, 6))


def test_predictions_and_states_line_up_with_the_given_rows():
    stated, new = problem(plant(12, lost=[5]), noise={"y": 0.01}), plant(30, lost=[20, 21], first=12)
    assert_array_equal(stated.predict(new, gap=0.5).recorded, new["y"])
    assert_array_equal(stated.validate({"a": 0.5, "b": 2}, new).recorded, new["y"])
    assert stated.states(gap=0.5)["y"].lower[-1:] == pytest.approx(plant(12)["y"][-1:], abs=0.03)
    assert len(stated.states(gap=0.5)["y"].lower) == 11


def test_a_static_model_has_no_gaps_and_no_period():
    static = bf.Problem([plant(lost=[5]), plant(period=3)], "y = a*u", **STATED | {"parameters": ["a"]})
    assert static.notes == ()
    assert "79 samples" in repr(static)


def test_a_huge_jump_is_shortened_unless_the_model_runs_on_through_it():
    data = plant()
    data["s"][20:] += 1e12
    assert f"{40 + LONGEST_GAP} samples" in repr(problem(data))
    with pytest.raises(bf.InputError, match=r"sample 21: a time step of 1e\+12 .* separate experiments"):
        bf.Problem(data, ["x[t] = a*x[t-1]", "y = b*x"], unmeasured=["x"], **STATED)
    with pytest.raises(bf.InputError, match="separate experiments"):
        bf.Problem(data, "y[t] = a*y[t-1] + b", **STATED).predict(mode="simulation")


def test_records_of_different_periods_are_kept_apart():
    slow, words = plant(period=3), "period is 3 in data, but 1 in data"
    with pytest.raises(bf.InputError, match=words):
        problem([plant(), slow])
    with pytest.raises(bf.InputError, match=words):
        problem(plant()).predict(slow)
    with pytest.raises(bf.InputError, match=words):
        problem(plant()).validate({"a": 0.5, "b": 2}, slow)
    jittery = plant()
    jittery["s"] += np.random.default_rng(2).uniform(-0.1, 0.1, 40)
    assert "87 samples" in repr(problem([plant(), jittery, plant(7, lost=[2, 4])]))


@pytest.mark.parametrize("period", [1 / 3, 3])
def test_a_tracker_refuses_rows_of_another_period(period):
    tracker, rows = problem(plant(10)).tracker(), rows_of(plant(14, first=10, period=period))
    for row in rows[:3]:
        tracker.update(row)
    with pytest.raises(bf.InputError, match="in the new rows, but 1 in data"):
        tracker.update(rows[3])


def test_a_tracker_finds_gaps_at_the_join_among_its_rows_and_after_resuming(tmp_path):
    lost, stated = [10, 14, 15, 20, 27], problem(plant(10))
    tracker = stated.tracker()
    assert all(tracker.update(row).consistent for row in rows_of(plant(20, lost, first=10)))
    tracker.save(tmp_path / "state")
    tracker, rest = stated.tracker(resume=tmp_path / "state"), plant(40, lost, first=20)
    rest["y"][-1] += 1
    assert tracker.update(rest).contradictions == (17,)
    assert tracker.rows == 40
    assert "row 11 of the tracker: a gap" in tracker.notes[0]
    expected = problem(plant(39, lost)).bounds()
    assert tracker.bounds()["a"].outer == pytest.approx(expected["a"].outer, abs=1e-4)


def test_rows_without_a_time_follow_one_another():
    tracker = problem(plant(10)).tracker()
    for row in rows_of(plant(13, first=10)):
        tracker.update({"u": row["u"], "y": row["y"]})
    tracker.gap()
    assert tracker.update(plant(20, first=15)).consistent
    assert tracker.rows == 20
    assert ["no column 's'" in note for note in tracker.notes] == [True, False]


def test_a_row_of_a_frame_has_the_date_of_its_index():
    frame = pd.DataFrame(plant(20, lost=[15]))
    frame = frame.set_index(pd.to_datetime(frame.pop("s"), unit="m"))
    tracker = problem(frame[:10]).tracker()
    assert all(tracker.update(row).consistent for _, row in frame[10:].iterrows())
    assert tracker.rows == 20


def test_a_single_date_is_read_as_the_one_that_follows_the_record():
    days = [f"01/{day:02}/2024" for day in range(1, 20)]
    tracker = problem(plant(19) | {"s": [f"12/{13 + day}/2023" for day in range(19)]}).tracker()
    for day, row in zip(days, rows_of(plant(38, first=19)), strict=True):
        assert tracker.update(row | {"s": day}).consistent
    assert (tracker.rows, tracker.notes) == (38, ())


@pytest.mark.parametrize("model", ["c = k*t", "c' = k*t"])
def test_t_is_not_read_from_a_column_t_in_upper_case_beside_the_time(model):
    data = {"time": [0.0, 1, 2], "T": [20.0, 21, 22], "c": [0.0, 1, 2]}
    stated = {"parameters": ["k"], "noise": {"c": 0.1}}
    with pytest.raises(bf.InputError, match="no column 't', and its column 'T' is not the time"):
        bf.Problem(data, model, time="time", **stated)
    assert bf.Problem(data, model, time="time", aliases={"t": "time"}, **stated).notes == ()


def test_a_temperature_is_not_read_from_the_time():
    data, stated = {"t": [0.0, 1, 2], "c": [0.0, 1, 2]}, {"parameters": ["k"], "noise": {"c": 0.1}}
    with pytest.raises(bf.InputError, match="unknown name 'T'"):
        bf.Problem(data, "c = k*T", time="t", **stated)
    assert "'T' is read from the column 't'" in bf.Problem(data, "c = k*T", **stated).notes[0]
    assert "T" in source_of(bf.Problem(data, ["T' = k", "c = T"], time="t", **stated)).statement.unmeasured
