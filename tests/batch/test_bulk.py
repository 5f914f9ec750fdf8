"""The compiled first stage of a batch: few dispatches, and the results of single fits."""

import numpy as np
import pytest

import carmajax as cj
from carmajax.batch import bulk
from carmajax.core import tasks
from carmajax.core.arrays import is_tracing
from carmajax.estimators import wide
from carmajax.estimators.refits import replication
from carmajax.estimators.search import first
from carmajax.svarma.estimation.refits import Resampler
from carmajax.svarma.simulation import continued
from tests.oracles import BIVARIATE, M, T

WALK = cj.CARMA([0.5], [1.0], 2.0)


@pytest.fixture
def counts(monkeypatch):
    """How often a chunk was dispatched or a replication traced, and how many single calls ran."""
    found = dict.fromkeys(["dispatch", "first_stage", "execute"], 0)
    for module, name in ((bulk, "dispatch"), (tasks, "execute"), (replication, "first_stage")):

        def counted(*arguments, real=getattr(module, name), name=name):  # noqa: B008
            found[name] += 1
            return real(*arguments)

        monkeypatch.setattr(module, name, counted)
    return found


def assert_close(params, stderr, fit):
    assert np.all(abs(params - fit.params) < 1e-4 * fit.stderr)
    np.testing.assert_allclose(stderr, fit.stderr, rtol=1e-4)


@pytest.fixture(scope="module")
def survey():
    rng = np.random.default_rng(0)
    paths = np.array(cj.simulate(WALK, t=T, yerr=0.15, key=0, paths=120))
    paths[3], paths[4] = 1.0, np.cumsum(paths[4] - 2)
    ys = [y[: rng.integers(120, 201)] for y in paths]
    ts, errors = [T[: len(y)].copy() for y in ys], [rng.uniform(0.1, 0.2, len(y)) for y in ys]
    ts[5], ys[6][9], errors[7][9] = ts[5][::-1], np.nan, -1.0
    return ys, ts, errors


@pytest.mark.slow
def test_a_survey_gives_the_single_fits_with_their_words(survey, tmp_path):
    ys, ts, errors = ([x.copy() for x in column] for column in survey)
    batch = cj.fit_many(ys, (1, 0), t=ts, yerr=errors)
    ys[0][:] = 0.0
    assert list(batch.failures) == [3, 7] and batch.converged.sum() == 118
    assert "constant" in batch.failures[3] and "yerr" in batch.failures[7]
    for i in (0, 4, 5, 6, 119):
        y, t, yerr = (column[i] for column in survey)
        single = cj.fit(y, (1, 0), t=t, yerr=yerr)
        assert_close(batch.params[i], batch.stderr[i], single)
        assert batch.warnings[i] == batch[i].warnings == single.warnings
        assert (batch.bic[i], batch.aicc[i]) == pytest.approx((single.bic, single.aicc))
        np.testing.assert_allclose(batch[i].residuals, single.residuals, atol=1e-4)
    assert batch.warnings[4]

    for _ in range(2):
        saved = cj.fit_many(survey[0], (1, 0), t=ts, yerr=errors, checkpoint=tmp_path, workers=1)
        np.testing.assert_array_equal(saved.params, batch.params)
        assert saved.warnings == batch.warnings


@pytest.mark.slow
def test_a_chunk_of_a_study_is_one_dispatch_and_a_warm_study_traces_nothing(counts, tmp_path):
    def study(replications, key=0, **keywords):
        keywords |= {"workers": 1, "chunk_size": 64}
        return cj.monte_carlo(WALK, t=T, yerr=0.15, replications=replications, key=key, **keywords)

    found = study(128)
    assert (counts["dispatch"], counts["first_stage"], counts["execute"]) == (2, 1, 0)
    study(640, key=1)
    assert (counts["dispatch"], counts["first_stage"], counts["execute"]) == (12, 1, 0)

    paths = cj.simulate(WALK, t=T, yerr=0.15, key=0, paths=128)
    for i in (0, 127):
        assert_close(found.estimates[i], found.stderr[i], cj.fit(paths[i], (1, 0), t=T, yerr=0.15))
    study(100, checkpoint=tmp_path)
    resumed = study(128, checkpoint=tmp_path)
    np.testing.assert_array_equal(resumed.estimates, found.estimates)
    assert resumed.summary() == found.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (M, {"method": ["qml", "whittle"]}),
        (M, {"trend": True, "jitter": True, "yerr": 0.1, "mean": True, "fixed": {"jitter": 0.0}}),
        (cj.CARMA([0.05], [1.0]), {"driver": cj.levy.Gamma(1.0)}),
        (BIVARIATE, {}),
        (cj.Parametric(lambda x: cj.CARMA(x[:1], x[1:]), [0.5, 1.0]), {}),
        (WALK, {"method": ["robust", "indirect"], "outliers": cj.Outliers(0.25, 9.0)}),
        (M, {"method": ["robust", "indirect"], "outliers": cj.Outliers(0.03, 9.0), "trend": True}),
    ],
    ids=["two methods", "options", "warnings", "mcarma", "guesses", "crowded", "robust"],
)
def test_a_compiled_study_equals_one_of_single_fits(model, keywords, monkeypatch):
    def studies():
        found = cj.monte_carlo(model, n=500, replications=12, key=0, **keywords)
        return list(found.values()) if "method" in keywords else [found]

    singles = studies()
    monkeypatch.setattr("carmajax.batch.engine.LEAST", 1)
    for found, single in zip(studies(), singles):
        errors = np.nan_to_num(single.stderr, nan=1.0)
        assert np.all(abs(found.estimates - single.estimates) <= 1e-3 * errors)
        np.testing.assert_allclose(found.stderr, single.stderr, rtol=1e-3)
        assert found.warnings == single.warnings


