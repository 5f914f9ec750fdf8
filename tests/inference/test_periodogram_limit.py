"""The limit law of the integrated periodogram."""

import numpy as np
import pytest

import carmajax as cj

JUMPS = cj.levy.CompoundPoisson(0.5)
PAIR = cj.MCARMA((1, 1), [-0.6, 0.5, -0.3, -0.4], [[1.0, 0.3], [0.3, 0.8]])


def mixed(omega):
    """A Hermitian weight whose entries off the diagonal are complex."""
    cross = np.exp(1j * omega) + 0.3
    return np.moveaxis([[np.cos(omega), cross], [cross.conj(), 0.5 + 0 * omega]], -1, 0)


def test_for_one_series_it_is_bartletts_formula():
    model, lags = cj.CARMA([0.6, 2.0], [1.0, 0.5]), np.array([0.0, 1.0, 3.0])
    bartlett = cj.acf_covariance(model, [0, 1, 3], driver=JUMPS)
    found = cj.integrated_periodogram_variance(
        model, lambda x: np.cos(np.outer(x, lags)).sum(1), driver=JUMPS
    )
    assert found == pytest.approx(float(bartlett.sum()) / (2 * np.pi) ** 2, rel=1e-7)


@pytest.mark.parametrize(
    ("weight", "words"),
    [(lambda x: 1j + x, "Hermitian"), (lambda x: np.ones((len(x), 3, 3)), "2 x 2 matrix")],
)
def test_a_bad_weight_is_named(weight, words):
    with pytest.raises(ValueError, match=words):
        cj.integrated_periodogram_variance(PAIR, weight)


@pytest.mark.slow
@pytest.mark.parametrize("driver", [None, JUMPS])
def test_for_several_series_it_is_the_variance_in_simulations(driver):
    rows, paths = 1000, 4000
    transforms = np.fft.fft(cj.simulate(PAIR, rows, driver=driver, key=0, paths=paths), 2 * rows, 1)
    weight = mixed(np.pi * np.arange(2 * rows) / rows)
    sums = np.einsum("pja,jab,pjb->p", transforms.conj(), weight, transforms).real
    variance = np.var(sums / (2 * np.pi * rows) / (2 * np.sqrt(rows)))
    limit = cj.integrated_periodogram_variance(PAIR, mixed, driver=driver)
    assert variance == pytest.approx(limit, rel=3.5 * np.sqrt(2 / paths))
