"""Work as generators that ask for compiled calls.

A task yields a list of calls and is sent their results. `run` executes one task's calls in turn;
a batch can instead stack the calls of many tasks and run them under vmap. Either way the
estimator is written once, and does the same arithmetic.
"""

import contextlib
import re
import threading
from collections.abc import Callable, Generator, Hashable
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

from carmajax.core.arrays import is_tracing, iterated, when
from carmajax.core.lanes.loops import chosen
from carmajax.core.lanes.target import target
from carmajax.core.types import Record, Truth

T = TypeVar("T")
Kernel = Callable[..., PyTree]
_EXHAUSTED = re.compile(
    r"RESOURCE_EXHAUSTED|^\w*(Memory|OS)Error|[Oo]ut of memory|bad_alloc|Cannot allocate memory"
    r"|can't start new thread"
)


class Call(NamedTuple):
    """A jitted function of pytrees of arrays. Its results come back as NumPy arrays."""

    kernel: Kernel
    arguments: tuple[PyTree, ...]
    # Only a notice that a call of this shape will come, so that it can be compiled meanwhile.
    ahead: bool = False

    def signature(self) -> tuple:
        """Calls with equal signatures share one compiled program, and can be stacked."""
        leaves, structure = jax.tree.flatten(self.arguments)
        kinds = tuple((np.shape(leaf), getattr(leaf, "dtype", type(leaf))) for leaf in leaves)
        return self.kernel, structure, kinds


Task = Generator[list[Call], list[PyTree], T]

_announced: set[Hashable] = set()
# The seconds for which a notice waits. Python traces one program at a time, and the one that the
# caller needs now should come first.
_HEAD_START = 0.05


def _prepare(call: Call) -> None:
    # The call itself will raise any error, where the caller can see it.
    with contextlib.suppress(Exception):
        call.kernel.prepare(*call.arguments)  # type: ignore[attr-defined]


def announce(call: Call) -> None:
    """Let the program of a call that will come compile on another core."""
    if (signature := call.signature()) not in _announced:
        _announced.add(signature)
        threading.Timer(_HEAD_START, _prepare, (call,)).start()


def execute(call: Call) -> PyTree:
    """Dispatch a call. A notice gives None."""
    if call.ahead:
        announce(call)
        return None
    return call.kernel(*call.arguments)


def run(task: Task[T]) -> T:
    """Drive one task to its result."""
    results: PyTree = None
    notices: list[Call] = []  # held back until there is a call to compile beside
    while True:
        try:
            calls = advance(task, results)
        except StopIteration as stop:
            return stop.value
        if all(call.ahead for call in calls):
            notices, results = notices + calls, [None] * len(calls)
            continue
        try:
            while notices:
                execute(notices.pop())
            # All calls are dispatched before any is awaited, so the host works beside the device.
            results = jax.tree.map(np.asarray, [execute(call) for call in calls])
        except Exception as error:
            results = error


def inline(task: Task[T]) -> T:
    """Trace a task that never branches on its results, as a part of a larger program."""
    results: PyTree = None
    while True:
        try:
            results = [None if x.ahead else x.kernel(*x.arguments) for x in task.send(results)]
        except StopIteration as stop:
            return stop.value


def repeated(
    running: Callable[[T], Truth], step: Callable[[T], Task[T]], state: PyTree, most: int
) -> Task[T]:
    """Return the state once it is no longer `running`, which takes at `most` so many steps.

    Side by side, a member that has ended still takes the steps of the others, without effect.
    """
    if target().abreast and most <= 1:
        return chosen(running(state), inline(step(state)), state) if most else state
    if target().abreast:
        return iterated(lambda _, x: when(running(x), lambda: inline(step(x)), x), most, state)
    if is_tracing():
        return jax.lax.while_loop(running, lambda x: inline(step(x)), state)
    while running(state):
        state = yield from step(state)
    return state


def advance(task: Task[object], results: PyTree) -> list[Call]:
    """Resume a task with the results of its calls, or with the error that one of them raised."""
    # Wild start values may overflow on the host; they then lose the search.
    with np.errstate(all="ignore"):
        return task.throw(results) if isinstance(results, Exception) else task.send(results)


def is_passing(error: BaseException) -> bool:
    """Whether a fault is the machine's, so that the same work may succeed later."""
    is_exhausted = isinstance(error, MemoryError | OSError) or bool(_EXHAUSTED.search(str(error)))
    return is_exhausted or (error.__cause__ is not None and is_passing(error.__cause__))


def holds_passing_fault(record: Record) -> bool:
    """The first version of checkpoints may have stored one."""
    records = [record, *record.get("fits", {}).values()]
    return any(_EXHAUSTED.search(x["failure"]) for x in records if "failure" in x)


def failure(error: Exception) -> Record:
    """The record of a member that raised. A passing fault is raised again, and is no result."""
    if is_passing(error):
        raise error
    kind = "" if type(error) in (ValueError, TypeError) else f"{type(error).__name__}: "
    return {"failure": f"{kind}{error}"}
