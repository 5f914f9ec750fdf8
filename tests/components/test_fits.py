"""Fits with components, windows, lags and members, and all that is read from them."""

import copy
import json
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import carmajax as cj
from carmajax.cli import main
from tests.components import dense

RNG = np.random.default_rng(1)
T = np.sort(RNG.uniform(0, 100, 120))
WINDOW = (T, T + RNG.choice([0.0, 0.5, 2.0], 120))
TREND = cj.Sum({"level": cj.RandomWalk(0.3), "red": cj.CARMA([1.0], [1.5])})
DRW = cj.CARMA([0.4], [1.0], mean=2.0)
IDS, VISITS = np.repeat([f"={i}" for i in range(40)], 4), RNG.uniform(0, 6, 160)
SAMPLE = Path(__file__).parents[1] / "results" / "samples" / "panel-v3.npz"


def assert_is_the_dense_maximum(fit, function):
    assert fit.converged and function(fit.params) == pytest.approx(fit.loglik, abs=1e-8)
    slopes = optimize.approx_fprime(fit.params, function, 1e-5 * fit.stderr)
    assert abs(slopes * fit.stderr).max() < 0.01


@pytest.fixture(scope="module")
def averaged():
    y = 50 + 0.1 * T + np.asarray(cj.simulate(TREND, window=WINDOW, yerr=0.2, key=0))
    parts = {"level": "random_walk", "red": "drw"}
    return y, cj.fit(y, components=parts, window=WINDOW, yerr=0.2, trend=True)


@pytest.mark.slow
def test_a_sum_of_averages_with_a_drift(averaged):
    y, fit = averaged
    assert fit.param_names == ["level.rate", "red.a1", "red.b0", "trend"]
    middles = np.mean(WINDOW, axis=0)
    assert_is_the_dense_maximum(
        fit,
        lambda x: dense.loglik(TREND.with_params(x[:3]), y - x[3] * middles, 0.2, window=WINDOW),
    )
    assert np.isnan(fit.residuals).sum() == 1 and fit.diagnostics().portmanteau.pvalue > 0.01


@pytest.mark.slow
def test_predictions_match_kriging_and_their_parts_add_up(averaged):
    y, fit = averaged
    middles, asked = (
        np.mean(WINDOW, axis=0),
        (np.array([-3.0, 40, 41, 110]), np.array([1.0, 40, 47, 112])),
    )
    drift = fit.params[3] * (np.mean(asked, axis=0) - middles.min())
    known = (
        fit.model,
        y - fit.params[3] * (middles - middles.min()),
        dense.entries(1, window=asked),
        0.2,
    )
    whole, red, level = (fit.predict(window=asked, component=x) for x in (None, "red", "level"))
    for found, part, shift in ((whole, None, drift), (red, "red", 0.0)):
        mean, variance = dense.predict(*known, part=part, window=WINDOW)
        np.testing.assert_allclose([found.mean, found.std**2], [mean + shift, variance], atol=1e-9)
    np.testing.assert_allclose(red.mean + level.mean + drift, whole.mean, atol=1e-9)
    draws = red.sample(300, key=0)
    np.testing.assert_allclose(draws.std(axis=0), red.std, rtol=4 / np.sqrt(600))


@pytest.mark.slow
def test_states_are_those_of_the_data_so_far(averaged):
    y, fit = averaged
    states = {kind: fit.states(kind) for kind in ("predicted", "filtered", "smoothed")}
    assert states["smoothed"].names == ["level.level", "red.x0"]
    np.testing.assert_allclose(
        states["smoothed"].mean["red.x0"], fit.predict(WINDOW[1], component="red").mean
    )
    end, middles = WINDOW[1][60], np.mean(WINDOW, axis=0)
    for kind, known in (("predicted", WINDOW[1] < end), ("filtered", WINDOW[1] <= end)):
        values = np.where(known, y - fit.params[3] * middles, np.nan)
        asked = dense.entries(1, t=np.array([end]))
        mean, variance = dense.predict(fit.model, values, asked, 0.2, part="red", window=WINDOW)
        found = states[kind].mean["red.x0"].iloc[60], states[kind].cov[60, 1, 1]
        np.testing.assert_allclose(found, [mean[0], variance[0]], atol=1e-9)
    assert states["predicted"].std["level.level"].max() == np.inf


