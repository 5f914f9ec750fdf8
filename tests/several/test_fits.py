"""Fits of shared trends and cointegration: the references, what follows a fit, and the refusals."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from carmajax.cli import main
from carmajax.inference.theory.ranks import null_ratios, trend_moments
from tests.components import dense
from tests.shared_data import shared

slow = pytest.mark.slow
RELATION = cj.Cointegrated([-0.5, 0.1], [1.0, -2.0], [[1.0, 0.3], [0.3, 0.5]], [3.0])
PAIR = pd.DataFrame(np.asarray(cj.simulate(RELATION, 200, key=0)), columns=["spot", "future"])


def johansen(y, rank):
    """The greatest likelihood of changes regressed on levels, with a restricted constant."""
    changes, levels = np.diff(y, axis=0), np.column_stack([y[:-1], np.ones(len(y) - 1)])
    (n, d), bases = changes.shape, [np.linalg.qr(x)[0] for x in (changes, levels)]
    correlations = np.linalg.svd(bases[0].T @ bases[1], compute_uv=False)[:rank]
    volume = np.linalg.slogdet(changes.T @ changes / n)[1] + np.log(1 - correlations**2).sum()
    return -n / 2 * (volume + d * np.log(2 * np.pi * np.e))


def test_a_fit_is_johansens_regression():
    fit = cj.fit(PAIR, cointegration=1)
    assert fit.loglik == pytest.approx(johansen(PAIR.to_numpy(), 1), abs=1e-6)
    assert np.all(abs(fit.params - RELATION.params) < 3 * fit.stderr) and not fit.warnings
    errors = PAIR.to_numpy() @ np.asarray(fit.model.beta) + np.asarray(fit.model.constant)
    np.testing.assert_allclose(fit.equilibrium_errors, errors, atol=1e-6)
    far = fit.forecast(100).mean.iloc[-1].to_numpy()
    assert far @ np.asarray(fit.model.beta) == pytest.approx(-np.asarray(fit.model.constant))


@pytest.mark.parametrize(
    ("trends", "drift", "trace", "largest"),
    [(1, None, 9.16, 9.16), (3, None, 35.19, 22.30), (1, 1e3, 3.84, 3.84), (3, 1e3, 29.80, 21.13)],
)
def test_the_critical_values_are_those_of_the_tables(trends, drift, trace, largest):
    """MacKinnon, Haug and Michelis (1999). The error of each share is 0.35%."""
    times = np.random.default_rng(0).exponential(size=2000).cumsum()
    ratios = null_ratios(*trend_moments(times, 3, 4000, 0), trends, drift)
    for own, point in zip(ratios, (trace, largest)):
        assert np.mean(own > point) == pytest.approx(0.05, abs=0.012)


@slow
def test_denmark():
    y = pd.read_csv(shared("several/denmark.csv"), index_col=0, parse_dates=True)
    ranks = cj.select_rank(y)
    expected = [610.383709, 625.911069, 633.710839, 638.502905, 639.021103]
    np.testing.assert_allclose(ranks.table["loglik"], expected, atol=1e-5)
    assert ranks.table["trace"][0] == pytest.approx(2 * (expected[4] - expected[0]), abs=1e-4)
    model = ranks[1].model
    np.testing.assert_allclose(model.beta.ravel(), [1, -0.861783, 5.570759, -4.785080], atol=1e-4)
    np.testing.assert_allclose(
        model.alpha.ravel(), [-0.294631, -0.039467, 0.02188, 0.05316], atol=1e-5
    )
    assert cj.fit(y, cointegration=1, trend=True).loglik == pytest.approx(626.512710, abs=1e-5)


@slow
def test_global_temperatures():
    y = pd.read_csv(shared("several/globaltemp.csv"), index_col=0)
    keywords = {"components": ["random_walk"], "factors": 1}
    keywords |= {"fixed": {"loading[1]": 1.0, "offset[1]": 0.0}}
    fit = cj.fit(y, jitter="full", **keywords)
    assert fit.loglik == pytest.approx(177.736107, abs=1e-5)
    np.testing.assert_allclose(
        fit.params, [0.002632, 1, 0, 0.019507, 0.006515, 0.005388], atol=2e-6
    )
    assert cj.fit(y, **keywords).loglik == pytest.approx(174.4296, abs=1e-4)


@slow
@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (
            cj.Sum(
                {
                    "random_walk": cj.Correlated(cj.RandomWalk(0.05), [[1.0, 0.5], [0.5, 2.0]]),
                    "oscillator": cj.Correlated(
                        cj.CARMA([0.1, 1.0], [0.4]), [[1, -0.6], [-0.6, 1]]
                    ),
                }
            ),
            {"components": ["random_walk", "oscillator"]},
        ),
        (
            cj.Factors(cj.CARMA([0.3, 1.0], [1.0]), [-2.0], mean=3.0),
            {"order": (2, 0), "factors": 1},
        ),
        (
            cj.Sum({"trends": RELATION, "drw": cj.Correlated(cj.CARMA([3.0], [3.0]), np.eye(2))}),
            {"cointegration": 1, "components": ["drw"]},
        ),
    ],
    ids=["correlated parts", "a shared oscillator", "short-run dynamics"],
)
def test_the_search_needs_no_start_and_all_that_follows_works(model, keywords):
    t = np.sort(np.random.default_rng(0).uniform(0, 200, 400))
    y = np.array(cj.simulate(model, t=t, yerr=0.1, key=0))
    y[::7, 0] = np.nan
    fit = cj.fit(y, t=t, yerr=0.1, **keywords)
    assert fit.param_names == model.param_names and fit.converged
    assert fit.loglik >= cj.fit(y, model=model, t=t, yerr=0.1, starts=1).loglik - 1e-3
    assert fit.loglik == pytest.approx(dense.loglik(fit.model, y, 0.1, t=t), abs=1e-4)
    features = fit.features()
    assert not any("time_scale[1]" in x for x in features.index)
    assert np.all((features.lower < features.estimate) & (features.estimate < features.upper))
    assert fit.summary() and fit.plot().axes and fit.diagnostics().portmanteau.pvalue > 0.001
    if fit.model._components():
        parts = sum(fit.predict(t, component=x).mean for x in fit.model.parts)
        level = np.asarray(fit._fitted.system.mean)
        np.testing.assert_allclose(parts + level, fit.predict(t).mean, atol=1e-5)


@slow
def test_loadings_that_the_data_do_not_determine_are_named():
    y = np.random.default_rng(0).normal(size=(200, 3))
    y[:, 1:] += 0.5 * np.random.default_rng(1).normal(size=(200, 1)).cumsum(axis=0)
    found = cj.fit(y, components=["random_walk"], factors=1)
    assert any("loadings are not identified" in x and "first" in x for x in found.warnings)
    assert not any(
        "loading" in x for x in cj.fit(y[:, ::-1], components=["random_walk"], factors=1).warnings
    )


@slow
def test_batches_and_the_compiled_fit():
    ys = cj.simulate(RELATION, 200, key=1, paths=3)
    single = cj.fit(ys[2], cointegration=1)
    np.testing.assert_allclose(cj.fit_many(ys, cointegration=1).params[2], single.params, rtol=1e-4)
    compiled = jax.jit(lambda y: cj.estimate(y, model=RELATION).params)(ys[2])
    np.testing.assert_allclose(compiled, single.params, rtol=1e-3)


@slow
def test_the_commands(capsys, tmp_path):
    PAIR.to_csv(path := tmp_path / "pair.csv", index=False)
    values = [str(path), "--time", "none", "--value", "spot", "future", "--json"]
    assert main(["fit", *values, "--cointegration", "auto"]) == 0
    found = json.loads(capsys.readouterr().out)
    expected = [johansen(PAIR.to_numpy(), rank) for rank in range(3)]
    np.testing.assert_allclose([x["loglik"] for x in found["ranks"]], expected, atol=1e-5)
    assert found["model"] == "Cointegration of rank 1"
    assert (
        main(["fit", *values, "--components", "random_walk", "--factors", "1", "--full-jitter"])
        == 0
    )
    assert {"loading[1]", "jitter[1,0]"} <= set(json.loads(capsys.readouterr().out)["params"])


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"cointegration": 3}, "rank of cointegration, 3, is too high"),
        ({"cointegration": 2, "trend": True}, "no drift"),
        ({"cointegration": 1, "order": (1, 0)}, "takes no order"),
        ({"cointegration": 1, "components": ["random_walk"]}, "no unit root"),
        ({"cointegration": 1, "y": PAIR.spot}, "two or more series"),
        ({"cointegration": 1, "factors": 1}, "cannot be combined"),
        ({"components": ["random_walk"], "factors": 2}, "factors=2 is too high"),
        ({"model": cj.Factors(cj.RandomWalk(1.0), [1.0])}, "need noise"),
        ({"components": ["drw"], "jitter": "diagonal"}, "jitter must be"),
    ],
)
def test_refusals(keywords, said):
    with pytest.raises(ValueError, match=said):
        cj.fit(**{"y": PAIR} | keywords)
