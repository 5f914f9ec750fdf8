"""A known table, in any spelling, comes back or is refused in words; so does any damage to it."""

import contextlib
import gzip
import os
import random
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from carmajax.files.formats import decoding, text

# For a longer search, set this to a larger multiple.
EFFORT = int(os.environ.get("CARMAJAX_FUZZ", "1"))
DATES = ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d-%b-%Y", "%Y%m%d", "%Y/%m/%d", "%B %d, %Y"]
CLOCKS = ["%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M", "%Y-%m-%dT%H:%M:%SZ", "%d.%m.%Y %H:%M"]
CLOCKS += ["%Y-%m-%d %H:%M:%S.%f%z", "%Y-%m-%d %H:%M CET", "%d.%m.%Y %H:%M - %d.%m.%Y %H:59"]


def spelled(seed):
    """The bytes of a table, any options that it needs, and its times, values and bands."""
    pick, rng = random.Random(seed), np.random.default_rng(seed)
    rows, separator = pick.choice([30, 150]), pick.choice([",", ";", "\t", "|", " ", "   "])
    form, comma = pick.choice([None] * 4 + DATES + CLOCKS), pick.random() < 0.3
    y = np.round(rng.normal(pick.choice([0, 5000]), pick.choice([3, 900]), rows), 2)
    t = np.round(5e4 + np.cumsum(rng.uniform(0.1, 3, rows)), 4)
    if form:
        zone = "UTC" if form.endswith("Z") else "Europe/Paris" if form.endswith("z") else None
        t = pd.date_range("1999-12-20", periods=rows, freq="7h" if "%H" in form else "D", tz=zone)
    blank = separator.strip() or separator == "\t"
    mark = pick.choice(["NA", "NaN", ".", "null", "#N/A", "-99999", "gap"] + [""] * bool(blank))
    y[rng.integers(1, rows, pick.choice([0, 3]))] = np.nan
    band = np.resize(["g", "r", "i"], rows) if pick.random() < 0.3 else None
    thousands, quoted = pick.choice(["", "", ","]), pick.random() < 0.2

    def number(x, digits):
        plain = mark if np.isnan(x) else f"{x:{thousands}.{digits}f}"
        return plain.translate(str.maketrans(",.", ".,")) if comma and x == x else plain

    def line(*cells):
        return separator.join(f'"{x}"' if quoted or separator[0] in x else x for x in cells)

    tail = [[] if band is None else [x] for x in (y if band is None else band)]
    lines = [
        line(x.strftime(form) if form else number(x, 4), number(v, 2), *more)
        for x, v, more in zip(t, y, tail)
    ]
    for _ in range(pick.choice([0, 0, 2])):
        lines.insert(pick.randrange(rows), pick.choice(["", "# checked 2 times"]))
    if pick.random() < 0.8:
        units = [line("(day)", "[kg]", *["-"] * len(tail[0]))] * (pick.random() < 0.3)
        lines[:0] = [line("time", "débit", *["band"] * len(tail[0])), *units]
        titles = [[], ["Gauge 7 at the bridge", ""], ["# made in 2024"], [line("Unit:", "kg"), ""]]
        lines[:0] = pick.choice(titles)
    lines += pick.choice([[], [], ["", "Source: an office"], [line("Total", number(12.5, 2))]])
    ending = pick.choice(["\n", "\n", "\r\n", "\r"])
    raw = (ending.join(lines) + pick.choice([ending, ""])).encode(
        pick.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "cp1252"])
    )
    needed = {"missing": mark} if mark in ("gap", "-99999") and np.isnan(y).any() else {}
    return pick.choice([bytes, bytes, gzip.compress])(raw), needed, (t, y, band)


@contextlib.contextmanager
def in_short_runs():
    """So that small files take the way of long ones."""
    with mock.patch.object(text, "EDGE", 200), mock.patch.object(decoding, "PIECE", 1500):
        yield


WAYS = [pytest.param(contextlib.nullcontext, marks=pytest.mark.slow), in_short_runs]


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_every_spelling_comes_back(tmp_path, way):
    path = tmp_path / "table"
    for seed in range(120 * EFFORT):
        raw, needed, (t, y, band) = spelled(seed)
        path.write_bytes(raw)
        with way():
            if needed:
                with pytest.raises(ValueError, match="--missing"):
                    cj.read_table(path)
            table = cj.read_table(path, **needed)
        assert list(table.t) == list(t), seed
        np.testing.assert_array_equal(table.y, y, str(seed))
        np.testing.assert_array_equal(table.band, band, str(seed))


def test_a_fault_deep_in_a_long_file_has_its_line(tmp_path):
    rows = [f"{i},{i % 17}.5" for i in range(20_000)]
    rows[12_345] = "12345,oops"
    (tmp_path / "long").write_text("\n".join(["t,y", *rows]))
    with pytest.raises(ValueError, match="line 12347: 'oops'"):
        cj.read_table(tmp_path / "long")
    y = cj.read_table(tmp_path / "long", missing="oops").y
    np.testing.assert_array_equal(y, np.where(y.index == 12_345, np.nan, y.index % 17 + 0.5))


PIECES = [
    *b'",;\t\n\r -.:0#e>|\x00\xff',
    b"1e999",
    b"\n\n",
    b"9" * 30,
    b"2024-02-30",
    b"25:61",
    b"inf",
    b" - ",
    b" CEST",
    b"29.999",
    b"*",
    b"%",
    b"2011 Q1",
]


def nested_parquet():
    curves = [{"mjd": [1.0, 2.5, 3.0], "mag": [15.1, 15.3, 15.2]}, {"mjd": [], "mag": []}]
    return pd.DataFrame({"lc": curves}).to_parquet(compression=None)


def damaged(raw, pick):
    raw = bytearray(raw)
    for _ in range(pick.choice([1, 2, 8])):
        start = pick.randrange(min(len(raw), pick.choice([60, len(raw)])) + 1)
        piece = pick.choice([*PIECES, b"", raw[pick.randrange(len(raw) + 1) :][:40]])
        end = start + pick.choice([0, 1, 1, 1, 5, 30, 10**6])
        raw[start:end] = [piece] if isinstance(piece, int) else piece
    return bytes(raw)


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_damaged_files_are_read_or_refused_in_our_own_words(tmp_path, way):
    folders = (Path(__file__).with_name(x) for x in ("samples", "downloads"))
    samples = [x.read_bytes() for folder in folders for x in sorted(folder.iterdir())]
    samples += [nested_parquet()] * 3
    path, counts = tmp_path / "table", [0, 0]
    for seed in range(300 * EFFORT):
        pick = random.Random(seed)
        path.write_bytes(damaged(pick.choice([spelled(seed)[0], pick.choice(samples)]), pick))
        options = pick.choice(
            [{}] * 9 + [{"value": 2}, {"time": "1,2"}, {"group": 1}, {"flags": 3}]
        )
        try:
            with way():
                table = cj.read_table(path, **options)
        except ValueError as error:
            frames = pytest.ExceptionInfo.from_exception(error).traceback
            assert str(frames[-1].statement).strip().startswith("raise"), (seed, error)
            assert Path(frames[-1].path).is_relative_to(Path(cj.__file__).parent), (seed, error)
            counts[0] += 1
        else:
            assert not np.isinf(table.y).any() and (table.t is None or not table.t.hasnans), seed
            counts[1] += 1
    assert min(counts) > 25
