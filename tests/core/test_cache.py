"""Compiled programs are kept between processes, and never served wrongly."""

import io
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import carmajax as cj
from carmajax.core.compilation import cache, keys, notice, source
from carmajax.core.compilation.programs import Program
from carmajax.core.compiled import compiled
from carmajax.linalg.flow import Flow, compose
from carmajax.linalg.small import outer

FLOW = Flow(np.array([[1.0, 2.0], [0.0, 3.0]]), None)
posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="these are POSIX's permissions")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path))
    return tmp_path / "programs"


@pytest.fixture
def work(monkeypatch):
    """The functions that were traced, and how many programs were compiled."""
    done = {"traced": 0, "compiled": 0}
    for owner, method, name in (
        (Program, "_lowered", "traced"),
        (jax.stages.Lowered, "compile", "compiled"),
    ):

        def counted(*arguments, real=getattr(owner, method), name=name):  # noqa: B008
            # The probes of the compiler pass no options.
            done[name] += name == "traced" or len(arguments) > 1
            return real(*arguments)

        monkeypatch.setattr(owner, method, counted)
    return done


def twice(flow=FLOW):
    """As a new process would, with nothing in memory."""
    found = compiled(compose)(flow, flow)
    assert type(found) is Flow and found.noise is None
    np.testing.assert_array_equal(found.change, 2 * flow.change + flow.change @ flow.change)


def test_an_entry_spares_the_trace_until_anything_in_its_key_changes(folder, work, monkeypatch):
    twice()
    twice()
    assert work == {"traced": 1, "compiled": 1}
    twice(Flow(np.eye(3), None))
    np.testing.assert_array_equal(compiled(outer)(np.ones(1), np.ones(1)), [[1.0]])
    with jax.threefry_partitionable(not jax.config.jax_threefry_partitionable):
        twice()
    monkeypatch.setattr(keys, "source_digest", lambda: "edited")
    twice()
    monkeypatch.setattr(keys, "_processor", lambda: ["another"])
    twice()
    assert work["traced"] == len(list(folder.iterdir())) == 6


def test_a_users_function_is_known_by_what_it_does(folder, work):
    for factor in (2.0, 2.0, 3.0):
        weights = np.append(np.ones(5000), factor)
        assert compiled(lambda x, weights=weights: (x * weights).sum())(1.0) == 5000 + factor
    assert work == {"traced": 3, "compiled": 2}


def test_random_keys_and_static_arguments_are_told_apart(folder):
    def draw(key, size):
        return jax.random.normal(key, (size,))

    for seed, size in ((0, 2), (1, 2), (1, 3)):
        key = jax.random.key(seed)
        found = compiled(draw, static_argnums=1)(key, size)
        np.testing.assert_allclose(found, draw(key, size), rtol=1e-12)


def test_a_program_that_calls_python_is_not_kept(folder):
    def doubled(x):
        return jax.pure_callback(lambda x: 2 * x, jax.ShapeDtypeStruct((), float), x)

    assert [compiled(doubled)(x) for x in (1.0, 2.0)] == [2.0, 4.0]
    assert not list(folder.iterdir())


def test_a_program_that_is_compiled_twice_is_not_stored_from_the_cache_of_jax(folder):
    """JAX's cache is on in the tests. What comes from there loses its kernels when serialised."""
    before = jax.config.jax_persistent_cache_min_compile_time_secs
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    try:
        twice()
        shutil.rmtree(folder)
        twice()
        twice()
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", before)


def test_a_damaged_entry_is_replaced(folder, work):
    twice()
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    flipped = [whole[:i] + bytes([whole[i] ^ 1]) + whole[i + 1 :] for i in (3, 40, len(whole) - 9)]
    for count, damaged in enumerate([b"", whole[:-5], *flipped], 2):
        entry.write_bytes(damaged)
        twice()
        twice()
        assert work["compiled"] == count


