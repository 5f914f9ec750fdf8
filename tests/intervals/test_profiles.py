"""The restricted likelihood and its intervals, against dense algebra and plain searches."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import carmajax as cj
from carmajax.likelihood.general.likelihood import terms
from carmajax.likelihood.series import make_series
from carmajax.models.features import features_of, values_of
from tests.api.test_fit import oscillator
from tests.intervals.designs import restricted_of, walk, walk_loglik
from tests.oracles import BIVARIATE, M, T, autocovariances, random_carma

DATA = walk("seasons 30", 0)[0]
LIMIT = stats.chi2.ppf(0.95, 1)
Y = np.asarray(cj.simulate(M, 500, key=0))


@pytest.fixture(scope="module")
def fit():
    return cj.fit(**DATA, order=(1, 0))


def greatest(function, start):
    options = {"xatol": 1e-6, "fatol": 1e-8}
    return -optimize.minimize(
        lambda x: -function(*x), start, method="Nelder-Mead", options=options
    ).fun


@pytest.mark.parametrize("model", [M, BIVARIATE])
def test_the_restricted_likelihood_is_the_dense_one(model):
    rng, t = np.random.default_rng(0), T[:60]
    columns = len(model._system().mean)
    y, x = rng.normal(size=(60, columns)) + 3, rng.normal(size=(60, 2))
    y[rng.random(y.shape) < 0.1] = np.nan
    series = make_series(y, np.diff(t, prepend=t[0]), np.full(columns, 0.09), x)
    found = jax.jit(lambda m: terms(m._system(), series, (True,) * 3 * columns).restricted())(model)
    assert found == pytest.approx(restricted_of(model, y, t, 0.3, x)[0], abs=1e-9)


def test_reml_maximises_it(fit):
    found = cj.fit(**DATA, order=(1, 0), method="reml")
    dense, (mean,) = restricted_of(found.model, **DATA)
    assert found.restricted_loglik == pytest.approx(dense, abs=1e-9) and found.converged
    best = greatest(lambda *x: walk_loglik(DATA, *np.exp(x)), np.log([0.2, 100]))
    assert dense == pytest.approx(best, abs=1e-6) and dense > fit.restricted_loglik
    assert found.params[2] == pytest.approx(mean, abs=1e-6) and found.params[0] < fit.params[0]
    assert found.loglik == pytest.approx(float(cj.loglik(found.model, **DATA)), abs=1e-8)
    columns = ["lower", "upper"]
    np.testing.assert_allclose(found.features()[columns], fit.features()[columns], rtol=2e-3)
    with pytest.raises(ValueError, match="needs a mean, trend or regressors"):
        cj.fit(**DATA, order=(1, 0), method="reml", mean=False)


def test_the_ends_lie_where_the_dense_profile_has_fallen(fit):
    best = greatest(lambda *x: walk_loglik(DATA, *np.exp(x)), np.log([0.2, 100]))
    ends, rates = fit.features()[["lower", "upper"]], fit.conf_int(kind="likelihood")[0]
    for sd in ends.loc["amplitude"]:
        own = greatest(lambda x, sd=sd: walk_loglik(DATA, sd, np.exp(x)), [5.0])
        assert 2 * (best - own) == pytest.approx(LIMIT, abs=0.02)
    for scale in ends.loc["time_scale"]:
        own = greatest(lambda x, scale=scale: walk_loglik(DATA, np.exp(x), scale), [-1.5])
        assert 2 * (best - own) == pytest.approx(LIMIT, abs=0.02)
    np.testing.assert_allclose(1 / rates[::-1], ends.loc["time_scale"], rtol=2e-3)
    np.testing.assert_array_equal(fit.conf_int(), fit.conf_int(0.95, "wald"))


def test_what_the_data_do_not_bound_is_infinite_and_said_to_be():
    data = walk("seasons 3", 0)[0]
    fit = cj.fit(**data, order=(1, 0))
    assert fit.features()["upper"].tolist() == [np.inf] * 2
    best = greatest(lambda *x: walk_loglik(data, *np.exp(x)), np.log([0.2, 1000]))
    assert 2 * (best - greatest(lambda x: walk_loglik(data, np.exp(x), 1e8), [4.0])) < LIMIT
    ends = fit.conf_int(kind="likelihood")
    assert ends[0, 0] == 0 < ends[1, 0] and ends[2].tolist() == [-np.inf, np.inf]
    text = " ".join(fit.summary().split())
    assert "no upper bound on amplitude, time_scale" in text and "Do not trust" in text


@pytest.mark.slow
def test_on_a_long_series_they_are_the_wald_intervals():
    fit = cj.fit(Y, (2, 1), cov_type="hessian")
    widths = np.diff(fit.conf_int(kind="likelihood")) / np.diff(fit.conf_int())
    np.testing.assert_allclose(widths, 1, atol=0.15)
    period = fit.delta_method(lambda m: 2 * np.pi / (m.ar[1] - m.ar[0] ** 2 / 4) ** 0.5)
    np.testing.assert_allclose(
        fit.features().loc["period"], [period.estimate, *period.conf_int()], rtol=0.01
    )
    assert "Do not trust" not in fit.summary()


@given(seed=st.integers(0, 10**6), p=st.integers(1, 5))
def test_features_follow_their_definitions(seed, p):
    model = random_carma(np.random.default_rng(seed), p)
    found, poles = features_of(jax.device_get(model._system())), np.roots([1, *model.ar]) + 0j
    known = {x.name: x.value for x in found}
    assert known["amplitude"] ** 2 == pytest.approx(autocovariances(model, np.zeros(1))[0, 0, 0])
    assert known["time_scale"] == pytest.approx(-1 / poles.real.max())
    assert len(known) == 1 + p + np.sum(poles.imag > 0)
    many = values_of(features_of(model._system()), np.array([[known["amplitude"]]]), poles[None])
    np.testing.assert_allclose(many[0], list(known.values()), rtol=1e-6)


def test_batches_and_studies(fit):
    other = walk("seasons 10", 1)[0]
    arrays = {name: [DATA[name], other[name], other[name]] for name in ("t", "yerr")}
    found = cj.fit_many([DATA["y"], other["y"], np.ones(200)], (1, 0), **arrays).features(workers=1)
    np.testing.assert_allclose(found.iloc[0, :6].astype(float), fit.features().to_numpy().ravel())
    assert np.isnan(found.loc[2, "upper[time_scale]"]) and "constant" in found.loc[2, "failure"]
    design, model = {"t": DATA["t"], "yerr": DATA["yerr"]}, fit.model
    covered = cj.monte_carlo(model, replications=6, key=0, **design).features(0.5)["coverage"]
    paths = cj.simulate(model, key=0, paths=6, **design)
    ends = cj.fit_many(paths, (1, 0), **design).features(0.5)[
        ["lower[time_scale]", "upper[time_scale]"]
    ]
    assert covered["time_scale"] == np.mean((ends - 1 / fit.params[0]).prod(axis=1) < 0)


@pytest.mark.slow
def test_a_calibrated_bootstrap_is_near_the_profile_for_gaussian_paths(fit):
    found = fit.bootstrap(79, key=0, workers=1)
    ends, plain = found.conf_int(0.8, "likelihood"), fit.conf_int(0.8, "likelihood")
    np.testing.assert_allclose(np.diff(ends), np.diff(plain), rtol=0.3)
    scale = fit.bootstrap(79, key=0, workers=1, statistic=lambda m: 1 / m.ar[0])
    np.testing.assert_allclose(scale.conf_int(0.8, "likelihood"), 1 / ends[0, ::-1], rtol=0.01)
    with pytest.raises(ValueError, match="'likelihood'; got 'studentised'"):
        found.conf_int(kind="studentised")


@pytest.mark.slow
def test_reml_with_a_trend_regressors_jitter_and_gaps_and_under_jax():
    x = np.cos(T / 7)[:, None]
    y = np.asarray(cj.simulate(M, t=T, yerr=0.4, key=1)) + 0.01 * T + 2 * x[:, 0]
    y[[5, 50]] = np.nan
    fit = cj.fit(y, (2, 1), t=T, yerr=0.2, regressors=x, trend=True, jitter=True, method="reml")

    def dense(*p):
        model, noise = cj.CARMA(np.abs(p[:2]), p[2:4]), np.sqrt(0.04 + abs(p[4]))
        return restricted_of(model, y, T, noise, np.column_stack([T, x]))

    own = fit.params[[0, 1, 2, 3, 7]]
    assert fit.restricted_loglik == pytest.approx(dense(*own)[0], abs=1e-9)
    assert greatest(lambda *p: dense(*p)[0], own) < fit.restricted_loglik + 1e-5
    np.testing.assert_allclose(fit.params[4:7], dense(*own)[1], atol=1e-5)
    ends = fit.conf_int(kind="likelihood")
    assert np.all(ends[:, 0] < ends[:, 1]) and ends[7, 0] >= 0

    def rate(y):
        return cj.estimate(y, order=(1, 0), t=DATA["t"], yerr=DATA["yerr"], method="reml").params[0]

    step = 1e-4 * np.eye(200)[7]
    slope = (rate(DATA["y"] + step) - rate(DATA["y"] - step)) / 2e-4
    assert float(jax.grad(rate)(DATA["y"])[7]) == pytest.approx(float(slope), rel=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords",
    [
        {"order": (2, 1), "method": "whittle"},
        {"order": (2, 1), "method": "robust"},
        {"model": cj.Parametric(oscillator, [1.0, 1.0, 1.0, 1.0, 0.1], list("wQabm"))},
        {"indices": (2,)},
        {"order": (2, 1), "fixed": {"b1": 0.5}},
    ],
)
def test_the_intervals_do_not_depend_on_how_the_fit_was_made(keywords):
    expected = cj.fit(Y, (2, 1)).features()
    np.testing.assert_allclose(cj.fit(Y, **keywords).features(), expected, rtol=0.06)


@pytest.mark.slow
def test_several_series():
    y = cj.simulate(BIVARIATE, 400, key=0)
    for fit in (cj.fit(y, indices=(1, 2)), cj.fit(y, (1, 0), diagonal=True)):
        found = fit.features()
        assert found.index[:3].tolist() == ["amplitude[0]", "amplitude[1]", "time_scale"]
        assert np.all((found["lower"] < found["estimate"]) & (found["estimate"] < found["upper"]))
        np.testing.assert_allclose(found["estimate"][:2], y.std(axis=0), rtol=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda x: cj.DiscreteStateSpace([[x[0]]], [[1.0]], [[x[1] ** 2]]),
        lambda x: cj.CARMA([x[0]], [x[1]]),
    ],
    ids=["discrete", "continuous"],
)
def test_features_do_not_depend_on_the_coordinates(build):
    """Many of these series do not reject a unit root, which in these coordinates is singular."""
    model, unbounded = cj.Parametric(build, [0.5, 0.1]), 0
    for seed in range(40):
        data = walk("monthly 20", seed)[0]["y"]
        expected = cj.fit(data, (1, 0)).features()
        own = cj.fit(data, model=model, mean=True).features()
        np.testing.assert_allclose(own, expected, rtol=0.01, err_msg=f"seed {seed}")
        unbounded += np.isinf(expected["upper"]).all()
    assert 10 <= unbounded <= 30


@pytest.mark.slow
@pytest.mark.parametrize("seed", [225, 229, 375])
def test_the_bound_of_the_search_is_no_end_of_an_interval(seed):
    """These profiles level off at a root of about 1.76, so no time scale is too long for them."""
    fit = cj.fit(walk("monthly 20", seed)[0]["y"], (1, 0))
    assert np.isinf(fit.features()["upper"]).all()


@pytest.mark.slow
def test_an_overdamped_fit_on_a_boundary_against_a_random_search():
    """No model that the test accepts may lie far outside an interval."""
    from tests.shared_data import light_curve

    for name in ("S82_2570941.csv", "Zw229-015_V.csv"):
        fit = cj.fit(**light_curve(name), order=(2, 1))
        ends, rng = fit.conf_int(kind="likelihood")[:4], np.random.default_rng(0)
        assert not np.isnan(ends).any() and not fit.features().isna().any(axis=None)

        def score(params, fit=fit):
            estimate = dataclasses.replace(fit._estimate, params=np.append(params, fit.params[4]))
            return dataclasses.replace(fit._fitted, estimate=estimate).restricted_loglik()

        met = [np.maximum(x.params[:4], 1e-6) for x in (fit, *fit.rivals)]
        heights = list(map(score, met))
        for _ in range(3000):
            step = met[rng.choice([-1, rng.integers(len(met))])] * np.exp(
                rng.normal(size=4) * rng.choice([0.03, 0.3], 4)
            )
            if 2 * (max(heights) - (height := score(step))) < LIMIT:
                met, heights = [*met, step], [*heights, height]
        met = np.array(met)[2 * (max(heights) - np.array(heights)) < LIMIT]
        print(name, len(met), ends.T, met.min(axis=0), met.max(axis=0), fit.features(), sep="\n")
        assert np.all(met.min(axis=0) > 0.97 * ends[:, 0]) and np.all(
            met.max(axis=0) < 1.03 * ends[:, 1]
        )
