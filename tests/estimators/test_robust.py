import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize

import carmajax as cj
from carmajax.estimators.methods.robust import flags, link
from carmajax.models.base import system_of
from tests import oracles, robust_oracles
from tests.oracles import M

ROBUST = ("indirect", "robust")
TRUTH = np.append(M.params, 0.0)


@pytest.fixture(scope="module")
def clean():
    return np.asarray(cj.simulate(M, 500, key=3))


@pytest.fixture(scope="module")
def hit():
    return np.random.default_rng(0).random(500) < 0.1


@pytest.fixture(scope="module")
def dirty(clean, hit):
    return clean + 8.0 * hit


def yule_walker(model, order, noise=0.0):
    gamma = oracles.autocovariances(model, np.arange(order + 1.0))[:, 0, 0]
    gamma[0] += noise
    pi = linalg.solve_toeplitz(gamma[:-1], gamma[1:])
    return np.append(pi, 0.5 * np.log(gamma[0] - pi @ gamma[1:]))


@pytest.mark.parametrize("form", ["mallows", "hkw"])
@pytest.mark.parametrize("psi", ["bisquare", "huber"])
def test_gm_estimate_matches_plain_numpy_and_ignores_outliers(dirty, form, psi):
    found = cj.robust_ar(dirty, 3, form=form, psi=psi)
    for ours, theirs in zip(found, robust_oracles.gm(dirty, 3, form, psi)):
        np.testing.assert_allclose(ours, theirs, atol=1e-7)
    errors = np.asarray(found.coefficients) - yule_walker(M, 3)[:-1]
    assert found.converged and np.all(abs(errors) < 3.5 * np.sqrt(np.diag(found.cov))[:-1])


@pytest.mark.slow
def test_gm_sandwich_under_vmap_matches_the_spread_of_the_estimates():
    ys = cj.simulate(M, 500, key=0, paths=400, outliers=cj.Outliers(0.05, 8.0))
    found = jax.jit(jax.vmap(lambda y: cj.robust_ar(y, 3)))(ys)
    np.testing.assert_allclose(found.coefficients[7], cj.robust_ar(ys[7], 3).coefficients, 1e-7)
    estimates, truth = np.column_stack([found.coefficients, found.scale]), yule_walker(M, 3)
    np.testing.assert_allclose(estimates.mean(axis=0), [*truth[:3], np.exp(truth[3])], atol=0.015)
    claimed = np.sqrt(np.diag(np.mean(found.cov, axis=0)))
    np.testing.assert_allclose(claimed, estimates.std(axis=0), rtol=0.12)


@given(st.floats(-1e6, 1e6), st.integers(-12, 12), st.sampled_from([-1, 1]))
def test_gm_estimate_is_equivariant(dirty, shift, power, sign):
    scale, base = sign * 10.0**power, cj.robust_ar(dirty, 3)
    found = cj.robust_ar((dirty + shift) * scale, 3)
    np.testing.assert_allclose(found.coefficients, base.coefficients, atol=1e-6)
    np.testing.assert_allclose(float(found.scale) / abs(scale), base.scale, rtol=1e-6)


def test_gm_estimate_skips_gaps_and_reports_a_collapse(clean):
    gapped = clean.copy()
    gapped[100] = np.nan
    weights = np.asarray(cj.robust_ar(gapped, 3).weights)
    assert not weights[[0, 1, 2, 100, 101, 102, 103]].any() and weights[104] > 0
    flat = cj.robust_ar(np.where(np.arange(500) % 10, 0.0, clean), 3)
    assert not flat.converged and np.isnan(flat.coefficients).all()


def test_exact_link_is_yule_walker():
    ours = jax.jit(link.exact_link, static_argnums=3)(system_of(M), 1.0, 0.1, 4)
    np.testing.assert_allclose(ours, yule_walker(M, 4, 0.1), atol=1e-10)


def test_adaptive_threshold_removes_only_an_excess():
    white = np.random.default_rng(0).normal(size=100_000)
    assert (
        np.sum(abs(white) > flags.adaptive_threshold(white, len(white))) < 20
    )  # a cut at 3 takes 270
    white[:5000] += 8
    assert abs(np.sum(abs(white) > flags.adaptive_threshold(white, len(white))) - 5000) < 20


@pytest.mark.parametrize("method", ROBUST)
def test_robust_fits_recover_what_qml_loses(dirty, hit, method):
    fit = cj.fit(dirty, (2, 1), method=method)
    assert fit.converged and not fit.warnings
    assert np.all(abs(fit.params - TRUTH) < 3 * fit.stderr)
    assert fit.outliers[hit].all() and fit.outliers[~hit].sum() <= 2
    kept = np.where(fit.outliers, np.nan, dirty)
    assert fit.loglik == pytest.approx(oracles.dense_loglik(fit.model, kept), abs=1e-7)
    assert np.array_equal(np.isnan(fit.residuals), fit.outliers)


