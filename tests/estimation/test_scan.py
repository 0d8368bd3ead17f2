"""A scan recovers the structures of simulated plants, and hands its model on."""

import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import signal

import boundfit as bf
from boundfit.cli.templates import suggested_file

NO_PROOFS = {"gap": 0.5, "effort": 0.1, "jobs": 1}


def steps(random, count, hold):
    return np.repeat(random.uniform(-1, 1, count // hold + 1), hold)[:count]


def written(tmp_path, data, content, **asked):
    """The scan of these data, and the problem that it suggests with its content."""
    np.savetxt(
        tmp_path / "data.csv",
        np.column_stack([*data.values()]),
        delimiter=",",
        header=",".join(data),
        comments="",
    )
    problem = bf.Problem(**(content := {"data": str(tmp_path / "data.csv"), **content}))
    scan = problem.scan(**asked, **NO_PROOFS)
    text = suggested_file(problem, content, scan.suggestions, tmp_path)[0]
    Path(tmp_path / "best.toml").write_text(text)
    return scan, bf.load(tmp_path / "best.toml"), tomllib.loads(text)


def test_a_second_resonance_gets_its_pair_of_poles():
    random = np.random.default_rng(0)
    u, modes = random.uniform(-1, 1, 300), ([1, -1.8, 0.95], [1, -0.4, 0.9])
    y = sum(signal.lfilter([0, 1], mode, u) for mode in modes) + random.uniform(-0.1, 0.1, 300)
    scan = bf.models.oe({"u": u, "y": y}, na=1, nb=1, noise={"y": 1}).scan(**NO_PROOFS)
    assert scan.suggested.orders == {"na": 4, "nb": 3, "nk": 1}
    assert [*scan.suggested.estimate.values()][:4] == pytest.approx(np.convolve(*modes)[1:], abs=0.01)
    assert not any("sign" in note and "pole" in note for note in scan.notes)


def test_each_output_gets_its_structure_bound_and_guesses(tmp_path):
    random = np.random.default_rng(1)
    u, v, errors = steps(random, 200, 3), steps(random, 200, 5), random.uniform(-0.02, 0.02, (2, 200))
    y = signal.lfilter(
        [1], [1, -0.7], signal.lfilter([0, 1], 1, u) + signal.lfilter([0] * 11 + [1], 1, v) + errors[0]
    )
    z = 1e4 * signal.lfilter([1], [1, -1.2, 0.6], signal.lfilter([0, 0, 1], 1, u - v) + errors[1])
    model = {
        "family": "arx",
        "output": ["y", "z"],
        "inputs": ["u", "v"],
        "na": 1,
        "nb": 1,
        "fixed": {"b1_y_u": 1},
    }
    content = {"model": model, "equation_error": 1, "parameters": {"a1_z": [-2, 0]}}
    scan, best, stated = written(tmp_path, {"u": u, "v": v, "y": y, "z": z}, content)
    assert [each.orders for each in scan.suggestions] == [
        {"na": 1, "nb": 1, "nk": (1, 11)},
        {"na": 2, "nb": 1, "nk": 2},
    ]
    assert stated["equation_error"] == pytest.approx({"y": 0.025, "z": 250}, rel=0.06)
    assert stated["parameters"]["a1_z"] == {"range": [-2, 0], "guess": scan.suggestions[1].estimate["a1"]}
    assert best.contains({"b1_y_u": 1} | {name: each["guess"] for name, each in stated["parameters"].items()})
    bf.save(scan, tmp_path / "scan.json")
    assert bf.load_result(tmp_path / "scan.json") == scan


@pytest.mark.parametrize("family", ["narx", "noe"])
def test_the_terms_of_a_polynomial_are_selected(tmp_path, family):
    random = np.random.default_rng(2)
    u, errors, y = random.uniform(-1, 1, 250), random.uniform(-0.01, 0.01, 250), np.zeros(250)
    for t in range(2, 250):
        y[t] = 0.6 * y[t - 1] + u[t - 1] - 0.3 * y[t - 1] * u[t - 2] ** 2 + errors[t] * (family == "narx")
    content = {"model": {"family": family, "na": 2, "nb": 2, "degree": 2}}
    content |= {"equation_error": 1} if family == "narx" else {"noise": {"y": 1}}
    best = written(tmp_path, {"u": u, "y": y + errors * (family == "noe")}, content, na=2, nb=2, degree=3)[1]
    assert best.equations == ("y[t] = p1*y[t-1] + p2*u[t-1] + p3*y[t-1]*u[t-2]^2",)
    assert best.contains([0.6, 1, -0.3])


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (["y[t-1]", "u[t-3]"], r"terms\[1\]: na, nb and nk allow y\[t-1\], u\[t-1\], but not u\[t-3\]"),
        (["y[t-1]^3"], "has degree 3"),
        (["y[t-1]*u[t-1]", "u[t-1] * y[t-1]"], "listed twice"),
        (["sin(u)"], "expected a product"),
        ([], "list from 1"),
    ],
)
def test_bad_terms_are_refused(terms, message):
    with pytest.raises(bf.InputError, match=message):
        bf.models.narx({"u": [1, 2], "y": [1, 2]}, na=1, nb=1, degree=2, terms=terms, equation_error=1)


def test_open_signs_draw_notes():
    random = np.random.default_rng(3)
    u, idle = steps(random, 150, 4), steps(random, 150, 6)
    y = signal.lfilter([0, 1], [1, -0.8], u) + random.uniform(-0.1, 0.1, 150)
    data = {"u": u, "idle": idle, "y": y}
    problem = bf.models.oe(data, inputs=["u", "idle"], na=1, nb=1, stable=True, noise={"y": 1})
    spare, right = (" ".join(problem.scan(na=na, nb=1, gap=0.5).notes) for na in (2, 1))
    assert "gain from idle to y is undetermined" in right
    assert "gain from u" not in right + spare
    assert ("sign of a pole" in spare, "sign of a pole" in right) == (True, False)


def test_the_written_bound_covers_the_held_out_rows(tmp_path):
    random = np.random.default_rng(4)
    u, errors = steps(random, 240, 4), random.uniform(-1, 1, 240) * np.repeat([0.02, 0.02, 0.2], 80)
    data = {"u": u, "y": signal.lfilter([0, 1], [1, -0.7], u) + errors}
    content = {"model": {"family": "oe", "na": 1, "nb": 1}, "noise": {"y": 1}, "rows": [1, 160]}
    scan, best, stated = written(tmp_path, data, content, na=[1, 2], on=data, rows=(161, None))
    assert scan.suggested.factor.upper < 0.02 < 0.2 < stated["noise"]["y"] < 0.26
    assert best.validate(best.nominal(gap=0.5), data, rows=(161, None)).consistent


def test_outliers_do_not_decide_the_structure():
    random = np.random.default_rng(5)
    u = steps(random, 150, 3)
    y = signal.lfilter([1], [1, -0.9, 0.15], np.append(0, u[:-1]) + random.uniform(-0.02, 0.02, 150))
    y[70] += 30
    problem = bf.models.arx({"u": u, "y": y}, na=1, nb=1, equation_error=1, outliers=3)
    assert problem.scan(na=[1, 2], gap=0.5, time_limit=20).suggested.orders == {"na": 2}