@pytest.mark.slow
def test_a_compiled_bootstrap_equals_one_of_single_fits(counts):
    y = np.array(cj.simulate(WALK, t=T, yerr=0.1, key=0)) + 0.01 * T
    y[::9] = np.nan
    fit = cj.fit(y, (1, 0), t=T, yerr=0.1, regressors=np.sin(T), trend=True)
    few, many = (fit.bootstrap(count, key=0).replicates for count in (5, 100))
    assert counts["dispatch"] and np.all(abs(many[:5] - few) < 1e-3 * fit.stderr)


@pytest.mark.slow
@pytest.mark.parametrize("design", [{"t": T, "yerr": 0.1}, {}], ids=["irregular", "regular"])
def test_a_compiled_robust_batch_has_the_outliers_of_single_fits(design, counts):
    spoilt = {"outliers": cj.Outliers(0.05, 9.0), "n": None if design else len(T)}
    ys = np.array(cj.simulate(WALK, key=0, paths=100, **spoilt, **design))
    ys[:, 7] = np.nan
    batch = cj.fit_many(ys, (1, 0), method="robust", **design)
    assert counts["dispatch"] and counts["execute"] < 100
    for i in range(10):
        single = cj.fit(ys[i], (1, 0), method="robust", **design)
        assert_close(batch.params[i], batch.stderr[i], single)
        np.testing.assert_array_equal(batch[i].outliers, single.outliers)
        assert batch.warnings[i] == single.warnings and single.outliers.any()


@pytest.mark.slow
def test_a_doubtful_member_goes_on_from_its_first_stage(monkeypatch):
    ys, called = cj.simulate(WALK, t=T, yerr=0.15, key=0, paths=100), set()

    def watch(module, name):
        real = getattr(module, name)

        def watched(*arguments, **keywords):
            if not is_tracing():
                called.add(name)
            return real(*arguments, **keywords)

        monkeypatch.setattr(module, name, watched)

    watch(first, "begin")
    watch(wide, "search")
    batch = cj.fit_many(ys, (2, 1), t=T, yerr=0.15)
    assert called == {"search"}
    singles = [cj.fit(y, (2, 1), t=T, yerr=0.15).loglik for y in ys[:30]]
    np.testing.assert_allclose(batch.loglik[:30], singles, atol=0.01)


@pytest.mark.slow
def test_a_compiled_structural_bootstrap_equals_refits_of_the_resampled_data(counts):
    truth = cj.SVARMA(
        [[[0.5, 0.1], [0.0, 0.3]]], [[[0.3, 0.0], [0.2, 0.4]]], np.eye(2), [1, 2], "t"
    )
    fit = cj.fit_svarma(np.asarray(cj.simulate(truth, 600, key=0)) + 5, (1, 1), "t")
    found, fitted = fit.bootstrap(100, key=0), fit._fitted
    assert counts["dispatch"]
    job = Resampler(fitted.problem, fitted.model, fitted.shocks, [0, 0], np.zeros((0, 2)))
    for i in range(3):
        past = fitted.data.values[:1]
        y = np.vstack([past, continued(fitted.model, past, job.draw(i))])
        single = cj.fit_svarma(y, (1, 1), "t")
        assert np.all(abs(found.replicates[i] - single.params)[:12] < 0.02 * fit.stderr[:12])


def test_a_first_stage_that_cannot_be_compiled_names_the_cause(caplog):
    def kernel(shared, own):
        raise KeyError("lost")

    members = bulk.Bulk(np.arange(3), kernel, None, lambda places: 1.0 * places, dict)
    assert not list(bulk.run_bulk(members, np.ones(3, dtype=bool), "loop", 1, None))
    assert "member by member" in caplog.text and "KeyError: 'lost'" in caplog.text
