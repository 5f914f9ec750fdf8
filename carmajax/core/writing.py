"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def replacing(target: Path) -> Iterator[BinaryIO]:
    """A hidden file that becomes `target` once it is on disk. A failure leaves any old file."""
    pending = target.with_name(f".pending-{uuid.uuid4().hex}")
    try:
        with pending.open("wb") as file:
            # Before any byte is written, for the old file may be private.
            with contextlib.suppress(OSError):
                shutil.copymode(target, pending)
                if hasattr(os, "chown"):
                    os.chown(pending, -1, target.stat().st_gid)
            yield file
            file.flush()
            os.fsync(file.fileno())
        pending.replace(target)
    finally:
        pending.unlink(missing_ok=True)
