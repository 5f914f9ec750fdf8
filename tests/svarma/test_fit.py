"""Structural VARMA fits, and what their results offer."""

import json
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln

import carmajax as cj
from benchmarks.svarma import paper_data
from carmajax.cli import main
from tests.shared_data import shared
from tests.svarma.examples import bivariate, loop_loglik, loop_shocks

SAMPLE = Path(__file__).parent / "samples" / "svarma-v1.npz"


def draw(model, key=0):
    return np.asarray(cj.simulate(model, 400, key=key))


@pytest.fixture(scope="module")
def y():
    dates = pd.period_range("1920Q1", periods=400, freq="Q")
    return pd.DataFrame(draw(bivariate()), dates, ["$out$", "_prices"])


@pytest.fixture(scope="module")
def fit(y):
    return cj.fit_svarma(y, (1, 1))


def test_the_svars_reference():
    y = pd.read_csv(shared("macro/USA.csv")).iloc[:, 1:].to_numpy()
    design = np.column_stack([np.ones(169), *(y[6 - j : -j] for j in range(1, 7))])
    slopes = np.linalg.lstsq(design, y[6:])[0]
    ar = slopes[1:].reshape(6, 3, 3).mT
    mean = np.linalg.solve(np.eye(3) - ar.sum(axis=0), slopes[0])
    mixing = [[1, -0.3191, 0.3991], [0.7944, 1, 0.1679], [-0.1766, 0.1037, 1]]
    model = cj.SVARMA(ar, [], mixing, [0.507, 0.926, 0.785], "t", mean, shape=[4.643, 5.465, 2.89])
    assert cj.loglik(model, y) == pytest.approx(-548.1502, abs=1e-4)
    fit = cj.fit_svarma(y, order=(6, 0), shocks="t")
    assert fit.converged and fit.nobs == 169 and fit.loglik > -548.1502
    assert fit.loglik == pytest.approx(loop_loglik(fit.model, y), abs=1e-8)


def test_the_fit_is_a_maximum_with_the_errors_of_its_hessian(y, fit):
    assert fit.converged and not fit.warnings and fit.cov_type == "sandwich"
    assert fit.loglik == pytest.approx(loop_loglik(fit.model, y), abs=1e-8)
    assert np.all(abs(fit.params - np.asarray(bivariate().params)) < 4 * fit.stderr)
    plain = cj.fit_svarma(y, (1, 1), cov_type="hessian")
    # Along these directions the log-likelihood falls as a unit parabola.
    for step in 0.01 * np.linalg.cholesky(plain.cov).T:
        up, down = (cj.loglik(fit.model.with_params(fit.params + s), y) for s in (step, -step))
        assert abs(up - down) < 1e-5
        assert (2 * fit.loglik - up - down) / 1e-4 == pytest.approx(1, abs=0.01)
    for other in (fit, cj.fit_svarma(y, (1, 1), cov_type="opg")):
        assert np.median(other.stderr / plain.stderr) == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_units_keys_and_starts_change_nothing(y, fit):
    scaled = cj.fit_svarma(y * [1e-6, 1e9] + [0, 1e12], (1, 1), key=4)
    assert scaled.loglik + 399 * np.log(1e3) == pytest.approx(fit.loglik, abs=1e-6)
    local = cj.fit_svarma(y, model=bivariate(), starts=1)
    np.testing.assert_allclose(local.params, fit.params, atol=1e-4)
    centred = cj.fit_svarma(y - np.asarray(fit.model.mean), (1, 1), mean=False)
    np.testing.assert_allclose(centred.params, fit.params[:-2], atol=1e-4)
    assert not centred.warnings
    assert "taken as zero" in cj.fit_svarma(y + 9, (1, 1), mean=False).warnings[-1]


@pytest.mark.parametrize("scheme", "BC")
def test_schemes_agree(y, fit, scheme):
    other = cj.fit_svarma(y, (1, 1), scheme=scheme)
    np.testing.assert_allclose(other.params, fit.model.identified(scheme).params, atol=1e-5)
    assert other.aic == pytest.approx(fit.aic) and np.all(other.stderr > 0)
    first, second = (x.delta_method(lambda m: (m.impact**2).sum()) for x in (fit, other))
    assert first.stderr == pytest.approx(second.stderr, rel=1e-3)