def test_the_entries_that_were_used_longest_ago_are_dropped(folder, monkeypatch):
    monkeypatch.setattr(cache, "LIMIT", 3500)
    first, second, third, fourth = (digit * 64 for digit in "1234")
    for age, key in enumerate((first, second, third)):
        cache.write(key, bytes(1000))
        os.utime(folder / f"{key}.program", (age, age))
    (folder / "notes.txt").write_bytes(bytes(10_000))
    assert cache.read(first)
    cache.write(fourth, bytes(1000))
    assert sorted(x.name[0] for x in folder.iterdir()) == ["1", "3", "4", "n"]


def test_racing_writers_leave_a_whole_entry(folder):
    contents = [bytes([i]) * 200_000 for i in range(8)]

    def race(content):
        cache.write("0" * 64, content)
        return cache.read("0" * 64)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(race, 3 * contents)) <= set(contents)
    assert len(list(folder.iterdir())) == 1


@posix
def test_it_is_private_and_what_others_could_have_written_is_not_run(folder, work):
    twice()
    (entry,) = folder.iterdir()
    assert (folder.stat().st_mode & 0o777, entry.stat().st_mode & 0o777) == (0o700, 0o600)
    entry.chmod(0o666)
    twice()
    folder.chmod(0o777)
    twice()
    assert work["compiled"] == 3 and cache.folder() is None


def test_a_folder_that_cannot_be_made_or_written_is_no_error(folder, work, monkeypatch):
    def read_only(path):
        raise PermissionError(path)

    folder.write_text("a file in the way")
    twice()
    folder.unlink()
    twice()
    monkeypatch.setattr(cache, "replacing", read_only)
    twice()
    twice(Flow(np.eye(3), None))
    assert work["compiled"] == 3


def test_source_that_changes_under_a_process_has_no_digest(monkeypatch):
    assert len(source.source_digest()) == 64
    monkeypatch.setitem(source._AT_IMPORT, next(iter(source._AT_IMPORT)), (0, 0))
    assert source.source_digest() is None and keys.source_key(outer) is None


PROGRAM = """
import carmajax as cj, jax, jax.numpy as jnp
{between}
print(float(cj.CARMA([1.0], [1.0]).spectral_density(0.0)), jax.config.jax_compilation_cache_dir)
"""


def new_process(home, between="", **variables):
    kept = {k: x for k, x in os.environ.items() if "JAX" not in k and "XDG" not in k}
    command = [sys.executable, "-c", PROGRAM.format(between=between)]
    environment = kept | {"HOME": str(home)} | variables
    output = subprocess.check_output(command, env=environment, cwd=home, text=True)
    assert float(output.split()[0]) == pytest.approx(0.5 / np.pi)
    assert output.split()[1] == "None"  # the user's own JAX code is not cached
    return sorted(home.rglob("*.program"))


@posix
def test_it_is_on_by_default_and_one_variable_turns_it_off(tmp_path):
    assert not new_process(tmp_path, CARMAJAX_CACHE="0") and not list(tmp_path.iterdir())
    (entry,) = new_process(tmp_path)
    number = entry.stat().st_ino
    # This one calls LAPACK, which a process that has compiled nothing has not loaded.
    assert new_process(tmp_path) == [entry] and entry.stat().st_ino == number


@posix
@pytest.mark.slow
def test_an_upgrade_under_a_live_process_leaves_no_stale_entry(tmp_path):
    shutil.copytree(Path(cj.__file__).parent, tmp_path / "carmajax")
    upgrade = "cj.CARMA; open('carmajax/models/moments.py', 'a').write('# a new version')"
    (before,) = new_process(tmp_path, upgrade)
    assert len(new_process(tmp_path)) == 2 and before.exists()


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(("stream", "lines"), [(Terminal(), 1), (io.StringIO(), 0)])
def test_a_long_wait_is_told_once_and_only_to_a_person(stream, lines, folder, monkeypatch):
    def slow(x):
        time.sleep(0.3)
        return jnp.sin(x)

    monkeypatch.setattr(notice, "compiling", notice._Wait().compiling)
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setattr(notice, "PATIENCE", 60.0)
    compiled(slow)(np.ones(1))
    assert not stream.getvalue()
    monkeypatch.setattr(notice, "PATIENCE", 0.1)
    for size in (2, 3):
        compiled(slow)(np.ones(size))
    assert stream.getvalue().count("carmajax: compiling") == lines
