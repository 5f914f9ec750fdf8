"""Times, their order, units and masks are read alike from every object and by every door."""

import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from astropy.table import MaskedColumn, QTable
from astropy.time import Time
from astropy.utils.masked import Masked
from hypothesis import given
from hypothesis import strategies as st

import carmajax as cj
from carmajax.cli import main
from carmajax.data.beyond.future import future_times
from carmajax.data.observations import observe
from tests.oracles import dense_loglik

OU = cj.CARMA([0.3], [1.0], 5.0)
Y = np.asarray(cj.simulate(OU, 190, key=0))
T = np.sort(np.random.default_rng(0).uniform(0, 200, 190)).round(3)
DATES = pd.Timestamp("2020-01-01") + pd.to_timedelta(T - T[0], unit="D").round("ms")
WEEKS = pd.date_range("2020-01-03", periods=190, freq="W-FRI")
YEARS = np.arange(1800, 1990)


@pytest.fixture(scope="module")
def plain():
    return cj.fit(Y, (1, 0))


@pytest.fixture(scope="module")
def uneven():
    return cj.fit(Y, (1, 0), t=T, yerr=0.1 + 0.001 * T)


def test_a_batch_has_one_unit_and_shows_it(plain):
    holiday = WEEKS.delete(50).insert(50, WEEKS[50] - pd.Timedelta("1D"))
    ys = [pd.Series(Y, WEEKS), pd.Series(Y, holiday)]
    batch = cj.fit_many(ys, (1, 0))
    assert batch.time_unit == batch[0].time_unit == "day" and "in days" in batch.summary()
    np.testing.assert_allclose(batch.params[:, 0], plain.params[0] / 7, rtol=0.01)
    weekly = cj.fit_many(ys, (1, 0), time_unit="week")
    np.testing.assert_allclose(weekly.params[:, 0], 7 * batch.params[:, 0], rtol=1e-5)


def test_a_model_is_told_its_unit_or_warned_of_the_guess():
    y = pd.Series(Y, WEEKS)
    expected = dense_loglik(OU, Y, 7.0 * np.arange(190))
    assert cj.loglik(OU, y, time_unit="day") == pytest.approx(expected)
    daily = cj.simulate(OU, t=WEEKS, key=0, time_unit="day")
    np.testing.assert_array_equal(daily, cj.simulate(OU, t=7.0 * np.arange(190), key=0))
    for call in (lambda: cj.loglik(OU, y), lambda: cj.simulate(OU, t=WEEKS, key=0)):
        with pytest.warns(UserWarning, match="counted in weeks") as caught:
            call()
        assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="time_unit must be one of"):
        cj.loglik(OU, y, time_unit="fortnight")


@pytest.mark.parametrize(
    ("freq", "unit", "step"),
    [
        ("MS", "year", 1 / 12),
        ("QS", "month", 3),
        ("h", "hour", 1),
        ("W", "day", 7),
        ("D", "year", 1 / 365.25),
    ],
)
def test_a_stated_unit(plain, freq, unit, step):
    dates = pd.date_range("1980-01-01", periods=192, freq=freq)
    fit = cj.fit(pd.Series(Y, dates[:190]), (1, 0), time_unit=unit)
    assert fit.time_unit == unit and f"in {unit}s" in fit.summary()
    assert fit.params[0] == pytest.approx(plain.params[0] / step, rel=1e-5)
    assert list(fit.forecast(2).t) == list(dates[190:])


def test_years_in_an_index_serve_every_method(plain):
    fit = cj.fit(pd.Series(Y, YEARS), (1, 0))
    for longer in (
        fit.append([9.0], t=[1990]),
        fit.append(pd.Series([9.0], [1990])),
        fit.append([9.0]),
    ):
        assert longer.predict([1990]).mean[1990] == pytest.approx(9)
        assert longer.forecast(1).t.tolist() == [1991]
    later = fit.append(pd.Series([9.0], [1995]))
    assert later.predict([1995]).mean[1995] == pytest.approx(9) and later.forecast(1).t[0] == 1996
    assert fit.apply(Y[100:], t=YEARS[100:]).predict([1950]).mean[0] == pytest.approx(Y[150])
    for call in (lambda: fit.append([9.0], t=[1989]), lambda: fit.append(pd.Series(Y, YEARS + 5))):
        with pytest.raises(ValueError, match="already has a row at"):
            call()


