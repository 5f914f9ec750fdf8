"""A line on standard error for someone who is waiting for the compiler."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator

from carmajax.core.compilation import cache

# Seconds of compiling after which the user is told.
PATIENCE = 2.0
# One call compiles several programs. Those that are less than this apart count as one wait.
_PAUSE = 1.0


def _is_watched() -> bool:
    """Whether standard error goes to a terminal or a notebook."""
    in_notebook = type(sys.stderr).__module__.startswith("ipykernel")
    return in_notebook or (hasattr(sys.stderr, "isatty") and sys.stderr.isatty())


class _Wait:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.began = self.ended = -float("inf")
        self.running = 0
        self.told = False

    def tell(self) -> None:
        with self.lock:
            if self.told:
                return
            self.told = True
        lasting = "in this process" if cache.folder() is None else "here, and in later runs,"
        print(f"carmajax: compiling; such calls {lasting} will not wait again", file=sys.stderr)

    @contextlib.contextmanager
    def compiling(self) -> Iterator[None]:
        now = time.monotonic()
        with self.lock:
            if not self.running and now - self.ended > _PAUSE:
                self.began = now
                self.told = False
            self.running += 1
        timer = threading.Timer(self.began + PATIENCE - now, self.tell)
        timer.daemon = True
        if _is_watched():
            timer.start()
        try:
            yield
        finally:
            timer.cancel()
            with self.lock:
                self.running -= 1
                self.ended = time.monotonic()


compiling = _Wait().compiling
