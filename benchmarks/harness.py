"""Timing and reporting, shared by the benchmarks."""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax


class Timing(NamedTuple):
    result: Any
    first: float  # seconds for the first call, compilation included
    best: float  # seconds for the quickest later call


class Row(NamedTuple):
    """One case beside its peer. `agreement` says how closely the two answers match."""

    case: str
    ours: float  # seconds
    peer: str
    theirs: float  # seconds; NaN if the peer is not installed
    first: float = float("nan")  # our first call, compilation included
    agreement: str = ""


def timed(function: Callable[[], Any], repeats: int = 5) -> Timing:
    """Call `function` once cold and `repeats` times warm, waiting for the device each time."""
    seconds = []
    for _ in range(repeats + 1):
        start = time.perf_counter()
        result = jax.block_until_ready(function())
        seconds.append(time.perf_counter() - start)
    return Timing(result, seconds[0], min(seconds[1:] or seconds))


def in_turns(rounds: int, *sides: tuple[Callable[[], Any], int]) -> list[Timing]:
    """`timed(*side)` for each side in turn, so that a machine's changing speed favours none."""
    turns = [[timed(*side) for side in sides] for _ in range(rounds)]
    return [own[0]._replace(best=min(x.best for x in own)) for own in zip(*turns)]


def on_one_core(function: Callable[[], Any], commit: str | None = None) -> Any:
    """What a function returns in a new process on one core; with the package of `commit` if given.

    None if the history does not hold that commit.
    """
    root = Path(__file__).parents[1]
    code = (
        "import json, os, sys\n"
        "os.environ['JAX_PLATFORMS'] = 'cpu'\n"
        "if hasattr(os, 'sched_setaffinity'):\n"
        "    os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})\n"
        f"sys.path.append({str(root)!r})\n"
        f"from {function.__module__} import {function.__name__} as function\n"
        "print(json.dumps(function()))"
    )
    with tempfile.TemporaryDirectory() as folder:
        if commit is not None:
            archive = subprocess.run(
                ["git", "archive", commit, "carmajax"], cwd=root, capture_output=True
            )
            if archive.returncode:
                return None
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
                files.extractall(folder, filter="data")
        return json.loads(subprocess.check_output([sys.executable, "-c", code], cwd=folder))


def peak_memory() -> float:
    """The most bytes that this process has held."""
    status = Path("/proc/self/status")
    if not status.exists():
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux a process inherits its parent's ru_maxrss, but not this figure.
    lines = status.read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith("VmHWM"))
