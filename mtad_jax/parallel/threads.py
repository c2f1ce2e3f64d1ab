"""Independent pieces of work on every core. NumPy and XLA let go of the interpreter while they compute."""

import contextvars
import functools
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from mtad_jax.support.machine import core_count

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MOST_THREADS = 8  # more would only wait for the interpreter, and each holds an entity's working arrays
_NAME = "mtad-core"


@functools.cache
def thread_count() -> int:
    return min(core_count(), _MOST_THREADS)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_count(), _NAME)


def is_sharing_cores() -> bool:
    """Whether this is one of several pieces of `on_every_core`."""
    return threading.current_thread().name.startswith(_NAME)


def on_every_core(work: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """The outcomes in order. The first error is raised, and pieces that haven't begun are then dropped."""
    items = list(items)
    if min(len(items), thread_count()) < 2 or is_sharing_cores():
        return [work(item) for item in items]
    context = contextvars.copy_context()
    return list(_pool().map(lambda item: context.copy().run(work, item), items))
