"""Random slopes, and a noise for each class, against dense algebra and nlme."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from tests.components import dense
from tests.oracles import BIVARIATE
from tests.shared_data import shared

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
MEMBERS, VISITS = 40, 6
IDS, T = np.repeat(np.arange(MEMBERS), VISITS), RNG.uniform(0, 8, MEMBERS * VISITS)
X = pd.DataFrame({"dose": RNG.uniform(5, 9, len(T)), "arm": 1.0 * (IDS % 2)})
SITES = np.array(["north", "south"])[1 * (RNG.random(len(T)) < 0.4)]
OU, BETWEEN = cj.CARMA([0.8], [1.0], 2.0), np.array([[9.0, -1.0], [-1.0, 0.25]])
DESIGN = {"t": T, "group": IDS, "regressors": X, "random_slopes": ["dose"]}
Y = np.asarray(
    cj.simulate(OU, random_mean=BETWEEN, yerr=0.3 + 0.5 * (SITES == "south"), key=0, **DESIGN)
)


def covariance(model, between, rows, columns):
    """Each side is its entries and their designs of effects."""
    (a, u), (b, v) = rows, columns
    return dense.covariance(model, a, b) + u @ between @ v.T * np.equal.outer(a.members, b.members)


ROWS = dense.entries(1, t=T, group=IDS), np.column_stack([np.ones(len(T)), X.dose])
FIXED = np.column_stack([np.ones(len(T)), X])


class Dense:
    def __init__(self, fit):
        p = dict(zip(fit.param_names, fit.params))
        names = ["mean,mean", "dose,mean", "dose,mean", "dose,dose"]
        self.between = np.reshape([p[f"between[{x}]"] for x in names], (2, 2))
        self.slopes = np.array([p["mean"], p["beta[dose]"], p["beta[arm]"]])
        noise = np.diag([p[f"jitter[{x}]"] for x in SITES])
        self.cov = covariance(fit.model, self.between, ROWS, ROWS) + noise
        self.rest = Y - FIXED @ self.slopes

    def given(self, cross, variances):
        weights = np.linalg.solve(self.cov, cross.T).T
        return weights @ self.rest, np.sqrt(variances - (weights * cross).sum(axis=1))


@pytest.fixture(scope="module")
def fit():
    return cj.fit(Y, (1, 0), random_mean=True, jitter=SITES, **DESIGN)


def test_the_likelihood_and_the_truth(fit):
    own = Dense(fit)
    assert fit.loglik == pytest.approx(dense.restricted(own.rest, own.cov, FIXED[:, :0]))
    truth = [0.8, 1.0, 0.09, 0.64, 9.0, -1.0, 0.25, 2.0, 0.0, 0.0]
    assert np.all(abs(fit.params - truth) < 3.5 * fit.stderr)


def test_known_and_new_members_are_predicted_with_their_slopes(fit):
    own, new = Dense(fit), pd.DataFrame({"dose": [6.0, 12.0], "arm": [1.0, 0.0]})
    asked = dense.entries(1, t=[3.0, 9.0], group=[3, 99]), np.column_stack([[1, 1], new.dose])
    spread = covariance(fit.model, own.between, asked, asked).diagonal()
    mean, std = own.given(covariance(fit.model, own.between, asked, ROWS), spread)
    mean += np.column_stack([[1, 1], new]) @ own.slopes
    sample = cj.load(Path(__file__).parents[1] / "results" / "samples" / "mixed-v5.npz")
    for each, tolerance in ((fit, 1e-7), (sample, 1e-3)):
        found = each.predict([3.0, 9.0], group=[3, 99], regressors=new)
        np.testing.assert_allclose([found.mean, found.std], [mean, std], rtol=tolerance)
    noisy = fit.predict([3.0, 9.0], group=[3, 99], regressors=new, noise=["south", "north"])
    np.testing.assert_allclose(noisy.std**2 - std**2, fit.params[[3, 2]], atol=1e-7)
    with pytest.raises(ValueError, match="a component has no noise"):
        fit.predict([3.0], group=[3], component="process", noise="south")


def test_each_members_effects(fit):
    own, table = Dense(fit), fit.random_effects()
    cross = own.between @ ROWS[1].T * (IDS == 7)
    expected = own.given(cross, own.between.diagonal())
    np.testing.assert_allclose(table.loc[7, ["mean", "std"]].T, expected, rtol=1e-6)
    assert table.index[:3].tolist() == [(0, "mean"), (0, "dose"), (1, "mean")]


def test_the_delta_method_reaches_every_parameter_by_name(fit):
    weights = np.eye(10)[-1] - np.eye(10)[-2]
    found = fit.delta_method(lambda p: p["beta[arm]"] - p["beta[dose]"])
    assert found.estimate == pytest.approx(weights @ fit.params)
    assert found.stderr == pytest.approx(np.sqrt(weights @ fit.cov @ weights))
    assert fit.wald_test(lambda p: p["jitter[north]"] - p["jitter[south]"]).pvalue < 0.05
    with pytest.raises(ValueError, match="'dose' is not a parameter"):
        fit.delta_method(lambda p: p["dose"])


@slow
def test_reml_and_all_that_follows_a_fit(fit):
    restricted = cj.fit(Y, (1, 0), random_mean=True, jitter=SITES, method="reml", **DESIGN)
    own, plain = Dense(restricted), Dense(fit)
    assert restricted.restricted_loglik == pytest.approx(dense.restricted(own.rest, own.cov, FIXED))
    assert restricted.restricted_loglik > dense.restricted(plain.rest, plain.cov, FIXED)
    parts = (fit.predict(component=x).mean for x in ("process", "mean", "regression"))
    np.testing.assert_allclose(sum(parts), fit.predict().mean)
    same = fit.apply(Y, t=T, group=IDS, regressors=X, jitter=SITES)
    assert same.loglik == pytest.approx(fit.loglik) and fit.summary() and fit.plot().axes
    assert np.all(abs(np.log(fit.bootstrap(30, key=0).stderr / fit.stderr)[-3:]) < 0.5)
    assert fit.backtest(0.6).rmse < Y.std()


@slow
def test_the_information_of_a_design_is_the_dense_one():
    def cov(x):
        between = np.array([[x[2], x[3]], [x[3], x[4]]])
        return covariance(cj.CARMA(x[:1], x[1:2]), between, ROWS, ROWS)

    x = np.array([0.8, 1.0, 9.0, -1.0, 0.25])
    changes = [np.linalg.solve(cov(x), cov(x + h) - cov(x - h)) / 2e-6 for h in 1e-6 * np.eye(5)]
    own = [[np.sum(a * b.T) / 2 for a in changes] for b in changes]
    expected = dense.linalg.block_diag(own, FIXED.T @ np.linalg.solve(cov(x), FIXED))
    found = cj.fisher_information(OU, random_mean=BETWEEN, **DESIGN)
    np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


@slow
def test_two_series_with_slopes_of_averages():
    root, window = RNG.normal(size=(4, 4)), (T - 0.01, T)
    at, y = dense.entries(2, window=window, group=IDS), RNG.normal(size=(len(T), 2))
    effects = np.kron(ROWS[1], np.eye(2))
    cov = covariance(BIVARIATE, root @ root.T, (at, effects), (at, effects)) + np.eye(2 * len(T))
    design = DESIGN | {"t": None, "window": window, "random_mean": root @ root.T}
    expected = dense.restricted(y.ravel() - dense.means(BIVARIATE, at), cov, effects[:, :0])
    assert cj.loglik(BIVARIATE, y, yerr=1.0, **design) == pytest.approx(expected)


@slow
def test_the_rats_of_nlme():
    rats = pd.read_csv(shared("panels/bodyweight.csv"))
    x = pd.DataFrame({"Time": rats.Time, "Diet2": rats.Diet == 2, "Diet3": rats.Diet == 3}) * 1.0
    x["Time:Diet2"], x["Time:Diet3"] = x.Time * x.Diet2, x.Time * x.Diet3
    design = {"t": rats.Time, "group": rats.Rat, "regressors": x, "cov_type": "hessian"}
    # The errors are those of nlme's vcov, which its summary multiplies by √(176 / 170).
    for slopes, loglik, error in ((None, -582.039647, 0.11863), (["Time"], -573.0804, 0.14126)):
        fit = cj.fit(rats.weight, (1, 0), random_mean=True, random_slopes=slopes, **design)
        assert fit.loglik == pytest.approx(loglik, abs=1e-4)
        assert fit.to_frame().stderr["beta[Time:Diet2]"] == pytest.approx(error, rel=2e-3)


@slow
def test_variances_on_their_bounds_are_named():
    """The members' slopes are made to differ less than chance has them do."""
    y = np.array(cj.simulate(OU, t=T, group=IDS, random_mean=1.0, key=1))
    for own in np.arange(MEMBERS)[:, None] == IDS:
        y[own] -= np.polyfit(X.dose[own], y[own], 1)[0] * (X.dose[own] - X.dose[own].mean())
    fit = cj.fit(y, (1, 0), random_mean=True, **DESIGN)
    assert any(
        "boundary" in x and "a variance is zero" in x and "between" in x for x in fit.warnings
    )


