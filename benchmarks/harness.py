"""Timing and reporting, shared by the benchmarks."""

import time
from collections.abc import Callable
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
    target: float | None  # the wanted ratio theirs / ours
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
