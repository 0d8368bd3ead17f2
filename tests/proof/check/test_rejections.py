"""A certificate that is altered, or is checked against other data, is rejected."""

import copy
import json
import math
import random
from contextlib import suppress
from pathlib import Path

import pytest
from typer.testing import CliRunner

import boundfit as bf
from boundfit.cli.app import app
from boundfit.proof.check import document
from boundfit.proof.check.translation import feasible_system

SAVED = Path(__file__).parent / "saved"
"""Problems with certificates of version 1, which every later release must accept."""
NAMES = ["dynamic", "outliers", "empty", "fit", "game"]


def saved(name):
    return bf.load(SAVED / f"{name}.toml"), json.loads((SAVED / f"{name}.json").read_text())


@pytest.fixture
def check(tmp_path):
    def run(problem, content):
        path = tmp_path / "proof.json"
        path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
        return problem.verify(path)

    return run


def steps_of(content, kind):
    return [step for step in content["enclosure"]["steps"] if step[0] == kind]


@pytest.mark.parametrize("name", NAMES)
def test_a_saved_certificate_is_accepted(name, check):
    problem, content = saved(name)
    assert check(problem, content).to_dict().items() <= content.items()


@pytest.mark.parametrize("name", ["dynamic", "outliers"])
@pytest.mark.parametrize("side", [0, 1])
def test_a_bound_moved_inward_by_one_float(name, side, check):
    problem, content = saved(name)
    ends = content["box"]["a"]
    ends[side] = math.nextafter(ends[side], ends[1 - side])
    with pytest.raises(bf.RejectedError, match="its steps show only"):
        check(problem, content)


def test_a_bound_moved_inward_together_with_its_split(check):
    problem, content = saved("outliers")
    step = next(step for step in steps_of(content, "split") if step[1:3] == [0, 1])
    step[3] = content["box"]["a"][1] = step[3] - 0.01
    with pytest.raises(bf.RejectedError):
        check(problem, content)


@pytest.mark.parametrize("name", ["outliers", "empty"])
def test_a_missing_box(name, check):
    problem, content = saved(name)
    steps = content["enclosure"]["steps"]
    leaves = [at for at, step in enumerate(steps) if step == ["empty"]]
    assert len(leaves) > 2
    for at in leaves:
        for left in ([*steps[:at], *steps[at + 1 :]], [*steps[: at - 1], *steps[at:]]):
            with pytest.raises(bf.RejectedError):
                check(problem, {**content, "enclosure": {**content["enclosure"], "steps": left}})


def test_a_missing_chart_of_the_far_field(check):
    problem, content = saved("outliers")
    charts = steps_of(content, "far")[0][1]["charts"]
    charts[-1] = []
    with pytest.raises(bf.RejectedError, match="far field"):
        check(problem, content)
    del charts[-1]
    with pytest.raises(bf.InputError, match="expected a list of"):
        check(problem, content)


@pytest.mark.parametrize("factor", [0.5, -1])
def test_an_altered_multiplier(factor, check):
    problem, content = saved("dynamic")
    for step in steps_of(content, "cuts"):
        for bound in step[2]:
            bound["weights"][0] *= factor
    with pytest.raises(bf.RejectedError):
        check(problem, content)


def test_one_altered_weight_of_a_row(check):
    problem, content = saved("dynamic")
    _, cuts, bounds = steps_of(content, "cuts")[-1]
    cut = max((cuts[number] for number in bounds[-1]["cuts"]), key=lambda cut: len(cut["rows"]))
    cut["weights"][0] = 5.0
    with pytest.raises(bf.RejectedError):
        check(problem, content)


def test_altered_data_even_with_a_forged_fingerprint(check):
    problem, content = saved("outliers")
    other = bf.load(SAVED / "outliers.toml", data={"y": [1.0, 1.2, 9.0, 1.3, 1.1]})
    with pytest.raises(bf.RejectedError, match="other data"):
        check(other, content)
    content["problem"] = feasible_system(other._statement).fingerprint()
    with pytest.raises(bf.RejectedError, match="step"):
        check(other, content)
    with pytest.raises(bf.RejectedError, match="other data"):
        check(problem, content)


def test_another_kind_of_problem(check):
    with pytest.raises(bf.RejectedError, match="another kind"):
        check(saved("game")[0], saved("fit")[1])
    with pytest.raises(bf.RejectedError, match="other parameters"):
        check(saved("dynamic")[0], saved("fit")[1])


def lower_polynomial(content):
    content["polynomial"] += " - 0.001"


def lower_upper(content):
    content["upper"] -= 1e-9


def move_estimate(content):
    content.update(estimate=dict.fromkeys(content["estimate"], 50.0), upper=1e30)


def drop_loss(content):
    content["identities"][0]["losses"].pop()