def test_refined_fit_is_qml_without_the_flagged_values(dirty):
    fit = cj.fit(dirty, (2, 1), method="robust", threshold=3.0)
    plain = cj.fit(np.where(fit.outliers, np.nan, dirty), (2, 1))
    np.testing.assert_allclose(fit.params, plain.params, atol=1e-5)
    np.testing.assert_allclose(fit.stderr, plain.stderr, rtol=1e-3)
    assert np.nanmax(abs(fit.residuals)) < 3 and plain.outliers is None


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["identity", np.diag([1.0, 2.0, 3.0, 1.0, 1.0, 0.5])])
def test_indirect_fit_minimises_the_weighted_distance(dirty, weights):
    fit = cj.fit(dirty, (2, 1), method="indirect", ar_order=5, weights=weights)
    pi, scale, location = robust_oracles.gm(dirty, 5)
    root = 1.0 if isinstance(weights, str) else np.sqrt(np.diag(weights))

    def gap(x):
        return root * (yule_walker(cj.CARMA(x[:2], x[2:]), 5) - np.append(pi, np.log(scale)))

    best = optimize.least_squares(gap, np.asarray(M.params), xtol=1e-12, ftol=1e-12).x
    np.testing.assert_allclose(fit.params, [*best, location], atol=1e-4)


def test_simulated_link_adds_its_own_error(dirty):
    exact = cj.fit(dirty, (2, 1), method="indirect")
    fit = cj.fit(dirty, (2, 1), method="indirect", link="simulated", paths=4)
    moves = abs(fit.params - exact.params)[:4] / exact.stderr[:4]
    assert not fit.warnings and 0.01 < moves.max() < 3 / np.sqrt(4)
    assert np.all(fit.stderr[:2] > exact.stderr[:2] * 0.95) and np.all(
        fit.stderr < 2 * exact.stderr
    )
    again = cj.fit(dirty, (2, 1), method="indirect", link="simulated", paths=4)
    np.testing.assert_array_equal(again.params, fit.params)


@pytest.mark.slow
def test_one_simulated_path_adds_the_variance_of_least_squares():
    model, y = cj.CARMA([0.5], [1.0]), cj.simulate(cj.CARMA([0.5], [1.0]), 10_000, key=0)
    exact = cj.fit(y, (1, 0), method="indirect")
    fit = cj.fit(y, (1, 0), method="indirect", link="simulated", paths=1)
    limit = np.diag(cj.asymptotic_covariance(model)) / 10_000
    np.testing.assert_allclose((fit.stderr**2 - exact.stderr**2)[:2], limit, rtol=0.3)


@pytest.mark.slow
def test_stacked_fits_equal_single_ones():
    ys = cj.simulate(cj.CARMA([0.2], [0.2]), 1000, key=0, paths=2, outliers=cj.Outliers(0.1, 5.0))
    batch = cj.fit_many(ys, (1, 0), method="robust", engine="vmap")
    single = cj.fit(ys[1], (1, 0), method="robust")
    np.testing.assert_allclose(batch.params[1], single.params, atol=1e-6)
    assert np.array_equal(batch[1].outliers, single.outliers)


@pytest.mark.parametrize("method", ROBUST)
@pytest.mark.parametrize("row", [0, 250, 499])
def test_one_value_at_1e12_barely_moves_the_estimate(clean, method, row):
    moved = clean.copy()
    moved[row] = 1e12
    before, after = (cj.fit(y, (2, 1), method=method) for y in (clean, moved))
    assert after.outliers[row] and not after.warnings
    assert np.all(abs(after.params - before.params) < 0.25 * before.stderr)
    np.testing.assert_allclose(after.stderr, before.stderr, rtol=0.1)


@pytest.mark.parametrize("method", ROBUST)
def test_units_do_not_matter(dirty, method):
    base, scaled = cj.fit(dirty, (2, 1), method=method), 1e-9 * (dirty + 1000)
    fit = cj.fit(scaled, (2, 1), dt=100.0, method=method)
    np.testing.assert_allclose(fit.model.poles * 100, base.model.poles, rtol=1e-4)
    assert np.array_equal(fit.outliers, base.outliers)


