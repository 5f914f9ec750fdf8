"""Simulated paths against the cumulants that quadrature gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, linalg, stats

import carmajax as cj
from carmajax import levy
from carmajax.simulation.experiment import draw, plan_experiment
from tests.drivers import DRIVERS, PAPER_NIG, assert_mean
from tests.oracles import BIVARIATE, M, autocovariances, finite_difference, from_poles

slow = pytest.mark.slow
ROWS, PATHS = 6, 20_000
UNEVEN = np.array([0.0, 0.01, 0.8, 0.8, 3.5, 40.0])
ALL = np.ones(1)


def cumulant(model, driver, order, direction=ALL, horizon=80.0):
    """The cumulant of direction' Y: that of L(1), contracted with the kernel and integrated."""
    space = jax.tree.map(np.asarray, model.state_space())
    tensor = driver.standard_cumulants(len(space.cov))[order - 3]

    def integrand(age):
        kernel = direction @ space.C @ linalg.expm(space.A * age) @ space.B
        value = tensor
        for _ in range(order):
            value = value @ (kernel @ np.linalg.cholesky(space.cov))
        return value

    return integrate.quad(integrand, 0, horizon, limit=2000)[0]


def assert_stationary(paths, times, model, driver, direction=ALL, horizon=80.0):
    """Every row, the first too, has the stationary cumulants and covariances."""
    values = np.asarray(paths).reshape(len(paths), len(times), -1) @ direction
    assert_mean(values, 0.0)
    for row in (0, 2):
        expected = direction @ autocovariances(model, times[row:] - times[row]) @ direction
        assert_mean(values[:, row:] * values[:, [row]], expected)
    for order in (3, 4):
        found = stats.kstat(values.reshape(50, -1, len(times)), order, axis=1)
        assert_mean(found, cumulant(model, driver, order, direction, horizon))


@slow
@pytest.mark.parametrize("name", DRIVERS)
def test_irregular_paths_are_stationary_from_the_first_row(name):
    paths = cj.simulate(M, t=UNEVEN, key=1, driver=DRIVERS[name], paths=PATHS)
    assert_stationary(paths, UNEVEN, M, DRIVERS[name])
    np.testing.assert_allclose(paths[:, 2], paths[:, 3], atol=1e-12)


@slow
@pytest.mark.parametrize("name", DRIVERS)
def test_a_long_regular_path_has_the_right_cumulants(name):
    path = np.asarray(cj.simulate(M, 400_000, key=2, driver=DRIVERS[name])).reshape(100, -1)
    for lag in range(4):
        products = path[:, lag:] * path[:, : path.shape[1] - lag]
        assert_mean(products.mean(axis=1), autocovariances(M, [1.0 * lag]).item())
    for order in (3, 4):
        assert_mean(stats.kstat(path, order, axis=1), cumulant(M, DRIVERS[name], order))


@slow
@pytest.mark.parametrize(
    "driver",
    [
        PAPER_NIG,
        DRIVERS["jumps"],
        levy.CompoundPoisson(0.7, levy.Brownian([[1.0, 0.5], [0.5, 2.0]], [0.5, -1.0])),
    ],
)
def test_bivariate_paths(driver):
    paths = cj.simulate(BIVARIATE, ROWS, key=3, driver=driver, paths=PATHS)
    for direction in ([1.0, 0.0], [0.0, 1.0], [1.0, -0.5]):
        assert_stationary(paths, np.arange(1.0 * ROWS), BIVARIATE, driver, np.array(direction))


def test_the_papers_nig_drives_its_model_unchanged():
    model = cj.MCARMA((1, 2), BIVARIATE.coefficients, PAPER_NIG.cumulants().cov)
    loading = plan_experiment(model, 5, np.ones(()), None, driver=PAPER_NIG).forcing.loading
    np.testing.assert_allclose(loading, model.state_space().B, atol=1e-14)


@slow
@pytest.mark.parametrize("driver", [levy.NIG(10.0, 3.0, 10.0), levy.CompoundPoisson(40.0)])
def test_a_stiff_model_and_a_long_gap(driver):
    """The drivers jump often enough for a sample to show the fast mode."""
    model, times = from_poles([-0.5, -500.0], [1000.0, 60.0]), np.append(UNEVEN[:-1], 1e5)
    paths = np.asarray(cj.simulate(model, t=times, key=4, driver=driver, paths=2000))
    assert_mean(paths * paths[:, :1], autocovariances(model, times)[:, 0, 0])
    assert_mean(paths**2, autocovariances(model, [0.0]).item())


@slow
def test_two_coarse_substeps_keep_the_second_and_third_cumulants():
    """An Euler scheme with this step would be unstable."""
    model, driver = cj.CARMA([5.0], [3.0]), DRIVERS["gamma"]
    path = np.asarray(cj.simulate(model, 10**6, key=5, driver=driver, substeps=2)).reshape(100, -1)
    assert_mean(path.var(axis=1), 0.9)
    assert_mean(stats.kstat(path, 3, axis=1), cumulant(model, driver, 3))


