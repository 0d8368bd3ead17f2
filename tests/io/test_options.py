import math

import pytest

from boundfit.errors import InputError
from boundfit.io import ReadOptions


def test_problem_file_keys_become_options():
    settings = {"rows": [5, math.inf], "time": None, "format": {"delimiter": "tab", "missing": -999}}
    assert ReadOptions.from_mapping(settings) == ReadOptions(
        rows=(5, None), delimiter="\t", missing=(-999.0,)
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"colums": ["u"]}, "Did you mean 'columns'"),
        ({"sheet": "a"}, r"belongs under \[format\]"),
        ({"format": {"rows": [1, 2]}}, "does not belong"),
        ({"format": {"delimeter": ";"}}, "Did you mean 'delimiter'"),
        ({"format": "csv"}, "must be a table"),
        ({"columns": "u y"}, "list of names"),
        ({"columns": ["u", "u"]}, "twice"),
        ({"aliases": {"u": 1}}, r"aliases\.u"),
        ({"rows": [0, 5]}, "counted from 1"),
        ({"rows": [5, 2]}, "rows must be"),
        ({"rows": slice(0, 9, 2)}, "rows must be"),
        ({"rows": slice(-5, None)}, "rows must be"),
        ({"format": {"delimiter": ",,"}}, "one character"),
        ({"format": {"decimal": ",", "thousands": ","}}, "must differ"),
        ({"format": {"encoding": "zlib"}}, "unknown"),
        ({"format": {"skip": -1}}, "0 or more"),
        ({"format": {"missing": [True]}}, "numbers or texts"),
        ({"format": {"sheet": 0}}, "from 1"),
    ],
)
def test_bad_option_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        ReadOptions.from_mapping(settings)
