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
RANGE = re.compile(r"\[(-?\d[\d.e+-]*), (-?\d[\d.e+-]*)\]")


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


def run(line):
    result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
    assert result.exit_code == 0, line
    return result.stdout


def rows_of(text):
    """Each line's words, and the ends of its ranges. Rules and the time spent are left out."""
    lines = [re.sub(r"\([\d.]+ s\)$", "", line) for line in text.splitlines() if line.strip("─ ")]
    return [(RANGE.sub("[]", line).split(), np.array(RANGE.findall(line), dtype=float)) for line in lines]


def assert_shows(shown, printed):
    """Every line that is shown was printed, with ranges as close as the default gap allows."""
    actual = rows_of(printed)
    for words, ranges in rows_of(shown):
        matches = [ends for others, ends in actual if others == words]
        if not matches and len(ranges) == 1:  # rounding decides which of two tied structures a scan lists
            matches = [ends for _, ends in actual if np.array_equal(ends, ranges)]
        assert matches, f"not printed: {' '.join(words)}"
        if len(ranges):
            # The gap of a factor is a share of its size, and that of an outer range a share of its width.
            scale = ranges.max() if len(ranges) == 1 else np.ptp(ranges)
            np.testing.assert_allclose(ranges, matches[0], rtol=0, atol=2e-3 * scale, err_msg=" ".join(words))


def test_the_tutorial_runs_and_prints_what_it_shows(clone):
    page, printed, compared = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8"), "", 0
    for language, block in re.findall(r"```(sh|text)\n(.*?)```", page, re.DOTALL):
        if language == "sh":
            printed = "".join(map(run, block.splitlines()))
        else:
            assert_shows(block, printed)
            compared += len(RANGE.findall(block))
    assert compared >= 20
    assert all((clone / name).stat().st_size for name in ("report.html", "band.png", "check.png"))


def test_the_readme_shows_what_its_command_prints(clone):
    command, shown = blocks("../README.md", "text")[0].split("\n", 1)
    assert_shows(shown, printed := run(command.removeprefix("$ ")))
    with pytest.raises(AssertionError):  # the comparison notices a wrong digit
        assert_shows(RANGE.sub(lambda ends: f"[{float(ends[1]) + 0.01}, {ends[2]}]", shown), printed)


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