@pytest.mark.slow
def test_disaggregated_values_add_up_to_exact_averages(averaged):
    years = np.arange(12.0)
    fit = averaged[1].apply(averaged[0][:12], window=(years, years + 1), yerr=0.0)
    months = np.arange(144) / 12
    found = fit.predict(window=(months, months + 1 / 12)).mean
    np.testing.assert_allclose(found.reshape(12, 12).mean(axis=1), averaged[0][:12], atol=1e-8)
    np.testing.assert_allclose(fit.forecast(2).mean, fit.predict(window=([12, 13], [13, 14])).mean)


@pytest.mark.slow
def test_a_saved_sum_opens_whole(averaged, tmp_path):
    averaged[1].save(tmp_path / "fit.npz")
    loaded = cj.load(tmp_path / "fit.npz")
    assert repr(loaded.model) == repr(averaged[1].model)
    np.testing.assert_array_equal(loaded.predict().mean, averaged[1].predict().mean)


@pytest.fixture(scope="module")
def panel():
    y = np.asarray(cj.simulate(DRW, t=VISITS, group=IDS, random_mean=1.0, key=2))
    return y, cj.fit(y, (1, 0), t=VISITS, group=IDS, random_mean=True)


def panel_loglik(y, x, rows=slice(None)):
    model = DRW.with_params(x[[0, 1, 3]])
    return dense.loglik(model, y[rows], random_mean=x[2], t=VISITS[rows], group=IDS[rows])


@pytest.mark.slow
def test_a_panel_has_clustered_errors(panel):
    y, fit = panel
    assert fit.param_names == ["a1", "b0", "between", "mean"] and isinstance(fit.model, cj.CARMA)
    assert_is_the_dense_maximum(fit, lambda x: panel_loglik(y, x))

    def scores(x):
        own = (lambda x, rows=i == IDS: panel_loglik(y, x, rows) for i in np.unique(IDS))
        return np.array([optimize.approx_fprime(x, f, 1e-6) for f in own])

    bread = np.linalg.inv(optimize.approx_fprime(fit.params, lambda x: scores(x).sum(axis=0), 1e-3))
    expected = bread @ scores(fit.params).T @ scores(fit.params) @ bread.T * 40 / 36
    np.testing.assert_allclose(fit.stderr, np.sqrt(expected.diagonal()), rtol=0.03)


@pytest.mark.slow
def test_members_are_predicted_from_their_own_rows(panel):
    y, fit = panel
    times, members = np.array([2.0, 9.0, 2.0, 1e3]), np.array(["=3", "=3", "new", "=7"])
    found, asked = fit.predict(times, group=members), dense.entries(1, t=times, group=members)
    mean, variance = dense.predict(fit.model, y, asked, 0.0, fit.params[2], t=VISITS, group=IDS)
    np.testing.assert_allclose([found.mean, found.std**2], [mean, variance], atol=1e-9)
    assert "new member" in found.warnings[0]
    assert fit.levels().loc["=7", "mean"] == pytest.approx(mean[3])
    ahead = fit.forecast(2, dt=1.0, group="=3")
    np.testing.assert_allclose(ahead.t, VISITS[IDS == "=3"].max() + np.array([1, 2]))
    assert fit.forecast(2).mean.shape == (80,)
    with pytest.raises(ValueError, match="give group="):
        fit.predict([1.0])


@pytest.mark.slow
def test_criteria_refuse_likelihoods_of_different_things(averaged, panel):
    assert panel[1].aic < panel[1].bic and copy.deepcopy(panel[1].aic) - panel[1].aic == 0
    assert json.loads(json.dumps(panel[1].aic)) < 1e9 > averaged[1].aic
    with pytest.raises(ValueError, match="do not compare"):
        min([averaged[1], panel[1]], key=lambda fit: fit.aic)


def test_format_version_3_still_opens():
    fit = cj.load(SAMPLE)
    assert float(panel_loglik(fit.predict().mean, fit.params)) == pytest.approx(fit.loglik)
    assert fit.levels().index[:2].tolist() == ["=0", "=1"]


