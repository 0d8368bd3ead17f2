"""What `init` makes of each column, and of odd file names."""

import io
import json
import os
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
from scipy.signal import lfilter
from typer.testing import CliRunner

import boundfit as bf
from boundfit.cli.app import app

RNG = np.random.default_rng(3)
K = np.arange(60.0)
U = RNG.uniform(0, 1, 60).round(3)
Y = lfilter([0, 2], [1, -0.5], U)
TRUTH = [-0.5, 0, 2, 0, 0]
CLOCKS = {
    "counter": K + 1,
    "fractions": K / 8,
    "epoch": 1.7e12 + 20 * K,
    "one repeat": np.append(0, K[:-1]),
    "each stamp twice": K // 2 / 10,
    "whole seconds at 10 Hz": K // 10,
    "jitter": 10 * K + RNG.integers(-2, 3, 60),
    "lost samples": np.delete(np.arange(63), [7, 8, 30]) / 4,
    "pause": K + 500 * (K > 20),
    "overflow": (K + 230) % 256,
    "newest first": 100 - K / 2,
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*words, status=0):
    result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def save(columns, name="log.csv"):
    rows = (",".join(map(str, row)) for row in zip(*columns.values(), strict=True))
    Path(name).write_text("\n".join([",".join(columns), *rows]), "utf-8")


def init(columns, *options):
    """The output, the inputs and the time of the written file, and what the command says."""
    save(columns)
    said = run("init", "log.csv", *options)
    written = tomllib.loads(Path("log.toml").read_text("utf-8"))
    assert all(label in said.partition("\nOutput:")[2] for label in columns)
    bf.load("log.toml")
    return (written["model"]["output"], written["model"]["inputs"], written.get("time")), said


@pytest.mark.parametrize("position", [0, 2])
@pytest.mark.parametrize("kind", CLOCKS)
def test_time_is_known_by_its_values(kind, position):
    columns = [("pump", U), ("tank", Y)]
    columns.insert(position, ("aika", CLOCKS[kind]))
    assert init(dict(columns))[0] == ("tank", ["pump"], "aika")


@pytest.mark.parametrize("label", ["t", "elapsed_ms", "Uptime", "Χρόνος (δευτ)", "T [s]", "tid"])
def test_uneven_time_is_no_input(label):
    (output, inputs, time), _ = init({label: np.cumsum(U**3 + 0.01), "pump": U, "tank": Y})
    assert (output, inputs, bool(time)) == ("tank", ["pump"], True)


@pytest.mark.parametrize(
    ("columns", "options", "roles", "reason"),
    [
        ({"": K, "n": K, "Time": K / 2, "a": U, "b": Y}, "", ("b", ["a"], "Time"), "column 1: it counts"),
        ({"time": K, "u": K, "y": Y}, "", ("y", ["u"], "time"), "taken for a ramp"),
        ({"time": K, "Q": K / 2, "T": Y}, "", ("T", ["Q"], "time"), "taken for a ramp"),
        ({"Drive (V)": K / 2, "T": Y}, "", ("T", ["Drive"], None), "taken for a ramp"),
        ({"q": K / 2, "T": Y}, "", ("T", [], "q"), "name it in --inputs"),
        ({"q": K / 2, "T": Y}, "--inputs q", ("T", ["q"], None), "named by --inputs"),
        ({"Q": K // 15 * 20, "T": Y}, "", ("T", ["Q"], None), "last signal"),
        ({"time": K, "Q": U, "T": 1 - 0.9**K}, "", ("T", ["Q"], "time"), "last signal"),
        ({"q": U, "h": np.cumsum(U + 3)}, "", ("h", ["q"], None), "last signal"),
        ({"id": K, "c0": K / 4, "w": Y}, "--family static", ("w", ["c0"], None), "id: it counts"),
        ({"x": K, "z": U, "y": Y}, "--family static", ("y", ["x", "z"], None), "called y"),
        ({"year": K + 1960, "w": Y}, "--family static", ("w", ["year"], None), "needs a regressor"),
        ({"size": U, "time": Y}, "--family static", ("time", ["size"], None), "last signal"),
        ({"T1": Y, "Q1": 50 * (K > 5)}, "", ("T1", ["Q1"], None), "more like an input"),
        ({"a": U, "b": Y, "Ts": 0 * K + 4}, "", ("b", ["a"], None), "Ts: it is constant"),
        ({"a": U, "b": Y, "Ts": [4] + [""] * 59}, "", ("b", ["a"], None), "only 1 of 60"),
        ({"a": U, "b": Y, "state": ["on"] * 60}, "", ("b", ["a"], None), "state: it holds text"),
        ({"a": U, "z": [1, "ERR", *U[2:]], "b": Y}, "", ("b", ["a"], None), "line 3, column 'z': 'ERR'"),
        ({"a": U, "z": -U, "b": Y}, "--inputs z", ("b", ["z"], None), "a: it is not among"),
        ({"uA": U, "uB": -U, "yA": Y, "yB": -Y}, "", ("yA", ["uA"], None), "goes with yB"),
        ({"Q1": U, "Q2": -U, "T1": Y, "T2": -Y}, "", (["T1", "T2"], ["Q1", "Q2"], None), "named like T2"),
        ({"y1": Y, "y2": -Y, "y_sd": U, "u": U}, "", (["y1", "y2"], ["u"], None), "another output"),
        ({"q": U, "Tank A (m)": Y, "Tank B (m)": -Y}, "", (["Tank_A", "Tank_B"], ["q"], None), "named like"),
        ({"q": U, "T1": Y, "T2": -Y}, "--output T1", ("T1", ["q"], None), "not among --output"),
        ({"q": U, "h": Y, "p": -Y}, "--output p,h", (["p", "h"], ["q"], None), "named by --output"),
        ({"q": U, "T_ext": Y, "T_int": -Y}, "", ("T_int", ["q", "T_ext"], None), "list both in --output"),
        ({"ch1": U, "ch2": Y}, "", ("ch2", ["ch1"], None), "last signal"),
        ({"w": -U, "x1": U, "x2": Y}, "--family static", ("x2", ["w", "x1"], None), "last signal"),
        ({"a": U, "b": [0, "ERR", *Y[2:]]}, "--format missing=ERR", ("b", ["a"], None), "Missing values"),
    ],
)
def test_each_column_gets_a_role_or_a_reason(columns, options, roles, reason):
    found, said = init(columns, *options.split())
    assert found == roles
    assert reason in said


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"a": U, "b": [0, "ERR", *Y[2:]]}, "", "line 3, column 'b'"),
        ({"a": [0, "ERR", *U[2:]], "b": Y}, "", "line 3, column 'a'"),
        ({"time": K, "n": K}, "", "no column that can be the output"),
        ({"q": K, "b": Y}, "--family fir", "name it in --inputs"),
        ({"a": U, "b": Y}, "--format skip", "KEY=VALUE"),
    ],
)
def test_a_model_that_lacks_its_signals_is_not_written(columns, options, message):
    save(columns)
    assert message in run("init", "log.csv", *options.split(), status=2)
    assert not Path("log.toml").exists()


