"""Locks between processes. The system releases one when its holder dies, however it dies."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import filelock

from mtad_jax.errors import InputError, require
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


@contextlib.contextmanager
def claimed(path: Path | None) -> Iterator[Path | None]:
    """Keep every other process off the state file. Yields it if it holds an earlier state."""
    if path is None:
        yield None
        return
    require(path.is_file() or not path.exists(), f"--state {path} isn't an ordinary file. Choose another path.")
    path.resolve().parent.mkdir(parents=True, exist_ok=True)
    with locked(
        lock_beside(path), 0, f"another run or stream is using {path}. End it, or give this one its own --state."
    ):
        yield path if path.exists() else None
