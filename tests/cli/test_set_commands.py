import json
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import boundfit as bf
from boundfit.cli.app import app

FIR = 'data = "a.csv"\nmodel = "y[t] = b*u[t] + c*u[t-1]"\nparameters = ["b", "c"]\nnoise = { y = 0.5 }\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.csv").write_text("u,y\n0,0\n1,3\n0,1\n")  # b is 3 and c is 1, each within 0.5
    Path("a.toml").write_text(FIR)


def run(line, status=0, text=None):
    result = CliRunner().invoke(app, line.split(), input=text, catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


@pytest.mark.parametrize(
    ("command", "field", "expected", "words"),
    [
        ("polytope", lambda a: sorted(a["b"]), [-2.5, -0.5, 1.5, 3.5], "4 faces and 4 vertices is"),
        ("states --causal", lambda a: a["signals"]["y"]["upper"], [0.5, 3.5, 1.5], "rows up to each"),
        (
            "bode --frequencies 0,1 --nominal b=3,c=1",
            lambda a: a["uncertainty"][:1],
            [1],
            "listed frequencies",
        ),
    ],
)
def test_each_prints_plots_saves_and_gives_json(command, field, expected, words):
    answer = json.loads(run(f"{command} a.toml --json --save saved.json --plot picture.svg").stdout)
    assert field(answer) == pytest.approx(expected, abs=2e-3)
    assert bf.load_result("saved.json").to_dict() == answer
    assert "<svg" in Path("picture.svg").read_text()
    assert words in run(f"{command} a.toml").stdout


def test_the_report_has_the_frequency_response():
    run("report a.toml --time-limit 20")
    assert "at the listed frequencies" in Path("report.html").read_text(encoding="utf-8")


def test_watch_answers_each_row_and_goes_on_after_a_bad_one():
    text = "\ufeffnote;Y;u;\r\nok;3,25;1;\r\n# pause\n;x;0\n;1\n;0;0\n;0;0\n;9;0\n"
    result = run("watch a.toml --save state.json", 3, text)
    lines = [json.loads(line) for line in result.stdout.splitlines()]
    assert [(each["line"], each["row"]) for each in lines] == [(2, 4), (4, 5), (5, 6), (6, 7), (7, 8), (8, 9)]
    assert ["error" in each for each in lines] == [False, True, True, False, False, False]
    assert [each["consistent"] for each in lines] == [True] * 5 + [False]
    assert lines[-1]["parameters"]["b"]["outer"] == pytest.approx([2.75, 3.5])
    assert "line 8: no feasible model explains this row" in result.stderr
    again = json.loads(run("watch a.toml --resume state.json --no-ranges", 0, "u,y\n0,\n").stdout)
    assert again == {"line": 2, "row": 10, "consistent": True, "status": "solved"}


@pytest.mark.parametrize(
    ("text", "words"),
    [("1,2\n", "without a header"), ("u,z\n", "no column 'y'"), ("u,y,y\n", "several columns")],
)
def test_watch_refuses_a_header_that_it_cannot_use(text, words):
    assert words in run("watch a.toml", 2, text).stderr


def test_watch_reports_a_contradiction_while_its_input_is_still_open():
    Path("a.toml").write_text('columns = ["u", "y"]\n' + FIR)
    command, pipes = [sys.executable, "-m", "boundfit", "watch", "a.toml"], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipes, stdout=pipes, stderr=pipes, text=True) as process:
        print("0\t9", file=process.stdin, flush=True)
        assert json.loads(process.stdout.readline())["consistent"] is False
        process.communicate()
    assert process.returncode == 3


def test_a_first_row_without_a_header_may_lack_its_last_value():
    Path("a.toml").write_text('columns = ["u", "y"]\n' + FIR)
    assert json.loads(run("watch a.toml --no-ranges", 0, "1,\n").stdout)["row"] == 4
