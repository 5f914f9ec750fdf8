"""Inputs on which similar libraries have given wrong answers."""

import jax
import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from tests.oracles import M, T, from_poles

Y = np.asarray(cj.simulate(M, 500, key=0))
NOISY = np.asarray(cj.simulate(M, key=1, t=T, yerr=0.2))
ERRORS = np.linspace(0.15, 0.25, 200)


@pytest.fixture(scope="module")
def fit():
    return cj.fit(NOISY, order=(2, 1), t=T, yerr=ERRORS)


@pytest.mark.parametrize(
    ("scale", "speed", "origin"), [(1e-15, 1, 0), (1e9, 1, 0), (1, 1, 2459000.5), (1, 86400, 0)]
)
def test_units(fit, scale, speed, origin):
    other = cj.fit(scale * NOISY, order=(2, 1), t=speed * T + origin, yerr=scale * ERRORS)
    factors = np.array([1 / speed, speed**-2, scale * speed**-1.5, scale * speed**-0.5, scale])
    np.testing.assert_allclose(other.params, fit.params * factors, rtol=1e-5)
    np.testing.assert_allclose(other.stderr, fit.stderr * factors, rtol=1e-4)
    assert other.loglik == pytest.approx(fit.loglik - 200 * np.log(scale), abs=1e-6)


def test_unsorted_times(fit):
    order = np.random.default_rng(0).permutation(200)
    other = cj.fit(NOISY[order], order=(2, 1), t=T[order], yerr=ERRORS[order])
    np.testing.assert_array_equal(other.params, fit.params)
    np.testing.assert_array_equal(other.residuals, fit.residuals[order])


@pytest.mark.parametrize(
    "y",
    [
        np.cumsum(np.random.default_rng(1).normal(size=500)),
        pytest.param(np.arange(500.0), marks=pytest.mark.slow),
    ],
)
def test_nearly_non_stationary_data_get_a_warning(y):
    fit = cj.fit(y, order=(2, 1))
    assert np.isfinite(fit.params).all() and "differencing" in fit.summary()


def test_one_optimum_whatever_the_key():
    y = cj.simulate(from_poles([-0.02 + 2j, -0.02 - 2j], [1.0, 0.3], 1000.0), 500, key=2)
    fits = [cj.fit(y, order=(2, 1), key=key) for key in range(10)]
    assert np.ptp([fit.loglik for fit in fits]) < 1e-6
    assert abs(fits[0].model.poles[0].imag) == pytest.approx(2, abs=0.05)  # not an alias


@pytest.mark.slow
@pytest.mark.parametrize(
    "times", [{}, {"t": np.arange(500) + 0.4 * np.sin(np.arange(500)), "yerr": 0.3}]
)
def test_a_larger_order_never_scores_lower(times):
    y = cj.simulate(from_poles([-0.02 + 2j, -0.02 - 2j], [1.0], 1000.0), 500, key=3, **times)
    orders = [(p, q) for p in range(1, 5) for q in range(p)]
    scores = {order: cj.fit(y, order=order, **times).loglik for order in orders}
    for p, q in orders:
        assert scores[p, q] > max(v for (a, b), v in scores.items() if a <= p and b <= q) - 0.01


@pytest.mark.slow
def test_a_long_series_searched_on_its_spectrum_keeps_the_nesting():
    truth = cj.CARMA([0.5], [1.0], 0.0)
    for y in cj.simulate(truth, 10_000, key=4, paths=8):
        small, large = (cj.fit(y, order=order) for order in ((1, 0), (2, 1)))
        assert large.loglik > small.loglik - 0.01 > cj.loglik(truth, y) - 0.01
        assert "identified" in " ".join(large.warnings)


@pytest.mark.parametrize("key", range(5))
def test_cancelling_roots_are_reported(key):
    fit = cj.fit(
        cj.simulate(cj.CARMA([3.0, 2.0], [1.0, 1.0]), 500, key=key, dt=0.2), (2, 1), dt=0.2
    )
    assert "identified" in " ".join(fit.warnings)
    assert not np.all(fit.stderr[:4] < 0.3 * fit.params[:4])


def test_few_compiles_for_many_lengths(caplog):
    with jax.log_compiles():
        for rows in range(101, 201):
            cj.loglik(M, Y[:rows])
    assert len([r for r in caplog.records if "Compiling" in r.message]) <= 3
    padded = np.concatenate([Y[:101], np.full(90, np.nan)])
    assert float(cj.loglik(M, padded)) == pytest.approx(float(cj.loglik(M, Y[:101])), rel=1e-13)


@pytest.mark.parametrize(
    ("y", "keywords", "message"),
    [
        ([], {}, "empty"),
        ([1.0], {}, "too few"),
        (Y[:5], {}, "too few"),
        (np.full(50, np.nan), {}, "too few"),
        (np.full(50, 0.1), {}, "constant"),
        (np.append(Y, np.inf), {}, "infinite .* row 500"),
        (Y.reshape(-1, 2), {}, "diagonal=True"),
        (Y, {"order": (1, 1)}, "p > q"),
        (Y, {"order": None}, "exactly one"),
        (Y, {"order": None, "indices": (1, 1)}, "one entry for each"),
        (
            np.c_[Y, Y[::-1], Y + Y[::-1]],
            {"order": None, "indices": (1, 1, 1)},
            "linearly dependent",
        ),
        (Y, {"t": T}, "200 times for 500 rows"),
        (NOISY, {"t": T, "dt": 2.0}, "not both"),
        (NOISY, {"t": np.round(T / 2)}, "duplicate"),
        (NOISY, {"t": np.where(T > 5, np.nan, T)}, "t must be finite"),
        (Y, {"dt": 0}, "dt must be positive"),
        (NOISY, {"yerr": -ERRORS}, "yerr .* row 0"),
        (Y, {"fixed": {"a3": 1}}, "a3.* a1, a2"),
        (Y, {"fixed": {"a1": -1}}, "stable"),
        (Y, {"cov_type": "robust"}, "cov_type"),
        (Y, {"method": "mle"}, "method"),
        (Y, {"regressors": np.ones(500)}, "collinear"),
        (Y, {"mean": 3.0}, "fixed="),
        (Y, {"ordre": 2}, "ordre"),
        (["a", "b"], {}, "real numbers"),
        (Y + 1j, {}, "real numbers"),
        (pd.Series(Y[:3], pd.to_datetime(["2020-01-01", None, "2020-01-03"])), {}, "NaT.* row 1"),
    ],
)
def test_bad_input_is_named(y, keywords, message):
    with pytest.raises((ValueError, TypeError), match=message):
        cj.fit(y, **{"order": (2, 1), **keywords})


def test_second_order_functions_refuse_a_structural_model():
    model = cj.SVARMA([0.5 * np.eye(2)], [], np.eye(2), np.ones(2), "laplace")
    for call in (
        cj.fisher_information,
        cj.identifiability,
        lambda m: cj.fit(Y.reshape(-1, 2), model=m),
    ):
        with pytest.raises(TypeError, match="fit_svarma"):
            call(model)


def test_single_precision_is_refused():
    with jax.enable_x64(False):
        for call in (
            lambda: cj.fit(Y, (2, 1)),
            lambda: cj.loglik(M, Y),
            lambda: cj.CARMA([1], [1]),
        ):
            with pytest.raises(ValueError, match="64-bit"):
                call()


def test_an_uneven_numeric_index_is_not_silently_ignored():
    fit = cj.fit(pd.Series(Y).drop([3, 50]), order=(2, 1))
    assert "t=y.index" in " ".join(fit.warnings)
