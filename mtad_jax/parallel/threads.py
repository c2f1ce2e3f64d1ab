"""Independent pieces of work on every core. NumPy and XLA let go of the interpreter while they compute."""

import contextvars
import functools
import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from mtad_jax.support.machine import core_count

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_MOST_THREADS = 8  # more would only wait for the interpreter, and each holds an entity's working arrays
_LEAST_VALUES_EACH = 2**15
_NAME = "mtad-core"


@functools.cache
def thread_count() -> int:
    return min(core_count(), _MOST_THREADS)


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """By process id, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(thread_count(), _NAME)


def on_every_core(work: Callable[[Item], Outcome], items: Iterable[Item], values: float = math.inf) -> list[Outcome]:
    """The outcomes in order. The first error is raised, and pieces that haven't begun are then dropped.

    `values` counts the numbers that the pieces work on. On small arrays, threads would only fight for the interpreter.
    """
    items, is_nested = list(items), threading.current_thread().name.startswith(_NAME)
    if min(len(items), thread_count()) < 2 or is_nested or values < _LEAST_VALUES_EACH * len(items):
        return [work(item) for item in items]
    context = contextvars.copy_context()
    return list(_pool(os.getpid()).map(lambda item: context.copy().run(work, item), items))
