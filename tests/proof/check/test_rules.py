"""Whatever numbers a proof supplies, no rule of the checker loses a point that is known to be feasible."""

import math
import random
from contextlib import suppress
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from boundfit.proof.check.cuts import ExactFrame
from boundfit.proof.check.exact import (
    INF,
    ONE,
    Rejected,
    above,
    approximate,
    below,
    enclose,
    enclose_on_unit_box,
    exact,
    finite,
)
from boundfit.proof.check.far_field import FarField
from boundfit.proof.check.proof import apply
from boundfit.proof.check.smooth import SMOOTH
from boundfit.proof.check.space import Part, Space
from boundfit.proof.check.squares import Identities
from boundfit.proof.check.system import ExactBall, ExactRow, System

SHARED, SIZE = 2, 5


def value(polynomial, point):
    return sum((c * math.prod(point[j] for j in monomial) for monomial, c in polynomial.items()), 0 * ONE)


def draw(generator, size=2):
    return generator.randint(-8 * size, 8 * size) / 8


def polynomial_of(generator, size=SIZE, degree=3):
    terms = (tuple(sorted(generator.choices(range(size), k=generator.randint(0, degree)))) for _ in range(4))
    return {monomial: exact(draw(generator)) for monomial in terms}


def around(generator, x, *, closed=False):
    """A range that holds x, often at an end."""
    reaches = [0 * ONE, ONE / 4, ONE, *([] if closed else [INF])]
    return x - generator.choice(reaches), x + generator.choice(reaches)


def system_of(generator, *, closed=True, degree=3):
    point, system = [exact(draw(generator)) for _ in range(SIZE)], System(["a", "b"])
    for x in point:
        system.add_variable(around(generator, x, closed=closed))
    for _ in range(3):
        polynomial = polynomial_of(generator, degree=degree)
        system.rows.append(ExactRow(polynomial, around(generator, value(polynomial, point))))
    system.balls.append(ExactBall({2: point[2] + 3 * ONE / 5, 3: point[3] - 4 * ONE / 5}, ONE))
    return system, point


def test_a_cut_holds_at_a_feasible_point():
    generator, derived = random.Random(0), 0
    for _ in range(1500):
        system, (a, b, *others) = system_of(generator)
        space = Space(system, [[0, 1], [0, 0]], {"columns": [0, 1], "matrix": [[1, 1], [1, -1]]})
        point, part = [a, b, *others, a * b, a * a, (a + b) / 2, (a - b) / 2], Part.whole(space)
        part.box[SIZE:] = [around(generator, x, closed=True) for x in point[SIZE:]]
        rows = generator.sample(range(len(space.rows) + 1), generator.randint(0, 2))
        lines = [[draw(generator), draw(generator, 1) / 2, draw(generator, 1) / 2] for _ in range(4)]
        cut = {
            "rows": rows,
            "weights": lines[: len(rows)],
            "columns": generator.sample(range(6), 2),
            "products": generator.choice([[], [], [lines[2:]], [[lines[3], lines[3]]]]),
            "anchors": [
                [j, approximate(point[j]) + draw(generator, 1) / 2]
                for j in (2, 3, 4)
                if generator.random() < 0.7
            ],
            "turned": generator.random() < 0.5,
        }
        unit = [
            (2 * x - lo - hi) / (hi - lo) if lo < hi else 0
            for x, (lo, hi) in zip(point, part.box, strict=True)
        ]
        with suppress(Rejected):
            assert value(ExactFrame(part).cut(cut), unit) <= 0
            derived += 1
    assert derived > 600


def test_steps_keep_a_feasible_point():
    generator, narrowed = random.Random(1), 0
    for _ in range(400):
        system, point = system_of(
            generator, closed=generator.random() < 0.8, degree=generator.choice([1, 1, 3])
        )
        part = Part.whole(Space(system))
        for _ in range(12):
            row, j, side = generator.randrange(4), generator.randrange(SIZE), generator.choice([-1, 1])
            at, cut = (
                approximate(point[j]) + draw(generator, 1) / 2,
                {"rows": [row], "weights": [draw(generator)]},
            )
            bound = {
                "cuts": [0],
                "weights": [draw(generator)],
                "column": generator.choice([0, 1, None]),
                "side": side,
            }
            steps = [["shave", [row, j, side, generator.choice([at, at, None])]], ["cuts", [cut], [bound]]]
            with suppress(Rejected):
                (part,) = apply(part, generator.choice(steps))
            assert not part.empty
            assert all(low <= x <= high for x, (low, high) in zip(point, part.box, strict=True))
        narrowed += part.box != system.box
    assert narrowed > 20


