"""Ending the process promptly on Ctrl-C or SIGTERM, with nothing half-written.

An exception can't do that: Python raises it only between calls into XLA, and raising it inside an import or a
compilation can crash. So a thread waits for the signal, runs the registered clean-ups, and exits on the spot.
Only commands call `stop_on_signals`. Elsewhere `uninterrupted` and `on_stop` have no effect.
"""

import contextlib
import os
import signal
import socket
import threading
from collections.abc import Callable, Iterator

_GRACE_SECONDS = 1.0

_changed = threading.Condition()
_busy_threads: list[int] = []
_clean_ups: list[Callable[[], object]] = []
_stopping = False
_asked_to_end: list[int] = []  # signals on which the process has done nothing wrong
_noted: list[int] = []  # signals that are no reason to stop
_watcher: threading.Thread | None = None


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """A short block that a stop waits for. Once a stop has begun, no other thread gets into one."""
    thread = threading.get_ident()
    with _changed:
        while _stopping and thread not in _busy_threads and threading.current_thread() is not _watcher:
            _changed.wait()
        _busy_threads.append(thread)
    try:
        yield
    finally:
        with _changed:
            _busy_threads.remove(thread)
            _changed.notify_all()


@contextlib.contextmanager
def on_stop(clean_up: Callable[[], object]) -> Iterator[None]:
    """Run `clean_up`, on another thread, if a stop comes during the block. Inner blocks' run first."""
    _clean_ups.append(clean_up)
    try:
        yield
    finally:
        _clean_ups.remove(clean_up)


@contextlib.contextmanager
def serving() -> Iterator[None]:
    """SIGTERM is how a service is meant to end, so during the block it exits with 0."""
    _asked_to_end.append(signal.SIGTERM)
    try:
        yield
    finally:
        _asked_to_end.pop()


@contextlib.contextmanager
def hang_ups_noted() -> Iterator[Callable[[], bool]]:
    """During the block, SIGHUP doesn't stop the process. The function says whether one has come since its last call."""
    arrived = list[int]()

    def has_hung_up() -> bool:
        count = len(arrived)
        del arrived[:count]
        return count > 0

    if not hasattr(signal, "SIGHUP") or threading.current_thread() is not threading.main_thread():
        yield has_hung_up
        return
    _noted.append(signal.SIGHUP)
    earlier = signal.signal(signal.SIGHUP, lambda number, _: arrived.append(number))
    try:
        yield has_hung_up
    finally:
        signal.signal(signal.SIGHUP, earlier or signal.SIG_DFL)
        _noted.pop()


def _begin_stopping(*_: object) -> None:
    global _stopping
    _stopping = True


def _watch(wake_up: socket.socket, numbers: list[signal.Signals]) -> None:
    with wake_up:
        while received := wake_up.recv(1):
            if received[0] in numbers and received[0] not in _noted:
                _begin_stopping()
                with _changed:
                    _changed.wait_for(lambda: not _busy_threads, _GRACE_SECONDS)
                for clean_up in _clean_ups[::-1]:
                    with contextlib.suppress(Exception):
                        clean_up()
                os._exit(0 if received[0] in _asked_to_end else 128 + received[0])


def stop_on_signals() -> Callable[[], None]:
    """From now on, a signal exits with 128 plus its number. Returns a function that undoes this."""
    global _watcher
    if _watcher or threading.current_thread() is not threading.main_thread():
        return lambda: None
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        numbers.append(signal.SIGHUP)
    reader, writer = socket.socketpair()
    writer.setblocking(False)
    _watcher = watcher = threading.Thread(target=_watch, args=(reader, numbers), daemon=True)
    watcher.start()
    descriptor = writer.detach()
    earlier_descriptor = signal.set_wakeup_fd(descriptor)
    earlier_handlers = {number: signal.signal(number, _begin_stopping) for number in numbers}

    def undo() -> None:
        global _watcher
        for number, handler in earlier_handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)
        signal.set_wakeup_fd(earlier_descriptor)
        with socket.socket(fileno=descriptor) as ending:
            ending.shutdown(socket.SHUT_WR)
        watcher.join()
        _watcher = None

    return undo
