"""Monte Carlo studies of intervals and tests. Run with `-m slow -s` to see the figures."""

import numpy as np
import pytest

import carmajax as cj
from tests.oracles import BIVARIATE, M, T

pytestmark = pytest.mark.slow

MODEL = cj.CARMA(M.ar, M.ma, mean=0.0)
DRIVERS = {
    "brownian": None,
    "nig": cj.levy.NIG(alpha=1.0, beta=0.3, delta=1.0),
    "poisson": cj.levy.CompoundPoisson(0.2),
}
TESTS = ("portmanteau", "grenander_rosenblatt", "cramer_von_mises", "squares", "normality")


def paths(driver, count, model=MODEL):
    return np.asarray(cj.simulate(model, 2000, key=0, driver=DRIVERS[driver], paths=count))


def coverage(fits):
    return np.mean([abs(x.params - np.asarray(MODEL.params)) < 1.96 * x.stderr for x in fits], 0)


def rejections(fits):
    found = [fit.diagnostics(key=i) for i, fit in enumerate(fits)]
    return np.mean([[getattr(x, name).pvalue <= 0.05 for name in TESTS] for x in found], axis=0)


def near_nominal(rates, count):
    return np.all(abs(rates - 0.05) < 3.3 * np.sqrt(0.05 * 0.95 / count))


@pytest.mark.parametrize("method", ["qml", "whittle"])
@pytest.mark.parametrize("driver", DRIVERS)
def test_intervals_cover_and_tests_keep_their_size(driver, method):
    fits = [cj.fit(y, (2, 1), method=method, starts=2) for y in paths(driver, 1000)]
    covered, spread = coverage(fits), np.std([x.params for x in fits], axis=0)
    limit = np.diag(cj.asymptotic_covariance(MODEL, driver=DRIVERS[driver], method=method))
    ratio = spread / np.sqrt(limit / 2000)
    print(f"\n{driver}, {method}: coverage {covered}, sd / limit {ratio.round(3)}")
    assert np.all((covered >= 0.925) & (covered <= 0.975))
    np.testing.assert_allclose(ratio, 1, atol=0.08)
    if method == "qml":
        wald = np.mean([x.wald_test({"a1": 0.6, "b1": 0.5}).pvalue <= 0.05 for x in fits])
        rates = rejections(fits)
        print(f"sizes {rates}, Wald {wald}")
        assert near_nominal(np.append(rates if driver == "brownian" else rates[:3], wald), 1000)
        assert driver == "brownian" or rates[4] > 0.99


@pytest.mark.parametrize("method", ["qml", "whittle"])
def test_inverse_hessian_intervals_fail_under_jumps(method):
    keywords = {"method": method, "starts": 2, "cov_type": "hessian"}
    covered = coverage([cj.fit(y, (2, 1), **keywords) for y in paths("poisson", 1000)])
    print(f"\ninverse Hessian, {method}: coverage {covered}")
    assert covered[2:4].max() < 0.9


@pytest.mark.parametrize("driver", ["brownian", "poisson"])
def test_too_low_an_order_is_rejected(driver):
    model = cj.CARMA([1, 4, 1], [1, 1])
    rates = rejections([cj.fit(y, (2, 1)) for y in paths(driver, 100, model)])
    print(f"\n{driver}: power {rates[:3]}")
    assert rates[:3].min() > 0.9


def test_tapered_intervals_cover():
    fits = [
        cj.fit(y, (2, 1), method="whittle", taper=1.0, starts=2) for y in paths("brownian", 400)
    ]
    print(f"\ntapered: coverage {coverage(fits)}")
    assert near_nominal(1 - coverage(fits), 400)


def test_profile_intervals_cover_under_jumps():
    ends = [cj.fit(y, (2, 1), starts=2).profile_interval("b1") for y in paths("poisson", 300)]
    covered = np.mean([lower < 0.5 < upper for lower, upper in ends])
    print(f"\nprofile: coverage {covered}")
    assert near_nominal(1 - covered, 300)


def test_the_tests_keep_their_size_on_a_short_irregular_series():
    ys = np.asarray(cj.simulate(MODEL, t=T, key=0, yerr=0.1, paths=400))
    rates = rejections([cj.fit(y, (2, 1), t=T, yerr=0.1, starts=3) for y in ys])
    print(f"\nirregular: sizes {rates}")
    assert near_nominal(rates, 400)


def test_several_series_with_jumps():
    ys = paths("poisson", 300, BIVARIATE)
    fits = [cj.fit(y, indices=(1, 2), mean=False, method="whittle", starts=2) for y in ys]
    limit = np.diag(cj.asymptotic_covariance(BIVARIATE, driver=DRIVERS["poisson"]))
    ratio = np.std([x.params for x in fits], axis=0) / np.sqrt(limit / 2000)
    rates = rejections(fits)[:3]
    print(f"\nbivariate: sd / limit {ratio.round(3)}, sizes {rates}")
    np.testing.assert_allclose(ratio, 1, atol=0.17)
    assert near_nominal(rates, 300)
