"""The step `simplices` computes what it should, and proves nothing false when it is altered."""

import copy
import json
import random
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest

import boundfit as bf
from boundfit.proof.check.exact import ONE, Rejected, add, enclose, exact, matrix_of
from boundfit.proof.check.fields import Malformed
from boundfit.proof.check.proof import apply
from boundfit.proof.check.simplices import _halves, first_simplex
from boundfit.proof.check.space import Part, Space
from boundfit.proof.check.translation import feasible_system
from boundfit.proof.check.vertices import Coordinates, VertexSums

SAVED = Path(__file__).parent / "saved"
CONTENT = json.loads((SAVED / "simplices.json").read_text())
"""A certificate of version 2, which every later release must accept."""
((_, STEP),) = CONTENT["enclosure"]["steps"]
ATTAINED = [(-2.148, -2.056), (1.711, 1.875), (-0.550, -0.443), (0.927, 1.049)]


def whole(problem):
    return Part.whole(Space(feasible_system(problem._statement)))


@pytest.fixture(scope="module")
def problem():
    return bf.load(SAVED / "simplices.toml")


def test_the_saved_certificate_is_accepted(problem):
    assert problem.verify(SAVED / "simplices.json").to_dict().items() <= CONTENT.items()


def places(value, path=()):
    yield path
    keys = value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    for key in keys:
        yield from places(value[key], (*path, key))


def alterations(path):
    """Copies of the step with this entry left out, or changed."""
    for change in range(5):
        holder = step = copy.deepcopy(STEP)
        for key in path[:-1]:
            holder = holder[key]
        old = holder[path[-1]]
        if change == 0:
            del holder[path[-1]]
        elif isinstance(old, int | float):
            holder[path[-1]] = (-old, old + 1, old - 1, 3 * old)[change - 1]
        elif change == 1:
            holder[path[-1]] = old[::-1] if isinstance(old, list) else "x"
        else:
            return
        yield step


def test_an_altered_step_is_rejected_or_still_true(problem):
    start, kinds, rng, rejected = whole(problem), defaultdict(list), random.Random(0), 0
    for path in list(places(STEP))[1:]:
        kinds[tuple(key if isinstance(key, str) else 0 for key in path)].append(path)
    for paths in kinds.values():
        for step in (each for path in rng.sample(paths, min(len(paths), 2)) for each in alterations(path)):
            try:
                (part,) = apply(start.copy(), ["simplices", step])
            except (Rejected, Malformed):
                rejected += 1
                continue
            assert not part.empty
            for (least, most), (low, high) in zip(part.box, ATTAINED, strict=False):
                assert least <= exact(low) < exact(high) <= most
    assert rejected > 50


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tree": STEP["tree"][:-1]}, "leaves out"),
        ({"tree": [*STEP["tree"], [None]]}, "no simplex"),
        ({"tree": [[None, {}]]}, "no contradiction"),
        ({"tree": [[None, {"limits": [[0, -1]]}]]}, "negative multiplier"),
        ({"tree": [[None, {"bound": [3, 1, -1]}]]}, "not positive"),
        ({"tree": [[None, {"chords": [[0, [1, 0, 0], [-1] * 4, 1]]}]]}, "does not follow"),
        ({"faces": [[[0, 1]], [[2, 1]], [[4, 1]], [[1, 1]]]}, "do not enclose"),
        ({"faces": [[[0, 1]], [[0, 1]], [[2, 1]], [[4, 1]]]}, "not those of a simplex"),
        ({"faces": [[[6, 1]], [[7, 1]], [[8, 1]], [[9, 1], [10, 1]]]}, "not those of a simplex"),
        ({"columns": [0, 1, 3, 2]}, "not bilinear"),
        ({"limits": [[0, 1]]}, "infinite end"),
        ({"limits": [[STEP["rows"][0], 1]]}, "not linear"),
        ({"rows": [0]}, "no bound"),
        ({"rows": [], "tree": [[None, {"weights": []}]]}, "no contradiction"),
    ],
)
def test_each_condition_is_checked(problem, change, message):
    with pytest.raises(Rejected, match=message):
        apply(whole(problem), ["simplices", STEP | change])


