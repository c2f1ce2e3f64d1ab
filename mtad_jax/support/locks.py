"""Locks between processes. The system releases one when its holder dies, however it dies."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from mtad_jax.errors import InputError
from mtad_jax.support.progress import log
from mtad_jax.support.stopping import on_stop

SUFFIX = ".lock"
_SILENT_SECONDS = 2.0


def lock_beside(path: Path) -> Path:
    path = path.resolve()
    return path.with_name(f".{path.name[:200]}{SUFFIX}")


@contextlib.contextmanager
def locked(path: Path, seconds: float, refusal: str) -> Iterator[None]:
    """Hold the lock file `path`, and leave none behind. Raises `InputError(refusal)` after waiting `seconds`."""
    lock = filelock.FileLock(path)
    try:
        try:
            lock.acquire(min(seconds, _SILENT_SECONDS))
        except filelock.Timeout:
            if seconds <= _SILENT_SECONDS:
                raise
            log.info("waiting for another process, which holds %s", path)
            lock.acquire(seconds)
    except filelock.Timeout:
        raise InputError(refusal) from None

    def remove() -> None:
        # Safe while the lock is held: filelock tries again if the file that it locked has been removed.
        with contextlib.suppress(OSError):
            path.unlink()

    try:
        with on_stop(remove):
            yield
    finally:
        if not isinstance(lock, filelock.SoftFileLock):  # which removes its own
            remove()
        lock.release()
