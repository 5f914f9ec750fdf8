"""The memory that this process may use."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_OWN, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# Smaller requests are not worth a look at the limits.
_SMALL = 2**27


def _group_files() -> Iterator[Path]:
    """The limits of this process's control groups and of all above them, in either version."""
    lines = ["0::/", "0:memory:/"]  # a container may see its own group as the root
    with contextlib.suppress(OSError):
        lines += _OWN.read_text().splitlines()
    for _, controllers, group in (line.split(":", 2) for line in lines):
        path = PurePosixPath(group.lstrip("/"))
        for folder in (path, *path.parents):
            if not controllers:
                yield from (_GROUPS / folder / name for name in ("memory.max", "memory.high"))
            elif "memory" in controllers.split(","):
                yield _GROUPS / "memory" / folder / "memory.limit_in_bytes"


def _granted() -> int:
    """By SLURM, which may watch a job's memory without a control group; zero for no limit."""
    node, each, cores = (
        int(x) if (x := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    return (node or each * cores) << 20


def memory_limit() -> int:
    """Bytes: the least of the machine's, any control group's and any SLURM job's."""
    import psutil

    limits = [psutil.virtual_memory().total, _granted()]
    for file in _group_files():
        with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
            limits.append(int(file.read_text()))
    return min(x for x in limits if x > 0)


def require_memory(size: int, request: str) -> None:
    """Refuse what cannot fit, for XLA would abort the process, or the system kill it."""
    if size > _SMALL and size > (limit := memory_limit()):
        raise ValueError(
            f"{request} needs about {size >> 30:,} GB of memory or more, over this process's "
            f"limit of {limit / 2**30:.3g} GB; ask for less"
        )
