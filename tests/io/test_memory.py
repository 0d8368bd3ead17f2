"""Data that is already in Python."""

import datetime
from decimal import Decimal
from math import nan

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from boundfit.errors import InputError
from boundfit.io import ReadOptions, read_table

DAYS = [datetime.datetime(2024, 1, day) for day in (1, 2, 4)]


@pytest.mark.parametrize(
    ("data", "options"),
    [
        ({"y": [1, None, 3], "note": "text", "ragged": [[1], [2, 3]]}, {}),
        ({"y": ["1", "n/a", Decimal(3)]}, {}),
        ({"u": [0, 0, 0], "y": [1, None, 3]}, {"columns": ["u", "y"]}),
        ({"y": [1, None, 3]}, {"aliases": {"T": "absent and unused"}}),
        ({"run": {"y": np.array([[1], [nan], [3]])}}, {}),
        ({"y": np.ma.array([1, 2, 3], mask=[0, 1, 0])}, {}),
        ({"y": np.array([1, -999.9, 3], dtype=np.float32)}, {"missing": [-999.9]}),
        ({"y": pd.Series([1, None, 3], dtype="Int64", index=[5, 1, 0])}, {}),
        ({"y": pl.Series([1, None, 3])}, {}),
        ({"y": [0, 1, nan, 3, 4]}, {"rows": range(1, 4)}),
        (np.array([[0, 1], [0, nan], [0, 3]]), {"columns": ["_", "y"]}),
        (np.ma.array([[0, 1], [0, 2], [0, 3]], mask=[[0, 0], [0, 1], [0, 0]]), {"columns": ["u", "y"]}),
        (np.array([1, nan, 3]), {"columns": ["y"]}),
        (np.array([("a", 1), ("b", nan), ("c", 3)], dtype=[("name", "U1"), ("y", "f4")]), {}),
        (pd.DataFrame({"day": DAYS, "Y": [1, pd.NA, 3], "note": list("abc")}), {}),
        (pd.DataFrame({"y": pd.Categorical([1, None, 3])}), {}),
        (pd.DataFrame({"u": [0, 0, 0]}, index=pd.Index([1, nan, 3], name="y")), {}),
        (pd.DataFrame([[0, 1], [0, nan], [0, 3]]), {"columns": ["u", "y"]}),
        (pl.DataFrame({"day": DAYS, "y": [1, None, 3], "lists": [[1], [2, 3], []]}), {}),
    ],
)
def test_gap_stays_in_place(data, options):
    assert_array_equal(read_table(data, ReadOptions(**options)).column("y"), [1, nan, 3])


@pytest.mark.parametrize(
    "wrap", [lambda y: {"y": y}, lambda y: y, lambda y: pd.DataFrame({"y": y}, copy=False)], ids=range(3)
)
def test_caller_and_table_share_nothing(wrap):
    y = np.array([1.0, -999.0, 3.0])
    data = wrap(y)
    table = read_table(data, ReadOptions(missing=[-999], columns=["y"] if data is y else None))
    y[0] = 7
    table.column("y")[2] = 8
    assert_array_equal(table.column("y"), [1, nan, 3])
    assert y.tolist() == [7, -999, 3]


def test_array_of_one_row():
    assert read_table(np.array([[1, 2]]), ReadOptions(columns=["u", "y"])).column("y").tolist() == [2]


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame, dict])
@pytest.mark.parametrize("times", [DAYS, [day - DAYS[0] for day in DAYS]])
def test_dates_serve_as_times_but_not_as_numbers(frame, times):
    table = read_table(frame({"t": times, "y": [1, 2, 3]}), ReadOptions(time="t"))
    assert np.diff(table.times()[0]).tolist() == [86400, 172800]
    assert table.names == ("y",)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((3, 2)), "without names"),
        ({"y": [1, np.inf]}, "sample 2.*infinite"),
        ({"y": [1, "high"]}, "sample 2.*'high'"),
        ({"y": [10**400]}, "infinite"),
        ({}, "no numbers"),
        (pd.DataFrame([[1, 2]], columns=["y", "y"]), "any of"),
        (pl.LazyFrame({"y": [1]}), "collect"),
        (3, "not int"),
    ],
)
def test_bad_data_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        read_table(data).column("y")
