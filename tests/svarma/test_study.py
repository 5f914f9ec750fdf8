"""Bootstraps and Monte Carlo studies of structural VARMA fits."""

import numpy as np
import pytest

import carmajax as cj
from carmajax.svarma.labelling import by_scheme
from tests.svarma.examples import bivariate, trivariate


@pytest.fixture(scope="module")
def fit():
    return cj.fit_svarma(cj.simulate(bivariate(), 400, key=0), (1, 1))


@pytest.mark.slow
def test_bootstrap_is_unimodal_where_labels_would_switch():
    model = bivariate(B=[[1.0, 0.9], [-0.9, 1.0]], sigma=[1.0, 1.0])
    fit = cj.fit_svarma(cj.simulate(model, 400, key=2), (1, 1))
    found = fit.bootstrap(200, key=0)
    assert not found.failures
    # Scheme A alone would swap the columns of many replicates.
    unit = found.impact / np.linalg.norm(found.impact, axis=1, keepdims=True)
    assert 0.1 < np.mean(abs(unit[:, 0, 1]) > abs(unit[:, 0, 0])) < 0.9
    assert np.all(np.sign(found.impact) == np.sign(fit.model.impact))
    for name in ("B[0,1]", "B[1,0]"):
        j = fit.param_names.index(name)
        assert 0.6 < found.stderr[j] / fit.stderr[j] < 1.7
    # The entries of B are ratios with long tails, so modes are judged by a column's direction.
    switched = np.array([by_scheme(x, "A").impact(x) for x in found.impact])
    ours, theirs = (np.arctan2(x[:, 1, 0], x[:, 0, 0]) for x in (found.impact, switched))
    assert np.diff(np.sort(ours)).max() < 0.1 and np.diff(np.sort(theirs)).max() > 0.8
    assert ours.std() < 0.25 * theirs.std()
    gaussian = cj.simulate(bivariate("gaussian", B=model.B, sigma=model.sigma), 400, key=1)
    assert any("look Gaussian" in x for x in cj.fit_svarma(gaussian, (1, 1)).warnings)


@pytest.mark.slow
def test_bands_hold_the_estimate_and_match_the_delta_method(fit):
    found = fit.bootstrap(200, key=0)
    bands, responses = found.irf_bands(4), fit.irf(4)
    np.testing.assert_allclose(
        found.irf(4, reduced_form=True) @ found.impact[:, None], found.irf(4)
    )
    np.testing.assert_allclose(found.to_frame()["stderr"] ** 2, found.cov.diagonal())
    assert "too few for 95%" in fit.bootstrap(10, key=0).warnings[-1]
    assert np.all((bands[..., 0] < responses) & (responses < bands[..., 1]))
    ratio = found.irf(2).std(axis=0) / fit.delta_method(lambda model: model.irf(2)).stderr
    assert 0.7 < np.median(ratio) < 1.4
    np.testing.assert_allclose(found.irf(4, cumulative=True), found.irf(4).cumsum(axis=1))
    shares = found.fevd_bands(4, 0.9)
    assert shares.shape == (5, 2, 2, 2) and shares.min() >= 0 and shares.max() <= 1
    assert "B[0,1]" in found.summary()
    for kind in ("irf", "cumulative", "fevd"):
        assert all(panel.collections for panel in found.plot(kind, horizon=4).axes)


def test_a_replicate_depends_only_on_the_key_and_its_number(fit, tmp_path):
    few = fit.bootstrap(3, key=5, workers=1, checkpoint=tmp_path)
    for more in (fit.bootstrap(6, key=5), fit.bootstrap(6, key=5, checkpoint=tmp_path)):
        np.testing.assert_array_equal(few.replicates, more.replicates[:3])
    assert not np.array_equal(few.replicates, fit.bootstrap(3, key=6).replicates)
    with pytest.raises(ValueError, match="replications"):
        fit.bootstrap(1, key=0)


@pytest.mark.slow
def test_a_study_fits_the_simulated_paths(fit):
    model = bivariate()
    study = cj.monte_carlo(model, n=400, replications=4, key=3)
    path = cj.simulate(model, 400, key=3, paths=4)[2]
    np.testing.assert_allclose(study.estimates[2], cj.fit_svarma(path, (1, 1)).params, atol=1e-5)
    np.testing.assert_allclose(study.truth, model.params)
    assert np.median(study.mean_stderr / study.bound) == pytest.approx(1, abs=0.15)
    assert "Shocks: t, t" in study.summary()
    with pytest.raises(ValueError, match="one estimator"):
        cj.monte_carlo(model, n=400, replications=2, key=0, method="whittle")


@pytest.mark.slow
@pytest.mark.parametrize("shocks", ["laplace", "t"])
@pytest.mark.parametrize("build", [bivariate, trivariate])
def test_recovery_and_coverage(build, shocks):
    # Here B covers about 94%, which 500 replications cannot place within the bounds.
    count = 1000 if (build, shocks) == (trivariate, "laplace") else 500
    study = cj.monte_carlo(build(shocks), n=2000, replications=count, key=0)
    print(study.summary())
    assert len(study.failures) <= 2
    assert np.all(abs(study.bias) < 0.3 * study.std)
    assert np.all(study.std < 1.25 * study.bound)
    assert np.all((study.coverage >= 0.92) & (study.coverage <= 0.98))
