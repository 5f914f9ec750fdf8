"""Default fits reach the best values that other programs find on public data."""

import json

import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from carmajax.cli import main
from tests.shared_data import light_curve, shared

pytestmark = pytest.mark.slow


def table(name):
    return pd.read_csv(shared(name))


def assert_reaches(fit, best):
    assert fit.converged and fit.loglik == pytest.approx(best, abs=0.01)


def test_the_nile_as_kfas_has_it():
    y = table("trends/nile.csv").set_index("year").volume
    fit = cj.fit(y, model=cj.RandomWalk(1.0), jitter=True)
    assert_reaches(fit, -632.545625)
    states = fit.states()
    np.testing.assert_allclose(states.mean.level[[1871, 1970]], [1111.669, 798.367], atol=2e-3)
    np.testing.assert_allclose(states.cov[[0, -1], 0, 0], 4032.17, atol=0.02)


def test_a_star_as_celerite_has_it():
    data = light_curve("OGLE-LMC-LPV-00007.dat")
    assert_reaches(cj.fit(**data, components=["drw", "oscillator"]), 1383.6788)
    parts = ["drw", "oscillator", "oscillator"]
    assert_reaches(cj.fit(**data, components=parts, periods=(5, 500)), 1390.0794)
    # Among shorter periods there is a higher maximum, which red noise could have given.
    fit = cj.fit(**data, components=parts)
    assert fit.loglik > 1390.0794 and "due to chance" in " ".join(fit.warnings)


def test_averaged_gdp_and_sunspots(capsys):
    y = 100 * np.log(table("averages/us_gdp_cons.csv").realgdp)
    window = np.arange(len(y)), np.arange(len(y)) + 1
    assert_reaches(cj.fit(y, components=["random_walk"], trend=True, window=window), -253.562711)
    spots = table("averages/sunspot_annual_means.csv")
    assert_reaches(cj.fit(spots.y, (2, 1), window=(spots.start, spots.end)), -1000.122163)
    options = ["--time", "start", "--window-end", "end", "--order", "2", "0", "--jitter", "--json"]
    assert main(["fit", str(shared("averages/sunspot_mixed.csv")), *options]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(-2467.303331, abs=0.01)


@pytest.mark.parametrize(
    ("end", "best", "lag"), [(47810, -145.0646, 21.641), (1e9, -2705.3355, 17.526)]
)
def test_ngc_5548_as_eztaox_has_it(end, best, lag):
    rows = table("lightcurves/ngc5548.csv").query(f"t < {end}")
    fit = cj.fit(rows.y, (1, 0), t=rows.t, yerr=rows.yerr, band=rows.band, lags=(-50, 100))
    assert_reaches(fit, best)
    assert fit.params[2] == pytest.approx(lag, abs=0.02)


def test_follicles_as_nlme_has_them():
    rows = table("panels/ovary.csv")
    waves = np.column_stack([f(2 * np.pi * rows.time) for f in (np.sin, np.cos)])
    data = {
        "y": rows.follicles,
        "order": (1, 0),
        "t": rows.time,
        "group": rows.id,
        "regressors": waves,
    }
    assert_reaches(cj.fit(**data), -783.203809)
    assert_reaches(cj.fit(**data, random_mean=True), -777.442483)
    assert_reaches(cj.fit(**data, random_mean=True, jitter=True), -774.386346)


def test_attitudes_as_ctsem_has_them():
    y = table("panels/anomauth.csv").set_index(["id", "time"])
    assert_reaches(fit := cj.fit(y, indices=(1, 1), initial="free"), -23415.929 / 2)
    np.testing.assert_allclose(
        fit.params[:4], [-0.447282, 0.232498, 0.043293, -0.117466], atol=1e-4
    )
    assert_reaches(cj.fit(y, indices=(1, 1)), -23566.179 / 2)
    assert_reaches(cj.fit(y, indices=(1, 1), random_mean=True), -23116.979 / 2)
