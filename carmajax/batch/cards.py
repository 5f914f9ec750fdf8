"""One worker for each GPU. JAX would give most of every card's memory to each process."""

import contextlib
import functools
import os
import re
import tempfile
from pathlib import Path

import jax

from carmajax.core.runtime import has_started


def visible_cards() -> list[str]:
    """Return the cards that CUDA will show this process, without starting it."""
    if (given := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name for name in given.split(",") if name and name != "-1"]
    count = sum(bool(re.fullmatch(r"nvidia\d+", x.name)) for x in Path("/dev").glob("nvidia*"))
    return list(map(str, range(count)))


def _claim(card: str) -> bool:
    """Lock a file for as long as this process lives, unless another holds it."""
    import fcntl

    name = f"carmajax-{os.getuid()}-card-{re.sub(r'[^0-9A-Za-z-]', '_', card)}.lock"
    with contextlib.suppress(OSError):
        flags = os.O_CREAT | os.O_RDWR | os.O_NOFOLLOW
        lock = os.open(Path(tempfile.gettempdir(), name), flags, 0o600)
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            return True
        except OSError:
            os.close(lock)
    return False


@functools.cache
def take_one_card() -> None:
    """Confine a new worker to a card that no other has, or else to the CPU."""
    cards, platforms = visible_cards(), jax.config.jax_platforms  # type: ignore[attr-defined]
    if not cards or os.name != "posix" or platforms == "cpu" or has_started():
        return
    if (card := next(filter(_claim, cards), None)) is None:
        jax.config.update("jax_platforms", "cpu")
        return
    os.environ["CUDA_VISIBLE_DEVICES"] = card
    # The process that sends the work may be using the same card.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
