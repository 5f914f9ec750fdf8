"""Monte Carlo studies of the robust estimators, at n = 1000. `pytest -m slow -s` prints them."""

import numpy as np
import pytest

import carmajax as cj

pytestmark = pytest.mark.slow

MODEL = cj.CARMA([1.0, 4.0, 1.0], [1.0, 1.0])
OU = cj.CARMA([0.2], [0.2])
ALL = ["qml", "indirect", "robust"]
COUNT = 200
# Means and variances from an independent implementation, each over 300 fits.
REFERENCE = {
    (0.0, "indirect"): ([1.019, 4.005, 1.025, 1.006, 1.004], [0.0081, 0.028, 0.074, 0.029, 0.0078]),
    (0.0, "robust"): ([1.010, 4.007, 1.016, 0.992, 0.991], [0.0066, 0.021, 0.057, 0.021, 0.0057]),
    (0.1, "indirect"): ([1.027, 4.022, 1.052, 1.019, 0.995], [0.015, 0.060, 0.150, 0.060, 0.018]),
    (0.1, "robust"): ([1.009, 4.004, 1.019, 0.992, 0.987], [0.007, 0.025, 0.067, 0.027, 0.008]),
    (0.25, "robust"): ([1.022, 4.032, 1.079, 1.030, 0.958], [0.012, 0.052, 0.170, 0.071, 0.036]),
}


def compare(model, count, method=ALL, **keywords):
    studies = cj.monte_carlo(
        model, n=1000, replications=count, key=0, method=method, engine="threads", **keywords
    )
    for label in method:
        found = studies[label].estimates
        facts = (np.nanmean(found, axis=0), np.nanvar(found, axis=0), studies[label].coverage)
        print(
            model, keywords, label, *(np.round(x, 5) for x in facts), len(studies[label].failures)
        )
    return studies


@pytest.mark.parametrize("rate", [0.0, 0.1, 0.25])
def test_the_third_order_table(rate):
    methods = ["robust"] if rate > 0.2 else ALL
    studies, truth = compare(MODEL, COUNT, methods, outliers=cj.Outliers(rate, 5.0)), MODEL.params
    for method in set(methods) - {"qml"}:
        (means, variances), found = (
            map(np.array, REFERENCE[rate, method]),
            studies[method].estimates,
        )
        # Three standard errors of the difference between two studies.
        assert np.all(
            abs(found.mean(axis=0) - truth)
            < abs(means - truth) + 3 * np.sqrt(variances * (1 / COUNT + 1 / 300))
        )
        assert np.all(found.var(axis=0) < variances * (1 + 3 * np.sqrt(2 / COUNT + 2 / 300)))
    if rate == 0.1:
        assert np.median(studies["qml"].estimates[:, -1]) > 5
    if not rate:
        errors = {x: np.mean((studies[x].estimates - truth[None]) ** 2, axis=0) for x in ALL}
        print("efficiency", errors["qml"] / errors["robust"], errors["qml"] / errors["indirect"])
        assert np.all(errors["qml"] / errors["robust"] > 0.9)


@pytest.mark.parametrize("model", [MODEL, OU], ids=["third order", "first order"])
def test_indirect_intervals_cover_on_clean_data(model):
    ways = {"optimal": {"method": "indirect"}}
    if model is OU:
        ways["identity"] = {"method": "indirect", "weights": "identity", "ar_order": 3}
        ways["simulated"] = {"method": "indirect", "link": "simulated"}
    for study in compare(model, 1000, ways, mean=True).values():
        assert np.all((study.coverage >= 0.92) & (study.coverage <= 0.98))


def test_ornstein_uhlenbeck_with_15_percent_outliers():
    studies = compare(OU, 1000, outliers=cj.Outliers(0.15, 5.0))
    assert np.median(studies["qml"].estimates[:, 0]) > 1
    for method, reference in (("indirect", 0.202), ("robust", 0.200)):
        rates = studies[method].estimates[:, 0]
        assert abs(rates.mean() - reference) < 3 * rates.std() * np.sqrt(1 / 1000 + 1 / 300)


def test_where_the_methods_fail():
    model = cj.CARMA([0.5], [1.0], 0.0)
    inside = compare(model, 200, outliers=cj.Outliers(0.1, 2.0))
    skewed = compare(model, 200, driver=cj.levy.Gamma(1.0))
    mild = compare(model, 200, driver=cj.levy.NIG(3.0, 1.0, 2.5145))
    for method in ALL[1:]:
        assert inside[method].estimates[:, 0].mean() > 0.6
        assert np.all(np.nanmean(skewed[method].estimates[:, 1:], axis=0) < [0.9, -0.05])
        assert abs(mild[method].estimates[:, 0].mean() - 0.5) < 0.03
    np.testing.assert_allclose(skewed["qml"].estimates.mean(axis=0), model.params, atol=0.02)
