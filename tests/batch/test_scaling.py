"""The same results on more devices, on more hosts, and after a kill."""

import re
import signal
import socket

import jax
import numpy as np
import pytest

import carmajax as cj
from carmajax.batch import stacked
from carmajax.core import tasks
from carmajax.estimators.methods.table import METHODS
from tests.batch.programs import finish, launch, run_study, run_toy, values, wait_for
from tests.drivers import DRIVERS, PAPER_NIG
from tests.oracles import BIVARIATE, M, T

slow = pytest.mark.slow
PROGRAMS = ["toy", pytest.param("study", marks=slow)]


def assert_same(found, program="study"):
    """Estimates agree to a thousandth of a standard error."""
    if program == "toy":
        return np.testing.assert_array_equal(found, values(run_toy()))
    estimates, errors = run_study(found.shape[1], workers=1)
    assert np.isfinite(estimates).all()
    assert np.all(abs(found[0] - estimates) <= 1e-3 * np.nan_to_num(errors, nan=0.3))
    return np.testing.assert_allclose(found[1], errors, rtol=1e-3)


def two_hosts(program, folder, first, second):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    outputs = [folder / f"{host}.npz" for host in (0, 1)]
    return [
        (launch(program, output, port, host, **keywords), output)
        for host, (output, keywords) in enumerate(zip(outputs, (first, second)))
    ]


@slow
@pytest.mark.parametrize(
    ("engine", "chunk_size"), [("threads", 3), ("processes", 2), ("vmap", 4), ("vmap", None)]
)
def test_any_engine_and_chunk_size(engine, chunk_size):
    assert_same(run_study(engine=engine, chunk_size=chunk_size, workers=2))


@pytest.mark.parametrize("program", PROGRAMS)
def test_four_devices(program, tmp_path):
    output = tmp_path / "out.npz"
    found = finish(launch(program, output, devices=4, engine="vmap"), output)
    assert found["devices"] == 4
    assert_same(found["values"], program)


@pytest.mark.parametrize("program", PROGRAMS)
def test_two_hosts_share_the_work_and_a_checkpoint(program, tmp_path):
    keywords = {"checkpoint": str(tmp_path / "saved")}
    hosts = two_hosts(program, tmp_path, keywords, keywords)
    try:
        results = [finish(*host) for host in hosts]
    finally:
        hosts[1][0].kill()
    for found in results:
        assert found["hosts"] == found.get("processes", 2) == 2
        assert_same(found["values"], program)
    alone = values(run_toy(job=None, **keywords)) if program == "toy" else run_study(**keywords)
    np.testing.assert_array_equal(alone, results[0]["values"])


@slow
def test_hosts_that_disagree_are_refused(tmp_path):
    for process, _ in two_hosts("toy", tmp_path, {"name": "one"}, {"name": "two"}):
        assert "differ in their job" in process.communicate(timeout=300)[1]


@slow
@pytest.mark.parametrize("engine", ["threads", "processes"])
def test_a_killed_study_resumes(engine, tmp_path):
    saved = tmp_path / "saved"
    keywords = {"replications": 200, "checkpoint": str(saved), "engine": engine}
    process = launch("study", tmp_path / "out.npz", **keywords)
    try:
        wait_for(lambda: any(saved.glob("part-*")) or process.poll() is not None)
    finally:
        process.kill()
    process.communicate(timeout=120)  # the pipe closes once the workers have gone too
    assert process.returncode == -signal.SIGKILL
    assert 0 < sum(part.read_text().count('"fits"') for part in saved.glob("part-*")) < 200
    assert_same(run_study(200, checkpoint=saved))


@slow
def test_every_compiled_core_of_a_batch_exports_for_cuda(monkeypatch):
    calls = {}

    def recorded(call, execute=tasks.execute):
        calls[call.signature()] = call
        return execute(call)

    monkeypatch.setattr(tasks, "execute", recorded)
    once = {"replications": 1, "key": 0, "workers": 1}
    outliers = cj.Outliers(0.01, 1.0, patch=2)
    methods = {x: {"method": x} for x in METHODS}
    methods["non_gaussian"]["driver"] = "nig"
    cj.monte_carlo(M, n=500, driver=DRIVERS["sum"], outliers=outliers, method=methods, **once)
    cj.monte_carlo(M, t=T, yerr=0.1, driver=DRIVERS["variance_gamma"], **once)
    cj.monte_carlo(BIVARIATE, n=2000, driver=PAPER_NIG, **once)
    assert len(calls) >= 10
    for call in calls.values():
        program = jax.jit(stacked.sharded(call.kernel))
        text = jax.export.export(program, platforms=["cuda"])(
            *stacked.stack([call], 2)
        ).mlir_module()
        targets = re.findall(r"custom_call @([\w.]+)", text)
        assert not [x for x in targets if "callback" in x or "lapack" in x], call.kernel
