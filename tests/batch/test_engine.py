"""The engine and its checkpoints, on a job that compiles at once."""

import json
import os
import shutil
import threading
from functools import partial
from pathlib import Path

import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import carmajax as cj
from carmajax.batch import cores, stacked
from carmajax.batch.checkpoint import Checkpoint
from carmajax.batch.engine import Execution
from carmajax.batch.records import decode, encode
from carmajax.core.fingerprints import digest
from carmajax.core.tasks import Call
from tests.batch.programs import halve, run_toy, toy, values

SAMPLE = Path(__file__).parent / "checkpoint_v1"


def expected(item):
    x = np.full(1 + item % 2, 10.0 + item)
    for turn in range(1 + item % 3):
        x = 7 * (turn + 1) * x / 2 ** np.ceil(np.log2(x.sum()))
    return np.nan if item == 5 else x.sum()


EXPECTED = [expected(item) for item in range(23)]


@pytest.mark.parametrize(
    ("engine", "chunk_size"),
    [("auto", None), ("threads", 7), ("processes", 3), ("vmap", None), ("vmap", 1), ("vmap", 7)],
)
def test_every_engine_gives_the_same_records(engine, chunk_size):
    records = run_toy(engine=engine, chunk_size=chunk_size, workers=2)
    np.testing.assert_array_equal(values(records), EXPECTED)
    assert records[5] == {"failure": "five is bad"}
    assert (records[0]["process"] != os.getpid()) == (engine == "processes")


def test_a_job_that_cannot_be_sent_runs_here():
    job = partial(lambda lock, item: toy(item), threading.Lock())
    np.testing.assert_array_equal(values(run_toy(job=job, engine="processes")), EXPECTED)


@pytest.mark.parametrize("engine", ["threads", "vmap"])
def test_a_call_that_raises_fails_only_its_own_members(engine):
    def job(item):
        (x,) = yield [Call(halve, (np.ones(2), np.ones(3) if item % 2 else 1.0))]
        return {"value": x.sum()}

    np.testing.assert_array_equal(values(run_toy(4, job, engine=engine)), [1, np.nan, 1, np.nan])


def test_stacks_and_chunks_shrink_to_the_memory(monkeypatch):
    monkeypatch.setattr(stacked, "device_memory", lambda: 10**5)
    assert 1 <= stacked._width(Call(halve, (np.ones(1000), 1.0)), 64) <= 10**5 // 16_000
    monkeypatch.setattr(cores, "free_memory", lambda: 2**32)
    monkeypatch.setattr(cores, "core_count", lambda: 64)
    assert Execution("vmap").resolved(10**4, 10**6)[2] == 8
    assert Execution().resolved(10**4, 1000)[:2] == ("processes", 3)
    assert Execution().resolved(100, 10**7)[:2] == ("threads", 1)


def test_the_progress_bar_shows_only_when_it_is_watched(capsys):
    run_toy(3)
    assert capsys.readouterr().err == ""
    run_toy(3, progress=True)
    assert "3/3" in capsys.readouterr().err


def test_an_interrupted_batch_resumes_without_repeating_a_member(tmp_path):
    started = []

    def job(item):
        started.append(item)
        if len(started) == 10:
            raise KeyboardInterrupt
        return (yield from toy(item))

    with pytest.raises(KeyboardInterrupt):
        run_toy(job=job, workers=1, checkpoint=tmp_path)
    (tmp_path / ".pending-cut-short").write_text('{"format": "carm')
    np.testing.assert_array_equal(values(run_toy(job=job, checkpoint=tmp_path)), EXPECTED)
    assert sorted(started[10:]) == list(range(9, 23))
    np.testing.assert_array_equal(values(run_toy(4, None, checkpoint=tmp_path)), EXPECTED[:4])


def test_foreign_damaged_and_newer_checkpoints_are_refused(tmp_path):
    path = tmp_path / "deep" / "study"
    run_toy(3, checkpoint=path)
    with pytest.raises(ValueError, match="another study or batch, which differs in its job"):
        run_toy(3, name="other", checkpoint=path)
    with pytest.raises(ValueError, match="holds other files"):
        run_toy(3, checkpoint=tmp_path)
    part = next(path.glob("part-*"))
    with pytest.raises(ValueError, match="is a file"):
        run_toy(3, checkpoint=part)
    content = part.read_text()
    for text, message in [
        (content[:-20], "damaged"),
        ("[]", "damaged"),
        ('{"format": "carmajax-checkpoint", "version": 3}', "version 3"),
    ]:
        part.write_text(text)
        with pytest.raises(ValueError, match=message):
            run_toy(3, checkpoint=path)


def test_version_one_of_the_format_is_still_read(tmp_path):
    path = shutil.copytree(SAMPLE, tmp_path / "copy")
    identity = {"model": digest(cj.CARMA([0.5], [1.0])), "key": digest(0)}
    with pytest.warns(UserWarning, match="from carmajax of an earlier release"):
        members = dict(Checkpoint(path, identity).members())
    np.testing.assert_array_equal(members[0]["fits"]["qml"]["stderr"], [0.125, np.nan])
    assert members[0]["fits"]["qml"]["converged"] is True and members[1] == {"failure": "why"}


@given(
    arrays.arrays(st.sampled_from([float, int, bool]), arrays.array_shapes(min_dims=0, min_side=0))
)
def test_records_survive_strict_json(array):
    text = encode({"array": array, "numbers": [np.inf, 0.1, None, "é"]})
    json.loads(text, parse_constant=pytest.fail)
    found = decode(text)
    np.testing.assert_array_equal(found["array"], array, strict=True)
    assert found["numbers"] == [np.inf, 0.1, None, "é"]


def test_fingerprints_tell_optimisers_and_drivers_apart():
    assert digest(optax.adam(0.1)) == digest(optax.adam(0.1)) != digest(optax.adam(0.2))
    assert digest(cj.levy.Gamma(2)) == digest(cj.levy.Gamma(2.0)) != digest(cj.levy.Gamma(2.000001))
