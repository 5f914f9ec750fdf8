"""The folder in which compiled programs outlive their process.

An entry is a checksum and then its content, and appears whole or not at all. So a damaged entry is
a miss, racing writers do no harm, and a folder that cannot be used costs only time.
"""

import contextlib
import hashlib
import os
import re
import stat
from pathlib import Path

import jax

from carmajax.core.writing import replacing

VARIABLE = "CARMAJAX_CACHE"
_OFF = ("0", "off", "false", "no")
# Beyond this many bytes, the entries that were used longest ago are dropped.
LIMIT = 2**29
# Nothing else in the folder is ever deleted. A killed writer leaves a pending file behind.
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.program|\.pending-[0-9a-f]{32}")
_CHECKSUM_BYTES = 32


def _location() -> Path | None:
    """Return where the cache belongs, or None if the user has switched it off."""
    from platformdirs import user_cache_path

    chosen = os.environ.get(VARIABLE, "")
    if chosen.lower() in _OFF or not jax.config.jax_enable_compilation_cache:  # type: ignore[attr-defined]
        return None
    if chosen and chosen.lower() not in ("1", "on", "true", "yes"):
        return Path(chosen).expanduser() / "programs"
    beside_jax = str(jax.config.jax_compilation_cache_dir or "")  # type: ignore[attr-defined]
    if beside_jax and "://" not in beside_jax:
        return Path(beside_jax, "carmajax")
    return user_cache_path("carmajax") / "programs"


def _is_private(state: os.stat_result) -> bool:
    """Whether only this user can write there. Entries are machine code, and will be run."""
    if not hasattr(os, "geteuid"):  # on Windows the user's own folders are private
        return True
    return state.st_uid == os.geteuid() and not state.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def folder() -> Path | None:
    """Return the cache's folder, made if need be, or None if there is no private one to be had."""
    try:
        if (path := _location()) is None:
            return None
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError):  # the second is for a user without a home
        return None


def _checksum(key: str, content: bytes) -> bytes:
    """It covers the key, so that an entry under another's name is refused too."""
    return hashlib.sha256(key.encode() + content).digest()


def read(key: str) -> bytes | None:
    """Return what was written under this SHA-256 key, or None if it is absent or damaged."""
    if (place := folder()) is None:
        return None
    path = place / f"{key}.program"
    try:
        with path.open("rb") as file:
            trusted = _is_private(os.fstat(file.fileno()))
            checksum = file.read(_CHECKSUM_BYTES)
            content = file.read()
    except OSError:
        return None
    if not trusted or checksum != _checksum(key, content):
        return None
    with contextlib.suppress(OSError):
        path.touch(mode=0o600)
    return content


def write(key: str, content: bytes) -> None:
    """Store an entry, in place of any damaged one, and keep the folder within its limit."""
    if (place := folder()) is None:
        return
    path = place / f"{key}.program"
    with contextlib.suppress(OSError):
        with replacing(path) as file:
            os.chmod(file.name, 0o600)
            file.write(_checksum(key, content) + content)
        _trim(place)


def _trim(place: Path) -> None:
    files = []
    for entry in os.scandir(place):
        # Another process may be trimming too.
        with contextlib.suppress(OSError):
            if _OWN_FILE.fullmatch(entry.name):
                files.append((entry.stat().st_mtime_ns, entry.stat().st_size, entry.path))
    excess = sum(size for _, size, _ in files) - LIMIT
    for _, size, path in sorted(files):
        if excess <= 0:
            break
        Path(path).unlink(missing_ok=True)
        excess -= size