MONTHS = pd.date_range("1980-01-01", periods=190, freq="MS")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index(YEARS),
        pd.Index(np.arange(190) / 4 + 3),
        pd.Index(np.arange(190), name="time"),
        pd.Index(YEARS.astype(str)),
        *(
            MONTHS.strftime(x)
            for x in ("%Y-%m-%d", "%Y-%m", "%d/%m/%Y", "%m/%d/%Y", "%b %Y", "%YM%m")
        ),
        pd.period_range("1970Q1", periods=190, freq="Q").astype(str),
        pd.MultiIndex.from_product([["a"], MONTHS]),
        pd.MultiIndex.from_arrays([MONTHS.year, MONTHS.month], names=["year", "month"]),
    ],
)
def test_the_newest_row_may_come_first(plain, index):
    y = pd.Series(Y, index)[::-1]
    fit = cj.fit(y, (1, 0))
    np.testing.assert_allclose(fit.forecast(2).mean, plain.forecast(2).mean, rtol=1e-6)
    assert fit.residuals.index.equals(y.index) and not fit.warnings
    np.testing.assert_allclose(fit.residuals[::-1], plain.residuals, atol=1e-5)
    np.testing.assert_array_equal(observe(y, dt=2.0).values[:, 0], Y)
    assert fit.append([9.0]).forecast(1).mean.iloc[0] > 7
    with pytest.raises(ValueError, match="time order"):
        cj.robust_ar(y, 1)


def test_row_numbers_left_by_a_sort_are_not_times():
    np.testing.assert_array_equal(observe(pd.Series(Y[::-1])[::-1]).values[:, 0], Y)
    assert "index of y falls" in cj.fit(pd.Series(Y, np.arange(500, 310, -1)), (1, 0)).warnings[0]


@given(st.permutations(range(12)), st.sampled_from(["years", "text", "dates", "coordinate"]))
def test_the_order_of_labelled_rows_is_immaterial(order, kind):
    labels = {"years": YEARS, "text": MONTHS.strftime("%Y-%m-%d"), "dates": DATES}.get(kind, T)
    y = pd.Series(Y[:12], labels[:12]).iloc[order]
    np.testing.assert_array_equal(
        observe(y.to_xarray() if kind == "coordinate" else y).values[:, 0], Y[:12]
    )


@pytest.mark.parametrize(
    ("y", "t"),
    [
        (xr.DataArray(Y, {"time": T}), None),
        (xr.DataArray(Y, {"when": DATES}), None),
        (xr.DataArray(Y[None], {"site": ["a"], "time": T}), None),
        (xr.Dataset({"flux": ("time", Y)}, {"time": DATES}), None),
        (pd.Series(Y, pd.MultiIndex.from_product([["a"], T])), None),
        (pd.Series(Y, pd.MultiIndex.from_product([DATES, ["a"]])), None),
        (Y, Time(58849 + T, format="mjd")),
        (Y, Time(58849 + T, format="mjd", scale="tdb") - Time(58849, format="mjd", scale="tdb")),
        (pl.Series(Y), pl.Series(DATES.values)),
        (
            pl.DataFrame({"y": Y}),
            pl.Series(DATES.values).dt.replace_time_zone("UTC").dt.convert_time_zone("Asia/Tokyo"),
        ),
        (Y, pl.Series((DATES - DATES[0]).values)),
        (Y, DATES.strftime("%Y-%m-%dT%H:%M:%S.%f").tolist()),
        (Y * u.mJy, T * 24 * u.hour),
    ],
)
def test_other_libraries_times_are_used(y, t):
    found = cj.loglik(OU, y, t=t, time_unit="day")
    assert found == pytest.approx(dense_loglik(OU, Y, T), rel=1e-6)


