"""Seasons, Matérn parts, polynomial trends and sums of components, and lags with a unit root."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import special

import carmajax as cj
from tests.components import dense

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
T = np.sort(np.r_[RNG.uniform(0, 40, 110), RNG.uniform(55, 80, 70)])
X = pd.DataFrame({"wind": RNG.normal(size=len(T))})
WAVE = 2.0 * np.cos(2 * np.pi * (T - T[0]) / 12 - 1.0) + 0.7 * np.cos(
    4 * np.pi * (T - T[0]) / 12 + 2.0
)
CURVE = 5 + 0.3 * (T - T[0]) - 0.002 * (T - T[0]) ** 2
Y = (
    CURVE
    + WAVE
    + 0.5 * X.wind.to_numpy()
    + cj.simulate(cj.CARMA([0.5], [0.5]), t=T, yerr=0.2, key=0)
)
MODELS = [
    cj.Seasonal(7.0, 3, sd=[1.0, 0.5, 0.2], decay=0.05, mean=1.0),
    cj.Matern(2.5, 3.0, 1.5),
    cj.Lagged(cj.RandomWalk(0.5), [1.7], [0.6], offsets=[3.0]),
    cj.Seasonal(7.0, sd=[1.0, 0.5]),
    cj.Matern(1.5, 3.0, 1.5, 2.0),
    cj.Correlated(cj.Seasonal(7.0, sd=[2.0, 0.5], changing=True), [[1.0, 0.3], [0.3, 0.5]]),
    cj.Lagged(cj.Integrated(cj.RandomWalk(0.5)), [1.7], [0.6], offsets=[3.0]),
]


@pytest.mark.parametrize("model", [*MODELS[:2], *(pytest.param(x, marks=slow) for x in MODELS[2:])])
def test_the_likelihood(model):
    y, t = RNG.normal(size=(30, dense.series(model))), T[:30]
    y[[0, 9], 0] = np.nan
    assert cj.loglik(model, y, t=t, yerr=0.3) == pytest.approx(dense.loglik(model, y, 0.3, t=t))


@pytest.mark.parametrize("nu", [1.5, 2.5])
def test_the_oracle_has_materns_own_formula(nu):
    h = np.array([0.1, 2.0, 30.0])
    x = np.sqrt(2 * nu) * h / 3
    expected = 4 * 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    np.testing.assert_allclose(dense.integral(cj.Matern(nu, 3.0, 2.0), h, 0).ravel(), expected)


@pytest.fixture(scope="module")
def fit():
    yield cj.fit(Y, components=["drw", cj.Seasonal(12.0)], t=T, yerr=0.2, trend=2, regressors=X)
    plt.close("all")


@slow
def test_a_curve_is_carried_into_forecasts_and_parts_are_summed(fit):
    p, asked = dict(zip(fit.param_names, fit.params)), np.array([47.0, 200.0])

    def curve(t):
        return p["trend"] * (t - T[0]) + p["trend^2"] * (t - T[0]) ** 2

    rest, at = Y - curve(T) - p["beta[wind]"] * X.wind.to_numpy(), dense.entries(1, t=asked)
    assert fit.loglik == pytest.approx(dense.loglik(fit.model, rest, 0.2, t=T))
    mean, variance = dense.predict(fit.model, rest, at, 0.2, t=T)
    whole = fit.predict(asked, regressors=np.zeros(2))
    np.testing.assert_allclose([whole.mean, whole.std**2], [mean + curve(asked), variance], 1e-6)
    both = fit.predict(asked, component=["mean", "trend", "drw", "seasonal"])
    np.testing.assert_allclose([both.mean, both.std], [whole.mean, whole.std], 1e-6)
    mean, variance = dense.predict(fit.model, rest, at, 0.2, part="drw", t=T)
    adjusted = fit.predict(asked, component=["mean", "trend", "drw"])
    np.testing.assert_allclose(adjusted.mean, mean + p["mean"] + curve(asked), 1e-6)
    np.testing.assert_allclose(adjusted.std**2, variance, 1e-6)
    average = fit.predict(window=([100.0], [130.0]), component="trend").mean
    assert average == pytest.approx(curve(np.linspace(100.015, 129.985, 1000)).mean(), rel=1e-6)


@slow
def test_the_harmonics_have_their_amplitudes_and_phases(fit):
    found = fit.harmonics()
    np.testing.assert_allclose(found.period, [12, 6])
    assert np.all(abs(found.amplitude - [2.0, 0.7]) < 3 * found.amplitude_std)
    assert np.all(abs(found.phase - [1.0, -2.0]) < 3 * found.phase_std)
    waves = found.amplitude.to_numpy() * np.cos(
        np.outer(T - T[0], 2 * np.pi / found.period) - found.phase.to_numpy()
    )
    np.testing.assert_allclose(
        waves.sum(axis=1), fit.predict(T, component="seasonal").mean, atol=1e-6
    )
    assert fit.features().index.tolist() == [
        "amplitude",
        "drw.amplitude",
        "drw.time_scale",
        "seasonal.amplitude",
    ]


@slow
def test_the_figures_show_all_parts_and_no_legend_covers_a_panel(fit):
    titles = [x.get_title("left") for x in fit.plot("components").axes]
    assert titles == ["mean and trend", "drw", "seasonal", "regression", "residual"]
    assert len(fit.plot("components", ax=plt.subplots(2)[1]).axes) == 2
    figure = fit.plot()
    edges = figure.axes[0].collections[0].get_paths()[0].vertices
    assert np.count_nonzero(abs(edges[:, 0] - 47) < 5) > 100  # the band crosses the gap
    figure.canvas.draw()
    legends = [x.get_legend().get_window_extent() for x in figure.axes if x.get_legend()]
    assert len(legends) == 4
    assert not any(
        x.padded(-1).overlaps(ax.get_window_extent()) for x in legends for ax in figure.axes
    )


@slow
@pytest.mark.parametrize(
    ("model", "components"),
    [
        (cj.Matern(2.5, 6.0, 2.0), ["matern52"]),
        (cj.Matern(1.5, 6.0, 2.0), ["matern32"]),
        (cj.Seasonal(12.0, sd=[2.0, 1.0], decay=0.02), [cj.Seasonal(12.0, changing=True)]),
    ],
)
def test_the_search_needs_no_start(model, components):
    t = np.sort(np.random.default_rng(1).uniform(0, 600, 500))
    y = cj.simulate(model, t=t, yerr=0.3, key=0)
    fit = cj.fit(y, components=components, t=t, yerr=0.3, mean=False)
    assert np.all(abs(fit.params - model.params) < 3 * fit.stderr) and not fit.warnings
    assert fit.loglik == pytest.approx(dense.loglik(fit.model, y, 0.3, t=t))
    assert [x.rpartition(".")[2] for x in fit.features().index] == ["amplitude"] * 2 + [
        "time_scale"
    ]


@slow
def test_the_co2_record():
    from statsmodels.datasets import co2

    y = co2.load_pandas().data["co2"]
    fit = cj.fit(y, components=["drw", cj.Seasonal(1.0, 3)], trend=2, jitter=True, time_unit="year")
    print(fit.summary(), fit.harmonics())
    assert fit.converged and 2.7 < fit.harmonics().amplitude.iloc[0] < 2.9
    assert fit.forecast(52).mean.mean() == pytest.approx(373.2, abs=1.0)  # the mean of 2002


@slow
@pytest.mark.parametrize("process", [cj.RandomWalk(0.1), cj.CARMA([0.1], [0.4])], ids=repr)
def test_the_posterior_of_a_lag_is_that_of_a_quadrature(process):
    """All else is fixed or integrated out, but for the process's size."""
    t = np.sort(np.random.default_rng(3).uniform(0, 200, 40))
    model = cj.Lagged(process, [12.0], [0.7])
    y = np.asarray(cj.simulate(model, t=t, yerr=0.4, key=0))
    size = process.param_names[-1]
    fixed = {
        k: float(x) for k, x in zip(model.param_names, model.params) if k not in (size, "lag[1]")
    }
    fit = cj.fit(y, model=model, t=t, yerr=0.4, lags=(-20, 50), fixed=fixed)
    assert fit.loglik == pytest.approx(dense.loglik(fit.model, y, 0.4, t=t))
    posterior, place = fit.posterior(draws=4000), len(process.params)
    prior = posterior.priors[size]
    lags, sizes = np.linspace(0, 25, 126), fit.params[place - 1] * np.linspace(0.2, 4, 20)

    def density(lag, value):
        own = cj.Lagged(process.with_params(np.append(process.params[:-1], value)), [lag], [0.7])
        return dense.loglik(own, y, 0.4, t=t) - prior._score(value) ** 2 / 2

    heights = np.array([[density(a, b) for b in sizes] for a in lags])
    shares = np.exp(heights - heights.max()).sum(axis=1).cumsum()
    points = np.interp([0.05, 0.5, 0.95], shares / shares[-1], lags + 0.1)
    found = np.mean(posterior.draws[:, place, None] < points, axis=0)
    assert np.all(abs(found - [0.05, 0.5, 0.95]) < [0.02, 0.045, 0.02])
    assert posterior.r_hat[place] < 1.01 and "lag[1]" in posterior.summary()
    assert np.isfinite(posterior.forecast(3).std).all() and posterior.plot().axes


