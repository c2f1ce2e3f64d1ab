"""Channels that only rise, and reset, become their rise per row."""

import numpy as np

from mtad_jax.pipeline.filters import forward_filled
from mtad_jax.support.trees import Arrays

_LEAST_RISES, _RISES_PER_RESET = 10, 20


def find_counters(values: np.ndarray) -> np.ndarray:
    """The numbers of the channels that are never negative, and whose rare falls take most of their value."""
    found = []
    for channel in np.flatnonzero((np.diff(values, axis=0) < 0).mean(0) <= 1 / _RISES_PER_RESET):
        known = values[np.isfinite(values[:, channel]), channel]
        steps = np.diff(known)
        rises, falls = (steps > 0).sum(), steps < 0
        if rises < max(_LEAST_RISES, _RISES_PER_RESET * falls.sum()) or known.min() < 0:
            continue
        if (known[1:][falls] <= known[:-1][falls] / 2).all():
            found.append(channel)
    return np.array(found, int)


def high_rises(values: np.ndarray) -> np.ndarray:
    """The 90th percentile of each counter's rises from one reading to the next."""
    steps = (np.diff(column[np.isfinite(column)]) for column in values.T)
    return np.array([np.quantile(rises[rises > 0], 0.9) for rises in steps], float)


def in_rows(rows: np.ndarray, seconds: np.ndarray, interval: np.ndarray) -> np.ndarray:
    """Time in rows, by the clock where there is one."""
    return np.where(np.isnan(seconds + interval), rows, seconds / interval)


def init(counters: np.ndarray) -> Arrays:
    """Each counter's last reading, and its time in rows."""
    return dict.fromkeys(("reading", "read_at"), np.full(counters.shape, np.nan))


def as_rates(
    counters: np.ndarray,
    state: Arrays,
    values: np.ndarray,
    clock: np.ndarray,
    fastest: np.ndarray | None = None,
    resumes: np.ndarray | None = None,
) -> tuple[Arrays, np.ndarray]:
    """The (entity, counter) channels of `values` as their rise per row. A reset, or a first reading, gives a gap.

    A reset leaves no more than could have been counted since, at the `fastest` rise. Any other fall is a fault.
    A row that `resumes` after maintenance gives a gap too, since its rise is that of the window.
    """
    entity, slot = np.nonzero(counters >= 0)
    if not len(entity):
        return {}, values
    now = {"reading": values[:, entity, counters[entity, slot]], "read_at": clock[:, entity]}
    known, after, before = np.isfinite(now["reading"]), {}, {}
    for name, series in now.items():
        held = forward_filled(series, known, state[name][entity, slot])
        before[name], after[name] = np.concatenate([state[name][None, entity, slot], held[:-1]]), state[name].copy()
        after[name][entity, slot] = held[-1]
    rise, rows = (now[name] - before[name] for name in now)
    rates, was_reset = values.copy(), (rise < 0) & (now["reading"] <= before["reading"] / 2)
    if fastest is not None:
        was_reset &= now["reading"] <= fastest[entity, slot] * rows
    if resumes is not None and resumes.size:
        was_reset |= resumes[:, entity]
    rates[:, entity, counters[entity, slot]] = rise / np.where(~was_reset & (rows > 0), rows, np.nan)
    return after, rates
