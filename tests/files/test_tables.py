"""One table, saved in many ways, reads the same; what is ambiguous names its option."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import carmajax as cj
from carmajax.files.formats import base
from tests.shared_data import shared

DATES = pd.date_range("1999-12-20", periods=20)
VALUES = np.round(1200 * np.sin(np.arange(20.0)) + 0.25, 2)


def text(separator=",", date="%Y-%m-%d", number="{:.2f}".format, header=("date", "café")):
    rows = [header] * bool(header) + [(d.strftime(date), number(v)) for d, v in zip(DATES, VALUES)]
    return "".join(separator.join(row) + "\n" for row in rows)


def european(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return cj.read_table(path, **options)

    return read


FORMS = {
    "plain": text(),
    "tabs": text("\t"),
    "aligned": text("    "),
    "bars": text(" | "),
    "european": text(";", "%d.%m.%Y", european),
    "quoted thousands": text(number='"${:,.2f}"'.format),
    "declared separator": "sep=;\n" + text(";"),
    "mark": text().encode("utf-8-sig"),
    "utf-16": text("\t").encode("utf-16"),
    "utf-16 without a mark": text().encode("utf-16-le"),
    "code page": text().encode("cp1252"),
    "windows lines": text().replace("\n", "\r\n"),
    "old mac lines": text().replace("\n", "\r"),
    "double spaced": text().replace("\n", "\n\n"),
    "trailing separators": text().replace("\n", ",,\n") + ",,,\n",
    "titles": "Report 2024,\nUnits: tonnes,\n,\n" + text() + "\nSource: an office,\n",
    "total": text() + "Total,12.5\n",
    "comments": "# made by hand, 3 times\n#\n" + text(),
    "commented header": "# " + text(" "),
    "units": text().replace("é\n", "é\n(day),[kg]\n"),
    "american": text(date="%m/%d/%Y"),
    "british": text(date="%d/%m/%Y"),
    "two-digit years": text(date="%d-%b-%y"),
    "words": text(";", "%B %d, %Y"),
    "compact": text(date="%Y%m%d"),
    "midnights": text(date="%Y-%m-%d 00:00:00"),
    "parts": text(date="%Y,%m,%d", header=("Year", "Month", "Day", "café")),
    "row numbers": pd.DataFrame({"date": DATES, "café": VALUES}).to_csv(),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_the_same(read, form):
    table = read(FORMS[form])
    np.testing.assert_array_equal(table.y, VALUES)
    assert list(table.t) == list(DATES) and table.columns["value"] == ["café"]


def test_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes"])
    sheet = book.create_sheet("data")
    for row in [["A title"], [], [None, "date", "café"], *zip([None] * 20, DATES, VALUES)]:
        sheet.append(row)
    book.save(tmp_path / "book.xlsx")
    table = cj.read_table(tmp_path / "book.xlsx")
    np.testing.assert_array_equal(table.y, VALUES)
    assert list(table.t) == list(DATES)
    book.copy_worksheet(sheet)
    book.save(tmp_path / "book.xlsx")
    with pytest.raises(ValueError, match="--sheet"):
        cj.read_table(tmp_path / "book.xlsx")


@given(
    values=st.lists(
        st.floats(-1e6, 1e6).map(lambda x: x + 0.123456), min_size=8, max_size=20, unique=True
    ),
    separator=st.sampled_from([",", ";", "\t", " "]),
    header=st.booleans(),
)
def test_numbers_come_back_exactly(tmp_path_factory, values, separator, header):
    path = tmp_path_factory.mktemp("table") / "table.txt"
    frame = pd.DataFrame({"t": 0.5 + np.arange(len(values)), "y": values})
    frame.to_csv(path, sep=separator, header=header, index=False, decimal=".,"[separator == ";"])
    table = cj.read_table(path, missing="none")
    assert table.y.tolist() == values and table.t.tolist() == frame["t"].tolist()


def test_a_light_curve_without_a_header(read):
    table = read(
        "".join(
            f"{5e4 + 1.5 * i} {15 + v / 1e4:.4f} 0.0{i % 3 + 1}\n" for i, v in enumerate(VALUES)
        )
    )
    assert table.columns == {
        "time": ["column 1"],
        "value": ["column 2"],
        "error": ["column 3"],
        "band": [],
    }
    assert table.yerr[:3].tolist() == [0.01, 0.02, 0.03]


@pytest.mark.parametrize("mark", [".", "NA", "", "#N/A", "NaN"])
def test_missing_values(read, mark):
    y = read(text().replace(",0.25", f",{mark}")).y
    np.testing.assert_array_equal(y, [np.nan, *VALUES[1:]])


@pytest.mark.parametrize(
    ("content", "option", "options", "expected"),
    [
        (
            "d,y\n01/02/2020,5\n01/03/2020,7\n01/04/2020,6\n",
            "--date-order",
            {"date_order": "dmy"},
            [5, 7, 6],
        ),
        ("t,a,b\n1,5,3\n2,7,9\n3,6,4\n", "--value", {"value": "b"}, [3, 9, 4]),
        ("a,b\n5,3\n7,9\n6,4\n", "--time", {"time": "none", "value": 1}, [5, 7, 6]),
        ("t,y\n1,5\n2,-99\n3,6\n4,7\n5,4\n", "--missing", {"missing": -99}, [5, np.nan, 6, 7, 4]),
        (
            "t;y\n1;1,234\n2;2,345\n3;1,111\n",
            "--decimal",
            {"decimal": "comma"},
            [1.234, 2.345, 1.111],
        ),
        ("3,5\n2,25\n4,1\n1,5\n", "--separator", {"separator": "none"}, [3.5, 2.25, 4.1, 1.5]),
        ("t,y\n1,5\n2,oops\n3,6\n", "line 3.*--missing", {"missing": "oops"}, [5, np.nan, 6]),
        ("t,y\n1,oops\n2,5\n3,6\n", "line 2.*--missing", {"missing": "oops"}, [np.nan, 5, 6]),
        ("t,y\n1,5\n2,6\n3,oops\n", "line 4.*--missing", {"missing": "oops"}, [5, 6, np.nan]),
    ],
)
def test_what_is_ambiguous_names_the_option(read, content, option, options, expected):
    with pytest.raises(ValueError, match=option):
        read(content)
    np.testing.assert_array_equal(read(content, **options).y, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "no numbers"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 9, "not text"),
        (b"PK\x03\x04", "xlsx"),
    ],
)
def test_what_is_no_table_is_refused(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_the_size_limit(read, monkeypatch):
    monkeypatch.setattr(base, "LARGEST", 100)
    with pytest.raises(ValueError, match="limit"):
        read(text())


@pytest.mark.parametrize(
    ("name", "message", "options", "rows", "first"),
    [
        ("bonds/w-Aaa.txt", None, {}, 2467, 4.43),
        ("fred/DGS10.csv", None, {}, 15945, 4.06),
        ("fred/FEDFUNDS_excel_export.csv", None, {}, 830, 0.8),
        ("lightcurves/RRLyrae.txt", None, {}, 640, 17.464),
        ("lightcurves/MACHO_48.2620.2719.csv", "--missing", {"missing": -99}, 381, 18.95),
        ("lightcurves/1627677", "--value", {"value": 2, "missing": -99.99}, 68, 20.178),
        ("macro/USA.csv", "--value", {"value": "pi"}, 175, 2.0268),
        ("macro/bqdata.csv", "--value", {"value": "LHMUR"}, 159, 3.133333333),
    ],
)
def test_public_files(name, message, options, rows, first):
    if message:
        with pytest.raises(ValueError, match=message):
            cj.read_table(shared(name))
    table = cj.read_table(shared(name), **options)
    assert abs(len(table.y) - rows) <= 1 and table.y.iloc[0] == first and table.t is not None
