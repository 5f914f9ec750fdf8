"""Order selection."""

import numpy as np
import pytest

import carmajax as cj
from carmajax.models.mcarma.model import with_index_raised
from tests.oracles import BIVARIATE, M, autocovariances

Y = np.asarray(cj.simulate(M, 500, key=0)) + 3.0


def assert_nested_orders_never_lose(table):
    for order, loglik in zip(table["order"], table["loglik"]):
        nested = [np.all(np.array(other) <= order) for other in table["order"]]
        assert loglik > table["loglik"][nested].max() - 0.01


def test_the_table_agrees_with_separate_fits():
    selection, fit = cj.select_order(Y, max_order=2, criterion="bic"), cj.fit(Y, order=(2, 1))
    assert_nested_orders_never_lose(selection.table)
    assert selection.best.bic == pytest.approx(selection.table["bic"].min(), abs=1e-3)
    np.testing.assert_allclose(selection[2, 1].params, fit.params, rtol=1e-5)
    assert selection.table["aicc"].iloc[-1] == pytest.approx(fit.aicc, abs=1e-3)
    with pytest.raises(ValueError, match="criterion"):
        cj.select_order(Y, criterion="hq")


@pytest.mark.parametrize("series", [0, 1])
def test_raising_an_index_keeps_the_process(series):
    lags = np.array([0.0, 0.5, 2.0])
    raised = with_index_raised(BIVARIATE, series, 0.7)
    np.testing.assert_allclose(
        autocovariances(raised, lags), autocovariances(BIVARIATE, lags), atol=1e-12
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "order", "largest", "trials"),
    [
        (cj.CARMA([0.5], [1.0]), (1, 0), 3, 50),
        (M, (2, 1), 3, 50),
        (cj.CARMA([1, 4, 1], [1, 1]), (3, 1), 3, 50),
        (BIVARIATE, (1, 2), 2, 10),
    ],
)
def test_bic_finds_the_true_order(model, order, largest, trials):
    found = []
    for y in cj.simulate(model, 2000, key=1, paths=trials):
        selection = cj.select_order(y, max_order=largest, criterion="bic")
        assert_nested_orders_never_lose(selection.table)
        found.append(selection.order)
    print(order, "found in", found.count(order), "of", trials)
    assert found.count(order) >= 0.9 * trials
