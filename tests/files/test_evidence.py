"""A role is taken only on evidence, and a table reads the same at any size and in any order."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import carmajax as cj
from carmajax.cli import main
from carmajax.files.roles import placeholders

DOWNLOADS = Path(__file__).with_name("downloads")
EXPECTED = json.loads((DOWNLOADS / "expected.json").read_text(encoding="utf-8"))
# The files that are refused: what the message names, and the option that follows its advice.
REFUSED = {
    "leading_placeholder_run.csv": ("--missing=-99.99", {"missing": -99.99}),
    "err_is_a_flag.txt": ("'duJy'", {"error": "duJy"}),
    "phase_flag_as_time.csv": ("--time none", {"time": "none"}),
    "second_placeholder.txt": ("--missing=29.999", {"missing": [99.999, 29.999]}),
}
Y = np.round(15 + np.sin(np.arange(30) * 2.0), 3)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        text = content if isinstance(content, str) else pd.DataFrame(content).to_csv(index=False)
        (tmp_path / "table").write_text(text, encoding="utf-8")
        return cj.read_table(tmp_path / "table", **options)

    return read


def noted(table, text):
    return any(re.search(text, note) for note in table.notes)


@pytest.mark.parametrize("name", EXPECTED)
def test_each_download(name):
    case = EXPECTED[name]
    words, advised = REFUSED.get(name, (None, {}))
    if words:
        with pytest.raises(ValueError, match=words):
            cj.read_table(DOWNLOADS / name, **case["options"])
    table = cj.read_table(DOWNLOADS / name, **case["options"] | advised)
    if "rows" not in case:
        assert table.y.max() < 12
        return
    assert (len(table.y), table.y.isna().sum()) == (case["rows"], case["missing"])
    assert table.y.sum() == pytest.approx(case["sum"])
    ends = [x if isinstance(x, float) else x.isoformat() for x in table.t[[0, -1]]]
    assert ends == [case["first_time"], case["last_time"]]
    first = 45.0 if name == "uncertainty_percent.csv" else case.get("first_yerr")
    assert (None if table.yerr is None else table.yerr[0]) == first


LABELS = [
    ["1.1", "1.10", "1.2"],
    ["007", "07", "7"],
    ["1e3", "1000"],
    ["NA", "US", "DE"],
    ["5*", "5"],
]
CLOCKS = [
    ("stamp,hour", "%Y-%m-%d %H:%M:%S,%H"),
    ("date,hour", "%Y-%m-%d,%H"),
    ("yyyymmdd,hhmm", "%Y%m%d,%H%M"),
    ("date,time", "%Y-%m-%d,%H:%M"),
    ("stamp", "%Y-%m-%d %H:%M CET"),
]


@pytest.mark.slow
@settings(max_examples=6, phases=[Phase.generate])
@given(st.sampled_from(LABELS), st.sampled_from(CLOCKS), st.booleans(), st.sampled_from([0, 50]))
def test_size_and_order_change_nothing(tmp_path_factory, labels, clock, shuffled, preamble):
    path = tmp_path_factory.mktemp("sizes") / "table.csv"
    for rows in (20, 20_000):
        rng = np.random.default_rng(rows)
        t, y = pd.date_range("2021-05-03", periods=rows, freq="h"), rng.normal(9, 1, rows).round(3)
        group, order = np.resize(labels, rows), np.arange(rows)
        order = rng.permutation(order) if shuffled else order
        remark = np.where(np.arange(rows) == 7, "unknown", "0.5")
        cells = (x[order] for x in (group, t.strftime(clock[1]), y.astype(str), remark))
        lines = ["A title"] * preamble + [f"who,{clock[0]},y,remark", *map(",".join, zip(*cells))]
        path.write_text("\n".join(lines) + "\n")
        table = cj.read_table(path, value="y", group="who")
        assert table.t.equals(t[order]) and np.array_equal(table.y, y[order])
        assert table.group.tolist() == group[order].tolist()
    one = cj.read_table(path, value="y", where={"who": labels[1]})
    assert len(one.y) == np.sum(group == labels[1])


@pytest.mark.parametrize("rows", [10, 3000])
def test_ids_that_are_no_whole_numbers_are_never_joined_unasked(read, rows):
    y = np.random.default_rng(0).normal(size=2 * rows)
    with pytest.raises(ValueError, match="2 labels"):
        read({"id": ["1.1", "1.10"] * rows, "t": np.arange(2 * rows), "y": y})


def test_a_stamp_takes_no_second_time_of_day():
    with pytest.raises(ValueError, match="time of day already; give --time timestamp"):
        cj.read_table(DOWNLOADS / "stamp_and_parts_over_16kB.csv", time=[1, 2], value="load")


@pytest.mark.parametrize(
    ("form", "freq", "order"),
    [
        ("%d-%b-%y", "D", None),
        ("%d-%b-%y", "YS", None),
        ("%y-%b-%d", "D", None),
        ("%y%b%d", "YS", "ymd"),
    ],
)
def test_either_number_beside_a_months_name_may_be_the_year(read, form, freq, order):
    dates = pd.date_range("2001-03-18", periods=25, freq=freq)
    content = {"date": dates.strftime(form), "y": Y[:25]}
    if order:
        with pytest.raises(ValueError, match="--date-order dmy or ymd"):
            read(content)
    assert list(read(content, date_order=order).t) == list(dates)


def test_a_zones_names_keep_the_instants_across_a_clock_change(read):
    dates = pd.date_range("2021-10-30 12:00", periods=30, freq="h", tz="Europe/Paris")
    assert list(read({"time": dates.strftime("%Y-%m-%d %H:%M %Z"), "y": Y}).t) == list(dates)


def test_two_ordered_columns_are_not_told_apart_by_their_places(read):
    content = {"Tiefe": np.cumsum(Y), "Alter": np.cumsum(Y**2), "CH4": Y}
    with pytest.raises(ValueError, match="could each be the time"):
        read(content, value="CH4")


def test_error_bars_in_other_terms(read):
    columns = {"t": np.arange(30), "mag [mag]": Y}
    np.testing.assert_allclose(read(columns | {"err [mmag]": 20}).yerr, 0.02)
    np.testing.assert_allclose(read(columns | {"err": "2%"}).yerr, 0.02 * Y)
    with pytest.raises(ValueError, match="may not hold standard deviations"):
        read(columns | {"uncertainty (95%)": 0.1})
    for others in ({"err": np.arange(30) % 2}, {"wind_sd": Y / 9, "wind": Y}):
        assert read(columns | others, value=2).yerr is None
    assert noted(read(columns | {"err": 0}, error="err"), "zero throughout")


def test_a_far_value_that_repeats_has_a_note(read):
    assert noted(read({"t": np.arange(30), "y": np.where(Y > 15.9, 25.0, Y)}), "--missing=25")


def test_the_odd_rows_of_a_panel(read):
    rows = [f"{'ab'[i // 15]},{i % 15},{y}\n" for i, y in enumerate(Y)]
    assert noted(read("".join(["id,time,y\n", *rows, "Total,15,450\n"]), group="id"), "'Total'")
    for header in ("id,time,y\n", "id,visit,y\n"):
        table = read("".join([header, "a,baseline,15.5\n", *rows]), group=1, time=2)
        assert noted(table, "line 2 holds numbers")
    with pytest.raises(ValueError, match="'y'.* is empty"):
        read({"id": ["a", "b"] * 15, "time": np.arange(30) // 2, "y": np.nan}, group="id")


@pytest.mark.slow
def test_a_windows_start_and_end_stay_in_one_row(tmp_path, capsys):
    start = np.arange(60.0)
    y = np.asarray(cj.simulate(cj.CARMA([0.6], [1.0]), window=(start, start + 1), key=0))
    frame = pd.DataFrame({"from": start, "to": start + 1, "y": y})
    frame.loc[5, "to"] = frame.loc[40, "from"] = np.nan
    frame.to_csv(tmp_path / "y.csv", index=False)
    options = ["--time", "from", "--window-end", "to", "--order", "1", "0", "--json"]
    assert main(["fit", str(tmp_path / "y.csv"), *options]) == 0
    found, kept = json.loads(capsys.readouterr().out), frame.dropna()
    assert found["loglik"] == pytest.approx(
        cj.fit(kept.y, (1, 0), window=(kept["from"], kept.to)).loglik
    )
    assert len(found["notes"]) == 2


@pytest.mark.slow
@given(st.lists(st.floats() | st.from_regex(r"-?[0-9]?9{1,9}\.9{0,6}", fullmatch=True).map(float)))
@settings(derandomize=True, max_examples=200, deadline=None)
def test_the_quick_search_for_placeholders_misses_none(numbers):
    x = np.array([*numbers, -32767.0, -100.0, 999999999.0, 19.999, 8.99999999])
    spelled = [y for y in np.unique(x[np.isfinite(x)]).tolist() if placeholders.is_round(y)]
    assert placeholders.round_ones(x) == spelled