@slow
def test_a_lag_with_a_unit_root_needs_no_start():
    t = np.sort(np.random.default_rng(3).uniform(0, 300, 150))
    model = cj.Lagged(cj.RandomWalk(0.1), [12.0], [0.7], offsets=[30.0])
    y = np.asarray(cj.simulate(model, t=t, yerr=0.2, key=0)) + [100.0, 70.0]
    fit = cj.fit(y, components=["random_walk"], t=t, yerr=0.2, lags=(-20, 50))
    assert fit.param_names == ["random_walk.rate", "lag[1]", "scale[1]", "offset[1]"]
    assert np.all(abs(fit.params - model.params) < 3 * fit.stderr)
    assert fit.loglik == pytest.approx(dense.loglik(fit.model, y, 0.2, t=t))
    assert np.all(abs(fit.posterior(draws=400).draws.mean(axis=0) - fit.params) < 2 * fit.stderr)


@slow
def test_the_intervals_of_a_season_and_a_curve_cover():
    """Of 1000 paths, the error of each share is 0.7%.

    The season lasts for several periods. With a decay of 0.1 its peak merges with the other part,
    and the intervals of the dynamics cover only 89 to 92%, as the manual says.
    """
    model = cj.Sum(
        {"a": cj.Matern(1.5, 3.0, 1.0), "b": cj.Seasonal(12.0, 1, sd=1.0, decay=0.02)}, 0.0
    )
    t = np.sort(np.random.default_rng(2).uniform(0, 6000, 2000))
    study = cj.monte_carlo(
        model, t=t, yerr=0.3, trend=2, replications=1000, key=2, engine="threads"
    )
    print(dict(zip(study.param_names, study.coverage)))
    assert not study.failures and np.all((study.coverage >= 0.93) & (study.coverage <= 0.97))
