"""Saved fits come back whole."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from carmajax.files import archive
from tests.api.test_fit import oscillator
from tests.oracles import M

SAMPLES = Path(__file__).parent / "samples"
Y = np.asarray(cj.simulate(M, 500, key=0)) + 3.0


@pytest.fixture(scope="module")
def fit():
    return cj.fit(Y, order=(2, 1))


@pytest.mark.parametrize(
    "index",
    [
        None,
        pd.RangeIndex(1500, 2000, name="year"),
        pd.Index([f"row {i}" for i in range(500)]),
        pd.MultiIndex.from_product([range(50), list("abcdefghij")]),
        pd.period_range("1880Q1", periods=500, freq="Q"),
        pd.date_range("2021-03-20", periods=500, freq="h", tz="Europe/Berlin")[::-1],
        pd.date_range("2021-03-20", periods=500, freq="D", tz="UTC"),
        pd.to_timedelta(np.arange(500), unit="h"),
    ],
)
def test_round_trip(index, tmp_path):
    fit = cj.fit(Y if index is None else pd.Series(Y, index, name=("=A1", 2)), order=(2, 1))
    fit.save(tmp_path / "saved")
    loaded = cj.load(tmp_path / "saved")
    assert loaded.summary() == fit.summary() and repr(loaded.model) == repr(fit.model)
    np.testing.assert_array_equal(loaded.cov, fit.cov)
    pd.testing.assert_frame_equal(loaded.forecast(3).to_frame(), fit.forecast(3).to_frame())
    if index is not None:
        assert list(loaded.residuals.index) == list(index) and loaded.residuals.name == ("=A1", 2)
    assert [path.name for path in tmp_path.iterdir()] == ["saved"]


@pytest.mark.slow
def test_the_same_forecast_in_a_new_process(fit, tmp_path):
    fit.save(tmp_path / "fit.npz")
    assert (tmp_path / "fit.npz").stat().st_size < 10_000
    command = [sys.executable, "-m", "carmajax", "forecast", str(tmp_path / "fit.npz"), "--json"]
    printed = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    np.testing.assert_allclose(printed["mean"], fit.forecast(10).mean, rtol=1e-13)


@pytest.mark.slow
def test_a_users_function_is_not_stored(tmp_path):
    model = cj.Parametric(oscillator, [1.0, 1.0, 1.0, 1.0, 0.0], ["w", "Q", "b0", "b1", "level"])
    fit = cj.fit(Y, model=model, starts=1)
    fit.save(tmp_path / "fit")
    plain = cj.load(tmp_path / "fit")
    assert isinstance(plain.model, cj.CARMA) and plain.param_names == fit.param_names
    np.testing.assert_allclose(plain.forecast(2).mean, fit.forecast(2).mean)
    for call in (
        plain.diagnostics,
        lambda: plain.delta_method(lambda m: m.ar),
        lambda: plain.profile_interval("Q"),
        lambda: plain.append(Y[:0:-1]).bootstrap(key=0),
    ):
        with pytest.raises(ValueError, match="build=function"):
            call()
    plain.save(tmp_path / "fit")
    np.testing.assert_array_equal(
        cj.load(tmp_path / "fit", build=oscillator).model.params, fit.params
    )
    with pytest.raises(ValueError, match="build does not give"):
        cj.load(tmp_path / "fit", build=lambda x: oscillator(2 * x))


def test_damaged_and_newer_files(fit, tmp_path, monkeypatch):
    path = tmp_path / "fit"
    fit.save(path)
    whole = path.read_bytes()
    flipped = bytes(b ^ 1 if i == len(whole) // 2 else b for i, b in enumerate(whole))
    for content in (b"", b"a,b\n1,2\n", whole[:-100], flipped):
        path.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            cj.load(path)
    with monkeypatch.context() as patch:
        patch.setattr(archive, "VERSION", archive.VERSION + 1)
        fit.save(path)
    with pytest.raises(ValueError, match="upgrade"):
        cj.load(path)


def test_a_failed_save_keeps_the_old_file(fit, tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("no space left")

    fit.save(tmp_path / "fit")
    monkeypatch.setattr(np, "savez_compressed", full_disk)
    with pytest.raises(OSError, match="no space"):
        fit.save(tmp_path / "fit")
    assert cj.load(tmp_path / "fit").loglik == fit.loglik and len(list(tmp_path.iterdir())) == 1


def test_format_version_1_still_opens():
    """The sample is the CARMA(2, 1) fit of the sunspots, indexed by yearly periods."""
    fit = cj.load(SAMPLES / "fit-v1.npz")
    assert fit.loglik == pytest.approx(-1305.1386, abs=1e-4) and fit.time_unit == "year"
    assert fit.stderr[0] == pytest.approx(0.0462, abs=1e-4) and fit.residuals.name == "sunspots"
    found = fit.forecast(2)
    assert str(found.t[0]) == "2009"
    expected = fit.apply(cj.example("sunspots").y.to_numpy()).forecast(2).mean
    np.testing.assert_allclose(found.mean, expected)


def test_format_version_2_still_opens():
    """The sample is a CARMA(2, 1) fit to business days, written as text, with dt and periods."""
    fit = cj.load(SAMPLES / "fit-v2.npz")
    assert fit.loglik == pytest.approx(cj.loglik(fit.model, Y, dt=0.5))
    assert fit.residuals.index[0] == "2023-01-02" and "from 1 to 50" in fit.summary()
    assert list(fit.forecast(2).t) == list(pd.bdate_range("2023-01-02", periods=502)[500:])
