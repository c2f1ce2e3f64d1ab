"""Turns a forked child's hang into an error.

JAX and polars each start a pool of threads on first use. A forked child inherits the pool without its threads, and
would wait on it for ever.
"""

import contextlib
import os
import re
import sys
import threading
from pathlib import Path

from mtad_jax.errors import InputError

JAX, POLARS = "JAX", "polars"
_POLARS_WORKER = re.compile(r"polars-\d|async-executor")

_started_before_fork: set[str] = set()
_inherited: set[str] = set()
_unwatched: set[str] = set()  # imported before us, and so perhaps before a fork that we didn't see
_PROBE_SECONDS = 10


def _thread_names() -> list[str]:
    """Of every native thread, where the system lists them."""
    names = []
    for path in Path("/proc/self/task").glob("*/comm"):
        with contextlib.suppress(OSError):  # it has just ended
            names.append(path.read_text(encoding="latin-1"))
    return names


def _jax_has_started() -> bool:
    """JAX offers no query for this, but refuses a new device count once it has."""
    config = getattr(sys.modules.get("jax"), "config", None)
    if (count := getattr(config, "jax_num_cpu_devices", None)) is None or config is None:
        return False
    try:
        config.update("jax_num_cpu_devices", abs(count) + 1)
    except RuntimeError:
        return True
    config.update("jax_num_cpu_devices", count)
    return False


def _polars_has_workers() -> bool:
    return any(_POLARS_WORKER.match(name) for name in _thread_names())


def _polars_answers() -> bool:
    """A pool that was never started has no threads either, so only giving it work tells."""
    frame = sys.modules["polars"].DataFrame({"a": [3, 1, 2], "b": [1, 2, 3]})
    probe = threading.Thread(target=lambda: frame.gather_every(2).sort("a"), daemon=True)
    probe.start()
    probe.join(_PROBE_SECONDS)
    return not probe.is_alive()


def _note_what_has_started() -> None:
    if _jax_has_started():
        _started_before_fork.add(JAX)
    if "polars" in sys.modules and _polars_has_workers():
        _started_before_fork.add(POLARS)


def watch_for_forks() -> None:
    if not hasattr(os, "register_at_fork"):
        return
    os.register_at_fork(before=_note_what_has_started, after_in_child=lambda: _inherited.update(_started_before_fork))
    if "jax" in sys.modules and len(_thread_names()) == 1 and _jax_has_started():  # first imported in the child
        _inherited.add(JAX)
    if "polars" in sys.modules:
        _unwatched.add(POLARS)


def is_forked(library: str) -> bool:
    """Whether this process was forked from one that had used the library."""
    if library in _unwatched:
        _unwatched.discard(library)
        if library not in _inherited and not _polars_has_workers() and not _polars_answers():
            _inherited.add(library)
    return library in _inherited


def require_not_forked(*libraries: str) -> None:
    """Raise if this process was forked from one that had used any of the libraries."""
    for library in libraries:
        if is_forked(library):
            raise InputError(
                f"this process was forked after its parent had used {library}, which would now hang. Start workers "
                'with spawn instead, as in multiprocessing.get_context("spawn"), or use joblib\'s default backend.'
            )
