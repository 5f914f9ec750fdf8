"""A user's program gives the same figures as under each release, and opens what that one stored."""

import io
import json
import os
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest

from tests.releases import optima

RELEASES = ["001dcf4", "c15aeaf"]

ROOT = Path(__file__).parents[2]
NUMBER = r"-?\d+\.?\d*(?:e[-+]?\d+)?"
# Arithmetic is repeated to rounding. A search may stop elsewhere within its tolerance.
EXACT, SEARCHED = {"rel": 1e-9, "abs": 1e-11}, {"rel": 1e-4, "abs": 1e-5}
TOLERANCES = {
    "paths": EXACT,
    "functions": EXACT,
    "stored": EXACT,
    "fits": SEARCHED,
    "uses": SEARCHED,
    "batches": SEARCHED,
    "commands": SEARCHED,
}

pytestmark = pytest.mark.slow


def export(commit, folder):
    try:
        archive = subprocess.run(
            ["git", "archive", commit, "carmajax"], cwd=ROOT, capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        pytest.skip(f"the history does not hold {commit}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
    return folder


def figures(source, folder, *stored):
    """Run the program on the package in `source`."""
    command = [sys.executable, Path(__file__).with_name("program.py"), folder, *stored]
    environment = os.environ | {"PYTHONPATH": str(source), "MPLBACKEND": "agg"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = json.loads((folder / "figures.json").read_text(encoding="utf-8"))
    assert Path(found.pop("package")).is_relative_to(source)
    return found


def leaves(value, path=()):
    """Each number or word by its place. A text is its words and its numbers."""
    if isinstance(value, str):
        yield path, " ".join(re.sub(NUMBER, "#", value).split())
        value = [float(x) for x in re.findall(NUMBER, value)]
    if isinstance(value, dict | list):
        yield (*path, "length"), len(value) if isinstance(value, list) else None
        for name, x in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(x, (*path, name))
    else:
        yield path, value


def agree(found, expected, tolerance):
    if isinstance(expected, float):
        return found == pytest.approx(expected, nan_ok=True, **tolerance)
    return found == expected


@pytest.fixture(scope="module", params=RELEASES)
def runs(request, tmp_path_factory):
    source, then, now = map(tmp_path_factory.mktemp, ("source", "then", "now"))
    return figures(export(request.param, source), then), figures(ROOT, now, then), then, now


def test_the_figures_are_the_same_and_stored_results_open(runs):
    before, after, then, now = runs
    assert set(before) == set(TOLERANCES)
    for topic, tolerance in TOLERANCES.items():
        found = dict(leaves(after[topic]))
        changed = {
            path: (value, found.get(path))
            for path, value in leaves(before[topic])
            if not agree(found.get(path), value, tolerance)
        }
        assert not changed, topic
    # No part was added to a checkpoint, so every member came from those that were stored.
    stored, resumed = (
        sorted(x.relative_to(folder) for x in folder.rglob("part-*"))
        for folder in (then / "checkpoints", now / "resumed")
    )
    assert stored and resumed == stored


@pytest.mark.parametrize("kind", [*optima.SIMULATED, *optima.REAL])
def test_no_optimum_is_lost(kind):
    """Each default fit of the corpus scores no lower than it did under the release c15aeaf."""
    released = json.loads(Path(__file__).with_name("optima.json").read_text(encoding="utf-8"))
    names = [name for name in optima.PROBLEMS if name.rpartition(", ")[0] == kind]
    gains = {name: optima.optimum(name) - released[name] for name in names}
    assert gains and {name: x for name, x in gains.items() if not x > -0.01} == {}
