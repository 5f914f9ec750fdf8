"""Which source code this process runs. It is imported with the package, before JAX."""

import hashlib
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parents[2]


def _stamps() -> dict[Path, tuple[int, int]]:
    """Return the size and the time of each source file; none if the package is zipped."""
    try:
        states = {path: path.stat() for path in sorted(_PACKAGE.rglob("*.py"))}
    except OSError:
        return {}
    return {path: (x.st_size, x.st_mtime_ns) for path, x in states.items()}


_AT_IMPORT = _stamps()


@cache
def _content_digest() -> str:
    total = hashlib.sha256()
    for path in _AT_IMPORT:
        total.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return total.hexdigest()


def source_digest() -> str | None:
    """Return a digest of the source as it was at import, or None if it has changed since.

    Modules load on first use, so after an upgrade a live process may run parts of both versions.
    """
    try:
        digest = _content_digest()
    except OSError:
        return None
    return digest if _AT_IMPORT and _stamps() == _AT_IMPORT else None
