"""Each pair of options agrees with dense algebra, or is refused by name."""

import dataclasses
import re
from pathlib import Path

import numpy as np
import pytest

import carmajax as cj
from tests.components import dense, pairs
from tests.components.pairs import OPTIONS, PAIRS, ROWS


@pytest.mark.slow
def test_a_refusal_names_an_option_and_the_manual_lists_them_all():
    for pair in PAIRS:
        if message := pairs.refusal(pair):
            assert re.search("|".join(OPTIONS[x].word for x in pair), message), (pair, message)
    manual = Path(__file__).parents[2] / "docs" / "combinations.md"
    assert pairs.refusal_table() in manual.read_text(encoding="utf-8")


def assert_predicts(prediction, law):
    mean, variance = law.predicted()
    np.testing.assert_allclose(np.ravel(prediction.mean), mean, rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(np.ravel(prediction.std) ** 2, variance, rtol=1e-5, atol=1e-5)


def assert_tails(prediction, law, fit, keywords):
    """The skewness and the kurtosis of each error."""
    is_given = keywords.get("initial") == "free" or fit._fitted.system.initial is not None
    integrals = law.kernel_integrals(fit.model, not is_given)
    std, shape = np.ravel(prediction.std), np.shape(prediction.mean)
    for power, integral, own in zip((3, 4), integrals, fit.driver.standard_cumulants(1)):
        entries = np.arange(std.size).reshape(prediction._mean.shape)
        found = prediction._laws.each(
            lambda law, x, k=power: np.full(len(x), law.points()[0] ** k @ law.points()[1]), entries
        )
        expected = own.item() * integral / std**power + 3 * (power == 4)
        np.testing.assert_allclose(found.ravel(), expected, rtol=3e-3, atol=3e-3)
    assert np.shape(prediction.quantile(0.01)) == shape


def assert_agrees(fit, keywords):
    """In its likelihood, a prediction within the last member's rows, and a forecast."""
    size, placing = keywords["y"].shape[1], pairs.placing(keywords)
    member = {"group": pairs.MEMBERS - 1} if "group" in keywords else {}
    regressor = np.array([0.3, -1.2])
    given = member | ({"regressors": regressor} if "regressors" in keywords else {})

    def law(**times):
        asked = dense.entries(size, **times, group=np.full(2, member.get("group", 0)))
        return pairs.Law(fit, keywords, asked, np.repeat(regressor, size))

    last = placing["window"][1][-1] if "window" in placing else placing["t"][-1]
    between = last - np.array([3.3, 0.2])
    assert fit.loglik == pytest.approx(law(t=between).loglik(), abs=1e-5)
    checks = [(fit.predict(between, **given), law(t=between))]

    forecast, ahead = fit.forecast(2, dt=1.0, noise=False, **given), last + np.array([1.0, 2.0])
    if "window" in placing:
        width = last - placing["window"][0][-1]
        checks.append((forecast, law(window=(ahead - width, ahead))))
    else:
        checks.append((forecast, law(t=ahead)))
    for prediction, own in checks:
        assert_predicts(prediction, own)
        if fit.driver is not None:
            assert_tails(prediction, own, fit, keywords)


def assert_simulates(keywords, paths=3000):
    """The covariance of contrasts, which a unit root has too."""
    model, placing = keywords["model"], pairs.placing(keywords)
    between = 0.5 * np.eye(dense.series(model)) if "random_mean" in keywords else None
    noise = 0.05 if isinstance(model, cj.Factors) else None  # without it the law is singular
    drawn = np.array(
        cj.simulate(model, key=0, paths=paths, random_mean=between, yerr=noise, **placing)
    )
    at = dense.entries(dense.series(model), **placing)
    design = dense.flat_design(model, at, np.unique(at.members))
    basis = dense.linalg.null_space(design.T) if design.size else np.eye(len(design))
    cov = dense.covariance(model, at, at, between) + (noise or 0.0) ** 2 * np.eye(len(basis))
    root = np.linalg.cholesky(basis.T @ cov @ basis)
    white = np.linalg.solve(
        root, basis.T @ (np.reshape(drawn, (paths, -1)) - dense.means(model, at)).T
    )
    # Of at most 7,260 entries, each of deviation √(2 / paths) or less.
    assert abs(white @ white.T / paths - np.eye(len(white))).max() < 5 * np.sqrt(2 / paths)


def assert_backtests(fit):
    """The last forecast is the prediction from the rows up to its origin."""
    fitted = fit._fitted
    found, data = fit.backtest(0.5, 2, refit=False), fitted.data
    row, column, origin = (found._targets[i][-1] for i in (0, 1, 4))
    known = data.extents[1] <= origin
    if data.members is not None:
        known |= (data.members.codes != data.members.codes[row])[:, None]
    earlier = dataclasses.replace(data, values=np.where(known, data.values, np.nan))
    noise = data.classes is None or pairs.LABELS
    expected = cj.Fit(dataclasses.replace(fitted, data=earlier)).predict(noise=noise)
    last = found.to_frame().iloc[-1]
    mean, std = expected._mean[row, column], expected._std[row, column]
    errors = np.broadcast_to(data.errors, data.values.shape)[row, column]
    np.testing.assert_allclose(
        [last["mean"], last["std"]], [mean, np.hypot(std, errors)], 1e-6, 1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize("pair", PAIRS, ids=" with ".join)
def test_a_pair_agrees_with_dense_algebra(pair, tmp_path):
    if pairs.refusal(pair):
        pytest.skip("it is refused")
    keywords = pairs.call(pair)
    fit = cj.fit(**keywords)
    assert len(fit.residuals) == ROWS
    assert_agrees(fit, keywords)
    fit.save(tmp_path / "fit.npz")
    assert_agrees(cj.load(tmp_path / "fit.npz"), keywords)
    if "driver" in keywords:
        assert_backtests(fit)
    if {OPTIONS[x].slot for x in pair} <= {"model", "times", "panel"}:
        assert_simulates(keywords)
