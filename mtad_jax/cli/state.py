"""Keeps `--state` up to date while a stream runs."""

import contextlib
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from mtad_jax.errors import InputError
from mtad_jax.stream import Stream
from mtad_jax.support.progress import log
from mtad_jax.support.stopping import on_stop, uninterrupted

_IDLE_SECONDS, _BUSY_SECONDS, _PATIENT_SECONDS = 0.5, 10.0, 2.0
_REST_PER_SAVE = 20  # a large state is saved less eagerly, so that saving takes little of the time


class StateKeeper:
    """Saves once the input pauses, every 10 seconds while it doesn't, and at any end that the process can see."""

    def __init__(self, stream: Stream, path: Path | None) -> None:
        self._stream, self._path = stream, path
        self._guard, self._ended, self._exits = threading.Lock(), threading.Event(), contextlib.ExitStack()
        self._changed_at: float | None = None  # None while nothing is unsaved
        self._saved_at, self._rest, self._failing = time.monotonic(), 0.0, False

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        with self._guard:
            yield
            self._changed_at = time.monotonic()

    def _save(self) -> None:
        """Unless rows are still waiting for a reader to take their answers. The last saved state then stands."""
        with uninterrupted():  # first, or a stop could halt a thread that holds the guard
            if self._path is None or not self._guard.acquire(timeout=_PATIENT_SECONDS):
                return
            try:
                if self._changed_at is not None:
                    self._write(self._path)
            finally:
                self._guard.release()

    def _write(self, path: Path) -> None:
        started = time.monotonic()
        try:
            self._stream.save(path)
            self._changed_at = None
        finally:
            self._saved_at = time.monotonic()
            self._rest = _REST_PER_SAVE * (self._saved_at - started)

    def _save_or_warn(self) -> None:
        """Alerts go on through a full disk, and the next save may succeed."""
        try:
            self._save()
            self._failing = False
        except InputError as error:
            if not self._failing:
                log.warning("%s The last saved state is intact.", error)
            self._failing = True

    def _keep_saving(self) -> None:
        while not self._ended.wait(_IDLE_SECONDS / 2):
            now, changed_at = time.monotonic(), self._changed_at
            idle = changed_at is not None and now - changed_at >= _IDLE_SECONDS
            if now - self._saved_at >= (min(self._rest, _BUSY_SECONDS) if idle else _BUSY_SECONDS):
                self._save_or_warn()

    def __enter__(self) -> Self:
        saver = threading.Thread(target=self._keep_saving, daemon=True)
        saver.start()
        self._exits.enter_context(on_stop(self._save_or_warn))
        for step in (self._save, saver.join, self._ended.set):  # they run last to first
            self._exits.callback(step)
        return self

    def __exit__(self, *error: object) -> None:
        self._exits.close()
