"""Labelled arguments are matched by their labels, words become dummies, and calendars hold."""

import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import carmajax as cj
from carmajax.cli import main
from carmajax.data.beyond.extension import regressors_at
from carmajax.data.beyond.future import future_times
from carmajax.data.beyond.queries import of_members, query_times
from carmajax.data.labelled.matching import aligned
from carmajax.data.observations import observe

X = np.sin(np.arange(12.0))
DAYS = pd.bdate_range("2024-01-01", periods=20)
PANEL = pd.MultiIndex.from_product([["north", "east", "south"], DAYS], names=["site", "date"])
INDICES = [
    pd.RangeIndex(12),
    pd.RangeIndex(1990, 2002),
    DAYS[:12],
    pd.period_range("2020", periods=12, freq="M"),
    PANEL[14:26],
]


@given(st.sampled_from(INDICES), st.permutations(range(12)))
def test_the_order_of_a_labelled_argument_is_of_no_account(index, order):
    y = pd.Series(X, index)
    named = {"yerr": 2 + y, "regressors": pd.DataFrame({"a": y**2}), "group": y > 0}
    named |= {"t": pd.Series(np.arange(12.0) ** 2, index)}
    plain = observe(X, **{name: x.to_numpy() for name, x in named.items()})
    found = observe(y, **{name: x.iloc[order] for name, x in named.items()})
    for name in ("values", "times", "errors", "regressors", "order"):
        np.testing.assert_array_equal(getattr(found, name), getattr(plain, name))


def test_labels_of_other_forms():
    y, x = pd.Series(X, DAYS[:12]), pd.Series(np.arange(20.0), DAYS)[::-1]
    for data in (
        observe(y, regressors=x),
        observe(X, t=DAYS[:12], regressors=x),
        observe(y, regressors=pd.concat({"north": x})),
        observe(y, regressors=x.set_axis(x.index.strftime("%Y-%m-%d"))),
        observe(y, regressors=xr.DataArray(x.values, {"time": x.index})),
        observe(y, regressors=pd.Series(np.arange(12.0))),
    ):
        assert data.regressors.ravel().tolist() == list(range(12))
    by_site = pd.Series({"south": 3.0, "east": 1.0, "north": 2.0})
    panel = observe(pd.Series(np.resize(X, 60), PANEL), regressors=by_site, pooled=True)
    assert panel.regressors[::20, 0].tolist() == [1, 2, 3]
    two = observe(pd.DataFrame({"a": X, "b": X}), yerr=pd.Series({"b": 1, "a": 2}))
    assert two.errors.tolist() == [2, 1]


@pytest.mark.parametrize("index", INDICES[1:])
def test_other_labels_are_refused(index):
    with pytest.raises(ValueError, match="it lacks.*to_numpy"):
        observe(pd.Series(X[1:], index[1:]), yerr=pd.Series(1.0, index[:-1]), pooled=True)


def test_a_panels_forecast_takes_each_members_own_regressors_on_its_calendar():
    data = observe(pd.Series(np.resize(X, 60), PANEL), regressors=np.arange(60), pooled=True)
    dates = pd.to_datetime(["2024-01-29", "2024-01-30"])
    new = pd.Series(range(6), pd.MultiIndex.from_product([["north", "east", "south"], dates]))
    query = future_times(data, 2, None, 1.0)
    assert list(query.labels[:2]) == [("east", x) for x in dates]
    for table in (new, new.swaplevel()):
        assert regressors_at(data, query, table).ravel().tolist() == [2, 3, 0, 1, 4, 5]
    south = future_times(data, 2, None, 1.0, "south")
    assert regressors_at(data, south, new).ravel().tolist() == [4, 5]
    with pytest.raises(ValueError, match="other dates"):
        regressors_at(data, query, new.rename(lambda x: x + pd.Timedelta("7D"), level=1))


