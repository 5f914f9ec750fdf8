"""Stable drivers, and outliers of random size."""

import jax
import numpy as np
import pytest
from scipy import stats

import carmajax as cj
from carmajax.core.fingerprints import digest

OU, U = cj.CARMA([0.5], [0.7]), np.array([0.1, 0.5, 1.5])


def assert_has_the_exponent(draws, exponent):
    """Independent draws, whose empirical characteristic function has a variance of at most 1/n."""
    found = np.exp(1j * np.outer(U, draws)).mean(axis=1)
    assert abs(found - np.exp(exponent)).max() < 3 / np.sqrt(len(draws))


def exponent(u, alpha, skew):
    bend = -2 / np.pi * np.log(u) if alpha == 1 else np.tan(np.pi * alpha / 2)
    return -(u**alpha) * (1 - 1j * skew * bend)


@pytest.mark.parametrize("alpha", [0.4, 1.0, 1.5, 2.0])
@pytest.mark.parametrize("skew", [0.0, -0.7, 1.0])
def test_stable_increments(alpha, skew):
    draws = cj.levy.Stable(alpha, skew).sample(100_000, key=0, dt=0.3)
    assert_has_the_exponent(np.asarray(draws), 0.3 * exponent(U, alpha, skew))


@pytest.mark.parametrize(("alpha", "skew"), [(1.5, 0.0), (0.8, 0.5), (1.0, 0.0)])
def test_a_stable_ou_path_has_the_law_of_theory(alpha, skew):
    path = np.asarray(cj.simulate(OU, 200_000, key=0, driver=cj.levy.Stable(alpha, skew)))
    whole = exponent(0.7 * U, alpha, skew) / (0.5 * alpha)
    assert_has_the_exponent(path[::30], whole)
    assert_has_the_exponent(path[1:] - np.exp(-0.5) * path[:-1], whole * -np.expm1(-0.5 * alpha))


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.8, 1.5])
def test_the_accuracy_of_stable_paths(alpha):
    model, lags = cj.CARMA([0.6, 2.0], [1.0, 0.5]), (np.arange(400_000) + 0.5) / 4000
    poles = np.roots([1, 0.6, 2.0])
    kernel = (np.exp(np.outer(lags, poles)) @ ((1 + 0.5 * poles) / (2 * poles + 0.6))).real
    first = cj.simulate(model, 1, key=0, driver=cj.levy.Stable(alpha), paths=100_000)
    scale = np.mean(abs(kernel) ** alpha) ** (1 / alpha) * 100 ** (1 / alpha)
    assert_has_the_exponent(np.ravel(first) / scale, -(U**alpha))
    path = np.asarray(cj.simulate(OU, 4_000_000, key=1, driver=cj.levy.Stable(alpha)))
    own = exponent(0.7 * U, alpha, 0.0) / (0.5 * alpha) * -np.expm1(-0.5 * alpha)
    assert_has_the_exponent(path[1:] - np.exp(-0.5) * path[:-1], own)


def test_what_needs_cumulants_refuses_a_stable_driver():
    stable, y = cj.levy.Stable(1.5), np.random.default_rng(0).normal(size=100)
    for driver in (stable, cj.levy.Gamma(1.0) + 2 * stable, cj.levy.CompoundPoisson(1.0, stable)):
        assert np.isfinite(driver.sample(3, key=0)).all()
        for call in (
            lambda driver: driver.standard_cumulants(1),
            lambda driver: cj.acf_covariance(OU, [1], driver=driver),
            lambda driver: cj.fit(y, (1, 0), method="indirect", link="simulated", driver=driver),
        ):
            with pytest.raises(ValueError, match="variance is infinite"):
                call(driver)
    for arguments in ((0.0,), (2.1,), (1.0, 1.5)):
        with pytest.raises(ValueError, match="alpha|skew"):
            cj.levy.Stable(*arguments)


@pytest.mark.slow
def test_a_study_runs_without_a_variance(tmp_path):
    driver = cj.levy.Stable(1.5)
    study = cj.monte_carlo(OU, n=1000, replications=200, key=0, driver=driver, checkpoint=tmp_path)
    print(study.summary())
    assert np.isnan(study.bound).all() and "no variance" in study.warnings[0]
    assert np.median(study.estimates[:, 0]) == pytest.approx(0.5, abs=0.02)
    fit = cj.fit(cj.simulate(OU, 100, key=0, driver=driver + cj.levy.Brownian()), (1, 0))
    with pytest.raises(ValueError, match="variance is infinite"):
        fit.bootstrap(2, key=0, driver=driver)
    with pytest.raises(ValueError, match="variance is infinite"):
        cj.asymptotic_covariance(OU, driver=driver)


@pytest.mark.parametrize(
    ("size", "law"),
    [
        (lambda key, shape: 3 + jax.random.cauchy(key, shape), stats.cauchy(3)),
        (cj.levy.Gamma(2.0), stats.gamma(2)),
    ],
)
def test_outliers_of_random_size(size, law):
    clean, fixed, found = (
        np.asarray(cj.simulate(OU, 4000, key=0, outliers=x))
        for x in (None, cj.Outliers(0.25, 1.0), cj.Outliers(0.25, size))
    )
    np.testing.assert_array_equal(hit := found != clean, fixed != clean)
    assert stats.kstest((found - clean)[hit], law.cdf).pvalue > 0.01


def test_laws_of_outliers_are_checked_and_told_apart():
    one, two = (lambda key, shape, x=x: x * jax.random.normal(key, shape) for x in (1, 2))
    assert digest(cj.Outliers(0.1, one)) != digest(cj.Outliers(0.1, two))
    with pytest.raises(ValueError, match="must return that shape"):
        cj.simulate(OU, 10, key=0, outliers=cj.Outliers(0.1, lambda key, shape: 1.0))
    with pytest.raises(TypeError, match="not SciPy"):
        cj.Outliers(0.1, stats.norm())
