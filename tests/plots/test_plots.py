"""Figures show the right numbers, and users' text as text."""

import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import signal

import carmajax as cj
from carmajax.inference.uneven import lomb_scargle
from tests.oracles import M, T

Y = np.asarray(cj.simulate(M, 500, key=0))
NAME = r"_price in $\oops{ and $ <b>"


@pytest.fixture(autouse=True)
def _close():
    yield
    plt.close("all")


@pytest.mark.parametrize("dt", [0.01, 30.0])
def test_the_spectrum_overlays_the_periodogram_at_any_step(dt):
    _, ax = plt.subplots()
    assert cj.fit(Y, order=(2, 1), dt=dt).plot("spectrum", ax=ax) is ax.figure
    periodogram, model = (line.get_xydata().T for line in ax.lines)
    assert np.mean(periodogram[1] / np.interp(periodogram[0], *model)) == pytest.approx(1, abs=0.03)
    assert 2 * np.trapezoid(*model[::-1]) == pytest.approx(Y.var(), rel=0.05)


def test_every_panel_is_labelled_and_names_stay_text():
    y = pd.Series(Y, pd.period_range("1980-01", periods=500, freq="M"), name=NAME)
    fit = cj.fit(y, order=(2, 1))
    for figure, panels in ((fit.plot(), 5), (fit.forecast(12).plot(), 1)):
        figure.savefig(io.BytesIO())  # mathtext would raise here
        assert len(figure.axes) == panels
        assert all(ax.get_xlabel() and ax.get_ylabel() for ax in figure.axes)
    assert "<pre>" in fit._repr_html_() and "<b>" not in fit.forecast()._repr_html_()


def test_lomb_scargle_equals_scipy():
    omega, y = np.linspace(0.1, 3, 30), Y[:200] - Y[:200].mean()
    expected = signal.lombscargle(T, y, omega) * np.diff(T).mean() / (2 * np.pi)
    np.testing.assert_allclose(lomb_scargle(T, y[:, None], omega)[:, 0], expected, rtol=1e-8)
