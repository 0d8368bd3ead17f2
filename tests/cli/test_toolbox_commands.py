import json
import re
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter
from typer.testing import CliRunner

import boundfit as bf
from boundfit.cli.app import app

LINE = 'data = "line.csv"\nmodel = "y = c + k*x"\nparameters = ["c", "k"]\nnoise = { y = 0.5 }\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    u, e = rng.uniform(-1, 1, 60), rng.uniform(-0.05, 0.05, 60)
    table = np.column_stack([np.arange(60), u, lfilter([0, 0, 1], [1, -0.5], u) + lfilter([1], [1, -0.5], e)])
    header = "Time (s),Valve (%),Temp (°C)"
    np.savetxt("plant.csv", table, delimiter=",", header=header, comments="", encoding="utf-8")
    Path("line.csv").write_text("x,y\n0,0\n1,1\n")
    Path("line.toml").write_text(LINE)
    Path("new.csv").write_text("x\n0.5\n2\n")


def run(line, status=0):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == status, result.stderr
    return result


def test_predict_gives_one_number_a_row():
    answer = json.loads(run("predict line.toml --on new.csv --json --save band.json --plot band.png").stdout)
    assert (answer["status"], answer["mode"]) == ("solved", "static")
    assert answer["lower"] + answer["upper"] == pytest.approx([0, 0.5, 1, 3.5], abs=1e-9)
    assert bf.load_result("band.json").to_dict() == answer
    assert Path("band.png").read_bytes().startswith(b"\x89PNG")


def test_from_a_record_to_a_validated_model():
    assert "Temp[t] = -a1*Temp[t-1]" in run("init plant.csv").stdout
    Path("sub").mkdir()
    assert "suggested" in run("scan plant.toml --na 1 --nb 1 --nk 1:2 -o sub/best.toml").stdout
    best = bf.load("sub/best.toml")
    assert best.equations == ("Temp[t] = -a1*Temp[t-1] + b1*Valve[t-2] + c",)
    assert best.contains([-0.5, 1, 0])
    shown = run("bounds sub/best.toml --of gain").stdout
    low, high = map(float, re.search(r"gain +\[(\S+), (\S+)\]", shown).groups())
    assert shown.startswith("Model: Temp[t]")
    assert 1.8 < low < 2 < high < 2.2
    run("center sub/best.toml --save centre.json")
    for estimate in ("centre.json", "a1=-0.5,b1=1,c=0"):
        line = f"validate sub/best.toml --estimate {estimate} --on plant.csv --rows 31: --json"
        answer = json.loads(run(line).stdout)
        assert (answer["consistent"], len(answer["predicted"])) == (True, 30)
        assert answer["max_error"] < 0.15


@pytest.mark.parametrize("family", bf.models.__all__)
def test_init_writes_a_file_whose_commented_lines_work_too(family):
    run(f"init plant.csv --family {family} --bound 0.1" + " --inputs Valve,Time" * (family == "lpv"))
    text = re.sub(
        r"(?m)^# (stable|minimum_phase|gain|fixed|\[noise|Temp) ?",
        r"\1",
        Path("plant.toml").read_text("utf-8"),
    )
    Path("plant.toml").write_text(text, "utf-8")
    assert bf.load("plant.toml").equations[-1].startswith("Temp")


def test_an_empty_set_comes_with_its_diagnosis():
    Path("bent.csv").write_text("x,y\n0,0\n1,1\n2,6\n3,3\n4,4\n")
    shown = run("bounds line.toml --data bent.csv", 3).stdout
    assert re.search(r"lies in \[(3\.99\d|4), 4", shown)
    assert "Check bent.csv, line 4" in shown
    assert (
        json.loads(run("diagnose line.toml --data bent.csv --json").stdout)["conflicts"][0]["sample"]["row"]
        == 2
    )
    run("report line.toml --data bent.csv", 3)
    assert "Why no model fits" in Path("report.html").read_text("utf-8")


