"""A driver's law by likelihood, alone and with the dynamics."""

import json
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import carmajax as cj
from carmajax import levy
from tests.drivers import DRIVERS, PAPER_NIG, assert_mean
from tests.oracles import BIVARIATE
from tests.shared_data import shared
from tests.tails.known import NIG, OSCILLATOR, OU, known

slow = pytest.mark.slow
SAMPLES = Path(__file__).parents[1] / "results" / "samples"
JUMPY = levy.Brownian(0.25) + levy.CompoundPoisson(0.2, levy.Brownian(2.25, -0.5))


def by_likelihood(*arguments, **keywords):
    return levy.fit_driver(*arguments, method="likelihood", **keywords)


@pytest.mark.parametrize(("dt", "unit"), [(1.0, 1.0), (0.01, 1e-4)])
def test_the_nig_likelihood_is_scipys(dt, unit):
    x = 3 * unit + unit * stats.norminvgauss(dt, 0.3 * dt).rvs(1000, random_state=0)
    law = by_likelihood(x, dt=dt)
    (alpha, beta, delta), mean = law.params, law.driver.cumulants().mean.item()
    own = (alpha * delta * dt, beta * delta * dt, (law.mean.item() - mean) * dt, delta * dt)
    assert law.loglik == pytest.approx(stats.norminvgauss.logpdf(x, *own).sum(), abs=1e-6)
    best = stats.norminvgauss.fit(x / unit, *own[:2], loc=own[2] / unit, scale=own[3] / unit)
    theirs = stats.norminvgauss.logpdf(x / unit, *best).sum() - len(x) * np.log(unit)
    assert law.loglik == pytest.approx(theirs, abs=2e-3) and not law.warnings
    assert law.aic == 8 - 2 * law.loglik and "AIC" in law.summary()


@slow
def test_a_jump_diffusion_has_its_poisson_mixture():
    rng = np.random.default_rng(0)
    counts = rng.poisson(0.1, 1000)
    x = rng.normal(-0.5 * counts, np.sqrt(0.125 + 2.25 * counts))
    law, k = by_likelihood(x, "jump_diffusion", dt=0.5), np.arange(30)[:, None]
    sigma, rate, mean, sd = law.params
    centres = 0.5 * (law.mean - rate * mean) + k * mean
    parts = stats.poisson.pmf(k, rate / 2) * stats.norm.pdf(
        x, centres, np.hypot(sigma / 2**0.5, k**0.5 * sd)
    )
    assert law.loglik == pytest.approx(np.log(parts.sum(axis=0)).sum(), abs=1e-4)
    assert np.all(abs(law.params - [0.5, 0.2, -0.5, 1.5]) < 3 * law.stderr)
    assert len(law.plot().axes[0].lines) == 3
    plt.close("all")