def drop_identity(content):
    content["identities"] = []


def double_factors(content):
    for multiplier in content["identities"][0]["multipliers"]:
        multiplier["factors"] = [[2 * x for x in line] for line in multiplier["factors"]]


def widen_box(content):
    next(iter(content["box"].values()))[0] -= 1


@pytest.mark.parametrize("name", ["fit", "game"])
@pytest.mark.parametrize(
    "alter",
    [lower_polynomial, lower_upper, move_estimate, drop_loss, drop_identity, double_factors, widen_box],
)
def test_an_altered_value_certificate(name, alter, check):
    problem, content = saved(name)
    alter(content)
    with pytest.raises(bf.RejectedError):
        check(problem, content)


def test_a_slope_of_the_wrong_sign(check):
    problem, content = saved("fit")
    content["identities"][0]["losses"][0]["signs"][0][1] *= -1
    with pytest.raises(bf.RejectedError, match="slope"):
        check(problem, content)


def test_a_value_certificate_needs_its_narrowing(check):
    problem, content = saved("game")
    content["enclosure"]["steps"] = []
    with pytest.raises(bf.RejectedError):
        check(problem, content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not a certificate"),
        (b"\xff\xfe", "not a certificate"),
        (b"[" * 100_000, "nested too deeply"),
        (b"[1]", "lacks"),
        (b"9" * 10_000, "not a certificate"),
        (b'{"format": 1, "format": 2}', "a key twice"),
        (b'{"format": "boundfit certificate", "version": 3}', "version 3"),
        (b'{"format": "boundfit certificate", "version": 1}', "expected the claim"),
        (b"cos\nsystem\n(S'false'\ntR.", "not a certificate"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_malformed_file(content, message, check):
    with pytest.raises(bf.InputError, match=message):
        check(saved("empty")[0], content)


def test_the_polynomial_is_parsed_and_never_run(check):
    problem, content = saved("game")
    for text in ("__import__('os').getcwd()", "(x + 1)^100000", "sqrt(x)", "x[t-1]", "z"):
        with pytest.raises(bf.InputError, match="polynomial"):
            check(problem, {**content, "polynomial": text})


def test_the_size_limit(check, monkeypatch):
    monkeypatch.setattr(document, "MOST_BYTES", 100)
    with pytest.raises(bf.InputError, match="larger than the limit"):
        check(*saved("empty"))


JUNK = [
    None,
    True,
    -1,
    0,
    1,
    2,
    10**30,
    0.5,
    -1e308,
    5e-324,
    math.nan,
    math.inf,
    "",
    "far",
    [],
    [[]],
    [0, 0],
    {},
]


def mutate(content, generator):
    """Change one value, at a depth chosen at random."""
    holder = content
    while True:
        key = generator.choice(list(holder) if isinstance(holder, dict) else range(len(holder)))
        if not (isinstance(holder[key], list | dict) and holder[key]) or generator.random() < 0.08:
            break
        holder = holder[key]
    if generator.random() < 0.15:
        del holder[key]
    else:
        holder[key] = copy.deepcopy(generator.choice(JUNK))


@pytest.mark.parametrize("name", NAMES)
def test_fuzzed_certificates_are_refused_cleanly_or_claim_no_more(name, check):
    problem, original = saved(name)
    generator, truth = random.Random(0), check(problem, original)
    for turn in range(20 if name == "dynamic" else 100):
        content = copy.deepcopy(original)
        proof = content.get("identities") or content["enclosure"]
        mutate(proof if turn % 4 else content, generator)
        with suppress(bf.InputError):
            found = check(problem, content)
            assert found.claim == truth.claim
            for key, (low, high) in (truth.box or {}).items():
                assert found.box[key][0] <= low <= high <= found.box[key][1]


def test_the_command(tmp_path):
    def run(*arguments):
        return CliRunner().invoke(app, list(map(str, arguments)))

    problem, path = SAVED / "outliers.toml", tmp_path / "proof.json"
    outer = json.loads(run("bounds", problem, "--certificate", path, "--json").stdout)["parameters"]["a"][
        "outer"
    ]
    shown = run("verify", path, problem)
    assert shown.exit_code == 0
    assert f"{outer[0]!r} <= a <= {outer[1]!r}" in shown.stdout
    assert json.loads(run("verify", path, problem, "--json").stdout)["box"] == {"a": outer}
    (tmp_path / "other.csv").write_text("y\n1\n2\n")
    rejected = run("verify", path, problem, "--data", tmp_path / "other.csv", "--json")
    assert (rejected.exit_code, json.loads(rejected.stdout)["status"]) == (1, "rejected")
    assert run("verify", problem, problem).exit_code == 2
    assert run("verify", tmp_path / "absent.json", problem).exit_code == 2
    assert run("bounds", problem, "--certificate", problem).exit_code == 2