def test_the_report_is_self_contained_and_user_text_stays_text():
    name = "<b onclick=x>&amp;.csv"
    Path(name).write_text("x,y\n0,0\n1,1\n")
    Path("<i>.toml").write_text(LINE.replace("line.csv", name) + 'constraints = ["c <= k"]\n')
    run("report <i>.toml -o page.html")
    tags, text = [], []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda *tag: tags.append(tag), text.append
    parser.feed(Path("page.html").read_text("utf-8"))
    assert not {"b", "i", "script", "link"} & {tag for tag, _ in tags}
    sources = [dict(attributes)["src"] for tag, attributes in tags if tag == "img"]
    assert len(sources) == 6
    assert all(source.startswith("data:image/png") for source in sources)
    assert all(part in "".join(text) for part in (name, "<i>.toml", "c <= k"))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("init plant.csv -o line.toml", "exists"),
        ("init plant.csv -o plant.csv --force", "is an input"),
        ("init plant.csv --output pressure", "no column 'pressure'"),
        ("init plant.csv --bound -1", "cannot be negative"),
        ("bounds line.toml --save line.csv", "is an input"),
        ("report line.toml -o line.toml", "is an input"),
        ("predict line.toml --on new.csv --save new.csv", "is an input"),
        ("bounds line.toml --save missing/x.json", "folder does not exist"),
        ("bounds line.toml --plot x.txt", "must end in"),
        ("center line.toml --plot x.png --pair c,z", "two of c, k"),
        ("predict line.toml --on new.csv --rows 3", "FIRST:LAST"),
        ("predict line.toml --initial x", "expected a number"),
        ("validate line.toml --estimate line.csv", "not JSON"),
        ("scan line.toml", "needs a named model"),
        ("scan line.toml --na 3:1", "rising range"),
    ],
)
def test_bad_input_changes_no_file(line, message):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in run(line, 2).stderr
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_a_scheduler_gets_the_scan_and_gives_the_same_answer():
    distributed = pytest.importorskip("distributed")
    run("init plant.csv")
    line = "scan plant.toml --na 1 --nb 1 --nk 1:2 --json"
    settings = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None, "processes": False}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, **settings) as cluster:
        remote = json.loads(run(f"{line} --scheduler {cluster.scheduler_address}").stdout)
        assert cluster.scheduler.n_tasks >= 2
    assert remote["trials"] == json.loads(run(line).stdout)["trials"]


def test_a_scheduler_without_workers_draws_a_note():
    distributed = pytest.importorskip("distributed")
    options = {"processes": False, "protocol": "tcp://", "host": "127.0.0.1", "dashboard_address": None}
    Path("line.toml").write_text(LINE.replace("y = 0.5", "y = 0.5, x = 0.1"))
    with distributed.LocalCluster(n_workers=0, **options) as cluster:
        result = run(f"bounds line.toml --json --scheduler {cluster.scheduler_address}")
    assert json.loads(result.stdout)["status"] == "solved"
    assert "note: The Dask cluster has no workers" in result.stderr


@pytest.mark.parametrize(("constraint", "status"), [("noise (y) <= 0.4", 2), ("b1 <= 9", 0)])
def test_a_scan_does_not_rewrite_a_constraint_on_the_noise(constraint, status):
    model = '[model]\nfamily = "static"\ninputs = "x"\n[noise]\ny = 0.5\n'
    Path("bent.csv").write_text("x,y\n0,0\n1,1\n2,1.8\n")
    Path("bent.toml").write_text(f'data = "bent.csv"\nconstraints = "{constraint}"\n{model}')
    result = run("scan bent.toml --degree 1 -o best.toml", status)
    assert ("cannot be rewritten" in result.stderr) == bool(status) != Path("best.toml").exists()


def test_a_step_test_goes_from_its_file_to_a_report_on_held_out_rows():
    time = np.arange(330)
    level = 20 + 30 * (1 - np.exp(-np.maximum(time - 4, 0) / 25)) + 0.2 * np.sin(time**2)
    rows = np.column_stack([time, 50 * (time > 0), level])
    np.savetxt("step.csv", rows, delimiter=",", header="time,u,y", comments="")
    assert "at rest" in run("init step.csv --family oe --rows 1:160").stdout
    assert "nk = 4" in run("scan step.toml --na 1 --nb 1 --nk 2:6 --gap 0.05 -o best.toml").stdout
    assert "least squares" in run("nominal best.toml --save model.json").stdout
    held_out = "--on step.csv --rows 161: --warm-up 30 --json"
    assert json.loads(run(f"validate best.toml --estimate model.json {held_out}").stdout)["rms_error"] < 0.16
    band = json.loads(run(f"predict best.toml --gap 0.1 {held_out}").stdout)
    assert band["lower"][-1] < 50 < band["upper"][-1] < band["lower"][-1] + 0.5
    run("report best.toml -o page.html")
    page = Path("page.html").read_text("utf-8")
    assert all(part in page for part in ("line 162", "Residuals", "rises by 1", "against the error bound"))
    assert "Not shown" not in page


def test_init_writes_a_process_model_that_reaches_a_report():
    time = np.arange(0, 80.0, 2)
    level = 20 + 30 * (1 - np.exp(-np.maximum(time - 7.5, 0) / 15))
    rows = np.column_stack([time, 50 * (time > 0), level])
    np.savetxt("step.csv", rows, delimiter=",", header="time,u,y", comments="")
    assert "wide guesses" in run("init step.csv --family process --bound 0.2").stdout
    low, high = json.loads(run("bounds step.toml --json").stdout)["parameters"]["delay"]["outer"]
    assert 5 < low < 5.5 < high < 6
    run("report step.toml -o page.html")
    assert "Not shown" not in Path("page.html").read_text("utf-8")
