"""Coordinates map to valid models and back."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import carmajax as cj
from carmajax.models.cadence import Rates, Units
from carmajax.models.carma.coordinates import CARMACoordinates
from carmajax.models.mcarma.coordinates import MCARMACoordinates
from tests.oracles import autocovariances

SEEDS = st.integers(0, 2**32 - 1)
LAGS = np.array([0.0, 0.7, 3.0])


@given(seed=SEEDS, p=st.integers(1, 6), data=st.data())
def test_every_point_is_a_stable_carma_without_aliases(seed, p, data):
    q, units = data.draw(st.integers(0, p - 1)), Units(2.0, np.zeros(1), np.array([3.0]))
    coordinates = CARMACoordinates(Rates(1e-9, 1e9, np.pi), np.array([p, q]), p, q)
    example = cj.CARMA._example((p, q), 1)
    z = 1.5 * np.random.default_rng(seed).normal(size=coordinates.size)
    model = example.with_params(coordinates.params(z, units))
    assert np.abs(model.poles.imag).max() < np.pi / 2
    expected = autocovariances(model, LAGS)
    assert expected[0, 0, 0] == pytest.approx(9 * np.exp(2 * z[p]), rel=1e-7)
    canonical = example.with_params(
        coordinates.params(
            coordinates.canonical(coordinates.locate(np.array(model.params), units)), units
        )
    )
    np.testing.assert_allclose(autocovariances(canonical, LAGS), expected, rtol=1e-6, atol=1e-9)
    assert np.all(canonical.zeros.real <= 0) and np.all(canonical.ma >= 0)


@given(seed=SEEDS)
def test_mirroring_an_mcarma_keeps_its_autocovariance(seed):
    coordinates, units = MCARMACoordinates((2, 2)), Units(0.5, np.zeros(2), np.array([3.0, 0.1]))
    example = cj.MCARMA._example((2, 2), 2)
    drift = [-2, -1, 0.1, 0.2, 0.3, 0.1, -1, -2]
    z = np.concatenate([drift, np.random.default_rng(seed).normal(size=7)])
    model = example.with_params(coordinates.params(z, units))
    canonical = example.with_params(
        coordinates.params(
            coordinates.canonical(coordinates.locate(np.array(model.params), units)), units
        )
    )
    np.testing.assert_allclose(
        autocovariances(canonical, LAGS), autocovariances(model, LAGS), rtol=1e-6
    )
    assert np.all(canonical.zeros.real < 0)
