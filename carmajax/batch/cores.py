"""Whole tasks on the cores of one machine.

Threads share compiled code, but much of a task is host code that holds the GIL, so large batches go
to processes.
"""

import atexit
import contextlib
import gc
import itertools
import os
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from functools import lru_cache, partial
from typing import Any, TypeVar

import jax

from carmajax.core.compilation import cache
from carmajax.core.memory import memory_limit
from carmajax.core.tasks import Task, failure, run
from carmajax.core.types import Record

T = TypeVar("T")
# From an item, and what any first stage found for it, to a record.
Job = Callable[..., Task[Record]]
Chunk = list[tuple[int, tuple]]
Finished = list[tuple[int, Record]]

_IDLE_SECONDS = 300
# How often a chunk is run again after its worker died.
_LIVES = 3
_pools: dict[tuple, Any] = {}


def core_count() -> int:
    """The cores that this process may use, under its affinity and any container's quota."""
    import loky

    return loky.cpu_count()


def free_memory() -> int:
    """Bytes of host memory that a batch may plan with."""
    return memory_limit() // 2


def _member(job: Job, arguments: tuple) -> Record:
    try:
        return run(job(*arguments))
    except Exception as error:  # one member's fault must not cost the others
        return failure(error)


def run_chunk(job: Job, chunk: Chunk) -> Finished:
    """A member that meets a passing fault, such as a lack of memory, has a second try."""
    finished = []
    for index, arguments in chunk:
        record = None
        with contextlib.suppress(Exception):
            record = _member(job, arguments)
        if record is None:
            gc.collect()
            record = _member(job, arguments)
        finished.append((index, record))
    return finished


def completed(
    submit: Callable[[T], Future], chunks: Iterable[T], limit: int
) -> Iterator[tuple[T, Any]]:
    """Chunks with their results as they finish, with at most `limit` of them under way."""
    waiting, running = iter(chunks), dict[Future, T]()
    try:
        while True:
            running |= {submit(x): x for x in itertools.islice(waiting, limit - len(running))}
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        for future in running:
            future.cancel()


def on_threads(job: Job, chunks: Iterable[Chunk], workers: int) -> Iterator[Finished]:
    if workers == 1:
        yield from map(partial(run_chunk, job), chunks)
        return
    with ThreadPoolExecutor(workers) as pool:
        for _, finished in completed(lambda x: pool.submit(run_chunk, job, x), chunks, 2 * workers):
            yield finished


@lru_cache(maxsize=1)
def _scratch_cache() -> str:
    """A cache that ends with this process, so that workers need not all compile everything."""
    path = tempfile.mkdtemp(prefix="carmajax-")
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return path


def _watch_parent(parent: int) -> None:
    """Let a worker end with a parent that was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:
        threading.Thread(target=watch, daemon=True).start()


def _pool(workers: int) -> Any:
    """Worker processes, which stay for a while with their compiled code."""
    import loky

    settings = ("threefry_partitionable", "default_prng_impl", "enable_compilation_cache")
    environment = {f"JAX_{x.upper()}": str(getattr(jax.config, f"jax_{x}")) for x in settings}
    lasting = cache.folder() is not None
    environment |= {
        "JAX_PLATFORMS": "cpu",
        "JAX_CPU_ENABLE_ASYNC_DISPATCH": "0",
        cache.VARIABLE: os.environ.get(cache.VARIABLE, "") if lasting else _scratch_cache(),
        **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
    }
    if beside := jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        environment["JAX_COMPILATION_CACHE_DIR"] = str(beside)
    key = (workers, *environment.items())
    if key not in _pools:
        close_pool()
        _pools[key] = loky.ProcessPoolExecutor(
            workers,
            timeout=_IDLE_SECONDS,
            initializer=_watch_parent,
            initargs=(os.getpid(),),
            env=environment,
        )
    return _pools[key]


@atexit.register
def close_pool(busy: bool = False) -> None:
    while _pools:
        _pools.popitem()[1].shutdown(kill_workers=busy)


@lru_cache(maxsize=8)
def unpacked(packed: bytes) -> Callable:
    """One copy of a job for all its chunks, or a user's function would be compiled for each."""
    import cloudpickle

    return cloudpickle.loads(packed)


def _run_packed(packed: bytes, chunk: Chunk) -> Finished | None:
    try:
        job = unpacked(packed)
    except Exception:  # it refers to a module that only the parent can import
        return None
    return run_chunk(job, chunk)


def _until_broken(
    job: Job, packed: bytes, chunks: Iterable[Chunk], workers: int, limit: int
) -> Generator[Finished, None, list[Chunk]]:
    """Returns the chunks that were under way when a worker died; none once all are done."""
    from loky import BrokenProcessPool

    begun: dict[int, Chunk] = {}

    def submit(chunk: Chunk) -> Future:
        begun[id(chunk)] = chunk
        return _pool(workers).submit(_run_packed, packed, chunk)

    try:
        for chunk, finished in completed(submit, chunks, limit):
            del begun[id(chunk)]
            yield run_chunk(job, chunk) if finished is None else finished
    except BaseException as error:
        close_pool(busy=True)
        if not isinstance(error, BrokenProcessPool):
            raise
    return list(begun.values())


def on_processes(job: Job, chunks: Iterable[Chunk], workers: int) -> Iterator[Finished]:
    """A job that cannot be sent through a pipe to the workers runs in this process."""
    import cloudpickle

    try:
        packed = cloudpickle.dumps(job)
    except Exception:  # a user's function may hold a lock or an open file
        yield from on_threads(job, chunks, workers)
        return
    waiting = iter(chunks)
    while lost := (yield from _until_broken(job, packed, waiting, workers, 2 * workers)):
        # One at a time, since memory may be what killed the worker.
        for chunk in lost:
            for _ in range(_LIVES):
                if not (yield from _until_broken(job, packed, [chunk], workers, 1)):
                    break
            else:
                raise RuntimeError(
                    f"a worker died each time that it ran members {[i for i, _ in chunk]}, perhaps "
                    "for lack of memory; use fewer workers, and a checkpoint to keep the others"
                )