@pytest.mark.slow
def test_laplace_shocks():
    y = draw(bivariate("laplace"))
    fit = cj.fit_svarma(y, (1, 1), "laplace")
    assert fit.converged and fit.cov_type == "opg" and not fit.warnings
    assert fit.loglik == pytest.approx(loop_loglik(fit.model, y), abs=1e-8)
    moves = 0.03 * fit.stderr * np.random.default_rng(0).normal(size=(10, len(fit.params)))
    assert all(loop_loglik(fit.model.with_params(fit.params + x), y) < fit.loglik for x in moves)
    assert 0.85 < np.median(fit.bootstrap(60, key=0).stderr / fit.stderr) < 1.4
    with pytest.raises(ValueError, match="kink"):
        cj.fit_svarma(y, (1, 1), "laplace", cov_type="hessian")


def test_a_gaussian_var_is_least_squares(y):
    fit, x = cj.fit_svarma(y, (1, 0), "gaussian"), y.to_numpy()
    design = np.column_stack([np.ones(399), x[:-1]])
    slopes = np.linalg.lstsq(design, x[1:])[0]
    errors = x[1:] - design @ slopes
    np.testing.assert_allclose(fit.model.ar[0], slopes[1:].T, atol=1e-6)
    np.testing.assert_allclose(
        fit.irf(0)[0], np.linalg.cholesky(errors.T @ errors / 399), atol=1e-6
    )
    assert any("recursive" in x for x in fit.warnings)


def gumbel(x):
    w = np.euler_gamma + np.pi / np.sqrt(6) * x
    return np.log(np.pi / np.sqrt(6)) - w - jnp.exp(-w)


def power(x, log_exponent=0.9):
    exponent = jnp.exp(log_exponent)
    log_scale = (gammaln(1 / exponent) - gammaln(3 / exponent)) / 2
    body = (x**2 * jnp.exp(-2 * log_scale)) ** (exponent / 2)
    return log_exponent - np.log(2) - log_scale - gammaln(1 / exponent) - body


@pytest.mark.slow
def test_own_and_mixed_densities(tmp_path):
    shocks = [gumbel, "skewed_t", power]
    mixing = [[1, 0.3, 0.2], [-0.4, 1, 0.1], [0.2, 0.3, 1]]
    model = cj.SVARMA(0.5 * np.eye(3), [], mixing, [1, 2, 1], shocks, 0.0, shape=[6, -0.4, 1.3])
    y = np.asarray(cj.simulate(model, 2000, key=0))
    fit = cj.fit_svarma(y, (1, 0), shocks[::-1])
    assert fit.converged and fit.param_names == model.param_names
    assert np.all(abs(fit.params - np.asarray(model.params)) < 4 * fit.stderr)
    assert any("another order" in x for x in fit.warnings)
    mirror = cj.fit_svarma(-y, (1, 0), shocks)
    assert mirror.loglik == pytest.approx(fit.loglik, abs=1e-5)
    mirror.save(tmp_path / "own")
    assert cj.load(tmp_path / "own", build=shocks).model.shocks == mirror.model.shocks
    with pytest.raises(ValueError, match="gumbel"):
        cj.load(tmp_path / "own")


def test_order_selection(y):
    fit = cj.fit_svarma(y, max_order=(1, 1))
    scores = dict(zip(fit.selection.table["order"], fit.selection.table["loglik"]))
    assert fit.model.order == (1, 1) and fit.bic == pytest.approx(fit.selection.table["bic"].min())
    assert scores[0, 0] < min(scores[0, 1], scores[1, 0]) < scores[1, 1]


@pytest.mark.slow
def test_a_lower_order_is_chosen_and_scored_on_the_common_rows():
    y = draw(bivariate(ma=None))
    fit = cj.fit_svarma(y)
    assert fit.model.order == (1, 0) and fit.nobs == 398 and fit.converged
    assert fit.loglik == pytest.approx(cj.fit_svarma(y[1:], (1, 0)).loglik, abs=1e-6)
    assert fit.bic == pytest.approx(fit.selection.table["bic"].min(), abs=1e-2)
    history = fit.historical_decomposition()
    np.testing.assert_allclose(history.baseline + history.contributions.sum(-1), y[2:], atol=1e-10)


