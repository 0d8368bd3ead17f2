"""The observer's forms, against the recurrence in exact arithmetic."""

from fractions import Fraction

import numpy as np
import pytest

from boundfit.arith.taylor import CENTRE, ERROR, FIRST, HIGH, LOW, REST, SECOND, SLOPES, Shape
from boundfit.contractors.observer import observe, observe_point
from boundfit.program.recurrence import GIVEN, IMPULSE, RECURRING, Recurrence


def monomials(shape, symbols):
    """The exact value of each column of a form, from its slopes on."""
    w = [Fraction(each) for each in symbols]
    pairs = [(p, q) for p in range(shape.curved) for q in range(p, shape.symbols)]
    return [*w, *(2 * w[p] ** 2 - 1 if p == q else w[p] * w[q] for p, q in pairs)]


def polynomial(form, terms):
    slopes = zip(form[SLOPES:], terms, strict=False)
    return Fraction(form[CENTRE]) + sum(Fraction(slope) * term for slope, term in slopes if slope)


def random_case(random, shape, length):
    """A recurrence in one or two runs, with the forms of its coefficients and then of its forcing."""
    order, season = random.integers(1, 4), random.choice([1, 1, 3])
    poles = random.choice([0.0, 0.2, -0.5, 0.9, 0.99, 1.0, -1.0, 1.1], order)
    lags, longest = season * np.arange(1, order + 1), season * order
    ages = np.concatenate([np.arange(length), np.arange(random.choice([0, longest + 5]))])
    kinds = np.where(ages < longest, random.choice([IMPULSE, GIVEN]), RECURRING)
    kinds[(ages > longest) & (random.random(len(ages)) < 0.05)] = GIVEN
    weights, size = random.choice([1.0, -2.0, 0.3], order), 10.0 ** random.choice([-30, 0, 0, 8])
    out = np.zeros((order + len(ages), shape.errors + shape.scored))
    width, columns = 10.0 ** random.uniform(-9, -0.5), shape.errors - SLOPES
    out[:, CENTRE] = np.append(-np.poly(poles)[1:] / weights, random.normal(size=len(ages)))
    out[:, SLOPES : shape.errors] = width * random.normal(size=(len(out), columns))
    out[:, SLOPES + shape.symbols : shape.errors] *= random.choice([0.0, width])
    out[:, ERROR] = random.choice([0.0, 0.0, width**3, 0.01 * width], len(out)) * random.integers(2)
    out[order:] *= size
    first = np.abs(out[:, SLOPES : SLOPES + shape.symbols]).sum(axis=1)
    out[:, FIRST], out[:, SECOND] = first * 1.001, (np.abs(out[:, SLOPES:]).sum(axis=1) - 0.999 * first)
    recurrence = Recurrence(
        lags=lags,
        factors=np.arange(order),
        weights=np.column_stack([weights, weights]),
        outputs=order + np.arange(len(ages)),
        kinds=kinds,
        ages=ages,
        ranges=np.tile([-np.inf, np.inf], (len(ages), 1)),
        origins=np.where(kinds == IMPULSE, size * random.normal(size=len(ages)), 0.0),
        coordinates=np.full(len(ages), -1),
    )
    return recurrence, out


def exact_samples(random, recurrence, out, terms):
    """With each form's error at one end of its range."""
    values = [polynomial(form, terms) + Fraction(form[ERROR] * random.choice([-1, 1])) for form in out]
    factors = [Fraction(w) * values[k] for k, w in enumerate(recurrence.weights[:, 0])]
    origins, samples = [Fraction(each) for each in recurrence.origins], []
    for t, (kind, age) in enumerate(zip(recurrence.kinds, recurrence.ages, strict=True)):
        value = values[recurrence.outputs[t]] + origins[t]
        for lag, factor in zip(recurrence.lags, factors, strict=True):
            if kind != GIVEN and lag <= age:
                value += factor * (samples[t - lag] - (origins[t - lag] if kind == IMPULSE else 0))
        samples.append(value)
    return samples


def assert_encloses(forms, samples, terms):
    for form, sample in zip(forms, samples, strict=True):
        assert float(form[LOW]) <= sample <= float(form[HIGH])
        if form[ERROR] + form[REST] != np.inf:
            assert abs(sample - polynomial(form, terms)) <= Fraction(form[ERROR]) + Fraction(form[REST])


def check_cell(seed, length):
    random = np.random.default_rng(seed)
    shape = Shape.of(*[(1, 1, 1), (3, 2, 2), (3, 0, 2), (8, 1, 1)][seed % 4])
    recurrence, out = random_case(random, shape, length)
    corner = random.choice([-1.0, 1.0], shape.symbols)
    terms = monomials(
        shape, corner * (1 if random.random() < 0.7 else random.integers(9, size=len(corner)) / 8)
    )
    samples = exact_samples(random, recurrence, out, terms)
    values = np.array(samples, dtype=float)
    room = np.abs(values).mean() * 10.0 ** random.uniform(-10, 1) + 1e-15 * np.abs(values)
    sides = random.choice([0.0, 1.0], len(values))  # each sample is at one end of its range
    ranges = values[:, None] + room[:, None] * np.column_stack([-sides, 1 - sides])
    ranges = np.nextafter(ranges, [-np.inf, np.inf])
    ranges[random.random(len(values)) < random.choice([0.0, 0.2, 1.0])] = -np.inf, np.inf
    kept = np.ones(1, dtype=np.bool_)
    observe(recurrence, shape, out[None], kept, ranges[None])
    assert kept[0]
    assert_encloses(out[recurrence.outputs], samples, terms)


def check_point(seed, length):
    random = np.random.default_rng(seed)
    recurrence, out = random_case(random, Shape.of(), length)
    samples = exact_samples(random, recurrence, out, [])
    observe_point(recurrence, out)
    assert not out[:, REST].any()
    assert_encloses(out[recurrence.outputs], samples, [])


@pytest.mark.parametrize("check", [check_cell, check_point])
def test_the_forms_hold_the_exact_samples(check):
    for seed in range(60):
        check(seed, 90 if seed % 7 == 0 else 20)


@pytest.mark.parametrize("value", [np.inf, np.nan])
@pytest.mark.parametrize("place", [0, -1])
def test_an_unknown_coefficient_or_forcing_gives_no_bound_at_a_point(value, place):
    recurrence, out = random_case(np.random.default_rng(0), Shape.of(), 20)
    out[place, ERROR] = value
    observe_point(recurrence, out)
    assert out[-1, [ERROR, LOW, HIGH]].tolist() == [np.inf, -np.inf, np.inf]
