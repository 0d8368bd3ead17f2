"""The library names options by their keywords, and the command shows them as flags."""

import json
from dataclasses import replace

import pytest
from typer.main import get_command
from typer.testing import CliRunner

import boundfit as bf
from boundfit.cli import flags
from boundfit.cli.app import app


@pytest.mark.parametrize(
    ("command", "text", "shown"),
    [
        ("bounds", "A longer `time_limit` or a larger `gap`.", "A longer --time-limit or a larger --gap."),
        ("center", 'use `method="auto"`', "use --method auto"),
        ("bounds", '`scan` with `family=["arx", "oe"]`', "`scan` with --family arx,oe"),
        ("report", "try `warm_up=50` or `effort=inf`", "try --warm-up 50 or --effort inf"),
        ("center", "`order=[1, 2]`, `subject_to='a = b'`", "--order 1 --order 2, --subject-to 'a = b'"),
        ("states", "`causal=True`, `rows=(1, 50)`", "--causal, --rows 1:50"),
        ("bode", "`input`, `nominal`; see `to_dict()`", "--input, --nominal; see --json"),
        ("predict", "`initial`, `rows`, `output`", "--initial, --rows, --output"),
        ("bounds", "`initial`, `rows`, `output`, `nominal`, `noise`, `stable`", None),
    ],
)
def test_keywords_become_flags(command, text, shown):
    flags.learn_options(get_command(app).commands, command)
    assert flags.with_flags(text) == (shown or text)


def test_tables_json_errors_and_pages_show_flags_and_saved_results_keep_keywords(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text("x,y\n1,2\n2,4\n")
    (tmp_path / "a.toml").write_text(
        'data = "a.csv"\nmodel = "y = k*x"\nparameters.k = [0, 9]\nnoise.y = 0.5'
    )
    note, bounds = 'Try `method="auto"`.', bf.Problem.bounds
    monkeypatch.setattr(bf.Problem, "bounds", lambda *a, **k: replace(bounds(*a, **k), notes=(note,)))
    monkeypatch.setattr(bf.Problem, "notes", (note,))

    def run(line):
        return CliRunner().invoke(app, line.split(), catch_exceptions=False)

    assert "Note: Try --method auto." in run("bounds a.toml --save a.json").stdout
    assert bf.load_result("a.json").notes == (note,)
    assert json.loads(run("bounds a.toml --json").stdout)["notes"] == ["Try --method auto."]
    run("report a.toml --time-limit 0")
    assert "Note: Try --method auto." in (tmp_path / "report.html").read_text(encoding="utf-8")
    monkeypatch.setattr(bf.Problem, "bounds", bounds)
    assert "the functions in --of" in run("bounds a.toml --of 2*k --certificate c.json").stderr