def test_several_members_in_one_index_are_never_one_series():
    y = pd.Series(Y, pd.MultiIndex.from_product([["a", "b"], MONTHS[:95]], names=["id", "date"]))
    with pytest.raises(ValueError, match="panel.*fit_many"):
        cj.periodogram(y)
    each = (cj.loglik(OU, y[name], time_unit="month") for name in "ab")
    assert float(cj.loglik(OU, y, time_unit="month")) == pytest.approx(float(sum(each)))
    for ys in (y.unstack("id"), y.to_xarray(), y.to_xarray().T):
        batch = cj.fit_many(ys, (1, 0))
        assert len(batch) == 2 and batch.time_unit == "month"


def test_levels_that_are_no_times_are_reported():
    y = pd.Series(Y, pd.MultiIndex.from_product([range(19), list("abcdefghij")]))
    assert "several levels" in cj.fit(y, (1, 0)).warnings[0]


def test_masked_values_are_missing():
    mask, wild = np.arange(190) % 7 == 0, np.where(np.arange(190) % 7 == 0, 99.0, Y)
    column = MaskedColumn(wild, mask=mask, unit="mJy", name="flux")
    table = QTable([column])
    for y in (
        Masked(wild, mask),
        Masked(wild * u.mJy, mask),
        column,
        table["flux"],
        table,
        pl.Series(wild).set(pl.Series(mask), None),
    ):
        np.testing.assert_array_equal(observe(y).values[:, 0], np.where(mask, np.nan, Y))
    with pytest.raises(ValueError, match="missing date"):
        observe(Y, t=Time(np.ma.array(58849 + T, mask=mask), format="mjd"))


def test_units_are_converted_also_after_loading(uneven, tmp_path):
    fit = cj.fit(Y * u.mJy, (1, 0), t=T * u.day, yerr=(0.1 + 0.001 * T) / 1000 * u.Jy)
    np.testing.assert_allclose(fit.params, uneven.params, rtol=1e-6)
    fit.save(tmp_path / "fit")
    for own in (fit, cj.load(tmp_path / "fit")):
        assert own.time_unit == "day"
        for when in ([48.0] * u.hour, pd.to_timedelta([48], "h")):
            np.testing.assert_allclose(
                own.predict(when).mean, uneven.predict([2.0]).mean, rtol=1e-6
            )
        assert own.forecast(1, dt=12 * u.hour).t[0] == pytest.approx(T[-1] + 0.5)
        longer = own.append([0.009] * u.Jy, t=[210 * 24.0] * u.hour, yerr=1 * u.uJy)
        assert longer.predict([210.0]).mean[0] == pytest.approx(9, abs=0.01)
    assert observe(Y * u.ABmag, yerr=20 * u.mmag).errors == pytest.approx(0.02)
    for call, message in (
        (lambda: observe(Y * u.mJy, yerr=0.1 * u.mag), "yerr is in mag"),
        (lambda: observe(Y, t=T * u.m), "no unit of time"),
        (lambda: uneven.predict([48.0] * u.hour), "had none"),
    ):
        with pytest.raises(ValueError, match=message):
            call()


def test_astropy_times_are_asked_in_any_time_scale():
    times = Time(58849 + T, format="mjd", scale="tdb")
    fit = cj.fit(Y, (1, 0), t=times)
    np.testing.assert_allclose(fit.predict(times[5:7].tai).mean, Y[5:7], atol=1e-4)


def test_regressors_may_be_missing_where_y_is():
    x, y = np.sin(T), np.where(np.arange(190) == 9, np.nan, Y)
    fit, whole = (cj.fit(y, (1, 0), regressors=z) for z in (np.where(np.isnan(y), np.nan, x), x))
    np.testing.assert_allclose(fit.params, whole.params, rtol=1e-6)
    assert np.flatnonzero(np.isnan(fit.predict().mean)).tolist() == [9]
    with pytest.raises(ValueError, match="regressors must be finite"):
        cj.fit(Y, (1, 0), regressors=np.where(np.isnan(y), np.nan, x))