def test_doubts_and_refusals():
    rng = np.random.default_rng(0)
    assert "Brownian" in by_likelihood(rng.normal(size=500)).warnings[0]
    assert "does not fit" in by_likelihood(rng.standard_t(3, 3000), "gamma").warnings[0]
    assert "spike or an edge" in by_likelihood(rng.gamma(0.6, size=500), "gamma").warnings[0]
    x = rng.standard_t(5, 200)
    for call, words in [
        (lambda: levy.fit_driver(x, "jump_diffusion"), 'method="likelihood"'),
        (lambda: by_likelihood(x[:10]), "at least 40 increments"),
        (lambda: by_likelihood(x.reshape(-1, 2), "gamma"), "several columns"),
        (lambda: by_likelihood(x, lambda z: type(DRIVERS["own"])(*z), start=[1]), "no exponent"),
        (lambda: cj.fit(x, (1, 0), method="non_gaussian"), "needs driver="),
        (lambda: cj.fit(x, (1, 0), method="non_gaussian", driver="gamma"), "edge"),
        (lambda: cj.fit(x, (1, 0), method="robust", driver="nig"), "largest jumps"),
        (lambda: cj.fit(x, (1, 0), driver=levy.Stable(1.5)), "no variance"),
        (lambda: cj.estimate(x, (1, 0), method="non_gaussian"), "use fit"),
        (lambda: cj.fit(x, (1, 0), driver=levy.Gamma(2.0)).posterior(), "no fit with a driver"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()


@pytest.fixture(scope="module")
def walk():
    return stats.norminvgauss(1.0, 0.3).rvs(400, random_state=1).cumsum()


def test_a_walks_innovations_are_its_increments(walk):
    fit = known(cj.RandomWalk(1.0), walk)
    fit = fit.apply(walk)  # which gives it its log-likelihood
    found, expected = by_likelihood(fit), by_likelihood(np.diff(walk))
    assert found.loglik == pytest.approx(expected.loglik, abs=2e-3)
    for own, other in zip(*(x.driver.standard_cumulants(1) for x in (found, expected))):
        np.testing.assert_allclose(own, other, 3e-2)


def test_a_fit_keeps_its_law_wherever_it_goes(walk, tmp_path):
    y = pd.Series(np.diff(walk)).ewm(alpha=0.4).mean().to_numpy()
    fit = cj.fit(y, (1, 0), driver="nig")
    np.testing.assert_array_equal(fit.params, cj.fit(y, (1, 0)).params)
    assert isinstance(fit.driver, levy.NIG) and fit.driver_fit.loglik > fit.loglik + 10
    expected = fit.forecast(2).quantile(0.999)
    assert np.all(expected > fit.forecast(2, driver=levy.Brownian()).quantile(0.999))
    fit.save(tmp_path / "fit")
    for other in (
        cj.load(tmp_path / "fit"),
        fit.apply(y),
        cj.fit_many([y], (1, 0), driver="nig")[0],
    ):
        np.testing.assert_allclose(other.forecast(2).quantile(0.999), expected)
        np.testing.assert_allclose(other.driver_fit.stderr, fit.driver_fit.stderr)
    known(OU, y, JUMPY).save(tmp_path / "fit")
    assert repr(cj.load(tmp_path / "fit").driver) == repr(JUMPY)


def test_format_version_5_still_opens():
    """The sample is a CARMA(1, 0) fit with an NIG driver, by method="non_gaussian"."""
    fit = cj.load(SAMPLES / "driver-v5.npz")
    assert fit.method == "non_gaussian" and fit.driver_fit.param_names == ["alpha", "beta", "delta"]
    np.testing.assert_allclose(fit.driver_fit.params, [1.584464, 0.62194, 1.232765], 1e-5)


@slow
def test_the_joint_fit_of_an_ou_process_is_the_exact_maximum():
    """The likelihood here is by quadrature of the characteristic function, and Nelder and Mead."""
    y = np.asarray(cj.simulate(OU, 300, key=0, driver=NIG))
    fit = cj.fit(y, (1, 0), mean=False, driver="nig", method="non_gaussian")
    u, (ages, weights) = np.linspace(0, 60, 1501), np.polynomial.legendre.leggauss(60)

    def log_densities(x, errors, length):
        rate, scale, kappa, skew = x
        alpha, kernel = np.hypot(kappa, skew), scale * np.exp(-rate * length * (ages + 1) / 2)
        v, delta = np.outer(u, kernel), kappa**3 / alpha**2
        exponent = delta * (
            kappa - np.sqrt(alpha**2 - (skew + 1j * v) ** 2) - 1j * v * skew / kappa
        )
        waves = np.exp(exponent @ weights * length / 2 - 1j * np.outer(errors, u))
        return np.log(integrate.trapezoid(waves.real, u) / np.pi).sum()

    def loss(x):
        return -log_densities(x, y[1:] - np.exp(-x[0]) * y[:-1], 1.0) - log_densities(
            x, y[:1], 30.0
        )

    best = optimize.minimize(loss, [0.5, 1.0, 1.0, 0.3], method="Nelder-Mead")
    assert fit.driver_fit.loglik == pytest.approx(-best.fun, abs=0.01)
    assert np.all(abs(fit.params - best.x[:2]) < 0.05 * fit.stderr)
    assert fit.loglik == pytest.approx(float(cj.loglik(fit.model, y)))


def assert_covers(fits, truth, least=0.93, most=0.97):
    """Within the Monte Carlo error of those bounds."""
    errors, stderr = np.array([(x.params - truth, x.stderr) for x in fits]).swapaxes(0, 1)
    coverage, margin = (
        (abs(errors) < 1.96 * stderr).mean(axis=0),
        2 * (0.05 * 0.95 / len(fits)) ** 0.5,
    )
    print(coverage, errors.mean(axis=0) / errors.std(axis=0))
    assert np.all((least - margin <= coverage) & (coverage <= most + margin)), coverage
    return errors


@slow
@pytest.mark.parametrize("rows", [1000, 5000])
def test_the_intervals_of_increments_cover(rows):
    samples = np.asarray(NIG.sample(1000 * rows, key=rows)).reshape(1000, rows)
    errors = assert_covers(list(map(by_likelihood, samples)), [1.0, 0.3, 1.0])
    matched = np.array([levy.fit_driver(x).params for x in samples[:150]]) - [1.0, 0.3, 1.0]
    assert np.all(2 * (errors[:150] ** 2).mean(axis=0) < (matched**2).mean(axis=0))


@slow
def test_other_families_and_several_columns():
    x = np.asarray(levy.VarianceGamma(2.0, 0.5).sample(5000, key=0))
    law = by_likelihood(x, "variance_gamma")
    assert np.all(abs(law.params - [2.0, 0.5]) < 3 * law.stderr)
    own = by_likelihood(x, lambda z: levy.VarianceGamma(np.exp(z[0]), z[1]), start=[0.0, 0.0])
    assert own.loglik == pytest.approx(law.loglik, abs=0.01)
    law = by_likelihood(np.asarray(PAPER_NIG.sample(5000, key=0)))
    assert np.all(abs(law.params - [3.0, 1.0, 1.0, 1.0]) < 3 * law.stderr) and not law.warnings
    y = cj.simulate(BIVARIATE, 3000, key=0, driver=NIG)
    law = cj.fit(y, model=BIVARIATE, starts=1, driver="nig").driver_fit
    assert np.all(abs(law.params - unit_nig(NIG)) < 3 * law.stderr)


def unit_nig(driver):
    scale = driver.cumulants().cov.item() ** 0.5
    return np.array([driver.alpha * scale, driver.beta[0] * scale, driver.delta / scale])


@slow
@pytest.mark.parametrize(
    ("driver", "gain"), [(levy.NIG(1.0, 0.2, 1.0), 1.4), (levy.NIG(1.0, 0.0, 0.18), 3.5)]
)
def test_the_rate_of_an_ou_process_gains_what_theory_says(driver, gain):
    """That is Fisher's information about the location of a standardised innovation."""
    table = known(OU, np.zeros(3), driver).forecast(1)._laws.makers[1]()
    slopes, kept = np.gradient(table.densities, table.step), table.densities > 1e-10
    assert table.step * np.sum(slopes[kept] ** 2 / table.densities[kept]) == pytest.approx(
        gain, 0.02
    )
    paths = np.asarray(cj.simulate(OU, 1000, key=7, driver=driver, paths=400, substeps=32))
    plain = cj.fit_many(paths, (1, 0), mean=False, engine="threads").params[:, 0] - 0.5
    joint = [cj.fit(y, (1, 0), mean=False, driver="nig", method="non_gaussian") for y in paths]
    errors = assert_covers(joint, [0.5, 1.0])[:, 0]
    assert_covers([x.driver_fit for x in joint], unit_nig(driver))
    print(np.mean(plain**2) / np.mean(errors**2))
    assert_mean(plain**2 - gain * errors**2, 0.0, 3)


@slow
@pytest.mark.parametrize(
    ("model", "design"),
    [
        (OSCILLATOR, {"n": 1000}),
        (OU, {"t": np.cumsum(np.random.default_rng(0).exponential(size=600)), "yerr": 0.2}),
    ],
    ids=["oscillator", "irregular and noisy"],
)
def test_dependent_innovations_leave_the_intervals_true(model, design):
    paths = np.asarray(cj.simulate(model, key=3, driver=NIG, paths=100, **design))
    keywords = {name: x for name, x in design.items() if name != "n"} | {"driver": "nig"}
    order = (len(model.ar), len(model.ma) - 1)
    joint = [cj.fit(y, order, mean=False, method="non_gaussian", **keywords) for y in paths]
    assert_covers(joint, np.asarray(model.params))
    assert_covers([x.driver_fit for x in joint], unit_nig(NIG))
    assert_covers([cj.fit(y, order, **keywords).driver_fit for y in paths], unit_nig(NIG))


@slow
def test_dependent_innovations_leave_no_bias():
    """Without its correction the estimate of b1 is off by several of these errors."""
    y = cj.simulate(OSCILLATOR, 200_000, key=0, driver=levy.NIG(0.5, 0.0, 0.5), substeps=32)
    fit = cj.fit(y, (2, 1), mean=False, driver="nig", method="non_gaussian")
    assert np.all(abs(fit.params - OSCILLATOR.params) < 3 * fit.stderr) and not fit.warnings


@slow
def test_batches_take_a_driver():
    study = cj.monte_carlo(
        OU, n=300, replications=3, key=0, driver=NIG, method=["qml", "non_gaussian"]
    )
    assert not study["non_gaussian"].failures
    y = np.asarray(cj.simulate(OU, 300, key=0, driver=NIG))
    fit = cj.fit(y, (1, 0), driver="nig", method="non_gaussian")
    assert np.isfinite(fit.bootstrap(3, key=0).replicates).all() and "driver: nig" in fit.summary()
    assert cj.select_order(y, max_order=2, driver="nig").best.driver_fit.params.shape == (3,)
    table = pd.DataFrame({"id": np.repeat([0, 1], 150), "y": y})
    assert (
        cj.fit_many(table, (1, 0), by="id", value="y", driver="nig")
        .to_frame()["driver.alpha"]
        .all()
    )


@slow
def test_the_commands_take_a_driver(tmp_path):
    def run(*words):
        command = [sys.executable, "-m", "carmajax", *map(str, words), "--json"]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        return json.loads(done.stdout), done.stderr

    np.savetxt(tmp_path / "y.csv", cj.simulate(OU, 500, key=0, driver=NIG))
    saved = tmp_path / "fit.npz"
    printed = run("fit", tmp_path / "y.csv", "--order", 1, 0, "--driver", "nig", "--save", saved)[0]
    fit = cj.load(saved)
    np.testing.assert_allclose(list(printed["driver"]["params"].values()), fit.driver_fit.params)
    for words, driver in (((), None), (("--driver", "nig", 1, 0.3, 1), NIG)):
        printed = run("forecast", saved, "--level", 0.998, *words)[0]
        np.testing.assert_allclose(
            printed["upper"], fit.forecast(10, driver=driver).quantile(0.999)
        )
    cj.fit(np.loadtxt(tmp_path / "y.csv"), (1, 0)).save(saved)
    assert "--driver nig" in run("forecast", saved, "--level", 0.998)[1]


@slow
def test_the_vix():
    vix = pd.read_csv(shared("risk/logvix.csv"), index_col=0, parse_dates=True).iloc[:, 0]
    fit = cj.fit(early := vix[:"2009"].to_numpy(), (2, 1))
    assert fit.loglik == pytest.approx(7209.955334, abs=1e-4)

    def counts(driver):
        return fit.backtest(1, refit=False, driver=driver).exceedances([0.99, 0.999])

    assert counts(None)["count"].tolist() == [114, 44]
    assert counts(levy.fit_driver(fit))["count"].tolist() == [42, 5]
    assert (counts("nig").number_pvalue > 0.05).all()
    later = fit.append(vix["2010":].to_numpy()).backtest(len(early), driver="nig")
    assert any("too often" in x for x in later.warnings)
