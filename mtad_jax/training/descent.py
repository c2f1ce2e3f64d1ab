"""The host's loop around the devices' steps: it paces them, and logs, reports and saves between them."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from mtad_jax.models.contract import Params
from mtad_jax.support.progress import log
from mtad_jax.support.timing import phase
from mtad_jax.training.history import History
from mtad_jax.training.resume import Checkpoint


class Descent(NamedTuple):
    """How to train a state, whose `step` counts what it has done, up to each of `budgets`."""

    budgets: np.ndarray
    place: Callable[[Any], Any]  # puts a restored state on the devices
    advance: Callable[[Any, int], Any]  # takes the steps up to a number
    by_job: Callable[[Any], Sequence[tuple[int, Params]]]  # each job's step and parameters


def descend(
    descent: Descent,
    state: Any,
    history: History,
    checkpoint: Checkpoint | None,
    report: Callable[[float], None],
    seconds_per_dispatch: float,
) -> Any:
    if checkpoint and (restored := checkpoint.restore(state, history)) is not None:
        log.info("resuming from step %d", restored.step.max())
        state = descent.place(restored)

    def log_if_due() -> None:
        if history.is_due(until):
            with phase("log"):
                history.record(descent.by_job(state))

    until, last = int(np.array(state.step).max()), int(descent.budgets.max())
    report(np.minimum(descent.budgets, until).sum())
    log_if_due()
    stride, saved_at = 1, time.monotonic()
    while until < last:
        started, before, until = time.perf_counter(), until, min(until + stride, history.next_due(until))
        state = jax.block_until_ready(descent.advance(state, until))
        report((np.minimum(descent.budgets, until) - np.minimum(descent.budgets, before)).sum())
        elapsed = max(time.perf_counter() - started, 1e-6)  # a coarse clock may not have moved
        stride = int(np.clip((until - before) * seconds_per_dispatch / elapsed, 1, min(8 * stride, last)))
        log_if_due()
        if checkpoint and (until == last or time.monotonic() - saved_at >= checkpoint.seconds):
            with phase("save"):
                checkpoint.save(jax.tree.map(np.array, state), history)
            saved_at = time.monotonic()
    return state
