import re

import pytest

from boundfit.errors import InputError
from boundfit.io import read_problem

PROBLEM = '''# A "quoted" comment = [
data = "record.csv"
model = """
y = a*u"""
constraints = [
  "a >= 0",  # first
  'a <= 1',
]

[parameters]
a = [-1, inf]

[noise]
"y" = { absolute = 0.8, relative = 0.001 }
u.column = "eps"
'''


@pytest.fixture
def load(tmp_path):
    def save_and_load(content):
        (tmp_path / "problem.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_problem(tmp_path / "problem.toml")

    return save_and_load


@pytest.mark.parametrize(
    "content",
    [
        PROBLEM,
        PROBLEM.encode("utf-8-sig"),
        PROBLEM.replace("\n", "\r\n").encode("utf-16"),
        PROBLEM.replace("\n", "\r"),
        PROBLEM.replace("first", "°C").encode("cp1252"),
        PROBLEM.replace('"record.csv"', "\u201crecord.csv\u201d").replace("'a <= 1'", "\u2018a <= 1\u2019"),
        PROBLEM.replace("a = [-1, inf]", "a\xa0=\xa0[\u22121, \u221e]"),
    ],
    ids=range(7),
)
def test_content_and_places_survive_the_editor(load, tmp_path, content):
    file = load(content)
    assert file.content == {
        "data": str(tmp_path / "record.csv"),
        "model": "y = a*u",
        "constraints": ["a >= 0", "a <= 1"],
        "parameters": {"a": [-1, float("inf")]},
        "noise": {"y": {"absolute": 0.8, "relative": 0.001}, "u": {"column": "eps"}},
    }
    lines = {
        ("model",): 3,
        ("constraints", 1): 7,
        ("parameters", "a"): 11,
        ("parameters", "absent"): 10,
        ("noise", "y", "relative"): 14,
        ("noise", "u"): 15,
    }
    assert {keys: file.place(*keys) for keys in lines} == {
        k: f"problem.toml, line {n}" for k, n in lines.items()
    }
    assert file.place("absent") == "problem.toml"


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r'"data\test.csv"', "data/test.csv"),
        (r'"new\run\b1.csv"', "new/run/b1.csv"),
        (r'".\Users\x.csv"', "Users/x.csv"),
        (r'"data\\test.csv"', "data/test.csv"),
        (r"'data\test.csv'", "data/test.csv"),
        (r'"runs\u2024.csv"', "runs/u2024.csv"),
        (r'"caf\u00e9.csv"', "café.csv"),
    ],
)
def test_backslashes_in_paths(load, tmp_path, typed, meant):
    (tmp_path / meant).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / meant).touch()
    assert load(f"data = {typed}").content["data"] == str(tmp_path / meant)
    assert load(f"data = [\n{typed}, {typed}]").content["data"] == [str(tmp_path / meant)] * 2


def test_other_strings_keep_their_escapes_and_quotes(load):
    content = load('[format]\ndelimiter = "\\t"\nsheet = "\u201cA\u201d"').content
    assert content == {"format": {"delimiter": "\t", "sheet": "\u201cA\u201d"}}


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("y = .5", "y = 0.5"),
        ("y = 0,05", "y = 0.05"),
        ("y = 0.1;", "y = 0.1"),
        ("y: 0.1", "y = 0.1"),
        ("y = 0.1 % volts", "y = 0.1 # volts"),
        ("a = (-Inf, 5.)", "a = [-inf, 5.0]"),
        ("a = [0 1]", "a = [0, 1]"),
        ("a = [0,5; 1,05]", "a = [0.5, 1.05]"),
        ("model = y[t] = a*u[t-1]", 'model = "y[t] = a*u[t-1]"'),
        ('model = "y = a*u', 'model = "y = a*u"'),
        ("columns = [u, y]", 'columns = ["u", "y"]'),
        ("a = [0, 1", "a = [0, 1]"),
        ("θ = [0, 1]", '"θ" = [0, 1]'),
    ],
)
def test_corrected_line_is_shown(load, typed, meant):
    with pytest.raises(
        InputError, match=rf"(?s)problem\.toml, line [23]: .*Write.*\n    {re.escape(meant)}$"
    ):
        load(f"first = 1\n{typed}\nlast = 2\n")


@pytest.mark.parametrize(
    "content",
    ["a = " + "[" * 5000, "a." * 5000 + "a = 1", "a = " + "9" * 5000, "#" * (2**20 + 1), "a = 1\na = 2"],
    ids=range(5),
)
def test_excess_is_refused(load, content):
    with pytest.raises(InputError, match=r"problem\.toml"):
        load(content)
