"""Every proved range has `outer` and `inner`, each a pair (low, high)."""

from dataclasses import replace

import numpy as np

import boundfit as bf

DATA = {"u": [1.0, 0.0, 1.0, -1.0, 0.0], "y": [0.0, 1.02, 0.47, 1.27, -0.4]}


def test_the_attained_range_lies_within_the_proved_one_in_every_result():
    problem = bf.models.fir(DATA, nb=2, nk=0, noise={"y": 0.9})
    band, response = problem.predict(), problem.bode([0.5], nominal=[0.0, 0.5])
    tubes = (response.magnitude, response.phase, response.distance, problem.states()["y"])
    for each in (problem.bounds()["b1"], problem.noise().value, band, band.band, *tubes):
        (low, high), (least, most) = np.array(each.outer), np.array(each.inner)
        assert np.any(low <= high)
        assert not np.any((least < low - 1e-6) | (most > high + 1e-6))
    np.testing.assert_equal(band.outer, (band.lower, band.upper))
    np.testing.assert_equal(band.inner, (band.attained_lower, band.attained_upper))
    np.testing.assert_equal(response.distance.outer, ([0], response.uncertainty))
    np.testing.assert_equal(response.distance.inner, ([np.nan], response.attained_uncertainty))
    assert np.isnan(replace(band, attained_lower=None, attained_upper=None).inner).all()
    assert replace(response, uncertainty=None).distance is None
