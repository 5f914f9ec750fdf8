import copy

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg

import carmajax as cj
from tests import oracles, robust_oracles
from tests.oracles import M

EXAMPLE = cj.CARMA([1.0525, 1.5], [1.0])
JUMPY, JUMPS = cj.CARMA([2.0, 6.0], [1.0]), cj.levy.CompoundPoisson(0.05)


def blocks(model, rows, h, key, driver=None, paths=None):
    t = np.add.outer(np.arange(1.0, rows + 1), [-h, 0.0]).ravel()
    y = np.asarray(cj.simulate(model, t=t, key=key, driver=driver, paths=paths))
    return y.reshape(*y.shape[:-1], rows, 2)


@pytest.fixture(scope="module")
def y():
    return blocks(EXAMPLE, 1000, 0.01, 0)


@pytest.mark.parametrize(
    ("driver", "v", "w"),
    [
        (None, [0.3339, 0.2059, 0.1549], [0.3127, 0.5343, 1.2623]),
        (cj.levy.CompoundPoisson(0.1), [3.3476, 1.7615, 0.9689], [0.4226, 0.5925, 1.2931]),
    ],
)
def test_limit_covariances_match_the_reference_values(driver, v, w):
    upper = np.triu_indices(2)
    found = cj.acf_covariance(EXAMPLE, [0, 1], driver=driver)
    np.testing.assert_allclose(np.asarray(found)[upper], v, rtol=1e-3)
    found = cj.acf_covariance(EXAMPLE, [1, 2], driver=driver, correlation=True)
    np.testing.assert_allclose(np.asarray(found)[upper], w, rtol=1e-3)


def test_limit_covariance_matches_sums_and_quadrature_at_another_step():
    step, lags, space = 0.7, [5, 2], M.state_space()
    nodes, weights = np.polynomial.legendre.leggauss(12)
    times = step * np.add.outer((nodes + 1) / 2, np.arange(150))
    kernel = (
        np.asarray(space.C) @ linalg.expm(np.multiply.outer(times, space.A)) @ np.asarray(space.B)
    )
    g = np.array([(kernel[:, q:] * kernel[:, : 150 - q]).sum(axis=1).ravel() for q in lags])
    gamma, r = oracles.autocovariances(M, step * np.arange(170)).ravel(), np.arange(-150, 151)
    bartlett = [
        [
            gamma[abs(r)] @ gamma[abs(r + q - p)] + gamma[abs(r + q)] @ gamma[abs(r - p)]
            for q in lags
        ]
        for p in lags
    ]
    found = cj.acf_covariance(M, lags, dt=step, driver=cj.levy.CompoundPoisson(0.1))
    np.testing.assert_allclose(found, bartlett + 30 * step / 2 * (g * weights[None]) @ g.T, 1e-9)


def test_limit_covariance_is_differentiable():
    def variance(a):
        return cj.acf_covariance(cj.CARMA(a[None], [1.0]), 1, correlation=True)[0, 0]

    value, slope = jax.jit(jax.value_and_grad(variance))(0.5)
    np.testing.assert_allclose([value, slope], [1 - np.exp(-1), 2 * np.exp(-1)], 1e-10)


def test_replicates_match_a_plain_loop(y):
    found = cj.bootstrap_car(y, "autocorrelation", h=0.01, key=0)
    paths = robust_oracles.car_paths(y, 0.01, np.random.default_rng(0), 4000)
    theirs = robust_oracles.autocorrelation(paths)
    assert found.estimate == pytest.approx(robust_oracles.autocorrelation(y[:, 1]))
    assert found.stderr == pytest.approx(theirs.std(), rel=0.08) and not found.warnings
    assert found.replicates.mean() == pytest.approx(theirs.mean(), abs=4 * theirs.std() / 28)
    assert "autocorrelation[1]" in found.summary()


def test_any_statistic_gives_the_same_replicates(y):
    named = cj.bootstrap_car(y, "autocovariance", lags=[0, 2], h=0.01, key=0)

    def with_jax(x):
        x = x.at[:].add(-x.mean())
        return jnp.array([x @ x, x[2:] @ x[:-2]]) / len(x)

    def with_numpy(x):
        x -= np.asarray(x).mean()
        return [float(x @ x) / len(x), np.dot(x[2:], x[:-2]) / len(x)]

    for statistic in (with_jax, with_numpy):
        found = cj.bootstrap_car(y, statistic, h=0.01, key=0, centre="model")
        np.testing.assert_allclose(found.replicates, named.replicates, atol=1e-12)
        np.testing.assert_allclose(found.estimate, named.estimate)
        # The long path is 256 times the data, so its error is a sixteenth of theirs.
        assert np.all(abs(found.centre - named.centre) < 4 * named.stderr / 16)
    fewer = cj.bootstrap_car(y, "autocovariance", lags=[0, 2], h=0.01, key=0, replications=600)
    np.testing.assert_array_equal(fewer.replicates, named.replicates[:600])


