"""Each pair of options agrees with dense algebra, or is refused by name."""

import re
from pathlib import Path

import numpy as np
import pytest

import carmajax as cj
from tests.components import dense, pairs
from tests.components.pairs import OPTIONS, PAIRS, ROWS

QUICK = [("a unit root", "`window`"), ("a sum", '`initial="free"`')]
CASES = [
    pytest.param(x, id=" with ".join(x), marks=[] if x in QUICK else pytest.mark.slow)
    for x in PAIRS
]


def test_a_refusal_names_an_option_and_the_manual_lists_them_all():
    for pair in PAIRS:
        if message := pairs.refusal(pair):
            assert re.search("|".join(OPTIONS[x].word for x in pair), message), (pair, message)
    manual = Path(__file__).parents[2] / "docs" / "components.md"
    assert pairs.refusal_table() in manual.read_text(encoding="utf-8")


def assert_predicts(prediction, law):
    mean, variance = law.predicted()
    np.testing.assert_allclose(np.ravel(prediction.mean), mean, rtol=1e-6, atol=1e-5)
    np.testing.assert_allclose(np.ravel(prediction.std) ** 2, variance, rtol=1e-5, atol=1e-5)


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
    assert_predicts(fit.predict(between, **given), law(t=between))

    forecast, ahead = fit.forecast(2, dt=1.0, noise=False, **given), last + np.array([1.0, 2.0])
    if "window" in placing:
        width = last - placing["window"][0][-1]
        assert_predicts(forecast, law(window=(ahead - width, ahead)))
    else:
        assert_predicts(forecast, law(t=ahead))


def assert_simulates(keywords, paths=3000):
    """The covariance of contrasts, which a unit root has too."""
    model, placing = keywords["model"], pairs.placing(keywords)
    between = 0.5 * np.eye(pairs.columns_of(model)) if "random_mean" in keywords else None
    drawn = np.array(cj.simulate(model, key=0, paths=paths, random_mean=between, **placing))
    at = dense.entries(pairs.columns_of(model), **placing)
    design = dense.flat_design(model, at, np.unique(at.members))
    basis = dense.linalg.null_space(design.T) if design.size else np.eye(len(design))
    root = np.linalg.cholesky(basis.T @ dense.covariance(model, at, at, between) @ basis)
    white = np.linalg.solve(
        root, basis.T @ (np.reshape(drawn, (paths, -1)) - dense.means(model, at)).T
    )
    # Of at most 7,260 entries, each of deviation √(2 / paths) or less.
    assert abs(white @ white.T / paths - np.eye(len(white))).max() < 5 * np.sqrt(2 / paths)


@pytest.mark.parametrize("pair", CASES)
def test_a_pair_agrees_with_dense_algebra(pair, tmp_path):
    if pairs.refusal(pair):
        pytest.skip("it is refused")
    keywords = pairs.call(pair)
    fit = cj.fit(**keywords)
    assert len(fit.residuals) == ROWS
    assert_agrees(fit, keywords)
    fit.save(tmp_path / "fit.npz")
    assert_agrees(cj.load(tmp_path / "fit.npz"), keywords)
    if {OPTIONS[x].slot for x in pair} <= {"model", "times", "panel"}:
        assert_simulates(keywords)