@slow
def test_the_default_substeps_add_no_visible_kurtosis():
    """A nearly Gaussian driver shows whatever the random moments add."""
    driver = levy.NIG(1e3, 0.0, 1e3)
    path = np.asarray(cj.simulate(cj.CARMA([2.0], [2.0]), 4 * 10**6, key=6, driver=driver))
    assert abs(stats.kurtosis(path)) < 0.012


@slow
def test_compound_poisson_paths_decay_exactly_between_jumps():
    driver, model = levy.CompoundPoisson(0.2, "constant"), cj.CARMA([0.5], [1.0])
    path = np.asarray(cj.simulate(model, 20_000, key=7, driver=driver)) * np.sqrt(0.2) + 0.4
    shocks = path[1:] - np.exp(-0.5) * path[:-1]
    quiet = abs(shocks) < 1e-12
    assert_mean(quiet, np.exp(-0.2))
    assert shocks[~quiet].min() >= np.exp(-0.5)


@slow
@pytest.mark.parametrize("name", ["nig", "jumps"])
def test_a_nearly_non_stationary_start_is_quick_and_right(name):
    paths = cj.simulate(cj.CARMA([1e-9], [1.0]), 2, key=8, driver=DRIVERS[name], paths=300)
    assert_mean(np.asarray(paths) ** 2, 5e8)


@slow
@pytest.mark.parametrize("times", [np.arange(6.0), np.array([0.0, 1, 3, 3, 6, 900])])
def test_discrete_paths(times):
    model, driver = cj.DiscreteStateSpace([[0.7]], [[1.0]], [[2.0]], S=[[0.5]]), DRIVERS["gamma"]
    design = {"n": 6} if times[-1] == 5 else {"t": times}
    paths = np.asarray(cj.simulate(model, key=9, driver=driver, paths=PATHS, **design))
    assert_mean(paths * paths[:, :1], autocovariances(model, times)[:, 0, 0])
    third = driver.standard_cumulants(1)[0].item() * (2**1.5 / (1 - 0.7**3) + 0.5**1.5)
    assert_mean(paths**3, third)


@slow
@pytest.mark.parametrize("name", ["nig", pytest.param("sum", marks=slow)])
def test_gradients_match_finite_differences(name):
    def total(params):
        path = cj.simulate(M.with_params(params), t=UNEVEN, key=0, driver=DRIVERS[name])
        return jnp.sum(jnp.sin(path))

    expected = finite_difference(total, M.params)
    np.testing.assert_allclose(jax.jit(jax.grad(total))(M.params), expected, rtol=1e-6)


@slow
def test_second_derivatives_and_invalid_traced_models():
    def last(rate):
        return cj.simulate(cj.CARMA(rate, [1.0]), 5, key=0, driver=DRIVERS["jumps"])[-1]

    rate, slope = jnp.array([0.6]), jax.jit(jax.grad(last))
    expected = finite_difference(slope, rate)
    np.testing.assert_allclose(jax.jit(jax.hessian(last))(rate), expected, rtol=1e-6)
    assert np.isnan(jax.jit(last)(-rate))


def test_a_derivative_that_would_be_wrong_is_refused():
    with pytest.raises(TypeError, match="not in the times"):
        jax.jit(jax.grad(lambda h: cj.simulate(M, 5, dt=h, key=0, driver=DRIVERS["nig"])[-1]))(1.0)


@slow
def test_a_path_depends_only_on_the_key_and_its_number():
    driver = DRIVERS["nig"]
    many = cj.simulate(M, t=UNEVEN, key=1, driver=driver, paths=8)
    one = cj.simulate(M, t=UNEVEN, key=jax.random.fold_in(jax.random.key(1), 7), driver=driver)
    np.testing.assert_allclose(many[7], one, rtol=1e-10)


def test_substeps_change_neither_the_program_nor_its_memory():
    plans = [
        plan_experiment(M, 50, np.ones(()), None, driver=DRIVERS["nig"], substeps=k)
        for k in (2, 10**6)
    ]
    few, many = (draw.lower(plan, jax.random.key(0)).as_text() for plan in plans)
    assert few == many


def test_rows_keep_their_own_errors_in_any_order():
    order, errors = np.array([3, 0, 5, 1, 4, 2]), np.array([0, 1, 0, 9, 0, 3.0])
    times = np.arange(6.0) ** 2
    ordered = cj.simulate(M, t=times, yerr=errors, key=0)
    np.testing.assert_allclose(
        cj.simulate(M, t=times[order], yerr=errors[order], key=0), ordered[order]
    )


@pytest.mark.parametrize(("kind", "patch"), [("additive", 1), ("replacement", 4)])
def test_outliers(kind, patch):
    clean = np.asarray(cj.simulate(M, 50_000, key=0))
    dirty = np.asarray(cj.simulate(M, 50_000, key=0, outliers=cj.Outliers(0.2, 5.0, kind, patch)))
    hit = abs(dirty - clean) > 1e-9
    assert_mean(hit.reshape(100, -1).mean(axis=1), 0.2)
    np.testing.assert_allclose((dirty - clean * (kind == "additive"))[hit], 5.0)
    edges = np.flatnonzero(np.diff(np.concatenate([[0], hit, [0]])))
    assert (edges[1::2] - edges[::2])[1:-1].min() == patch