def test_intervals_are_centred_at_the_bootstrap_model(y):
    # At lag 3 the fitted autoregression and the sample disagree, so a wrong centre would show.
    found = cj.bootstrap_car(y, "autocorrelation", lags=[1, 3], h=0.01, key=0)
    assert np.all(abs(found.bias) < 0.2 * found.stderr)
    low, high = np.sort(found.replicates - found.centre[None], axis=0)[[49, 949]]
    basic, percentile = (found.conf_int(0.9, kind).T for kind in ("basic", "percentile"))
    np.testing.assert_allclose(basic, [found.estimate - high, found.estimate - low])
    np.testing.assert_allclose(percentile, [found.estimate + low, found.estimate + high])
    with pytest.raises(ValueError, match="at least 1999"):
        found.conf_int(0.999)


def test_a_fine_series_and_a_first_order_process():
    fine = np.asarray(cj.simulate(EXAMPLE, 10_000, dt=0.1, key=0))
    table = fine.reshape(1000, 10)[:, :2]
    whole = cj.bootstrap_car(fine, "autocorrelation", h=0.1, dt=1.0, order=2, key=0)
    parts = cj.bootstrap_car(1e-9 * (table + 1e4), "autocorrelation", h=360.0, key=0)
    np.testing.assert_allclose(whole.replicates, parts.replicates, atol=1e-8)
    found = cj.bootstrap_car(cj.simulate(cj.CARMA([0.5], [1.0]), 1000, key=0), np.mean, key=0)
    assert 1000 * found.stderr**2 == pytest.approx(1 / np.tanh(0.25), rel=0.35)


