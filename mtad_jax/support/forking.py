"""Turns a forked child's hang into an error.

JAX and polars each start a pool of threads on first use. A forked child inherits the pool without its threads, and
would wait on it for ever.
"""

import contextlib
import os
import re
import sys
from pathlib import Path

from mtad_jax.errors import InputError

JAX, POLARS = "JAX", "polars"
_POLARS_WORKER = re.compile(r"polars-\d|async-executor")

_started_before_fork: set[str] = set()
_inherited: set[str] = set()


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


def _note_what_has_started() -> None:
    if _jax_has_started():
        _started_before_fork.add(JAX)
    if "polars" in sys.modules and any(_POLARS_WORKER.match(name) for name in _thread_names()):
        _started_before_fork.add(POLARS)


def watch_for_forks() -> None:
    if not hasattr(os, "register_at_fork"):
        return
    os.register_at_fork(before=_note_what_has_started, after_in_child=lambda: _inherited.update(_started_before_fork))
    if "jax" in sys.modules and len(_thread_names()) == 1 and _jax_has_started():  # first imported in the child
        _inherited.add(JAX)


def require_not_forked(*libraries: str) -> None:
    """Raise if this process was forked from one that had used any of the libraries."""
    for library in libraries:
        if library in _inherited:
            raise InputError(
                f"this process was forked after its parent had used {library}, which would now hang. Start workers "
                'with spawn instead, as in multiprocessing.get_context("spawn"), or use joblib\'s default backend.'
            )
