"""Reading long text files, beside pandas' own reader. Each is timed in a new process."""

import json
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import carmajax as cj
from benchmarks.harness import Row, peak_memory


def write(path, kind, rows):
    rng = np.random.default_rng(0)
    for first in range(0, rows, 10**6):
        steps = first + np.arange(10**6)
        columns = {"mag": rng.normal(15, 0.1, 10**6).round(4)}
        if kind == "dates":
            columns = {"date": np.datetime64("2000-01-01T00:00:00") + 60 * steps, **columns}
        else:
            times = (5e4 + 1e-3 * (steps + rng.random(10**6))).round(7)
            columns = {"mjd": times, **columns, "magerr": rng.uniform(0.01, 0.05, 10**6).round(4)}
        if kind == "bands":
            columns["band"] = rng.choice(list("ugriz"), 10**6)
        pd.DataFrame(columns).to_csv(path, mode="a", header=not first, index=False)


def _measure(side, path):
    dates = ["date"] if side == "dates" else False
    read = cj.read_table if side == "ours" else partial(pd.read_csv, parse_dates=dates)
    before, start = peak_memory(), time.perf_counter()
    read(path)
    print(json.dumps([time.perf_counter() - start, peak_memory() - before]))


def cases():
    for kind, name in (("numbers",) * 2, ("bands", "numbers and bands"), ("dates", "ISO dates")):
        for rows in (10**6, 10**7):
            with tempfile.TemporaryDirectory() as folder:
                write(path := Path(folder, "table.csv"), kind, rows)
                command = [sys.executable, "-m", "benchmarks.reading"]
                runs = [
                    [
                        json.loads(subprocess.check_output([*command, x, path]))
                        for x in ("ours", kind)
                    ]
                    for _ in range(3)
                ]
            (ours, own), (theirs, other) = np.min(runs, axis=0)
            memory = f"memory {own / 2**20:.0f} MB, theirs {other / 2**20:.0f} MB"
            yield Row(f"{rows:,} rows of {name}", ours, "read_csv", theirs, agreement=memory)


if __name__ == "__main__":
    _measure(*sys.argv[1:])