CLOSES = (pd.bdate_range("2023-01-02", periods=230) + pd.Timedelta("16h")).tz_localize(
    "America/New_York"
)
SCHEDULES = {
    "closes in UTC": CLOSES.tz_convert("UTC"),
    "closes without a zone": CLOSES.tz_convert(None),
    "business hours": pd.date_range("2023-01-02 09:00", periods=230, freq="bh"),
    "the 1st and 15th": pd.date_range("2010-01-01", periods=230, freq="SMS"),
    "the 15th and last": pd.date_range("2010-01-01", periods=230, freq="SME"),
    "Sunday to Thursday": pd.bdate_range(
        "2023-01-01", periods=230, freq="C", weekmask="Sun Mon Tue Wed Thu"
    ),
    "business days": pd.bdate_range("2023-01-02", periods=230),
}


@pytest.mark.parametrize("dates", SCHEDULES.values(), ids=SCHEDULES)
def test_forecasts_keep_to_the_calendar_and_a_step_counts_rows(dates, plain, tmp_path):
    y = pd.Series(Y, dates[:193].delete([20, 77, 140]))
    found = future_times(observe(y), 37, None, 1.0)
    assert list(found.labels) == list(dates[193:]) and not found.warnings

    cj.fit(y, (1, 0), dt=1 / 252).save(tmp_path / "fit")
    fit = cj.load(tmp_path / "fit")
    assert fit.params[0] == pytest.approx(252 * plain.params[0], rel=1e-6) and not fit.time_unit
    ahead = fit.forecast(37)
    assert list(ahead.t) == list(dates[193:])
    np.testing.assert_allclose(ahead.mean, plain.forecast(37).mean, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(y.index[[150]]).mean, Y[150])
    longer = fit.append(pd.Series([9.0, 8.0], dates[[193, 195]]))
    assert longer.loglik == pytest.approx(plain.append([9.0, 8.0]).loglik)


def test_forecast_dates_without_a_pattern_come_with_a_note():
    found = cj.fit(pd.Series(Y, DATES), (1, 0)).forecast(2)
    assert "no weekly or monthly pattern" in found.warnings[0] and "pattern" in repr(found)


def test_clustered_times_are_forecast_and_drawn_on_the_scale_of_the_process():
    t = np.add.outer(
        np.sort(np.random.default_rng(1).uniform(0, 1200, 60)), 0.007 * np.arange(4)
    ).ravel()
    y = np.asarray(cj.simulate(cj.CARMA([0.02], [0.04], 15.0), t=t, yerr=0.05, key=0))
    fit = cj.fit(pd.Series(y, name="Mag"), (1, 0), t=pd.Series(t, name="MJD"), yerr=0.05)
    scale = 1 / fit.params[0]
    assert scale < np.ptp(fit.forecast(20).t) < 10 * scale
    lags, correlations = fit.plot("autocorrelation").axes[0].lines[0].get_data()
    assert lags.max() > 2 * scale and abs(correlations).max() <= 1
    ax = fit.plot("data").axes[0]
    assert (ax.get_xlabel(), ax.get_ylabel(), ax.yaxis_inverted()) == ("MJD", "Mag", True)


@pytest.mark.parametrize(
    ("y", "label", "inverted"),
    [
        (MaskedColumn(Y, name="V", unit="mag"), "V (mag)", True),
        (xr.DataArray(Y, name="rain", attrs={"units": "mm"}), "rain (mm)", False),
        (pd.Series(Y, name="psfMag_r"), "psfMag_r", True),
        (pd.Series(Y, name="magnetic field"), "magnetic field", False),
    ],
)
def test_axes_carry_names_and_units(y, label, inverted):
    ax = cj.fit(y, (1, 0), time_unit="hour").forecast(2).plot().axes[0]
    assert (ax.get_ylabel(), ax.yaxis_inverted()) == (label, inverted)


def test_the_command_line_takes_a_unit(plain, tmp_path, capsys):
    pd.DataFrame({"date": WEEKS, "level": Y})[::-1].to_csv(tmp_path / "x.csv", index=False)
    assert main(["fit", str(tmp_path / "x.csv"), "--order", "1", "0", "--time-unit", "day"]) == 0
    assert "step 7, in days" in capsys.readouterr().out
