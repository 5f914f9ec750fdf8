"""The steady-state objective, the sandwich's lags, other numbers of drivers, and conversions."""

import jax
import numpy as np
import pytest
from scipy import linalg, optimize

import carmajax as cj

MODEL = cj.CARMA([0.6, 2.0], [1.0, 0.5], mean=1.0)
Y = np.asarray(cj.simulate(MODEL, 200, key=3))
NARROW = cj.MCARMA((1, 1), [-0.6, 0.3, -0.4, -1.5, 0.7], [[2.0]], [0.0, 1.0], drivers=1)


def limiting_filter(model, dt=1.0):
    space = model.state_space()
    a, b, c = map(np.asarray, (space.A, space.B, space.C))
    stationary, f = linalg.solve_continuous_lyapunov(a, -b @ space.cov @ b.T), linalg.expm(a * dt)
    noise = stationary - f @ stationary @ f.T
    omega = linalg.solve_discrete_are(f.T, c.T, (noise + noise.T) / 2, np.zeros((len(c),) * 2))
    variance = c @ omega @ c.T
    return f, c, f @ omega @ c.T @ np.linalg.inv(variance), variance


def terms(params, y=Y):
    """Those of equation (2.14) of Schlemm and Stelzer."""
    f, c, gain, variance = limiting_filter(MODEL.with_params(params))
    state, errors = np.zeros(2), []
    for value in y - params[-1]:
        errors.append(value - c @ state)
        state = f @ state + gain @ errors[-1]
    return np.log(2 * np.pi * variance[0, 0]) + np.ravel(errors) ** 2 / variance[0, 0]


@pytest.fixture(scope="module")
def steady():
    return cj.fit(Y, (2, 1), steady_state=True, cov_lags=2)


@pytest.mark.slow
def test_the_steady_state_fit_minimises_the_papers_objective(steady):
    start = np.asarray(MODEL.params)
    best = optimize.minimize(lambda x: terms(start + 0.1 * x).sum(), np.zeros(5))
    np.testing.assert_allclose(steady.params, start + 0.1 * best.x, atol=1e-4)
    assert steady.loglik == pytest.approx(float(cj.loglik(steady.model, Y)), abs=1e-9)
    assert "by steady-state quasi" in steady.summary()


@pytest.mark.slow
def test_the_sandwich_has_the_lags_asked_for(steady):
    def scores(x):
        return np.transpose([terms(x + h) - terms(x - h) for h in 1e-4 * np.eye(5)]) / 2e-4

    steps, own = 1e-3 * np.eye(5), scores(steady.params)
    hessian = [(scores(steady.params + h) - scores(steady.params - h)).sum(0) / 2e-3 for h in steps]
    own -= own.mean(axis=0)
    past = np.hstack([own[1:-1], own[:-2]])
    slopes = np.linalg.lstsq(past, own[2:])[0]
    errors = own[2:] - past @ slopes
    bread = np.linalg.inv(hessian) @ np.linalg.inv(np.eye(5) - slopes[:5].T - slopes[5:].T)
    expected = 200 * bread @ errors.T @ errors @ bread.T / (200 - 2 * 6)
    np.testing.assert_allclose(steady.stderr, np.sqrt(expected.diagonal()), rtol=1e-3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"steady_state": True, "method": "whittle"}, "form of"),
        ({"steady_state": True, "t": np.arange(200) ** 1.1}, "regular times"),
        ({"steady_state": True, "y": np.where(Y > 2, np.nan, Y)}, "no missing"),
        ({"steady_state": True, "initial": "free"}, "initial"),
        ({"cov_lags": 2, "cov_type": "opg"}, "no autoregression"),
        ({"cov_lags": 30}, "allow 16"),
        ({"cov_lags": -1}, "cov_lags"),
        ({"drivers": 1}, "needs indices"),
        ({"order": None, "indices": (2,), "drivers": 2}, "not identified"),
    ],
)
def test_options_that_do_not_suit_are_refused(keywords, message):
    with pytest.raises(ValueError, match=message):
        cj.fit(**{"y": Y, "order": (2, 1)} | keywords)


