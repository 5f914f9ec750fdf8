"""What a batch does on an accelerator, for which the CPU stands in."""

import importlib.util
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import carmajax as cj
from carmajax.batch import bulk, programs, stacked
from carmajax.batch.engine import Execution, run_batch
from carmajax.core import devices
from carmajax.core.lanes.target import target
from carmajax.results.catalogue import stream
from tests.batch.programs import ROOT
from tests.drivers import PAPER_NIG
from tests.oracles import BIVARIATE, M, T

slow = pytest.mark.slow
WALK = cj.CARMA([0.5], [1.0], 2.0)
ROLES = {"by": "id", "time": "t", "value": "y", "error": "e"}


@pytest.fixture
def accelerate(monkeypatch):
    """A function after whose call the CPU counts as an accelerator. It gives the chunks' widths."""

    def begin():
        widths, real = [], bulk.dispatch
        monkeypatch.setattr(devices, "_is_accelerator", lambda _: True)
        monkeypatch.setattr(bulk, "dispatch", lambda *x: widths.append(x[0].width) or real(*x))
        return widths

    return begin


def marked(shared, own):
    """A kernel that needs 80 KB of scratch for each member, and tells what it was traced for."""
    return jax.numpy.sort(shared * own)[5000] + 0.5 * target().accelerator, own >= 0


def run_marked(count, **keywords):
    def record(_, value):
        return {"value": value}

    def bulks(least):
        return [bulk.Bulk(np.arange(count), marked, np.ones(10_000), np.float64, record, piece=4)]

    found = run_batch(
        None, range(count), Execution(**keywords), values=1, identity=dict, bulks=bulks
    )
    return np.array([x["value"] for _, x in sorted(found, key=lambda x: x[0])]) - np.arange(count)


@slow
def test_only_a_large_batch_goes_there_in_chunks_that_fit_the_memory(accelerate, monkeypatch):
    widths = accelerate()
    monkeypatch.setattr(stacked, "device_memory", lambda: 20 * 10**6)
    assert (run_marked(programs.FEWEST - 1) == 0).all()
    widths.clear()
    assert (run_marked(programs.FEWEST) == 0.5).all() and (run_marked(1500) == 0.5).all()
    assert len(set(widths)) == 1 and 50 < widths[0] <= 250
    with ThreadPoolExecutor(1) as pool:
        assert (run_marked(300, executor=pool) == 0.5).all()


def assert_same(found, expected, estimates="estimates"):
    errors = np.nan_to_num(expected.stderr, nan=1.0)
    assert np.all(abs(getattr(found, estimates) - getattr(expected, estimates)) <= 1e-3 * errors)
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-3)
    assert found.warnings == expected.warnings


@slow
@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (WALK, {"t": T, "yerr": 0.1, "jitter": True, "trend": True}),
        (WALK, {"t": T, "yerr": 0.1, "method": "weighted", "driver": cj.levy.Gamma(1.0)}),
        (M, {"t": T, "yerr": 0.1}),
        (M, {"n": 600, "method": ["qml", "whittle"]}),
        (BIVARIATE, {"n": 600, "driver": PAPER_NIG}),
    ],
    ids=["walk", "weighted", "oscillator", "regular", "bivariate"],
)
def test_a_study_there_equals_one_of_single_fits(model, keywords, accelerate):
    def studies(**execution):
        found = cj.monte_carlo(model, replications=12, key=0, **keywords, **execution)
        return list(found.values()) if hasattr(found, "values") else [found]

    singles, widths = studies(), accelerate()
    for found, single in zip(studies(engine="vmap", chunk_size=12), singles, strict=True):
        assert_same(found, single)
    assert widths == [12]


def catalogue(objects):
    ys = np.asarray(cj.simulate(WALK, t=T[:50], yerr=0.1, key=0, paths=objects))
    columns = {"id": np.arange(objects).repeat(50), "t": np.tile(T[:50], objects), "y": ys.ravel()}
    return pd.DataFrame(columns).assign(e=0.1)


