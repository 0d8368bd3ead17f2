import re
import runpy
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from typer.testing import CliRunner

import boundfit as bf
from boundfit.cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = [
    "../README",
    "api",
    "tutorial",
    "functions",
    "differential-equations",
    "models",
    "noise-bounds",
    "prediction",
    "plots",
    "export",
    "using-the-set",
    "certificates",
]


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL
    )


@pytest.fixture
def clone(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    yield tmp_path
    plt.close("all")


@pytest.mark.parametrize("page", PAGES)
def test_the_python_examples_run(page, clone):
    names = {}
    for block in blocks(f"{page}.md", "python"):
        exec(block, names)
    assert names["bf"] is bf


def test_the_tutorial_runs_and_prints_what_it_shows(clone):
    printed = ""
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
        assert result.exit_code == 0, line
        printed += result.stdout
    for block in blocks("tutorial.md", "text"):
        shown = [line for line in block.splitlines() if line.startswith(("Model", "Wrote"))]
        assert shown
        assert all(line in printed for line in shown)
    assert all((clone / name).stat().st_size for name in ("report.html", "band.png", "check.png"))


def test_the_readme_shows_the_ranges_that_its_command_gives(clone):
    command, *lines = blocks("../README.md", "text")[0].splitlines()
    bounds = bf.load(shlex.split(command)[-1]).bounds()
    for name, *ends in (re.split(r"[][, ]+", line)[:3] for line in lines[2:-1]):
        assert list(map(float, ends)) == pytest.approx(bounds[name].outer, abs=1e-3)
    assert lines[-1].startswith(bounds.status)


def test_a_named_model_reads_the_same_from_a_file(clone):
    names = {}
    exec(blocks("models.md", "python")[0], names)
    (clone / "problem.toml").write_text(blocks("models.md", "toml")[0])
    loaded = bf.load("problem.toml", data=names["data"])
    assert loaded.bounds().to_frame().equals(names["problem"].bounds().to_frame())


def test_the_problem_files_load(tmp_path):
    estimation, constraints, game = blocks("problem-file.md", "toml")[:3]
    (tmp_path / "record.csv").write_text("u,y\n1,0\n0,1\n1,0.5\n")
    varied = re.sub(r"constraints = .*\n", constraints, estimation)
    for text, kind in ((estimation, bf.Problem), (varied, bf.Problem), (game, bf.MinMaxProblem)):
        (tmp_path / "problem.toml").write_text(text)
        assert isinstance(bf.load(tmp_path / "problem.toml"), kind)


def test_the_example_records_are_those_of_their_script():
    script = runpy.run_path(str(ROOT / "examples/simulate.py"))
    for name in ("binary_sensor", "miso", "heater"):
        columns = np.genfromtxt(ROOT / f"examples/data/{name}.csv", delimiter=",", names=True)
        for label, values in script[name](np.random.default_rng(2014)).items():
            np.testing.assert_allclose(columns[label], values, atol=2e-6)


def test_the_controllers_that_the_example_calls_robust_stabilise_its_plant():
    script = runpy.run_path(str(ROOT / "examples/robust_control.py"))
    (response, model, designs), plant = script["main"](), script["PLANT"]
    z = np.exp(1j * response.frequencies)
    assert (np.abs(plant(z) - model(z)) <= response.uncertainty).all()
    robust = [controller for controller, margin in designs.values() if margin > 1]
    assert 0 < len(robust) < len(designs)
    assert all(np.abs((controller * plant).feedback().poles()).max() < 1 for controller in robust)