@pytest.mark.slow
def test_the_options_reach_every_door(steady, tmp_path):
    own = {"order": (2, 1), "steady_state": True, "cov_lags": 2}
    pure = jax.vmap(lambda y: cj.estimate(y, **own))(np.stack([Y, np.where(Y > 2, np.nan, Y)]))
    batch = cj.fit_many(np.tile(Y, (3, 1)), engine="vmap", **own)
    steady.save(tmp_path / "fit.npz")
    for found in (pure, batch):
        np.testing.assert_allclose(found.stderr[0], steady.stderr, rtol=1e-3)
        assert found.loglik[0] == pytest.approx(steady.loglik, abs=1e-4)
    assert pure.status[1] & 1 and cj.load(tmp_path / "fit.npz").summary() == steady.summary()
    chosen = cj.select_order(Y, 2, steady_state=True)
    np.testing.assert_allclose(chosen[2, 1].params, steady.params, atol=1e-4)
    y = np.asarray(cj.simulate(MODEL, 5000, key=0))
    long = cj.fit(y, (2, 1), steady_state=True)
    slopes = optimize.approx_fprime(long.params, lambda x: terms(x, y).sum(), 1e-5 * long.stderr)
    assert abs(slopes * long.stderr).max() < 0.01
    for method in ("qml", "reml", "whittle", "adjusted_whittle", "indirect", "robust"):
        usual, same, none = (cj.fit(Y, (1, 0), method=method, cov_lags=x) for x in (None, 3, 0))
        np.testing.assert_allclose(usual.stderr, same.stderr, rtol=1e-6)
        assert not np.allclose(usual.stderr, none.stderr, rtol=0.01), method


@pytest.mark.parametrize("drivers", [1, 2, 3])
def test_the_echelon_form_keeps_the_spectrum_for_any_number_of_drivers(drivers):
    rng = np.random.default_rng(drivers)
    a, b, c = rng.normal(size=(3, 3)) - 3 * np.eye(3), rng.normal(size=(3, drivers)), np.eye(2, 3)
    space, omega = cj.StateSpace(a, b, c, np.eye(drivers) + 0.5), np.array([0.0, 0.7, 4.0])
    model = cj.MCARMA.from_state_space(space, (2, 1))
    np.testing.assert_allclose(
        model.spectral_density(omega), space.spectral_density(omega), atol=1e-12
    )
    again = cj.MCARMA.from_polynomials(*model.polynomials(), model.cov)
    np.testing.assert_allclose(again.autocovariance(0.3), space.autocovariance(0.3))
    own = model.state_space()
    level = np.asarray(own.C @ np.linalg.solve(own.A, own.B))
    np.testing.assert_allclose(level[:drivers], np.eye(2, drivers)[:drivers], atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model",
    [
        NARROW,
        cj.MCARMA((1, 2), [-0.6, 0.3, 0.4, -1.5, -0.8, 0.5, -1.2], 1.0, [0.0, 0.0], drivers=1),
        cj.MCARMA.from_state_space(
            cj.StateSpace(
                [[-0.5, 0.3, 0], [-0.4, -1, 0.2], [0.3, 0, -0.7]],
                [[1, 0], [0.3, 1], [-0.5, 0.6]],
                np.eye(3),
                np.eye(2),
                np.zeros(3),
            ),
            (1, 1, 1),
        ),
    ],
)
def test_fits_with_fewer_drivers_than_series(model, tmp_path):
    study = cj.monte_carlo(model, n=1000, replications=100, key=0, engine="threads")
    print(study.summary())
    assert not study.failures and study.coverage.min() > 0.86
    np.testing.assert_allclose(study.std, study.bound, rtol=0.3)
    y = np.asarray(cj.simulate(model, 1000, key=1)) * 1e3
    fit = cj.fit(y, indices=model.indices, drivers=model.drivers, dt=60.0)
    assert fit.loglik == pytest.approx(float(cj.loglik(fit.model, y, dt=60.0)), abs=1e-6)
    assert fit.loglik > float(cj.loglik(model, y / 1e3)) - y.size * np.log(1e3)
    fit.save(tmp_path / "fit.npz")
    assert cj.load(tmp_path / "fit.npz").summary() == fit.summary()
    held = cj.fit(y / 1e3, indices=model.indices, drivers=model.drivers, fixed={"theta2": 0.3})
    assert held.converged and held.loglik > float(cj.loglik(model, y / 1e3))