@slow
def test_every_range_of_a_catalogue_takes_the_same_program(accelerate, monkeypatch):
    rows = catalogue(4700)
    longer = rows[rows.id == 4000]
    rows = pd.concat([rows, longer.assign(t=longer.t + T[50])])
    shapes, real = set(), programs.on_devices
    monkeypatch.setattr(bulk, "on_devices", lambda *x: shapes.add(x[3].values.shape) or real(*x))
    expected, widths = cj.fit_many(rows, (1, 0), **ROLES).to_frame(), accelerate()
    monkeypatch.setattr(stream, "_FILLING", 1500)
    found = cj.fit_many(rows, (1, 0), **ROLES).to_frame()
    assert widths == [2048] * 3 and len(shapes) == 1
    np.testing.assert_allclose(found.loglik, expected.loglik, atol=1e-6)


def test_an_executor_gets_no_sorting_and_no_path_of_this_machine(tmp_path, monkeypatch):
    catalogue(3).to_parquet(tmp_path / "curves.parquet")
    sent = []

    class Recording(ThreadPoolExecutor):
        def submit(self, function, packed, chunk):
            sent.extend(arguments[0] for _, arguments in chunk)
            return super().submit(function, packed, chunk)

    with Recording(1) as pool:
        found = cj.fit_many(tmp_path / "curves.parquet", (1, 0), executor=pool, **ROLES)
    assert found.to_frame().converged.sum() == 3
    assert sent and all(isinstance(x, stream.Range) for x in sent)
    assert not any(isinstance(run, Path) for x in sent for run in x.runs)


WORKER = """
import os, sys, jax
from carmajax.batch.cards import take_one_card
take_one_card()
print(jax.config.jax_platforms or os.environ["CUDA_VISIBLE_DEVICES"], flush=True)
sys.stdin.read()
"""


@pytest.mark.skipif(os.name != "posix", reason="CUDA's JAX is for Linux")
def test_each_card_has_one_worker_and_the_others_keep_to_the_cpu(tmp_path):
    environment = {k: x for k, x in os.environ.items() if k != "JAX_PLATFORMS"}
    environment |= {"CUDA_VISIBLE_DEVICES": "3,5", "TMPDIR": str(tmp_path)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", WORKER]
    workers = [subprocess.Popen(command, cwd=ROOT, env=environment, **pipes) for _ in range(3)]
    try:
        assert sorted(x.stdout.readline().strip() for x in workers) == ["3", "5", "cpu"]
    finally:
        for worker in workers:
            worker.communicate()


SECOND_DEVICE = """
import carmajax as cj, jax, numpy as np
from carmajax.core.compiled import compiled
from carmajax.linalg.small import outer
first, second = jax.devices()
x = np.ones(2)
with jax.default_device(second):
    table = compiled(outer)(x, x)
assert table.devices() == {first}
assert compiled(outer)(jax.device_put(x, second), table[0]).devices() == {second}
"""


def test_beside_another_device_a_program_runs_on_the_cpu_and_is_cached(tmp_path):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    environment["CARMAJAX_CACHE"] = str(tmp_path)
    for _ in range(2):
        subprocess.run([sys.executable, "-c", SECOND_DEVICE], cwd=ROOT, env=environment, check=True)
        assert len(list(tmp_path.rglob("*.program"))) == 1


def counted(case):
    command = [sys.executable, "-m", "benchmarks.counts", case]
    environment = os.environ | {"JAX_PLATFORMS": "cpu"}
    return json.loads(subprocess.check_output(command, cwd=ROOT, env=environment).splitlines()[-1])


@slow
@pytest.mark.skipif(
    not importlib.util.find_spec("jax_cuda12_plugin"), reason="needs the extra cuda"
)
def test_what_an_h100_would_run():
    assert np.all(np.less_equal(counted("walks"), [8000, 150, 25_000]))
    assert np.all(np.less_equal(counted("curves")[:2], [100_000, 300]))
    assert counted(str(2**20))[0] <= 20 / 14 * counted(str(2**14))[0]
