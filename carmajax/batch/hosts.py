"""Sharing a batch among the processes of a `jax.distributed` job.

Hosts work apart and meet once, at the end. They meet in the coordinator's key-value store, since
a collective operation would time out while the slowest host is still fitting.
"""

import itertools
import sys
import threading
import zlib
from collections.abc import Iterator
from typing import Any

import jax

from carmajax.batch.records import decode, encode
from carmajax.core.types import Record

_PATIENCE_MS = 7 * 24 * 3600 * 1000  # a host that has died is noticed by its heartbeat
_REMINDER_SECONDS = 10.0
_PIECE = 2**20
_rounds = itertools.count()


def _client() -> Any:
    from jax._src.distributed import global_state  # JAX has no public name for its store

    return global_state.client


def _remind(waiting: str) -> None:
    print(f"carmajax: host {jax.process_index()} {waiting}", file=sys.stderr, flush=True)


def _exchange(text: str) -> Iterator[str]:
    """Publish a text, and yield that of each other host."""
    client, prefix, here = _client(), f"carmajax/{next(_rounds)}", jax.process_index()
    data = zlib.compress(text.encode(), 1)
    pieces = [data[i : i + _PIECE] for i in range(0, len(data), _PIECE)]
    for i, piece in enumerate(pieces):
        client.key_value_set_bytes(f"{prefix}/{here}/{i}", piece)
    client.key_value_set(f"{prefix}/{here}/count", str(len(pieces)))
    for host in range(jax.process_count()):
        if host != here:
            count = int(client.blocking_key_value_get(f"{prefix}/{host}/count", _PATIENCE_MS))
            keys = (f"{prefix}/{host}/{i}" for i in range(count))
            data = b"".join(client.blocking_key_value_get_bytes(k, _PATIENCE_MS) for k in keys)
            yield zlib.decompress(data).decode()
    client.wait_at_barrier(prefix, _PATIENCE_MS)
    client.key_value_delete(f"{prefix}/{here}")


def require_agreement(identity: dict[str, str]) -> None:
    """Refuse to mix the members of different batches."""
    waiting = (
        "is waiting for the other hosts; every host of a jax.distributed job must make the same "
        "call, so do not put a batch under `if jax.process_index() == 0`"
    )
    reminder = threading.Timer(_REMINDER_SECONDS, _remind, [waiting])
    reminder.start()
    try:
        others = [decode(text) for text in _exchange(encode(identity))]
    finally:
        reminder.cancel()
    changed = [name for name in identity if any(x.get(name) != identity[name] for x in others)]
    if changed:
        raise ValueError(
            f"the hosts of this jax.distributed job differ in their {', '.join(changed)}; every "
            "host must make the same call, and the work is then shared among them"
        )


def gather(records: list[tuple[int, Record]]) -> Iterator[tuple[int, Record]]:
    """The members that the other hosts ran."""
    for text in _exchange(encode(records)):
        yield from map(tuple, decode(text))
