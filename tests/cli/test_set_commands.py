import json
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import pytest
from typer.testing import CliRunner

import boundfit as bf
from boundfit.cli import watching
from boundfit.cli.app import app
from boundfit.estimation.questions.tracking.tracker import Tracked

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
    assert again == {"line": 2, "row": 10, "consistent": True, "contradictions": 1, "status": "solved"}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("1,2\n", "no header names"),
        ("u,z\n1,2\n", "no column 'y'"),
        ("u,y,y\n1,2,3\n", "may be any of"),
        ("u,z\n", "no rows of numbers"),
    ],
)
def test_watch_refuses_a_header_that_it_cannot_use(text, words):
    Path("state.json").write_text("earlier")
    assert words in run("watch a.toml --save state.json", 2, text).stderr
    assert Path("state.json").read_text() == "earlier"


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


def answers(line, status, text):
    return [json.loads(each) for each in run(line, status, text).stdout.splitlines()]


def saved_rows():
    return bf.load("a.toml").tracker(resume="state.json").rows


def test_every_line_of_watch_counts_the_contradictions_so_far():
    lines = answers("watch a.toml", 3, "u,y\n0,0\n0,9\n0,0\n0,0\n0,9\n")
    assert [each["contradictions"] for each in lines] == [0, 1, 1, 1, 2]


def test_watch_finds_lost_rows_by_their_times_and_takes_a_stray_line_for_none():
    Path("a.csv").write_text("s,u,y\n0,0,0\n1,1,3\n2,0,1\n")
    Path("a.toml").write_text('time = "s"\n' + FIR)
    lines = answers("watch a.toml", 2, "s,u,y\n4,0,7\n5,1,3\nlink down\n6,0,1\n9,0,7\n")
    assert [(each["row"], each.get("missing")) for each in lines] == [
        (5, 1),
        (6, None),
        (6, None),
        (7, None),
        (10, 2),
    ]
    assert (
        "line 5: The sample period is 0.5"
        in run("watch a.toml", 2, "s,u,y\n3,0,0\n3.5,0,0\n4,0,0\n4.5,0,0\n").stderr
    )


def test_a_last_line_without_its_end_is_answered_but_not_saved():
    assert [each["row"] for each in answers("watch a.toml --save state.json", 0, "u,y\n0,0\n1,3")] == [4, 5]
    assert saved_rows() == 4


@pytest.mark.parametrize("text", ["", "u,y\n"])
def test_watch_saves_its_record_if_no_row_comes(text):
    run("watch a.toml --save state.json", 0, text)
    assert saved_rows() == 3


@pytest.mark.skipif(os.name != "posix", reason="needs links")
def test_watch_checks_where_it_will_save_before_it_reads_a_row():
    Path("state.json").symlink_to("gone/state.json")
    result = run("watch a.toml --save state.json", 2, "u,y\n0,0\n")
    assert (result.stdout, "cannot be written" in result.stderr) == ("", True)


def test_watch_saves_at_intervals_while_no_row_comes(monkeypatch):
    tracker, written, save = bf.load("a.toml").tracker(), threading.Event(), bf.Tracker.save
    monkeypatch.setattr(watching, "SAVE_SECONDS", 0.01)
    monkeypatch.setattr(bf.Tracker, "save", lambda *arguments: (save(*arguments), written.set()))
    with watching._saving(tracker, Path("state.json")):
        tracker.gap()
        assert written.wait(60)
        assert saved_rows() == 4


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGHUP"])
def test_a_signal_during_a_search_ends_watch_and_the_rows_before_are_saved(name, monkeypatch):
    number, passed_on, taken = getattr(signal, name), [], Tracked.taken

    def interrupted(tracked, rows, running):
        if tracked.rows == 4:
            with running() as control:
                try:
                    signal.raise_signal(number)
                finally:
                    assert control.expired
        return taken(tracked, rows, running)

    monkeypatch.setattr(Tracked, "taken", interrupted)
    before = signal.signal(number, lambda *_: passed_on.append(name))
    try:
        assert len(answers("watch a.toml --save state.json", 0, "u,y\n0,0\n0,0\n0,0\n")) == 1
    finally:
        signal.signal(number, before)
    assert saved_rows() == 4
    assert passed_on == [name] * (name != "SIGINT")