@pytest.mark.slow
def test_doubtful_fits_say_so():
    noise = draw(bivariate(ar=np.zeros((2, 2)), ma=np.zeros((2, 2))))
    for y, message in [
        (noise, "nearly cancel"),
        (noise.cumsum(axis=0), "unit root"),
        (np.diff(noise, axis=0), "ma on the unit circle"),
        (draw(bivariate(shape=2.02)), "sample deviation"),
    ]:
        fit = cj.fit_svarma(y, (1, 1))
        assert any(message in x for x in fit.warnings), (message, fit.warnings)
        assert max(abs(np.concatenate([fit.model.poles, fit.model.zeros]))) < 1


def test_shocks_and_history(y, fit):
    np.testing.assert_allclose(fit.shocks, loop_shocks(fit.model, y), atol=1e-9)
    assert fit.shocks.index.equals(y.index[1:]) and list(fit.residuals) == list(y)
    history = fit.historical_decomposition()
    np.testing.assert_allclose(history.baseline + history.contributions.sum(-1), y[1:], atol=1e-10)
    last = (fit.irf(398) * fit.shocks.to_numpy()[::-1, None, :]).sum(axis=0)
    np.testing.assert_allclose(history.contributions[-1], last, atol=1e-10)
    np.testing.assert_allclose(history.to_frame()["_prices"].sum(axis=1), y["_prices"][1:])
    assert fit.irf(3, as_frame=True)["_prices", "shock 0"][2] == fit.irf(3)[2, 1, 0]
    np.testing.assert_allclose(fit.fevd(8, as_frame=True)["$out$"].sum(axis=1), 1)


def test_forecasts_equal_the_kalman_filters(y, fit):
    varmax = pytest.importorskip("statsmodels.tsa.statespace.varmax")
    model, found = fit.model, fit.forecast(5)
    with pytest.warns(Warning, match="VARMA"):
        peer = varmax.VARMAX(y.to_numpy() - np.asarray(model.mean), order=(1, 1), trend="n")
    root = np.linalg.cholesky(model.impact @ model.impact.T)[np.tril_indices(2)]
    theirs = peer.filter(np.concatenate([fit.params[:8], root]), cov_type="none").get_forecast(5)
    np.testing.assert_allclose(found.mean, theirs.predicted_mean + model.mean[None], atol=1e-7)
    np.testing.assert_allclose(found.cov, theirs.var_pred_mean, atol=1e-7)
    assert str(found.mean.index[0]) == "2020Q1" and list(found.std) == list(y)


def test_diagnostics_equal_their_peers(fit):
    diagnostic = pytest.importorskip("statsmodels.stats.diagnostic")
    from scipy.stats import jarque_bera

    found, shock = fit.diagnostics(10), fit.shocks["shock 1"].to_numpy()
    for ours, theirs in [
        (found.ljung_box, diagnostic.acorr_ljungbox(shock, [10], model_df=2).iloc[0]),
        (found.mcleod_li, diagnostic.acorr_ljungbox(shock**2, [10]).iloc[0]),
        (found.jarque_bera, jarque_bera(shock)),
    ]:
        np.testing.assert_allclose(ours[1][:2], list(theirs), rtol=1e-8)


def test_restrictions(y, fit):
    assert fit.wald_test("recursive").pvalue < 1e-3 and fit.lr_test("recursive").pvalue < 1e-3
    near = {"B[0,1]": float(fit.model.B[0, 1]) + 0.04}
    held, ratio = cj.fit_svarma(y, (1, 1), fixed=near), fit.lr_test(near)
    assert held.model.B[0, 1] == near["B[0,1]"] and held.stderr[8] == 0
    assert held.loglik == pytest.approx(loop_loglik(held.model, y), abs=1e-8)
    assert ratio.statistic == pytest.approx(2 * (fit.loglik - held.loglik), abs=1e-3)
    assert ratio.statistic == pytest.approx(fit.wald_test(near).statistic, rel=0.4)


