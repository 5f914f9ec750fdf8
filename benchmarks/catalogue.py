"""Damped random walks of 100 points, from Parquet to Parquet. It needs 7 GB of temporary disk."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import carmajax as cj
from benchmarks.harness import Row, peak_memory

POINTS, IN_A_FILE = 100, 20_000


def write(folder, first):
    """Time scales of 30 to 300 days over ten years, with the objects of a file interleaved."""
    rng, shape = np.random.default_rng(first), (IN_A_FILE, POINTS)
    t = np.sort(rng.uniform(0, 3650, shape))
    decays = np.exp(-np.diff(t) / (30 * 10 ** rng.random((IN_A_FILE, 1))))
    y, yerr = rng.normal(size=shape), rng.uniform(0.01, 0.03, shape)
    for i, decay in enumerate(decays.T):
        y[:, i + 1] = decay * y[:, i] + np.sqrt(1 - decay**2) * y[:, i + 1]
    ids = np.broadcast_to(2**60 + first + np.arange(IN_A_FILE)[:, None], shape)
    columns = {
        "id": ids,
        "mjd": t,
        "mag": 20 + 0.2 * y + yerr * rng.normal(size=shape),
        "err": yerr,
    }
    pq.write_table(
        pa.table({k: x.T.ravel() for k, x in columns.items()}), folder / f"{first}.parquet"
    )


def run(folder, fitting):
    """Without `fitting`, a table of random results stands in for the fits."""
    from carmajax.results.catalogue import stream

    def stand_in(rows, *_):
        count = len(rows) // POINTS
        figures = {f"x{i}": np.random.default_rng(i).random(count) for i in range(11)}
        facts = {"loglik": figures["x0"], "converged": np.ones(count, dtype=bool)}
        return pa.table({"id": rows["label"].take(np.arange(count) * POINTS)} | figures | facts)

    if not fitting:
        stream.result_table = stand_in
    begun, roles = time.perf_counter(), {"time": "mjd", "value": "mag", "error": "err"}
    found = cj.fit_many(folder / "in", (1, 0), by="id", out=folder / "out.parquet", **roles)
    return time.perf_counter() - begun, peak_memory(), repr(found)


def cases():
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name, "in")).mkdir()
        for before, count in ((0, 100_000), (100_000, 1_000_000)):
            for first in range(before, count, IN_A_FILE):
                write(folder, first)
            command = [sys.executable, "-m", "benchmarks.catalogue", name]
            (whole, peak, text), (bare, _, _) = (
                json.loads(subprocess.check_output([*command, x])) for x in "10"
            )
            check = f"{text}; peak {peak / 1e9:.2f} GB; without the fits {bare:.0f} s"
            yield Row(f"{count:,} curves, in a new process", whole, "", np.nan, agreement=check)


if __name__ == "__main__":
    print(json.dumps(run(Path(sys.argv[1]), sys.argv[2] == "1")))
