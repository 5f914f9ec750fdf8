"""The weighted likelihood, its weights, and the warning that leads to it."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize

import carmajax as cj
from carmajax.cli import main
from carmajax.data.observations import observe
from carmajax.estimators.profiles.intervals import likelihood_problem
from carmajax.inference.scores import Residuals
from carmajax.inference.terms.kurtosis import concentrations, least_covariance, own_gaps
from carmajax.likelihood.gaussian import evaluate, innovations
from tests.oracles import dense_covariance

OU, JUMPS = cj.CARMA([0.3], [1.0], 0.0), cj.levy.CompoundPoisson(0.2)
PAIRS = (2 * np.arange(500)[:, None] + [0, 0.02]).ravel()
UNIFORM = np.sort(np.random.default_rng(0).uniform(0, 1000, 1000))
T = PAIRS[:300]
slow = pytest.mark.slow


def advises(fit):
    return any('method="weighted"' in x for x in fit.warnings)


def test_gaps_are_each_series_own_and_stay_within_a_member():
    y = np.array([[1, np.nan], [np.nan, 1], [1, 1], [1, 1], [1, np.nan]])
    t = np.array([0, 1, 3, 4, 4.5])
    gaps = own_gaps(observe(y, t=t).series())[0][:5]
    assert gaps.tolist() == [[0, 0], [0, 0], [3, 2], [1, 1], [0.5, 0]]
    gaps = own_gaps(observe(y, t=t, group=[0, 0, 0, 1, 1]).series())[0][:5]
    assert gaps.tolist() == [[0, 0], [0, 0], [3, 2], [0, 0], [0.5, 0]]


def test_concentrations_are_those_of_the_kernel():
    t = np.cumsum([0, 0.01, 0.3, 2.0, 40.0])
    series, system = observe(np.ones(5), t=t).series(), OU._system()
    found = jax.jit(concentrations)(system, series, innovations(system, series).variances)
    for gap, r in zip(np.diff(t), found[1:5, 0]):
        square, fourth = (
            integrate.quad(lambda s, k=k: np.exp(-k * s), 0, gap)[0] for k in (0.6, 1.2)
        )
        assert r == pytest.approx(fourth / square**2, rel=0.1)


@pytest.mark.parametrize(
    ("model", "noisy"),
    [
        (OU, False),
        pytest.param(cj.CARMA([0.6, 2.0], [1.0, 0.5], 0.0), True, marks=slow),
        pytest.param(cj.CARMA([1.0, 4.0, 1.0], [1.0, 1.0], 0.0), True, marks=slow),
    ],
)
def test_every_filter_weights_its_terms_and_their_gradient(model, noisy):
    rng, t = np.random.default_rng(0), UNIFORM[:40]
    y, weights = rng.normal(size=40), rng.uniform(0.1, 2, (256, 1))
    series = observe(y, t=t, yerr=0.3).series().planned(noisy=noisy).replace(term_weights=weights)

    def dense(params):
        own = model.with_params(params)
        root = np.linalg.cholesky(dense_covariance(own, t) + 0.09 * np.eye(40))
        white = np.linalg.solve(root, y - params[-1])
        return -0.5 * weights[:40, 0] @ (np.log(2 * np.pi * root.diagonal() ** 2) + white**2)

    def ours(params):
        return evaluate(model.with_params(params)._system(), series)[0]

    value, gradient = jax.jit(jax.value_and_grad(ours))(model.params)
    assert value == pytest.approx(dense(np.asarray(model.params)), rel=1e-10)
    expected = optimize.approx_fprime(np.asarray(model.params), dense, 1e-7)
    np.testing.assert_allclose(gradient, expected, rtol=1e-4, atol=1e-4)


@pytest.fixture(scope="module")
def paired():
    y = np.asarray(cj.simulate(OU, t=T, driver=JUMPS, key=1))
    return y, cj.fit(y, (1, 0), t=T, method="weighted")


def test_the_default_fit_names_it_and_it_finds_the_truth(paired):
    y, fit = paired
    assert advises(cj.fit(y, (1, 0), t=T)) and not advises(fit)
    assert not advises(cj.fit(cj.simulate(OU, t=T, key=1), (1, 0), t=T))
    assert np.all(abs(fit.params - OU.params) < 2.5 * fit.stderr)
    assert fit.loglik == pytest.approx(float(cj.loglik(fit.model, y, t=T)))


def test_its_likelihood_intervals_are_weighted_also_when_saved(paired, tmp_path):
    paired[1].save(tmp_path / "fit.npz")
    fit = cj.load(tmp_path / "fit.npz")
    weights = likelihood_problem(fit._fitted).sample.term_weights[1:, 0]
    assert weights[::2].max() < 0.05 * weights[1::2].min()
    widths = (np.diff(fit.conf_int(kind=x))[0] for x in ("likelihood", "wald"))
    assert 0.8 < np.divide(*widths) < 2
    with pytest.raises(ValueError, match="no likelihood"):
        fit.posterior(key=0)


def test_the_floor_is_the_scores_covariance_for_heavy_tailed_series_alone():
    rng, weights = np.random.default_rng(0), np.linspace(0.5, 1.5, 200)[:, None]
    # The first parameter is the scale of a Laplace series, and the second that of a uniform one.
    spread = np.eye(2)[:, None, :] * weights[None]

    def terms():
        white = np.column_stack([rng.laplace(0, 0.5**0.5, 200), rng.uniform(-1.7, 1.7, 200)])
        return Residuals(white, 0 * spread, spread)

    floor = least_covariance(terms(), np.full((200, 2), 3.0))
    sums = [terms().scores().sum(axis=0)[0] for _ in range(2000)]
    np.testing.assert_allclose(floor, np.diag([np.var(sums), 0.0]), rtol=0.12)


def test_even_rows_have_equal_weights_and_discrete_models_none():
    y = cj.simulate(OU, 300, key=0)
    assert np.array_equal(cj.fit(y, (1, 0), method="weighted").params, cj.fit(y, (1, 0)).params)
    with pytest.raises(ValueError, match="continuous time"):
        cj.fit(y, model=cj.sampled(OU, 1.0), method="weighted")


@slow
def test_every_public_function_gives_the_same_fit(paired, tmp_path, capsys):
    y, fit = paired
    pure = cj.estimate(y, (1, 0), t=T, method="weighted")
    many = cj.fit_many(np.tile(y, (100, 1)), (1, 0), t=T, method="weighted")
    for params, stderr in ((pure.params, pure.stderr), (many.params[0], many.stderr[0])):
        assert np.all(abs(params - fit.params) < 1e-3 * fit.stderr)
        np.testing.assert_allclose(stderr, fit.stderr, rtol=1e-3)
    assert cj.estimate(y, (1, 0), t=T).status & 32768
    assert cj.select_order(y, t=T, max_order=1, method="weighted").best.method == "weighted"
    np.savetxt(
        tmp_path / "y.csv", np.column_stack([T, y]), delimiter=",", header="t,y", comments=""
    )
    main(["fit", str(tmp_path / "y.csv"), "--order", "1", "0", "--method", "weighted"])
    assert f"{fit.params[0]:.4f}"[:-1] in capsys.readouterr().out


@slow
def test_its_gradient_in_the_data_follows_the_weights_too(paired):
    def rate(y):
        return cj.estimate(y, (1, 0), t=T, method="weighted").params[0]

    y, direction = paired[0], np.random.default_rng(0).normal(size=300)
    difference = (rate(y + 1e-3 * direction) - rate(y - 1e-3 * direction)) / 2e-3
    np.testing.assert_allclose(jax.grad(rate)(y) @ direction, difference, rtol=0.01)


@slow
def test_several_series_with_error_bars_and_gaps():
    model = cj.MCARMA((1, 1), [-0.6, 0.3, 0.1, -0.4], [[1.0, 0.3], [0.3, 0.8]], mean=[0.0, 0.0])
    y = np.array(cj.simulate(model, t=PAIRS, yerr=0.02, driver=JUMPS, key=0))
    y[np.random.default_rng(0).random(y.shape) < 0.1] = np.nan
    plain, fit = (
        cj.fit(y, indices=(1, 1), t=PAIRS, yerr=0.02, method=x) for x in ("qml", "weighted")
    )
    assert advises(plain) and fit.converged
    assert np.all(abs(fit.params - model.params) < 3 * fit.stderr)


@slow
@pytest.mark.parametrize(
    ("t", "driver"),
    [
        (PAIRS, JUMPS),
        (UNIFORM, JUMPS),
        (UNIFORM, cj.levy.CompoundPoisson(2.0)),
        (PAIRS, None),
        (UNIFORM, None),
    ],
)
def test_coverage_efficiency_and_the_warning(t, driver):
    ys = np.asarray(cj.simulate(OU, t=t, driver=driver, key=2029, paths=1000))
    plain, weighted = (cj.fit_many(ys, (1, 0), t=t, method=x) for x in ("qml", "weighted"))
    errors = [x.params - np.asarray(OU.params) for x in (plain, weighted)]
    rmse = [np.sqrt(np.mean(x[:, 0] ** 2)) for x in errors]
    covered = [np.mean(abs(x) < 1.96 * y.stderr, 0) for x, y in zip(errors, (plain, weighted))]
    warned = np.mean([advises(x) for x in plain])
    print(np.round(rmse, 3), np.round(covered, 3).tolist(), warned)
    assert covered[1].min() >= 0.92 and rmse[1] < 1.1 * rmse[0]
    assert warned < 0.1 if driver is None else warned >= 0.85