def test_doubtful_designs_are_warned_of(y):
    coarse = cj.bootstrap_car(blocks(JUMPY, 1000, 0.4, 0), np.var, h=0.4, key=0)
    assert "h is coarse" in coarse.warnings[0]
    assert "no CAR(1)" in cj.bootstrap_car(y[:, 1], np.var, key=0).warnings[0]
    patchy = cj.bootstrap_car(y, lambda x: np.nan if x[0] > y[0, 1] else 1.0, h=0.01, key=0)
    assert "replicates failed" in patchy.warnings[0] and patchy.stderr == 0


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"h": None}, "give h"),
        ({"h": -1.0}, "positive"),
        ({"order": 3}, "order is 3"),
        ({"dt": 0.01}, "do not fit"),
        ({"statistic": "mode"}, "statistic must be one of"),
        ({"statistic": lambda x: "text"}, "real number"),
        ({"lags": 1000}, "below the 1000 rows"),
        ({"lags": 0.5}, "count rows"),
        ({"y": np.ones((50, 2))}, "constant"),
        ({"y": np.ones((2, 50))}, "too few"),
        ({"y": np.full((50, 2), np.nan)}, "row 0"),
        ({"y": np.arange(500.0), "order": 2}, "both order"),
        ({"y": np.arange(500.0), "order": 2, "dt": 0.025}, "whole number"),
    ],
)
def test_bad_input_is_named(y, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cj.bootstrap_car(**{"y": y, "statistic": "autocorrelation", "h": 0.01, "key": 0} | change)


@pytest.mark.slow
def test_a_fit_is_bootstrapped_with_its_own_gaps(tmp_path):
    y = np.array(cj.simulate(M, 500, key=0))
    y[100:300] = np.nan
    fit = cj.fit(y, (2, 1))
    found = fit.bootstrap(79, key=1, checkpoint=tmp_path)
    assert found.param_names == fit.param_names and not found.warnings
    np.testing.assert_allclose(found.stderr, fit.stderr, rtol=0.4)
    path = np.asarray(cj.simulate(fit.model, 500, key=1, paths=3))[2] + 0 * y
    np.testing.assert_allclose(found.replicates[2], cj.fit(path, (2, 1)).params, atol=1e-6)
    decay = fit.bootstrap(79, key=1, checkpoint=tmp_path, statistic=lambda model: 2 / model.ar[0])
    np.testing.assert_allclose(decay.replicates, 2 / found.replicates[:, 0])


@pytest.mark.slow
def test_a_fits_bootstrap_follows_the_driver_the_trend_and_the_method():
    fit, driver = (
        cj.fit(cj.simulate(M, 2000, key=0), (2, 1), mean=False),
        cj.levy.CompoundPoisson(0.2),
    )
    limit = np.sqrt(np.diag(cj.asymptotic_covariance(fit.model, driver=driver)) / 2000)
    np.testing.assert_allclose(fit.bootstrap(400, key=0, driver=driver).stderr, limit, rtol=0.15)
    y = cj.simulate(M, 500, key=0, outliers=cj.Outliers(0.1, 8.0)) + 0.01 * np.arange(500)
    fit = cj.fit(y, (2, 1), trend=True, method="robust")
    for outliers in (None, cj.Outliers(0.1, 8.0)):
        found = fit.bootstrap(100, key=0, outliers=outliers)
        np.testing.assert_allclose(found.stderr, fit.stderr, rtol=0.35)
        assert np.all(abs(found.bias) < 0.6 * found.stderr)


def test_a_studentised_interval_is_the_bootstrap_t_of_a_jackknife():
    y = np.asarray(cj.simulate(cj.CARMA([0.5], [1.0]), 400, key=0))
    found = cj.bootstrap_car(y, lambda x: x.mean(), key=0, replications=199)
    named = cj.bootstrap_car(y, "autocorrelation", lags=[0, 1], key=0, replications=199)
    assert named.conf_int(0.9, "studentised")[0].tolist() == [1.0, 1.0]
    # For a mean it is Student's interval from the means of the ten stretches.
    half = 1.833 * y.reshape(10, 40).mean(axis=1).std(ddof=1) / np.sqrt(10)
    assert np.diff(found.conf_int(0.9, "studentised"))[0] == pytest.approx(2 * half, rel=0.2)


def test_a_result_can_come_back_from_a_process_pool():
    y = np.asarray(cj.simulate(cj.CARMA([0.5], [1.0]), 400, key=0))
    found = cj.bootstrap_car(y, lambda x: x.mean(), key=0, replications=199)
    other = copy.deepcopy(found)  # by the state that a pool would send
    np.testing.assert_array_equal(other.conf_int(), found.conf_int())
    with pytest.raises(ValueError, match="ask the original"):
        other.conf_int(kind="studentised")


KINDS = ("basic", "percentile", "studentised")


def study(h, count=1000):
    """The median bootstrap variance of √n times the error, and the coverage of 90% intervals."""
    variances, covered = [], []
    for i, y in enumerate(blocks(JUMPY, 1000, h, 1, JUMPS, count)):
        found = cj.bootstrap_car(y, "autocorrelation", h=h, key=i)
        ends = np.array([found.conf_int(0.9, kind) for kind in KINDS])
        variances.append(1000 * found.stderr**2)
        covered.append(
            [*((ends[:, 0] < -0.097645) & (ends[:, 1] > -0.097645)), bool(found.warnings)]
        )
    *coverage, warned = np.mean(covered, axis=0)
    print(
        f"h={h}: variance {np.median(variances):.3f}, cover {np.array(coverage)}, warned {warned}"
    )
    return np.median(variances), coverage, warned


@pytest.mark.slow
@pytest.mark.parametrize("h", [0.01, 0.1])
def test_the_bootstrap_sees_the_jumps(h):
    limit = cj.acf_covariance(JUMPY, 1, driver=JUMPS, correlation=True)
    estimates = robust_oracles.autocorrelation(blocks(JUMPY, 1000, h, 0, JUMPS, 1000)[..., 1])
    print(f"limit {limit[0, 0]:.3f}, simulated {1000 * estimates.var():.3f}")
    assert 1000 * estimates.var() == pytest.approx(float(limit[0, 0]), rel=0.15)
    variance, (basic, percentile, studentised), warned = study(h)
    assert studentised > 0.88
    assert 1.7 < variance < 2.1 and percentile >= 0.86 and warned < 0.02
    assert basic > 0.83  # the basic interval covers less with so few jumps, and is not the default


@pytest.mark.slow
def test_coarse_spacing_fails_with_a_warning():
    variance, _, warned = study(0.5)
    assert variance < 1.7 and warned > 0.95
