"""Changes to a problem that must change nothing, or change the answer in a known way."""

import numpy as np
import pytest

import boundfit as bf
from tests.properties.records import FIRST_ORDER, first_order, inner, outer, record, same_ranges

DATA = record(0, noise_u=0.02)


@pytest.fixture(scope="module")
def plain():
    return first_order(DATA, noise_u=0.02).bounds()


@pytest.mark.parametrize("prior", [True, False])
@pytest.mark.parametrize(("unit_u", "unit_y"), [(1e-9, 1e9), (1e9, 1e-9), (1e-9, 1e-9), (1e9, 1e9)])
def test_units(plain, unit_u, unit_y, prior):
    data, unit_b = {"u": DATA["u"] * unit_u, "y": DATA["y"] * unit_y}, unit_y / unit_u
    parameters = {"a": (-1, 1), "b": (0, 3 * unit_b)} if prior else ["a", "b"]
    bounds = first_order(data, noise_u=0.02 * unit_u, noise_y=0.1 * unit_y, parameters=parameters).bounds()
    assert bounds.status == "solved"
    assert same_ranges(outer(bounds) / [[1], [unit_b]], outer(plain))


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_of_a_centre_and_of_the_noise_factor(unit):
    def answers(scale):
        data = {"u": DATA["u"], "v": DATA["u"][::-1], "y": (DATA["u"] + 0.1 * DATA["y"]) * scale}
        problem = bf.Problem(data, "y = b*u + c*v", parameters=["b", "c"], noise={"y": 0.2 * scale})
        return problem.center().value.upper / scale, problem.noise().value.upper

    assert answers(unit) == pytest.approx(answers(1.0), rel=1.1e-3)


@pytest.mark.parametrize("offset", [1e3, 1e6, 1e9])
def test_an_offset_in_a_static_model(offset):
    def slope(shift):
        data = {"u": DATA["u"] + shift, "y": 2 * DATA["u"] + 0.05 * DATA["y"] - shift}
        bounds = bf.Problem(data, "y = b*u + c", parameters=["b", "c"], noise={"y": 0.2}).bounds()
        assert bounds.status == "solved"
        return outer(bounds)[:1]

    assert same_ranges(slope(offset), slope(0.0))


@pytest.mark.parametrize("offset", [1e2, 1e4, 1e6])
def test_an_offset_in_a_dynamic_model(offset):
    def dynamics(shift):
        data = {name: values + shift for name, values in record(0).items()}
        bounds = bf.Problem(data, FIRST_ORDER + " + c", parameters=["a", "b", "c"], noise={"y": 0.1}).bounds(
            time_limit=20
        )
        assert bounds.status == "solved"
        return outer(bounds)[:2]

    assert same_ranges(dynamics(offset), dynamics(0.0))


def test_names_and_their_order(plain):
    data, parameters = {"zz": DATA["y"], "A": DATA["u"]}, {"gain": (0, 3), "pole": (-1, 1)}
    problem = bf.Problem(
        data, "gain*A[t] + zz[t-1]*pole = zz[t]", parameters=parameters, noise={"A": 0.02, "zz": 0.1}
    )
    assert same_ranges(outer(problem.bounds())[::-1], outer(plain))


def test_repeated_constraints(plain):
    parameters, noise = {"a": (-1, 1), "b": (0, 3)}, {"u": 0.02, "y": 0.1}
    problem = bf.Problem(
        DATA, [FIRST_ORDER] * 2, parameters=parameters, noise=noise, constraints=["b >= 0"] * 3
    )
    bounds = problem.bounds()
    assert bounds.status == "solved"
    assert same_ranges(outer(bounds), outer(plain))


@pytest.mark.parametrize("weaker", [{"rows": (1, 12)}, {"noise_y": 0.15}])
def test_more_data_or_less_noise_never_widens_the_range(plain, weaker):
    wide = outer(first_order(DATA, noise_u=0.02, **weaker).bounds())
    assert (np.diff(wide) > np.diff(outer(plain))).any()
    assert (wide[:, 0] <= inner(plain)[:, 0] + 1e-7).all()
    assert (wide[:, 1] >= inner(plain)[:, 1] - 1e-7).all()