def test_a_sample_that_may_be_an_outlier_is_not_used():
    problem = bf.Problem(
        {"y": [1, 2, 4]}, "y = a*y[t-1]", parameters={"a": (0, 9)}, noise={"y": 0.1}, outliers=1
    )
    with pytest.raises(Rejected, match="no bound"):
        VertexSums(Coordinates(whole(problem), [0], 1), [0, 1], [])


def test_a_sum_equals_its_greatest_value_at_a_vertex():
    rng = np.random.default_rng(0)
    problem = bf.Problem(
        dict(zip("uvy", rng.normal(size=(3, 7)), strict=True)),
        "y = a*y[t-1] + 0.1*k*y[t-2] + b*u[t-1] + a*u + c*v + 0.3",
        parameters={"a": (-1, 2), "b": (0, 1), "c": (-1, 3), "k": (2, 2)},
        noise={"y": (-0.1, 0.3), "u": 0.2},
        equation_error=(0, 0.5),
    )
    part = whole(problem)
    sums = VertexSums(Coordinates(part, [0, 1, 2], 2), list(range(5)), [])
    for _ in range(10):
        weights, line = rng.integers(-9, 9, 5).tolist(), list(map(exact, rng.normal(size=4).tolist()))
        vertices = [[ONE, *map(exact, each)] for each in rng.normal(size=(3, 2)).tolist()]
        values = []
        for vertex in vertices:
            total, fixed = (
                {(): line[0], **{(j,): x for j, x in enumerate(line[1:])}},
                [*vertex[1:], None, 2 * ONE],
            )
            box = list(part.box)
            for weight, row in zip(weights, part.space.rows, strict=True):
                add(total, {**row.polynomial, (len(box),): -ONE}, weight)
                box.append(row.range)
            linear = {}
            for monomial, value in total.items():
                held = [j for j in monomial if j in (0, 1, 3)]
                add(
                    linear,
                    {tuple(j for j in monomial if j not in held): value},
                    fixed[held[0]] if held else ONE,
                )
            values.append(enclose(linear, box.__getitem__)[1])
        assert sums.highest(matrix_of(vertices), line, weights, []) == max(values)


@pytest.mark.parametrize("order", [1, 3, 6])
def test_a_chord_rules_out_exactly_the_unstable_polynomials(order):
    names, rng = [f"a{k}" for k in range(order)], np.random.default_rng(order)
    problem = bf.Problem(
        {"y": [0.0]},
        "y = a0",
        parameters=dict.fromkeys(names, (-99, 99)),
        constraints=f"stable(1, {', '.join(names)})",
    )
    sums = VertexSums(Coordinates(whole(problem), range(order), order), [], [])
    for radius in (0.5, 0.99, 1.01, 2):
        pairs = 0.9 * np.exp(1j * rng.uniform(0, 3, (order - 1) // 2))
        c = np.poly([radius, *pairs, *pairs.conj(), -0.3][:order]).real
        first, second = (sum(x * np.eye(order, k=-k) for k, x in enumerate(each)) for each in (c, c[::-1]))
        direction = np.linalg.eigh(first @ first.T - second @ second.T)[1][:, 0].tolist()
        arguments = matrix_of([list(map(exact, c.tolist()))] * (order + 1)), [0 * ONE] * (order + 1), None
        chords = [[0, direction, [-1e-12] * (order + 1), 1]]
        if radius > 1:
            assert sums.highest(*arguments, chords) < 0
        else:
            with pytest.raises(Rejected, match="does not follow"):
                sums.highest(*arguments, chords)


def test_the_first_simplex_and_its_halves():
    faces = [[ONE * x for x in face] for face in ([1, 1, 1], [2, 0, -2], [1, -1, 1])]
    simplex = first_simplex(faces)
    assert [half.tolist() for half in _halves(simplex, [2, 0])] == [
        [[1, 2, 1], [1, 0, -1], [1, 0, 1]],
        [[1, 0, 1], [1, 0, -1], [1, -2, 1]],
    ]
    assert simplex.tolist() == [[1, 2, 1], [1, 0, -1], [1, -2, 1]]
