"""Monte Carlo studies against single fits and against asymptotic theory."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import carmajax as cj
from carmajax.estimators.refits import replication
from tests.drivers import PAPER_NIG, assert_mean
from tests.oracles import BIVARIATE, M, T

slow = pytest.mark.slow
CRAMER_RAO = [0.0496, 0.0190, 0.0990, 0.0612, 0.0353, 0.0971, 0.0770, 0.0495, 0.0294, 0.0315]


def small(model=M, **keywords):
    return cj.monte_carlo(model, **{"n": 500, "replications": 12, "key": 1} | keywords)


@pytest.fixture(scope="module")
def study():
    return small()


def test_a_replication_is_the_default_fit_of_its_path(study):
    fit = cj.fit(cj.simulate(M, 500, key=1, paths=12)[9], order=(2, 1), mean=False)
    np.testing.assert_allclose(study.estimates[9], fit.params, rtol=1e-5)
    np.testing.assert_allclose(study.stderr[9], fit.stderr, rtol=1e-4)
    np.testing.assert_array_equal(small(replications=3).estimates, study.estimates[:3])


@pytest.mark.slow
def test_the_mean_has_no_bound_beside_a_trend():
    found = small(cj.CARMA(M.ar, M.ma, mean=0.0), replications=2, trend=True)
    assert np.isnan(found.bound).tolist() == [False] * 4 + [True] * 2


def test_the_summary_shows_the_statistics(study):
    table = study.to_frame()
    np.testing.assert_allclose(table["bias"], study.estimates.mean(axis=0) - np.array(M.params))
    np.testing.assert_allclose(table["std"], study.estimates.std(axis=0, ddof=1))
    np.testing.assert_allclose(table["bound"] * 500**0.5, [1.5953, 2.8912, 2.6716, 1.3764], 1e-4)
    inside = abs(study.estimates - np.array(M.params)) < 1.959964 * study.stderr
    np.testing.assert_array_equal(table["coverage"], inside.mean(axis=0))
    assert "12 converged, 0 failed" in study.summary()
    assert f"{study.std[0]:.3g}" in study.summary()


def test_failures_are_counted_and_miss(study, monkeypatch):
    def fitting(spec, data, early, real=replication.fitting):
        if data.values[0, 0] > 0:
            raise ValueError(f"it starts at {data.values[0, 0]:.3f}")
        return real(spec, data)

    monkeypatch.setattr(replication, "fitting", fitting)
    found, good = small(), np.asarray(cj.simulate(M, 500, key=1, paths=12))[:, 0] <= 0
    assert 0 < good.sum() < 12 and list(found.failures) == np.flatnonzero(~good).tolist()
    assert f"Warning: {12 - good.sum()} failed, such as" in found.summary()
    assert np.isnan(found.estimates[~good]).all() and np.all(found.coverage <= good.mean())
    np.testing.assert_allclose(found.mean, study.estimates[good].mean(axis=0))
    with pytest.raises(ValueError, match="every replication failed.*it starts at"):
        small(cj.CARMA(M.ar, M.ma, 100.0))


def test_an_unidentified_model_is_the_first_thing_said():
    found = small(cj.CARMA([3.0, 2.0], [1.0, 1.0]), replications=2)
    assert found.summary().startswith("Warning: the model is not identified")
    assert "not identified" in found.warnings[0] and np.isnan(found.bound).any()


def test_a_model_that_is_not_minimum_phase_is_compared_with_its_mirror_image():
    found = small(cj.CARMA([0.6, 2.0], [1.0, -0.5], mean=4.0), replications=2, mean=True)
    np.testing.assert_allclose(found.truth, [0.6, 2.0, 1.0, 0.5, 4.0])
    assert "minimum-phase" in found.warnings[0]


def test_methods_are_compared_on_the_same_paths(study):
    found = small(method={"plain": {}, "_$x^$": {"cov_type": "hessian", "mean": True}})
    np.testing.assert_array_equal(found["plain"].estimates, study.estimates)
    assert found["_$x^$"].truth[-1] == 0 and found.to_frame().shape == (9, 8)
    assert "_$x^$: 12 converged" in found.summary()
    figure = Figure()
    axes = figure.subplots(1, 5)
    assert found.plot(ax=axes) is figure
    assert [ax.get_xlabel().split()[0] for ax in axes] == ["a1", "a2", "b0", "b1", "mean"]
    assert axes[0].get_legend().get_texts()[1].get_text() == "_$x^$ (0 failed)"
    figure.draw_without_rendering()
    with pytest.raises(ValueError, match="5 Axes"):
        found.plot(ax=axes[0])


def test_a_checkpoint_extends_its_own_study_and_no_other(study, tmp_path):
    small(replications=5, checkpoint=tmp_path)
    assert small(checkpoint=tmp_path).summary() == study.summary()
    for word, change in {
        "key": {"key": 2},
        "model": {"model": cj.CARMA([0.6, 2.0], [1.0, 0.5001])},
        "n or times": {"dt": 0.5},
        "yerr": {"yerr": 0.1},
        "driver": {"driver": cj.levy.Gamma(1.0)},
        "outliers": {"outliers": cj.Outliers(0.1, 5.0)},
        "fit settings": {"cov_type": "opg"},
    }.items():
        with pytest.raises(ValueError, match=f"differs in its {word};"):
            small(checkpoint=tmp_path, **change)


def test_a_guess_is_valid_and_never_the_truth():
    model = cj.DiscreteStateSpace([[0.99, 0.0], [0.3, 0.5]], [[1.0, 1.0]], np.eye(2))
    params, held = np.array(model.params), np.array(model.param_names) == "H[0,0]"
    for seed in range(20):
        guess = replication.displaced(model, {"H[0,0]": 1.0}, np.random.default_rng(seed)).params
        assert np.all((abs(guess - params) > np.maximum(0.29 * abs(params), 0.1)) == ~held)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"replications": 0}, "replications"),
        ({"n": 3}, "too few"),
        ({"method": "guess"}, "method must be one of"),
        ({"method": ["qml", "qml"]}, "distinct"),
        ({"method": {"a": "qml"}}, "dict from labels"),
        ({"fixed": {"a9": 1.0}}, "a9"),
        ({"key": None}, "key must be"),
        ({"model": (2, 1)}, "model must be"),
    ],
)
def test_a_faulty_design_raises_before_any_work(keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        small(**keywords)


def assert_spread(found, limit):
    """The variances are those of the limit, to 4 Monte Carlo errors and 10% for finite n."""
    assert not found.failures
    squares = ((found.estimates - found.mean) / limit) ** 2
    margin = 0.1 + 4 * squares.std(axis=0) / np.sqrt(len(squares))
    assert np.all(abs(squares.mean(axis=0) - 1) < margin), found.std / limit
    assert np.all(abs(found.bias) < 0.25 * np.asarray(limit))


@slow
def test_the_bivariate_model_attains_the_cramer_rao_table():
    found = cj.monte_carlo(BIVARIATE, n=2000, replications=1000, key=0)
    np.testing.assert_allclose(found.bound, CRAMER_RAO, atol=6e-5)
    assert_spread(found, CRAMER_RAO)
    assert np.all(abs(found.coverage - 0.95) < 0.028)


@slow
def test_the_bivariate_model_attains_its_limit_under_jumps():
    driver = cj.levy.CompoundPoisson(0.2)
    found = cj.monte_carlo(BIVARIATE, n=2000, replications=1000, key=0, driver=driver)
    limit = np.sqrt(np.diag(cj.asymptotic_covariance(BIVARIATE, driver=driver)) / 2000)
    assert (limit / CRAMER_RAO).max() > 1.3
    assert_spread(found, limit)
    np.testing.assert_allclose(found.mean_stderr, limit, rtol=0.12)


@slow
@pytest.mark.parametrize("n", [400, 2000])
def test_the_quick_search_finds_the_optima_of_the_global_one(n):
    ways = {"quick": {}, "global": {"starts": None}}
    found = cj.monte_carlo(BIVARIATE, n=n, replications=50, key=0, driver=PAPER_NIG, method=ways)
    np.testing.assert_allclose(found["quick"].loglik, found["global"].loglik, atol=0.01)


@slow
def test_a_parametric_model_is_found_from_wrong_guesses_in_worker_processes():
    model = cj.Parametric(lambda x: cj.CARMA(x[:1], x[1:] ** 2), [0.5, 1.0], ["rate", "root"])
    found = small(model, engine="processes", workers=2)
    direct = small(cj.CARMA([0.5], [1.0]))
    np.testing.assert_allclose(found.loglik, direct.loglik, atol=1e-6)


@slow
def test_an_irregular_design_with_a_fixed_parameter_and_a_wrong_order():
    ways = {"held": {"fixed": {"a1": 0.6}}, "low": {"order": (1, 0)}}
    found = cj.monte_carlo(M, t=T, yerr=0.1, replications=60, key=0, method=ways)
    held, information = found["held"], np.asarray(cj.fisher_information(M, t=T, yerr=0.1))
    np.testing.assert_allclose(held.bound[1:], np.linalg.inv(information[1:, 1:]).diagonal() ** 0.5)
    assert_mean(held.estimates, held.truth)
    assert np.isnan(held.coverage[0]) and "fixed" in held.summary()
    assert np.isnan(found["low"].truth).all() and np.isnan(found["low"].coverage).all()
