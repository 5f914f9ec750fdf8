"""The drivers' cumulants against SciPy's distributions and against their own samples."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import carmajax as cj
from carmajax import levy
from tests.drivers import DRIVERS, PAPER_NIG, Poisson, assert_mean
from tests.oracles import BIVARIATE, SIGMA, M


def scalar_cumulants(driver):
    return [np.asarray(k).item() for k in driver.cumulants()]


def test_the_papers_nig_has_the_published_moments():
    found = PAPER_NIG.cumulants()
    np.testing.assert_allclose(found.cov, SIGMA, atol=5e-5)
    np.testing.assert_allclose(found.cov, np.array([[82, -28], [-28, 64]]) / 31**1.5)
    np.testing.assert_allclose(found.mean, np.array([3, 2]) / (2 * np.sqrt(31)))


@given(st.floats(0.1, 20), st.floats(-0.95, 0.95), st.floats(0.05, 10))
def test_nig_cumulants_match_scipy(alpha, ratio, delta):
    law = stats.norminvgauss(alpha * delta, ratio * alpha * delta, scale=delta)
    mean, variance, skew, kurtosis = law.stats("mvsk")
    expected = [mean, variance, skew * variance**1.5, kurtosis * variance**2]
    found = scalar_cumulants(levy.NIG(alpha, ratio * alpha, delta))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "law"),
    [
        ("normal", stats.norm()),
        ("exponential", stats.expon()),
        ("laplace", stats.laplace(scale=0.5**0.5)),
        ("constant", stats.randint(1, 2)),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_compound_poisson_cumulants_are_the_jumps_moments(name, law):
    expected = [0.3 * (1.0 if name == "constant" else law.moment(k)) for k in (1, 2, 3, 4)]
    np.testing.assert_allclose(scalar_cumulants(levy.CompoundPoisson(0.3, name)), expected)


@pytest.mark.parametrize("name", [*DRIVERS, "paper"])
def test_sample_cumulants_match(name):
    """Along a direction, which mixes all the entries of each tensor."""
    driver, step = DRIVERS.get(name, PAPER_NIG), 0.7
    draws = np.asarray(driver.sample(200_000, key=1, dt=step)).reshape(100, 2000, -1)
    direction = np.array([1.0, -0.4])[: draws.shape[2]]
    for order, tensor in enumerate(driver.cumulants(), 1):
        tensor = np.reshape(tensor, (len(direction),) * order)
        for _ in range(order):
            tensor = tensor @ direction
        assert_mean(stats.kstat(draws @ direction, order, axis=1), step * tensor)


@pytest.mark.parametrize("step", [1e-4, 0.3, 1e9])
def test_nig_increments_have_the_right_law_at_any_step(step):
    draws = np.asarray(DRIVERS["nig"].sample(200_000, key=2, dt=step))[:500]
    alpha, beta, delta = 1.5, 0.5, 0.8 * step
    kappa = np.sqrt(alpha**2 - beta**2)
    law = stats.norminvgauss(alpha * delta, beta * delta, scale=delta)
    if step > 1e6:
        law = stats.norm(delta * beta / kappa, np.sqrt(delta * alpha**2 / kappa**3))
    if step < 1e-3:
        law = stats.cauchy(scale=delta)
    assert stats.kstest(draws, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("step", [0.01, 0.7, 1e6])
def test_gamma_increments_have_the_right_law(step):
    draws = DRIVERS["gamma"].sample(200_000, key=2, dt=step)
    assert stats.kstest(draws, stats.gamma(1.5 * step).cdf).pvalue > 1e-3


def test_standard_cumulants_are_whitened_by_the_cholesky_factor():
    raw = PAPER_NIG.cumulants()
    white = np.linalg.inv(np.linalg.cholesky(raw.cov))
    third, fourth = PAPER_NIG.standard_cumulants(2)
    np.testing.assert_allclose(third, np.einsum("ai,bj,ck,ijk", white, white, white, raw.third))
    traced = jax.jit(lambda driver: driver.standard_cumulants(2)[1])(PAPER_NIG)
    np.testing.assert_allclose(traced, fourth)


def test_a_scalar_driver_gives_independent_copies():
    third, fourth = levy.Gamma(4.0).standard_cumulants(2)
    assert np.count_nonzero(third) == np.count_nonzero(fourth) == 2
    np.testing.assert_allclose([third[1, 1, 1], fourth[0, 0, 0, 0]], [1.0, 1.5])


def test_weights_and_sums_nest():
    driver = np.float64(2.0) * (levy.Gamma(1.0) + levy.Brownian() * 3) + PAPER_NIG
    np.testing.assert_allclose(driver.cumulants().cov, 40 * np.eye(2) + PAPER_NIG.cumulants().cov)


class Misshapen(Poisson):
    def increments(self, key, steps):
        return steps[:1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: levy.NIG(1.0, 1.0, 1.0), "alpha must exceed"),
        (lambda: levy.NIG(3.0, [1.0, 1.0], 1.0, np.eye(3)), "beta must have shape"),
        (lambda: levy.NIG(3.0, 0.0, 0.0), "delta must be positive"),
        (lambda: levy.Gamma(np.nan), "shape must be finite"),
        (lambda: levy.VarianceGamma(1.0, 0.0, [[1, 2], [2, 1]]), "semidefinite"),
        (lambda: levy.CompoundPoisson(-1.0), "rate must be positive"),
        (lambda: levy.CompoundPoisson(1.0, "cauchy"), "jumps must be"),
        (lambda: PAPER_NIG + levy.Brownian(np.eye(3)), "cannot be added"),
        (lambda: cj.simulate(M, 9, key=0, driver=PAPER_NIG), "2 dimensions"),
        (lambda: cj.simulate(M, 9, key=0, driver="gamma"), "driver must be"),
        (lambda: cj.simulate(M, 9, key=0, driver=levy.Brownian(0.0)), "positive definite"),
        (lambda: cj.simulate(M, 9, key=0, driver=Misshapen(1.0)), "one row"),
        (lambda: cj.simulate(M, 9, key=0, driver=levy.CompoundPoisson(1e12)), "its rate must"),
        (lambda: cj.simulate(M, 9, key=0, substeps=0), "substeps"),
        (lambda: cj.simulate(M, t=[], key=0), "at least one time"),
        (lambda: cj.simulate(M, 9, key=0, outliers=0.1), "outliers must be"),
        (lambda: cj.simulate(BIVARIATE, 9, key=0, outliers=cj.Outliers(0.1, [1, 2, 3])), "sizes"),
        (lambda: cj.Outliers(10, 5.0), "from 0 to 1"),
        (lambda: cj.Outliers(0.1, 5.0, "innovation"), "kind"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize(
    "law",
    [
        lambda a: cj.levy.NIG(a, 0.3, 1.0),
        cj.levy.Gamma,
        pytest.param(lambda a: cj.levy.VarianceGamma(a, 1.0), marks=pytest.mark.slow),
        pytest.param(
            lambda a: cj.levy.CompoundPoisson(1, cj.levy.Gamma(a)), marks=pytest.mark.slow
        ),
    ],
)
def test_gradients_of_draws_average_to_those_of_their_moments(law):
    def second_moment(a):
        mean, variance, *_ = map(jax.numpy.sum, law(a).cumulants())
        return variance + mean**2

    slopes = jax.jacfwd(lambda a: law(a).sample(100_000, key=0) ** 2)(1.5)
    assert abs(slopes.mean() - jax.grad(second_moment)(1.5)) < 4 * slopes.std() / 100_000**0.5


def test_a_rate_of_jumps_has_no_gradient_through_draws():
    with pytest.raises(TypeError, match="no derivative in its rate"):
        jax.grad(lambda a: cj.levy.CompoundPoisson(a).sample(9, key=0).sum())(1.0)