def test_flags_follow_the_input_and_survive_saving_and_appending(clean, tmp_path):
    y = pd.Series(clean, pd.date_range("2020-01-01", periods=500), name="flow").copy()
    y.iloc[[10, 489, 499]] = 1e6
    fit = cj.fit(y[:490].sample(frac=1.0, random_state=0), (2, 1), method="robust")
    assert fit.outliers.dtype == bool and fit.outliers[y.index[[10, 489]]].all()
    assert abs(fit.forecast(1).mean).max() < 3
    fit.save(tmp_path / "fit.npz")
    assert cj.load(tmp_path / "fit.npz").outliers.equals(fit.outliers)
    longer = fit.append(y[490:])
    assert longer.outliers[y.index[[10, 489, 499]]].all() and abs(longer.forecast(1).mean).max() < 3
    (marks,) = [x for x in fit.plot("data").axes[0].lines if x.get_label() == "outlier"]
    assert len(marks.get_xdata()) == fit.outliers.sum()


@pytest.mark.slow
def test_orders_are_compared_on_the_same_values(dirty, hit):
    best = cj.select_order(dirty, (2, 1), method="robust").best
    assert best.model.order == (2, 1) and best.outliers[hit].all()


@pytest.mark.slow
def test_crowded_and_borderline_outliers_are_warned_of(clean):
    hit = np.random.default_rng(1).random(500) < 0.25
    assert "breakdown" in cj.fit(clean + 20 * hit, (2, 1), method="robust").warnings[0]
    jumpy = cj.simulate(M, 500, key=0, driver=cj.levy.CompoundPoisson(0.2))
    assert any("jumps" in x for x in cj.fit(jumpy, (2, 1), method="robust").warnings)


def test_qml_suggests_the_robust_method_for_outliers_but_not_for_jumps(clean, dirty):
    def suggests(y):
        return any('method="robust"' in x for x in cj.fit(y, (2, 1)).warnings)

    assert suggests(dirty) and suggests(np.where(np.arange(500) == 99, 1e12, clean))
    jumps = cj.levy.CompoundPoisson(0.2)
    assert not suggests(clean)
    assert not any(suggests(cj.simulate(M, 500, key=i, driver=jumps)) for i in range(5))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"ar_order": 2}, "at least 3"),
        ({"form": "other"}, "form must be"),
        ({"psi": None}, "psi must be"),
        ({"weights": "best"}, "weights must be"),
        ({"weights": np.eye(3)}, r"shape \(4, 4\)"),
        ({"weights": -np.eye(4)}, "semidefinite"),
        ({"link": "guess"}, "link must be"),
        ({"paths": 5}, "simulated"),
        ({"cov_type": "hessian"}, "only sandwich"),
        ({"t": np.arange(500) ** 1.1}, "irregular"),
        ({"ar_order": 100}, "windows"),
        ({"method": "robust", "threshold": 1.0}, "2 or more"),
    ],
)
def test_bad_options_are_named(clean, keywords, message):
    with pytest.raises(ValueError, match=message):
        cj.fit(clean, (2, 1), **{"method": "indirect"} | keywords)


def test_mostly_equal_values_are_refused(clean):
    with pytest.raises(ValueError, match="no spread"):
        cj.fit(np.where(np.arange(500) % 10, 0.0, clean), (2, 1), method="indirect")


@pytest.mark.slow
@pytest.mark.parametrize("method", ROBUST)
def test_trend_jitter_gaps_and_a_fixed_value(method):
    y = cj.simulate(M, 2000, key=0, yerr=0.3, outliers=cj.Outliers(0.05, 8.0, patch=3))
    y = np.asarray(y) + 2 + 0.01 * np.arange(2000)
    y[::37], y[5] = np.nan, 1e12
    fit = cj.fit(y, (2, 1), method=method, trend=True, jitter=True, fixed={"b1": 0.5})
    assert fit.converged
    assert np.all(abs(fit.params - [*M.params, 2, 0.01, 0.09]) <= 3.5 * fit.stderr)


@pytest.mark.slow
def test_irregular_times_and_several_series():
    outliers, t = cj.Outliers(0.05, 8.0), np.cumsum(np.random.default_rng(0).exponential(1, 500))
    y = cj.simulate(M, t=t, key=0, yerr=0.1, outliers=outliers)
    fit = cj.fit(y, (2, 1), t=t, yerr=0.1, method="robust")
    assert fit.converged and np.all(abs(fit.params - TRUTH) < 3.5 * fit.stderr)
    y = np.array(cj.simulate(oracles.BIVARIATE, 2000, key=0, outliers=outliers))
    y[7] = 1e12
    fit = cj.fit(y, indices=(1, 2), mean=False, method="robust")
    assert fit.converged and np.all(abs(fit.params - oracles.BIVARIATE.params) < 3.5 * fit.stderr)
    assert fit.outliers.shape == y.shape and fit.outliers[7].all()