@slow
def test_labels_go_with_their_bands():
    t, band = np.repeat(np.arange(100.0), 2), np.tile(["g", "r"], 100)
    camera = np.where((band == "g") & (RNG.random(200) < 0.5), "old", "new")
    y = np.ravel(cj.simulate(BIVARIATE, 100, key=0)) + RNG.normal(size=200) * (camera == "old")
    order = RNG.permutation(200)
    fit = cj.fit(
        y[order], (1, 0), diagonal=True, t=t[order], band=band[order], jitter=camera[order]
    )
    p = dict(zip(fit.param_names, fit.params))
    assert [x for x in p if "jitter" in x] == ["jitter[new][0]", "jitter[new][1]", "jitter[old][0]"]
    errors = np.sqrt([p[f"jitter[{x}][{i % 2}]"] for i, x in enumerate(camera)]).reshape(-1, 2)
    assert fit.loglik == pytest.approx(dense.loglik(fit.model, y.reshape(-1, 2), errors, t=t[::2]))


@pytest.mark.parametrize(
    ("keywords", "said"),
    [
        ({"random_slopes": ["arm"]}, "'arm', which is constant within every member"),
        ({"random_slopes": ["age"]}, "names 'age', but there are only trend, dose, arm"),
        ({"group": None}, "random_slopes needs group="),
        ({"jitter": np.where(np.arange(len(T)) < 2, "rare", SITES)}, r"jitter\[rare\] has too few"),
        ({"jitter": SITES[:9]}, "a label for each of the 240 rows"),
        ({"jitter": np.where(IDS == 0, None, SITES)}, "no label for some values"),
    ],
)
def test_refusals(keywords, said):
    with pytest.raises(ValueError, match=said):
        cj.fit(Y, (1, 0), **DESIGN | keywords)