@pytest.mark.slow
def test_a_panel_on_the_command_line(panel, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"id": IDS, "time": VISITS, "y": panel[0]}).to_csv("p.csv", index=False)
    assert (
        main(
            [
                "fit",
                "p.csv",
                "--group",
                "id",
                "--order",
                "1",
                "0",
                "--random-mean",
                "--json",
                "--save",
                "p.npz",
            ]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(panel[1].loglik)
    assert main(["forecast", "p.npz", "--steps", "1"]) == 0
    assert capsys.readouterr().out.startswith("member,time,mean,std,lower,upper\n'=0,")


def test_a_relaxation_is_fitted_from_its_first_value():
    t, y = 0.1 * np.arange(100), [5.0]
    for shock in np.random.default_rng(0).normal(size=99):
        y.append(1 + (y[-1] - 1) * np.exp(-0.1) + 0.01 * shock)
    fit = cj.fit(y, (1, 0), t=t, initial="conditional")
    assert fit.params[0] == pytest.approx(-10 * np.log(np.polyfit(y[:-1], y[1:], 1)[0]), rel=1e-5)
    assert fit.loglik == pytest.approx(dense.loglik(fit.model, y, t=t, initial="conditional"))
    with pytest.raises(ValueError, match="before the first row"):
        fit.predict([-1.0])


def echoes(lags, key):
    model = cj.Lagged(cj.CARMA([0.1], [0.5]), lags, np.full(len(lags), 0.6), mean=1.0)
    y = np.asarray(cj.simulate(model, t=T, yerr=0.05, key=key))
    return model, np.where(np.random.default_rng(key).random(y.shape) < 0.2, np.nan, y)


@pytest.mark.slow
def test_a_lag_with_its_profile(tmp_path):
    model, y = echoes([7.3], 0)
    fit = cj.fit(y, (1, 0), t=T, yerr=0.05, lags=(-10, 20))
    assert fit.param_names == model.param_names
    assert dense.loglik(fit.model, y, 0.05, t=T) == pytest.approx(fit.loglik, abs=1e-8)
    lower, upper = fit.conf_int(0.99)[2]
    assert lower < 7.3 < upper < lower + 1
    profile = fit.lag_profile()
    lag, height = profile.iloc[len(profile) // 2 - 20][["lag", "loglik"]]
    best = optimize.minimize(
        lambda x: -dense.loglik(model.with_params([*np.exp(x[:2]), lag, *x[2:]]), y, 0.05, t=T),
        [*np.log(fit.params[:2]), *fit.params[3:]],
        tol=1e-2,
    )
    assert height == pytest.approx(-best.fun, abs=0.03) and profile.loglik.max() == fit.loglik
    mean, variance = dense.predict(fit.model, y, dense.entries(2, t=T[:3] + 0.1), 0.05, t=T)
    found = fit.predict(T[:3] + 0.1)
    np.testing.assert_allclose([found.mean.ravel(), found.std.ravel() ** 2], [mean, variance])
    fit.save(tmp_path / "lag.npz")
    np.testing.assert_array_equal(cj.load(tmp_path / "lag.npz").conf_int(), fit.conf_int())
    assert fit.plot("lag").axes[0].get_xlabel() == "lag[1]"


def made(name):
    """One fit of each kind, and its true model."""
    rng = np.random.default_rng(5)
    if name == "three bands":
        model, y = echoes([7.3, -4.0], 1)
        return model, cj.fit(y, components=["drw"], t=T, yerr=0.05, lags=(-10, 20))
    if name == "free panel":
        model = cj.MCARMA((1, 1), [-0.6, 0.3, 0.1, -0.4], np.eye(2))
        index = pd.MultiIndex.from_product([range(150), pd.date_range("2020", periods=4)])
        y = cj.simulate(model, t=np.tile(np.arange(4.0), 150), group=index.codes[0], key=0)
        return model, cj.fit(pd.DataFrame(np.asarray(y), index), indices=(1, 1), initial="free")
    if name == "stock and flow":
        model = cj.DiagonalCARMA([[0.3], [0.5]], [[1.0], [1.0]], [[1.0, 0.6], [0.6, 1.0]])
        ends = np.arange(1.0, 241)[:, None] * np.ones((1, 2))
        window = (ends - np.array([[0.0, 3.0]]), ends)
        y = np.array(cj.simulate(model, window=window, key=1))
        y[ends[:, 1] % 3 > 0, 1] = np.nan
        return model, cj.fit(y, (1, 0), diagonal=True, window=window)
    if name == "dated averages":
        days = pd.date_range("2020", periods=201, freq="7D")
        window = (days[:-1], days[1:])
        model = cj.CARMA([0.05], [1.0], mean=0.0)
        y = pd.Series(np.asarray(cj.simulate(model, window=window, key=0, time_unit="day")))
        return model, cj.fit(y, (1, 0), window=window, time_unit="day", method="reml")
    if name == "free start":
        return DRW, cj.fit(cj.simulate(DRW, t=T, key=0), (1, 0), t=T, initial="free")
    model = {
        "spline and cycle": cj.Sum(
            {"integrated": cj.Integrated(cj.RandomWalk(1e-3)), "cycle": cj.Cycle(5.0, 1.0)}
        ),
        "short period": cj.Sum(
            {"drw": cj.CARMA([0.1], [0.3]), "oscillator": cj.CARMA([0.05, 400.0], [6.0])}, 0.0
        ),
    }[name]
    y = cj.simulate(model, t=(t := np.sort(rng.uniform(0, 100, 250))), yerr=0.1, key=1)
    return model, cj.fit(y, components=list(model.parts), t=t, yerr=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "three bands",
        "free panel",
        "stock and flow",
        "dated averages",
        "free start",
        "spline and cycle",
        "short period",
    ],
)
def test_every_view_of_a_fit_works_or_is_refused_by_name(name, tmp_path):
    model, fit = made(name)
    own = len(model.params)
    ends = fit.conf_int(0.999, "likelihood")[:own]
    assert fit.converged and np.all((ends[:, 0] <= model.params) & (model.params <= ends[:, 1]))
    fit.save(tmp_path / "fit.npz")
    fit = cj.load(tmp_path / "fit.npz")
    features = fit.features()
    assert np.all((features.lower <= features.estimate) & (features.estimate <= features.upper))
    assert "Log-likelihood" in fit.summary() and fit.diagnostics().portmanteau.pvalue > 0.001
    assert np.isfinite(fit.forecast(2).to_frame().to_numpy()).all()
    assert np.isfinite(fit.states().cov).all() and len(fit.plot().axes) >= 3
    views = {
        "profile": lambda: fit.profile_interval(fit.param_names[0]),
        "bootstrap": lambda: fit.bootstrap(4, key=0).stderr,
        "posterior": lambda: fit.posterior(draws=200, chains=2).forecast(1).sample(2, key=0),
        "effects": lambda: fit.plot("effects").axes[0].lines[0].get_ydata(),
        "components": lambda: fit.plot("components").axes[0].lines[0].get_ydata(),
        "folded": lambda: fit.plot("folded").axes[0].get_xlim(),
    }
    refused = set()
    for view, call in views.items():
        try:
            assert not np.isnan(call()).any(), view
        except ValueError as error:
            assert any(x in str(error) for x in ("lags", "initial=", "stationary", "kind=")), error
            refused.add(view)
    plt.close("all")
    assert refused - {"components", "folded"} == {
        "three bands": {"profile"},
        "free start": {"bootstrap"},
        "dated averages": {"profile"},
        "spline and cycle": {"effects"},
    }.get(name, set())
    if name == "free panel":
        expected = linalg.expm(2 * np.asarray(fit.model.state_space().A))
        np.testing.assert_allclose(fit.lagged_effects([2.0]).estimate[0], expected, atol=1e-9)


@pytest.mark.slow
def test_the_pure_fit_batches_and_selection_take_the_new_options(panel):
    y, fit = panel
    keywords = {"order": (1, 0), "t": VISITS, "group": IDS, "random_mean": True}
    pure = jax.vmap(lambda y: cj.estimate(y, **keywords))(np.stack([y, 2 * y]))
    np.testing.assert_allclose(
        pure.params, fit.params * np.array([[1, 1, 1, 1], [1, 2, 4, 2]]), rtol=1e-4
    )
    chosen = cj.select_order(y, 2, t=VISITS, group=IDS, random_mean=True, criterion="bic")
    assert chosen.order == (1, 0) and chosen.table.loglik.diff().min() > -0.01
    held = cj.fit(y, model=DRW, t=VISITS, group=IDS, random_mean=True, fixed={"between": 0.5})
    assert held.loglik == pytest.approx(panel_loglik(y, held.params)) and held.params[2] == 0.5
    ys = np.asarray(cj.simulate(cj.RandomWalk(2.0), window=WINDOW, yerr=0.1, key=0, paths=120))
    keywords = {"components": ["random_walk"], "window": WINDOW, "yerr": 0.1}
    batch, one = cj.fit_many(ys, **keywords), cj.fit(ys[7], **keywords)
    assert batch[7].params == pytest.approx(one.params, rel=1e-4)
    assert float(cj.estimate(ys[7], **keywords).loglik) == pytest.approx(one.loglik)
    model, y = echoes([7.3], 0)
    keywords = {"order": (1, 0), "t": T, "yerr": 0.05, "lags": (-10, 20)}
    assert cj.fit_many([y], **keywords)[0].conf_int()[2] == pytest.approx([7.3, 7.3], abs=0.5)
    assert cj.fit(y, fixed={"a1": 0.1}, **keywords).params[2] == pytest.approx(7.3, abs=0.5)
    assert cj.fit(y, fixed={"lag[1]": 7.0}, **keywords).params[2] == 7.0
