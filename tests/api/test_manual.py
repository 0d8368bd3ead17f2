import re
import runpy
from pathlib import Path

import numpy as np

import boundfit as bf

ROOT = Path(__file__).parents[2]


def blocks(page, language):
    return re.findall(
        rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.DOTALL
    )


def test_the_python_examples_run():
    names = {}
    for block in blocks("api.md", "python"):
        exec(block, names)
    assert names["centre"].status == "solved"


def test_the_problem_files_load(tmp_path):
    estimation, constraints, game = blocks("problem-file.md", "toml")[:3]
    (tmp_path / "record.csv").write_text("u,y\n1,0\n0,1\n1,0.5\n")
    varied = re.sub(r"constraints = .*\n", constraints, estimation)
    for text, kind in ((estimation, bf.Problem), (varied, bf.Problem), (game, bf.MinMaxProblem)):
        (tmp_path / "problem.toml").write_text(text)
        assert isinstance(bf.load(tmp_path / "problem.toml"), kind)


def test_the_example_records_are_those_of_their_script():
    script = runpy.run_path(str(ROOT / "examples/simulate.py"))
    for name in ("binary_sensor", "miso"):
        columns = bf.load(ROOT / f"examples/{name}.toml")._statement.record.columns
        for label, values in script[name](np.random.default_rng(2014)).items():
            np.testing.assert_allclose(columns[label], values, atol=2e-6)