@slow
def test_the_intervals_of_slopes_cover():
    """Of 1000 panels, the error of each share is 0.7%."""
    ids, t = np.repeat(np.arange(300), 8), np.random.default_rng(1).uniform(0, 8, 2400)
    design = {"t": t, "group": ids, "random_slopes": ["trend"], "engine": "threads"}
    between = [[1.0, 0.1], [0.1, 0.1]]
    study = cj.monte_carlo(
        cj.CARMA([2.0], [1.0], 2.0), random_mean=between, replications=1000, key=1, **design
    )
    print(dict(zip(study.param_names, study.coverage)))
    assert not study.failures and np.all((study.coverage >= 0.93) & (study.coverage <= 0.97))


@slow
def test_the_intervals_of_classes_cover():
    rng = np.random.default_rng(2)
    t, codes, sizes = (
        np.cumsum(rng.exponential(size=1500)),
        rng.integers(0, 2, 1500),
        np.array([0.5, 1.5]),
    )
    paths = np.asarray(
        cj.simulate(cj.CARMA([0.3], [1.0], 2.0), t=t, yerr=sizes[codes], key=1, paths=1000)
    )
    batch = cj.fit_many(paths, (1, 0), t=t, jitter=codes, engine="threads")
    covered = np.mean(abs(batch.params - [0.3, 1.0, *sizes**2, 2.0]) < 1.96 * batch.stderr, axis=0)
    print(dict(zip(batch.param_names, covered)))
    assert np.all((covered >= 0.93) & (covered <= 0.97))
