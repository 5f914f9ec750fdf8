"""Default fits of real data reach the best optima known from many random starts."""

import numpy as np
import pytest
from statsmodels.datasets import sunspots

import carmajax as cj
from tests.oracles import dense_loglik
from tests.shared_data import bond_yields, light_curve

SUNSPOTS = sunspots.load_pandas().data["SUNACTIVITY"].to_numpy()
slow = pytest.mark.slow


def test_sunspots():
    fit = cj.fit(SUNSPOTS, order=(2, 1))
    assert fit.loglik == pytest.approx(-1305.1386, abs=1e-3)
    assert fit.loglik == pytest.approx(dense_loglik(fit.model, SUNSPOTS), rel=1e-10)
    np.testing.assert_allclose(
        fit.params, [0.280877, 0.335449, 16.3973, 10.4493, 49.7492], rtol=1e-4
    )
    assert fit.converged and not fit.warnings
    assert "11.18" in fit.summary()  # the period of the solar cycle


@pytest.mark.slow
def test_sunspots_1749_to_1924():
    assert cj.fit(SUNSPOTS[49:225], order=(2, 1)).loglik > -730.9840 - 0.01


@pytest.mark.slow
def test_too_high_an_order_is_reported():
    fit = cj.fit(SUNSPOTS, order=(3, 1))
    assert fit.loglik > -1305.14 - 0.01
    assert "order is too high" in " ".join(fit.warnings)
    assert np.isnan(fit.stderr[:3]).all()


@pytest.mark.parametrize(
    ("name", "order", "best"),
    [
        pytest.param("S82_2570941.csv", (1, 0), 422.9264, marks=slow),
        ("S82_2570941.csv", (2, 1), 425.3695),
        pytest.param("Zw229-015_V.csv", (1, 0), 702.7594, marks=slow),
        pytest.param("Zw229-015_V.csv", (2, 1), 709.9649, marks=slow),
        pytest.param("OGLE-LMC-LPV-00007.dat", (6, 0), 1386.8923, marks=slow),
    ],
)
def test_light_curves(name, order, best):
    data = light_curve(name)
    fit = cj.fit(order=order, **data)
    assert fit.loglik > best - 0.01 and fit.converged
    assert fit.loglik == pytest.approx(dense_loglik(fit.model, **data), abs=1e-6)


@slow
def test_an_estimate_on_the_boundary_gets_no_error():
    fit = cj.fit(order=(2, 1), **light_curve("Zw229-015_V.csv"))
    assert "boundary" in " ".join(fit.warnings)
    assert np.isnan(fit.stderr).tolist() == [False, False, True, False, False]


@slow
@pytest.mark.parametrize(
    ("indices", "best"),
    [((1, 1), 9900.17), ((1, 2), 9856.51), ((2, 1), 9854.61), ((2, 2), 9843.67)],
)
@pytest.mark.parametrize("key", [None, 1, 2])
def test_bond_yields(indices, best, key):
    fit = cj.fit(bond_yields(), indices=indices, mean=False, key=key)
    assert -2 * fit.loglik < best + 0.1
    assert np.all(np.asarray(fit.model.zeros).real <= 1e-6)
    assert np.all(np.abs(np.asarray(fit.model.poles).imag) < np.pi)