@pytest.mark.slow
def test_tests_of_a_true_recursive_ordering_hold_their_size():
    paths = cj.simulate(bivariate(B=[[1, 0], [-0.3, 1]]), 2000, key=0, paths=200)
    fits = [cj.fit_svarma(y, (1, 1), starts=1) for y in np.asarray(paths)]
    pvalues = np.array([[x.wald_test("recursive")[1], x.lr_test("recursive")[1]] for x in fits])
    assert np.all(abs((pvalues < 0.1).mean(axis=0) - 0.1) < 3 * np.sqrt(0.09 / 200))


@pytest.mark.slow
def test_the_papers_application():
    y = paper_data(shared("macro/UNRATE.csv").parent)
    fit = cj.fit_svarma(y, (2, 2), "laplace")
    assert len(y) == 259 and fit.converged and fit.loglik > -510.1
    assert all(x.pvalue < 0.01 for x in fit.diagnostics().jarque_bera)
    bands = fit.bootstrap(100, key=0)
    # As in the paper, the third shock raises the interest rate and, later, unemployment.
    assert not bands.failures and bands.irf_bands(0)[0, 2, 2, 0] > 0 and fit.irf(20)[20, 0, 2] > 0


@pytest.mark.parametrize("kind", ["irf", "cumulative", "fevd", "history", "shocks"])
def test_plots(fit, kind):
    figure = fit.plot(kind, horizon=6)
    assert len(figure.axes) == (4 if kind in ("irf", "cumulative") else 2)
    assert kind == "shocks" or r"\$out\$" in figure.axes[0].get_ylabel()
    if kind == "irf":
        np.testing.assert_array_equal(figure.axes[1].lines[-1].get_ydata(), fit.irf(6)[:, 0, 1])
    plt.close(figure)


def test_saving(fit, tmp_path):
    fit.save(tmp_path / "fit")
    again = cj.load(tmp_path / "fit")
    assert again.summary() == fit.summary()
    pd.testing.assert_frame_equal(again.forecast(3).to_frame(), fit.forecast(3).to_frame())
    first, second = (x.bootstrap(2, key=0).replicates for x in (fit, again))
    np.testing.assert_allclose(first, second)


def test_the_first_stored_format_still_loads():
    fit = cj.load(SAMPLE)
    assert fit.loglik == pytest.approx(loop_loglik(fit.model, fit._data.values), abs=1e-8)
    assert fit._problem.fixed == {(0, 1): 0.0} and str(fit.forecast(1).t[0]) == "1940Q1"


def test_the_command(y, fit, tmp_path, capsys):
    file, saved, figure = (str(tmp_path / x) for x in ("y.csv", "fit.npz", "irf.png"))
    y.rename_axis("quarter").to_csv(file)
    command = ["svarma", file, "--order", "1", "1", "--horizon", "3", "--bootstrap", "4"]
    assert main([*command, "--json", "--save", saved, "--plot", figure]) == 0
    found = json.loads(capsys.readouterr().out)
    np.testing.assert_allclose(found["irf"], fit.irf(3), atol=1e-5)
    assert np.shape(found["bootstrap"]["irf_bands"]) == (4, 2, 2, 2) and Path(figure).exists()
    assert main(command) == 0 and "Variance shares at horizon 3" in capsys.readouterr().out
    assert main(["forecast", saved, "--steps", "2"]) == 0
    assert "2020" in capsys.readouterr().out
    assert main(["svarma", file, "--shocks", "t", "t", "t"]) == 1
    assert "2 of them" in capsys.readouterr().err


def test_bad_input(y):
    x = y.to_numpy()
    for data, keywords, message in [
        (y.mask(np.eye(400, 2, -7) > 0), {}, r"'\$out\$' of y is missing in row 7"),
        (y.drop(y.index[9]), {}, "evenly spaced"),
        (x[:8], {}, "too few"),
        (x[:0], {}, "too few|empty|no rows|at least"),
        (x * [1, 0], {}, "constant"),
        (x[:, [0, 0]], {}, "collinear"),
        (np.column_stack([x[1:, 0], x[:-1, 0]]), {}, "exact function"),
        (x, {"fixed": {"B[0,0]": 1}}, "off its diagonal"),
        (x, {"fixed": {"B[0,1]": 1}, "scheme": "B"}, "unit diagonal"),
        (x, {"max_order": (2, 2)}, "at most one"),
        (x, {"starts": 0}, "starts"),
    ]:
        with pytest.raises(ValueError, match=message):
            cj.fit_svarma(data, (1, 1), **keywords)
