"""However a catalogue is stored, its objects have the rows that `read_table` would give them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from astropy.table import Table
from pyarrow import parquet

import carmajax as cj
from tests.batch.test_catalogue import COLUMNS, FIRST, single, survey

ROWS = survey(4).assign(id=lambda x: x.id - FIRST)
MEASURED = ["mjd", "mag", "magerr"]


def fitted(source, **changes):
    return cj.fit_many(source, (1, 0), **COLUMNS | changes)


@pytest.fixture(scope="module")
def expected():
    return [single(rows).loglik for _, rows in ROWS.groupby("id")]


def write(table, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    parquet.write_table(pa.table(table), path)
    return path


def nested(kind):
    lists = {x: pa.array(ROWS.groupby("id")[x].agg(list)) for x in MEASURED}
    if kind == "struct of lists":
        lists = {"lc": pa.StructArray.from_arrays(list(lists.values()), MEASURED)}
    elif kind == "list of structs":
        lists = {"lc": pa.array([x[MEASURED].to_dict("records") for _, x in ROWS.groupby("id")])}
    return pa.table({"id": range(4), **lists})


@pytest.mark.parametrize("kind", ["lists", "struct of lists", "list of structs"])
def test_each_row_may_hold_a_whole_series(kind, expected, tmp_path):
    names = {} if kind == "lists" else {"time": "lc.mjd", "value": "lc.mag"}
    for source in (nested(kind), write(nested(kind), tmp_path / "rows.parquet")):
        np.testing.assert_allclose(fitted(source, **names).loglik, expected)
    np.testing.assert_allclose(cj.fit_many(source, (1, 0), by="id").loglik, expected)


def test_a_hats_collection_counts_each_row_once(expected, tmp_path):
    (tmp_path / "collection.properties").write_text("#HATS\nhats_primary_table_url=stars\n")
    table = nested("struct of lists")
    for name, kind in (("stars", "object"), ("stars_5arcs", "margin")):
        for pixel in (0, 1):
            own = tmp_path / name / "dataset/Norder=1/Dir=0" / f"Npix={pixel}.parquet"
            write(table.slice(2 * pixel, 2), own)
        write(table, tmp_path / name / "data_thumbnail.parquet")
        (tmp_path / name / "hats.properties").write_text(f"dataproduct_type={kind}\n")
    for source in (tmp_path, tmp_path / "stars"):
        np.testing.assert_allclose(fitted(source).loglik, expected)


def test_partitions_are_columns_of_text(expected, tmp_path):
    for label, (_, rows) in zip(["007", "07", "7", "a%20b"], ROWS.groupby("id")):
        write(rows[MEASURED], tmp_path / f"id={label}" / "part.parquet")
    found = fitted(tmp_path)
    assert found.labels == ["007", "07", "7", "a b"] and found["7"].loglik == found.loglik[2]
    np.testing.assert_allclose(found.loglik, expected)


def test_bands_in_partitions_are_never_merged_unasked(tmp_path):
    rows = ROWS[ROWS.id == 0].assign(band=lambda x: np.resize(["g", "r"], len(x)))
    rows.to_parquet(tmp_path, partition_cols=["band"])
    with pytest.raises(ValueError, match="--band band, or --band none"):
        fitted(tmp_path)
    assert fitted(tmp_path, band="none").loglik[0] == pytest.approx(single(rows).loglik)


@pytest.mark.slow
def test_bands_in_partitions_are_found(tmp_path):
    rows = ROWS[ROWS.id == 0].assign(band=lambda x: np.resize(["g", "r"], len(x)))
    rows.to_parquet(tmp_path, partition_cols=["band"])
    found = cj.fit_many(tmp_path, (1, 0), by="id", diagonal=True)
    assert found.loglik[0] == pytest.approx(single(rows, diagonal=True, band=rows.band).loglik)


def test_labels_stay_text_across_files(expected, tmp_path):
    rows = ROWS.assign(id=ROWS.id.map({0: "007", 1: "008", 2: "100", 3: "99"}))
    paths = [tmp_path / "a.csv", tmp_path / "b.csv"]
    for path, own in zip(paths, (rows[ROWS.id < 2], rows[ROWS.id >= 2])):
        own.to_csv(path, index=False)
    found = fitted(paths)
    assert found.labels == ["007", "008", "100", "99"]
    np.testing.assert_allclose([*found.loglik, found["99"].loglik], [*expected, expected[3]])


def test_links_are_followed_or_refused(expected, tmp_path):
    write(ROWS[ROWS.id < 2], tmp_path / "rows/a.parquet")
    write(ROWS[ROWS.id >= 2], tmp_path / "elsewhere/b.parquet")
    for name, target in (("more", "elsewhere"), ("again", "elsewhere"), ("loop", "rows")):
        (tmp_path / "rows" / name).symlink_to(tmp_path / target)
    np.testing.assert_allclose(fitted(tmp_path / "rows").loglik, expected)
    (tmp_path / "rows/gone").symlink_to(tmp_path / "nothing")
    with pytest.raises(ValueError, match="gone leads nowhere"):
        fitted(tmp_path / "rows")


@pytest.mark.parametrize("suffix", [".csv", ".parquet"])
def test_a_bad_cell_harms_only_its_object(suffix, expected, tmp_path):
    rows, firsts = ROWS.astype({"mag": np.float32}), ROWS.drop_duplicates("id").index
    rows.loc[firsts[0], "mag"], rows.loc[firsts[1], "mag"] = np.float32(99.99), np.inf
    rows.loc[firsts[2], "magerr"] = np.nan
    path = tmp_path / f"rows{suffix}"
    rows.to_csv(path, index=False) if suffix == ".csv" else rows.to_parquet(path)
    found = fitted(path)
    assert "--missing=99.99 " in found.failures[0] and "infinite" in found.failures[1]
    assert "1 value(s) without an error bar" in found.summary()
    found = fitted(path, missing=[99.99, "inf"])
    kept = ROWS.drop(firsts[:3]).groupby("id")
    np.testing.assert_allclose(found.loglik, [single(x).loglik for _, x in kept], rtol=1e-4)


@pytest.mark.parametrize("name", ["fits", "parquet"])
def test_units_are_converted(name, expected, tmp_path):
    rows = ROWS.assign(magerr=1000 * ROWS.magerr, mjd=24 * ROWS.mjd)
    table = Table.from_pandas(rows, units={"mag": "mag", "magerr": "mmag", "mjd": "h"})
    table.write(tmp_path / "rows", format=name)
    found = fitted(tmp_path / "rows", time_unit="day")
    np.testing.assert_allclose(found.loglik, expected)
    assert found.params[0, 0] == pytest.approx(single(ROWS[ROWS.id == 0]).params[0], rel=1e-3)


def test_a_result_stays_tied_to_what_it_was_made_from(expected, tmp_path):
    source, out = write(ROWS, tmp_path / "rows.parquet"), tmp_path / "out.parquet"
    first, second = fitted(source, out=out), fitted(ROWS.assign(mag=2 * ROWS.mag), out=out)
    with pytest.raises(ValueError, match="replaced"):
        first.to_frame()
    with pytest.raises(ValueError, match="every object failed"):
        fitted(ROWS.assign(mag=1.0), out=out)
    assert second.loglik.tolist() == pd.read_parquet(out).loglik.tolist()
    found = fitted(source)
    write(ROWS[1:], source)
    with pytest.raises(ValueError, match="has changed"):
        found[0]
    found = fitted(rows := ROWS.copy())
    rows.loc[0, ["id", "mag"]] = 3, 25.0
    assert found[0].loglik == pytest.approx(expected[0])


@pytest.mark.slow
def test_words_are_measured_from_one_level_in_all_objects():
    rows = ROWS.assign(site=np.where(ROWS.id == 1, "bc", "ab"))
    rows["site"] = [x[i % 2] for i, x in enumerate(rows.site)]
    found, first = fitted(rows, regressors="site"), rows[rows.id == 0]
    assert found.param_names[-1] == "beta[site=b]" and "site=a" in found.failures[1]
    assert found.loglik[0] == pytest.approx(single(first, regressors=first.site == "b").loglik)
