"""Long tables: each object's row is its single fit, however the rows are stored and shared out."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import carmajax as cj
from carmajax.cli import main
from carmajax.results.catalogue import stream
from tests.batch.programs import wait_for

COLUMNS = {"by": "id", "time": "mjd", "value": "mag", "error": "magerr"}
FIRST = 2**62 + 1  # no float holds these labels


def survey(objects, seed=0):
    rng, tables = np.random.default_rng(seed), []
    for i in range(objects):
        t = np.sort(rng.uniform(0, 300, rng.integers(40, 70)))
        root = np.linalg.cholesky(np.exp(-abs(t - t[:, None]) / 10) + 0.01 * np.eye(len(t)))
        y, yerr = 20 + root @ rng.normal(size=len(t)), rng.uniform(0.08, 0.12, len(t))
        tables.append(pd.DataFrame({"id": FIRST + i, "mjd": t, "mag": y, "magerr": yerr}))
    return pd.concat(tables, ignore_index=True)


def single(rows, **keywords):
    return cj.fit(rows.mag, (1, 0), t=rows.mjd, yerr=rows.magerr, **keywords)


def scattered(table, folder, files=3):
    folder.mkdir()
    for i, rows in enumerate(
        np.array_split(np.random.default_rng(0).permutation(len(table)), files)
    ):
        table.iloc[rows].to_parquet(folder / f"{i}.parquet", row_group_size=100)
    return folder


def assert_same(found, expected):
    pd.testing.assert_frame_equal(found, expected, rtol=1e-4, check_index_type=False)


@pytest.fixture(scope="module")
def small():
    table = survey(12)
    table.loc[table.id == FIRST + 2, "mag"] = 1.0
    table.loc[table.index[table.id == FIRST + 5][3], "magerr"] = -1.0
    table.loc[table.index[table.id == FIRST + 7][3], "mag"] = np.nan
    table.loc[table.index[table.id == FIRST + 8][3], "mjd"] = np.nan
    table.loc[table.index[table.id == FIRST + 10][3], "mag"] = np.inf
    table = table.drop(table.index[table.id == FIRST + 9][1:])
    return table, cj.fit_many(table, (1, 0), **COLUMNS)


def test_each_row_is_the_single_fit_and_bad_objects_stand_alone(small):
    table, found = small
    assert found.labels == [FIRST + i for i in range(12)]
    reasons = {FIRST + 2: "constant", FIRST + 5: "negative", FIRST + 9: "too few"}
    reasons |= {FIRST + 10: "inf"}
    assert "1 row(s) without a time are left out" in found.notes
    assert all(reasons.pop(label) in why for label, why in found.failures.items()) and not reasons
    for i in (0, 7, 11):
        fit, row = single(table[table.id == FIRST + i]), found.to_frame().loc[FIRST + i]
        np.testing.assert_allclose([found.params[i], found.stderr[i]], [fit.params, fit.stderr])
        assert (row.bic, row.nobs, bool(row.status)) == (fit.bic, fit.nobs, bool(fit.warnings))
    assert found[FIRST + 11].loglik == fit.loglik and "4 failed" in found.summary()


@pytest.mark.parametrize("form", ["shuffled", "polars", "arrow", "folder", "csv", "executor"])
def test_storage_order_and_chunks_change_nothing(small, form, tmp_path):
    table, keywords = small[0].sample(frac=1, random_state=1), {"chunk_size": 1 + len(form) % 4}
    if form == "csv":
        table.to_csv(tmp_path / "rows.csv", index=False)
        table = tmp_path / "rows.csv"
    elif form in ("folder", "executor"):
        table, keywords["out"] = (
            scattered(table, tmp_path / "rows"),
            tmp_path / "rows" / "out.parquet",
        )
    elif form != "shuffled":
        table = (pl.from_pandas if form == "polars" else pa.Table.from_pandas)(table)
    with ThreadPoolExecutor(2) as pool:
        keywords |= {"executor": pool} if form == "executor" else {}
        found = cj.fit_many(table, (1, 0), **COLUMNS, **keywords)
    assert_same(
        found.to_frame().drop(columns="failure"), small[1].to_frame().drop(columns="failure")
    )
    assert found.failures.keys() == small[1].failures.keys()
    assert found[FIRST].loglik == pytest.approx(small[1].loglik[0])
    assert not list(tmp_path.rglob("*.parts"))


def test_the_command_finds_the_columns_and_labels_stay_text(small, tmp_path, capsys):
    names = {FIRST: "=1+1", FIRST + 1: "007", FIRST + 3: 'a,"b"\n'}
    table = small[0][small[0].id.isin(names)].assign(id=lambda x: x.id.map(names))
    table.to_parquet(tmp_path / "rows.parquet")
    options = ["--by", "id", "--order", "1", "0", "--out", str(tmp_path / "out.csv")]
    assert main(["batch", str(tmp_path / "rows.parquet"), *options]) == 0
    assert "error: magerr" in capsys.readouterr().out
    written = pd.read_csv(tmp_path / "out.csv", dtype={"id": str})
    assert written.id.tolist() == ["007", "'=1+1", 'a,"b"\n']
    np.testing.assert_allclose(written.loglik, small[1].loglik[[1, 0, 3]])
    again = cj.fit_many(table, (1, 0), **COLUMNS, out=tmp_path / "out.csv")
    assert again.labels == sorted(names.values())


def test_a_run_resumes_from_the_parts_that_still_hold(small, tmp_path, monkeypatch):
    table, fitted = small[0].copy(), []
    keywords = COLUMNS | {"checkpoint": tmp_path, "chunk_size": 3}
    cj.fit_many(table, (1, 0), **keywords)
    original, parts = stream.result_table, sorted(tmp_path.glob("part-*"))
    monkeypatch.setattr(stream, "result_table", lambda *x: fitted.append(1) or original(*x))
    parts[0].write_bytes(parts[0].read_bytes()[:-20])
    assert_same(cj.fit_many(table, (1, 0), **keywords).to_frame(), small[1].to_frame())
    table.loc[0, "mag"] += 1
    assert cj.fit_many(table, (1, 0), **keywords).loglik[0] != small[1].loglik[0]
    assert len(fitted) == 2 < len(parts)


def test_what_a_catalogue_cannot_do_is_refused(small, tmp_path):
    table = small[0]
    table.to_parquet(path := tmp_path / "rows.parquet")
    forking = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    for source, changes, words in [
        (table, {"value": "flux"}, "no column"),
        (table, {"yerr": 0.1}, "takes no t, yerr"),
        (table, {"by": None}, "needs by="),
        (table, {"max_order": 2}, "no other model"),
        (table, {"out": tmp_path / "out.txt"}, ".parquet or .csv"),
        (table, {"executor": forking}, "spawn"),
        (table.assign(id=table.id.where(table.index > 0)), {}, "no label"),
        (table.assign(mag=1.0), {}, "every object failed"),
        (path, {"out": path}, "overwrite"),
    ]:
        with pytest.raises(ValueError, match=words):
            cj.fit_many(source, (1, 0), **COLUMNS | changes)


@pytest.mark.slow
def test_orders_features_dates_bands_and_regressors():
    table = survey(4)
    rows = table[table.id == FIRST]
    found = cj.fit_many(table, max_order=2, features=True, **COLUMNS).to_frame().iloc[0]
    best = cj.select_order(rows.mag, 2, t=rows.mjd, yerr=rows.magerr).best
    assert (found.p, found.q) == best.model.order
    assert found["upper[time_scale]"] == pytest.approx(best.features().upper["time_scale"])
    dated = table.assign(
        mjd=pd.Timestamp("2020") + pd.to_timedelta(table.mjd, "D"), x=np.sin(table.mjd)
    )
    found = cj.fit_many(dated, (1, 0), regressors=["x"], **COLUMNS)
    assert found.time_unit == "day" and found.param_names[-1] == "beta[x]"
    assert found.loglik[0] == pytest.approx(single(rows, regressors=np.sin(rows.mjd)).loglik)
    table["band"] = np.where((table.index % 2 == 0) | (table.id == FIRST + 1), "r", "g")
    found, rows = (
        cj.fit_many(table, (1, 0), diagonal=True, band="band", **COLUMNS),
        table.loc[rows.index],
    )
    assert found.loglik[0] == pytest.approx(single(rows, diagonal=True, band=rows.band).loglik)
    assert "band 'g'" in found.failures[FIRST + 1]


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    table = survey(3000, 1)
    folder = scattered(table, tmp_path_factory.mktemp("large") / "rows", 4)
    found = cj.fit_many(table, (1, 0), **COLUMNS)
    for i in (0, 1234, 2999):
        np.testing.assert_allclose(
            found.params[i], single(table[table.id == FIRST + i]).params, rtol=1e-4
        )
    return folder, found.to_frame()


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(large, tmp_path):
    from distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        victim, killed = next(iter(client.run(os.getpid).values())), []

        def kill():
            wait_for(lambda: list(tmp_path.glob("*.parts/part-*")))
            os.kill(victim, signal.SIGKILL)
            killed.append(not (tmp_path / "out.parquet").exists())

        threading.Thread(target=kill).start()
        found = cj.fit_many(
            large[0], (1, 0), executor=client, out=tmp_path / "out.parquet", **COLUMNS
        )
        assert killed == [True]
        assert_same(found.to_frame(), large[1])
        for count in (6, 300):
            keywords = {"model": cj.CARMA([0.5], [1.0]), "n": 100, "replications": count, "key": 0}
            there, here = cj.monte_carlo(**keywords, executor=client), cj.monte_carlo(**keywords)
            np.testing.assert_allclose(there.estimates, here.estimates, rtol=1e-6)


@pytest.mark.slow
def test_a_killed_command_resumes_to_the_same_table(large, tmp_path):
    command = [
        sys.executable,
        "-m",
        "carmajax",
        "batch",
        large[0],
        *["--by", "id", "--order", "1", "0"],
    ]
    command += ["--out", tmp_path / "out.parquet", "--chunk-size", "110", "--workers", "1"]
    with subprocess.Popen(command) as first:
        wait_for(lambda: list(tmp_path.glob("*.parts/part-*")))
        first.kill()
    assert not (tmp_path / "out.parquet").exists()
    subprocess.run(command, check=True)
    assert_same(pd.read_parquet(tmp_path / "out.parquet").set_index("id"), large[1])
    assert [x.name for x in tmp_path.iterdir()] == ["out.parquet"]
