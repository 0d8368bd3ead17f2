import json
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import boundfit
from boundfit.cli.app import app

PROBLEM = """data = "record.csv"
model = "y = gain*x"

[parameters]
gain = [-inf, inf]

[noise]
y = 0.5
"""
GAME = """objective = "(x - y)^2"
[minimize]
x = [-3, 3]
[maximize]
y = [0, 2]
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command on a problem file with this text. The record gives gain in [1.75, 2.25]."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "case").mkdir()
    (tmp_path / "case/record.csv").write_text("x,y\n1,2\n2,4\n")
    (tmp_path / "conflict.csv").write_text("x,y\n1,1\n1,3\n")
    (tmp_path / "flat.csv").write_text("x,y\n0,0\n0,0.1\n")

    def invoke(command, *options, text=PROBLEM):
        (tmp_path / "case/problem.toml").write_text(text)
        return CliRunner().invoke(app, [command, "case/problem.toml", *options], catch_exceptions=False)

    return invoke


def answer(result, status=0):
    assert result.exit_code == status, result.stderr
    return json.loads(result.stdout, parse_constant=pytest.fail)


def test_help_imports_no_numerical_library():
    command = [sys.executable, "-X", "importtime", "-m", "boundfit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=60)
    assert all(name in done.stdout for name in ("bounds", "center", "fit", "solve", "noise"))
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert imported.isdisjoint({"numpy", "scipy", "numba", "matplotlib", "highspy", "clarabel"})


def test_version_and_public_names():
    assert CliRunner().invoke(app, ["--version"]).stdout == f"boundfit {boundfit.__version__}\n"
    assert all(getattr(boundfit, name).__name__.endswith(name) for name in boundfit.__all__)


@pytest.mark.parametrize(
    ("arguments", "text", "words"),
    [
        (["bounds"], PROBLEM.replace("gain*x", "gian*x"), ["problem.toml", "line 2", "^^^^", "y = gain*x"]),
        (["bounds"], PROBLEM.replace("gain*x", "floor(gain*x)"), ["line 2", "not supported"]),
        (["bounds"], PROBLEM.replace("[noise]", "[nosie]"), ["line 7", "unknown key", "'noise'"]),
        (["bounds"], PROBLEM.replace("[-inf, inf]", "[2, 1]"), ["line 5", "reversed"]),
        (["bounds"], PROBLEM.replace("0.5", "-0.5"), ["line 8", "negative"]),
        (["bounds"], PROBLEM.replace("record", "absent"), ["absent.csv"]),
        (["bounds"], PROBLEM.replace('"record.csv"', "{ x = [1], y = [2] }"), ["line 1", "file's name"]),
        (["bounds"], PROBLEM + "outliers = 1\n", ["line 9", "above the first"]),
        (["bounds"], PROBLEM + "y = [\n", ["problem.toml"]),
        (["bounds"], "", ["data"]),
        (["bounds"], GAME, ["boundfit solve"]),
        (["solve"], PROBLEM, ["bounds"]),
        (["solve", "--data", "flat.csv"], GAME, ["takes no data"]),
        (["center", "--norm", "1.5"], PROBLEM, ["norm"]),
        (["fit", "--subject-to", "gain < 2"], PROBLEM, ["gain <= 2"]),
        (["fit", "--order", "2"], PROBLEM, ["two-stage"]),
        (["noise", "--gap", "nan"], PROBLEM, ["gap"]),
        (["noise", "--jobs", "many"], PROBLEM, ["--jobs"]),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_bad_input_exits_2_with_cause_and_place(run, arguments, text, words):
    result = run(*arguments, "--json", text=text)
    assert (result.exit_code, result.stdout) == (2, "")
    for word in words:
        assert word in result.stderr


def test_bounds(run):
    content = answer(run("bounds", "--json", "--sequences"))
    gain = content["parameters"]["gain"]
    assert content["status"] == "solved"
    assert gain["outer"][0] <= 1.75 < 2.25 <= gain["outer"][1]
    assert gain["outer"] + gain["inner"] == pytest.approx([1.75, 2.25] * 2, abs=1e-3)
    assert gain["lowest"]["noise"]["y"] == pytest.approx([0.25, 0.5], abs=2e-3)
    table = run("bounds").stdout
    assert all(word in table for word in ("gain", "outer (proved)", "solved"))


def test_empty_and_unbounded_exit_3_with_json(run):
    assert answer(run("bounds", "--data", "conflict.csv", "--json"), 3)["status"] == "empty"
    assert "least factor on the error bounds" in run("bounds", "--data", "conflict.csv").stdout
    content = answer(run("bounds", "--data", "flat.csv", "--json"), 3)
    assert (content["status"], content["parameters"]["gain"]["outer"]) == ("unbounded", [None, None])
    assert "Not determined: gain" in run("bounds", "--data", "flat.csv").stdout


def test_no_time_gives_valid_bounds(run):
    content = answer(run("bounds", "--time-limit", "0", "--json"))
    low, high = content["parameters"]["gain"]["outer"]
    assert content["status"] in ("limit", "solved")
    assert low is None or low <= 1.75
    assert high is None or high >= 2.25


@pytest.mark.parametrize(
    ("arguments", "text", "estimate", "value"),
    [
        (["center"], PROBLEM, {"gain": 2}, 0.25),
        (
            ["center", "--norm", "inf", "--within", "anywhere", "--subject-to", "gain >= 3"],
            PROBLEM,
            {"gain": 3},
            1.25,
        ),
        (["fit", "--data", "conflict.csv", "--within", "prior"], PROBLEM, {"gain": 2}, 2**0.5),
        (["noise", "--data", "conflict.csv"], PROBLEM, {"gain": 2}, 2),
        (["solve"], GAME, {"x": 1}, 1),
    ],
    ids=["center", "restricted center", "fit", "noise", "solve"],
)
def test_estimates(run, arguments, text, estimate, value):
    content = answer(run(*arguments, "--json", "--jobs", "1", text=text))
    assert content["status"] == "solved"
    assert content["estimate"] == pytest.approx(estimate, abs=0.05)
    assert content["value"]["lower"] - 1e-6 <= value <= content["value"]["upper"] + 1e-6
    assert content["value"]["upper"] == pytest.approx(value, rel=2e-3)
    assert "at most" in run(*arguments, text=text).stdout


def test_the_two_stage_polynomial_lies_above_the_worst_case(run):
    content = answer(
        run("solve", "--method", "two-stage", "--order", "1", "--order", "2", "--json", text=GAME)
    )
    polynomial = content["value_polynomial"].replace("^", "**")
    for x in (-3, -1, 0, 1, 2.5, 3):
        assert eval(polynomial, {"x": x}) >= max(x**2, (x - 2) ** 2) - 1e-9
    assert eval(polynomial, dict(content["estimate"])) == pytest.approx(content["value"]["upper"])
