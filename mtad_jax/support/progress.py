"""Progress on standard error: bars on a terminal, plain lines elsewhere, nothing unless logging is at INFO."""

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress

from mtad_jax.support.stopping import on_stop

log = logging.getLogger("mtad_jax")

_SECONDS_BETWEEN_LINES = 15
_SHOW_CURSOR = b"\x1b[?25h\n"  # which a bar hides


@contextmanager
def progress(task: str, total: float) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount of work done since its last call."""
    if log.isEnabledFor(logging.INFO) and sys.stderr.isatty():
        console = Console(stderr=True)
        with on_stop(lambda: os.write(2, _SHOW_CURSOR)), Progress(console=console, redirect_stdout=False) as bars:
            bar = bars.add_task(task, total=total)
            yield lambda amount: bars.advance(bar, amount)
        return

    started = reported = time.monotonic()
    done = done_when_reported = 0.0

    def advance(amount: float) -> None:
        nonlocal done, reported, done_when_reported
        done += amount
        now = time.monotonic()
        if now - reported >= _SECONDS_BETWEEN_LINES and done_when_reported < done < total:
            # The pace of the latest stretch, and none from one that was nearly all compiling.
            left = (total - done) * (now - reported) / (done - done_when_reported)
            known = done_when_reported or done > total / 20
            log.info("%s: %.0f%%%s", task, 100 * done / total, f", about {left:.0f} s left" if known else "")
            reported, done_when_reported = now, done

    yield advance
    log.info("%s: done in %.1f s", task, time.monotonic() - started)