@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_function_lies_in_its_range_and_its_strip(name):
    generator, function, curved = random.Random(5), getattr(math, name), 0
    for _ in range(400):
        low = generator.uniform(-(name != "log"), 1) * generator.choice([1e-3, 1, 8, 600])
        high = low + generator.choice([0, 1e-9, 0.1, 1, 5, 20])
        image, (slope, ends) = SMOOTH[name].image(x := (exact(low), exact(high))), SMOOTH[name].strip(x)
        values = [(at, function(at)) for at in (min(low + (high - low) * k / 64, high) for k in range(65))]
        for at, found in values:
            room = exact(2 * math.ulp(found))
            assert image[0] - room <= exact(found) <= image[1] + room
            assert ends[0] - room <= exact(found) - slope * exact(at) <= ends[1] + room
        assert approximate(image[1]) == pytest.approx(max(each for _, each in values), abs=0.02)
        curved += 20 * (ends[1] - ends[0]) < image[1] - image[0]
    assert curved > 30


def test_a_far_point_has_an_image_in_a_chart():
    generator = random.Random(2)
    for _ in range(200):
        system, point = system_of(generator, closed=False)
        system.balls.clear()
        a, b = point[:2]
        far = FarField(Part.whole(Space(system)), [[0, 1], [0]], [[2, 0], [1, 1]], [9, -7], 1, [0, 1, 2])
        z = [(a * b - 9) / 2, a + 7 - (a * b - 9) / 2]
        scale = 1 / max(map(abs, z))
        image = {0: a, 1: b, 2: z[0] * scale, 3: z[1] * scale, 4: scale}
        image.update({new: point[old] for old, new in far._moved.items()})
        halves = [
            ExactRow({(j,): ONE}, ends)
            for j, ends in enumerate(system.box[:2])
            if finite(ends[0]) != finite(ends[1])
        ]
        for old, new in zip([*system.rows, *halves], far.system.rows, strict=True):
            for j in {j for monomial in new.polynomial for j in monomial} - image.keys():
                image[j] = value(old.polynomial, point)
            assert new.range[0] <= value(new.polynomial, image) <= new.range[1]
        assert all(far.system.box[j][0] <= x <= far.system.box[j][1] for j, x in image.items())


@pytest.mark.parametrize("norm", [None, 1, 2, 3, math.inf])
def test_a_margin_holds_at_a_feasible_point(norm):
    generator, checked = random.Random(3), 0
    for _ in range(400):
        system, point = system_of(generator)
        row, ceiling = polynomial_of(generator, degree=2), polynomial_of(generator, 1)

        def signs():
            return [[j, generator.choice([-1, 1])] for j in range(1, SIZE) if generator.random() < 0.2]

        def identity(direction):
            side = generator.choice(["low", "high", "both", "equal", "box"])
            multiplier = {"side": side, "of": generator.randrange(5), "signs": signs(), "exponent": -2}
            multiplier.update(
                basis=[[], [generator.randrange(SIZE)]], factors=[[draw(generator), draw(generator)]]
            )
            return {
                "losses": [{"row": 0, "signs": signs(), "direction": direction}],
                "multipliers": [multiplier],
            }

        identities = [identity(direction) for direction in ((-1, 1) if norm == math.inf else (1,))]
        with suppress(Rejected):
            margin = Identities(system, system.box, [row], norm).margin(ceiling, identities)
            error = value(row, point)
            loss = error if norm is None else abs(error) ** (1 if norm == math.inf else norm)
            assert value(ceiling, point) - loss >= margin
            checked += 1
    assert checked > 50


def test_enclosures_hold_every_value():
    generator = random.Random(4)
    for _ in range(1000):
        polynomial, point = (
            polynomial_of(generator, degree=4),
            [exact(draw(generator, 1)) for _ in range(SIZE)],
        )
        box = [around(generator, x) for x in point]
        for low, high in (enclose(polynomial, box.__getitem__), enclose_on_unit_box(polynomial)):
            assert low <= value(polynomial, point) <= high


@settings(derandomize=True, deadline=None, database=None)
@given(st.fractions(), st.integers(-1200, 1200))
def test_rounding_is_outward_and_tight(fraction, exponent):
    number = fraction * Fraction(2) ** exponent
    low, high = below(exact(number)), above(exact(number))
    assert low <= number <= high
    assert high <= math.nextafter(low, math.inf)


def test_a_sample_that_may_be_an_outlier_proves_nothing():
    system = System(["a"], outliers=1)
    system.add_variable((-INF, INF))
    system.add_variable((ONE, 2 * ONE), 1)
    system.rows.append(ExactRow({(0,): ONE}, (ONE, ONE), 0))
    part, step = Part.whole(Space(system)), ["shave", [0, 0, 1, 2]]
    assert part.box[1] == (-INF, INF)
    with pytest.raises(Rejected, match="may be an outlier"):
        apply(part, step)
    waived, kept = apply(part, ["outlier", 0])
    assert (waived.box[1], kept.box[1]) == ((ONE, 2 * ONE), (-INF, INF))
    assert apply(kept, step)[0].box[0] == (-INF, 2 * ONE)
    with pytest.raises(Rejected, match="may be an outlier"):
        apply(waived, step)
