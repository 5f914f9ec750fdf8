"""Posteriors, against quadrature and dense algebra."""

import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot as plt
from scipy import stats

import carmajax as cj
from carmajax.cli import main
from carmajax.estimators.posterior.mixing import mixing
from carmajax.inference.priors import quantiles
from tests.api.test_fit import oscillator
from tests.intervals.designs import walk, walk_loglik
from tests.oracles import BIVARIATE, M, T
from tests.shared_data import light_curve

DATA = walk("seasons 10", 2)[0]
PRIORS = {"time_scale": cj.priors.LogUniform(30, 3000), "amplitude": cj.priors.LogUniform(0.05, 1)}
SAMPLE = Path(__file__).parents[1] / "results" / "samples" / "posterior-v2.npz"


@pytest.fixture(scope="module")
def fit():
    return cj.fit(**DATA, order=(1, 0))


@pytest.fixture(scope="module")
def posterior(fit):
    return fit.posterior(key=0, priors=PRIORS)


@pytest.mark.parametrize(
    ("prior", "law"),
    [
        (cj.priors.Uniform(-1, 3), stats.uniform(-1, 4)),
        (cj.priors.LogUniform(2, 50), stats.loguniform(2, 50)),
        (cj.priors.PowerLaw(1, 90, -0.5), stats.truncpareto(0.5, 90)),
        (cj.priors.Normal(-2, 3), stats.norm(-2, 3)),
        (cj.priors.LogNormal(5, 0.7), stats.lognorm(0.7, scale=5)),
    ],
)
def test_priors_have_scipys_quantiles(prior, law):
    scores = np.linspace(-3, 3, 7)
    found = quantiles(prior._code()[:, None], scores[:, None])[:, 0]
    np.testing.assert_allclose(found, law.ppf(stats.norm.cdf(scores)), atol=1e-12)
    np.testing.assert_allclose(list(map(prior._score, found)), scores, atol=1e-9)


@pytest.mark.slow
def test_it_matches_a_dense_quadrature(posterior):
    cells = (np.arange(24) + 0.5) / 24
    sds, scales = 0.05 * 20**cells, 30 * 100**cells
    heights = np.array([[walk_loglik(DATA, sd, scale) for scale in scales] for sd in sds])
    weights = np.exp(heights - heights.max()).sum(axis=0)
    mean = np.average(np.log(scales), weights=weights)
    spread = np.average((np.log(scales) - mean) ** 2, weights=weights) ** 0.5
    draws, size = -np.log(posterior.draws[:, 0]), posterior.effective_size[0]
    assert draws.mean() == pytest.approx(mean, abs=4 * spread / size**0.5)
    assert draws.std() == pytest.approx(spread, rel=0.15) and size > 300
    assert posterior.features().loc["time_scale", "estimate"] == pytest.approx(
        np.exp(np.median(draws)), rel=0.01
    )


@pytest.mark.slow
def test_a_forecast_is_the_mixture_of_the_draws_own(posterior):
    t, far, parts = DATA["t"], DATA["t"][-1] + 500.0, []
    for rate, size, mean in posterior.draws[::4]:
        joint = (
            size**2 / (2 * rate) * np.exp(-rate * abs(np.subtract.outer(*[np.append(t, far)] * 2)))
        )
        weights = np.linalg.solve(joint[:-1, :-1] + np.diag(DATA["yerr"] ** 2), joint[-1, :-1])
        parts.append(
            [mean + weights @ (DATA["y"] - mean), joint[-1, -1] - weights @ joint[-1, :-1]]
        )
    (means, variances), found = np.transpose(parts), posterior.forecast(1, dt=500.0)
    np.testing.assert_allclose(
        [*found.mean, *found.std**2], [means.mean(), variances.mean() + means.var()]
    )
    shares = stats.norm.cdf(found.conf_int(0.9).T, means[None], variances[None] ** 0.5).mean(axis=1)
    np.testing.assert_allclose(shares, [0.05, 0.95], atol=1e-6)
    assert found.sample(60, key=0).std() == pytest.approx(found.std[0], rel=0.4)