def test_a_column_counts_over_all_experiments():
    save({"a": 0 * K + 1, "z": U, "extra": U, "b": Y}, "one.csv")
    save({"a": 0 * K + 2, "z": U, "b": Y}, "two.csv")
    assert "extra: two.csv has no column" in run("init", "one.csv", "two.csv")
    assert tomllib.loads(Path("one.toml").read_text("utf-8"))["model"]["inputs"] == ["a", "z"]


def simulink():
    signals = np.empty(2, dtype=[("values", object), ("dimensions", object), ("label", object)])
    signals[0], signals[1] = (Y[:, None], 1, "response"), (U[:, None], 1, "drive")
    stream = io.BytesIO()
    scipy.io.savemat(stream, {"out": {"time": K[:, None], "signals": signals}, "gains": [1, 2, 5]})
    return stream.getvalue()


def lines(pattern, header=""):
    return (
        header + "".join(pattern.format(int(k), u, y) + "\n" for k, u, y in zip(K, U, Y, strict=True))
    ).encode()


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (lines("{},{},{}", "Time (s),Level (V),Level (V)\n"), ""),
        (lines("09:30:{:02}.000 -> {} {}"), "--columns a,b"),
        (lines("09:30:{:02}.000 -> pwm:{},rpm:{}"), ""),
        (lines("{},{},{},", "X,CH1,CH2,Start,Increment,\nSequence,Volt,Volt,-1e-3,2e-6,\n"), ""),
        (simulink(), ""),
    ],
    ids=["same names", "serial monitor", "serial plotter", "Rigol", "Simulink"],
)
def test_an_instruments_file_gives_the_model_that_made_it(content, options):
    Path("log.dat").write_bytes(content)
    run("init", "log.dat", "--bound", "1e-6", *options.split())
    problem = bf.load("log.toml")
    assert problem.contains(TRUTH)
    assert not problem.contains([-0.5, 0, 2.1, 0, 0])


def test_a_file_name_that_is_not_text():
    try:
        save({"u": U, "y": Y + U[::-1] / 100}, name := os.fsdecode(b"caf\xe9.csv"))
    except (OSError, UnicodeError):
        pytest.skip("this file system takes only Unicode names")
    Path(name).write_text("Run 4\n" + Path(name).read_text())
    assert "caf%E9.csv, line 1" in run("init", name)
    scan = run("scan", "caf%E9.toml", "--na", "1", "--nb", "1", "--nk", "1", "-o", "best.toml", "--json")
    assert json.dumps(json.loads(scan), ensure_ascii=False).encode()
    assert bf.load("best.toml").notes[0].startswith("caf%E9.csv")
    Path("caf%E9.csv").touch()
    assert "two files" in run("init", name, "--force", status=2)
