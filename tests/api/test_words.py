"""What a Python user reads: signatures, docstrings, notes and errors."""

import ast
import inspect
import re
from pathlib import Path

import pytest

import boundfit as bf
from boundfit.estimation.run import Options
from boundfit.estimation.spec.families import FAMILIES, MODEL_KEYS

PUBLIC = [
    *(bf.Problem, bf.MinMaxProblem, bf.load, bf.load_result, bf.save),
    *(getattr(module, name) for module in (bf.models, bf.plot) for name in module.__all__),
    *(
        method
        for kind in (bf.Problem, bf.MinMaxProblem, bf.Tracker)
        for name, method in inspect.getmembers(kind, inspect.isfunction)
        if not name.startswith("_")
    ),
]


@pytest.mark.parametrize("function", PUBLIC, ids=lambda function: function.__qualname__)
def test_every_public_parameter_is_documented(function):
    text, names = inspect.getdoc(function), [n for n in inspect.signature(function).parameters if n != "self"]
    assert re.findall(r"^(?:\*\*)?(\w+)(?: : .+)?\n {4}\S", text, re.MULTILINE) == names
    if "options" in names:
        assert set(re.findall(r"- (\w+) : ", text)) == set(Options.__annotations__)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_shows_just_the_keywords_that_it_takes(name):
    own = {key for family in FAMILIES.values() for key in family.keys}
    common = {*MODEL_KEYS, *inspect.signature(bf.Problem).parameters} - own - {"family", "model"}
    assert set(inspect.signature(getattr(bf.models, name)).parameters) == {*common, *FAMILIES[name].keys}


@pytest.mark.parametrize("name", FAMILIES)
def test_the_defaults_that_a_family_shows_are_those_that_it_uses(name):
    data = dict.fromkeys("upy", (1.0, 0.0, 2.0, 1.0))
    needed = {"na": 1, "nb": 2, "degree": 2, "internal": (-9, 9), "scheduling": "p"}
    given = {key: value for key, value in needed.items() if key in FAMILIES[name].keys}
    given |= {"noise": {"u": 1, "y": 1}, "equation_error": 1}
    constructor = getattr(bf.models, name)
    (call := inspect.signature(constructor).bind(data, **given)).apply_defaults()
    plain, spelt_out = constructor(data, **given)._statement, constructor(**call.arguments)._statement
    assert (plain.equations, plain.constraints) == (spelt_out.equations, spelt_out.constraints)


def test_no_text_of_the_library_names_a_flag():
    package = Path(bf.__file__).parent
    named = [
        f"{path.name}, line {node.lineno}"
        for path in package.rglob("*.py")
        if path.parent != package / "cli"
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and re.search(r"(?<![\w-])--[a-z]", str(node.value))
    ]
    assert not named
