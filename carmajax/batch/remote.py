"""Chunks on the user's own executor, which does all the scheduling."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from typing import TypeVar

from carmajax.batch import cores
from carmajax.batch.cards import take_one_card

T = TypeVar("T")
# Chunks under way if the number of workers is unknown, or may grow with the demand.
_QUEUED = 64


def as_executor(executor: object) -> Executor:
    if hasattr(executor, "get_executor"):  # a dask.distributed.Client
        return executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise TypeError(
            "executor must be a dask.distributed.Client or a concurrent.futures.Executor, "
            f"got {type(executor).__name__}"
        )
    context = getattr(executor, "_mp_context", None)
    if context and context.get_start_method() == "fork" and not getattr(executor, "_processes", 1):
        raise ValueError(
            "executor would fork this process, and JAX then hangs; make it with "
            'mp_context=multiprocessing.get_context("spawn")'
        )
    return executor


def _call(packed: bytes, argument: object) -> object:
    take_one_card()
    return cores.unpacked(packed)(argument)


def mapped(
    executor: object, function: Callable[[T], object], items: Iterable[T], workers: int | None
) -> Iterator:
    """Each item with its result, as they finish. The function may hold a user's own."""
    import cloudpickle

    pool, packed = as_executor(executor), cloudpickle.dumps(function)
    known = sum(executor.nthreads().values()) if hasattr(executor, "nthreads") else 0
    limit = 2 * workers if workers else max(2 * known, _QUEUED)
    return cores.completed(lambda x: pool.submit(_call, packed, x), items, limit)