@pytest.mark.slow
def test_words_plots_export_and_files(fit, posterior, tmp_path):
    assert "Prior of time_scale: LogUniform(30, 3000)" in posterior.summary()
    narrow = fit.posterior(draws=400, priors={"time_scale": cj.priors.LogUniform(1, 100)})
    assert any("upper bound on time_scale, 100, shapes the answer" in x for x in narrow.warnings)
    assert len(posterior.plot().axes) == 6 and posterior.plot("spectrum").axes[0].collections
    plt.close("all")
    posterior.save(tmp_path / "posterior")
    again = cj.load(tmp_path / "posterior")
    assert again.summary() == posterior.summary() and again.priors == posterior.priors
    np.testing.assert_array_equal(again.forecast(1).conf_int(), posterior.forecast(1).conf_int())
    np.testing.assert_array_equal(fit.posterior(key=0, priors=PRIORS).draws, posterior.draws)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_the_diagnostics_are_those_of_arviz(posterior):
    import arviz

    exported = posterior.to_arviz()
    assert float(arviz.ess(exported)["a1"]) == pytest.approx(posterior.effective_size[0], rel=0.05)
    apart = np.random.default_rng(0).normal(size=(4, 300, 1)) + 0.4 * np.arange(4)[:, None, None]
    assert mixing(apart)[0][0] == pytest.approx(float(arviz.rhat(apart[..., 0])), rel=1e-3)


def test_a_saved_posterior_still_opens():
    found = cj.load(SAMPLE)
    assert found.draws.shape == (80, 3) and found.priors["amplitude"] == PRIORS["amplitude"]
    assert 30 < found.features().loc["time_scale", "estimate"] < 3000


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"period": PRIORS["amplitude"]}, "this fit takes amplitude, time_scale"),
        ({"mean": cj.priors.Normal(0, 1)}, "flat priors"),
        ({"amplitude": cj.priors.Normal(1, 1)}, "reaches below 0"),
        ({"amplitude": (1, 2)}, "must be one of carmajax.priors"),
    ],
)
def test_priors_that_cannot_be_used_are_refused(fit, priors, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit.posterior(priors=priors)


@pytest.mark.slow
def test_the_command_line(posterior, tmp_path, capsys):
    np.savetxt(file := tmp_path / "curve", np.column_stack([DATA[x] for x in ("t", "y", "yerr")]))
    saved = tmp_path / "saved"
    assert main(f"fit {file} --order 1 0 --posterior 400 --json --save {saved}".split()) == 0
    found = json.loads(capsys.readouterr().out)
    assert set(found["features"]) == set(found["posterior"]["features"]) == set(PRIORS)
    assert main(["forecast", str(saved), "--steps", "1"]) == 0
    assert float(capsys.readouterr().out.split(",")[-4]) == cj.load(saved).forecast(1).mean.iloc[0]


@pytest.mark.slow
def test_a_quasar_matches_its_quadrature():
    priors = {
        "time_scale": cj.priors.LogUniform(1, 1e4),
        "amplitude": cj.priors.LogUniform(0.01, 10),
    }
    fit = cj.fit(**light_curve("s82_1627677_r.csv"), order=(1, 0))
    found = fit.posterior(key=1, draws=20_000, priors=priors)
    points = np.percentile(1 / found.draws[:, 0], [2.5, 16, 50, 84, 97.5])
    print(points, found.features())
    np.testing.assert_allclose(points, [365, 686, 1819, 5531, 9096], rtol=0.06)
    assert found.features().loc["amplitude", "estimate"] == pytest.approx(0.267, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["regressors", "parametric", "bivariate", "third order"])
def test_with_plenty_of_data_it_agrees_with_the_fit(case):
    x, third = np.cos(T / 7)[:, None], cj.CARMA([0.7, 2.12, 0.4], [1.0, 1.0, 0.5])
    parametric = cj.Parametric(oscillator, [1.0, 1.0, 1.0, 1.0, 0.1], list("wQabm"))
    y, keywords = {
        "regressors": (
            cj.simulate(M, t=T, yerr=0.5, key=0) + 2 * x[:, 0],
            {"order": (2, 0), "t": T, "regressors": x, "trend": True, "jitter": True},
        ),
        "parametric": (cj.simulate(M, 500, key=0), {"model": parametric}),
        "bivariate": (cj.simulate(BIVARIATE, 400, key=0), {"order": (1, 0), "diagonal": True}),
        "third order": (cj.simulate(third, 1000, dt=0.5, key=0), {"order": (3, 2), "dt": 0.5}),
    }[case]
    fit = cj.fit(y, **keywords)
    found = fit.posterior(draws=1000)
    print(found.summary())
    assert np.all(abs(np.median(found.draws, axis=0) - fit.params) < 1.2 * fit.stderr)
    assert np.nanmax(found.r_hat) < 1.05
    future = {"regressors": x[:1]} if case == "regressors" else {}
    np.testing.assert_allclose(
        found.forecast(1, **future).std, fit.forecast(1, **future).std, rtol=0.1
    )
