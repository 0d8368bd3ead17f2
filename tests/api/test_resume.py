"""A run starts from a saved result of `bounds` only if that is unaltered and of the same problem."""

import json
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

import boundfit as bf
from boundfit.api.problem import source_of
from boundfit.cli.app import app

DATA = {"u": [1.0, 0.0, 1.0, -1.0, 0.0], "y": [0.0, 1.02, 0.47, 1.27, -0.4]}
MODEL = "y[t] = a*y[t-1] + b*u[t-1]"
STATED = {"data": DATA, "model": MODEL, "parameters": {"a": (-1, 1), "b": (0, 5)}, "equation_error": 0.1}
PROBLEM = bf.Problem(**STATED)


@pytest.fixture(scope="module")
def known():
    return PROBLEM.bounds(of="a + b")


@pytest.fixture
def saved(known, tmp_path):
    bf.save(known, path := tmp_path / "set.json")
    return path


def test_a_stopped_run_goes_on_and_a_finished_one_keeps_its_ranges(known, saved):
    resumed = PROBLEM.bounds(resume=PROBLEM.bounds(time_limit=0))
    assert resumed.status == "solved"
    for result in (resumed, PROBLEM.bounds(resume=saved, time_limit=0)):
        assert result["a"].outer == pytest.approx(known["a"].outer, abs=1e-3)


@pytest.mark.parametrize("method", ["center", "fit", "nominal", "predict", "polytope", "bode"])
def test_each_question_gives_the_result_to_its_feasible_set(method, known, monkeypatch):
    kind, given = type(source_of(PROBLEM).feasible_set()), []
    create = kind.__init__
    monkeypatch.setattr(kind, "__init__", lambda *a, **k: given.append(k.get("known")) or create(*a, **k))
    assert getattr(PROBLEM, method)(resume=known, gap=0.1).status == "solved"
    assert given[0] is known


def test_spacing_file_names_and_unused_columns_do_not_count(saved, tmp_path):
    rows = (f"{y},7,{u}" for u, y in zip(*DATA.values(), strict=True))
    (tmp_path / "other.csv").write_text("\n".join(["y,unused,u", *rows]))
    saved.write_text(json.dumps(json.loads(saved.read_text()), indent=2))
    same = bf.Problem(**STATED | {"data": tmp_path / "other.csv", "model": MODEL.replace(" ", "")})
    assert same.bounds(resume=saved).status == "solved"


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"data": DATA | {"y": np.nextafter(DATA["y"], 9)}}, "the data"),
        ({"data": [{k: v[rows] for k, v in DATA.items()} for rows in (slice(2), slice(2, 5))]}, "the data"),
        ({"model": MODEL.replace("+", "-")}, "the model"),
        ({"parameters": {"a": (-2, 1), "b": (0, 5)}}, "the parameters or their ranges"),
        ({"constraints": "a <= b"}, "the constraints"),
        ({"noise": {"y": 0.01}}, "the noise bounds"),
        ({"equation_error": {"l2": 0.1}}, "the bound on the equation error"),
        ({"outliers": 1, "initial": {"y": 0}}, "the number of outliers and in the initial values"),
    ],
)
def test_a_result_of_another_problem_is_refused_with_what_differs(change, words, saved):
    with pytest.raises(bf.InputError, match=rf"set\.json: .* differs in {words}\. "):
        bf.Problem(**STATED | change).bounds(resume=saved)


@pytest.mark.parametrize(
    ("keys", "value"),
    [
        (("parameters", "a", "outer", 0), 0.5),
        (("parameters", "a", "lowest", "parameters", "b"), 1.0),
        (("functions", "a + b", "inner", 1), 9.0),
        (("problem_digests", "record"), "0"),
        (("status",), "empty"),
    ],
)
def test_an_altered_result_is_refused(keys, value, saved):
    table = (content := json.loads(saved.read_text()))["result"]
    for key in keys[:-1]:
        table = table[key]
    table[keys[-1]] = value
    saved.write_text(json.dumps(content))
    with pytest.raises(bf.InputError, match="altered or damaged"):
        PROBLEM.bounds(resume=saved)


def test_other_files_and_objects_are_refused(known, saved, tmp_path):
    content = json.loads(saved.read_text())
    del content["result"]["digest"], content["result"]["problem_digests"], content["result"]["engines"]
    saved.write_text(json.dumps(content))
    assert bf.load_result(saved)["a"].outer == known["a"].outer
    (tracker := PROBLEM.tracker()).save(tmp_path / "tracker.json")
    for given, words in (
        (saved, "older release"),
        (tracker.bounds(), "from a tracker"),
        (tmp_path / "tracker.json", "this is a saved tracker"),
        (tmp_path / "absent.json", "absent.json"),
        (replace(known, parameters={"a": known["b"], "b": known["a"]}), "altered"),
        (PROBLEM.noise(), "of the kind Estimate"),
        (3, "not from 3"),
    ):
        with pytest.raises(bf.InputError, match=words):
            PROBLEM.bounds(resume=given)
    with pytest.raises(bf.InputError, match=r"Tracker\.save"):
        PROBLEM.tracker(resume=known)


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("bounds --save set.json --plot set.png --pair a,b", 0, ""),
        ("center --plot set.png", 0, ""),
        ("validate", 0, ""),
        ("report --time-limit 0 --save set.json", 0, ""),
        ("center --save set.json", 2, "is an input of this command"),
        ("report -o set.json", 2, "is an input of this command"),
        ("report --data other.csv", 2, "differs in the data"),
        ("noise", 2, "--resume is of no use here: `noise` scales the error bounds"),
        ("diagnose", 2, "scales the error bounds"),
        ("scan", 2, "tries other models"),
        ("fit --within prior", 2, "--within feasible"),
        ("validate --estimate a=0.5,b=1", 2, "without the feasible set"),
        ("bounds --certificate proof.json", 2, "cannot trust"),
        ("center --method two-stage --certificate proof.json", 2, "cannot trust"),
        ("watch", 2, "not a saved tracker"),
    ],
)
def test_a_command_resumes_or_says_why_it_cannot(line, status, words, saved, monkeypatch):
    monkeypatch.chdir(saved.parent)
    rows = ["u,y", *(f"{u},{y}" for u, y in zip(*DATA.values(), strict=True))]
    saved.with_name("a.csv").write_text("\n".join(rows))
    saved.with_name("other.csv").write_text("\n".join(rows[:-1]))
    text = f'data = "a.csv"\nmodel = "{MODEL}"\nequation_error = 0.1\n[parameters]\na = [-1, 1]\nb = [0, 5]'
    saved.with_name("a.toml").write_text(text)
    result = CliRunner().invoke(
        app, [*line.split(), "a.toml", "--resume", "set.json"], catch_exceptions=False
    )
    assert (result.exit_code, words in result.stderr) == (status, True), result.stderr
    PROBLEM.bounds(resume=saved)  # the file is still fit to start from
