"""Binary formats, compression, and what is no table."""

import bz2
import gzip
import importlib.util
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.time import Time

import carmajax as cj
from carmajax.files.formats import base

T = 59000 + np.cumsum(np.random.default_rng(0).uniform(0.5, 3, 30))
Y = np.where(np.arange(30) == 4, np.nan, 15 + 0.1 * np.sin(T))
FRAME = pd.DataFrame({"mjd": T, "flux": Y, "flux_err": Y / 500, "band": ["g", "r"] * 15})
TEXT = FRAME.to_csv(index=False).encode()


def zipped(**members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def by_astropy(name):
    return lambda path: Table.from_pandas(FRAME).write(path, format=name)


WRITERS = {
    "fits": by_astropy("fits"),
    "ecsv": by_astropy("ascii.ecsv"),
    "ipac": by_astropy("ascii.ipac"),
    "votable": by_astropy("votable"),
    "parquet": FRAME.set_index("mjd").to_parquet,
    "feather": FRAME.to_feather,
    "stata": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "old stata": lambda path: FRAME.to_stata(path, write_index=False),
    "text": lambda path: path.write_bytes(TEXT),
}
PACKERS = [bytes, gzip.compress, bz2.compress, lzma.compress, lambda x: zipped(a=x, README="Hi")]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.dat"


def read(path, content, **options):
    path.write_bytes(content)
    return cj.read_table(path, **options)


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_in_each_packing_and_cut_short(path, name):
    WRITERS[name](path)
    raw = path.read_bytes()
    for pack in PACKERS:
        table = read(path, pack(raw))
        np.testing.assert_array_equal([table.t, table.y, table.yerr], [T, Y, Y / 500])
        assert table.band.tolist() == ["g", "r"] * 15
        if pack is not bytes or name not in ("text", "ecsv", "ipac"):
            with pytest.raises(ValueError, match="damaged"):
                read(path, pack(raw)[: len(pack(raw)) * 2 // 3])


@pytest.mark.parametrize("name", ["fits", "votable", "parquet", "feather", "ecsv"])
def test_a_missing_library_gives_the_install_line(path, monkeypatch, name):
    WRITERS[name](path)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    if name == "ecsv":  # which is text too
        table = cj.read_table(path)
        assert table.t.tolist() == list(T) and "pip install astropy" in table.notes[0]
        return
    with pytest.raises(ValueError, match="pip install (astropy|pyarrow)"):
        cj.read_table(path)


def test_a_votable_with_a_word_among_its_numbers(path):
    WRITERS["votable"](path)
    with pytest.raises(ValueError, match="oops"):
        read(path, path.read_bytes().replace(b"<TD>15.", b"<TD>oops15.", 1))


def test_a_tess_light_curve(path):
    quality = 128 * (np.arange(30) % 10 == 9)
    names = "TIME TIMECORR CADENCENO SAP_FLUX SAP_FLUX_ERR PDCSAP_FLUX PDCSAP_FLUX_ERR QUALITY"
    times = np.where(np.arange(30) == 4, np.nan, T)
    columns = [times, T / 1e7, np.arange(30), Y + 1, Y / 400, Y, Y / 500, quality]
    curve = fits.BinTableHDU(Table(columns, names=names.split()), name="LIGHTCURVE")
    other = fits.BinTableHDU(Table.from_pandas(FRAME[:20]), name="OTHER")
    fits.HDUList([fits.PrimaryHDU(), curve, other, fits.ImageHDU(np.ones((3, 3)))]).writeto(path)
    table, good = cj.read_table(path), (quality == 0) & ~np.isnan(Y)
    np.testing.assert_array_equal([table.t, table.y, table.yerr], [T[good], Y[good], Y[good] / 500])
    assert "--table 2 OTHER" in table.notes[0] and "3 row(s) flagged" in table.notes[1]
    raw = cj.read_table(path, value="SAP_FLUX", flags="none")
    assert len(raw.y) == 29 and raw.columns["error"] == ["SAP_FLUX_ERR"]
    assert len(cj.read_table(path, table="other").y) == 20


def test_units_masks_and_astropy_times(path):
    columns = {"time": Time(T, format="mjd"), "flux": MaskedColumn(T, mask=np.isnan(Y), unit="mJy")}
    Table(columns | {"flux_err": T * 1e-6 * units.Jy}).write(path, format="ascii.ecsv")
    table = cj.read_table(path)
    np.testing.assert_allclose([table.t, table.y, table.yerr], [T, T + 0 * Y, T * 1e-3])


def test_typed_dates_and_long_ids(path):
    dates, ids = pd.date_range("2024-03-30", periods=30, freq="h", tz="Europe/Paris"), 2**62 + 1
    pd.DataFrame({"y": Y, "id": ids + np.arange(30) // 15, "a": [[1]] * 30}, dates).to_parquet(path)
    with pytest.raises(ValueError, match=f"--where id={ids},"):
        cj.read_table(path)
    second = cj.read_table(path, group="id").split()[ids + 1]
    assert list(second.t) == list(dates[15:]) and str(second.t.tz) == "Europe/Paris"


def test_an_archive_of_several_files(path):
    both = zipped(a=TEXT, b=FRAME[:8].to_csv().encode())
    with pytest.raises(ValueError, match="--member"):
        read(path, both)
    assert len(read(path, both, member="b").y) == 8


@pytest.mark.parametrize("option", ["separator", "encoding", "sheet", "table", "member"])
def test_an_option_of_another_format_is_refused(path, option):
    FRAME.to_parquet(path)
    with pytest.raises(ValueError, match=f"--{option} is only for"):
        cj.read_table(path, **{option: "1"})


def test_the_limit_holds_after_decompression(path, monkeypatch):
    monkeypatch.setattr(base, "LARGEST", 2**16)
    many = pd.DataFrame({"t": np.zeros(10**5), "y": 1.0})
    contents = [pack(many.to_csv(index=False).encode()) for pack in PACKERS[1:]]
    many.to_feather(path, compression="zstd")
    for content in (*contents, many.to_parquet(), path.read_bytes()):
        assert len(content) < 2**16
        with pytest.raises(ValueError, match="over the limit"):
            read(path, content)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"<!DOCTYPE html><html>404</html>", "web page"),
        (b'{"t": [1, 2], "y": [3, 4]}', "JSON"),
        (b"\x89HDF\r\n\x1a\n" + bytes(50), "xarray"),
        (b"version https://git-lfs.github.com/spec/v1\nsize 12", "git lfs pull"),
        (zipped(**{"header.npy": b""}), "saved fit"),
        (b'<VOTABLE><BINARY><STREAM href="other.bin"/></BINARY></VOTABLE>', "not fetched"),
    ],
)
def test_other_files_are_named(path, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(path, content)


def test_a_workbook_with_far_formatting_and_uncomputed_formulas(path):
    book = openpyxl.Workbook()
    book.active.append(["t", "y"])
    for i, t in enumerate(T):
        book.active.append([t, "=A2*2" if i == 4 else Y[i]])
        book.active.cell(i + 1, 16384).number_format = "0.00"
    book.save(path)
    table = cj.read_table(path)
    np.testing.assert_allclose(table.y, Y)
    assert len(table.notes) == 1 and "1 formula(s) have no stored value" in table.notes[0]


def test_a_cyrillic_code_page(path):
    text = "Среднесуточная температура воздуха\nдата;температура\n" + "".join(
        f"{day}.01.2024;{day % 7},5\n" for day in range(10, 30)
    )
    assert read(path, text.encode("cp1251")).columns["value"] == ["температура"]


SAMPLES = Path(__file__).with_name("samples")
# What R was given, to write the samples.
FROM_R = np.where(np.arange(24) == 2, np.nan, np.round(10 + np.sin(np.arange(1, 25)), 2))
DAYS = pd.date_range("2021-01-06", periods=24, freq="2D")


@pytest.mark.parametrize(
    ("name", "value", "times"),
    [
        ("flows", None, DAYS),
        ("indexed", None, DAYS),
        ("monthly", "north", pd.date_range("1999-11", periods=24, freq="MS")),
        ("yearly", None, range(1871, 1895)),
        ("prices", "close", pd.date_range("2019-04-15", periods=24, tz="UTC")),
        ("grid", "level", range(1, 25)),
        ("bare", None, range(24)),
    ],
)
def test_the_objects_of_r(name, value, times):
    table = cj.read_table(SAMPLES / "objects.rda", table=name, value=value)
    np.testing.assert_array_equal(table.y, FROM_R)
    assert list(table.y.index) == list(times) and "other tables" in table.notes[0]


def test_other_files_of_r_and_spss(monkeypatch):
    assert list(cj.read_table(SAMPLES / "flows.rds").t) == list(DAYS)
    counts = cj.read_table(SAMPLES / "objects.rda", table="stamped").y
    assert counts.index[0] == pd.Timestamp("2021-03-27 12:00Z") and counts.isna().sum() == 1
    np.testing.assert_array_equal(
        cj.read_table(SAMPLES / "declared_gap.sav").y[:3], [1.5, np.nan, 0]
    )
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    for name, words in (("flows.rds", "R data"), ("declared_gap.sav", "SPSS")):
        with pytest.raises(ValueError, match=rf"{words}.*carmajax\[stats\]"):
            cj.read_table(SAMPLES / name)


def test_a_votable_whose_query_fell_short(path):
    WRITERS["votable"](path)
    raw, info = path.read_bytes(), b'<INFO name="QUERY_STATUS" value="%s">timeout</INFO></RESOURCE>'
    assert "OVERFLOW" in read(path, raw.replace(b"</RESOURCE>", info % b"OVERFLOW")).notes[0]
    with pytest.raises(ValueError, match=r"query failed \(timeout\)"):
        read(path, raw.replace(b"</RESOURCE>", info % b"ERROR"))


def test_a_fits_null_is_given_before_scaling(path):
    stored = np.where(np.isnan(Y), -32768, np.arange(30) % 7).astype(np.int16)
    part = fits.BinTableHDU(Table({"mjd": T, "mag": stored}))
    part.header.update(TNULL2=-32768)
    part.writeto(path)
    with fits.open(path, mode="update") as parts:
        parts[1].header.update(TSCAL2=0.001, TZERO2=15.0)
    np.testing.assert_allclose(cj.read_table(path).y, 15 + 0.001 * stored + 0 * Y)


@pytest.mark.parametrize("name", ["fits", "parquet"])
def test_one_row_of_vectors(path, name):
    columns = {"mjd": [T], "flux": [Y], "flux_err": [Y / 500]} | (
        {"ra": [1.5]} if name == "fits" else {}
    )
    Table(columns).write(path, format=name) if name == "fits" else pd.DataFrame(columns).to_parquet(
        path
    )
    table = cj.read_table(path)
    np.testing.assert_array_equal([table.t, table.y, table.yerr], [T, Y, Y / 500])


@pytest.mark.parametrize(
    ("mission", "harmful", "harmless"), [("TESS", 16, 64), ("Kepler", 256, 16)]
)
def test_a_mission_drops_only_the_rows_that_its_flags_spoil(path, mission, harmful, harmless):
    quality = np.resize([0, harmless, harmful + harmless], 30)
    curve = fits.BinTableHDU(Table({"TIME": T, "SAP_FLUX": T, "QUALITY": quality}))
    curve.header["TELESCOP"] = mission
    curve.writeto(path)
    table = cj.read_table(path)
    assert table.t.tolist() == list(T[quality <= harmless]) and "drops 10 more" in table.notes[0]
    assert len(cj.read_table(path, flags="QUALITY").y) == 10


def test_a_files_unit_of_time_reaches_the_fit(path):
    Table({"time": 86_400 * (T - T[0]) * units.s, "flux": Y}).write(path, format="ascii.ecsv")
    table, model = cj.read_table(path), cj.CARMA([0.3], [1.0], 15.0)
    assert "times in seconds" in repr(table)
    expected = pytest.approx(float(cj.loglik(model, Y, t=T)))
    assert cj.loglik(model, **table.data, time_unit="day") == expected
    assert cj.loglik(model, table.y, t=table.t / 86_400, time_unit="day") == expected


def test_times_in_single_precision_have_a_note(path):
    FRAME.assign(mjd=np.float32(T + 2_400_000)).to_parquet(path)
    assert "rounds them to 0.25" in cj.read_table(path).notes[0]