@pytest.mark.slow
def test_the_sampled_model_and_its_innovations_form():
    for innovations in (False, True):
        found = cj.sampled(NARROW, 0.5, innovations=innovations)
        np.testing.assert_allclose(found.autocovariance([0, 3]), NARROW.autocovariance([0, 1.5]))
    _, _, gain, variance = limiting_filter(MODEL, 0.5)
    found = cj.sampled(MODEL, 0.5, innovations=True)
    np.testing.assert_allclose(
        np.vstack([found.R, found.S]), np.vstack([gain @ variance, variance])
    )


def test_the_link_function_solves_yule_and_walkers_equations():
    (coefficients, scale), own = cj.implied_ar(MODEL, 3), np.asarray(MODEL.autocovariance(range(4)))
    np.testing.assert_allclose(coefficients, linalg.solve_toeplitz(own[:3], own[1:]))
    assert scale**2 == pytest.approx(own[0] - coefficients @ own[1:])


def test_the_gm_constants_run_from_least_squares_to_robust():
    found = cj.robust_ar(Y, 3, bisquare_k=np.inf, huber_k=np.inf, lag_k=np.inf)
    x = Y - Y.mean()
    slopes, squares = np.linalg.lstsq(np.c_[x[2:-1], x[1:-2], x[:-3]], x[3:])[:2]
    np.testing.assert_allclose([*found.coefficients, found.scale**2], [*slopes, squares[0] / 197])
    soft = cj.robust_ar(Y, 1, psi="huber", huber_k=0.8, lag_weight="huber", lag_k=1.0)
    x, spread = Y - float(soft.location), np.abs(Y - np.median(Y))
    errors = (x[1:] - float(soft.coefficients[0]) * x[:-1]) / float(soft.scale)
    trust = np.asarray(soft.weights[1:]) / np.minimum(1, 0.8 / abs(errors))
    capped = (trust * abs(x[:-1]))[trust < 1 - 1e-9]
    assert np.ptp(capped) < 1e-9 and capped[0] == pytest.approx(1.48 * np.median(spread), rel=0.2)
    assert abs(np.asarray(soft.weights[1:]) * errors @ x[:-1]) < 1e-6
    with pytest.raises(ValueError, match="bisquare_k must be a positive"):
        cj.robust_ar(Y, 1, bisquare_k=0)


@pytest.mark.slow
@pytest.mark.parametrize("own", [{"bisquare_k": 3.0}, {"lag_weight": "huber", "psi": "huber"}])
def test_other_gm_constants_stay_consistent(own):
    methods = {"own": {"method": "indirect", **own}, "usual": {"method": "indirect"}}
    both = cj.monte_carlo(cj.CARMA([0.5], [1.0]), n=4000, replications=300, key=0, method=methods)
    study = both["own"]
    assert np.all(abs(study.bias) < 4 * study.std / np.sqrt(300)) and study.coverage.min() > 0.91
    assert not np.allclose(study.estimates, both["usual"].estimates, rtol=1e-3)


@pytest.mark.slow
def test_the_gm_estimator_on_the_links_paths_is_consistent_under_their_driver():
    model, driver = cj.CARMA([0.5], [1.0], 1.0), cj.levy.Gamma(1.0)
    y = cj.simulate(model, 3000, driver=driver, key=0)
    exact = cj.fit(y, (1, 0), method="indirect")
    own = cj.fit(y, (1, 0), method="indirect", link="simulated_gm", driver=driver, paths=10)
    assert np.all(abs(own.params - model.params) < 3 * own.stderr)
    assert np.all((abs(exact.params - model.params) > 3 * exact.stderr)[1:])
