"""Batches on machines that run out of memory, lose workers and damage files."""

import os
import shutil
import signal
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest

import carmajax as cj
from carmajax.batch import cores, hosts
from carmajax.batch.checkpoint import Checkpoint
from carmajax.core import memory, version
from carmajax.estimators.refits.replication import outcome
from tests.batch.programs import run_study, run_toy, toy, values, wait_for

FAULTS = [MemoryError(), jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")]


@pytest.mark.parametrize("engine", ["threads", "vmap"])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_passing_fault_is_never_stored(tmp_path, engine, fault):
    def starved(item):
        if item == 7:
            yield from outcome(failing())
        return (yield from toy(item))

    def failing():
        raise fault
        yield

    with pytest.raises(type(fault)):
        run_toy(9, starved, checkpoint=tmp_path, engine=engine, workers=1, chunk_size=2)
    resumed = values(run_toy(9, checkpoint=tmp_path, workers=1))
    np.testing.assert_array_equal(resumed, values(run_toy(9, workers=1)))


def test_a_fault_that_passes_at_once_costs_nothing():
    faults = [MemoryError()]

    def job(item):
        if faults:
            raise faults.pop()
        return (yield from toy(item))

    assert values(run_toy(3, job, workers=1)).tolist() == values(run_toy(3, workers=1)).tolist()


def test_a_fault_that_an_earlier_release_stored_is_run_again(tmp_path):
    store = Checkpoint(tmp_path, {})
    for index, why in enumerate(["MemoryError: ", "too few observations"]):
        store.add(index, {"fits": {"qml": {"failure": why}}})
    store.flush()
    assert [index for index, _ in store.members()] == [1]


def fatal(lives, item):
    """Kills its own worker at one member, as often as the folder holds a file."""
    if item == 11 and (life := next(lives.iterdir(), None)):
        life.unlink()
        os.kill(os.getpid(), signal.SIGKILL)
    return (yield from toy(item))


@pytest.mark.slow
def test_killed_workers(tmp_path):
    expected, keywords = values(run_toy(workers=1)), {"engine": "processes", "workers": 2}
    (tmp_path / "life").touch()
    records = run_toy(job=partial(fatal, tmp_path), **keywords)
    np.testing.assert_array_equal(values(records), expected)
    assert not list(tmp_path.iterdir())
    (pool,) = cores._pools.values()
    os.kill(next(iter(pool._processes)), signal.SIGKILL)  # while it is idle
    np.testing.assert_array_equal(values(run_toy(**keywords)), expected)


@pytest.mark.slow
def test_a_member_that_always_kills_its_worker_is_named(tmp_path):
    for life in range(9):
        (tmp_path / str(life)).touch()
    with pytest.raises(RuntimeError, match=r"died each time.*\[11\]"):
        run_toy(job=partial(fatal, tmp_path), engine="processes", workers=2, chunk_size=1)


@pytest.mark.slow
def test_a_study_whose_worker_is_killed_has_the_same_result(tmp_path):
    from concurrent.futures import ThreadPoolExecutor

    with ThreadPoolExecutor(1) as thread:
        study = thread.submit(run_study, 60, engine="processes", workers=2, checkpoint=tmp_path)
        wait_for(lambda: any(tmp_path.glob("part-*")))
        (pool,) = cores._pools.values()
        os.kill(next(iter(pool._processes)), signal.SIGKILL)
        found = study.result()
    assert pool not in cores._pools.values()
    np.testing.assert_array_equal(found, run_study(60, engine="processes", workers=2))


def test_no_flipped_bit_or_cut_changes_a_checkpoint(tmp_path, monkeypatch):
    monkeypatch.setattr(version, "__version__", "0.1.0")
    path = shutil.copytree(Path(__file__).with_name("checkpoint_v2"), tmp_path / "copy")

    def read():
        return [
            (i, x["value"], x["all"].tolist()) for i, x in Checkpoint(path, {"job": "a"}).members()
        ]

    assert read() == [(0, 0.125, [1.0, np.inf])]
    for file in sorted(path.iterdir()):
        raw = file.read_bytes()
        flips = (
            raw[:i] + bytes([raw[i] ^ 1 << bit]) + raw[i + 1 :]
            for i, bit in np.ndindex(len(raw), 8)
        )
        for content in (*flips, *(raw[:i] for i in range(len(raw))), raw):
            file.write_bytes(content)
            try:
                assert read() == [(0, 0.125, [1.0, np.inf])]
            except ValueError as error:
                assert "is damaged" in str(error)


def test_a_resume_says_when_the_version_differs(tmp_path, monkeypatch):
    run_toy(3, checkpoint=tmp_path, workers=1)
    written = cj.__version__
    monkeypatch.setattr(version, "__version__", "99.0")
    with pytest.warns(UserWarning, match=f"from carmajax {written}, and this is version 99.0"):
        run_toy(4, checkpoint=tmp_path, workers=1)


@pytest.mark.parametrize(
    ("own", "file"),
    [
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7/memory.max"),
        ("4:memory:/slurm/job_7\n3:cpu,cpuacct:/", "memory/slurm/job_7/memory.limit_in_bytes"),
        ("0::/outside/this/container", "memory.max"),
    ],
)
def test_control_groups_limit_the_memory(tmp_path, monkeypatch, own, file):
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).write_text(f"{2**28}\n")
    (tmp_path / "own").write_text(own)
    monkeypatch.setattr(memory, "_OWN", tmp_path / "own")
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    assert cores.free_memory() == 2**27


def test_memory_without_control_groups(tmp_path, monkeypatch):
    import psutil

    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.delattr(os, "sysconf")  # as on Windows
    assert memory.memory_limit() == psutil.virtual_memory().total
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert memory.memory_limit() == 400 * 2**20


def test_a_host_that_waits_alone_says_so(monkeypatch, capsys):
    said = []

    def alone(text):
        wait_for(lambda: said.append(capsys.readouterr().err) or "\n" in said[-1])
        yield text

    monkeypatch.setattr(hosts, "_exchange", alone)
    monkeypatch.setattr(hosts, "_REMINDER_SECONDS", 0.01)
    hosts.require_agreement({"job": "a"})
    assert "every host of a jax.distributed job must make the same call" in "".join(said)
