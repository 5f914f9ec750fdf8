"""Traced programs are kept between processes, and never served wrongly."""

import jax
import numpy as np
import pytest

from carmajax.core import programs
from carmajax.core.compiled import kept
from carmajax.linalg.riccati import SteadyState
from carmajax.linalg.small import matmul, outer


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(programs, "folder", lambda: tmp_path / "programs")
    return tmp_path / "programs"


def run(traces, x, *identity):
    """As a new process would, with nothing in memory."""

    def function(x):
        traces.append(x)
        return SteadyState(2 * x, None, (x + 1,), x, x)

    found = kept(function, *identity or (matmul,))(x)
    assert type(found) is SteadyState and found.gain is None
    np.testing.assert_array_equal([found.covariance, found.closed_loop[0]], [2 * x, x + 1])


def test_an_entry_spares_the_trace_until_anything_in_its_key_changes(folder, monkeypatch):
    traces = []
    for _ in range(2):
        run(traces, np.ones(2))
    assert len(traces) == len(list(folder.iterdir())) == 1
    run(traces, np.ones(3))
    run(traces, np.ones(2), outer)
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        run(traces, np.ones(2))
    monkeypatch.setattr(programs, "_source_hash", lambda: "edited")
    run(traces, np.ones(2))
    assert len(traces) == len(list(folder.iterdir())) == 5


def test_a_damaged_entry_is_rebuilt(folder):
    traces = []
    run(traces, np.ones(2))
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    flipped = [
        whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in (3, 20, 190, len(whole) - 9)
    ]
    for count, damaged in enumerate([b"", b"[]\n", whole[:-5], *flipped], 2):
        entry.write_bytes(damaged)
        for _ in range(2):
            run(traces, np.ones(2))
        assert len(traces) == count


def test_a_users_function_is_not_kept_and_a_folder_that_cannot_be_written_is_no_error(folder):
    run([], np.ones(2), lambda: None)
    assert not folder.exists()
    folder.write_text("a file in the way")
    run([], np.ones(2))
