"""Splits a run's wall-clock time into named phases."""

import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_seconds: ContextVar[dict[str, float] | None] = ContextVar("seconds", default=None)
_phase: ContextVar[str] = ContextVar("phase", default="other")


@contextmanager
def stopwatch() -> Iterator[dict[str, float]]:
    """Yield a dict that holds the seconds of each phase, and their `total`, once the block ends."""
    seconds: dict[str, float] = defaultdict(float)
    token = _seconds.set(seconds)
    started = time.perf_counter()
    try:
        yield seconds
    finally:
        _seconds.reset(token)
        seconds["total"] = time.perf_counter() - started
        seconds["other"] += seconds["total"]


@contextmanager
def phase(name: str) -> Iterator[None]:
    """Charge the block's time to `name`, and not to the phase around it."""
    outer = _phase.get()
    token = _phase.set(name)
    started = time.perf_counter()
    try:
        yield
    finally:
        _phase.reset(token)
        if (seconds := _seconds.get()) is not None:
            elapsed = time.perf_counter() - started
            seconds[name] += elapsed
            seconds[outer] -= elapsed
