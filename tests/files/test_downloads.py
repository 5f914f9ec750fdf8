"""Files in the shapes of real downloads. Where one is refused, the advice is followed."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from carmajax.cli import main
from tests.shared_data import FOLDER, shared

SAMPLES = Path(__file__).with_name("samples")
T = np.round(100 + np.cumsum(np.random.default_rng(0).uniform(0.5, 3, 36)), 3)
Y = np.round(15 + 0.1 * np.sin(T / 5), 3)


def sample(name, **options):
    return cj.read_table(SAMPLES / name, **options)


def noted(table, text):
    return any(re.search(text, note) for note in table.notes)


@pytest.fixture
def write(tmp_path):
    def write(content):
        content = content if isinstance(content, str) else pd.DataFrame(content).to_csv(index=False)
        (tmp_path / "table").write_text(content, encoding="utf-8")
        return tmp_path / "table"

    return write


@pytest.fixture
def inspect(capsys):
    """The facts that the command prints, or its error."""

    def inspect(path, options=""):
        status = main(["inspect", str(path), "--json", *shlex.split(options)])
        output = capsys.readouterr()
        return output.err if status else json.loads(output.out)

    return inspect


@pytest.mark.parametrize(
    ("name", "options", "rows", "roles"),
    [
        ("many_objects.csv", "--where source_id=9003003", 24, "band time mag mag_err"),
        ("filter_dropped.csv", "", 24, "mjd mag magerr filter"),
        ("yyyyq.csv", "", 32, "yyyyq rate"),
        ("two_tables.csv", "--value F1", 48, " F1"),
        ("two_tables.csv", "--value F2 --table 2", 4, " F2"),
        ("units_row.csv", "", 30, "Year Month Day Area"),
        ("years_across.csv", "--value LBX", 15, "time Land B"),
        ("minus_one.csv", "", 40, "   "),
        ("upper_limits.csv", "", 25, "HJD mag mag_err"),
        ("blank_band.csv", "", 39, "JD Magnitude Uncertainty Band"),
        ("three_row_header.csv", "--value Close High Volume", 20, "Date Close High Volume"),
        ("hdr_lines.txt", "", 24, "  "),
        ("short_rows.txt", "--value Temp", 25, "Age Temp"),
        ("hour_min_second.txt", "", 24, "hour min second price"),
        *[(x.name, "", 20, "mjd mag magerr") for x in SAMPLES.glob("curve.*")],
        ("ipac.tbl", "", 20, "mjd mag magerr"),
    ],
)
def test_the_command_line_reads_each_sample(inspect, name, options, rows, roles):
    facts = inspect(SAMPLES / name, options)
    used = [x["name"] for x in facts["columns"] if not x["role"].startswith("left out")]
    assert (facts["kept"], " ".join(used)) == (rows, roles)


def test_the_samples_have_their_values():
    quarters = pd.period_range("2010Q1", periods=32, freq="Q").to_timestamp()
    assert list(sample("yyyyq.csv").t) == list(quarters)
    months = sample("two_tables.csv", value="F1")
    assert list(months.t) == list(pd.date_range("2018", periods=48, freq="MS"))
    assert noted(months, "4 rows from line 55.*--table 2") and months.y.iloc[-1] == -4.09
    assert list(sample("units_row.csv").t) == list(pd.date_range("2019-12", periods=30, freq="20D"))
    row = sample("years_across.csv", value="Land B")
    assert row.t.tolist() == list(range(2000, 2015)) and row.y.tolist()[:2] == [2.24, 2.08]
    assert noted(sample("minus_one.csv"), "4 value.* of -1.*--missing=-1")
    assert sample("minus_one.csv", missing=-1).y.isna().sum() == 4
    assert (
        noted(sample("upper_limits.csv"), "5 limit") and sample("upper_limits.csv").yerr.max() < 1
    )
    assert set(sample("blank_band.csv").band) == {"B", "V"}
    assert sample("short_rows.txt", value="Temp").y.isna().tolist() == [True] * 3 + [False] * 22
    assert set(np.diff(sample("hour_min_second.txt").t)) == {10}
    for path in SAMPLES.glob("curve.*"):
        pd.testing.assert_series_equal(cj.read_table(path).y, sample("curve.csv.gz").y)


def test_inspect_shows_the_columns_of_an_ambiguous_file_too(capsys):
    assert main(["inspect", str(SAMPLES / "units_row.csv")]) == 0
    shown = capsys.readouterr().out
    assert "2019-12-01 to 2021-07-03; span 580, median step 20; unit: day" in shown
    assert (
        re.search(r"4 Area +number +10\^6 sq km +0 +value", shown) and "left out: labels" in shown
    )
    assert main(["inspect", str(SAMPLES / "three_row_header.csv")]) == 1
    output = capsys.readouterr()
    assert "3 High" in output.out and "--value" in output.err


def test_objects_are_never_joined_unasked(inspect):
    message = inspect(SAMPLES / "many_objects.csv")
    assert (
        inspect(SAMPLES / "many_objects.csv", re.search(r"--where [^,]+", message)[0])["kept"] == 24
    )
    assert "group='source_id').split()" in message
    parts = sample("many_objects.csv", group="source_id").split()
    assert list(parts) == [9001001, 9002002, 9003003]
    one = sample("many_objects.csv", where={"source_id": 9002002})
    assert parts[9002002].y.equals(one.y) and list(parts[9002002].band) == list(one.band)
    assert len(sample("many_objects.csv", group="none").y) == 72


@pytest.mark.parametrize(
    "labels", [["a", "b", "c"], [7, 12, 40], [2**62 + 1, 2**62 + 2, 2**62 + 3]]
)
@pytest.mark.parametrize("kind", ["levels", "same times", "one after another"])
def test_labels_under_any_name(write, inspect, labels, kind):
    which = np.arange(36) // 12 if kind == "one after another" else np.arange(36) % 3
    t = {"levels": T, "same times": np.repeat(T[:12], 3)}.get(kind, T.reshape(12, 3).T.ravel())
    y = Y + which * (kind == "levels")
    path = write({"t": t, "y": y, "zz": np.array(labels)[which]})
    message = inspect(path, "--value y")
    assert "'zz'" in message
    assert inspect(path, "--value y " + re.search(r"--where [^,]+", message)[0])["kept"] == 12
    assert inspect(path, "--band zz")["labels"] == {"zz": list(map(str, labels))}
    assert cj.read_table(path, value="y", where={"zz": labels[1]}).y.tolist() == list(y[which == 1])


def test_labels_that_split_nothing_are_only_noted(write):
    rng = np.random.default_rng(1)
    seasonal = np.tile(np.arange(12) % 5 * 10.0, 3) + Y
    others = {"observer": rng.choice(list("abc"), 36), "month": np.arange(36) % 12 + 1}
    table = cj.read_table(write({"t": T, "y": seasonal, **others}), time="t", value="y")
    assert table.notes == ["columns not used: observer, month"] and table.band is None


def test_a_surveys_many_columns(write):
    flags = np.arange(36) % 9 == 0
    columns = {"oid": 5 + np.arange(36) % 2, "hjd": T + 2400000.501, "mjd": T, "mag": Y}
    columns |= {"magerr": Y / 900, "catflags": 32768 * flags, "filtercode": ["zg", "zr"] * 18}
    path = write(columns | {"ra": Y[::-1], "clrcoeff": Y / 7, "clrcounc": Y / 70})
    table = cj.read_table(path)
    assert list(table.columns.values()) == [["hjd"], ["mag"], ["magerr"], ["filtercode"]]
    assert noted(table, "marks 4 row.*--flags catflags")
    assert cj.read_table(path, flags="catflags").y.tolist() == list(Y[~flags])


@pytest.mark.parametrize("marks", [(-99, -999), (-999.9, 9999), (9.969209968386869e36, -99.99)])
def test_the_advice_on_placeholders_removes_them_all(write, inspect, marks):
    path = write({"t": T, "y": np.where(np.arange(36) < 4, np.resize(marks, 36), Y)})
    for options in ("", f"--missing={marks[0]}"):
        advice = re.findall(r"--missing=(\S+)", inspect(path, options))
        np.testing.assert_array_equal(
            cj.read_table(path, missing=advice).y, [np.nan] * 4 + [*Y[4:]]
        )


def test_huge_values_are_no_placeholders(write):
    assert not cj.read_table(write({"t": T, "y": 1e44 * Y})).notes


HOURS, DAYS = (pd.date_range("1999-12-20", periods=36, freq=x) for x in ("7h", "D"))
MONTHS, WEEKS = (
    pd.date_range("1659", periods=36, freq="MS", unit="s"),
    DAYS[0] + 7 * (DAYS - DAYS[0]),
)


@pytest.mark.parametrize(
    ("header", "form", "dates"),
    [
        ("date", "%Y%m%d%H", HOURS),
        ("stamp", "%Y%m%d%H%M", HOURS),
        ("date,hour", "%Y-%m-%d,%H", HOURS),
        ("year,month,day,hhmm", "%Y,%m,%d,%H%M", HOURS),
        ("year,doy,time", "%Y,%j,%H%M", HOURS),
        ("date,time", "%d.%m.%Y,%I:%M %p", HOURS),
        ("YY,MM,DD,hh,mm", "%y,%m,%d,%H,%M", HOURS),
        ("day,month,year,hour", "%d,%b,%Y,%H", HOURS),
        ("date", "%Y%j", DAYS),
        ("year,doy", "%Y,%j", DAYS),
        ("year,week", "%G,%V", WEEKS),
        ("date", "%Y.%m", MONTHS),
        ("month", "%Y-%m", MONTHS),
        ("year,month", "%Y,%B", MONTHS),
    ],
)
def test_times_in_parts_or_packed(write, header, form, dates):
    rows = "".join(f"{x.strftime(form)},{y}\n" for x, y in zip(dates, Y))
    assert list(cj.read_table(write(f"{header},y\n{rows}")).t) == list(dates)


def test_months_across(write):
    names = "Year,Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec,J-D\n"
    rows = [",".join(map(str, [1659 + i, *row, "***"])) for i, row in enumerate(Y.reshape(3, 12))]
    table = cj.read_table(path := write("Anomalies\n" + names + "\n".join(rows)))
    assert list(table.t) == list(MONTHS) and table.y.tolist() == list(Y) and noted(table, "J-D")
    assert cj.read_table(path, value="Feb").y.tolist() == list(Y[1::12])


def test_quarters_across_with_flags(write):
    text = "unit,geo\\time\t2020Q1 \t2019Q4 \t2019Q3 \t2019Q2\n"
    text += "PC,SE\t1.5 p\t: \t2.5 \t3\nPC,DK\t4\t5\t6\t7\n"
    with pytest.raises(ValueError, match="'PC,SE', 'PC,DK'"):
        cj.read_table(write(text))
    table = cj.read_table(write(text), value="PC,SE")
    np.testing.assert_array_equal(table.y, [1.5, np.nan, 2.5, 3])
    assert table.t[1] == pd.Timestamp("2019-10-01")


@pytest.mark.parametrize(
    ("top", "names"),
    [
        ("TIMESTAMP,RECORD,Temp\nTS,RN,Deg C\n,,Avg\n", ["RECORD", "Temp"]),
        ("datetime,stage,flow\n20d,14n,14n\n", ["stage", "flow"]),
        ("Price,Close,Close\nTicker,A,B\nDate,,\n", ["Close A", "Close B"]),
        ("Site,North,Upper\ndate,a,b\n", ["a", "b"]),
        ("date,a,b\n----,--,--\n", ["a", "b"]),
    ],
)
def test_rows_around_the_names(write, top, names):
    rows = "".join(f"{x.date()},{t},{y}\n" for x, t, y in zip(DAYS, T, Y))
    table = cj.read_table(write(top + rows), value=[2, 3])
    assert table.columns["value"] == names and list(table.t) == list(DAYS)


def test_a_repeated_header_joins_pages_but_not_series(write):
    rows = [f"{t},{y}\n" for t, y in zip(T, Y)]
    pages = cj.read_table(write("".join(["t,y\n", *rows[:20], "t,y\n", *rows[20:]])))
    assert pages.y.tolist() == list(Y) and noted(pages, "again on line 22")
    twice = cj.read_table(write("".join(["t,y\n", *rows, "t,y\n", *rows])))
    assert len(twice.y) == 36 and noted(twice, "--table 2")
    with pytest.raises(ValueError, match="line 22"):
        cj.read_table(write("".join(["t,y\n", *rows[:20], "gauge,down\n", *rows[20:]])))


@pytest.mark.slow
def test_every_public_file_is_read_or_its_advice_leads_there(inspect):
    shared("README.md")
    for path in FOLDER.glob("*/*"):
        options = ""
        for _ in range(4):
            if isinstance(facts := inspect(path, options), dict):
                break
            if "each be the series" in facts:
                options += " --value " + re.search(r"column (\d+)", facts)[1]
            else:
                options += " " + re.search(r"--(missing=\S+|where [^,]+|time none)", facts)[0]
        assert facts["kept"] >= 2 and (facts["time"] or "--time none" in options), path
    five = cj.read_table(shared("lightcurves/1627677"), value=8, missing=-99.99)
    one = cj.read_table(shared("lightcurves/s82_1627677_r.csv"))
    assert five.t.tolist() == one.t.tolist() and five.yerr.tolist() == one.yerr.tolist()


def test_dates_before_1678_have_a_clock(write, inspect):
    rows = "".join(f"{x.strftime('%Y-%m')},{y}\n" for x, y in zip(MONTHS, Y))
    assert inspect(write(f"month,y\n{rows}"))["time"]["span"] == 35