def test_row_numbers_are_no_times():
    filtered, visits = pd.Series(X, np.arange(1, 13)), np.arange(12) % 4 + 1
    for index in (
        pd.MultiIndex.from_arrays([np.arange(12) // 4, visits]),
        pd.Index(visits, name="v"),
    ):
        assert aligned(filtered, pd.Series(X, index), "yerr") is filtered
    data, table = observe(X, t=np.arange(12.0), regressors=X), pd.DataFrame({"t": [2.0, 1, 0]})
    query = query_times(data, table.t)
    for x in (
        pd.Series([5, 6, 7]),
        pd.Series([7, 6, 5], [2, 1, 0]),
        pd.Series([7, 5, 6], [0.0, 2, 1]),
    ):
        assert regressors_at(data, query, x).ravel().tolist() == [5, 6, 7]


def test_categories_and_words_become_dummies():
    words, dummies = np.resize(["b", "a", "c"], 12), np.resize([[1, 0], [0, 0], [0, 1]], (12, 2))
    for column in (words, words.tolist(), pd.Categorical(np.resize([2, 1, 3], 12), range(5))):
        np.testing.assert_array_equal(observe(X, regressors=column).regressors, dummies)
    data = observe(X, regressors=pd.DataFrame({"x": X, "site": words}))
    assert data.regressor_labels == ("x", "site=b", "site=c")
    query = query_times(data, [20.0])
    assert regressors_at(data, query, pd.DataFrame({"site": ["c"], "x": 4})).tolist() == [[4, 0, 1]]
    with pytest.raises(ValueError, match="level 'd', which the fit lacks"):
        regressors_at(data, query, pd.DataFrame({"site": ["d"], "x": 4}))
    with pytest.raises(TypeError, match="give pd.DataFrame"):
        regressors_at(data, query, {"site": ["c"], "x": [4]})
    with pytest.raises(ValueError, match="'oops' among numbers"):
        observe(X, regressors=[*map(str, X[1:]), "oops"])


def test_a_members_number_as_text_is_not_taken_for_a_new_member():
    data = observe(X, t=np.arange(len(X)), group=np.arange(len(X)) % 2, pooled=True)
    query = query_times(data, [20.0])
    assert of_members(data, query, "2").members.tolist() == [2]
    with pytest.raises(ValueError, match="label '1', where the data have 1;"):
        of_members(data, query, "1")


def test_a_saved_fit_keeps_its_coding(tmp_path, capsys):
    fit = cj.load(path := str(Path(__file__).parents[1] / "results/samples/levels-v4.npz"))
    assert fit.param_names[-2:] == ["beta[dose=2]", "beta[dose=3]"]
    low, high = (fit.forecast(1, regressors=[x]).mean[0] for x in (1, 3.0))
    assert high - low == pytest.approx(fit.params[-1])
    (tmp_path / "new.csv").write_text("dose\n3\n")
    assert (
        main(
            ["forecast", path, "--steps", "1", "--regressors", str(tmp_path / "new.csv"), "--json"]
        )
        == 0
    )
    assert json.loads(capsys.readouterr().out)["mean"] == pytest.approx([high])
    with pytest.raises(ValueError, match="read-only"):
        fit.params[0] = 1.0


def test_each_member_keeps_its_own_width():
    start, group = 2.0 * (np.arange(12) % 4), np.arange(12) // 4
    data = observe(X, window=(start, start + np.where(group == 2, 2, 0.25)), group=group)
    assert future_times(data, 1, None, 1.0).windows[..., 0].T.tolist() == [[8, 8.25]] * 2 + [
        [8, 10]
    ]


MONTHS = pd.date_range("2023", periods=15, freq="MS")


@pytest.mark.parametrize(
    ("starts", "ends", "unit"),
    [
        (MONTHS, MONTHS + pd.offsets.MonthBegin(), None),
        (MONTHS, MONTHS + pd.offsets.MonthBegin(), "day"),
        (MONTHS, MONTHS + pd.offsets.MonthEnd(), None),
        (DAYS[:18] + pd.Timedelta("9h"), DAYS[:18] + pd.Timedelta("17h"), None),
    ],
)
def test_windows_keep_to_their_calendar(starts, ends, unit):
    y = np.resize(X, len(starts) - 3)
    data = observe(y, window=(starts[:-3], ends[:-3]), time_unit=unit)
    query = future_times(data, 3, None, 1.0)
    assert list(query.labels) == list(starts[-3:])
    assert list(data.calendar.dates(query.windows[1, :, 0])) == list(ends[-3:])
    middles = data.calendar.dates(data.times)
    assert np.all((starts[:-3] < middles) & (middles < ends[:-3]))


def test_the_precision_of_times():
    assert "float32" in observe(X, t=np.float32(2_459_000.3 + 3.3 * np.arange(12))).doubts[0]
    assert not observe(X, t=np.float32(0.3 * np.arange(12))).doubts
    dates = pd.date_range("1690", periods=13, freq="11000D", unit="ns")
    assert future_times(observe(X, t=dates[:12]), 1, None, 1.0).labels[0] == dates[12]
    hours = pd.date_range("2024", periods=13, freq="h", tz="Asia/Tokyo")
    windows = observe(X, window=(hours[:12], hours[1:].tz_convert("UTC"))).windows
    np.testing.assert_allclose(np.diff(windows, axis=0), 1 / 24)


def test_what_cannot_be_fitted_is_named():
    with pytest.raises(ValueError, match="batch of models"):
        cj.loglik(jax.tree.map(lambda x: np.stack([x, x]), cj.CARMA([0.3], [1.0])), X)
    with pytest.raises(ValueError, match="80 states"):
        cj.fit(X, components=["oscillator"] * 40)


@pytest.mark.slow
def test_a_batch_of_windows_of_unequal_lengths_and_its_plot():
    starts = pd.date_range("2020", periods=60, freq="MS")
    y, ends = np.asarray(cj.simulate(cj.CARMA([0.3], [1.0]), 60, key=0)), starts.shift(1)
    found = cj.fit_many([y, y[:50]], (1, 0), window=([starts, starts[:50]], [ends, ends[:50]]))
    alone = cj.fit(y[:50], (1, 0), window=(starts[:50], ends[:50]))
    assert found.loglik[1] == pytest.approx(alone.loglik) and alone.forecast(2).plot().axes


@pytest.mark.slow
def test_a_batch_measures_each_category_from_one_level():
    ys = np.asarray(cj.simulate(cj.CARMA([0.3], [1.0]), 60, key=0, paths=3))
    sites = [pd.Series(np.resize(list(x), 60), name="site") for x in ("ab", "ab", "bc")]
    assert "first level of site is b" in cj.fit_many(ys, (1, 0), regressors=sites).failures[2]
